"""Files of codes, with or without a heading and descriptions."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

from nestedcc.errors import InputError
from nestedcc.reading.file_tables import Files
from nestedcc.reading.files import format_of, marked_encoding
from nestedcc.reading.values import as_text

_HEADINGS = ("code", "codes", "concept_id")


def read_codes(file: Path, column: str) -> tuple[list[str], list[str]]:
    """The codes and, if no heading says which those are, the cells that were passed over.

    `column` is the name of the column of codes in the table of records.
    """
    if format_of(file) != "text":
        table = Files(str(file.absolute()), Path())
        frame = table.read([table.names[_marked(table.names, column) or 0]])
        return [code for code in as_text(frame.to_series()) if code], []
    rows = _cells(file)
    if not rows:
        return [], []
    if (marked := _marked(rows[0], column)) is not None:
        return [row[marked] for row in rows[1:] if marked < len(row) and row[marked]], []
    if len(rows) == 1:
        return [cell for cell in rows[0] if cell], []
    if not rows[0][0]:
        # R and pandas put the rows' numbers first, under no heading.
        rows = [row[1:] for row in rows[1:] if row[1:]]
    # An unknown heading may be the first code of a list without one. Taken as a code, at worst it matches nothing.
    return [row[0] for row in rows if row[0]], [cell for row in rows for cell in row[1:] if cell]


def _marked(headings: Sequence[str], column: str) -> int | None:
    folded = [heading.casefold() for heading in headings]
    return next((folded.index(name) for name in (column.casefold(), *_HEADINGS) if name in folded), None)


def _cells(file: Path) -> list[list[str]]:
    raw = file.read_bytes()
    # Codes are plain letters and digits in any code page; only their descriptions can come out wrong.
    text = raw.decode(marked_encoding(raw), errors="replace")
    # The first that occurs, since a description may hold any of the others.
    separator = (re.findall(r"[,;\t|]", re.sub(r'"[^"]*"', "", text)) or [","])[0]
    try:
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))]
    except csv.Error as error:
        raise InputError(f"The code list {file} is not CSV: {error}. Check its quotes.") from None
