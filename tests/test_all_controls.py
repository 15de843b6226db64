"""Taking every control is the cohort analysis: two different computations must meet."""

import polars as pl
import pytest
from support import DATA, ROOT, random_cohort, run_on

import nestedcc as ncc


def assert_nested_is_cohort(result):
    nested, cohort = (result.estimates.filter(analysis=analysis) for analysis in ("nested", "cohort"))
    assert not result.estimates["coef"].has_nulls()
    assert nested["term"].to_list() == cohort["term"].to_list()
    for column in ("coef", "se"):
        assert nested[column].to_list() == pytest.approx(cohort[column].to_list(), abs=1e-8, rel=0)
    assert nested["efficiency"].to_list() == pytest.approx([1] * len(nested), abs=1e-8)
    (model,) = result.manifest["models"].values()
    assert model["nested"]["log_likelihood"] == pytest.approx(model["cohort"]["log_likelihood"], abs=1e-8)


@pytest.mark.parametrize("time_scale", ["calendar", "age", "follow-up"])
@pytest.mark.parametrize("caliper", [{}, {"birth": 8}, {"bmi": 2.5, "birth": 15}, {"bmi": 3, "birth": 20, "score": 3}])
@pytest.mark.parametrize(("dated", "at_risk_on_entry"), [(False, False), (True, True)])
def test_on_every_scale_with_and_without_calipers(tmp_path, time_scale, caliper, dated, at_risk_on_entry):
    frame = random_cohort(3, 600, dated=dated).with_columns(x=pl.when(pl.col("id") % 11 > 0).then("x"))
    cohort = {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": at_risk_on_entry, "washout": 2}
    formula = "x * z + factor(smoking, ref='never') + spline(bmi, 3)"
    assert_nested_is_cohort(run_on(frame, tmp_path, cohort, {"match": "sex", "caliper": caliper}, formula))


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
