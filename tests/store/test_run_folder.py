"""Test what a run writes, what it refuses to overwrite, and that stored runs can still be opened and reproduced."""

import csv
import hashlib
import json
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ROOT, random_cohort, run_on, sampled

import nestedcc as ncc
from nestedcc.sampling.stream import DRAW_VERSION
from nestedcc.store.manifest import FORMAT_VERSION

COHORT = random_cohort(1, dated=True)
STORED = sorted(path.parent for path in (ROOT / "tests/stored_runs").glob("*/run/manifest.json"))


def run(tmp_path, **keys):
    sampling = {"controls": 2, "match": "sex", "caliper": {"birth": "2w"}}
    return run_on(COHORT, tmp_path, **{"sampling": sampling, "formula": "x + sex", "out": tmp_path / "run", **keys})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_run_writes_the_expected_files_and_columns(tmp_path):
    result = run(tmp_path)
    assert set(contents(result.folder)) == {
        "sets.parquet",
        "estimates.csv",
        "attrition.csv",
        "tables.csv",
        "report.html",
        "audit.json",
        "manifest.json",
    }
    assert " ".join(result.sets.columns) == "set_id person_id is_case draw set_time index_date n_at_risk sex birth x"
    assert " ".join(result.attrition.columns) == "step reason people_removed cases_removed people cases"
    assert " ".join(result.estimates.columns) == (
        "model analysis term measure coef se ratio lower upper p_value efficiency note"
    )
    assert result.estimates.select("analysis", "term", "measure", pl.col("coef").is_null()).rows() == [
        ("nested", "x", "rate ratio", False),
        ("nested", "sex[M]", "rate ratio", True),
        ("cohort", "x", "rate ratio", False),
        ("cohort", "sex[M]", "rate ratio", True),
    ]


def test_load_returns_numbers_and_text_exactly(tmp_path):
    reasons = ["=1+1", "'=quoted", "'plain", 'a, "b"\nc', "NA", "-2", "Malmö"]
    result = run(tmp_path, exclude=[{"reason": reason, "where": "false"} for reason in reasons])
    loaded = ncc.load(tmp_path / "run")
    for name in ("sets", "estimates", "attrition", "tables"):
        assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    assert (loaded.manifest, loaded.audit) == (result.manifest, result.audit)
    assert repr(loaded) == repr(result)
    with (tmp_path / "run/attrition.csv").open(encoding="utf-8", newline="") as file:
        assert not [row for row in csv.DictReader(file) if row["reason"][0] in "=+-@"]


def test_the_manifest_records_hashes_versions_and_the_study(tmp_path):
    manifest = run(tmp_path).manifest
    files = {tmp_path / "run" / name: recorded for name, recorded in manifest["outputs"].items()}
    files |= {
        tmp_path / "run" / manifest["study_folder"] / name: recorded for name, recorded in manifest["inputs"].items()
    }
    assert len(files) == 7
    for file, recorded in files.items():
        assert recorded["sha256"] == hashlib.sha256(file.read_bytes()).hexdigest()
    lines = pl.read_parquet(tmp_path / "run/sets.parquet").select("set_id", "draw", "person_id").rows()
    text = "".join(f"{set_id},{rank},{person}\n" for set_id, rank, person in lines)
    assert manifest["draw_sha256"] == hashlib.sha256(text.encode()).hexdigest()
    assert manifest["versions"]["polars"] == pl.__version__
    assert "draw the sets" in manifest["timings"]
    assert_frame_equal(ncc.run(manifest["study"]).sets, ncc.load(tmp_path / "run").sets)


def test_a_different_draw_needs_force_and_the_same_draw_does_not(tmp_path):
    first = run(tmp_path)
    before = contents(first.folder)
    with pytest.raises(ncc.InputError, match="different draw"):
        run(tmp_path, seed=2)
    assert contents(first.folder) == before
    assert run(tmp_path, formula="z").estimates["term"].to_list() == ["z", "z"]
    ncc.run(first.manifest["study"], first.folder, seed=2, force=True)
    assert ncc.load(first.folder).manifest["seed"] == 2


@pytest.mark.parametrize("name", ["estimates.csv", "manifest.json"])
def test_someone_elses_file_is_never_overwritten(tmp_path, name):
    study = run(tmp_path, out=None).manifest["study"]
    (tmp_path / name).write_text("{}")
    with pytest.raises(ncc.InputError, match="another folder"):
        ncc.run(study, tmp_path, force=True)
    assert (tmp_path / name).read_text() == "{}"


def test_an_edited_output_is_noticed(tmp_path, caplog):
    file = run(tmp_path).folder / "attrition.csv"
    file.write_text(file.read_text().replace("Read from", "Taken from"))
    ncc.load(tmp_path / "run")
    assert "attrition.csv is not as the run wrote it" in caplog.text
    with pytest.raises(ncc.InputError, match="has been changed"):
        run(tmp_path)


def test_a_failed_write_leaves_the_earlier_run_intact(tmp_path, monkeypatch):
    before = contents(run(tmp_path).folder)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full_disk)
        with pytest.raises(ncc.InputError, match="No space left"):
            run(tmp_path, formula="z")
    assert contents(tmp_path / "run") == before


def test_estimates_without_the_cohort_fit_or_without_models(tmp_path):
    alone = run(tmp_path, formula="x", compare={"cohort": False}).estimates
    assert alone.select("analysis", "efficiency").rows() == [("nested", None)]
    run(tmp_path, formula=None)
    assert ncc.load(tmp_path / "run").estimates.shape == (0, 12)


def test_efron_reaches_the_cohort_fit(tmp_path):
    coef = run(tmp_path, formula="x", sampling={"controls": 1}, compare={"ties": "efron"}).estimates["coef"][1]
    assert [coef] == pytest.approx(ncc.cox(COHORT, "x", entry="entry", exit="exit", event="event", ties="efron").coef)


def test_load_refuses_a_folder_without_a_run_or_from_a_later_release(tmp_path):
    with pytest.raises(ncc.InputError, match="Name the folder that a run wrote"):
        ncc.load(tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(ncc.InputError, match="Upgrade"):
        ncc.load(tmp_path)


def test_the_present_versions_have_a_stored_run():
    stored = [ncc.load(folder).manifest for folder in STORED]
    assert (FORMAT_VERSION, DRAW_VERSION) in [(entry["format_version"], entry["draw_version"]) for entry in stored]


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.parent.name)
def test_a_stored_run_opens_and_its_study_repeats_it(folder, caplog):
    stored, again = ncc.load(folder), ncc.run(folder.parent / "study.toml")
    sets, warnings = again.sets, stored.manifest["warnings"]
    if folder.parent.name.endswith("digits"):
        # Its dates, such as 20100131, were then read as numbers, with a warning.
        sets, warnings = sets.with_columns(pl.col("set_time").dt.to_string("%Y%m%d").cast(pl.Float64)), warnings[1:]
    assert caplog.messages == warnings
    assert again.manifest["draw_sha256"] == stored.manifest["draw_sha256"]
    assert_frame_equal(sets.select(stored.sets.columns), stored.sets)
    assert_frame_equal(again.attrition, stored.attrition)
    assert_frame_equal(again.estimates, stored.estimates, rel_tol=1e-8, abs_tol=0)
    assert "Attrition" in repr(stored)
    lists = again.pull_lists | sampled(ncc.Study.read(folder.parent / "study.toml")).pull_lists
    assert len(stored.pull_lists) == sum(name.startswith("pull_list") for name in stored.manifest["outputs"])
    for name, people in stored.pull_lists.items():
        assert_frame_equal(lists[name], people)
