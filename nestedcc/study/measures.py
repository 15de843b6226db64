"""The declaration of each exposure measure. docs/exposures.md describes them."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Measure:
    """One value of an exposure's `measure` key.

    Attributes:
        history: Its subclass of `History`, as `module:name`.
        methods: What it is, for the report's Methods paragraph. `report.methods` fills in the fields.
        own_keys: The keys that it takes, beyond those of every exposure.
        needs: One of these keys is required.
        needs_hint: What is lacking without them, to follow the word "needs" in an error.
        first_record_suffices: Without a window, only each person's first record has to be kept.
    """

    history: str
    methods: str
    own_keys: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    needs_hint: str = ""
    first_record_suffices: bool = False


def _of_values(history: str, methods: str) -> Measure:
    hint = 'a column of numbers. Add one, as value = "dose".'
    return Measure(history=history, methods=methods, own_keys=("value",), needs=("value",), needs_hint=hint)


DEFAULT_MEASURE = "any"

MEASURES = {
    "any": Measure(
        history="nestedcc.exposures.measures.any_record:AnyRecord", methods="any record", first_record_suffices=True
    ),
    "count": Measure(history="nestedcc.exposures.measures.count:RecordCount", methods="the number of records"),
    "sum": _of_values("nestedcc.exposures.measures.total:Total", "the sum of {value} over the records"),
    "last": _of_values("nestedcc.exposures.measures.last_value:LastValue", "the last value of {value} in the records"),
    "status": Measure(
        history="nestedcc.exposures.measures.status:Status",
        methods="never, past{recent} or current use, by the records",
        own_keys=("days", "default_days", "grace", "recent"),
        needs=("days", "default_days"),
        needs_hint='to know how long a record lasts. Add the column, as days = "supply", or one length for all, as '
        "default_days = 90.",
    ),
}
