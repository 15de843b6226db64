"""Merge the shards' summaries into a summary of the whole cohort.

Each shard has inferred types and formats from its own rows only, so the merge also checks that the shards agree.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Step, require_cases, sum_steps
from nestedcc.cohort.extract import no_rows_error
from nestedcc.cohort.matching import matching_strata
from nestedcc.core.arrays import Integers, offsets
from nestedcc.core.diagnostics import merge_warnings
from nestedcc.core.errors import InputError
from nestedcc.models.level_summary import LevelSummary
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.inference.date_rules import DateReading
from nestedcc.reading.inference.number_rules import NumberReading
from nestedcc.reading.values import with_types
from nestedcc.sharding.shard import GlobalState, ShardSummary, TaskResult, Value, known_types

_WITHOUT_SHARDS = "or run the study without shards, with more memory"


@dataclass(frozen=True)
class CohortSummary:
    """What the driver knows of the whole cohort.

    Attributes:
        steps: The attrition steps.
        global_state: The column types and stratum numbers that all later tasks must use.
        dated: Whether the times are dates.
        widths: The width of each caliper.
        id_type: The type of the ids.
        spells: The number of spells in each stratum.
        cases: The number of cases in each stratum.
        tables: The manifest's entry on how the tables were linked.
        reading_notes: The manifest's entry on how the tables were read.
        unlinked_rows: For each table, the number of rows that were in shards with no people to link them to.
        levels: For each shard with people at risk, the factor levels of each model.
    """

    steps: list[Step]
    global_state: GlobalState
    dated: bool
    widths: list[float]
    id_type: pl.DataType
    spells: Integers
    cases: Integers
    tables: dict[str, Any]
    reading_notes: dict[str, Any]
    unlinked_rows: dict[str, int]
    levels: list[dict[str, LevelSummary]]


def values_of(results: Sequence[TaskResult[Value]]) -> list[Value]:
    """Merge and emit the warnings of the tasks, and return the value of each task."""
    merge_warnings(result.warnings for result in results)
    return [result.value for result in results]


def merge_summaries(inputs: Inputs, summaries: Sequence[ShardSummary]) -> CohortSummary:
    """Add up the shards' counts, and choose column types and stratum numbers that hold for all shards."""
    populated = [shard for shard in summaries if shard.steps]
    if not populated:
        raise no_rows_error()
    unlinked = {key: sum(shard.unlinked_rows.get(key, 0) for shard in summaries) for key in inputs.tables}
    tables = {}
    for key in populated[0].tallies:
        tallies = (shard.tallies[key] for shard in populated)
        tally = reduce(lambda total, other: total.plus(other), tallies).with_unknown_ids(unlinked[key])
        tables[key] = inputs.table.registry.report(key, tally) if key.startswith("tables.") else tally.report()
    notes = _reading_notes(inputs.notes(), populated)
    steps = sum_steps([shard.steps for shard in populated])
    require_cases(steps)

    id_type = pl.String() if any(shard.id_type == pl.String for shard in populated) else pl.Int64()
    id_name = inputs.study.cohort.id
    types = common_types({name: kind for name, kind in shard.types.items() if name != id_name} for shard in populated)
    followed = [shard for shard in summaries if shard.scale is not None]
    sizes, stratum = np.concatenate([shard.sizes for shard in summaries]), np.zeros(len(followed), np.int32)
    if match := inputs.study.sampling.match:
        stratum = matching_strata(concat_frames([shard.strata for shard in followed]), match)
        stratum = np.unique(stratum, return_inverse=True)[1].astype(np.int32)
    numberings: list[Integers] = []
    for shard, first in zip(summaries, offsets(np.array([len(shard.sizes) for shard in summaries])), strict=False):
        numberings.append(np.zeros(shard.sizes[:, 0].max(initial=0) + 1, np.int32))
        numberings[-1][shard.sizes[:, 0]] = stratum[first : first + len(shard.sizes)]
    spells, cases = (np.bincount(stratum, sizes[:, k]).astype(np.int64) for k in (1, 2))
    dated = _is_dated([shard.scale for shard in followed if shard.scale])
    state, widths = GlobalState(types, numberings), followed[0].widths
    levels = [shard.level_summaries for shard in followed]
    return CohortSummary(steps, state, dated, widths, id_type, spells, cases, tables, notes, unlinked, levels)


def concat_frames(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Concatenate frames vertically. Each column gets the type that it would have if the table had been read whole."""
    types = common_types(map(known_types, frames))
    return pl.concat([with_types(frame, dict(frames[0].schema) | types) for frame in frames])


def common_types(schemas: Iterable[Mapping[str, pl.DataType]]) -> dict[str, pl.DataType]:
    """Find a type for each column that holds its values in every shard. Only numeric types may differ."""
    by_column: dict[str, list[pl.DataType]] = {}
    for schema in schemas:
        for name, kind in schema.items():
            by_column.setdefault(name, []).append(kind)
    for name, kinds in by_column.items():
        if len(set(kinds)) > 1 and not all(kind.is_numeric() for kind in kinds):
            raise InputError(
                f"{name!r} is read as {' in some shards and as '.join(sorted(set(map(str, kinds))))} in others, since "
                f"a few of its values are unlike the rest. Correct them, list them under missing, {_WITHOUT_SHARDS}."
            )
    return {
        name: pl.concat([pl.DataFrame(schema={"": kind}) for kind in set(kinds)], how="vertical_relaxed").dtypes[0]
        for name, kinds in by_column.items()
    }


def _reading_notes(notes: dict[str, Any], summaries: Sequence[ShardSummary]) -> dict[str, Any]:
    """Add to the driver's `notes` how the shards parsed each column. Raise an InputError if they disagree."""
    readings: dict[tuple[str, str], list[DateReading | NumberReading]] = {}
    for key, conversions in (item for summary in summaries for item in summary.conversions.items()):
        for name, reading in sorted(conversions.items()):
            for other in (other for other in readings.setdefault((key, name), []) if _contradict(reading, other)):
                raise InputError(
                    f"{key}: {name!r} is read as {other} in one shard, and as {reading} in another. "
                    f"Give its date_format or decimal, {_WITHOUT_SHARDS}."
                )
            if reading not in readings[key, name]:
                readings[key, name].append(reading)
    for (key, name), (reading, *_) in readings.items():
        notes.setdefault(key, {}).setdefault("columns", {}).setdefault(name, str(reading))
        # If other shards have numbers such as 1.234.567, then reading 1.234 as a decimal fraction is wrong.
        unconverted = (shard for shard in summaries if name not in shard.conversions[key])
        is_plain = any(shard.types.get(name) == pl.Float64 for shard in unconverted)
        if isinstance(reading, NumberReading) and reading.with_comma and is_plain:
            raise InputError(f"{key}: only some shards can infer the decimal mark of {name!r}. Set the key decimal.")
    return notes


def _contradict(left: DateReading | NumberReading, right: DateReading | NumberReading) -> bool:
    """Return whether two ways of parsing a column disagree.

    Dates may have different formats in different shards, but not opposite orders of day and month.
    """
    if isinstance(left, DateReading) and isinstance(right, DateReading):
        return any(right.day_first.get(separator, first) != first for separator, first in left.day_first.items())
    return not (isinstance(left, NumberReading) and isinstance(right, NumberReading) and left.marks == right.marks)


def _is_dated(scales: Sequence[tuple[bool, float]]) -> bool:
    """Return whether the times are dates, after checking that all shards round numeric times in the same way.

    The rounding depends on the power of ten of the median time zero (birth or origin). The whole cohort's median lies
    between the shards' medians, so if the shards have the same power of ten, the whole cohort has it too.
    """
    if len({(dated, magnitude and math.floor(math.log10(magnitude))) for dated, magnitude in scales}) > 1:
        raise InputError(
            "Shards do not support this time scale: the median of birth or origin is so near a power of ten that they "
            f"would round times differently. Subtract it under [columns] and use the calendar scale, {_WITHOUT_SHARDS}."
        )
    return scales[0][0]
