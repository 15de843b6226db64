"""Fit conditional logistic regression for each of many columns, with the same covariates and one case in each set.

This is a fast path for ordinary data. It gives up on a column at any sign of separation or collinearity, and the
caller then uses `fit_conditional`, which says what is wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import helper, summing_kernel
from nestedcc.core.threads import chunks, in_parallel

_COLUMNS_AT_ONCE = 32
_MAX_ITERATIONS = 12
# The decrement is the squared distance to the maximum, in standard errors.
_CONVERGED = 1e-18
# A column is collinear with the earlier ones if it keeps less than this share of its information.
_COLLINEAR = 1e-6


class ScanFits(NamedTuple):
    """The results for each column. `coef` and `se` are NaN if the fast path gave up on it."""

    coef: Floats
    se: Floats
    cases: Integers
    controls: Integers


def fit_columns(columns: Floats, covariates: Floats, offset: Floats, edges: Integers, start: Floats) -> ScanFits:
    """Fit a model of each column with the covariates.

    Args:
        columns: An array of the members' values for each column, with NaN for a missing one.
        covariates: A row of values for each member.
        offset: Each member's offset.
        edges: Set s has the members edges[s]:edges[s + 1], of whom the first is the case.
        start: The covariates' coefficients, from which each fit starts.
    """
    case, size = np.repeat(edges[:-1], np.diff(edges)), covariates.shape[1] + 1
    centred, offset = np.ascontiguousarray((covariates - covariates[case]).T), offset - offset[case]
    estimates, counts = np.full((len(columns), 2), np.nan), np.zeros((len(columns), 2), np.int64)

    def fit_some(part: slice) -> None:
        scratch = np.empty((2 * size + 2, len(case))), np.empty(len(edges), np.int64), np.empty((size + 3, size))
        _fit_columns(columns[part], centred, offset, edges, start, *scratch, estimates[part], counts[part])

    in_parallel(fit_some, chunks(len(columns), _COLUMNS_AT_ONCE))
    return ScanFits(estimates[:, 0], estimates[:, 1], counts[:, 0], counts[:, 1])


def standard_deviations(columns: Floats, rows: Integers) -> Floats:
    """Compute each column's standard deviation in these rows, ignoring NaN. It is 0 or NaN if nothing differs."""
    _standard_deviations(np.ascontiguousarray(columns), rows, deviations := np.empty(len(columns)))
    return deviations


@summing_kernel
def _standard_deviations(columns: Floats, rows: Integers, deviations: Floats) -> None:
    for k in range(len(columns)):
        # Sums of the differences from one of the values lose no precision, and are exactly 0 for a constant.
        first, count, total, squares = math.nan, 0.0, 0.0, 0.0
        for i in range(len(rows)):
            value = columns[k, rows[i]]
            if not math.isnan(value):
                if count == 0:
                    first = value
                count += 1
                total += value - first
                squares += (value - first) ** 2
        deviations[k] = math.sqrt((squares - total**2 / count) / (count - 1))


@summing_kernel
def _fit_columns(
    columns: Floats,
    covariates: Floats,
    offset: Floats,
    edges: Integers,
    start: Floats,
    rows: Floats,
    own_edges: Integers,
    small: Floats,
    estimates: Floats,
    counts: Integers,
) -> None:
    """Fill in the `estimates` and `counts` of each column by Newton's method. The column is each model's last term."""
    size = len(covariates) + 1
    values, information, coef, score, step = (
        rows[: size + 1],
        small[:size],
        small[size],
        small[size + 1],
        small[size + 2],
    )
    for k in range(len(columns)):
        sets = _collect_controls(columns[k], covariates, offset, edges, values, own_edges)
        counts[k, 0], counts[k, 1] = sets, own_edges[sets]
        for j in range(size):
            coef[j] = start[j] if j < size - 1 else 0.0
        for _ in range(_MAX_ITERATIONS):
            _derivatives(values, own_edges[: sets + 1], coef, rows[size + 1 :], score, information)
            decrement = _solve(information, score, step)
            if not decrement >= 0:
                break
            for j in range(size):
                coef[j] += step[j]
            if decrement < _CONVERGED:
                estimates[k, 0], estimates[k, 1] = coef[size - 1], 1 / information[size - 1, size - 1]
                break


@helper
def _collect_controls(
    column: Floats, covariates: Floats, offset: Floats, edges: Integers, values: Floats, own_edges: Integers
) -> int:
    """List the controls who can be compared with their case in this column, and return the number of their sets.

    `values` gets the differences from the case: in the covariates, then in the column, and then in the offset.
    """
    sets, count, last = 0, 0, len(covariates)
    own_edges[0] = 0
    for s in range(len(edges) - 1):
        for i in range(edges[s] + 1, edges[s + 1]):
            difference = column[i] - column[edges[s]]
            if not math.isnan(difference):
                for j in range(last):
                    values[j, count] = covariates[j, i]
                values[last, count], values[last + 1, count] = difference, offset[i]
                count += 1
        if count > own_edges[sets]:
            sets += 1
            own_edges[sets] = count
    return sets


@helper
def _derivatives(
    values: Floats, edges: Integers, coef: Floats, scratch: Floats, score: Floats, information: Floats
) -> None:
    """Compute the score, and the lower triangle of the information. Each case's own values are zero."""
    size, sets, count = len(coef), len(edges) - 1, edges[len(edges) - 1]
    shares, means = scratch[0], scratch[1:]
    for i in range(count):
        shares[i] = values[size, i]
    for j in range(size):
        for i in range(count):
            shares[i] += coef[j] * values[j, i]
    for s in range(sets):
        total = 1.0
        for i in range(edges[s], edges[s + 1]):
            shares[i] = math.exp(shares[i])
            total += shares[i]
        for i in range(edges[s], edges[s + 1]):
            shares[i] /= total
    for j in range(size):
        total = 0.0
        for s in range(sets):
            mean = 0.0
            for i in range(edges[s], edges[s + 1]):
                mean += shares[i] * values[j, i]
            means[j, s] = mean
            total += mean
        score[j] = -total
        for other in range(j + 1):
            total = 0.0
            for i in range(count):
                total += shares[i] * values[j, i] * values[other, i]
            for s in range(sets):
                total -= means[j, s] * means[other, s]
            information[j, other] = total


@helper
def _solve(information: Floats, score: Floats, step: Floats) -> float:
    """Compute the Newton step, and return its decrement, or NaN if the information is singular.

    The information is replaced by its Cholesky factor, whose last entry is 1 / (the last term's standard error).
    """
    size, decrement = len(score), 0.0
    for j in range(size):
        for other in range(j + 1):
            total = information[j, other]
            for m in range(other):
                total -= information[j, m] * information[other, m]
            if other == j and not total > _COLLINEAR * information[j, j]:
                return math.nan
            information[j, other] = math.sqrt(total) if other == j else total / information[other, other]
        total = score[j]
        for m in range(j):
            total -= information[j, m] * step[m]
        step[j] = total / information[j, j]
        decrement += step[j] ** 2
    for j in range(size - 1, -1, -1):
        for m in range(j + 1, size):
            step[j] -= information[m, j] * step[m]
        step[j] /= information[j, j]
    return decrement
