"""Fit estimator = "weighted": Cox regression of everyone sampled, with Samuelsen's inverse probability weights."""

import numpy as np

from nestedcc.analysis.analysis import Analysis, Fitter, followed_rows
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.models.cox import Weights, clustered, fit_cox
from nestedcc.models.fit import Fit


def _fit(analysis: Analysis) -> Fit:
    """Fit the weighted Cox model, with a robust variance in which each person is a cluster."""
    spec, draw, frame, spells = analysis.spec, analysis.members.draw, analysis.sample.frame, analysis.sample.spells
    assert draw.weight is not None
    by_person = np.zeros(int(analysis.in_memory.population.cohort.spells.person[-1]) + 1)
    by_person[analysis.members.spells.person[draw.is_first_choice]] = draw.weight[draw.is_first_choice]
    if spec.keys.event is not None:
        # Every case of a second outcome is included, whether or not they were drawn.
        by_person[spells.person[spells.is_case]] = 1
    weights, ties = Weights(by_person[spells.person], by_person[spells.person]), spec.study.compare.ties
    return fit_cox(frame, analysis.matrix, RiskSets(spells), ties, spec.inference, weights, clustered(spells.person))


FITTER = Fitter(followed_rows, _fit)
