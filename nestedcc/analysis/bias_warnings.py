"""Warn when a sample does not represent the cohort that its weights imply. Each bias gives a warning and a note."""

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.weights import inclusion_probabilities
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.diagnostics import warn

# In most cohorts a few people leave too early to be eligible for any set. So few do not affect the estimates.
_MAX_INELIGIBLE = 0.02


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
