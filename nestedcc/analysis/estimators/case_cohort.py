"""Fit the case-cohort estimators, which estimate a rate ratio (hazard ratio) from all cases and a subcohort."""

from dataclasses import replace

import numpy as np

from nestedcc.analysis.analysis import Analysis, Fitter, followed_rows, with_unmeasured
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.models.case_cohort import CasesAtRisk, Method, Subcohort, fit_case_cohort
from nestedcc.models.fit import Fit


def _fitter(cases_at_risk: CasesAtRisk) -> Fitter:
    """Make the Fitter in which cases from outside the subcohort are in the risk sets as `cases_at_risk` says."""

    def fit(analysis: Analysis) -> Fit:
        spec, spells, is_case = analysis.spec, analysis.sample.spells, analysis.members.spells.is_case
        at_entry, in_subcohort = PersonFollowUp(analysis.in_memory.spells).at_entry(), analysis.people_among(~is_case)
        stratum = np.full(len(in_subcohort), -1)
        stratum[at_entry.person] = at_entry.stratum
        subcohort = Subcohort(stratum, in_subcohort, analysis.people_among(is_case), analysis.people_measured())
        method = Method(spec.estimator_name, cases_at_risk, bool(spec.estimator.stratified))
        # The strata apply only to the sampling. The baseline hazard is not stratified.
        spells = replace(spells, stratum=np.zeros_like(spells.stratum))
        fit = fit_case_cohort(analysis.sample.frame, analysis.matrix, spells, subcohort, method, spec.inference)
        return with_unmeasured(fit, subcohort.is_measured)

    return Fitter(followed_rows, fit)


PRENTICE = _fitter("at its event")
# Borgan's estimators are the next two, applied to a subcohort that is sampled within strata.
SELF_PRENTICE = BORGAN_I = _fitter("never")
LIN_YING = BORGAN_II = _fitter("always")
