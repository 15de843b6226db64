"""Cox's partial likelihood for the whole cohort, with delayed entry, strata and calipers.

With w = exp(x'b), each case contributes log w less the log of its risk set's sum of w. The information is
X' diag(u) X, where u is each spell's weight times its cumulative hazard, less the outer product of each
case's risk-set mean.
"""

import numpy as np
import polars as pl

from nestedcc.arrays import Floats, Integers, boundaries, places_in_runs, run_starts
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.models import risk_kernels
from nestedcc.models.design import Design
from nestedcc.models.estimate import estimate
from nestedcc.models.fit import Fit
from nestedcc.models.likelihood import Derivatives, cross_products, total
from nestedcc.models.risk_sums import Layout, Shard, empty_cells, lay_out
from nestedcc.study.schema import CoxTies
from nestedcc.threads import in_parallel


def fit_cox(frame: pl.DataFrame, design: Design, risk_sets: RiskSets, ties: CoxTies, level: float) -> Fit:
    spells = risk_sets.spells
    complete = design.complete(frame)
    usable = np.ones(len(spells.row), np.bool_) if complete.all() else complete[spells.row]
    counts = {
        "rows": int(np.count_nonzero(usable)),
        "cases": int(np.count_nonzero(usable[risk_sets.cases])),
        "rows_with_empty_value": int(np.count_nonzero(~usable)),
    }
    if not counts["cases"]:
        return estimate(lambda _: total([], design.width), design, counts, "rate ratio", level)
    layout = lay_out(risk_sets, usable)
    case_values, case_strata = design.values(frame, spells.row[layout.cases]), spells.stratum[layout.cases]
    centres = _medians(case_values, case_strata, risk_sets.strata)
    matrix = design.matrix(frame, spells.row[layout.spells], spells.stratum[layout.spells], centres)
    likelihood = _PartialLikelihood(matrix, layout, case_values.T - centres[case_strata], ties)
    return estimate(likelihood, design, counts, "rate ratio", level)


def _medians(values: Floats, stratum: Integers, strata: int) -> Floats:
    """Each stratum's median case, column by column. Unlike a mean, one wild value does not move it."""
    edges = boundaries(run_starts(stratum))
    frame = pl.DataFrame({str(k): column for k, column in enumerate(values)})
    medians = frame.group_by(pl.Series("stratum", stratum), maintain_order=True).median().drop("stratum")
    centres = np.zeros((strata, len(values)))
    centres[stratum[edges[:-1]]] = medians.to_numpy()
    return centres


class _PartialLikelihood:
    def __init__(self, matrix: Floats, layout: Layout, cases: Floats, ties: CoxTies) -> None:
        self._matrix, self._shards, self._query = matrix, layout.shards, layout.query
        self._cases = np.ascontiguousarray(cases)
        self._weights = np.empty((len(matrix), 2))
        edges = boundaries(run_starts(layout.query))
        self._first_cases, tied = edges[:-1], np.diff(edges)
        # Efron: the k-th of d tied cases finds the share k / d of each of them already gone.
        self._gone = places_in_runs(tied) / tied[layout.query] if ties == "efron" and tied.max() > 1 else None

    def __call__(self, coef: Floats) -> Derivatives:
        query, cases = self._query, self._cases
        sums = self._risk_set_sums(coef)
        own = np.empty((len(cases), 2))
        risk_kernels.weigh(cases, coef, own)
        relative_shift = own[:, 0] - sums[query, 0]
        denominator, numerator = sums[query, 1], sums[query, 2:]
        surplus: Floats | float = 0.0
        if self._gone is not None:
            weight = own[:, 1] * np.exp(relative_shift)
            denominator -= self._gone * self._by_query(weight)[query]
            numerator -= self._gone[:, None] * self._by_query(weight[:, None] * cases)[query]
            surplus = cross_products(cases, weight * self._by_query(self._gone / denominator)[query])
        means = numerator / denominator[:, None]

        hazard = np.column_stack([-sums[:, 0], self._by_query(1 / denominator)])

        def squares_of(shard: Shard) -> Floats:
            expected = shard.backward(self._weights[shard.rows], hazard[shard.queries])
            return cross_products(self._matrix[shard.rows], expected)

        squares = np.sum(in_parallel(squares_of, self._shards), axis=0)
        return Derivatives(
            value=float((np.log(own[:, 1] / denominator) + relative_shift).sum()),
            score=(cases - means).sum(axis=0),
            information=squares - surplus - cross_products(means, np.ones(len(means))),
            magnitude=np.diag(squares),
        )

    def _risk_set_sums(self, coef: Floats) -> Floats:
        def part_of(shard: Shard) -> Floats:
            matrix, weights = self._matrix[shard.rows], self._weights[shard.rows]
            risk_kernels.weigh(matrix, coef, weights)
            return shard.forward(matrix, weights)

        sums = empty_cells(len(self._first_cases), len(coef))
        for shard, cells in zip(self._shards, in_parallel(part_of, self._shards), strict=True):
            risk_kernels.merge(cells, shard.queries, sums)
        return sums

    def _by_query(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._first_cases)
