"""Estimate how much memory a study needs, with or without shards. Every figure errs on the high side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.memory import MB, Budget, OverBudget
from nestedcc.pipeline.inputs import Inputs
from nestedcc.records.registry import needs_only_first
from nestedcc.sharding.partitioning import ShardedTable
from nestedcc.study.designs import DESIGNS
from nestedcc.study.exposure_keys import measure_of
from nestedcc.study.schema import breaks_matching, selections

# The memory that the libraries take, and the numba kernels while they compile.
_BASE = 550 * MB
# The least memory beyond the base. With less, shards would be so small that most of the work would be overhead.
_MIN_WORKING_MEMORY = 350 * MB
# Fractions of the memory beyond the base: that of each shard in memory, and the most for the members of the sets.
_SHARD_FRACTION = 0.3
_MEMBERS_FRACTION = 1 - _SHARD_FRACTION
# Bytes for each item, taken from the peak memory that benchmarks/limits.py measures.
_ROW, _CELL, _TEXT_CELL, _CHARACTER, _BATCH_ROW = 200, 9, 24, 2.5, 100
_RECORD, _HISTORY_RECORD = 16, 35
_PIECE, _PIECE_CELL, _PIECE_FLAG = 100, 14, 1.2
_MEMBER, _MEMBER_CELL = 170, 26
# Weights, and fits that break the matching, hold another copy of the cohort.
_WEIGHTED_FACTOR = 1.6
_MIN_SHARD_ROWS = 200
# The bands of age or time that a person is assumed to enter. A model that needs more claims the memory for them.
_BANDS_PER_ROW = 2
# The proportion of cases that is assumed until the cohort has been read.
_ASSUMED_CASE_FRACTION, _ASSUMPTION = 0.04, " if one in 25 is a case"


class TooFewShards(Exception):
    """A model matrix has more columns than its formula suggested, and does not fit in a shard's memory.

    The attribute `shards` is a number of shards with which it will fit.
    """

    def __init__(self, shards: int, error: OverBudget) -> None:
        # Each attempt is slow, so ask for twice as many shards as seem necessary.
        self.shards = math.ceil(2 * shards * error.needed / error.limit)


@dataclass(frozen=True)
class MemoryPlan:
    """The estimated memory use of a study, in bytes.

    Attributes:
        rows: The number of rows in the cohort's table.
        data_bytes: The memory for everything that grows with the number of people.
        member_bytes: The memory for each member of the sets.
        spell_bytes: The memory for each spell during the draw.
        guessed_members: The expected number of members, before the cohort has been read.
        guessed_stratum: The expected number of spells in the largest stratum, before the cohort has been read.
        min_shards: The smallest number of shards to use. It is increased after a `TooFewShards`.
    """

    rows: int
    data_bytes: float
    member_bytes: float
    spell_bytes: float
    guessed_members: float
    guessed_stratum: float
    min_shards: int = 1

    def unsharded_budget(self, limit: int) -> Budget | None:
        """Return the budget for a run without shards, or None if such a run cannot fit within the limit."""
        spare = limit - _BASE - self.data_bytes
        return Budget(limit, spare, self.member_bytes) if spare > 0 else None

    @property
    def unsharded_bytes(self) -> float:
        """The memory that a run without shards is expected to need."""
        return _BASE + self.data_bytes + self.guessed_members * self.member_bytes

    def check_enough(self, limit: int, unsharded_bytes: float = math.inf) -> None:
        """Raise OverBudget if the limit is too low even for shards. The error suggests a limit that should do."""
        if limit < _BASE + _MIN_WORKING_MEMORY:
            members, stratum = self.guessed_members * self.member_bytes, self.guessed_stratum * self.spell_bytes
            in_shards = _BASE + max(_MIN_WORKING_MEMORY, members / _MEMBERS_FRACTION, stratum + members)
            raise OverBudget(min(unsharded_bytes, in_shards), limit, _ASSUMPTION)

    def shard_bytes(self, limit: int) -> float:
        """Return the memory that one shard may use."""
        return (limit - _BASE) * _SHARD_FRACTION

    def shard_count(self, shard_bytes: float, min_shards: int) -> int:
        """Choose enough shards for each to fit in `shard_bytes`, but not so many that they have very few rows."""
        needed = max(math.ceil(self.data_bytes / shard_bytes), min_shards, self.min_shards)
        return max(min(needed, self.rows // _MIN_SHARD_ROWS), 1)

    def shard_budget(self, limit: int) -> Budget:
        """Return the budget for a shard's model matrix, which can have more columns than the model has variables."""
        spare = self.shard_bytes(limit) / 2
        return Budget(int(spare), spare, 0)

    def has_room_for_two(self, limit: int, members: int) -> bool:
        """Return whether two shards fit in memory together with the members of the sets."""
        return members * self.member_bytes + 2 * self.shard_bytes(limit) <= limit - _BASE

    def check_draw(self, limit: int, members: int, largest_stratum: int) -> None:
        """Raise OverBudget if the members, or the largest stratum, will not fit within the limit.

        This is called once the cohort has been read. The draw needs a whole stratum in memory at once.
        """
        sets = members * self.member_bytes
        causes = {
            f" for the {members:,} members of its sets": _BASE + sets / _MEMBERS_FRACTION,
            f" for its largest stratum, of {largest_stratum:,}": _BASE + largest_stratum * self.spell_bytes + sets / 2,
        }
        cause, needed = max(causes.items(), key=lambda item: item[1])
        if needed > limit:
            raise OverBudget(needed, limit, cause)


def plan_memory(inputs: Inputs, tables: Mapping[str, ShardedTable], listed: Mapping[str, int]) -> MemoryPlan:
    """Estimate a study's memory use from its keys and the sizes of its tables.

    `listed` has the number of records that each selection's codes match. Any other selection may take every record.
    """
    study, variables, sampling, rows = inputs.study, inputs.variables, inputs.study.sampling, tables["cohort"].rows
    width = max((len(spec.formula.columns) for spec in inputs.models.values()), default=0)
    computed = len(study.columns) + len(study.dates) + len(study.exclude) + 4 * len(sampling.caliper)
    text = {key: _text_bytes(table) for key, table in tables.items()}
    data: float = rows * (_ROW + _CELL * (computed + width))
    for key, table in tables.items():
        if key.startswith("tables."):
            data += min(table.rows, 2_000_000) * (_BATCH_ROW + sum(text[key].values()))
        else:
            data += table.rows * (_CELL * len(table.names) + sum(text[key].values()))
    records = {f"exposures.{name}": rows for name, exposure in study.exposures.items() if exposure.date}
    for key, selection in selections(study).items():
        records[key] = listed.get(key, tables[f"tables.{selection.table}"].rows)
        records[key] = min(records[key], 2 * rows) if needs_only_first(study, key, selection) else records[key]
    data += sum(count * (_RECORD + _HISTORY_RECORD * key.startswith("exposures.")) for key, count in records.items())
    in_fits = [spec.formula.columns for spec in inputs.models.values() if spec.keys.event or spec.is_compared]
    data += max(_piece_bytes(inputs, rows, records, names) for names in ([], *in_fits))
    has_absolute_risk = any(model.risk for model in study.models.values())
    if not DESIGNS[sampling.design].in_shards or breaks_matching(study) or has_absolute_risk:
        data *= _WEIGHTED_FACTOR
    set_size = 1 + sampling.reserves + (sampling.controls if isinstance(sampling.controls, int) else 1)
    id_bytes = text["cohort"].get(tables["cohort"].partitioner.id, 0)
    in_sets = sum(size for sizes in text.values() for name, size in sizes.items() if name in variables.in_sets)
    return MemoryPlan(
        rows=rows,
        data_bytes=data,
        member_bytes=_MEMBER + _MEMBER_CELL * len(variables.in_sets) + id_bytes + in_sets,
        spell_bytes=110 + 50 * len(sampling.caliper) + 1.5 * id_bytes,
        guessed_members=_ASSUMED_CASE_FRACTION * rows * set_size,
        guessed_stratum=rows * (0.6 if sampling.match else 1),
    )


def _piece_bytes(inputs: Inputs, rows: int, records: Mapping[str, int], names: Sequence[str]) -> float:
    """Estimate the memory for the pieces of follow-up that a model of these variables adds."""
    exposures, sampling, variables = inputs.study.exposures, inputs.study.sampling, inputs.variables
    changing = variables.changing([*names, *sampling.match, *sampling.caliper, *variables.conditions])
    # A record starts a piece. It also ends one, unless it counts for ever, and recent use ends another.
    pieces = sum(
        records[f"exposures.{name}"] * (1 + bool(keys.window or measure_of(keys).expires) + bool(keys.recent))
        for name, keys in exposures.items()
        if name in changing
    )
    pieces += _BANDS_PER_ROW * rows * len(set(changing) & set(variables.built_in))
    flags = sum(name in exposures and measure_of(exposures[name]).is_binary for name in names)
    return pieces * (_PIECE + _PIECE_CELL * (len(names) - flags + 2 * len(sampling.caliper)) + _PIECE_FLAG * flags)


def _text_bytes(table: ShardedTable) -> dict[str, float]:
    """Estimate the memory for one value of each text column of a table."""
    with collect_warnings(log=False):
        return {name: _TEXT_CELL + _CHARACTER * length for name, length in table.source.letters(table.names).items()}
