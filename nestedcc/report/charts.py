"""Compute the coordinates of axes, lines and confidence bands, which the templates draw as SVG.

No plotting library is used, because importing one would take longer than making the rest of the page.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from nestedcc.core.formatting import round_values
from nestedcc.study.durations import DAYS_IN_A_YEAR

WIDTH, HEIGHT = 440, 260
LEFT, RIGHT, TOP, BOTTOM = 62, 424, 12, 216
_EPOCH = date(1970, 1, 1)
_MAX_RATIO = 100.0


@dataclass(frozen=True)
class Axis:
    """An axis from `low` to `high`, on a linear or a logarithmic scale. Each tick is a value and its label."""

    label: str
    low: float
    high: float
    ticks: list[tuple[float, str]]
    is_log: bool = False

    def position(self, value: float) -> float:
        """Return a value's position along the axis, from 0 to 1. A value beyond an end is placed at that end."""
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Series:
    """One line of a chart.

    `style` is a CSS class. Each point holds x and y and, if the line has a band, the lower and upper limits of y.
    """

    label: str
    style: str
    points: Sequence[Sequence[float]]
    has_markers: bool = False


@dataclass(frozen=True)
class Chart:
    """A line chart. `baseline` is the y value whose grid line is emphasized, such as a ratio of 1."""

    title: str
    x: Axis
    y: Axis
    series: list[Series]
    baseline: float | None = None

    def pixel_x(self, x: float) -> float:
        """Convert an x value to an SVG coordinate."""
        return round(LEFT + self.x.position(x) * (RIGHT - LEFT), 1)

    def pixel_y(self, y: float) -> float:
        """Convert a y value to an SVG coordinate, which increases downwards."""
        return round(BOTTOM - self.y.position(y) * (BOTTOM - TOP), 1)

    def line(self, series: Series) -> str:
        """Return the points of the SVG polyline for a series."""
        return self._path(point[:2] for point in series.points)

    def band(self, series: Series) -> str:
        """Return the points of the SVG polygon for a series' band, or "" if it has none."""
        points = [point for point in series.points if len(point) == 4]
        return self._path([*((x, low) for x, _, low, _ in points), *((x, high) for x, _, _, high in points[::-1])])

    def _path(self, points: Iterable[Sequence[float]]) -> str:
        return " ".join(f"{self.pixel_x(x)},{self.pixel_y(y)}" for x, y in points)


def linear_axis(label: str, low: float, high: float, suffix: str = "", grouped: bool = True) -> Axis:
    """Make a linear axis that starts and ends at round numbers. `grouped` adds thousands separators."""
    values, step = round_values(low, high)
    spec = f"{',' * grouped}.{max(-math.floor(math.log10(step)), 0)}f" if 1e-6 < step < 1e7 else ".3g"
    return Axis(label, values[0], values[-1], [(value, f"{value:{spec}}{suffix}") for value in values])


def ratio_axis(label: str, values: Iterable[float | None]) -> Axis:
    """Make a logarithmic axis that covers 1 and the given ratios.

    It stays between 1/100 and 100, so that one extreme confidence interval does not compress the others.
    """
    known = [min(max(value, 1 / _MAX_RATIO), _MAX_RATIO) for value in values if value and math.isfinite(value)]
    low, high = min([1.0, *known]), max([1.0, *known])
    if high / low < 3:
        linear = linear_axis(label, low, high if high > low else 2)
        ticks = [tick for tick in linear.ticks if tick[0] > 0]
        return Axis(label, min(ticks[0][0], low), linear.high, ticks, is_log=True)
    candidates = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100]
    low, high = max(tick for tick in candidates if tick <= low), min(tick for tick in candidates if tick >= high)
    labelled = [tick for tick in candidates if low <= tick <= high]
    labelled = labelled if len(labelled) <= 8 else [tick for tick in labelled if tick in candidates[::3]]
    return Axis(label, low, high, [(tick, f"{tick:g}") for tick in labelled], is_log=True)


def time_axis(low: float, high: float, scale: str, is_dated: bool) -> Axis:
    """Make an axis for the study's time scale. If the study has dates, `low` and `high` are in days."""
    names = {"calendar": "Date" if is_dated else "Time", "age": "Age", "follow-up": "Time since the start of follow-up"}
    name = names[scale]
    if not is_dated:
        return linear_axis(name, low, high, grouped=False)
    if high - low > 3 * DAYS_IN_A_YEAR or scale == "age":
        origin = 1970 * (scale == "calendar")
        years = linear_axis("", origin + low / DAYS_IN_A_YEAR, origin + high / DAYS_IN_A_YEAR, grouped=False)
        ticks = [((year - origin) * DAYS_IN_A_YEAR, text) for year, text in years.ticks]
        return Axis("Year" if origin else f"{name}, in years", ticks[0][0], ticks[-1][0], ticks)
    days = linear_axis(f"{name}, in days", low, max(high, low + 6))
    if scale != "calendar":
        return days
    return Axis(name, days.low, days.high, [(day, str(_EPOCH + timedelta(day))) for day, _ in days.ticks[1::2]])
