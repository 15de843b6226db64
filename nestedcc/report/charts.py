"""Axes, lines and bands as coordinates, which the templates draw as SVG.

A plotting library would take longer to load than all the rest of the page takes to make.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from nestedcc.core.formatting import round_values
from nestedcc.study.durations import DAYS_IN_A_YEAR

WIDTH, HEIGHT = 440, 260
LEFT, RIGHT, TOP, BOTTOM = 62, 424, 12, 216
_EPOCH = date(1970, 1, 1)
_WIDEST_RATIO = 100.0


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: list[tuple[float, str]]
    is_log: bool = False

    def share(self, value: float) -> float:
        """How far along it a value lies, from 0 to 1. One beyond an end lies at that end."""
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Series:
    """`style` is a class of the style sheet. Each point is x, y and, for a band, the two limits of y."""

    label: str
    style: str
    points: Sequence[Sequence[float]]
    has_marks: bool = False


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    series: list[Series] = field(default_factory=list)
    baseline: float | None = None

    def across(self, x: float) -> float:
        return round(LEFT + self.x.share(x) * (RIGHT - LEFT), 1)

    def down(self, y: float) -> float:
        return round(BOTTOM - self.y.share(y) * (BOTTOM - TOP), 1)

    def line(self, series: Series) -> str:
        return self._path(point[:2] for point in series.points)

    def band(self, series: Series) -> str:
        points = [point for point in series.points if len(point) == 4]
        return self._path([*((x, low) for x, _, low, _ in points), *((x, high) for x, _, _, high in points[::-1])])

    def _path(self, points: Iterable[Sequence[float]]) -> str:
        return " ".join(f"{self.across(x)},{self.down(y)}" for x, y in points)


def linear_axis(label: str, low: float, high: float, suffix: str = "", grouped: bool = True) -> Axis:
    """From round number to round number."""
    values, step = round_values(low, high)
    form = f"{',' * grouped}.{max(-math.floor(math.log10(step)), 0)}f" if 1e-6 < step < 1e7 else ".3g"
    return Axis(label, values[0], values[-1], [(value, f"{value:{form}}{suffix}") for value in values])


def ratio_axis(label: str, values: Iterable[float | None]) -> Axis:
    """It includes 1. So that one wild interval does not flatten the rest, it goes no further than 100."""
    known = [min(max(own, 1 / _WIDEST_RATIO), _WIDEST_RATIO) for own in values if own and math.isfinite(own)]
    low, high = min([1.0, *known]), max([1.0, *known])
    if high / low < 3:
        plain = linear_axis(label, low, high if high > low else 2)
        ticks = [tick for tick in plain.ticks if tick[0] > 0]
        return Axis(label, min(ticks[0][0], low), plain.high, ticks, is_log=True)
    ladder = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100]
    low, high = max(own for own in ladder if own <= low), min(own for own in ladder if own >= high)
    rungs = [own for own in ladder if low <= own <= high]
    rungs = rungs if len(rungs) <= 8 else [own for own in rungs if own in ladder[::3]]
    return Axis(label, low, high, [(own, f"{own:g}") for own in rungs], is_log=True)


def time_axis(low: float, high: float, scale: str, is_dated: bool) -> Axis:
    """For times on the study's scale, which with dates are days."""
    name = {"calendar": "Date" if is_dated else "Time", "age": "Age", "follow-up": "Time since the start of follow-up"}[
        scale
    ]
    if not is_dated:
        return linear_axis(name, low, high, grouped=False)
    if high - low > 3 * DAYS_IN_A_YEAR or scale == "age":
        zero = 1970 * (scale == "calendar")
        years = linear_axis("", zero + low / DAYS_IN_A_YEAR, zero + high / DAYS_IN_A_YEAR, grouped=False)
        ticks = [((year - zero) * DAYS_IN_A_YEAR, text) for year, text in years.ticks]
        return Axis("Year" if zero else f"{name}, in years", ticks[0][0], ticks[-1][0], ticks)
    days = linear_axis(f"{name}, in days", low, max(high, low + 6))
    if scale != "calendar":
        return days
    return Axis(name, days.low, days.high, [(day, str(_EPOCH + timedelta(day))) for day, _ in days.ticks[1::2]])
