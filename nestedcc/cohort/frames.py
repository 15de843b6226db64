"""Build a cohort from a data frame that a caller passes to the Python API."""

from collections.abc import Mapping, Sequence
from typing import Any

from nestedcc.cohort.attrition import Step, losses
from nestedcc.cohort.extract import read_extract
from nestedcc.cohort.follow_up import build_cohort
from nestedcc.cohort.spells import Cohort
from nestedcc.core.diagnostics import warn
from nestedcc.reading.tables import Table, open_table
from nestedcc.reading.uses import Uses
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.columns import expected_columns, needs_numeric_dates
from nestedcc.study.sampling_keys import Matching


def open_frame(frame: Any, follow_up: FollowUp, matching: Matching, others: Sequence[str]) -> Table:
    """Open a data frame as a table that should have the follow-up columns, the matching columns and `others`."""
    expected = expected_columns(follow_up, matching, others)
    return open_table(frame, expected, needs_numeric_dates(follow_up, matching, others))


def cohort_of(
    table: Table, follow_up: FollowUp, matching: Matching, keys: Mapping[str, str], uses: Uses, needs_cases: bool = True
) -> Cohort:
    """Build the cohort from a table, and warn about any rows that are left out.

    `keys` maps each additional column to the key that names it, and `uses` says how each column is used.
    """
    extract = read_extract(table, follow_up, matching, keys, uses)
    cohort = build_cohort(extract, follow_up, matching, needs_cases=needs_cases)
    warn_about_losses(cohort.attrition)
    return cohort


def warn_about_losses(steps: list[Step]) -> None:
    """Warn about the rows that the follow-up rules removed. This is for functions that return no attrition table."""
    if lost := losses(steps):
        rows, cases = steps[0].rows - steps[-1].rows, steps[0].cases - steps[-1].cases
        warn("rows_left_out.cohort", f"Left out of the cohort: {lost}.", rows=rows, cases=cases)
