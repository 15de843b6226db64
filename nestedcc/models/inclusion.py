"""Each person's chance of ever being drawn as a control in risk-set sampling (Samuelsen, 1997)."""

import numpy as np

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.threads import in_parallel
from nestedcc.models.risk_sums import arrange_rows

# The log of no chance at all, kept finite. Its exponential is zero.
_NEVER = -1000.0


def probabilities_of_being_drawn(risk_sets: RiskSets, cases: Integers, shares: Floats) -> Floats:
    """For each person. The set of the spell cases[k] took the share shares[k] of those who were eligible.

    Sets are independent, so the chance of escaping them all is a product over the risk sets that a person is in.
    As a sum of logs, that is a cumulative hazard, which the cohort fit's kernels give under any matching.
    """
    spells = risk_sets.spells
    layout = arrange_rows(risk_sets, np.ones(len(spells.row), np.bool_))
    escape = np.zeros(len(spells.row))
    escape[cases] = np.log1p(-shares, out=np.full(len(shares), _NEVER), where=shares < 1)
    by_query = np.bincount(layout.query, escape[layout.cases])
    hazard = np.column_stack([np.zeros(len(by_query)), by_query])
    ones = np.tile([0.0, 1.0], (len(layout.spells), 1))
    sums = in_parallel(lambda shard: shard.backward(ones[shard.rows], hazard[shard.queries]), layout.shards)
    return -np.expm1(np.bincount(spells.person[layout.spells], np.concatenate(sums), int(spells.person[-1]) + 1))
