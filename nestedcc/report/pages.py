"""Render the HTML pages: the report of a run, and the report of its replicates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import polars as pl
from markupsafe import Markup

from nestedcc.analysis.results import StudyResults
from nestedcc.core import formatting
from nestedcc.core.diagnostics import Diagnostic, redacted
from nestedcc.report.contents import report_of
from nestedcc.report.disclosure.counts import HIDDEN, Counts
from nestedcc.report.figures.curves import efficiency_charts
from nestedcc.report.figures.drawing import text_width
from nestedcc.report.figures.forest import axis_of, marks_of
from nestedcc.report.tables.layout import Table, in_two_lines

# These widths are in the units of `text_width`, and allow for a wide font and for the names of the rows.
_ROOM_ON_SCREEN, _ROOM_ON_PAPER, _PLOT, _PADDING = 590, 530, 165, 12


def report_page(results: StudyResults) -> str:
    """Render report.html."""
    report = results.once(report_of)
    return _render("report.html", report=report, manifest=results.manifest, audit=results.audit)


def replicates_page(
    summary: pl.DataFrame, manifest: Mapping[str, Any], diagnostics: Sequence[Diagnostic], fewest_cases: Sequence[int]
) -> str:
    """Render replicates.html. `fewest_cases` has the smallest count of cases on which each row of `summary` rests."""
    counts = Counts.of_study(manifest["study"])
    is_hidden = pl.Series(list(map(counts.is_sparse, fewest_cases)), dtype=pl.Boolean)
    summary = summary.filter(~is_hidden)
    models = [
        {
            "name": name,
            "keys": manifest["study"]["models"][name],
            "charts": efficiency_charts(rows),
            "terms": [term.to_dicts() for term in rows.partition_by("term", maintain_order=True)],
        }
        for (name,), rows in summary.partition_by("model", maintain_order=True, as_dict=True).items()
    ]
    context = {"warnings": redacted(diagnostics, counts.is_controlled), "has_hidden": is_hidden.any(), "counts": counts}
    return _render("replicates.html", manifest=manifest, models=models, **context)


def _number_cell(text: str, may_wrap: bool = False) -> Markup:
    """Mark up a cell of numbers. If it `may_wrap`, each of its two parts is a span."""
    if text == HIDDEN:
        return Markup('<span class="hidden">{}</span>').format(text)
    if not may_wrap:
        return Markup("{}").format(text)
    return Markup(" ").join(map(Markup("<span>{}</span>").format, in_two_lines(text)))


def _crowding(table: Table) -> str:
    """Give the CSS class that says whether a table's numbers need two lines, everywhere or only on paper."""
    numbers = [k for k, column in enumerate(table.columns) if not column.is_text]
    cells = [*(table.cells_of(row) for row in table.rows), [column.detail for column in table.columns]]
    width = sum(_PADDING + max(text_width(row[k]) for row in cells) for k in numbers) + _PLOT * bool(table.measure)
    return "crowded" if width > _ROOM_ON_SCREEN else "crowded-on-paper" if width > _ROOM_ON_PAPER else ""


def _render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


class _TemplateCache(jinja2.FileSystemBytecodeCache):
    """Keep compiled templates beside Python's own bytecode, if that folder can be written.

    Compiling them would otherwise take a tenth of a small study's time.
    """

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@cache
def _environment() -> jinja2.Environment:
    """Create the Jinja environment, with the filters and globals that the templates use."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nestedcc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        bytecode_cache=_TemplateCache(str(Path(__file__).with_name("__pycache__")), f"%s-{jinja2.__version__}.jinja"),
    )
    environment.filters |= {
        "number": formatting.number_text,
        "cell": _number_cell,
        "crowding": _crowding,
        "marks": marks_of,
        "axis": axis_of,
    }
    return environment
