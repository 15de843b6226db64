"""Code lists: exact codes and prefixes, from the study or from a file."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from nestedcc.arrays import Flags
from nestedcc.errors import InputError
from nestedcc.notices import warn
from nestedcc.reading.failures import reading
from nestedcc.reading.file_tables import Files
from nestedcc.reading.files import find_files, format_of
from nestedcc.reading.values import widened

_HEADINGS = ("code", "codes", "concept_id")
_MOST_CODES_SHOWN = 10


def as_codes(column: pl.Series, exact: bool) -> pl.Series:
    """Codes as the text that is compared: trimmed and, unless `exact`, in capitals and without dots."""
    text = widened(column).cast(pl.String).str.strip_chars()
    if column.dtype.is_float():
        text = text.str.strip_suffix(".0")
    return text if exact else text.str.to_uppercase().str.replace_all(".", "", literal=True)


class CodeList:
    """`given` lists the codes, or names their file. `column` is the name of the table's column of codes."""

    def __init__(self, key: str, given: Sequence[str] | str, column: str, exact: bool, folder: Path) -> None:
        self._key = key
        self.files: list[Path] = []
        codes = given
        if isinstance(given, str):
            with reading(given):
                self.files = find_files(given, folder)
                codes = list(dict.fromkeys(code for file in self.files for code in _read(file, column)))
            if not codes:
                raise InputError(f"{key}.codes: {given} holds no code. Put one on each line.")
        self._written = pl.Series(list(codes), dtype=pl.String)
        self._stems = as_codes(self._written.str.strip_suffix("*"), exact)
        for code in self._written.filter(self._stems.str.contains("*", literal=True)):
            raise InputError(f'{key}.codes: in {code!r}, * is not at the end. Write prefixes, such as "I63*".')
        # An exact code is compared whole, which -1 stands for.
        is_prefix = self._written.str.ends_with("*").to_numpy()
        self._lengths = np.where(is_prefix, self._stems.str.len_chars().cast(pl.Int64).to_numpy(), -1)

    def matches(self, codes: pl.Series) -> Flags:
        """`codes` come from `as_codes`."""
        found = np.zeros(len(codes), np.bool_)
        for length in np.unique(self._lengths).tolist():
            stems = self._stems.filter(self._lengths == length)
            found |= _heads(codes, length).is_in(stems.implode()).fill_null(False).to_numpy()
        return found

    def report(self, table: str, codes: pl.Series, rows: pl.Series) -> dict[str, int]:
        """How many rows each code matches, given each of the table's codes and its number of rows."""
        counts = np.zeros(len(self._stems), np.int64)
        for length in np.unique(self._lengths).tolist():
            totals = pl.DataFrame({"stem": _heads(codes, length), "rows": rows}).group_by("stem").sum()
            stems = self._stems.filter(self._lengths == length)
            counts[self._lengths == length] = stems.replace_strict(totals["stem"], totals["rows"], default=0)
        if len(idle := self._written.filter(counts == 0)):
            shown = ", ".join(map(repr, idle.head(_MOST_CODES_SHOWN)))
            if len(idle) > _MOST_CODES_SHOWN:
                shown += f" and {len(idle) - _MOST_CODES_SHOWN:,} more"
            stem, mend = self._stems.filter(counts == 0)[0], ""
            if len(longer := codes.filter(codes.str.starts_with(stem))):
                mend = f' It has {longer.min()!r}; to take all that begin so, write "{idle[0]}*".'
            elif codes.count():
                mend = f" Its codes look like {codes.filter(rows == rows.filter(codes.is_not_null()).max()).min()!r}."
            warn(f"{self._key}.codes: no record of {table} has {shown}.{mend}")
        return dict(zip(self._written, counts.tolist(), strict=True))


def _heads(codes: pl.Series, length: int) -> pl.Series:
    return codes if length < 0 else codes.str.head(length)


def _read(file: Path, column: str) -> list[str]:
    """The column under a heading that marks it as the codes', or else the first."""
    if format_of(file) == "text":
        rows = _cells(file)
    else:
        table = Files(str(file.absolute()), Path())
        frame = table.read([table.names[_marked(table.names, column) or 0]])
        return [code for code in as_codes(frame.to_series(), exact=True) if code]
    marked = _marked(rows[0], column) if rows else None
    # An unknown heading may be the first code of a list without one. Taken as a code, at worst it matches nothing.
    cells = [row[0] for row in rows] if marked is None else [row[marked] for row in rows[1:] if marked < len(row)]
    return [cell for cell in cells if cell]


def _marked(headings: Sequence[str], column: str) -> int | None:
    folded = [heading.casefold() for heading in headings]
    return next((folded.index(name) for name in (column.casefold(), *_HEADINGS) if name in folded), None)


def _cells(file: Path) -> list[list[str]]:
    raw = file.read_bytes()
    # Codes are plain letters and digits in any code page; only their descriptions can come out wrong.
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = [line for line in text.splitlines() if line.strip()]
    # A description may hold a comma in a file that tabs or semicolons divide.
    separator = next((sign for sign in "\t;|" if lines and all(sign in line for line in lines)), ",")
    try:
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))]
    except csv.Error as error:
        raise InputError(f"The code list {file} is not CSV: {error}. Check its quotes.") from None
