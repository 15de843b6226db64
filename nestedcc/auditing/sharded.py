"""Audit a cohort that is partitioned into shards, each of which has all the rows of some people.

Each shard checks its own members, including the cases, against the sets as they are listed. It also counts its part of
each risk set, and these counts are added over the shards.
"""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from nestedcc.auditing.audit import Audit, Inspection, conclude
from nestedcc.auditing.checks import LeftOut, cases_without_set, expected_of_risk_sets, set_sizes
from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database
from nestedcc.auditing.designs import POOLS, Pool
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.findings import MAX_EXAMPLES, Finding
from nestedcc.auditing.listed_values import check_values
from nestedcc.auditing.members import FAULTS, place_members
from nestedcc.auditing.risk_sets import RiskSets, Tally, pair_budget
from nestedcc.core.arrays import Integers
from nestedcc.reading.time_columns import as_numbers
from nestedcc.study.schema import Study

# Each shard holds a sum for every recounted set, however few people it has, so the number of sets is limited.
_MAX_RECOUNTED_SETS = 250_000
# A set is compared with about this many spells for each spell that is at risk within its calipers.
_PAIRS_PER_SPELL_AT_RISK = 3


@dataclass(frozen=True)
class ShardAudit:
    """The results of the checks in one or more shards.

    Attributes:
        judged: The positions in the whole sample of the members who were checked.
        faulty: The members with a fault, also by their positions in the whole sample.
        wrong_values: The finding about wrong listed values, if there is one.
        recomputed: The number of members whose values were checked.
        left_out: The cases that have no set.
        tally: These shards' part of the sums of the risk sets.
    """

    judged: Integers
    faulty: pl.DataFrame
    wrong_values: list[Finding]
    recomputed: int
    left_out: LeftOut
    tally: Tally

    def plus(self, other: "ShardAudit") -> "ShardAudit":
        """Combine these results with those of other shards."""
        wrong = [*self.wrong_values, *other.wrong_values]
        examples = [*self.left_out.examples, *other.left_out.examples]
        return ShardAudit(
            judged=np.append(self.judged, other.judged),
            faulty=pl.concat([self.faulty, other.faulty]),
            wrong_values=[replace(first, count=sum(finding.count for finding in wrong)) for first in wrong[:1]],
            recomputed=self.recomputed + other.recomputed,
            left_out=LeftOut(self.left_out.cases + other.left_out.cases, examples[:MAX_EXAMPLES]),
            tally=self.tally.plus(other.tally),
        )


def sets_to_count(n_at_risk: Integers, spells: int, study: Study) -> Integers:
    """Return the numbers, from 1, of the sets to recount: all of them, or a seeded random subset in a large study."""
    order = np.random.default_rng(abs(study.seed)).permutation(len(n_at_risk))[:_MAX_RECOUNTED_SETS]
    if study.sampling.caliper:
        pairs = _PAIRS_PER_SPELL_AT_RISK * n_at_risk[order].astype(np.int64)
        order = order[np.cumsum(pairs) - pairs < pair_budget(spells)]
    return np.sort(order) + 1


def audit_shard(
    evidence: Evidence,
    sample: Sample,
    positions: Integers,
    claimed: pl.DataFrame,
    matched: pl.DataFrame,
    chosen: Integers,
    shards: int,
) -> ShardAudit:
    """Check the members who are in one shard, and count the shard's part of the chosen risk sets.

    Only risk-set sampling can be audited in shards. Any other design raises KeyError.

    Args:
        evidence: The study and the shard's data.
        sample: The members who are in this shard.
        positions: Their positions in the whole sample.
        claimed: Each set's set_id, from 1, and its set_time.
        matched: The matching values of each set's first case.
        chosen: The result of `sets_to_count`.
        shards: The number of shards.
    """
    with closing(Database(evidence.dated)) as database:
        cohort = AuditedCohort(evidence, database)
        cohort.rules.release()
        sets = pl.DataFrame({"number": claimed["set_id"].cast(pl.Int32), "time": as_numbers(claimed["set_time"])})
        placed = place_members(cohort, sample, sets.hstack(cohort.matching_of(matched, len(sets))))
        wrong_values, recomputed = check_values(cohort, sample, placed, False, shards)
        return ShardAudit(
            judged=positions,
            faulty=placed.faulty.with_columns(position=pl.Series(positions).gather(placed.faulty["position"])),
            wrong_values=wrong_values,
            recomputed=len(placed.valid) if recomputed is None else recomputed,
            left_out=cases_without_set(cohort, sample),
            tally={Pool.RISK_SET: RiskSets}[POOLS[evidence.study.sampling.design]](cohort).tally(placed, True, chosen),
        )


def combine_audits(study: Study, sample: Sample, verdicts: ShardAudit) -> Audit:
    """Complete the audit from the combined results of all shards. A member in no shard is an unknown person."""
    unjudged = np.ones(len(sample.set_id), np.bool_)
    unjudged[verdicts.judged] = False
    unknown = pl.DataFrame({"position": np.flatnonzero(unjudged)}).with_columns(fault=FAULTS.index("unknown_person"))
    faulty = pl.concat([verdicts.faulty, unknown], how="vertical_relaxed").sort("position")
    sizes, sums = set_sizes(sample), verdicts.tally.sums()
    recomputed = verdicts.recomputed if verdicts.recomputed < len(unjudged) - len(faulty) else None
    expected = expected_of_risk_sets(study.sampling, sums, sizes)
    inspection = Inspection(faulty, verdicts.wrong_values, recomputed, verdicts.left_out, len(sizes))
    return conclude(study.sampling, sample, inspection, sizes, expected, sums)
