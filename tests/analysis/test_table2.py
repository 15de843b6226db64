"""Table 2, subgroups, subtypes and where, in every design and in shards; and what is refused."""

import numpy as np
import polars as pl
import pytest
from sharded import assert_same_run, paper_study, plain_study
from support import (
    DESIGNS,
    assert_nested_is_cohort,
    codes,
    nestedcc,
    random_cohort,
    random_records,
    report_of,
    run_on,
    run_with,
    stored,
    text_of,
    write_study,
)

import nestedcc as ncc

PEOPLE = random_cohort(2, 1200).filter(pl.col("exit") > pl.col("entry"))
PEOPLE = PEOPLE.with_columns(
    gap=pl.when(pl.col("id") % 7 > 0).then("bmi"), kind=pl.when("event").then(pl.col("id") % 3)
)
RATIOS = ["ratio", "lower", "upper"]
ESTIMATORS = {
    "conditional": ({"controls": 3, "match": "sex"}, {}),
    "firth": ({"controls": 3}, {"penalty": "firth", "interval": "profile"}),
    "pooled": ({"controls": 2, "ties": "pool"}, {}),
    "weighted": ({"controls": 3, "match": "sex"}, {"estimator": "weighted"}),
    "second outcome": ({"controls": 3}, {"estimator": "weighted", "event": "NOT event AND score = 1"}),
    **{name: (sampling, {}) for name, sampling in DESIGNS.items()},
    "lin-ying": (DESIGNS["case-cohort"], {"estimator": "lin-ying"}),
    "borgan-i": (DESIGNS["case-cohort"] | {"match": "sex"}, {"estimator": "borgan-i"}),
    "risk-ratio": (DESIGNS["case-cohort"], {"estimator": "risk-ratio"}),
}


def nested(result, model):
    return result.estimates.filter(model=model, analysis="nested")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_row_equals_a_model_that_is_written_out(tmp_path, name):
    sampling, keys = ESTIMATORS[name]
    models = {
        "m": {"formula": "quantile(x, 3) + gap", "exposure": "x", "subgroups": "z"},
        "crude": {"formula": "quantile(x, 3)", "where": "gap IS NOT NULL"},
        "by": {"formula": "factor(z) + quantile(x, 3):factor(z) + gap"},
    }
    result = run_on(PEOPLE, tmp_path, None, sampling, models={name: model | keys for name, model in models.items()})
    whole, by = (result.table2.drop_nulls("term").filter(pl.col("by").is_null() == first) for first in (True, False))
    assert whole.select(RATIOS).rows() == nested(result, "m").select(RATIOS).rows()[:2]
    crude = whole.select(f"crude_{name}" for name in RATIOS).to_numpy()
    assert crude == pytest.approx(nested(result, "crude").select(RATIOS).to_numpy(), rel=1e-6)
    assert by.select(RATIOS).to_numpy() == pytest.approx(nested(result, "by").select(RATIOS)[1:5].to_numpy(), rel=1e-6)
    counts = result.tables.filter(model="m").select("level", "cases", "controls")
    assert result.table2.filter(pl.col("by").is_null()).select(counts.columns).equals(counts)
    assert (
        result.table2.drop_nulls("by")
        .group_by("level", maintain_order=True)
        .agg(pl.sum("cases", "controls"))
        .equals(counts)
    )
    tests = result.tests.filter(model="m")
    has_time = name not in ("cumulative", "person-time", "risk-ratio")
    assert tests["test"].to_list() == ["joint", "trend", *["proportional hazards"] * has_time, "interaction"]
    assert (tests["p_value"].null_count(), tests["df"].to_list()) == (0, [2, 1, *[2] * has_time, 2])


def test_the_hazards_of_a_weighted_fit_are_compared_before_and_after_the_median_time(tmp_path):
    model = {"formula": "x + z", "estimator": "weighted", "exposure": "x"}
    test = run_on(PEOPLE, tmp_path, models={"m": model}).tests.row(0, named=True)
    median = np.quantile(PEOPLE.filter("event")["exit"], 0.5, method="lower")
    early = PEOPLE.with_columns(
        event=pl.col("event") & (pl.col("exit") <= median), exit=pl.col("exit").clip(None, median)
    )
    late = PEOPLE.with_columns(entry=pl.col("entry").clip(median))
    split = pl.concat([early.with_columns(late_x=0.0), late.with_columns(late_x="x")]).filter(
        pl.col("exit") > pl.col("entry")
    )
    fit = ncc.cox(split, "x + z + late_x", entry="entry", exit="exit", event="event", id="id", cluster="id")
    assert (test["test"], test["statistic"]) == ("proportional hazards", pytest.approx((fit.coef[2] / fit.se[2]) ** 2))


TIME_DEPENDENT = {
    "exposures": {
        "total": {"table": "rx", "measure": "sum", "value": "dose", "days": "supply"},
        "since": {"table": "rx", "measure": "since_last"},
        "use": {"table": "rx", "measure": "status", "days": "supply"},
    },
    "models": {
        "dose": {"formula": "quantile(total, 3, zero=true) + sd(x)", "exposure": "total", "subgroups": "use"},
        "since": {"formula": "quantile(since, 2, empty='never', ref='never') + z"},
        "some": {"formula": "x + cut(gap, 25, empty='?')", "where": "index_age >= 40 AND use <> 'current'"},
        "age": {"formula": "sd(index_age) + use", "exposure": "use", "trend": "rank", "subtypes": "kind"},
    },
}


def test_with_all_controls_the_cohort_fit_is_the_same(tmp_path):
    people = PEOPLE.head(400)
    result = run_with(people, random_records(1, people, 2), tmp_path, {"birth": "birth"}, **TIME_DEPENDENT)
    assert_nested_is_cohort(result)
    assert codes(result) == []
    assert not any("`" in name for name in result.sets.columns)


def test_where_keeps_members_and_drops_the_sets_that_it_empties(tmp_path):
    models = {"m": {"formula": "x + smoking", "where": "gap < 27"}}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 2}, models=models)
    kept = result.sets.filter(pl.col("gap") < 27)
    assert nested(result, "m")["coef"].to_list() == pytest.approx(ncc.clogit(kept, "x + smoking").coef)
    cohort = ncc.cox(PEOPLE.filter(pl.col("gap") < 27), "x + smoking", entry="entry", exit="exit", event="event")
    assert result.estimates.filter(analysis="cohort")["coef"].to_list() == pytest.approx(cohort.coef)
    cases = result.sets["is_case"].sum() - kept["is_case"].sum()
    assert result.manifest["models"]["m"]["outside_where"] == {
        "cases": cases,
        "controls": len(result.sets) - len(kept) - cases,
    }
    assert (result.table2, result.tests, result.table1) == (None, None, None)


def test_a_where_that_looks_into_the_future_is_warned_of(tmp_path):
    result = run_on(PEOPLE, tmp_path, None, {"controls": 2}, models={"m": {"formula": "x", "where": "exit > 45"}})
    assert [(one["code"], one["key"]) for one in result.manifest["diagnostics"]] == [
        ("future_information", "models.m.where")
    ]


def test_subtypes_can_come_from_the_outcomes_record(tmp_path):
    cases = PEOPLE.filter("event")
    records = cases.select(
        "id", date="exit", code=pl.when(pl.col("kind") > 0).then(pl.format("C{}", "kind")).otherwise(pl.lit("C"))
    )
    outcome = {"table": "rx", "columns": {"histology": "nullif(substr(code, 2), '')"}}
    models = {"m": {"formula": "x + z", "exposure": "x", "subtypes": "histology"}}
    keys = {"outcome": outcome, "models": models, "report": {"table1": ["histology", "exit"]}}
    result = run_with(PEOPLE.drop("event"), records, tmp_path, None, {"controls": 3}, **keys)
    assert (codes(result), result.table2["group"].to_list()) == ([], [None, "1", "2"])
    for row in result.table2.drop_nulls("by").to_dicts():
        sets = result.sets.filter(pl.col("histology").first().over("set_id") == row["group"])
        fit = ncc.clogit(sets, "x + z")
        assert (row["ratio"], row["cases"]) == (pytest.approx(np.exp(fit.coef[0])), fit.counts["cases"])


def test_cut_points_count_the_reserves_that_stand_in_and_no_others(tmp_path):
    lab = stored(PEOPLE.select("id", crp=pl.when(pl.col("id") % 4 > 0).then("x")), tmp_path, "lab")
    models = {"m": {"formula": "quantile(crp, 2) + sd(bmi)", "exposure": "crp"}}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 1, "reserves": 2}, measurements=lab, models=models)
    controls = result.sets.filter(is_case=0)
    expected = {
        "quantile(crp)": [controls.filter((pl.col("is_reserve") == 0) | (pl.col("stands_in_m") == 1))["crp"].median()],
        "sd(bmi)": [controls.filter(is_reserve=0)["bmi"].std()],
    }
    assert result.manifest["models"]["m"]["statistics"] == {name: pytest.approx(one) for name, one in expected.items()}


def test_several_exposures_are_each_crude_alone_and_share_a_test_of_interaction(tmp_path):
    models = {"m": {"formula": "x + smoking + bmi", "exposure": ["smoking", "x"], "subgroups": "sex"}}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 3}, models=models)
    crude = result.table2.filter(pl.col("by").is_null()).drop_nulls("term")["crude_ratio"].log().to_list()
    assert crude == pytest.approx([*ncc.clogit(result.sets, "smoking").coef, *ncc.clogit(result.sets, "x").coef])
    full, reduced = (ncc.clogit(result.sets, f"(x + smoking){sign}sex + bmi").log_likelihood for sign in "*+")
    assert result.tests.filter(test="interaction").select("statistic", "df").row(0) == pytest.approx(
        (2 * (full - reduced), 3)
    )
    # Text has no order, so it has no trend.
    assert "trend" not in result.tests["test"]


def test_missing_values_have_a_rank_only_as_the_reference(tmp_path):
    formulas = {"unknown": "cut(gap, 23, 27, empty='?')", "never": "cut(gap, 23, 27, empty='never', ref='never')"}
    models = {name: {"formula": formula, "exposure": "gap"} for name, formula in formulas.items()}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 3}, models=models)
    rank = (1 + (pl.col("gap") >= 23) + (pl.col("gap") >= 27)).fill_null(0)
    sets = result.sets.with_columns(rank=rank, unknown=pl.col("gap").is_null())
    fits = [ncc.clogit(sets, formula) for formula in ("rank + unknown", "rank")]
    assert result.tests.filter(test="trend")["statistic"].to_list() == pytest.approx(
        [(f.coef[0] / f.se[0]) ** 2 for f in fits]
    )
    assert [result.table2.filter(model=name)["level"][k] for name, k in (("unknown", -1), ("never", 0))] == [
        "?",
        "never",
    ]


@pytest.mark.parametrize(
    ("sampling", "keys", "message"),
    [
        ({}, {"exposure": "bmi"}, "'bmi' is not a column of the formula"),
        ({}, {"exposure": "x", "formula": "x*z"}, "name the other variable in subgroups"),
        ({}, {"exposure": "x", "formula": "x + cut(x, 0)"}, "in several terms"),
        ({}, {"subgroups": "sex"}, "subgroups applies to the exposure"),
        ({}, {"exposure": "x", "subgroups": "x"}, "is the exposure"),
        ({}, {"exposure": "x", "subgroups": "bmi"}, r"limit is 25 groups. Write cut\(bmi"),
        ({}, {"exposure": "x", "subgroups": "sx"}, "models.m.subgroups names the column 'sx'"),
        ({}, {"exposure": "x", "subgroups": "sex", "where": "sex = 'F'"}, "fewer than two values"),
        ({}, {"exposure": "smoking", "formula": "smoking", "trend": "rank"}, "Text has no order"),
        ({}, {"where": "bmi > 99"}, "No row both meets where"),
        ({}, {"where": "bmi"}, "models.m.where"),
        ({}, {"where": "z = 1", "risk": {"times": 9, "profiles": [{"x": 1}]}}, "Put the condition in eligible"),
        ({}, {"exposure": "x", "subtypes": "kind", "estimator": "weighted"}, "would not be independent"),
        (DESIGNS["cumulative"], {"exposure": "x", "subtypes": "kind"}, "would not be independent"),
        ({}, {"formula": "x + smoking", "exposure": "x", "subtypes": "smoking"}, "is also in the formula"),
        ({}, {"exposure": "x", "subgroups": "bmi > 25"}, r"as in cut\(age, 65\)"),
        ({"ties": "pool"}, {"exposure": "x", "subtypes": "kind"}, 'Use ties = "separate"'),
    ],
)
def test_what_is_not_valid_is_refused_with_the_reason(tmp_path, sampling, keys, message):
    with pytest.raises(ncc.InputError, match=message):
        run_on(PEOPLE, tmp_path, None, {"controls": 2} | sampling, models={"m": {"formula": "x"} | keys})


def test_a_subgroup_that_only_cases_have_is_warned_of(tmp_path):
    people = PEOPLE.with_columns(pl.col("kind").fill_null(9))
    models = {"m": {"formula": "x", "exposure": "x", "subgroups": "kind"}}
    assert "case_only_value" in codes(run_on(people, tmp_path, None, {"controls": 2}, models=models))


def test_shards_give_the_same_tables(tmp_path, in_shards):
    study = paper_study(tmp_path)
    whole = ncc.run(study)
    assert_same_run(in_shards(study), whole)
    assert set(whole.estimates["analysis"]) == {"nested", "cohort"}


def test_shards_give_the_same_default_table_1(tmp_path, in_shards):
    study = plain_study(tmp_path)
    pages = [
        text_of(report_of(run(study, out=tmp_path / str(k))), "comparison")
        for k, run in enumerate((in_shards, ncc.run))
    ]
    assert (pages[0], "Age at the index date" in pages[0]) == (pages[1], True)


def test_replicate_takes_its_cut_points_from_the_first_draw(tmp_path):
    model = '[models.m]\nformula = "quantile(x, 3) + sd(bmi)"\nwhere = "z = 1"'
    study = write_study(tmp_path, PEOPLE, more=model)
    nestedcc("replicate", study, "--draws", 2, "--out", tmp_path)
    first, estimates = pl.read_csv(tmp_path / "replicate_draws.csv").filter(seed=1), ncc.run(study).estimates
    assert first["coef"].to_list() == pytest.approx(estimates.filter(analysis="nested")["coef"].to_list())


def test_check_finds_the_faults_of_table_1_and_of_the_groups(tmp_path):
    keys = '[models.m]\nformula = "x"\nexposure = "x"\nsubgroups = "bmi"\n[report]\ntable1 = ["quantile(z, 4)"]'
    printed = nestedcc("check", write_study(tmp_path, PEOPLE, more=keys)).output
    assert ("limit is 25 groups" in printed, "report.table1: quantile(z, 4) would have" in printed) == (True, True)


def test_the_subtypes_of_counter_matched_sets_keep_their_weights(tmp_path):
    models = {"m": {"formula": "x + smoking", "exposure": "x", "subtypes": "kind"}}
    result = run_on(PEOPLE, tmp_path, None, DESIGNS["counter-matched"], models=models)
    subtypes = (result.sets.filter(pl.col("kind").first().over("set_id") == kind) for kind in range(3))
    expected = [ncc.clogit(sets, "x + smoking", weights="weight").coef[0] for sets in subtypes]
    assert result.table2.drop_nulls("by")["ratio"].log().to_list() == pytest.approx(expected)


def test_the_crude_ratio_of_a_weighted_fit_keeps_the_term_for_a_caliper(tmp_path):
    formulas = {"added": "x + z", "written": "x + z + bmi", "alone": "x"}
    models = {
        name: {"formula": formula, "estimator": "weighted", "exposure": "x"} for name, formula in formulas.items()
    }
    table2 = run_on(PEOPLE, tmp_path, None, {"controls": 2, "caliper": {"bmi": 2}}, models=models).table2
    assert table2["crude_ratio"].to_list() == pytest.approx([table2["ratio"][2]] * 3)


def test_subgroups_by_a_measurement_are_provisional_until_everyone_is_measured(tmp_path):
    lab = stored(PEOPLE.select("id", gene="z").head(600), tmp_path, "lab")
    models = {"m": {"formula": "x", "exposure": "x", "subgroups": "gene"}}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 2}, measurements=lab, models=models)
    assert result.table2["note"].str.starts_with("provisional").all(ignore_nulls=False)
    lost = {role: result.table2[role][0] - result.table2[role][1:].sum() for role in ("cases", "controls")}
    assert (list(result.pull_lists), result.manifest["models"]["m"]["in_no_group"]) == (
        ["pull_list_next"],
        {"subgroups by gene": lost},
    )


def test_a_subcohort_is_not_counted_under_a_condition_that_changes(tmp_path):
    models = {name: {"formula": "x", "exposure": "x", "where": f"{name} > 20"} for name in ("index_age", "bmi")}
    result = run_on(PEOPLE, tmp_path, {"birth": "birth"}, DESIGNS["case-cohort"], models=models)
    assert result.table2["controls"].to_list() == [None, len(result.sets.filter(pl.col("bmi") > 20, is_case=0))]
