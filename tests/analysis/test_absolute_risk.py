"""Absolute risk from sampled sets."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import nestedcc, random_cohort, random_records, run_on, run_with, stored

import nestedcc as ncc

COHORT = random_cohort(1).with_columns(x=pl.when(pl.col("id") % 17 > 0).then("x"))
PROFILES = [{"x": 0.5, "smoking": "never", "sex": "F"}, {"x": -1, "smoking": "former", "sex": "M"}]
NUMBERS = ["risk", "lower", "upper", "cumulative_hazard", "se"]


def models(formula="x + smoking", **risk):
    return {"m": {"formula": formula, "risk": {"from": 10, "times": [20, 50], "profiles": PROFILES, **risk}}}


def assert_nested_is_cohort(risks):
    nested, cohort = (risks.filter(analysis=kind).drop("analysis") for kind in ("nested", "cohort"))
    assert not nested["se"].has_nulls()
    assert_frame_equal(nested, cohort, rel_tol=1e-8, abs_tol=0)


@pytest.mark.parametrize("formula", ["x + smoking", "x*smoking + sex", "smoking + offset(x)"])
def test_with_all_controls_the_risks_equal_the_cohorts(tmp_path, formula):
    assert_nested_is_cohort(run_on(COHORT, tmp_path, sampling={"match": "sex"}, models=models(formula)).absolute_risk)


@pytest.mark.parametrize(
    ("scale", "times"),
    [
        ({}, {"from": date(2000, 1, 9), "times": date(2000, 2, 9)}),
        ({"time_scale": "age", "birth": "birth"}, {"from": "3w", "times": ["8w", 70]}),
    ],
)
def test_risks_with_dates_and_time_dependent_exposures_are_saved_and_loaded(tmp_path, scale, times):
    people, profiles = random_cohort(1, dated=True), {"=user": {"use": "current"}, "other": {"use": "never"}}
    keys = {"exposures": {"use": {"table": "rx", "measure": "status", "days": "supply"}}, "out": tmp_path / "run"}
    result = run_with(
        people, random_records(1, people), tmp_path, scale, models=models("use", profiles=profiles, **times), **keys
    )
    assert_nested_is_cohort(result.absolute_risk)
    assert_frame_equal(ncc.load(tmp_path / "run").absolute_risk, result.absolute_risk)
    assert nestedcc("verify", tmp_path / "run").exit_code == 0
    assert "in the absence of competing events" in repr(result)


def test_langholz_and_borgans_sum_by_hand(tmp_path):
    result = run_on(COHORT, tmp_path, sampling={"controls": 2}, models=models("z", profiles=[{"z": 1}], times=50))
    coef, se = result.estimates.select("coef", "se").row(0)
    steps, gradient = [], 0
    for members in result.sets.filter(pl.col("set_time").is_between(10, 50, "right")).partition_by("set_id"):
        rates = members["n_at_risk"].to_numpy() / members.height * np.exp(coef * members["z"].to_numpy())
        steps.append(np.exp(coef) / rates.sum())
        gradient += steps[-1] * (1 - rates @ members["z"].to_numpy() / rates.sum())
    hazard, error = sum(steps), np.sqrt(np.square(steps).sum() + (gradient * se) ** 2)
    risks = 1 - np.exp(-hazard * np.exp(np.array([0, -1, 1]) * 1.959963984540054 * error / hazard))
    assert result.absolute_risk.select(NUMBERS).row(0) == pytest.approx((*risks, hazard, error), rel=1e-9)


def test_counter_matching_on_the_exposure_gives_the_cohorts_risks(tmp_path):
    sampling = {"design": "counter-matched", "counter_match": "z", "controls": None}
    assert_nested_is_cohort(
        run_on(COHORT, tmp_path, sampling=sampling, models=models("z", profiles=[{"z": 1}])).absolute_risk
    )


def test_notes_explain_risks_that_are_missing_or_too_low(tmp_path, caplog):
    frame = COHORT.with_columns(rare=pl.col("event") & (pl.col("score") == 0), same=1)
    keys = {name: models(f"z + {name}", profiles=[{"z": 0, name: 0}])["m"] for name in ("same",)}
    keys["late"] = models("z", profiles=[{"z": 0}], times=500)["m"]
    keys["infinite"] = models("offset(z) + rare", profiles=[{"z": 0, "rare": True}])["m"]
    risks = run_on(
        frame.with_columns(
            exit=pl.when("rare").then(pl.col("entry") + 0.5 + pl.col("id") / 1e4).otherwise("exit"),
            entry=pl.when("rare").then(pl.col("entry") + 0.49999 + pl.col("id") / 1e4).otherwise("entry"),
        ),
        tmp_path,
        models=keys,
    ).absolute_risk
    assert risks.group_by("model", maintain_order=True).agg(
        pl.first("note").str.head(13), pl.col("risk").has_nulls()
    ).rows() == [
        ("same", "not estimable", True),
        ("late", "too low: no o", False),
        ("infinite", "not estimable", True),
    ]
    assert "reaches beyond the follow-up" in caplog.text


@pytest.mark.parametrize(
    ("risk", "message"),
    [
        ({"profiles": [{"x": 0, "smoking": "never"}]}, "lacks sex"),
        ({"profiles": [PROFILES[0] | {"smokin": "x"}]}, "Did you mean 'smoking'"),
        ({"profiles": [PROFILES[0] | {"smoking": "pipe"}]}, "'pipe' is not a level"),
        ({"profiles": [PROFILES[0] | {"sex": "X"}]}, "no case has sex = 'X'"),
        ({"profiles": [PROFILES[0] | {"x": "high"}]}, "'high' is not a value of 'x'"),
        ({"profiles": []}, "not a list of profiles"),
        ({"times": [5]}, "later than from"),
        ({"times": [date(2010, 1, 1)]}, "a time on this study's scale is a number"),
        ({"form": 1}, "Did you mean 'from'"),
    ],
)
def test_invalid_risk_keys_are_errors(tmp_path, risk, message):
    with pytest.raises(ncc.InputError, match=message):
        run_on(COHORT, tmp_path, sampling={"controls": 1, "match": "sex"}, models=models(**risk))


@pytest.mark.parametrize("controls", [1, 4])
def test_lost_members_and_cases_do_not_lower_the_risk(tmp_path, controls):
    people = random_cohort(3, people=6_000).filter(pl.col("exit") > pl.col("entry"))
    keys = {"models": models("z", profiles=[{"z": 0}], times=50)}

    def assert_close(result, frame):
        expected = run_on(frame, tmp_path, sampling={"controls": 1}, **keys).absolute_risk.row(1, named=True)
        hazard, se = result.absolute_risk.select("cumulative_hazard", "se").row(0)
        assert abs(hazard - expected["cumulative_hazard"]) < 2.5 * se < 0.3 * hazard

    lab = stored(people.select("id", z=pl.when(pl.col("id") % 3 > 0).then("z")), tmp_path, "lab")
    assert_close(
        run_on(people.drop("z"), tmp_path, None, {"controls": controls, "reserves": 6}, measurements=lab, **keys),
        people,
    )
    half, again = people.filter(pl.col("id") % 2 == 0), {"controls": None, "sets": tmp_path / "run"}
    run_on(people, tmp_path, sampling={"controls": controls}, out=tmp_path / "run")
    assert_close(run_on(half, tmp_path, None, again, **keys), half)
    fewer_cases = people.with_columns(event=pl.col("event") & (pl.col("id") % 2 == 0))
    run_on(fewer_cases, tmp_path, sampling={"controls": controls}, out=tmp_path / "other")
    assert_close(run_on(people, tmp_path, None, again | {"sets": tmp_path / "other"}, **keys), people)


def test_times_that_may_be_years_and_an_extreme_profile_are_reported(tmp_path, caplog):
    keys = models("x", profiles=[{"x": 1e6}])
    result = run_on(random_cohort(1, dated=True), tmp_path, {"time_scale": "follow-up"}, {"controls": 2}, models=keys)
    assert "plain numbers are days" in caplog.text
    assert result.absolute_risk["note"].str.contains("too far outside the data").all()
