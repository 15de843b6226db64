"""Reweight the people who were measured, so that they also represent those whose measurements are missing."""

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn

# With many small strata, a few always lose everyone. So few do not affect the estimates.
_MAX_UNREPRESENTED = 0.02


def response_weights(cell: Integers, is_sampled: Flags, is_measured: Flags) -> Floats:
    """Return each person's number of sampled people in their cell, divided by the number of those who were measured.

    The result is zero for a person who was not both sampled and measured. `cell` is numbered from 0.
    """
    used, weights = is_sampled & is_measured, np.zeros(len(cell))
    weights[used] = np.bincount(cell[is_sampled])[cell[used]] / np.bincount(cell[used])[cell[used]]
    return weights


def warn_if_unrepresented(stratum: Integers, size: Floats, is_measured: Flags, people: str) -> None:
    """Warn if the strata in which no one was measured hold more than a small part of these `people`.

    The arrays have an entry for each sampled person, and `size` is the number of people whom that person represents.
    """
    is_lost = np.bincount(stratum, is_measured)[stratum] == 0
    if (lost := size[is_lost].sum()) > _MAX_UNREPRESENTED * size.sum():
        hint = "Measure some of them, or leave those strata out with an [[exclude]]."
        warn("stratum_not_measured", hint, share=float(lost / size.sum()), people=people)
