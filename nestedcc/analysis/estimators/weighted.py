"""Fit estimator = "weighted": Cox regression of everyone sampled, with Samuelsen's inverse probability weights."""

import numpy as np

from nestedcc.analysis.analysis import Analysis, Fitter, followed_rows, with_unmeasured
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Flags, Floats
from nestedcc.models.cox import Weights, clustered, fit_cox
from nestedcc.models.fit import Fit
from nestedcc.models.nonresponse import response_weights, warn_if_unrepresented


def _fit(analysis: Analysis) -> Fit:
    """Fit the weighted Cox model, with a robust variance in which each person is a cluster."""
    spec, draw, frame, spells = analysis.spec, analysis.members.draw, analysis.sample.frame, analysis.sample.spells
    assert draw.weight is not None
    by_person = np.zeros(int(analysis.in_memory.population.cohort.spells.person[-1]) + 1)
    by_person[analysis.members.spells.person[draw.is_first_choice]] = draw.weight[draw.is_first_choice]
    if spec.keys.event is not None:
        # Every case of a second outcome is included, whether or not they were drawn.
        by_person[spells.person[spells.is_case]] = 1
    if not (is_measured := analysis.people_measured()).all():
        by_person *= _response_weights(analysis, by_person, is_measured)
    weights, ties = Weights(by_person[spells.person], by_person[spells.person]), spec.study.compare.ties
    fit = fit_cox(frame, analysis.matrix, RiskSets(spells), ties, spec.inference, weights, clustered(spells.person))
    return with_unmeasured(fit, is_measured)


def _response_weights(analysis: Analysis, weight: Floats, is_measured: Flags) -> Floats:
    """Weight for missing measurements within each stratum, separately for each outcome's cases and the rest."""
    spells, members = analysis.sample.spells, analysis.members.spells
    stratum, kind, is_sampled = np.zeros(len(weight), np.int64), np.zeros(len(weight), np.int64), weight > 0
    at_entry = PersonFollowUp(spells).at_entry()
    stratum[at_entry.person] = at_entry.stratum
    kind[members.person[members.is_case]] = 1
    kind[spells.person[spells.is_case]] = 2
    # A stratum whose cases are all unmeasured drops out of the stratified fit, so only the others can cause a bias.
    controls = is_sampled & (kind == 0)
    warn_if_unrepresented(stratum[controls], weight[controls], is_measured[controls], "non-cases")
    return response_weights(3 * stratum + kind, is_sampled, is_measured)


FITTER = Fitter(followed_rows, _fit)
