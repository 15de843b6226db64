"""Decide which estimates to hide, because a hidden count could be worked out from them.

The variance of a log ratio is about the sum of the reciprocals of the counts that it compares, so a confidence interval
gives away the smallest of them.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from nestedcc.analysis.results import ModelDetails
from nestedcc.report.disclosure.counts import Counts
from nestedcc.report.disclosure.relations import split_tables
from nestedcc.report.findings import Findings
from nestedcc.study.estimators import COX

# With two decimals, the interval of a Cox model's ratio near 1 gives a count of this size to within about five.
_IMPRECISE_ABOVE = 100
_NUMBERS = ("coef", "se", "ratio", "lower", "upper", "p_value", "efficiency")
_COUNTS = {"nested": ("cases", "controls", "events"), "cohort": ("cases", "events")}


def reveals_counts(findings: Findings, name: str, counts: Counts, basis: Iterable[int], ratio: float | None) -> bool:
    """Return whether an estimate of this model must be hidden, given the counts that it compares.

    It must if one of them `is_sparse`, or is hidden. The exception is a large count in a Cox model, whose interval is
    too imprecise to reveal it.
    """
    is_cox = (findings.estimator(name).regression or findings.design.regression) is COX
    limit = _IMPRECISE_ABOVE * max(ratio or 1, 1) if is_cox else math.inf
    answers = [counts.is_sparse(count) or (not counts.shows(count) and count < limit) for count in basis]
    return any(answers)


def without_revealing_estimates(findings: Findings, name: str, counts: Counts) -> dict[str, list[dict[str, Any]]]:
    """Return one model's rows of estimates for each analysis. Those marked `is_hidden` have lost their numbers."""
    summary, rows = findings.manifest["models"][name], {}
    for kind in _COUNTS:
        estimates = findings.estimates.filter(model=name, analysis=kind).to_dicts()
        is_sparse = bool(estimates) and counts.is_sparse(summary[kind]["counts"]["cases"])
        rows[kind] = [
            hidden_if(reveals_counts(findings, name, counts, basis, row["ratio"]) or is_sparse, row)
            for row, basis in zip(estimates, counts_compared(findings, name, kind), strict=False)
        ]
    return rows


def counts_compared(findings: Findings, name: str, kind: str) -> list[list[int]]:
    """List, for each of a model's terms, the counts that its "nested" or "cohort" estimate compares."""
    details = findings.models[name]
    tables = split_tables(findings.tables.filter(model=name).to_dicts(), details)
    # A fit that does not keep to the sets can use cases that they lack, so it also rests on the cohort's events.
    columns = ("cases", "controls") if kind == "nested" and findings.estimator(name).fits_sets else _COUNTS[kind]
    cells = (_cells_of(details, k, tables) for k in range(len(details.levels)))
    return [[cell[column] or 0 for cell in own for column in columns] for own in cells]


def hidden_if(is_revealing: bool, row: Mapping[str, Any]) -> dict[str, Any]:
    """Add `is_revealing` to a row of estimates. If so, remove any numbers that it has, and set `is_hidden`."""
    is_hidden = is_revealing and (row["coef"] is not None or row["lower"] is not None)
    return {**row, **dict.fromkeys(_NUMBERS * is_hidden), "is_hidden": is_hidden, "is_revealing": is_revealing}


def _cells_of(
    details: ModelDetails, k: int, tables: Sequence[Sequence[Mapping[str, Any]]]
) -> Iterator[Mapping[str, Any]]:
    """Yield the rows of a model's tables that its term k compares: those of its own levels and of the references."""
    levels = details.levels[k]
    for table in tables:
        reference = dict(table[0]["cell"])
        if reference.keys() & levels.keys():
            for row in table:
                if all(level in (reference[column], levels.get(column)) for column, level in row["cell"]):
                    yield row
