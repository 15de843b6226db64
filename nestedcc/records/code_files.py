"""Find the codes in the file of a code list, which may be an export of ATLAS or OpenCodelists."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nestedcc.core.diagnostics import warn
from nestedcc.reading.changes import watch
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats.files import find_files, locate
from nestedcc.reading.options import FileOptions, warn_if_misread
from nestedcc.records.code_file_formats import ATLAS_SUFFIXES, Rows, read_rows

_HEADINGS = ("code", "codes", "concept_id")
_MAX_TITLE_ROWS = 5
# A heading of codes, as it is written. It must not match a code such as "opioid".
_CODE_HEADING = re.compile(r"(?i:.*codes?|(.*[_ .])?id|icd[-_ ]?\d*|atc|ctv3|snomed(ct)?|dmd|opcs\d?)|.*[a-z0-9]I[Dd]")
# The following headings are compared in lower case, without spaces or punctuation.
_EXPORT_HEADINGS = ["conceptid", "descendantconceptid", "dmdid", "ctv3id", "ctv3code", "icd10code", "icdcode"]
_EXPORT_HEADINGS += ["snomedid", "snomedcode", "snomedctcode", "readcode", "bnfcode", "atccode"]
_NOT_CODES = re.compile(
    r"conceptsetid|codelistid|ancestorconceptid|x|unnamed0|.*(term|name|desc|description|label|type)"
)
_EXCLUDED, _INCLUDED = ("isexcluded", "exclude", "excluded"), ("isincluded", "include", "included")
_ASKS_FOR_RELATED = ("descendants", "includedescendants", "mapped", "includemapped")
_YES, _NO = {"true", "t", "yes", "y", "1", "1.0", "x", "+"}, {"false", "f", "no", "n", "0", "0.0", "-"}
# Quotes around a code, and the forms '0123 and ="0123" in which spreadsheets keep a leading zero.
_QUOTES = re.compile("^(=?\"|['\u2018\u201c])+|[\"'\u2019\u201d]+$")


@dataclass
class ListedCodes:
    """The content of a code list.

    Attributes:
        codes: The codes to select.
        excluded: The codes that the list marks as excluded.
        other_cells: The cells outside the column of codes that could be codes too.
        files: The files that were read.
    """

    codes: list[str] = field(default_factory=list)
    excluded: list[str] = field(default_factory=list)
    other_cells: list[str] = field(default_factory=list)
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
        if (file := locate(path, folder)).suffix.lower() in ATLAS_SUFFIXES and file.is_file():
            watch(lambda: [file])
            files = [file]
        else:
            files = find_files(path, folder)
        lists = [_CodeFile(file, columns, options.version).listed() for file in files]
    # What one list excludes, another may still include.
    codes = dict.fromkeys(code for listed in lists for code in listed.codes)
    excluded = dict.fromkeys(code for listed in lists for code in listed.excluded if code not in codes)
    return ListedCodes(list(codes), list(excluded), [cell for listed in lists for cell in listed.other_cells], files)


class _CodeFile:
    """The rows of one file of codes, with its heading and its column of codes identified."""

    def __init__(self, file: Path, columns: Sequence[str], version: int) -> None:
        self._file, self._version = file, version
        rows, has_heading = read_rows(file, (*columns, *_HEADINGS, "Concept ID"), version)
        # R's write.table gives the row numbers no heading, not even an empty one.
        numbered = (row[0] == str(k) and len(row) == len(rows[0]) + 1 for k, row in enumerate(rows[1:], 1))
        if is_numbered := len(rows) > 1 and all(numbered):
            rows[0] = ["", *rows[0]]
        top, self._position = _find_heading(rows, columns)
        top = max(top, has_heading)
        heading = rows[top - 1] if top and rows else []
        above = rows[: max(top - 1, 0)]
        self._names, self._titles = list(map(_simplify, heading)), [cell for row in above for cell in row]
        rows = [[cell] for cell in rows[0]] if not top and len(rows) == 1 else rows[top:]
        self._rows = [row for row in rows if self._position < len(row) and _QUOTES.sub("", row[self._position])]
        # Only a heading such as code shows for certain that no other column was meant.
        self._is_certain = bool(heading) and self._names[self._position] in map(_simplify, (*columns, *_HEADINGS))
        folded = [name.casefold() for name in heading]
        plain = next((folded.index(name) for name in (*map(str.casefold, columns), *_HEADINGS) if name in folded), None)
        is_plain_choice = not any(heading[: self._position]) if plain is None else plain == self._position
        self._was_misread = is_numbered or not is_plain_choice or any(any(row[1:]) for row in above)

    def listed(self) -> ListedCodes:
        """Return the file's codes. It may hold several concept sets, each with its own exclusions."""
        written = [row[self._position] for row in self._rows]
        codes = _without_pandas_decimals([_QUOTES.sub("", code) for code in written])
        sets, flags = self._column(["conceptsetid"]) or [""] * len(codes), self._exclusions()
        excluded = {(name, code): None for name, code, flag in zip(sets, codes, flags, strict=True) if flag}
        included = [code for name, code in zip(sets, codes, strict=True) if (name, code) not in excluded]
        if len(set(sets)) > 1:
            warn(
                "concept_set.several", "To use only one of them, export it alone.", file=self._file, sets=len(set(sets))
            )
        self._warn_if_descendants_are_meant()
        if self._was_misread or excluded or codes != written:
            warn_if_misread("misread.code_list", self._version, self._file)
        if not self._is_certain:
            others = [cell for row in self._rows for k, cell in enumerate(row) if cell and k != self._position]
        else:
            others = self._column(["conceptcode"]) if self._names[self._position] == "conceptid" else []
        return ListedCodes(included, [code for _, code in excluded], [*self._titles, *filter(None, others)])

    def _column(self, headings: Collection[str]) -> list[str]:
        """Return the cells of the first column with one of these headings, or nothing if there is none."""
        k = next((k for k, name in enumerate(self._names) if name in headings), None)
        return [] if k is None else [row[k] if k < len(row) else "" for row in self._rows]

    def _exclusions(self) -> list[bool]:
        """Flag the rows that are marked as excluded. Warn about marks whose meaning is not clear."""
        excluding, including = ([cell.lower() for cell in self._column(names)] for names in (_EXCLUDED, _INCLUDED))
        if not any(marks := excluding or including):
            return [False] * len(self._rows)
        drop, keep = ({*_YES, *_EXCLUDED}, {*_NO, ""}) if excluding else ({*_NO, *_EXCLUDED}, {*_YES, *_INCLUDED})
        # If every row is excluded, this is the list of an exclusion criterion, and its marks say just that.
        if all(flags := [mark in drop for mark in marks]):
            flags, drop = [False] * len(marks), set()
        if unclear := [mark for mark in marks if mark not in drop and mark not in keep]:
            hint = (
                "They are used as listed codes. Write true or false in every row of that column, or remove the column."
            )
            warn("excluded_codes", hint, examples=[repr(unclear[0])], file=self._file, codes=len(unclear))
        return flags

    def _warn_if_descendants_are_meant(self) -> None:
        """Warn if the file defines a list in terms of a hierarchy, instead of giving all of its codes."""
        columns = filter(None, (self._column([name]) for name in _ASKS_FOR_RELATED))
        count = sum(any(cell.lower() in _YES for cell in cells) for cells in zip(*columns, strict=True))
        hint = "Export the concept set from ATLAS, and use the file includedConcepts.csv."
        if not count and set(marks := self._column(["isincluded"])) <= {"+", "-"}:
            count, hint = len(marks), "Download the full list from OpenCodelists as CSV, instead of its definition."
        if count:
            warn("concept_set.descendants", hint, file=self._file, codes=count)


def _find_heading(rows: Rows, columns: Sequence[str]) -> tuple[int, int]:
    """Return the number of rows above the codes, and the position of their column."""
    is_below_titles = True
    for k, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        # R and pandas write row numbers in the first column, without a heading.
        start = int(not row[0] and len(rows) > 1)
        # Below anything but titles, a cell such as icd10 is more likely to name a row's vocabulary.
        if (position := _code_column(row, start, columns if is_below_titles else ())) is not None:
            return k + 1, position
        # A title is a single cell of several words.
        if is_below_titles and (" " not in row[0] or any(row[1:])):
            if _CODE_HEADING.fullmatch(row[start]) or (start and not k):
                return k + 1, start
            is_below_titles = False
    # The first row may be an unknown heading or the first code. If a heading is read as a code, it matches nothing.
    return int(bool(rows and _CODE_HEADING.fullmatch(rows[0][0]))), 0


def _code_column(heading: Sequence[str], start: int, columns: Sequence[str]) -> int | None:
    """Return the position of the name in this row that stands for the codes, or None if the row has no such name."""
    names, table_column = list(map(_simplify, heading)), " ".join(columns).lower()
    preferred = list(map(_simplify, columns))
    # Athena calls the concept id Id, and the code in the original vocabulary Code.
    preferred += ["id"] * (table_column.endswith("concept_id") and {"id", "code", "domain"} <= set(names))
    preferred += ["code", "codes"]
    # A first column that may hold the codes is not passed over for a column that only exports have.
    is_export = names[start] == "conceptid" or bool(_NOT_CODES.fullmatch(names[start]))
    preferred += ["conceptcode"] * (is_export and bool(re.search("source_value|icd|atc|snomed", table_column)))
    preferred += ["conceptid"] * ("concept_id" in map(str.casefold, heading)) + _EXPORT_HEADINGS * is_export
    return next((names.index(name) for name in preferred if name in names), None)


def _without_pandas_decimals(codes: list[str]) -> list[str]:
    """Remove the .0 that pandas adds to whole numbers. An ICD-9 code has at most three digits before its dot."""
    are_floats = all(re.fullmatch(r"\d+\.0", code) for code in codes) and any(
        len(code) > len("999.0") for code in codes
    )
    return [code.removesuffix(".0") for code in codes] if are_floats else codes


def _simplify(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())
