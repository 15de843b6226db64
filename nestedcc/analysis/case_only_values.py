"""Warn about variables that only cases have, such as a tumour's histology. They carry the outcome into the study."""

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.members import Members
from nestedcc.cohort.attrition import Step
from nestedcc.core.arrays import Integers, run_starts
from nestedcc.core.diagnostics import warn
from nestedcc.study.schema import Study

_ROWS_SCREENED = 2_000
_MIN_CASES, MAX_SHARE_OF_OTHERS = 10, 0.1
# Few real exposures have an odds ratio above this.
_MIN_ODDS_RATIO = 50
_MIN_CONTROLS, _ALMOST_ALL = 30, 0.9


def warn_about_case_only_values(analysis: Analysis) -> None:
    """Warn about each variable of a model that is the same for almost all non-cases, but not for the cases."""
    spec, frame, spells = analysis.spec, analysis.sample.frame, analysis.sample.spells
    is_ever_case = np.zeros(int(spells.person.max()) + 1, np.bool_)
    is_ever_case[spells.person[spells.is_case]] = True
    cases, others = np.flatnonzero(spells.is_case), np.flatnonzero(~is_ever_case[spells.person])
    others = others[run_starts(spells.person[others])]
    some_cases, some_others = (rows[:: len(rows) // _ROWS_SCREENED + 1] for rows in (cases, others))
    for name in spec.formula.predictors:
        # A measurement that is missing has failed or is still to come, and the run says so.
        column, counts_missing = frame[name], not spec.variables.measurements([name])
        if count_if_case_only(column, some_cases, some_others, counts_missing):
            distinct = others[np.unique(spells.person[others], return_index=True)[1]]
            if counts := count_if_case_only(column, cases, distinct, counts_missing):
                hint = (
                    "If it describes the outcome, its ratios mean nothing: remove it from the formula. To study one "
                    "subtype of the outcome, name it in subtypes, or make that subtype the event."
                )
                warn("case_only_value", hint, spec.key, (), False, column=name, **counts)


def count_if_case_only(
    column: pl.Series, cases: Integers, others: Integers, counts_missing: bool
) -> dict[str, int] | None:
    """Count who lacks the commonest value of the non-cases, and return the counts if they are almost all cases."""
    of_cases, of_others = (column.gather(rows) for rows in (cases, others))
    if not counts_missing:
        of_cases, of_others = of_cases.drop_nulls(), of_others.drop_nulls()
    if not len(of_others) or column.dtype.is_nested():
        return None
    usual = of_others.mode().head(1)
    with_value, others_with_value = (int(values.ne_missing(usual).sum()) for values in (of_cases, of_others))
    if with_value < _MIN_CASES or others_with_value > MAX_SHARE_OF_OTHERS * len(of_others):
        return None
    # The added counts make this about the lower confidence limit, so that a sparse table gives no false alarm.
    odds = with_value / (len(of_cases) - with_value + 1)
    if odds * (len(of_others) - others_with_value) / (others_with_value + 3) < _MIN_ODDS_RATIO:
        return None
    return {"cases": with_value, "all_cases": len(of_cases), "others": others_with_value, "all_others": len(of_others)}


def warn_if_matched_on_outcome(study: Study, members: Members, cohort: Step) -> None:
    """Warn if almost all the matched controls become cases, although most of the cohort does not."""
    matched = [*study.sampling.match, *study.sampling.caliper]
    is_case = members.spells.is_case
    person = members.spells.person
    if not matched or 2 * cohort.cases > cohort.people or (controls := int(np.count_nonzero(~is_case))) < _MIN_CONTROLS:
        return
    is_ever_case = np.zeros(int(person.max()) + 1, np.bool_)
    is_ever_case[person[is_case]] = True
    if (cases := int(np.count_nonzero(is_ever_case[person[~is_case]]))) >= _ALMOST_ALL * controls:
        hint = "If one of them describes the outcome, the controls do not represent the cohort. Do not match on it."
        share, columns = cohort.cases / cohort.people, ", ".join(matched)
        warn(
            "case_only_value.matching",
            hint,
            "sampling.match",
            columns=columns,
            cases=cases,
            controls=controls,
            share=share,
        )
