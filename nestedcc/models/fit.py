"""A fitted model."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats
from nestedcc.models.display import describe_fit, estimates_html

TABLE_SCHEMA = pl.Schema(
    {"term": pl.String(), "measure": pl.String()}
    | dict.fromkeys(["coef", "se", "ratio", "lower", "upper", "p_value", "efficiency"], pl.Float64())
    | {"note": pl.String()}
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `clogit`, `logistic` and `cox` return.

    `coef`, `se` and `covariance` are in the order of `terms`, with NaN for a term that cannot be estimated.
    `counts` says how many rows and sets were used, and how many were left out.
    """

    terms: list[str]
    coef: Floats
    covariance: Floats
    log_likelihood: float
    null_log_likelihood: float
    counts: dict[str, int]
    _notes: list[str | None]
    _statistics: dict[str, float | None]
    _df: int
    _measure: str
    _level: float
    # For each term, the limits and the p-value from its profile.
    _profiled: Floats | None = None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def table(self) -> pl.DataFrame:
        """A row for each term, with its interval and test, or with the reason for having none in `note`."""
        margin = NormalDist().inv_cdf((1 + self._level) / 2) * self.se
        p_values = [math.erfc(abs(z) / math.sqrt(2)) for z in self.coef / self.se]
        *limits, p_values = (
            (self.coef - margin, self.coef + margin, p_values) if self._profiled is None else self._profiled.T
        )
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([self.coef, *limits])
        columns = {
            "term": self.terms,
            "measure": [self._measure] * len(self.terms),
            "coef": self.coef,
            "se": self.se,
            "ratio": ratio,
            "lower": lower,
            "upper": upper,
            "p_value": p_values,
            "efficiency": [None] * len(self.terms),
            "note": self._notes,
        }
        return pl.DataFrame(columns, schema=TABLE_SCHEMA).fill_nan(None)

    def tests(self) -> pl.DataFrame:
        """The likelihood-ratio, Wald and score tests that every coefficient is zero."""
        from scipy.special import chdtrc

        rows = [
            (test, statistic, self._df, None if statistic is None else float(chdtrc(self._df, statistic)))
            for test, statistic in self._statistics.items()
        ]
        schema = {"test": pl.String, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
        return pl.DataFrame(rows, schema=schema, orient="row")

    def __repr__(self) -> str:
        return describe_fit(self.table(), summarise(self), self._level)

    def _repr_html_(self) -> str:
        table = self.table().with_columns(model=pl.lit(""), analysis=pl.lit(""))
        return estimates_html(table, {"": self._level}, repr(self))


def summarise(fit: Fit) -> dict[str, Any]:
    """What a manifest keeps of it."""
    return {
        "counts": fit.counts,
        "log_likelihood": None if math.isnan(fit.log_likelihood) else fit.log_likelihood,
        "null_log_likelihood": fit.null_log_likelihood,
        "tests": fit.tests().to_dicts(),
    }


def with_note(fit: Fit, note: str) -> Fit:
    """For the terms that have numbers, and so no reason for lacking them."""
    notes = [
        own if np.isnan(coef) else "; ".join(filter(None, [own, note]))
        for own, coef in zip(fit._notes, fit.coef, strict=True)
    ]
    return replace(fit, _notes=notes)


def with_covariance(fit: Fit, covariance: Floats) -> Fit:
    """For a fit whose information is not its precision. Of the three tests, only Wald's then holds."""
    # With a cluster or two, a robust variance is zero but for rounding.
    lacking = ~np.isnan(fit.coef) & ~(np.diag(covariance) > 1e-12 * np.diag(fit.covariance))
    coef = np.where(lacking, np.nan, fit.coef)
    covariance = np.where(np.isnan(np.outer(coef, coef)), np.nan, covariance)
    shown, wald = np.flatnonzero(~np.isnan(coef)), None
    if len(shown) == fit._df > 0:
        se = np.sqrt(np.diag(covariance)[shown])
        correlation = covariance[np.ix_(shown, shown)] / np.outer(se, se)
        if np.linalg.eigvalsh(correlation).min() > 1e-10:
            wald = float(coef[shown] / se @ np.linalg.solve(correlation, coef[shown] / se))
    notes = [
        "not estimable: the sample is too sparse to give it a variance" if own else note
        for own, note in zip(lacking, fit._notes, strict=True)
    ]
    statistics = dict.fromkeys(fit._statistics, None) | {"wald": wald}
    return replace(fit, coef=coef, covariance=covariance, _notes=notes, _statistics=statistics)
