"""Draw a chart of lines, with confidence bands."""

from collections.abc import Sequence
from dataclasses import dataclass

from nestedcc.report.figures.axes import Axis
from nestedcc.report.figures.drawing import (
    COLOURS,
    GRID,
    LINE_HEIGHT,
    RULE,
    SOFT,
    Area,
    Drawing,
    Line,
    Marker,
    Shape,
    Text,
    text_width,
    wrap,
)

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 440, 66, 416, 12, 216
_BAND = "#dfe7f1"


@dataclass(frozen=True)
class Series:
    """One line of a chart.

    `style` is "nested" or "cohort". Each point holds x and y and, if the line has a band, the two limits of y.
    """

    label: str
    style: str
    points: Sequence[Sequence[float]]
    has_markers: bool = False


def line_chart(kind: str, title: str, x: Axis, y: Axis, lines: Sequence[Series], notes: Sequence[str] = ()) -> Drawing:
    """Draw a chart. On a logarithmic axis of ratios, the line at 1 is emphasized."""

    def across(value: float) -> float:
        return _LEFT + x.position(value) * (_RIGHT - _LEFT)

    def down(value: float) -> float:
        return _BOTTOM - y.position(value) * (_BOTTOM - _TOP)

    shapes: list[Shape] = []
    for band in filter(None, ([point for point in series.points if len(point) == 4] for series in lines)):
        edge = [*((point[0], point[2]) for point in band), *((point[0], point[3]) for point in band[::-1])]
        shapes.append(Area([(across(a), down(b)) for a, b in edge], _BAND))
    for value, text in y.ticks:
        shapes.append(Line([(_LEFT, down(value)), (_RIGHT, down(value))], RULE if y.is_log and value == 1 else GRID))
        shapes.append(Text((_LEFT - 6, down(value) + 4), text, "end", colour=SOFT))
    shapes += horizontal_axis(x, _LEFT, _RIGHT, _BOTTOM)
    shapes.append(Text((12, (_TOP + _BOTTOM) / 2), y.label, "middle", is_vertical=True))
    height = _BOTTOM + axis_height(x, _RIGHT - _LEFT)
    left = (_LEFT + _RIGHT - sum(42 + text_width(series.label) for series in lines)) / 2
    for series in lines:
        colour, is_dashed = COLOURS[series.style], series.style == "cohort"
        points = [(across(point[0]), down(point[1])) for point in series.points]
        shapes += [
            Line(points, colour, 1.7, is_dashed),
            *(Marker(one, 2.3, colour) for one in points if series.has_markers),
        ]
        shapes.append(Line([(left, height + 8), (left + 24, height + 8)], colour, 1.7, is_dashed))
        shapes.append(Text((left + 29, height + 12), series.label, colour=SOFT))
        left += 42 + text_width(series.label)
    return Drawing(kind, title, _WIDTH, height + 20, shapes, notes)


def horizontal_axis(axis: Axis, left: float, right: float, top: float) -> list[Shape]:
    """Draw an axis with its ticks and its label."""
    shapes: list[Shape] = [Line([(left, top), (right, top)])]
    for value, text in axis.ticks:
        x = left + axis.position(value) * (right - left)
        shapes += [Line([(x, top), (x, top + 4)]), Text((x, top + 17), text, "middle", colour=SOFT)]
    lines = enumerate(wrap(axis.label, right - left))
    return shapes + [Text(((left + right) / 2, top + 34 + k * LINE_HEIGHT), line, "middle") for k, line in lines]


def axis_height(axis: Axis, width: float) -> float:
    return 25 + LINE_HEIGHT * len(wrap(axis.label, width))
