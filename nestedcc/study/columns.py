"""The columns that a study's keys name, and what they say about how to read them."""

import re
from collections.abc import Iterable

from nestedcc.reading.uses import Use, merged
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import FollowUp, Study

# In a date written as 20100131, this is a year, and anything from the second on a day.
_YEAR, _FIRST_DAY = 10_000, 17_000_101
_IN_DIGITS = r"\b(\d+0000|\d{8}|1e4)\b"
_LENGTHS = ("window", "lag", "default_days", "grace", "recent")


def time_columns(follow_up: FollowUp) -> dict[str, str]:
    """Each with its key."""
    single = {key: getattr(follow_up, key) for key in ("observed_from", "event_date", "birth", "origin")}
    return {
        **{name: key for key, name in single.items() if name is not None},
        **dict.fromkeys(follow_up.entry, "entry"),
        **dict.fromkeys(follow_up.exit, "exit"),
    }


def times_in_use(follow_up: FollowUp, looks_back: bool) -> dict[str, str]:
    """Those of them that the rules of time will need."""
    keys = dict.fromkeys(follow_up.exit, "exit") | dict.fromkeys(follow_up.entry, "entry")
    in_use = {
        "event_date": follow_up.event_date,
        "observed_from": follow_up.observed_from if looks_back or follow_up.washout is not None else None,
        "birth": follow_up.birth if follow_up.time_scale == "age" else None,
        "origin": follow_up.origin if follow_up.time_scale == "follow-up" else None,
    }
    return keys | {name: key for key, name in in_use.items() if name is not None}


def named_columns(follow_up: FollowUp, matching: Matching) -> dict[str, str]:
    """Each with its key."""
    return {
        **({} if follow_up.id is None else {follow_up.id: "id"}),
        **time_columns(follow_up),
        **dict.fromkeys(matching.match, "match"),
        **dict.fromkeys(matching.caliper, "caliper"),
    }


def expected_columns(follow_up: FollowUp, matching: Matching, others: Iterable[str]) -> list[str]:
    return [*named_columns(follow_up, matching), *filter(None, [follow_up.event]), *others]


def matching_uses(matching: Matching) -> dict[str, Use]:
    def use_of(width: float | str) -> Use:
        return Use.TIME if isinstance(width, str) else Use.DIGITS if _is_years(width) else Use.ORDERED

    return merged(
        dict.fromkeys(matching.match, Use.CODE), {name: use_of(own) for name, own in matching.caliper.items()}
    )


def counts_in_digits(follow_up: FollowUp, matching: Matching, terms: Iterable[str]) -> bool:
    """Whether the study needs times such as 20100131 to be numbers, as for start = 20050101 or a year of 10000.

    `terms` are the columns that its formulas name.
    """
    times = time_columns(follow_up)
    widths = [width for name, width in matching.caliper.items() if name in times]
    moments = [moment for moment in (follow_up.start, follow_up.end) if isinstance(moment, int | float)]
    return (
        any(moment >= _FIRST_DAY for moment in moments)
        or any(map(_is_years, (follow_up.washout, *widths)))
        # Follow-up then starts at 0, which is no date.
        or (not follow_up.entry and follow_up.start is None)
        or any(name in times for name in terms)
    )


def study_counts_in_digits(study: Study, terms: Iterable[str]) -> bool:
    lengths = [getattr(own, key) for own in study.exposures.values() for key in _LENGTHS]
    conditions = [*study.columns.values(), *(rule.where or "" for rule in study.exclude if rule.table is None)]
    # These columns reach SQL only after they have been read as times.
    late = [(text, [*time_columns(study.cohort), *study.dates]) for text in study.derived.values()]
    late += [(text, list(study.dates)) for text in conditions]
    return (
        counts_in_digits(study.cohort, study.sampling, terms)
        or any(map(_is_years, [*lengths, *(rule.window for rule in study.exclude)]))
        or any(re.search(_IN_DIGITS, text) and set(re.findall(r"\w+", text)) & set(names) for text, names in late)
    )


def _is_years(length: float | str | None) -> bool:
    return isinstance(length, int | float) and length > 0 and length % _YEAR == 0
