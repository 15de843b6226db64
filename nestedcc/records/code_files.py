"""Read code lists from files, with or without a heading, including the exports of ATLAS and OpenCodelists."""

import csv
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TypeAlias

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.changes import watch
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats.compression import check_expanded_size, read_chunks
from nestedcc.reading.formats.files import find_files, format_of, locate
from nestedcc.reading.formats.text_bytes import decode_text
from nestedcc.reading.options import FileOptions, warn_if_misread
from nestedcc.reading.tables import open_stored
from nestedcc.reading.values import as_text

_Rows: TypeAlias = list[list[str]]

_HEADINGS = ("code", "codes", "concept_id")
_MAX_TITLE_ROWS = 5
# The following headings are compared in lower case, without spaces or punctuation. These name the codes in exports.
_EXPORT_HEADINGS = ["descendantconceptid", "dmdid", "ctv3id", "ctv3code", "icd10code", "icdcode", "snomedid"]
_EXPORT_HEADINGS += ["snomedcode", "snomedctcode", "readcode", "bnfcode", "atccode"]
_NOT_CODES = ("conceptsetid", "codelistid", "ancestorconceptid")
_EXCLUDED, _INCLUDED = ("isexcluded", "exclude", "excluded"), ("isincluded", "include", "included")
_EXPANDED = ("descendants", "includedescendants", "mapped", "includemapped")
_YES, _NO = ("true", "t", "yes", "y", "1", "x", "+"), ("false", "f", "no", "n", "0", "-")
# Any other heading of codes. It must not match a code such as "opioid".
_CODE_HEADING = re.compile(r"(?i:.*codes?|(.*[_ .])?id|icd[-_ ]?\d*|atc|ctv3|snomed(ct)?|dmd|opcs\d?)|.*[a-z0-9]I[Dd]")
# Quotes around a code, and the forms '0123 and ="0123" in which spreadsheets keep a leading zero.
_QUOTES = re.compile("^(=?\"|['\u2018\u201c])+|[\"'\u2019\u201d]+$")


@dataclass
class ListedCodes:
    """The content of a code list.

    Attributes:
        codes: The codes to select.
        excluded: The codes that the list marks as excluded.
        skipped: The cells outside the column of codes that could be codes too.
        files: The files that were read.
    """

    codes: list[str] = field(default_factory=list)
    excluded: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)


def read_code_list(path: str, folder: Path, columns: Sequence[str], options: FileOptions) -> ListedCodes:
    """Read the codes in a file, or in several files.

    Args:
        path: The file, folder or glob.
        folder: The folder that a relative path starts from.
        columns: The names of the code columns in the table of records. They are also accepted as a file's heading.
        options: The study's options for reading files.
    """
    with read_errors(path):
        if (file := locate(path, folder)).suffix.lower() in (".json", ".zip") and file.is_file():
            watch(lambda: [file])
            files = [file]
        else:
            files = find_files(path, folder)
        lists = [listed for file in files for listed in _lists_in(file, columns, options)]
    # What one list excludes, another may still include.
    codes = dict.fromkeys(code for listed in lists for code in listed.codes if code not in listed.excluded)
    excluded = dict.fromkeys(code for listed in lists for code in listed.excluded if code not in codes)
    return ListedCodes(list(codes), list(excluded), [cell for listed in lists for cell in listed.skipped], files)


def _lists_in(file: Path, columns: Sequence[str], options: FileOptions) -> list[ListedCodes]:
    """Read the lists in one file. There are several if it is an export of several concept sets."""
    rows, had_stray_quotes = _rows_of(file, columns)
    first, position = _find_heading(rows, columns)
    heading = rows[first - 1] if first else []
    names = list(map(_simplify, heading))
    titles, rows = [cell for row in rows[: max(first - 1, 0)] for cell in row], rows[first:]
    if not first and len(rows) == 1:
        rows = [[cell] for cell in rows[0]]

    def cells(row: Sequence[str], headings: Sequence[str]) -> list[str]:
        return [cell.lower() for name, cell in zip(names, row, strict=False) if name in headings]

    # Only a heading that the user has chosen shows for certain that no other column was meant.
    is_certain = bool(first) and names[position] in map(_simplify, (*columns, *_HEADINGS))
    lists: dict[tuple[str, ...], ListedCodes] = {}
    expanded = 0
    for row in (row for row in rows if position < len(row) and _QUOTES.sub("", row[position])):
        listed = lists.setdefault(tuple(cells(row, ["conceptsetid"])), ListedCodes(skipped=titles.copy()))
        is_excluded = {*cells(row, _EXCLUDED)} & {*_YES} or {*cells(row, _INCLUDED)} & {*_NO}
        (listed.excluded if is_excluded else listed.codes).append(code := _QUOTES.sub("", row[position]))
        had_stray_quotes |= code != row[position]
        expanded += bool({*cells(row, _EXPANDED)} & {*_YES})
        if not is_certain:
            listed.skipped += [cell for k, cell in enumerate(row) if cell and k != position]
        elif names[position] == "conceptid":
            listed.skipped += [cell.upper() for cell in cells(row, ["conceptcode"])]

    if expanded:
        warn("concept_set.descendants", "Use the file includedConcepts.csv of its export.", file=file, codes=expanded)
    if len(lists) > 1:
        warn("concept_set.several", "To use only one of them, export it alone.", file=file, sets=len(lists))
    plain_headings = (*map(str.lower, columns), *_HEADINGS)
    has_export_heading = any(heading[:position]) and heading[position].lower() not in plain_headings
    if had_stray_quotes or has_export_heading or any(listed.excluded for listed in lists.values()):
        warn_if_misread("misread.code_list", options.version, file)
    return list(lists.values())


def _find_heading(rows: _Rows, columns: Sequence[str]) -> tuple[int, int]:
    """Return the number of rows above the codes, and the position of their column."""
    # OMOP's source values are codes of the original vocabulary, and not concept ids.
    source_codes = ["conceptcode"] * any(name.lower().endswith("source_value") for name in columns)
    for k, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        names = list(map(_simplify, row))
        # R and pandas write row numbers in the first column, without a heading.
        first = int(not row[0] and len(rows) > 1)
        starts_with_codes = bool(_CODE_HEADING.fullmatch(row[first])) and names[first] not in _NOT_CODES
        preferred = [*map(_simplify, columns), "code", "codes", *source_codes, "conceptid"]
        for name in preferred + _EXPORT_HEADINGS * (not starts_with_codes):
            if name in names:
                return k + 1, names.index(name)
        # Only a title, which is a single cell of several words, is allowed above the heading.
        if " " not in row[0] or any(row[1:]):
            if starts_with_codes or (first and not k):
                return k + 1, first
            break
    # The first row may be an unknown heading or the first code. If a heading is read as a code, it matches nothing.
    return int(bool(rows and _CODE_HEADING.fullmatch(rows[0][0]))), 0


def _simplify(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _rows_of(file: Path, columns: Sequence[str]) -> tuple[_Rows, bool]:
    """Read a file as rows of trimmed cells, without blank rows. Also return whether it has stray quotes."""
    if file.suffix.lower() == ".json":
        return _concept_set_rows(file), False
    if file.suffix.lower() == ".zip":
        return _split_text(_included_concepts(file), file)
    if format_of(file) == "text":
        return _split_text(b"".join(read_chunks(file)), file)
    if format_of(file) == "workbook":
        from nestedcc.reading.formats.workbooks import read_list_sheet

        return read_list_sheet(file, (*columns, *_HEADINGS, "Concept ID")), False
    table = open_stored(str(file.absolute()), None, Path(), FileOptions())
    text = [as_text(column).fill_null("") for column in table.read(table.names, {}) if not column.dtype.is_nested()]
    heading = [column.name for column in text]
    if _find_heading([heading, heading], columns)[0] == 0:
        # This kind of file always has a heading, whatever it says.
        heading[0] = "first code"
    return [heading, *map(list, zip(*text, strict=True))], False


def _split_text(raw: bytes, file: Path) -> tuple[_Rows, bool]:
    """Split delimited text into rows. A quote is taken as an ordinary character if it would swallow further rows."""
    # Codes are ASCII letters and digits in any encoding, so only their descriptions can be decoded wrongly.
    text = decode_text(raw)
    # Use the first separator that occurs, because a description may contain any of the others.
    separator = (re.findall(r"[,;\t|]", re.sub(r'"[^"\r\n]*"', "", text)) or [","])[0]
    lines, rows, k, has_stray_quotes = re.split(r"\r\n|\r|\n", text), list[list[str]](), 0, False
    while k < len(lines):
        reader = csv.reader(_lines_from(lines, k), delimiter=separator, strict=True, skipinitialspace=True)
        as_written = lines[k].split(separator)
        try:
            row, length = next(reader), reader.line_num
        except csv.Error as error:
            if rows and len(as_written) != len(rows[-1]):
                hint = 'Put a cell that contains a quote in quotes, with the inner quote doubled: "5"" tall".'
                raise InputError(f"Line {k + 1} of the code list {file} is not CSV: {error}. {hint}") from None
            row, length = as_written, 1
        swallowed = (line for line in islice(lines, k + 1, k + length) if line.strip())
        if length > 1 and any(_is_row(line.split(separator), len(as_written)) for line in swallowed):
            row, length, has_stray_quotes = as_written, 1, True
        rows += [[cell.strip() for cell in row]] * any(map(str.strip, row))
        k += length
    return rows, has_stray_quotes


def _is_row(cells: Sequence[str], width: int) -> bool:
    """Check whether a line within a quoted cell looks like a row of the list, and not like more of a description."""
    return len(cells) == width and any(re.fullmatch(r'"?[\w.*-]*[\d.A-Z][\w.*-]*"?', cell.strip()) for cell in cells)


def _lines_from(lines: Sequence[str], first: int) -> Iterator[str]:
    return (f"{lines[k]}\n" for k in range(first, len(lines)))


def _concept_set_rows(file: Path) -> _Rows:
    """Convert the JSON of an ATLAS concept set expression to rows."""
    flags = ["isExcluded", "includeDescendants", "includeMapped"]
    try:
        content = json.loads(decode_text(file.read_bytes()))
        rows = [
            [item["concept"]["CONCEPT_ID"], item["concept"].get("CONCEPT_CODE") or "", *map(item.get, flags)]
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
