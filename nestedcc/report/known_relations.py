"""Find what a reader can know about the levels of the report's variables, apart from the counts that it prints."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from nestedcc.analysis.results import StudyResults
from nestedcc.analysis.table1 import in_levels
from nestedcc.core.arrays import run_starts
from nestedcc.models.formula import Variable
from nestedcc.study.built_in_names import INDEX_VALUES
from nestedcc.study.schema import Study


class Overlap(NamedTuple):
    """The members who have the same level in each of several groupings of one column, such as two sets of bands.

    Attributes:
        column: The column.
        levels: Their level in each grouping, or None if it has no level for a missing value.
    """

    column: str
    levels: tuple[str | None, ...]
    cases: int
    controls: int


def overlaps(results: StudyResults, variables: Iterable[Variable]) -> Iterator[Overlap]:
    """Cross-classify the members by the groupings of each column that has several among these variables."""
    members, by_column = results.members, dict[str, set[Variable]]()
    for variable in variables:
        grouping = replace(variable, function=variable.function or "factor", reference=None)
        by_column.setdefault(variable.column, set()).add(grouping)
    rows = np.flatnonzero(members.draw.is_first_choice)
    for name, groupings in ((name, sorted(of, key=repr)) for name, of in by_column.items() if len(of) > 1):
        levels = {str(k): in_levels(one, members.values[name][rows], members)[1] for k, one in enumerate(groupings)}
        frame = pl.DataFrame(levels | {"is_case": members.draw.rank[rows] == 0})
        for *cell, cases, size in (
            frame.group_by(list(levels), maintain_order=True).agg(pl.sum("is_case"), pl.len()).rows()
        ):
            yield Overlap(name, tuple(cell), cases, size - cases)


def matched_variables(results: StudyResults, names: Collection[str]) -> set[str]:
    """List the variables in which controls are like their cases, whether or not the study names them as matched.

    Examples are age on the age scale, and the centre of a matched pair.
    """
    study, draw, values = results.study, results.members.draw, results.members.values
    matched, starts = {*study.sampling.match, *study.sampling.caliper}, run_starts(draw.set_id)
    if isinstance(study, Study) and matched & {study.cohort.birth, *study.cohort.entry}:
        matched |= set(INDEX_VALUES)
    of_case = np.flatnonzero(starts)[np.cumsum(starts) - 1]
    for column in (values[name] for name in names):
        other = column.gather(of_case)
        is_close = column.is_close(other, rel_tol=1e-6).fill_null(False) if column.dtype.is_float() else False
        if (column.eq_missing(other) | is_close).all():
            matched.add(column.name)
    return matched
