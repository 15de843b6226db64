"""Evaluate SQL expressions over the columns of one row, using DuckDB with no access to files or the network."""

import json
import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import islice, pairwise, product
from typing import Any

import duckdb
import polars as pl

from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import collect_warnings, warn
from nestedcc.core.errors import InputError, amend_errors, first_line, suggest
from nestedcc.reading.names import fold_case
from nestedcc.reading.sql.column_uses import nodes_of, uses_in
from nestedcc.reading.sql.engine import Stream, connect
from nestedcc.reading.sql.monotonicity import Monotonicity, MonotonicityFinder
from nestedcc.reading.sql.undefined_numbers import with_null_for_nan
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.reading.values import as_flags, is_all_missing, normalize, to_float64

_MAX_TYPE_GUESSES = 27
_WRITE_A_CONDITION = "Write a condition, with a comparison such as = or IS NULL."
_MULTI_ROW_NODES = {"SUBQUERY", "WINDOW", "STAR", "POSITIONAL_REFERENCE", "PARAMETER"}
_NONDETERMINISTIC = re.compile(
    r"random|setseed|uuid\w*|gen_random_uuid|now|ago|today|localtime(stamp)?|transaction_timestamp|(get_)?current_\w+"
)
# Reserved words that are likely column names, and that have almost no use inside an expression.
_LIKELY_COLUMNS = {"lambda", "group", "order", "primary", "table", "column", "check", "limit", "offset", "to"}
_LIKELY_COLUMNS |= {"default", "foreign", "window", "unique", "desc", "binary", "full", "natural"}


class Expression:
    """A parsed SQL expression that computes one value for each row.

    Args:
        text: The SQL.
        available: The names of the columns that it may use.
        key: The study key that holds the expression, for messages.
        allow_unknown: Whether to accept other names too, as columns that are added later.

    Attributes:
        columns: The columns that the expression needs.
    """

    def __init__(self, text: str, available: Collection[str], key: str, allow_unknown: bool = False) -> None:
        # Text copied from a web page may have no-break spaces. Within quotes, they may be intended.
        text = re.sub("('[^']*'|\"[^\"]*\")|\u00a0", lambda match: match[1] or " ", unicodedata.normalize("NFC", text))
        self._text, self._key, self._allow_unknown = text, key, allow_unknown
        self.columns: list[str] = []
        self._is_internal = False
        with connect() as connection:
            self._sql = self._parse(text, available)
            row = connection.execute("SELECT json_serialize_sql(?)", [f"SELECT {self._sql}"]).fetchall()[0]
        tree = json.loads(row[0])
        if tree["error"]:
            raise self._error(f" is not an SQL expression: {tree['error_message']}.")
        self._check_alias(text)
        self._spellings: dict[str, str] = {}
        for node in nodes_of(tree):
            self._check_node(node, available)
        self._tree, self._root = tree, tree["statements"][0]["node"]["select_list"][0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._text, self.columns, self._key, self._allow_unknown)

    def uses(self, result: Use = Use.NONE, times: Collection[str] = ()) -> dict[str, Use]:
        """Return how the expression uses each of its columns, given the use of its `result`."""
        return merge_uses((self._spellings[name], use) for name, use in uses_in(self._root, result, times))

    def monotonicity(self, of_columns: Mapping[str, Monotonicity]) -> tuple[Monotonicity, list["Expression"]]:
        """Return how the value changes with time, given how its columns do, and the tests of `MonotonicityFinder`."""

        finder = MonotonicityFinder(lambda name: of_columns[self._spellings[name]], self._sql_of)
        shape = finder.monotonicity(self._root)
        # On its own, a test may fail where the expression guards it, as CASE WHEN x > 0 guards ln(x).
        with collect_warnings(log=False):
            tests = [Expression(f"TRY({sql})", self.columns, self._key) for sql in dict.fromkeys(finder.tests)]
        for test in tests:
            test._is_internal = True
        return shape, tests

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        """Compute the value of the expression for each row."""
        # Use the expression's spelling of each name, because DuckDB ignores case only for ASCII letters.
        renamed = {written.encode().lower(): frame[name].alias(written) for written, name in self._spellings.items()}
        inputs = list(renamed.values()) or [pl.repeat(0, frame.height, eager=True)]
        try:
            values = self._project_with_text(inputs)
        except (duckdb.Error, pl.exceptions.PolarsError) as error:
            if self._has_aggregate():
                raise self._multi_row_error() from None
            kinds = {name: pl.String if frame[name].dtype == pl.Enum else frame[name].dtype for name in self.columns}
            types, has_dates = "; ".join(f"{name} is {kind}" for name, kind in kinds.items()), pl.Date in kinds.values()
            raise self._error(
                f" cannot be computed. {first_line(error)}. "
                f"Correct the expression{f' ({types})' if types else ''}; a cast is written x::INTEGER or x::DATE, "
                'and dates that are stored as numbers need a key such as date_format = "excel" or "sas".'
                + " A fixed date is written DATE '2010-01-31', and the year of a date is year(x)."
                * has_dates
            ) from None
        if len(values) != frame.height:
            raise self._multi_row_error()
        values = normalize(values)
        if not self._is_internal:
            self._warn_if_nan_matters(inputs, values)
        return values

    def holds(self, frame: pl.DataFrame) -> pl.Series:
        """Evaluate the expression as a condition, with NULL counted as false."""
        return as_flags(self.evaluate(frame).alias(self._text), _WRITE_A_CONDITION).fill_null(False)

    def _sql_of(self, node: dict[str, Any]) -> str:
        """Convert a node of the parse tree back to SQL."""
        statement = self._tree["statements"][0]
        select = statement["node"] | {"select_list": [node | {"alias": ""}]}
        tree = json.dumps(self._tree | {"statements": [statement | {"node": select}]})
        with connect() as connection:
            return str(connection.execute("SELECT json_deserialize_sql(?)", [tree]).fetchall()[0][0]).partition(" ")[2]

    @cached
    def _without_nan(self) -> duckdb.Expression | None:
        """The expression with NULL in place of any NaN that it computes, or None if that could make no difference."""
        root = with_null_for_nan(self._root)
        return None if root is None else duckdb.SQLExpression(self._sql_of(root))

    def _warn_if_nan_matters(self, inputs: list[pl.Series], values: pl.Series) -> None:
        """Warn if the result depends on SQL's rule that NaN, as from 0 / 0, is greater than every number."""
        with suppress(duckdb.Error, pl.exceptions.PolarsError):
            if (
                self._without_nan is not None
                and values.ne_missing(normalize(self._project(inputs, self._without_nan))).any()
            ):
                hint = "If those values should be missing, write x / nullif(y, 0), or test the value first with CASE."
                warn("sql_nan", hint, self._key)

    def _parse(self, text: str, available: Collection[str]) -> duckdb.Expression:
        """Parse the text. If that fails, try again with quotes around column names that are reserved words."""
        try:
            return duckdb.SQLExpression(text)
        except duckdb.Error as error:
            cause = first_line(error).removeprefix("Parser Error: ")
        try:
            return duckdb.SQLExpression(_quote_reserved(text, available))
        except duckdb.Error:
            hint = "Put text in 'single quotes', and a column with an unusual or reserved name in \"double quotes\"."
            raise self._error(f" is not a single SQL expression: {cause}. {hint}") from None

    def _check_alias(self, text: str) -> None:
        """Reject a word after a final number. SQL reads it as an alias, so that entry + 1y would mean entry + 1."""
        name = self._sql.get_name()
        if name != str(self._sql) and re.search(rf"(?<![\w.\"])\d[\d.]*\s*{re.escape(name)}\s*$", text):
            hint = "Write a plain number or, with a date, an interval such as INTERVAL 3 MONTH."
            raise self._error(f": SQL would ignore the {name!r} after the number. {hint}")

    def _check_node(self, node: dict[str, Any], available: Collection[str]) -> None:
        """Reject a node that is not allowed, warn about common mistakes, and record any column that it names."""
        kind = node.get("class")
        if kind in _MULTI_ROW_NODES:
            raise self._multi_row_error()
        if kind == "COLUMN_REF":
            self._resolve_column(node["column_names"], available)
        elif kind == "FUNCTION":
            function, arguments = node["function_name"].lower(), len(node["arguments"])
            if _NONDETERMINISTIC.fullmatch(function) or (function, arguments) == ("age", 1):
                raise self._nondeterministic_error(function)
            if function.endswith("strptime") and "%y" in self._text:
                warn("two_digit_years.sql", "For other years, use date_format.", self._key)
            if (function, arguments) == ("log", 1):
                warn("sql_log_base", "Write ln() for the natural logarithm, or log10().", self._key)

    def _resolve_column(self, parts: list[str], available: Collection[str]) -> None:
        """Match a column reference to an available column, and add that column to `columns`."""
        name = ".".join(parts)
        # SQL ignores the case of names, but an exact match takes priority.
        matches = [name] if name in available else [known for known in available if fold_case(known) == fold_case(name)]
        if not matches and _NONDETERMINISTIC.fullmatch(name.lower()):
            raise self._nondeterministic_error(name)
        if not matches and self._allow_unknown:
            matches = [name]
        if len(matches) != 1:
            hint = f"{suggest(name, available, 'columns')} (Text goes in 'single quotes'.)"
            cause = f" names the column {name!r}, which the data lack. {hint}"
            raise self._error(cause, code="unknown_sql_column", column=name)
        if len(parts) > 1:
            raise self._error(f': a name with a dot needs double quotes. Write "{matches[0]}".')
        self._spellings[name] = matches[0]
        if matches[0] in self.columns:
            return
        if matches[0].lower() in map(str.lower, self.columns):
            raise self._error(f" uses two columns called {name!r} that differ only in case. Rename one of them.")
        self.columns.append(matches[0])

    def _project_with_text(self, inputs: list[pl.Series]) -> pl.Series:
        """Evaluate the expression. If it fails, codes that were read as whole numbers are given to it as text."""
        try:
            return self._project(inputs, self._sql)
        except duckdb.BinderException:
            uses = self.uses()
            codes = [
                one.name
                for one in inputs
                if one.dtype.is_integer() and uses.get(self._spellings.get(one.name, "")) == Use.TEXT
            ]
            with suppress(duckdb.BinderException):
                return self._project([one.cast(pl.String) if one.name in codes else one for one in inputs], self._sql)
            raise

    def _project(self, inputs: list[pl.Series], sql: duckdb.Expression) -> pl.Series:
        """Evaluate the expression, trying several input types until DuckDB accepts them.

        64-bit integers are tried first, so that a product of two small integers does not overflow. 32-bit integers are
        tried next, because DuckDB adds only those to dates.

        A column whose values are all missing may have been meant as any type. Its stored type is tried first, because
        the values may be missing only in these rows.
        """
        all_missing = [column for column in inputs if is_all_missing(column)]
        options = (dict.fromkeys([_stored_type(column), pl.Int32(), pl.Date(), pl.String()]) for column in all_missing)
        first_error = None
        for types, integers in product(islice(product(*options), _MAX_TYPE_GUESSES), [pl.Int64(), pl.Int32()]):
            guess = iter(types)
            columns = [
                pl.repeat(None, len(column), dtype=next(guess), eager=True).alias(column.name)
                if is_all_missing(column)
                else _for_sql(column, integers)
                for column in inputs
            ]
            try:
                return self._project_as(columns, sql)
            except (duckdb.BinderException, duckdb.ConversionException) as error:
                if not all_missing and isinstance(error, duckdb.ConversionException):
                    raise
                first_error = first_error or error
        raise first_error  # type: ignore[misc]

    def _project_as(self, inputs: list[pl.Series], sql: duckdb.Expression) -> pl.Series:
        """Evaluate the expression with the inputs in exactly these types."""
        with connect() as connection:
            result = connection.from_arrow(Stream(pl.DataFrame(inputs))).project(sql.alias("value"))
            if str(result.types[0]) == "INTERVAL":
                raise self._error(" gives an interval. For days, write date_diff('day', first, last).")
            return pl.DataFrame(result).to_series()

    def _has_aggregate(self) -> bool:
        """Return whether the expression calls a function of many rows, such as avg or stddev."""
        with connect() as connection:
            query = "SELECT function_name FROM duckdb_functions() WHERE function_type = 'aggregate'"
            aggregates = {name for (name,) in connection.execute(query).fetchall()}
        return any(node.get("function_name", "").lower() in aggregates for node in nodes_of(self._root))

    def _error(self, cause: str, **fields: Any) -> InputError:
        return InputError(f"{self._key} = {self._text!r}{cause}", key=self._key, **fields)

    def _multi_row_error(self) -> InputError:
        cause = " looks beyond one row. Subqueries, aggregates and window functions are not allowed."
        hint = "Compute a mean or a standard deviation first, and write it as a number, as in x / 1.25."
        return self._error(f"{cause} {hint} Or add the column to the file.")

    def _nondeterministic_error(self, function: str) -> InputError:
        return self._error(f" uses {function}, which differs from run to run. Write a fixed value.")


class Condition(Expression):
    """An expression whose value is true or false. NULL counts as false."""

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        values = super().evaluate(frame).alias(self._text)
        with amend_errors(f"{self._key}: ", key=self._key):
            return as_flags(values, _WRITE_A_CONDITION).fill_null(False)


def _quote_reserved(text: str, available: Collection[str]) -> str:
    """Quote the column names that are reserved words, so that `kappa + lambda` becomes `kappa + "lambda"`."""
    has_case = re.search(r"\bcase\b.*\bwhen\b", text, re.I | re.S)
    words = (_LIKELY_COLUMNS if has_case else _LIKELY_COLUMNS | {"case", "end"}) & set(map(str.lower, available))
    raw = text.encode()
    starts = [0, *(start for start, _ in duckdb.tokenize(text)), len(raw)]
    tokens = [raw[start:stop].decode() for start, stop in pairwise(starts)]
    return "".join(f'"{token.strip()}" ' if token.strip().lower() in words else token for token in tokens)


def _stored_type(column: pl.Series) -> pl.DataType:
    """Return the type to try first for a column whose values are all missing."""
    return pl.Int32() if column.dtype.is_integer() else _for_sql(column, pl.Int32()).dtype


def _for_sql(column: pl.Series, integers: pl.DataType) -> pl.Series:
    """Convert a column to the type in which SQL gets it. Integers get the type `integers` if they fit."""
    if column.dtype == pl.Enum:
        return column.cast(pl.String)
    if isinstance(column.dtype, pl.Datetime):
        # Use the local (wall-clock) day, as the code outside SQL does.
        column = column.dt.replace_time_zone(None)
        # pandas can store a date only as a timestamp at midnight.
        return column.dt.date() if (column.dt.truncate("1d") == column).all() else column
    if not column.dtype.is_integer():
        return to_float64(column)
    converted = column.cast(integers, strict=False)
    return converted if converted.null_count() == column.null_count() else column


def _unpickle(text: str, columns: list[str], key: str, allow_unknown: bool) -> Expression:
    """Parse an expression again after pickling, without repeating its warnings."""
    with collect_warnings(log=False):
        return Expression(text, columns, key, allow_unknown)
