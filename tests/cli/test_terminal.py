"""Test the schema, --help, exports, printing and Ctrl-C."""

import json
import re
import signal
import subprocess
import sys
import tomllib

import jsonschema
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from support import ROOT, nestedcc, random_cohort, run_on, write_study

import nestedcc as ncc
from nestedcc.cli.main import main

PEOPLE = random_cohort(1, dated=True)
LENGTHS = PEOPLE.select("sex", "x", days=(pl.col("exit") - pl.col("entry")).dt.total_days(), event="event")


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_schema_accepts_our_studies_and_no_mistakes():
    schema = json.loads(nestedcc("schema").stdout)
    assert schema == json.loads((ROOT / "configs/study.schema.json").read_text(encoding="utf-8"))
    validator = jsonschema.Draft202012Validator(schema)
    texts = [file.read_text(encoding="utf-8") for file in (ROOT / "configs").glob("*.toml")]
    for page in set((ROOT / "docs").glob("*.md")) - {ROOT / "docs/tutorial.md"}:
        texts += re.findall("^```toml\n((?:name|seed) .*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    for text in texts:
        validator.validate(tomllib.loads(text))
    study = tomllib.loads(texts[0])
    for mistake in (
        {"seeds": 1},
        {"sampling": {"controls": 0}},
        {"sampling": {"ties": "pooled"}},
        {"models": {"m": {}}},
    ):
        assert not validator.is_valid(study | mistake)


@pytest.mark.parametrize("command", main.commands)
def test_each_command_has_an_example(command):
    assert re.search(rf"Examples?:\n +nestedcc {command}\b", nestedcc(command, "--help").stdout)


def test_exports_hold_the_sets(tmp_path):
    odd = ["body mass (kg/m²)", "in", "=x" + "y" * 40]
    people = PEOPLE.rename(dict(zip(["bmi", "score", "x"], odd, strict=True))).with_columns(
        pl.col("id") + 2**60,
        z=pl.when(pl.col("id") % 9 > 0).then(pl.col("z") == 1),
        smoking=pl.format("={}é", "smoking"),
    )
    formula = " + ".join(f"`{name}`" for name in [*odd, "z", "smoking"])
    study = write_study(tmp_path, people, more=f'[models.m]\nformula = "{formula}"')
    assert nestedcc("run", study, "--out", "run", "--export", "csv", "--export", "dta", "--no-report").exit_code == 0
    sets = ncc.load("run").sets.with_columns(pl.col("z").cast(pl.Int8))
    stata, notes = pyreadstat.read_dta("run/sets.dta", output_format="polars")
    assert notes.column_labels == sets.columns
    assert all(re.fullmatch(r"[a-z]\w{0,31}", name, re.A) and name != "in" for name in stata.columns)
    assert stata.rows() == sets.with_columns(pl.col("person_id").cast(pl.String)).rows()
    text = pl.read_csv("run/sets.csv", try_parse_dates=True)
    assert text.columns[9] == "'" + odd[2]
    assert text.rows() == sets.with_columns(smoking="'" + pl.col("smoking")).rows()
    assert nestedcc("verify", "run").exit_code == 0


def test_results_print_as_tables(tmp_path):
    result = run_on(PEOPLE.with_columns(pl.col("smoking") + "<b>"), tmp_path, None, {"controls": 2}, "x + smoking")
    fit, ratio = ncc.clogit(result.sets, "x + smoking"), f"{result.estimates['ratio'][0]:.3f} ("
    for printable in (result, fit):
        assert ratio in repr(printable)
        assert f"<td>{ratio}" in printable._repr_html_()
        assert "<b>" not in printable._repr_html_()


def test_row_ids_give_the_same_sets_as_explicit_row_numbers(tmp_path):
    numbered = run_on(PEOPLE.with_columns(id=pl.int_range(1, pl.len() + 1)), tmp_path, None, {"controls": 2})
    assert_frame_equal(run_on(PEOPLE.drop("id"), tmp_path, {"id": "(row)"}, {"controls": 2}).sets, numbered.sets)


# Like a compiled loop, key stretching lets other threads run, but does not return to Python.
STUCK = """
import hashlib
from nestedcc.cli import main
from nestedcc.cli import running
from nestedcc.store.updates import lock_folder
def stuck(command, out, **options):
    with lock_folder(out):
        print("working", flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
running._execute = stuck
main.program()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_ends_even_a_compiled_loop(tmp_path):
    command = [sys.executable, "-c", STUCK, "run", "study.toml", "--out", "runs/new"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "working\n"
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors[:12], errors.count("\n")) == (130, "Interrupted.", 1)
    assert list(tmp_path.iterdir()) == []


def test_labelled_codes_used_as_a_number_give_a_warning(tmp_path):
    people = LENGTHS.with_columns(pl.col("event").cast(pl.Int32), school=pl.int_range(pl.len(), dtype=pl.Int32) % 3)
    pyreadstat.write_dta(people, "people.dta", variable_value_labels={"school": {0: "low", 1: "high", 2: "unknown"}})
    cohort = {"path": "people.dta", "id": "(row)", "exit": "days", "event": "event"}
    for formula, is_warned in (("school", True), ("factor(school)", False)):
        study = {"seed": 1, "cohort": cohort, "sampling": {"controls": 1}, "models": {"m": {"formula": formula}}}
        assert ("value labels" in str(ncc.run(study).manifest["warnings"])) == is_warned
