"""Apply disclosure control to a model's results for its exposures, and write the footnotes that describe the model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nestedcc.analysis.results import ExposureRow, ExposureTable
from nestedcc.core.formatting import percent
from nestedcc.report.disclosure.counts import HIDDEN, Counts
from nestedcc.report.disclosure.estimates import hidden_if, reveals_counts, without_revealing_estimates
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.methods.models import condition_text, outcome_text
from nestedcc.report.methods.paragraph import matching_text
from nestedcc.report.tables.layout import DASH, p_cell


class ExposureResults:
    """One model's tables and tests, without the numbers from which a hidden count could be worked out.

    Attributes:
        tables: Its tables, with the levels in the order in which they are shown.
        ratio_heading: The measure and the confidence level, for the heading of a column.
    """

    def __init__(self, name: str, findings: Findings, counts: Counts) -> None:
        self.name, self.label, self.measure = name, findings.labels.of_model(name), findings.measure(name)
        self._findings, self._counts, self._details = findings, counts, findings.models[name]
        self.keys = findings.study["models"][name]
        self.ratio_heading = f"{self.measure} ({percent(self.keys['level'])} CI)"
        estimates = without_revealing_estimates(findings, name, counts)["nested"]
        hidden = [k for k, row in enumerate(estimates) if row["is_revealing"]]
        self._hidden_terms = {estimates[k]["term"] for k in hidden}
        self._hidden_columns = {column for k in hidden for column in self._details.sources[k]}
        self.tables = list(map(self._controlled, self._details.exposures))

    def _controlled(self, table: ExposureTable) -> ExposureTable:
        reference = [row for row in table.rows if row.term is None]

        def checked(row: ExposureRow) -> ExposureRow:
            if row.crude is None or row.adjusted is None:
                return row
            basis = [count or 0 for one in (row, *reference) for count in (one.cases, one.controls)]
            ratio = min(row.crude["ratio"] or 1, row.adjusted["ratio"] or 1)
            is_revealing = reveals_counts(self._findings, self.name, self._counts, basis, ratio)
            is_revealing |= table.by is None and row.term in self._hidden_terms
            return replace(
                row, crude=hidden_if(is_revealing, row.crude), adjusted=hidden_if(is_revealing, row.adjusted)
            )

        levels = self._findings.labels.in_order(table.variable, [row.level or "" for row in table.rows])
        return replace(table, rows=sorted(map(checked, table.rows), key=lambda row: levels.index(row.level or "")))

    def count_cells(self, table: ExposureTable, row: ExposureRow) -> list[str]:
        """Write a row's cases and controls, with their percentages of the table if the exposure has levels."""

        def cell(count: int | None, whole: int) -> str:
            if count is None:
                return DASH
            return self._counts.number(count) if row.level is None else self._counts.with_percent(count, whole)

        cases, controls = sum(one.cases for one in table.rows), sum(one.controls or 0 for one in table.rows)
        return [cell(row.cases, cases), cell(row.controls, controls)]

    @property
    def tests(self) -> list[dict[str, Any]]:
        """The rows of tests.csv. Those marked `is_hidden` rest on counts that an estimate would reveal."""

        def is_hidden(row: dict[str, Any]) -> bool:
            kind = {"interaction": "subgroups", "heterogeneity": "subtypes"}.get(row["test"])
            if kind is None:
                return any(name in self._hidden_columns for name in (row["variable"], *row["variable"].split(":")))
            tables = [one for one in self.tables if one.kind == kind and one.by and one.by.column == row["variable"]]
            counts = [count for table in tables for one in table.rows for count in (one.cases, one.controls)]
            rows = [one.adjusted for table in tables for one in table.rows if one.adjusted]
            return self._counts.is_sparse(*counts) or any(one["is_revealing"] for one in rows)

        return [row | {"is_hidden": is_hidden(row)} for row in self._details.tests]

    def p_value(self, test: str, variable: str) -> str:
        """Write the p-value of one test, or "" if the model does not have it."""
        rows = [row for row in self.tests if (row["test"], row["variable"]) == (test, variable)]
        return "".join(HIDDEN if row["is_hidden"] else p_cell(row["p_value"]) for row in rows)

    @property
    def is_adjusted(self) -> bool:
        """Whether the model has other terms than its crude fit."""
        added = self._findings.manifest["models"][self.name].get("added_terms", [])
        return len(self._details.formula.terms) > 1 + len(added)

    def crude_note(self) -> str:
        """Write the sentence on the crude ratios."""
        has_calipers = self._findings.sampling["caliper"] and self._findings.estimator(self.name).breaks_matching
        kept = ["the matching", *["the offset"] * bool(self._details.formula.offsets)]
        kept[0] += " (with a term for each caliper)" * bool(has_calipers)
        kept = kept if self._findings.design.has_sets or self._findings.sampling["match"] else kept[1:]
        allows = f", allowing for {join(kept, 'and')}" * bool(kept and not self._findings.design.has_subcohort)
        return f"Crude ratios are for the exposure alone{allows}{self.restriction()}."

    def method_note(self) -> str:
        """Write the sentence on the estimator and the matching."""
        findings, estimator = self._findings, self._findings.estimator(self.name)
        method = estimator.methods + ", with Firth's penalty" * ("penalty" in self.keys)
        method += ", with profile-likelihood intervals" * (self.keys["interval"] == "profile")
        return f"{self.measure.capitalize()}s are from {method}. {matching_text(findings)}".strip()

    def adjustment(self) -> str:
        """Write what the model adjusts for, whom it is restricted to, and what its outcome is."""
        labels, exposures = self._findings.labels, self.keys["exposure"]
        terms = [[variable.column for variable in term] for term in self._details.formula.terms]
        names = [" \u00d7 ".join(map(labels.of, term)) for term in terms if term[0] not in exposures]
        each_other = f"each other exposure ({join(list(map(labels.of, exposures)), 'and')})"
        names = [*dict.fromkeys(names), *[each_other] * (len(exposures) > 1)]
        names += [f"{labels.of(name)} (as an offset)" for name in self._details.formula.offsets]
        return (
            f"adjusted for {join(names, 'and')}" if names else "not adjusted for other variables"
        ) + self.restriction()

    def restriction(self) -> str:
        """Write the clauses on the model's `where` and on its own outcome, each after a comma."""
        clauses = condition_text(self._findings, self.name), outcome_text(self._findings, self.name)
        return "".join(f", {clause}" for clause in clauses if clause)

    def remarks(self, tables: list[ExposureTable]) -> Iterator[str]:
        """Yield the sentences that explain unusual cells of these tables, and their bias if the fit notes any."""
        rows, labels = [row for table in tables for row in table.rows], self._findings.labels
        estimates = [one for row in rows for one in (row.crude, row.adjusted) if one and not one["is_hidden"]]
        if any(one["coef"] is None for one in estimates):
            yield (
                "A ratio is 0, infinite or not estimable if the data are sparse, "
                "or if the level does not vary within sets."
            )
        notes = [one["note"] for one in estimates if one["coef"] is not None] + [self._details.default_note]
        yield from (f"Note: {labels.masked(note)}." for note in dict.fromkeys(notes) if note)
        if any(row.controls is None for row in rows):
            yield "The subcohort is not counted where a value or a condition changes over time."
