"""[sampling] sets: a sample that outlives the extract from which it was drawn."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ROOT, members, random_cohort, random_records, removed, run_on, run_with, table

import nestedcc as ncc

PEOPLE = table("""
    id entry exit event sex bmi
    1  0     10   1     F   20
    2  0     20   1     F   21
    3  0     30   0     F   22
    4  0     30   0     F   22
""")
MATCHING = {"match": "sex", "caliper": {"bmi": 2}, "ties": "exclude"}


def again(people, tmp_path, sampling=None, **keys):
    return run_on(people, tmp_path, sampling={"controls": None, "sets": tmp_path / "first", **(sampling or {})}, **keys)


def changed(person, **values):
    return PEOPLE.with_columns(
        pl.when(id=person).then(pl.lit(value)).otherwise(name).alias(name) for name, value in values.items()
    )


@pytest.mark.parametrize("time_scale", ["calendar", "age", "follow-up"])
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("sampling", [{"ties": "pool", "match": "use"}, {"reserves": 1, "caliper": {"bmi": 2}}])
def test_stored_sets_on_the_same_data_give_the_same_study(tmp_path, time_scale, dated, sampling):
    people = random_cohort(1, dated=dated)
    cohort = {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": dated}
    study = (people, random_records(1, people), tmp_path, cohort)
    keys = {"formula": "x", "exposures": {"use": {"table": "rx", "window": 9}}}
    first = run_with(*study, {"controls": 2, **sampling}, out=tmp_path / "first", **keys)
    second = run_with(*study, {"controls": None, "sets": tmp_path / "first"}, seed=99, **keys)
    assert_frame_equal(second.sets, first.sets)
    assert_frame_equal(second.estimates, first.estimates)
    assert second.manifest["sampling"] == first.manifest["sampling"]
    assert second.manifest["stored_sets"] == {
        "seed": 1,
        "draw_sha256": first.manifest["draw_sha256"],
        "dropped_before": {"cases": 0, "controls": 0},
        "dropped": {},
    }


@pytest.mark.parametrize(
    ("people", "expected", "dropped"),
    [
        (PEOPLE.filter(pl.col("id") != 3), {1: [2, 4], 2: [4]}, {"not in the cohort": (0, 2)}),
        (PEOPLE[1:], {2: [3, 4]}, {"not in the cohort": (1, 0), "in a set that has lost its case": (0, 3)}),
        (changed(3, exit=10), {1: [2, 3, 4], 2: [4]}, {"not at risk at the set's time": (0, 1)}),
        (changed(3, entry=10), {1: [2, 4], 2: [3, 4]}, {"not at risk at the set's time": (0, 1)}),
        (changed(3, sex="M"), {1: [2, 4], 2: [4]}, {"no longer matched": (0, 2)}),
        (changed(3, bmi=23), {1: [2, 4], 2: [3, 4]}, {"no longer matched": (0, 1)}),
        (changed(3, exit=20, event=1), {1: [2, 3, 4], 2: [4]}, {"now a case at the set's time": (0, 1)}),
        (
            changed(2, exit=21),
            {1: [2, 3, 4]},
            {"no longer a case at the set's time": (1, 0), "in a set that has lost its case": (0, 2)},
        ),
    ],
)
def test_whoever_is_no_longer_eligible_is_dropped_and_counted(tmp_path, people, expected, dropped):
    first = run_on(PEOPLE, tmp_path, sampling=MATCHING, out=tmp_path / "first")
    result = again(people, tmp_path)
    assert members(result.sets) == expected
    recorded = result.manifest["stored_sets"]["dropped"]
    assert {reason: (counts["cases"], counts["controls"]) for reason, counts in recorded.items()} == dropped
    assert all(reason in repr(result) for reason in dropped)
    identity = ["set_id", "person_id", "draw", "n_at_risk"]
    assert set(result.sets.select(identity).rows()) < set(first.sets.select(identity).rows())


def test_a_refreshed_extract_brings_new_values_and_no_new_members(tmp_path):
    people = random_cohort(1)
    first = run_on(people, tmp_path, sampling={"controls": 2, "match": "sex"}, out=tmp_path / "first")
    newcomers = random_cohort(2).with_columns(pl.col("id") + 10_000)
    refreshed = pl.concat([newcomers, people]).with_columns(pl.col("x") * 2, pl.col("id").cast(pl.String))
    result = again(refreshed, tmp_path, {"match": ["sex"], "controls": 2}, formula="x")
    assert result.manifest["draw_sha256"] == first.manifest["draw_sha256"]
    values = first.sets.join(people, left_on="person_id", right_on="id")
    assert [result.estimates["coef"][0]] == pytest.approx(ncc.clogit(values, "x").coef / 2)
    new_cases = len(newcomers.filter("event", pl.col("exit") > pl.col("entry")))
    assert removed(result)["Cases without a stored set"] == (0, new_cases)


def test_a_pooled_set_keeps_its_controls_when_it_loses_one_case(tmp_path):
    people = changed(2, exit=10)
    run_on(people, tmp_path, sampling={"controls": 1, "ties": "pool"}, out=tmp_path / "first")
    assert members(again(people[1:], tmp_path).sets) == {2: [3, 4]}


def test_a_chain_of_runs_remembers_its_seed_and_its_losses(tmp_path):
    run_on(PEOPLE, tmp_path, out=tmp_path / "first")
    again(PEOPLE[:3], tmp_path, seed=2, out=tmp_path / "second")
    printed = repr(again(PEOPLE, tmp_path, {"sets": tmp_path / "second"}, seed=3))
    assert "that seed 1 drew" in printed
    assert "dropped by earlier runs: 2 controls" in printed


def test_the_sample_as_drawn_cannot_be_overwritten(tmp_path):
    first = run_on(PEOPLE, tmp_path, out=tmp_path / "first")
    study = again(PEOPLE[:3], tmp_path).manifest["study"]
    with pytest.raises(ncc.InputError, match="the sample as drawn is kept"):
        ncc.run(study, tmp_path / "first", force=True)
    assert_frame_equal(ncc.load(tmp_path / "first").sets, first.sets)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sampling": {"match": "bmi"}}, r"drawn with match = \['sex'\]"),
        ({"sampling": {"caliper": {"bmi": 3}}}, "drawn with caliper"),
        ({"cohort": {"time_scale": "follow-up"}}, "drawn with time_scale = 'calendar'"),
        ({"sampling": {"sets": "nowhere"}}, "Name the folder that a run wrote"),
        ({"columns": {"exit": "exit + 1"}}, "no set of .* still has its case"),
    ],
)
def test_invalid_stored_sets_are_refused(tmp_path, keys, message):
    run_on(PEOPLE, tmp_path, sampling=MATCHING, out=tmp_path / "first")
    with pytest.raises(ncc.InputError, match=message):
        again(PEOPLE, tmp_path, **keys)


def test_edited_sets_are_refused(tmp_path):
    run_on(PEOPLE, tmp_path, out=tmp_path / "first").sets[:-1].write_parquet(tmp_path / "first/sets.parquet")
    with pytest.raises(ncc.InputError, match="have been changed"):
        again(PEOPLE, tmp_path)


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/stored_runs").iterdir()), ids=lambda folder: folder.name)
def test_the_sets_of_every_earlier_release_can_be_analysed(folder, monkeypatch):
    monkeypatch.chdir(folder)
    stored = ncc.load("run")
    result = ncc.run(stored.manifest["study"] | {"sampling": {"sets": "run"}, "seed": 0})
    assert_frame_equal(result.estimates, stored.estimates, rel_tol=1e-8, abs_tol=0)
