"""Outcomes, first dates and exclusions from dated records; code lists; joins."""

import polars as pl
import pytest
from support import as_dates, members, removed, run_on, run_with, stored, table

import nestedcc as ncc

PEOPLE = pl.DataFrame({"id": range(1, 9), "entry": 10, "exit": 50})
STROKE = {"table": "rx", "codes": ["I63*", "I64"]}
CANCER = {"reason": "Cancer", "table": "rx", "codes": ["C*"]}


def cases(result):
    return dict(result.sets.filter(is_case=1).select("person_id", "set_time").rows())


def matched_by(codes, column, tmp_path, **table_keys):
    """Give each person one of these codes, and return those that the list matches."""
    people = pl.DataFrame({"id": range(len(column) + 1), "exit": 9, "event": [*[0] * len(column), 1]})
    records = pl.DataFrame({"id": range(len(column)), "date": 1, "code": column})
    tables = {"rx": stored(records, tmp_path, "rx", date="date", code="code", **table_keys)}
    sets = run_on(people, tmp_path, tables=tables, exposures={"hit": {"table": "rx", "codes": codes}}).sets
    return [column[person] for person in sorted(sets.filter(hit=1)["person_id"])]


def test_the_outcome_is_the_first_record_ever(tmp_path):
    records = table("""
        id date code
        1  30   I63.9
        1  20   i639
        2  5    I64
        2  30   I64
        3  10   I64
        4  50   I64
        5  51   I64
        6  30   I64.1
    """)
    result = run_with(PEOPLE, records, tmp_path, outcome=STROKE)
    assert cases(result) == {1: 20, 4: 50}
    assert removed(result) == {"Outcome before first at risk": (2, 2), "Outcome outside follow-up": (0, 1)}
    assert cases(run_with(PEOPLE, records, tmp_path, {"at_risk_on_entry": True}, outcome=STROKE)) == {
        1: 20,
        3: 10,
        4: 50,
    }


def test_the_earliest_of_several_sources_wins(tmp_path):
    admissions = table("id date code position \n 1 30 I64 1 \n 2 20 I64 1 \n 3 20 I64 2")
    deaths = table("who day cause \n 1 25 I639 \n 2 40 I639 \n 4 45 I639 \n 5 45 C50")
    tables = {
        "rx": stored(admissions, tmp_path, "rx", date="date", code="code"),
        "deaths": stored(deaths, tmp_path, "deaths", id="who", date="day", code="cause"),
    }
    outcome = {"sources": [STROKE | {"where": "position = 1"}, STROKE | {"table": "deaths"}]}
    assert cases(run_on(PEOPLE, tmp_path, tables=tables, outcome=outcome)) == {1: 25, 2: 20, 4: 45}
    tables["rx"]["where"] = "position = 2"
    assert cases(run_on(PEOPLE, tmp_path, tables=tables, outcome=STROKE)) == {3: 20}


def test_first_dates_serve_as_entry_exit_and_outcome(tmp_path):
    records = table("id date code \n 1 15 A \n 1 30 B \n 2 20 A \n 2 25 C \n 3 29 A \n 3 12 B2 \n 4 60 A")
    dates = {
        name: {"table": "rx", "codes": [code]} for name, code in (("began", "A"), ("fell_ill", "B"), ("left", "C"))
    }
    cohort = {"entry": "began", "exit": ["exit", "left"], "event_date": "fell_ill"}
    result = run_with(PEOPLE, records, tmp_path, cohort, dates=dates)
    assert members(result.sets) == {1: [3]}
    assert removed(result) == {"Empty entry": (4, 0), "No time at risk": (1, 0)}


AROUND_ENTRY = table("""
    id date code
    1  4    C50
    2  5    C50
    3  10   C50
    4  29   C50
    5  30   C50
    6  20   C50
    6  25   I64
    7  30   I64
    7  30   C50
""")


@pytest.mark.parametrize(
    ("keys", "controls", "lines"),
    [
        ({}, [5, 8], {"Cancer": (3, 0), "Follow-up ended by: Cancer": (0, 1)}),
        ({"window": 5}, [1, 5, 8], {"Cancer": (2, 0), "Follow-up ended by: Cancer": (0, 1)}),
        ({"on_entry": False}, [3, 5, 8], {"Cancer": (2, 0), "Follow-up ended by: Cancer": (0, 1)}),
        ({"later": "ignore"}, [4, 5, 8], {"Cancer": (3, 0)}),
    ],
)
@pytest.mark.parametrize("time_scale", ["calendar", "follow-up"])
def test_a_record_excludes_until_entry_and_censors_after(tmp_path, keys, controls, lines, time_scale):
    result = run_with(
        PEOPLE, AROUND_ENTRY, tmp_path, {"time_scale": time_scale}, outcome=STROKE, exclude=[CANCER | keys]
    )
    assert members(result.sets)[7] == controls
    assert removed(result) == lines
    censored = [step["censored"] for step in result.manifest["attrition"] if "censored" in step]
    assert censored == ([] if "later" in keys else [3])


def test_entry_is_after_washout_and_start(tmp_path):
    for cohort in ({"start": 29}, {"washout": 19}):
        result = run_with(PEOPLE, AROUND_ENTRY, tmp_path, cohort, outcome=STROKE, exclude=[CANCER | {"window": 9}])
        assert members(result.sets) == {7: [1, 2, 3, 5, 8]}


def test_exclusions_count_in_their_order(tmp_path):
    rules = [{"reason": "Odd", "where": "id = 1"}, CANCER]
    for order, expected in ((rules, [1, 2]), (rules[::-1], [3, 0])):
        result = run_with(PEOPLE, AROUND_ENTRY, tmp_path, outcome=STROKE, exclude=order)
        assert result.attrition["people_removed"].to_list()[1:3] == expected


def test_a_record_in_a_gap_removes_the_later_spells(tmp_path):
    people = table("""
        id entry exit event
        1  0     10   0
        1  20    50   1
        2  0     5    1
        3  0     40   1
        4  0     50   0
    """)
    result = run_with(people, table("id date code \n 1 15 C1"), tmp_path, exclude=[CANCER])
    assert members(result.sets) == {2: [1, 3, 4], 3: [4]}


def test_a_new_user_cohort(tmp_path):
    people = pl.DataFrame({"id": range(1, 8), "registered": 0, "exit": 2000})
    records = table("""
        id date code
        1  400  C10AA01
        1  399  E11
        1  900  I64
        2  100  C10AA01
        2  500  C10AA01
        3  600  C10AA01
        3  600  E11
        4  700  C10AA01
        4  690  C10AB01
        5  2500 C10AA01
    """)
    result = run_with(
        as_dates(people, "registered", "exit"),
        as_dates(records, "date"),
        tmp_path,
        {"entry": "first_statin", "observed_from": "registered", "washout": "1y", "time_scale": "follow-up"},
        dates={"first_statin": {"table": "rx", "codes": ["C10AA*"]}},
        exclude=[{"reason": "Earlier use", "table": "rx", "codes": ["C10*"], "on_entry": False, "later": "ignore"}],
        outcome={"table": "rx", "codes": "I64"},
        exposures={"diabetes": {"table": "rx", "codes": ["E11"], "at": "entry", "window": "1y"}},
    )
    assert result.sets.select("person_id", "set_time", "diabetes").rows() == [(1, 500, 1), (3, 500, 0)]
    assert removed(result) == {"Earlier use": (2, 0), "Empty entry": (2, 0), "No time at risk": (1, 0)}
    assert result.manifest["warnings"] == []


def test_end_alone_may_close_follow_up(tmp_path):
    result = run_with(PEOPLE.drop("exit"), AROUND_ENTRY, tmp_path, {"end": 25}, outcome=STROKE)
    assert cases(result) == {6: 25}


@pytest.mark.parametrize(
    ("codes", "exact", "column", "expected"),
    [
        (
            ["i63*", "I6.4"],
            False,
            ["I63", "I63.9", " i639 ", "I64", "I640", "XI63", "I6", None],
            ["I63", "I63.9", " i639 ", "I64"],
        ),
        (["G6a..", "G7*"], True, ["G6a..", "G6A..", "G6a", "G70..", "g70.."], ["G6a..", "G70.."]),
        (["a_c", "%", "[x]*", "it's"], False, ["abc", "a_c", "5", "[x]1", "x", "it's"], ["a_c", "[x]1", "it's"]),
        ([201826, "44*"], False, [201826, 2018260, 443, None], [201826, 443]),
        ([201826, "250.1"], False, [201826.0, 250.1, 250.0], [201826.0, 250.1]),
        ([443454, "250"], False, ["443454.0", "4434540", "250.0"], ["443454.0"]),
        (["*"], False, ["A", None, ""], ["A"]),
    ],
)
def test_what_a_code_matches(tmp_path, codes, exact, column, expected):
    assert matched_by(codes, column, tmp_path, exact_codes=exact) == expected


@pytest.mark.parametrize(
    "content",
    [
        b"I63*\nI64\n",
        b"I63*, I64",
        b"I63*;Infarct, cerebral\nI64",
        b'"","x"\n"1","I63*"\n"2","I64"\n',
        b"code\r\nI63*\r\n\r\n I64 \r\n",
        b'\xef\xbb\xbfterm,Code\n"Stroke, ischaemic",I63*\nOther,I64',
        b"icd;term\nI63*;Infarkt, \xe4ldre\nI64;Annan",
        "I63*\tInfarct\nI64\tOther".encode("utf-16"),
    ],
)
def test_codes_from_a_file(tmp_path, content):
    (tmp_path / "stroke.csv").write_bytes(content)
    assert matched_by(tmp_path / "stroke.csv", ["I639", "I64", "I65"], tmp_path) == ["I639", "I64"]


def test_codes_stored_as_fractions_give_a_warning(tmp_path, caplog):
    assert matched_by(["250.0*"], [250.0, 250.01], tmp_path) == [250.01]
    assert "stored as numbers" in caplog.text


def test_codes_outside_the_first_column_give_a_warning(tmp_path, caplog):
    (tmp_path / "stroke.csv").write_text("I61,I62\nI63,I64")
    assert matched_by(tmp_path / "stroke.csv", ["I61", "I63", "I64"], tmp_path) == ["I61", "I63"]
    assert "another has a code of rx (for example, 'I64')" in caplog.text


def test_a_code_that_matches_nothing_is_named(tmp_path):
    (tmp_path / "stroke.txt").write_text("I64\nC5\nX99*")
    result = run_with(PEOPLE, AROUND_ENTRY, tmp_path, outcome={"table": "rx", "codes": tmp_path / "stroke.txt"})
    (warning,) = result.manifest["warnings"]
    assert "outcome.codes: no record of rx has 'C5', 'X99*'" in warning
    assert '"C5*"' in warning
    assert result.manifest["tables"]["tables.rx"]["selections"]["outcome"]["codes"] == {"I64": 2, "C5": 0, "X99*": 0}
    assert sorted(name.rpartition("/")[2] for name in result.manifest["inputs"]) == [
        "cohort.parquet",
        "rx.parquet",
        "stroke.txt",
    ]


def test_unknown_people_and_undated_records_are_counted(tmp_path, caplog):
    records = table("id date code \n 1 20 I64 \n 99 20 I64 \n - 20 I64 \n 2 - I64 \n 3 - J10")
    result = run_with(PEOPLE, records, tmp_path, outcome=STROKE)
    summary = result.manifest["tables"]["tables.rx"]
    assert (summary["rows"], summary["unknown_person"], summary["without_date"], cases(result)) == (5, 2, 2, {1: 20})
    assert "left out 2 rows of 5, whose ids (for example, '99')" in caplog.text
    assert "left out 2 records without a date. Of those, the study would have used 1 for outcome" in caplog.text
    assert "unknown person" in repr(result)


@pytest.mark.parametrize("cohort_type", [pl.Int64, pl.String, pl.Float64])
@pytest.mark.parametrize("ids", [[1, 3], [1.0, 3.0], ["1", "3"], ["1.0", "3e+00"], ["1  ", " 3"]])
def test_ids_link_whatever_their_types(tmp_path, cohort_type, ids):
    people = PEOPLE.cast({"id": cohort_type})
    result = run_with(people, pl.DataFrame({"id": ids, "date": 20}), tmp_path, outcome={"table": "rx"})
    assert list(map(int, cases(result))) == [1, 3]


@pytest.mark.parametrize("step", [1, -3, 2**59])
def test_ids_link_whether_dense_or_sparse(tmp_path, step):
    people = PEOPLE.with_columns(pl.col("id") * step)
    records = pl.DataFrame({"id": [step, 8 * step, 0, 9 * step, None, -(2**63), 2**63 - 1], "date": 20})
    assert set(cases(run_with(people, records, tmp_path, outcome={"table": "rx"}))) == {step, 8 * step}


def test_ids_that_differ_in_zeros_or_their_last_digit_do_not_link(tmp_path, caplog):
    long = ["12345678901234567890", "12345678901234567891"]
    people = pl.DataFrame({"id": ["007", "8", *long], "exit": 50})
    records = pl.DataFrame({"id": ["7", long[1]], "date": 20})
    assert list(cases(run_with(people, records, tmp_path, outcome={"table": "rx"}))) == [long[1]]
    assert "'7' and the cohort's '007' differ only in leading zeros" in caplog.text
    with pytest.raises(ncc.InputError, match=r"tables\.rx links to no one"):
        run_with(people, records.head(1), tmp_path, outcome={"table": "rx"})


def test_a_computed_id_links(tmp_path):
    people = PEOPLE.with_columns(number=pl.col("id") + 100).drop("id")
    result = run_with(people, AROUND_ENTRY, tmp_path, {"id": "id"}, outcome=STROKE, columns={"id": "number - 100"})
    assert cases(result) == {6: 25, 7: 30}


def test_joins_add_columns_and_one_may_add_spells(tmp_path, caplog):
    people = table("id sex \n 1 F \n 2 F \n 3 F \n 4 F \n 5 F")
    periods = table("pid entry left \n 1 0 10 \n 2 0 5 \n 2 8 20 \n 3 0 5 \n 4 0 20 \n 9 0 20")
    joins = [stored(table("id died \n 1 9 \n 4 3"), tmp_path, "deaths"), stored(periods, tmp_path, "periods", id="pid")]
    for join in (joins, joins[::-1]):
        result = run_on(people, tmp_path, {"entry": "entry", "exit": "left", "event_date": "died", "join": join})
        assert members(result.sets) == {4: [1, 2, 3], 1: [2]}
        assert removed(result) == {"Empty entry": (1, 0)}
    assert "cohort.join[2]: left out 1 row of 6" in caplog.text


@pytest.mark.parametrize(
    ("people", "deaths", "message"),
    [
        (
            "id entry exit \n 1 0 5 \n 1 5 9",
            "id died \n 1 3 \n 1 4",
            "Both the cohort's table and .* have several rows",
        ),
        ("id entry exit \n 1 0 5", "id died \n 1 3 \n 1 4", r"overlap.*cohort.join\[1\] has several"),
        ("id entry exit \n 1 0 5", "id died exit \n 1 3 3", "'exit' is in the cohort's table and in"),
        ("id entry exit \n 1 0 5", "id died \n 2 3", "links to no one"),
        ("id entry exit \n 1 0 5", "pid died \n 1 3", r"join\[1\].id names the column 'id'"),
    ],
)
def test_invalid_joins_are_refused(tmp_path, people, deaths, message):
    with pytest.raises(ncc.InputError, match=message):
        run_on(table(people), tmp_path, {"event_date": "died", "join": [stored(table(deaths), tmp_path, "deaths")]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcome": STROKE, "cohort": {"event_date": "exit"}}, "exactly one of"),
        ({"outcome": STROKE | {"sources": [STROKE]}}, "Move them into sources"),
        ({"outcome": STROKE | {"codes": ["I*3"]}}, r"\* is not at the end"),
        ({"outcome": STROKE | {"codes": [250.1]}}, "in quotes"),
        ({"outcome": STROKE | {"codes": []}}, "the list is empty"),
        ({"outcome": STROKE | {"codes": "absent.csv"}}, "No data file"),
        ({"outcome": STROKE | {"where": "cod = 1"}}, "Did you mean 'code'"),
        ({"outcome": STROKE, "exclude": [{"reason": "a", "where": "true", "window": 3}]}, "applies to dated records"),
        ({"outcome": STROKE, "exclude": [{"reason": "a"}]}, "where is missing"),
        ({"outcome": STROKE, "dates": {"entry": STROKE}}, "has the same name as a column"),
    ],
)
def test_invalid_record_settings_are_refused(tmp_path, keys, message):
    with pytest.raises(ncc.InputError, match=message):
        run_with(PEOPLE, AROUND_ENTRY, tmp_path, **keys)


@pytest.mark.parametrize("keys", [{"exclude": [CANCER]}, {"exposures": {"a": STROKE}}, {"dates": {"a": STROKE}}])
def test_records_in_dates_do_not_mix_with_a_cohort_in_numbers(tmp_path, keys):
    with pytest.raises(ncc.InputError, match="all dates or all numbers"):
        run_with(PEOPLE.with_columns(event=True), as_dates(AROUND_ENTRY, "date"), tmp_path, **keys)
