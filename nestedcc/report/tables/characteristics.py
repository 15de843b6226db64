"""Make Table 1, which compares the cases with the controls."""

import calendar
import math
from collections.abc import Iterator
from datetime import date, timedelta

from nestedcc.analysis.table1 import ColumnSummary, Comparison
from nestedcc.report.disclosure.counts import HIDDEN, Counts
from nestedcc.report.findings import Findings
from nestedcc.report.tables.layout import DASH, Column, Row, Table, signed

_MAX_DECIMALS = 12


def characteristics_table(findings: Findings, counts: Counts) -> Table | None:
    """Make Table 1, or return None if it has no variables."""
    if not findings.comparisons:
        return None
    design, first = findings.design, findings.comparisons[0]
    controls = "Subcohort" if design.has_subcohort else "Controls"
    columns = [
        Column("Characteristic", is_text=True),
        Column("Cases", f"n = {counts.number(first.cases.size)}"),
        Column(controls, f"n = {counts.number(first.controls.size)}" + ", weighted" * findings.is_weighted),
        Column("Standardized", "difference"),
    ]
    notes = [
        "Values are n (%) unless the row says otherwise.",
        "Values are those at each set's time, and a control counts once for each set." * design.in_risk_sets,
        design.table_note,
        "A variable with the values 0 and 1 has one row, which counts those with 1."
        * any(_has_one_row(one, findings) and one.name not in findings.labels.flags for one in findings.comparisons),
        "Many sets have too few controls. So cases without a control are left out here, and the controls of each set "
        "are weighted to equal its cases." * (findings.is_weighted and not design.has_weights),
        f"For the {controls.lower()}, the counts are of those sampled, but the other numbers use the weights."
        * findings.is_weighted,
        "Reserves are not counted." * ("reserves" in findings.manifest["sampling"]),
        "A variable without a row for missing values has no missing values.",
        "The standardized difference is the cases' mean or proportion minus that of the second column, divided by "
        "the pooled standard deviation (SD).",
    ]
    sections = [list(_rows(comparison, findings, counts)) for comparison in findings.comparisons]
    title = f"Characteristics of the cases and the {controls.lower()}"
    return Table(title, columns, sections, list(filter(None, notes)))


def _rows(one: Comparison, findings: Findings, counts: Counts) -> Iterator[Row]:
    """Yield the rows of one variable."""
    groups, labels = (one.cases, one.controls), findings.labels
    name = labels.of(one.name) + f" ({'stratum' if findings.design.has_subcohort else 'matched'})" * one.is_matched

    def shares(level: str | None) -> list[str]:
        numbers = [group.missing if level is None else group.levels[level] for group in groups]
        weighted = (None, one.controls.shares[level] if findings.is_weighted else None)
        cells = [counts.with_percent(n, of.size, share) for n, of, share in zip(numbers, groups, weighted, strict=True)]
        rest = [group.size - number for group, number in zip(groups, numbers, strict=True)]
        is_shown = counts.shows(*numbers, *(group.size for group in groups)) and not counts.is_sparse(*numbers, *rest)
        return cells if level is None else [*cells, _difference(one, level) if is_shown else HIDDEN]

    if _has_one_row(one, findings):
        yield Row([name, *shares("1")], "heading")
    elif one.cases.levels:
        yield Row([name], "heading")
        for level in labels.in_order(one.variable, list(one.cases.levels)):
            yield Row([labels.level(one.variable, level), *shares(level)], indent=1)
    elif one.kind in ("numbers", "dates"):
        yield Row([name], "heading")
        if one.kind == "numbers":
            difference = _difference(one, None) if all(group.can_be_shown for group in groups) else DASH
            yield Row(["mean (SD)", *(_numbers("{0} ({1})", one, group) for group in groups), difference], indent=1)
        yield Row(["median (quartiles)", *(_numbers("{2} ({3} to {4})", one, group) for group in groups)], indent=1)
    else:
        yield Row([name], "heading")
        yield Row(["too many values to list" if one.kind == "many" else "no values"], indent=1)
    if one.has_missing:
        yield Row(["missing", *shares(None)], indent=1)


def _has_one_row(one: Comparison, findings: Findings) -> bool:
    """Return whether a variable has the values 0 and 1 without labels for them, so that its name stands for 1."""
    return list(one.cases.levels) == ["0", "1"] and not findings.labels.levels(one.name)


def _difference(one: Comparison, level: str | None) -> str:
    difference = one.standardized_difference(level)
    return DASH if difference is None else signed(f"{round(difference, 2) + 0.0:.2f}")


def _numbers(template: str, one: Comparison, group: ColumnSummary) -> str:
    """Fill a template with a group's `SummaryStatistics`.

    Both groups get the same number of decimals, and dates are given to the month.
    """
    if group.numbers is None or not group.can_be_shown:
        return DASH
    if one.kind == "dates":
        return template.format("", "", *map(_month, group.numbers[2:]))
    spreads = [of.numbers.sd for of in (one.cases, one.controls) if of.numbers and 0 < of.numbers.sd < math.inf]
    decimals = min(max(1 - math.floor(math.log10(max(spreads, default=2) / 2)), 0), _MAX_DECIMALS)
    texts = (f"{round(x, decimals) + 0.0:,.{decimals}f}" if abs(x) < 1e15 else f"{x:.3g}" for x in group.numbers)
    return template.format(*map(signed, texts))


def _month(years: float) -> str:
    """Write the month of a date that is given as a calendar year with a fraction."""
    year = int(years)
    days = int((years - year) * (365 + calendar.isleap(year)) + 1e-6)
    return f"{year}-{(date(year, 1, 1) + timedelta(days)).month:02}"
