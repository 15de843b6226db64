"""A table of estimates as text for a terminal, or as HTML for a notebook."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from nestedcc.core.errors import counted
from nestedcc.core.formatting import html_tables, in_columns, number_text, p_text, percent

# A term's note is a status, and then its explanation. This is the status of a coefficient under separation.
INFINITE = "infinite coefficient (separation)"


def ratio_text(row: Mapping[str, Any], decimals: int = 3, units: float = 10) -> str:
    """With at least these decimals, and with more until the standard error is so many `units` of the last."""
    if row["coef"] is None and row["lower"] is not None:
        return f"infinite ! ({number_text(row['lower'], decimals)} to {number_text(row['upper'], decimals)})"
    if row["coef"] is None:
        return "infinite !" if row["note"].startswith(INFINITE) else "not estimable !"
    digits = next((digits for digits in range(decimals, 9) if row["se"] >= units / 10**digits), 9)
    ratio, lower, upper = (number_text(row[name], digits) for name in ("ratio", "lower", "upper"))
    return f"{ratio} ({lower} to {upper})"


def estimates_html(estimates: pl.DataFrame, levels: Mapping[str, float], text: str) -> str:
    """For a notebook: each model's table, and then `text`."""
    tables = []
    for own in estimates.partition_by("model", maintain_order=True):
        kinds = {rows["analysis"][0]: rows for rows in own.partition_by("analysis", maintain_order=True)}
        heading, rows = estimates_beside(kinds, levels[own["model"][0]])
        notes = [
            "; ".join(dict.fromkeys(filter(None, own)))
            for own in zip(*(kind["note"] for kind in kinds.values()), strict=True)
        ]
        if any(notes):
            heading, rows = [*heading, "note"], [[*row, note] for row, note in zip(rows, notes, strict=True)]
        tables.append((own["model"][0], heading, rows))
    return html_tables(tables, text)


def describe_fit(table: pl.DataFrame, summary: Mapping[str, Any], level: float) -> str:
    rows = [
        [row["term"], number_text(row["coef"], 6), number_text(row["se"], 6), ratio_text(row), p_text(row["p_value"])]
        for row in table.iter_rows(named=True)
    ]
    tests = [
        [test["test"], number_text(test["statistic"], 2), str(test["df"]), p_text(test["p_value"])]
        for test in summary["tests"]
    ]
    return "\n".join(
        [
            *in_columns(["term", "coef", "se", f"{table['measure'][0]} ({percent(level)} CI)", "p"], rows),
            *note_lines(table, ""),
            "",
            *in_columns(["test of all terms", "chi-square", "df", "p"], tests),
            "",
            f"  log likelihood {number_text(summary['log_likelihood'], 4)}; {describe_counts(summary['counts'])}",
        ]
    )


def estimates_beside(tables: Mapping[str, pl.DataFrame], level: float) -> tuple[list[str], list[list[str]]]:
    """A heading and rows. The first analysis may be nameless."""
    kind, nested = next(iter(tables.items()))
    heading = ["term", f"{kind} {nested['measure'][0]} ({percent(level)} CI)".strip(), "p"]
    rows = [[row["term"], ratio_text(row), p_text(row["p_value"])] for row in nested.iter_rows(named=True)]
    if "cohort" in tables:
        heading += ["full cohort", "efficiency"]
        for row, whole, efficiency in zip(
            rows, tables["cohort"].iter_rows(named=True), nested["efficiency"], strict=True
        ):
            row += [ratio_text(whole), number_text(efficiency, 2)]
    return heading, rows


def note_lines(table: pl.DataFrame, analysis: str) -> list[str]:
    without_numbers = table.filter(pl.col("coef").is_null()).select("term", "note")
    cautions = table.drop_nulls("coef")["note"].drop_nulls().unique(maintain_order=True)
    return [
        *(f"  ! {term}{analysis}: {note}" for term, note in without_numbers.iter_rows()),
        *(f"  ! all terms{analysis}: {note}" for note in cautions),
    ]


def describe_counts(counts: Mapping[str, int]) -> str:
    text = f"{counted(counts['cases'], 'case')} among {counted(counts['rows'], 'row')}"
    if "sets" in counts:
        text += f" in {counted(counts['sets'], 'set')}"
    left_out = []
    if counts["rows_with_empty_value"]:
        left_out.append(f"{counted(counts['rows_with_empty_value'], 'row')} with an empty value")
    if counts.get("sets_left_out"):
        left_out.append(f"{counted(counts['sets_left_out'], 'set')} without a case or a control")
    if counts.get("rows_in_strata_left_out"):
        left_out.append(f"{counted(counts['rows_in_strata_left_out'], 'row')} in strata without a case or anyone else")
    if counts.get("cases_without_subcohort"):
        left_out.append(f"{counted(counts['cases_without_subcohort'], 'case')} with none of the subcohort at risk")
    return f"{text}; left out: {', '.join(left_out)}" if left_out else text
