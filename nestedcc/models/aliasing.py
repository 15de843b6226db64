"""Find the columns whose effects the data cannot separate (aliasing, or collinearity), from the information matrix."""

from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Flags
from nestedcc.models.likelihood import Derivatives
from nestedcc.models.model_matrix import Column

# Information below this fraction of its magnitude may be only the rounding error of a million additions.
_ROUNDING_TOLERANCE = 1e-11
_NEGLIGIBLE_SHARE = 1e-5
_MAX_NAMES_LISTED = 5


@dataclass(frozen=True)
class Aliasing:
    """The result of the search for aliased columns.

    Attributes:
        fitted: Marks the columns that get a coefficient in the fit.
        notes: For each column whose coefficient is not reported, by its index, the reason.
    """

    fitted: Flags
    notes: dict[int, str]


def find_aliasing(derivatives: Derivatives, columns: list[Column]) -> Aliasing:
    """Go through the columns in order, and exclude each one that is constant or is explained by earlier columns."""
    size = len(columns)
    scale = np.sqrt(np.where(derivatives.magnitude > 0, derivatives.magnitude, 1))[:size]
    information = derivatives.information[:size, :size] / np.outer(scale, scale)
    fitted = np.zeros(size, np.bool_)
    notes: dict[int, str] = {}
    # Gram-Schmidt: row k is column k minus what the earlier fitted columns explain, scaled to unit information.
    basis = np.zeros((size, size))
    for k, column in enumerate(columns):
        if information[k, k] <= _ROUNDING_TOLERANCE:
            notes[k] = "not estimable: it does not vary within any set"
            continue
        residual = -(basis[:k] @ information[k]) @ basis[:k]
        residual[k] = 1
        unexplained = residual @ information @ residual
        if unexplained > _ROUNDING_TOLERANCE * (residual @ residual):
            fitted[k] = True
            basis[k] = residual / np.sqrt(unexplained)
            continue
        partners = [j for j in range(k) if abs(residual[j]) > _NEGLIGIBLE_SHARE]
        notes[k] = f"not estimable: collinear with {_list_names(partners, columns)}"
        for j in partners:
            # If a factor's last level were dropped, its other levels would be compared with that level instead of
            # the reference. If an interaction were dropped, a main effect would describe a different group.
            if columns[j].sources <= column.sources:
                notes.setdefault(j, f"not estimable: cannot be told apart from {column.name}")
    return Aliasing(fitted, notes)


def _list_names(indexes: list[int], columns: list[Column]) -> str:
    """List the names of the first few of these columns for a note, or name the matching if there are none."""
    more = f" and {len(indexes) - _MAX_NAMES_LISTED} more" if len(indexes) > _MAX_NAMES_LISTED else ""
    return ", ".join(columns[k].name for k in indexes[:_MAX_NAMES_LISTED]) + more or "the matching"
