"""A sheet of an Excel workbook, as cells of text. One column of it may mix numbers, dates and text."""

import re
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.formats.headers import ROWS_SEARCHED, column_names, header_row, question_title
from nestedcc.reading.formats.sheet_xml import SheetXml
from nestedcc.reading.inference.number_forms import ANY_NUMBER, KINDS_OF_NUMBER
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import folded, told_apart
from nestedcc.reading.options import FileOptions

_FULL_SHEETS = (2**16, 2**20)
_ERRORS = {"NA": "#N/A", "Div0": "#DIV/0!", "Name": "#NAME?"}
# Excel keeps 15 digits.
_EXACT = 1e15
_KINDS: tuple[fastexcel.DType, ...] = ("float", "boolean")


class Sheet:
    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path = path
        with _reading(path):
            self._book, self._xml = fastexcel.read_excel(path), SheetXml(path)
            self.sheet = self._named(options.sheet) if options.sheet is not None else self._likeliest(options)
            _check_extent(path, self._xml, self.sheet)
            self._text, self._numbers = self._load(self.sheet)
        top = _rows(self._text.head(ROWS_SEARCHED))
        if not any(map(any, top)):
            raise InputError(f"The sheet {self.sheet!r} of {path} is empty. Name the one with the data, as sheet.")
        place = header_row(top, options.expected)[0]
        question_title(top[:place], top[place], path)
        self._xml.question(self.sheet, place + 1)
        if self._text.height in _FULL_SHEETS:
            warn("full_sheet", sheet=self.sheet, file=path)
        below = self._text[place + 1 :]
        is_filled = below.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        self._rows = is_filled.arg_true() + place + 1
        named = zip(column_names(top[place]), top[place], below, strict=True)
        used = [(name, column.name) for name, heading, column in named if heading or column.count()]
        self.names = told_apart([name for name, _ in used], options.expected, path)
        self._places = dict(zip(self.names, (place for _, place in used), strict=True))
        self.notes: dict[str, Any] = {
            "sheet": self.sheet,
            "header_line": place + 1,
            "blank_rows": below.height - len(self._rows),
        }

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return pl.DataFrame([self._column(name, name in codes) for name in names])

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        yield self.read(names, codes)

    def _column(self, name: str, is_code: bool) -> pl.Series:
        text, numbers = (cells[self._places[name]].gather(self._rows) for cells in (self._text, self._numbers))
        is_long = numbers.abs() >= _EXACT
        exact = numbers.cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
        exact = exact.scatter(is_long.arg_true(), [f"{number:.16e}" for number in numbers.filter(is_long)])
        if not is_code and (text.str.contains(ANY_NUMBER) | text.is_in(MISSING_WORDS) | numbers.is_not_null()).all():
            # Unlike the text 1.234, the number is surely no thousand.
            exact = (exact + "0").zip_with(exact.str.contains(KINDS_OF_NUMBER["either point"]).fill_null(False), exact)
        return exact.fill_null(text).alias(name)

    def _load(self, sheet: str) -> tuple[pl.DataFrame, pl.DataFrame]:
        """All cells as text, and those that are numbers."""
        batch, errors = self._sheet(sheet, "string").to_arrow_with_errors()
        text = [column.str.strip_chars().replace("", None) for column in pl.DataFrame(batch)]
        text = [column.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}") for column in text]
        # A cell such as #REF! would pass for an empty one.
        faults = [(*error.offset_position, error.detail) for error in errors.errors] if errors else []
        for place in {column for _, column, _ in faults}:
            own = [(row, _error_text(detail)) for row, column, detail in faults if column == place]
            text[place].scatter(*map(list, zip(*own, strict=True)))
        # As text, fastexcel rounds a number to nine decimals. As a float it also takes text that looks like a
        # number, and true and false. As true or false, it takes those two and numbers, but no text.
        floats, flags = (self._sheet(sheet, kind).to_polars() for kind in _KINDS)
        numbers = [
            pl.select(pl.when(flag.is_not_null() & ~words.is_in(["true", "false"])).then(number)).to_series()
            for words, number, flag in zip(text, floats, flags, strict=True)
        ]
        return pl.DataFrame(text), pl.DataFrame(numbers)

    def _sheet(self, sheet: str, kind: fastexcel.DType, rows: int | None = None) -> fastexcel.ExcelSheet:
        return self._book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind)

    def _named(self, sheet: str | int) -> str:
        sheets = self._book.sheet_names
        by_name = [name for name in sheets if folded(name) == folded(str(sheet))]
        by_number = [name for number, name in enumerate(sheets, 1) if str(number) == str(sheet)]
        if found := (by_number + by_name if isinstance(sheet, int) else by_name + by_number):
            return found[0]
        raise InputError(f"{self._path} has no sheet {sheet!r}. {suggest(str(sheet), sheets, 'sheets')}")

    def _likeliest(self, options: FileOptions) -> str:
        """The sheet with most of the expected names. The others are taken for notes."""
        if len(sheets := self._book.sheet_names) == 1:
            return sheets[0]
        for sheet in (unloadable := list(filter(self._xml.far_corner, sheets))):
            warn("skipped_sheet", sheet=sheet, file=self._path)
        sheets = [sheet for sheet in sheets if sheet not in unloadable] or sheets[:1]
        _check_extent(self._path, self._xml, sheets[0])
        tops = {sheet: _rows(self._sheet(sheet, "string", ROWS_SEARCHED).to_polars()) for sheet in sheets}
        found = {sheet: header_row(top, options.expected)[1] for sheet, top in tops.items() if any(map(any, top))}
        best = [sheet for sheet in found if found[sheet] == max(found.values())] or sheets
        if len(best) > 1 and found[best[0]]:
            raise InputError(
                f"{self._path} has several sheets that could be the table: {', '.join(best)}. "
                f"Add {options.setting('sheet', best[0])}. To use them all, put their rows together first."
            )
        return best[0]


def only_sheet(path: Path, expected: Sequence[str]) -> list[list[str]]:
    """Every row that is not blank, of a list that may have no header, and for which no key can name a sheet."""
    with _reading(path):
        book, xml = fastexcel.read_excel(path), SheetXml(path)
        for name in book.sheet_names:
            _check_extent(path, xml, name)
        sheets = [book.load_sheet(name, header_row=None, dtypes="string").to_polars() for name in book.sheet_names]
    filled = [[[cell.strip() for cell in row] for row in _rows(sheet) if any(row)] for sheet in sheets if sheet.height]
    filled = [rows for rows in filled if header_row(rows[:ROWS_SEARCHED], expected)[1]] or filled
    if len(filled) > 1:
        raise InputError(f"{path} has several sheets that could be the list. Save that one as a file of its own.")
    return filled[0] if filled else []


def _check_extent(path: Path, xml: SheetXml, sheet: str) -> None:
    if corner := xml.far_corner(sheet):
        raise InputError(
            f"The sheet {sheet!r} of {path} reaches to {corner}, which is too many cells to load. "
            "Delete any stray cells beyond the table, or save it as CSV."
        )


def _rows(cells: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in cells.iter_rows()]


def _error_text(detail: str) -> str:
    name = (re.findall(r"Error\((\w+)\)", detail) or ["error"])[0]
    return _ERRORS.get(name, f"#{name.upper()}!")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read as a workbook: {str(error).splitlines()[0].rstrip('.')}. Check that it is whole, "
            "and has no password and no error such as #SPILL!. If it is really text, give it the ending .csv."
        ) from None
