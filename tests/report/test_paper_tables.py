"""Table 1, Table 2 and the labels on the page, and their disclosure control."""

import re
from itertools import product

import numpy as np
import polars as pl
import pyreadstat
import pytest
from scipy.optimize import LinearConstraint, milp
from support import DATA, DESIGNS, codes, random_cohort, random_records, report_of, rows_of, run_on, run_with, text_of

import nestedcc as ncc
from nestedcc.report.figures.axes import ratio_axis

PEOPLE = random_cohort(1, 900, dated=True).filter(pl.col("exit") > pl.col("entry"))
BDENDO = {"path": DATA / "bdendo.csv", "set": "set", "case": "d", "match": ["age", "marital status"]}


def ratio(row, prefix=""):
    return "{:.2f} ({:.2f} to {:.2f})".format(*(row[prefix + name] for name in ("ratio", "lower", "upper")))


def test_models_that_share_an_exposure_stand_side_by_side(tmp_path):
    formulas = {"a": "factor(cest) + gall", "b": "factor(cest) + gall + hyp", "c": "factor(cest) + ob"}
    models = {name: {"formula": formula, "exposure": "cest"} for name, formula in formulas.items()}
    labels = {"cest": {"label": "Dose", "levels": {0: "None", "3.0": "High"}}, "gall": "Gall bladder", "a": "Model 1"}
    result = ncc.run({"matched": BDENDO, "models": models, "labels": labels}, tmp_path)
    page, (a, b, c) = report_of(result), (result.table2.filter(model=name).to_dicts() for name in formulas)

    def counts(rows, k):
        return [f"{rows[k][of]} ({rows[k][of] / sum(row[of] for row in rows):.1%})" for of in ("cases", "controls")]

    heading, reference, *_, high, trend = rows_of(page, "exposures")
    assert (heading, reference) == (
        ["Dose"],
        ["None", *counts(a, 0), *["1.00 (reference)"] * 3, *counts(c, 0), "1.00 (reference)"],
    )
    assert high == ["High", *counts(a, 3), ratio(a[3], "crude_"), ratio(a[3]), ratio(b[3]), *counts(c, 3), ratio(c[3])]
    assert trend == ["P for trend", "", "", "", "<0.001", "<0.001", "", "", "<0.001"]
    for words in (
        "matched to cases on age and marital status.",
        "Model 1: adjusted for Gall bladder.",
        "c: adjusted for ob.",
    ):
        assert words in text_of(page, "exposures")
    assert "Mantel" not in page
    assert (result.table2["term"][3], result.table2["level"][3]) == ("cest[3]", "3")


def test_bands_are_in_their_natural_order_and_in_words(tmp_path):
    models = {
        "bands": {"formula": "cut(x, -1, 0.5, ref=0, empty='Unknown')", "exposure": "x"},
        "groups": {"formula": "quantile(dose, 2, zero=true)", "exposure": "dose"},
    }
    people = PEOPLE.with_columns(x=pl.when(pl.col("id") % 9 > 0).then("x"), dose=pl.col("z") * pl.col("bmi"))
    result = run_on(people, tmp_path, None, {"controls": 2}, out=tmp_path / "run", models=models)
    rows, (cut,) = (
        rows_of(report_of(result), "exposures"),
        result.manifest["models"]["groups"]["statistics"]["quantile(dose)"],
    )
    bands = ["x", "<\u22121", "\u22121 to <0.5", "\u22650.5", "Unknown", "P for trend"]
    assert [row[0] for row in rows] == [
        *bands,
        "dose",
        "0",
        f"Q1 (>0 to <{cut:.3g})",
        f"Q2 (\u2265{cut:.3g})",
        "P for trend",
    ]
    assert rows[2][3] == "1.00 (reference)"


@pytest.mark.parametrize("scale", ["calendar", "age", "follow-up"])
def test_the_default_table_1_has_age_and_no_helper_variables(tmp_path, scale):
    exposures = {"total": {"table": "rx", "measure": "sum", "value": "dose"}, "other": {"table": "rx", "codes": "B1"}}
    keys = {"exposures": exposures, "derived": {"half": "total / 2", "high": "half > 1"}, "out": tmp_path / "run"}
    cohort, sampling = {"birth": "birth", "time_scale": scale}, {"controls": 2, "match": "sex", "caliper": {"birth": 9}}
    people = PEOPLE.with_columns(pl.col("birth").dt.offset_by("-60y"))
    result = run_with(people, random_records(1, people), tmp_path, cohort, sampling, "high", **keys)
    rows, cases = rows_of(report_of(result), "comparison"), result.sets.filter(is_case=1)
    names = [
        "Age at the index date, years",
        "mean (SD)",
        "median (quartiles)",
        "sex (matched)",
        "F",
        "M",
        "high",
        "other",
    ]
    assert [row[0] for row in rows] == names
    age = (cases["index_date"] - cases["birth"]).dt.total_days() / 365.25
    assert rows[1][1] == f"{age.mean():.3f} ({age.std():.3f})"
    assert (result.table1, "index_age" in result.sets) == (None, False)


def test_a_birth_that_gives_no_age_does_not_stop_a_study(tmp_path):
    for birth in (pl.lit("unknown"), pl.lit(1950)):
        result = run_on(
            PEOPLE.with_columns(birth=birth), tmp_path, {"birth": "birth"}, {"controls": 1}, "x", tmp_path / "r"
        )
        assert ("Age" in text_of(report_of(result), "comparison"), codes(result)) == (False, [])


def test_the_standardized_difference_uses_the_weights(tmp_path):
    sampling = DESIGNS["case-cohort"] | {"subcohort": 40, "match": "score"}
    result = run_on(PEOPLE, tmp_path, None, sampling, report={"table1": ["z"]})
    p, q = (np.average(of["z"], weights=of["weight"]) for of in (result.sets.filter(is_case=k) for k in (1, 0)))
    row = result.table1.filter(level="1", statistic="percent").select("cases", "controls", "smd").row(0)
    assert row == pytest.approx((100 * p, 100 * q, (p - q) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2)))


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
def test_labels_come_from_the_file_and_reach_the_stata_export(tmp_path, kind):
    sets = pl.read_csv(DATA / "bdendo.csv").select("set", "d", "age", CEST="cest", dur="dur").cast(pl.Float64)
    labels = {"column_labels": {"CEST": "Östrogen dose", "dur": "Duration", "age": "Age"}}
    if kind != "xpt":
        labels["variable_value_labels"] = {"CEST": {0: "None", 1: "Låg", 3: "High"}}
    getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")(sets, tmp_path / f"sets.{kind}", **labels)
    study = {
        "matched": BDENDO | {"path": tmp_path / f"sets.{kind}"},
        "columns": {"age": "age - 70"},
        "models": {"m": {"formula": "factor(cest) + age", "exposure": "cest"}},
        "labels": {"cest": {"levels": {3: "Very high"}}, "cets": "Misspelt"},
    }
    result = ncc.run(study, tmp_path / "run", export="dta")
    levels = {3: "Very high"} | ({} if kind == "xpt" else {0: "None", 1: "Låg"})
    assert [row[0] for row in rows_of(report_of(result), "exposures")][:5] == [
        "Östrogen dose",
        *(levels.get(k, str(k)) for k in range(4)),
    ]
    exported = pyreadstat.read_dta(tmp_path / "run/sets.dta", metadataonly=True)[1]
    assert exported.column_names_to_labels.items() >= {"cest": "Östrogen dose", "age": "age"}.items()
    assert exported.variable_value_labels == {"cest": levels}
    assert [one["key"] for one in result.manifest["diagnostics"]] == ["labels.cets"]


def test_methods_uses_the_labels_and_defines_derived_variables(tmp_path):
    keys = {
        "derived": {"heavy": "bmi >= 27"},
        "labels": {"heavy": "Overweight", "bmi": "BMI", "sex": "Sex", "x": "Marker"},
    }
    models = {"m": {"formula": "quantile(x, 4) + heavy", "exposure": "x", "subgroups": "sex", "where": "score > 0"}}
    result = run_on(
        PEOPLE, tmp_path, None, {"controls": 2, "match": "sex"}, out=tmp_path / "run", models=models, **keys
    )
    methods = text_of(report_of(result), "methods").replace("\u201c", "'").replace("\u201d", "'")
    for words in (
        "matched on Sex.",
        "The variable 'Overweight' (heavy) was computed as 'bmi >= 27', from 'BMI' (bmi).",
        "with Marker (in quartiles among the controls), adjusted for Overweight, among those who met the ",
        "condition 'score > 0'.",
        "in subgroups of Sex",
    ):
        assert words in methods


@pytest.mark.parametrize("ratios", [(0.01, 500), (0.004, 1700), (0.9, 1.1), (1e-5, 3), (2, 9e4), (1, 1)])
def test_the_axis_covers_every_estimate_and_is_labelled_up_to_it(ratios):
    axis = ratio_axis("", ratios, [ratio * factor for ratio in ratios for factor in (0.7, 1.4)])
    ticks = [axis.position(value) for value, _ in axis.ticks]
    assert axis.low <= 0.7 * ratios[0] <= 1.4 * ratios[1] <= axis.high
    assert (ticks[0] < 0.2, ticks[-1] > 0.8, len(ticks) <= 7) == (True, True, True)


def test_the_label_of_a_rare_level_is_hidden_too(tmp_path):
    first = PEOPLE.filter("event")["id"][:2].implode()
    people = PEOPLE.with_columns(job=pl.when(pl.col("id").is_in(first)).then(9).otherwise("z"))
    people = people.with_columns(kind=pl.when(pl.col("id").is_in(first)).then(pl.lit("kuru")).otherwise("sex"))
    models = {"m": {"formula": "x + factor(job)", "exposure": "x", "subgroups": "job", "subtypes": "kind"}}
    keys = {"labels": {"job": {"levels": {9: "bishop"}}}, "report": {"min_count": 5, "table1": ["x"]}, "models": models}
    page = report_of(run_on(people, tmp_path, None, {"controls": 4}, out=tmp_path / "run", **keys))
    assert (re.findall("bishop|kuru", page), text_of(page, "subtypes").count("(rare level) hidden")) == ([], 1)


GROUPS = {"drug": "abc", "sex": "FM", "kind": "uv"}
CELLS = pl.DataFrame(list(product([1, 0], *GROUPS.values())), ["case", *GROUPS], orient="row")


def counts_on(page):
    """Yield each count in Tables 1 and 2 and the tables of groups, with whom it counts and with its estimates."""
    name = group = None
    for section in ("comparison", "exposures", "subgroups", "subtypes"):
        for first, *cells in rows_of(page, section):
            if first.split()[0] in GROUPS:
                name, group = first.split()[0], True
            elif not any(cells):
                # A group whose name is hidden is the rarer of the two.
                name, group = name, pl.col(name) == (GROUPS[name][1] if first == "(rare level)" else first)
            elif first != "(rare level)":
                among = (pl.col(name if section == "comparison" else "drug") == first) & group
                for text, case in zip(cells, (1, 0), strict=False):
                    yield text.split()[0], among & (pl.col("case") == case), cells[2:] * (section != "comparison")


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 120), marks=pytest.mark.slow)], ids=["few", "many"])
def test_no_small_count_in_the_groups_has_a_unique_solution(tmp_path, seeds):
    searched = 0
    for seed in seeds:
        random = np.random.default_rng(seed)
        size = int(random.integers(40, 150))
        of_sets = {
            name: np.repeat(random.choice(list(GROUPS[name]), size, p=[0.7, 0.3]), 3) for name in ("sex", "kind")
        }
        drug = random.choice(list("abc"), 3 * size, p=[0.65, 0.25, 0.1])
        sets = pl.DataFrame({"set": np.arange(3 * size) // 3, "case": np.tile([1, 0, 0], size), "drug": drug} | of_sets)
        sets.write_parquet(tmp_path / "sets.parquet")
        study = {
            "matched": {"path": tmp_path / "sets.parquet", "set": "set", "case": "case", "match": "sex"},
            "models": {"m": {"formula": "drug", "exposure": "drug", "subgroups": "sex", "subtypes": "kind"}},
            "report": {"min_count": 5, "table1": list(GROUPS)},
        }
        page = report_of(ncc.run(study, tmp_path / "run"))

        def form(condition):
            return CELLS.select(condition).to_series().to_numpy() * 1.0

        # This reader knows the total, and that every set has two controls of its case's sex and kind.
        is_case = pl.col("case") == 1
        known, small = [LinearConstraint(form(is_case), size, size)], []
        for sex, kind in product(GROUPS["sex"], GROUPS["kind"]):
            among = (pl.col("sex") == sex) & (pl.col("kind") == kind)
            known.append(LinearConstraint(2 * form(among & is_case) - form(among & ~is_case), 0, 0))
        for text, condition, estimates in counts_on(page):
            count = len(sets.filter(condition))
            assert text == "hidden" if 0 < count < 5 else text in ("hidden", str(count))
            known.append(
                LinearConstraint(
                    form(condition), *((count, count) if text != "hidden" else (1, 4) if count < 5 else (5, np.inf))
                )
            )
            if 0 < count < 5:
                small.append(form(condition))
                assert not re.search(r"\d to \d", " ".join(estimates)), seed
        for weights in small:
            low, high = (sign * milp(sign * weights, integrality=1, constraints=known).fun for sign in (1, -1))
            assert high - low > 0.5, seed
        searched += len(small)
    assert searched > len(seeds)


def test_a_binary_term_names_its_labelled_levels(tmp_path):
    labels = {"z": {"label": "Sex", "levels": {0: "Women", 1: "Men"}}, "bmi": {"levels": {"<25": "Lean"}}}
    result = run_on(PEOPLE, tmp_path, None, {"controls": 2}, "z + cut(bmi, 25)", tmp_path / "run", labels=labels)
    assert [row[0] for row in rows_of(report_of(result), "estimates")] == [
        "Sex",
        "Women",
        "Men",
        "bmi",
        "Lean",
        "\u226525",
    ]


def test_age_on_the_age_scale_is_protected_like_a_matching_variable(tmp_path):
    cohort, keys = {"birth": "birth", "time_scale": "age"}, {"out": tmp_path / "run"}
    people = random_cohort(1, 900).with_columns(exit=pl.when("event").then("exit").otherwise(200))
    ages = people.filter(pl.col("event") & (pl.col("exit") > pl.col("entry"))).select(pl.col("exit") - pl.col("birth"))
    limit = ages.to_series().sort()[-3]
    report = {"min_count": 5, "table1": [f"cut(index_age, 40, {limit})"]}
    result = run_on(people, tmp_path, cohort, {"controls": 4}, report=report, **keys)
    assert result.table1.filter(statistic="n").select("cases", "controls").row(-1) in [(3, 12), (4, 16)]
    assert rows_of(report_of(result), "comparison")[-1][1:] == ["hidden"] * 3


def test_a_band_does_not_reveal_a_value_inside_it(tmp_path):
    number = pl.col("event").cum_sum()
    of_cases = pl.when(number <= 3).then(3).when(number <= 23).then(2).when(number <= 50).then(1).otherwise(0)
    people = PEOPLE.with_columns(kids=pl.when("event").then(of_cases).otherwise(pl.col("id") % 4))
    keys = {
        "models": {"m": {"formula": "cut(kids, 1, 2)", "exposure": "kids"}},
        "report": {"min_count": 5},
        "out": tmp_path / "run",
    }
    for values in (people, people.with_columns(pl.col("kids").replace({1: 2, 2: 1}))):
        page = report_of(run_on(values, tmp_path, None, {"controls": 2}, **keys))
        (_, zero, one, two, three), (_, *bands, _) = (rows_of(page, name) for name in ("comparison", "exposures"))
        # The last band has the values 2 and 3, and the other bands have one each.
        assert three[1] == "hidden"
        assert two[1] == "hidden" or (bands[2][1] == "hidden" and "hidden" in (zero[1], one[1]))


def test_a_test_does_not_reveal_the_count_behind_an_infinite_ratio(tmp_path):
    sets = pl.DataFrame({"set": np.arange(120) // 3, "case": np.tile([1, 0, 0], 40)})
    sets.with_columns(
        drug=pl.when(pl.col("set") < 3, case=1).then(pl.lit("rare")).otherwise(pl.lit("usual"))
    ).write_csv(tmp_path / "s.csv")
    models = {"m": {"formula": "factor(drug, ref='rare')", "exposure": "drug"}}
    study = {"matched": {"path": tmp_path / "s.csv", "set": "set", "case": "case"}, "models": models}
    result = ncc.run(study | {"report": {"min_count": 5}}, tmp_path / "run")
    assert result.tests["statistic"].item() == pytest.approx(2 * 3 * np.log(3))
    assert (rows_of(report_of(result), "tests")[0][2:], "rare&#39;" in report_of(result)) == (["hidden"] * 3, False)


@pytest.mark.parametrize("day", ["2010-03-01", "2010-07-01", "2012-02-29", "2011-12-31"])
def test_a_date_is_given_to_its_own_month(tmp_path, day):
    people = PEOPLE.with_columns(seen=pl.lit(day).str.to_date())
    result = run_on(people, tmp_path, None, {"controls": 1}, out=tmp_path / "run", report={"table1": ["seen"]})
    assert rows_of(report_of(result), "comparison")[1][1] == "{0} ({0} to {0})".format(day[:7])


def test_a_model_without_covariates_is_the_crude_column(tmp_path):
    models = {
        name: {"formula": formula, "exposure": "cest"}
        for name, formula in (("a", "factor(cest) + gall"), ("b", "factor(cest)"))
    }
    rows = rows_of(report_of(ncc.run({"matched": BDENDO, "models": models}, tmp_path)), "exposures")
    assert rows[-1] == ["P for trend", "", "", "<0.001", "<0.001"]
