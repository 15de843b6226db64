"""How much memory a study takes, whole or in shards. Every figure errs on the large side."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.memory import MB, Budget, OverBudget
from nestedcc.pipeline.inputs import Inputs
from nestedcc.sharding.partitioning import ShardedTable
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import breaks_matching, selections

# The libraries, and the kernels as they compile.
_BASE = 550 * MB
# Shards smaller than this are mostly overhead.
_LEAST_ROOM = 350 * MB
# Of the room beyond the base: for each shard at work, and at most for the members of the sets.
_SHARE_OF_A_SHARD = 0.3
_SHARE_OF_MEMBERS = 1 - _SHARE_OF_A_SHARD
# Bytes, from the peaks of benchmarks/limits.py.
_ROW, _CELL, _TEXT_CELL, _LETTER, _IN_A_BATCH = 200, 9, 24, 2.5, 100
_RECORD, _IN_A_HISTORY, _PIECE = 10, 35, 40
_MEMBER, _MEMBERS_CELL = 170, 26
# Weights, and the fits that break the matching, hold the cohort once more.
_UNMATCHED = 1.6
_FEWEST_ROWS = 200
# Until the cohort has been read.
_USUAL_SHARE_OF_CASES, _IF_USUAL = 0.04, " if one in 25 is a case"


class TooFewShards(Exception):
    """A model has turned out wider than its formula showed. In this number of `shards`, it will fit."""

    def __init__(self, shards: int, error: OverBudget) -> None:
        # Each attempt takes long, so the number is generous.
        self.shards = math.ceil(2 * shards * error.needed / error.limit)


@dataclass(frozen=True)
class MemoryPlan:
    """In bytes: `data` for all that grows with the people, `member` for each of the sets, and `spell` in a draw."""

    rows: int
    data: float
    member: float
    spell: float
    guessed_members: float
    guessed_stratum: float
    fewest: int = 1

    def whole(self, limit: int) -> Budget | None:
        """The budget for a run without shards, if that may fit."""
        spare = limit - _BASE - self.data
        return Budget(limit, spare, self.member) if spare > 0 else None

    @property
    def for_whole(self) -> float:
        return _BASE + self.data + self.guessed_members * self.member

    def check_enough(self, limit: int, for_whole: float = math.inf) -> None:
        if limit < _BASE + _LEAST_ROOM:
            members, stratum = self.guessed_members * self.member, self.guessed_stratum * self.spell
            in_shards = _BASE + max(_LEAST_ROOM, members / _SHARE_OF_MEMBERS, stratum + members)
            raise OverBudget(min(for_whole, in_shards), limit, _IF_USUAL)

    def shard_bytes(self, limit: int) -> float:
        return (limit - _BASE) * _SHARE_OF_A_SHARD

    def shards(self, shard_bytes: float, fewest: int) -> int:
        return max(min(max(math.ceil(self.data / shard_bytes), fewest, self.fewest), self.rows // _FEWEST_ROWS), 1)

    def in_a_shard(self, limit: int) -> Budget:
        """For a model with more columns than it has variables."""
        spare = self.shard_bytes(limit) / 2
        return Budget(int(spare), spare, 0)

    def has_room_for_two(self, limit: int, members: int) -> bool:
        return members * self.member + 2 * self.shard_bytes(limit) <= limit - _BASE

    def check_draw(self, limit: int, members: int, largest_stratum: int) -> None:
        """Once the cohort is known. A stratum is drawn from as a whole."""
        held = members * self.member
        causes = {
            f" for the {members:,} members of its sets": _BASE + held / _SHARE_OF_MEMBERS,
            f" for its largest stratum, of {largest_stratum:,}": _BASE + largest_stratum * self.spell + held / 2,
        }
        cause, needed = max(causes.items(), key=lambda own: own[1])
        if needed > limit:
            raise OverBudget(needed, limit, cause)


def plan_memory(inputs: Inputs, tables: Mapping[str, ShardedTable]) -> MemoryPlan:
    study, variables, sampling = inputs.study, inputs.variables, inputs.study.sampling
    rows, in_fits = tables["cohort"].rows, inputs.in_cohort_fits
    width = max((len(spec.formula.columns) for spec in inputs.models.values()), default=0)
    splitting = variables.changing([*in_fits, *sampling.match, *sampling.caliper])
    computed = len(study.columns) + len(study.dates) + len(study.exclude) + width + 4 * len(sampling.caliper)
    text = {key: _text_bytes(table) for key, table in tables.items()}
    data: float = rows * (_ROW + _CELL * computed)
    for key, table in tables.items():
        letters = sum(text[key].values())
        if not key.startswith("tables."):
            data += table.rows * (_CELL * len(table.names) + letters)
            continue
        own = {name: found for name, found in selections(study).items() if f"tables.{found.table}" == key}
        exposures = [name.removeprefix("exposures.") for name in own if name.startswith("exposures.")]
        # Any record might be chosen. It then opens a piece of follow-up, and closes one for each exposure.
        closed = sum(name in splitting for name in exposures)
        pieces = (closed + bool(closed)) * (_PIECE + 8 * width)
        data += table.rows * (_RECORD * len(own) + _IN_A_HISTORY * min(len(exposures), 2) + pieces)
        data += min(table.rows, 2_000_000) * (_IN_A_BATCH + letters)
    if (
        not DESIGNS[sampling.design].in_shards
        or breaks_matching(study)
        or any(own.risk for own in study.models.values())
    ):
        data *= _UNMATCHED
    each = 1 + sampling.reserves + (sampling.controls if isinstance(sampling.controls, int) else 1)
    of_id = text["cohort"].get(tables["cohort"].dealer.id, 0)
    in_sets = sum(size for own in text.values() for name, size in own.items() if name in variables.in_sets)
    return MemoryPlan(
        rows=rows,
        data=data,
        member=_MEMBER + _MEMBERS_CELL * len(variables.in_sets) + of_id + in_sets,
        spell=110 + 50 * len(sampling.caliper) + 1.5 * of_id,
        guessed_members=_USUAL_SHARE_OF_CASES * rows * each,
        guessed_stratum=rows * (0.6 if sampling.match else 1),
    )


def _text_bytes(table: ShardedTable) -> dict[str, float]:
    with collect_warnings(log=False):
        return {name: _TEXT_CELL + _LETTER * letters for name, letters in table.source.letters(table.names).items()}
