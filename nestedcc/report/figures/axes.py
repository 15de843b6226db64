"""Choose the range and the ticks of each kind of axis."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta

from nestedcc.core.formatting import round_values
from nestedcc.study.durations import DAYS_IN_A_YEAR

_EPOCH = date(1970, 1, 1)
# An axis covers every estimate up to the first ratio, and limits up to the second ratio beyond the estimates and 1.
_MAX_ESTIMATE, _MAX_BEYOND = 1e6, 100.0
# The ticks' labels may take this many characters, and an end of the axis is labelled if it is this far from them.
_MAX_CHARACTERS, _MIN_GAP = 26, 0.17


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


def linear_axis(label: str, low: float, high: float, suffix: str = "", grouped: bool = True) -> Axis:
    """Make a linear axis that starts and ends at round numbers. `grouped` adds thousands separators."""
    values, step = round_values(low, high)
    spec = f"{',' * grouped}.{max(-math.floor(math.log10(step)), 0)}f" if 1e-6 < step < 1e7 else ".3g"
    return Axis(label, values[0], values[-1], [(value, f"{value:{spec}}{suffix}") for value in values])


def ratio_axis(label: str, estimates: Iterable[float | None], limits: Iterable[float | None]) -> Axis:
    """Make a logarithmic axis that covers 1, these ratios and their confidence limits.

    A limit far beyond all the estimates is left outside, so that one extreme interval does not compress the others.
    """
    ratios = [1.0, *(min(max(ratio, 1 / _MAX_ESTIMATE), _MAX_ESTIMATE) for ratio in estimates if ratio)]
    least, most = min(ratios) / _MAX_BEYOND, max(ratios) * _MAX_BEYOND
    ratios += [min(max(limit, least), most) for limit in limits if limit and math.isfinite(limit)]
    low, high = min(ratios), max(ratios)
    if high / low < 3:
        linear = linear_axis(label, low, high if high > low else 2)
        ticks = [tick for tick in linear.ticks if tick[0] > 0]
        return Axis(label, min(ticks[0][0], low), linear.high, ticks, is_log=True)
    candidates = [float(f"{digit}e{power}") for power in range(-9, 10) for digit in (1, 2, 5)]
    low, high = max(tick for tick in candidates if tick <= low), min(tick for tick in candidates if tick >= high)
    # Counting from 1, use every candidate, or every power of ten, or every second power, and so on.
    steps = (
        [tick for tick in candidates[27 % step :: step] if low <= tick <= high] for step in (1, 3, 6, 9, 12, 18, 30)
    )
    chosen = next(
        one for one in steps if len(one) * (1 + max(len(_tick_text(tick)) for tick in one)) <= _MAX_CHARACTERS
    )
    gap = (high / low) ** _MIN_GAP
    chosen = [*[low] * (chosen[0] > low * gap), *chosen, *[high] * (high > chosen[-1] * gap)]
    return Axis(label, low, high, [(tick, _tick_text(tick)) for tick in chosen], is_log=True)


def _tick_text(ratio: float) -> str:
    return f"{ratio:.9f}".rstrip("0").rstrip(".")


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
