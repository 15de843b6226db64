"""Cox's partial likelihood, with delayed entry, strata, calipers and weights.

With w = exp(x'b), each case contributes log w less the log of its risk set's sum of w. The information is
X' diag(u) X, where u is each spell's weight times its cumulative hazard, less the outer product of each
case's risk-set mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Floats, Integers, boundaries, places_in_runs, run_starts, taken
from nestedcc.models import risk_kernels
from nestedcc.models.at_risk import AtRisk, Sums
from nestedcc.models.estimate import Inference, estimate
from nestedcc.models.fit import Fit
from nestedcc.models.likelihood import Derivatives, cross_products, total
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.risk_sums import arrange_rows
from nestedcc.models.robust import by_cluster, sandwich
from nestedcc.study.model_keys import CoxTies


@dataclass(frozen=True)
class Weights:
    """How many each spell counts for in the risk sets that it is in, and as a case."""

    at_risk: Floats
    as_case: Floats


@dataclass(frozen=True)
class Residuals:
    """The score, as a sum over rows: those of `spells` for being at risk, and those of `cases` for their outcome."""

    spells: Integers
    at_risk: Floats
    cases: Integers
    as_case: Floats


# From the residuals and the inverse information, both of the fitted columns, to the covariance.
CoxVariance: TypeAlias = Callable[[Residuals, Floats], Floats]


def clustered(cluster: Integers) -> CoxVariance:
    """Lin and Wei's robust variance. `cluster` numbers each spell's from 0."""

    def variance(residuals: Residuals, inverse: Floats) -> Floats:
        size = int(cluster.max()) + 1
        scores = by_cluster(residuals.at_risk, cluster[residuals.spells], size)
        return sandwich(scores + by_cluster(residuals.as_case, cluster[residuals.cases], size), inverse)

    return variance


def fit_cox(
    frame: pl.DataFrame,
    design: ModelMatrix,
    risk_sets: RiskSets,
    ties: CoxTies,
    inference: Inference,
    weights: Weights | None = None,
    variance: CoxVariance | None = None,
) -> Fit:
    """A case needs someone of some weight in its risk set."""
    usable = design.complete_at(frame, risk_sets.spells.row)
    counts = {
        "rows": int(np.count_nonzero(usable)),
        "cases": int(np.count_nonzero(usable[risk_sets.cases])),
        "rows_with_empty_value": int(np.count_nonzero(~usable)),
    }
    if not counts["cases"]:
        return estimate(lambda _: total([], design.width), design, counts, "rate ratio", inference)
    likelihood = PartialLikelihood(frame, design, risk_sets, ties, weights)
    if variance is None:
        return estimate(likelihood, design, counts, "rate ratio", inference)

    def robust(coef: Floats, fitted: Integers, inverse: Floats) -> Floats:
        return variance(likelihood.residuals(coef, fitted), inverse)

    return estimate(likelihood, design, counts, "rate ratio", inference, robust)


def _medians(values: Floats, stratum: Integers, strata: int) -> Floats:
    """Each stratum's median case, column by column. Unlike a mean, one wild value does not move it."""
    edges = boundaries(run_starts(stratum))
    frame = pl.DataFrame({str(k): column for k, column in enumerate(values)})
    medians = frame.group_by(pl.Series("stratum", stratum), maintain_order=True).median().drop("stratum")
    centres = np.zeros((strata, len(values)))
    centres[stratum[edges[:-1]]] = medians.to_numpy()
    return centres


@dataclass(frozen=True)
class _Terms:
    """For each case, at some coefficients. Sums are relative to exp(`shift`), and `own` is its own w likewise."""

    shift: Floats
    log_own: Floats
    own: Floats
    denominator: Floats
    means: Floats


class PartialLikelihood:
    """`cases` lists the spells that end in the outcome and have values. There must be one.

    `leading` has one of them for each risk set, and `centres` a row for each stratum. With those, the sums of
    `at_risk` can be made elsewhere.
    """

    def __init__(
        self,
        frame: pl.DataFrame,
        design: ModelMatrix,
        risk_sets: RiskSets,
        ties: CoxTies,
        weights: Weights | None = None,
    ) -> None:
        spells = risk_sets.spells
        layout = arrange_rows(risk_sets, design.complete_at(frame, spells.row))
        case_values, case_strata = design.values(frame, spells.row[layout.cases]), spells.stratum[layout.cases]
        self.centres = _medians(case_values, case_strata, risk_sets.strata)
        matrix = design.compact_matrix(frame, taken(spells.row, layout.spells), layout.stratum, self.centres)
        self._spells, self.cases, self._query = layout.spells, layout.cases, layout.query
        self._centres = self.centres[case_strata]
        self._cases = np.ascontiguousarray(case_values.T - self._centres)
        edges = boundaries(run_starts(layout.query))
        self._first_cases, tied = edges[:-1], np.diff(edges)
        # Efron: the k-th of d tied cases finds the share k / d of each of them already gone.
        self._gone = places_in_runs(tied) / tied[layout.query] if ties == "efron" and tied.max() > 1 else None

        self.leading = layout.cases[self._first_cases]
        self._rows = AtRisk(
            matrix, layout.shards, len(tied), None if weights is None else weights.at_risk[layout.spells]
        )
        self.at_risk: Sums = self._rows
        ones = np.ones(len(layout.cases))
        self._own_at_risk = ones if weights is None else weights.at_risk[layout.cases]
        self._as_case = ones if weights is None else weights.as_case[layout.cases]
        # As in R, tied cases share their weights evenly among their denominators.
        self._shared = (self._by_query(self._as_case) / tied)[layout.query]

    def __call__(self, coef: Floats) -> Derivatives:
        terms, cases, shared = self._terms(coef), self._cases, self._shared
        steps = shared / terms.denominator
        hazard = np.column_stack([-terms.shift[self._first_cases], self._by_query(steps)])
        squares = self.at_risk.squares(coef, hazard)
        surplus = 0.0 if self._gone is None else cross_products(cases, terms.own * self._while_gone(steps))
        return Derivatives(
            value=float((self._as_case * terms.log_own - shared * np.log(terms.denominator)).sum()),
            score=(self._as_case[:, None] * cases - shared[:, None] * terms.means).sum(axis=0),
            information=squares - surplus - cross_products(terms.means, shared),
            magnitude=np.diag(squares),
        )

    def residuals(self, coef: Floats, columns: Integers) -> Residuals:
        """Those of these columns, in a pass over the rows for each."""
        terms, query = self._terms(coef), self._query
        steps, cases = self._shared / terms.denominator, self._cases[:, columns]
        means = terms.means[:, columns]

        def summed(of_cases: Floats) -> Floats:
            hazard = np.column_stack([-terms.shift[self._first_cases], self._by_query(of_cases)])
            return self._rows.expected(coef, hazard)

        expected, matrix = summed(steps), self._rows.matrix.values(slice(None))
        at_risk = np.column_stack(
            [summed(steps * means[:, k]) - expected * matrix[:, column] for k, column in enumerate(columns)]
        )
        average = (self._by_query(means) / self._by_query(np.ones((len(query), 1))))[query]
        as_case = self._as_case[:, None] * (cases - average)
        if self._gone is not None:
            gone_means = self._by_query((self._gone * steps)[:, None] * means)[query]
            as_case += terms.own[:, None] * (cases * self._while_gone(steps)[:, None] - gone_means)
        return Residuals(self._spells, at_risk, self.cases, as_case)

    def risk_sets_at(self, coef: Floats) -> tuple[Floats, Floats]:
        """For each case, the log of its denominator and its mean, as if nothing had been centred."""
        terms = self._terms(coef)
        return np.log(terms.denominator) + terms.shift + (self._centres * coef).sum(axis=1), terms.means + self._centres

    def _terms(self, coef: Floats) -> _Terms:
        query, cases = self._query, self._cases
        sums = self.at_risk.sums(coef)[query]
        cells = np.empty((len(cases), 2))
        risk_kernels.weigh(cases, coef, cells)
        relative_shift = cells[:, 0] - sums[:, 0]
        denominator, numerator, own = sums[:, 1], sums[:, 2:], np.empty(0)
        if self._gone is not None:
            own = self._own_at_risk * cells[:, 1] * np.exp(relative_shift)
            denominator = denominator - self._gone * self._by_query(own)[query]
            numerator = numerator - self._gone[:, None] * self._by_query(own[:, None] * cases)[query]
        log_own = np.log(cells[:, 1]) + relative_shift
        return _Terms(sums[:, 0], log_own, own, denominator, numerator / denominator[:, None])

    def _while_gone(self, steps: Floats) -> Floats:
        """The part of its time's hazard that each tied case is spared, under Efron's rule."""
        return self._by_query(steps * (0 if self._gone is None else self._gone))[self._query]

    def _by_query(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._first_cases)
