"""The side of Cox's likelihood that looks at everyone at risk. Its sums add up over any split of the people."""

from typing import Protocol

import numpy as np

from nestedcc.arrays import Floats
from nestedcc.models import risk_kernels
from nestedcc.models.likelihood import cross_products
from nestedcc.models.risk_sums import Shard, empty_cells
from nestedcc.threads import in_parallel


class Sums(Protocol):
    def sums(self, coef: Floats) -> Floats:
        """A cell for each risk set."""
        ...

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        """X' diag(u) X, where u is each row's weight times its cumulative `hazard`."""
        ...


class AtRisk:
    """`counts_for` is how many each row of the matrix counts for, if not one."""

    def __init__(self, matrix: Floats, shards: list[Shard], queries: int, counts_for: Floats | None = None) -> None:
        self.matrix, self._shards, self._queries, self._counts_for = matrix, shards, queries, counts_for
        self._weights, self._weighed_at = np.empty((len(matrix), 2)), np.empty(0)

    def sums(self, coef: Floats) -> Floats:
        def part_of(shard: Shard) -> Floats:
            return shard.forward(self.matrix[shard.rows], self._weigh(shard, coef))

        sums = empty_cells(self._queries, len(coef))
        for shard, cells in zip(self._shards, in_parallel(part_of, self._shards), strict=True):
            risk_kernels.merge(cells, shard.queries, sums)
        self._weighed_at = coef.copy()
        return sums

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        def part_of(shard: Shard) -> Floats:
            return cross_products(self.matrix[shard.rows], self._expected(shard, coef, hazard))

        return np.asarray(np.sum(in_parallel(part_of, self._shards), axis=0))

    def expected(self, coef: Floats, hazard: Floats) -> Floats:
        """Each row's weight times its cumulative `hazard`."""
        return np.concatenate(in_parallel(lambda shard: self._expected(shard, coef, hazard), self._shards))

    def _expected(self, shard: Shard, coef: Floats, hazard: Floats) -> Floats:
        is_weighed = np.array_equal(coef, self._weighed_at)
        return shard.backward(
            self._weights[shard.rows] if is_weighed else self._weigh(shard, coef), hazard[shard.queries]
        )

    def _weigh(self, shard: Shard, coef: Floats) -> Floats:
        weights = self._weights[shard.rows]
        risk_kernels.weigh(self.matrix[shard.rows], coef, weights)
        if self._counts_for is not None:
            weights[:, 1] *= self._counts_for[shard.rows]
        return weights
