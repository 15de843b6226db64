"""From a likelihood to a Fit: what can be estimated is, and the rest is named."""

import numpy as np

from nestedcc.arrays import Floats
from nestedcc.errors import InputError
from nestedcc.models.aliasing import find_aliasing
from nestedcc.models.design import Design
from nestedcc.models.fit import Fit
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.newton import Curvature, Maximum, maximise

# Each probe costs one more pass over the data.
_MOST_PROBED = 20


def estimate(likelihood: Likelihood, design: Design, counts: dict[str, int], measure: str, level: float) -> Fit:
    """`likelihood` takes a coefficient for each column of the design's matrix, the offset's included."""
    size = len(design.columns)
    fixed = np.zeros(design.width)
    fixed[size:] = 1
    with np.errstate(all="ignore"):
        null = likelihood(fixed)
    if not np.isfinite(null.information).all():
        raise InputError("The model's values are so large that their squares overflow. Give them in larger units.")
    aliasing = find_aliasing(null, design.columns)
    free = np.flatnonzero(aliasing.fitted)

    def narrowed(at: Derivatives) -> Derivatives:
        return Derivatives(at.value, at.score[free], at.information[np.ix_(free, free)], at.magnitude[free])

    def of_free(coef: Floats) -> Derivatives:
        full = fixed.copy()
        full[free] = coef
        with np.errstate(all="ignore"):
            return narrowed(likelihood(full))

    coef, covariance = np.full(size, np.nan), np.full((size, size), np.nan)
    statistics: dict[str, float | None] = dict.fromkeys(["likelihood ratio", "wald", "score"])
    notes, value = aliasing.notes, null.value
    if not counts["cases"]:
        notes = dict.fromkeys(range(size), "not estimable: no case has both a control and values for the model")
    if len(free):
        null = narrowed(null)
        maximum = maximise(of_free, null)
        coef[free], covariance[np.ix_(free, free)] = maximum.coef, maximum.covariance
        notes = {int(free[k]): note for k, note in _failures(maximum, of_free).items()} | notes
        statistics["score"] = Curvature(null, null).decrement
        value = maximum.at.value if maximum.converged else np.nan
        if maximum.converged:
            statistics["likelihood ratio"] = max(2 * (value - null.value), 0.0)
        if maximum.converged and not maximum.runaway.any():
            statistics["wald"] = float(maximum.coef @ maximum.at.information @ maximum.coef)

    withheld = list(notes)
    coef[withheld] = covariance[withheld, :] = covariance[:, withheld] = np.nan
    return Fit(
        terms=[column.name for column in design.columns],
        coef=coef,
        covariance=covariance,
        log_likelihood=float(value),
        null_log_likelihood=float(null.value),
        counts=counts,
        _notes=[notes.get(k) for k in range(size)],
        _statistics=statistics,
        _df=len(free),
        _measure=measure,
        _level=level,
    )


def _failures(maximum: Maximum, likelihood: Likelihood) -> dict[int, str]:
    if not maximum.converged:
        return dict.fromkeys(range(len(maximum.coef)), "not estimable: the fit did not converge")
    runaway = np.flatnonzero(maximum.runaway).tolist()
    notes = {}
    for k in runaway:
        limit = "infinity" if maximum.coef[k] > 0 else "zero"
        notes[k] = f"infinite coefficient (separation): the ratio tends to {limit}"
        if 1 < len(runaway) <= _MOST_PROBED:
            # If the likelihood is as high without it, this term does none of the separating.
            without = np.where(np.arange(len(maximum.coef)) == k, 0, maximum.coef)
            if likelihood(without).value > maximum.at.value - 1e-7:
                notes[k] = "not estimable: separation by other terms leaves no information on it"
    return notes
