"""Conditional logistic regression, for any numbers of cases and controls in a set."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers, boundaries, offsets, run_starts, stable_order
from nestedcc.core.compiled import summing_kernel
from nestedcc.core.threads import CHUNK_ROWS, in_parallel
from nestedcc.models.estimate import Inference, estimate
from nestedcc.models.fit import Fit
from nestedcc.models.likelihood import Derivatives, cross_products, total
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.recursion import recursive_sets

# A step of the recursion, for one member and one count, takes about this share of a plain member's time.
_RECURSION_COST = 1 / 8
# No formula can name this.
_LOG_WEIGHT = "`log weight`"


def fit_conditional(
    frame: pl.DataFrame,
    design: ModelMatrix,
    sets: Integers,
    is_case: Flags,
    measure: str,
    inference: Inference,
    weight: Floats | None = None,
) -> Fit:
    """`sets` numbers each row's set from 0, or is -1 for a row in none.

    A member's `weight`, the number of those at risk whom it stands for, multiplies its rate.
    """
    if weight is not None:
        frame, design = (
            frame.with_columns(pl.Series(_LOG_WEIGHT, np.log(weight), nan_to_null=True)),
            design.with_offset(_LOG_WEIGHT),
        )
    rows = np.flatnonzero(design.complete(frame) & (sets >= 0))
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

    # Choosing the cases is choosing the controls, with every sign turned. The smaller group is less work.
    turned = 2 * cases > size
    chosen = np.where(turned, size - cases, cases)
    rows = rows[informative[sets[rows]]]
    member_of = sets[rows]
    order = stable_order(
        (chosen > 1).view(np.int8)[member_of], member_of, (is_case[rows] == turned[member_of]).view(np.int8)
    )
    rows, member_of = rows[order], member_of[order]
    starts = run_starts(member_of)
    edges = boundaries(starts)

    matrix = design.matrix(frame, rows, np.cumsum(starts) - 1, design.values(frame, rows[edges[:-1]]).T)
    if turned.any():
        matrix[turned[member_of]] *= -1
    parts = _parts(matrix, edges, chosen[member_of[edges[:-1]]])

    def likelihood(coef: Floats) -> Derivatives:
        return total(in_parallel(lambda part: part(coef), parts), design.width)

    return estimate(likelihood, design, counts, measure, inference)


def _parts(matrix: Floats, edges: Integers, chosen: Integers) -> list[Callable[[Floats], Derivatives]]:
    """The likelihood in parts of similar cost, cut the same way for any thread count."""
    cost = (np.diff(edges) * np.where(chosen > 1, 1 + _RECURSION_COST * chosen, 1)).astype(np.int64)
    before = offsets(cost)
    # An even number of equal parts leaves neither of two cores waiting.
    count = 2 * -(-before[-1] // (2 * CHUNK_ROWS)) if before[-1] > CHUNK_ROWS // 2 else 1
    cuts = boundaries(run_starts(before[:-1] * count // max(before[-1], 1), chosen > 1))
    parts: list[Callable[[Floats], Derivatives]] = []
    for first, stop in pairwise(cuts):
        rows, own_edges = matrix[edges[first] : edges[stop]], edges[first : stop + 1] - edges[first]
        if chosen[first] > 1:
            parts.append(partial(recursive_sets, rows, own_edges, chosen[first:stop]))
        else:
            parts.append(partial(_single_case_sets, rows, own_edges))
    return parts


def _single_case_sets(matrix: Floats, edges: Integers, coef: Floats) -> Derivatives:
    chances, means = np.empty(len(matrix)), np.zeros((len(edges) - 1, len(coef)))
    value = _chances_and_means(matrix, edges, coef, chances, means)
    squares = cross_products(matrix, chances)
    information = squares - cross_products(means, np.ones(len(means)))
    return Derivatives(value, -means.sum(axis=0), information, np.diag(squares))


@summing_kernel
def _chances_and_means(matrix: Floats, edges: Integers, coef: Floats, chances: Floats, means: Floats) -> float:
    """Set s is matrix[edges[s]:edges[s + 1]], centred on its case."""
    value = 0.0
    for s in range(len(means)):
        start, stop = np.uint64(edges[s]), np.uint64(edges[s + 1])
        greatest = 0.0
        for i in range(start, stop):
            predictor = 0.0
            for j in range(len(coef)):
                predictor += matrix[i, j] * coef[j]
            chances[i] = predictor
            greatest = max(greatest, predictor)
        denominator = 0.0
        for i in range(start, stop):
            chances[i] = math.exp(chances[i] - greatest)
            denominator += chances[i]
        value -= greatest + math.log(denominator)
        for i in range(start, stop):
            chance = chances[i] / denominator
            chances[i] = chance
            for j in range(len(coef)):
                means[s, j] += chance * matrix[i, j]
    return value
