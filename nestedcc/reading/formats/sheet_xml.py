"""What the XML of an .xlsx sheet shows, and fastexcel does not."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from nestedcc.core.diagnostics import warn

# A sheet is loaded as one rectangle, at some 32 bytes a cell, filled or not.
MOST_CELLS = 200_000_000
_MOST_IN_A_SPARSE_SHEET = 5_000_000
_CHUNK_BYTES = 1 << 22
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)([0-9]+)"[^>]*(?<!/)>')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_NO_RESULT = re.compile(rb"(?:</f>|<f [^>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")
_MERGED_ROWS = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+([0-9]+):[A-Z]+([0-9]+))"')


class SheetXml:
    """Of a workbook in another format, or one that is damaged, it knows nothing."""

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
            # Programs that cannot calculate ask for it, and write 0 meanwhile.
            self._is_uncalculated = book.find(".//{*}calcPr[@fullCalcOnLoad='1']") is not None

    def far_corner(self, sheet: str) -> str | None:
        """The last column and row, if they span too many cells to load."""
        if sheet not in self._members:
            return None
        most = min(max(self._members[sheet].file_size, _MOST_IN_A_SPARSE_SHEET), MOST_CELLS)
        declared = re.search(rb'dimension ref="[A-Z0-9]+:([A-Z]+)([0-9]+)"', next(self._chunks(sheet), b""))
        if declared and _number(declared[1]) * int(declared[2]) <= most:
            return None
        # That range also counts cells which are only coloured.
        column, row = b"A", 1
        for chunk in self._chunks(sheet):
            cells = _FILLED_CELL.findall(chunk)
            column = max({column, *(letters for letters, _ in cells)}, key=_number)
            row = max(row, int(cells[-1][1])) if cells else row
        return f"{column.decode()}{row}" if _number(column) * row > most else None

    def question(self, sheet: str, header_row: int) -> None:
        for chunk in self._chunks(sheet) if sheet in self._members else ():
            if _FORMULA.search(chunk) and (self._is_uncalculated or _lacks_a_result(chunk)):
                hint = (
                    "They are read as missing or as 0. If the study uses them, open the workbook in Excel and save it."
                )
                warn("uncalculated_formulas", hint, sheet=sheet, file=self._path)
            merged = (found for found in _MERGED_ROWS.finditer(chunk) if header_row < int(found[2]) < int(found[3]))
            if found := next(merged, None):
                hint = "Only the first row has the value. If the study uses them, unmerge them and fill each row."
                warn("merged_cells", hint, examples=[found[1].decode()], sheet=sheet, file=self._path)

    def _chunks(self, sheet: str) -> Iterator[bytes]:
        """Whole rows."""
        with zipfile.ZipFile(self._path) as archive, archive.open(self._members[sheet]) as member:
            rest = b""
            while chunk := member.read(_CHUNK_BYTES):
                whole, end, rest = (rest + chunk).rpartition(b"row>")
                yield whole + end
            yield rest


def _lacks_a_result(chunk: bytes) -> bool:
    """A formula of text may rightly give none."""
    return any(
        b't="str"' not in chunk[chunk.rfind(b"<c ", 0, own.start()) : own.start()] for own in _NO_RESULT.finditer(chunk)
    )


def _number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
