"""Warn about times that can be read, but probably do not mean what they seem to."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.reading.inference.date_formats import NO_DATES
from nestedcc.reading.inference.profiles import ColumnProfile
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import Use, needs_local_dates
from nestedcc.reading.values import is_dated, sql_name

_EPOCH = date(1970, 1, 1)
# Day 0 of databases, spreadsheets and statistical programs, and UK Biobank's codes for an unknown date.
_EARLY = "1753-01-01 1800-01-01 1899-12-30 1899-12-31 1900-01-01 1904-01-01 1960-01-01 1970-01-01 "
_EARLY += "1901-01-01 1902-02-02 1903-03-03 1909-09-09"
# UK Biobank's code for a date in the future, and the last day in SQL Server's short dates, OMOP and pandas.
_LATE = "2037-07-07 2079-06-06 2099-01-01 2099-12-31 2199-12-31 2262-04-11"
_PLACEHOLDERS = [np.array(dates.split(), "datetime64[D]").astype(np.int64) for dates in (_EARLY, _LATE)]
_FIRST_REAL, _YEAR_1910, _LAST_REAL, _OPEN_ENDED = ((date(y, 1, 1) - _EPOCH).days for y in (1700, 1910, 2300, 9999))
_TEN_YEARS, _MAX_TESTED, _MAX_SHOWN, _SAMPLE_SIZE = 3_653, 100, 8, 1_000
_UTC = {"UTC", "Etc/UTC", "GMT", "Etc/GMT", "+00:00"}
# For each unit of Unix time: its name, its date_format, and the SQL that converts it.
_UNIX_UNITS = [
    ("seconds", "unix", "to_timestamp({})"),
    ("milliseconds", "unix-ms", "epoch_ms({}::BIGINT)"),
    ("microseconds", "unix-us", "to_timestamp({} / 1e6)"),
    ("nanoseconds", "unix-ns", "to_timestamp({} / 1e9)"),
]
# In seconds, from 1973 to 2128.
_UNIX_RANGE = (1e8, 5e9)


def warn_about_times(column: pl.Series, options: FileOptions) -> None:
    """Warn if a column of times has placeholder dates, times of day in UTC, or what looks like Unix time."""
    if column.dtype == pl.String:
        sample = infer_type(column.drop_nulls().head(_SAMPLE_SIZE))
        column = infer_type(column.str.head(10).unique()) if is_dated(sample) else sample
    if is_dated(column):
        warn_if_utc(column)
        _warn_if_placeholders(column.dt.date(), options)
    elif column.dtype.is_numeric() and options.date_format_for(column.name) != NO_DATES:
        _warn_if_unix_time(column, options)


def has_times_of_day(column: pl.Series) -> bool:
    """Check whether a column holds timestamps that are not at midnight."""
    if column.dtype == pl.String:
        column = infer_type(column)
    if not isinstance(column.dtype, pl.Datetime):
        return False
    milliseconds = column.dt.replace_time_zone(None).dt.epoch("ms")
    return bool(((milliseconds % 86_400_000 != 0) & (milliseconds < 86_400_000 * _OPEN_ENDED)).any())


def warn_if_utc(column: pl.Series) -> None:
    """Warn if a column holds times of day in UTC."""
    if getattr(column.dtype, "time_zone", None) in _UTC and has_times_of_day(column):
        _warn_of_utc(column.name)


def warn_if_text_is_utc(name: str, profile: ColumnProfile, use: Use) -> None:
    """Warn if a column of text holds times of day that are marked as UTC, and none with another offset."""
    if "utc" in profile.traits and "offset" not in profile.traits and needs_local_dates(use):
        _warn_of_utc(name)


def _warn_of_utc(name: str) -> None:
    """Warn that a column's times are in UTC, and show how to get local dates."""
    sql = f"timezone('Europe/Oslo', timezone('UTC', {sql_name(name)}))::DATE"
    hint = f"For local days, convert it under [columns], or in the key date of a table of records: {sql}."
    warn("utc_time", hint, column=name)


def _warn_if_placeholders(dates: pl.Series, options: FileOptions) -> None:
    """Warn about placeholders, and dates that no study can have, if they lie far from the other dates."""
    days, (early, late) = dates.drop_nulls().to_physical().to_numpy(), _PLACEHOLDERS
    if not len(days) or ((first := days.min()) >= _YEAR_1910 and first not in early and days.max() < late[0]):
        return
    days = days[days < _OPEN_ENDED]
    is_suspect = (days < _FIRST_REAL) | (days >= _LAST_REAL) | np.isin(days, np.concatenate([early, late]))
    others, found = days[~is_suspect], []
    suspects, counts = np.unique(days[is_suspect], return_counts=True)
    for day, count in zip(suspects[:_MAX_TESTED].tolist(), counts, strict=False):
        # A real date has neighbours. A placeholder is more common than all the dates in the ten years next to it.
        neighbours = np.count_nonzero(others > day - _TEN_YEARS if day >= late[0] else others < day + _TEN_YEARS)
        is_plausible_alone = not len(others) and _YEAR_1910 < day <= 0
        if day < (date.min - _EPOCH).days:
            warn("implausible_time", "Correct it, or make it NULL.", examples=["before year 1"], column=dates.name)
        elif count > neighbours and not is_plausible_alone:
            found.append(str(_EPOCH + timedelta(day)))
    if found := found[:_MAX_SHOWN]:
        hint = f"It is read as a date. Correct it, or add {options.missing_setting(dates.name, *found)}."
        warn("implausible_time", hint, examples=found, column=dates.name)


def _warn_if_unix_time(column: pl.Series, options: FileOptions) -> None:
    """Warn if numeric times have the size of seconds, or of a smaller unit, since 1970."""
    sample = column.gather_every(len(column) // _SAMPLE_SIZE + 1).drop_nulls()
    sample = (sample if len(sample) else column.drop_nulls().head(_SAMPLE_SIZE)).cast(pl.Float64)
    # Dates of birth may be near 1970, and open-ended dates are far larger than the rest.
    size = sample.abs().quantile(0.6) or 0
    for power, (unit, form, sql) in enumerate(_UNIX_UNITS):
        if _UNIX_RANGE[0] <= size / 1000**power < _UNIX_RANGE[1]:
            digits = sample.cast(pl.Int64, strict=False).cast(pl.String)
            if digits.str.contains(r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d)?$").all():
                unit, form, sql = "dates with a time of day", "%Y%m%d%H%M"[: len(digits[0]) - 2], ""
            else:
                unit, sql = (
                    f"{unit} since 1970",
                    f" In SQL, the conversion is {sql.format(sql_name(column.name))}::DATE.",
                )
            setting = options.format_setting(column.name, form, for_table=True)
            hint = f"They are read as plain numbers, so a duration is not in days. To read dates, add {setting}.{sql}"
            warn("implausible_time.numbers", hint, column=column.name, unit=unit)
