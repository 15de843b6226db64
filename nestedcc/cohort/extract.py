"""The columns that a study needs: read, computed by [columns], and tested by its conditions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from nestedcc.arrays import Flags
from nestedcc.errors import InputError
from nestedcc.reading.tables import Table, require_column
from nestedcc.reading.values import as_flags
from nestedcc.study.schema import Exclusion, FollowUp, Matching

if TYPE_CHECKING:
    from nestedcc.reading.expressions import Expression


@dataclass(frozen=True)
class Extract:
    """Everything here has a row for each row of the table, in its order."""

    frame: pl.DataFrame
    event: pl.Series | None
    excluded: list[tuple[str, Flags]]


def read_extract(
    table: Table,
    follow_up: FollowUp,
    matching: Matching,
    others: Mapping[str, str],
    definitions: Mapping[str, str] | None = None,
    exclusions: Sequence[Exclusion] = (),
) -> Extract:
    """`others` maps each further column that is wanted to the key that names it, for messages."""
    available = list(table.names)
    computed = {}
    for name, text in (definitions or {}).items():
        computed[name] = _expression(text, available, f"columns.{name}")
        available.append(name)
    conditions = [_expression(rule.where, available, f"exclude[{k}].where") for k, rule in enumerate(exclusions, 1)]

    wanted = {**others, **_named_columns(follow_up, matching)}
    event_condition = None
    if follow_up.event is not None:
        if follow_up.event in available or re.fullmatch(r"(?!true$)[^\W\d]\w*", follow_up.event, re.I):
            wanted[follow_up.event] = "event"
        else:
            event_condition = _expression(follow_up.event, available, "event")
    for name, key in wanted.items():
        require_column(name, available, key)

    expressions = [*computed.values(), *conditions, *([event_condition] if event_condition else [])]
    needed = {*wanted, *(name for expression in expressions for name in expression.columns)}
    frame = table.read([name for name in table.names if name in needed] or table.names[:1], [follow_up.id or ""])
    if frame.is_empty():
        raise InputError("The cohort has no rows. Check that this is the right file, and that it is complete.")
    for name, expression in computed.items():
        frame = frame.with_columns(expression.evaluate(frame).alias(name))

    event = None
    if follow_up.event is not None:
        if event_condition:
            event = _truth(event_condition, frame, follow_up.event)
        else:
            event = _event_column(frame[follow_up.event])
    excluded = [
        (rule.reason, _truth(condition, frame, rule.where).to_numpy())
        for rule, condition in zip(exclusions, conditions, strict=True)
    ]
    return Extract(frame, event, excluded)


def _named_columns(follow_up: FollowUp, matching: Matching) -> dict[str, str]:
    single = {key: getattr(follow_up, key) for key in ("id", "observed_from", "event_date", "birth", "origin")}
    return {
        **{name: key for key, name in single.items() if name is not None},
        **dict.fromkeys(follow_up.entry, "entry"),
        **dict.fromkeys(follow_up.exit, "exit"),
        **dict.fromkeys(matching.match, "match"),
        **dict.fromkeys(matching.caliper, "caliper"),
    }


def _expression(text: str, available: Sequence[str], key: str) -> "Expression":
    # A study without SQL need not wait for DuckDB to load.
    from nestedcc.reading.expressions import Expression

    return Expression(text, available, key)


def _truth(condition: "Expression", frame: pl.DataFrame, text: str) -> pl.Series:
    mend = "Write a condition, with a comparison such as = or IS NULL."
    return as_flags(condition.evaluate(frame).alias(text), mend).fill_null(False)


def _event_column(column: pl.Series) -> pl.Series:
    example = column.max() if column.dtype.is_numeric() or column.dtype == pl.String else 1
    mend = f'Write the condition that makes a case, such as event = "{column.name} = {example!r}".'
    if column.dtype.is_temporal():
        mend = f'For the time of the outcome, write event_date = "{column.name}".'
    return as_flags(column, mend)
