"""Define the keys of [sampling], and check that they are consistent."""

from collections.abc import Mapping
from typing import Any, Literal, Self, TypeAlias

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_validator

from nestedcc.core.errors import InputError
from nestedcc.study.designs import DEFAULT_DESIGN, DESIGNS, MATCHED_DESIGN
from nestedcc.study.keys import Keys, keys_set
from nestedcc.study.records import StoredTable
from nestedcc.study.values import Controls, Count, Duration, Names, PathText, PerLevel, Subcohort, Text

DesignName: TypeAlias = Literal[tuple(name for name in DESIGNS if DESIGNS[name].has_cohort)]  # type: ignore[valid-type]
SamplingTies = Literal["separate", "exclude", "pool"]


class Matching(Keys):
    """The matching keys, which say who among the people at risk belongs to a case's risk set.

    Attributes:
        match: The columns or exposures on which a control must have the same value as the case.
        caliper: The columns for caliper matching, each with the largest allowed difference between control and case.
    """

    match: Names = ()
    caliper: dict[Text, Duration] = Field(default_factory=dict)


class SetsFile(StoredTable):
    """The keys of a file of matched sets that another tool drew, with a row for each member.

    Attributes:
        path: The file of the sets, relative to the study file.
        set: The column that identifies a set, or a list of columns that do so together.
        id: The column that identifies a person. By default, it has the same name as the cohort's id column.
        case: The column that is 1 for a case and 0 for a control.
        ineligible: Whether members who break the study's rules are an error, or are dropped and counted.
    """

    set: Names = Field(min_length=1, description='the column that identifies a set, such as set = "pair"')
    id: Text | None = None
    case: Text = Field(description='the column that is 1 for a case, such as case = "case"')
    ineligible: Literal["error", "drop"] = "error"


class MatchedFile(StoredTable):
    """The keys of [matched], which names a file of matched sets that is analysed without its cohort.

    Attributes:
        path: The file of the sets, with a row for each member, relative to the study file.
        set: The column that identifies a set, or a list of columns that do so together.
        case: A column that is 1 for a case and 0 for a control, or an SQL condition that is true for a case.
        id: The column that identifies a person. It is needed only to link [measurements].
        match: What the sets were matched on, for the report. These need not be columns.
    """

    set: Names = Field(min_length=1, description='the column that identifies a set, such as set = "pair"')
    case: Text = Field(description='the column that is 1 for a case, such as case = "case"')
    id: Text | None = None
    match: Names = ()


class Sampling(Matching):
    """The keys of [sampling], which says how the controls are drawn.

    Attributes:
        design: The sampling design, which decides what is estimated. "risk-set" is incidence density sampling.
        controls: The number of controls for each case, or "all".
        reserves: The number of extra controls for each case, to replace controls whose measurements fail.
        ties: How to form the sets of cases that have the same event time in the same stratum.
        batch_size: The largest number of people in one batch of the pull list.
        eligible: An SQL condition that cases and controls must meet at the index date.
        sets: The folder of an earlier run, or another tool's file of sets. They are analysed, and none are drawn.
        counter_match: For counter-matching, the surrogate of exposure. Members are drawn from each of its levels.
        per_level: For counter-matching, the number of members from each level of the surrogate.
        subcohort: For a case-cohort study, a sampling fraction, a count, or a 0/1 column that marks the subcohort.
    """

    design: DesignName = DEFAULT_DESIGN
    controls: Controls | None = None
    reserves: Count = 0
    ties: SamplingTies = "separate"
    batch_size: Count = 96
    eligible: Text | None = None
    sets: PathText | SetsFile | None = None
    counter_match: Text | None = None
    per_level: PerLevel | None = None
    subcohort: Subcohort | None = None

    @field_validator("sets", mode="wrap")
    @classmethod
    def _check_one_form(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        """Validate a table of keys on its own, so that an error does not also say that it is not a path."""
        return SetsFile.model_validate(value) if isinstance(value, Mapping) else handler(value)

    @model_validator(mode="after")
    def _check_sets_can_be_adopted(self) -> Self:
        if isinstance(self.sets, SetsFile) and self.design != DEFAULT_DESIGN:
            cause = f'Only sets that were drawn from risk sets can be adopted, and not design = "{self.design}".'
            raise InputError(f"{cause} For a subcohort, name its 0/1 column as subcohort. Otherwise use nestedcc fit.")
        if isinstance(self.sets, SetsFile) and self.reserves:
            raise InputError("Another tool's sets have no reserves. Remove reserves.")
        return self

    @model_validator(mode="after")
    def _check_keys_suit_design(self) -> Self:
        design, setting = DESIGNS[self.design], f'design = "{self.design}"'
        for name, other in DESIGNS.items():
            for key in keys_set(self, *(key for key in other.own_keys if key not in design.own_keys)):
                raise InputError(f'{key} belongs to design = "{name}". Use that, or remove it.', missing=("design",))
        for key, example in design.own_keys.items():
            if example and getattr(self, key) is None and self.sets is None:
                raise InputError(f"{setting} needs {key}. Add it, such as {key} = {example}.", missing=(key,))
        if design.size_key != "controls":
            for key in keys_set(self, "controls", "reserves"):
                raise InputError(f"{key} has no use with {setting}, whose size is set by {design.size_key}. Remove it.")
        elif self.controls is None and self.sets is None:
            message = 'controls is missing. Add the number for each case, such as controls = 4, or "all".'
            raise InputError(message, missing=("controls", "sets"))
        for key in () if design.in_risk_sets else keys_set(self, "caliper", "ties"):
            cause = f"{key} concerns the risk set of a case, but {setting} does not sample from risk sets."
            raise InputError(f"{cause} Remove it. Instead of a caliper, match on bands of the column.")
        for (key, value), reason in design.refusals.items():
            if getattr(self, key) == value:
                raise InputError(reason)
        return self

    @model_validator(mode="after")
    def _check_keys_are_consistent(self) -> Self:
        if self.counter_match in self.match:
            raise InputError("counter_match is also in match, so each risk set has one level. Remove it from match.")
        if self.controls == "all" and self.reserves:
            raise InputError('controls = "all" leaves no one in reserve. Give a number instead, or remove reserves.')
        if not self.batch_size:
            raise InputError("batch_size is 0. Give the number of samples that the laboratory runs at once.")
        if self.ties == "pool" and self.caliper:
            cause = 'ties = "pool" needs tied cases to share a risk set, and calipers give each case its own.'
            raise InputError(f'{cause} Use "separate" or "exclude", or remove the calipers.')
        return self


def with_surrogate(sampling: Sampling) -> Matching:
    """Return the matching keys, with any counter-matching surrogate added to `match`.

    These are the values that a person must have in order to be sampled.
    """
    return Matching(match=(*sampling.match, *filter(None, [sampling.counter_match])), caliper=sampling.caliper)


def sampling_in(study: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the keys of [sampling] from a study as the manifest has it, or the corresponding ones of [matched]."""
    return study.get("sampling") or {"design": MATCHED_DESIGN, "match": study["matched"]["match"], "caliper": {}}
