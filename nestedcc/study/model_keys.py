"""The keys of [models.NAME] and [compare], and the rules between a model and the design."""

from typing import Literal

from pydantic import ConfigDict, Field, StrictBool

from nestedcc.core.errors import InputError
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS
from nestedcc.study.keys import Keys, given
from nestedcc.study.sampling_keys import Sampling
from nestedcc.study.values import Level, Profiles, Text, TimeOnScale, TimesOnScale

CoxTies = Literal["breslow", "efron"]

EFRON_WITH_CALIPERS = (
    "Efron's correction needs tied cases to share a risk set, and calipers give each case its own. "
    'Use ties = "breslow", or drop the calipers.'
)


class Risk(Keys):
    """The keys of [models.NAME.risk].

    Attributes:
        from: The point on the time scale from which risk is counted.
        times: The points on the time scale by which the risk is wanted.
        profiles: Whose risk is wanted: a value for each column of the formula and of match.
    """

    model_config = ConfigDict(serialize_by_alias=True)

    start: TimeOnScale | None = Field(None, alias="from")
    times: TimesOnScale = Field(description="the times by which the risk is wanted, such as times = [5, 10]")
    profiles: Profiles = Field(description="whose risk is wanted, such as profiles = [{ exposed = 1 }]")


class Model(Keys):
    """The keys of [models.NAME].

    Attributes:
        formula: The terms, such as "exposed + factor(smoking) + spline(bmi, 4)".
        level: The confidence level.
        estimator: How the sample is fitted. By default, as suits the design.
        penalty: Firth's penalty, for sparse data.
        interval: The kind of confidence interval.
        event: A 0/1 column or an SQL condition, true if follow-up ended in the outcome.
        risk: Absolute risks to work out.
    """

    formula: Text = Field(description='the terms of the model, such as formula = "exposed + bmi"')
    level: Level = 0.95
    estimator: Literal[tuple(ESTIMATORS)] | None = None  # type: ignore[valid-type]
    penalty: Literal["firth"] | None = None
    interval: Literal["wald", "profile"] = "wald"
    event: Text | None = None
    risk: Risk | None = None


class Compare(Keys):
    """The keys of [compare].

    Attributes:
        cohort: Whether to fit each model to the whole cohort too.
        ties: The rule for cases at one time.
    """

    cohort: StrictBool = True
    ties: CoxTies = "breslow"


def estimator_name(model: Model, sampling: Sampling) -> str:
    """Give the model's estimator: the one that it names, or else its design's default."""
    return model.estimator or _usable_estimators(sampling)[0]


def check_model(model: Model, sampling: Sampling, exit_columns: int) -> None:
    """Refuse a model whose keys do not fit its estimator or the design."""
    name, usable, design = estimator_name(model, sampling), _usable_estimators(sampling), DESIGNS[sampling.design]
    estimator, setting = ESTIMATORS[name], f'estimator = "{name}"'
    if name not in usable:
        reason = f'does not fit design = "{sampling.design}"'
        if estimator.needs in design.offers:
            strata = "not sampled by the strata of" if sampling.match else "sampled by strata, and there is no"
            reason = f"is for a subcohort that is {strata} match"
        raise InputError(f"{setting} {reason}. Use {' or '.join(map(repr, usable))}.")
    for key in () if estimator.is_conditional else given(model, "penalty", "interval"):
        raise InputError(f"{key} needs a conditional likelihood, which {setting} is not. Remove it.")
    if model.event is not None and not estimator.breaks_matching:
        message = 'event needs risk-set sampling and estimator = "weighted", which frees controls from their sets.'
        raise InputError(message, missing=("estimator",))
    if model.event is not None and exit_columns != 1:
        raise InputError(
            "event is what happened at exit, so it needs exit to be one column. Compute one under [columns]."
        )
    if model.risk is None:
        return
    if not (estimator.is_conditional and design.in_risk_sets):
        raise InputError(
            "risk needs the conditional fit of sets drawn from risk sets, whose sizes give the baseline rate."
        )
    if sampling.caliper:
        raise InputError(
            "risk needs a baseline rate for each stratum, and calipers give each case its own. Match on bands."
        )
    if sampling.ties != "separate":
        raise InputError(
            'risk needs each set to stand for its whole risk set, tied cases included. Use ties = "separate".'
        )


def needs_entry_error(exposure: str, setting: str) -> InputError:
    """Make the error for a time-dependent exposure under a `setting` that estimates a risk or its odds."""
    return InputError(
        f'{setting} accepts only exposures with at = "entry", since those who stay free of the outcome would '
        f"otherwise have longer to become exposed. Add that to [exposures.{exposure}], or use a design for rates.",
        key=f"exposures.{exposure}",
        missing=("at",),
    )


def _usable_estimators(sampling: Sampling) -> list[str]:
    return [
        name
        for name, estimator in ESTIMATORS.items()
        if estimator.needs in DESIGNS[sampling.design].offers and estimator.stratified in (None, bool(sampling.match))
    ]
