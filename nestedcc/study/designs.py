"""Declare each sampling design. docs/designs.md describes the designs, and gives the reasons for their rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nestedcc.study.estimators import COX, LOGISTIC, NO_REGRESSION, POISSON, CohortRegression, Structure


@dataclass(frozen=True, kw_only=True)
class Design:
    """A sampling design, which is one value of the `design` key.

    Attributes:
        title: The kind of study, as printed at the top of the report.
        sampler: The `Sampler` that draws the sample, as `module:name`.
        offers: The structures that its samples have. They decide which estimators can be used.
        methods: Its sentence in the report's Methods paragraph. It may use the fields {controls}, {matched},
            {frequency_matched}, {per_level}, {counter_match} and {subcohort}, which `report.methods` fills in.
        measure: The name of the ratio that it estimates.
        regression: The regression of the whole cohort that estimates the same ratio.
        in_risk_sets: Whether each case has a set drawn from its own risk set. Otherwise each stratum is one set.
        size_key: The key of [sampling] that sets the size of the sample.
        own_keys: The keys that only this design takes. A required key maps to an example value, any other to None.
        refusals: The error message for each pair of a key and a value that this design does not accept.
        weights_are_offsets: Whether each member represents a part of the risk set, so that the fit needs an offset.
        values_at_entry: Whether it accepts only exposures that are fixed at entry.
        controls_have_own_times: Whether each control is sampled at a separate time.
        reuses_controls: Whether a person can be drawn more than once.
        controls_can_be_cases: Whether a person who becomes a case can be drawn as a control.
        table_note: A sentence for the report, below the table that compares cases with controls.
        in_shards: Whether the sample can be drawn from a cohort that is split into shards.
        has_cohort: False for the sets of [matched], which nestedcc did not draw. The `design` key does not offer that.
    """

    title: str
    sampler: str
    offers: tuple[Structure, ...]
    methods: str
    measure: str
    regression: CohortRegression
    in_risk_sets: bool
    size_key: str = "controls"
    own_keys: Mapping[str, str | None] = field(default_factory=dict)
    refusals: Mapping[tuple[str, str], str] = field(default_factory=dict)
    weights_are_offsets: bool = False
    values_at_entry: bool = False
    controls_have_own_times: bool = False
    reuses_controls: bool = True
    controls_can_be_cases: bool = True
    table_note: str = ""
    in_shards: bool = False
    has_cohort: bool = True

    @property
    def has_sets(self) -> bool:
        """Whether its groups of cases and controls are matched sets, as opposed to large strata."""
        return self.in_risk_sets or not self.has_cohort

    @property
    def has_subcohort(self) -> bool:
        """Whether its controls are a subcohort, which is drawn at entry without regard to the cases."""
        return "subcohort" in self.offers

    @property
    def has_weights(self) -> bool:
        """Whether its draw gives each member a weight."""
        return self.weights_are_offsets or self.has_subcohort


DEFAULT_DESIGN, MATCHED_DESIGN = "risk-set", "existing sets"

DESIGNS = {
    "risk-set": Design(
        title="Nested case-control study",
        sampler="nestedcc.sampling.designs.risk_set:SAMPLER",
        offers=("matched sets", "inclusion probabilities"),
        methods="For each case, {controls} from those then at risk (incidence density sampling){matched}.",
        measure="rate ratio",
        regression=COX,
        in_risk_sets=True,
        in_shards=True,
    ),
    "counter-matched": Design(
        title="Counter-matched case-control study",
        sampler="nestedcc.sampling.designs.counter_matched:SAMPLER",
        offers=("matched sets",),
        methods="Each case's set had {per_level} from each level of {counter_match}, including the case, "
        "and its controls were drawn at random from those then at risk (counter-matching){matched}.",
        measure="rate ratio",
        regression=COX,
        in_risk_sets=True,
        size_key="per_level",
        own_keys={"counter_match": '"surrogate", the column whose levels are sampled', "per_level": None},
        refusals={("ties", "pool"): 'Counter-matching has no weights for ties = "pool". Use "separate" or "exclude".'},
        weights_are_offsets=True,
        table_note="Counter-matched controls are unlike the cohort by design, so they are weighted to represent "
        "everyone at risk.",
    ),
    "case-cohort": Design(
        title="Case-cohort study",
        sampler="nestedcc.sampling.designs.case_cohort:SAMPLER",
        offers=("subcohort",),
        methods="All cases were compared with {subcohort}.",
        measure="rate ratio",
        regression=COX,
        in_risk_sets=False,
        size_key="subcohort",
        own_keys={"subcohort": "0.05"},
        table_note="Both columns have the values at entry. A case who is in the subcohort counts in both.",
        reuses_controls=False,
    ),
    "cumulative": Design(
        title="Cumulative case-control study",
        sampler="nestedcc.sampling.designs.cumulative:SAMPLER",
        offers=("matched sets", "strata"),
        methods="For each case, {controls} from those free of the outcome at the end of follow-up{frequency_matched}.",
        measure="odds ratio",
        regression=LOGISTIC,
        in_risk_sets=False,
        values_at_entry=True,
        reuses_controls=False,
        controls_can_be_cases=False,
        table_note="Both columns have the values at entry.",
    ),
    "person-time": Design(
        title="Case-control study of person-time",
        sampler="nestedcc.sampling.designs.person_time:SAMPLER",
        offers=("strata",),
        methods="For each case, {controls} from the moments of the cohort's person-time, "
        "with replacement{frequency_matched}.",
        measure="rate ratio",
        regression=POISSON,
        in_risk_sets=False,
        refusals={
            ("controls", "all"): "All person-time cannot be listed. Give a number of controls. "
            "The cohort fit already uses all person-time."
        },
        controls_have_own_times=True,
        table_note="Values are those at a case's outcome, and at a control's sampled moment.",
    ),
    MATCHED_DESIGN: Design(
        title="Matched case-control study",
        sampler="",
        offers=("matched sets", "strata"),
        methods="Existing sets of cases and controls were analysed{matched}.",
        measure="odds ratio",
        regression=NO_REGRESSION,
        in_risk_sets=False,
        has_cohort=False,
    ),
}
