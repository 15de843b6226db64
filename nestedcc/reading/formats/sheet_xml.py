"""Read the details of an .xlsx sheet that its XML shows but fastexcel does not."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from nestedcc.core.diagnostics import warn
from nestedcc.reading.formats.compression import check_expanded_size, expansion_limit

# A sheet is loaded as one rectangle, at about 32 bytes for each cell, whether it is filled or not.
_MAX_CELLS = 200_000_000
_MAX_SPARSE_CELLS = 5_000_000
_CHUNK_BYTES = 1 << 22
_MAX_DEFLATE_RATIO, _SAVE_AS_CSV = 1032, "save the table as CSV"
_SHARED_TEXT = re.compile(rb't="s"[^>]*>\s*<(?:\w+:)?v>([0-9]{1,9})<')
_LONG_TEXT_BYTES = 500
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)([0-9]+)"[^>]*(?<!/)>')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_NO_RESULT = re.compile(rb"(?:</f>|<f [^>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")
_MERGED_ROWS = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+([0-9]+):[A-Z]+([0-9]+))"')


def check_workbook_size(path: Path) -> None:
    """Raise an InputError if a workbook that is a ZIP archive would expand beyond the limit."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_expanded_size(path, sum(member.file_size for member in archive.infolist()), _SAVE_AS_CSV)
        # fastexcel does not stop at the stated sizes. zipfile does, and then finds that the checksum is wrong.
        if _MAX_DEFLATE_RATIO * path.stat().st_size > expansion_limit(path) and (damaged := archive.testzip()):
            raise zipfile.BadZipFile(f"its part {damaged} is damaged")


class SheetXml:
    """The XML of a workbook's sheets. It finds nothing in a workbook that is damaged or in another format."""

    def __init__(self, path: Path) -> None:
        self._path, self._members = path, dict[str, zipfile.ZipInfo]()
        self._is_uncalculated = False
        with suppress(zipfile.BadZipFile, KeyError, ElementTree.ParseError), zipfile.ZipFile(path) as archive:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            targets = {link.attrib["Id"]: link.attrib["Target"].lstrip("/").removeprefix("xl/") for link in links}
            for sheet in book.iterfind(".//{*}sheet"):
                link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
                self._members[sheet.attrib["name"]] = archive.getinfo(f"xl/{targets[link]}")
            # Programs that cannot calculate formulas request a calculation on opening, and store 0 until then.
            self._is_uncalculated = book.find(".//{*}calcPr[@fullCalcOnLoad='1']") is not None

    def oversized_extent(self, sheet: str) -> str | None:
        """Return the last column and row, such as "XFD1048576", if the sheet has too many cells to load."""
        if sheet not in self._members:
            return None
        limit = min(max(self._members[sheet].file_size, _MAX_SPARSE_CELLS), _MAX_CELLS)
        declared = re.search(rb'dimension ref="[A-Z0-9]+:([A-Z]+)([0-9]+)"', next(self._chunks(sheet), b""))
        if declared and _column_number(declared[1]) * int(declared[2]) <= limit:
            return None
        # The declared range also includes cells that are only coloured, so look for the filled ones.
        column, row = b"A", 1
        for chunk in self._chunks(sheet):
            cells = _FILLED_CELL.findall(chunk)
            column = max({column, *(letters for letters, _ in cells)}, key=_column_number)
            row = max(row, int(cells[-1][1])) if cells else row
        return f"{column.decode()}{row}" if _column_number(column) * row > limit else None

    def check_shared_text(self, sheet: str) -> None:
        """Raise an InputError if the sheet has too much text. The file stores repeated text only once."""
        if sheet not in self._members:
            return
        with suppress(KeyError), zipfile.ZipFile(self._path) as archive:
            sizes = [len(item) for item in re.split(rb"<(?:\w+:)?si\b", archive.read("xl/sharedStrings.xml"))[1:]]
            if max(sizes, default=0) > _LONG_TEXT_BYTES:
                used = (int(number) for chunk in self._chunks(sheet) for number in _SHARED_TEXT.findall(chunk))
                check_expanded_size(self._path, sum(sizes[k] for k in used if k < len(sizes)), _SAVE_AS_CSV)

    def warn_if_values_are_lost(self, sheet: str, header_row: int) -> None:
        """Warn about formulas without results, and about cells below the header that are merged across rows."""
        for chunk in self._chunks(sheet) if sheet in self._members else ():
            if _FORMULA.search(chunk) and (self._is_uncalculated or _lacks_a_result(chunk)):
                hint = "They are read as missing or as 0. If the study uses them, open and save the workbook in Excel."
                warn("uncalculated_formulas", hint, sheet=sheet, file=self._path)
            merged = (match for match in _MERGED_ROWS.finditer(chunk) if header_row < int(match[2]) < int(match[3]))
            if match := next(merged, None):
                hint = "Only the first row has the value. If the study uses them, unmerge them and fill each row."
                warn("merged_cells", hint, examples=[match[1].decode()], sheet=sheet, file=self._path)

    def _chunks(self, sheet: str) -> Iterator[bytes]:
        """Yield the XML of a sheet in chunks that end at the end of a row."""
        with zipfile.ZipFile(self._path) as archive, archive.open(self._members[sheet]) as member:
            rest = b""
            while chunk := member.read(_CHUNK_BYTES):
                rows, end, rest = (rest + chunk).rpartition(b"row>")
                yield rows + end
            yield rest


def _lacks_a_result(chunk: bytes) -> bool:
    """Check whether a formula has no stored result. Text formulas are ignored, since their result may be empty."""
    ends = (match.start() for match in _NO_RESULT.finditer(chunk))
    return any(b't="str"' not in chunk[chunk.rfind(b"<c ", 0, end) : end] for end in ends)


def _column_number(letters: bytes) -> int:
    """Convert column letters to a number, so that A is 1 and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
