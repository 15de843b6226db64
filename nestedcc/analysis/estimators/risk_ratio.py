"""Fit estimator = "risk-ratio": logistic regression of the cases against the subcohort, using values at entry."""

from dataclasses import replace

from nestedcc.analysis.analysis import Analysis, Fitter, followed_rows
from nestedcc.analysis.cohort_model import Rows
from nestedcc.analysis.estimators.logistic import fit_logistic
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.models.fit import Fit
from nestedcc.sampling.strata import warn_if_follow_up_is_unequal


def _rows_at_entry(analysis: Analysis) -> Rows:
    """Return a row for each member, with the member's values at entry."""
    members, spells = analysis.members.spells, analysis.in_memory.spells
    people = PersonFollowUp(spells)
    at_entry = spells.take(people.first[people.position_of(members.person)])
    return followed_rows(analysis, replace(at_entry, is_case=members.is_case))


def _fit(analysis: Analysis) -> Fit:
    """Fit the risk ratio with a robust variance, and warn if follow-up is unequal."""
    setting = f'estimator = "{analysis.spec.estimator_name}"'
    warn_if_follow_up_is_unequal(PersonFollowUp(analysis.in_memory.spells), setting)
    # A case who is also in the subcohort has two rows, which are not independent.
    return fit_logistic(analysis, cluster=analysis.sample.spells.person)


FITTER = Fitter(_rows_at_entry, _fit)
