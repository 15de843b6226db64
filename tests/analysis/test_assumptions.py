"""A broken assumption is warned of or allowed for, every key has its effect, and sound studies give no warning."""

import json

import numpy as np
import polars as pl
import pytest
from support import (
    DATA,
    DESIGNS,
    ROOT,
    codes,
    diagnostics,
    random_cohort,
    real_study,
    report_of,
    run_on,
    stored,
    text_of,
)

import nestedcc as ncc
from nestedcc.commands.replicate import replicate

R = json.loads((ROOT / "tests/reference/answers.json").read_text())["misleading"]
NWTCO = pl.read_csv(DATA / "nwtco.csv")
WEIGHTED = {"estimator": "weighted"}
SUBCOHORT = {"design": "case-cohort", "controls": None, "subcohort": "in.subcohort"}
COUNTER_MATCHED = {"design": "counter-matched", "controls": None}
CANCER = {"event": "chapter = 'Neoplasms'"}
TOP_DECILE = {"columns": {"top": '"flc.grp" = 10', "kidney": "creatinine > 1.3"}}


def nested(result):
    return result.estimates.filter(analysis="nested")


@pytest.mark.parametrize(
    "study",
    [
        real_study("flchain", CANCER, "top + mgus + `sample.yr`", {"match": "sex"}, **TOP_DECILE),
        real_study("flchain", CANCER, "top + kidney", COUNTER_MATCHED | {"counter_match": "kidney"}, **TOP_DECILE),
        real_study("flchain", {"entry": [], "exit": "futime"}, "log(flc)", {"caliper": {"age": 1}}, WEIGHTED),
        real_study("DMlate", None, "oad + dodm", {"match": "sex"}, columns={"oad": "coalesce(dooad <= dodm, false)"}),
        real_study(
            "DMlate", {"time_scale": "calendar"}, "sex + dobth", exclude=[{"reason": "r", "where": "doins <= dodm"}]
        ),
        real_study("diet", None, "energy + job + height", {"caliper": {"dob": "5y"}}),
        real_study("diet", {"time_scale": "calendar"}, "energy", {"design": "person-time", "match": "job"}),
        real_study("heart", None, "age + year + surgery + transplant"),
        real_study("nwtco", None, "factor(histol) + factor(stage) + age", SUBCOHORT),
        real_study("nwtco", None, "factor(histol) + factor(stage) + age", SUBCOHORT | {"match": "instit"}),
        real_study("pbcseq", None, "log(bili) + log(albumin) + age", {"match": "sex"}),
        real_study("rotterdam", None, "cut(nodes, 1, 4) + hormon + age"),
        real_study("rotterdam", {"exit": "rtime", "event": "recur"}, "cut(nodes, 1, 4) + hormon", None, WEIGHTED),
    ],
    ids=lambda study: study["cohort"]["path"].stem,
)
def test_a_sound_study_of_real_data_gives_no_warning(study):
    result = ncc.run(study)
    assert (result.manifest["warnings"], result.audit["findings"]) == ([], [])


@pytest.mark.parametrize(
    ("more", "is_omitted"), [("", True), ("+ top:kidney", True), ("+ kidney", False), ("+ log(creatinine)", False)]
)
def test_counter_matching_without_the_surrogate(more, is_omitted):
    sampling = COUNTER_MATCHED | {"counter_match": "kidney"}
    result = ncc.run(real_study("flchain", CANCER, f"top {more}", sampling, **TOP_DECILE))
    assert ("surrogate_not_in_model" in codes(result)) == is_omitted


@pytest.mark.parametrize("term", ["cut(age, 65)", "mgus:age", "log(age)", "spline(age, 2)", "age"])
def test_a_weighted_fit_is_adjusted_for_its_caliper_whatever_else_the_formula_has(term):
    def fit(formula):
        cohort = {"entry": [], "exit": "futime"}
        return ncc.run(real_study("flchain", cohort, formula, {"controls": 1, "caliper": {"age": 1}}, WEIGHTED))

    result, is_adjusted = fit(f"log(flc) + {term}"), term in ("spline(age, 2)", "age")
    assert result.manifest["models"]["m"].get("added_terms") == (None if is_adjusted else ["age"])
    assert is_adjusted or result.estimates.equals(fit(f"log(flc) + {term} + age").estimates)


def test_a_second_outcome_that_the_first_cuts_off(tmp_path):
    people = pl.read_csv(DATA / "rotterdam.csv")
    later = len(people.filter(pl.col("rtime") < pl.col("dtime"), recur=1, death=1))
    cohort, columns = {"event": None, "event_date": "recurrence"}, {"recurrence": "if(recur = 1, rtime, NULL)"}
    result = ncc.run(
        real_study("rotterdam", cohort, "hormon", None, WEIGHTED | {"event": "death"}, columns=columns), tmp_path
    )
    assert f"{later:,} of {people['death'].sum():,} events" in diagnostics(result, "events_not_counted")[0]
    assert result.manifest["models"]["m"]["nested"]["counts"]["cases"] == people["death"].sum() - later == 197
    for text in (repr(result), *(text_of(report_of(result), section) for section in ("estimates", "methods"))):
        assert "death before recurrence" in text.replace("\u201c", "").replace("\u201d", "")


def with_failed_assays(folder, fails, sampling, estimator):
    lab = stored(NWTCO.select("seqno", central=pl.when(~fails).then("histol")), folder, "lab")
    formula = "factor(stage) + factor(central) + age"
    return ncc.run(real_study("nwtco", None, formula, sampling, {"estimator": estimator}, measurements=lab))


def test_failed_assays_in_a_stratum_give_rs_estimates_from_those_measured(tmp_path):
    fails, sampling = (pl.col("instit") == 2) & (pl.col("seqno") % 10 < 3), SUBCOHORT | {"match": "instit"}
    of_non_cases = nested(with_failed_assays(tmp_path, fails & (pl.col("rel") == 0), sampling, "borgan-ii"))
    assert of_non_cases["coef"].to_list() == pytest.approx(R["failed_non_cases"]["coef"], rel=1e-6)
    assert of_non_cases["se"].to_list() == pytest.approx(
        np.sqrt(np.diag(R["failed_non_cases"]["covariance"])), rel=1e-6
    )
    result = with_failed_assays(tmp_path, fails, sampling, "borgan-ii")
    assert nested(result)["coef"].to_list() == pytest.approx(R["failed"]["coef"], rel=1e-6)
    unmeasured = len(NWTCO.filter(fails, pl.col("in.subcohort") | (pl.col("rel") == 1)))
    assert f"the weights allow for {unmeasured} people without measurements" in repr(result)


@pytest.mark.parametrize(
    ("sampling", "estimator"),
    [
        ({"subcohort": 5000, "match": "sex"}, "borgan-ii"),
        ({"subcohort": 5000, "match": "sex"}, "borgan-i"),
        ({"subcohort": 5000}, "lin-ying"),
        ({"subcohort": 5000}, "self-prentice"),
        ({"subcohort": 5000}, "prentice"),
        ({"design": "risk-set", "controls": "all", "match": "sex"}, "weighted"),
    ],
)
def test_losing_one_of_each_pair_of_identical_people_changes_no_estimate(tmp_path, sampling, estimator):
    people = random_cohort(1, 150, span=9000).with_columns(entry=0).unique("exit", keep="first", maintain_order=True)
    has_twin = ~pl.col("event") & ((pl.col("sex") == "F") | ("match" not in sampling))
    twins = people.filter(has_twin).with_columns(id=-1 - pl.col("id"))
    everyone, keys = pl.concat([people, twins]), DESIGNS["case-cohort"] | {"subcohort": None} | sampling
    models = {"m": {"formula": "crp + z", "estimator": estimator}}
    labs = (
        everyone.select("id", crp=pl.when(is_measured).then("x")) for is_measured in (pl.col("id") >= 0, pl.lit(True))
    )
    half, whole = (
        nested(run_on(everyone, tmp_path, None, keys, models=models, measurements=stored(lab, tmp_path, "lab")))
        for lab in labs
    )
    assert half["coef"].to_list() == pytest.approx(whole["coef"].to_list(), rel=1e-8)


def test_a_weighted_fits_efficiency_compares_two_robust_variances():
    study = real_study("nwtco", None, "factor(histol) + age", {"controls": 1}, WEIGHTED)
    rows = nested(ncc.run(study))
    expected = np.diag(R["robust"]["covariance"]) / rows["se"].to_numpy() ** 2
    assert rows["efficiency"].to_list() == pytest.approx(expected, rel=1e-6)
    assert replicate(ncc.Study(**study), 1, [], None).summary["efficiency"].to_list() == pytest.approx(
        expected, rel=1e-6
    )


def test_a_model_that_does_not_fit_gets_a_remark_and_one_that_is_far_off_a_warning(tmp_path):
    result = ncc.run(ROOT / "configs/flchain.toml", tmp_path)
    (nested_coef, cohort_coef), (nested_se, cohort_se) = result.estimates.select("coef", "se")
    z = abs(nested_coef - cohort_coef) / np.sqrt(nested_se**2 - cohort_se**2)
    assert (f"the difference is {z:.1f} times its standard error" in repr(result), codes(result)) == (True, [])
    assert "non-proportional hazards" in text_of(report_of(result), "estimates")
    far_off = ncc.run(
        real_study(
            "flchain",
            None,
            "high",
            COUNTER_MATCHED | {"counter_match": "kidney"},
            columns={"kidney": "creatinine > 1.3", "high": "flc > 4"},
        )
    )
    assert codes(far_off) == ["surrogate_not_in_model", "estimates_differ"]


@pytest.mark.slow
def test_the_demo_has_the_cohorts_estimate_with_any_number_of_controls():
    study = ncc.Study.read(ROOT / "configs/demo.toml")
    summary = replicate(study, 100, [1, 4], None).summary
    assert (summary["bias"].abs() < 3 * summary["mc_error"]).all()
    assert "remarks" not in ncc.run(study).manifest["models"]["light_chains"]


PEOPLE = random_cohort(1, 400).with_columns(
    code=pl.col("id") % 2 + 1, other=pl.col("id") % 5 == 0, since=pl.col("birth") // 2
)


def test_a_main_effect_at_a_value_that_no_one_has(tmp_path):
    coded, centred = (
        run_on(PEOPLE, tmp_path, None, {"controls": 2}, f"z + z:{term}") for term in ("code", "factor(code)")
    )
    assert "z is the ratio at code = 0" in diagnostics(coded, "ratio_at_zero")[0]
    assert codes(centred) == []
    assert nested(centred)["coef"][0] == pytest.approx(nested(coded)["coef"].sum())
    result = run_on(PEOPLE, tmp_path, None, {"controls": 2}, "z*bmi + z*x")
    assert (codes(result), repr(result).count("z is the ratio at")) == ([], 1)


def test_the_advice_for_an_interaction_with_a_matching_variable_works(tmp_path):
    notes = nested(run_on(PEOPLE, tmp_path, None, {"match": "sex"}, "smoking:sex"))["note"].drop_nulls()
    assert len(notes) == notes.str.ends_with("write smoking*sex instead").sum() == 3
    advised = nested(run_on(PEOPLE, tmp_path, None, {"match": "sex"}, "smoking*sex"))
    assert advised.filter(pl.col("coef").is_null())["term"].to_list() == ["sex[M]"]


def test_the_advice_for_a_break_outside_the_data_works(tmp_path):
    (message,) = diagnostics(run_on(PEOPLE, tmp_path, None, {"controls": 2}, "cut(bmi, 4)"), "break_outside_data")
    advised = run_on(PEOPLE, tmp_path, None, {"controls": 2}, message.partition("write ")[2].rstrip("."))
    assert (codes(advised), nested(advised)["coef"].count()) == ([], 3)


def test_sql_that_looks_at_other_rows_or_another_table_says_what_to_write(tmp_path):
    with pytest.raises(ncc.InputError, match="standard deviation first, and write it as a number"):
        run_on(PEOPLE, tmp_path, derived={"v": "x / stddev(x)"})
    tables = {"rx": stored(PEOPLE.select("id", date="entry"), tmp_path, "rx", date="date")}
    with pytest.raises(ncc.InputError, match=r"not those of the cohort.*use \[derived\]"):
        run_on(PEOPLE, tmp_path, tables=tables, exposures={"use": {"table": "rx", "where": "date > birth"}})


PAIRS = [
    ({"controls": 2}, "conditional"),
    ({"controls": 2}, "weighted"),
    (DESIGNS["counter-matched"], "conditional"),
    *((DESIGNS["case-cohort"], name) for name in ("prentice", "self-prentice", "lin-ying", "risk-ratio")),
    *((DESIGNS["case-cohort"] | {"match": "z"}, name) for name in ("borgan-i", "borgan-ii")),
    *((DESIGNS["cumulative"], name) for name in ("conditional", "logistic")),
    (DESIGNS["person-time"], "logistic"),
]
CHANGES = [
    ("cohort", {"time_scale": "age"}),
    ("cohort", {"time_scale": "follow-up"}),
    ("cohort", {"origin": "since"}),
    ("cohort", {"washout": 3}),
    ("cohort", {"at_risk_on_entry": True}),
    ("sampling", {"match": "sex"}),
    ("sampling", {"caliper": {"bmi": 2}}),
    ("sampling", {"ties": "exclude"}),
    ("sampling", {"ties": "pool"}),
    ("model", {"penalty": "firth"}),
    ("model", {"interval": "profile"}),
    ("model", {"level": 0.9}),
    ("model", {"event": "other"}),
    ("model", {"formula": "x + smoking + offset(z)"}),
    ("compare", {"ties": "efron"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("sampling", "estimator"), PAIRS)
def test_each_key_changes_the_estimates_or_is_refused_or_is_warned_of(tmp_path, sampling, estimator):
    def run(cohort=None, sampling=sampling, model=None, compare=None):
        models = {"m": {"formula": "x + smoking", "estimator": estimator, **(model or {})}}
        result = run_on(
            PEOPLE, tmp_path, {"birth": "birth", **(cohort or {})}, sampling, models=models, compare=compare or {}
        )
        return result.estimates.select("coef", "lower"), set(codes(result))

    plain, usual = run()
    assert not usual & {"ignored_key", "time_scale_ignored"}
    for table, keys in CHANGES:
        try:
            estimates, warned = run(**{table: sampling | keys if table == "sampling" else keys})
        except ncc.InputError:
            continue
        is_same = estimates.shape == plain.shape and np.allclose(estimates, plain, rtol=1e-9, equal_nan=True)
        assert is_same == bool(warned & {"ignored_key", "time_scale_ignored"}), keys


def test_reserves_that_a_weighted_fit_cannot_use(tmp_path):
    lab, models = stored(PEOPLE.select("id", crp="x"), tmp_path, "lab"), {"m": {"formula": "crp", **WEIGHTED}}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 1, "reserves": 1}, models=models, measurements=lab)
    assert "sampling.reserves has no effect" in diagnostics(result, "ignored_key")[0]
