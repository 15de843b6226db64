"""Logistic and Poisson regression, with an intercept for each stratum.

For given coefficients, each stratum's best intercept is found by itself. What remains is the profile likelihood,
whose maximum and information are those of the model with all the intercepts in it, at a cost that does not grow
with their number.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers, boundaries, run_starts, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.models.estimate import Inference, estimate
from nestedcc.models.fit import Fit, with_note
from nestedcc.models.likelihood import Derivatives, cross_products, total
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.robust import by_cluster, sandwich

_MOST_STEPS = 200
_TINY = 1e-300
# In strata of T rows, the log odds ratio is inflated by about T / (T - 1).
_FEWEST_ROWS = 20


def fit_unconditional(
    frame: pl.DataFrame,
    design: ModelMatrix,
    rows: Integers,
    strata: Integers,
    is_case: Flags,
    measure: str,
    inference: Inference,
    time: Floats | None = None,
    cluster: Integers | None = None,
) -> Fit:
    """Poisson regression if there is a `time` at risk, and otherwise logistic.

    The arrays go with these distinct `rows` of the frame. A stratum of -1 is none.
    With a `cluster`, the variance is robust.
    """
    usable = np.flatnonzero(design.complete(frame)[rows] & (strata >= 0))
    count = int(strata.max(initial=0)) + 1
    cases = np.bincount(strata[usable], is_case[usable], count)
    others = np.bincount(strata[usable], ~is_case[usable] if time is None else time[usable], count)
    # Elsewhere the intercept is infinite, and the rows say nothing about the rest.
    informative = (cases > 0) & (others > 0)
    kept = usable[informative[strata[usable]]]
    counts = {
        "rows": len(kept),
        "cases": int(cases[informative].sum()),
        "rows_with_empty_value": len(rows) - len(usable),
        "rows_in_strata_left_out": len(usable) - len(kept),
    }
    if not len(kept):
        return estimate(lambda _: total([], design.width), design, counts, measure, inference)
    kept = kept[stable_order(strata[kept], (~is_case[kept]).view(np.int8))]
    starts = run_starts(strata[kept])
    group = np.cumsum(starts) - 1
    matrix = design.matrix(frame, rows[kept], group, design.values(frame, rows[kept[starts]]).T)
    model = _Stratified(matrix, boundaries(starts), is_case[kept], None if time is None else time[kept])

    def robust(coef: Floats, fitted: Integers, inverse: Floats) -> Floats:
        assert cluster is not None
        return sandwich(by_cluster(model.scores(coef)[:, fitted], cluster[kept], int(cluster.max()) + 1), inverse)

    fit = estimate(model, design, counts, measure, inference, None if cluster is None else robust)
    if time is None and (count := int(informative.sum())) > 1 and len(kept) < _FEWEST_ROWS * count:
        fit = with_note(fit, "biased away from 1: the strata are too small for a logistic fit")
        hint = "With so few, an intercept for each biases the ratios away from 1. "
        warn("small_strata", hint + "Use coarser strata, more controls, or a conditional fit.", rows=len(kept) / count)
    return replace(
        fit,
        log_likelihood=fit.log_likelihood + model.constant,
        null_log_likelihood=fit.null_log_likelihood + model.constant,
    )


class _Stratified:
    """Stratum s is matrix[edges[s]:edges[s + 1]]. `constant` completes the log likelihood."""

    def __init__(self, matrix: Floats, edges: Integers, is_case: Flags, time: Floats | None) -> None:
        self._matrix, self._firsts, self._sizes = matrix, edges[:-1], np.diff(edges)
        self._is_case, self._time = is_case, time
        self._cases = self._sum(is_case.astype(np.float64))
        self.constant = 0.0
        if time is not None:
            # A case that is at risk only at an instant has no time of its own.
            self._log_times = float(np.log(time[is_case & (time > 0)]).sum())
            self.constant = float((self._cases * (np.log(self._cases) - 1)).sum())

    def __call__(self, coef: Floats) -> Derivatives:
        value, residual, variance = self._fitted(coef)
        means, totals = self._means(variance)
        squares = cross_products(self._matrix, variance)
        score = np.einsum("i,ij->j", residual, self._matrix) - np.einsum("s,sj->j", self._sum(residual), means)
        return Derivatives(value, score, squares - cross_products(means, totals), np.diag(squares))

    def scores(self, coef: Floats) -> Floats:
        """Each row's share of the score, less what the intercept takes up."""
        _, residual, variance = self._fitted(coef)
        return residual[:, None] * (self._matrix - self._each(self._means(variance)[0]))

    def _means(self, variance: Floats) -> tuple[Floats, Floats]:
        totals = self._sum(variance) + _TINY
        return np.column_stack([self._sum(variance * column) for column in self._matrix.T]) / totals[:, None], totals

    def _fitted(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, and each row's residual and variance."""
        predictor = np.einsum("ij,j->i", self._matrix, coef)
        if self._time is None:
            return self._logistic(predictor)
        predictor -= self._each(np.maximum.reduceat(predictor, self._firsts))
        expected = self._time * np.exp(predictor)
        totals = self._sum(expected)
        expected *= self._each(self._cases / totals)
        value = predictor[self._is_case].sum() + self._log_times - (self._cases * np.log(totals)).sum()
        return float(value), self._is_case - expected, expected

    def _logistic(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        """The intercept is right when the controls' chances of being cases add up to the cases' of being controls."""
        is_case, odds = self._is_case, np.log(self._cases / (self._sizes - self._cases))
        low = odds - np.maximum.reduceat(predictor, self._firsts)
        high = odds - np.minimum.reduceat(predictor, self._firsts)
        intercept = odds - self._sum(predictor) / self._sizes
        for _ in range(_MOST_STEPS):
            wrong = predictor + self._each(intercept)
            np.negative(wrong, out=wrong, where=is_case)
            # The chance of the other outcome keeps its digits however small it is.
            miss = 1 / (1 + np.exp(-wrong))
            variance = miss * (1 - miss)
            controls, cases = self._by_outcome(miss) + _TINY
            gap, slopes = np.log(controls / cases), self._by_outcome(variance)
            if not ((np.abs(gap) > 1e-13) & (high - low > 1e-13 * (1 + np.abs(intercept)))).any():
                break
            low, high = np.where(gap < 0, intercept, low), np.where(gap > 0, intercept, high)
            step = intercept - gap / (slopes[0] / controls + slopes[1] / cases)
            intercept = np.where((low <= step) & (step <= high), step, (low + high) / 2)
        return float(-np.logaddexp(0, wrong).sum()), np.where(is_case, miss, -miss), variance

    def _by_outcome(self, values: Floats) -> Floats:
        """Each stratum's sum over its controls, and over its cases, which come first."""
        edges = np.column_stack([self._firsts, self._firsts + self._cases.astype(np.int64)]).ravel()
        return np.add.reduceat(values, edges).reshape(-1, 2).T[::-1]

    def _sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._firsts)

    def _each(self, values: Floats) -> Floats:
        return np.repeat(values, self._sizes, axis=0)
