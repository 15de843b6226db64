"""Make the short form of tables.csv, and the table that describes the sets."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nestedcc.core.formatting import percent, significant
from nestedcc.report.disclosure.counts import HIDDEN, Counts
from nestedcc.report.disclosure.relations import shown_tables
from nestedcc.report.findings import Findings
from nestedcc.report.tables.layout import DASH, Column, Row, Table, ratio_number

_Rows = Sequence[Mapping[str, Any]]


def classical_tables(findings: Findings, counts: Counts) -> Iterator[Table]:
    """Yield each model's counts and rates by level.

    The Mantel-Haenszel ratios are left out if the study has Table 2, whose crude ratios come from another method.
    """
    design, models = findings.design, findings.study["models"]
    has_ratios = not any(keys["exposure"] for keys in models.values())
    for name, tables in shown_tables(findings, counts.min_count) if has_ratios or design.has_cohort else ():
        if not tables:
            continue
        columns = [
            Column("Variable", is_text=True),
            Column("Cases"),
            Column("Subcohort" if design.has_subcohort else "Controls"),
        ]
        if has_ratios:
            heading = f"{tables[0][0]['measure']} ({percent(models[name]['level'])} CI)"
            columns += [
                Column("Informative", "sets" if design.has_sets else "strata"),
                Column("Mantel\u2013Haenszel", heading),
            ]
        if design.has_cohort:
            time = "Person-years" if findings.is_dated else "Person-time"
            columns += [Column("Events", "in the cohort"), Column(time), Column("Rate", "per 1,000")]
        sections = [list(_rows(table, findings, counts, has_ratios)) for table in tables]
        title = f"Counts{' and rates' * design.has_cohort} by level ({findings.labels.of_model(name)})"
        yield Table(title, columns, sections, list(_notes(name, findings, counts, has_ratios)))


def _rows(table: _Rows, findings: Findings, counts: Counts, has_ratios: bool) -> Iterator[Row]:
    """Yield the rows of one variable, or of one interaction."""
    labels, design, variables = findings.labels, findings.design, table[0]["variables"]
    yield Row([" \u00d7 ".join(labels.of(variable.column) for variable in variables)], "heading")
    # If a value changes over time, the subcohort's values at entry cannot be compared with those of the cases.
    has_controls = not (design.has_subcohort and len(table) > 1 and table[-1]["informative_sets"] is None)
    for row in table:
        levels = [labels.level(variable, level) for variable, (_, level) in zip(variables, row["cell"], strict=True)]
        cells = [
            "; ".join(levels),
            counts.number(row["cases"]),
            counts.number(row["controls"]) if has_controls else DASH,
        ]
        cells += _ratio_cells(row, table[0], design.has_sets, counts) if has_ratios else []
        yield Row(cells + (_rate_cells(row, counts) if design.has_cohort else []), indent=1)


def _ratio_cells(row: Mapping[str, Any], reference: Mapping[str, Any], has_sets: bool, counts: Counts) -> list[str]:
    """Write the number of informative sets and the Mantel-Haenszel ratio."""
    if row is reference:
        return ["", "reference"]
    basis, sets = [one[kind] for one in (row, reference) for kind in ("cases", "controls")], row["informative_sets"]
    is_shown = counts.shows(*basis, sets) and not counts.is_sparse(*basis)
    ratio = "0 (limit)" if row["ratio"] == 0 else ratio_number(row["ratio"])
    ratio += f" ({ratio_number(row['lower'])} to {ratio_number(row['upper'])})"
    # Rounding would make a few strata look like none.
    is_listed = sets is not None and (has_sets or counts.round_counts <= 1)
    informative = "" if not is_listed else counts.number(sets) if is_shown or not sets else HIDDEN
    return [informative, DASH if row["ratio"] is None else ratio if is_shown else HIDDEN]


def _rate_cells(row: Mapping[str, Any], counts: Counts) -> list[str]:
    """Write the cohort's events, person-time and rate."""
    events, time = DASH if row["events"] is None else counts.number(row["events"]), row["person_time"]
    if time is None:
        return [events, DASH, DASH]
    # The time of a level without events may be one person's.
    if not counts.shows(row["events"]) or (
        time and (time < counts.min_count or (counts.is_controlled and not row["events"]))
    ):
        return [events, HIDDEN, HIDDEN]
    return [
        events,
        significant(time),
        DASH if row["rate"] is None else significant(1000 * counts.rounded(row["events"]) / time),
    ]


def _notes(name: str, findings: Findings, counts: Counts, has_ratios: bool) -> Iterator[str]:
    """Yield the sentences below a model's table."""
    design = findings.design
    events = ", and the cohort's events among people with no missing value in the model's variables" * design.has_cohort
    yield f"The table counts the cases and controls that the model analysed{events}."
    if design.has_cohort and not findings.is_dated:
        yield "Person-time and rates are in the unit of the study's times."
    if has_ratios:
        yield "The ratios are adjusted for the matching, but not for the model's other terms."
    if name != next(iter(findings.models)):
        same = " with the same numbers" * (counts.min_count <= 1)
        yield f"A variable is not repeated if it is shown for an earlier model{same}."
    if design.has_subcohort:
        yield from [
            "The ratios compare the cases with the whole subcohort, and take no account of time at risk."
        ] * has_ratios
        yield "For a value that changes over time, only the cases are counted."
    if findings.estimator(name).breaks_matching:
        yield "A control counts once for each set, although the weighted fit uses each person once."
    if "event" in findings.study["models"][name]:
        yield "For this second outcome, the controls are the other people in the sample."
    yield "The file tables.csv has the reason for each dash, and any variable with too many levels to list."


def sets_table(findings: Findings, counts: Counts) -> Table:
    """Make the table of the numbers of sets, and of how often people are used again."""
    design, sampled, reuse = findings.design, findings.manifest["sampling"], findings.reuse
    sets, short = sampled["sets"], sampled["short_sets"]
    rows = [Row(["Sets", counts.number(sets)]) if design.has_sets else Row(["Strata", f"{sets:,}"])]
    if design.has_cohort:
        short = counts.with_percent(short, sets) if design.has_sets else counts.number(short)
        rows.append(Row(["with too few controls", short], indent=1))
    rows.append(
        Row(["Cases without any control", counts.with_percent(sampled["cases_without_control"], sampled["cases"])])
    )
    if design.has_cohort:
        people = "Members of the subcohort" if design.has_subcohort else "Different people among the controls"
        rows.append(Row([people, counts.number(reuse.people)]))
        if design.reuses_controls:
            rows.append(Row(["drawn more than once", counts.with_percent(reuse.repeated, reuse.people)], indent=1))
        if design.controls_can_be_cases:
            rows.append(Row(["who also become cases", counts.with_percent(reuse.cases, reuse.people)], indent=1))
    return Table("The sets", [Column("", is_text=True), Column("Number")], [rows])
