"""The declaration of each estimator, and of the full-cohort regressions that they are compared with."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

# What a sample can offer to an estimator. A design lists those that its samples have.
Structure: TypeAlias = Literal["matched sets", "inclusion probabilities", "strata", "subcohort"]


@dataclass(frozen=True)
class CohortRegression:
    """A regression of the whole cohort.

    Attributes:
        label: Its name in the printed results.
        methods: Its name in the report's Methods paragraph. `{ties}` is the method for tied event times.
        fit: The function that fits it, as `module:name`.
    """

    label: str
    methods: str
    fit: str


_COHORT = "nestedcc.analysis.cohort_model"
COX = CohortRegression("Cox", "Cox regression ({ties}'s method for ties)", f"{_COHORT}:cox")
LOGISTIC = CohortRegression("logistic", "logistic regression", f"{_COHORT}:logistic")
POISSON = CohortRegression("Poisson", "Poisson regression", f"{_COHORT}:poisson")
LOG_LINEAR = CohortRegression("log-linear risk", "a log-linear model of risk with a robust variance", f"{_COHORT}:risk")


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """One value of a model's `estimator` key.

    Attributes:
        fitter: Its `Fitter`, as `module:name`.
        needs: What it needs of the sample. This decides which designs it can be used with.
        methods: Its name in the report's Methods paragraph.
        stratified: Whether it is for a subcohort sampled within strata. None if it works either way.
        fits_sets: It fits the members as they are listed in the sets, so reserves can replace failed measurements.
        is_conditional: It maximizes a conditional likelihood, which allows `penalty`, `interval` and `risk`.
        breaks_matching: It weights people by the inverse of their probability of inclusion, and ignores the sets.
        values_at_entry: It accepts only values that are fixed at entry.
        measure: What it estimates, if not what its design does.
        regression: What it is compared with, if not its design's regression.
        ties: Its own method for tied event times, if it has one.
        in_shards: It needs nothing of the cohort but the members, so it also works in shards.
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


def _case_cohort(name: str, methods: str, stratified: bool) -> Estimator:
    fitter = f"nestedcc.analysis.estimators.case_cohort:{name}"
    return Estimator(fitter=fitter, needs="subcohort", methods=methods, stratified=stratified, ties="Efron")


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
        "(Samuelsen), stratified by any matching factors, with a robust variance",
        breaks_matching=True,
    ),
    "logistic": Estimator(
        fitter="nestedcc.analysis.estimators.logistic:FITTER",
        needs="strata",
        methods="logistic regression, with an intercept for each stratum",
        fits_sets=True,
    ),
    "prentice": _case_cohort("PRENTICE", "Prentice's pseudo-likelihood, with the variance of Self and Prentice", False),
    "self-prentice": _case_cohort("SELF_PRENTICE", "the pseudo-likelihood of Self and Prentice", False),
    "lin-ying": _case_cohort("LIN_YING", "Lin and Ying's estimator", False),
    "borgan-ii": _case_cohort("BORGAN_II", "Borgan's estimator II for a stratified subcohort", True),
    "borgan-i": _case_cohort("BORGAN_I", "Borgan's estimator I for a stratified subcohort", True),
    "risk-ratio": Estimator(
        fitter="nestedcc.analysis.estimators.risk_ratio:FITTER",
        needs="subcohort",
        methods="logistic regression of the cases against the subcohort, with a robust variance",
        values_at_entry=True,
        measure="risk ratio",
        regression=LOG_LINEAR,
    ),
}
