"""[models.NAME.risk]: each profile's absolute risk, from the sets and from the whole cohort."""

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

# The share of a period that may lie beyond all follow-up without remark.
_UNSEEN = 0.01
_OLDEST = 120
_POINTS = 31
_TOO_LOW = "too low: no one in the stratum is followed for part of this period"


@dataclass(frozen=True)
class _Cases:
    """All the cohort's, with the size of each one's risk set. People known to lack a value count in neither."""

    spells: Spells
    at_risk: Integers
    has_step: Flags

    def factor(self, stratum: int, start: float, time: float) -> float:
        """The period's crude hazard from all of its cases, over that from those with a step."""
        within = (self.spells.stratum == stratum) & (self.spells.stop > start) & (self.spells.stop <= time)
        whole, seen = (float((1 / self.at_risk[own]).sum()) for own in (within, within & self.has_step))
        return whole / seen if seen else math.inf if whole else 1.0


def period_of(risk: Risk, scale: Scale) -> tuple[float, list[float]]:
    """Its start and its times, on the scale."""
    start = -np.inf if risk.start is None else _on_scale(risk.start, scale, "from")
    times = [_on_scale(time, scale, "times") for time in risk.times]
    if min(times) <= start:
        raise InputError(f"risk: times must be later than from ({risk.start}). They are points on the time scale.")
    return start, times


def risk_curves(analysis: Analysis, risk: Risk, fits: Mapping[str, Fit]) -> pl.DataFrame:
    """Estimate the risks at the times `asked` for and on the way to them, each with its number of `cases` so far."""
    spells = analysis.in_memory.spells
    start, times = period_of(risk, spells.scale)
    if spells.scale.dated and all(isinstance(own, int | float) and own <= _OLDEST for own in risk.times):
        warn("time_in_days.risk", 'Write times such as "5y" or "90d".', f"{analysis.spec.key}.risk")
    steps = {kind: _steps(analysis, kind, fit) for kind, fit in fits.items() if fit.counts["cases"]}
    rows = [
        {"model": analysis.spec.name, "analysis": kind, "profile": label, "from": start, **numbers}
        for kind, fit in fits.items()
        for label, profile in risk.profiles.items()
        for numbers in _risks(analysis, profile, steps.get(kind), fit, start, times)
    ]
    if any(row["asked"] and row["note"] == _TOO_LOW for row in rows):
        warn("risk_beyond_follow_up", "See their note.", f"{analysis.spec.key}.risk")
    numbers = dict.fromkeys(["from", "time", "risk", "lower", "upper", "cumulative_hazard", "se"], pl.Float64)
    texts = dict.fromkeys(["model", "analysis", "profile", "note"], pl.String)
    return pl.DataFrame(rows, schema={**texts, **numbers, "asked": pl.Boolean, "cases": pl.Int64})


def _risks(
    analysis: Analysis,
    profile: Mapping[str, Any],
    found: tuple[Steps, _Cases] | None,
    fit: Fit,
    start: float,
    times: list[float],
) -> Iterator[dict[str, Any]]:
    design, listed = analysis.matrix, analysis.sample
    match, spells = analysis.spec.study.sampling.match, analysis.in_memory.spells
    given = pl.DataFrame([_like(listed.frame[name], value) for name, value in profile.items()])
    for name in design.unknown_levels(given):
        raise InputError(f"risk: {profile[name]!r} is not a level of {name!r} in the model. Correct the profile.")
    values = design.values(given, slice(None))[:, 0]
    if not np.isfinite(values).all():
        raise InputError(f"risk: the model has no value at {dict(profile)}. Correct the profile.")
    alike = np.ones(listed.frame.height, np.bool_)
    for name in match:
        own = listed.frame[name].dt.date() if is_dated(listed.frame[name]) else listed.frame[name]
        alike &= (own == given[name]).to_numpy()
    if not alike.any():
        stratum = ", ".join(f"{name} = {profile[name]!r}" for name in match)
        raise InputError(f"risk: no case has {stratum}, so that stratum has no rate. Correct the profile.")

    stratum_number = listed.spells.stratum[alike.argmax()]
    peers = design.values(listed.frame, np.flatnonzero(alike & design.complete(listed.frame)))
    # A term without a coefficient does no harm if the whole stratum has the profile's value of it.
    open_terms = [term for k, term in enumerate(fit.terms) if np.isnan(fit.coef[k]) and (peers[k] != values[k]).any()]
    in_stratum = spells.stratum == stratum_number
    earliest, latest = spells.start[in_stratum].min(), spells.stop[in_stratum].max()
    since = earliest if np.isinf(start) else start

    def by(time: float) -> dict[str, Any]:
        if open_terms or found is None:
            return {"note": f"not estimable: the model has no coefficient for {', '.join(open_terms or fit.terms)}"}
        steps, factor = found[0], found[1].factor(stratum_number, start, time)
        if math.isinf(factor):
            return {"note": "not estimable: no case of this period has a set and values"}
        within = (steps.stratum == stratum_number) & (steps.time > start) & (steps.time <= time)
        note = None if within.any() else "no case in this period"
        if max(time - latest, 0) + max(earliest - since, 0) > _UNSEEN * abs(time - since):
            note = _TOO_LOW
        numbers = absolute_risk(steps, within, values, fit, analysis.spec.keys.level, factor)
        if not all(own is None or math.isfinite(own) for own in numbers.values()):
            numbers, note = {}, "not estimable: the profile lies too far outside the data"
        return {**numbers, "note": note, "cases": int(within.sum())}

    # Without `from`, a curve starts on a round number, and not at one person's entry.
    first = since if np.isfinite(start) else round_values(since, max(*times, since))[0][0]
    for k, time in enumerate([*times, *np.linspace(first, max(times), _POINTS).tolist()]):
        yield by(time) | {"time": time, "asked": k < len(times)}


def _cases_of_cohort(analysis: Analysis) -> _Cases:
    risk_sets = analysis.in_memory.risk_sets
    spells = risk_sets.spells
    counts = np.ones(len(spells.row), np.bool_)
    if analysis.spec.covers_cohort:
        counts = analysis.matrix.complete(analysis.in_memory.rows.frame)[spells.row]
    kept = counts[risk_sets.cases]
    cases = spells.take(risk_sets.cases[kept])
    return _Cases(cases, risk_sets.sizes(counts)[kept], np.ones(len(cases.row), np.bool_))


def _steps(analysis: Analysis, kind: str, fit: Fit) -> tuple[Steps, _Cases]:
    design, coef, everyone = analysis.matrix, coefficients(fit, analysis.matrix.width), _cases_of_cohort(analysis)
    if kind == "cohort":
        likelihood = PartialLikelihood(analysis.in_memory.rows.frame, design, analysis.in_memory.risk_sets, "breslow")
        cases = analysis.in_memory.rows.spells.take(likelihood.cases)
        return Steps(cases.stop, cases.stratum, *likelihood.risk_sets_at(coef)), everyone
    draw, analysed, listed = analysis.members.draw, analysis.analysed, analysis.sample
    set_id, is_case, complete = draw.set_id[analysed], listed.spells.is_case, design.complete(listed.frame)
    rows = np.flatnonzero(complete & (np.bincount(set_id, is_case & complete)[set_id] > 0))
    starts = run_starts(set_id[rows])
    number, cases = np.cumsum(starts) - 1, listed.spells.take(rows[starts])
    by_person = np.argsort(everyone.spells.person)
    place = by_person[np.searchsorted(everyone.spells.person, cases.person, sorter=by_person)]
    # Whoever is left in a set stands for its whole risk set, as that is today.
    shares = (
        draw.weight[rows]
        if analysis.spec.design.weights_are_offsets and draw.weight is not None
        else np.ones(len(rows))
    )
    weight = shares * (everyone.at_risk[place] / np.bincount(number, shares))[number]
    everyone = replace(everyone, has_step=np.bincount(place, minlength=len(by_person)) > 0)
    if lacking := len(by_person) - len(place):
        hint = "That is right only if such cases, and any controls without values, are like the others."
        warn("risk_scaled_up", hint, f"{analysis.spec.key}.risk", cases=lacking)
    sums = sampled_sums(design.values(listed.frame, rows).T, weight, set_id[rows], coef)
    return Steps(cases.stop, cases.stratum, *sums), everyone


def _on_scale(time: float | date | str, scale: Scale, key: str) -> float:
    is_calendar = scale.dated and scale.zero is None
    if isinstance(time, date) != is_calendar:
        expected = "a date" if is_calendar else 'a duration such as "50y"' if scale.dated else "a number"
        raise InputError(f"risk.{key} has {time}, but a time on this study's scale is {expected}.")
    if isinstance(time, str):
        return in_units(time, dated=scale.dated, key=f"risk.{key}")
    return as_time(time) if scale.dated else float(rounded(np.array([as_time(time)]), scale.magnitude)[0])


def _like(column: pl.Series, value: Any) -> pl.Series:
    """The value as a column of this type or, if it is a fraction among whole numbers, as it is."""
    is_quantity = column.dtype.is_numeric() or column.dtype == pl.Boolean
    given = pl.Series(column.name, [float(value) if is_quantity and isinstance(value, Real) else str(value)])
    if is_dated(column):
        return given.str.to_date("%Y-%m-%d", strict=False)
    found = given.cast(column.dtype, strict=False) if is_quantity == given.dtype.is_numeric() else given.clear(1)
    if found.has_nulls() and not given.dtype.is_numeric():
        raise InputError(
            f"risk: {value!r} is not a value of {column.name!r}, whose values are like {column.drop_nulls().first()!r}."
        )
    return found if column.dtype.is_float() or not is_quantity or (found.cast(pl.Float64) == given).any() else given
