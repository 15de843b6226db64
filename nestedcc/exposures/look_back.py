"""Warn about look-back windows that reach into time that was not observed."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from nestedcc.cohort.spells import Baseline, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats
from nestedcc.core.diagnostics import warn
from nestedcc.study.durations import in_units
from nestedcc.study.schema import Study

# For each look-back window or variable, the numbers of cases and of controls that a problem affects.
Affected: TypeAlias = dict[Any, dict[str, int]]


def count_short_windows(study: Study, baseline: Baseline, members: Spells, time: Floats) -> Affected:
    """For each look-back window, count the cases and controls for whom it starts before their records begin."""
    calendar, counts = Scale(members.scale.dated, None), {}
    for key, (at, part, duration) in _look_backs(study).items():
        if not (length := in_units(duration, dated=calendar.dated, key=f"{key}.{part}")):
            continue
        if at == "index":
            short = time < members.scale.place_after(baseline.observed[members.row], length)
        else:
            since = baseline.observed_at_entry[members.person]
            short = baseline.entry[members.person] < calendar.place_after(since, length)
        counts[key] = cases_and_controls(short, members.is_case)
    return counts


def warn_about_look_back(study: Study, short_windows: Affected, draw: Mapping[str, int]) -> None:
    """Warn about the members that `count_short_windows` counted. `draw` has the numbers of cases and controls."""
    for key, (_, part, duration) in _look_backs(study).items():
        if any(short_windows.get(key, {}).values()):
            washout = f'"{duration}"' if isinstance(duration, str) else f"{duration:g}"
            hint = (
                f"That earlier time is not observed. Under [cohort], set washout = {washout} and, if the records "
                "begin before entry, also set observed_from. If no one can have earlier records, ignore this."
            )
            counts = short_windows[key] | {"all_cases": draw["cases"], "all_controls": draw["controls"]}
            warn("short_look_back", hint, key, (), False, part=part, **counts)


def _look_backs(study: Study) -> dict[str, tuple[str, str, float | str]]:
    """Describe the look-back of each exposure and exclusion, by its study key.

    A look-back without a window is always incomplete. It deserves a warning only if the lag leaves no observed time at
    all, so the lag is used as its length.

    Returns:
        For each key: the time that it looks back from ("index" or "entry"), the setting that gives its length ("window"
            or "lag"), and that length.
    """
    exposures = {
        f"exposures.{name}": (keys.at, "lag" if keys.window is None else "window", keys.window or keys.lag)
        for name, keys in study.exposures.items()
    }
    exclusions = {f"exclude[{k}]": ("entry", "window", rule.window or 0) for k, rule in enumerate(study.exclude, 1)}
    return {**exposures, **exclusions}


def cases_and_controls(flags: Flags, is_case: Flags) -> dict[str, int]:
    """Count the flagged cases and the flagged controls."""
    return {"cases": int((flags & is_case).sum()), "controls": int((flags & ~is_case).sum())}
