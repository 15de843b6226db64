"""Test whether a ratio is the same in all strata."""

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.tables.results import Estimate, with_chi_square, with_note


def homogeneity(residuals: Floats, variances: Floats, smallest: Floats) -> Estimate | None:
    """Test whether all strata have the same ratio, or return None if there are fewer than two strata.

    Tarone's correction makes the test valid at any consistent estimate of the common ratio. `smallest` has each
    stratum's smallest fitted count.
    """
    if len(residuals) < 2:
        return None
    statistic = (residuals**2 / variances).sum() - residuals.sum() ** 2 / variances.sum()
    test = with_chi_square(Estimate(measure="homogeneity"), max(statistic, 0), len(residuals) - 1)
    return with_note(test, "unreliable: many strata expect under 1 in a cell") if is_sparse(smallest) else test


def is_sparse(smallest: Floats) -> bool:
    """Return whether more than a fifth of the strata have a smallest fitted count below 1."""
    return bool(np.mean(smallest < 1) > 0.2)
