"""An input that changes during a run is an error, so that the manifest's hashes are those of the bytes analysed."""

import os
import subprocess
import sys

import pytest
from support import nestedcc, random_cohort, random_records, write_study

import nestedcc as ncc
from nestedcc.pipeline.in_memory import InMemoryBackend

PEOPLE = random_cohort(1)
MORE = '[tables.rx]\npath = "rx"\ndate = "date"\ncode = "code"\n[exposures.use]\ntable = "rx"\ncodes = "codes.csv"\n'
MORE += '[models.m]\nformula = "use"'
TRUNCATED_RUN = """
import os, sys
from nestedcc.cli.main import main
from nestedcc.pipeline.in_memory import InMemoryBackend as Backend
follow_up = Backend.follow_up
Backend.follow_up = lambda *arguments: os.truncate("cohort.arrow", 0) or follow_up(*arguments)
main(["run", "study.toml", "--quiet"])
"""


def append(file):
    with file.open("a") as opened:
        opened.write("1,1,A1,1,1\n")


def overwrite_and_hide_it(file):
    status = file.stat()
    file.write_bytes(file.read_bytes().replace(b"A1", b"A2"))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("command", ["run", "replicate"])
@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("cohort.parquet", random_cohort(2).write_parquet, "cohort.parquet changed"),
        ("rx/2020.csv", append, "2020.csv changed"),
        ("rx/2020.csv", lambda file: file.write_text("broken"), "2020.csv changed"),
        ("rx/2020.csv", os.remove, "2020.csv was removed"),
        ("rx/2021.csv", append, "2021.csv was added"),
        pytest.param(
            "codes.csv",
            overwrite_and_hide_it,
            "codes.csv changed",
            marks=pytest.mark.skipif(os.name == "nt", reason="no change time"),
        ),
    ],
)
def test_a_change_after_the_cohort_is_read_stops_the_run(tmp_path, monkeypatch, command, name, change, message):
    study, read = write_study(tmp_path, PEOPLE, more=MORE), InMemoryBackend.read
    (tmp_path / "rx").mkdir()
    random_records(1, PEOPLE).write_csv(tmp_path / "rx/2020.csv")
    (tmp_path / "codes.csv").write_text("A1\n")
    monkeypatch.setattr(InMemoryBackend, "read", lambda backend: (read(backend), change(tmp_path / name))[0])
    outcome = nestedcc(command, study, "--out", tmp_path / "run", *["--draws", 2] * (command == "replicate"))
    assert (outcome.exit_code, message in outcome.stderr) == (2, True), outcome.output
    assert not (tmp_path / "run").exists()


def test_other_files_beside_the_inputs_may_change(tmp_path, monkeypatch):
    study, read = write_study(tmp_path, PEOPLE), InMemoryBackend.read
    study.write_text(study.read_text().replace("cohort.parquet", "."))
    monkeypatch.setattr(InMemoryBackend, "read", lambda backend: (read(backend), append(tmp_path / "slurm-1.out"))[0])
    assert list(ncc.run(study).manifest["inputs"]) == ["cohort.parquet"]


def test_a_truncated_arrow_file_does_not_crash_the_process(tmp_path):
    study = write_study(tmp_path, PEOPLE)
    study.write_text(study.read_text().replace(".parquet", ".arrow"))
    PEOPLE.write_ipc(tmp_path / "cohort.arrow")
    job = subprocess.run([sys.executable, "-c", TRUNCATED_RUN], cwd=tmp_path, capture_output=True, text=True)
    assert (job.returncode, "cohort.arrow changed" in job.stderr) == (2, True), job.stderr
