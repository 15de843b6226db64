"""Declare each exposure measure. docs/exposures.md describes the measures."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Measure:
    """An exposure measure, which is one value of an exposure's `measure` key.

    Attributes:
        history: The subclass of `History` that computes it, as `module:name`.
        methods: Its description in the report's Methods paragraph. It may use the fields {value} and {recent}.
        own_keys: The keys that it takes in addition to those of every exposure.
        needs: Keys of which at least one is required.
        needs_hint: The text that follows the word "needs" in the error when none of those keys is given.
        reads: What it reads from a record. "numbers" and "numbers or text" are the `value`. "codes" is the `value` as
            text or, without that key, each listed code. "groups" is the group of each listed code in the code file.
        first_record_suffices: Whether only each person's first record has to be kept when there is no window.
        is_binary: Whether its values are only 0 and 1.
        expires: Whether the effect of a record ends even when there is no window.
        is_continuous: Whether its value changes continuously with time, as opposed to in steps.
        over_intervals: The measure that replaces it if the records have a length.
    """

    history: str
    methods: str
    own_keys: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    needs_hint: str = ""
    reads: Literal["numbers", "numbers or text", "codes", "groups"] = "numbers"
    first_record_suffices: bool = False
    is_binary: bool = False
    expires: bool = False
    is_continuous: bool = False
    over_intervals: "Measure | None" = None


_PACKAGE = "nestedcc.exposures.measures"
_NEEDS_VALUE = 'a column to summarize. Add one, such as value = "dose".'
_NEEDS_DAYS = (
    'to know how long a record lasts. Name a column, such as days = "supply", or give one duration for all records, '
    "such as default_days = 90."
)
_SUPPLY = ("days", "default_days", "overlap")


def _of_covered_time(history: str, methods: str) -> Measure:
    """Declare a length of time that is computed from the periods that the records cover."""
    return Measure(
        history=f"{_PACKAGE}.covered_time:{history}",
        methods=methods,
        own_keys=(*_SUPPLY, "grace", "unit"),
        needs=("days", "default_days"),
        needs_hint=_NEEDS_DAYS,
        expires=True,
        is_continuous=True,
    )


_SUM = Measure(
    history=f"{_PACKAGE}.total:Total",
    methods="the sum of {value} over the records",
    own_keys=("value", *_SUPPLY),
    needs=("value",),
    needs_hint=_NEEDS_VALUE,
)
_SUM_OVER_INTERVALS = replace(
    _SUM,
    history=f"{_PACKAGE}.interval_total:IntervalTotal",
    methods="the cumulative {value}, spread evenly over the length of each of the records",
    expires=True,
    is_continuous=True,
)

DEFAULT_MEASURE = "any"

MEASURES = {
    "any": Measure(
        history=f"{_PACKAGE}.any_record:AnyRecord", methods="any record", first_record_suffices=True, is_binary=True
    ),
    "count": Measure(history=f"{_PACKAGE}.count:RecordCount", methods="the number of records"),
    "sum": replace(_SUM, over_intervals=_SUM_OVER_INTERVALS),
    "last": Measure(
        history=f"{_PACKAGE}.last_value:LastValue",
        methods="the last value of {value} in the records",
        own_keys=("value",),
        needs=("value",),
        needs_hint=_NEEDS_VALUE,
        reads="numbers or text",
    ),
    "status": Measure(
        history=f"{_PACKAGE}.status:Status",
        methods="never, past{recent} or current use, by the records",
        own_keys=(*_SUPPLY, "grace", "recent"),
        needs=("days", "default_days"),
        needs_hint=_NEEDS_DAYS,
        expires=True,
    ),
    "distinct": Measure(
        history=f"{_PACKAGE}.groups:DistinctCount",
        methods="the number of different values of {value} in the records",
        own_keys=("value",),
        reads="codes",
    ),
    "score": Measure(
        history=f"{_PACKAGE}.groups:Score",
        methods="the sum of the weights of the groups of codes that had a record",
        needs=("codes",),
        needs_hint="a file of codes with the columns code, group and weight, such as "
        'codes = "nestedcc:charlson_icd10.csv".',
        reads="groups",
    ),
    "since_first": Measure(
        history=f"{_PACKAGE}.time_since:SinceFirst",
        methods="the time since the first record",
        own_keys=("unit",),
        first_record_suffices=True,
        is_continuous=True,
    ),
    "since_last": Measure(
        history=f"{_PACKAGE}.time_since:SinceLast",
        methods="the time since the last record",
        own_keys=("unit",),
        is_continuous=True,
    ),
    "duration": _of_covered_time("Duration", "the total time covered by the records"),
    "episode": _of_covered_time("Episode", "the length of the current unbroken period covered by the records"),
    "since_stop": _of_covered_time("SinceStop", "the time since the end of the last period covered by the records"),
}
