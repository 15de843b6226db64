"""The side of Cox's likelihood that looks at everyone at risk. Its sums add up over any split of the people."""

from typing import Protocol

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.threads import chunks, in_parallel, thread_count
from nestedcc.models import risk_kernels
from nestedcc.models.compact_matrix import CompactMatrix
from nestedcc.models.likelihood import cross_products
from nestedcc.models.risk_sums import Shard, empty_cells

_AT_ONCE = 16


class Sums(Protocol):
    def sums(self, coef: Floats) -> Floats:
        """A cell for each risk set."""
        ...

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        """X' diag(u) X, where u is each row's weight times its cumulative `hazard`."""
        ...


class AtRisk:
    """`counts_for` is how many each row of the matrix counts for, if not one."""

    def __init__(
        self, matrix: CompactMatrix, shards: list[Shard], queries: int, counts_for: Floats | None = None
    ) -> None:
        self.matrix, self._shards, self._queries, self._counts_for = matrix, shards, queries, counts_for

    def sums(self, coef: Floats) -> Floats:
        sums = empty_cells(self._queries, len(coef))
        # A few at a time, since each has a cell for every risk set of its strata.
        for some in chunks(len(self._shards), _AT_ONCE * thread_count()):
            parts = in_parallel(lambda shard: shard.forward(*self._weighed(shard, coef)), self._shards[some])
            for shard, cells in zip(self._shards[some], parts, strict=True):
                risk_kernels.merge(cells, shard.queries, sums)
        return sums

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        def part_of(shard: Shard) -> Floats:
            rows, weights = self._weighed(shard, coef)
            return cross_products(rows, shard.backward(weights, hazard[shard.queries]))

        return np.asarray(np.sum(in_parallel(part_of, self._shards), axis=0))

    def expected(self, coef: Floats, hazard: Floats) -> Floats:
        """Each row's weight times its cumulative `hazard`."""

        def part_of(shard: Shard) -> Floats:
            return shard.backward(self._weighed(shard, coef)[1], hazard[shard.queries])

        return np.concatenate(in_parallel(part_of, self._shards))

    def _weighed(self, shard: Shard, coef: Floats) -> tuple[Floats, Floats]:
        rows, predictors = self.matrix.rows(shard.rows, coef)
        risk_kernels.weigh(predictors, np.ones(1), weights := np.empty((len(rows), 2)))
        if self._counts_for is not None:
            weights[:, 1] *= self._counts_for[shard.rows]
        return rows, weights
