"""estimator = "risk-ratio": logistic regression of the cases against the subcohort, with everyone's values at entry."""

from dataclasses import replace

from nestedcc.analysis.analysis import Analysis, Fitter, followed_rows
from nestedcc.analysis.cohort_model import Rows
from nestedcc.analysis.estimators.logistic import fit_logistic
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.models.fit import Fit
from nestedcc.sampling.strata import warn_if_follow_up_is_unequal


def _rows_at_entry(analysis: Analysis) -> Rows:
    members, spells = analysis.members.spells, analysis.in_memory.spells
    people = PersonFollowUp(spells)
    at_entry = spells.take(people.first[people.place_of(members.person)])
    return followed_rows(analysis, replace(at_entry, is_case=members.is_case))


def _fit(analysis: Analysis) -> Fit:
    warn_if_follow_up_is_unequal(
        PersonFollowUp(analysis.in_memory.spells), f'estimator = "{analysis.spec.estimator_name}"'
    )
    # A case who is also in the subcohort has two rows, which are not independent.
    return fit_logistic(analysis, cluster=analysis.sample.spells.person)


FITTER = Fitter(_rows_at_entry, _fit)
