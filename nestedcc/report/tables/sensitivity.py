"""Make the table that compares the main analysis with its sensitivity analyses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from nestedcc.core.formatting import percent
from nestedcc.models.formula import Variable
from nestedcc.report.disclosure.counts import Counts
from nestedcc.report.disclosure.estimates import counts_compared, hidden_if, reveals_counts, without_revealing_estimates
from nestedcc.report.disclosure.relations import split_tables
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.methods.further import variant_label, variant_sentences
from nestedcc.report.tables.layout import DASH, Column, Row, Table, p_cell, ratio_cell


@dataclass(frozen=True)
class _Estimate:
    """The estimate of one term in one analysis.

    Attributes:
        analysis: The words for the analysis.
        findings: The analysis's results.
        row: Its row of estimates.csv.
        k: The position of the term in its model.
        basis: The counts that the estimate compares.
    """

    analysis: str
    findings: Findings
    row: dict[str, Any]
    k: int
    basis: list[int]

    @property
    def kind(self) -> str:
        """The measure and the confidence level."""
        return f"{self.row['measure']} ({percent(self.findings.study['models'][self.row['model']]['level'])} CI)"


def sensitivity_table(findings: Findings, counts: Counts) -> Table | None:
    """Make the table, with a section for each term of interest and a row for each analysis that has the term."""
    if not (estimates := list(_estimates(findings))):
        return None
    # The counts of two analyses could differ by a small count, and so could any sums of them.
    has_counts, usual_kind = counts.min_count <= 1, estimates[0].kind
    has_several_models = len({one.row["model"] for one in estimates}) > 1
    sections: dict[tuple[str, str, str], list[Row]] = {}
    in_main = (row for name in findings.models for row in without_revealing_estimates(findings, name, counts)["nested"])
    shown, hidden_in_main = list[_Estimate](), {(row["model"], row["term"]) for row in in_main if row["is_revealing"]}
    for one in estimates:
        row = hidden_if(_is_revealing(one, shown, hidden_in_main, findings, counts), one.row)
        # The counts of the main analysis are in other tables.
        shown += [one] * (one.findings is findings or not row["is_revealing"])
        heading = _term_text(one) + f" ({findings.labels.of_model(row['model'])})" * has_several_models
        name = one.analysis + f", {one.kind}" * (one.kind != usual_kind)
        cells = [name, *(_count_cells(one, counts) if has_counts else ()), ratio_cell(row)]
        rows = sections.setdefault((row["model"], row["term"], heading), [Row([heading], "heading")])
        rows.append(
            Row([*cells, "" if row["p_value"] is None else p_cell(row["p_value"])], indent=1, estimates={"nested": row})
        )
        rows += [Row([one.findings.labels.masked(row["note"])], "note")] if row["note"] and not row["is_hidden"] else []
    measure, _, interval = usual_kind.partition(" (")
    controls = "Subcohort" if findings.design.has_subcohort else "Controls"
    columns = [Column("Analysis", is_text=True), *[Column("Cases"), Column(controls)] * has_counts]
    columns += [Column(measure.capitalize(), f"({interval}", series="nested"), Column("P")]
    order = list(findings.manifest["terms_compared"])
    keys = sorted(sections, key=lambda key: order.index(key[0]))
    # Methods has the keys of every variant. Here they are needed only if a variant has no label.
    unlabelled = [name for name in findings.variants if variant_label(findings, name) == name]
    notes = [*variant_sentences(findings, unlabelled), *_footnotes(findings, estimates, has_counts)]
    return Table("Sensitivity analyses", columns, [sections[key] for key in keys], notes, measure)


def _estimates(main: Findings) -> Iterator[_Estimate]:
    """Yield the estimates of the terms of interest, starting with those of the main analysis."""
    if not main.variants:
        return
    analyses = [("Main analysis", main), *((variant_label(main, name), own) for name, own in main.variants.items())]
    for words, findings in analyses:
        for model in findings.models:
            compared = counts_compared(findings, model, "nested")
            for k, row in enumerate(findings.estimates.filter(model=model, analysis="nested").to_dicts()):
                if row["term"] in main.manifest["terms_compared"][model]:
                    yield _Estimate(words, findings, row, k, compared[k])


def _is_revealing(
    one: _Estimate, earlier: list[_Estimate], hidden_in_main: set[tuple[str, str]], main: Findings, counts: Counts
) -> bool:
    """Return whether an estimate must be hidden. `earlier` has those before it whose counts could be worked out.

    A confidence interval gives away a small count. So a variant's estimate is hidden if one of its counts is close to
    the same count in another analysis, and also if the main analysis hides that term, since the two may be alike.
    """
    model, term = one.row["model"], one.row["term"]
    if not counts.is_controlled:
        return False
    if one.findings is main:
        return (model, term) in hidden_in_main
    sources = set(one.findings.models[model].sources[one.k])
    names = one.findings.estimates["term"].to_list()

    def is_alike(other: str) -> bool:
        """Return whether another analysis's term is this one, or may be this one under another name."""
        return other == term or other not in names

    for name, hidden in hidden_in_main:
        k = main.estimates.filter(model=name, analysis="nested")["term"].index_of(hidden) or 0
        if hidden == term or (is_alike(hidden) and sources.intersection(main.models[name].sources[k])):
            return True
    alike = [other for other in earlier if is_alike(other.row["term"]) or term not in other.findings.estimates["term"]]
    pairs = [pair for other in alike for pair in zip(one.basis, other.basis, strict=False)]
    close = {own for own, other in pairs if 0 < abs(own - other) < counts.min_count}
    rules = replace(counts, may_show=lambda count: count not in close and counts.shows(count))
    cases = one.findings.manifest["models"][model]["nested"]["counts"]["cases"]
    return reveals_counts(one.findings, model, rules, one.basis, one.row["ratio"]) or counts.is_sparse(cases)


def _term_text(one: _Estimate) -> str:
    """Name a term, with the level that it is compared with. Cut points that depend on the sample are left out."""
    details, labels = one.findings.models[one.row["model"]], one.findings.labels
    if not (parts := details.parts[one.k]):
        return labels.masked(one.row["term"])
    quantiles: list[Variable] = [variable for variable, _ in parts if variable.function == "quantile"]
    labels, reference = replace(labels, hidden_cut_points=quantiles), dict(details.references).get(parts[0][0])
    against = f", against {labels.level(parts[0][0], reference)}" if reference and len(parts) == 1 else ""
    return labels.term(parts) + against


def _count_cells(one: _Estimate, counts: Counts) -> list[str]:
    """Write the cases and the controls in the fit. For a level, write how many of them have it, as in "12 of 100"."""
    findings, model = one.findings, one.row["model"]
    used = findings.manifest["models"][model]["nested"]["counts"]
    if levels := findings.models[model].levels[one.k]:
        for table in split_tables(findings.tables.filter(model=model).to_dicts(), findings.models[model]):
            for cell in (row for row in table if dict(row["cell"]) == levels):
                totals = {kind: sum(row[kind] for row in table) for kind in ("cases", "controls")}
                return [f"{counts.number(cell[kind])} of {counts.number(total)}" for kind, total in totals.items()]
    controls = counts.number(used["rows"] - used["cases"]) if findings.estimator(model).fits_sets else DASH
    return [counts.number(used["cases"]), controls]


def _footnotes(findings: Findings, estimates: list[_Estimate], has_counts: bool) -> Iterator[str]:
    for name, summary in findings.manifest["sensitivity"].items():
        if summary["audit_ok"] is False:
            yield f"The audit found errors in the sets of {variant_label(findings, name)}. Do not use its results."
    warned = dict.fromkeys(one.names["variant"] for one in findings.warnings if "variant" in one.names)
    if names := [variant_label(findings, name) for name in warned]:
        yield f"There are warnings about {join(names, 'and')}."
    parts = [variable for one in estimates for variable, _ in one.findings.models[one.row["model"]].parts[one.k]]
    if any(variable.function in ("quantile", "sd", "spline") for variable in parts):
        yield "Each analysis has its own quantiles, standard deviations and knots."
    if has_counts:
        yield "Of two counts, the first is of those in the term's level, and the second is of all those in the fit."
    else:
        yield (
            "Counts are not shown, because those of two analyses could differ by a small count. An estimate is hidden "
            "if such a difference could be worked out from it."
        )
    yield "CI, confidence interval."
