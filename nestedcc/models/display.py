"""Format a table of estimates as text for a terminal, or as HTML for a notebook."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import polars as pl

from nestedcc.core.errors import counted
from nestedcc.core.formatting import html_tables, in_columns, number_text, one_line, p_text, percent

# The notes of a term whose likelihood keeps rising as its ratio goes to a limit.
TO_INFINITY = "infinite coefficient (separation): the ratio tends to infinity"
TO_ZERO = "separation: the ratio tends to zero"
# Runs from release 0.1.0 have a different start to the second note.
_LIMITS = {"tends to infinity": "infinite", "tends to zero": "0 (limit)"}


def ratio_text(
    row: Mapping[str, Any],
    decimals: int = 3,
    units: float = 10,
    write: Callable[[float | None, int], str] = number_text,
) -> str:
    """Format a ratio with its confidence interval, or give its limit, or say that it is not estimable.

    At least `decimals` decimals are shown. More are added, up to 9, until the standard error is at least `units` units
    of the last decimal place. `write` formats a number with some decimals.
    """
    if row["coef"] is None:
        limit = next((text for words, text in _LIMITS.items() if words in row["note"]), "not estimable")
        limits = [write(row[name], decimals) for name in ("lower", "upper")]
        return f"{limit} !" + " ({} to {})".format(*limits) * (row["lower"] is not None)
    digits = next((digits for digits in range(decimals, 9) if row["se"] >= units / 10**digits), 9)
    ratio, lower, upper = (write(row[name], digits) for name in ("ratio", "lower", "upper"))
    return f"{ratio} ({lower} to {upper})"


def estimates_html(estimates: pl.DataFrame, levels: Mapping[str, float], text: str) -> str:
    """Format each model's estimates as an HTML table, followed by `text`. `levels` has the confidence levels."""
    tables = []
    for table in estimates.partition_by("model", maintain_order=True):
        model, analyses = table["model"][0], table.partition_by("analysis", maintain_order=True)
        heading, rows = comparison_table({part["analysis"][0]: part for part in analyses}, levels[model])
        notes_by_term = zip(*(part["note"] for part in analyses), strict=True)
        notes = ["; ".join(dict.fromkeys(filter(None, term_notes))) for term_notes in notes_by_term]
        if any(notes):
            heading, rows = [*heading, "note"], [[*row, note] for row, note in zip(rows, notes, strict=True)]
        tables.append((model, heading, rows))
    return html_tables(tables, text)


def describe_fit(table: pl.DataFrame, summary: Mapping[str, Any], level: float, references: Sequence[str]) -> str:
    """Format a fit as text: its estimates, reference levels, notes, tests, log likelihood and counts."""
    rows = [
        [row["term"], number_text(row["coef"], 6), number_text(row["se"], 6), ratio_text(row), p_text(row["p_value"])]
        for row in table.iter_rows(named=True)
    ]
    tests = [
        [test["test"], number_text(test["statistic"], 2), str(test["df"]), p_text(test["p_value"])]
        for test in summary["tests"]
    ]
    estimates = in_columns(["term", "coef", "se", f"{table['measure'][0]} ({percent(level)} CI)", "p"], rows)
    test_lines = in_columns(["test of all terms", "chi-square", "df", "p"], tests)
    footer = f"  log likelihood {number_text(summary['log_likelihood'], 4)}; {describe_counts(summary['counts'])}"
    estimates += [f"  reference: {one_line(', '.join(references))}"] * bool(references)
    estimates += statistics_lines(summary.get("statistics") or {})
    return "\n".join([*estimates, *note_lines(table, ""), "", *test_lines, "", footer])


def statistics_lines(statistics: Mapping[str, Sequence[float]]) -> list[str]:
    """Write a line for the cut points of each quantile(), and for the standard deviation of each sd()."""
    texts = {label: ", ".join(f"{value:.6g}" for value in values) for label, values in statistics.items()}
    return [f"  {one_line(name)} is {'per' if name.startswith('sd(') else 'cut at'} {texts[name]}" for name in texts]


def comparison_table(tables: Mapping[str, pl.DataFrame], level: float) -> tuple[list[str], list[list[str]]]:
    """Return the heading and the rows of a table with the first analysis and any full-cohort fit side by side.

    `tables` has the estimates of each analysis, by its name. The name of the first may be an empty string.
    """
    kind, nested = next(iter(tables.items()))
    heading = ["term", f"{kind} {nested['measure'][0]} ({percent(level)} CI)".strip(), "p"]
    rows = [[row["term"], ratio_text(row), p_text(row["p_value"])] for row in nested.iter_rows(named=True)]
    if "cohort" in tables:
        heading += ["full cohort", "efficiency"]
        for row, cohort_row, efficiency in zip(rows, tables["cohort"].to_dicts(), nested["efficiency"], strict=True):
            row += [ratio_text(cohort_row), number_text(efficiency, 2)]
    return heading, rows


def note_lines(table: pl.DataFrame, analysis: str) -> list[str]:
    """Return a line for each term without an estimate, and one for each distinct note on the other terms."""
    without_numbers = table.filter(pl.col("coef").is_null()).select("term", "note")
    shared_notes = table.drop_nulls("coef")["note"].drop_nulls().unique(maintain_order=True)
    return [
        *(f"  ! {one_line(term)}{analysis}: {note}" for term, note in without_numbers.iter_rows()),
        *(f"  ! all terms{analysis}: {note}" for note in shared_notes),
    ]


def describe_counts(counts: Mapping[str, int], has_where: bool = False) -> str:
    """Say how many cases, rows and sets a fit used, and what it left out. `has_where` says if it has a condition."""
    text = f"{counted(counts['cases'], 'case')} among {counted(counts['rows'], 'row')}"
    if "sets" in counts:
        text += f" in {counted(counts['sets'], 'set')}"
    reasons = [
        ("rows_with_empty_value", "row", "outside where or " * has_where + "with a missing value"),
        ("sets_left_out", "set", "without a case or a control"),
        ("rows_in_strata_left_out", "row", "in strata without a case or anyone else"),
        ("cases_without_subcohort", "case", "with none of the subcohort at risk"),
    ]
    left_out = [f"{counted(counts[key], noun)} {reason}" for key, noun, reason in reasons if counts.get(key)]
    text += f"; left out: {', '.join(left_out)}" if left_out else ""
    if unmeasured := counts.get("people_not_measured"):
        text += f"; the weights allow for {counted(unmeasured, 'person', 'people')} without measurements"
    return text
