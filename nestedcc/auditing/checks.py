"""The checks of members and of sets."""

from typing import Any, NamedTuple

import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.evidence import IN_RISK_SETS, Sample
from nestedcc.auditing.findings import MOST_EXAMPLES, Finding, finding, members_named, plain
from nestedcc.auditing.members import FAULTS
from nestedcc.auditing.risk_sets import Sums
from nestedcc.study.sampling_keys import Sampling

_MEMBERS = {
    "unknown_person": ("member", "with an id that the cohort lacks"),
    "duplicate_member": ("member", "repeated within a set, or as the case of a second set"),
    "not_a_case": ("member", "listed as a case, without the outcome in follow-up at the set's time"),
    "not_at_risk": ("control", "not at risk at the set's time"),
    "mismatch": ("member", "with other matching values than the case's at the set's time"),
    "outside_caliper": ("member", "outside a caliper"),
}
_NOT_ELIGIBLE = {
    "cumulative": "not among those in the cohort who stay free of the outcome",
    "case-cohort": "not in the cohort, or not in the subcohort that the study names",
    "person-time": "not at risk at their own time",
}


class LeftOut(NamedTuple):
    """How many cases have no set, and the ids of the first few."""

    cases: int
    examples: list[int | str]


def check_members(sampling: Sampling, sample: Sample, faulty: pl.DataFrame, sizes: pl.DataFrame) -> list[Finding]:
    found = []
    # A subcohort is drawn from every stratum, and a stored stratum may have lost its cases.
    needs_cases = sampling.design in IN_RISK_SETS or (sampling.design != "case-cohort" and sampling.sets is None)
    for check, (noun, what) in _MEMBERS.items():
        positions = faulty.filter(fault=FAULTS.index(check))["position"]
        count, examples, empty = len(positions), members_named(sample, positions), sizes.filter(listed_cases=0)
        if check == "not_at_risk":
            what = _NOT_ELIGIBLE.get(sampling.design, what) + ", or a case at that very time" * (
                sampling.ties != "separate"
            )
        what = f"{{members:{noun}}} {what}"
        if check == "not_a_case" and needs_cases and len(empty):
            what = f"{what}, and " * bool(count) + "{sets:set} without a case"
            count, examples = count + len(empty), examples + _sets(empty)
        found += finding(check, count, what, examples, members=len(positions), sets=len(empty))
    return found


def set_sizes(sample: Sample) -> pl.DataFrame:
    """A row for each set as it is listed, in order of `number`."""
    frame = pl.DataFrame({"set_id": sample.set_id, "is_case": sample.is_case, "claimed": sample.n_at_risk})
    frame = frame.with_columns(is_first_choice=False if sample.is_reserve is None else ~sample.is_reserve)
    claimed = pl.col("claimed").cast(pl.Float64, strict=False).fill_null(-1)
    sizes = frame.group_by("set_id").agg(
        listed_cases=pl.sum("is_case"),
        listed_controls=(~pl.col("is_case")).sum(),
        first_choices=(pl.col("is_first_choice") & ~pl.col("is_case")).sum(),
        least=claimed.min(),
        most=claimed.max(),
    )
    return sizes.sort("set_id").with_columns(number=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))


def expected_of_risk_sets(sampling: Sampling, sums: Sums, sizes: pl.DataFrame) -> pl.DataFrame:
    """For `check_sets`."""
    recounted = pl.DataFrame(
        {"number": sums.number, "eligible": sums.eligible, "recounted": sums.eligible + sums.cases}
    )
    sets = sizes.join(recounted, "number", how="left", maintain_order="left")
    wanted, is_large = pl.col("eligible"), pl.lit(False)
    if isinstance(sampling.controls, int):
        each = pl.col("listed_cases").clip(1).cast(pl.Float64) if sampling.ties == "pool" else pl.lit(1.0)
        wanted = each * float(sampling.controls)
        # A stored set keeps the controls of a pooled case who has since been dropped.
        if sampling.sets is None or sampling.ties != "pool":
            most = wanted + each * float(sampling.reserves)
            is_large = (pl.col("listed_controls") > most) | (pl.col("first_choices") > wanted)
    return sets.select("number", "eligible", "recounted", wanted=wanted, is_large=is_large, has_wrong_weight=False)


def cases_without_set(cohort: AuditedCohort, sample: Sample) -> LeftOut:
    cases = cohort.spells["person"].filter(cohort.spells["is_case"])
    left_out = cases.filter(~cases.is_in(pl.Series(sample.person[sample.is_case]).cast(cases.dtype).implode())).sort()
    return LeftOut(len(left_out), cohort.evidence.ids_of(left_out.head(MOST_EXAMPLES).to_numpy()).to_list())


def check_sets(sample: Sample, sizes: pl.DataFrame, expected: pl.DataFrame, left_out: LeftOut) -> list[Finding]:
    """`expected` has, by `number`: the `eligible`, n_at_risk `recounted`, the controls `wanted`, and two verdicts."""
    sets = sizes.join(expected, "number", how="left", maintain_order="left")
    controls, wanted, large = pl.col("listed_controls"), pl.col("wanted"), sets.filter("is_large")
    what = "{count:set} with more controls than the study allows"
    found = finding("too_many_controls", len(large), what, _sets(large, "listed_controls"))
    if sample.n_at_risk is not None:
        is_wrong = (pl.col("least") != pl.col("recounted")) | (pl.col("most") != pl.col("recounted"))
        wrong = sets.filter(is_wrong | pl.col("has_wrong_weight"))
        what = "{count:set} whose n_at_risk is not the size of the risk set"
        what += ", or whose weights do not follow from it" * (sample.weight is not None)
        found += finding("wrong_n_at_risk", len(wrong), what, _sets(wrong, "recounted"))

    what = "{count:case} of the cohort without a set"
    found += finding("case_without_set", left_out.cases, what, [{"person_id": name} for name in left_out.examples])

    short = sets.filter((controls < wanted) | (controls == 0))
    needless = short.filter(controls < pl.col("eligible"))
    what = "{count:set} with fewer controls than the study asks for"
    if len(needless):
        what += "; for {needless} of them, more were eligible"
    elif not short["eligible"].has_nulls():
        what += ", because no more were eligible"
    examples = _sets(needless if len(needless) else short, "listed_controls")
    return found + finding("short_set", len(short), what, examples, needless=len(needless))


def _sets(sets: pl.DataFrame, *columns: str) -> list[dict[str, Any]]:
    rows = sets.head(MOST_EXAMPLES).select("set_id", *columns).to_dicts()
    return [{name.removeprefix("listed_"): plain(value) for name, value in row.items()} for row in rows]
