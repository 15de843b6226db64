"""Every study in configs/ and every job in pipelines/ runs, and the simulated registry gives back its truth."""

import runpy
import shutil

import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import ROOT, nestedcc

import nestedcc as ncc
from nestedcc.commands.simulate.registry import REGISTRY, TRUE_RATIOS
from nestedcc.commands.simulate.writing import write_simulation

SHARED_OMOP = ROOT.parent / "shared/files/omop"


def job(name):
    return runpy.run_path(str(ROOT / "pipelines" / name))


@pytest.mark.parametrize("study", sorted((ROOT / "configs").glob("*.toml")), ids=lambda study: study.name)
def test_a_config_is_sampled_and_then_run_without_a_warning(study, tmp_path):
    for command in ("sample", "run"):
        outcome = nestedcc(
            command, study, "--out", tmp_path, "--quiet", *(f"--export={kind}" for kind in ("csv", "dta", "docx"))
        )
        assert (outcome.exit_code, outcome.stderr) == (0, "")
    exported = pyreadstat.read_dta(tmp_path / "sets.dta", output_format="polars")[0], pl.read_csv(tmp_path / "sets.csv")
    assert [sets["set_id"].to_list() for sets in exported] == [ncc.load(tmp_path).sets["set_id"].to_list()] * 2
    assert not ncc.load(tmp_path).estimates["coef"].has_nulls()


@pytest.mark.skipif(not SHARED_OMOP.is_dir(), reason="the OMOP tables of Eunomia are not beside the project")
def test_the_omop_study_on_real_omop_tables(tmp_path):
    shutil.copytree(SHARED_OMOP, tmp_path / "data/omop")
    result = ncc.run(shutil.copy(ROOT / "configs/omop.toml", tmp_path))
    conditions = pl.read_csv(SHARED_OMOP / "CONDITION_OCCURRENCE.csv", infer_schema=False)
    expected = conditions.filter(condition_concept_id="439777").select("person_id", "condition_start_date").rows()
    assert sorted(result.sets.filter(is_case=1).select("person_id", "index_date").cast(pl.String).rows()) == sorted(
        expected
    )


@pytest.mark.slow
def test_over_repeated_registries_the_estimates_centre_on_the_truth(tmp_path):
    repeats = 12
    studies = (write_simulation(REGISTRY, tmp_path, 30_000, seed, force=True) for seed in range(repeats))
    estimates = pl.concat(ncc.run(study).estimates for study in studies)
    estimates = estimates.with_columns(error=pl.col("coef") - pl.col("term").replace_strict(TRUE_RATIOS).log())
    assert set(estimates["term"]) == set(TRUE_RATIOS)
    for rows in estimates.partition_by("analysis", "term"):
        z = rows["error"] / rows["se"]
        assert abs(z.mean()) * np.sqrt(repeats) < 3.3, rows["term"][0]
        assert 0.0005 < stats.chi2.cdf((z**2).sum(), repeats) < 0.9995, rows["term"][0]


@pytest.mark.slow
def test_the_registry_job(tmp_path):
    result, truth = job("registry_study.py")["simulate_and_study"](tmp_path, 40_000)
    assert "statin[current] 0.6" in truth
    for term, coef, se in result.estimates.filter(model="adjusted").select("term", "coef", "se").rows():
        assert abs(coef - np.log(TRUE_RATIOS[term])) < 3.5 * se


def test_the_sensitivity_grid():
    names = job("sensitivity_grid.py")
    grid = names["over_the_grid"](names["STATINS"], "nsaids", ["6m", "1y"], ["0", "6m"])
    as_written = grid.filter(window="1y", lag="0").drop("window", "lag")
    assert_frame_equal(as_written, ncc.run(names["STATINS"]).estimates)
    assert grid.filter(term="nsaids", model="adjusted", analysis="cohort")["coef"].n_unique() == 3
    assert "must be less than window" in grid.filter(window="6m", lag="6m")["note"].item()


@pytest.mark.slow
def test_the_biobank_job_ends_with_the_laboratory_file_of_configs(tmp_path):
    result = job("biobank_study.py")["in_two_phases"](tmp_path)
    assert result.manifest["models"]["light_chains"]["measurements"]["reserves_standing_in"] > 0
    assert_frame_equal(result.estimates, ncc.run(ROOT / "configs/biobank.toml").estimates)


def test_efficiency_rises_with_the_number_of_controls():
    names = job("how_many_controls.py")
    efficiency = names["by_number_of_controls"](names["FLCHAIN"])["efficiency"]
    assert efficiency.is_sorted()
    assert 0.3 < efficiency[0] < 0.6 < 0.85 < efficiency[-1] < 1


@pytest.mark.slow
def test_each_design_recovers_its_own_measure():
    """A few cohorts tell the three measures apart. The job's 500 are what show the coverage."""
    names = job("compare_designs.py")
    table = names["summarise"](pl.concat(map(names["analyse"], range(4))))
    assert set(table["estimates"]) > set(names["TRUTH"])
    gap = np.diff(np.log(list(names["TRUTH"].values()))).min()
    assert (table["bias"].abs() < gap).all()
    assert table["coverage"].mean() > 0.8


def test_the_published_tables():
    table = job("published_tables.py")["side_by_side"]()
    assert (len(table), table.filter(~pl.col("agrees")).rows()) == (19, [])
