"""Find the codes in the file of a code list, which may be an export of ATLAS or OpenCodelists."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.changes import watch
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats.files import find_files, locate
from nestedcc.reading.options import FileOptions, warn_if_misread
from nestedcc.records.code_file_formats import ATLAS_SUFFIXES, Rows, read_rows
from nestedcc.study.records import RecordTable, code_columns

# The prefix of a code list that comes with nestedcc.
BUNDLED = "nestedcc:"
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
_ASKS_FOR_DESCENDANTS, _ASKS_FOR_MAPPED = ("descendants", "includedescendants"), ("mapped", "includemapped")
_YES, _NO = {"true", "t", "yes", "y", "1", "1.0", "x", "+"}, {"false", "f", "no", "n", "0", "0.0", "-"}
# Quotes around a code, and the forms '0123 and ="0123" in which spreadsheets keep a leading zero.
_QUOTES = re.compile("^(=?\"|['\u2018\u201c])+|[\"'\u2019\u201d]+$")


class Entry(NamedTuple):
    """One row of a code list.

    Attributes:
        code: The code, or a prefix followed by *.
        is_excluded: Whether the row is marked as excluded.
        has_descendants: Whether the code also stands for its descendants, which have not been looked up yet.
        origin: The file and the concept set of the row. An exclusion applies only there.
        cells: The row's cells in the further columns that the study uses, by their headings.
    """

    code: str
    is_excluded: bool = False
    has_descendants: bool = False
    origin: tuple[str, str] = ("", "")
    cells: Mapping[str, str] = {}


@dataclass(frozen=True)
class ListedCodes:
    """The content of a code list.

    Attributes:
        entries: Its rows.
        other_cells: The cells outside the column of codes that could be codes too.
        files: The files that were read, apart from those that come with nestedcc.
        allows_unused: Whether most of its codes are expected to have no record, as with a concept's descendants.
        is_concept_set: Whether it is from ATLAS, and so says for itself which descendants count.
    """

    entries: list[Entry]
    other_cells: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    allows_unused: bool = False
    is_concept_set: bool = False

    @property
    def included(self) -> list[Entry]:
        """The rows whose codes are selected. What one file or concept set excludes, another may still include."""
        excluded = {(entry.origin, entry.code) for entry in self.entries if entry.is_excluded}
        return [entry for entry in self.entries if (entry.origin, entry.code) not in excluded]

    @property
    def codes(self) -> list[str]:
        """The distinct codes to select."""
        return list(dict.fromkeys(entry.code for entry in self.included))

    @property
    def excluded(self) -> list[str]:
        """The distinct codes that the list marks as excluded, and does not also select."""
        codes = set(self.codes)
        return list(dict.fromkeys(entry.code for entry in self.entries if entry.code not in codes))


def read_code_list(
    path: str, folder: Path, table: RecordTable, options: FileOptions, further: Mapping[str, bool]
) -> ListedCodes:
    """Read the codes in a file, or in several files.

    Args:
        path: The file, folder or glob, or the name of a list that comes with nestedcc.
        folder: The folder that a relative path starts from.
        table: The table of records. The names of its code columns are also accepted as a file's heading.
        options: The study's options for reading files.
        further: The headings of further columns to read, each with whether it is required.
    """
    is_bundled = path.startswith(BUNDLED)
    with read_errors(path):
        if is_bundled:
            files = [_bundled_file(path)]
        elif (file := locate(path, folder)).suffix.lower() in ATLAS_SUFFIXES and file.is_file():
            watch(lambda: [file])
            files = [file]
        else:
            files = find_files(path, folder)
        lists = [_CodeFile(file, table, options.version).listed(further) for file in files]
    entries = [entry for listed in lists for entry in listed.entries]
    other_cells = [cell for listed in lists for cell in listed.other_cells]
    is_concept_set = any(listed.is_concept_set for listed in lists)
    return ListedCodes(entries, other_cells, [] if is_bundled else files, is_bundled, is_concept_set)


def _bundled_file(path: str) -> Path:
    """Find a code list that comes with nestedcc."""
    files = {f"{BUNDLED}{file.name}": file for file in Path(__file__).with_name("code_lists").glob("*.csv")}
    if path not in files:
        raise InputError(f"nestedcc has no code list {path!r}. {suggest(path, sorted(files), 'lists')}")
    return files[path]


class _CodeFile:
    """The rows of one file of codes, with its heading and its column of codes identified."""

    def __init__(self, file: Path, table: RecordTable, version: int) -> None:
        self._file, self._version, columns = file, version, code_columns(table)
        self._has_hierarchy = table.ancestors is not None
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

    def listed(self, further: Mapping[str, bool]) -> ListedCodes:
        """Return the file's codes. It may hold several concept sets, each with its own exclusions."""
        written = [row[self._position] for row in self._rows]
        codes = _without_pandas_decimals([_QUOTES.sub("", code) for code in written])
        sets, flags = self._column(["conceptsetid"]) or [""] * len(codes), self._exclusions()
        descend = [self._has_hierarchy and flag for flag in self._marked(_ASKS_FOR_DESCENDANTS)]
        columns = {heading: self._column([_simplify(heading)]) for heading in further}
        for heading in (heading for heading in further if further[heading] and codes and not columns[heading]):
            hint = suggest(heading, self._names, "columns") if self._names else "Give the file a row of headings."
            raise InputError(f"The code list {self._file} has no column {heading!r}. {hint}")
        entries = [
            Entry(code, flags[k], descend[k], (str(self._file), sets[k]), _cells_at(columns, k))
            for k, code in enumerate(codes)
        ]
        if len(set(sets)) > 1:
            warn(
                "concept_set.several", "To use only one of them, export it alone.", file=self._file, sets=len(set(sets))
            )
        self._warn_if_descendants_are_meant()
        if self._was_misread or any(flags) or codes != written:
            warn_if_misread("misread.code_list", self._version, self._file)
        if not self._is_certain:
            others = [cell for row in self._rows for k, cell in enumerate(row) if cell and k != self._position]
        else:
            others = self._column(["conceptcode"]) if self._names[self._position] == "conceptid" else []
        is_concept_set = bool({"conceptsetid", *_ASKS_FOR_DESCENDANTS} & set(self._names))
        return ListedCodes(entries, [*self._titles, *filter(None, others)], is_concept_set=is_concept_set)

    def _column(self, headings: Collection[str]) -> list[str]:
        """Return the cells of the first column with one of these headings, or nothing if there is none."""
        k = next((k for k, name in enumerate(self._names) if name in headings), None)
        return [] if k is None else [row[k] if k < len(row) else "" for row in self._rows]

    def _marked(self, headings: Sequence[str]) -> list[bool]:
        """Flag the rows that say yes in any column with one of these headings."""
        columns = [column for name in headings if (column := self._column([name]))]
        return [any(column[k].lower() in _YES for column in columns) for k in range(len(self._rows))]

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
        count = sum(self._marked([*_ASKS_FOR_MAPPED, *(() if self._has_hierarchy else _ASKS_FOR_DESCENDANTS)]))
        hint = "Export the concept set from ATLAS, and use the file includedConcepts.csv."
        hint += " For descendants, you can instead add ancestors to the table of records." * (not self._has_hierarchy)
        if not count and set(marks := self._column(["isincluded"])) <= {"+", "-"}:
            count, hint = len(marks), "Download the full list from OpenCodelists as CSV, instead of its definition."
        if count:
            warn("concept_set.descendants", hint, file=self._file, codes=count)


def _cells_at(columns: Mapping[str, list[str]], row: int) -> dict[str, str]:
    return {heading: cells[row] if cells else "" for heading, cells in columns.items()}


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
