"""Test that a run folder survives killed runs, full disks and concurrent runs, and that users' files are kept."""

import errno
import os
import shutil
import subprocess
import sys
from itertools import count

import pytest
from support import nestedcc, random_cohort, write_study

import nestedcc as ncc
from nestedcc.pipeline import pipeline
from nestedcc.store.manifest import fingerprint

STEPS = ("mkdir", "fsync", "rename", "replace", "unlink", "rmdir")
# Runs the command line, and dies without a word just before the given call of one of those functions.
KILLED_RUN = """
import os, signal, sys
from itertools import count
from nestedcc.cli.main import main
name, number = sys.argv[1], int(sys.argv[2])
real, calls = getattr(os, name), count(1)
def doomed(*arguments, **options):
    if (name == "fsync" or "nestedcc-" in str(arguments[0])) and next(calls) == number:
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return real(*arguments, **options)
setattr(os, name, doomed)
main(sys.argv[3:])
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A sample under seed 1 and a file of the user's. The run that follows has seed 2, and no pull list."""
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, random_cohort(1), more='[models.m]\nformula = "x"')
    nestedcc("sample", "study.toml", "--out", "run")
    (tmp_path / "run/notes.txt").write_text("mine")
    return tmp_path


def seed_of_intact_run(folder):
    """Opens the folder, and fails unless it then holds exactly one run's files and the user's."""
    manifest = ncc.load(folder).manifest
    assert {path.name for path in folder.iterdir()} == {*manifest["outputs"], "manifest.json", "notes.txt"}
    assert all(fingerprint(folder / name) == recorded for name, recorded in manifest["outputs"].items())
    return manifest["seed"]


def before_each_step(monkeypatch, action):
    busy = []

    def watched(real):
        def step(*arguments, **options):
            if not busy:
                busy.append(True)
                try:
                    action()
                finally:
                    busy.clear()
            return real(*arguments, **options)

        return step

    for name in STEPS:
        monkeypatch.setattr(os, name, watched(getattr(os, name)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "number", "seed"),
    [("mkdir", 1, 1), ("fsync", 2, 1), ("rename", 1, 1), ("replace", 1, 2), ("replace", 3, 2), ("unlink", 1, 2)],
)
def test_a_killed_run_leaves_the_old_or_the_new_run(project, step, number, seed):
    command = [
        sys.executable,
        "-c",
        KILLED_RUN,
        step,
        str(number),
        "run",
        "study.toml",
        "--out",
        "run",
        "--seed",
        "2",
        "--force",
    ]
    assert subprocess.run(command, capture_output=True, check=False).returncode not in (0, 1, 2)
    assert seed_of_intact_run(project / "run") == seed


def test_the_folder_is_recoverable_before_every_step_of_a_run_and_of_a_recovery(project, monkeypatch):
    def states_during(work, folder):
        states = []
        with monkeypatch.context() as patch:
            before_each_step(
                patch, lambda: states.append(shutil.copytree(folder, project / f"{folder.name}-{len(states)}"))
            )
            work()
        return states

    states = states_during(lambda: ncc.run("study.toml", "run", seed=2, force=True), project / "run")
    halfway = next(state for state in states if (state / ".nestedcc-ready").exists())
    recovering = states_during(lambda: ncc.load(halfway), halfway)
    seeds = [seed_of_intact_run(state) for state in states]
    assert seeds == sorted(seeds)
    assert min(seeds.count(1), seeds.count(2), len(recovering)) > 5
    assert {seed_of_intact_run(state) for state in recovering} == {2}


def test_a_full_disk_at_any_step_leaves_an_intact_run(project, monkeypatch):
    seeds = set()
    for failing in range(1, 24):
        folder, calls = shutil.copytree(project / "run", project / f"run{failing}"), count(1)

        def fill(calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            before_each_step(patch, fill)
            outcome = nestedcc("run", "study.toml", "--out", folder, "--seed", 2, "--force")
        seeds.add((outcome.exit_code, seed_of_intact_run(folder)))
        assert outcome.exit_code == 0 or "No space left" in outcome.stderr
    assert seeds == {(2, 1), (2, 2), (0, 2)}


@pytest.mark.parametrize(
    "command",
    [
        ("verify", "run"),
        ("audit", "run"),
        ("explain", "run", "--set", 1),
        ("run", "study.toml", "--out", "run", "--seed", 2),
    ],
)
def test_whichever_command_comes_next_finishes_the_update(project, monkeypatch, command):
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *_: sys.exit(9))
        assert nestedcc("run", "study.toml", "--out", "run", "--seed", 2, "--force").exit_code == 9
    # Meanwhile the user has put a file of their own under a name that the update needs.
    (project / "run/estimates.csv").write_text("typed by me")
    assert nestedcc(*command).exit_code == 0
    assert (project / "run/estimates.edited.csv").read_text() == "typed by me"
    (project / "run/estimates.edited.csv").unlink()
    assert not list((project / "run").glob(".*"))
    assert seed_of_intact_run(project / "run") == 2


def test_force_keeps_an_edited_output_under_another_name(project):
    for seed, name in ((2, "pull_list.edited.csv"), (3, "pull_list.edited2.csv")):
        (project / "run/pull_list.csv").write_text(f"ticked off before {seed}")
        assert nestedcc("sample", "study.toml", "--out", "run", "--seed", seed, "--force").exit_code == 0
        assert (project / "run" / name).read_text() == f"ticked off before {seed}"


def test_of_two_runs_at_once_one_is_refused_and_a_reader_is_not(project, monkeypatch):
    fit_model, rivals = pipeline.fit_model, []

    def with_a_rival(*arguments):
        command = [sys.executable, "-m", "nestedcc", "run", "study.toml", "--out", "run", "--force"]
        rivals.append(subprocess.run(command, capture_output=True, text=True, check=False))
        assert ncc.load("run").manifest["seed"] == 1
        return fit_model(*arguments)

    monkeypatch.setattr(pipeline, "fit_model", with_a_rival)
    ncc.run("study.toml", "run", seed=2, force=True)
    assert (rivals[0].returncode, "Another run is writing" in rivals[0].stderr) == (2, True)
    assert seed_of_intact_run(project / "run") == 2


@pytest.mark.parametrize("name", ["estimates.csv", "manifest.json"])
def test_a_broken_symlink_is_not_overwritten(project, name):
    (project / "other").mkdir()
    try:
        (project / "other" / name).symlink_to(project / "unmounted" / name)
    except OSError:
        pytest.skip("this account may not make links")
    assert nestedcc("run", "study.toml", "--out", "other", "--force").exit_code == 2
    assert (project / "other" / name).is_symlink()


def test_ctrl_c_is_not_mistaken_for_a_failed_audit(project, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "fit_model", interrupt)
    assert nestedcc("run", "study.toml", "--out", "run", "--seed", 2, "--force").exit_code == 130
    assert seed_of_intact_run(project / "run") == 1


def test_a_run_that_fails_leaves_no_new_folder(project):
    (project / "cohort.parquet").unlink()
    assert nestedcc("run", "study.toml", "--out", "new/deep").exit_code == 2
    assert not (project / "new").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows locks files in another way")
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EIO, 524])
def test_a_file_system_without_locks_gives_a_warning(project, monkeypatch, caplog, number):
    def refuse(*_):
        raise OSError(number, "Not supported")

    monkeypatch.setattr("fcntl.flock", refuse)
    ncc.run("study.toml", "run", seed=2, force=True)
    assert "cannot be locked" in caplog.text
    assert seed_of_intact_run(project / "run") == 2
