"""When a sample cannot stand for the cohort that its weights say it does. Each caution is a warning and a note."""

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.weights import inclusion_chances
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.pipeline.inputs import Population

# A few early leavers are in no set's reach in most cohorts, and move nothing.
_TOLERATED = 0.02


def cautions(analysis: Analysis, population: Population, people_at_draw: int | None) -> list[str]:
    """`people_at_draw` is given for stored sets."""
    found = []
    if analysis.estimator == "weighted" and (share := _out_of_reach(analysis, population)) > _TOLERATED:
        found.append(f"biased: {share:.0%} of those at risk had no chance of being sampled")
        warn(
            f"models.{analysis.name}: on average, {share:.0%} of a case's risk set in this model could never have been "
            "drawn as a control, so no weight stands for them, and the estimates are biased. Exclude the strata or "
            "ages in which the study's own outcome does not occur, or match less closely."
        )
    newcomers = 0 if people_at_draw is None else population.cohort.attrition[-1].people - people_at_draw
    if newcomers > 0 and (analysis.design_name == "case-cohort" or analysis.model.event or analysis.model.risk):
        what = "its absolute risks" if analysis.model.risk else "its estimates"
        found.append("biased unless those who joined after the draw are like the rest")
        warn(
            f"models.{analysis.name}: the cohort has grown by {counted(newcomers, 'person', 'people')} since the draw. "
            f"No one in the sample stands for them, which biases {what} unless they are like the rest. "
            "Leave them out by an [[exclude]], or draw afresh."
        )
    return found


def _out_of_reach(analysis: Analysis, population: Population) -> float:
    chances, risk_sets = inclusion_chances(population, analysis.members.draw), RiskSets(analysis.spells)
    everyone = risk_sets.sizes(np.ones(len(analysis.spells.row), np.bool_))
    return float((risk_sets.sizes(chances[analysis.spells.person] == 0) / everyone).mean())
