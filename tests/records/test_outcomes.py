"""Outcomes after entry, confirmed outcomes and dates, and columns from the outcome's record, against plain loops."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import diagnostics, in_spells, random_cohort, random_records, run_on, run_with, stored, table

import nestedcc as ncc
from nestedcc.records import events

PEOPLE = random_cohort(2, 150, span=16).drop("event")
RECORDS = random_records(2, PEOPLE, each=9, span=32)
CONFIRMATIONS = [None, {}, {"within": 3}, {"within": 3, "dated": "first"}, {"codes": "A*", "within": 2}]
CONFIRMATIONS += [{"table": "rx", "codes": "A1", "within": 0}, {"after": 3, "within": 5}, {"where": "dose > 2"}]


def first_by_loop(own, confirm, is_late_enough=lambda day: True):
    """The date and the dose of a person's first B1 that counts."""
    found, candidates = [], [row for row in own if row["dose"] > 2 or "where" not in (confirm or {})]
    for row in (row for row in own if row["code"] == "B1" and is_late_enough(row["date"])):
        if confirm is None:
            found.append((row["date"], row["date"], row["dose"]))
            continue
        prefix, first = (
            confirm.get("codes", "B1").rstrip("*"),
            row["date"] + confirm.get("after", "codes" not in confirm),
        )
        for day in range(first, row["date"] + confirm.get("within", 99) + 1):
            if any(other["date"] == day and other["code"].startswith(prefix) for other in candidates):
                found.append((row["date"] if confirm.get("dated") == "first" else day, row["date"], row["dose"]))
    return min(found)[::2] if found else (None, None)


@pytest.mark.parametrize("confirm", CONFIRMATIONS)
@pytest.mark.parametrize(
    ("first", "cohort", "unit"),
    [
        ("ever", {}, 1),
        ("after-entry", {"washout": 2, "time_scale": "follow-up"}, 1),
        ("after-entry", {"at_risk_on_entry": True}, 10),
    ],
)
def test_the_outcome_is_that_of_a_plain_loop(tmp_path, confirm, first, cohort, unit):
    history, rows = RECORDS.rows_by_key("id", named=True), []
    for person, entry in PEOPLE.select("id", "entry").rows():
        earliest = -99 if first == "ever" else entry + cohort.get("washout", 0) + ("at_risk_on_entry" not in cohort)
        rows.append((person, *first_by_loop(history[person], confirm, lambda day, earliest=earliest: day >= earliest)))
    outcomes = pl.DataFrame(rows, ["id", "event_date", "dose"], orient="row")
    people = (
        in_spells(PEOPLE.with_columns(event=False)).drop("event").with_columns(pl.col("entry", "exit") / unit + 2000)
    )
    scaled = confirm and confirm | {key: confirm[key] / unit for key in {"after", "within"} & set(confirm)}
    outcome = {"table": "rx", "codes": "B1", "first": first, "confirm": scaled, "columns": {"size": "dose"}}
    result = run_with(
        people, RECORDS.with_columns(pl.col("date") / unit + 2000), tmp_path, cohort, None, "x", outcome=outcome
    )
    expected = run_on(
        people.join(outcomes, "id").with_columns(pl.col("event_date") / unit + 2000), tmp_path, cohort, None, "x"
    )
    assert_frame_equal(result.sets.drop("size"), expected.sets)
    assert_frame_equal(result.attrition, expected.attrition)
    listed = result.sets.join(outcomes, left_on="person_id", right_on="id")
    assert listed["size"].to_list() == listed.select(pl.when(is_case=1).then("dose")).to_series().to_list()


@pytest.mark.parametrize("confirm", CONFIRMATIONS[2:5])
def test_a_confirmed_date(tmp_path, confirm):
    dates, history = (
        {"onset": {"table": "rx", "codes": "B1", "confirm": confirm}},
        RECORDS.rows_by_key("id", named=True),
    )
    people = PEOPLE.with_columns(event=pl.col("z") == 1)
    result = run_with(people, RECORDS, tmp_path, {"entry": ["entry", "onset"]}, dates=dates)
    onsets = pl.Series("onset", [first_by_loop(history[person], confirm)[0] for person in people["id"]])
    assert_frame_equal(result.sets, run_on(people.with_columns(onsets), tmp_path, {"entry": ["entry", "onset"]}).sets)


@pytest.mark.parametrize("key", ["outcome", "dates"])
def test_the_audit_confirms_records_for_itself(tmp_path, monkeypatch, key):
    monkeypatch.setattr(events, "in_units", lambda *_, **__: 9.0)
    selection = {"table": "rx", "codes": "B1", "confirm": {"within": 3}}
    cohort, keys = (None, selection) if key == "outcome" else ({"event_date": "onset"}, {"onset": selection})
    with pytest.raises(AssertionError, match="not_a_case"):
        run_with(PEOPLE, RECORDS, tmp_path, cohort, **{key: keys})


def test_a_text_function_of_codes_that_are_all_digits(tmp_path):
    outcome = {"table": "rx", "codes": "B1", "first": "after-entry", "columns": {"histology": "left(morphology, 4)"}}
    result = run_with(PEOPLE, RECORDS.with_columns(morphology=81403), tmp_path, outcome=outcome)
    assert set(result.sets.filter(is_case=1)["histology"]) == {"8140"}


def test_columns_from_several_sources_and_tied_records(tmp_path):
    people = table("id entry exit \n 1 0 9 \n 2 0 9 \n 3 0 9 \n 4 0 9")
    (tmp_path / "cancer.csv").write_text("id,date,morphology\n1,2,81403\n2,3,85003\n2,3,08003\n2,1000,1\n3,20,81403\n")
    tables = {
        "cancer": {"path": tmp_path / "cancer.csv", "date": "date"},
        "death": stored(table("id date \n 3 5"), tmp_path, "death", date="date"),
    }
    outcome = {"sources": [{"table": "cancer"}, {"table": "death"}], "columns": {"histology": "left(morphology, 4)"}}
    result = run_on(people, tmp_path, tables=tables, outcome=outcome)
    assert result.sets.filter(is_case=1)["histology"].to_list() == ["8140", "0800", None]
    assert result.sets.filter(is_case=0)["histology"].count() == 0
    assert "for 1 case" in diagnostics(result, "tied_outcome_records")[0]


@pytest.mark.parametrize(
    ("keys", "formula", "message"),
    [
        ({"columns": {"size": "dose"}}, "size", "only cases have it"),
        ({"columns": {"bmi": "dose"}}, "x", "outcome.columns.bmi has the name of a column"),
        ({"columns": {"size": "dos"}}, "x", "Did you mean 'dose'"),
        ({"confirm": {"except": "A1"}}, "x", "except needs the codes"),
        ({"confirm": {"after": 5, "within": 3}}, "x", "no record could confirm"),
        ({"confirm": 2}, "x", "Write a table such as .* after, within"),
        ({"confirm": {"table": "drugs"}}, "x", r"outcome.confirm names the table 'drugs'"),
        ({"confirm": {"within": "90d"}}, "x", "applies to plain numbers"),
        ({"confirm": {"whithin": 3}}, "x", "Did you mean 'within'"),
        ({"first": "after entry"}, "x", "'ever' or 'after-entry'"),
    ],
)
def test_invalid_outcomes_are_refused(tmp_path, keys, formula, message):
    with pytest.raises(ncc.InputError, match=message):
        run_with(PEOPLE, RECORDS, tmp_path, None, None, formula, outcome={"table": "rx", "codes": "B1", **keys})


@pytest.mark.parametrize(
    ("confirm", "warnings"),
    [
        ({"codes": "B*"}, 1),
        ({"table": "rx"}, 1),
        ({"codes": "B1", "after": 1}, 0),
        ({"table": "rx", "except": "B1"}, 0),
    ],
)
def test_a_record_that_would_confirm_itself_gives_a_warning(tmp_path, confirm, warnings):
    outcome = {"table": "rx", "codes": "B1", "first": "after-entry", "confirm": confirm}
    assert len(diagnostics(run_with(PEOPLE, RECORDS, tmp_path, outcome=outcome), "self_confirmation")) == warnings
