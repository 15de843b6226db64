"""Make each model's table of all its estimates, and its table of absolute risks."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, zip_longest
from typing import Any

import polars as pl

from nestedcc.core.diagnostics import Diagnostic, redacted
from nestedcc.core.formatting import percent, significant
from nestedcc.report.disclosure.counts import HIDDEN, Counts
from nestedcc.report.disclosure.estimates import without_revealing_estimates
from nestedcc.report.findings import Findings
from nestedcc.report.methods.models import condition_text, outcome_text
from nestedcc.report.tables.layout import DASH, REFERENCE, Column, Row, Table, p_cell, ratio_cell

SERIES = {"nested": "Nested", "cohort": "Full cohort"}


def estimates_table(name: str, findings: Findings, counts: Counts) -> Table:
    """Make a model's table of estimates, with each term's notes and warnings under that term."""
    details, keys, labels = findings.models[name], findings.study["models"][name], findings.labels
    nested, cohort = without_revealing_estimates(findings, name, counts).values()
    heading, has_cohort = f"{findings.measure(name)} ({percent(keys['level'])} CI)", findings.design.has_cohort
    name_of_fit = "Case-cohort" if findings.design.has_subcohort else SERIES["nested"] if has_cohort else "Estimate"
    columns = [
        Column("Term", is_text=True),
        Column(name_of_fit, heading, series="nested"),
    ]
    columns += [Column("P"), *[Column(SERIES["cohort"], heading, series="cohort"), Column("Efficiency")] * bool(cohort)]
    sections, shown, previous = list[list[Row]](), set[str](), None
    for k, (row, cohort_row) in enumerate(zip_longest(nested, cohort)):
        # A warning about a factor is shown only once, at its first level.
        texts = redacted([one for one in findings.warnings if _is_about(one, details.sources[k])], counts.is_controlled)
        notes = [*map(labels.masked, _notes_of(row, cohort_row)), *(text for text in texts if text not in shown)]
        shown.update(texts)
        term, heading_rows = _name_of_term(findings, name, k, row["term"])
        # The levels of a factor share one section, which starts with its name and its reference level.
        if not heading_rows or heading_rows != previous:
            sections.append(list(heading_rows))
        previous = heading_rows
        is_bold = findings.uses_words and not heading_rows
        estimates = {"nested": row} | ({"cohort": cohort_row} if cohort_row else {})
        cells = [term, *_numbers(row, cohort_row)]
        sections[-1].append(Row(cells, "heading" if is_bold else "plain", int(bool(heading_rows)), estimates))
        sections[-1] += [Row([note], "note") for note in notes]
    about_model = [warning for warning in findings.warnings if f"{warning.key}.".startswith(f"models.{name}.")]
    warnings = [Row([text], "note") for text in redacted(about_model, counts.is_controlled) if text not in shown]
    has_hidden = any(row["is_hidden"] for row in (*nested, *cohort))
    notes = list(_footnotes(name, findings, counts, has_hidden))
    title = f"All the estimates ({labels.of_model(name)})"
    return Table(title, columns, [*sections, *[warnings] * bool(warnings)], notes, findings.measure(name))


def _name_of_term(findings: Findings, model: str, k: int, term: str) -> tuple[str, list[Row]]:
    """Name a model's term k. If it is a level that is shown under its factor, also make the factor's first two rows."""
    details, labels = findings.models[model], findings.labels
    if not (findings.uses_words and details.parts[k]):
        return labels.masked(term), []
    # A 0/1 variable is shown like a factor if its levels have labels.
    labelled = {variables[0] for variables in details.cell_variables if labels.levels(variables[0].column)}
    references = dict.fromkeys(labelled, "0") | dict(details.references)
    parts = [(variable, level or ("1" if variable in labelled else None)) for variable, level in details.parts[k]]
    variable, level = parts[0]
    if len(parts) > 1 or variable not in references:
        return labels.term(parts), []
    reference = Row([labels.level(variable, references[variable]), REFERENCE], indent=1)
    return labels.level(variable, level or ""), [Row([labels.of(variable.column)], "heading"), reference]


def _numbers(nested: Mapping[str, Any], cohort: Mapping[str, Any] | None) -> list[str]:
    """Write a term's estimate and p-value, and any full-cohort estimate and efficiency."""
    cells = [ratio_cell(nested), "" if nested["p_value"] is None else p_cell(nested["p_value"])]
    if cohort is None:
        return cells
    has_efficiency = nested["efficiency"] is not None and not cohort["is_hidden"]
    return [*cells, ratio_cell(cohort), f"{nested['efficiency']:.0%}" if has_efficiency else ""]


def has_hidden_estimates(table: Table) -> bool:
    return any(estimate["is_hidden"] for row in table.rows for estimate in row.estimates.values())


def _notes_of(nested: Mapping[str, Any], cohort: Mapping[str, Any] | None) -> list[str]:
    """List the notes of a term's two estimates, saying which fit each is about if they differ."""
    if cohort is None or cohort["note"] == nested["note"]:
        return [nested["note"]] if nested["note"] else []
    return [
        f"{label}: {row['note']}" for label, row in zip(SERIES.values(), (nested, cohort), strict=True) if row["note"]
    ]


def _footnotes(name: str, findings: Findings, counts: Counts, has_hidden: bool) -> Iterator[str]:
    """Yield the sentences below a model's estimates."""
    details, summary, labels = findings.models[name], findings.manifest["models"][name], findings.labels
    for clause in filter(None, [condition_text(findings, name), outcome_text(findings, name)]):
        yield f"The model is fitted {clause}."
    yield from redacted(details.remarks, counts.is_controlled)
    if has_hidden:
        yield (
            "An estimate is hidden if a hidden or small count could be worked out from it, and so are the model's "
            "curves."
        )
    if summary["references"] and (not findings.uses_words or any(len(parts) > 1 for parts in details.parts)):
        in_labels = "; ".join(labels.term([part]) for part in details.references)
        yield f"Reference: {in_labels if findings.uses_words else labels.masked(', '.join(summary['references']))}."
    if summary["knots"]:
        yield "Each term of a spline compares one knot with the lowest knot; its curve is easier to read."
    if "no_cohort_fit" in summary:
        yield f"There is no full-cohort estimate: {summary['no_cohort_fit']}."
    if "cohort" in summary:
        yield "Efficiency is the variance of the full-cohort estimate divided by the variance of the nested estimate."
        if findings.estimator(name).breaks_matching:
            yield "For this weighted fit, both variances in the efficiency are robust ones."


def _is_about(warning: Diagnostic, columns: Sequence[str]) -> bool:
    """Return whether a warning concerns one of these columns, or the exposure or derived key that defines it."""
    keys = tuple(f"{heading}.{name}." for name in columns for heading in ("exposures", "derived"))
    is_about_them = warning.names.get("column") in columns or f"{warning.key}.".startswith(keys)
    return is_about_them and "variant" not in warning.names


def risk_table(name: str, risks: pl.DataFrame, findings: Findings, counts: Counts) -> Table:
    """Make a model's table of absolute risks, with a row for each profile and each time that the study asks for."""
    keys = findings.study["models"][name]

    def cell(row: Mapping[str, Any]) -> str:
        if not counts.shows(row["cases"]) or counts.is_sparse(row["cases"]):
            return HIDDEN
        if row["risk"] is None:
            return DASH
        limits = [significant(100 * row[limit]) for limit in ("lower", "upper") if row["lower"] is not None]
        return f"{significant(100 * row['risk'])}%" + (" ({} to {})".format(*limits) if limits else "")

    analyses = [rows.to_dicts() for rows in risks.filter("asked").partition_by("analysis", maintain_order=True)]
    sections = [
        [
            Row([rows[0]["profile"], str(time), *map(cell, rows)]),
            *[Row([rows[0]["note"]], "note")] * bool(rows[0]["note"]),
        ]
        for time, rows in zip(cycle(keys["risk"]["times"]), zip(*analyses, strict=True), strict=False)
    ]
    columns = [Column(SERIES[rows[0]["analysis"]], f"risk ({percent(keys['level'])} CI)") for rows in analyses]
    start = keys["risk"].get("from", "the start of follow-up")
    note = "Competing events are treated as censoring, so these risks would apply if there were no competing events."
    title = f"Absolute risk from {start} ({findings.labels.of_model(name)})"
    return Table(title, [Column("Profile", is_text=True), Column("By"), *columns], sections, [note])
