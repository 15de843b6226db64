"""The keys that concern further tables: joins, dated records, and what is taken from them."""

import re
from typing import Any, Literal, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from nestedcc.core.errors import InputError
from nestedcc.study.durations import in_units
from nestedcc.study.file_keys import FileKeys
from nestedcc.study.keys import Keys, given
from nestedcc.study.measures import DEFAULT_MEASURE, MEASURES
from nestedcc.study.values import Codes, Duration, PathText, Text

_TABLE = 'the name of one of [tables], such as table = "diagnoses"'


class Source(FileKeys):
    """A table that is linked to the cohort. Its id column is by default named like the cohort's.

    Attributes:
        path: A file, folder or glob, relative to the study file.
        table: Which table, of a database or of those under [tables].
        id: The column that identifies a person.
    """

    path: PathText = Field(description='the file, folder or glob of the table, such as path = "deaths.csv"')
    table: Text | None = None
    id: Text | None = None


class RecordTable(Source):
    """The keys of [tables.NAME].

    Attributes:
        date: The column that dates each record.
        code: The column with each record's code.
        exact_codes: Whether case and dots matter in codes.
        where: An SQL condition.
    """

    date: Text = Field(description='the column that dates each record, such as date = "admitted"')
    code: Text | None = None
    exact_codes: StrictBool = False
    where: Text | None = None


class Selection(Keys):
    """Some of a table's records. Without codes and where, all of them.

    Attributes:
        table: Which table, of a database or of those under [tables].
        codes: Codes, exact or as a prefix with *; or the path of a file of them.
        where: An SQL condition.
    """

    table: Text = Field(description=_TABLE)
    codes: Codes | None = None
    where: Text | None = None


class Outcome(Keys):
    """The keys of [outcome].

    Attributes:
        table: Which table, of a database or of those under [tables].
        codes: Codes, exact or as a prefix with *; or the path of a file of them.
        where: An SQL condition.
        sources: Several choices of records, of which the earliest wins.
    """

    table: Text | None = None
    codes: Codes | None = None
    where: Text | None = None
    sources: tuple[Selection, ...] = ()

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.sources and given(self, "table", "codes", "where"):
            raise ValueError("with sources, each source has its own table, codes and where. Move them into sources.")
        if not self.sources and self.table is None:
            raise InputError(
                f"Add {_TABLE}, or sources = [{{ table = ..., codes = ... }}, ...].", missing=("table", "sources")
            )
        return self


class Exclusion(Keys):
    """The keys of one [[exclude]].

    Attributes:
        reason: The exclusion's line in the attrition table.
        where: An SQL condition.
        table: Which table, of a database or of those under [tables].
        codes: Codes, exact or as a prefix with *; or the path of a file of them.
        window: How far back records count. By default, for ever.
        later: What a record after entry does.
        on_entry: Whether a record on the day of entry excludes.
    """

    reason: Text = Field(description='its line in the attrition table, such as reason = "Not resident"')
    where: Text | None = None
    table: Text | None = None
    codes: Codes | None = None
    window: Duration | None = None
    later: Literal["censor", "ignore"] = "censor"
    on_entry: StrictBool = True

    @model_validator(mode="after")
    def _by_condition_or_by_table(self) -> Self:
        if self.table is not None:
            return self
        for name in given(self, "codes", "window", "later", "on_entry"):
            raise InputError(f"{name} applies to dated records. Add {_TABLE}.", missing=("table",))
        if self.where is None:
            raise InputError(
                'where is missing. Add the condition that excludes, such as where = "region IS NULL", '
                "or a table whose records do.",
                missing=("where", "table"),
            )
        return self


class Exposure(Selection):
    """The keys of [exposures.NAME].

    Attributes:
        measure: What is made of the records that count.
        window: How far back records count. By default, for ever.
        lag: How long before the index date records stop counting.
        at: Whether the value is that at the index date, or is fixed at entry.
        value: The column of numbers, for sum and last.
        days: The column with how long each record lasts, for status.
        default_days: How long a record without days lasts.
        grace: How long use stays current after a record runs out.
        recent: How long use is recent after it was current.
    """

    measure: Literal[tuple(MEASURES)] = DEFAULT_MEASURE  # type: ignore[valid-type]
    window: Duration | None = None
    lag: Duration = 0
    at: Literal["index", "entry"] = "index"
    value: Text | None = None
    days: Text | None = None
    default_days: Duration | None = None
    grace: Duration | None = None
    recent: Duration | None = None

    @field_validator("days", mode="before")
    @classmethod
    def _is_no_duration(cls, days: Any) -> Any:
        if isinstance(days, int | float) or (isinstance(days, str) and re.fullmatch(r"([\d.]+\s*[dwmy]\s*)+", days)):
            raise ValueError(f"this names a column. For one length for all records, write default_days = {days!r}.")
        return days

    @model_validator(mode="after")
    def _keys_fit_the_measure(self) -> Self:
        measure, setting = MEASURES[self.measure], f'measure = "{self.measure}"'
        for key in given(self, *(key for other in MEASURES.values() for key in other.own_keys)):
            if key not in measure.own_keys:
                names = " or ".join(f'"{name}"' for name, other in MEASURES.items() if key in other.own_keys)
                raise InputError(f"{key} has no use with {setting}. Write measure = {names}.", missing=("measure",))
        if measure.needs and not given(self, *measure.needs):
            raise InputError(f"{setting} needs {measure.needs_hint}", missing=measure.needs)
        return self

    @model_validator(mode="after")
    def _window_holds_some_time(self) -> Self:
        lag, window = (in_units(length or 0, dated=True, key="") for length in (self.lag, self.window))
        if self.window is not None and lag >= window:
            raise ValueError(
                f"lag ({self.lag}) must be less than window ({self.window}), or no record could count. "
                'Both reach back from the index date: the year before a lag of a year is window = "2y".'
            )
        return self
