"""The whole cohort, from what its shards say. Each has judged only its own rows, so they must agree."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Step, added_up, require_cases
from nestedcc.cohort.extract import NO_ROWS
from nestedcc.cohort.matching import matching_strata
from nestedcc.core.arrays import Integers, offsets
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.values import is_all_empty
from nestedcc.sharding.shard import Said, Settled, Survey, Value, with_types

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


def heard(said: Sequence[Said[Value]]) -> list[Value]:
    """The values. Of warnings that differ only in their numbers and examples, the first is given."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for k, own in enumerate(said):
        for warning in own.warnings:
            kind = re.sub(r"\(the first.*?\)|such as .*?(?=\. |$)|(?<![\w\[])\d[\d,.]*( \w+)?", "", warning)
            kinds.setdefault(kind, []).append((k, warning))
    for (k, first), *others in kinds.values():
        is_counted = re.search(r"(?<![\w\['.\"])\d", first) and len(said) > 1
        likewise = f", and {len(others)} more shards have the like" * bool(others)
        warn(first + f" Any count is that of shard {k + 1} of {len(said)}{likewise}." * bool(is_counted))
    return [own.value for own in said]


def merged(inputs: Inputs, surveys: Sequence[Survey]) -> Whole:
    read = [own for own in surveys if own.steps]
    if not read:
        raise InputError(NO_ROWS)
    strays = {key: sum(own.strays.get(key, 0) for own in surveys) for key in inputs.tables}
    tables = {}
    for key in read[0].tallies:
        tally = reduce(lambda one, other: one.plus(other), (own.tallies[key] for own in read)).with_strangers(
            strays[key]
        )
        tables[key] = inputs.table.registry.report(key, tally) if key.startswith("tables.") else tally.report()
    notes = _notes(inputs.notes(), read)
    steps = added_up([own.steps for own in read], len(inputs.study.exclude))
    require_cases(steps)

    id_type = pl.String() if any(own.id_type == pl.String for own in read) else pl.Int64()
    types = common_types(
        [{name: kind for name, kind in own.types.items() if name != inputs.study.cohort.id} for own in read]
    )
    followed = [own for own in surveys if own.scale is not None]
    sizes, stratum = np.concatenate([own.sizes for own in surveys]), np.zeros(len(followed), np.int32)
    if match := inputs.study.sampling.match:
        stratum = matching_strata(together([own.strata for own in followed]), match)
        stratum = np.unique(stratum, return_inverse=True)[1].astype(np.int32)
    numberings: list[Integers] = []
    for own, first in zip(surveys, offsets(np.array([len(own.sizes) for own in surveys])), strict=False):
        numberings.append(np.zeros(own.sizes[:, 0].max(initial=0) + 1, np.int32))
        numberings[-1][own.sizes[:, 0]] = stratum[first : first + len(own.sizes)]
    spells, cases = (np.bincount(stratum, sizes[:, k]).astype(np.int64) for k in (1, 2))
    dated = _is_dated([own.scale for own in followed if own.scale])
    return Whole(
        steps, Settled(types, numberings), dated, followed[0].widths, id_type, spells, cases, tables, notes, strays
    )


def together(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One under the other, each column with the type that it would have had if read whole."""
    types = common_types({own.name: own.dtype for own in frame if not is_all_empty(own)} for frame in frames)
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


def _notes(own: dict[str, Any], surveys: Sequence[Survey]) -> dict[str, Any]:
    seen: dict[tuple[str, str], set[str]] = {}
    for survey in surveys:
        for key, found in survey.notes.items():
            for name, reading in found.get("columns", {}).items():
                others = seen.setdefault((key, name), set())
                others.add(reading)
                own.setdefault(key, {}).setdefault("columns", {}).setdefault(name, reading)
                for other in (other for other in sorted(others) if _contradict(reading, other)):
                    raise InputError(
                        f"{key}: {name!r} is read as {other} in one shard, and as {reading} in another. "
                        f"Give its date_format or decimal, {_WITHOUT_SHARDS}."
                    )
    for survey, (key, found) in product(surveys, own.items()):
        for name, reading in found.get("columns", {}).items():
            is_plain = name not in survey.notes.get(key, {}).get("columns", {})
            # Where other shards have 1.234.567, a 1.234 is no fraction.
            if "decimal comma" in reading and is_plain and survey.types.get(name) == pl.Float64:
                raise InputError(f"{key}: only some shards can tell the decimal mark of {name!r}. Give it as decimal.")
    return own


def _contradict(one: str, other: str) -> bool:
    """Of two accounts of how a column was read. Those of dates may list different forms, but not rival ones."""
    if one.startswith("dates") and other.startswith("dates"):
        return one != other and any(f"%m{own}%d{own}" in one + other for own in re.findall(r"%d(.)%m", one + other))
    return one != other


def _is_dated(scales: Sequence[tuple[bool, float]]) -> bool:
    """Numeric times are rounded by the power of ten of the median zero, which lies between the shards' medians."""
    if len({(dated, magnitude and math.floor(math.log10(magnitude))) for dated, magnitude in scales}) > 1:
        raise InputError(
            "Shards do not support this time scale: the median of birth or origin is so near a power of ten that they "
            f"would round times differently. Subtract it under [columns] and use the calendar scale, {_WITHOUT_SHARDS}."
        )
    return scales[0][0]
