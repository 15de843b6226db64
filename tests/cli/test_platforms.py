"""The command line on Windows and on clusters, and with awkward arguments, data and failures."""

import errno
import os
import re
import sqlite3
import subprocess
import sys
import tomllib
from collections import Counter
from contextlib import closing
from pathlib import Path

import click
import filelock
import polars as pl
import pyreadstat
import pytest
from support import DATA, nestedcc, random_cohort, read_file, write_study

import nestedcc as ncc
from nestedcc.cli.main import main
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.sharding import local
from nestedcc.store import updates

PEOPLE = random_cohort(1)
MODEL = '[models.m]\nformula = "x"'
# In 30 pairs only the case is exposed, and in 10 only the control. Pairs are numbered within each centre.
PAIRS = pl.DataFrame({"case": [1, 0] * 40, "x": [1, 0] * 30 + [0, 1] * 10}).with_columns(
    centre=pl.int_range(80) // 20, pair=pl.int_range(80) // 2 % 10
)


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_sets_that_several_columns_identify():
    PAIRS.write_csv("pairs.csv")
    outcome = nestedcc("fit", "pairs.csv", "--case", "case", "--set", "centre", "--set", "pair", "--formula", "x")
    assert ("3.000 (" in outcome.stdout, "40 sets" in outcome.stdout, outcome.stderr) == (True, True, "")
    assert ncc.clogit(PAIRS, "x", case="case", set=["centre", "pair"]).table()["ratio"][0] == pytest.approx(3)
    sets = ncc.run(study := write_study(Path(), PEOPLE)).sets
    sets.select("person_id", "is_case", a=pl.col("set_id") // 5, b=pl.col("set_id") % 5).write_csv("sets.csv")
    assert nestedcc("audit", study, "--sets", "sets.csv", "--set", "a", "--set", "b").exit_code == 0


@pytest.mark.parametrize("name", main.commands)
def test_no_repeated_option_is_dropped_silently(name):
    for option in main.commands[name].params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            outcome = nestedcc(name, option.opts[0], 1, f"{option.opts[0]}=2", "--help")
            assert f"{option.opts[0]} takes one value, but is given 2 times" in outcome.stderr


def test_fit_prints_the_reference_levels():
    arguments = ["--case", "case", "--set", "stratum", "--formula", "factor(induced)"]
    assert "reference: induced[0]" in nestedcc("fit", DATA / "infert.csv", *arguments).stdout


def test_control_characters_from_the_data_do_not_reach_the_terminal():
    marks = "\x1b[2J\x07\x9b\r\u202e\nAudit passed"
    people = PEOPLE.with_columns(pl.col("smoking") + marks, pl.format("{}{}", "id", pl.lit(marks)), **{marks: 1})
    study = write_study(
        Path(), people, sampling='controls = 1\nmatch = "smoking"', more='[models.m]\nformula = "smoking:x"'
    )
    outcomes = [nestedcc("run", study, "--out", "run"), nestedcc("explain", "run", "--set", 1)]
    outcomes += [nestedcc("fit", "run/sets.parquet", "--case", "is_case", "--set", "set_id", "--formula", "smoking")]
    outcomes += [nestedcc("fit", "cohort.parquet", "--case", "?", "--set", "id", "--formula", "x")]
    assert [outcome.exit_code for outcome in outcomes] == [0, 0, 0, 2]
    for text in (*(outcome.output for outcome in outcomes), repr(ncc.load("run"))):
        assert ("\\x1b" in text, re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]", text)) == (True, None)
    assert outcomes[0].stdout.count("\nAudit passed") == 1


def test_an_internal_error_has_its_own_status_and_no_traceback(monkeypatch):
    monkeypatch.setattr(InMemoryBackend, "read", lambda _: 1 / 0)
    outcome = nestedcc("run", study := write_study(Path(), PEOPLE))
    assert (outcome.exit_code, "ZeroDivisionError" in outcome.stderr, "Traceback" in outcome.output) == (3, True, False)
    monkeypatch.setenv("NESTEDCC_TRACEBACK", "1")
    assert "Traceback" in nestedcc("run", study).stderr


def test_a_slurm_job_with_all_of_its_nodes_memory():
    command = [sys.executable, "-m", "nestedcc", "run", write_study(Path(), PEOPLE), "--no-report"]
    job = subprocess.run(command, env=os.environ | {"SLURM_MEM_PER_NODE": "0"}, capture_output=True, text=True)
    assert (job.returncode, "Audit passed" in job.stdout) == (0, True), job.stderr


def test_arguments_are_not_expanded_on_windows(monkeypatch):
    Path("extract").mkdir()
    for name in "ab":
        PEOPLE.write_csv(f"extract/{name}.csv", separator="~")
    monkeypatch.setattr(sys, "argv", ["nestedcc", "init", "extract/*.csv", "--separator", "~", "--out", "a.toml"])
    monkeypatch.setattr(click.core, "os", type("Windows", (), {"name": "nt", "environ": os.environ, "path": os.path}))
    main(standalone_mode=False)
    cohort = tomllib.loads(Path("a.toml").read_text())["cohort"]
    assert (cohort["path"], cohort["separator"]) == ("extract/*.csv", "~")


def hold_up_renames(monkeypatch, times):
    """Refuse each of the run folder's renames this many times, as Windows does while a virus scanner reads."""
    refusals = Counter()

    def held_up(real):
        def rename(source, target):
            refusals[source] += 1
            if ".nestedcc-" in str(source) and refusals[source] <= times:
                raise PermissionError(errno.EACCES, "Access is denied")
            return real(source, target)

        return rename

    monkeypatch.setattr(updates, "_RETRY_SECONDS", [0] * 5)
    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, held_up(getattr(os, name)))


def test_a_rename_that_is_held_up_is_retried(monkeypatch):
    hold_up_renames(monkeypatch, 3)
    assert nestedcc("run", write_study(Path(), PEOPLE, more=MODEL), "--out", "run").exit_code == 0
    assert nestedcc("verify", "run").exit_code == 0


def test_results_that_cannot_be_moved_in_are_kept(monkeypatch):
    hold_up_renames(monkeypatch, 99)
    outcome = nestedcc("run", write_study(Path(), PEOPLE, more=MODEL), "--out", "run")
    assert (outcome.exit_code, f"kept in {Path('run/new-results')}" in outcome.stderr) == (2, True)
    assert nestedcc("verify", "run/new-results").exit_code == 0


@pytest.mark.parametrize("locks", ["none", "within a node"])
def test_two_jobs_share_a_scratch_folder_without_working_locks(monkeypatch, tmp_path, caplog, locks):
    def acquire(*_, **__):
        if locks == "none":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
    with local.local_engine(tmp_path) as first:
        data, _ = first.persist(first.partition([], 1, 1), lambda *_: ("kept", None), "")
        if locks != "none":
            monkeypatch.setattr(local.socket, "gethostname", lambda: "another node")
        with local.local_engine(tmp_path):
            assert first.collect(data, lambda _, value: value, "") == ["kept"]
    assert (list(tmp_path.iterdir()), caplog.text) == ([], "")


@pytest.mark.parametrize("has_log", [False, True])
def test_sqlite_with_a_write_ahead_log_is_read_without_creating_a_file(tmp_path, has_log):
    (folder := tmp_path / "read only").mkdir()
    with closing(sqlite3.connect("a.db", isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE a (id); INSERT INTO a VALUES (1), (2)")
        if not has_log:
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        names = ["a.db", "a.db-wal"][: 1 + has_log]
        contents = {name: Path(name).read_bytes() for name in names}
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    assert read_file(folder / "a.db")["id"].to_list() == [1, 2]
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == contents


def test_the_stata_export_of_long_text_with_a_missing_cell():
    people = PEOPLE.with_columns(note=pl.when(pl.col("z") == 1).then(pl.lit("å" * 3_000)))
    study = write_study(Path(), people, more='[derived]\ncopy = "note"')
    assert nestedcc("run", study, "--out", "run", "--export", "dta").exit_code == 0
    assert set(pyreadstat.read_dta("run/sets.dta", output_format="dict")[0]["copy"]) == {"", "å" * 3_000}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems require Unicode names")
def test_unusual_paths_end_in_a_result_or_a_message():
    study = write_study(Path("study"), PEOPLE).read_text()
    PEOPLE.write_csv("study/cohort.csv")
    Path("study/text.toml").write_text(study.replace(".parquet", ".csv"))
    folder = Path("study").rename(os.fsdecode(b"Malm\xf6"))
    assert [nestedcc(*command).exit_code for command in (["run", folder / "text.toml"], ["verify", "runs/text"])] == [
        0,
        0,
    ]
    assert "is not in UTF-8" in nestedcc("run", folder / "study.toml").stderr
    assert nestedcc("init", "~no such user.csv").exit_code == 2
