"""Control the false discovery rate of many tests."""

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats

# The rate at which the summaries count discoveries. scan.csv has the q-values, for any other rate.
FALSE_DISCOVERY_RATE = 0.05
SCAN_SCHEMA = pl.Schema(
    dict.fromkeys(["model", "column", "term"], pl.String())
    | dict.fromkeys(["cases", "controls"], pl.Int64())
    | dict.fromkeys(["coef", "se", "ratio", "lower", "upper", "p_value", "q_value"], pl.Float64())
    | {"note": pl.String()}
)


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Compute q-values by the method of Benjamini and Hochberg (1995). As in R's p.adjust, NaN counts as no test."""
    tested = np.flatnonzero(~np.isnan(p_values))
    descending, q_values = tested[np.argsort(-p_values[tested])], np.full(len(p_values), np.nan)
    ranks = np.arange(len(tested), 0, -1)
    q_values[descending] = np.minimum.accumulate(p_values[descending] * len(tested) / ranks)
    return q_values


def leading_rows(scan: pl.DataFrame, count: int) -> pl.DataFrame:
    """Return the rows of a scan that have the smallest p-values, in order."""
    return scan.drop_nulls("p_value").sort("p_value", maintain_order=True).head(count)
