"""Declare each exposure measure. docs/exposures.md describes the measures."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Measure:
    """An exposure measure, which is one value of an exposure's `measure` key.

    Attributes:
        history: The subclass of `History` that computes it, as `module:name`.
        methods: Its description in the report's Methods paragraph. It may use the fields {value} and {recent}.
        own_keys: The keys that it takes in addition to those of every exposure.
        needs: Keys of which at least one is required.
        needs_hint: The text that follows the word "needs" in the error when none of those keys is given.
        first_record_suffices: Whether only each person's first record has to be kept when there is no window.
        is_binary: Whether its values are only 0 and 1.
        expires: Whether the effect of a record ends even when there is no window.
    """

    history: str
    methods: str
    own_keys: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    needs_hint: str = ""
    first_record_suffices: bool = False
    is_binary: bool = False
    expires: bool = False


def _of_numbers(history: str, methods: str) -> Measure:
    """Declare a measure that is computed from the numeric column named by `value`."""
    hint = 'a column of numbers. Add one, such as value = "dose".'
    return Measure(history=history, methods=methods, own_keys=("value",), needs=("value",), needs_hint=hint)


DEFAULT_MEASURE = "any"

MEASURES = {
    "any": Measure(
        history="nestedcc.exposures.measures.any_record:AnyRecord",
        methods="any record",
        first_record_suffices=True,
        is_binary=True,
    ),
    "count": Measure(history="nestedcc.exposures.measures.count:RecordCount", methods="the number of records"),
    "sum": _of_numbers("nestedcc.exposures.measures.total:Total", "the sum of {value} over the records"),
    "last": _of_numbers("nestedcc.exposures.measures.last_value:LastValue", "the last value of {value} in the records"),
    "status": Measure(
        history="nestedcc.exposures.measures.status:Status",
        methods="never, past{recent} or current use, by the records",
        own_keys=("days", "default_days", "grace", "recent"),
        needs=("days", "default_days"),
        needs_hint='to know how long a record lasts. Name a column, such as days = "supply", or give one duration for '
        "all records, such as default_days = 90.",
        expires=True,
    ),
}
