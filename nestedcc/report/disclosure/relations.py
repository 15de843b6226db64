"""Declare the arithmetic relations between the counts in a run's report, from which a reader could derive others."""

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias

from nestedcc.analysis.results import ExposureTable, ModelDetails
from nestedcc.analysis.table1 import MAX_LEVELS
from nestedcc.report.disclosure.suppression import Disclosure
from nestedcc.report.findings import Findings, controls_per_case
from nestedcc.study.estimators import ESTIMATORS

_Cell: TypeAlias = tuple[tuple[str, str], ...]
_Table: TypeAlias = list[dict[str, Any]]


def declare_relations(page: Disclosure, findings: Findings) -> None:
    """Add to `page` every relation between the counts of the report."""
    _declare_flow(page, findings)
    _declare_sets(page, findings)
    _declare_comparisons(page, findings)
    _declare_overlaps(page, findings)
    for name, tables in shown_tables(findings, page.min_count):
        details = findings.models[name]
        requires = findings.incomplete.intersection(details.formula.required)
        _declare_tables(page, tables, requires, findings)
        _declare_exposures(page, details.exposures, requires, findings)
        _declare_model(page, findings.manifest["models"][name], requires, findings)
        for curve in [] if details.risks is None else details.risks.filter("asked").partition_by("profile"):
            page.add_related(("risk", name, curve["profile"][0]), *curve["cases"])


def _declare_flow(page: Disclosure, findings: Findings) -> None:
    """Declare the relations in the flow diagram, between the people and cases before and after each step."""
    steps = findings.manifest["attrition"]
    for kind in ("people", "cases"):
        counts = [step[kind] for step in steps]
        # Any consecutive steps together remove a count, whether or not the totals between them are shown.
        page.add_related(kind, *counts)
        removed: dict[Hashable, int] = {_removed_key(kind, *pair): pair[0] - pair[1] for pair in pairwise(counts)}
        page.add_sum({**{key: count for key, count in removed.items() if count > 0}, kind: counts[-1]}, kind)
    for step in steps:
        page.add_part(step["people"], "people", step["cases"], "cases")
        page.add_part(step["people"], "people", step.get("censored", 0), ("censored", step["reason"]))
        if not findings.design.has_cohort:
            # Each row of a file of sets is a case or a control.
            page.add_sum({"cases": step["cases"], "controls": step["people"] - step["cases"]}, "people")
            page.add_related("controls", step["people"] - step["cases"])
    for before, after in pairwise(steps):
        people, cases = (_removed_key(kind, before[kind], after[kind]) for kind in ("people", "cases"))
        page.add_part(before["people"] - after["people"], people, before["cases"] - after["cases"], cases)


def _removed_key(kind: str, before: int, after: int) -> Hashable:
    """Return the key of the difference between two counts. `Disclosure.release` uses the same key."""
    return "between", kind, after, before


def _declare_sets(page: Disclosure, findings: Findings) -> None:
    """Declare the relations between the numbers of sets, cases, controls and reused controls."""
    counts, reuse = findings.manifest["sampling"], findings.reuse
    page.add_related("controls", counts["controls"])
    page.add_part(counts["controls"], "controls", reuse.people, "people")
    page.add_related("cases", counts["cases"], counts["sets"] if findings.design.has_sets else 0)
    for cases in (counts["cases"], counts["cases"] - counts["cases_without_control"]):
        page.add_multiple(cases, "cases", controls_per_case(findings.manifest), counts["controls"], "controls")
    page.add_part(counts["sets"], "cases", counts["short_sets"], "short")
    page.add_sum({"short": counts["short_sets"], "alone": counts["cases_without_control"]}, "unfilled")
    page.add_part(reuse.people, "people", reuse.repeated, "repeated")
    page.add_part(reuse.people, "people", reuse.cases, "also cases")
    page.add_part(counts["cases"], "cases", reuse.cases, "also cases")
    if page.is_small(reuse.repeated):
        page.withhold(counts["controls"] - reuse.people, ("rest", "controls", "people"))


def _declare_model(page: Disclosure, summary: dict[str, Any], requires: frozenset[str], findings: Findings) -> None:
    """Declare the cases and controls that a model analysed, who have values in the columns `requires`."""
    for kind in ("nested", "cohort"):
        page.add_related("cases", summary.get(kind, {}).get("counts", {}).get("cases", 0), requires=requires)
    if ESTIMATORS[summary["estimator"]].fits_sets:
        nested = summary["nested"]["counts"]
        controls = nested["rows"] - nested["cases"]
        page.add_related("controls", controls, requires=requires)
        page.add_multiple(nested["cases"], "cases", controls_per_case(findings.manifest), controls, "controls")


def _declare_matching(page: Disclosure, cell: _Cell, cases: int, controls: int, findings: Findings) -> None:
    """Declare what the design implies about the number of controls in a level, given its number of cases."""
    sampling, columns = findings.sampling, {name for name, _ in cell}
    if columns <= findings.matched:
        page.add_multiple(cases, ("cases", cell), controls_per_case(findings.manifest), controls, ("controls", cell))
    elif columns == {sampling.get("counter_match")}:
        page.add_sum({("cases", cell): cases, ("controls", cell): controls}, ("members", cell))
        sets, per_level = findings.manifest["sampling"]["sets"], sampling.get("per_level", 1)
        page.add_multiple(sets, "cases", per_level, cases + controls, ("members", cell))


def _declare_comparisons(page: Disclosure, findings: Findings) -> None:
    """Declare the relations in the table that compares cases with controls."""
    for variable in findings.comparisons:
        requires = frozenset([variable.name] if variable.has_missing else [])
        for kind, group in (("cases", variable.cases), ("controls", variable.controls)):
            page.add_related(kind, group.size)
            page.add_related(kind, group.size - group.missing, requires=requires)
            page.add_part(group.size, kind, group.missing, _removed_key(kind, group.size, group.size - group.missing))
            parts: dict[Hashable, int] = {(kind, ((variable.name, level),)): n for level, n in group.levels.items()}
            page.add_sum(parts, kind)
            for key, count in parts.items():
                page.add_related(key, count)
        for level, count in variable.cases.levels.items():
            _declare_matching(page, ((variable.name, level),), count, variable.controls.levels[level], findings)


def _declare_overlaps(page: Disclosure, findings: Findings) -> None:
    """Declare that a band is the sum of the narrower bands, or of the single values, that it contains."""
    for kind in ("cases", "controls"):
        sums: dict[tuple[int, _Cell], dict[Hashable, int]] = {}
        for overlap in findings.overlaps:
            for k, level in enumerate(overlap.levels):
                if level is not None:
                    parts = sums.setdefault((k, ((overlap.column, level),)), {})
                    parts[kind, overlap.column, overlap.levels] = getattr(overlap, kind)
        for (_, cell), parts in sums.items():
            page.add_sum(parts, (kind, cell))
            page.add_related((kind, cell), sum(parts.values()))


def _declare_tables(page: Disclosure, tables: list[_Table], requires: frozenset[str], findings: Findings) -> None:
    """Declare the relations in one model's classical tables."""
    for table in tables:
        for column, kind in (("cases", "cases"), ("events", "cases"), ("controls", "controls")):
            counts = {row["cell"]: row[column] or 0 for row in table}
            page.add_sum({(kind, cell): count for cell, count in counts.items()}, kind)
            page.add_related(kind, sum(counts.values()), requires=requires)
            for cell, count in counts.items():
                page.add_related((kind, cell), count)
            # The cells of an interaction add up to those of its variables.
            for margin in dict.fromkeys(part for cell in counts if len(cell) > 1 for part in cell):
                parts: dict[Hashable, int] = {(kind, cell): count for cell, count in counts.items() if margin in cell}
                page.add_sum(parts, (kind, (margin,)))
                page.add_related((kind, (margin,)), sum(parts.values()))
        for row in table:
            _declare_matching(page, row["cell"], row["cases"], row["controls"], findings)
            page.add_part(findings.manifest["sampling"]["sets"], "cases", row["informative_sets"] or 0, row["cell"])


def _declare_exposures(
    page: Disclosure, exposures: list[ExposureTable], requires: frozenset[str], findings: Findings
) -> None:
    """Declare the relations in one model's Table 2, and in its tables of subgroups and subtypes."""
    tables: dict[tuple[str | None, str | None, str], _Table] = {}
    for table in exposures:
        name, by = table.variable.column, table.by.column if table.by else None
        for row in table.distinct_rows:
            cell = tuple(pair for pair in ((by, table.group), (name, row.level)) if pair[1] is not None)
            counts = {"cases": row.cases, "controls": row.controls or 0, "events": None, "informative_sets": None}
            tables.setdefault((table.kind, by, name), []).extend([{"cell": cell, **counts}] if cell else [])
    for (kind, by, _), rows in tables.items():
        _declare_tables(page, [rows] if rows else [], requires | findings.incomplete.intersection([by]), findings)
        for group in dict.fromkeys(row["cell"][:1] for row in rows if by):
            cases, controls = (sum(row[of] for row in rows if row["cell"][:1] == group) for of in ("cases", "controls"))
            _declare_matching(page, group, cases, controls, findings)
            if kind == "subtypes":
                page.add_multiple(
                    cases, ("cases", group), controls_per_case(findings.manifest), controls, ("controls", group)
                )


def shown_tables(findings: Findings, min_count: int) -> Iterator[tuple[str, list[_Table]]]:
    """Yield each model's name, with those of its tables that fit on a page and that no earlier model has.

    With `min_count`, each variable gets only one table. Two tables of one variable often differ by a few people, so
    showing the second would only force counts in the first to be hidden.
    """
    earlier: list[Any] = []
    for name, details in findings.models.items():
        rows = findings.tables.filter(model=name).with_columns(model=None, term=None).to_dicts()
        short = [table for table in split_tables(rows, details) if len(table) <= MAX_LEVELS]
        tables = [
            (table, table[0]["variable"] if min_count > 1 else [row | {"variables": None} for row in table])
            for table in short
        ]
        yield name, [table for table, identity in tables if identity not in earlier]
        earlier += [identity for _, identity in tables]


def split_tables(rows: list[dict[str, Any]], details: ModelDetails) -> list[_Table]:
    """Split a model's rows of tables.csv into tables, and add each row's `cell` and the cell's `variables`."""
    remaining = iter(rows)
    tables = zip(details.cells, details.cell_variables, strict=True)
    return [[next(remaining) | {"cell": cell, "variables": of} for cell in cells] for cells, of in tables]
