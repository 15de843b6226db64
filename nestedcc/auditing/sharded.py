"""The audit of a cohort that is in parts, each with all the rows of some people.

Each part judges its own members against the sets as they are listed, their cases included. What it counts of each risk
set adds up with the others'.
"""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from nestedcc.auditing.audit import Audit, Inspection, concluded
from nestedcc.auditing.checks import LeftOut, cases_without_set, expected_of_risk_sets, set_sizes
from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.findings import MOST_EXAMPLES, Finding
from nestedcc.auditing.listed_values import check_values
from nestedcc.auditing.members import FAULTS, place_members
from nestedcc.auditing.risk_sets import RiskSets, Tally, most_pairs
from nestedcc.core.arrays import Integers
from nestedcc.reading.time_columns import as_numbers
from nestedcc.study.schema import Study

# Each part has a sum for every set that is counted, however few its own people.
_MOST_COUNTED = 250_000
# A set is compared with about so many spells for each that is at risk within its calipers.
_PAIRS_FOR_EACH = 3


@dataclass(frozen=True)
class Verdicts:
    """`judged` and `faulty` have positions in the whole sample. `valued` counts those whose values were checked."""

    judged: Integers
    faulty: pl.DataFrame
    wrong_values: list[Finding]
    valued: int
    left_out: LeftOut
    tally: Tally

    def plus(self, other: "Verdicts") -> "Verdicts":
        wrong = [*self.wrong_values, *other.wrong_values]
        examples = [*self.left_out.examples, *other.left_out.examples]
        return Verdicts(
            judged=np.append(self.judged, other.judged),
            faulty=pl.concat([self.faulty, other.faulty]),
            wrong_values=[replace(own, count=sum(one.count for one in wrong)) for own in wrong[:1]],
            valued=self.valued + other.valued,
            left_out=LeftOut(self.left_out.cases + other.left_out.cases, examples[:MOST_EXAMPLES]),
            tally=self.tally.plus(other.tally),
        )


def sets_to_count(n_at_risk: Integers, spells: int, study: Study) -> Integers:
    """The numbers of all sets, from 1, or of a seeded subset."""
    order = np.random.default_rng(abs(study.seed)).permutation(len(n_at_risk))[:_MOST_COUNTED]
    if study.sampling.caliper:
        pairs = _PAIRS_FOR_EACH * n_at_risk[order].astype(np.int64)
        order = order[np.cumsum(pairs) - pairs < most_pairs(spells)]
    return np.sort(order) + 1


def judge_part(
    evidence: Evidence,
    sample: Sample,
    positions: Integers,
    claimed: pl.DataFrame,
    matched: pl.DataFrame,
    chosen: Integers,
    parts: int,
) -> Verdicts:
    """`claimed` has each set's set_id, from 1, and set_time; `matched` has its first case's matching values."""
    with closing(Database(evidence.dated)) as database:
        cohort = AuditedCohort(evidence, database)
        cohort.rules.release()
        sets = pl.DataFrame({"number": claimed["set_id"].cast(pl.Int32), "time": as_numbers(claimed["set_time"])})
        placed = place_members(cohort, sample, sets.hstack(cohort.matching_of(matched, len(sets))))
        wrong_values, valued = check_values(cohort, sample, placed, False, parts)
        return Verdicts(
            judged=positions,
            faulty=placed.faulty.with_columns(position=pl.Series(positions).gather(placed.faulty["position"])),
            wrong_values=wrong_values,
            valued=len(placed.valid) if valued is None else valued,
            left_out=cases_without_set(cohort, sample),
            tally=RiskSets(cohort).tally(placed, True, chosen),
        )


def judge_whole(study: Study, sample: Sample, verdicts: Verdicts) -> Audit:
    unjudged = np.ones(len(sample.set_id), np.bool_)
    unjudged[verdicts.judged] = False
    strangers = pl.DataFrame({"position": np.flatnonzero(unjudged)}).with_columns(fault=FAULTS.index("unknown_person"))
    faulty = pl.concat([verdicts.faulty, strangers], how="vertical_relaxed").sort("position")
    sizes, sums = set_sizes(sample), verdicts.tally.sums()
    valued = verdicts.valued if verdicts.valued < len(unjudged) - len(faulty) else None
    expected = expected_of_risk_sets(study.sampling, sums, sizes)
    seen = Inspection(faulty, verdicts.wrong_values, valued, verdicts.left_out)
    return concluded(study.sampling, sample, seen, sizes, expected, sums, len(sizes))
