"""Find the members whom a fit uses, so that every table counts the same people."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.core.arrays import Integers, run_starts
from nestedcc.models.case_cohort import keep_comparable_cases
from nestedcc.models.classification import Classification


class AnalysedMembers:
    """The members whom a fit uses, sorted by set. `counts` are those of the fit.

    With a second outcome they are the people in the sample instead, with their values at the end of follow-up.

    Attributes:
        rows: Their positions among all the members, or among the rows of the sample with a second outcome.
        is_case: Whether each is a case.
    """

    def __init__(self, analysis: Analysis, counts: Mapping[str, int]) -> None:
        self._analysis, draw, estimator = analysis, analysis.members.draw, analysis.spec.estimator
        if analysis.spec.keys.event is not None:
            people, self._frame = PersonFollowUp(analysis.sample.spells), analysis.sample.frame
            self.rows = people.last[analysis.matrix.complete(self._frame)[people.last]]
            self.is_case = analysis.sample.spells.is_case[self.rows]
            return
        self._frame = analysis.sample.frame if estimator.values_at_entry else analysis.members.values
        self.rows = np.flatnonzero(analysis.analysed & analysis.matrix.complete(self._frame))
        if estimator.fits_sets or estimator.values_at_entry:
            # Such a fit also leaves out the sets that have no case or no control.
            sets, is_case = draw.set_id[self.rows], draw.rank[self.rows] == 0
            cases, size = np.bincount(sets, is_case)[sets], np.bincount(sets)[sets]
            self.rows = self.rows[(cases > 0) & (cases < size)]
        if counts.get("cases_without_subcohort"):
            is_compared = np.isin(analysis.members.spells.person[self.rows], _cases_with_subcohort(analysis))
            self.rows = self.rows[is_compared | (draw.rank[self.rows] > 0)]
        self.is_case = draw.rank[self.rows] == 0

    def codes(self, classes: Classification) -> Integers:
        """Return each one's level in a classification."""
        return classes.codes(self._frame)[self.rows]

    def count(self, codes: Integers, levels: int) -> tuple[list[int], list[int]]:
        """Count the cases and the controls in each level, given each one's code."""
        controls, cases = (
            np.bincount((2 * codes + self.is_case)[codes >= 0], None, 2 * levels).reshape(levels, 2).T.tolist()
        )
        return cases, controls

    def changes_over_time(self, classes: Classification | None) -> bool:
        """Return whether anyone's level, or whether they meet `where`, changes during follow-up.

        That matters only for a case-cohort fit that uses values over time, whose subcohort is counted at entry.
        """
        spec = self._analysis.spec
        if not spec.design.has_subcohort or spec.estimator.values_at_entry:
            return False
        frame, person = self._analysis.sample.frame, self._analysis.sample.spells.person
        values = [frame[name].is_null().to_numpy() for name in spec.formula.filters]
        values += [classes.codes(frame)] if classes else []
        return bool((run_starts(person, *values) != run_starts(person)).any())


def _cases_with_subcohort(analysis: Analysis) -> Integers:
    """List the cases at whose time some member of the subcohort with complete values was at risk."""
    frame, spells = analysis.sample.frame, analysis.sample.spells
    is_counted = analysis.people_among(~analysis.members.spells.is_case)[spells.person] & analysis.matrix.complete(
        frame
    )
    compared = keep_comparable_cases(replace(spells, stratum=np.zeros_like(spells.stratum)), is_counted)
    return compared.person[compared.is_case]
