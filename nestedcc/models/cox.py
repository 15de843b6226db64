"""Fit the Cox proportional hazards model, with delayed entry (left truncation), strata, calipers and weights.

Let w = exp(x'b). Each case contributes log w, minus the log of the sum of w over its risk set. The information is X'
diag(u) X minus the outer product of each case's risk-set mean, where u is each spell's weight multiplied by its
cumulative hazard.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Flags, Floats, Integers, boundaries, index_in_run, run_starts, take
from nestedcc.models import risk_kernels
from nestedcc.models.at_risk import AtRisk, Sums
from nestedcc.models.estimate import Inference, estimate
from nestedcc.models.fit import Fit
from nestedcc.models.likelihood import Derivatives, cross_products, sum_derivatives
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.risk_sums import Layout, arrange_rows
from nestedcc.models.robust import by_cluster, sandwich
from nestedcc.models.sparse_rows import from_dense, third_moments, third_moments_of_means
from nestedcc.study.model_keys import CoxTies


@dataclass(frozen=True)
class Weights:
    """The number of people that each spell represents: in the risk sets that it is in, and as a case."""

    at_risk: Floats
    as_case: Floats


@dataclass(frozen=True)
class Residuals:
    """The score residuals: the contributions of single rows, which add up to the score.

    Attributes:
        spells: The indexes of the spells that are in some risk set.
        at_risk: The contribution that each of those spells makes by being at risk.
        cases: The indexes of the spells that end in the outcome.
        as_case: The contribution that each of those spells makes through its outcome.
    """

    spells: Integers
    at_risk: Floats
    cases: Integers
    as_case: Floats


# Computes the covariance from the score residuals and the inverse information, both for the fitted columns only.
CoxVariance: TypeAlias = Callable[[Residuals, Floats], Floats]
# Does what `arrange_rows` does, perhaps by reusing an earlier result.
Arrange: TypeAlias = Callable[[RiskSets, Flags], Layout]


def clustered(cluster: Integers) -> CoxVariance:
    """Return a function that computes Lin and Wei's robust variance. `cluster` has each spell's cluster, from 0."""

    def variance(residuals: Residuals, inverse: Floats) -> Floats:
        size = int(cluster.max()) + 1
        scores = by_cluster(residuals.at_risk, cluster[residuals.spells], size)
        return sandwich(scores + by_cluster(residuals.as_case, cluster[residuals.cases], size), inverse)

    return variance


def fit_cox(
    frame: pl.DataFrame,
    matrix: ModelMatrix,
    risk_sets: RiskSets,
    ties: CoxTies,
    inference: Inference,
    weights: Weights | None = None,
    variance: CoxVariance | None = None,
    arrange: Arrange = arrange_rows,
) -> Fit:
    """Fit a Cox model by maximising the partial likelihood.

    Each case's risk set must contain someone with a weight above zero. Without `variance`, the covariance is the
    inverse information.
    """
    usable = matrix.complete_at(frame, risk_sets.spells.row)
    counts = {
        "rows": int(np.count_nonzero(usable)),
        "cases": int(np.count_nonzero(usable[risk_sets.cases])),
        "rows_with_empty_value": int(np.count_nonzero(~usable)),
    }
    if not counts["cases"]:
        return estimate(lambda _: sum_derivatives([], matrix.width), matrix, counts, "rate ratio", inference)
    likelihood = PartialLikelihood(frame, matrix, risk_sets, ties, weights, arrange)
    if variance is None:
        return estimate(likelihood, matrix, counts, "rate ratio", inference)

    def robust(coef: Floats, fitted: Integers, inverse: Floats) -> Floats:
        return variance(likelihood.residuals(coef, fitted), inverse)

    return estimate(likelihood, matrix, counts, "rate ratio", inference, robust)


def _medians(values: Floats, stratum: Integers, strata: int) -> Floats:
    """Compute each column's median over the cases of each stratum. Unlike a mean, it is not moved by an outlier."""
    frame = pl.DataFrame({str(k): column for k, column in enumerate(values)})
    medians = frame.group_by(pl.Series("stratum", stratum), maintain_order=True).median().drop("stratum")
    centres = np.zeros((strata, len(values)))
    centres[stratum[run_starts(stratum)]] = medians.to_numpy()
    return centres


@dataclass(frozen=True)
class _CaseTerms:
    """The parts of each case's term in the likelihood, at given coefficients.

    Attributes:
        shift: The log of a scale factor. The weights and the denominator are relative to exp(shift).
        log_weight: The log of the case's own w.
        weight: The case's own contribution to its risk set's sum. It is computed only for Efron's method.
        denominator: The sum of w over the case's risk set.
        means: The mean of x in that risk set, weighted by w.
    """

    shift: Floats
    log_weight: Floats
    weight: Floats
    denominator: Floats
    means: Floats


class PartialLikelihood:
    """The Cox partial likelihood, which is called with coefficients and returns its value and derivatives.

    Given `leading` and `centres`, the sums of `at_risk` can be computed in other processes.

    Attributes:
        cases: The spells that end in the outcome and have no missing value. There must be at least one.
        leading: One of those cases for each risk set.
        centres: For each stratum, the row of values on which it is centred.
        at_risk: The source of the sums over everyone at risk.
    """

    def __init__(
        self,
        frame: pl.DataFrame,
        matrix: ModelMatrix,
        risk_sets: RiskSets,
        ties: CoxTies,
        weights: Weights | None = None,
        arrange: Arrange = arrange_rows,
    ) -> None:
        spells = risk_sets.spells
        layout = arrange(risk_sets, matrix.complete_at(frame, spells.row))
        case_values, case_strata = matrix.values(frame, spells.row[layout.cases]), spells.stratum[layout.cases]
        self.centres = _medians(case_values, case_strata, risk_sets.strata)
        self.centres[:, matrix.is_indicator] = np.floor(self.centres[:, matrix.is_indicator])
        compact = matrix.compact_matrix(frame, take(spells.row, layout.spells), layout.stratum, self.centres)
        self._spells, self.cases, self._query = layout.spells, layout.cases, layout.query
        self._centres = self.centres[case_strata]
        self._cases = np.ascontiguousarray(case_values.T - self._centres)
        edges = boundaries(run_starts(layout.query))
        self._first_cases, tied = edges[:-1], np.diff(edges)
        # In Efron's method, the k-th of d tied cases has the fraction k / d of each of them removed from its risk set.
        self._removed = index_in_run(tied) / tied[layout.query] if ties == "efron" and tied.max() > 1 else None

        self.leading = layout.cases[self._first_cases]
        row_weights = None if weights is None else weights.at_risk[layout.spells]
        self._rows = AtRisk(compact, layout.blocks, len(tied), row_weights)
        self.at_risk: Sums = self._rows
        ones = np.ones(len(layout.cases))
        self._case_at_risk = ones if weights is None else weights.at_risk[layout.cases]
        self._as_case = ones if weights is None else weights.as_case[layout.cases]
        # As in R, the denominator of each tied case is weighted by the mean weight of those cases.
        self._mean_weight = (self._by_query(self._as_case) / tied)[layout.query]

    def __call__(self, coef: Floats) -> Derivatives:
        terms, cases, mean_weight = self._terms(coef), self._cases, self._mean_weight
        steps = mean_weight / terms.denominator
        squares = self.at_risk.squares(coef, self._hazard(terms, steps))
        efron = 0.0 if self._removed is None else cross_products(cases, terms.weight * self._removed_hazard(steps))
        return Derivatives(
            value=float((self._as_case * terms.log_weight - mean_weight * np.log(terms.denominator)).sum()),
            score=(self._as_case[:, None] * cases - mean_weight[:, None] * terms.means).sum(axis=0),
            information=squares - efron - cross_products(terms.means, mean_weight),
            magnitude=np.diag(squares),
            trace_gradient=partial(self._trace_gradient, coef, terms),
        )

    def residuals(self, coef: Floats, columns: Integers) -> Residuals:
        """Compute the score residuals of these columns."""
        terms, query = self._terms(coef), self._query
        steps, cases = self._mean_weight / terms.denominator, self._cases[:, columns]
        means = terms.means[:, columns]

        def of_rows(matrix: Floats, expected: Floats) -> Floats:
            return expected[:, 1:] - expected[:, :1] * matrix[:, columns]

        hazard = self._hazard(terms, np.column_stack([steps, steps[:, None] * means]))
        at_risk = np.concatenate(list(self._rows.with_expected(coef, hazard, of_rows)))
        average = (self._by_query(means) / self._by_query(np.ones((len(query), 1))))[query]
        as_case = self._as_case[:, None] * (cases - average)
        if self._removed is not None:
            removed_means = self._by_query((self._removed * steps)[:, None] * means)[query]
            as_case += terms.weight[:, None] * (cases * self._removed_hazard(steps)[:, None] - removed_means)
        return Residuals(self._spells, at_risk, self.cases, as_case)

    def risk_sets_at(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the log of each case's denominator and its risk-set mean, with the centring undone."""
        terms = self._terms(coef)
        return np.log(terms.denominator) + terms.shift + (self._centres * coef).sum(axis=1), terms.means + self._centres

    def _trace_gradient(self, coef: Floats, terms: _CaseTerms, matrix: Floats) -> Floats:
        """Compute the `trace_gradient` of `Derivatives`."""
        steps = (self._mean_weight / terms.denominator)[:, None] * np.insert(terms.means, 0, 1, axis=1)
        gradient = self.at_risk.third_moments(coef, self._hazard(terms, steps), matrix)
        if self._removed is not None:
            removed = terms.weight[:, None] * self._by_query(self._removed[:, None] * steps)[self._query]
            gradient -= third_moments(from_dense(self._cases), removed, matrix)
        return gradient + third_moments_of_means(terms.means, self._mean_weight, matrix)

    def _terms(self, coef: Floats) -> _CaseTerms:
        """Compute the parts of each case's term, with Efron's correction for ties if it applies."""
        query, cases = self._query, self._cases
        sums = self.at_risk.sums(coef)[query]
        cells = np.empty((len(cases), 2))
        risk_kernels.weigh(np.einsum("ij,j->i", cases, coef), cells)
        relative_shift = cells[:, 0] - sums[:, 0]
        denominator, numerator, weight = sums[:, 1], sums[:, 2:], np.empty(0)
        if self._removed is not None:
            weight = self._case_at_risk * cells[:, 1] * np.exp(relative_shift)
            denominator = denominator - self._removed * self._by_query(weight)[query]
            numerator = numerator - self._removed[:, None] * self._by_query(weight[:, None] * cases)[query]
        log_weight = np.log(cells[:, 1]) + relative_shift
        return _CaseTerms(sums[:, 0], log_weight, weight, denominator, numerator / denominator[:, None])

    def _hazard(self, terms: _CaseTerms, steps: Floats) -> Floats:
        """Sum the cases' steps of one or more hazards into a cell for each risk set."""
        return np.column_stack([-terms.shift[self._first_cases], self._by_query(steps)])

    def _removed_hazard(self, steps: Floats) -> Floats:
        """Return, for each tied case, the part of the hazard at its time that Efron's method does not apply to it."""
        return self._by_query(steps * (0 if self._removed is None else self._removed))[self._query]

    def _by_query(self, values: Floats) -> Floats:
        """Sum the cases' values within each risk set."""
        return np.add.reduceat(values, self._first_cases)
