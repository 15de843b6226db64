"""Evaluate the basis of a natural (restricted) cubic spline. Importing SciPy's would take longer than most fits."""

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.compiled import kernel


class NaturalSpline:
    """The natural cubic splines that are 1 at one of the `knots` and 0 at the others, except that of the first knot."""

    def __init__(self, knots: Floats) -> None:
        gaps, heights = np.diff(knots)[:, None], np.eye(len(knots))[:, 1:]
        slopes, inner = np.diff(heights, axis=0) / gaps, gaps[1:-1, 0]
        # The first derivative is continuous at the inner knots, and the second derivative is zero at the outer ones.
        system = np.diag(2 * (gaps[:-1] + gaps[1:])[:, 0]) + (np.diag(inner, 1) + np.diag(inner, -1))[: len(gaps) - 1]
        second = np.zeros_like(heights)
        second[1:-1] = np.linalg.solve(system, 6 * np.diff(slopes, axis=0))
        first = slopes - gaps * (2 * second[:-1] + second[1:]) / 6
        last = slopes[-1] + gaps[-1] * second[-2] / 6
        # Piece k has a polynomial in the distance from origins[k]. The first and the last piece are straight lines.
        self._knots, self._origins = knots, np.append(knots[0], knots)
        self._polynomials = np.zeros((len(knots) + 1, len(gaps), 4))
        self._polynomials[1:-1] = np.stack(
            [heights[:-1], first, second[:-1] / 2, np.diff(second, axis=0) / gaps / 6], 2
        )
        self._polynomials[0, :, 1] = first[0]
        self._polynomials[-1, :, 0], self._polynomials[-1, :, 1] = heights[-1], last

    def __call__(self, values: Floats) -> Floats:
        """Return an array for each spline, with its height at each of the values."""
        heights = np.empty((len(self._knots) - 1, len(values)))
        _evaluate(values.copy(), self._origins, self._polynomials, heights)
        return heights


@kernel
def _evaluate(values: Floats, origins: Floats, polynomials: Floats, heights: Floats) -> None:
    for i in range(len(values)):
        piece = 0
        for k in range(1, len(origins)):
            piece += origins[k] <= values[i]
        x = values[i] - origins[piece]
        for j in range(len(heights)):
            terms = polynomials[piece, j]
            heights[j, i] = terms[0] + x * (terms[1] + x * (terms[2] + x * terms[3]))
