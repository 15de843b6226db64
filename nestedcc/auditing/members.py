"""Every member against the cohort: is the case a case, and was each control eligible at the case's time?"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import at_risk
from nestedcc.auditing.evidence import Sample
from nestedcc.reading.time_columns import as_numbers

# In the order in which they are tried: a member has the first that applies.
FAULTS = ["unknown_person", "duplicate_member", "not_a_case", "unjudged", "not_at_risk", "mismatch", "outside_caliper"]


@dataclass(frozen=True)
class Placed:
    """A sample, found in the cohort. Sets go by `number`, from 1 in order of their own names.

    `sets` has each set whose case is one, with that case's `time` and values. Its `turn` counts from 0, by
    stratum and then by time. `valid` has the members without a fault: their `position` in the sample, `as_case`,
    their set's `turn` and `time`, and the `spell` in force, as a row of the cohort's. `faulty` has the `position`
    and the `fault` of the others, as an index into FAULTS.
    """

    sets: pl.DataFrame
    valid: pl.DataFrame
    faulty: pl.DataFrame


def place_members(cohort: AuditedCohort, sample: Sample, claimed: pl.DataFrame | None = None) -> Placed:
    """In a part of the cohort, most sets' cases are elsewhere. The sets are then as `claimed`, by their set_id."""
    database, sampling = cohort.database, cohort.evidence.study.sampling
    listed = listed_members(sample, sampling.design)
    database.show("listed", listed if claimed is None else listed.with_columns(number=sample.set_id.cast(pl.Int32)))
    in_sample = np.zeros(cohort.evidence.people + 1, np.bool_)
    in_sample[sample.person] = True
    own = np.flatnonzero(in_sample.take(cohort.spells["person"].to_numpy()))
    calipers = [f"caliper{k}" for k in range(len(cohort.calipers))]
    needed = cohort.spells.select("person", "start", "stop", "on_entry", "is_case", "stratum", *calipers)
    found, exact = needed[own].with_columns(spell=own), []
    if cohort.unrounded is not None and sample.set_time is None:
        found, exact = found.join(cohort.unrounded, "person", how="left"), ["unrounded"]
    database.show("own", found)

    if claimed is None:
        cases = database.frame(f"""
            SELECT {", ".join(["number", "position", "stop AS time", "stratum", *calipers, *exact])}
            FROM (SELECT * FROM listed WHERE as_case) JOIN (SELECT * FROM own WHERE is_case) USING (person)
            WHERE coalesce(claimed = stop, true)""")
        claimed = cases.sort("position").unique("number", keep="first").drop("position")
    sets = claimed.sort("stratum", "time", "number")
    database.show("sets", sets := sets.with_columns(turn=pl.int_range(pl.len(), dtype=pl.Int32)))

    is_its_case = "own.is_case AND own.stop = sets.time"
    tied = "false" if sampling.ties == "separate" else f"NOT as_case AND {is_its_case}"
    conditions = {
        "unknown_person": "listed.person < 0",
        "duplicate_member": "is_repeat",
        "not_a_case": f"as_case AND NOT coalesce({is_its_case}, false)",
        # Epi::ccwc pools only the cases whose times agree to the last bit, and may rightly draw the others.
        "unjudged": "sets.time IS NULL"
        + f" OR {tied} AND own.unrounded <> sets.unrounded AND own.stratum = sets.stratum" * len(exact),
        "not_at_risk": f"own.person IS NULL OR {tied}",
        "mismatch": "own.stratum <> sets.stratum",
        "outside_caliper": f"NOT ({cohort.within_all('own', 'sets')})",
    }
    fault = " ".join(f"WHEN {conditions[name]} THEN {k}" for k, name in enumerate(FAULTS))
    members = database.frame(f"""
        SELECT position, as_case, turn, time, spell, CASE {fault} END AS fault
        FROM listed LEFT JOIN sets USING (number)
        LEFT JOIN own ON own.person = listed.person AND {at_risk("own", "sets.time")}""").sort("position")
    is_valid = members["fault"].is_null()
    return Placed(sets, members.filter(is_valid).drop("fault"), members.filter(~is_valid).select("position", "fault"))


def listed_members(sample: Sample, design: str) -> pl.DataFrame:
    listed = pl.DataFrame(
        {
            "position": np.arange(len(sample.person)),
            "number": sample.set_id.rank("dense").cast(pl.Int32),
            "person": sample.person,
            "as_case": sample.is_case,
            "claimed": None if sample.set_time is None else as_numbers(sample.set_time),
        }
    )
    # Twice in one set, where it is as a control that a person is one too many; or the case of two sets.
    pair, as_case = pl.col("number").cast(pl.Int64) * 2**32 + pl.col("person"), pl.col("as_case")
    again_as_case = as_case & ~pl.when(as_case).then("person").is_first_distinct()
    again_as_control = ~as_case & (~pair.is_first_distinct() | pair.is_in(pair.filter(as_case).implode()))
    if design == "case-cohort":
        again_as_control = ~as_case & ~pl.when(~as_case).then("person").is_first_distinct()
    elif design == "person-time":
        again_as_control = pl.lit(False)
    return listed.with_columns(pl.col("claimed").cast(pl.Float64), is_repeat=again_as_case | again_as_control)
