"""Estimate the rows of Table 2: each exposure's counts and its crude and adjusted ratios, overall and within groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestedcc.analysis.analysed_members import AnalysedMembers
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.exposure_tests import with_main_effect
from nestedcc.analysis.groupings import Grouping
from nestedcc.analysis.results import ExposureRow, ExposureTable
from nestedcc.core.formatting import join_notes
from nestedcc.models.classification import Classification
from nestedcc.models.codings import Coding
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Term, Variable
from nestedcc.models.model_matrix import ModelMatrix

_CHANGES = "no count of the subcohort: the value or the condition changes over time"


def overall_tables(analysis: Analysis, fit: Fit) -> Iterator[ExposureTable]:
    """Yield each exposure's table, for the members whom this fit of the model uses."""
    members = AnalysedMembers(analysis, fit.counts)
    for exposure in analysis.spec.exposures:
        crude = _estimates(analysis, analysis.matrix.with_terms([(exposure,), *analysis.spec.caliper_terms]))
        yield from _tables(analysis.matrix, exposure, members, crude, _by_parts(analysis.matrix, fit))


def subgroup_tables(grouping: Grouping) -> Iterator[ExposureTable]:
    """Yield each exposure's table for each subgroup, from one fit in which each subgroup has its own exposure terms."""
    analysis, group, exposures = grouping.analysis, grouping.variable, grouping.analysis.spec.exposures

    def within_groups(terms: tuple[Term, ...]) -> ModelMatrix:
        crossed = [(*term, group) if term[0] in exposures else term for term in with_main_effect(terms, group)]
        return analysis.matrix.with_terms(crossed, {group: grouping.coding})

    grouped = analysis.variant(within_groups(analysis.matrix.terms))
    fit = grouped.fit_sample()
    members, adjusted = AnalysedMembers(grouped, fit.counts), _by_parts(grouped.matrix, fit)
    for exposure in exposures:
        crude = _estimates(analysis, within_groups(((exposure,), *analysis.spec.caliper_terms)))
        for table in _tables(grouped.matrix, exposure, members, crude, adjusted, group):
            yield replace(table, kind="subgroups", by=group)


def subtype_tables(grouping: Grouping) -> Iterator[ExposureTable]:
    """Yield each exposure's table for each subtype, from a separate fit to its sets."""
    tables = []
    for k in grouping.coding.order:
        level = grouping.coding.levels[k]
        analysis = grouping.analysis.variant(analysed=np.asarray(grouping.member_subtypes == k))
        if not analysis.analysed.any():
            continue
        for table in overall_tables(analysis, analysis.fit_sample()):
            tables.append(replace(table, kind="subtypes", by=grouping.variable, group=level))
    yield from sorted(tables, key=lambda table: grouping.analysis.spec.exposures.index(table.variable))


# The row of `Fit.table` for each column of a model matrix, by the column's parts.
_Estimates = Mapping[tuple[tuple[Variable, int], ...], dict[str, Any]]


def _estimates(analysis: Analysis, matrix: ModelMatrix) -> _Estimates:
    """Fit a variant of the model, and return its estimates."""
    return _by_parts(matrix, analysis.variant(matrix).fit_sample())


def _by_parts(matrix: ModelMatrix, fit: Fit) -> _Estimates:
    return {column.parts: row for column, row in zip(matrix.columns, fit.table().to_dicts(), strict=True)}


def _tables(
    matrix: ModelMatrix,
    exposure: Variable,
    members: AnalysedMembers,
    crude: _Estimates,
    adjusted: _Estimates,
    group: Variable | None = None,
) -> Iterator[ExposureTable]:
    """Yield an exposure's table, or one for each level of the `group` that it is crossed with."""
    coding, groups = matrix.codings[exposure], None if group is None else matrix.codings[group]
    cases, controls = _counts(matrix, [one for one in (group, exposure) if one is not None], members)
    for j in groups.order if groups else [0]:
        rows = []
        for k, column in _levels_and_columns(coding):
            term, estimates = None, list[dict[str, Any] | None]([None, None])
            if column is not None:
                parts = ((exposure, column), *([(group, j)] if group else []))
                term, estimates = coding.names[column], [crude[parts], adjusted[parts]]
            cell = j * max(len(coding.levels), 1) + k
            level = coding.levels[k] if coding.levels else None
            rows.append(ExposureRow(level, term, cases[cell], controls[cell], *estimates))
        yield ExposureTable(exposure, rows, group=groups.levels[j] if groups else None)


def _levels_and_columns(coding: Coding) -> list[tuple[int, int | None]]:
    """List the rows of an exposure, each as the index of its level and of its coded column. The reference has none."""
    if coding.is_factor:
        return [(k, k or None) for k in coding.order]
    if coding.levels:
        return [(0, None), (1, 0)]
    # A continuous variable counts as one level, which has a column for each term.
    return [(0, column) for column in range(len(coding.names))]


def _counts(
    matrix: ModelMatrix, variables: list[Variable], members: AnalysedMembers
) -> tuple[list[int], Sequence[int | None]]:
    """Count the cases and the controls in each combination of the levels of those variables that have levels."""
    crossed = tuple(variable for variable in variables if matrix.codings[variable].levels)
    classes = Classification(crossed, [matrix.codings[variable] for variable in crossed], []) if crossed else None
    codes = members.codes(classes).astype(np.int64) if classes else np.zeros(len(members.rows), np.int64)
    cases, controls = members.count(codes, len(classes.levels) if classes else 1)
    return cases, [None] * len(cases) if members.changes_over_time(classes) else controls


def csv_rows(table: ExposureTable) -> Iterator[dict[str, Any]]:
    """Yield a table's rows of table2.csv, without the name of the model."""
    for row in table.rows:
        names = {"by": table.by and table.by.column, "group": table.group, "variable": table.variable.column}
        counts = {"level": row.level, "term": row.term, "cases": row.cases, "controls": row.controls}
        crude, adjusted = (one or {"ratio": 1.0, "note": "reference"} for one in (row.crude, row.adjusted))
        crude_note = f"crude: {crude['note']}" if crude["note"] not in (None, adjusted["note"]) else None
        notes = [adjusted["note"], crude_note, _CHANGES * (row.controls is None)]
        numbers = {f"crude_{name}": crude.get(name) for name in ("ratio", "lower", "upper")}
        yield adjusted | names | counts | numbers | {"note": join_notes(*notes)}


def not_in_groups(tables: Sequence[ExposureTable]) -> dict[str, dict[str, int]]:
    """Count the cases and controls of a model whom each variable of its subgroups or subtypes leaves out, if any."""

    def total(kind: str | None, by: Variable | None, role: str) -> int:
        chosen = [table for table in tables if (table.kind, table.by, table.variable) == (kind, by, tables[0].variable)]
        return sum(getattr(row, role) or 0 for table in chosen for row in table.distinct_rows)

    lost = {
        f"{kind} by {by.column}": {
            role: total(None, None, role) - total(kind, by, role) for role in ("cases", "controls")
        }
        for kind, by in dict.fromkeys((table.kind, table.by) for table in tables)
        if by is not None
    }
    # A subcohort is not always counted, so only the cases are compared then.
    has_controls = all(row.controls is not None for table in tables for row in table.rows)
    lost = lost if has_controls else {name: {"cases": counts["cases"]} for name, counts in lost.items()}
    return {name: counts for name, counts in lost.items() if any(counts.values())}
