"""Render the HTML pages: the report of a run, and the report of its replicates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import cycle, pairwise, zip_longest
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from nestedcc.analysis.results import StudyResults
from nestedcc.core import formatting
from nestedcc.core.diagnostics import Diagnostic
from nestedcc.models.display import ratio_text
from nestedcc.report import charts, figures
from nestedcc.report.disclosure.estimates import without_revealing_estimates
from nestedcc.report.disclosure.rare_levels import RARE, mask_rare_levels
from nestedcc.report.disclosure.relations import declare_relations, shown_tables
from nestedcc.report.disclosure.suppression import Disclosure, round_count
from nestedcc.report.findings import Findings, findings_of
from nestedcc.report.methods.paragraph import methods_paragraph
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import COX, ESTIMATORS
from nestedcc.study.model_keys import outcome_label


def report_page(results: StudyResults) -> str:
    """Render report.html. If the study sets `min_count`, hide small counts and the numbers that would reveal them."""
    findings, manifest = findings_of(results), results.manifest
    rules = _disclosure_rules(manifest)
    disclosure, context = Disclosure(rules["min_count"], rules["round_counts"]), _report_context(findings, rules)

    def shows(*values: int | None) -> bool:
        return all(map(disclosure.shows, filter(None, values)))

    if disclosure.min_count > 1:
        # Render once just to record which counts the page has, so that no count can appear on it unchecked.
        counts: set[int] = set()

        def record(*values: int | None) -> bool:
            counts.update(filter(None, values))
            return True

        models = list(_model_contexts(findings, context, shows))
        _render("report.html", **context, models=models, shows=record)
        declare_relations(disclosure, findings)
        cohort, sampled = context["cohort"], manifest["sampling"]
        references = [
            table[0][kind] for model in models for table in model["tables"] for kind in ("cases", "controls", "events")
        ]
        disclosure.release(counts, [cohort["people"], sampled["cases"], sampled["controls"]], references)
    return _render("report.html", **context, models=list(_model_contexts(findings, context, shows)), shows=shows)


def _disclosure_rules(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Make the template variables for the keys of [report]."""
    min_count, round_counts = (manifest["study"]["report"].get(key, 0) for key in ("min_count", "round_counts"))
    return {
        "min_count": min_count,
        "round_counts": round_counts,
        "is_controlled": max(min_count, round_counts) > 1,
        "rounded": lambda count: round_count(count, round_counts),
        "is_sparse": lambda *counts: any(0 < (count or 0) < max(min_count, round_counts) for count in counts),
    }


def replicates_page(
    summary: pl.DataFrame, manifest: Mapping[str, Any], diagnostics: Sequence[Diagnostic], fewest_cases: Sequence[int]
) -> str:
    """Render replicates.html. `fewest_cases` has the smallest count of cases on which each row of `summary` rests."""
    rules = _disclosure_rules(manifest)
    is_hidden = pl.Series(list(map(rules["is_sparse"], fewest_cases)), dtype=pl.Boolean)
    summary = summary.filter(~is_hidden)
    models = [
        {
            "name": name,
            "keys": manifest["study"]["models"][name],
            "charts": figures.efficiency_charts(rows),
            "terms": [term.to_dicts() for term in rows.partition_by("term", maintain_order=True)],
        }
        for (name,), rows in summary.partition_by("model", maintain_order=True, as_dict=True).items()
    ]
    warnings = _redacted(diagnostics, rules["is_controlled"])
    return _render(
        "replicates.html", manifest=manifest, models=models, warnings=warnings, has_hidden=is_hidden.any(), **rules
    )


def _report_context(findings: Findings, rules: Mapping[str, Any]) -> dict[str, Any]:
    """Build the variables for the template report.html, except for `models` and `shows`."""
    manifest, study = findings.manifest, findings.manifest["study"]
    steps, design, scale = manifest["attrition"], study["sampling"]["design"], study["cohort"]["time_scale"]
    removed = [new | {kind: old[kind] - new[kind] for kind in ("people", "cases")} for old, new in pairwise(steps)]
    before_draw, after_draw = removed[: findings.cohort_step], removed[findings.cohort_step :]
    rare = {(variable.name, level) for variable in findings.comparisons for level in variable.rare}
    dates = [variable.name for variable in findings.comparisons if variable.kind == "dates"]
    sizes = findings.risk_sets
    return {
        "findings": findings,
        "manifest": manifest,
        **rules,
        "rare": rare,
        "outcome": outcome_label(study),
        "design": DESIGNS[design],
        "file": steps[0],
        "cohort": steps[findings.cohort_step],
        "before_draw": [step for step in before_draw if step["people"] or step["cases"] or step.get("censored")],
        "after_draw": [step for step in after_draw if step["cases"]],
        "warnings": _redacted(findings.warnings, rules["is_controlled"]),
        "mask_rare": lambda text: mask_rare_levels(text, rare),
        "level_of": lambda *cell: ":".join(RARE if pair in rare else pair[1] for pair in cell),
        "sizes": None if sizes is None or len(sizes) <= 1 else figures.risk_set_chart(sizes, scale, findings.is_dated),
        "methods": methods_paragraph(manifest, findings.is_dated, dates),
    }


def _model_contexts(
    findings: Findings, context: Mapping[str, Any], shows: Callable[..., bool]
) -> Iterator[dict[str, Any]]:
    """Yield the template variables of each model: its terms, warnings, tables and charts."""
    study, rare, min_count = findings.manifest["study"], context["rare"], context["min_count"]
    scale, hides_counts = study["cohort"]["time_scale"], context["is_controlled"]
    for name, tables in shown_tables(findings, min_count):
        details, estimator = findings.models[name], ESTIMATORS[findings.manifest["models"][name]["estimator"]]
        is_cox = (estimator.regression or context["design"].regression) is COX
        nested, cohort = without_revealing_estimates(findings, name, is_cox, context["is_sparse"], shows).values()
        axis = charts.ratio_axis("", [row[limit] for row in (*nested, *cohort) for limit in ("lower", "upper")])
        if has_hidden := any(row["is_hidden"] for row in (*nested, *cohort)):
            details = replace(details, splines=[], risks=None)
        terms, shown = [], set[str]()
        for row, full, sources in zip_longest(nested, cohort, details.sources):
            # A warning about a factor is shown only once, at its first level.
            texts = _redacted([warning for warning in findings.warnings if _is_about(warning, sources)], hides_counts)
            terms.append({"nested": row, "cohort": full, "warnings": [text for text in texts if text not in shown]})
            shown.update(texts)
        about_model = [warning for warning in findings.warnings if f"{warning.key}.".startswith(f"models.{name}.")]
        curves = [replace(line, group=line.group and mask_rare_levels(line.group, rare)) for line in details.splines]
        risks, keys = details.risks, study["models"][name]
        yield {
            "name": name,
            "keys": keys,
            "summary": findings.manifest["models"][name],
            "measure": nested[0]["measure"],
            "estimator": estimator,
            "has_hidden": has_hidden,
            "remarks": _redacted(details.remarks, hides_counts),
            "axis": axis,
            "terms": terms,
            "warnings": [text for text in _redacted(about_model, hides_counts) if text not in shown],
            "tables": tables,
            "splines": [figures.spline_chart(curve, nested[0]["measure"]) for curve in curves],
            "risk_charts": []
            if risks is None
            else figures.risk_charts(risks, scale, findings.is_dated, max(min_count, context["round_counts"])),
            "risks": [] if risks is None else _risk_rows(risks, keys["risk"]["times"]),
        }


def _risk_rows(risks: pl.DataFrame, times: Sequence[Any]) -> list[tuple[Any, Sequence[dict[str, Any]]]]:
    """Pair each requested time, as the study file writes it, with its row from each analysis, for each profile."""
    analyses = [rows.to_dicts() for rows in risks.filter("asked").partition_by("analysis", maintain_order=True)]
    return list(zip(cycle(times), zip(*analyses, strict=True), strict=False))


def _is_about(warning: Diagnostic, columns: Sequence[str]) -> bool:
    """Return whether a warning concerns one of these columns, or the exposure or derived key that defines it."""
    keys = tuple(f"{heading}.{name}." for name in columns for heading in ("exposures", "derived"))
    return warning.names.get("column") in columns or f"{warning.key}.".startswith(keys)


def _redacted(warnings: Sequence[Diagnostic], hides_counts: bool) -> list[str]:
    """Write the warnings without any data values, and without duplicates.

    Under disclosure control, all of their counts are hidden, because any of them might reveal another count.
    """
    return list(dict.fromkeys(warning.redacted(hides_counts) for warning in warnings))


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
        "p": formatting.p_text,
        "percent": formatting.percent,
        "ratio": ratio_text,
        "significant": formatting.significant,
        "marks": figures.forest_marks,
    }
    environment.globals |= {"frame": charts, "labels": figures.LABELS}
    return environment
