"""Turn the members' faults and the sets' sizes into findings."""

from typing import Any, NamedTuple

import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.designs import POOLS, RISK_SET_POOLS, Pool
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.findings import MAX_EXAMPLES, Finding, finding, json_value, member_examples
from nestedcc.auditing.members import FAULTS
from nestedcc.auditing.risk_sets import Sums
from nestedcc.core.diagnostics import Diagnostic, diagnostic
from nestedcc.study.sampling_keys import Sampling

_MEMBER_CHECKS = {
    "unknown_person": ("member", "with an id that is not in the cohort"),
    "duplicate_member": ("member", "repeated within a set, or as the case of a second set"),
    "not_a_case": ("member", "listed as a case, without the outcome in follow-up at the set's time"),
    "not_at_risk": ("control", "{reason}"),
    "mismatch": ("member", "whose matching values differ from the case's at the set's time"),
    "outside_caliper": ("member", "outside a caliper"),
}


class LeftOut(NamedTuple):
    """The number of cases that have no set, and the ids of the first few."""

    cases: int
    examples: list[int | str]


def check_members(sampling: Sampling, sample: Sample, faulty: pl.DataFrame, sizes: pl.DataFrame) -> list[Finding]:
    """Return a finding for each kind of fault among the members. A set without a case counts as `not_a_case`."""
    findings, no_case = [], sizes.filter(listed_cases=0)
    pool = POOLS[sampling.design]
    reason = pool.value + ", or a case at that very time" * (sampling.ties != "separate")
    # A subcohort is drawn from every stratum, and a stored stratum may have lost its cases.
    needs_cases = pool in RISK_SET_POOLS or (pool is not Pool.EVERYONE_AT_ENTRY and sampling.sets is None)
    for check, (noun, summary) in _MEMBER_CHECKS.items():
        positions = faulty.filter(fault=FAULTS.index(check))["position"]
        count, examples = len(positions), member_examples(sample, positions)
        summary = f"{{members:{noun}}} {summary.format(reason=reason)}"
        if check == "not_a_case" and needs_cases and len(no_case):
            summary = f"{summary}, and " * bool(count) + "{sets:set} without a case"
            count, examples = count + len(no_case), examples + _set_examples(no_case)
        findings += finding(check, count, summary, examples, members=len(positions), sets=len(no_case))
    return findings


def set_sizes(sample: Sample) -> pl.DataFrame:
    """Count the listed cases and controls of each set, and return one row per set in order of `number`.

    `first_choices` counts the controls who are not reserves. `min_claimed` and `max_claimed` give the range of the
    n_at_risk values that the set's rows list, with -1 for a missing value.
    """
    frame = pl.DataFrame({"set_id": sample.set_id, "is_case": sample.is_case, "claimed": sample.n_at_risk})
    frame = frame.with_columns(is_first_choice=False if sample.is_reserve is None else ~sample.is_reserve)
    claimed = pl.col("claimed").cast(pl.Float64, strict=False).fill_null(-1)
    sizes = frame.group_by("set_id").agg(
        listed_cases=pl.sum("is_case"),
        listed_controls=(~pl.col("is_case")).sum(),
        first_choices=(pl.col("is_first_choice") & ~pl.col("is_case")).sum(),
        min_claimed=claimed.min(),
        max_claimed=claimed.max(),
    )
    return sizes.sort("set_id").with_columns(number=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))


def expected_of_risk_sets(sampling: Sampling, sums: Sums, sizes: pl.DataFrame) -> pl.DataFrame:
    """Compute what each set should contain under risk-set sampling, in the form that `check_sets` takes."""
    recounted = {"number": sums.number, "eligible": sums.eligible, "recounted": sums.eligible + sums.cases}
    sets = sizes.join(pl.DataFrame(recounted), "number", how="left", maintain_order="left")
    wanted, is_large = pl.col("eligible"), pl.lit(False)
    if sampling.controls is None:
        # Another tool's sets need not say how many controls were wanted.
        wanted = pl.min_horizontal("listed_controls", "eligible").clip(1)
    if isinstance(sampling.controls, int):
        cases = pl.col("listed_cases").clip(1).cast(pl.Float64) if sampling.ties == "pool" else pl.lit(1.0)
        wanted = cases * float(sampling.controls)
        # A stored set keeps the controls of a pooled case who has since been dropped.
        if sampling.sets is None or sampling.ties != "pool":
            allowed = wanted + cases * float(sampling.reserves)
            is_large = (pl.col("listed_controls") > allowed) | (pl.col("first_choices") > wanted)
    return sets.select("number", "eligible", "recounted", wanted=wanted, is_large=is_large, has_wrong_weight=False)


def cases_without_set(cohort: AuditedCohort, sample: Sample) -> LeftOut:
    """Find the cases of the cohort that no set lists as its case."""
    cases = cohort.spells["person"].filter(cohort.spells["is_case"])
    left_out = cases.filter(~cases.is_in(pl.Series(sample.person[sample.is_case]).cast(cases.dtype).implode())).sort()
    return LeftOut(len(left_out), cohort.evidence.ids_of(left_out.head(MAX_EXAMPLES).to_numpy()).to_list())


def check_sets(sample: Sample, sizes: pl.DataFrame, expected: pl.DataFrame, left_out: LeftOut) -> list[Finding]:
    """Return the findings about sets that are too large, too small, absent, or listed with a wrong n_at_risk.

    Args:
        sample: The sets that are checked.
        sizes: The result of `set_sizes`.
        expected: A row for each set `number`. It has the number of `eligible` controls, n_at_risk as `recounted`, the
            number of controls `wanted`, and the flags `is_large` and `has_wrong_weight`.
        left_out: The cases that have no set.
    """
    sets = sizes.join(expected, "number", how="left", maintain_order="left")
    controls, large = pl.col("listed_controls"), sets.filter("is_large")
    summary = "{count:set} with more controls than the study allows"
    findings = finding("too_many_controls", len(large), summary, _set_examples(large, "listed_controls"))
    if sample.n_at_risk is not None:
        is_wrong = (pl.col("min_claimed") != pl.col("recounted")) | (pl.col("max_claimed") != pl.col("recounted"))
        wrong = sets.filter(is_wrong | pl.col("has_wrong_weight"))
        summary = "{count:set} whose n_at_risk is not the size of the risk set"
        summary += ", or whose weights do not follow from it" * (sample.weight is not None)
        findings += finding("wrong_n_at_risk", len(wrong), summary, _set_examples(wrong, "recounted"))

    examples = [{"person_id": name} for name in left_out.examples]
    findings += finding("case_without_set", left_out.cases, "{count:case} of the cohort without a set", examples)

    short = _short_sets(sets)
    avoidable, empty = short.filter(controls < pl.col("eligible")), len(short.filter(controls == 0))
    if not len(avoidable) and not short["eligible"].has_nulls():
        return findings
    parts = ["{some:set} with too few controls"] * (empty < len(short)) + ["{empty:set} with no control"] * bool(empty)
    summary = " and ".join(parts) + "; for {avoidable} of them, more were eligible" * bool(len(avoidable))
    examples = _set_examples(avoidable if len(avoidable) else short, "listed_controls")
    counts = {"some": len(short) - empty, "empty": empty, "avoidable": len(avoidable)}
    return findings + finding("short_set", len(short), summary, examples, **counts)


def notes_on_short_sets(sizes: pl.DataFrame, expected: pl.DataFrame) -> list[Diagnostic]:
    """Return a note if some sets are short, and each of them took everyone who was eligible. That causes no bias."""
    short = _short_sets(sizes.join(expected, "number", how="left"))
    if short.is_empty() or not (short["listed_controls"] >= short["eligible"]).all(ignore_nulls=False):
        return []
    return [diagnostic("all_eligible_taken", "Each set with too few controls has everyone who was eligible.")]


def _short_sets(sets: pl.DataFrame) -> pl.DataFrame:
    """Select the sets with too few controls. If a set was not recounted, its listed size gives the number eligible."""
    controls, claimed = pl.col("listed_controls"), pl.col("min_claimed")
    eligible = pl.coalesce("eligible", pl.when(claimed >= 0).then(claimed - pl.col("listed_cases")))
    # Under counter-matching, a set may want fewer than are eligible, because they are in the case's own level.
    eligible = pl.when(eligible > pl.col("wanted")).then("wanted").otherwise(eligible)
    return sets.filter((controls < pl.col("wanted")) | (controls == 0)).with_columns(eligible=eligible)


def _set_examples(sets: pl.DataFrame, *columns: str) -> list[dict[str, Any]]:
    """Return the set_id and these columns of the first few sets, as the examples of a finding."""
    rows = sets.head(MAX_EXAMPLES).select("set_id", *columns).to_dicts()
    return [{name.removeprefix("listed_"): json_value(value) for name, value in row.items()} for row in rows]
