"""Which columns the data cannot tell apart, judged from the information."""

from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Flags
from nestedcc.models.likelihood import Derivatives
from nestedcc.models.model_matrix import Column

# Information below this share of its magnitude may be no more than the rounding of a million additions.
_INDISTINCT = 1e-11
_NEGLIGIBLE_SHARE = 1e-5
_MOST_NAMED = 5


@dataclass(frozen=True)
class Aliasing:
    """`fitted` marks the columns that get a coefficient. `notes` says why a column shows none."""

    fitted: Flags
    notes: dict[int, str]


def find_aliasing(at: Derivatives, columns: list[Column]) -> Aliasing:
    """Take the columns in order, and set aside each that the earlier ones explain."""
    size = len(columns)
    scale = np.sqrt(np.where(at.magnitude > 0, at.magnitude, 1))[:size]
    information = at.information[:size, :size] / np.outer(scale, scale)
    fitted = np.zeros(size, np.bool_)
    notes: dict[int, str] = {}
    # Gram-Schmidt: row k is column k less what the fitted columns before it explain, at unit information.
    basis = np.zeros((size, size))
    for k, column in enumerate(columns):
        if information[k, k] <= _INDISTINCT:
            notes[k] = "not estimable: it does not vary within any set"
            continue
        residual = -(basis[:k] @ information[k]) @ basis[:k]
        residual[k] = 1
        left = residual @ information @ residual
        if left > _INDISTINCT * (residual @ residual):
            fitted[k] = True
            basis[k] = residual / np.sqrt(left)
            continue
        partners = [j for j in range(k) if abs(residual[j]) > _NEGLIGIBLE_SHARE]
        notes[k] = f"not estimable: collinear with {_names(partners, columns)}"
        for j in partners:
            # Without its last level, the rest of a factor would be compared with that level, not with the
            # reference in their names. Without an interaction, a main effect would be another group's.
            if columns[j].sources <= column.sources:
                notes.setdefault(j, f"not estimable: cannot be told apart from {column.name}")
    return Aliasing(fitted, notes)


def _names(indexes: list[int], columns: list[Column]) -> str:
    more = f" and {len(indexes) - _MOST_NAMED} more" if len(indexes) > _MOST_NAMED else ""
    return ", ".join(columns[k].name for k in indexes[:_MOST_NAMED]) + more or "the matching"
