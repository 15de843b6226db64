"""When a sample cannot stand for the cohort that its weights say it does. Each caution is a warning and a note."""

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.weights import inclusion_probabilities
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.diagnostics import warn

# A few early leavers are in no set's reach in most cohorts, and move nothing.
_TOLERATED = 0.02


def bias_notes(analysis: Analysis, newcomers: int) -> list[str]:
    """Warn of each bias, and give its note. `newcomers` have joined the cohort since stored sets were drawn."""
    found = []
    if analysis.spec.estimator.breaks_matching and (share := _out_of_reach(analysis)) > _TOLERATED:
        found.append("biased: some of those at risk had no chance of being sampled")
        hint = "Exclude the strata or ages in which the study's own outcome does not occur, or match less closely."
        warn("zero_inclusion_probability", hint, share=share)
    if newcomers > 0 and (analysis.spec.design.has_subcohort or analysis.spec.keys.event or analysis.spec.keys.risk):
        what = "its absolute risks" if analysis.spec.keys.risk else "its estimates"
        found.append("biased unless those who joined after the draw are like the rest")
        hint = f"No one in the sample stands for them, which biases {what} unless they are like the rest. "
        warn("cohort_grown", hint + "Leave them out with an [[exclude]], or draw new sets.", people=newcomers)
    return found


def _out_of_reach(analysis: Analysis) -> float:
    """Compute the mean share of a case's risk set that had no probability of being drawn."""
    spells = analysis.in_memory.spells
    never_drawn = inclusion_probabilities(analysis.in_memory.population, analysis.members.draw)[spells.person] == 0
    risk_sets = RiskSets(spells)
    return float((risk_sets.sizes(never_drawn) / risk_sets.sizes(np.ones(len(spells.row), np.bool_))).mean())
