"""Compute each person's probability of ever being drawn as a control in risk-set sampling (Samuelsen, 1997)."""

import numpy as np

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.threads import in_parallel
from nestedcc.models.risk_sums import arrange_rows

# A finite replacement for the log of a probability of zero. Its exponential is exactly zero.
_LOG_ZERO = -1000.0


def probabilities_of_being_drawn(risk_sets: RiskSets, cases: Integers, shares: Floats) -> Floats:
    """Compute each person's probability of being drawn as a control in at least one set.

    The set whose case is the spell cases[k] sampled the fraction shares[k] of those who were eligible.

    Sets are drawn independently, so the probability of never being drawn is a product over the risk sets that a person
    is in. Its log is a sum with the form of a cumulative hazard, which the kernels of the Cox fit can compute under any
    matching.
    """
    spells = risk_sets.spells
    layout = arrange_rows(risk_sets, np.ones(len(spells.row), np.bool_))
    log_not_drawn = np.zeros(len(spells.row))
    log_not_drawn[cases] = np.log1p(-shares, out=np.full(len(shares), _LOG_ZERO), where=shares < 1)
    by_query = np.bincount(layout.query, log_not_drawn[layout.cases])
    hazard = np.column_stack([np.zeros(len(by_query)), by_query])
    ones = np.tile([0.0, 1.0], (len(layout.spells), 1))
    sums = in_parallel(lambda block: block.backward(ones[block.rows], hazard[block.queries])[:, 0], layout.blocks)
    return -np.expm1(np.bincount(spells.person[layout.spells], np.concatenate(sums), int(spells.person[-1]) + 1))
