"""Compute the sums over everyone at risk that the Cox likelihood needs.

The sums are additive, so they can be computed separately for any partition of the people.
"""

from typing import Protocol

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.threads import chunks, in_parallel, thread_count
from nestedcc.models import risk_kernels
from nestedcc.models.compact_matrix import CompactMatrix
from nestedcc.models.likelihood import cross_products
from nestedcc.models.risk_sums import RowBlock, empty_cells

_SHARDS_PER_THREAD = 16


class Sums(Protocol):
    """A source of the sums over everyone at risk, whether their rows are in this process or in other processes."""

    def sums(self, coef: Floats) -> Floats:
        """Return a cell of sums for each risk set. `risk_kernels` defines a cell."""

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        """Return X' diag(u) X, where u is each row's weight multiplied by its cumulative `hazard`."""


class AtRisk:
    """The rows of everyone at risk, held in memory. This implements `Sums`.

    `queries` is the number of risk sets. `weights` has the number of people that each row of the matrix represents,
    which is 1 by default.
    """

    def __init__(
        self, matrix: CompactMatrix, shards: list[RowBlock], queries: int, weights: Floats | None = None
    ) -> None:
        self.matrix, self._shards, self._queries, self._weights = matrix, shards, queries, weights

    def sums(self, coef: Floats) -> Floats:
        sums = empty_cells(self._queries, len(coef))
        # Only a few shards are processed at a time, because each has a cell for every risk set of its strata.
        for batch in chunks(len(self._shards), _SHARDS_PER_THREAD * thread_count()):
            parts = in_parallel(lambda shard: shard.forward(*self._weighted_rows(shard, coef)), self._shards[batch])
            for shard, cells in zip(self._shards[batch], parts, strict=True):
                risk_kernels.merge(cells, shard.queries, sums)
        return sums

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        def shard_squares(shard: RowBlock) -> Floats:
            rows, row_cells = self._weighted_rows(shard, coef)
            return cross_products(rows, shard.backward(row_cells, hazard[shard.queries]))

        return np.asarray(np.sum(in_parallel(shard_squares, self._shards), axis=0))

    def expected(self, coef: Floats, hazard: Floats) -> Floats:
        """Return each row's expected number of events: its weight multiplied by its cumulative `hazard`."""
        parts = in_parallel(
            lambda shard: shard.backward(self._weighted_rows(shard, coef)[1], hazard[shard.queries]), self._shards
        )
        return np.concatenate(parts)

    def _weighted_rows(self, shard: RowBlock, coef: Floats) -> tuple[Floats, Floats]:
        """Return the shard's centred rows, and a cell (shift, w) with the weight of each row."""
        rows, predictors = self.matrix.rows(shard.rows, coef)
        risk_kernels.weigh(predictors, np.ones(1), row_cells := np.empty((len(rows), 2)))
        if self._weights is not None:
            row_cells[:, 1] *= self._weights[shard.rows]
        return rows, row_cells
