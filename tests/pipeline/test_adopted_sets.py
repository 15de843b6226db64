"""Adopting the sets that another tool drew."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sharded import PEOPLE, assert_same_run, plain_study, registry_study
from support import DATA, diagnostics, members, nestedcc, report_of, run_on, stored, text_of

import nestedcc as ncc


def adopting(study, folder, sets, **keys):
    """The study with these sets, which are saved in another order and under other names."""
    listed = sets.select(pair="set_id", pid="person_id", y="is_case").sample(fraction=1, shuffle=True, seed=1)
    file = stored(listed, folder, "old", **{"set": "pair", "id": "pid", "case": "y", **keys})
    return study | {"seed": 99, "sampling": study["sampling"] | {"controls": None, "sets": file}}


@pytest.mark.parametrize("ties", ["separate", "exclude", "pool"])
def test_adopted_sets_give_the_run_that_drew_them(tmp_path, in_shards, ties):
    study = registry_study(tmp_path, sampling={"ties": ties})
    drawn = ncc.run(study)
    study = adopting(study, tmp_path, drawn.sets)
    result = ncc.run(study)
    assert_frame_equal(*(one.sets.drop("draw").sort(pl.all()) for one in (result, drawn)))
    assert_frame_equal(result.estimates, drawn.estimates)
    assert result.audit["ok"]
    assert not {finding["check"] for finding in result.audit["findings"]} - {
        finding["check"] for finding in drawn.audit["findings"]
    }
    sharded = in_shards(study)
    assert_frame_equal(sharded.sets, result.sets)
    assert_frame_equal(sharded.estimates, result.estimates, rel_tol=1e-9)


def test_the_weights_follow_from_the_risk_sets(tmp_path):
    study = plain_study(tmp_path, models={"m": {"formula": "x", "estimator": "weighted"}})
    drawn = ncc.run(study)
    assert_frame_equal(ncc.run(adopting(study, tmp_path, drawn.sets)).estimates, drawn.estimates)


def test_some_of_the_cases_with_names_for_sets(tmp_path, in_shards):
    study = plain_study(tmp_path, formula="x + index_follow_up", sampling={"caliper": {"bmi": 3}})
    drawn = ncc.run(study)
    sets = drawn.sets.filter(pl.col("set_id") % 3 > 0).with_columns(set_id=pl.format("s{}", "set_id"))
    study = adopting(study, tmp_path, sets)
    result = ncc.run(study, tmp_path / "run")
    assert sorted(result.sets.select("original_set", "person_id").rows()) == sorted(
        sets.select("set_id", "person_id").rows()
    )
    assert_frame_equal(*(one.estimates.filter(analysis="cohort").select("coef", "se") for one in (result, drawn)))
    # Each shard has its own first few examples of the cases that have no set.
    assert_same_run(in_shards(study), result, same_examples=False)
    assert "The sets were drawn with other software" in text_of(report_of(result), "methods")
    assert "drawn by another tool" in nestedcc("explain", tmp_path / "run", "--set", 1).output
    assert nestedcc("verify", tmp_path / "run").exit_code == nestedcc("audit", tmp_path / "run").exit_code == 0
    again = study | {"sampling": {"sets": tmp_path / "run"}}
    assert_frame_equal(ncc.run(again).sets, result.sets)
    assert_same_run(in_shards(again), ncc.run(again), same_examples=False)
    stored(sets.head(8).select(pair="set_id", pid="person_id", y="is_case"), tmp_path, "old")
    assert "old.parquet has changed" in nestedcc("verify", tmp_path / "run").output


def test_members_who_break_the_rules_are_refused_or_dropped_and_counted(tmp_path, in_shards):
    study = plain_study(tmp_path)
    sets = ncc.run(study).sets.select("set_id", "person_id", "is_case", "index_date")
    early = PEOPLE.filter(pl.col("exit") < sets["index_date"][-1])["id"][0]
    last = sets.tail(1)
    faulty = pl.concat(
        [
            sets,
            last,
            last.with_columns(person_id=pl.lit(early, pl.Int64)),
            last.with_columns(person_id=pl.lit(-5, pl.Int64)),
        ]
    )
    with pytest.raises(
        ncc.InputError, match=r"not in the cohort \(0 cases, 1 control\); listed twice .* not at risk .* nestedcc audit"
    ):
        ncc.run(adopting(study, tmp_path, faulty))
    result = ncc.run(study := adopting(study, tmp_path, faulty, ineligible="drop"))
    assert members(result.sets) == members(sets)
    assert len(diagnostics(result, "members_dropped")) == 3
    assert_same_run(in_shards(study), result)


def test_controls_who_never_become_cases_are_refused(tmp_path, in_shards):
    study = plain_study(tmp_path)
    sets = ncc.run(study).sets
    biased = sets.filter(
        (pl.col("is_case") == 1) | ~pl.col("person_id").is_in(sets.filter(is_case=1)["person_id"].implode())
    )
    for run in (ncc.run, in_shards):
        with pytest.raises(ncc.InputError, match="fail the audit, so their estimates could be biased"):
            run(adopting(study, tmp_path, biased, ineligible="drop"))


@pytest.mark.parametrize(
    ("keys", "sampling", "message"),
    [
        ({"set": "pairs"}, {}, "sampling.sets.set names the column 'pairs'"),
        ({"id": "person"}, {}, "sampling.sets.id names the column 'person'"),
        ({"case": "pid"}, {}, "Recode it"),
        ({"case": None}, {}, "sampling.sets.case is None"),
        ({"cases": "y"}, {}, r"^sampling.sets.cases is not a known key. Did you mean 'case'\?$"),
        ({}, {"design": "cumulative"}, "Only sets that were drawn from risk sets"),
    ],
)
def test_invalid_keys_are_refused(tmp_path, keys, sampling, message):
    sets = pl.DataFrame({"set_id": 1, "person_id": [5, 7], "is_case": [1, 0]})
    with pytest.raises(ncc.InputError, match=message):
        ncc.run(adopting(plain_study(tmp_path, sampling=sampling), tmp_path, sets, **keys))


def test_sets_from_ccwc_are_adopted_under_its_rules(tmp_path):
    diet = pl.read_csv(DATA / "diet.csv", try_parse_dates=True)
    years = diet.select(
        "id",
        "job",
        "energy",
        event="chd",
        entry=pl.col("doe").to_physical() // 365,
        exit=pl.col("dox").to_physical() // 365,
    )
    sampling = {"match": "job", "controls": 3, "sets": {"path": DATA / "ccwc.csv", "set": "Set", "case": "Fail"}}
    with pytest.raises(ncc.InputError, match="--set Set --id id --case Fail"):
        run_on(years, tmp_path, None, sampling, "energy")
    result = run_on(
        years, tmp_path, {"at_risk_on_entry": True}, sampling | {"ties": "pool"}, "energy", tmp_path / "run"
    )
    assert "Cases at the same time shared one set." in text_of(report_of(result), "methods")
    by_hand = ncc.clogit(pl.read_csv(DATA / "ccwc.csv").join(diet, "id"), "energy", case="Fail", set="Set")
    assert result.estimates.filter(analysis="nested")["coef"].to_list() == pytest.approx(by_hand.coef)
