"""Draw the forest plot of estimates that are pooled over several runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nestedcc.core.formatting import percent
from nestedcc.report.figures.drawing import LINE_HEIGHT, PAGE_WIDTH, Drawing, paragraph, wrap
from nestedcc.report.figures.forest import whole_forest_plot
from nestedcc.report.tables.layout import DASH, Column, Row, Table, p_cell, ratio_cell


@dataclass(frozen=True)
class PooledTerm:
    """The estimates of one term.

    Attributes:
        runs: Each run's estimate, or None if it has none.
        weights: Each run's share of the weight in the random-effects estimate.
        fixed: The row of the pooled table for the fixed effect.
        random: The same for the random effects.
    """

    runs: Mapping[str, Mapping[str, Any] | None]
    weights: Mapping[str, float]
    fixed: Mapping[str, Any]
    random: Mapping[str, Any]


def pooled_plot(terms: Sequence[PooledTerm], level: float) -> Drawing:
    """Draw each run's estimate of each term, followed by the pooled ones. The notes are part of the drawing."""
    measures, sections = {term.fixed["measure"] for term in terms}, []
    for term in terms:
        fixed = term.fixed
        rows = [Row([f"{fixed['model']}: {fixed['term']}" + f" ({fixed['measure']})" * (len(measures) > 1)], "heading")]
        for name, row in term.runs.items():
            cells = [name, ratio_cell(row), f"{term.weights[name]:.1%}"] if row else [name, DASH]
            rows.append(Row(cells, indent=1, estimates={"nested": row} if row else {}))
        spread = "" if fixed["i2"] is None else f"{fixed['i2']:.0f}% ({p_cell(fixed['p_heterogeneity'])})"
        rows.append(Row(["Fixed effect", ratio_cell(fixed)], indent=1, estimates={"pooled": fixed}))
        rows.append(Row(["Random effects", ratio_cell(term.random), "", spread], "plain", 1, {"pooled": term.random}))
        sections.append(rows)
    measure = next(iter(measures)) if len(measures) == 1 else "ratio"
    columns = [Column("Run", is_text=True), Column(measure.capitalize(), f"({percent(level)} CI)", series="nested")]
    columns += [Column("Weight"), Column("I\u00b2", "(P)")]
    notes = ["The weights are those of the random effects (DerSimonian and Laird). P is for heterogeneity."]
    notes += [f"{one['term']}: {one['note']}." for one in (term.fixed for term in terms) if one["note"]]
    plot = whole_forest_plot(Table("Pooled estimates", columns, sections, notes, measure))
    lines = wrap(" ".join(plot.notes), PAGE_WIDTH)
    shapes = [*plot.shapes, *paragraph(0, plot.height + 4, lines, False)]
    return replace(plot, shapes=shapes, height=plot.height + 10 + LINE_HEIGHT * len(lines))
