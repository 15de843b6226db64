"""Define the keys that say how to read a table's files, where the files themselves are ambiguous."""

import codecs
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from nestedcc.reading.inference.date_formats import parse_date_format
from nestedcc.reading.options import FileOptions
from nestedcc.study.keys import Keys
from nestedcc.study.values import is_whole


def _encoding(value: Any) -> str:
    """Validate the name of a text encoding."""
    try:
        # This rejects codecs that are not text encodings, which codecs.lookup would accept.
        "a".encode(value)
        name = codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise ValueError(f'{value!r} is not an encoding. Write one such as "utf-8", "cp1250" or "cp850".') from None
    # Files that are said to be Latin-1 are usually Windows-1252. Web browsers make the same substitution.
    return "cp1252" if name == "iso8859-1" else str(value)


def _separator(value: Any) -> str:
    """Validate a field separator, which is a tab, a space or one punctuation character."""
    value = "\t" if value in ("tab", "\\t") else value
    if not (isinstance(value, str) and len(value) == 1 and value in "\t !#$%&*,/:;=?@\\^_`|~"):
        raise ValueError(f'{value!r} is not a separator. Write one character, such as ",", ";", "~" or "\\t".')
    return value


def _sheet(value: Any) -> str | int:
    """Validate the name or number of a workbook's sheet."""
    if not ((isinstance(value, str) and value) or (is_whole(value) and value >= 1)):
        raise ValueError(f"{value!r} is not a sheet. Write its name in quotes, or its number from 1 up.")
    return value if isinstance(value, str) else int(value)


def _date_format(value: Any) -> str:
    """Validate a date format such as "%d/%m/%Y"."""
    if not isinstance(value, str):
        raise ValueError(f'{value!r} is not a date format. Write one such as "%d/%m/%Y".')
    parse_date_format(value)
    return value


def _missing_markers(value: Any) -> tuple[str, ...]:
    """Validate the values that mean "missing", and return them as text."""
    markers = value if isinstance(value, list | tuple) else [value]
    for marker in markers:
        if isinstance(marker, bool) or not isinstance(marker, str | Real | date):
            raise ValueError(f'{marker!r} cannot stand for a missing value. Write a list such as ["unknown", -99].')
    return tuple(str(marker).strip() for marker in markers)


def _or_by_column(check: Callable[[Any], Any]) -> BeforeValidator:
    """Make a validator that applies `check` to a single value, or to each value in a mapping from column names."""
    return BeforeValidator(
        lambda value: {key: check(item) for key, item in value.items()} if isinstance(value, Mapping) else check(value)
    )


class FileKeys(Keys):
    """The keys that say how to read a table's files. Every table that has a `path` accepts them.

    Attributes:
        encoding: The file's text encoding (code page), if it is not UTF-8, UTF-16 or Windows-1252.
        separator: The character between fields, if it is not a comma, a semicolon, a tab or |.
        decimal: The decimal mark, for files in which a number such as 1,234 could be read either way.
        sheet: The sheet to read from a workbook, by name or by number.
        date_format: The format of dates, such as "%d/%m/%Y", or a table that gives a format for each column.
        missing: The values that mean "missing", or a table that lists such values for each column.
    """

    encoding: Annotated[str, BeforeValidator(_encoding)] | None = None
    separator: Annotated[str, BeforeValidator(_separator)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Annotated[str | int, BeforeValidator(_sheet)] | None = None
    date_format: Annotated[str | dict[str, str], _or_by_column(_date_format)] | None = None
    missing: Annotated[tuple[str, ...] | dict[str, tuple[str, ...]], _or_by_column(_missing_markers)] | None = None


def with_file_keys(options: FileOptions, keys: FileKeys, home: str) -> FileOptions:
    """Return `options` with the values set in `keys`. `home` is the heading under which the keys are written."""
    values = {name: value for name in FileKeys.model_fields if (value := getattr(keys, name)) is not None}
    return replace(options, home=home, **values)
