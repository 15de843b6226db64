"""The keys, on any table, that settle what its files leave open."""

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
    try:
        # Only a text encoding can encode text.
        "a".encode(value)
        name = codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise ValueError(f'{value!r} is not an encoding. Write one such as "utf-8", "cp1250" or "cp850".') from None
    # As browsers do: files that are said to be in Latin-1 are as a rule in its Windows form.
    return "cp1252" if name == "iso8859-1" else str(value)


def _separator(value: Any) -> str:
    value = "\t" if value in ("tab", "\\t") else value
    if not (isinstance(value, str) and len(value) == 1 and value in "\t !#$%&*,/:;=?@\\^_`|~"):
        raise ValueError(f'{value!r} is not a separator. Write one plain sign, such as ",", ";", "~" or "\\t".')
    return value


def _sheet(value: Any) -> str | int:
    if not ((isinstance(value, str) and value) or (is_whole(value) and value >= 1)):
        raise ValueError(f"{value!r} is not a sheet. Write its name in quotes, or its number from 1 up.")
    return value if isinstance(value, str) else int(value)


def _date_format(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f'{value!r} is not a date format. Write one such as "%d/%m/%Y".')
    parse_date_format(value)
    return value


def _words(value: Any) -> tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else [value]
    for word in words:
        if isinstance(word, bool) or not isinstance(word, str | Real | date):
            raise ValueError(f'{word!r} cannot stand for an empty value. Write a list such as ["unknown", -99].')
    return tuple(str(word).strip() for word in words)


def _or_by_column(check: Callable[[Any], Any]) -> BeforeValidator:
    return BeforeValidator(
        lambda value: {name: check(own) for name, own in value.items()} if isinstance(value, Mapping) else check(value)
    )


class FileKeys(Keys):
    """The keys, on any table, that say how to read its files.

    Attributes:
        encoding: The file's code page, if not UTF-8, UTF-16 or Windows-1252.
        separator: The sign between cells, if not comma, semicolon, tab or |.
        decimal: The decimal mark, where 1,234 could be read either way.
        sheet: A workbook's sheet, by name or number.
        date_format: How dates are written, such as "%d/%m/%Y"; or a table of such formats by column.
        missing: Values that mean empty; or a table of them by column.
    """

    encoding: Annotated[str, BeforeValidator(_encoding)] | None = None
    separator: Annotated[str, BeforeValidator(_separator)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Annotated[str | int, BeforeValidator(_sheet)] | None = None
    date_format: Annotated[str | dict[str, str], _or_by_column(_date_format)] | None = None
    missing: Annotated[tuple[str, ...] | dict[str, tuple[str, ...]], _or_by_column(_words)] | None = None


def with_file_keys(options: FileOptions, keys: FileKeys, home: str) -> FileOptions:
    given = {name: value for name in FileKeys.model_fields if (value := getattr(keys, name)) is not None}
    return replace(options, home=home, **given)
