"""The estimators of a rate ratio from all cases and a subcohort. They and their variances are those of R's cch.

Each variance is the inverse information, which the whole cohort would have too, and a part for the sampling.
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
    """Each has an entry for each person of the cohort, where -1 is the stratum of one who is left out."""

    stratum: Integers
    is_member: Flags
    is_case: Flags


@dataclass(frozen=True)
class Method:
    """What sets one estimator apart from the others.

    Attributes:
        name: Its name, for messages.
        cases_at_risk: When a case from outside the subcohort is counted in the risk sets.
        is_stratified: The variance within each sampling stratum has n - 1 degrees of freedom.
    """

    name: str
    cases_at_risk: CasesAtRisk
    is_stratified: bool


def fit_case_cohort(
    frame: pl.DataFrame, design: ModelMatrix, spells: Spells, subcohort: Subcohort, method: Method, inference: Inference
) -> Fit:
    """`spells` are those of the cases and the subcohort, in one stratum."""
    if method.cases_at_risk == "always":
        # Every case stands for itself at all times, and the rest of the subcohort for the rest of the cohort.
        weight, variance = _sampling(subcohort, ~subcohort.is_case, spells, method)
        weights = Weights(np.where(subcohort.is_case, 1, weight)[spells.person], np.ones(len(spells.row)))
        return fit_cox(frame, design, RiskSets(spells), "efron", inference, weights, variance)

    weight, variance = _sampling(subcohort, np.ones(len(subcohort.stratum), np.bool_), spells, method)
    in_subcohort = subcohort.is_member[spells.person]
    compared = _with_company(spells, in_subcohort & design.complete(frame)[spells.row])
    weights = Weights(weight[spells.person], np.ones(len(spells.row)))
    alone = fit_cox(frame, design, RiskSets(compared), "breslow", inference, weights, variance)
    if method.cases_at_risk == "never":
        lost = int(np.count_nonzero(spells.is_case & ~compared.is_case & design.complete(frame)[spells.row]))
        return replace(alone, counts=alone.counts | {"cases_without_subcohort": lost})

    # Prentice lets a case from outside into its own risk set. In large samples that leaves the variance as it is.
    late = replace(
        spells, start=np.where(in_subcohort, spells.start, spells.stop), on_entry=spells.on_entry | ~in_subcohort
    )
    fit = fit_cox(frame, design, RiskSets(late.take(np.flatnonzero(in_subcohort | spells.is_case))), "efron", inference)
    return with_covariance(fit, alone.covariance)


def _with_company(spells: Spells, counts: Flags) -> Spells:
    """A case at a time when none of the spells that `counts` is at risk can be compared with no one."""
    risk_sets = RiskSets(spells)
    is_case = np.zeros(len(counts), np.bool_)
    is_case[risk_sets.cases] = risk_sets.sizes(counts) > 0
    if not is_case.any():
        raise InputError("No one in the subcohort is at risk, with values, at any case's time. Take a larger one.")
    return replace(spells, is_case=is_case)


def _sampling(subcohort: Subcohort, among: Flags, spells: Spells, method: Method) -> tuple[Floats, CoxVariance]:
    """Each person's weight, and the variance, if the subcohort stands for the people `among`."""
    among = among & (subcohort.stratum >= 0)
    sampled = np.flatnonzero(among & subcohort.is_member)
    stratum, count = subcohort.stratum[sampled], int(subcohort.stratum.max()) + 1
    sizes, taken = np.bincount(subcohort.stratum[among], None, count), np.bincount(stratum, None, count)
    if taken.sum() < min(sizes.sum(), 2):
        raise InputError(f"{method.name} needs two people in the subcohort, for a variance. Take a larger one.")
    if (lacking := (taken == 0) & (sizes > 0)).any():
        has_only_cases = method.is_stratified and lacking[subcohort.stratum[subcohort.is_member]].any()
        raise InputError(
            f"{method.name} needs the subcohort to have someone{' without the outcome' * has_only_cases} from each "
            f"stratum. In {counted(int(lacking.sum()), 'stratum', 'strata')} it has none, to stand for "
            f"{counted(int(sizes[lacking].sum()), 'person', 'people')}. "
            + ('Use estimator = "borgan-i".' if has_only_cases else "Take a larger subcohort, or fewer strata.")
        )
    weight = np.zeros(len(among))
    weight[sampled] = sizes[stratum] / taken[stratum]
    place = np.full(len(among), len(sampled))
    place[sampled] = np.arange(len(sampled))
    factor = 1 - taken / np.maximum(sizes, 1)
    if method.is_stratified:
        factor *= taken / np.maximum(taken - 1, 1)

    def variance(residuals: Residuals, inverse: Floats) -> Floats:
        scores = by_cluster(residuals.at_risk, place[spells.person[residuals.spells]], len(sampled) + 1)[:-1]
        # One person shows no spread. Measured from zero, theirs errs on the large side.
        means = by_cluster(scores, stratum, count) / np.where(taken > 1, taken, np.inf)[:, None]
        centred = scores - means[stratum]
        return inverse + sandwich(centred, inverse, factor[stratum])

    return weight, variance
