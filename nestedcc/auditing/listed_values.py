"""Compare the values that the sets list for their members with values recomputed from the data."""

from functools import partial

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.designs import POOLS, RISK_SET_POOLS
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.findings import Finding, finding, json_value, member_examples
from nestedcc.auditing.members import Placement
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.reuse import reused
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import as_text
from nestedcc.study.built_in_names import ELIGIBLE, INDEX_FOLLOW_UP

MIN_PAIR_BUDGET = 5_000_000
_PAIRS_PER_PERSON = 5
# The relative precision with which a text file keeps a number.
_TOLERANCE = 1e-9


def check_values(
    cohort: AuditedCohort, sample: Sample, placed: Placement, full: bool, shards: int = 1
) -> tuple[list[Finding], int | None]:
    """Recompute the listed values of the valid members, and report those that differ.

    Args:
        cohort: The cohort, or one shard of it.
        sample: The sets that are checked.
        placed: The sample's members, located in the cohort.
        full: Check every member, even if that exceeds the budget.
        shards: The number of shards among which the budget is divided.

    Returns:
        The findings, and the number of members whose values were recomputed. That number is None if all were.
    """
    names = [column.name for column in sample.values]
    spells = cohort.spells.select("row", "person", "zero", "baseline")[placed.valid["spell"]]
    moments = everyone = spells.hstack(placed.valid.select("position", "time", "as_case"))
    if not full:
        moments = _within_budget(cohort.evidence, everyone, sample, MIN_PAIR_BUDGET // shards)
    pairs: list[tuple[pl.Series, pl.Series]] = []
    if len(moments):
        pairs += zip(sample.values, cohort.values.at(moments, names, sample.signature), strict=True)
        # A member of a subcohort is listed at a time just before they are first eligible.
        if ELIGIBLE in cohort.evidence.derived and POOLS[cohort.evidence.study.sampling.design] in RISK_SET_POOLS:
            is_listed = pl.repeat(True, len(sample.set_id), eager=True).alias("eligible")
            pairs.append((is_listed, cohort.values.at(moments, [ELIGIBLE]).to_series()))
        if sample.set_time is not None:
            pairs.append((pl.Series("set_time", as_numbers(sample.set_time)), moments["time"]))
        if sample.index_date is not None:
            pairs.append((sample.index_date, (moments["time"] + moments["zero"]).cast(pl.Int32).cast(pl.Date)))

    wrong, examples = {}, []
    for column, expected in pairs:
        listed = column.gather(moments["position"])
        if len(differs := _differing(listed, expected, _precision(cohort.evidence, column.name, moments))):
            wrong[column.name] = moments["position"].gather(differs)
            for member, k in zip(member_examples(sample, wrong[column.name]), differs, strict=False):
                values = {"column": column.name, "listed": json_value(listed[k]), "expected": json_value(expected[k])}
                examples.append(member | values)
    count = pl.concat(wrong.values()).n_unique() if wrong else 0
    problem = "{count:member} with a wrong value of {columns}"
    findings = finding("wrong_exposure", count, problem, examples, columns=", ".join(wrong))
    return findings, len(moments) if len(moments) < len(everyone) else None


def _within_budget(evidence: Evidence, moments: pl.DataFrame, sample: Sample, budget: int) -> pl.DataFrame:
    """Return all the moments or, if their people have too many records, a seeded random subset of them.

    The cost is the number of pairs of a moment and a record. It may reach `budget`, or more in a large cohort.
    """
    names = evidence.inputs([column.name for column in sample.values])
    if not (exposures := [name for name in names if name in evidence.study.exposures]):
        return moments
    person, signature = moments["person"].to_numpy(), sample.signature

    def count_records(name: str) -> Integers:
        """Count the records of each moment's person."""
        return np.bincount(evidence.records(f"exposures.{name}")["person"], minlength=evidence.people).take(person)

    records = np.full(len(moments), len(exposures))
    for name in exposures:
        records += reused(signature and ("record counts", signature(name)), partial(count_records, name))
    order = np.random.default_rng(abs(evidence.study.seed)).permutation(len(moments))
    pairs = np.cumsum(records[order])
    return moments[np.sort(order[pairs <= max(budget, _PAIRS_PER_PERSON * evidence.people)])]


def _precision(evidence: Evidence, name: str, moments: pl.DataFrame) -> Floats | float:
    """Return the absolute error that is allowed in each moment's value of a variable.

    The end of a chain of stockpiled supplies is a long sum, and a numeric start of follow-up is rounded on the way.
    The last digit of such a time may round either way.
    """
    inputs = evidence.inputs([name])
    is_carried = any(keys.overlap == "carry" for one, keys in evidence.study.exposures.items() if one in inputs)
    if not (is_carried or (not evidence.dated and INDEX_FOLLOW_UP in set(inputs) & set(evidence.built_in))):
        return 1e-12
    return 1e-6 if evidence.dated else np.asarray(0.1 * _TOLERANCE * (moments["time"].abs() + moments["zero"].abs()))


def _differing(listed: pl.Series, expected: pl.Series, precision: Floats | float) -> pl.Series:
    """Return the positions at which two columns differ. Numbers are compared with a tolerance, and others as text."""
    if listed.equals(expected):
        return pl.Series(dtype=pl.UInt32)
    if all(column.dtype.is_numeric() or column.dtype == pl.Boolean for column in (listed, expected)):
        is_close = np.isclose(as_numbers(listed), as_numbers(expected), _TOLERANCE, precision, equal_nan=True)
        return pl.Series(~is_close).arg_true()
    return as_text(listed).ne_missing(as_text(expected)).arg_true()
