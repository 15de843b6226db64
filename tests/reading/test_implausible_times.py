"""Unix time, placeholder dates, partial dates and times of day."""

import re
import sqlite3
from contextlib import closing
from datetime import date, datetime

import polars as pl
import pytest
import saving
from sharded import PEOPLE, RECORDS, plain_study
from support import diagnostics, members, read_column, run_on, stored, table

import nestedcc as ncc
from nestedcc.reading.uses import Use

TIMES = ("birth", "entry", "exit")


@pytest.mark.parametrize(("unit", "form"), [("s", "unix"), ("ms", "unix-ms"), ("us", "unix-us"), ("ns", "unix-ns")])
def test_unix_time_gives_a_warning_with_two_conversions_that_work(tmp_path, unit, form):
    expected = ncc.run(plain_study(tmp_path, cohort={"washout": 5})).sets
    study = plain_study(tmp_path, PEOPLE.with_columns(pl.col(TIMES).dt.epoch(unit)), cohort={"washout": 5})
    warnings = diagnostics(ncc.run(study), "implausible_time")
    assert [f'add date_format = "{form}" to [cohort]' in warning for warning in warnings] == [True, True]
    columns = {warning.split("'")[1]: re.search(r"conversion is (.*)\.$", warning)[1] for warning in warnings}
    for result in (
        ncc.run(study | {"columns": columns}),
        ncc.run(study | {"cohort": study["cohort"] | {"date_format": form}}),
    ):
        assert (result.sets.equals(expected), result.manifest["warnings"]) == (True, [])


def test_unix_time_in_sqlite_for_the_cohort_and_its_records(tmp_path):
    frames = {"people": PEOPLE.select("id", *TIMES, "event"), "rx": RECORDS.select("id", "date")}
    with closing(sqlite3.connect(file := tmp_path / "cdm.sqlite")) as connection, connection:
        for name, frame in frames.items():
            connection.execute(f"CREATE TABLE {name} ({', '.join(frame.columns)})")
            rows = frame.with_columns(pl.col(pl.Date).dt.epoch("s").cast(pl.Float64)).rows()
            connection.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * frame.width)})", rows)

    def run(cohort, table):
        keys = {"tables": {"rx": {"date": "date", **table}}, "exposures": {"used": {"table": "rx", "window": 9}}}
        return ncc.run(plain_study(tmp_path, formula="used", cohort=cohort, sampling={"match": []}, **keys))

    assert len(diagnostics(run({"path": file, "table": "people"}, {"path": file}), "implausible_time")) == 3
    keys = {"path": file, "date_format": "unix"}
    assert run(keys | {"table": "people"}, keys).sets.equals(run({}, stored(RECORDS, tmp_path, "rx")).sets)


@pytest.mark.parametrize(
    "days",
    [
        ["1901-01-01", "1902-02-02", "1903-03-03"],
        ["1909-09-09"],
        ["1970-01-01"],
        ["0001-01-01"],
        ["1900-01-01", "2037-07-07"],
        ["2999-12-31"],
    ],
)
def test_placeholders_are_named_together(tmp_path, days):
    real = [f"{year}-03-01" for year in range(1990, 2020)]
    frame = pl.DataFrame({"event_date": list(map(date.fromisoformat, [*real, *days * 3]))}).with_row_index("id")
    frame = frame.with_columns(entry=date(1989, 1, 1), exit=date(2020, 1, 1))
    [warning] = diagnostics(run_on(frame, tmp_path), "implausible_time")
    assert re.findall(r"\d{4}-\d\d-\d\d", warning.partition("missing = ")[2]) == days
    result = run_on(frame, tmp_path, {"missing": {"event_date": days}})
    assert (result.attrition["people"][-1], result.manifest["warnings"]) == (frame.height, [])


def test_real_dates_that_equal_a_placeholder_give_no_warning(tmp_path, caplog):
    read_column(tmp_path, [f"{year}-01-01" for year in range(1895, 1990)] * 5, Use.TIME)
    read_column(tmp_path, ["1970-01-01"] * 5, Use.TIME)
    read_column(tmp_path, ["2100-05-01", "2207-01-01", "9999-12-31"], Use.TIME)
    assert not caplog.text


@pytest.mark.parametrize(
    "values",
    [
        ["20100131", "20100200", "20100000", "20100200"],
        ["2010-01-31", "2010-02-00", "2010-00-00", "2010-02"],
        ["31.01.2010", "00.02.2010", "00.00.2010", "00.02.2010"],
        ["01/31/2010", "02/00/2010", "00/00/2010", "02/00/2010"],
    ],
)
def test_a_partial_date_is_the_middle_of_its_month_or_year(tmp_path, caplog, values):
    expected = [date(2010, 1, 31), date(2010, 2, 15), date(2010, 7, 1), date(2010, 2, 15)]
    assert read_column(tmp_path, values, Use.TIME) == expected
    assert "'x' has 3 dates without a day or a month" in caplog.text
    assert read_column(tmp_path, values[1:], Use.TIME) == expected[1:]
    assert read_column(tmp_path, values, Use.TIME, missing=values[1:]) == [expected[0], None, None, None]


def test_round_numbers_are_not_partial_dates(tmp_path):
    for numbers in ([20000000, 18000000], [5, 20100100]):
        assert read_column(tmp_path, list(map(str, numbers)), Use.TIME) == numbers


@pytest.mark.parametrize("save", [saving.text(), saving.parquet()], ids=["text", "numbers"])
def test_partial_dates_of_records_are_counted_in_batches_and_in_shards(tmp_path, small_batches, in_shards, save):
    is_partial = pl.col("date").dt.day() == 15
    digits = RECORDS.with_columns(date=pl.col("date").dt.to_string("%Y%m%d").cast(pl.Int64) - 15 * is_partial)

    def study(path):
        return plain_study(
            tmp_path,
            tables={"rx": {"path": tmp_path / path, "date": "date"}},
            exposures={"n": {"table": "rx", "measure": "count"}},
        )

    expected = ncc.run(study(saving.parquet()(RECORDS, tmp_path / "whole"))).sets
    keys = study(save(digits, tmp_path / "rx"))
    for result in (ncc.run(keys), in_shards(keys)):
        [warning] = diagnostics(result, "partial_dates")
        assert f"has {RECORDS.filter(is_partial).height} dates" in warning
        assert result.sets.equals(expected)


def test_stays_that_end_on_the_day_they_begin(tmp_path):
    stays = table("""id entry exit event
        1 2010-01-01T08:00:00 2010-01-01T20:00:00 1
        2 2010-01-01T07:00:00 2010-01-03T09:00:00 1
        3 2010-01-01T06:00:00 2010-01-04T09:00:00 0""")
    [warning] = diagnostics(run_on(stays, tmp_path), "time_of_day_dropped")
    assert "in 1 row " in warning
    in_hours = {name: re.search(r'entry = "(.*)"', warning)[1].replace("entry", name) for name in ("entry", "exit")}
    for result in (run_on(stays, tmp_path, {"at_risk_on_entry": True}), run_on(stays, tmp_path, columns=in_hours)):
        assert (members(result.sets), result.manifest["warnings"]) == ({1: [2, 3], 2: [3]}, [])
    assert run_on(stays.cast({pl.Datetime: pl.Date}).cast({pl.Date: pl.Datetime}), tmp_path).manifest["warnings"] == []


def as_oslo_midnight(frame):
    local = pl.col(pl.Date).cast(pl.Datetime("us")).dt.replace_time_zone("Europe/Oslo")
    return frame.with_columns(local.dt.convert_time_zone("UTC"))


@pytest.mark.parametrize(
    "save",
    [saving.spark_parquet, saving.parquet(), saving.text(datetime_format="%Y-%m-%dT%H:%M:%S.000Z")],
    ids=["INT96", "UTC", "text"],
)
def test_local_midnights_in_utc_give_a_warning_whose_sql_restores_the_dates(tmp_path, save):
    def run(people, records, date="date", **columns):
        keys = {"tables": {"rx": {"path": records, "date": date}}, "exposures": {"used": {"table": "rx"}}}
        return ncc.run(plain_study(tmp_path, cohort={"path": people}, columns=columns, **keys))

    expected = run(tmp_path / "people.parquet", stored(RECORDS, tmp_path, "rx")["path"]).sets
    paths = [
        tmp_path / save(as_oslo_midnight(frame), tmp_path / name) for name, frame in (("a", PEOPLE), ("b", RECORDS))
    ]
    warnings = diagnostics(run(*paths), "utc_time")
    sql = {warning.split("'")[1]: re.search(r"timezone.*DATE", warning)[0] for warning in warnings}
    assert sorted(sql) == ["date", "entry", "exit"]
    result = run(*paths, **sql)
    assert (result.sets.equals(expected), diagnostics(result, "utc_time")) == (True, [])
    assert len(diagnostics(run(*paths, date="date::DATE", entry="entry::DATE", exit="exit::DATE"), "utc_time")) == 3


def test_a_time_with_its_own_offset_keeps_its_date(tmp_path, caplog):
    values = ["2010-01-31T00:30:00Z", "2010-07-31T00:30:00+01:00"]
    assert read_column(tmp_path, values, Use.TIME) == [datetime(2010, 1, 31, 0, 30), datetime(2010, 7, 31, 0, 30)]
    assert not caplog.text


def test_a_partial_date_of_birth_gives_an_age(tmp_path):
    people = table("id born entry exit event \n 1 19500300 20000315 20010101 1 \n 2 19600314 20000314 20020101 0")
    sets = run_on(people, tmp_path, columns={"days": "entry - born"}, formula="days").sets
    assert sets["days"].to_list() == [(date(2000, 3, 15) - date(1950, 3, 15)).days, 40 * 365 + 10]
