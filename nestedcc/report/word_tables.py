"""Write a table of the report as a Word table, in the style of a journal: three rules and no grid."""

from typing import Any

from docx.document import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt
from docx.table import _Cell

from nestedcc.core.formatting import as_paragraph
from nestedcc.report.figures.drawing import FONT_SIZE, text_width
from nestedcc.report.tables.layout import Row, Table, in_two_lines

TEXT_STYLE, TEXT_POINTS = "Table Text", 8.5
# In points: Word's two margins of a cell, one step of indentation, and the least and the greatest width for names.
_MARGINS, _INDENT, _MIN_NAMES, _MAX_NAMES = 12, 8, 105, 240
# A table or a section of up to this many rows is kept on one page.
_MAX_KEPT = 20


def column_widths(table: Table, has_two_lines: bool = False) -> list[float]:
    """Compute the width in points at which no word is broken, and numbers take one line, or else two."""
    rows, widths = [row for row in table.rows if any(row.cells[1:])] or table.rows, []
    for k, column in enumerate(table.columns):
        headings = [*column.heading.split(), *in_two_lines(column.detail)]
        cells = [
            _points(line, row.style == "heading" and not k) + _INDENT * row.indent * (not k)
            for row in rows
            for line in _lines(table.cells_of(row)[k], has_two_lines and not column.is_text)
        ]
        widest = min(max(cells), _MIN_NAMES) if column.is_text else max(cells)
        widths.append(_MARGINS + max(widest, *(min(_points(text, True), _MIN_NAMES) for text in headings)))
    return widths


def add_table(document: Document, table: Table, page_width: float) -> None:
    """Add a table that fills the width of the page, which is in points."""
    has_two_lines = sum(column_widths(table)) > page_width
    widths = column_widths(table, has_two_lines)
    # The names take what they can use of the spare width, and the rest is shared.
    wanted = max(
        _points(row.cells[0], True) + _INDENT * row.indent
        for row in table.rows
        if any(row.cells[1:]) or row is table.rows[0]
    )
    widths[0] += max(min(page_width - sum(widths), min(wanted + _MARGINS, _MAX_NAMES) - widths[0]), 0)
    spare = (page_width - sum(widths)) / len(widths)
    widths = [width + spare if spare > 0 else width * page_width / sum(widths) for width in widths]
    word_table = document.add_table(0, len(widths))
    word_table.autofit = False
    for column, width in zip(word_table.columns, widths, strict=True):
        column.width = Pt(width)

    def add_row(*properties: str) -> tuple[_Cell, ...]:
        row = word_table.add_row()
        row._tr.get_or_add_trPr().extend(OxmlElement(name) for name in ("w:cantSplit", *properties))
        return tuple(row.cells)

    for cell, heading in zip(add_row("w:tblHeader"), table.columns, strict=True):
        _rule(cell, "top", "bottom")
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        _write(cell, [heading.heading], heading.is_text, is_bold=True, keeps_next=True).add_run(
            f"\n{as_paragraph(heading.detail)}" * bool(heading.detail)
        )
    is_short = len(table.rows) <= _MAX_KEPT
    for section in table.sections:
        for k, row in enumerate(section, 1):
            is_last = section is table.sections[-1] and k == len(section)
            keeps_next = (
                is_last or is_short or (k < len(section) and (len(section) <= _MAX_KEPT or row.style == "heading"))
            )
            _fill(add_row(), table, row, keeps_next, is_last, has_two_lines)


def _fill(
    cells: tuple[_Cell, ...], table: Table, row: Row, keeps_next: bool, is_last: bool, has_two_lines: bool
) -> None:
    """Write one row. A name or a note that has the row to itself runs across it."""
    texts = table.cells_of(row)
    if not any(texts[1:]) and (
        row.style == "note" or _points(texts[0], True) > (cells[0].width or Pt(0)).pt - _MARGINS
    ):
        cells = (cells[0].merge(cells[-1]),)
    for k, (cell, text, column) in enumerate(zip(cells, texts, table.columns, strict=False)):
        paragraph = _write(
            cell,
            _lines(text, has_two_lines and not column.is_text),
            column.is_text,
            row.style == "heading" and not k,
            keeps_next,
        )
        if not k and (row.indent or row.style == "note"):
            paragraph.paragraph_format.left_indent = Pt(_INDENT * (row.indent or 1))
            paragraph.runs[0].italic = row.style == "note" or None
        if is_last:
            _rule(cell, "bottom")


def _lines(text: str, has_two_lines: bool) -> list[str]:
    return in_two_lines(text) if has_two_lines else [text]


def _write(cell: _Cell, lines: list[str], is_text: bool, is_bold: bool, keeps_next: bool) -> Any:
    """Put text into a cell, and return its paragraph."""
    paragraph = cell.paragraphs[0]
    # Setting a style by its name would search all the styles, for every cell.
    paragraph._p.style = TEXT_STYLE.replace(" ", "")
    paragraph.add_run("\n".join(map(as_paragraph, lines))).bold = is_bold or None
    paragraph.alignment = None if is_text else WD_ALIGN_PARAGRAPH.RIGHT
    paragraph.paragraph_format.keep_with_next = keeps_next or None
    return paragraph


def _rule(cell: _Cell, *edges: str) -> None:
    """Draw a line along these edges of a cell. python-docx has no interface for borders."""
    borders = OxmlElement("w:tcBorders")
    borders.extend(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}) for edge in edges)
    cell._tc.get_or_add_tcPr().append(borders)


def _points(text: str, is_bold: bool) -> float:
    return text_width(text, is_bold) * TEXT_POINTS / FONT_SIZE
