"""Test that several coefficients of a fit are all zero."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats

TESTS_SCHEMA = pl.Schema(
    {"test": pl.String(), "variable": pl.String(), "statistic": pl.Float64(), "df": pl.Int64(), "p_value": pl.Float64()}
)


class ChiSquare(NamedTuple):
    """The result of a test. The statistic is None if the test cannot be computed."""

    statistic: float | None
    df: int

    @property
    def p_value(self) -> float | None:
        from scipy.special import chdtrc

        return None if self.statistic is None else float(chdtrc(self.df, self.statistic))

    def as_row(self, test: str, variable: str) -> dict[str, Any]:
        """Make a row with the columns of `TESTS_SCHEMA`."""
        return {"test": test, "variable": variable, **self._asdict(), "p_value": self.p_value}


@dataclass(frozen=True)
class LikelihoodRatioTests:
    """Likelihood-ratio tests, which are computed only when they are asked for, because each needs another fit.

    Attributes:
        compute: Tests the coefficients at some positions. It holds the model's data.
        expected: The positions that may still be asked for after pickling, which does not keep the data.
        known: The results so far.
    """

    compute: Callable[[Sequence[int]], ChiSquare] | None
    expected: Iterable[Sequence[int]] = ()
    known: dict[tuple[int, ...], ChiSquare] = field(default_factory=dict)

    def __call__(self, positions: Sequence[int]) -> ChiSquare:
        if (key := tuple(positions)) not in self.known:
            assert self.compute is not None
            self.known[key] = self.compute(positions)
        return self.known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return LikelihoodRatioTests, (None, (), {tuple(positions): self(positions) for positions in self.expected})


def wald_test(coef: Floats, covariance: Floats, positions: Sequence[int]) -> ChiSquare:
    """Compute the Wald test of these coefficients. It needs finite estimates, and a covariance of full rank."""
    chosen, se = list(positions), np.sqrt(np.diag(covariance))
    if chosen and not np.isnan(z := coef[chosen] / se[chosen]).any():
        correlation = covariance[np.ix_(chosen, chosen)] / np.outer(se[chosen], se[chosen])
        if np.linalg.eigvalsh(correlation).min() > 1e-10:
            return ChiSquare(float(z @ np.linalg.solve(correlation, z)), len(chosen))
    return ChiSquare(None, len(chosen))
