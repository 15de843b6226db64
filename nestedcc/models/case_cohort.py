"""Estimate rate ratios (hazard ratios) in a case-cohort study, from all cases and a subcohort.

The estimators and their variances are those of `cch` in R. Each variance has two parts: the inverse information, which
a fit to the whole cohort would also have, and a term for the sampling of the subcohort.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError, counted
from nestedcc.models.cox import CoxVariance, Residuals, Weights, fit_cox
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit, with_covariance
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.robust import by_cluster, sandwich

CasesAtRisk: TypeAlias = Literal["never", "at its event", "always"]


@dataclass(frozen=True)
class Subcohort:
    """The subcohort and the cases, as arrays with an entry for each person in the cohort.

    Attributes:
        stratum: The person's sampling stratum, or -1 for a person who is left out.
        is_member: Whether the person is in the subcohort.
        is_case: Whether the person is a case.
    """

    stratum: Integers
    is_member: Flags
    is_case: Flags


@dataclass(frozen=True)
class Method:
    """The settings that distinguish one case-cohort estimator from the others.

    Attributes:
        name: The estimator's name, for messages.
        cases_at_risk: When a case from outside the subcohort is counted in the risk sets.
        is_stratified: Whether the variance within each sampling stratum has n - 1 degrees of freedom.
    """

    name: str
    cases_at_risk: CasesAtRisk
    is_stratified: bool


def fit_case_cohort(
    frame: pl.DataFrame, matrix: ModelMatrix, spells: Spells, subcohort: Subcohort, method: Method, inference: Inference
) -> Fit:
    """Fit a Cox model to case-cohort data with the given estimator.

    `spells` are the spells of the cases and of the subcohort, all placed in a single stratum.
    """
    if method.cases_at_risk == "always":
        # Each case represents only itself, at all times. The subcohort's non-cases represent the cohort's non-cases.
        weight, variance = _weighting(subcohort, ~subcohort.is_case, spells, method)
        weights = Weights(np.where(subcohort.is_case, 1, weight)[spells.person], np.ones(len(spells.row)))
        return fit_cox(frame, matrix, RiskSets(spells), "efron", inference, weights, variance)

    weight, variance = _weighting(subcohort, np.ones(len(subcohort.stratum), np.bool_), spells, method)
    in_subcohort, is_complete = subcohort.is_member[spells.person], matrix.complete(frame)[spells.row]
    compared = _keep_comparable_cases(spells, in_subcohort & is_complete)
    weights = Weights(weight[spells.person], np.ones(len(spells.row)))
    self_prentice = fit_cox(frame, matrix, RiskSets(compared), "breslow", inference, weights, variance)
    if method.cases_at_risk == "never":
        lost = int(np.count_nonzero(spells.is_case & ~compared.is_case & is_complete))
        return replace(self_prentice, counts=self_prentice.counts | {"cases_without_subcohort": lost})

    # Prentice adds a case from outside the subcohort to its own risk set. In large samples the variance is unchanged.
    start = np.where(in_subcohort, spells.start, spells.stop)
    late = replace(spells, start=start, on_entry=spells.on_entry | ~in_subcohort)
    fit = fit_cox(frame, matrix, RiskSets(late.take(np.flatnonzero(in_subcohort | spells.is_case))), "efron", inference)
    return with_covariance(fit, self_prentice.covariance)


def _keep_comparable_cases(spells: Spells, is_counted: Flags) -> Spells:
    """Treat a case as a non-case if no spell marked by `is_counted` is at risk at its time, for comparison with it."""
    risk_sets = RiskSets(spells)
    is_case = np.zeros(len(is_counted), np.bool_)
    is_case[risk_sets.cases] = risk_sets.sizes(is_counted) > 0
    if not is_case.any():
        raise InputError("No subcohort member with complete values is at risk at any case's time. Take a larger one.")
    return replace(spells, is_case=is_case)


def _weighting(subcohort: Subcohort, represented: Flags, spells: Spells, method: Method) -> tuple[Floats, CoxVariance]:
    """Return each person's sampling weight, and the function that computes the variance.

    `represented` marks the people whom the subcohort represents.
    """
    represented = represented & (subcohort.stratum >= 0)
    sampled = np.flatnonzero(represented & subcohort.is_member)
    stratum, n_strata = subcohort.stratum[sampled], int(subcohort.stratum.max()) + 1
    sizes, n_sampled = np.bincount(subcohort.stratum[represented], None, n_strata), np.bincount(stratum, None, n_strata)
    if n_sampled.sum() < min(sizes.sum(), 2):
        raise InputError(f"{method.name} needs two people in the subcohort to estimate a variance. Take a larger one.")
    if (unsampled := (n_sampled == 0) & (sizes > 0)).any():
        has_only_cases = method.is_stratified and unsampled[subcohort.stratum[subcohort.is_member]].any()
        raise InputError(
            f"{method.name} needs the subcohort to have someone{' without the outcome' * has_only_cases} from each "
            f"stratum. In {counted(int(unsampled.sum()), 'stratum', 'strata')} it has no one to represent "
            f"{counted(int(sizes[unsampled].sum()), 'person', 'people')}. "
            + ('Use estimator = "borgan-i".' if has_only_cases else "Take a larger subcohort, or fewer strata.")
        )
    weight = np.zeros(len(represented))
    weight[sampled] = sizes[stratum] / n_sampled[stratum]
    sample_index = np.full(len(represented), len(sampled))
    sample_index[sampled] = np.arange(len(sampled))
    factor = 1 - n_sampled / np.maximum(sizes, 1)
    if method.is_stratified:
        factor *= n_sampled / np.maximum(n_sampled - 1, 1)

    def variance(residuals: Residuals, inverse: Floats) -> Floats:
        scores = by_cluster(residuals.at_risk, sample_index[spells.person[residuals.spells]], len(sampled) + 1)[:-1]
        # A stratum of one person has no spread, so that score is not centred. This tends to overstate the variance.
        means = by_cluster(scores, stratum, n_strata) / np.where(n_sampled > 1, n_sampled, np.inf)[:, None]
        centred = scores - means[stratum]
        return inverse + sandwich(centred, inverse, factor[stratum])

    return weight, variance
