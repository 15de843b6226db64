"""Make the table of a scan's leading terms, and its volcano plot."""

from typing import Any

import polars as pl

from nestedcc.core.errors import counted
from nestedcc.core.formatting import percent
from nestedcc.models.multiple_testing import FALSE_DISCOVERY_RATE, leading_rows
from nestedcc.report.disclosure.counts import Counts
from nestedcc.report.figures.drawing import Drawing
from nestedcc.report.figures.volcano import volcano_plot
from nestedcc.report.findings import Findings
from nestedcc.report.methods.further import scan_text
from nestedcc.report.tables.layout import Column, Row, Table, ratio_cell, small_p

_LEADING_SHOWN = 20
_DISCOVERIES = f"q-value below {FALSE_DISCOVERY_RATE}"


def scan_items(name: str, findings: Findings, counts: Counts) -> list[Table | Drawing]:
    """Make a scan's table and, if any of its estimates can be shown, its plot."""
    scan, labels, keys = findings.scans[name], findings.labels, findings.study["models"][name]
    is_shown = [not counts.is_sparse(*cells) and counts.shows(*cells) for cells in scan.cells]
    table = scan.table.filter(pl.Series(is_shown, dtype=pl.Boolean))
    measure, label = scan.summary["measure"], labels.of_model(name)

    def words(row: dict[str, Any]) -> str:
        """Name a row by its column's label, or by its term if that is a level or an interaction."""
        if not any(sign in row["term"].replace(row["column"], "") for sign in "[:"):
            return labels.of(row["column"])
        return labels.masked(row["term"]).replace(row["column"], labels.of(row["column"]), 1)

    # Columns that differ in a few missing values would differ by a small count.
    kinds = ["cases", "controls"] * (counts.min_count <= 1)
    leading = leading_rows(table, _LEADING_SHOWN).to_dicts()
    rows = []
    for row in leading:
        row["name"], tests = words(row), [small_p(row["p_value"]), small_p(row["q_value"])]
        cells = [row["name"], *(counts.number(row[kind]) for kind in kinds), ratio_cell(row), *tests]
        rows.append(Row(cells, estimates={"nested": row}))
    headings = {"cases": "Cases", "controls": "Subcohort" if findings.design.has_subcohort else "Controls"}
    columns = [Column("Variable", is_text=True), *(Column(headings[kind]) for kind in kinds)]
    columns += [
        Column(measure.capitalize(), f"({percent(keys['level'])} CI)", series="nested"),
        Column("P"),
        Column("Q"),
    ]
    tested, found = scan.table["p_value"].count(), int((scan.table["q_value"] < FALSE_DISCOVERY_RATE).sum())
    failed = scan.summary["columns"] - scan.table.drop_nulls("coef")["column"].n_unique()
    notes = [scan_text(findings, name), f"Of {counted(tested, 'test')}, {found:,} had a {_DISCOVERIES}."]
    notes += [f"There is no estimate for {counted(failed, 'variable')}."] * bool(failed)
    notes += [f"Note: {labels.masked(note)}." for note in scan.summary["notes"]]
    notes += ["The results of this scan in each sensitivity analysis are in that analysis's folder."] * bool(
        findings.variants
    )
    hidden = ["Estimates that rest on a small or hidden count are left out."] * (not all(is_shown))
    notes += [*hidden, "The intervals do not allow for the selection of these rows from many."]
    title = f"The smallest p-values of the scan {label}"
    items: list[Table | Drawing] = [Table(title, columns, [[row] for row in rows], notes, measure if rows else None)]
    if len(points := table.drop_nulls(["ratio", "p_value"])):
        caption = [f"Each point is one test, and those with a {_DISCOVERIES} are filled.", *hidden]
        items.append(volcano_plot(f"Volcano plot of the scan {label}", measure, points, leading, caption))
    return items
