"""Test every design in a stored run: the audit, explain, verify, two-phase studies, and stored sets."""

import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DESIGNS, draw, in_spells, nestedcc, random_cohort, run_on, sampled, stored, write_study

import nestedcc as ncc

COHORT = in_spells(random_cohort(2, people=1_500).filter(pl.col("exit") > pl.col("entry")))


def run(tmp_path, design, frame=COHORT, out=None, formula="x + z", **keys):
    return run_on(frame, tmp_path, None, {"match": "sex", **DESIGNS[design]}, formula, out, **keys)


def audited(tmp_path, sets):
    """What the audit finds once the run's sets have been replaced."""
    sets.write_parquet(tmp_path / "run" / "sets.parquet")
    nestedcc("audit", tmp_path / "run", "--out", tmp_path / "found.json")
    findings = json.loads((tmp_path / "found.json").read_text())["findings"]
    return {finding["check"] for finding in findings if finding["severity"] == "error"}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_run_is_stored_verified_and_explained(tmp_path, design):
    result = run(tmp_path, design, out=tmp_path / "run")
    assert_frame_equal(ncc.load(tmp_path / "run").sets, result.sets)
    assert design in repr(result)
    assert nestedcc("verify", tmp_path / "run").exit_code == 0
    last = result.sets.filter(is_case=0).row(-1, named=True)
    explained = nestedcc("explain", tmp_path / "run", "--set", last["set_id"], "--person", last["person_id"])
    assert f"draw {last['draw']}" in explained.stdout.split(f"Person {last['person_id']} was")[1]
    stranger = COHORT.filter(pl.col("sex") != last["sex"])["id"][0]
    assert "not eligible" in nestedcc("explain", tmp_path / "run", "--set", last["set_id"], "--person", stranger).stdout


@pytest.mark.parametrize("design", DESIGNS)
def test_the_audit_finds_planted_errors(tmp_path, design):
    sets = run(tmp_path, design, out=tmp_path / "run").sets
    is_last, last = pl.int_range(pl.len()) == pl.len() - 1, sets.row(-1, named=True)

    def with_last(**values):
        return sets.with_columns(
            pl.when(is_last).then(pl.lit(value)).otherwise(name).alias(name) for name, value in values.items()
        )

    assert audited(tmp_path, sets) == set()
    assert "unknown_person" in audited(tmp_path, with_last(person_id=-5))
    assert "wrong_exposure" in audited(tmp_path, with_last(x=99.0))
    assert "wrong_n_at_risk" in audited(tmp_path, with_last(n_at_risk=10**6))
    others = COHORT.filter(pl.col("sex") != last["sex"], ~pl.col("event").any().over("id"))
    others = others.filter(~pl.col("id").is_in(sets.filter(set_id=last["set_id"])["person_id"].implode()))
    if design == "case-cohort":
        others = others.filter(~pl.col("id").is_in(sets["person_id"].implode()))
    other = others.filter(pl.col("entry") < last["set_time"], pl.col("exit") >= last["set_time"])["id"][0]
    assert "mismatch" in audited(tmp_path, with_last(person_id=other))
    assert "not_a_case" in audited(tmp_path, with_last(person_id=other, is_case=1))
    twice = audited(tmp_path, pl.concat([sets, sets[-1]]))
    assert ("too_many_controls" if design == "person-time" else "duplicate_member") in twice
    if "weight" in sets.columns:
        assert audited(tmp_path, with_last(weight=0.5)) == {"wrong_n_at_risk"}
    if design == "person-time":
        assert "not_at_risk" in audited(tmp_path, with_last(set_time=1e6))
    if design == "cumulative":
        case = sets.filter(is_case=1, set_id=1)["person_id"][0]
        assert "not_at_risk" in audited(tmp_path, with_last(person_id=case))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_audit_finds_an_unfair_draw(tmp_path, design):
    run(tmp_path, design, out=tmp_path / "run", formula=None)
    (tmp_path / "study.toml").write_text(
        'seed = 1\n[cohort]\npath = "cohort.parquet"\nid = "id"\nentry = "entry"\nexit = "exit"\nevent = "event"\n'
        '[sampling]\nmatch = "sex"\n'
        + "".join(f"{key} = {value!r}\n" for key, value in DESIGNS[design].items() if value)
    )

    def audit_draw(frame):
        draw(frame, match="sex", seed=7, **DESIGNS[design]).select(
            "set_id", "person_id", "is_case", "set_time"
        ).write_csv(tmp_path / "sets.csv")
        return nestedcc("audit", tmp_path / "study.toml", "--sets", tmp_path / "sets.csv")

    assert audit_draw(COHORT).exit_code == 0
    unfair = audit_draw(COHORT.filter(pl.col("event").any().over("id") | (pl.col("id") < pl.median("id"))))
    assert (unfair.exit_code, "id order" in unfair.stdout) == (1, True)


def test_the_audit_reports_a_given_subcohort_without_its_cases(tmp_path):
    frame = COHORT.with_columns(marked=(pl.col("id") % 4 == 0) & ~pl.col("event").any().over("id"))
    result = run_on(frame, tmp_path, sampling={**DESIGNS["case-cohort"], "subcohort": "marked"})
    assert "later cases included" in next(
        item["message"] for item in result.audit["findings"] if item["check"] == "future_cases_missing"
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_a_two_phase_study_gives_the_same_estimates(tmp_path, design):
    expected = run(tmp_path, design).estimates.filter(analysis="nested")
    cohort, lab = COHORT.drop("x"), COHORT.select("id", "x").unique()
    keys = {"measurements": stored(lab[:1], tmp_path, "lab")}
    study = ncc.Study(
        **run(tmp_path, design, cohort, formula=None).manifest["study"] | keys | {"models": {"m": {"formula": "x + z"}}}
    )

    first = sampled(study)
    pulled = first.pull_lists["pull_list"]
    assert sorted(pulled["person_id"]) == sorted(first.sets["person_id"].unique())
    assert pulled.group_by("batch").len()["len"].max() <= 96
    stored(lab.filter(pl.col("id").is_in(pulled["person_id"][5:].implode())), tmp_path, "lab")
    assert set(ncc.run(study).pull_lists["pull_list_next"]["person_id"]) == set(pulled["person_id"][:5])
    stored(lab.filter(pl.col("id").is_in(pulled["person_id"].implode())), tmp_path, "lab")
    assert_frame_equal(ncc.run(study).estimates.drop("efficiency"), expected.drop("efficiency"), rel_tol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_stored_sets_keep_their_design(tmp_path, design):
    first = run(tmp_path, design, out=tmp_path / "run")
    sampling = {"controls": None, "sets": tmp_path / "run"}
    assert_frame_equal(run_on(COHORT, tmp_path, None, sampling, "x + z").estimates, first.estimates)
    gone = first.sets.filter(is_case=0)["person_id"].unique().sort()[:20]
    later = run_on(COHORT.filter(~pl.col("id").is_in(gone.implode())), tmp_path, None, sampling, "x + z")
    assert not later.sets["person_id"].is_in(gone.implode()).any()
    assert set(later.sets.select("set_id", "person_id", "draw").rows()) < set(
        first.sets.select("set_id", "person_id", "draw").rows()
    )
    with pytest.raises(ncc.InputError, match="does not fit design"):
        run_on(COHORT, tmp_path, None, sampling, models={"m": {"formula": "x", "estimator": "weighted"}})


def test_a_subcohort_drawn_before_any_case_serves_later_outcomes(tmp_path, caplog):
    run(tmp_path, "case-cohort", COHORT.with_columns(event=False), tmp_path / "run", None)
    assert nestedcc("explain", tmp_path / "run", "--set", 1).exit_code == 0
    again = {"controls": None, "sets": tmp_path / "run"}
    later, redrawn = run_on(COHORT, tmp_path, None, again, "x + z"), run(tmp_path, "case-cohort")
    assert_frame_equal(later.sets, redrawn.sets)
    assert_frame_equal(later.estimates, redrawn.estimates)
    grown = run_on(pl.concat([COHORT, COHORT.with_columns(pl.col("id") + 10**6)]), tmp_path, None, again, "x + z")
    assert "joined after the draw" in grown.estimates["note"][0]
    assert "the cohort has grown by" in caplog.text
    with pytest.raises(ncc.InputError, match="no cases"):
        run(tmp_path, "case-cohort", COHORT.with_columns(event=False))


def test_weights_that_cannot_reach_everyone_are_noted(tmp_path):
    frame = random_cohort(2, people=1_500).with_columns(event=pl.col("event") & (pl.col("sex") == "M"))
    models = {"own": {"formula": "x", "estimator": "weighted"}}
    models["other"] = models["own"] | {"event": "z = 1 AND NOT event"}
    result = run_on(frame, tmp_path, None, {"controls": 2, "match": "sex"}, models=models)
    first, other = result.estimates.filter(analysis="nested")["note"]
    assert first is None
    assert "had zero probability of being sampled" in other
    assert other in repr(result)


def test_a_logistic_fit_in_small_strata_is_noted(tmp_path):
    frame = COHORT.with_columns(family=pl.col("id") // 40)
    result = run_on(frame, tmp_path, None, {"design": "person-time", "controls": 1, "match": "family"}, "x")
    assert result.estimates["note"].str.head(18).to_list() == ["biased away from 1", None]


def test_another_tools_sampled_times_may_be_dates_on_the_age_scale(tmp_path):
    people, scale = random_cohort(2, dated=True), 'time_scale = "age"\nbirth = "birth"'
    study = write_study(tmp_path, people, scale, 'design = "person-time"\ncontrols = 2')
    sets = ncc.run(study, seed=5).sets.select("set_id", "person_id", "is_case", "index_date")
    for frame, status in ((sets, 0), (sets.with_columns(pl.col("index_date").dt.offset_by("1y")), 1)):
        frame.write_csv(tmp_path / "sets.csv")
        assert nestedcc("audit", study, "--sets", tmp_path / "sets.csv").exit_code == status


def test_a_conditional_fit_of_a_subcohort_gives_a_warning(caplog):
    ncc.clogit(draw(COHORT, **DESIGNS["case-cohort"]), "x")
    assert "cases and a subcohort" in caplog.text
