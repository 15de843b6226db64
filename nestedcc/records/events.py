"""Find the records that can date the outcome or one of [dates], and confirm them by further records."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Events, Records, concat_records
from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats, stable_order
from nestedcc.core.errors import InputError
from nestedcc.core.searching import run_edges, search
from nestedcc.study.durations import in_units
from nestedcc.study.records import Confirmation, is_same_kind


def events_of(
    key: str, sources: Sequence[str], confirm: Confirmation | None, selected: Mapping[str, Records], people: int
) -> Events:
    """Combine the records of some selections, and keep those that have any confirmation they need.

    Args:
        key: The study key of the outcome or of the date.
        sources: The keys of its selections.
        confirm: Its key `confirm`.
        selected: The records of each selection, by study key.
        people: The number of people in the cohort.
    """
    parts, other = [selected[source] for source in sources], selected.get(f"{key}.confirm")
    kinds = {part.dated for part in (*parts, other) if part is not None} - {None}
    if len(kinds) > 1:
        key += ".sources" if len(parts) > 1 else ".confirm"
        raise InputError(
            f"{key}: some tables have dates and others numbers. Convert one kind in its date key.", key=key
        )
    dated = next(iter(kinds), None)
    if any(part.columns is not None for part in parts):
        # The records of a source that has none of the columns need their rows too.
        parts = [replace(part, columns=_with_row_numbers(part)) for part in parts]
    records = concat_records(parts[0].table, dated, parts)
    time = records.time.astype(np.float64)
    if confirm is None or not len(time):
        return Events(records, time)

    scale, confirming = Scale(bool(dated), None), records if other is None else other
    has_record = np.zeros(people, np.bool_)
    has_record[records.person] = True
    confirming = replace(confirming, columns=None).take(np.flatnonzero(has_record.take(confirming.person)))
    if len(confirming.time):
        confirming = confirming.take(stable_order(confirming.person, ranks_of(confirming.time)))
    times, edges = confirming.time.astype(np.float64), run_edges(confirming.person, people)

    def limit(name: str) -> Floats:
        length = in_units(getattr(confirm, name) or 0, dated=scale.dated, key=f"{key}.confirm.{name}")
        return scale.place_after(time, length)

    # A record of the same kind must be later, or each record would confirm itself.
    earliest = limit("after")
    is_inclusive = (earliest > scale.place(time)) | (not is_same_kind(confirm))
    following = search(scale.place(times), edges, records.person, earliest, before=is_inclusive)
    date = np.append(times, np.inf)[following]
    is_confirmed = following < edges[records.person + 1]
    if confirm.within is not None:
        is_confirmed &= scale.place(date) <= limit("within")
    kept = np.flatnonzero(is_confirmed)
    return Events(records.take(kept), (time if confirm.dated == "first" else date)[kept])


def _with_row_numbers(records: Records) -> pl.DataFrame:
    """Return the records' further columns, with one more whose name is empty, so that the frame has its height."""
    numbers = pl.int_range(len(records.person), eager=True).alias("")
    return pl.DataFrame([numbers, *([] if records.columns is None else records.columns)])
