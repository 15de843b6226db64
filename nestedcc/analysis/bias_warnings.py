"""Warn when a model's values mislead, or when its sample does not represent the cohort that its weights imply."""

from collections.abc import Iterator

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.case_only_values import warn_about_case_only_values
from nestedcc.analysis.weights import inclusion_probabilities
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import Diagnostic, diagnostic, warn
from nestedcc.models.term_warnings import warn_about_terms
from nestedcc.study.exposure_keys import measure_of

# In most cohorts a few people leave too early to be eligible for any set. So few do not affect the estimates.
_MAX_INELIGIBLE = 0.02
_MIN_OTHERS, _ALMOST_NONE = 20, 0.02


def warn_about_values(analysis: Analysis) -> None:
    """Warn about the values of a model's variables. This needs no fit."""
    warn_about_terms(analysis.matrix, analysis.sample.frame)
    warn_about_case_only_values(analysis)
    if not analysis.spec.estimator.fits_sets:
        _warn_if_only_members_have_values(analysis)


def _warn_if_only_members_have_values(analysis: Analysis) -> None:
    """Warn about a column of the cohort that was measured only in the sample, and so is not a column of the cohort."""
    spec, cohort = analysis.spec, analysis.in_memory.population.cohort
    for name in spec.variables.columns(spec.formula.columns):
        if cohort.frame[name].has_nulls():
            has_value = cohort.frame[name].is_not_null().to_numpy()[cohort.spells.row]
            is_member = analysis.people_among(analysis.members.draw.is_first_choice)[cohort.spells.person]
            if only_members_have(has_value, is_member):
                hint = (
                    "Move it to a table of [measurements]. As a column of the cohort, it gives a wrong full-cohort "
                    "fit, and the weights do not allow for failed measurements."
                )
                warn("measured_in_sample", hint, spec.key, column=name)


def remarks_on_missing_exposures(analysis: Analysis) -> Iterator[Diagnostic]:
    """Yield a remark for each length of time that restricts the model to the people who have a record."""
    spec, frame = analysis.spec, analysis.sample.frame
    for name in spec.formula.required:
        if (keys := spec.variables.exposures.get(name)) and measure_of(keys).is_continuous and frame[name].has_nulls():
            summary = "{column} is missing for people without a record, so this model compares only those who have one."
            hint = f"To keep the others, give them a value or a category under [derived], as in coalesce({name}, 0)."
            yield diagnostic("only_people_with_records", summary, hint, column=name)


def only_members_have(has_value: Flags, is_member: Flags) -> bool:
    """Return whether most members of a sample have a value, and almost no one else does."""
    others = has_value[~is_member]
    return len(others) >= _MIN_OTHERS and bool(others.mean() < _ALMOST_NONE and has_value[is_member].mean() > 0.5)


def bias_notes(analysis: Analysis, newcomers: int) -> list[str]:
    """Warn about each source of bias, and return the notes for the estimates.

    `newcomers` is the number of people who have joined the cohort since the stored sets were drawn.
    """
    notes = []
    if analysis.spec.estimator.breaks_matching and (share := _ineligible_fraction(analysis)) > _MAX_INELIGIBLE:
        notes.append("biased: some of those at risk had zero probability of being sampled")
        hint = "Exclude the strata or ages in which the study's own outcome does not occur, or match less closely."
        warn("zero_inclusion_probability", hint, share=share)
    if newcomers > 0 and (analysis.spec.design.has_subcohort or analysis.spec.keys.event or analysis.spec.keys.risk):
        affected = "its absolute risks" if analysis.spec.keys.risk else "its estimates"
        notes.append("biased unless those who joined after the draw are like the rest")
        hint = f"No one in the sample represents them, which biases {affected} unless they are like the rest. "
        warn("cohort_grown", hint + "Leave them out with an [[exclude]], or draw new sets.", people=newcomers)
    return notes


def _ineligible_fraction(analysis: Analysis) -> float:
    """Compute the mean fraction of a case's risk set whose probability of being drawn was zero."""
    spells = analysis.in_memory.spells
    never_drawn = inclusion_probabilities(analysis.in_memory.population, analysis.members.draw)[spells.person] == 0
    risk_sets = RiskSets(spells)
    return float((risk_sets.sizes(never_drawn) / risk_sets.sizes(np.ones(len(spells.row), np.bool_))).mean())
