"""Check that each listed case is a case, and that each control was eligible at the case's time."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import at_risk
from nestedcc.auditing.designs import POOLS, RISK_SET_POOLS, Pool
from nestedcc.auditing.evidence import Sample
from nestedcc.reading.time_columns import as_numbers

# These are checked in this order, and a member gets the first fault that applies.
FAULTS = ["unknown_person", "duplicate_member", "not_a_case", "unjudged", "not_at_risk", "mismatch", "outside_caliper"]


@dataclass(frozen=True)
class Placement:
    """A sample's members after they have been located in the cohort.

    Sets are identified by `number`, which counts from 1 in order of set_id.

    Attributes:
        sets: A row for each set whose listed case is a true case, with that case's `time` and matching values. The
            column `set_row` counts these rows from 0, in order of stratum and then time.
        valid: The members without a fault. The columns are their `position` in the sample, `as_case`, their set's
            `set_row` and `time`, and the `spell` that covers this time, as a row number of the cohort's spells.
        faulty: The `position` and the `fault` of the other members. A fault is an index into FAULTS.
    """

    sets: pl.DataFrame
    valid: pl.DataFrame
    faulty: pl.DataFrame


def place_members(cohort: AuditedCohort, sample: Sample, claimed: pl.DataFrame | None = None) -> Placement:
    """Find each member's spell at the time of the set, and the first fault of each member who has one.

    In a shard, the cases of most sets are in other shards. `claimed` then gives each set's time and matching values as
    they are listed, and the set_id serves as the set's number.
    """
    database, sampling = cohort.database, cohort.evidence.study.sampling
    listed = listed_members(sample, sampling.design)
    database.register("listed", listed if claimed is None else listed.with_columns(number=sample.set_id.cast(pl.Int32)))
    in_sample = np.zeros(cohort.evidence.people + 1, np.bool_)
    in_sample[sample.person] = True
    rows = np.flatnonzero(in_sample.take(cohort.spells["person"].to_numpy()))
    calipers = [f"caliper{k}" for k in range(len(cohort.calipers))]
    needed = cohort.spells.select("person", "start", "stop", "on_entry", "is_case", "stratum", *calipers)
    candidates, exact = needed[rows].with_columns(spell=rows), []
    if cohort.unrounded is not None and sample.set_time is None:
        candidates, exact = candidates.join(cohort.unrounded, "person", how="left"), ["unrounded"]
    database.register("candidate", candidates)

    if claimed is None:
        cases = database.frame(f"""
            SELECT {", ".join(["number", "position", "stop AS time", "stratum", *calipers, *exact])}
            FROM (SELECT * FROM listed WHERE as_case) JOIN (SELECT * FROM candidate WHERE is_case) USING (person)
            WHERE coalesce(claimed = stop, true)""")
        claimed = cases.sort("position").unique("number", keep="first").drop("position")
    sets = claimed.sort("stratum", "time", "number")
    database.register("sets", sets := sets.with_columns(set_row=pl.int_range(pl.len(), dtype=pl.Int32)))

    is_its_case = "candidate.is_case AND candidate.stop = sets.time"
    tied = "false" if sampling.ties == "separate" else f"NOT as_case AND {is_its_case}"
    nearly_tied = f"{tied} AND candidate.unrounded <> sets.unrounded AND candidate.stratum = sets.stratum"
    conditions = {
        "unknown_person": "listed.person < 0",
        "duplicate_member": "is_repeat",
        "not_a_case": f"as_case AND NOT coalesce({is_its_case}, false)",
        # Epi::ccwc pools only the cases whose times agree to the last bit, and may rightly draw the others.
        "unjudged": "sets.time IS NULL" + f" OR {nearly_tied}" * len(exact),
        "not_at_risk": f"candidate.person IS NULL OR {tied}",
        "mismatch": "candidate.stratum <> sets.stratum",
        "outside_caliper": f"NOT ({cohort.within_all('candidate', 'sets')})",
    }
    fault = " ".join(f"WHEN {conditions[name]} THEN {k}" for k, name in enumerate(FAULTS))
    members = database.frame(f"""
        SELECT position, as_case, set_row, time, spell, CASE {fault} END AS fault
        FROM listed LEFT JOIN sets USING (number)
        LEFT JOIN candidate ON candidate.person = listed.person AND {at_risk("candidate", "sets.time")}""")
    members, is_valid = members.sort("position"), pl.col("fault").is_null()
    valid, faulty = members.filter(is_valid), members.filter(~is_valid)
    return Placement(sets, valid.drop("fault"), faulty.select("position", "fault"))


def listed_members(sample: Sample, design: str) -> pl.DataFrame:
    """Return the members as a frame, with each one's set `number`, `claimed` time and flag `is_repeat`.

    No one may be the case of two sets. The design decides when a control is a repeat. If a person may not be both a
    case and a control of one set, it is the control that counts as the repeat.
    """
    columns = {
        "position": np.arange(len(sample.person)),
        "number": sample.set_id.rank("dense").cast(pl.Int32),
        "person": sample.person,
        "as_case": sample.is_case,
        "claimed": None if sample.set_time is None else as_numbers(sample.set_time),
    }
    pair, as_case = pl.col("number").cast(pl.Int64) * 2**32 + pl.col("person"), pl.col("as_case")
    again_as_case = as_case & ~pl.when(as_case).then("person").is_first_distinct()
    again_in_set = ~as_case & (~pair.is_first_distinct() | pair.is_in(pair.filter(as_case).implode()))
    again_as_control = {
        **dict.fromkeys([*RISK_SET_POOLS, Pool.NON_CASES], again_in_set),
        Pool.EVERYONE_AT_ENTRY: ~as_case & ~pl.when(~as_case).then("person").is_first_distinct(),
        Pool.PERSON_TIME: pl.lit(False),
    }[POOLS[design]]
    is_repeat = again_as_case | again_as_control
    return pl.DataFrame(columns).with_columns(pl.col("claimed").cast(pl.Float64), is_repeat=is_repeat)
