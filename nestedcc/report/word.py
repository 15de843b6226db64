"""Write the report as a Word document, and its figures as SVG files."""

import io
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.opc.constants import RELATIONSHIP_TYPE
from docx.opc.part import Part
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Mm, Pt, RGBColor

from nestedcc.analysis.results import StudyResults
from nestedcc.core.formatting import as_paragraph
from nestedcc.report.contents import Report, report_of
from nestedcc.report.figures.drawing import Drawing
from nestedcc.report.figures.flow import flow_diagram
from nestedcc.report.figures.forest import forest_plots
from nestedcc.report.figures.raster import as_png
from nestedcc.report.tables.layout import Table
from nestedcc.report.word_tables import TEXT_POINTS, TEXT_STYLE, add_table, column_widths

_SHORT_SIDE, _LONG_SIDE, _MARGIN = Mm(210), Mm(297), Mm(20)
_POINTS_PER_PIXEL, _ROOM_FOR_CAPTION = 0.75, 110
_NOTE_STYLE = "Table Note"
# Word 2016 and later show the SVG that this extension of a picture names. Other programs show the picture itself.
_SVG_EXTENSION = (
    f'<a:extLst {nsdecls("a", "r")}><a:ext uri="{{{{96DAC541-7B7A-43D3-8B79-37D633B846F1}}}}">'
    '<svg:svgBlip xmlns:svg="http://schemas.microsoft.com/office/drawing/2016/SVG/main" r:embed="{}"/>'
    "</a:ext></a:extLst>"
)


def word_document(results: StudyResults) -> bytes:
    """Make the content of report.docx."""
    report, writer, manifest = results.once(report_of), _Writer(), results.manifest
    writer.describe(manifest["study"]["name"], datetime.fromisoformat(manifest["created"]))
    counts = "; ".join(f"{count} {words}" for count, words in report.headline)
    writer.paragraphs([f"{report.findings.design.title}: {counts}.", *report.disclosure])
    if results.audit and not results.audit.ok:
        writer.heading("The audit found errors in the sets. Do not use these results.")
    audit_warnings = (
        [one.diagnostic.redacted(report.is_controlled) for one in results.audit.findings] if results.audit else []
    )
    if warnings := [*audit_warnings, *report.warnings]:
        writer.heading("Warnings")
        writer.paragraphs(warnings, "List Bullet")
    writer.heading("Methods")
    writer.paragraphs(report.methods)
    for heading, items in results.once(_sections).items():
        for item in items:
            writer.add(item, heading if item is items[0] else None)
    made = f"Made on {manifest['created'][:10]}. The SHA-256 hash of the sets is {manifest['draw_sha256']}."
    writer.paragraphs([f"{made} The file manifest.json records the whole study."], _NOTE_STYLE)
    return writer.content()


def figure_files(results: StudyResults) -> dict[str, str]:
    """Make an SVG file for each figure of the Word document, with the same number."""
    figures = [item for items in results.once(_sections).values() for item in items if isinstance(item, Drawing)]
    return {f"figure_{k}_{figure.kind}.svg": figure.svg(is_file=True) for k, figure in enumerate(figures, 1)}


def _sections(results: StudyResults) -> dict[str, list[Table | Drawing]]:
    """Arrange the tables and the figures under their headings. A table's forest plot follows it."""
    report: Report = results.once(report_of)

    def with_plots(items: Sequence[Table | Drawing]) -> Iterator[Table | Drawing]:
        for item in items:
            yield from (item, *(forest_plots(item) if isinstance(item, Table) and item.measure else ()))

    return {
        "Design": [*report.design, flow_diagram(report.flow)],
        "Results": [*with_plots([*report.main_tables, *report.scans]), *report.curves, *report.risks],
        "Further results": [
            *with_plots(list(report.estimates.values())),
            *report.classical,
            report.sets,
            *report.risk_sets,
        ],
    }


class _Writer:
    """A Word document on A4 paper, which numbers its tables and figures."""

    def __init__(self) -> None:
        self._document, self._tables, self._figures = docx.Document(), 0, 0
        self._set_page(self._document.sections[0], is_landscape=False)
        styles: Any = self._document.styles
        for name in (TEXT_STYLE, _NOTE_STYLE):
            styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = styles["Normal"]
        # The size, and the space before and after, in points.
        sizes = {"Normal": (10, 0, 6), "Title": (18, 0, 10), "Heading 1": (13, 16, 6), "Caption": (10, 14, 5)}
        for name, (size, before, after) in (
            sizes | {TEXT_STYLE: (TEXT_POINTS, 1.5, 1.5), _NOTE_STYLE: (8, 4, 12)}
        ).items():
            font, spacing = styles[name].font, styles[name].paragraph_format
            # A font from the theme would take precedence over a named one.
            styles[name].element.get_or_add_rPr()._remove_rFonts()
            font.name, font.size, font.color.rgb = "Arial", Pt(size), RGBColor(0, 0, 0)
            spacing.space_before, spacing.space_after = Pt(before), Pt(after)
            spacing.line_spacing = 1.15 if name == "Normal" else 1
        styles["Caption"].paragraph_format.keep_with_next = styles[_NOTE_STYLE].paragraph_format.keep_together = True

    def describe(self, title: str, created: datetime) -> None:
        """Add the title, and replace the properties that python-docx's template has."""
        properties = self._document.core_properties
        properties.title, properties.author, properties.comments = as_paragraph(title)[:255], "", ""
        properties.created = properties.modified = created
        self.paragraphs([title], "Title")

    def heading(self, text: str) -> None:
        self.paragraphs([text], "Heading 1")

    def paragraphs(self, texts: Sequence[str], style: str = "Normal") -> None:
        for text in texts:
            self._document.add_paragraph(as_paragraph(text), style)

    def add(self, item: Table | Drawing, heading: str | None) -> None:
        """Add a table or a figure with its caption and notes. A table that is too wide gets a landscape page."""
        is_landscape = isinstance(item, Table) and sum(column_widths(item)) > (_SHORT_SIDE - 2 * _MARGIN) / Pt(1)
        if is_landscape != (self._document.sections[-1].orientation == WD_ORIENT.LANDSCAPE):
            self._set_page(self._document.add_section(), is_landscape)
        width = ((_LONG_SIDE if is_landscape else _SHORT_SIDE) - 2 * _MARGIN) / Pt(1)
        self.paragraphs([heading] if heading else [], "Heading 1")
        if isinstance(item, Table):
            self._tables += 1
            self.paragraphs([f"Table {self._tables}. {item.title}"], "Caption")
            add_table(self._document, item, width)
        else:
            self._figures += 1
            self.paragraphs([f"Figure {self._figures}. {item.title}"], "Caption")
            self._add_figure(item, width)
        self.paragraphs([" ".join(item.notes)], _NOTE_STYLE)

    def content(self) -> bytes:
        self._document.save(stream := io.BytesIO())
        return stream.getvalue()

    def _add_figure(self, drawing: Drawing, page_width: float) -> None:
        """Add a drawing as a picture with its SVG, at its own size if that fits on the page."""
        page_height = (_LONG_SIDE - 2 * _MARGIN) / Pt(1) - _ROOM_FOR_CAPTION
        scale = min(_POINTS_PER_PIXEL, page_width / drawing.width, page_height / drawing.height)
        paragraph, part = self._document.add_paragraph(), self._document.part
        paragraph.paragraph_format.keep_with_next = True
        inline = paragraph.add_run().add_picture(io.BytesIO(as_png(drawing)), Pt(scale * drawing.width))._inline
        inline.docPr.set("descr", as_paragraph(drawing.title))
        name = part.package.next_partname("/word/media/figure%d.svg")
        svg = Part(name, "image/svg+xml", drawing.svg(is_file=True).encode(), part.package)
        extension = _SVG_EXTENSION.format(part.relate_to(svg, RELATIONSHIP_TYPE.IMAGE))
        inline.graphic.graphicData.pic.blipFill.blip.append(parse_xml(extension))

    @staticmethod
    def _set_page(section: Any, is_landscape: bool) -> None:
        section.orientation = WD_ORIENT.LANDSCAPE if is_landscape else WD_ORIENT.PORTRAIT
        section.page_width, section.page_height = (
            (_LONG_SIDE, _SHORT_SIDE) if is_landscape else (_SHORT_SIDE, _LONG_SIDE)
        )
        section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = _MARGIN
