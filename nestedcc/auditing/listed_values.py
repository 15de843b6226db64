"""The values that the sets list for their members, against those that the data give."""

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.findings import Finding, finding, members_named, plain
from nestedcc.auditing.members import Placed
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import as_text

LEAST_PAIRS = 5_000_000
_PAIRS_A_PERSON = 5
# What a file of text keeps of a number.
_CLOSE = 1e-9


def check_values(
    cohort: AuditedCohort, sample: Sample, placed: Placed, full: bool, parts: int = 1
) -> tuple[list[Finding], int | None]:
    """Also gives the number of members whose values were worked out again, if that is not all of them.

    The cohort is one of so many `parts`.
    """
    names = [column.name for column in sample.values]
    spells = cohort.spells.select("row", "person", "zero", "baseline")[placed.valid["spell"]]
    moments = everyone = spells.hstack(placed.valid.select("position", "time"))
    if not full:
        moments = _affordable(cohort.evidence, everyone, names, LEAST_PAIRS // parts)
    pairs: list[tuple[pl.Series, pl.Series]] = []
    if len(moments):
        pairs += zip(sample.values, cohort.values.at(moments, names), strict=True)
        if sample.set_time is not None:
            pairs.append((pl.Series("set_time", as_numbers(sample.set_time)), moments["time"]))
        if sample.index_date is not None:
            pairs.append((sample.index_date, (moments["time"] + moments["zero"]).cast(pl.Int32).cast(pl.Date)))

    wrong, examples = {}, []
    for column, expected in pairs:
        listed = column.gather(moments["position"])
        if len(differs := _differing(listed, expected)):
            wrong[column.name] = moments["position"].gather(differs)
            for member, k in zip(members_named(sample, wrong[column.name]), differs, strict=False):
                examples.append(
                    member | {"column": column.name, "listed": plain(listed[k]), "expected": plain(expected[k])}
                )
    count = pl.concat(wrong.values()).n_unique() if wrong else 0
    found = finding("wrong_exposure", count, "{count:member} with a wrong value of {of}", examples, of=", ".join(wrong))
    return found, len(moments) if len(moments) < len(everyone) else None


def _affordable(evidence: Evidence, moments: pl.DataFrame, names: list[str], least: int) -> pl.DataFrame:
    """All the moments or, where their people have too many records, a seeded subset."""
    exposures = [name for name in evidence.inputs(names) if name in evidence.study.exposures]
    if not exposures:
        return moments
    people = (evidence.records(f"exposures.{name}")["person"].to_numpy() for name in exposures)
    records = np.sum([np.bincount(person, minlength=evidence.people) for person in people], axis=0)
    order = np.random.default_rng(abs(evidence.study.seed)).permutation(len(moments))
    pairs = np.cumsum(records[moments["person"].to_numpy()[order]] + len(exposures))
    return moments[np.sort(order[pairs <= max(least, _PAIRS_A_PERSON * evidence.people)])]


def _differing(listed: pl.Series, expected: pl.Series) -> pl.Series:
    if listed.equals(expected):
        return pl.Series(dtype=pl.UInt32)
    if all(column.dtype.is_numeric() or column.dtype == pl.Boolean for column in (listed, expected)):
        return pl.Series(
            ~np.isclose(as_numbers(listed), as_numbers(expected), _CLOSE, 1e-12, equal_nan=True)
        ).arg_true()
    return as_text(listed).ne_missing(as_text(expected)).arg_true()
