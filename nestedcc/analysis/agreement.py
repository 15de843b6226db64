"""Test whether the nested and the full-cohort estimates differ by more than the sampling of controls explains.

If the model is right, the difference is uncorrelated with the cohort's estimate, so its variance is the nested
variance minus the cohort's (Hausman, 1978).
"""

import math
from collections.abc import Iterator

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.core.diagnostics import Diagnostic, diagnostic, warn
from nestedcc.models.fit import Fit, comparable_se

# A sound model gets the remark in at most one run in 20, and the warning in one in 1,000.
_REMARK_BELOW, _WARN_BELOW = 0.05, 0.001
# A difference of two estimated variances is unreliable when it is small, and the fits' rules for ties then matter too.
# A weighted fit's variance is the less reliable, since it cannot allow for an influential person who was not sampled.
_MIN_SHARE_IN_SETS, _MIN_SHARE_IF_WEIGHTED = 0.1, 0.5
_REMARK = (
    "The nested and the full-cohort estimate for {columns} differ by more than the sampling of controls usually "
    "explains. That can be chance. It also happens {cause}."
)
_MISFIT = (
    "if the model does not fit, as when an effect is not linear or changes over time (non-proportional "
    "hazards), because the two fits weight the lack of fit differently"
)
_WEIGHTS = "if the sample does not represent the cohort, or if a few large weights dominate the fit"


def compare_estimates(analysis: Analysis, nested: Fit, cohort: Fit) -> Iterator[Diagnostic]:
    """Test the term whose two estimates differ most. Warn if the evidence is strong, and yield a remark if it is weak.

    The p-value is multiplied by the number of terms (Bonferroni's correction).
    """
    spec, of_nested, of_cohort = analysis.spec, nested.se**2, comparable_se(cohort) ** 2
    share = _MIN_SHARE_IN_SETS if spec.estimator.fits_sets else _MIN_SHARE_IF_WEIGHTED
    variance = np.maximum(of_nested - of_cohort, share * np.maximum(of_nested, of_cohort))
    z = np.abs(nested.coef - cohort.coef) / np.sqrt(variance)
    if not (tested := int(np.isfinite(z).sum())):
        return
    k = int(np.nanargmax(z))
    if (p_value := tested * math.erfc(z[k] / math.sqrt(2))) >= _REMARK_BELOW:
        return
    fields = {"columns": ":".join(sorted(analysis.matrix.columns[k].sources))}
    fields["cause"] = _MISFIT if spec.estimator.fits_sets else _WEIGHTS
    hint = f"For {nested.terms[k]}, the difference is {z[k]:.1f} times its standard error (p = {p_value:.2g}"
    hint += f", allowing for {tested} terms). " if tested > 1 else "). "
    hint += "Try cut() or spline(), or an interaction. " * spec.estimator.fits_sets
    hint += "Do not draw again with another seed: nestedcc replicate shows whether the difference is systematic."
    if p_value < _WARN_BELOW:
        warn("estimates_differ", hint, spec.key, (), False, **fields)
    else:
        yield diagnostic("estimates_differ", _REMARK, hint, **fields)
