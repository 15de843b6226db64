"""Test that each repeated draw equals the run with its seed, and that the summary follows its definitions."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DESIGNS, nestedcc, random_cohort, random_records, run_with, write_study

import nestedcc as ncc
from nestedcc.commands.replicate import replicate
from nestedcc.sampling import draw

COHORT = random_cohort(1)
MODEL = '[models.m]\nformula = "x + z"\n'


@pytest.mark.parametrize(
    ("sampling", "estimator"),
    [
        ({"controls": 9, "match": "use", "caliper": {"bmi": 3, "score": 3}, "reserves": 1}, None),
        ({"controls": 1, "ties": "pool"}, "weighted"),
        *((design | {"match": "sex"}, None) for design in DESIGNS.values()),
    ],
)
def test_each_draw_is_the_run_of_its_seed(tmp_path, monkeypatch, sampling, estimator):
    monkeypatch.setattr(draw, "_MEMBERS_AT_ONCE", 600)
    exposures = {
        "use": {"table": "rx", "window": 9, "at": "entry" if sampling.get("design") == "cumulative" else "index"}
    }
    models = {"m": {"formula": "x + use:z", "estimator": estimator}}
    study = (COHORT, random_records(1, COHORT), tmp_path, None)
    sizes = [1, 3] if sampling["controls"] else []
    run = run_with(*study, sampling | ({"controls": 1} if sizes else {}), exposures=exposures, models=models, seed=7)
    result = replicate(ncc.Study(**run.manifest["study"] | {"seed": 5, "sampling": sampling}), 3, sizes, None)
    first_size = result.draws.filter(seed="7").head(2)
    for analysis, rows in (
        ("nested", first_size),
        ("cohort", result.summary.select("term", coef="cohort_coef", se="cohort_se")),
    ):
        expected = run.estimates.filter(analysis=analysis).select("term", "coef", "se")
        assert_frame_equal(rows.select(expected.columns).head(2), expected, rel_tol=1e-9)
    assert result.draws["coef"].n_unique() == len(result.draws) == 3 * 2 * (len(sizes) or 1)


def test_at_the_null_efficiency_is_m_over_m_plus_one(tmp_path):
    people = random_cohort(2, people=3_000).with_columns(x=np.random.default_rng(1).normal(size=3_000))
    study = write_study(tmp_path, people, more='[models.m]\nformula = "x"\n')
    assert nestedcc("replicate", study, "--draws", 150, "--controls", "5,1,2", "--out", tmp_path).exit_code == 0
    summary, draws = (pl.read_csv(tmp_path / name) for name in ("replicates.csv", "replicate_draws.csv"))
    assert summary["efficiency"].to_list() == pytest.approx([1 / 2, 2 / 3, 5 / 6], abs=0.03)
    assert summary["empirical_efficiency"].to_list() == pytest.approx([1 / 2, 2 / 3, 5 / 6], abs=0.09)
    assert summary["sampling_coverage"].to_list() == pytest.approx([0.95] * 3, abs=0.06)
    assert (summary["bias"].abs() < 3.3 * summary["mc_error"]).all()
    row, fits = summary.row(0, named=True), draws.filter(controls=1)
    expected = {
        "mean_coef": fits["coef"].mean(),
        "sd_coef": fits["coef"].std(),
        "mean_se": fits["se"].mean(),
        "efficiency": row["cohort_se"] ** 2 / (fits["se"] ** 2).mean(),
        "coverage": ((fits["coef"] - row["cohort_coef"]).abs() < 1.959964 * fits["se"]).mean(),
        "mc_error": fits["coef"].std() / 150**0.5,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_draws_without_an_estimate_are_counted(tmp_path):
    people = COHORT.with_columns(z=pl.col("id").rank().over("event") <= 3)
    result = replicate(ncc.Study.read(write_study(tmp_path, people, more=MODEL)), 20, [1], None)
    failed = result.draws.filter(term="z")["coef"].null_count()
    assert 0 < failed < 20
    assert result.summary.select("draws", "note").row(1) == (
        20 - failed,
        f"draws without an estimate, left out: {failed}",
    )


def test_replicate_shares_a_runs_folder_and_overwrites_no_other_file(tmp_path):
    study, out = write_study(tmp_path, COHORT, more=MODEL), tmp_path / "run"
    ncc.run(study, out)
    command, written = ("replicate", study, "--draws", 2, "--out", out), []
    for threads in (1, 2):
        assert nestedcc(*command, "--threads", threads).exit_code == 0
        written.append((out / "replicates.csv").read_bytes())
    assert written[0] == written[1]
    assert nestedcc("verify", out).exit_code == 0
    (out / "replicates.csv").write_text("my notes")
    assert nestedcc(*command).exit_code == 2
    assert nestedcc(*command, "--force").exit_code == 0
    assert (out / "replicates.edited.csv").read_text() == "my notes"


@pytest.mark.parametrize(
    ("sampling", "more", "options", "message"),
    [
        ("controls = 1", "", [], "has no model"),
        ('controls = "all"', MODEL, [], "every draw is the same"),
        ('design = "case-cohort"\nsubcohort = 0.2', MODEL, ["--controls", 2], "change subcohort"),
        ("controls = 1", '[measurements]\npath = "a.csv"\n[models.m]\nformula = "crp"', [], "measured for crp"),
    ],
)
def test_a_study_that_cannot_be_replicated_is_an_error(tmp_path, sampling, more, options, message):
    outcome = nestedcc(
        "replicate", write_study(tmp_path, COHORT, "", sampling, more), "--out", tmp_path / "r", *options
    )
    assert (outcome.exit_code, message in outcome.stderr, (tmp_path / "r").exists()) == (2, True, False)
