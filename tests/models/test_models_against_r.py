"""Real data, against the answers that reference/refresh.R stored."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import DATA, ROOT, run_with

import nestedcc as ncc

R = json.loads((ROOT / "tests/reference/answers.json").read_text())
FLCHAIN = pl.read_csv(ROOT / "configs/data/flchain.csv", infer_schema_length=None).with_columns(
    exit_age=pl.col("age") + pl.col("futime") / 365.25, flc=pl.col("kappa") + pl.col("lambda")
)
ON_AGE = {"entry": "age", "exit": "exit_age", "event": "death"}
HEART = {"id": "id", "entry": "start", "exit": "stop", "event": "event"}
DIET = {"entry": "doe", "exit": "dox", "event": "chd"}


def assert_equals_r(fit, answer):
    assert fit.coef == pytest.approx(answer["coef"], rel=1e-6)
    assert fit.se == pytest.approx(answer["se"], rel=1e-6)
    assert fit.covariance == pytest.approx(np.array(answer["covariance"]), rel=1e-6)
    assert fit.log_likelihood == pytest.approx(answer["log_likelihood"], abs=1e-6)
    assert fit.null_log_likelihood == pytest.approx(answer["null_log_likelihood"], abs=1e-6)
    expected = [2 * (answer["log_likelihood"] - answer["null_log_likelihood"]), answer["wald"], answer["score"]]
    tests = fit.tests()
    assert tests["test"].to_list() == ["likelihood ratio", "wald", "score"]
    assert tests["statistic"].to_list() == pytest.approx(expected, rel=1e-6)
    assert tests["p_value"].to_list() == pytest.approx(stats.chi2.sf(expected, len(answer["coef"])), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("answer", "file", "formula", "case", "sets"),
    [
        ("infert", "infert", "spontaneous + induced", "case", "stratum"),
        ("infert_by_education", "infert", "spontaneous + induced", "case", "education"),
        ("infert_offset", "infert", "spontaneous + offset(induced)", "case", "stratum"),
        ("infert_offset_by_education", "infert", "spontaneous + offset(induced)", "case", "education"),
        ("infert_factors", "infert", "factor(spontaneous, ref=1) + induced + induced:education", "case", "stratum"),
        ("bdendo", "bdendo", "est + gall", "d", "set"),
        ("bdendo_interaction", "bdendo", "est * gall", "d", "set"),
        ("bdendo_empty_values", "bdendo", "est + ob + duration", "d", "set"),
    ],
)
def test_conditional_fits(answer, file, formula, case, sets):
    assert_equals_r(ncc.clogit(DATA / f"{file}.csv", formula, case=case, set=sets), R[answer])


def test_sets_with_more_cases_than_controls():
    infert = pl.read_csv(DATA / "infert.csv").with_columns(case=1 - pl.col("case"))
    fit = ncc.clogit(infert, "spontaneous + induced + age", case="case", set="education")
    assert_equals_r(fit, R["infert_mostly_cases"])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("answer", "data", "formula", "keys"),
    [
        ("flchain", FLCHAIN, "log(flc)", {**ON_AGE, "strata": ["sex"]}),
        ("flchain_spline", FLCHAIN, "spline(flc, 3) + sex", ON_AGE),
        ("heart", DATA / "heart.csv", "age + year + surgery + transplant", HEART),
        ("heart_offset", DATA / "heart.csv", "age + transplant + offset(year)", {**HEART, "strata": "surgery"}),
        (
            "pbcseq",
            DATA / "pbcseq.csv",
            "log(bili) + albumin + age",
            {"id": "id", "entry": "tstart", "exit": "tstop", "event": "death", "strata": "sex"},
        ),
        (
            "nwtco",
            DATA / "nwtco.csv",
            "factor(stage) + factor(histol) + age",
            {"exit": "edrel", "event": "rel", "strata": "study"},
        ),
        (
            "nwtco_slopes",
            DATA / "nwtco.csv",
            "age:factor(stage) + age:factor(histol)",
            {"exit": "edrel", "event": "rel"},
        ),
        ("flchain_cut", FLCHAIN, "cut(flc, 2.5, 4) + sex + log(creatinine)", ON_AGE),
        ("diet_calendar", DATA / "diet.csv", "energy + job + height", DIET),
        ("diet_age", DATA / "diet.csv", "energy + job + height", {**DIET, "time_scale": "age", "birth": "dob"}),
        ("diet_follow_up", DATA / "diet.csv", "energy + job + height", {**DIET, "time_scale": "follow-up"}),
    ],
    ids=lambda value: value if isinstance(value, str) and value in R else "",
)
def test_cox_fits(answer, data, formula, keys, ties):
    fit = ncc.cox(data, formula, ties=ties, **keys)
    assert_equals_r(fit, R[answer][ties])
    assert fit.counts["cases"] == R[answer][ties]["cases"]


@pytest.mark.parametrize(
    ("answer", "caliper"), [("diet_one_caliper", {"dob": "2y"}), ("diet_two_calipers", {"dob": "5y", "height": 5.08})]
)
def test_cox_within_calipers_equals_r_on_the_listed_risk_sets(answer, caliper, any_chunks):
    assert_equals_r(ncc.cox(DATA / "diet.csv", "energy + job", caliper=caliper, **DIET), R[answer])


def test_spline_is_the_curve_that_ns_fits():
    fit, answer = ncc.cox(FLCHAIN, "spline(flc, 3) + sex", **ON_AGE), R["flchain_ns"]["breslow"]
    assert fit.log_likelihood == pytest.approx(answer["log_likelihood"], abs=1e-6)
    assert fit.coef[-1] == pytest.approx(answer["coef"][-1], rel=1e-6)


def test_the_flchain_study():
    result, answer = ncc.run(ROOT / "configs/flchain.toml"), R["flchain"]["breslow"]
    nested, cohort = result.estimates.to_dicts()
    assert [cohort["coef"], cohort["se"]] == pytest.approx([*answer["coef"], *answer["se"]], rel=1e-6)
    assert result.attrition.filter(reason="No time at risk").select("people_removed", "cases").row(0) == (3, 2166)
    # The draw adds the variance by which the nested one exceeds the cohort's.
    assert abs(nested["coef"] - cohort["coef"]) < 3 * np.sqrt(nested["se"] ** 2 - cohort["se"] ** 2)
    assert nested["efficiency"] == pytest.approx((cohort["se"] / nested["se"]) ** 2)


@pytest.mark.parametrize("level", [0.95, 0.9])
def test_wald_intervals(level):
    rows = ncc.clogit(DATA / "infert.csv", "spontaneous + induced", case="case", set="stratum", level=level).table()
    coef, se = np.array(R["infert"]["coef"]), np.array(R["infert"]["se"])
    lower, upper = np.exp(stats.norm.interval(level, coef, se))
    expected = [np.exp(coef), lower, upper, 2 * stats.norm.sf(abs(coef / se))]
    assert pytest.approx(np.array(expected), rel=1e-6) == rows.select("ratio", "lower", "upper", "p_value").to_numpy().T


def test_the_published_norwegian_cohort():
    """Støer and Samuelsen (R Journal, 2016) give 1.72 and 3.25 for the two smoking groups."""
    file = ROOT.parent / "shared/files/CVD_Accidents.csv"
    if not file.exists():
        pytest.skip("CVD_Accidents.csv, from the R package multipleNCC, is not kept in this project")
    fit = ncc.cox(file, "factor(smoking3gr) + bmi + sex", entry="agestart", exit="agestop", event="dead2")
    assert np.exp(fit.coef[:2]).round(2).tolist() == [1.72, 3.25]


def assert_run_equals_r(result, answer):
    cohort = result.estimates.filter(analysis="cohort")
    assert cohort["coef"].to_list() == pytest.approx(answer["coef"], rel=1e-8)
    assert cohort["se"].to_list() == pytest.approx(answer["se"], rel=1e-8)
    assert result.manifest["models"]["m"]["cohort"]["log_likelihood"] == pytest.approx(
        answer["log_likelihood"], abs=1e-8
    )


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("answer", "formula", "match"),
    [("heart_records", "age + year + surgery + transplant", []), ("heart_matched", "age + year", ["transplant"])],
)
def test_transplants_as_records_against_tmerge(tmp_path, answer, formula, match, ties):
    spells = pl.read_csv(DATA / "heart.csv")
    people = spells.group_by("id", "age", "year", "surgery").agg(pl.max("event"), exit=pl.max("stop"))
    records = spells.filter(transplant=1).select("id", date="start")
    keys = {"exposures": {"transplant": {"table": "rx"}}, "compare": {"ties": ties}}
    result = run_with(people, records, tmp_path, None, {"controls": 1, "match": match}, formula, **keys)
    assert_run_equals_r(result, R[answer][ties])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("answer", "formula", "match"),
    [
        ("pbcseq", "log(bili) + albumin + age", ["sex"]),
        ("pbcseq_last", "log(bili) + lagged + age", ["sex"]),
        ("pbcseq_windows", "visits + burden + state", []),
        ("pbcseq_matched", "log(bili) + age", ["sex", "jaundiced"]),
    ],
)
def test_visits_as_records_against_tmerge(tmp_path, answer, formula, match, ties):
    spells = pl.read_csv(DATA / "pbcseq.csv")
    people = spells.group_by("id", "age", "sex").agg(exit=pl.max("tstop"), event=pl.max("death"))
    high = {"table": "rx", "where": "bili > 3"}
    exposures = {
        "bili": {"table": "rx", "measure": "last", "value": "bili"},
        "albumin": {"table": "rx", "measure": "last", "value": "albumin"},
        "lagged": {"table": "rx", "measure": "last", "value": "albumin", "lag": 180},
        "visits": {"table": "rx", "measure": "count", "window": 730, "lag": 30},
        "burden": {**high, "measure": "sum", "value": "bili", "window": 1000},
        "state": {**high, "measure": "status", "default_days": 170, "grace": 30, "recent": 300},
        "jaundiced": high,
    }
    records, keys = spells.select("id", "bili", "albumin", date="tstart"), {"compare": {"ties": ties}}
    result = run_with(
        people, records, tmp_path, None, {"controls": 1, "match": match}, formula, exposures=exposures, **keys
    )
    assert_run_equals_r(result, R[answer][ties])
