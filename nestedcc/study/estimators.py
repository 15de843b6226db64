"""Declare each estimator, and the full-cohort regressions that the estimators are compared with.

An estimator needs one `Structure` of the sample, and a design lists the structures that its samples have:

- matched sets: each set can be analysed by a conditional likelihood;
- inclusion probabilities: each person's probability of ever being drawn can be computed;
- strata: the sets are large enough to have an intercept each;
- subcohort: the controls are a random sample of everyone at entry.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Structure: TypeAlias = Literal["matched sets", "inclusion probabilities", "strata", "subcohort"]


@dataclass(frozen=True)
class CohortRegression:
    """A regression of the whole cohort.

    Attributes:
        label: Its name in the printed results.
        methods: Its name in the report's Methods paragraph. `{ties}` is the method for tied event times.
        fit: The function that fits it, as `module:name`.
        per_person: Whether it models a risk or its odds, with one row for each person, instead of a rate. That needs
            equal follow-up, so the sampler or the fitter must call `warn_if_follow_up_is_unequal`.
        assumption: A sentence for the Methods paragraph on how it and its nested fits treat time.
    """

    label: str
    methods: str
    fit: str
    per_person: bool = False
    assumption: str = ""


_COHORT = "nestedcc.analysis.cohort_model"
COX = CohortRegression("Cox", "Cox regression ({ties}'s method for ties)", f"{_COHORT}:cox")
_AT_ENTRY = "All values were those at entry, and no account was taken of time at risk."
_CONSTANT_RATE = "The baseline rate was assumed to be constant over time."
LOGISTIC = CohortRegression("logistic", "logistic regression", f"{_COHORT}:logistic", True, _AT_ENTRY)
POISSON = CohortRegression("Poisson", "Poisson regression", f"{_COHORT}:poisson", False, _CONSTANT_RATE)
LOG_LINEAR = CohortRegression(
    "log-linear risk", "a log-linear model of risk with a robust variance", f"{_COHORT}:risk", True, _AT_ENTRY
)
# For sets that are analysed without their cohort.
NO_REGRESSION = CohortRegression("", "", "")


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """An estimator, which is one value of a model's `estimator` key.

    Attributes:
        fitter: The `Fitter` that fits it, as `module:name`.
        needs: The structure that the sample must have. This decides which designs it can be used with.
        methods: Its name in the report's Methods paragraph.
        stratified: Whether it is for a subcohort sampled within strata. None if it works either way.
        fits_sets: Whether it fits the members as the sets list them, so that reserves can replace failed measurements.
        is_conditional: Whether it maximizes a conditional likelihood, which allows `penalty`, `interval` and `risk`.
        breaks_matching: Whether it ignores the sets, and uses inverse probability weighting instead.
        values_at_entry: Whether it accepts only values that are fixed at entry.
        measure: The ratio that it estimates, if that differs from the design's.
        regression: The full-cohort regression that it is compared with, if that differs from the design's.
        ties: Its own method for tied event times, if it has one.
        in_shards: Whether it needs only the members and not the rest of the cohort, so that it also works in shards.
    """

    fitter: str
    needs: Structure
    methods: str
    stratified: bool | None = None
    fits_sets: bool = False
    is_conditional: bool = False
    breaks_matching: bool = False
    values_at_entry: bool = False
    measure: str | None = None
    regression: CohortRegression | None = None
    ties: str | None = None
    in_shards: bool = False


def _case_cohort(name: str, methods: str, stratified: bool, ties: str = "Efron") -> Estimator:
    """Declare a case-cohort estimator of the rate ratio, whose fitter has the given `name`."""
    fitter = f"nestedcc.analysis.estimators.case_cohort:{name}"
    return Estimator(fitter=fitter, needs="subcohort", methods=methods, stratified=stratified, ties=ties)


# A design's default is the first estimator that can be used with it.
ESTIMATORS = {
    "conditional": Estimator(
        fitter="nestedcc.analysis.estimators.conditional:FITTER",
        needs="matched sets",
        methods="conditional logistic regression",
        fits_sets=True,
        is_conditional=True,
        in_shards=True,
    ),
    "weighted": Estimator(
        fitter="nestedcc.analysis.estimators.weighted:FITTER",
        needs="inclusion probabilities",
        methods="Cox regression of all those sampled, weighted by the inverse of their probability of inclusion "
        "(Samuelsen), with a robust variance",
        breaks_matching=True,
    ),
    "logistic": Estimator(
        fitter="nestedcc.analysis.estimators.logistic:FITTER",
        needs="strata",
        methods="unconditional logistic regression",
        fits_sets=True,
    ),
    "prentice": _case_cohort("PRENTICE", "Prentice's pseudo-likelihood, with the variance of Self and Prentice", False),
    "self-prentice": _case_cohort("SELF_PRENTICE", "the pseudo-likelihood of Self and Prentice", False, "Breslow"),
    "lin-ying": _case_cohort("LIN_YING", "Lin and Ying's estimator", False),
    "borgan-ii": _case_cohort("BORGAN_II", "Borgan's estimator II for a stratified subcohort", True),
    "borgan-i": _case_cohort("BORGAN_I", "Borgan's estimator I for a stratified subcohort", True, "Breslow"),
    "risk-ratio": Estimator(
        fitter="nestedcc.analysis.estimators.risk_ratio:FITTER",
        needs="subcohort",
        methods="logistic regression of the cases against the subcohort, with a robust variance",
        values_at_entry=True,
        measure="risk ratio",
        regression=LOG_LINEAR,
    ),
}
