"""Read a sheet of an Excel workbook as cells of text, since one column may mix numbers, dates and text."""

import re
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import fastexcel
import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, first_line, suggest
from nestedcc.reading.formats.headers import ROWS_SEARCHED, column_names, header_row, warn_if_data_above
from nestedcc.reading.formats.sheet_xml import SheetXml, check_workbook_size
from nestedcc.reading.inference.number_forms import ANY_NUMBER, KINDS_OF_NUMBER
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import fold_case, make_unique
from nestedcc.reading.options import FileOptions

_ROW_LIMITS = (2**16, 2**20)
_ERRORS = {"NA": "#N/A", "Div0": "#DIV/0!", "Name": "#NAME?"}
# Excel keeps 15 significant digits.
_EXACT_LIMIT = 1e15


class Sheet:
    """The sheet of a workbook that holds the table."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path = path
        with _reading(path):
            check_workbook_size(path)
            self._book, self._xml = fastexcel.read_excel(path), SheetXml(path)
            self.sheet = self._find_sheet(options.sheet) if options.sheet is not None else self._guess_sheet(options)
            _check_size(path, self._xml, self.sheet)
            self._text, self._numbers = _load(self._book, self.sheet)
        top = _rows(self._text.head(ROWS_SEARCHED))
        if not any(map(any, top)):
            raise InputError(f"The sheet {self.sheet!r} of {path} is empty. Set sheet to the one with the data.")
        position = header_row(top, options.expected)[0]
        warn_if_data_above(top[:position], top[position], path)
        self._xml.warn_if_values_are_lost(self.sheet, position + 1)
        if self._text.height in _ROW_LIMITS:
            warn("full_sheet", sheet=self.sheet, file=path)
        below = self._text[position + 1 :]
        is_filled = below.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        self._rows = is_filled.arg_true() + position + 1
        named = zip(column_names(top[position]), top[position], below, strict=True)
        used = [(name, column.name) for name, heading, column in named if heading or column.count()]
        self.names = make_unique([name for name, _ in used], options.expected, path)
        self._positions = dict(zip(self.names, (position for _, position in used), strict=True))
        blank_rows = below.height - len(self._rows)
        self.notes = {"sheet": self.sheet, "header_line": position + 1, "blank_rows": blank_rows}

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return pl.DataFrame([self._column(name, name in codes) for name in names])

    def stated_rows(self) -> None:
        return None

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        yield self.read(names, codes)

    def _column(self, name: str, is_code: bool) -> pl.Series:
        """Return one column as text, in which each numeric cell keeps all of its digits."""
        text, numbers = (cells[self._positions[name]].gather(self._rows) for cells in (self._text, self._numbers))
        exact = numbers.cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
        exact = _in_scientific_notation(exact, numbers, _EXACT_LIMIT)
        if not is_code and (text.str.contains(ANY_NUMBER) | text.is_in(MISSING_WORDS) | numbers.is_not_null()).all():
            # The text 1.234 could mean 1234, but a numeric cell cannot. A trailing zero removes the ambiguity.
            exact = (exact + "0").zip_with(exact.str.contains(KINDS_OF_NUMBER["either point"]).fill_null(False), exact)
        return exact.fill_null(text).alias(name)

    def _find_sheet(self, sheet: str | int) -> str:
        """Find the sheet that the user has given by name or by number."""
        sheets = self._book.sheet_names
        by_name = [name for name in sheets if fold_case(name) == fold_case(str(sheet))]
        by_number = [name for number, name in enumerate(sheets, 1) if str(number) == str(sheet)]
        if matches := (by_number + by_name if isinstance(sheet, int) else by_name + by_number):
            return matches[0]
        raise InputError(f"{self._path} has no sheet {sheet!r}. {suggest(str(sheet), sheets, 'sheets')}")

    def _guess_sheet(self, options: FileOptions) -> str:
        """Choose the sheet that has the most expected column names. The other sheets are assumed to be notes."""
        if len(sheets := self._book.sheet_names) == 1:
            return sheets[0]
        for sheet in (unloadable := list(filter(self._xml.oversized_extent, sheets))):
            warn("skipped_sheet", sheet=sheet, file=self._path)
        sheets = [sheet for sheet in sheets if sheet not in unloadable] or sheets[:1]
        for sheet in sheets:
            _check_size(self._path, self._xml, sheet)
        tops = {sheet: _rows(_load_as(self._book, sheet, "string", ROWS_SEARCHED).to_polars()) for sheet in sheets}
        scores = {sheet: header_row(top, options.expected)[1] for sheet, top in tops.items() if any(map(any, top))}
        best = [sheet for sheet in scores if scores[sheet] == max(scores.values())] or sheets
        if len(best) > 1 and scores[best[0]]:
            raise InputError(
                f"{self._path} has several sheets that could be the table: {', '.join(best)}. "
                f"Add {options.setting('sheet', best[0])}. To use them all, combine their rows first."
            )
        return best[0]


def read_list_sheet(path: Path, expected: Sequence[str]) -> list[list[str]]:
    """Read the rows that are not blank from a workbook that holds a list.

    The list may have no header, and there is no key with which the user could name its sheet.
    """
    with _reading(path):
        check_workbook_size(path)
        book, xml = fastexcel.read_excel(path), SheetXml(path)
        for name in book.sheet_names:
            _check_size(path, xml, name)
        loaded = [zip(*_load(book, name), strict=True) for name in book.sheet_names]
    sheets = [pl.DataFrame([_in_scientific_notation(*cells, 2**53) for cells in columns]) for columns in loaded]
    filled = [[[cell.strip() for cell in row] for row in _rows(sheet) if any(row)] for sheet in sheets if sheet.height]
    filled = [rows for rows in filled if header_row(rows[:ROWS_SEARCHED], expected)[1]] or filled
    if len(filled) > 1:
        raise InputError(f"{path} has several sheets that could be the list. Save that one as a file of its own.")
    return filled[0] if filled else []


def _load(book: fastexcel.ExcelReader, sheet: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Load the sheet as two frames: every cell as text, and the numeric cells as numbers."""
    batch, errors = _load_as(book, sheet, "string").to_arrow_with_errors()
    text = [column.str.strip_chars().replace("", None) for column in pl.DataFrame(batch)]
    text = [column.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}") for column in text]
    # Otherwise an error cell such as #REF! would be read as an empty cell.
    error_cells = [(*error.offset_position, error.detail) for error in errors.errors] if errors else []
    for position in {column for _, column, _ in error_cells}:
        cells = [(row, _error_text(detail)) for row, column, detail in error_cells if column == position]
        text[position].scatter(*map(list, zip(*cells, strict=True)))
    # Read as text, a number is rounded to nine decimals. Reading as float also accepts booleans and text that looks
    # numeric. Reading as boolean accepts booleans and numbers, but no text. Together they identify the numbers.
    floats, flags = _load_as(book, sheet, "float").to_polars(), _load_as(book, sheet, "boolean").to_polars()
    numbers = [
        pl.select(pl.when(flag.is_not_null() & ~words.is_in(["true", "false"])).then(number)).to_series()
        for words, number, flag in zip(text, floats, flags, strict=True)
    ]
    return pl.DataFrame(text), pl.DataFrame(numbers)


def _load_as(
    book: fastexcel.ExcelReader, sheet: str, kind: fastexcel.DType, rows: int | None = None
) -> fastexcel.ExcelSheet:
    """Load a sheet with every cell converted to one type."""
    return book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind)


def _in_scientific_notation(text: pl.Series, numbers: pl.Series, limit: float) -> pl.Series:
    """Replace the text of each number from `limit` up, so that it cannot pass for an exact code or id."""
    is_long = numbers.abs() >= limit
    return text.scatter(is_long.arg_true(), [f"{number:.16e}" for number in numbers.filter(is_long)])


def _check_size(path: Path, xml: SheetXml, sheet: str) -> None:
    """Raise an InputError if the sheet has too many cells, or too much text, to load."""
    if corner := xml.oversized_extent(sheet):
        cause = f"The sheet {sheet!r} of {path} extends to cell {corner}, so it has too many cells to load."
        raise InputError(f"{cause} Delete any stray cells beyond the table, or save it as CSV.")
    xml.check_shared_text(sheet)


def _rows(cells: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in cells.iter_rows()]


def _error_text(detail: str) -> str:
    """Convert fastexcel's description of a cell error to the text that Excel shows, such as #REF!."""
    name = (re.findall(r"Error\((\w+)\)", detail) or ["error"])[0]
    return _ERRORS.get(name, f"#{name.upper()}!")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Raise an InputError that names the workbook if reading fails within the block."""
    try:
        yield
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read as a workbook: {first_line(error)}. Check that it is "
            "complete, with no password and no error such as #SPILL!. If it is really text, give it the extension .csv."
        ) from None
