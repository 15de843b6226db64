"""The whole cohort, from what its shards say. Each has judged only its own rows, so they must agree."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Step, added_up, require_cases
from nestedcc.cohort.extract import no_rows_error
from nestedcc.cohort.matching import matching_strata
from nestedcc.core.arrays import Integers, offsets
from nestedcc.core.diagnostics import merge_warnings
from nestedcc.core.errors import InputError
from nestedcc.models.level_summary import LevelSummary
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.inference.date_rules import DateReading
from nestedcc.reading.inference.number_rules import NumberReading
from nestedcc.reading.values import is_all_missing, with_types
from nestedcc.sharding.shard import Settled, ShardSummary, TaskResult, Value

_WITHOUT_SHARDS = "or run the study without shards, with more memory"


@dataclass(frozen=True)
class Whole:
    """`spells` and `cases` count those of each stratum. `tables` and `notes` are for the manifest."""

    steps: list[Step]
    settled: Settled
    dated: bool
    widths: list[float]
    id_type: pl.DataType
    spells: Integers
    cases: Integers
    tables: dict[str, Any]
    notes: dict[str, Any]
    strays: dict[str, int]
    levels: list[dict[str, LevelSummary]]


def values_of(results: Sequence[TaskResult[Value]]) -> list[Value]:
    """Give the shards' warnings, merged, and return what each task found."""
    merge_warnings(result.warnings for result in results)
    return [result.value for result in results]


def merge_summaries(inputs: Inputs, summaries: Sequence[ShardSummary]) -> Whole:
    read = [own for own in summaries if own.steps]
    if not read:
        raise no_rows_error()
    strays = {key: sum(own.strays.get(key, 0) for own in summaries) for key in inputs.tables}
    tables = {}
    for key in read[0].tallies:
        tally = reduce(lambda one, other: one.plus(other), (own.tallies[key] for own in read)).with_strangers(
            strays[key]
        )
        tables[key] = inputs.table.registry.report(key, tally) if key.startswith("tables.") else tally.report()
    notes = _reading_notes(inputs.notes(), read)
    steps = added_up([own.steps for own in read])
    require_cases(steps)

    id_type = pl.String() if any(own.id_type == pl.String for own in read) else pl.Int64()
    types = common_types(
        [{name: kind for name, kind in own.types.items() if name != inputs.study.cohort.id} for own in read]
    )
    followed = [own for own in summaries if own.scale is not None]
    sizes, stratum = np.concatenate([own.sizes for own in summaries]), np.zeros(len(followed), np.int32)
    if match := inputs.study.sampling.match:
        stratum = matching_strata(concat_frames([own.strata for own in followed]), match)
        stratum = np.unique(stratum, return_inverse=True)[1].astype(np.int32)
    numberings: list[Integers] = []
    for own, first in zip(summaries, offsets(np.array([len(own.sizes) for own in summaries])), strict=False):
        numberings.append(np.zeros(own.sizes[:, 0].max(initial=0) + 1, np.int32))
        numberings[-1][own.sizes[:, 0]] = stratum[first : first + len(own.sizes)]
    spells, cases = (np.bincount(stratum, sizes[:, k]).astype(np.int64) for k in (1, 2))
    dated = _is_dated([own.scale for own in followed if own.scale])
    settled, widths = Settled(types, numberings), followed[0].widths
    levels = [summary.level_summaries for summary in followed]
    return Whole(steps, settled, dated, widths, id_type, spells, cases, tables, notes, strays, levels)


def concat_frames(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One under the other, each column with the type that it would have had if read whole."""
    types = common_types({own.name: own.dtype for own in frame if not is_all_missing(own)} for frame in frames)
    return pl.concat([with_types(frame, dict(frames[0].schema) | types) for frame in frames])


def common_types(schemas: Iterable[Mapping[str, pl.DataType]]) -> dict[str, pl.DataType]:
    found: dict[str, list[pl.DataType]] = {}
    for schema in schemas:
        for name, kind in schema.items():
            found.setdefault(name, []).append(kind)
    for name, kinds in found.items():
        if len(set(kinds)) > 1 and not all(kind.is_numeric() for kind in kinds):
            raise InputError(
                f"{name!r} is read as {' in some shards and as '.join(sorted(set(map(str, kinds))))} in others, since "
                f"a few of its values are unlike the rest. Correct those, name them as missing, {_WITHOUT_SHARDS}."
            )
    return {
        name: pl.concat([pl.DataFrame(schema={"": kind}) for kind in set(kinds)], how="vertical_relaxed").dtypes[0]
        for name, kinds in found.items()
    }


def _reading_notes(notes: dict[str, Any], summaries: Sequence[ShardSummary]) -> dict[str, Any]:
    """Add to the driver's notes how the shards read each column. Refuse a column that they read in different ways."""
    seen: dict[tuple[str, str], list[DateReading | NumberReading]] = {}
    for key, conversions in (item for summary in summaries for item in summary.conversions.items()):
        for name, reading in sorted(conversions.items()):
            for other in (other for other in seen.setdefault((key, name), []) if _contradict(reading, other)):
                raise InputError(
                    f"{key}: {name!r} is read as {other} in one shard, and as {reading} in another. "
                    f"Give its date_format or decimal, {_WITHOUT_SHARDS}."
                )
            seen[key, name] += [reading] * (reading not in seen[key, name])
    for (key, name), (reading, *_) in seen.items():
        notes.setdefault(key, {}).setdefault("columns", {}).setdefault(name, str(reading))
        # Where other shards have 1.234.567, a 1.234 is no fraction.
        is_plain = any(name not in one.conversions[key] and one.types.get(name) == pl.Float64 for one in summaries)
        if isinstance(reading, NumberReading) and reading.with_comma and is_plain:
            raise InputError(f"{key}: only some shards can tell the decimal mark of {name!r}. Give it as decimal.")
    return notes


def _contradict(one: DateReading | NumberReading, other: DateReading | NumberReading) -> bool:
    """Whether two readings of a column disagree. Dates may be in different forms, but not in rival orders."""
    if isinstance(one, DateReading) and isinstance(other, DateReading):
        return any(other.day_first.get(divider, first) != first for divider, first in one.day_first.items())
    return not (isinstance(one, NumberReading) and isinstance(other, NumberReading) and one.marks == other.marks)


def _is_dated(scales: Sequence[tuple[bool, float]]) -> bool:
    """Numeric times are rounded by the power of ten of the median zero, which lies between the shards' medians."""
    if len({(dated, magnitude and math.floor(math.log10(magnitude))) for dated, magnitude in scales}) > 1:
        raise InputError(
            "Shards do not support this time scale: the median of birth or origin is so near a power of ten that they "
            f"would round times differently. Subtract it under [columns] and use the calendar scale, {_WITHOUT_SHARDS}."
        )
    return scales[0][0]
