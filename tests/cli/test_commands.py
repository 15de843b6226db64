"""Test the commands through the command line."""

import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DATA, ROOT, nestedcc

import nestedcc as ncc
from nestedcc.commands.simulate.cohort import TRUE_COEFFICIENTS

FLCHAIN = ROOT / "configs/flchain.toml"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, env=os.environ | environment)


def test_run_in_a_separate_process():
    done = python("-m", "nestedcc", "run", FLCHAIN, "--no-report", "--threads", 1)
    assert done.returncode == 0, done.stderr
    assert "No time at risk" in done.stdout
    assert "2.480 (2.243 to 2.742)" in done.stdout  # R's 0.908249 (0.051299)
    assert "draw the sets" in done.stderr
    assert "draw the sets" not in done.stdout
    assert_frame_equal(ncc.load("runs/flchain").estimates, ncc.run(FLCHAIN).estimates, check_exact=True)


def test_help_loads_no_heavy_library():
    done = python("-X", "importtime", "-m", "nestedcc", "run", "--help")
    assert "--seed" in done.stdout
    assert not [name for name in ("polars", "numba", "duckdb", "numpy", "pydantic") if name in done.stderr]


def test_kernels_run_where_no_cache_can_be_written():
    # numba finds no cache folder for code that has no source file, just as it finds none on a read-only disk.
    assert python("-c", "from nestedcc.core.compiled import kernel; print(kernel(lambda x: x + 1)(1))").stdout == "2\n"


def test_every_public_name_is_callable():
    assert all(callable(getattr(ncc, name)) for name in ncc.__all__)


def test_sample_then_run_analyses_the_same_sets(tmp_path):
    assert nestedcc("sample", FLCHAIN, "--out", "a", "--seed", 5, "--quiet").stderr == ""
    assert not (tmp_path / "a/estimates.csv").exists()
    drawn = ncc.load("a")
    assert nestedcc("run", FLCHAIN, "--out", "a").exit_code == 2
    assert nestedcc("run", FLCHAIN, "--out", "a", "--seed", 5).exit_code == 0
    assert_frame_equal(ncc.load("a").sets, drawn.sets)
    assert nestedcc("run", FLCHAIN, "--out", "a", "--force").exit_code == 0
    assert ncc.load("a").manifest["seed"] == 2024


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["sex"]', '["sx"]', "Did you mean 'sex'"),
        ("log(flc)", "log(mgus)", "models.light_chains: log(mgus) needs values above zero"),
        ("data/flchain.csv", "data/gone.csv", "No data file"),
        ("[sampling]", "[sampling", "not valid TOML"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(tmp_path, old, new, message):
    text = FLCHAIN.read_text().replace(old, new).replace('"data/', f'"{FLCHAIN.parent.as_posix()}/data/')
    (tmp_path / "bad.toml").write_text(text)
    done = nestedcc("run", "bad.toml")
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


def test_fit_prints_and_writes_its_table_and_names_what_it_cannot_estimate(tmp_path):
    formula = "spontaneous + induced + parity"
    arguments = ["fit", DATA / "infert.csv", "--case", "case", "--set", "stratum", "--formula", formula, "--out"]
    for _ in range(2):
        done = nestedcc(*arguments, "fit.csv")
        assert done.exit_code == 0
    assert "1.985876  0.352444" in done.stdout
    assert "parity: not estimable" in done.stdout
    expected = ncc.clogit(DATA / "infert.csv", formula, case="case", set="stratum").table()
    assert_frame_equal(pl.read_csv("fit.csv", schema=expected.schema), expected, check_exact=True)

    (tmp_path / "mine.csv").write_text("id,assay\n")
    assert nestedcc(*arguments, "mine.csv").exit_code == 2
    assert (tmp_path / "mine.csv").read_text() == "id,assay\n"


def test_the_simulated_cohort_is_as_described_and_its_effects_are_recovered():
    assert nestedcc("simulate", "--people", 300_000).exit_code == 0
    assert nestedcc("simulate", "--people", 10).exit_code == 2
    people = pl.read_parquet("simulated/people.parquet")
    assert people["pid"].n_unique() == 300_000
    assert people.n_unique(["sex", "region"]) == 20
    assert people["event"].mean() == pytest.approx(0.01, rel=0.15)
    assert (people["exit"] - people["entry"]).dt.total_days().mean() / 365.25 == pytest.approx(8, rel=0.05)
    estimates = ncc.run("simulated/study.toml").estimates
    errors = (estimates["coef"].to_numpy() - np.tile(list(TRUE_COEFFICIENTS.values()), 2)) / estimates["se"].to_numpy()
    assert abs(errors).max() < 3.5
