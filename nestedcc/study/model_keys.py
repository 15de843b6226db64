"""Define the keys of [models.NAME] and [compare], and check that a model suits the sampling design."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import ConfigDict, Field, StrictBool

from nestedcc.core.errors import InputError
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS
from nestedcc.study.keys import Keys, keys_set
from nestedcc.study.sampling_keys import Sampling
from nestedcc.study.values import Level, Names, Profiles, Text, TimeOnScale, TimesOnScale

CoxTies = Literal["breslow", "efron"]

EFRON_WITH_CALIPERS = (
    "Efron's correction needs tied cases to share a risk set, and calipers give each case its own. "
    'Use ties = "breslow", or remove the calipers.'
)


class Risk(Keys):
    """The keys of [models.NAME.risk], which asks for absolute risks.

    Attributes:
        from: The time, on the study's time scale, from which the risk is accumulated.
        times: The times, on the study's time scale, at which to estimate the absolute risk.
        profiles: The covariate profiles to estimate it for. Each has a value for every column of formula and match.
    """

    model_config = ConfigDict(serialize_by_alias=True)

    start: TimeOnScale | None = Field(None, alias="from")
    times: TimesOnScale = Field(description="the times at which to estimate the risk, such as times = [5, 10]")
    profiles: Profiles = Field(description="the covariate values, such as profiles = [{ exposed = 1 }]")


class Model(Keys):
    """The keys of [models.NAME], which defines one regression model.

    Attributes:
        formula: The terms of the model, such as "exposed + factor(smoking) + spline(bmi, 4)".
        exposure: The variable or variables of interest. This asks for Table 2, table2.csv and tests.csv.
        trend: The score of each level in the test for trend: its rank (the default), or the controls' median in it.
        subgroups: The variables within whose levels the exposure's ratios are estimated, with a test for interaction.
        subtypes: The variables that divide the cases into subtypes, with a fit for each and a test for heterogeneity.
        where: An SQL condition at the index date. Only the people who meet it are analysed.
        each: The columns of a scan, such as "protein_*". Each is fitted in turn, in place of each in the formula.
        level: The level of the confidence intervals.
        estimator: The method used to fit the model to the sample. The default depends on the design.
        penalty: Set this to "firth" to use Firth's penalized likelihood, for sparse data.
        interval: The kind of confidence interval: Wald or profile likelihood.
        event: A second outcome for this model: a 0/1 column or an SQL condition, true if follow-up ended in it.
        risk: The absolute risks to estimate from this model.
    """

    formula: Text = Field(description='the terms of the model, such as formula = "exposed + bmi"')
    exposure: Names = ()
    trend: Literal["rank", "median", "none"] | None = None
    subgroups: Names = ()
    subtypes: Names = ()
    where: Text | None = None
    each: Names = ()
    level: Level = 0.95
    estimator: Literal[tuple(ESTIMATORS)] | None = None  # type: ignore[valid-type]
    penalty: Literal["firth"] | None = None
    interval: Literal["wald", "profile"] = "wald"
    event: Text | None = None
    risk: Risk | None = None


class Compare(Keys):
    """The keys of [compare], which controls the full-cohort fit that each model is compared with.

    Attributes:
        cohort: Whether to fit each model to the whole cohort as well as to the sample.
        ties: The method for tied event times in Cox regression: Breslow's or Efron's.
    """

    cohort: StrictBool = True
    ties: CoxTies = "breslow"


def estimator_name(model: Model, sampling: Sampling) -> str:
    """Return the name of the model's estimator, which is the design's default if the model names none."""
    return model.estimator or _usable_estimators(sampling)[0]


def check_model(model: Model, sampling: Sampling, exit_columns: int) -> None:
    """Raise an InputError if the model's keys do not suit its estimator or the design.

    `exit_columns` is the number of columns that `cohort.exit` names.
    """
    name, usable, design = estimator_name(model, sampling), _usable_estimators(sampling), DESIGNS[sampling.design]
    estimator, setting = ESTIMATORS[name], f'estimator = "{name}"'
    if name not in usable:
        reason = f'does not fit design = "{sampling.design}"' if design.has_cohort else "needs a [cohort]"
        if estimator.needs in design.offers:
            strata = "not sampled by the strata of" if sampling.match else "sampled by strata, and there is no"
            reason = f"is for a subcohort that is {strata} match"
        raise InputError(f"{setting} {reason}. Use {' or '.join(map(repr, usable))}.")
    for key in () if estimator.is_conditional else keys_set(model, "penalty", "interval"):
        raise InputError(f"{key} needs a conditional likelihood, which {setting} does not use. Remove it.")
    if model.event is not None and not estimator.breaks_matching:
        message = 'event needs risk-set sampling and estimator = "weighted", which breaks the matching.'
        raise InputError(message, missing=("estimator",))
    if model.event is not None and exit_columns != 1:
        raise InputError("event is the status at exit, so exit must be one column. Compute one under [columns].")
    for key in keys_set(model, "exposure", "trend", "subgroups", "subtypes", "risk") if model.each else ():
        raise InputError(f"{key} cannot be used with each. Remove it, and give any column of interest its own model.")
    for key in () if model.exposure else keys_set(model, "trend", "subgroups", "subtypes"):
        cause = f"{key} applies to the exposure, but the model names none."
        raise InputError(f'{cause} Add the variable of interest, such as exposure = "smoking".', missing=("exposure",))
    if model.subtypes and not (estimator.is_conditional and design.has_sets):
        cause = f"subtypes needs the conditional fit of sets that each belong to one case, but {setting} with this "
        cause += "design compares all the subtypes with the same controls, so its fits would not be independent."
        raise InputError(f"{cause} Make each subtype the outcome of a study of its own.")
    if model.risk is None:
        return
    if model.where is not None:
        cause = "risk needs sets that represent whole risk sets, and where leaves out some of their members."
        raise InputError(f"{cause} Put the condition in eligible, under [sampling].")
    if not (estimator.is_conditional and design.in_risk_sets):
        raise InputError("risk needs the conditional fit of sets drawn from risk sets, which give the baseline rate.")
    if sampling.caliper:
        raise InputError("risk needs a baseline rate per stratum, but calipers give each case its own. Match on bands.")
    if sampling.ties != "separate":
        raise InputError('risk needs sets that represent whole risk sets, tied cases included. Use ties = "separate".')


def at_entry_error(exposure: str, setting: str) -> InputError:
    """Make the error for a time-dependent exposure under a `setting` that estimates a risk ratio or an odds ratio."""
    return InputError(
        f'{setting} accepts only exposures with at = "entry", since people who stay free of the outcome would '
        f"otherwise have longer to become exposed. Add that to [exposures.{exposure}], or use a design for rates.",
        key=f"exposures.{exposure}",
        missing=("at",),
    )


def _usable_estimators(sampling: Sampling) -> list[str]:
    """List the estimators that can be used with this sampling, with the default first."""
    offered, stratified = DESIGNS[sampling.design].offers, (None, bool(sampling.match))
    return [name for name, spec in ESTIMATORS.items() if spec.needs in offered and spec.stratified in stratified]


def outcome_label(study: Mapping[str, Any]) -> str:
    """Name a study's own outcome in a sentence. `study` has the keys that are set, as in the manifest."""
    column = study.get("cohort", {}).get("event") or study.get("cohort", {}).get("event_date")
    return f"\u201c{column}\u201d" if column else "the study's own outcome"
