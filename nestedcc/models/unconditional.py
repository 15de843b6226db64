"""Fit (unconditional) logistic regression or Poisson regression, with an intercept for each stratum.

For given coefficients, the best intercept of each stratum is found separately. The result is the profile likelihood.
Its maximum and information are those of the model that contains all the intercepts, but its cost does not grow with the
number of intercepts.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers, boundaries, run_starts, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.models.estimate import Inference, estimate
from nestedcc.models.fit import Fit, with_note
from nestedcc.models.likelihood import Derivatives, cross_products, sum_derivatives
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.robust import by_cluster, sandwich

_MAX_STEPS = 200
_TINY = 1e-300
# In strata of T rows, the log odds ratio is inflated by about T / (T - 1).
_MIN_STRATUM_ROWS = 20


def fit_unconditional(
    frame: pl.DataFrame,
    model_matrix: ModelMatrix,
    rows: Integers,
    strata: Integers,
    is_case: Flags,
    measure: str,
    inference: Inference,
    time: Floats | None = None,
    cluster: Integers | None = None,
) -> Fit:
    """Fit Poisson regression if a `time` at risk is given, and otherwise logistic regression.

    `rows` are distinct rows of the frame, and the other arrays have an entry for each of them. A row whose stratum is
    -1 is left out. If `cluster` is given, the variance is robust.
    """
    usable = np.flatnonzero(model_matrix.complete(frame)[rows] & (strata >= 0))
    n_strata = int(strata.max(initial=0)) + 1
    cases = np.bincount(strata[usable], is_case[usable], n_strata)
    others = np.bincount(strata[usable], ~is_case[usable] if time is None else time[usable], n_strata)
    # In any other stratum the intercept is infinite, and the rows carry no information on the coefficients.
    informative = (cases > 0) & (others > 0)
    kept = usable[informative[strata[usable]]]
    counts = {
        "rows": len(kept),
        "cases": int(cases[informative].sum()),
        "rows_with_empty_value": len(rows) - len(usable),
        "rows_in_strata_left_out": len(usable) - len(kept),
    }
    if not len(kept):
        return estimate(lambda _: sum_derivatives([], model_matrix.width), model_matrix, counts, measure, inference)
    kept = kept[stable_order(strata[kept], (~is_case[kept]).view(np.int8))]
    starts = run_starts(strata[kept])
    group = np.cumsum(starts) - 1
    matrix = model_matrix.matrix(frame, rows[kept], group, model_matrix.values(frame, rows[kept[starts]]).T)
    model = _Stratified(matrix, boundaries(starts), is_case[kept], None if time is None else time[kept])

    def robust(coef: Floats, fitted: Integers, inverse: Floats) -> Floats:
        assert cluster is not None
        return sandwich(by_cluster(model.scores(coef)[:, fitted], cluster[kept], int(cluster.max()) + 1), inverse)

    fit = estimate(model, model_matrix, counts, measure, inference, None if cluster is None else robust)
    if time is None and (n_strata := int(informative.sum())) > 1 and len(kept) < _MIN_STRATUM_ROWS * n_strata:
        fit = with_note(fit, "biased away from 1: the strata are too small for a logistic fit")
        hint = "With so few rows, fitting an intercept for each stratum biases the ratios away from 1. "
        hint += "Use coarser strata, more controls, or a conditional fit."
        warn("small_strata", hint, rows=len(kept) / n_strata)
    fitted_value, null_value = fit.log_likelihood + model.constant, fit.null_log_likelihood + model.constant
    return replace(fit, log_likelihood=fitted_value, null_log_likelihood=null_value)


class _Stratified:
    """The logistic or Poisson likelihood, with the intercepts of the strata profiled out.

    Stratum s is matrix[edges[s]:edges[s + 1]]. Adding `constant` to the value gives the full log likelihood.
    """

    def __init__(self, matrix: Floats, edges: Integers, is_case: Flags, time: Floats | None) -> None:
        self._matrix, self._firsts, self._sizes = matrix, edges[:-1], np.diff(edges)
        self._is_case, self._time = is_case, time
        self._cases = self._sum(is_case.astype(np.float64))
        self.constant = 0.0
        if time is not None:
            # A case that is at risk for only an instant has a time of zero, whose log is left out.
            self._log_times = float(np.log(time[is_case & (time > 0)]).sum())
            self.constant = float((self._cases * (np.log(self._cases) - 1)).sum())

    def __call__(self, coef: Floats) -> Derivatives:
        value, residual, variance = self._fitted(coef)
        means, totals = self._means(variance)
        squares = cross_products(self._matrix, variance)
        score = np.einsum("i,ij->j", residual, self._matrix) - np.einsum("s,sj->j", self._sum(residual), means)
        return Derivatives(value, score, squares - cross_products(means, totals), np.diag(squares))

    def scores(self, coef: Floats) -> Floats:
        """Return each row's contribution to the score, minus the part that its stratum's intercept absorbs."""
        _, residual, variance = self._fitted(coef)
        return residual[:, None] * (self._matrix - self._repeat(self._means(variance)[0]))

    def _means(self, variance: Floats) -> tuple[Floats, Floats]:
        """Return each stratum's column means, weighted by `variance`, and the sum of those weights."""
        totals = self._sum(variance) + _TINY
        return np.column_stack([self._sum(variance * column) for column in self._matrix.T]) / totals[:, None], totals

    def _fitted(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, and the residual and the variance of each row."""
        predictor = np.einsum("ij,j->i", self._matrix, coef)
        if self._time is None:
            return self._logistic(predictor)
        predictor -= self._repeat(np.maximum.reduceat(predictor, self._firsts))
        expected = self._time * np.exp(predictor)
        totals = self._sum(expected)
        expected *= self._repeat(self._cases / totals)
        value = predictor[self._is_case].sum() + self._log_times - (self._cases * np.log(totals)).sum()
        return float(value), self._is_case - expected, expected

    def _logistic(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        """Solve for each stratum's intercept in the logistic model, and return the same values as `_fitted`.

        At the solution, the controls' probabilities of being cases have the same sum as the cases' probabilities of
        being controls.
        """
        is_case, odds = self._is_case, np.log(self._cases / (self._sizes - self._cases))
        low = odds - np.maximum.reduceat(predictor, self._firsts)
        high = odds - np.minimum.reduceat(predictor, self._firsts)
        intercept = odds - self._sum(predictor) / self._sizes
        for _ in range(_MAX_STEPS):
            miss_log_odds = predictor + self._repeat(intercept)
            np.negative(miss_log_odds, out=miss_log_odds, where=is_case)
            # This is the probability of the outcome that was not observed. It stays precise however small it is.
            miss = 1 / (1 + np.exp(-miss_log_odds))
            variance = miss * (1 - miss)
            controls, cases = self._by_outcome(miss) + _TINY
            gap, slopes = np.log(controls / cases), self._by_outcome(variance)
            if not ((np.abs(gap) > 1e-13) & (high - low > 1e-13 * (1 + np.abs(intercept)))).any():
                break
            low, high = np.where(gap < 0, intercept, low), np.where(gap > 0, intercept, high)
            step = intercept - gap / (slopes[0] / controls + slopes[1] / cases)
            intercept = np.where((low <= step) & (step <= high), step, (low + high) / 2)
        return float(-np.logaddexp(0, miss_log_odds).sum()), np.where(is_case, miss, -miss), variance

    def _by_outcome(self, values: Floats) -> Floats:
        """Return each stratum's sum over its controls, and its sum over its cases, whose rows come first."""
        edges = np.column_stack([self._firsts, self._firsts + self._cases.astype(np.int64)]).ravel()
        return np.add.reduceat(values, edges).reshape(-1, 2).T[::-1]

    def _sum(self, values: Floats) -> Floats:
        """Sum the rows' values within each stratum."""
        return np.add.reduceat(values, self._firsts)

    def _repeat(self, values: Floats) -> Floats:
        """Repeat each stratum's value for each of its rows."""
        return np.repeat(values, self._sizes, axis=0)
