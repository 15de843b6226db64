"""Fit conditional logistic regression, with any numbers of cases and controls in a set."""

import math
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers, boundaries, offsets, run_starts, stable_order
from nestedcc.core.compiled import summing_kernel
from nestedcc.core.threads import CHUNK_ROWS, in_parallel
from nestedcc.models.compact_matrix import CompactMatrix
from nestedcc.models.estimate import Inference, estimate
from nestedcc.models.firth import with_finite_differences
from nestedcc.models.fit import Fit
from nestedcc.models.likelihood import Derivatives, Likelihood, cross_products, sum_derivatives
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.recursion import recursive_sets
from nestedcc.models.sparse_rows import SparseRows, sparse_cross_products, third_moments, third_moments_of_means
from nestedcc.study.built_in_names import internal_name

# The time for one step of the recursion (one member, one count), relative to a member of a set with one case.
_RECURSION_COST = 1 / 8
_LOG_WEIGHT = internal_name("log weight")


def fit_conditional(
    frame: pl.DataFrame,
    model_matrix: ModelMatrix,
    sets: Integers,
    is_case: Flags,
    measure: str,
    inference: Inference,
    weight: Floats | None = None,
) -> Fit:
    """Fit conditional logistic regression to matched sets.

    `sets` has each row's set, numbered from 0, or -1 for a row that is in no set. A member's `weight` is the number of
    people at risk that the member represents. It multiplies the member's rate, so its log is an offset.
    """
    if weight is not None:
        frame = frame.with_columns(pl.Series(_LOG_WEIGHT, np.log(weight), nan_to_null=True))
        model_matrix = model_matrix.with_offset(_LOG_WEIGHT)
    rows = np.flatnonzero(model_matrix.complete(frame) & (sets >= 0))
    size = np.bincount(sets[rows], minlength=int(sets.max()) + 1)
    cases = np.bincount(sets[rows[is_case[rows]]], minlength=len(size))
    informative = (cases > 0) & (cases < size)
    counts = {
        "rows": int(size[informative].sum()),
        "cases": int(cases[informative].sum()),
        "sets": int(np.count_nonzero(informative)),
        "rows_with_empty_value": frame.height - len(rows),
        "sets_left_out": int(np.count_nonzero(np.bincount(sets[sets >= 0])) - np.count_nonzero(informative)),
        "rows_in_sets_left_out": int(size[~informative].sum()),
    }

    # Swapping cases with controls and negating every value gives the same likelihood. The smaller group is less work.
    swapped = 2 * cases > size
    chosen = np.where(swapped, size - cases, cases)
    rows = rows[informative[sets[rows]]]
    member_of = sets[rows]
    is_unchosen = is_case[rows] == swapped[member_of]
    order = stable_order((chosen > 1).view(np.int8)[member_of], member_of, is_unchosen.view(np.int8))
    rows, member_of = rows[order], member_of[order]
    starts = run_starts(member_of)
    edges = boundaries(starts)

    centres = model_matrix.values(frame, rows[edges[:-1]]).T
    matrix = model_matrix.compact_matrix(frame, rows, np.cumsum(starts) - 1, centres)
    parts = _likelihood_parts(matrix, edges, chosen[member_of[starts]], np.where(swapped[member_of[starts]], -1.0, 1.0))

    def likelihood(coef: Floats) -> Derivatives:
        return sum_derivatives(in_parallel(lambda part: part(coef), parts), model_matrix.width)

    return estimate(likelihood, model_matrix, counts, measure, inference)


def _likelihood_parts(matrix: CompactMatrix, edges: Integers, chosen: Integers, signs: Floats) -> list[Likelihood]:
    """Split the likelihood into parts of similar cost, in the same way for any number of threads.

    `chosen` has, for each set, the size of the smaller of its two groups: the cases or the controls. `signs` has -1 for
    each set whose values must be negated.
    """
    cost = (np.diff(edges) * np.where(chosen > 1, 1 + _RECURSION_COST * chosen, 1)).astype(np.int64)
    cost_before = offsets(cost)
    # An even number of equal parts keeps both cores of a two-core machine busy.
    count = 2 * -(-cost_before[-1] // (2 * CHUNK_ROWS)) if cost_before[-1] > CHUNK_ROWS // 2 else 1
    cuts = boundaries(run_starts(cost_before[:-1] * count // max(cost_before[-1], 1), chosen > 1))
    parts: list[Likelihood] = []
    for first, stop in pairwise(cuts):
        rows, part_edges = slice(edges[first], edges[stop]), edges[first : stop + 1] - edges[first]
        if chosen[first] > 1:
            values = matrix.values(rows) * np.repeat(signs[first:stop], np.diff(part_edges))[:, None]
            parts.append(with_finite_differences(partial(recursive_sets, values, part_edges, chosen[first:stop])))
        else:
            parts.append(partial(_single_case_sets, matrix, rows, part_edges, signs[first:stop]))
    return parts


def _single_case_sets(matrix: CompactMatrix, part: slice, edges: Integers, signs: Floats, coef: Floats) -> Derivatives:
    """Compute the log likelihood and its derivatives for sets that have one case each."""
    (rows, probabilities), means = matrix.rows(part, coef), np.zeros((len(signs), len(coef)))
    value = _probabilities_and_means(rows, edges, signs, probabilities, means)
    squares = sparse_cross_products(rows, probabilities)
    information = squares - cross_products(means, np.ones(len(means)))

    def trace_gradient(inverse: Floats) -> Floats:
        # The rows are computed again, so that a fit without a penalty does not keep them all in memory.
        own_rows, shares = matrix.rows(part, coef)
        _probabilities_and_means(own_rows, edges, signs, shares, np.zeros_like(means))
        expected = np.repeat(signs[:, None] * np.insert(means, 0, 1, axis=1), np.diff(edges), axis=0) * shares[:, None]
        return third_moments(own_rows, expected, inverse) + third_moments_of_means(means, signs, inverse)

    score = -np.einsum("s,sj->j", signs, means)
    return Derivatives(value, score, information, np.diag(squares), trace_gradient).of(matrix.position)


@summing_kernel
def _probabilities_and_means(rows: SparseRows, edges: Integers, signs: Floats, probs: Floats, means: Floats) -> float:
    """Replace each linear predictor in `probs` by the probability of being the case, and fill in each set's mean.

    Set s has the rows edges[s]:edges[s + 1], which must be centred on its case. Returns the log likelihood.
    """
    value = 0.0
    for s in range(len(means)):
        start, stop = np.uint64(edges[s]), np.uint64(edges[s + 1])
        largest = 0.0
        for i in range(start, stop):
            largest = max(largest, signs[s] * probs[i])
        denominator = 0.0
        for i in range(start, stop):
            probs[i] = math.exp(signs[s] * probs[i] - largest)
            denominator += probs[i]
        value -= largest + math.log(denominator)
        for i in range(start, stop):
            probability = probs[i] / denominator
            probs[i] = probability
            for j in range(rows.dense.shape[1]):
                means[s, j] += probability * rows.dense[i, j]
            for entry in range(rows.edges[i], rows.edges[i + np.uint64(1)]):
                means[s, np.uint64(rows.columns[entry])] += probability * rows.signs[entry]
    return value
