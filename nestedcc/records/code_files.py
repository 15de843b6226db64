"""Read code lists from files, with or without a heading and descriptions."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

from nestedcc.core.errors import InputError
from nestedcc.reading.formats.files import format_of
from nestedcc.reading.formats.text_bytes import decode_text, open_decompressed
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import open_stored
from nestedcc.reading.values import as_text

_HEADINGS = ("code", "codes", "concept_id")
_MAX_TITLE_ROWS = 5


def read_codes(file: Path, column: str) -> tuple[list[str], list[str]]:
    """Read the codes in a file.

    Args:
        file: The file of codes.
        column: The name of the code column in the table of records. It is also accepted as the file's heading.

    Returns:
        The codes, and the cells that were skipped without a heading to show that they are not codes.
    """
    if format_of(file) == "workbook":
        from nestedcc.reading.formats.workbooks import read_list_sheet

        rows = read_list_sheet(file, (column, *_HEADINGS))
    elif format_of(file) == "text":
        rows = _cells(file)
    else:
        table = open_stored(str(file.absolute()), None, Path(), FileOptions())
        frame = table.read([table.names[_code_column(table.names, column) or 0]], {})
        return [code for code in as_text(frame.to_series()) if code], []
    if not rows:
        return [], []
    for k, heading in enumerate(rows[:_MAX_TITLE_ROWS]):
        if (position := _code_column(heading, column)) is not None:
            codes = [row[position] for row in rows[k + 1 :] if position < len(row) and row[position]]
            return codes, [cell for row in rows[:k] for cell in row if cell]
        # Only a title, which is a single cell of several words, is allowed above the heading.
        if " " not in heading[0] or any(heading[1:]):
            break
    if len(rows) == 1:
        return [cell for cell in rows[0] if cell], []
    if not rows[0][0]:
        # R and pandas write row numbers in the first column, without a heading.
        rows = [row[1:] for row in rows[1:] if row[1:]]
    # The first row may be an unknown heading or the first code. If a heading is read as a code, it matches nothing.
    return [row[0] for row in rows if row[0]], [cell for row in rows for cell in row[1:] if cell]


def _code_column(headings: Sequence[str], column: str) -> int | None:
    """Return the position of the heading that names the code column, or None if there is none."""
    folded = [heading.casefold() for heading in headings]
    return next((folded.index(name) for name in (column.casefold(), *_HEADINGS) if name in folded), None)


def _cells(file: Path) -> list[list[str]]:
    """Read a delimited text file as rows of trimmed cells, without its blank rows."""
    with open_decompressed(file) as opened:
        # Codes are ASCII letters and digits in any encoding, so only their descriptions can be decoded wrongly.
        text = decode_text(opened.read())
    # Use the first separator that occurs, because a description may contain any of the others.
    separator = (re.findall(r"[,;\t|]", re.sub(r'"[^"]*"', "", text)) or [","])[0]
    try:
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))]
    except csv.Error as error:
        raise InputError(f"The code list {file} is not CSV: {error}. Check its quotes.") from None
