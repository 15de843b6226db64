"""The keys of [sampling], and the rules between them."""

from typing import Literal, Self, TypeAlias

from pydantic import Field, model_validator

from nestedcc.core.errors import InputError
from nestedcc.study.designs import DEFAULT_DESIGN, DESIGNS
from nestedcc.study.keys import Keys, given
from nestedcc.study.values import Controls, Count, Duration, Names, PathText, PerLevel, Subcohort, Text

DesignName: TypeAlias = Literal[tuple(DESIGNS)]  # type: ignore[valid-type]
SamplingTies = Literal["separate", "exclude", "pool"]


class Matching(Keys):
    """The keys that say who, among those at risk, is in a case's risk set.

    Attributes:
        match: Columns or exposures in which a control equals the case.
        caliper: Columns, each with the distance from the case within which a control lies.
    """

    match: Names = ()
    caliper: dict[Text, Duration] = Field(default_factory=dict)


class Sampling(Matching):
    """The keys of [sampling].

    Attributes:
        design: How controls are sampled, which decides what is estimated.
        controls: The number for each case, or "all".
        reserves: Further controls for each case, to stand in for failed measurements.
        ties: The rule for cases at one time.
        batch_size: The most people in a batch of the pull list.
        sets: A run's folder, whose sets are analysed in place of a draw.
        counter_match: The surrogate from whose every level members are drawn.
        per_level: The members from each level of the surrogate.
        subcohort: A fraction, a count, or the 0/1 column of one already drawn.
    """

    design: DesignName = DEFAULT_DESIGN
    controls: Controls | None = None
    reserves: Count = 0
    ties: SamplingTies = "separate"
    batch_size: Count = 96
    sets: PathText | None = None
    counter_match: Text | None = None
    per_level: PerLevel | None = None
    subcohort: Subcohort | None = None

    @model_validator(mode="after")
    def _keys_fit_the_design(self) -> Self:
        design, setting = DESIGNS[self.design], f'design = "{self.design}"'
        for name, other in DESIGNS.items():
            for key in given(self, *(key for key in other.own_keys if key not in design.own_keys)):
                raise InputError(f'{key} belongs to design = "{name}". Write that, or remove it.', missing=("design",))
        for key, example in design.own_keys.items():
            if example and getattr(self, key) is None and self.sets is None:
                raise InputError(f"{setting} needs {key}. Add it, as {key} = {example}.", missing=(key,))
        if design.size_key != "controls":
            for key in given(self, "controls", "reserves"):
                raise InputError(f"{key} has no use with {setting}, whose size is set by {design.size_key}. Remove it.")
        elif self.controls is None and self.sets is None:
            message = 'controls is missing. Add the number for each case, such as controls = 4, or "all".'
            raise InputError(message, missing=("controls",))
        for key in () if design.in_risk_sets else given(self, "caliper", "ties"):
            raise InputError(
                f"{key} concerns the risk set of a case, and {setting} does not sample from risk sets. "
                "Remove it. In place of a caliper, match on bands of the column."
            )
        for (key, value), reason in design.refusals.items():
            if getattr(self, key) == value:
                raise InputError(reason)
        return self

    @model_validator(mode="after")
    def _keys_fit_each_other(self) -> Self:
        if self.counter_match in self.match:
            raise InputError("counter_match is also in match, which leaves each risk set one level. Remove it there.")
        if self.controls == "all" and self.reserves:
            raise InputError('controls = "all" leaves no one in reserve. Give a number of controls, or drop reserves.')
        if not self.batch_size:
            raise InputError("batch_size is 0. Give the number of samples that the laboratory runs at once.")
        if self.ties == "pool" and self.caliper:
            raise InputError(
                'ties = "pool" needs tied cases to share a risk set, and calipers give each case its own. '
                'Use "separate" or "exclude", or drop the calipers.'
            )
        return self


def with_surrogate(sampling: Sampling) -> Matching:
    """The values that a person needs in order to be sampled."""
    return Matching(match=(*sampling.match, *filter(None, [sampling.counter_match])), caliper=sampling.caliper)
