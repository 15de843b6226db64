"""SQL expressions over the columns of one row, evaluated by DuckDB with no access to files or the network."""

import json
import re
import unicodedata
from collections.abc import Collection, Iterator
from itertools import islice, pairwise, product
from typing import Any

import duckdb
import polars as pl

from nestedcc.core.diagnostics import collect_warnings, warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.names import folded
from nestedcc.reading.sql.column_uses import uses_in
from nestedcc.reading.sql.engine import Stream, connect
from nestedcc.reading.uses import Use, merged
from nestedcc.reading.values import as_flags, is_all_missing, tidy, widened

_MOST_GUESSES = 27
_BEYOND_ONE_ROW = {"SUBQUERY", "WINDOW", "STAR", "POSITIONAL_REFERENCE", "PARAMETER"}
_UNREPEATABLE = re.compile(
    r"random|setseed|uuid\w*|gen_random_uuid|now|ago|today|localtime(stamp)?|transaction_timestamp|(get_)?current_\w+"
)
# Reserved words that are also likely names of columns, and all but useless inside an expression.
_LIKELY_COLUMNS = {"lambda", "group", "order", "primary", "table", "column", "check", "limit", "offset", "to"}
_LIKELY_COLUMNS |= {"default", "foreign", "window", "unique", "desc", "binary", "full", "natural"}


class Expression:
    """A parsed expression. `columns` are those that it needs, among the `available` ones.

    With `more_to_come`, they include any other name that it uses.
    """

    def __init__(self, text: str, available: Collection[str], key: str, more_to_come: bool = False) -> None:
        # Text from a web page has no-break spaces. Within quotes they may be meant.
        text = re.sub("('[^']*'|\"[^\"]*\")|\u00a0", lambda found: found[1] or " ", unicodedata.normalize("NFC", text))
        self._text, self._key, self._more_to_come = text, key, more_to_come
        self.columns: list[str] = []
        with connect() as connection:
            self._sql = self._parse(text, available)
            row = connection.execute("SELECT json_serialize_sql(?)", [f"SELECT {self._sql}"]).fetchall()[0]
        tree = json.loads(row[0])
        if tree["error"]:
            raise self._error(f" is not an SQL expression: {tree['error_message']}.")
        self._check_ending(text)
        self._spellings: dict[str, str] = {}
        for node in _nodes(tree):
            self._check(node, available)
        self._root = tree["statements"][0]["node"]["select_list"][0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _parsed_again, (self._text, self.columns, self._key, self._more_to_come)

    def uses(self, result: Use = Use.NONE, times: Collection[str] = ()) -> dict[str, Use]:
        """What it does with each of its columns, given what is done with its value."""
        return merged((self._spellings[name], use) for name, use in uses_in(self._root, result, times))

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        """The value on each row."""
        # Under the expression's own spellings, since DuckDB ignores the case of plain letters only.
        spelt = {written.encode().lower(): frame[name].alias(written) for written, name in self._spellings.items()}
        inputs = list(spelt.values()) or [pl.repeat(0, frame.height, eager=True)]
        try:
            values = self._project(inputs)
        except (duckdb.Error, pl.exceptions.PolarsError) as error:
            types = "; ".join(f"{name} is {frame[name].dtype}" for name in self.columns)
            raise self._error(
                f" cannot be computed. {str(error).splitlines()[0].rstrip('.')}. "
                f"Correct the expression{f' ({types})' if types else ''}; a cast is written x::INTEGER or x::DATE, "
                'and dates that are stored as numbers need a key such as date_format = "excel" or "sas".'
            ) from None
        if len(values) != frame.height:
            raise self._beyond_one_row()
        return tidy(values)

    def holds(self, frame: pl.DataFrame) -> pl.Series:
        """Where it is true, as a condition. NULL is false."""
        mend = "Write a condition, with a comparison such as = or IS NULL."
        return as_flags(self.evaluate(frame).alias(self._text), mend).fill_null(False)

    def _parse(self, text: str, available: Collection[str]) -> duckdb.Expression:
        try:
            return duckdb.SQLExpression(text)
        except duckdb.Error as error:
            cause = str(error).splitlines()[0].removeprefix("Parser Error: ")
        try:
            return duckdb.SQLExpression(_quote_reserved(text, available))
        except duckdb.Error:
            raise self._error(
                f" is not a single SQL expression: {cause}. Text goes in 'single quotes', "
                'and a column whose name is odd or an SQL word in "double quotes".'
            ) from None

    def _check_ending(self, text: str) -> None:
        """SQL takes a last word that fits nowhere as the result's name, so that entry + 1y is entry + 1."""
        name = self._sql.get_name()
        if name != str(self._sql) and re.search(rf"(?<![\w.\"])\d[\d.]*\s*{re.escape(name)}\s*$", text):
            raise self._error(
                f": SQL would ignore the {name!r} after the number. Write a plain number or, beside a "
                "date, an interval such as INTERVAL 3 MONTH."
            )

    def _check(self, node: dict[str, Any], available: Collection[str]) -> None:
        kind = node.get("class")
        if kind in _BEYOND_ONE_ROW:
            raise self._beyond_one_row()
        if kind == "COLUMN_REF":
            self._need(node["column_names"], available)
        elif kind == "FUNCTION":
            function, arguments = node["function_name"].lower(), len(node["arguments"])
            if _UNREPEATABLE.fullmatch(function) or (function, arguments) == ("age", 1):
                raise self._unrepeatable(function)
            if function.endswith("strptime") and "%y" in self._text:
                warn("two_digit_years.sql", "For other years, use date_format.", self._key)
            if (function, arguments) == ("log", 1):
                warn("sql_log_base", "Write ln() for the natural logarithm, or log10().", self._key)

    def _need(self, parts: list[str], available: Collection[str]) -> None:
        name = ".".join(parts)
        # SQL ignores the case of names, but an exact match is surely the one meant.
        found = [name] if name in available else [known for known in available if folded(known) == folded(name)]
        if not found and _UNREPEATABLE.fullmatch(name.lower()):
            raise self._unrepeatable(name)
        if not found and self._more_to_come:
            found = [name]
        if len(found) != 1:
            raise self._error(
                f" names the column {name!r}, which the data lack. "
                f"{suggest(name, available, 'columns')} (Text goes in 'single quotes'.)",
                code="unknown_sql_column",
                column=name,
            )
        if len(parts) > 1:
            raise self._error(f': a name with a dot needs double quotes. Write "{found[0]}".')
        self._spellings[name] = found[0]
        if found[0] in self.columns:
            return
        if found[0].lower() in map(str.lower, self.columns):
            raise self._error(f" uses two columns called {name!r} but for case. Rename one.")
        self.columns.append(found[0])

    def _project(self, inputs: list[pl.Series]) -> pl.Series:
        # Wide integers come first, so that a product of two bytes does not overflow, but DuckDB adds only
        # narrow ones to dates. A column that is empty throughout may have been meant as any type, though
        # its own comes first: it may be empty only in these rows.
        empty = [column for column in inputs if is_all_missing(column)]
        blanks = product(*(dict.fromkeys([_own_type(column), pl.Int32(), pl.Date(), pl.String()]) for column in empty))
        first_error = None
        for types, integers in product(islice(blanks, _MOST_GUESSES), [pl.Int64(), pl.Int32()]):
            guess = iter(types)
            try:
                return self._project_as(
                    [
                        pl.repeat(None, len(column), dtype=next(guess), eager=True).alias(column.name)
                        if is_all_missing(column)
                        else _for_sql(column, integers)
                        for column in inputs
                    ]
                )
            except (duckdb.BinderException, duckdb.ConversionException) as error:
                if not empty and isinstance(error, duckdb.ConversionException):
                    raise
                first_error = first_error or error
        raise first_error  # type: ignore[misc]

    def _project_as(self, inputs: list[pl.Series]) -> pl.Series:
        with connect() as connection:
            result = connection.from_arrow(Stream(pl.DataFrame(inputs))).project(self._sql.alias("value"))
            if str(result.types[0]) == "INTERVAL":
                raise self._error(" gives an interval. For days, write date_diff('day', first, last).")
            return pl.DataFrame(result).to_series()

    def _error(self, cause: str, **fields: Any) -> InputError:
        return InputError(f"{self._key} = {self._text!r}{cause}", key=self._key, **fields)

    def _beyond_one_row(self) -> InputError:
        return self._error(
            " looks beyond one row. Subqueries, aggregates and window functions are not allowed; "
            "add such a column to the file."
        )

    def _unrepeatable(self, function: str) -> InputError:
        return self._error(f" uses {function}, which differs from run to run. Write a fixed value.")


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, dict):
            yield node
            waiting.extend(reversed(node.values()))
        elif isinstance(node, list):
            waiting.extend(reversed(node))


def _quote_reserved(text: str, available: Collection[str]) -> str:
    """`kappa + lambda` as `kappa + "lambda"`."""
    words = (
        _LIKELY_COLUMNS if re.search(r"\bcase\b.*\bwhen\b", text, re.I | re.S) else _LIKELY_COLUMNS | {"case", "end"}
    )
    words = words & {name.lower() for name in available}
    raw = text.encode()
    starts = [0, *(start for start, _ in duckdb.tokenize(text)), len(raw)]
    tokens = [raw[start:stop].decode() for start, stop in pairwise(starts)]
    return "".join(f'"{token.strip()}" ' if token.strip().lower() in words else token for token in tokens)


def _own_type(empty: pl.Series) -> pl.DataType:
    return pl.Int32() if empty.dtype.is_integer() else _for_sql(empty, pl.Int32()).dtype


def _for_sql(column: pl.Series, integers: pl.DataType) -> pl.Series:
    if column.dtype == pl.Enum:
        return column.cast(pl.String)
    if isinstance(column.dtype, pl.Datetime):
        # The day is the one on the wall clock, as it is outside SQL.
        column = column.dt.replace_time_zone(None)
        # pandas has no other way to store a date.
        return column.dt.date() if (column.dt.truncate("1d") == column).all() else column
    if not column.dtype.is_integer():
        return widened(column)
    converted = column.cast(integers, strict=False)
    return converted if converted.null_count() == column.null_count() else column


def _parsed_again(text: str, columns: list[str], key: str, more_to_come: bool) -> Expression:
    with collect_warnings(log=False):
        return Expression(text, columns, key, more_to_come)
