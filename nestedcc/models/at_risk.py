"""Compute the sums over everyone at risk that the Cox likelihood needs.

The sums are additive, so they can be computed separately for any partition of the people.
"""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.progress import share_done
from nestedcc.core.threads import chunks, in_parallel, thread_count
from nestedcc.models import risk_kernels
from nestedcc.models.compact_matrix import CompactMatrix
from nestedcc.models.row_blocks import RowBlock, empty_cells
from nestedcc.models.sparse_rows import SparseRows, as_dense, sparse_cross_products, third_moments

_BLOCKS_PER_THREAD = 32

Result = TypeVar("Result")


class Sums(Protocol):
    """A source of the sums over everyone at risk, whether their rows are in this process or in other processes."""

    def sums(self, coef: Floats) -> Floats:
        """Return a cell of sums for each risk set. `risk_kernels` defines a cell."""

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        """Return X' diag(u) X, where u is each row's weight multiplied by its cumulative `hazard`."""

    def third_moments(self, coef: Floats, hazard: Floats, matrix: Floats) -> Floats:
        """Sum `sparse_rows.third_moments` over all rows. `hazard` has its steps, and those multiplied by the means."""


class AtRisk:
    """The rows of everyone at risk, held in memory. This implements `Sums`.

    `queries` is the number of risk sets. `weights` has the number of people that each row of the matrix represents,
    which is 1 by default.
    """

    def __init__(
        self, matrix: CompactMatrix, blocks: list[RowBlock], queries: int, weights: Floats | None = None
    ) -> None:
        self._matrix, self._blocks, self._queries, self._weights = matrix, blocks, queries, weights

    def sums(self, coef: Floats) -> Floats:
        sums = empty_cells(self._queries, len(coef))
        parts = self._map(coef, lambda block, rows, weights: block.forward(rows, weights))
        for block, cells in zip(self._blocks, self._reported(parts, 0), strict=True):
            risk_kernels.merge(cells, block.queries, sums)
        return sums.take([0, 1, *self._matrix.position + 2], axis=1)

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        def block_squares(block: RowBlock, rows: SparseRows, weights: Floats) -> Floats:
            return sparse_cross_products(rows, block.backward(weights, hazard[block.queries])[:, 0])

        position = self._matrix.position
        squares: Floats = np.asarray(sum(self._reported(self._map(coef, block_squares), 1)))
        return squares.take(position, axis=0).take(position, axis=1)

    def third_moments(self, coef: Floats, hazard: Floats, matrix: Floats) -> Floats:
        order = self._matrix.order
        hazard, matrix = hazard.take([0, 1, *order + 2], axis=1), matrix[np.ix_(order, order)]

        def block_moments(block: RowBlock, rows: SparseRows, weights: Floats) -> Floats:
            return third_moments(rows, block.backward(weights, hazard[block.queries]), matrix)

        moments: Floats = sum(self._map(coef, block_moments), np.zeros(len(coef)))
        return moments[self._matrix.position]

    def with_expected(self, coef: Floats, hazard: Floats, task: Callable[[Floats, Floats], Result]) -> Iterator[Result]:
        """Yield the result of a task for each block, in order.

        The task is given the block's rows, and their weights multiplied by the cumulative sum of each `hazard`.
        """

        def run(block: RowBlock, rows: SparseRows, weights: Floats) -> Result:
            matrix = as_dense(rows).take(self._matrix.position, axis=1)
            return task(matrix, block.backward(weights, hazard[block.queries]))

        return self._map(coef, run)

    def _map(self, coef: Floats, task: Callable[[RowBlock, SparseRows, Floats], Result]) -> Iterator[Result]:
        """Yield the result of a task for each block, given its rows and a cell (shift, w) with the weight of each."""

        def run(block: RowBlock) -> Result:
            rows, predictors = self._matrix.rows(block.rows, coef)
            risk_kernels.weigh(predictors, weights := np.empty((len(predictors), 2)))
            if self._weights is not None:
                weights[:, 1] *= self._weights[block.rows]
            return task(block, rows, weights)

        # Only a few blocks are processed at a time, because each may have a cell for every risk set of its strata.
        for batch in chunks(len(self._blocks), _BLOCKS_PER_THREAD * thread_count()):
            yield from in_parallel(run, self._blocks[batch])

    def _reported(self, parts: Iterator[Floats], passes_done: int) -> Iterator[Floats]:
        """Report the progress of one of the two passes over the blocks that each evaluation takes."""
        for done, part in enumerate(parts, passes_done * len(self._blocks) + 1):
            share_done(done, 2 * len(self._blocks))
            yield part
