"""Define the keys of [exposures.NAME], and check that they suit the measure."""

import re
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from nestedcc.core.errors import InputError
from nestedcc.study.durations import in_units
from nestedcc.study.keys import keys_set
from nestedcc.study.measures import DEFAULT_MEASURE, MEASURES, Measure
from nestedcc.study.records import TABLE_HINT, Selection
from nestedcc.study.values import Duration, Text


class Exposure(Selection):
    """The keys of [exposures.NAME], which defines a value computed from dated records.

    Attributes:
        table: The name of the table under [tables] that records the exposure.
        date: In place of table, a column of the cohort with the date of each person's one record, if they have one.
        codes: The exposure's codes, each exact or a prefix followed by *, or the path of a file that lists them.
        where: An SQL condition that a record of the exposure must meet.
        measure: How the records in the window are summarized into one value.
        window: How long before the index date the exposure window starts. By default, there is no limit.
        lag: How long before the index date the exposure window ends. Later records do not count.
        at: Whether the value is computed at the index date (time-dependent) or is fixed at entry.
        value: The column or SQL expression that the measures "sum", "last" and "distinct" use.
        days: The column that says how long each record lasts, such as the days of supply.
        default_days: How long a record lasts if it has no value in days.
        grace: How long use still counts as current after a record runs out.
        overlap: Whether a supply starts on the date of its record, or when the previous one runs out (stockpiling).
        unit: The unit of a length of time: days, weeks, months or years.
        split: A column of the code file. Each of its values gives a separate exposure, called NAME_value.
        recent: For the measure "status", how long use counts as recent after it stops being current.
    """

    table: Text | None = None  # type: ignore[assignment]
    date: Text | None = None
    measure: Literal[tuple(MEASURES)] = DEFAULT_MEASURE  # type: ignore[valid-type]
    window: Duration | None = None
    lag: Duration = 0
    at: Literal["index", "entry"] = "index"
    value: Text | None = None
    days: Text | None = None
    default_days: Duration | None = None
    grace: Duration | None = None
    recent: Duration | None = None
    overlap: Literal["ignore", "carry"] = "ignore"
    unit: Literal["d", "w", "m", "y"] | None = None
    split: Text | None = None

    @field_validator("days", mode="before")
    @classmethod
    def _check_days_names_a_column(cls, days: Any) -> Any:
        if isinstance(days, int | float) or (isinstance(days, str) and re.fullmatch(r"([\d.]+\s*[dwmy]\s*)+", days)):
            raise ValueError(f"this key names a column. To give all records one length, write default_days = {days!r}.")
        return days

    @model_validator(mode="after")
    def _check_table_or_date(self) -> Self:
        if self.table is None and self.date is None:
            message = f'table is missing. Add {TABLE_HINT}, or a column of the cohort, such as date = "insulin_start".'
            raise InputError(message, missing=("table", "date"))
        if self.date is not None and keys_set(self, "table", "codes", "exceptions"):
            raise ValueError("date names a column of the cohort, in place of table and codes. Remove one or the other.")
        return self

    @model_validator(mode="after")
    def _check_keys_suit_measure(self) -> Self:
        measure, setting = MEASURES[self.measure], f'measure = "{self.measure}"'
        for key in keys_set(self, *(key for other in MEASURES.values() for key in other.own_keys)):
            if key not in measure.own_keys:
                names = " or ".join(f'"{name}"' for name, other in MEASURES.items() if key in other.own_keys)
                raise InputError(f"{key} has no use with {setting}. Write measure = {names}.", missing=("measure",))
        if measure.needs and not keys_set(self, *measure.needs):
            raise InputError(f"{setting} needs {measure.needs_hint}", missing=measure.needs)
        if keys_set(self, "overlap") and not keys_set(self, "days", "default_days"):
            raise InputError('overlap needs the length of each record, such as days = "supply".', missing=("days",))
        if measure.reads == "groups" and not isinstance(self.codes, str):
            raise InputError(f"{setting} needs {measure.needs_hint}")
        if measure.reads == "groups" and (self.split or "").casefold() == "group":
            raise InputError("a score adds up the groups, and split separates them. Remove split, or remove measure.")
        if self.split is not None and not isinstance(self.codes, str):
            message = 'split names a column of a file of codes. Give that file, such as codes = "comorbidities.csv".'
            raise InputError(message, missing=("codes",))
        return self

    @model_validator(mode="after")
    def _check_lag_is_within_window(self) -> Self:
        lag, window = (in_units(length or 0, dated=True, key="") for length in (self.lag, self.window))
        if self.window is not None and lag >= window:
            raise ValueError(
                f"lag ({self.lag}) must be less than window ({self.window}), or no record could count. "
                'Both are measured back from the index date, so one year of records with lag = "1y" is window = "2y".'
            )
        return self


def measure_of(exposure: Exposure) -> Measure:
    """Return the declaration of an exposure's measure."""
    measure = MEASURES[exposure.measure]
    return measure.over_intervals if measure.over_intervals and keys_set(exposure, "days", "default_days") else measure


def reads_codes(selection: Selection) -> bool:
    """Return whether a selection is an exposure that needs to know which codes each record has."""
    return (
        isinstance(selection, Exposure) and not selection.value and measure_of(selection).reads in ("codes", "groups")
    )
