"""The checks of members, of sets and of values."""

from typing import Any

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.findings import MOST_EXAMPLES, Finding, finding, plain
from nestedcc.auditing.members import FAULTS, Placed
from nestedcc.auditing.risk_sets import Sums
from nestedcc.errors import counted
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import as_text

LEAST_PAIRS = 5_000_000
_PAIRS_A_PERSON = 5
# What a file of text keeps of a number.
_CLOSE = 1e-9
_MEMBERS = {
    "unknown_person": ("member", "with an id that the cohort lacks"),
    "duplicate_member": ("member", "repeated within a set, or as the case of a second set"),
    "not_a_case": ("member", "listed as a case, without the outcome in follow-up at the set's time"),
    "not_at_risk": ("control", "not at risk at the set's time"),
    "mismatch": ("member", "with other matching values than the case's at the set's time"),
    "outside_caliper": ("member", "outside a caliper"),
}


def check_members(cohort: AuditedCohort, sample: Sample, placed: Placed, sizes: pl.DataFrame) -> list[Finding]:
    found = []
    for check, (noun, what) in _MEMBERS.items():
        positions = placed.faulty.filter(fault=FAULTS.index(check))["position"]
        count, examples = len(positions), _members(sample, positions)
        if check == "not_at_risk" and cohort.evidence.study.sampling.ties != "separate":
            what += ", or a case at that very time"
        what = f"{counted(count, noun)} {what}"
        if check == "not_a_case" and len(empty := sizes.filter(listed_cases=0)):
            what = f"{what}, and " * bool(count) + f"{counted(len(empty), 'set')} without a case"
            count, examples = count + len(empty), examples + _sets(empty)
        found += finding(check, count, what, examples)
    return found


def set_sizes(sample: Sample) -> pl.DataFrame:
    """A row for each set as it is listed, in order of `number`."""
    frame = pl.DataFrame({"set_id": sample.set_id, "is_case": sample.is_case, "claimed": sample.n_at_risk})
    claimed = pl.col("claimed").cast(pl.Float64, strict=False).fill_null(-1)
    sizes = frame.group_by("set_id").agg(
        listed_cases=pl.sum("is_case"),
        listed_controls=(~pl.col("is_case")).sum(),
        least=claimed.min(),
        most=claimed.max(),
    )
    return sizes.sort("set_id").with_columns(number=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))


def check_sets(cohort: AuditedCohort, sample: Sample, sizes: pl.DataFrame, sums: Sums) -> list[Finding]:
    sampling = cohort.evidence.study.sampling
    recounted = pl.DataFrame({"number": sums.number, "eligible": sums.eligible, "cases": sums.cases})
    sets = sizes.join(recounted, "number", how="left", maintain_order="left")
    controls, wanted, found = pl.col("listed_controls"), pl.col("eligible"), []
    if isinstance(sampling.controls, int):
        each = pl.col("listed_cases").clip(1).cast(pl.Float64) if sampling.ties == "pool" else pl.lit(1.0)
        wanted, large = (
            each * float(sampling.controls),
            sets.filter(controls > each * float(sampling.controls + sampling.reserves)),
        )
        what = f"{counted(len(large), 'set')} with more controls than the study allows"
        found += finding("too_many_controls", len(large), what, _sets(large, "listed_controls"))
    if sample.n_at_risk is not None:
        sets = sets.with_columns(recounted=(pl.col("eligible") + pl.col("cases")).cast(pl.Int64))
        wrong = sets.filter((pl.col("least") != pl.col("recounted")) | (pl.col("most") != pl.col("recounted")))
        what = f"{counted(len(wrong), 'set')} whose n_at_risk is not the size of the risk set"
        found += finding("wrong_n_at_risk", len(wrong), what, _sets(wrong, "recounted"))

    cases = cohort.spells["person"].filter(cohort.spells["is_case"])
    left_out = cases.filter(~cases.is_in(pl.Series(sample.person[sample.is_case]).cast(cases.dtype).implode())).sort()
    examples = [{"person_id": name} for name in cohort.evidence.ids_of(left_out.head(MOST_EXAMPLES).to_numpy())]
    found += finding(
        "case_without_set", len(left_out), f"{counted(len(left_out), 'case')} of the cohort without a set", examples
    )

    short = sets.filter((controls < wanted) | (controls == 0))
    needless = short.filter(controls < pl.col("eligible"))
    what = f"{counted(len(short), 'set')} with fewer controls than the study asks for"
    if len(needless):
        what += f"; for {len(needless):,} of them, more were eligible"
    elif not short["eligible"].has_nulls():
        what += ", because no more were eligible"
    return found + finding(
        "short_set", len(short), what, _sets(needless if len(needless) else short, "listed_controls")
    )


def check_values(cohort: AuditedCohort, sample: Sample, placed: Placed, full: bool) -> tuple[list[Finding], int | None]:
    """Also gives the number of members whose values were worked out again, if that is not all of them."""
    evidence = cohort.evidence
    names = [column.name for column in sample.values]
    if not names:
        return [], None
    spells = cohort.spells.select("row", "person", "zero", "baseline")[placed.valid["spell"]]
    moments = spells.hstack(placed.valid.select("position", "time"))
    taken = None
    exposures = [name for name in evidence.inputs(names) if name in evidence.study.exposures]
    if exposures and not full:
        people = (evidence.records(f"exposures.{name}")["person"].to_numpy() for name in exposures)
        records = np.sum([np.bincount(person, minlength=evidence.people) for person in people], axis=0)
        order = np.random.default_rng(abs(evidence.study.seed)).permutation(len(moments))
        pairs = np.cumsum(records[moments["person"].to_numpy()[order]] + len(exposures))
        if len(order := order[pairs <= max(LEAST_PAIRS, _PAIRS_A_PERSON * evidence.people)]) < len(moments):
            moments, taken = moments[np.sort(order)], len(order)
    if moments.is_empty():
        return [], taken
    right = cohort.values.at(
        moments, [name for name in names if name != "index_date" or name in evidence.frame.columns]
    )
    wrong, examples = {}, []
    for column in sample.values:
        expected = (
            right[column.name]
            if column.name in right.columns
            else (moments["time"] + moments["zero"]).cast(pl.Int32).cast(pl.Date)
        )
        given = column.gather(moments["position"])
        if len(differs := _differing(given, expected)):
            wrong[column.name] = moments["position"].gather(differs)
            values = zip(
                _members(sample, wrong[column.name]), given.gather(differs), expected.gather(differs), strict=False
            )
            examples += [
                member | {"column": column.name, "listed": plain(one), "expected": plain(other)}
                for member, one, other in values
            ]
    count = pl.concat(wrong.values()).n_unique() if wrong else 0
    return finding(
        "wrong_exposure", count, f"{counted(count, 'member')} with a wrong value of {', '.join(wrong)}", examples
    ), taken


def _differing(given: pl.Series, expected: pl.Series) -> pl.Series:
    if given.equals(expected):
        return pl.Series(dtype=pl.UInt32)
    if all(column.dtype.is_numeric() or column.dtype == pl.Boolean for column in (given, expected)):
        return pl.Series(
            np.flatnonzero(~np.isclose(as_numbers(given), as_numbers(expected), _CLOSE, 1e-12, equal_nan=True))
        )
    return as_text(given).ne_missing(as_text(expected)).arg_true()


def _members(sample: Sample, positions: pl.Series) -> list[dict[str, Any]]:
    return [
        {"set_id": plain(sample.set_id[k]), "person_id": plain(sample.person_id[k])}
        for k in positions.head(MOST_EXAMPLES)
    ]


def _sets(sets: pl.DataFrame, *columns: str) -> list[dict[str, Any]]:
    rows = sets.head(MOST_EXAMPLES).select("set_id", *columns).to_dicts()
    return [{name.removeprefix("listed_"): plain(value) for name, value in row.items()} for row in rows]
