"""Draw a volcano plot, which shows the p-value of each of many estimates against its ratio."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import polars as pl

from nestedcc.models.multiple_testing import FALSE_DISCOVERY_RATE
from nestedcc.report.figures.axes import linear_axis, ratio_axis
from nestedcc.report.figures.drawing import (
    COLOURS,
    GRID,
    LINE_HEIGHT,
    PAGE_WIDTH,
    RULE,
    SOFT,
    Drawing,
    Line,
    Marker,
    Point,
    Shape,
    Text,
    text_width,
)
from nestedcc.report.figures.line_charts import axis_height, horizontal_axis

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, PAGE_WIDTH - 20, 14, 340
_MAX_NAMES, _MAX_NAME_LENGTH, _SMALLEST_P = 10, 30, 1e-300


def volcano_plot(
    title: str, measure: str, scan: pl.DataFrame, leading: Sequence[Mapping[str, Any]], notes: Sequence[str]
) -> Drawing:
    """Draw rows of scan.csv that have estimates. Discoveries among the `leading` rows get their `name`, if it fits."""
    heights = [-math.log10(max(p_value, _SMALLEST_P)) for p_value in scan["p_value"]]
    x = ratio_axis(measure.capitalize(), scan["ratio"].to_list(), [])
    y = linear_axis("\u2212log10 of the p-value", 0, max(*heights, 2))

    def place(ratio: float, p_value: float) -> Point:
        up = y.position(-math.log10(max(p_value, _SMALLEST_P)))
        return round(_LEFT + x.position(ratio) * (_RIGHT - _LEFT)), round(_BOTTOM - up * (_BOTTOM - _TOP))

    shapes: list[Shape] = []
    for value, text in y.ticks:
        height = place(1, 10.0**-value)[1]
        shapes += [
            Line([(_LEFT, height), (_RIGHT, height)], GRID),
            Text((_LEFT - 6, height + 4), text, "end", colour=SOFT),
        ]
    shapes.append(Line([(place(1, 1)[0], _TOP), place(1, 1)], RULE))
    # Points on the same pixel are drawn once, so that a large scan gives a small file.
    points = {(q < FALSE_DISCOVERY_RATE, place(ratio, p)) for ratio, p, q in scan["ratio", "p_value", "q_value"].rows()}
    shapes += [Marker(at, 2.2, COLOURS["nested"] if is_found else RULE, is_found) for is_found, at in sorted(points)]
    shapes += _names([(row["name"], place(row["ratio"], row["p_value"])) for row in leading if _is_found(row)])
    shapes += horizontal_axis(x, _LEFT, _RIGHT, _BOTTOM)
    shapes.append(Text((12, (_TOP + _BOTTOM) / 2), y.label, "middle", is_vertical=True))
    return Drawing("volcano", title, PAGE_WIDTH, _BOTTOM + axis_height(x, _RIGHT - _LEFT), shapes, notes)


def _is_found(row: Mapping[str, Any]) -> bool:
    return row["ratio"] is not None and row["q_value"] < FALSE_DISCOVERY_RATE


def _names(points: Sequence[tuple[str, Point]]) -> list[Shape]:
    """Write each name beside its point, on a side where it covers no other name and none of these points."""
    taken, shapes = [(x - 3, x + 3, y) for _, (x, y) in points], list[Shape]()
    for name, (x, y) in points[:_MAX_NAMES]:
        text = name if len(name) <= _MAX_NAME_LENGTH else name[: _MAX_NAME_LENGTH - 1] + "\u2026"
        width = text_width(text)
        # To the right, to the left, and then above and below on either side.
        for step, left in product((0, -LINE_HEIGHT + 3, LINE_HEIGHT - 3), (x + 6, x - 6 - width)):
            right, row = left + width, y + step
            covers = any(left < high and low < right and abs(row - at) < LINE_HEIGHT - 3 for low, high, at in taken)
            if left >= _LEFT and right <= PAGE_WIDTH and row > _TOP / 2 and not covers:
                taken.append((left, right, row))
                shapes.append(Text((left, row + 4), text) if left > x else Text((right, row + 4), text, "end"))
                shapes += [Line([(x, y), (left - 1 if left > x else right + 1, row)], RULE)] * bool(step)
                break
    return shapes
