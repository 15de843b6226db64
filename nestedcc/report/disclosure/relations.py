"""How the counts on a run's page follow from one another, for a reader who subtracts."""

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias

from nestedcc.analysis.results import ModelDetails
from nestedcc.report.disclosure.suppression import Disclosure
from nestedcc.report.findings import Findings
from nestedcc.report.summaries import MOST_LEVELS

_Cell: TypeAlias = tuple[tuple[str, str], ...]
_Table: TypeAlias = list[dict[str, Any]]


def declare(page: Disclosure, found: Findings) -> None:
    _of_flow(page, found)
    _of_sets(page, found)
    _of_comparisons(page, found)
    gappy = {own.name for own in found.comparisons if own.cases.missing or own.controls.missing}
    for name, tables in shown_tables(found, page.least):
        details = found.models[name]
        having = frozenset(gappy.intersection(column for own in details.sources for column in own))
        _of_tables(page, tables, having, found)
        _of_model(page, found.manifest["models"][name], having, found)
        for curve in [] if details.risks is None else details.risks.filter("asked").partition_by("profile"):
            page.alike(("risk", name, curve["profile"][0]), *curve["cases"])


def _of_flow(page: Disclosure, found: Findings) -> None:
    steps = found.manifest["attrition"]
    for kind in ("people", "cases"):
        # Every run of lines removes a count, whether or not the totals between them are shown.
        page.alike(kind, *(step[kind] for step in steps))
        counts = [step[kind] for step in steps]
        removed: dict[Hashable, int] = {_removed(kind, *pair): pair[0] - pair[1] for pair in pairwise(counts)}
        page.add_up({**{key: count for key, count in removed.items() if count > 0}, kind: counts[-1]}, kind)
    for step in steps:
        page.part_of(step["people"], "people", step["cases"], "cases")
        page.part_of(step["people"], "people", step.get("censored", 0), ("censored", step["reason"]))
    for before, after in pairwise(steps):
        people, cases = (
            (before[kind] - after[kind], _removed(kind, before[kind], after[kind])) for kind in ("people", "cases")
        )
        page.part_of(*people, *cases)


def _removed(kind: str, before: int, after: int) -> Hashable:
    return "between", kind, after, before


def _of_sets(page: Disclosure, found: Findings) -> None:
    counts, reuse = found.manifest["sampling"], found.reuse
    page.alike("controls", counts["controls"])
    page.part_of(counts["controls"], "controls", reuse.people, "people")
    page.alike("cases", counts["cases"], counts["sets"] if found.risk_sets is not None else 0)
    for cases in (counts["cases"], counts["cases"] - counts["cases_without_control"]):
        page.multiple(cases, "cases", _each(found), counts["controls"], "controls")
    page.part_of(counts["sets"], "cases", counts["short_sets"], "short")
    page.add_up({"short": counts["short_sets"], "alone": counts["cases_without_control"]}, "unfilled")
    page.part_of(reuse.people, "people", reuse.repeated, "repeated")
    page.part_of(reuse.people, "people", reuse.cases, "also cases")
    page.part_of(counts["cases"], "cases", reuse.cases, "also cases")
    if page.is_small(reuse.repeated):
        page.withhold(counts["controls"] - reuse.people, ("rest", "controls", "people"))


def _of_model(page: Disclosure, summary: dict[str, Any], having: frozenset[str], found: Findings) -> None:
    for kind in ("nested", "cohort"):
        page.alike("cases", summary.get(kind, {}).get("counts", {}).get("cases", 0), having=having)
    if "sets" in (nested := summary["nested"]["counts"]):
        controls = nested["rows"] - nested["cases"]
        page.alike("controls", controls, having=having)
        page.multiple(nested["cases"], "cases", _each(found), controls, "controls")


def _of_matching(page: Disclosure, cell: _Cell, cases: int, controls: int, found: Findings) -> None:
    """What the design says of the controls of a level, given its cases."""
    sampling, columns = found.manifest["study"]["sampling"], {name for name, _ in cell}
    if columns <= {*sampling["match"], *sampling["caliper"]}:
        page.multiple(cases, ("cases", cell), _each(found), controls, ("controls", cell))
    elif columns == {sampling.get("counter_match")}:
        page.add_up({("cases", cell): cases, ("controls", cell): controls}, ("members", cell))
        sets, each = found.manifest["sampling"]["sets"], sampling.get("per_level", 1)
        page.multiple(sets, "cases", each, cases + controls, ("members", cell))


def _of_comparisons(page: Disclosure, found: Findings) -> None:
    for own in found.comparisons:
        having = frozenset([own.name] if own.cases.missing or own.controls.missing else [])
        for kind, group in (("cases", own.cases), ("controls", own.controls)):
            page.alike(kind, group.size)
            page.alike(kind, group.size - group.missing, having=having)
            page.part_of(group.size, kind, group.missing, _removed(kind, group.size, group.size - group.missing))
            parts: dict[Hashable, int] = {(kind, ((own.name, level),)): count for level, count in group.levels.items()}
            page.add_up(parts, kind)
            for key, count in parts.items():
                page.alike(key, count)
        for level, count in own.cases.levels.items():
            _of_matching(page, ((own.name, level),), count, own.controls.levels[level], found)


def _of_tables(page: Disclosure, tables: list[_Table], having: frozenset[str], found: Findings) -> None:
    for table in tables:
        for column, kind in (("cases", "cases"), ("events", "cases"), ("controls", "controls")):
            counts = {row["cell"]: row[column] or 0 for row in table}
            page.add_up({(kind, cell): count for cell, count in counts.items()}, kind)
            page.alike(kind, sum(counts.values()), having=having)
            for cell, count in counts.items():
                page.alike((kind, cell), count)
            # The cells of an interaction add up to those of its variables.
            for margin in {part for cell in counts if len(cell) > 1 for part in cell}:
                parts: dict[Hashable, int] = {(kind, cell): count for cell, count in counts.items() if margin in cell}
                page.add_up(parts, (kind, (margin,)))
                page.alike((kind, (margin,)), sum(parts.values()))
        for row in table:
            _of_matching(page, row["cell"], row["cases"], row["controls"], found)
            page.part_of(found.manifest["sampling"]["sets"], "cases", row["informative_sets"] or 0, row["cell"])


def shown_tables(found: Findings, least: int) -> Iterator[tuple[str, list[_Table]]]:
    """Each model, with those of its tables that no earlier one has.

    Two tables of one variable often differ by a few people, so under `least` the second would only hide the first.
    """
    earlier: list[Any] = []
    for name, details in found.models.items():
        rows = found.tables.filter(model=name).with_columns(model=None, term=None).to_dicts()
        tables = [(own, own[0]["variable"] if least > 1 else own) for own in _tables_of(rows, details)]
        yield name, [own for own, mark in tables if mark not in earlier]
        earlier += [mark for _, mark in tables]


def _tables_of(rows: list[dict[str, Any]], details: ModelDetails) -> list[_Table]:
    """A model's rows of tables.csv, table by table, each with its `cell`. Those too long for a page are cut out."""
    remaining = iter(rows)
    tables = [[next(remaining) | {"cell": cell} for cell in cells] for cells in details.cells]
    return [table for table in tables if len(table) <= MOST_LEVELS]


def _each(found: Findings) -> int:
    """The controls that a case is known to have, if that is so."""
    sampling = found.manifest["study"]["sampling"]
    if isinstance(sampling.get("controls"), int):
        return int(sampling["controls"])
    counts = found.manifest["sampling"]
    return -(-int(counts["controls"]) // max(int(counts["cases"]), 1))
