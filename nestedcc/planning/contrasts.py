"""Compute what one case and its controls contribute to the test of an exposure and to its information."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv, betaln, gammaln

from nestedcc.core.arguments import number, positive
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError

_MAX_CONTROLS = 10_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@dataclass(frozen=True)
class Contrast:
    """A Contrast is the contribution of one case and its controls to the test statistic.

    Attributes:
        mean: The absolute value of the statistic's mean.
        null_sd: Its standard deviation as the test assumes it, under the null hypothesis.
        sd: Its true standard deviation.
        information: The Fisher information about the log odds ratio.
    """

    mean: float
    null_sd: float
    sd: float
    information: float


@dataclass(frozen=True)
class PlannedSample:
    """A PlannedSample describes the exposure and the controls of a study. Its fields are as for `cases_needed`."""

    exposed: float
    controls: float
    matched: bool
    correlation: float

    @classmethod
    def checked(cls, exposed: Any, controls: Any, matched: Any, correlation: Any) -> "PlannedSample":
        """Check a caller's arguments, and return the sample that they describe."""
        controls = positive("controls", controls)
        if not isinstance(matched, bool):
            raise InputError(f"matched is {matched!r}. Give True or False.")
        if matched and (controls % 1 or controls > _MAX_CONTROLS):
            raise InputError(f"controls is {controls:g}. Matched sets need a whole number, up to {_MAX_CONTROLS:,}.")
        correlation = number("correlation", correlation, -math.ulp(0), 1, "a number from 0 to below 1, such as 0.2")
        if correlation and not matched:
            raise InputError("correlation is between a case and its matched control, so it needs matched sets.")
        exposed = number("exposed", exposed, 1e-7, 1 - 1e-7, "a fraction between 0 and 1, such as 0.3")
        return cls(exposed, controls, matched, correlation)

    def at(self, ratio: float) -> Contrast:
        """Return the contribution of one case and its controls at this odds ratio."""
        return self._matched(ratio) if self.matched else self._unmatched(ratio)

    def among_cases(self, ratio: float) -> float:
        """Return the proportion of cases who are exposed at this odds ratio."""
        return ratio * self.exposed / (1 + (ratio - 1) * self.exposed)

    def _unmatched(self, ratio: float) -> Contrast:
        """Return the contribution to the arcsine test of two proportions.

        For a proportion p among n people, arcsin(sqrt(p)) has the variance 1 / (4n), whatever p is.
        """
        cases, controls = self.among_cases(ratio), self.exposed
        sd = math.sqrt(1 + 1 / self.controls) / 2
        of_cases, of_controls = cases * (1 - cases), self.controls * controls * (1 - controls)
        gap = abs(math.asin(math.sqrt(cases)) - math.asin(math.sqrt(controls)))
        return Contrast(gap, sd, sd, of_cases * of_controls / (of_cases + of_controls))

    def _matched(self, ratio: float) -> Contrast:
        """Return the contribution to the score test, summed over each informative number k of exposed members."""
        size, (null_probs, prevalences) = int(self.controls), self._informative_sets
        k = np.arange(1, size + 1)
        null, true = k / (size + 1), k * ratio / (k * ratio + size + 1 - k)
        # The odds ratio changes the probability of a set with k exposed members by these factors.
        probs = null_probs * (1 + (ratio - 1) * null) * ((1 / (1 + (ratio - 1) * prevalences)) @ _WEIGHTS / 2)
        variance = float(probs @ (true * (1 - true)))
        mean, null_sd = abs(float(probs @ (true - null))), math.sqrt(probs @ (null * (1 - null)))
        return Contrast(mean, null_sd, math.sqrt(variance), variance)

    @cached_property
    def _informative_sets(self) -> tuple[Floats, Floats]:
        """Return the probability of each k under the null hypothesis, and quantiles of the prevalence in such sets.

        k is the number of exposed members in a set. With a correlation, the prevalence of exposure varies between the
        sets, and has a beta distribution.
        """
        size, p0 = int(self.controls) + 1, self.exposed
        k = np.arange(1, size)
        log_choose = gammaln(size + 1) - gammaln(k + 1) - gammaln(size - k + 1)
        if self.correlation < 1e-7:
            return np.exp(log_choose + k * math.log(p0) + (size - k) * math.log1p(-p0)), np.full(len(_NODES), p0)
        a, b = (p * (1 / self.correlation - 1) for p in (p0, 1 - p0))
        quantiles = betaincinv((a + k)[:, None], (b + size - k)[:, None], (_NODES + 1) / 2)
        return np.exp(log_choose + betaln(a + k, b + size - k) - betaln(a, b)), quantiles
