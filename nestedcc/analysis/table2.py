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
from nestedcc.models.classification import Classification
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Term, Variable
from nestedcc.models.model_matrix import ModelMatrix

_CHANGES = "no count of the subcohort: the value or the condition changes over time"


def exposure_tables(analysis: Analysis, fit: Fit) -> Iterator[ExposureTable]:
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
        analysis, level = (
            grouping.analysis.variant(analysed=np.asarray(grouping.of_members == k)),
            grouping.coding.levels[k],
        )
        if not analysis.analysed.any():
            continue
        for table in exposure_tables(analysis, analysis.fit_sample()):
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
    crossed = [one for one in (group, exposure) if one is not None and matrix.codings[one].levels]
    size, codes, changes = max(len(coding.levels), 1), np.zeros(len(members.rows), np.int64), members.change_level(None)
    if crossed:
        classes = Classification(tuple(crossed), [matrix.codings[one] for one in crossed], [])
        codes, changes = members.codes(classes).astype(np.int64), members.change_level(classes)
    cases, controls = members.count(codes, size * (len(groups.levels) if groups else 1))

    def row(j: int, level: int | None, part: int | None) -> ExposureRow:
        """Make the row of group j and this level. `part` is its column of the coding, or None for the reference."""
        cell, parts = j * size + (level or 0), ((exposure, part or 0), *([(group, j)] if group else []))
        ratios = (None, None) if part is None else (crude[parts], adjusted[parts])
        names = None if level is None else coding.levels[level], None if part is None else coding.names[part]
        return ExposureRow(*names, cases[cell], None if changes else controls[cell], *ratios)

    for j in groups.order if groups else [0]:
        if coding.levels:
            rows = [row(j, k, None if k == 0 else k * coding.is_factor) for k in coding.order]
        else:
            rows = [row(j, None, part) for part in range(len(coding.names))]
        yield ExposureTable(exposure, rows, group=groups.levels[j] if groups else None)


def csv_rows(table: ExposureTable) -> Iterator[dict[str, Any]]:
    """Yield a table's rows of table2.csv, without the name of the model."""
    for row in table.rows:
        names = {"by": table.by and table.by.column, "group": table.group, "variable": table.variable.column}
        counts = {"level": row.level, "term": row.term, "cases": row.cases, "controls": row.controls}
        crude, adjusted = (one or {"ratio": 1.0, "note": "reference"} for one in (row.crude, row.adjusted))
        of_crude = f"crude: {crude['note']}" if crude["note"] not in (None, adjusted["note"]) else None
        notes = [adjusted["note"], of_crude, _CHANGES * (row.controls is None)]
        numbers = {f"crude_{name}": crude.get(name) for name in ("ratio", "lower", "upper")}
        yield adjusted | names | counts | numbers | {"note": "; ".join(filter(None, notes)) or None}


def not_in_groups(tables: Sequence[ExposureTable]) -> dict[str, dict[str, int]]:
    """Count the cases and controls of a model whom each variable of its subgroups or subtypes leaves out, if any."""

    def total(kind: str | None, by: Variable | None, role: str) -> int:
        chosen = [table for table in tables if (table.kind, table.by, table.variable) == (kind, by, tables[0].variable)]
        return sum(getattr(row, role) or 0 for table in chosen for row in table.distinct_rows)

    lost = {
        by.column: {role: total(None, None, role) - total(kind, by, role) for role in ("cases", "controls")}
        for kind, by in dict.fromkeys((table.kind, table.by) for table in tables)
        if by is not None
    }
    # A subcohort is not always counted, so only the cases are compared then.
    has_controls = all(row.controls is not None for table in tables for row in table.rows)
    lost = lost if has_controls else {name: {"cases": counts["cases"]} for name, counts in lost.items()}
    return {name: counts for name, counts in lost.items() if any(counts.values())}
