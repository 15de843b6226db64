"""Test that verify confirms a stored run, or names what has changed."""

import json
import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ROOT, nestedcc, random_cohort, random_records, run_on, write_study

import nestedcc as ncc
from nestedcc.store.manifest import fingerprint

PEOPLE = random_cohort(1)
MORE = """
[tables.rx]
path = "rx"
date = "date"
code = "code"
[exposures.use]
table = "rx"
codes = "codes.csv"
[models.m]
formula = "use + x"
"""


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    study = write_study(folder, PEOPLE, more=MORE)
    (folder / "rx").mkdir()
    random_records(1, PEOPLE).write_csv(folder / "rx/2020.csv")
    (folder / "codes.csv").write_text("A1\n")
    ncc.run(study, folder / "runs/a")
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_untouched_run_is_confirmed_and_left_untouched(project):
    before = contents(project)
    outcome = nestedcc("verify", project / "runs/a")
    assert (outcome.exit_code, outcome.stdout.startswith("Verified")) == (0, True)
    assert contents(project) == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("codes.csv", "A2\n", "The input codes.csv has changed."),
        ("cohort.parquet", "no longer a table", "The input cohort.parquet has changed."),
        ("rx/2020.csv", None, "The input rx/2020.csv is missing"),
        ("rx/2021.csv", "id,date,code\n", "The input rx/2021.csv is new."),
        ("runs/a/estimates.csv", "better ones", "The output estimates.csv has changed."),
        ("runs/a/sets.parquet", None, "The output sets.parquet is missing."),
    ],
)
def test_what_has_changed_is_named(project, name, content, message):
    (project / name).unlink() if content is None else (project / name).write_text(content)
    outcome = nestedcc("verify", project / "runs/a")
    assert outcome.exit_code == 1
    assert [message in line for line in outcome.stdout.splitlines()] == [False, True]


def test_results_that_do_not_follow_from_the_inputs_fail_whatever_their_hashes(project):
    run = project / "runs/a"
    manifest = json.loads((run / "manifest.json").read_text())
    pl.read_csv(run / "estimates.csv").with_columns(pl.col("coef") * 1.00001).write_csv(run / "estimates.csv")
    manifest["outputs"]["estimates.csv"] = fingerprint(run / "estimates.csv")
    for seed, message in ((1, "a different estimates.csv, in these columns: coef."), (2, "gives different sets")):
        manifest["study"]["seed"] = seed
        (run / "manifest.json").write_text(json.dumps(manifest))
        outcome = nestedcc("verify", run)
        assert (outcome.exit_code, message in outcome.stdout) == (1, True)


def test_verify_after_the_project_has_moved(project, tmp_path):
    run_on(PEOPLE, project, formula="x", out=project / "runs/absolute")
    ncc.run(
        ncc.load(project / "runs/absolute").manifest["study"] | {"sampling": {"sets": project / "runs/absolute"}},
        project / "runs/stored",
    )
    (tmp_path / "deeper").mkdir()
    moved = project.rename(tmp_path / "deeper/elsewhere")
    (moved / "study.toml").unlink()
    for name in ("a", "absolute", "stored"):
        for command in (["verify"], ["audit"], ["explain", "--set", 1]):
            outcome = nestedcc(*command, moved / "runs" / name)
            assert (outcome.exit_code, "Warning" in outcome.stderr) == (0, False), outcome.output


def test_a_copy_of_the_project_is_judged_by_its_own_files(project, tmp_path):
    copy = shutil.copytree(project, tmp_path / "copy")
    (copy / "codes.csv").write_text("A2\n")
    assert [nestedcc("verify", folder / "runs/a").exit_code for folder in (project, copy)] == [0, 1]
    shutil.rmtree(copy / "rx")
    for name in ("codes.csv", "cohort.parquet"):
        (copy / name).unlink()
    assert nestedcc("verify", copy / "runs/a").stdout.count("is missing") == 3
    assert "Put the run and its inputs back" in nestedcc("explain", copy / "runs/a", "--set", 1).stderr


def test_verify_after_the_run_has_moved_to_a_subfolder_and_the_project_has_moved(project, tmp_path):
    (project / "runs/old").mkdir()
    (project / "runs/a").rename(project / "runs/old/a")
    assert nestedcc("verify", project.rename(tmp_path / "moved") / "runs/old/a").exit_code == 0


def test_stored_sets_that_have_been_redrawn_are_reported(project):
    (project / "later.toml").write_text((project / "study.toml").read_text().replace("controls = 4", 'sets = "runs/a"'))
    ncc.run(project / "later.toml", project / "runs/b")
    ncc.run(project / "study.toml", project / "runs/a", seed=2, force=True)
    assert "The stored sets in runs/a have changed." in nestedcc("verify", project / "runs/b").stdout


def test_verify_after_only_the_run_has_moved(project, tmp_path):
    assert nestedcc("verify", (project / "runs/a").rename(tmp_path / "archived")).exit_code == 0


def test_a_sample_is_verified_too(project):
    nestedcc("sample", project / "study.toml", "--out", project / "runs/b")
    assert nestedcc("verify", project / "runs/b").exit_code == 0


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted((ROOT / "tests/stored_runs").iterdir()), ids=lambda folder: folder.name)
def test_the_runs_of_every_earlier_release_can_be_verified(folder):
    for command in (["verify"], ["audit"], ["explain", "--set", 1]):
        assert nestedcc(*command, folder / "run").exit_code == 0


@pytest.mark.parametrize(
    ("name", "correction"),
    [
        ("sas", "people.sas7bdat has deleted rows"),
        ("int96", "spark.parquet has INT96 timestamps"),
        ("delta", "is a Delta table"),
        ("r", "people.csv has R's NA"),
        ("codes", "misread the quotes, the heading or the excluded codes"),
    ],
)
def test_a_run_that_an_earlier_release_misread_is_not_verified_and_still_opens(name, correction):
    folder = ROOT / "tests/misread_runs/runs" / name
    outcome = nestedcc("verify", folder)
    assert (outcome.exit_code, "has since been corrected" in outcome.stdout, correction in outcome.stdout) == (
        1,
        True,
        True,
    )
    assert ncc.load(folder).manifest["reading_version"] == 2


def test_a_run_of_such_files_that_was_right_is_still_verified():
    assert nestedcc("verify", ROOT / "tests/misread_runs/runs/unaffected").exit_code == 0


@pytest.mark.parametrize(
    ("name", "status", "correction"),
    [
        ("caliper", 1, "was not adjusted for the caliper on age"),
        ("assays", 1, "did not allow for missing measurements"),
        ("efficiency", 0, "compared a robust variance with a model-based one"),
        ("counts", 0, "counted the members of sets that the fit left out"),
    ],
)
def test_a_correction_to_the_analysis_is_named_and_fails_the_run_only_if_a_ratio_changes(name, status, correction):
    folder = ROOT / "tests/corrected_runs/runs" / name
    outcome = nestedcc("verify", folder)
    assert (outcome.exit_code, correction in outcome.stdout) == (status, True)
    assert "Model m" in repr(ncc.load(folder))


def test_a_run_with_a_control_who_was_at_risk_a_day_early_is_not_verified_and_still_opens():
    folder = ROOT / "tests/corrected_runs/washout"
    outcome = nestedcc("verify", folder / "run")
    assert (outcome.exit_code, "people were at risk a day early" in outcome.stdout) == (1, True)
    # Person 2 entered ten days before the case, and the washout is ten and a half days.
    assert ncc.load(folder / "run").sets["person_id"].to_list() == [1, 3, 4, 2]
    assert ncc.run(folder / "study.toml").sets["person_id"].to_list() == [1, 3, 4]


def test_the_less_precise_firth_estimates_of_the_first_release_are_verified():
    folder = ROOT / "tests/corrected_runs/firth"
    assert nestedcc("verify", folder / "run").exit_code == 0
    stored, again = ncc.load(folder / "run").estimates, ncc.run(folder / "study.toml").estimates
    is_unpenalised = pl.col("model") != "penalised"
    assert_frame_equal(again.filter(is_unpenalised), stored.filter(is_unpenalised), rel_tol=1e-8, abs_tol=0)
    # That release's search for the penalised maximum stopped at about seven significant digits.
    assert_frame_equal(again, stored, rel_tol=0, abs_tol=1e-7)
