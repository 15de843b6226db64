"""Read the columns that a study needs, compute its [columns] and evaluate its conditions."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.errors import InputError, amend_errors
from nestedcc.reading.names import is_column, require_columns
from nestedcc.reading.tables import Columns
from nestedcc.reading.uses import Use, Uses, merge_uses
from nestedcc.reading.values import as_flags, sql_name, sql_text
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.columns import matching_uses, named_columns, required_times
from nestedcc.study.records import Exclusion
from nestedcc.study.sampling_keys import Matching

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


@dataclass(frozen=True)
class Extract:
    """An extract holds the cohort's columns and conditions, with a row for each row of the table, in the same order.

    Attributes:
        frame: The columns that the study needs, including the computed ones.
        event: Whether each row ends in the outcome, or None if the study has no `event` key.
        excluded: Each [[exclude]] rule and the rows that it excludes, or None for a rule that uses dated records.
        given: The columns as they were read, before any were computed.
        computed: The definitions of [columns], by name.
        conditions: The conditions of [[exclude]], by the rule's number, counted from 1. A rule that uses dated records
            has no entry.
        other_events: The flags of any further events, by their study keys.
        values: The columns that describe a spell, as opposed to those that only say when and how it starts and ends.
        event_inputs: The stored columns from which `event` is computed.
    """

    frame: pl.DataFrame
    event: pl.Series | None
    excluded: list[tuple[Exclusion, Flags | None]]
    given: pl.DataFrame
    computed: dict[str, "Expression"]
    conditions: dict[int, "Expression"]
    other_events: dict[str, pl.Series]
    values: list[str]
    event_inputs: list[str]


def read_extract(
    table: Columns,
    follow_up: FollowUp,
    matching: Matching,
    others: Mapping[str, str],
    uses: Uses,
    definitions: Mapping[str, str] | None = None,
    exclusions: Sequence[Exclusion] = (),
    needs_baseline: bool = False,
    other_events: Mapping[str, str] | None = None,
) -> Extract:
    """Read the columns that the study needs, compute its [columns], and evaluate its events and exclusions.

    `others` maps each additional column to the study key that names it, and `uses` says how each column is used.
    """
    computed = parse_columns(definitions or {}, table.names)
    available = [*table.names, *computed]
    conditions = {
        k: parse_expression(rule.where, available, f"exclude[{k}].where")
        for k, rule in enumerate(exclusions, 1)
        if rule.table is None and rule.where is not None
    }

    wanted = {**others, **named_columns(follow_up, matching)}
    events = {**({} if follow_up.event is None else {"event": follow_up.event}), **(other_events or {})}
    wanted |= {text: key for key, text in events.items() if is_column(text, available)}
    tested = {
        key: parse_expression(text, available, key) for key, text in events.items() if not is_column(text, available)
    }
    require_columns(wanted.items(), available)

    tests = [*conditions.values(), *tested.values()]
    needed = {*wanted, *(name for expression in (*computed.values(), *tests) for name in expression.columns)}
    time_keys = required_times(follow_up, needs_baseline)
    time_use = Use.TIME | Use.NUMBER if table.in_digits else Use.TIME
    direct = merge_uses(dict.fromkeys(time_keys, time_use), matching_uses(matching))
    in_tests = [test.uses(times=time_keys) for test in tests]
    uses = uses_of_stored(merge_uses(uses, direct, *in_tests), computed, time_keys)
    uses = merge_uses(uses, {follow_up.id: Use.ID} if follow_up.id else {})
    stored = table.read([name for name in table.names if name in needed] or table.names[:1], uses)
    if stored.is_empty():
        raise no_rows_error()
    frame = with_computed(stored, computed)

    flags = {
        key: tested[key].holds(frame) if key in tested else _event_column(frame[text], key)
        for key, text in events.items()
    }
    matches = {k: condition.holds(frame).to_numpy() for k, condition in conditions.items()}
    excluded = [(rule, matches.get(k)) for k, rule in enumerate(exclusions, 1)]
    # Times are converted last, because an SQL expression may need a column as it is written in the file.
    direct = merge_uses(direct, dict.fromkeys(time_keys if table.in_digits else (), Use.DIGITS))
    times = dict.fromkeys([*time_keys, *matching.caliper])
    frame = frame.with_columns(table.as_times(frame[name], direct[name]) for name in times)
    zeros = [name for name, key in time_keys.items() if key in ("birth", "origin")]
    values = list(dict.fromkeys([*others, *matching.match, *matching.caliper, *zeros]))
    in_event = tested["event"].columns if "event" in tested else list(filter(None, [follow_up.event]))
    event, event_inputs = flags.pop("event", None), trace(in_event, computed)[0]
    return Extract(frame, event, excluded, stored, computed, conditions, flags, values, event_inputs)


def parse_columns(definitions: Mapping[str, str], stored: Sequence[str]) -> dict[str, "Expression"]:
    """Parse the definitions of [columns]. Each may use the stored columns and the definitions above it."""
    computed: dict[str, Expression] = {}
    for name, text in definitions.items():
        computed[name] = parse_expression(text, [*stored, *computed], f"columns.{name}")
    return computed


def with_computed(frame: pl.DataFrame, computed: Mapping[str, "Expression"]) -> pl.DataFrame:
    """Add the computed columns to the frame, in order."""
    for name, expression in computed.items():
        frame = frame.with_columns(expression.evaluate(frame).alias(name))
    return frame


def trace(names: Collection[str], computed: Mapping[str, "Expression"]) -> tuple[list[str], dict[str, "Expression"]]:
    """Find the stored columns that these columns are computed from, and the definitions involved, in order."""
    needed, steps = dict.fromkeys(names), {}
    for name, expression in reversed(list(computed.items())):
        if name in needed:
            del needed[name]
            needed |= dict.fromkeys(expression.columns)
            steps[name] = expression
    return list(needed), dict(reversed(steps.items()))


def uses_of_stored(uses: Uses, computed: Mapping[str, "Expression"], times: Collection[str]) -> dict[str, Use]:
    """Derive how the stored columns are used from how the final columns are used.

    A definition may have the same name as a stored column, and then replaces it.
    """
    uses = dict(uses)
    for name, expression in reversed(list(computed.items())):
        uses = merge_uses(uses | {name: Use.NONE}, expression.uses(uses.get(name, Use.NONE), times))
    return uses


def parse_expression(text: str, available: Sequence[str], key: str) -> "Expression":
    """Parse an SQL expression over the available columns."""
    # Imported here, so that a study without SQL does not wait for DuckDB to load.
    from nestedcc.reading.sql.expressions import Expression

    return Expression(text, available, key)


def _event_column(column: pl.Series, key: str) -> pl.Series:
    """Convert an event column to flags. If that fails, the error suggests what to write instead."""
    example = column.max() if column.dtype.is_numeric() or column.dtype == pl.String else 1
    # In a column that also has 0 and 1, a 9 is more likely to mean "unknown" than the outcome.
    example = 1 if column.dtype.is_numeric() and (column == 0).any() and (column == 1).any() else example
    value = sql_text(example) if isinstance(example, str) else repr(example)
    condition = f"{sql_name(column.name)} = {value}"
    if column.dtype.is_temporal():
        return as_flags(column, f'For the time of the outcome, write event_date = "{column.name}".')
    hint = f"Write the condition that makes a case, such as event = {json.dumps(condition, ensure_ascii=False)}."
    with amend_errors(key="cohort.event" if key == "event" else key, correction=condition):
        return as_flags(column, hint)


def no_rows_error() -> InputError:
    """Make the error for a cohort without rows."""
    message = "The cohort has no rows. Check that this is the right file, and that it is complete."
    return InputError(message, code="no_rows")
