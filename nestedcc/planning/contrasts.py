"""What one case and its controls add to the test of an exposure, and to the information on it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv, betaln, gammaln

from nestedcc.core.arguments import number, positive
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError

_MOST_MATCHED_CONTROLS = 10_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@dataclass(frozen=True)
class Contrast:
    """The size of the test statistic's mean, and its standard deviation: as the test takes it, and as it is."""

    mean: float
    null_sd: float
    sd: float
    information: float


@dataclass(frozen=True)
class PlannedSample:
    exposed: float
    controls: float
    matched: bool
    correlation: float

    @classmethod
    def checked(cls, exposed: Any, controls: Any, matched: Any, correlation: Any) -> "PlannedSample":
        controls = positive("controls", controls)
        if not isinstance(matched, bool):
            raise InputError(f"matched is {matched!r}. Give True or False.")
        if matched and (controls % 1 or controls > _MOST_MATCHED_CONTROLS):
            raise InputError(
                f"controls is {controls:g}. A matched set has a whole number, up to {_MOST_MATCHED_CONTROLS:,}."
            )
        correlation = number("correlation", correlation, -math.ulp(0), 1, "a number from 0 to below 1, such as 0.2")
        if correlation and not matched:
            raise InputError("correlation is that of a case and its own control, and so needs matched sets.")
        exposed = number("exposed", exposed, 1e-7, 1 - 1e-7, "a fraction between 0 and 1, such as 0.3")
        return cls(exposed, controls, matched, correlation)

    def at(self, ratio: float) -> Contrast:
        return self._in_sets(ratio) if self.matched else self._unmatched(ratio)

    def among_cases(self, ratio: float) -> float:
        """The share who are exposed."""
        return ratio * self.exposed / (1 + (ratio - 1) * self.exposed)

    def _unmatched(self, ratio: float) -> Contrast:
        """The arcsine of the root of a share of n people has the variance 1 / 4n, whatever the share."""
        cases, controls = self.among_cases(ratio), self.exposed
        sd = math.sqrt(1 + 1 / self.controls) / 2
        of_cases, of_controls = cases * (1 - cases), self.controls * controls * (1 - controls)
        gap = abs(math.asin(math.sqrt(cases)) - math.asin(math.sqrt(controls)))
        return Contrast(gap, sd, sd, of_cases * of_controls / (of_cases + of_controls))

    def _in_sets(self, ratio: float) -> Contrast:
        """The score test, summed over the numbers k of exposed members that leave a set informative."""
        size, (shares, prevalences) = int(self.controls), self._informative_sets
        k = np.arange(1, size + 1)
        even, true = k / (size + 1), k * ratio / (k * ratio + size + 1 - k)
        # How much likelier the ratio makes such a set.
        chance = shares * (1 + (ratio - 1) * even) * ((1 / (1 + (ratio - 1) * prevalences)) @ _WEIGHTS / 2)
        variance = float(chance @ (true * (1 - true)))
        return Contrast(
            abs(float(chance @ (true - even))), math.sqrt(chance @ (even * (1 - even))), math.sqrt(variance), variance
        )

    @cached_property
    def _informative_sets(self) -> tuple[Floats, Floats]:
        """Without an effect: the chance of each k, and quantiles of the prevalence among the sets that have it.

        Under a correlation, the sets' prevalences have a beta distribution.
        """
        size, share = int(self.controls) + 1, self.exposed
        k = np.arange(1, size)
        ways = gammaln(size + 1) - gammaln(k + 1) - gammaln(size - k + 1)
        if self.correlation < 1e-7:
            return np.exp(ways + k * math.log(share) + (size - k) * math.log1p(-share)), np.full(len(_NODES), share)
        a, b = (own * (1 / self.correlation - 1) for own in (share, 1 - share))
        quantiles = betaincinv((a + k)[:, None], (b + size - k)[:, None], (_NODES + 1) / 2)
        return np.exp(ways + betaln(a + k, b + size - k) - betaln(a, b)), quantiles
