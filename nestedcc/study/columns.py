"""List the columns that a study's keys name, and derive from the keys how those columns must be read."""

import re
from collections.abc import Iterable

from nestedcc.reading.uses import Use, merge_uses
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import Study, confirmed

# For dates written as numbers such as 20100131: the length of one year, and the smallest number that counts as a date.
_YEAR, _FIRST_DAY = 10_000, 17_000_101
_NUMERIC_DATE = re.compile(r"\b(\d+0000|\d{8}|1e4)\b")
_DURATION_KEYS = ("window", "lag", "default_days", "grace", "recent")


def time_columns(follow_up: FollowUp) -> dict[str, str]:
    """Map each column of times that `follow_up` names to the key that names it."""
    single = {key: getattr(follow_up, key) for key in ("observed_from", "event_date", "birth", "origin")}
    columns = {name: key for key, name in single.items() if name is not None}
    return columns | dict.fromkeys(follow_up.entry, "entry") | dict.fromkeys(follow_up.exit, "exit")


def required_times(follow_up: FollowUp, needs_baseline: bool) -> dict[str, str]:
    """Map each column of times that is needed to build follow-up to the key that names it.

    `needs_baseline` says whether the study looks back at earlier records, which needs the `observed_from` column.
    """
    keys = dict.fromkeys(follow_up.exit, "exit") | dict.fromkeys(follow_up.entry, "entry")
    in_use = {
        "event_date": follow_up.event_date,
        "observed_from": follow_up.observed_from if needs_baseline or follow_up.washout is not None else None,
        "birth": follow_up.birth if follow_up.time_scale == "age" else None,
        "origin": follow_up.origin if follow_up.time_scale == "follow-up" else None,
    }
    return keys | {name: key for key, name in in_use.items() if name is not None}


def named_columns(follow_up: FollowUp, matching: Matching) -> dict[str, str]:
    """Map the id, time and matching columns to the keys that name them."""
    columns = ({} if follow_up.id is None else {follow_up.id: "id"}) | time_columns(follow_up)
    return columns | dict.fromkeys(matching.match, "match") | dict.fromkeys(matching.caliper, "caliper")


def expected_columns(follow_up: FollowUp, matching: Matching, others: Iterable[str]) -> list[str]:
    """List the names to look for in the cohort's table: the id, time, matching and event columns, and `others`."""
    return [*named_columns(follow_up, matching), *filter(None, [follow_up.event]), *others]


def matching_uses(matching: Matching) -> dict[str, Use]:
    """Say how each matching column is used, which decides how its values are read."""

    def use_of(width: float | str) -> Use:
        return Use.TIME if isinstance(width, str) else Use.DIGITS if _is_whole_years(width) else Use.ORDERED

    caliper_uses = {name: use_of(width) for name, width in matching.caliper.items()}
    return merge_uses(dict.fromkeys(matching.match, Use.CODE), caliper_uses)


def needs_numeric_dates(follow_up: FollowUp, matching: Matching, terms: Iterable[str]) -> bool:
    """Return whether times such as 20100131 must be read as plain numbers instead of dates.

    They must if the study calculates with them as numbers, for example with start = 20050101 or with 10000 as the
    length of a year. `terms` are the columns that the study's formulas name.
    """
    times = time_columns(follow_up)
    widths = [width for name, width in matching.caliper.items() if name in times]
    bounds = [bound for bound in (follow_up.start, follow_up.end) if isinstance(bound, int | float)]
    return (
        any(bound >= _FIRST_DAY for bound in bounds)
        or any(map(_is_whole_years, (follow_up.washout, *widths)))
        # Follow-up then starts at 0, which is not a date.
        or (not follow_up.entry and follow_up.start is None)
        or any(name in times for name in terms)
    )


def study_counts_in_digits(study: Study, terms: Iterable[str]) -> bool:
    """Apply `needs_numeric_dates` to a whole study, including its exposure windows and SQL expressions."""
    lengths = [getattr(exposure, key) for exposure in study.exposures.values() for key in _DURATION_KEYS]
    lengths += [getattr(keys.confirm, key) for keys in confirmed(study).values() for key in ("after", "within")]
    conditions = [*study.columns.values(), *(rule.where or "" for rule in study.exclude if rule.table is None)]
    # Each expression is paired with the columns that have already been converted to times when it is evaluated.
    expressions = [(text, [*time_columns(study.cohort), *study.dates]) for text in study.derived.values()]
    expressions += [(text, list(study.dates)) for text in conditions]
    return (
        needs_numeric_dates(study.cohort, study.sampling, terms)
        or any(map(_is_whole_years, [*lengths, *(rule.window for rule in study.exclude)]))
        or any(_NUMERIC_DATE.search(sql) and set(re.findall(r"\w+", sql)) & set(names) for sql, names in expressions)
    )


def _is_whole_years(length: float | str | None) -> bool:
    """Return whether a duration is a multiple of 10000, which is whole years for dates written as 20100131."""
    return isinstance(length, int | float) and length > 0 and length % _YEAR == 0
