"""The columns that a study needs: read, computed by [columns], and tested by its conditions."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.errors import InputError, amend_errors
from nestedcc.reading.names import is_column, require_columns
from nestedcc.reading.tables import Columns
from nestedcc.reading.uses import Use, Uses, merged
from nestedcc.reading.values import as_flags, in_sql
from nestedcc.study.columns import matching_uses, named_columns, times_in_use
from nestedcc.study.records import Exclusion
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import FollowUp

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


@dataclass(frozen=True)
class Extract:
    """The frames and arrays have a row for each row of the table, in its order.

    `given` is `frame` before the `computed` columns. An exclusion by dated records has no rows here, and
    no entry in `conditions`, which go by their rules' numbers from 1. `other_events` go by their keys.
    """

    frame: pl.DataFrame
    event: pl.Series | None
    excluded: list[tuple[Exclusion, Flags | None]]
    given: pl.DataFrame
    computed: dict[str, "Expression"]
    conditions: dict[int, "Expression"]
    other_events: dict[str, pl.Series]


def read_extract(
    table: Columns,
    follow_up: FollowUp,
    matching: Matching,
    others: Mapping[str, str],
    uses: Uses,
    definitions: Mapping[str, str] | None = None,
    exclusions: Sequence[Exclusion] = (),
    looks_back: bool = False,
    other_events: Mapping[str, str] | None = None,
) -> Extract:
    """`others` maps each further column that is wanted to the key that names it, and `uses` says what for."""
    computed = parse_columns(definitions or {}, table.names)
    available = [*table.names, *computed]
    conditions = {
        k: _expression(rule.where, available, f"exclude[{k}].where")
        for k, rule in enumerate(exclusions, 1)
        if rule.table is None and rule.where is not None
    }

    wanted = {**others, **named_columns(follow_up, matching)}
    events = {**({} if follow_up.event is None else {"event": follow_up.event}), **(other_events or {})}
    wanted |= {text: key for key, text in events.items() if is_column(text, available)}
    tested = {key: _expression(text, available, key) for key, text in events.items() if not is_column(text, available)}
    require_columns(wanted.items(), available)

    tests = [*conditions.values(), *tested.values()]
    needed = {*wanted, *(name for expression in (*computed.values(), *tests) for name in expression.columns)}
    in_use = times_in_use(follow_up, looks_back)
    direct = merged(
        dict.fromkeys(in_use, Use.TIME | Use.NUMBER if table.in_digits else Use.TIME), matching_uses(matching)
    )
    uses = _uses_of_given(merged(uses, direct, *(test.uses(times=in_use) for test in tests)), computed, in_use)
    uses = merged(uses, {follow_up.id: Use.ID} if follow_up.id else {})
    given = table.read([name for name in table.names if name in needed] or table.names[:1], uses)
    if given.is_empty():
        raise no_rows_error()
    frame = with_computed(given, computed)

    flags = {
        key: tested[key].holds(frame) if key in tested else _event_column(frame[text], key)
        for key, text in events.items()
    }
    excluded = [
        (rule, conditions[k].holds(frame).to_numpy() if k in conditions else None)
        for k, rule in enumerate(exclusions, 1)
    ]
    # Only now, since SQL may have wanted a column as it is written.
    direct = merged(direct, dict.fromkeys(in_use if table.in_digits else (), Use.DIGITS))
    times = dict.fromkeys([*in_use, *matching.caliper])
    frame = frame.with_columns(table.as_times(frame[name], direct[name]) for name in times)
    return Extract(frame, flags.pop("event", None), excluded, given, computed, conditions, flags)


def parse_columns(definitions: Mapping[str, str], given: Sequence[str]) -> dict[str, "Expression"]:
    computed: dict[str, Expression] = {}
    for name, text in definitions.items():
        computed[name] = _expression(text, [*given, *computed], f"columns.{name}")
    return computed


def with_computed(frame: pl.DataFrame, computed: Mapping[str, "Expression"]) -> pl.DataFrame:
    for name, expression in computed.items():
        frame = frame.with_columns(expression.evaluate(frame).alias(name))
    return frame


def trace(names: Collection[str], computed: Mapping[str, "Expression"]) -> tuple[list[str], dict[str, "Expression"]]:
    """The given columns from which these come, and the definitions on the way, in order."""
    needed, steps = dict.fromkeys(names), {}
    for name, expression in reversed(list(computed.items())):
        if name in needed:
            del needed[name]
            needed |= dict.fromkeys(expression.columns)
            steps[name] = expression
    return list(needed), dict(reversed(steps.items()))


def _uses_of_given(uses: Uses, computed: Mapping[str, "Expression"], times: Collection[str]) -> dict[str, Use]:
    """From the uses of the columns as they are in the end. A definition may take the name of a given column."""
    uses = dict(uses)
    for name, expression in reversed(list(computed.items())):
        uses = merged(uses | {name: Use.NONE}, expression.uses(uses.get(name, Use.NONE), times))
    return uses


def _expression(text: str, available: Sequence[str], key: str) -> "Expression":
    # A study without SQL need not wait for DuckDB to load.
    from nestedcc.reading.sql.expressions import Expression

    return Expression(text, available, key)


def _event_column(column: pl.Series, key: str) -> pl.Series:
    example = column.max() if column.dtype.is_numeric() or column.dtype == pl.String else 1
    # Beside 0 and 1, a 9 is more likely to be "unknown" than the outcome.
    example = 1 if column.dtype.is_numeric() and (column == 0).any() and (column == 1).any() else example
    value = "'" + example.replace("'", "''") + "'" if isinstance(example, str) else repr(example)
    condition = f"{in_sql(column.name)} = {value}"
    if column.dtype.is_temporal():
        return as_flags(column, f'For the time of the outcome, write event_date = "{column.name}".')
    hint = f"Write the condition that makes a case, such as event = {json.dumps(condition, ensure_ascii=False)}."
    with amend_errors(key="cohort.event" if key == "event" else key, correction=condition):
        return as_flags(column, hint)


def no_rows_error() -> InputError:
    """Make the error for a cohort without rows."""
    message = "The cohort has no rows. Check that this is the right file, and that it is complete."
    return InputError(message, code="no_rows")
