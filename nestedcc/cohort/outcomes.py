"""Choose each person's outcome among the records of [outcome], and give the cases the values of that record."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Events
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats
from nestedcc.core.diagnostics import warn


def after_entry(events: Events, entry: Floats, calendar: Scale, on_entry: bool) -> Events:
    """Keep the records from after each person's `entry` or, with `on_entry`, from that time on."""
    time, start = calendar.place(events.records.time.astype(np.float64)), entry[events.records.person]
    kept = np.flatnonzero(time >= start if on_entry else time > start)
    return Events(events.records.take(kept), events.date[kept])


def outcome_values(events: Events, names: Sequence[str], members: Spells) -> list[pl.Series]:
    """Return each of the outcome's columns, with a value for each member. It is missing for a control.

    If a case has several first records, the one with the lowest values is used, whatever the order of the rows.
    """
    records, stored = events.records, events.records.columns
    given = {} if stored is None else stored.to_dict()
    values = {f"value{k}": given.get(name, pl.lit(None, pl.Float64)) for k, name in enumerate(names)}
    rows = pl.DataFrame({"person": records.person, "date": events.date, "time": records.time}).with_columns(**values)
    rows = rows.filter(np.isin(records.person, members.person[members.is_case]))
    for time in ("date", "time"):
        rows = rows.filter(pl.col(time) == pl.min(time).over("person"))
    rows = rows.unique().sort(pl.all(), nulls_last=True)
    if differing := rows.filter(~pl.col("person").is_first_distinct())["person"].n_unique():
        hint = "The record with the lowest values is used. To choose another, narrow the outcome with where."
        warn("tied_outcome_records", hint, "outcome.columns", cases=differing)
    listed = pl.DataFrame({"person": pl.Series(members.person, dtype=rows["person"].dtype), "is_case": members.is_case})
    first = rows.unique("person", keep="first").with_columns(is_case=True)
    joined = listed.join(first, ["person", "is_case"], how="left", maintain_order="left")
    return [joined[value].alias(name) for value, name in zip(values, names, strict=True)]
