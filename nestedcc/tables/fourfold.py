"""Stratified 2 x 2 tables, and the distribution of their exposed cases given all margins."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from nestedcc.core.arrays import Floats, Integers, index_in_run, offsets
from nestedcc.core.roots import find_root

# A count that is more than this many standard deviations from the fitted count has a probability below 1e-80.
_MAX_DEVIATIONS = 20
_NEGLIGIBLE = 1e-80


@dataclass(frozen=True)
class TwoByTwo:
    """A Fourfold holds a 2 x 2 table for each stratum.

    Attributes:
        a: The exposed cases.
        b: The unexposed cases.
        c: The exposed controls.
        d: The unexposed controls.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @cached_property
    def total(self) -> Floats:
        return self.a + self.b + self.c + self.d

    @cached_property
    def margins(self) -> Floats:
        """Return four rows with the totals of the cases, the controls, the exposed and the unexposed."""
        return np.array([self.a + self.b, self.c + self.d, self.a + self.c, self.b + self.d])

    @property
    def cells(self) -> Floats:
        return np.array([self.a, self.b, self.c, self.d])

    def informative(self) -> "TwoByTwo":
        """Drop the strata with a zero margin. Their margins allow only one table, so they carry no information."""
        return TwoByTwo(*self.cells[:, (self.margins > 0).all(axis=0)])

    def fitted(self, ratio: float) -> Floats:
        """Return the cells that have the observed margins and this odds ratio.

        Each cell is solved for separately, because getting it by subtraction would lose precision.
        """
        cases, controls, exposed, unexposed = self.margins
        corners = [
            (cases, exposed, controls, ratio),
            (cases, unexposed, controls, 1 / ratio),
            (controls, exposed, cases, 1 / ratio),
            (controls, unexposed, cases, ratio),
        ]
        return np.array([_fitted_cell(*corner) for corner in corners])


def _fitted_cell(row: Floats, column: Floats, other_row: Floats, ratio: float) -> Floats:
    """Solve x (other_row - column + x) = ratio (row - x) (column - x) for the cell count x."""
    rest = other_row - column
    linear = rest + ratio * (row + column)
    root = np.hypot(rest, ratio * (row - column))
    root = np.hypot(root, np.sqrt(2 * ratio * (row * other_row + column * (row + rest))))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(linear > 0, 2 * ratio * row * column / (linear + root), (root - linear) / (2 * (1 - ratio)))


class ExposedCases:
    """ExposedCases is the exact distribution of the total of exposed cases, conditional on all margins.

    The total is a sum of noncentral hypergeometric variables. The strata must be informative, and their counts must be
    whole numbers.
    """

    def __init__(self, tables: TwoByTwo) -> None:
        # Matched sets have few distinct margins, so each distinct table is computed only once.
        _, first, self._repeats = np.unique(tables.margins, axis=1, return_index=True, return_counts=True)
        self._distinct, self._observed = TwoByTwo(*tables.cells[:, first]), float(tables.a.sum())
        self._can_fall, self._can_rise = (tables.a * tables.d).any(), (tables.b * tables.c).any()
        # A total at an end of its range has no finite estimate, so move the target half a count inside the range.
        target = self._observed + 0.5 * (not self._can_fall) - 0.5 * (not self._can_rise)
        self._centre = find_root(lambda log_ratio: self._mean(log_ratio) - target)
        self._counts, self._probs = self._distribution(self._centre)

    @property
    def log_estimate(self) -> float:
        """Return the conditional maximum likelihood estimate of the log odds ratio, which may be infinite."""
        return -math.inf if not self._can_fall else math.inf if not self._can_rise else self._centre

    @property
    def variance(self) -> float:
        """Return the variance of the total at the estimate, which equals the Fisher information."""
        return float(self._probs @ (self._counts - self._observed) ** 2)

    def limits(self, tail: float) -> tuple[float, float]:
        """Return the exact confidence limits of the odds ratio, with the probability `tail` on each side."""
        step = min(1 / math.sqrt(self.variance), 1)
        lower, upper = -math.inf, math.inf
        if self._can_fall:
            lower = find_root(lambda shift: self._tails(shift)[1] - tail, 0, step)
        if self._can_rise:
            upper = find_root(lambda shift: tail - self._tails(shift)[0], 0, step)
        return math.exp(self._centre + lower), math.exp(self._centre + upper)

    def p_value(self) -> float:
        """Return the exact two-sided p-value as twice the smaller tail, which agrees with the confidence limits."""
        counts, probs = self._distribution(0.0)
        tails = probs[counts <= self._observed].sum(), probs[counts >= self._observed].sum()
        return min(1.0, 2 * float(min(tails)))

    def _tails(self, shift: float) -> tuple[float, float]:
        """Return P(total <= observed) and P(total >= observed) at a log odds ratio that is `shift` above the centre."""
        gap = self._counts - self._observed
        logs = np.log(self._probs) + shift * gap
        probs = np.exp(logs - logs.max())
        return float(probs[gap <= 0].sum() / probs.sum()), float(probs[gap >= 0].sum() / probs.sum())

    def _table_distributions(self, log_ratio: float) -> tuple[Floats, Floats, Integers]:
        """Compute the distribution of the exposed cases in each distinct table, omitting negligible counts.

        Returns:
            The counts and their probabilities, table after table, and the offset at which each table begins.
        """
        cases, controls, exposed, _ = self._distinct.margins
        fitted = self._distinct.fitted(math.exp(log_ratio))
        reach = _MAX_DEVIATIONS * (np.sqrt(fitted.min(axis=0)) + 3)
        lowest = np.maximum(np.maximum(exposed - controls, 0), np.floor(fitted[0] - reach))
        sizes = (np.minimum(np.minimum(cases, exposed), np.ceil(fitted[0] + reach)) - lowest + 1).astype(np.int64)
        table, edges, steps = np.repeat(np.arange(len(sizes)), sizes), offsets(sizes), index_in_run(sizes)
        a = lowest[table] + steps
        cells = (a, cases[table] - a, exposed[table] - a, controls[table] - exposed[table] + a)
        logs = steps * log_ratio - sum(gammaln(cell + 1) for cell in cells)
        probs = np.exp(logs - np.maximum.reduceat(logs, edges[:-1])[table])
        return a, probs / np.add.reduceat(probs, edges[:-1])[table], edges

    def _mean(self, log_ratio: float) -> float:
        """Return the expected total at this log odds ratio."""
        counts, probs, edges = self._table_distributions(log_ratio)
        return float(np.add.reduceat(counts * probs, edges[:-1]) @ self._repeats)

    def _distribution(self, log_ratio: float) -> tuple[Floats, Floats]:
        """Return the values of the total and their probabilities, by convolving the distributions of all tables."""
        counts, probs, edges = self._table_distributions(log_ratio)
        parts = []
        for start, stop, repeats in zip(edges[:-1], edges[1:], self._repeats.tolist(), strict=True):
            power = _trim(float(counts[start]), probs[start:stop])
            for bit in range(repeats.bit_length()):
                power = _convolve(power, power) if bit else power
                parts += [power] * (repeats >> bit & 1)
        while len(parts) > 1:
            parts = [*map(_convolve, parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        lowest, probs = parts[0]
        return lowest + np.arange(len(probs), dtype=np.float64), probs


def _convolve(first: tuple[float, Floats], second: tuple[float, Floats]) -> tuple[float, Floats]:
    """Return the distribution of a sum. Each distribution is its lowest count and the probabilities from there up."""
    return _trim(first[0] + second[0], np.convolve(first[1], second[1]))


def _trim(lowest: float, probs: Floats) -> tuple[float, Floats]:
    """Remove the negligible probabilities from both ends of a distribution."""
    kept = np.flatnonzero(probs > _NEGLIGIBLE)
    return lowest + int(kept[0]), probs[kept[0] : kept[-1] + 1]
