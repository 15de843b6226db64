"""Estimate rate ratios (hazard ratios) in a case-cohort study, from all cases and a subcohort.

The estimators and their variances are those of `cch` in R. Each variance has two parts: the inverse information, which
a fit to the whole cohort would also have, and a term for the sampling of the subcohort.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError, counted
from nestedcc.models.cox import Residuals, Weights, fit_cox
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit, with_covariance
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.nonresponse import response_weights, warn_if_unrepresented
from nestedcc.models.robust import by_cluster, sandwich

CasesAtRisk: TypeAlias = Literal["never", "at its event", "always"]


@dataclass(frozen=True)
class Subcohort:
    """The subcohort and the cases, as arrays with an entry for each person in the cohort.

    Attributes:
        stratum: The person's sampling stratum, or -1 for a person who is left out.
        is_member: Whether the person is in the subcohort.
        is_case: Whether the person is a case.
        is_measured: False if the person is sampled or a case, but lacks one of the model's measurements.
    """

    stratum: Integers
    is_member: Flags
    is_case: Flags
    is_measured: Flags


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
    is_always, as_case = method.cases_at_risk == "always", _case_weights(subcohort)
    # If cases are always at risk, each represents only cases, and the subcohort's non-cases represent the non-cases.
    represented = (subcohort.stratum >= 0) & ~(subcohort.is_case & is_always)
    weight = _subcohort_weights(subcohort, represented, method)
    variance = partial(_variance, subcohort, represented, spells.person, method)
    at_risk = np.where(subcohort.is_case, as_case, weight) if is_always else weight
    weights = Weights(at_risk[spells.person], as_case[spells.person])
    if is_always:
        return fit_cox(frame, matrix, RiskSets(spells), "efron", inference, weights, variance)

    in_subcohort, is_complete = subcohort.is_member[spells.person], matrix.complete(frame)[spells.row]
    compared = keep_comparable_cases(spells, in_subcohort & is_complete)
    self_prentice = fit_cox(frame, matrix, RiskSets(compared), "breslow", inference, weights, variance)
    if method.cases_at_risk == "never":
        lost = int(np.count_nonzero(spells.is_case & ~compared.is_case & is_complete))
        return replace(self_prentice, counts=self_prentice.counts | {"cases_without_subcohort": lost})

    # Prentice adds a case from outside the subcohort to its own risk set. In large samples the variance is unchanged.
    start = np.where(in_subcohort, spells.start, spells.stop)
    late = replace(spells, start=start, on_entry=spells.on_entry | ~in_subcohort)
    late, relative = late.take(np.flatnonzero(in_subcohort | spells.is_case)), None
    if not subcohort.is_measured.all():
        share = np.where(subcohort.is_member, weight / weight[weight > 0].mean(), 1)
        relative = Weights(share[late.person], np.ones(len(late.row)))
    fit = fit_cox(frame, matrix, RiskSets(late), "efron", inference, relative)
    return with_covariance(fit, self_prentice.covariance)


def keep_comparable_cases(spells: Spells, is_counted: Flags) -> Spells:
    """Treat a case as a non-case if no spell marked by `is_counted` is at risk at its time, for comparison with it."""
    risk_sets = RiskSets(spells)
    is_case = np.zeros(len(is_counted), np.bool_)
    is_case[risk_sets.cases] = risk_sets.sizes(is_counted) > 0
    if not is_case.any():
        raise InputError("No subcohort member with complete values is at risk at any case's time. Take a larger one.")
    return replace(spells, is_case=is_case)


def _case_weights(subcohort: Subcohort) -> Floats:
    """Return the number of cases that each measured case represents in its stratum, which is 1 if all were measured."""
    cases = subcohort.is_case
    warn_if_unrepresented(subcohort.stratum[cases], np.ones(cases.sum()), subcohort.is_measured[cases], "cases")
    return response_weights(subcohort.stratum, cases, subcohort.is_measured)


def _subcohort_weights(subcohort: Subcohort, represented: Flags, method: Method) -> Floats:
    """Return the number of the `represented` people that each measured member of the subcohort stands for."""
    is_sampled, n_strata = represented & subcohort.is_member, int(subcohort.stratum.max()) + 1
    stratum = subcohort.stratum[is_sampled]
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
    others = ~subcohort.is_case[is_sampled]
    each = sizes[stratum] / n_sampled[stratum]
    warn_if_unrepresented(stratum[others], each[others], subcohort.is_measured[is_sampled][others], "non-cases")
    # Measurements may fail more often for cases than for others, so the two are reweighted separately.
    weight = response_weights(2 * subcohort.stratum + subcohort.is_case, is_sampled, subcohort.is_measured)
    weight[is_sampled] *= sizes[stratum] / np.maximum(np.bincount(stratum, weight[is_sampled]), 1)[stratum]
    return weight


def _variance(
    subcohort: Subcohort, represented: Flags, person: Integers, method: Method, residuals: Residuals, inverse: Floats
) -> Floats:
    """Add to the inverse information the variance from sampling the subcohort, and from any unmeasured cases."""

    def sampling(population: Flags, is_sampled: Flags, *parts: tuple[Floats, Integers]) -> Floats:
        """Compute the variance from taking a sample within strata. Each part has some residuals and their spells."""
        sampled, n_strata = np.flatnonzero(is_sampled & subcohort.is_measured), int(subcohort.stratum.max()) + 1
        stratum, index = subcohort.stratum[sampled], np.full(len(population), len(sampled))
        index[sampled] = np.arange(len(sampled))
        sizes, taken = np.bincount(subcohort.stratum[population], None, n_strata), np.bincount(stratum, None, n_strata)
        factor = (1 - taken / np.maximum(sizes, 1)) * (taken / np.maximum(taken - 1, 1) if method.is_stratified else 1)
        scores = np.sum([by_cluster(values, index[person[rows]], len(sampled) + 1)[:-1] for values, rows in parts], 0)
        # A stratum of one person has no spread, so that score is not centred. This tends to overstate the variance.
        means = by_cluster(scores, stratum, n_strata) / np.where(taken > 1, taken, np.inf)[:, None]
        return sandwich(scores - means[stratum], inverse, factor[stratum])

    at_risk, as_case = (residuals.at_risk, residuals.spells), (residuals.as_case, residuals.cases)
    variance = inverse + sampling(represented, represented & subcohort.is_member, at_risk)
    if subcohort.is_measured[subcohort.is_case].all():
        return variance
    return variance + sampling(
        subcohort.is_case, subcohort.is_case, as_case, *[at_risk] * (method.cases_at_risk == "always")
    )
