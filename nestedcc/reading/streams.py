"""The types of a table that is too large to hold. They are those that its columns would have if read whole."""

from collections.abc import Callable, Sequence
from functools import partial
from threading import Lock

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.core.threads import in_order
from nestedcc.reading.inference.conversions import Conversion, Plain
from nestedcc.reading.inference.number_rules import NumberReading
from nestedcc.reading.inference.profiles import ColumnProfile, combined
from nestedcc.reading.inference.text_types import typed
from nestedcc.reading.sources import Part
from nestedcc.reading.tables import Table
from nestedcc.reading.uses import PERHAPS_DATES, Use, Uses
from nestedcc.reading.values import is_all_missing, tidy

_EVIDENT_NUMBERS = ("whole", "point", "wide whole", "other number", "padded")
# For a plain number, a survey would stop at the first word.
_AMONG_WORDS = Use.NUMBER | Use.ORDERED


class ColumnTypes:
    """`in_sql` has the uses of the columns that SQL needs. Any thread may call the methods.

    Where a batch does not speak for itself, its column is surveyed whole, which costs a pass over the table.
    """

    def __init__(self, table: Table, in_sql: Uses, key: str) -> None:
        self._table, self._key = table, key
        self._is_text: dict[str, bool] = {}
        self._lock, self._later = Lock(), dict[tuple[str, Use], Conversion | None]()
        rules = table.rules
        open_questions = {
            name: use
            for name, use in in_sql.items()
            if table.is_text or rules.lacks_integers or use & PERHAPS_DATES or rules.options.own_format(name)
        }
        self._conversions = table.settle(self._surveys(open_questions), open_questions) if open_questions else {}

    def typed(self, column: pl.Series) -> pl.Series:
        """For SQL."""
        column = self._table.converted(tidy(column), self._conversions.get(column.name, Plain()))
        is_text = column.dtype == pl.String
        if not is_all_missing(column) and self._is_text.setdefault(column.name, is_text) != is_text:
            raise InputError(
                f"{self._key}: {column.name!r} is text in only some files. Save it with one type in all.", key=self._key
            )
        return column

    def times(self, column: pl.Series, use: Use) -> pl.Series:
        """A stored column, with its dates as dates if they are not in ISO's form."""
        rules = self._table.rules
        if column.dtype.is_temporal():
            return column
        if (column.name, use) not in self._later:
            found = rules.survey(column, self._key, use)
            if not found.beyond(["iso"]) or not found.beyond(_EVIDENT_NUMBERS):
                return self._table.as_times(column, use) if column.dtype.is_numeric() else self._blanked(column)
        conversion = self._settled(column.name, use, partial(rules.times, use=use))
        return self._blanked(column) if conversion is None else self._table.converted(column, conversion)

    def numbers(self, text: pl.Series) -> pl.Series:
        """Some rows of a stored column of text, with its numbers written plainly. Other rows may hold words."""
        rules = self._table.rules
        if not rules.survey(text, self._key, _AMONG_WORDS).beyond(_EVIDENT_NUMBERS):
            return text
        reading = self._settled(text.name, _AMONG_WORDS, rules.numbers_among)
        return reading.among(text) if isinstance(reading, NumberReading) else text

    def _blanked(self, column: pl.Series) -> pl.Series:
        """ISO dates with a time of day may be among the missing ones too."""
        if column.dtype != pl.String or not self._table.rules.options.missing:
            return column
        return self._table.converted(column, typed)

    def _settled(
        self, name: str, use: Use, rule: Callable[[str, ColumnProfile], Conversion | None]
    ) -> Conversion | None:
        with self._lock:
            if (name, use) not in self._later:
                self._later[name, use] = rule(name, self._surveys({name: use})[name])
                self._table.record(name, self._later[name, use])
            return self._later[name, use]

    def _surveys(self, uses: Uses) -> dict[str, ColumnProfile]:
        def of_part(part: Part) -> list[ColumnProfile]:
            return [self._table.rules.survey(tidy(own), part.origin, uses[own.name]) for own in part.rows]

        names: Sequence[str] = list(uses)
        found = list(in_order(of_part, self._table.batches(names, uses)))
        return {name: combined(surveys[k] for surveys in found) for k, name in enumerate(names)}
