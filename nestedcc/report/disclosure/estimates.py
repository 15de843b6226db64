"""Decide which estimates to hide, because a hidden count could be worked out from them.

The variance of a log ratio is about the sum of the reciprocals of the counts that it compares, so a confidence interval
gives away the smallest of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from nestedcc.analysis.results import ModelDetails
from nestedcc.report.disclosure.relations import split_tables
from nestedcc.report.findings import Findings

# With two decimals, the interval of a Cox model's ratio near 1 gives a count of this size to within about five.
_IMPRECISE_ABOVE = 100
_NUMBERS = ("coef", "se", "ratio", "lower", "upper", "p_value", "efficiency")
_COUNTS = {"nested": ("cases", "controls", "events"), "cohort": ("cases", "events")}


def without_revealing_estimates(
    findings: Findings, name: str, is_cox: bool, is_sparse: Callable[..., bool], shows: Callable[..., bool]
) -> dict[str, list[dict[str, Any]]]:
    """Return one model's rows of estimates for each analysis. Those marked `is_hidden` have lost their numbers.

    An estimate is hidden if it rests on a count that `is_sparse`, or on a count that the page hides. The exception is a
    large count in a Cox model, whose interval is too imprecise to reveal it.
    """
    details, summary = findings.models[name], findings.manifest["models"][name]
    tables = split_tables(findings.tables.filter(model=name).to_dicts(), details)

    def reveals(count: int, ratio: float) -> bool:
        return is_sparse(count) or (not shows(count) and (not is_cox or count < _IMPRECISE_ABOVE * max(ratio, 1)))

    def checked(row: dict[str, Any], k: int, kind: str) -> dict[str, Any]:
        counts = [cell[column] or 0 for cell in _cells_of(details, k, tables) for column in _COUNTS[kind]]
        has_numbers = row["coef"] is not None or row["lower"] is not None
        is_revealing = any(reveals(count, row["ratio"] or 1) for count in counts)
        is_hidden = has_numbers and (is_revealing or is_sparse(summary[kind]["counts"]["cases"]))
        return row | dict.fromkeys(_NUMBERS * is_hidden) | {"is_hidden": is_hidden}

    rows = {kind: findings.estimates.filter(model=name, analysis=kind).to_dicts() for kind in _COUNTS}
    return {kind: [checked(row, k, kind) for k, row in enumerate(rows[kind])] for kind in rows}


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
