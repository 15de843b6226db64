"""Read the file of a code list as rows of cells, in any of its formats."""

import csv
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.formats.compression import check_expanded_size, read_chunks
from nestedcc.reading.formats.files import format_of
from nestedcc.reading.formats.text_bytes import decode_text
from nestedcc.reading.options import FileOptions, warn_if_misread
from nestedcc.reading.tables import open_stored
from nestedcc.reading.values import as_text

Rows: TypeAlias = list[list[str]]

ATLAS_SUFFIXES = (".json", ".zip")
_LIKE_A_CODE = re.compile(r"[\w.*-]*[\d.][\w.*-]*|[XY]\w{4}")


def read_rows(file: Path, headings: Sequence[str], version: int) -> tuple[Rows, bool]:
    """Read a file as rows of trimmed cells, without blank rows.

    Args:
        file: The file.
        headings: The likely headings of the codes, by which the sheet of a workbook is chosen.
        version: The version of the reading rules.

    Returns:
        The rows, and whether the format guarantees that the first one is a heading.
    """
    if file.suffix.lower() == ".json":
        return _concept_set_rows(file), True
    if file.suffix.lower() == ".zip":
        return _split_text(_included_concepts(file), file, version), True
    if format_of(file) == "text":
        return _split_text(b"".join(read_chunks(file)), file, version), False
    if format_of(file) == "workbook":
        from nestedcc.reading.formats.workbooks import read_list_sheet

        return read_list_sheet(file, headings), False
    table = open_stored(str(file.absolute()), None, Path(), FileOptions())
    text = [as_text(column).fill_null("") for column in table.read(table.names, {}) if not column.dtype.is_nested()]
    return [[column.name for column in text], *map(list, zip(*text, strict=True))] * bool(text), True


def _split_text(raw: bytes, file: Path, version: int) -> Rows:
    """Split delimited text into rows. A quote is taken as an ordinary character if it would swallow further rows."""
    # Codes are ASCII letters and digits in any encoding, so only their descriptions can be decoded wrongly.
    text = decode_text(raw)
    # Use the first separator that occurs, because a description may contain any of the others.
    separator = (re.findall(r"[,;\t|]", re.sub(r'"[^"\r\n]*"', "", text)) or [","])[0]
    lines, rows, k = re.split(r"\r\n|\r|\n", text), list[list[str]](), 0
    stray, doubtful = list[str](), list[str]()
    while k < len(lines):
        reader = csv.reader(_lines_from(lines, k), delimiter=separator, strict=True, skipinitialspace=True)
        unquoted = lines[k].split(separator)
        try:
            row, length = next(reader), reader.line_num
        except csv.Error as error:
            if rows and len(unquoted) != len(rows[-1]):
                hint = 'Put a cell that contains a quote in quotes, with the inner quote doubled: "5"" tall".'
                raise InputError(f"Line {k + 1} of the code list {file} is not CSV: {error}. {hint}") from None
            row, length = unquoted, 1
        within = [line.rstrip('"').split(separator) for line in lines[k + 1 : k + length] if line.strip()]
        if within and all(_is_row(cells, len(unquoted), separator) for cells in within):
            row, length = unquoted, 1
            stray.append(f"on line {k + 1}")
        elif any(len(cells) > 1 or " " not in cells[0] for cells in within):
            doubtful.append(f"on line {k + 1}")
        rows += [[cell.strip() for cell in row]] * any(map(str.strip, row))
        k += length
    if stray:
        warn_if_misread("misread.code_list", version, file)
    # Files with tabs rarely have quoted cells at all, so there the reading is hardly in doubt.
    if stray and separator != "\t":
        hint = "If they are part of a description, put that on one line."
        warn("unclosed_quote.ignored", hint, examples=stray[:1], file=file)
    if doubtful:
        warn("unclosed_quote", "If they are rows, remove the quote.", examples=doubtful[:1], file=file)
    return rows


def _is_row(cells: Sequence[str], width: int, separator: str) -> bool:
    """Check whether a line within a quoted cell looks like a row of the list, and not like more of a description."""
    if separator == "\t" and len(cells) == width > 1:
        return True
    # In a description, a space follows a comma.
    if len(cells) > 1 and cells[1].startswith(" "):
        return False
    return any(map(_LIKE_A_CODE.fullmatch, cells if len(cells) == width else cells[:1]))


def _lines_from(lines: Sequence[str], first: int) -> Iterator[str]:
    return (f"{lines[k]}\n" for k in range(first, len(lines)))


def _concept_set_rows(file: Path) -> Rows:
    """Convert the JSON of an ATLAS concept set expression to rows."""
    flags = ["isExcluded", "includeDescendants", "includeMapped"]
    try:
        content = json.loads(decode_text(file.read_bytes()))
        rows = [
            [
                item["concept"]["CONCEPT_ID"],
                item["concept"].get("CONCEPT_CODE") or "",
                *(item.get(flag, False) for flag in flags),
            ]
            for item in content.get("expression", content)["items"]
        ]
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"{file} is not an ATLAS concept set. Save the codes as CSV, one on each line.") from None
    return [["concept_id", "concept_code", *flags], *([str(cell) for cell in row] for row in rows)]


def _included_concepts(file: Path) -> bytes:
    """Read the list of concepts from the archive that ATLAS exports."""
    try:
        with zipfile.ZipFile(file) as archive:
            check_expanded_size(file, archive.getinfo("includedConcepts.csv").file_size, "unpack it")
            return archive.read("includedConcepts.csv")
    except (KeyError, zipfile.BadZipFile):
        raise InputError(f"{file} is not an export of ATLAS. Unpack it, and name the file with the codes.") from None
