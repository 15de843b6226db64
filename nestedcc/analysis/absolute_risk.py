"""Estimate each profile's absolute risk for [models.NAME.risk], from the sets and from the whole cohort."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale, as_time, rounded
from nestedcc.core.arrays import Flags, Integers, run_starts
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.formatting import round_values
from nestedcc.models.absolute_risk import Steps, absolute_risk, coefficients, sampled_sums
from nestedcc.models.cox import PartialLikelihood
from nestedcc.models.fit import Fit
from nestedcc.reading.values import is_dated
from nestedcc.study.durations import in_units
from nestedcc.study.model_keys import Risk

# The fraction of a period that may lie outside all follow-up before a note says that the risk is too low.
_MAX_UNOBSERVED = 0.01
_MAX_AGE = 120
_CURVE_POINTS = 31
_TOO_LOW = "too low: no one in the stratum is followed for part of this period"


@dataclass(frozen=True)
class _Cases:
    """All the cases of the cohort. People known to have a missing value count neither as cases nor as at risk.

    Attributes:
        spells: The spell of each case.
        at_risk: The size of each case's risk set.
        has_step: Whether the case contributes a step to the estimated cumulative hazard.
    """

    spells: Spells
    at_risk: Integers
    has_step: Flags

    def factor(self, stratum: int, start: float, time: float) -> float:
        """Return the factor that scales up a cumulative hazard to allow for cases without a step.

        It is the period's crude cumulative hazard from all of its cases, divided by that from the cases with a step.
        """
        within = (self.spells.stratum == stratum) & (self.spells.stop > start) & (self.spells.stop <= time)
        total, with_step = (float((1 / self.at_risk[mask]).sum()) for mask in (within, within & self.has_step))
        return total / with_step if with_step else math.inf if total else 1.0


def risk_period(risk: Risk, scale: Scale) -> tuple[float, list[float]]:
    """Return the start of the risk period and the requested times, as numbers on the study's time scale."""
    start = -np.inf if risk.start is None else _on_scale(risk.start, scale, "from")
    times = [_on_scale(time, scale, "times") for time in risk.times]
    if min(times) <= start:
        raise InputError(f"risk: times must be later than from ({risk.start}). They are points on the time scale.")
    return start, times


def risk_curves(analysis: Analysis, risk: Risk, fits: Mapping[str, Fit]) -> pl.DataFrame:
    """Estimate the absolute risks at the requested times, and at evenly spaced times up to them for the curves.

    In the result, `asked` marks the requested times, and `cases` is the number of cases up to each time.
    """
    spells = analysis.in_memory.spells
    start, times = risk_period(risk, spells.scale)
    if spells.scale.dated and all(isinstance(time, int | float) and time <= _MAX_AGE for time in risk.times):
        warn("time_in_days.risk", 'Write times such as "5y" or "90d".', f"{analysis.spec.key}.risk")
    steps = {kind: _steps(analysis, kind, fit) for kind, fit in fits.items() if fit.counts["cases"]}
    rows = [
        {"model": analysis.spec.name, "analysis": kind, "profile": label, "from": start, **numbers}
        for kind, fit in fits.items()
        for label, profile in risk.profiles.items()
        for numbers in _risks(analysis, profile, steps.get(kind), fit, start, times)
    ]
    if any(row["asked"] and row["note"] == _TOO_LOW for row in rows):
        warn("risk_beyond_follow_up", "See the note on those risks.", f"{analysis.spec.key}.risk")
    numbers = dict.fromkeys(["from", "time", "risk", "lower", "upper", "cumulative_hazard", "se"], pl.Float64)
    texts = dict.fromkeys(["model", "analysis", "profile", "note"], pl.String)
    return pl.DataFrame(rows, schema={**texts, **numbers, "asked": pl.Boolean, "cases": pl.Int64})


def _risks(
    analysis: Analysis,
    profile: Mapping[str, Any],
    hazard: tuple[Steps, _Cases] | None,
    fit: Fit,
    start: float,
    times: list[float],
) -> Iterator[dict[str, Any]]:
    """Check one profile against the model, and yield its risk at each requested time and each point of its curve.

    `hazard` is the result of `_steps`, or None if the fit has no cases.
    """
    matrix, sample = analysis.matrix, analysis.sample
    match, spells = analysis.spec.study.sampling.match, analysis.in_memory.spells
    profile_row = pl.DataFrame([_as_column_type(sample.frame[name], value) for name, value in profile.items()])
    for name in matrix.unknown_levels(profile_row):
        raise InputError(f"risk: {profile[name]!r} is not a level of {name!r} in the model. Correct the profile.")
    values = matrix.values(profile_row, slice(None))[:, 0]
    if not np.isfinite(values).all():
        raise InputError(f"risk: the model has no value at {dict(profile)}. Correct the profile.")
    is_peer = np.ones(sample.frame.height, np.bool_)
    for name in match:
        column = sample.frame[name].dt.date() if is_dated(sample.frame[name]) else sample.frame[name]
        is_peer &= (column == profile_row[name]).to_numpy()
    if not is_peer.any():
        stratum = ", ".join(f"{name} = {profile[name]!r}" for name in match)
        raise InputError(f"risk: no case has {stratum}, so that stratum has no rate. Correct the profile.")

    stratum_number = sample.spells.stratum[is_peer.argmax()]
    peers = matrix.values(sample.frame, np.flatnonzero(is_peer & matrix.complete(sample.frame)))
    # A term without a coefficient does not matter if everyone in the stratum has the same value of it as the profile.
    unknown = [term for k, term in enumerate(fit.terms) if np.isnan(fit.coef[k]) and (peers[k] != values[k]).any()]
    in_stratum = spells.stratum == stratum_number
    earliest, latest = spells.start[in_stratum].min(), spells.stop[in_stratum].max()
    since = earliest if np.isinf(start) else start

    def risk_by(time: float) -> dict[str, Any]:
        if unknown or hazard is None:
            return {"note": f"not estimable: the model has no coefficient for {', '.join(unknown or fit.terms)}"}
        steps, factor = hazard[0], hazard[1].factor(stratum_number, start, time)
        if math.isinf(factor):
            return {"note": "not estimable: no case of this period has a set and values"}
        within = (steps.stratum == stratum_number) & (steps.time > start) & (steps.time <= time)
        note = None if within.any() else "no case in this period"
        if max(time - latest, 0) + max(earliest - since, 0) > _MAX_UNOBSERVED * abs(time - since):
            note = _TOO_LOW
        numbers = absolute_risk(steps, within, values, fit, analysis.spec.keys.level, factor)
        if not all(number is None or math.isfinite(number) for number in numbers.values()):
            numbers, note = {}, "not estimable: the profile lies too far outside the data"
        return {**numbers, "note": note, "cases": int(within.sum())}

    # Without `from`, a curve starts on a round number, and not at one person's entry.
    first = since if np.isfinite(start) else round_values(since, max(*times, since))[0][0]
    for k, time in enumerate([*times, *np.linspace(first, max(times), _CURVE_POINTS).tolist()]):
        yield risk_by(time) | {"time": time, "asked": k < len(times)}


def _cases_of_cohort(analysis: Analysis) -> _Cases:
    """Collect the cases of the cohort and the sizes of their risk sets."""
    risk_sets = analysis.in_memory.risk_sets
    spells = risk_sets.spells
    is_counted = np.ones(len(spells.row), np.bool_)
    if analysis.spec.covers_cohort:
        is_counted = analysis.matrix.complete(analysis.in_memory.rows.frame)[spells.row]
    kept = is_counted[risk_sets.cases]
    cases = spells.take(risk_sets.cases[kept])
    return _Cases(cases, risk_sets.sizes(is_counted)[kept], np.ones(len(cases.row), np.bool_))


def _steps(analysis: Analysis, kind: str, fit: Fit) -> tuple[Steps, _Cases]:
    """Compute the steps of the cumulative hazard for the "nested" or "cohort" fit, and mark the cases with a step."""
    matrix, coef, all_cases = analysis.matrix, coefficients(fit, analysis.matrix.width), _cases_of_cohort(analysis)
    if kind == "cohort":
        likelihood = PartialLikelihood(analysis.in_memory.rows.frame, matrix, analysis.in_memory.risk_sets, "breslow")
        cases = analysis.in_memory.rows.spells.take(likelihood.cases)
        return Steps(cases.stop, cases.stratum, *likelihood.risk_sets_at(coef)), all_cases
    draw, analysed, sample = analysis.members.draw, analysis.analysed, analysis.sample
    set_id, is_case, complete = draw.set_id[analysed], sample.spells.is_case, matrix.complete(sample.frame)
    rows = np.flatnonzero(complete & (np.bincount(set_id, is_case & complete)[set_id] > 0))
    starts = run_starts(set_id[rows])
    set_index, cases = np.cumsum(starts) - 1, sample.spells.take(rows[starts])
    by_person = np.argsort(all_cases.spells.person)
    case_index = by_person[np.searchsorted(all_cases.spells.person, cases.person, sorter=by_person)]
    # The members who remain in a set represent its whole risk set, at the size that it has in the current cohort.
    draw_weight = draw.weight if analysis.spec.design.weights_are_offsets else None
    shares = np.ones(len(rows)) if draw_weight is None else draw_weight[rows]
    weight = shares * (all_cases.at_risk[case_index] / np.bincount(set_index, shares))[set_index]
    all_cases = replace(all_cases, has_step=np.bincount(case_index, minlength=len(by_person)) > 0)
    if without_step := len(by_person) - len(case_index):
        hint = "This is valid only if such cases, and any controls with missing values, are like the others."
        warn("risk_scaled_up", hint, f"{analysis.spec.key}.risk", cases=without_step)
    sums = sampled_sums(matrix.values(sample.frame, rows).T, weight, set_id[rows], coef)
    return Steps(cases.stop, cases.stratum, *sums), all_cases


def _on_scale(time: float | date | str, scale: Scale, key: str) -> float:
    """Convert a time from the study file to a number on the time scale. `key` names its key, for errors."""
    is_calendar = scale.dated and scale.zero is None
    if isinstance(time, date) != is_calendar:
        expected = "a date" if is_calendar else 'a duration such as "50y"' if scale.dated else "a number"
        raise InputError(f"risk.{key} has {time}, but a time on this study's scale is {expected}.")
    if isinstance(time, str):
        return in_units(time, dated=scale.dated, key=f"risk.{key}")
    return as_time(time) if scale.dated else float(rounded(np.array([as_time(time)]), scale.magnitude)[0])


def _as_column_type(column: pl.Series, value: Any) -> pl.Series:
    """Convert a profile's value to a series of this column's type. A fraction for an integer column stays a float."""
    is_quantity = column.dtype.is_numeric() or column.dtype == pl.Boolean
    raw = pl.Series(column.name, [float(value) if is_quantity and isinstance(value, Real) else str(value)])
    if is_dated(column):
        return raw.str.to_date("%Y-%m-%d", strict=False)
    typed = raw.cast(column.dtype, strict=False) if is_quantity == raw.dtype.is_numeric() else raw.clear(1)
    if typed.has_nulls() and not raw.dtype.is_numeric():
        example = column.drop_nulls().first()
        raise InputError(f"risk: {value!r} is not a value of {column.name!r}, whose values are like {example!r}.")
    return typed if column.dtype.is_float() or not is_quantity or (typed.cast(pl.Float64) == raw).any() else raw
