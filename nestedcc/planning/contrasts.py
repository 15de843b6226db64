"""Compute what one case and its controls contribute to the test of an exposure and to its information."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv, betaln, gammaln

from nestedcc.core.arguments import number, positive
from nestedcc.core.arrays import Floats, Integers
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
        """Return the contribution of a matched set to the score test."""
        size, (null_probs, prevalences) = int(self.controls), self._informative_sets
        null = np.arange(1, size + 1) / (size + 1)
        # The odds ratio changes the probability of a set with k exposed members by these factors.
        probs = null_probs * (1 + (ratio - 1) * null) * ((1 / (1 + (ratio - 1) * prevalences)) @ _WEIGHTS / 2)
        return _score_test(probs, ratio)

    def by_dupont(self, ratio: float) -> Contrast | None:
        """Return a matched set's contribution under Dupont's (1988) model, or None if that model has no such data.

        In it, the correlation is between a case and each of its controls, who are independent given the case.
        """
        p0, q0, phi, size = self.exposed, 1 - self.exposed, self.correlation, int(self.controls)
        # The discordant pairs must have this ratio, which is a quadratic equation in the root of the cases' odds.
        linear = phi * (1 - ratio) * math.sqrt(p0 * q0)
        odds = ((linear + math.sqrt(linear**2 + 4 * q0 * ratio * p0)) / (2 * q0)) ** 2
        p1, q1 = odds / (1 + odds), 1 / (1 + odds)
        covariance = phi * math.sqrt(p1 * q1 * p0 * q0)
        if_exposed, if_not = p0 + covariance / p1, p0 - covariance / q1
        if if_not <= 0 or if_exposed >= 1:
            return None
        k = np.arange(1, size + 1)
        return _score_test(p1 * _binomial(k - 1, size, if_exposed) + q1 * _binomial(k, size, if_not), ratio)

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
            return _binomial(k, size, p0), np.full(len(_NODES), p0)
        a, b = (p * (1 / self.correlation - 1) for p in (p0, 1 - p0))
        quantiles = betaincinv((a + k)[:, None], (b + size - k)[:, None], (_NODES + 1) / 2)
        return np.exp(log_choose + betaln(a + k, b + size - k) - betaln(a, b)), quantiles


def _score_test(probs: Floats, ratio: float) -> Contrast:
    """Sum the score test over the informative sets. `probs` has the probability of 1, 2, ... exposed members."""
    k, size = np.arange(1, len(probs) + 1), len(probs) + 1
    null, true = k / size, k * ratio / (k * ratio + size - k)
    variance = float(probs @ (true * (1 - true)))
    mean, null_sd = abs(float(probs @ (true - null))), math.sqrt(probs @ (null * (1 - null)))
    return Contrast(mean, null_sd, math.sqrt(variance), variance)


def _binomial(k: Integers, size: int, p: float) -> Floats:
    """Return the binomial probability of k successes in `size` trials."""
    log_choose = gammaln(size + 1) - gammaln(k + 1) - gammaln(size - k + 1)
    return np.asarray(np.exp(log_choose + k * math.log(p) + (size - k) * math.log1p(-p)))
