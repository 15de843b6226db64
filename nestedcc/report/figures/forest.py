"""Draw a table's estimates as a forest plot."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nestedcc.report.figures.axes import Axis, ratio_axis
from nestedcc.report.figures.drawing import (
    COLOURS,
    LINE_HEIGHT,
    PAGE_WIDTH,
    RULE,
    SOFT,
    Area,
    Drawing,
    Line,
    Marker,
    Shape,
    Text,
    paragraph,
    text_width,
    wrap,
)
from nestedcc.report.figures.line_charts import axis_height, horizontal_axis
from nestedcc.report.tables.layout import REFERENCE, Row, Table

_GAP, _INDENT, _PADDING = 14, 12, 6
_MIN_NAMES, _MAX_NAMES, _MIN_PLOT = 160, 250, 200
# The rows of one figure are at most this high, so that it fits on a page with its caption.
_MAX_HEIGHT, _MAX_FIGURES = 740, 8


class Marks(NamedTuple):
    """The positions of an estimate and its limits on an axis, from 0 to 1, and whether the limits lie beyond it."""

    point: float | None
    lower: float
    upper: float
    exceeds_low: bool
    exceeds_high: bool


def marks_of(row: Mapping[str, Any], axis: Axis) -> Marks | None:
    """Locate a row of `Fit.table` on an axis, or return None if it has no interval."""
    ratio, lower, upper = row["ratio"], row["lower"], row["upper"]
    if lower is None or upper is None:
        return None
    point = axis.position(ratio) if ratio is not None and axis.low <= ratio <= axis.high else None
    return Marks(point, axis.position(lower), axis.position(upper), lower < axis.low, upper > axis.high)


def axis_of(table: Table) -> Axis:
    """Make the axis for a table's estimates."""
    rows = [estimate for row in table.rows for estimate in row.estimates.values()]
    limits = [row[limit] for row in rows for limit in ("lower", "upper")]
    return ratio_axis(str(table.measure).capitalize(), [row["ratio"] for row in rows], limits)


def forest_plots(table: Table) -> Iterator[Drawing]:
    """Draw a table's forest plot, in several parts if it is longer than a page. A very long table has none."""
    layout = _Layout(table)
    parts = _divide([[row for row in section if row.style != "note"] for section in table.sections], layout.height_of)
    if layout.marks and len(parts) <= _MAX_FIGURES:
        for k, rows in enumerate(parts, 1):
            yield layout.draw(rows, f"{table.title} (part {k} of {len(parts)})" if len(parts) > 1 else table.title)


def whole_forest_plot(table: Table) -> Drawing:
    """Draw a table's forest plot in one piece, however long it is."""
    return _Layout(table).draw([row for row in table.rows if row.style != "note"], table.title)


def _divide(sections: Sequence[Sequence[Row]], height_of: Callable[[Row], float]) -> list[list[Row]]:
    """Divide rows into parts of similar height that each fit on a page. A section is divided only if it must be."""
    total = sum(height_of(row) for section in sections for row in section)
    target = min(1.15 * total / math.ceil(total / _MAX_HEIGHT), _MAX_HEIGHT)
    parts, height, heading = [list[Row]()], 0.0, ""
    for section in sections:
        section_fits = height + sum(map(height_of, section)) <= target
        for k, row in enumerate(section):
            if parts[-1] and ((k == 0 and not section_fits) or height + height_of(row) > _MAX_HEIGHT):
                parts.append([Row([f"{heading} (continued)"], "heading")] if row.indent else [])
                height = 0
            parts[-1].append(row)
            height += height_of(row)
            if not row.indent:
                heading = row.cells[0]
    return parts


class _Layout:
    """The places of a forest plot's columns: the names, the numbers before the first ratio, the plot and the rest."""

    def __init__(self, table: Table) -> None:
        self._table, self.axis, rows = table, axis_of(table), [row for row in table.rows if row.style != "note"]
        self.marks = list(filter(None, (marks_of(one, self.axis) for row in rows for one in row.estimates.values())))
        self._has_two_series = sum(column.series is not None for column in table.columns) > 1
        # With two series, there is room only for their ratios.
        shown = [k for k, column in enumerate(table.columns) if k and (column.series or not self._has_two_series)]
        widest = max(text_width(row.cells[0], row.style == "heading") + _INDENT * row.indent for row in rows)
        widths = {k: _GAP + self._width_of(k, rows) for k in shown}
        spare = PAGE_WIDTH - _MIN_PLOT - 2 * _GAP - sum(widths.values())
        self._names = min(widest + 2, _MAX_NAMES, max(spare, _MIN_NAMES))
        plot, x, self._right = max(_MIN_PLOT + spare - self._names, _MIN_PLOT), self._names, dict[int, float]()
        for k in shown:
            if table.columns[k].series == "nested":
                self._plot, x = (x + 1.5 * _GAP, x + 1.5 * _GAP + plot), x + 2 * _GAP + plot
            x = self._right[k] = x + widths[k]
        self._width = x + 2

    def _width_of(self, k: int, rows: Sequence[Row]) -> float:
        column = self._table.columns[k]
        cells = [text_width(self._table.cells_of(row)[k]) for row in rows]
        return max(text_width(column.heading, True) + 14 * self._has_two_series, text_width(column.detail), *cells)

    def _lines_of(self, row: Row) -> list[str]:
        # A name may run on under the empty cells to its right.
        is_alone = not any(row.cells[1:-1]) and not row.estimates and len(row.cells) != 2
        width = self._plot[0] - _GAP if is_alone else self._names
        return wrap(row.cells[0], width - _INDENT * row.indent, row.style == "heading")

    def height_of(self, row: Row) -> float:
        return LINE_HEIGHT * len(self._lines_of(row)) + (4 if len(row.estimates) < 2 else _PADDING + 3)

    def draw(self, rows: Sequence[Row], title: str) -> Drawing:
        """Draw some of the table's rows, under its headings."""
        columns, (left, right), top = self._table.columns, self._plot, 2 * LINE_HEIGHT + _PADDING
        bottom = top + _PADDING + sum(map(self.height_of, rows))
        null = left + self.axis.position(1) * (right - left)
        shapes: list[Shape] = [Line([(null, top), (null, bottom)], RULE), Line([(0, top), (self._width, top)])]
        shapes.append(Text((0, 13), columns[0].heading, is_bold=True))
        for k, x in self._right.items():
            shapes += [
                Text((x, 13), columns[k].heading, "end", True),
                Text((x, 28), columns[k].detail, "end", False, SOFT),
            ]
            if self._has_two_series and (series := columns[k].series):
                shapes.append(_marker(x - text_width(columns[k].heading, True) - 9, 9, series))
        y = top + _PADDING / 2
        for row in rows:
            lines, height, cells = self._lines_of(row), self.height_of(row), self._table.cells_of(row)
            middle = y + height / 2
            shapes += paragraph(
                _INDENT * row.indent, middle - LINE_HEIGHT * len(lines) / 2, lines, row.style == "heading"
            )
            shapes += [Text((x, middle + 4.5), cells[k], "end") for k, x in self._right.items() if cells[k]]
            shapes += [Marker((null, middle), 2, SOFT)] * (REFERENCE in cells)
            for k, (series, estimate) in enumerate(row.estimates.items()):
                shapes += self._interval(estimate, series, middle + 9 * (k - (len(row.estimates) - 1) / 2))
            y += height
        shapes += horizontal_axis(self.axis, left, right, bottom)
        has_arrows = any(marks.exceeds_low or marks.exceeds_high for marks in self.marks)
        notes = ["Lines are confidence intervals, on a logarithmic scale."]
        notes += [*["An arrow marks one that runs beyond the axis."] * has_arrows, *self._table.notes]
        return Drawing("forest", title, self._width, bottom + axis_height(self.axis, right - left), shapes, notes)

    def _interval(self, estimate: Mapping[str, Any], series: str, y: float) -> list[Shape]:
        """Draw one estimate with its interval."""
        if (marks := marks_of(estimate, self.axis)) is None:
            return []
        (left, right), colour = self._plot, COLOURS[series]
        low, high = (left + position * (right - left) for position in (marks.lower, marks.upper))
        if series == "pooled" and marks.point is not None and not (marks.exceeds_low or marks.exceeds_high):
            middle = left + marks.point * (right - left)
            return [Area([(low, y), (middle, y - 5), (high, y), (middle, y + 5)], colour)]
        shapes: list[Shape] = [Line([(low, y), (high, y)], colour, 1.5)]
        for x, step in [(low, 6)] * marks.exceeds_low + [(high, -6)] * marks.exceeds_high:
            shapes.append(Line([(x + step, y - 3.5), (x, y), (x + step, y + 3.5)], colour, 1.5))
        return shapes + ([] if marks.point is None else [_marker(left + marks.point * (right - left), y, series)])


def _marker(x: float, y: float, series: str) -> Marker:
    return Marker((x, y), 3, COLOURS[series], is_filled=series == "nested")
