"""Test that the fit to sets with all controls equals the full-cohort fit, which is computed in a different way."""

import polars as pl
import pytest
from support import DATA, ROOT, assert_nested_is_cohort, random_cohort, random_records, run_on, run_with

import nestedcc as ncc


@pytest.mark.parametrize("time_scale", ["calendar", "age", "follow-up"])
@pytest.mark.parametrize("caliper", [{}, {"birth": 8}, {"bmi": 2.5, "birth": 15}, {"bmi": 3, "birth": 20, "score": 3}])
@pytest.mark.parametrize(("dated", "at_risk_on_entry"), [(False, False), (True, True)])
def test_on_every_scale_with_and_without_calipers(tmp_path, time_scale, caliper, dated, at_risk_on_entry):
    frame = random_cohort(3, 600, dated=dated).with_columns(x=pl.when(pl.col("id") % 11 > 0).then("x"))
    cohort = {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": at_risk_on_entry, "washout": 2}
    formula = "x * z + factor(smoking, ref='never') + spline(bmi, 3)"
    assert_nested_is_cohort(run_on(frame, tmp_path, cohort, {"match": "sex", "caliper": caliper}, formula))


@pytest.mark.slow
@pytest.mark.parametrize("caliper", [{}, {"x": 1.0}, {"x": 1.0, "bmi": 2}])
def test_with_many_distinct_times_and_caliper_values(tmp_path, caliper, any_chunks):
    frame = random_cohort(4, 2500, span=100_000)
    assert_nested_is_cohort(run_on(frame, tmp_path, sampling={"caliper": caliper}, formula="x + z"))


def test_on_spells_with_changing_values(tmp_path):
    heart = pl.read_csv(DATA / "heart.csv").rename({"start": "entry", "stop": "exit"})
    sampling = {"match": "transplant", "caliper": {"age": 10}}
    assert_nested_is_cohort(run_on(heart, tmp_path, {"at_risk_on_entry": True}, sampling, "age + year + surgery"))


def test_on_flchain():
    study = ncc.Study.read(ROOT / "configs/flchain.toml").model_dump()
    study["cohort"]["path"] = ROOT / "configs/data/flchain.csv"
    study["sampling"]["controls"] = "all"
    assert_nested_is_cohort(ncc.run(study))


RX = {"table": "rx"}
EXPOSURES = {
    "ever": {**RX, "codes": ["B1"], "lag": 3},
    "lately": {**RX, "codes": ["A*"], "window": 6},
    "number": {**RX, "measure": "count", "window": 12, "lag": 2},
    "total": {**RX, "measure": "sum", "value": "dose", "window": 20},
    "latest": {**RX, "measure": "last", "value": "dose", "window": 40},
    "use": {**RX, "measure": "status", "days": "supply", "grace": 1, "recent": 4, "window": 30, "lag": 1},
    "before": {**RX, "measure": "count", "window": 10, "at": "entry"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time_scale", "dated", "at_risk_on_entry"),
    [
        ("calendar", False, False),
        ("calendar", True, True),
        ("age", False, True),
        ("age", True, True),
        ("follow-up", False, False),
        ("follow-up", False, True),
    ],
)
@pytest.mark.parametrize(
    "sampling", [{"match": "sex"}, {"match": ["sex", "ever"]}, {"match": "older", "caliper": {"latest": 1.5}}]
)
def test_with_time_dependent_exposures(tmp_path, time_scale, dated, at_risk_on_entry, sampling):
    people = random_cohort(5, 500, dated=dated)
    result = run_with(
        people,
        random_records(5, people),
        tmp_path,
        {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": at_risk_on_entry},
        sampling,
        exposures=EXPOSURES,
        derived={"treated_man": "use = 'current' AND sex = 'M'", "older": "score > 2 OR before > 1"},
        models={
            "changing": {"formula": "lately + number + cut(total, 2, 4) + use + before + treated_man + x"},
            "with_gaps": {"formula": "spline(latest, 2) + lately:z"},
            "constant": {"formula": "x + smoking"},
        },
    )
    assert_nested_is_cohort(result)
