"""The command pool, which combines the nested estimates of several runs without any person-level data."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, Problem, error_from, suggest
from nestedcc.core.formatting import join_notes
from nestedcc.models.formula import matching_names
from nestedcc.models.meta_analysis import MetaAnalysis, meta_analysis
from nestedcc.models.wald import wald_row
from nestedcc.report.figures.drawing import Drawing
from nestedcc.report.figures.pooled import PooledTerm, pooled_plot
from nestedcc.store.files import save_table
from nestedcc.store.site_estimates import Site, read_sites

POOLED_SCHEMA = pl.Schema(
    dict.fromkeys(["model", "term", "method"], pl.String())
    | dict.fromkeys(["coef", "se", "ratio", "lower", "upper", "i2", "p_heterogeneity", "p_value", "tau2"], pl.Float64())
    | {"measure": pl.String(), "runs": pl.Int64(), "note": pl.String()}
)
_MAX_TERMS_LISTED = 10
# One variable of a term, with any level, as in smoking[current] or bmi[25, 30). Interactions join these with colons.
_PART = re.compile(r"(?:^|:)(?P<variable>[^:\[]+)(?P<level>\[.*?[\])])?(?=$|:)", re.S)
_QUANTILE, _SPLINE = re.compile(r"\[Q\d+\]"), re.compile(r"spline\(.*, \d+\)")
_PER_SD = re.compile(r"(^|:)sd\(")


@dataclass(frozen=True)
class Pooling:
    """The rows of the pooled table, and the forest plot."""

    table: pl.DataFrame
    plot: Drawing


def pool_runs(
    paths: Sequence[Path], models: Sequence[str], terms: Sequence[str], level: float, same_references: bool
) -> Pooling:
    """Pool each term that at least two of the runs have.

    Args:
        paths: The runs' folders, or their files of estimates.
        models: Patterns for the models to pool. By default, all are pooled.
        terms: Patterns for the terms or the variables to pool. By default, all are pooled.
        level: The confidence level.
        same_references: Whether the user vouches for the reference levels that the files do not show.
    """
    sites = read_sites(paths)
    for first, second in combinations(sites, 2):
        if first.inputs and first.inputs == second.inputs:
            hint = "If they have people in common, the pooled intervals are too narrow."
            warn("same_data_pooled", hint, first=first.name, second=second.name)
    keys = _chosen(list(dict.fromkeys(key for site in sites for key in site.rows)), models, terms)
    splines = [key for key in keys if any(_SPLINE.fullmatch(name) for site in sites for name in _involved(site, key))]
    keys = [key for key in keys if key not in splines]
    problems = {problem: None for key in keys for problem in _differences(key, sites, same_references)}
    if problems:
        hint = "Run the sites again with the same design and levels, or choose the other terms with --term."
        raise error_from(map(Problem, [*problems, hint]), "These terms cannot be pooled:\n")
    single = [key for key in keys if sum(key in site.rows for site in sites) < 2]
    keys = [key for key in keys if key not in single]
    failed = [key for key in keys if not any(_is_usable(site.rows.get(key)) for site in sites)]
    reasons = {
        "each run chooses its own knots": splines,
        "only one run has them": single,
        "no run has an estimate": failed,
    }
    for reason, left_out in reasons.items():
        names = [f"{term} in {model}" for model, term in left_out]
        listed = ", ".join(names[:_MAX_TERMS_LISTED]) + ", ..." * (len(names) > _MAX_TERMS_LISTED)
        if names:
            warn("terms_not_pooled", reason=reason, terms=listed)
    if not (pooled := [_pooled(key, sites, level) for key in keys if key not in failed]):
        raise InputError(
            "No term can be pooled. The runs must use the same names for their models and their variables."
        )
    rows = [row for term in pooled for row in (term.fixed, term.random)]
    return Pooling(pl.DataFrame(rows, POOLED_SCHEMA), pooled_plot(pooled, level))


def save_pooling(pooling: Pooling, file: Path) -> Path:
    """Write the table to this file, and the plot beside it. Return the plot's path. No other file is replaced."""
    plot, svg = file.with_name(f"{file.stem}_forest.svg"), pooling.plot.svg(is_file=True).encode()
    if file.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"pool writes a CSV file, and not {file.suffix}. Write --out {file.with_suffix('.csv')}.")
    if plot.exists() and f"<title>{pooling.plot.title}</title>".encode() not in plot.read_bytes()[:500]:
        raise InputError(f"{plot} exists, and was not written by nestedcc pool. Choose another name with --out.")
    save_table(pooling.table, file)
    plot.write_bytes(svg)
    return plot


def _chosen(keys: list[tuple[str, str]], models: Sequence[str], terms: Sequence[str]) -> list[tuple[str, str]]:
    """Keep the pairs of a model and a term that match the patterns. A variable's name matches all of its levels."""
    for k, (option, patterns) in enumerate((("--model", models), ("--term", terms))):
        names, matched = list(dict.fromkeys(key[k] for key in keys)), set[str]()
        for pattern in patterns:
            if not (own := [*matching_names(pattern, names), *matching_names(f"{pattern}[*", names)]):
                hint = suggest(pattern, names, "names")
                raise InputError(f"{option} {pattern} matches nothing in estimates.csv, which has no scans. {hint}")
            matched.update(own)
        keys = [key for key in keys if key[k] in matched or not patterns]
    return keys


def _differences(key: tuple[str, str], sites: Sequence[Site], same_references: bool) -> Iterator[str]:
    """Yield a sentence for each reason why a term may mean different things in two of the runs."""
    (model, term), having = key, [site for site in sites if key in site.rows]
    for other in having[1:]:
        measures, names = [site.rows[key]["measure"] for site in (having[0], other)], (having[0].name, other.name)
        if measures[0] != measures[1]:
            yield f"The model {model} gives {measures[0]}s in {names[0]}, but {measures[1]}s in {names[1]}."
        if _involved(having[0], key) != _involved(other, key):
            yield f"In the model {model}, {term} is in different interactions in {names[0]} and in {names[1]}."
    # A run that lacks the term counts too, because this level may be its reference.
    for variable in sorted({name for site in having for name in _involved(site, key)}):
        with_levels = [(site, levels) for site in sites if (levels := _levels(site, model, variable))]
        for (first, own), (second, others) in combinations(with_levels, 2):
            references = [_reference(site, model, variable) for site in (first, second)]
            subject = f"In the model {model}, {variable} has"
            if own != others and all(map(_QUANTILE.fullmatch, own ^ others)) and len(own) != len(others):
                yield f"{subject} different numbers of quantiles in {first.name} and in {second.name}."
            elif None not in references and references[0] != references[1]:
                yield f"{subject} the reference {references[0]} in {first.name}, but {references[1]} in {second.name}."
            elif None in references and own != others and not same_references:
                yield (
                    f"{subject} terms for {', '.join(sorted(own))} in {first.name}, but for "
                    f"{', '.join(sorted(others))} in {second.name}, so its reference level may differ. If a run "
                    "merely lacks a level, add --same-references."
                )


def _levels(site: Site, model: str, variable: str) -> set[str]:
    """List the levels of a variable that have terms in one run's model."""
    matches = (match for own, term in site.rows if own == model for match in _PART.finditer(term))
    return {match["level"] for match in matches if match["variable"] == variable and match["level"]}


def _involved(site: Site, key: tuple[str, str]) -> set[str]:
    """List a term's variables and those that it interacts with, since with x * sex, x is for one sex only."""

    def variables(term: str) -> set[str]:
        return {match["variable"] for match in _PART.finditer(term)}

    own = variables(key[1])
    interactions = [variables(term) for model, term in site.rows if model == key[0] and ":" in term]
    return own.union(*(names for names in interactions if own < names))


def _reference(site: Site, model: str, variable: str) -> str | None:
    """Return a variable's reference level, if the run's manifest is there to give it."""
    return next((name for name in site.references.get(model, ()) if name.startswith(f"{variable}[")), None)


def _is_usable(row: dict[str, Any] | None) -> bool:
    return row is not None and None not in (row["coef"], row["se"]) and math.isfinite(row["coef"] + row["se"])


def _pooled(key: tuple[str, str], sites: Sequence[Site], level: float) -> PooledTerm:
    """Pool one term, and say in its note which runs are left out or have notes of their own."""
    used = {site.name: site.rows[key] for site in sites if _is_usable(site.rows.get(key))}
    result: MetaAnalysis = meta_analysis(*(np.array([row[name] for row in used.values()]) for name in ("coef", "se")))
    lacking = [site.name for site in sites if site.name not in used]
    notes = [f"no estimate from {', '.join(lacking)}"] * bool(lacking)
    notes += [f"{name}: {row['note']}" for name, row in used.items() if row["note"]]
    model, term = key
    if _PER_SD.search(term) or _QUANTILE.search(term):
        notes.append("each run has its own standard deviation or quantiles")
    shared = {"model": model, "term": term, "measure": next(iter(used.values()))["measure"], "runs": len(used)}
    shared |= {"i2": result.i2, "p_heterogeneity": result.p_heterogeneity, "note": join_notes(*notes)}
    fixed = shared | wald_row(result.fixed.coef, result.fixed.se, level) | {"method": "fixed"}
    random = shared | wald_row(result.random.coef, result.random.se, level) | {"method": "random", "tau2": result.tau2}
    own = dict.fromkeys(site.name for site in sites)
    own |= {name: wald_row(row["coef"], row["se"], level) for name, row in used.items()}
    return PooledTerm(own, dict(zip(used, result.random.weights.tolist(), strict=True)), fixed, random)
