"""Dates in common formats are parsed if they are unambiguous, and are otherwise an error."""

from contextlib import suppress
from datetime import date, datetime

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import draw, members, random_cohort, read_column, run_on, table

import nestedcc as ncc
from nestedcc.reading.inference import iso_dates
from nestedcc.reading.inference.date_formats import parse_date_format
from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use

FIRST, SECOND = date(2010, 1, 31), date(1950, 2, 3)
TIME = Use.TIME


@pytest.mark.parametrize(
    "values",
    [
        ["2010/01/31", "1950/2/3"],
        ["20100131", "19500203"],
        ["31JAN2010", "03feb1950"],
        ["31-Jan-2010", "3 February 1950"],
        ["Jan 31, 2010", "February 3 1950"],
        ["31/01/2010", "03/02/1950"],
        ["1/31/2010", "2/3/1950"],
        ["31.01.2010", "3.2.1950"],
        ["31-01-2010", "03-02-1950"],
        ["2010-01-31", "03FEB1950"],
    ],
)
def test_common_date_formats(tmp_path, values):
    assert read_column(tmp_path, [*values, "NA", ".", None], TIME) == [FIRST, SECOND, None, None, None]


@pytest.mark.parametrize(
    "values",
    [
        ["31JAN2010:23:05:09", "03FEB1950:00:30:00"],
        ["1/31/2010 11:05:09 PM", "2/3/1950 12:30 AM"],
        ["31.01.2010 23.05.09", "03.02.1950 0:30"],
        ["2010-01-31 23:05:09 CET", "1950-02-03T00:30:00"],
        ["31/01/2010, 23:05:09", "03/02/1950, 00:30"],
    ],
)
def test_times_of_day(tmp_path, values):
    assert read_column(tmp_path, values, TIME) == [datetime(2010, 1, 31, 23, 5, 9), datetime(1950, 2, 3, 0, 30)]


def test_one_late_date_decides_the_order_for_the_column(tmp_path):
    assert read_column(tmp_path, ["03/02/1950"] * 30_000 + ["31/01/2010"], TIME)[0] == SECOND
    assert read_column(tmp_path, ["02/03/1950"] * 30_000 + ["01/31/2010"], TIME)[0] == SECOND
    assert read_column(tmp_path, ["01/01/2000", "02/02/2000"], TIME) == [date(2000, 1, 1), date(2000, 2, 2)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            ["03/02/1950", "01/01/2000"],
            r"data\.csv, 'x' holds '03/02/1950'.*date_format = \"%d/%m/%Y\" or .* \[cohort\]",
        ),
        (["03.02.1950", "31/01/2010"], r"'03\.02\.1950'.*%d\.%m\.%Y"),
        (["31/01/2010", "01/31/2010"], "'31/01/2010', with the day first, but also '01/31/2010'"),
        (["31/01/10"], r"century is unknown.*%d/%m/%y \(1925-2024\)"),
        (["1/20/05"], r"%m/%d/%y \(1925-2024\)"),
        (["31JAN10"], r"century is unknown.*%d%b%y"),
        (["31/01/2010", "30/02/2010"], "'30/02/2010', which is not a date"),
        (["2010-01-31", "2010-02-30"], "'2010-02-30', which is not a date"),
        (["2010-01-31", "unknown"], 'missing = { x = "unknown" }'),
        (["20100131", "20100215", "20100230"], "'20100230', which is not a date"),
        (["0"] * 50 + ["20100131"], 'missing = { x = "0" }'),
        (["2010-01-05", "31/01/2010"], "spreadsheet has probably swapped"),
        (["31012010", "01022010", "15062011"], 'dates in digits.*"%d%m%Y"'),
    ],
)
def test_ambiguous_or_invalid_dates_are_errors(tmp_path, values, message):
    with pytest.raises(ncc.InputError, match=message):
        read_column(tmp_path, values, TIME)


@pytest.mark.parametrize(
    ("values", "form"),
    [
        (["31/01/2010", "03/02/1950"], "%d/%m/%Y %H:%M"),
        (["2010-31-01", "1950-03-02"], "%Y-%d-%m"),
        (["31JAN10", "03FEB50"], "%d%b%y (1925-2024)"),
        (["31012010", "3021950"], "%d%m%Y"),
        (["100131", "500203"], {"X": "%y%m%d (1911-2010)"}),
        (["40209", "18297.75"], "excel"),
        (["2010-01-31", "18297"], "excel"),
        (["18293", "-3619"], "sas"),
    ],
)
def test_date_format(tmp_path, values, form):
    assert read_column(tmp_path, values, TIME, date_format=form) == [FIRST, SECOND]


def test_values_that_contradict_date_format_are_an_error(tmp_path):
    with pytest.raises(ncc.InputError, match="'01/31/2010', which does not fit date_format '%d/%m/%Y'"):
        read_column(tmp_path, ["03/02/1950", "01/31/2010"], TIME, date_format="%d/%m/%Y")


def test_a_century_is_never_assumed_silently(tmp_path, caplog):
    assert read_column(tmp_path, ["31/01/10"], TIME, date_format="%d/%m/%y") == [FIRST]
    assert "taken to lie from 1969 to 2029" in caplog.text
    with pytest.raises(ncc.InputError, match="'03/02/50', whose century is unknown"):
        read_column(tmp_path, ["31/01/10", "03/02/50"], TIME, date_format="%d/%m/%y")


def test_digits_are_dates_only_where_dates_are_expected(tmp_path):
    assert (
        read_column(tmp_path, ["20100131"], Use.COMPARED)
        == read_column(tmp_path, ["20100131"], Use.NUMBER)
        == [20100131]
    )
    seconds = list(range(20100125, 20100325, 3))
    assert read_column(tmp_path, list(map(str, seconds)), TIME) == seconds
    assert read_column(tmp_path, ["0012", "0365"], TIME) == [12, 365]


def test_six_digits_are_warned_of_unless_they_are_a_year_and_a_month(tmp_path, caplog):
    months = [100 * year + month for year in range(2005, 2009) for month in range(1, 13)]
    assert read_column(tmp_path, list(map(str, months)), TIME) == months
    days = [f"1001{day:02}" for day in range(1, 29)]
    assert read_column(tmp_path, [*days, "20100131"], TIME, date_format="none")[-1] == 20100131
    assert not caplog.text
    assert read_column(tmp_path, days, TIME)[0] == 100101
    assert "%y%m%d (1925-2024)" in caplog.text


def test_a_mistyped_year_is_warned_of(tmp_path, caplog):
    draw(table("id entry exit event \n 1 0205-01-01 2012-01-01 1 \n 2 2005-01-01 2012-01-01 0"), controls=1)
    assert "(for example, 0205-01-01)" in caplog.text


def test_an_ambiguous_column_stays_text_unless_it_is_computed_with(tmp_path):
    assert read_column(tmp_path, ["03/02/1950"]) == ["03/02/1950"]


def test_dates_in_single_precision_have_lost_a_digit():
    with pytest.raises(ncc.InputError, match="single precision"):
        draw(table("id entry exit event \n 1 20100102 20100115 1").cast({"exit": pl.Float32}), controls=1)


def test_files_that_disagree_on_the_order_are_named(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n1,31/01/2010\n")
    (tmp_path / "b.csv").write_text("id,x\n2,01/31/2010\n")
    with pytest.raises(ncc.InputError, match=r"a\.csv, 'x' holds '31/01/2010'.*'01/31/2010' in .*b\.csv"):
        open_table(tmp_path).read(["x"], {"x": TIME})
    (tmp_path / "b.csv").write_text("id,x\n2,03/02/1950\n")
    assert open_table(tmp_path).read(["x"], {"x": TIME})["x"].to_list() == [FIRST, SECOND]
    # A file with another separator has another origin, so it may use another order.
    (tmp_path / "b.csv").write_text("id;x\n2;03/02/1950\n")
    with pytest.raises(ncc.InputError, match=r"b\.csv, 'x' holds '03/02/1950'"):
        open_table(tmp_path).read(["x"], {"x": TIME})


@pytest.mark.parametrize(
    ("entry", "stop", "never", "keys"),
    [
        ("2010-01-13", "2010-01-20", "9999-12-31", {}),
        ("13/01/2010", "20/01/2010", "31/12/9999", {}),
        (20100113, 20100120, 99999999, {}),
        (18275, 18282, 2936547, {"date_format": "sas"}),
        (18275, 18282, 2936547, {}),
    ],
)
def test_open_ended_follow_up(tmp_path, entry, stop, never, keys):
    frame = pl.DataFrame({"id": [1, 2], "entry": entry, "exit": [stop, never], "event": [1, 0]})
    assert members(run_on(frame, tmp_path, keys).sets) == {1: [2]}


def test_a_placeholder_date_warns_unless_it_is_declared_missing(tmp_path, caplog):
    frame = table(
        "id entry exit event_date \n 1 2010-01-01 2012-01-01 2011-01-01 \n 2 2010-01-01 2012-01-01 1900-01-01"
    )
    assert members(run_on(frame, tmp_path, {"missing": date(1900, 1, 1)}).sets) == {1: [2]}
    assert not caplog.text
    assert members(run_on(frame, tmp_path).sets) == {1: []}
    assert 'missing = { event_date = "1900-01-01" }' in caplog.text


PEOPLE = random_cohort(2, dated=True, span=90).select("id", "birth", "entry", "exit", "event")


def run_written(tmp_path, form, cohort, **keys):
    PEOPLE.write_csv(tmp_path / "people.csv", date_format=form)
    return run_on(PEOPLE, tmp_path, {"path": tmp_path / "people.csv", **cohort}, {"controls": 2}, **keys)


@pytest.mark.parametrize(
    ("form", "conversion"),
    [
        ("%d/%m/%Y", "strptime({}, '%d/%m/%Y')"),
        ("%d/%m/%Y", "try_strptime(nullif({}, '')::VARCHAR, '%d/%m/%Y')::DATE"),
        ("%d.%m.%Y", "make_date({0}[7:10]::INT, substr({0}, 4, 2)::INT, left({0}, 2)::INT)"),
        ("%d/%m/%Y", "coalesce(try_strptime({0}, '%d/%m/%Y'), try_cast({0} AS DATE))"),
        ("%Y%m%d", "strptime({}::VARCHAR, '%Y%m%d')"),
        ("%Y%m%d", "make_date({0} // 10000, {0} // 100 % 100, {0} % 100)"),
    ],
)
def test_sql_that_converts_dates_itself_gets_them_as_written(tmp_path, form, conversion):
    columns = {"same": "entry = birth", **{name: conversion.format(name) for name in ("entry", "exit")}}
    expected = draw(PEOPLE, controls=2).select("set_id", "person_id", "set_time")
    assert run_written(tmp_path, form, {}, columns=columns).sets.select(expected.columns).equals(expected)


def test_a_study_with_dates_in_digits_draws_the_same_sets(tmp_path):
    expected = members(draw(PEOPLE.filter(pl.col("birth").dt.month() == 12), controls=2, start=date(2000, 2, 1)))
    rule = [{"reason": "Older", "where": "birth < 19991201 OR birth >= 20000101"}]
    for start in (20000201, date(2000, 2, 1)):
        assert members(run_written(tmp_path, "%Y%m%d", {"start": start}, exclude=rule).sets) == expected


@pytest.mark.parametrize(
    ("keys", "older"),
    [
        ({"columns": {"old": "floor((entry - birth) / 1e4) >= 1"}}, 10_000),
        ({"columns": {"gap": "entry - birth", "old": "gap // 10000 >= 1"}}, 10_000),
        ({"columns": {"old": "birth < 1999 * 10000 + 1201"}}, None),
    ],
)
def test_arithmetic_on_the_digits_keeps_its_meaning(tmp_path, keys, older):
    digits = PEOPLE.with_columns(pl.col("entry", "birth").dt.to_string("%Y%m%d").cast(pl.Int64))
    old = digits["birth"] < 19991201 if older is None else digits["entry"] - digits["birth"] >= older
    result = run_written(tmp_path, "%Y%m%d", {}, exclude=[{"reason": "Old", "where": "old"}], **keys)
    assert result.attrition["people_removed"][1] == old.sum()


def test_a_caliper_in_digits_keeps_its_meaning():
    frame = pl.DataFrame({"id": [1, 2, 3], "born": [19500601, 19510601, 19510602], "entry": 0, "exit": 1})
    frame = frame.with_columns(event=pl.col("id") == 1)
    assert members(draw(frame, controls=2, caliper={"born": 10_000})) == {1: [2]}
    assert members(draw(frame, controls=2, caliper={"born": "1y"}, entry=None)) == {1: [2]}
    assert draw(frame, controls=2, caliper={"born": "1y"})["born"].to_list() == [19500601, 19510601]


def test_a_difference_of_dates_in_digits_is_days(tmp_path):
    frame = pl.DataFrame({"id": [1, 2], "first": 20091231, "last": [20100101, 20100102], "event": [1, 0]})
    assert run_on(frame, tmp_path, {"exit": "days"}, columns={"days": "last - first"}).sets["set_time"][0] == 1


def test_ordering_dates_as_text_is_an_error(tmp_path):
    with pytest.raises(ncc.InputError, match=r"computes with 'birth'.*takes 'entry' as text"):
        run_written(tmp_path, "%d/%m/%Y", {}, columns={"year": "right(entry, 4)", "old": "birth < '1999-12-01'"})


FORMS = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%Y%m%d", "%Y/%m/%d", "%B %d, %Y"]


@settings(max_examples=60)
@given(st.lists(st.dates(date(1800, 1, 1), date(2199, 12, 31)), min_size=1, max_size=4), st.sampled_from(FORMS))
def test_dates_round_trip_or_are_rejected_as_ambiguous(dates, form):
    frame = pl.DataFrame({"x": [day.strftime(form) for day in dates]})
    try:
        actual = open_table(frame).read(["x"], {"x": TIME})["x"].to_list()
    except ncc.InputError:
        actual = None
    is_doubtful = form in FORMS[:3] and all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates)
    assert actual == (None if is_doubtful else dates)


PIECES = st.sampled_from(
    [*"0123456789/.-: T", "31", "12", "00", "2010", "9999", "JAN", "feb", "PM", "Z", "NA", "٣", "e9"]
)
DATE_LIKE = st.lists(PIECES, max_size=9).map("".join) | st.text(max_size=8)
FORMAT_LIKE = st.lists(
    st.sampled_from([*"%/.-( ", "%d", "%m", "%Y", "%y", "%b", "%H", "%M", "(1925-2024)"]), max_size=7
)


@pytest.mark.slow
@given(st.lists(DATE_LIKE, min_size=1, max_size=3), st.sampled_from([None, "excel", "%d%m%y", *FORMS[:4]]))
def test_any_text_is_a_time_or_an_input_error(tmp_path_factory, values, form):
    with suppress(ncc.InputError):
        assert len(read_column(tmp_path_factory.getbasetemp(), values, TIME, date_format=form)) == len(values)


@given(FORMAT_LIKE.map("".join) | st.permutations(["%d", "%m", "%y", "(", "\\"]).map("".join) | st.text(max_size=8))
def test_any_text_is_a_date_format_or_an_input_error(text):
    with suppress(ncc.InputError):
        assert not pl.Series(["no date"]).str.contains(parse_date_format(text).pattern or "x").any()


@given(st.from_regex(r"[0-9 +]{4}-[01][0-9]-[0-3][0-9x]", fullmatch=True) | st.dates().map(str))
def test_both_parsers_of_iso_dates_agree_with_pythons(text):
    try:
        expected = [date.fromisoformat(text), None]
    except ValueError:
        expected = None
    for rows in (0, 3) if not text.startswith("0000") else ():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(iso_dates, "MANY_ROWS", rows)
            actual = iso_dates.iso_days(pl.Series([text, None]))
        assert (None if actual is None else actual.to_list()) == expected
