"""The traits on which an unfair selection of controls might depend.

Traits are small whole numbers, so that their sums are exact in any order. Any trait that is fixed before the draw gives
a valid test. Its scaling affects only the test's power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.core.arrays import Floats, Integers

TOP = 4095
_CHUNK_ROWS = 1 << 15
_SPELLS_FOR_RANGES, _MAX_DAYS = 500_000, 100_000
_SPELLS_FOR_QUANTILES, _QUANTILES = 20_000, 17
# A person is "leaving soon" if their remaining follow-up is less than this fraction of the typical follow-up.
_SOON = 1 / 20
# Controls are often required to have been followed for some time, which is tested at these fractions of it.
_SINCE_ENTRY = (0.01, 0.05, 0.2)
_TIME_SINCE_ENTRY = "time since entry"
_MAX_LEVELS, _TAIL = 12, 0.1


@dataclass(frozen=True)
class Trait:
    """A Trait is a property with values from 0 to `top`. For a yes/no trait, `top` is 1.

    Several traits may describe one `subject`, such as a column. No name holds a value from the data.
    """

    name: str
    top: int = TOP
    subject: str | None = None


FUTURE_CASES, REUSE, LEAVING_SOON = Trait("future cases", 1), Trait("reuse", 1), Trait("leaving soon", 1)
ID_ORDER, FILE_ORDER = Trait("id order"), Trait("file order")

# For each set: the number at risk, each trait's total over them, and each trait's sum of squares.
Totals: TypeAlias = tuple[Floats, dict[Trait, Floats], dict[Trait, Floats]]


def distance_from_case(trait: Trait) -> Trait | None:
    """Return the trait for the squared distance from the case in a fixed trait, if that distance is tested.

    It detects a sampler that takes the next person in the register, or that matches on a column without saying so.
    """
    is_tested = trait in (ID_ORDER, FILE_ORDER) or trait.subject is not None
    return Trait(f"distance from the case in {trait.name}", trait.top**2, trait.subject) if is_tested else None


class Traits:
    """The values and the scales of the traits in one cohort.

    Attributes:
        after: For each yes/no trait that changes once, the time after which each spell has it.
        of_spells: Each spell's value of the fixed traits, which are those that do not depend on the set.
        closeness: For each trait of closeness to the case, the index of its caliper and the factor that scales it.
    """

    def __init__(self, cohort: AuditedCohort) -> None:
        spells = cohort.spells
        rows = spells.select("start", "until").filter(spells["row"] % (len(spells) // _SPELLS_FOR_QUANTILES + 1) == 0)
        rows = rows.filter(pl.col("until").is_finite())
        typical = float(np.median((rows["until"] - rows["start"]).to_numpy())) if len(rows) else 0.0
        soon = float(np.ceil(typical * _SOON)) if cohort.evidence.dated else typical * _SOON
        self.after = {LEAVING_SOON: spells["until"].to_numpy() - soon}

        # Scale by quantiles. Otherwise, one placeholder date for an exit would give all other exits the same value.
        knots = np.unique(np.quantile(rows["until"].to_numpy() if len(rows) else 0.0, np.linspace(0, 1, _QUANTILES)))
        becomes_case = spells["becomes_case"].cast(pl.Int8).to_numpy()
        self.of_spells = {FUTURE_CASES: becomes_case, **_order_traits(spells, knots, cohort.evidence.dated)}
        if (columns := cohort.evidence.tested_columns) is not None and len(spells):
            self.of_spells |= _column_traits(cohort, columns)
            self.after |= _traits_of_history(cohort, typical)
        self.closeness = {
            Trait(f"closeness in {name}"): (k, _scale(min(width, float(np.ptp(spells[f"caliper{k}"].to_numpy())))))
            for k, (name, width) in enumerate(zip(cohort.calipers, cohort.widths, strict=True))
            if width and len(spells)
        }


def _column_traits(cohort: AuditedCohort, names: Sequence[str]) -> dict[Trait, Integers]:
    """Describe each spell's start of follow-up, and its value in each of these columns of the cohort.

    A column with few values has a trait for each. Any other has one for the rank of its value, and one for each end of
    its range, since a rule for eligibility usually cuts off one end.
    """
    spells, traits = cohort.spells, dict[Trait, Any]()
    entry = spells.select(pl.min("start").over("person")).to_series().alias(_TIME_SINCE_ENTRY) * -1
    for column in (entry, *(cohort.evidence.frame[name].gather(spells["row"]) for name in names)):
        name = column.name if column is entry else f"the column {column.name}"
        counts = column.drop_nulls().alias("value").value_counts().sort(["count", "value"], descending=[True, False])
        flags = {"being missing": column.is_null()} if column.has_nulls() else {}
        if len(counts) > _MAX_LEVELS and (column.dtype.is_numeric() or column.dtype.is_temporal()):
            rank = (column.rank() / (column.count() + 1)).fill_null(0.5)
            traits[Trait(name, TOP, name)] = rank * TOP
            flags |= {"its lowest tenth": rank < _TAIL, "its highest tenth": rank > 1 - _TAIL}
        elif len(counts) > 1:
            values = enumerate(counts["value"].head(_MAX_LEVELS), 1)
            flags |= {f"value {k} in order of frequency": column.eq_missing(value) for k, value in values}
        traits |= {Trait(f"{name} ({part})", 1, name): marks for part, marks in flags.items()}
    return {trait: values.to_numpy().astype(np.int16) for trait, values in traits.items()}


def _traits_of_history(cohort: AuditedCohort, typical: float) -> dict[Trait, Floats]:
    """Give the times after which each spell's person has been followed for a while, or has had each exposure."""
    spells, evidence = cohort.spells, cohort.evidence
    entry = spells.select(pl.min("start").over("person")).to_series().to_numpy()
    after = {
        Trait(f"{_TIME_SINCE_ENTRY} (over {share:.0%} of the usual follow-up)", 1, _TIME_SINCE_ENTRY): entry
        + share * typical
        for share in _SINCE_ENTRY
    }
    for name in evidence.study.exposures:
        records, first = evidence.records(f"exposures.{name}"), np.full(evidence.people, np.inf)
        np.minimum.at(first, records["person"].to_numpy(), records["time"].to_numpy().astype(np.float64))
        subject = f"the exposure {name}"
        after[Trait(f"{subject} (any earlier record)", 1, subject)] = (
            first[spells["person"]] - spells["zero"].to_numpy()
        )
    return {trait: np.floor(times) if evidence.dated else times for trait, times in after.items()}


def _scale(max_value: float) -> float:
    """Return the factor that scales values from 0 to `max_value` to the range of a trait."""
    return (TOP + 1) / (max_value or 1)


class Numbering:
    """A Numbering gives consecutive numbers from 0 to some hashes, in sorted order. Any other hash gets `count`."""

    def __init__(self, hashes: pl.Series) -> None:
        self._known = hashes.unique().sort().to_numpy().astype(np.uint64)
        self.count = len(self._known)
        # A table indexed by the leading bits finds nearly every hash without a search.
        bits = min((16 * self.count).bit_length() + 4, 22)
        self._shift, self._table = np.uint64(64 - bits), np.zeros(1 << bits, np.int32)
        self._table[self._known >> self._shift] = np.arange(self.count)

    def of(self, column: pl.Series) -> Integers:
        """Return the number of each hash in the column."""
        hashes = column.to_numpy().astype(np.uint64, copy=False)
        numbers: Integers = self._table.take((hashes >> self._shift).view(np.int64)).astype(np.int64)
        missed = np.flatnonzero(self._known.take(numbers) != hashes)
        indices = np.searchsorted(self._known, hashes[missed])
        numbers[missed] = np.where(self._known.take(indices, mode="clip") == hashes[missed], indices, self.count)
        return numbers


def _order_traits(spells: pl.DataFrame, knots: Floats, dated: bool) -> dict[Trait, Integers]:
    """Compute each spell's traits for the end of follow-up, the order of ids and the order in the file.

    Each trait is scaled from 0 to TOP within every stratum. Otherwise, in a file that is sorted by stratum, each
    stratum would cover only a narrow range. `knots` are quantiles of the end of follow-up.
    """
    ranks = np.arange(len(knots))
    days = np.arange(knots[0] - 1, knots[-1] + 2) if dated and knots[-1] - knots[0] < _MAX_DAYS else None
    by_day = None if days is None else np.interp(days, knots, ranks, right=len(knots))

    def values_of(part: pl.DataFrame) -> NDArray[np.float32]:
        until = part["until"].to_numpy()
        if days is None or by_day is None:
            ends = np.interp(until, knots, ranks, right=len(knots))
        else:
            ends = by_day.take(np.rint(until.clip(days[0], days[-1]) - days[0]).astype(np.int64))
        return np.array([ends, part["person"].to_numpy(), part["row"].to_numpy()], np.float32)

    scaled = np.empty((3, len(spells)), np.int16)
    if len(spells):
        # In a large cohort, a subset of the rows gives the ranges well enough.
        rows = spells.select("stratum", "until", "person", "row").gather_every(len(spells) // _SPELLS_FOR_RANGES + 1)
        strata = Numbering(rows["stratum"])
        low, high = np.full((3, strata.count + 1), np.inf, np.float32), np.zeros((3, strata.count + 1), np.float32)
        stratum, values = strata.of(rows["stratum"]), values_of(rows)
        for k in range(3):
            np.minimum.at(low[k], stratum, values[k])
            np.maximum.at(high[k], stratum, values[k])
        low[:, -1], high[:, -1] = low.min(axis=1), high.max(axis=1)
        steps = TOP / np.where(high > low, high - low, 1)
    for start in range(0, len(spells), _CHUNK_ROWS):
        stratum = strata.of((part := spells.slice(start, _CHUNK_ROWS))["stratum"])
        values = (values_of(part) - low.take(stratum, 1)) * steps.take(stratum, 1)
        scaled[:, start : start + _CHUNK_ROWS] = values.clip(0, TOP, out=values)
    # Within a risk set, a later end is a longer remaining follow-up.
    return dict(zip((Trait("remaining follow-up"), ID_ORDER, FILE_ORDER), scaled, strict=True))
