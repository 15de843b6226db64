"""A stack of 2 x 2 tables, and the distribution of their exposed cases given all margins."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from nestedcc.core.arrays import Floats, Integers, offsets, places_in_runs
from nestedcc.core.roots import root_of_rising

# Counts further than this from the fitted one, in standard deviations, have a chance below 1e-80.
_REACH = 20
_NEGLIGIBLE = 1e-80


@dataclass(frozen=True)
class Fourfold:
    """Exposed cases a, unexposed cases b, exposed controls c and unexposed controls d, for each stratum."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @cached_property
    def total(self) -> Floats:
        return self.a + self.b + self.c + self.d

    @cached_property
    def margins(self) -> Floats:
        """The cases, the controls, the exposed and the unexposed."""
        return np.array([self.a + self.b, self.c + self.d, self.a + self.c, self.b + self.d])

    @property
    def cells(self) -> Floats:
        return np.array([self.a, self.b, self.c, self.d])

    def informative(self) -> "Fourfold":
        """A stratum with an empty margin could not have been otherwise."""
        return Fourfold(*self.cells[:, (self.margins > 0).all(axis=0)])

    def fitted(self, ratio: float) -> Floats:
        """The cells that have these margins and this odds ratio. Each is solved for, to keep its digits."""
        cases, controls, exposed, unexposed = self.margins
        corners = [
            (cases, exposed, controls, ratio),
            (cases, unexposed, controls, 1 / ratio),
            (controls, exposed, cases, 1 / ratio),
            (controls, unexposed, cases, ratio),
        ]
        return np.array([_corner(*corner) for corner in corners])


def _corner(row: Floats, column: Floats, other_row: Floats, ratio: float) -> Floats:
    """The x with x (other_row - column + x) = ratio (row - x) (column - x)."""
    rest = other_row - column
    linear = rest + ratio * (row + column)
    root = np.hypot(rest, ratio * (row - column))
    root = np.hypot(root, np.sqrt(2 * ratio * (row * other_row + column * (row + rest))))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(linear > 0, 2 * ratio * row * column / (linear + root), (root - linear) / (2 * (1 - ratio)))


class ExposedCases:
    """The total of a over informative strata, whose counts are whole: a sum of noncentral hypergeometric variables."""

    def __init__(self, tables: Fourfold) -> None:
        # Matched sets come in few kinds.
        _, first, self._repeats = np.unique(tables.margins, axis=1, return_index=True, return_counts=True)
        self._kinds, self._observed = Fourfold(*tables.cells[:, first]), float(tables.a.sum())
        self._can_fall, self._can_rise = (tables.a * tables.d).any(), (tables.b * tables.c).any()
        # At an end of its range the total has no finite estimate, but half a count inside it has.
        target = self._observed + 0.5 * (not self._can_fall) - 0.5 * (not self._can_rise)
        self._centre = root_of_rising(lambda log_ratio: self._mean(log_ratio) - target)
        self._counts, self._chances = self._distribution(self._centre)

    @property
    def log_estimate(self) -> float:
        return -math.inf if not self._can_fall else math.inf if not self._can_rise else self._centre

    @property
    def variance(self) -> float:
        """At the estimate, where it is the information."""
        return float(self._chances @ (self._counts - self._observed) ** 2)

    def limits(self, tail: float) -> tuple[float, float]:
        step = min(1 / math.sqrt(self.variance), 1)
        lower, upper = -math.inf, math.inf
        if self._can_fall:
            lower = root_of_rising(lambda shift: self._tails(shift)[1] - tail, 0, step)
        if self._can_rise:
            upper = root_of_rising(lambda shift: tail - self._tails(shift)[0], 0, step)
        return math.exp(self._centre + lower), math.exp(self._centre + upper)

    def p_value(self) -> float:
        """Twice the smaller tail, which agrees with the limits."""
        counts, chances = self._distribution(0.0)
        return min(
            1.0, 2 * float(min(chances[counts <= self._observed].sum(), chances[counts >= self._observed].sum()))
        )

    def _tails(self, shift: float) -> tuple[float, float]:
        """The chances of at most and of at least the observed total, this far from the centre in the log ratio."""
        gap = self._counts - self._observed
        logs = np.log(self._chances) + shift * gap
        chances = np.exp(logs - logs.max())
        return float(chances[gap <= 0].sum() / chances.sum()), float(chances[gap >= 0].sum() / chances.sum())

    def _each(self, log_ratio: float) -> tuple[Floats, Floats, Integers]:
        """Kind after kind: the counts that matter, their chances, and where each kind begins."""
        cases, controls, exposed, _ = self._kinds.margins
        fitted = self._kinds.fitted(math.exp(log_ratio))
        reach = _REACH * (np.sqrt(fitted.min(axis=0)) + 3)
        least = np.maximum(np.maximum(exposed - controls, 0), np.floor(fitted[0] - reach))
        sizes = (np.minimum(np.minimum(cases, exposed), np.ceil(fitted[0] + reach)) - least + 1).astype(np.int64)
        kind, edges, steps = np.repeat(np.arange(len(sizes)), sizes), offsets(sizes), places_in_runs(sizes)
        a = least[kind] + steps
        cells = (a, cases[kind] - a, exposed[kind] - a, controls[kind] - exposed[kind] + a)
        logs = steps * log_ratio - sum(gammaln(cell + 1) for cell in cells)
        chances = np.exp(logs - np.maximum.reduceat(logs, edges[:-1])[kind])
        return a, chances / np.add.reduceat(chances, edges[:-1])[kind], edges

    def _mean(self, log_ratio: float) -> float:
        counts, chances, edges = self._each(log_ratio)
        return float(np.add.reduceat(counts * chances, edges[:-1]) @ self._repeats)

    def _distribution(self, log_ratio: float) -> tuple[Floats, Floats]:
        counts, chances, edges = self._each(log_ratio)
        parts = []
        for start, stop, repeats in zip(edges[:-1], edges[1:], self._repeats.tolist(), strict=True):
            power = _trimmed(float(counts[start]), chances[start:stop])
            for bit in range(repeats.bit_length()):
                power = _added(power, power) if bit else power
                parts += [power] * (repeats >> bit & 1)
        while len(parts) > 1:
            parts = [*map(_added, parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        least, chances = parts[0]
        return least + np.arange(len(chances), dtype=np.float64), chances


def _added(one: tuple[float, Floats], other: tuple[float, Floats]) -> tuple[float, Floats]:
    """Each is a least count, and the chances from there up."""
    return _trimmed(one[0] + other[0], np.convolve(one[1], other[1]))


def _trimmed(least: float, chances: Floats) -> tuple[float, Floats]:
    kept = np.flatnonzero(chances > _NEGLIGIBLE)
    return least + int(kept[0]), chances[kept[0] : kept[-1] + 1]
