"""The estimators of the other designs on real data, against the answers that reference/refresh.R stored."""

import json

import numpy as np
import polars as pl
import pytest
from support import DATA, ROOT, run_on

import nestedcc as ncc

R = json.loads((ROOT / "tests/reference/answers.json").read_text())
NWTCO = pl.read_csv(DATA / "nwtco.csv").rename({"seqno": "id", "edrel": "exit", "rel": "event"})
PBC = pl.read_csv(DATA / "pbcseq.csv").rename({"tstart": "entry", "tstop": "exit", "death": "event"})
GIVEN = {"design": "case-cohort", "controls": None, "subcohort": "in.subcohort"}


def assert_same(coef, se, answer):
    assert list(coef) == pytest.approx(answer["coef"], rel=1e-6)
    assert list(se) == pytest.approx(np.sqrt(np.diag(answer["covariance"])), rel=1e-6)


def assert_rows(result, analysis, answer, measure):
    rows = result.estimates.filter(analysis=analysis)
    assert_same(rows["coef"], rows["se"], answer)
    assert set(rows["measure"]) == {measure}


@pytest.mark.parametrize("estimator", R["case_cohort"])
@pytest.mark.parametrize("answer", ["case_cohort", "case_cohort_late"])
def test_case_cohort_estimators_equal_cch(tmp_path, estimator, answer):
    frame = NWTCO.with_columns(entry=pl.col("exit") * (pl.col("id") % 3) // 4 * (answer == "case_cohort_late"))
    sampling = GIVEN | {"match": ["instit"] if "borgan" in estimator else []}
    model = {"formula": "factor(stage) + factor(histol) + age", "estimator": estimator}
    result = run_on(frame, tmp_path, sampling=sampling, models={"m": model})
    assert_rows(result, "nested", R[answer][estimator], "rate ratio")
    unstratified = ncc.cox(frame, model["formula"], entry="entry", exit="exit", event="event")
    assert result.estimates.filter(analysis="cohort")["coef"].to_list() == pytest.approx(unstratified.coef, rel=1e-10)


def test_the_risk_ratio_and_the_cohorts_log_linear_model_equal_r(tmp_path, caplog):
    model = {"formula": "factor(stage) + age", "estimator": "risk-ratio"}
    result = run_on(NWTCO, tmp_path, sampling=GIVEN, models={"m": model})
    assert_rows(result, "nested", R["case_base"], "risk ratio")
    assert_rows(result, "cohort", R["log_linear"], "risk ratio")
    assert "follow-up is unequal" in caplog.text


@pytest.mark.parametrize(("match", "answer"), [([], "logistic"), (["study", "instit"], "logistic_strata")])
def test_logistic_fits(tmp_path, match, answer):
    fit = ncc.logistic(NWTCO, "factor(stage) + age", case="event", strata=match)
    assert fit.covariance == pytest.approx(np.array(R[answer]["covariance"]), rel=1e-6)
    assert fit.log_likelihood == pytest.approx(R[answer]["log_likelihood"], abs=1e-6)
    model = {"formula": "factor(stage) + age", "estimator": "logistic"}
    result = run_on(NWTCO, tmp_path, sampling={"design": "cumulative", "match": match}, models={"m": model})
    for analysis in ("nested", "cohort"):
        assert_rows(result, analysis, R[answer], "odds ratio")


def test_an_offset_and_an_intercept_for_each_small_set():
    fit = ncc.logistic(DATA / "infert.csv", "spontaneous + offset(induced)", case="case", strata="stratum")
    assert_same(fit.coef, fit.se, R["logistic_offset"])


def test_poisson_on_spells(tmp_path):
    result = run_on(
        PBC, tmp_path, sampling={"design": "person-time", "controls": 2, "match": "sex"}, formula="log(bili) + age"
    )
    assert_rows(result, "cohort", R["poisson"], "rate ratio")
    assert result.manifest["models"]["m"]["cohort"]["log_likelihood"] == pytest.approx(
        R["poisson"]["log_likelihood"], abs=1e-6
    )


COARSE = NWTCO.with_columns(pl.col("exit") // 100 + 1, entry=0, w=1 + pl.col("id") % 3, family=pl.col("id") // 4)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("answer", "frame", "formula", "keys"),
    [
        (
            "weighted_spells",
            PBC.with_columns(w=1 + pl.col("id") % 7 / 3),
            "log(bili) + age",
            {"id": "id", "strata": "sex"},
        ),
        ("weighted_ties", COARSE, "histol + age", {"cluster": "family"}),
        ("weighted_whole", COARSE, "histol + age", {}),
    ],
)
def test_weighted_cox(any_chunks, answer, frame, formula, keys, ties):
    fit = ncc.cox(frame, formula, entry="entry", exit="exit", event="event", weights="w", ties=ties, **keys)
    assert fit.coef == pytest.approx(R[answer][ties]["coef"], rel=1e-6)
    assert fit.covariance == pytest.approx(np.array(R[answer][ties]["covariance"]), rel=1e-6)
    assert fit.log_likelihood == pytest.approx(R[answer][ties]["log_likelihood"], abs=1e-6)
    assert fit.tests()["statistic"].is_null().to_list() == [
        answer != "weighted_whole",
        False,
        answer != "weighted_whole",
    ]


def test_the_cohorts_absolute_risk_equals_survfit(tmp_path):
    def model(histol, start):
        risk = {"from": start, "times": [1000], "profiles": [{"histol": histol, "age": 24, "study": 4}]}
        return {"formula": "histol + age", "risk": risk}

    models = {"a": model(1, 0), "b": model(2, 200)}
    risks = run_on(NWTCO, tmp_path, sampling={"controls": 1, "match": "study"}, models=models).absolute_risk
    for row, answer in zip(risks.filter(analysis="cohort").to_dicts(), R["breslow"], strict=True):
        assert (row["cumulative_hazard"], row["se"]) == pytest.approx((answer["hazard"], answer["se"]), rel=1e-6)
        assert row["risk"] == pytest.approx(1 - np.exp(-answer["hazard"]), rel=1e-6)


@pytest.mark.parametrize("sets", ["stratum", "education"])
def test_profile_intervals(sets):
    row = ncc.clogit(DATA / "infert.csv", "spontaneous + induced", case="case", set=sets, interval="profile").table()[0]
    assert np.log(row.select("lower", "upper").row(0)) == pytest.approx(R["profile"][sets]["limits"], rel=1e-6)
    assert row["p_value"].item() == pytest.approx(R["profile"][sets]["p_value"], rel=1e-6)
