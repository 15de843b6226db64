"""Make Table 2, in which models that share an exposure stand side by side."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from nestedcc.analysis.results import ExposureTable
from nestedcc.models.formula import Variable
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.tables.exposure_results import ExposureResults
from nestedcc.report.tables.layout import DASH, Column, Row, Table, ratio_cell

# A page has room for this many columns of ratios, and further models go into another table. Counts take a little more.
_MAX_WIDTH, _WIDTH_OF_COUNTS = 6.7, 1.3
_TESTS_IN_ROWS = ("trend", "nonlinearity")


@dataclass(frozen=True)
class _Part:
    """What one model contributes to a table: its two columns of counts, its crude ratios or its adjusted ones."""

    model: ExposureResults
    kind: Literal["counts", "crude", "adjusted"]

    @property
    def is_whole_model(self) -> bool:
        """Whether these are the model's own ratios. The crude ones are if it has no covariates."""
        return self.kind == "adjusted" or not self.model.is_adjusted

    def table(self, exposure: Variable) -> ExposureTable:
        return next(table for table in self.model.tables if table.variable == exposure and table.by is None)


def exposure_tables(models: Sequence[ExposureResults], findings: Findings) -> Iterator[Table]:
    """Yield a table for each group of exposures that the same models have, with the same levels and measure."""
    sharing: dict[tuple[Variable, Hashable], list[ExposureResults]] = {}
    # A model without covariates comes first, because its ratios are the crude ones.
    for model in sorted(models, key=lambda model: model.is_adjusted):
        for table in (table for table in model.tables if table.by is None):
            alike = (*(row.level for row in table.rows), model.ratio_heading, model.keys.get("event"))
            sharing.setdefault((table.variable, alike), []).append(model)
    exposures: dict[tuple[ExposureResults, ...], list[Variable]] = {}
    for (exposure, _), shared_by in sharing.items():
        exposures.setdefault(tuple(shared_by), []).append(exposure)
    tables = [
        (parts, variables) for together, variables in exposures.items() for parts in _arrange(together, variables)
    ]
    for parts, variables in tables:
        is_alone = sum(variables[0] in others for _, others in tables) == 1
        yield _table(parts, variables, findings, is_alone)


def _arrange(models: Sequence[ExposureResults], exposures: list[Variable]) -> Iterator[list[_Part]]:
    """Yield the parts of each table. A model gets counts of its own if they differ from those to its left."""

    def counts_of(model: ExposureResults) -> list[tuple[int, int | None]]:
        return [(row.cases, row.controls) for one in exposures for row in _Part(model, "counts").table(one).rows]

    def first_parts(model: ExposureResults) -> list[_Part]:
        return [_Part(model, "counts"), _Part(model, "crude"), *[_Part(model, "adjusted")] * model.is_adjusted]

    parts = first_parts(models[0])
    for model in models[1:]:
        added = [_Part(model, "counts")] * (counts_of(model) != counts_of(parts[-1].model)) + [_Part(model, "adjusted")]
        if sum(_WIDTH_OF_COUNTS if part.kind == "counts" else 1 for part in parts + added) > _MAX_WIDTH:
            yield parts
            parts, added = first_parts(model), []
        parts += added
    yield parts


def _table(parts: list[_Part], exposures: list[Variable], findings: Findings, is_alone: bool) -> Table:
    """Lay out these parts for these exposures. `is_alone` says whether no other table has the same exposures."""
    models, labels = list(dict.fromkeys(part.model for part in parts)), findings.labels
    adjusted = [part.model for part in parts if part.kind == "adjusted"]
    names_models = len(models) > 1 or not is_alone
    has_levels = any(parts[0].table(exposure).rows[0].level for exposure in exposures)
    columns = [Column("Exposure", is_text=True)]
    for part in parts:
        if part.kind == "counts":
            groups = ("Cases", "Subcohort" if findings.design.has_subcohort else "Controls")
            columns += [Column(name, "n (%)" if has_levels else "n") for name in groups]
        else:
            name = "Crude" if part.kind == "crude" else part.model.label if names_models else "Adjusted"
            columns.append(Column(name, part.model.ratio_heading))
    sections = [list(_rows(parts, exposure, findings)) for exposure in exposures]
    notes = [*dict.fromkeys(model.method_note() for model in models)]
    if len(notes) > 1:
        notes = [f"{model.label}: {model.method_note()}" for model in models]
    notes.append(models[0].crude_note())
    notes += [
        f"{model.label + ':' if names_models else 'The other ratios are'} {model.adjustment()}." for model in adjusted
    ]
    has_several_counts = sum(part.kind == "counts" for part in parts) > 1
    notes.append(f"Counts are of those analysed{' for the ratios to their right' * has_several_counts}.")
    if findings.design.has_weights:
        notes.append("They are not weighted, so their percentages need not be those of the cohort.")
    notes += _trend_notes(models, exposures)
    notes += dict.fromkeys(note for part in parts for note in part.model.remarks(list(map(part.table, exposures))))
    names = join(list(dict.fromkeys(map(labels.quantity, exposures))), "and")
    names += "" if is_alone else f" ({join([model.label for model in models], 'and')})"
    return Table(
        f"{models[0].measure.capitalize()}s for {names}", columns, sections, [*notes, "CI, confidence interval."]
    )


def _rows(parts: list[_Part], exposure: Variable, findings: Findings) -> Iterator[Row]:
    """Yield the rows of one exposure."""
    labels, first = findings.labels, parts[0].table(exposure)

    def cells(k: int) -> Iterator[str]:
        for part in parts:
            table = part.table(exposure)
            if part.kind == "counts":
                yield from part.model.count_cells(table, table.rows[k])
            elif exposure.function == "spline":
                yield "see the curve" if part.is_whole_model else DASH
            else:
                yield ratio_cell(table.rows[k].crude if part.kind == "crude" else table.rows[k].adjusted)

    def p_values(test: str) -> Iterator[str]:
        for part in parts:
            if part.kind == "counts":
                yield from ("", "")
            else:
                yield part.model.p_value(test, exposure.column) if part.is_whole_model else ""

    if first.rows[0].level is None:
        yield Row([labels.quantity(exposure) + ", per unit" * (exposure.function is None), *cells(0)], "heading")
    else:
        yield Row([labels.of(exposure.column)], "heading")
        for k, row in enumerate(first.rows):
            yield Row([labels.level(exposure, row.level or ""), *cells(k)], indent=1)
    for test in ("joint",) * (exposure.function == "spline") + _TESTS_IN_ROWS:
        if any(values := list(p_values(test))):
            yield Row(["P overall" if test == "joint" else f"P for {test}", *values], indent=1)


def _trend_notes(models: list[ExposureResults], exposures: list[Variable]) -> list[str]:
    """Say which scores the tests for trend used."""
    tested = [model for model in models if any(model.p_value("trend", one.column) for one in exposures)]
    scores = {"rank": "the rank of each level", "median": "the controls' median in each level"}
    used = {model.label: scores[model.keys.get("trend", "rank")] for model in tested}
    words = (
        [*set(used.values())] if len(set(used.values())) < 2 else [f"{text} ({name})" for name, text in used.items()]
    )
    notes = [f"P for trend is from the Wald test of {join(words, 'and')}."] if words else []
    if notes and any(exposure.empty for exposure in exposures):
        notes.append("The level for missing values has no score, unless it is the reference and the scores are ranks.")
    return notes
