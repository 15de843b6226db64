"""Overlapping spells, which overlaps = "merge" joins, and duplicate rows in a joined table."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sharded import PEOPLE, assert_same_run, plain_study
from support import members, random_cohort, run_on, stored, table

import nestedcc as ncc

MERGE = {"overlaps": "merge"}


def overlapping(seed):
    """People with up to four spells each, in which only the times and the event differ."""
    random, people = np.random.default_rng(seed), random_cohort(seed, 120)
    rows = people[random.integers(0, 120, 330)].drop("event")
    entry = random.integers(0, 30, rows.height)
    return rows.with_columns(
        late=pl.col("score") * 5,
        registered=entry - random.integers(0, 5, rows.height),
        entry=entry,
        exit=entry + random.integers(0, 15, rows.height),
        event=random.random(rows.height) < 0.15,
    )


def merged_by_loops(rows):
    """Each person's overlapping spells as one, with the time of their first event."""
    spells = []
    for row in (
        rows.with_columns(event_date=pl.col("exit").filter("event").min().over("id"))
        .sort("id", "entry", "exit")
        .to_dicts()
    ):
        if spells and spells[-1]["id"] == row["id"] and row["entry"] < spells[-1]["exit"]:
            spells[-1]["registered"] = min(spells[-1]["registered"], row["registered"])
            spells[-1]["exit"] = max(spells[-1]["exit"], row["exit"])
        elif not spells or [spells[-1][key] for key in ("id", "entry", "exit")] != [
            row["id"],
            row["entry"],
            row["exit"],
        ]:
            spells.append(row)
    return pl.DataFrame(spells, infer_schema_length=None).drop("event")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "cohort", "sampling"),
    [
        (1, {}, {}),
        (2, {"washout": 4, "end": 35}, {"match": "sex"}),
        (3, {"at_risk_on_entry": True, "washout": 2}, {}),
        (4, {"at_risk_on_entry": True, "time_scale": "age", "birth": "birth"}, {"caliper": {"bmi": 3}}),
        (5, {"time_scale": "follow-up", "washout": 3, "entry": ["entry", "score"]}, {}),
        (7, {"washout": 6, "observed_from": "birth"}, {}),
        (8, {"washout": 8, "observed_from": "entry", "entry": ["entry", "late"]}, {}),
        (9, {"washout": 4, "observed_from": "registered"}, {}),
        (6, {}, {"design": "case-cohort", "subcohort": 0.5, "controls": None}),
    ],
)
def test_merging_equals_a_file_that_was_merged_beforehand(tmp_path, seed, cohort, sampling):
    rows, sampling = overlapping(seed), {"controls": 3, **sampling}
    merged = run_on(rows, tmp_path, cohort | MERGE, sampling, "x + z")
    expected = run_on(merged_by_loops(rows), tmp_path, cohort, sampling, "x + z")
    assert_frame_equal(merged.sets, expected.sets)
    assert_frame_equal(merged.estimates, expected.estimates, rel_tol=1e-9)
    assert merged.attrition.row(-1)[-2:] == expected.attrition.row(-1)[-2:]


def test_merging_in_shards_counts_the_rows_within_another_spell(tmp_path, in_shards):
    people = PEOPLE.filter(pl.col("exit") > pl.col("entry"))
    study = plain_study(tmp_path, pl.concat([people, people.head(50)]), cohort=MERGE)
    assert_same_run(in_shards(study), whole := ncc.run(study))
    rows = {step["reason"]: step["rows"] for step in whole.manifest["attrition"]}
    assert rows["Read from the file"] - rows["Within another spell"] == 50
    assert whole.sets.equals(ncc.run(plain_study(tmp_path, people)).sets)


def test_spells_that_disagree_are_not_merged(tmp_path):
    rows = table("id entry exit event x note other \n 1 0 9 0 1 a 0 \n 1 2 5 0 2 b 1 \n 2 0 4 1 3 c 0")
    with pytest.raises(ncc.InputError, match='add overlaps = "merge"'):
        run_on(rows, tmp_path)
    assert members(run_on(rows, tmp_path, MERGE).sets) == {2: [1]}
    with pytest.raises(ncc.InputError, match="id 1 overlap, but cannot be merged, because they differ in 'x'"):
        run_on(rows, tmp_path, MERGE, formula="x")
    second_outcome = {"m": {"formula": "x", "estimator": "weighted", "event": "other"}}
    with pytest.raises(ncc.InputError, match=r"differ in models\.m\.event"):
        run_on(rows.with_columns(x=1), tmp_path, MERGE, models=second_outcome)


def test_identical_joined_rows_count_once(tmp_path, in_shards):
    deaths = PEOPLE.filter("event").select("id", died="exit", cause=1)

    def study(rows):
        return plain_study(
            tmp_path, cohort={"event": None, "event_date": "died", "join": [stored(rows, tmp_path, "death")]}
        )

    expected = ncc.run(study(deaths))
    keys = study(pl.concat([deaths, deaths.head(3), deaths.head(4).with_columns(cause=2)]))
    assert_same_run(in_shards(keys), whole := ncc.run(keys))
    assert whole.sets.equals(expected.sets)
    assert whole.attrition.equals(expected.attrition)
    assert whole.manifest["tables"]["cohort.join[1]"]["duplicate_rows"] == 7
    with pytest.raises(ncc.InputError, match="overlap"):
        ncc.run(study(pl.concat([deaths, deaths.head(1).with_columns(pl.col("died") + pl.duration(days=1))])))
