"""The pages: a run's report, that of its replicates, and tables for a notebook."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise, zip_longest
from typing import Any

import jinja2
import polars as pl

from nestedcc.analysis.results import StudyResults
from nestedcc.core import formatting
from nestedcc.core.diagnostics import Diagnostic
from nestedcc.models.display import ratio_text
from nestedcc.report import charts, figures
from nestedcc.report.disclosure.rare_levels import RARE, Levels, without_levels
from nestedcc.report.disclosure.relations import declare, shown_tables
from nestedcc.report.disclosure.suppression import Disclosure
from nestedcc.report.findings import Findings, findings_of
from nestedcc.report.methods import methods_paragraph
from nestedcc.study.designs import DESIGNS


def report_page(results: StudyResults) -> str:
    """Make report.html."""
    found, manifest = findings_of(results), results.manifest
    least = manifest["study"]["report"].get("min_count", 0)
    disclosure, context = Disclosure(least), _context(found, least)
    if least > 1:
        # A first rendering learns which counts the page has, so that none can reach it unchecked.
        counts: set[int] = set()

        def record(*own: int | None) -> bool:
            counts.update(filter(None, own))
            return True

        _render("report.html", context | {"shows": record})
        declare(disclosure, found)
        cohort, sampled = context["cohort"], manifest["sampling"]
        disclosure.release(counts, [cohort["people"], sampled["cases"], sampled["controls"]])
    return _render("report.html", context | {"shows": lambda *own: all(map(disclosure.shows, filter(None, own)))})


def replicates_page(summary: pl.DataFrame, manifest: Mapping[str, Any], diagnostics: Sequence[Diagnostic]) -> str:
    """Make replicates.html."""
    models = [
        {
            "name": own["model"][0],
            "keys": manifest["study"]["models"][own["model"][0]],
            "charts": figures.efficiency_charts(own),
            "terms": [term.to_dicts() for term in own.partition_by("term", maintain_order=True)],
        }
        for own in summary.partition_by("model", maintain_order=True)
    ]
    least = manifest["study"]["report"].get("min_count", 0)
    warnings = _redacted(diagnostics, least)
    return _render("replicates.html", {"manifest": manifest, "models": models, "least": least, "warnings": warnings})


def _context(found: Findings, least: int) -> dict[str, Any]:
    manifest, study = found.manifest, found.manifest["study"]
    steps, design, scale = manifest["attrition"], study["sampling"]["design"], study["cohort"]["time_scale"]
    lines = [
        after | {kind: before[kind] - after[kind] for kind in ("people", "cases")} for before, after in pairwise(steps)
    ]
    rare = {(own.name, level) for own in found.comparisons for level in own.rare}
    dates = [own.name for own in found.comparisons if own.kind == "dates"]
    has_sizes = found.risk_sets is not None and len(found.risk_sets) > 1
    return {
        "found": found,
        "manifest": manifest,
        "least": least,
        "design": DESIGNS[design],
        "file": steps[0],
        "cohort": steps[found.cohort_step],
        "before_draw": [
            own for own in lines[: found.cohort_step] if own["people"] or own["cases"] or own.get("censored")
        ],
        "after_draw": [own for own in lines[found.cohort_step :] if own["cases"]],
        "models": list(_models(found, rare, least)),
        "warnings": _redacted(found.warnings, least),
        "is_large": lambda *counts: not any(0 < (count or 0) < least for count in counts),
        "unnamed": lambda text: without_levels(text, rare),
        "level_of": lambda *cell: ":".join(RARE if own in rare else own[1] for own in cell),
        "sizes": figures.risk_set_chart(found.risk_sets, scale, found.is_dated)
        if has_sizes and found.risk_sets is not None
        else None,
        "methods": methods_paragraph(manifest, found.is_dated, dates),
    }


def _models(found: Findings, rare: Levels, least: int) -> Iterator[dict[str, Any]]:
    study = found.manifest["study"]
    for name, tables in shown_tables(found, least):
        details, rows = found.models[name], found.estimates.filter(model=name)
        nested, cohort = (rows.filter(analysis=kind).to_dicts() for kind in ("nested", "cohort"))
        axis = charts.ratio_axis("", [*rows["lower"], *rows["upper"]])
        terms, shown = [], set[str]()
        for row, whole, sources in zip_longest(nested, cohort, details.sources):
            # A factor's warning stands at its first level.
            warnings = _redacted([one for one in found.warnings if _is_about(one, sources)], least)
            terms.append({"nested": row, "cohort": whole, "warnings": [text for text in warnings if text not in shown]})
            shown.update(warnings)
        about_model = [one for one in found.warnings if f"{one.key}.".startswith(f"models.{name}.")]
        splines = [replace(own, group=own.group and without_levels(own.group, rare)) for own in details.splines]
        risks, keys = details.risks, study["models"][name]
        scale = study["cohort"]["time_scale"]
        yield {
            "name": name,
            "keys": keys,
            "summary": found.manifest["models"][name],
            "measure": nested[0]["measure"],
            "axis": axis,
            "terms": terms,
            "warnings": [text for text in _redacted(about_model, least) if text not in shown],
            "tables": tables,
            "splines": [figures.spline_chart(curve, nested[0]["measure"]) for curve in splines],
            "risk_charts": [] if risks is None else figures.risk_charts(risks, scale, found.is_dated, least),
            "risks": [] if risks is None else _risk_rows(risks, keys["risk"]["times"]),
        }


def _risk_rows(risks: pl.DataFrame, times: Sequence[Any]) -> list[tuple[Any, Sequence[dict[str, Any]]]]:
    """Each time as the study wrote it, with its row of each analysis."""
    kinds = [own.to_dicts() for own in risks.filter("asked").partition_by("analysis", maintain_order=True)]
    return [(times[k % len(times)], own) for k, own in enumerate(zip(*kinds, strict=True))]


def _is_about(warning: Diagnostic, columns: Sequence[str]) -> bool:
    keys = tuple(f"{heading}.{name}." for name in columns for heading in ("exposures", "derived"))
    return warning.names.get("column") in columns or f"{warning.key}.".startswith(keys)


def _redacted(warnings: Sequence[Diagnostic], min_count: int) -> list[str]:
    """Write the warnings for a page. Under `min_count` all their counts are hidden, since any might reveal another."""
    return list(dict.fromkeys(warning.redacted(hide_counts=min_count > 1) for warning in warnings))


def _render(template: str, context: Mapping[str, Any]) -> str:
    return _environment().get_template(template).render(context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nestedcc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters: dict[str, Callable[..., Any]] = {
        "number": formatting.number_text,
        "p": formatting.p_text,
        "percent": formatting.percent,
        "ratio": ratio_text,
        "significant": formatting.significant,
        "marks": figures.forest_marks,
    }
    environment.filters |= filters
    environment.globals |= {"frame": charts, "labels": figures.LABELS}
    return environment
