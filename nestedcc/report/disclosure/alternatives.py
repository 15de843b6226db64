"""Find the cheapest way to change some counts so that all their equations still hold, as an integer program."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

# A linear combination of unknowns, as the factor of each.
Form: TypeAlias = dict[Hashable, int]

# A change that costs nothing is still kept small, so that the program has a bounded solution.
_LEAST_COST = 1e-3
# Small changes are enough, and a narrow range keeps the search short. It is multiplied by the largest factor.
_MAX_CHANGE = 4
# Any solution protects the count, so the search stops at one that is near the cheapest.
_OPTIONS = {"mip_rel_gap": 0.2, "node_limit": 50}


class Unknown(NamedTuple):
    """The changes that are allowed to one count.

    Attributes:
        low: The least change.
        high: The greatest change.
        cost: The cost of each unit of change outside the range from `free_low` to `free_high`.
    """

    low: float
    high: float
    cost: float
    free_low: int
    free_high: int


def find_alternative(unknowns: Mapping[Hashable, Unknown], equations: Sequence[Form], target: Form) -> Form | None:
    """Return the cheapest whole changes that keep each of the `equations` at zero but change `target`, if any do."""
    # SciPy is slow to import, and few studies need it.
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    index, size = {name: k for k, name in enumerate(unknowns)}, len(unknowns)
    low, high, cost, free_low, free_high = np.array(list(unknowns.values()), np.float64).T
    # The variables are the change in each count, followed by how far that is outside its free range.
    entries = [
        (row, index[name], factor) for row, form in enumerate([*equations, target]) for name, factor in form.items()
    ]
    rows, columns, factors = np.array(entries, np.int32).T
    forms, one = (
        sparse.csr_matrix((factors, (rows, columns)), (len(equations) + 1, 2 * size), float),
        sparse.identity(size),
    )
    fixed = [
        LinearConstraint(sparse.hstack([one, one]), lb=free_low),
        LinearConstraint(sparse.hstack([one, -one]), ub=free_high),
    ]
    limit = _MAX_CHANGE * np.abs(factors).max()
    bounds = Bounds(np.append(low.clip(-limit), np.zeros(size)), np.append(high, np.full(size, limit)).clip(max=limit))
    objective, is_whole = np.append(np.zeros(size), cost + _LEAST_COST), np.repeat([1, 0], size)
    best, zeros = None, np.zeros(len(equations))
    for least, most in ((1, np.inf), (-np.inf, -1)):
        constraints = [LinearConstraint(forms, np.append(zeros, least), np.append(zeros, most)), *fixed]
        result = milp(objective, integrality=is_whole, bounds=bounds, constraints=constraints, options=dict(_OPTIONS))
        if result.x is not None and (best is None or result.fun < best.fun):
            best = result
        if best is not None and best.x[size:] @ cost < _LEAST_COST:
            break
    if best is None:
        return None
    return {name: change for name, k in index.items() if (change := round(best.x[k]))}
