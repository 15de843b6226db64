"""Assemble everything that a run's report shows, once, so that the page and the Word file cannot differ."""

from dataclasses import dataclass, replace

from nestedcc.analysis.results import StudyResults
from nestedcc.core.diagnostics import redacted
from nestedcc.core.formatting import percent
from nestedcc.report.disclosure.counts import Counts
from nestedcc.report.disclosure.relations import declare_relations, shown_tables
from nestedcc.report.disclosure.suppression import Disclosure
from nestedcc.report.figures.curves import risk_charts, risk_set_chart, spline_chart
from nestedcc.report.figures.design import design_diagram
from nestedcc.report.figures.drawing import Drawing
from nestedcc.report.figures.flow import Box, flow_boxes
from nestedcc.report.findings import Findings, findings_of
from nestedcc.report.methods.paragraph import methods_paragraphs
from nestedcc.report.scans import scan_items
from nestedcc.report.tables.characteristics import characteristics_table
from nestedcc.report.tables.classical import classical_tables, sets_table
from nestedcc.report.tables.estimates import estimates_table, has_hidden_estimates, risk_table
from nestedcc.report.tables.exposure_results import ExposureResults
from nestedcc.report.tables.exposures import exposure_tables
from nestedcc.report.tables.groups import group_table, tests_table
from nestedcc.report.tables.layout import Table
from nestedcc.report.tables.sensitivity import sensitivity_table


@dataclass(frozen=True, kw_only=True)
class Report:
    """The contents of a report, after disclosure control.

    Attributes:
        findings: The results that it is made from. They have exact counts, so only their words may be shown.
        headline: The main counts, each with the words that follow it.
        disclosure: The sentences that explain hidden and rounded counts.
        estimates: The table of each model's estimates, by the model's name.
        methods: The paragraphs of the Methods section.
    """

    findings: Findings
    headline: list[tuple[str, str]]
    disclosure: list[str]
    warnings: list[str]
    is_controlled: bool
    characteristics: list[Table]
    exposures: list[Table]
    subgroups: list[Table]
    subtypes: list[Table]
    tests: list[Table]
    sensitivity: list[Table]
    scans: list[Table | Drawing]
    estimates: dict[str, Table]
    classical: list[Table]
    risks: list[Table]
    sets: Table
    flow: list[Box]
    design: list[Drawing]
    curves: list[Drawing]
    risk_sets: list[Drawing]
    methods: list[str]

    @property
    def main_tables(self) -> list[Table]:
        """The tables for a paper, in the order of their numbers."""
        return [*self.characteristics, *self.exposures, *self.subgroups, *self.subtypes, *self.tests, *self.sensitivity]

    def number_of(self, table: Table) -> int:
        tables = [*self.main_tables, *(item for item in self.scans if isinstance(item, Table))]
        return next(k for k, other in enumerate(tables, 1) if other is table)


def report_of(results: StudyResults) -> Report:
    """Make the report. If the study sets `min_count`, hide small counts and the numbers that would reveal them."""
    findings = results.once(findings_of)
    counts = Counts.of_study(findings.study)
    if counts.min_count <= 1:
        return _assemble(findings, counts)
    # Assemble it once just to record which counts it has, so that no count can appear in it unchecked.
    printed, disclosure = set[int](), Disclosure(counts.min_count, counts.round_counts)

    def record(count: int) -> bool:
        printed.add(count)
        return True

    _assemble(findings, replace(counts, may_show=record))
    declare_relations(disclosure, findings)
    first_rows = [table[0] for _, tables in shown_tables(findings, counts.min_count) for table in tables]
    references = [row[kind] for row in first_rows for kind in ("cases", "controls", "events")]
    rows = [row for model in findings.models.values() for table in model.exposures for row in table.rows]
    references += [count for row in rows if row.term is None for count in (row.cases, row.controls)]
    disclosure.release(printed, [count for count, _ in _headline(findings)], references)
    return _assemble(findings, replace(counts, may_show=disclosure.shows))


def _headline(findings: Findings) -> list[tuple[int, str]]:
    """List the main counts, each with the words that follow it."""
    sampled, design = findings.manifest["sampling"], findings.design
    cohort = [(findings.manifest["attrition"][findings.cohort_step]["people"], "in the cohort")] * design.has_cohort
    controls = "in the subcohort" if design.has_subcohort else "controls"
    return [*cohort, (sampled["cases"], "cases"), (sampled["controls"], controls)]


def _assemble(findings: Findings, counts: Counts) -> Report:
    """Make every table and figure, with these rules for counts."""
    estimates = {name: estimates_table(name, findings, counts) for name in findings.models}
    results = [ExposureResults(name, findings, counts) for name in findings.models]
    scale = findings.study.get("cohort", {}).get("time_scale", "")
    curves, risks, sizes = list[Drawing](), list[Table](), findings.risk_sets
    for name, details in findings.models.items():
        if has_hidden_estimates(estimates[name]):
            continue
        level, label = percent(findings.study["models"][name]["level"]), findings.labels.of_model(name)
        curves += [spline_chart(one, findings.measure(name), level, label, findings.labels) for one in details.splines]
        if details.risks is not None:
            curves += risk_charts(details.risks, scale, findings.is_dated, max(counts.min_count, counts.round_counts))
            risks.append(risk_table(name, details.risks, findings, counts))
    return Report(
        findings=findings,
        headline=[(counts.number(count), words) for count, words in _headline(findings)],
        disclosure=counts.explanation(),
        warnings=redacted(findings.warnings, counts.is_controlled),
        is_controlled=counts.is_controlled,
        characteristics=list(filter(None, [characteristics_table(findings, counts)])),
        exposures=list(exposure_tables(results, findings)),
        subgroups=list(filter(None, (group_table(model, "subgroups", findings) for model in results))),
        subtypes=list(filter(None, (group_table(model, "subtypes", findings) for model in results))),
        tests=list(filter(None, [tests_table(results, findings)])),
        sensitivity=list(filter(None, [sensitivity_table(findings, counts)])),
        scans=[item for name in findings.scans for item in scan_items(name, findings, counts)],
        estimates=estimates,
        classical=list(classical_tables(findings, counts)),
        risks=risks,
        sets=sets_table(findings, counts),
        flow=flow_boxes(findings, counts),
        design=list(filter(None, [design_diagram(findings)])),
        curves=curves,
        risk_sets=[] if sizes is None or len(sizes) <= 1 else [risk_set_chart(sizes, scale, findings.is_dated)],
        methods=methods_paragraphs(findings),
    )
