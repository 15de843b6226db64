"""Who is at risk when: each rule of docs/time.md, as a small table."""

from datetime import date, datetime

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import draw, members, random_cohort, removed, run_on, table

import nestedcc as ncc

DAYS = range(21)


def days_at_risk(text, **keys):
    """The days on which person 1 can be a control, found by adding a case on every day."""
    rows = table(text)
    probes = pl.DataFrame({"id": [100 + day for day in DAYS], "exit": DAYS, "event": 1}).with_columns(
        pl.lit(-50).alias(name) for name in rows.columns if name not in ("id", "exit", "event")
    )
    sets = draw(pl.concat([rows, probes], how="diagonal_relaxed"), controls="all", **keys)
    return sets.filter(pl.col("person_id") == 1, pl.col("person_id").first().over("set_id") >= 100)[
        "set_time"
    ].to_list()


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [3, 4, 5, 6]),
        ({"at_risk_on_entry": True}, [2, 3, 4, 5, 6]),
        ({"start": 4}, [5, 6]),
        ({"start": 4, "at_risk_on_entry": True}, [4, 5, 6]),
        ({"end": 4}, [3, 4]),
        ({"washout": 2}, [5, 6]),
        ({"washout": 3, "observed_from": "seen"}, [5, 6]),
        ({"entry": ["seen", "entry"]}, [3, 4, 5, 6]),
        ({"entry": ["seen", "entry"], "washout": 2}, [4, 5, 6]),
        ({"entry": None}, [1, 2, 3, 4, 5, 6]),
    ],
)
def test_the_days_at_risk_of_one_spell(keys, expected):
    assert days_at_risk("id seen entry exit event \n 1 1 2 6 0", **keys) == expected


SPELLS = """
    id  seen  adult  entry  exit  event
    1   0     4      9      14    0
    1   0     4      0      3     0
    1   0     4      3      7     0
"""


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13, 14]),
        ({"at_risk_on_entry": True}, [0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 13, 14]),
        ({"washout": 4}, [5, 6, 7, 14]),
        ({"washout": 3, "at_risk_on_entry": True}, [3, 4, 5, 6, 7, 12, 13, 14]),
        ({"washout": 4, "observed_from": "seen"}, [5, 6, 7, 14]),
        ({"washout": 2, "entry": ["entry", "adult"]}, [5, 6, 7, 12, 13, 14]),
        ({"washout": 2, "entry": ["adult", "entry"], "observed_from": "seen"}, [5, 6, 7, 12, 13, 14]),
    ],
)
def test_washout_restarts_after_a_gap_but_not_between_adjacent_spells(keys, expected):
    assert days_at_risk(SPELLS, **keys) == expected


@given(
    lengths=st.lists(st.tuples(st.integers(0, 2), st.integers(1, 3)), min_size=1, max_size=4),
    washout=st.none() | st.integers(0, 4),
    start=st.none() | st.integers(0, 6),
    end=st.none() | st.integers(7, 20),
    outcome=st.none() | st.integers(0, 20),
    on_entry=st.booleans(),
)
def test_follow_up_equals_a_day_by_day_calculation(lengths, washout, start, end, outcome, on_entry):
    spells, expected, exit = [], set(), -1
    for gap, length in lengths:
        entry = max(exit, 0) + gap
        if entry > exit:
            records_begin = entry
        exit = entry + length
        spells.append((1, entry, exit, outcome))
        begins = max(entry, records_begin + (washout or 0), start or 0)
        ends = min(limit for limit in (exit, end, outcome) if limit is not None)
        expected |= {day for day in DAYS if (begins <= day if on_entry else begins < day) and day <= ends}
    rows = [*reversed(spells), *((100 + day, -50, day, day) for day in DAYS)]
    frame = pl.DataFrame(rows, {"id": int, "entry": int, "exit": int, "outcome": int}, orient="row")
    keys = {"washout": washout, "start": start, "end": end, "at_risk_on_entry": on_entry}
    sets = draw(frame, controls="all", event=None, event_date="outcome", **keys)
    person_rows = sets.with_columns(case=pl.col("person_id").first().over("set_id")).filter(person_id=1)
    assert person_rows.filter(is_case=0)["set_time"].to_list() == sorted(expected)
    assert person_rows.filter(is_case=1)["set_time"].to_list() == ([outcome] if outcome in expected else [])


def test_the_boundary_of_two_adjacent_spells_belongs_to_the_earlier():
    frame = table("""
        id  entry  exit  event  dose
        1   5      9     0      20
        1   0      5     0      10
        2   0      5     1      0
        3   0      6     1      0
    """)
    sets = draw(frame, controls="all", at_risk_on_entry=True)
    assert sets.filter(person_id=1).select("set_time", "dose", "n_at_risk").rows() == [(5, 10, 3), (6, 20, 2)]


OUTCOMES = table("""
    id  entry  exit  event_date
    1   2      9     1
    2   2      9     2
    3   2      9     5
    4   2      9     9
    5   2      9     10
    6   2      9     -
    7   2      -     7
    8   9      9     -
    9   -      9     5
""")


def test_an_outcome_makes_a_case_only_within_follow_up(tmp_path):
    result = run_on(OUTCOMES, tmp_path)
    assert members(result.sets) == {3: [4, 5, 6, 7], 7: [4, 5, 6], 4: [5, 6]}
    assert result.attrition.rows() == [
        (0, "Read from the file", 0, 0, 9, 7),
        (1, "Empty entry", 1, 1, 8, 6),
        (2, "No time at risk", 1, 0, 7, 6),
        (3, "Outcome before first at risk", 2, 2, 5, 4),
        (4, "Outcome outside follow-up", 0, 1, 5, 3),
        (5, "Cases without a control", 0, 0, 5, 3),
    ]


def test_an_outcome_on_the_entry_day_is_a_case_with_at_risk_on_entry(tmp_path):
    assert list(members(run_on(OUTCOMES, tmp_path, {"at_risk_on_entry": True}).sets)) == [2, 3, 7, 4]


def test_a_case_with_entry_equal_to_exit(tmp_path):
    frame = table("id entry exit event \n 1 5 5 1 \n 2 0 7 1 \n 3 0 9 0")
    assert removed(run_on(frame, tmp_path)) == {"No time at risk": (1, 1)}
    assert members(run_on(frame, tmp_path, {"at_risk_on_entry": True}).sets) == {1: [2, 3], 2: [3]}


def test_a_first_outcome_in_a_gap_makes_no_case_and_removes_the_later_spells(tmp_path):
    frame = table("""
        id  entry  exit  event_date
        1   0      3     4
        1   5      9     4
        2   0      9     2
        3   0      9     8
        4   0      9     -
    """)
    result = run_on(frame, tmp_path)
    assert members(result.sets) == {2: [1, 3, 4], 3: [4]}
    assert removed(result) == {"Outcome outside follow-up": (0, 1)}
    assert [step["rows"] for step in result.manifest["attrition"]] == [5, 5, 5, 4, 4, 4]


def test_only_the_first_of_repeated_events_counts_even_if_its_row_is_excluded(tmp_path):
    frame = table("""
        id  entry  exit  event  abroad
        1   0      2     1      0
        1   2      6     1      0
        2   0      2     0      0
        2   2      3     1      1
        2   3      8     1      0
        3   0      4     0      1
        3   4      9     0      -
        4   0      7     1      0
    """)
    result = run_on(frame, tmp_path, exclude=[{"reason": "Abroad", "where": "abroad = 1"}])
    assert members(result.sets) == {1: [2, 4], 4: [3]}


@pytest.mark.parametrize("bad_row", ["10 2", "0 3"], ids=["backward", "overlapping"])
def test_an_excluded_row_that_the_others_contradict_makes_no_case(tmp_path, bad_row):
    frame = table(f"id entry exit event bad \n 1 0 10 0 0 \n 1 {bad_row} 1 1 \n 2 0 5 1 0")
    assert members(run_on(frame, tmp_path, exclude=[{"reason": "Bad", "where": "bad"}]).sets) == {2: [1]}


def test_an_excluded_outcome_before_the_later_of_two_entries_is_prevalent(tmp_path):
    frame = table("id entry adult exit event bad \n 1 1 6 5 1 1 \n 1 7 6 10 0 0 \n 2 0 0 9 1 0")
    result = run_on(frame, tmp_path, {"entry": ["entry", "adult"]}, exclude=[{"reason": "Bad", "where": "bad"}])
    assert removed(result)["Outcome before first at risk"] == (1, 1)


def test_exit_is_the_earliest_of_its_columns_and_end_closes_the_rest(tmp_path):
    frame = table("""
        id  entry  died  left  event_date
        1   0      -     -     -
        2   0      8     3     5
        3   0      -     6     6
        4   4      3     9     -
        5   0      -     -     12
        6   0      -     -     10
    """)
    result = run_on(frame, tmp_path, {"exit": ["died", "left"], "end": 10})
    assert members(result.sets) == {3: [1, 5, 6], 6: [1, 5]}
    assert removed(result) == {"No time at risk": (1, 0), "Outcome outside follow-up": (0, 2)}


def test_missing_values_are_left_out_and_counted(tmp_path):
    frame = table("""
        id  born  entry  exit  event  sex  bmi
        1   0     0      5     yes    F    20
        2   0     0      9     no     F    20
        3   0     -      9     yes    F    20
        4   -     0      9     no     F    20
        5   0     0      -     -      F    20
        6   0     0      9     yes    -    20
        7   0     0      9     no     F    -
    """)
    result = run_on(frame, tmp_path, {"time_scale": "age", "birth": "born"}, {"match": "sex", "caliper": {"bmi": 1}})
    assert removed(result) == {
        "Empty entry": (1, 1),
        "Empty birth": (1, 0),
        "Empty event": (1, 0),
        "Empty matching value": (2, 1),
    }


def test_exclusions_apply_in_order_and_null_excludes_no_one(tmp_path):
    frame = table("id entry exit event n \n 1 0 5 1 1 \n 2 0 9 0 - \n 3 0 9 1 2 \n 4 0 9 0 3 \n 5 9 0 0 1")
    rules = [("Three", "n = 3"), ("Two or more", "n >= 2"), ("Backward", "exit < entry")]
    result = run_on(frame, tmp_path, exclude=[{"reason": reason, "where": where} for reason, where in rules])
    assert removed(result) == {"Three": (1, 0), "Two or more": (1, 1), "Backward": (1, 0)}
    assert members(result.sets) == {1: [2]}


DATED = table("""
    id  dob         entry       exit        event
    1   1950-01-01  2000-01-01  2001-01-01  1
    2   1960-01-01  2010-06-01  2012-01-01  0
    3   1940-01-01  2000-06-01  2001-03-01  0
""")


@pytest.mark.parametrize(
    ("keys", "set_time", "control", "index_date"),
    [
        ({}, date(2001, 1, 1), 3, date(2001, 1, 1)),
        ({"time_scale": "age", "birth": "dob"}, 18628, 2, date(2011, 1, 1)),
        ({"time_scale": "follow-up"}, 366, 2, date(2011, 6, 2)),
        ({"time_scale": "follow-up", "washout": "6m", "start": date(2000, 9, 1)}, 366, 2, date(2011, 6, 2)),
        ({"time_scale": "follow-up", "origin": "dob"}, 18628, 2, date(2011, 1, 1)),
    ],
)
def test_time_scales_and_index_dates(keys, set_time, control, index_date):
    assert draw(DATED, controls="all", **keys).select("person_id", "set_time", "index_date").rows() == [
        (1, set_time, date(2001, 1, 1)),
        (control, set_time, index_date),
    ]


def test_follow_up_counts_from_a_persons_first_entry():
    frame = table("id entry exit event \n 1 10 12 0 \n 1 15 20 1 \n 2 0 10 0 \n 3 0 9 0")
    assert draw(frame, controls=5, time_scale="follow-up").select("person_id", "set_time").rows() == [(1, 10), (2, 10)]


def test_a_time_of_day_is_dropped():
    exits = [datetime(2001, 1, 1, 23, 59), datetime(2001, 1, 1, 0, 1), datetime(2000, 12, 31, 23, 59)]
    frame = DATED.with_columns(entry=datetime(1969, 12, 31, 12), exit=pl.Series(exits))
    assert members(draw(frame, controls=5)) == {1: [2]}


@pytest.mark.parametrize("scale", [{}, {"time_scale": "follow-up"}, {"time_scale": "age", "birth": "birth"}])
def test_an_open_ended_exit(scale):
    frame = random_cohort(1, dated=True)
    far, endless = (
        draw(frame.with_columns(exit=pl.when("event").then("exit").otherwise(last)), controls=2, **scale)
        for last in (date(2100, 1, 1), date(9999, 12, 31))
    )
    assert endless.drop("exit").equals(far.drop("exit"))


def test_an_outcome_on_the_open_ended_date_is_no_outcome():
    frame = DATED.with_columns(exit=date(9999, 12, 31), on=pl.when(id=1).then("exit").otherwise(date(9999, 12, 31)))
    assert members(draw(frame, controls=5, event=None, event_date="on")) == {1: [3]}


@pytest.mark.parametrize("scale", [{}, {"time_scale": "follow-up", "origin": "zero"}])
def test_a_tiny_spell_counts_and_nearly_equal_exits_are_tied(scale):
    rows = [
        (1, 1e-10, 2e-10, 1),
        (2, 0.0, 0.1 + 0.2, 1),
        (3, 0.0, 0.3, 0),
        (4, 0.3, 1.0, 0),
        (5, 0.0, 0.299999999999, 0),
    ]
    frame = pl.DataFrame(rows, ["id", "entry", "exit", "event"], orient="row").with_columns(zero=0)
    assert members(draw(frame, controls=5, **scale)) == {1: [2, 3, 5], 2: [3]}


@pytest.mark.parametrize("scale", [{"time_scale": "follow-up"}, {"time_scale": "age", "birth": "birth"}])
@pytest.mark.parametrize("days_in_unit", [100, 365.25])
def test_decimal_years_give_the_sets_that_whole_days_do(scale, days_in_unit):
    frame = random_cohort(8)
    years = frame.with_columns(pl.col("birth", "entry", "exit") / days_in_unit + 2005)
    expected = members(draw(frame, controls=3, washout=3, **scale))
    assert members(draw(years, controls=3, washout=3 / days_in_unit, **scale)) == expected


def test_one_persons_placeholder_does_not_reduce_the_precision_of_other_times():
    frame = table("id birth entry exit event \n 1 -1 0 5.0004 1 \n 2 -1 0 5.0001 0 \n 3 -999999999 0 1 0")
    assert members(draw(frame, controls=5, time_scale="age", birth="birth")) == {1: []}


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (
            "1 2000-01-01 2000-12-31 0 \n 1 2001-01-01 2001-12-31 1",
            {},
            "1 spell began the day after the previous one ended (for example, id 1)",
        ),
        ("1 20100101 20100131 1", {"start": 20090101}, "all dates in digits (for example, 20100131)"),
        ("1 0 5 1 \n 2 0 5 0", {"event": None, "event_date": "event"}, "holds only 0 and 1"),
        ("1 0 5 1 \n 2 9 9 0 \n 2 9 9 0", {}, "No time at risk (rows: 2, cases: 0)"),
        ("1 0 5 1", {"time_scale": "age", "birth": "born"}, "Exit is before birth"),
    ],
)
def test_likely_mistakes_give_a_warning(rows, keys, message, caplog):
    draw(table(f"id entry exit event \n {rows}").with_columns(born=50), controls=1, **keys)
    assert message in caplog.text


def test_the_ends_of_a_caliper_are_inside_it():
    frame = pl.DataFrame({"id": range(5), "bmi": [24.1, 25.1, 23.1, 25.11, 23.09]})
    frame = frame.with_columns(entry=0, exit=1, event=pl.col("id") == 0)
    assert members(draw(frame, controls=9, caliper={"bmi": 1})) == {0: [1, 2]}
    births = [date(1950, 1, 1), date(1952, 1, 2), date(1948, 1, 1), date(1952, 1, 3), date(1947, 12, 31)]
    assert members(draw(frame.with_columns(dob=pl.Series(births)), controls=9, caliper={"dob": "2y"})) == {0: [1, 2]}


def test_an_event_without_an_exit_is_not_lost_silently(tmp_path):
    result = run_on(table("id entry exit event \n 1 0 5 1 \n 2 0 - 1"), tmp_path, {"end": 9})
    assert "An event has no exit to date it in 1 row (for example, id 2)" in result.manifest["warnings"][0]
    assert removed(result) == {"Outcome outside follow-up": (0, 1)}


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("7 0 5 0 \n 7 4 9 1", {}, "Two spells of id 7 overlap: from 0 to 5, and from 4 to 9"),
        ("7 0 5 0 \n 7 0 5 0", {}, "Two spells of id 7 overlap"),
        ("7 0 - 0 \n 7 4 9 1", {"end": 9}, "Two spells of id 7 overlap: from 0 to no end"),
        ("7 5 4 0", {}, r"Exit is before entry in 1 row \(the first: id 7\).*exit < entry"),
        ("- 0 4 0", {}, "The id 'id' is missing in 1 row, first in data row 2"),
        ("7 0 - 0", {}, r"The exit is missing in 1 row \(the first: id 7\).*end"),
        ("7 0 inf 1", {}, "An event has an open-ended exit"),
        ("7 0 4 2", {}, 'holds 1, 2, not just 0/1.*event = "event = 2"'),
        ("7 0 soon 0", {}, "'exit' holds 'soon', but a time is a date or a number"),
        ("7 0 4 0", {"exit": ["exit", "entry"]}, "event_date"),
        ("7 0 4 0", {"end": date(2020, 1, 1)}, "all dates or all numbers"),
        ("7 0 4 0", {"washout": "1y"}, "plain numbers"),
        ("7 0 4 0", {"caliper": {"entry": "1y"}}, "plain numbers"),
        ("7 0 4 0", {"end": 2}, "no cases.*it had 1.*Outcome outside follow-up"),
        ("7 0 4 0 \n 7 4 8 0", {"time_scale": "follow-up", "origin": "entry"}, "differs between the spells of id 7"),
    ],
)
def test_errors_name_the_cause(rows, keys, message):
    with pytest.raises(ncc.InputError, match=message):
        draw(table(f"id entry exit event \n 1 0 3 1 \n {rows}"), controls=1, **keys)
