"""Audit the designs with one set for each stratum: cumulative, case-cohort and person-time sampling."""

from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.designs import POOLS, Pool
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.members import FAULTS, Placement, listed_members
from nestedcc.auditing.risk_sets import Sums
from nestedcc.auditing.traits import FUTURE_CASES, TOP, Trait, Traits
from nestedcc.core.arrays import Floats
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import as_flags

# Person-time is sampled with replacement, which is like sampling without replacement from a pool of this size.
_INFINITE_POOL = 2.0**40
_PLACE_IN_SPELL = Trait("place within a spell")


class Strata:
    """Strata locates each member in a stratum, and computes what a fair draw from that stratum would give.

    Attributes:
        people: The first spell of each person. The column `last` has the number of the person's last spell.
        pool: The spells from which controls are drawn. Each has a `size` in proportion to its sampling probability.
    """

    def __init__(self, cohort: AuditedCohort) -> None:
        self._cohort, self._sampling = cohort, cohort.evidence.study.sampling
        self._kind, self._is_external = POOLS[self._sampling.design], isinstance(self._sampling.subcohort, str)
        spells = cohort.spells.with_columns(spell=pl.int_range(pl.len()), is_marked=False)
        if isinstance(self._sampling.subcohort, str) and self._sampling.sets is None:
            marks = as_flags(cohort.evidence.frame[self._sampling.subcohort], "").fill_null(False)
            spells = spells.with_columns(is_marked=marks.gather(spells["row"]))
        self._spells = spells
        self.people = spells.with_columns(last=pl.col("spell"))
        if spells["person"].n_unique() < len(spells):
            is_marked, last = pl.col("is_marked").any().over("person"), pl.last("spell").over("person")
            ordered = spells.sort("person", "start", "stop")
            self.people = ordered.with_columns(is_marked, last=last).unique("person", keep="first")
        length = pl.col("stop") - pl.col("start") + (pl.col("on_entry") & cohort.evidence.dated)
        self.pool, self._everyone = {
            Pool.NON_CASES: (self.people.filter(~pl.col("becomes_case")).with_columns(size=1.0), self.people),
            Pool.EVERYONE_AT_ENTRY: (self.people.with_columns(size=1.0), self.people),
            Pool.PERSON_TIME: (spells.with_columns(size=length), spells),
        }[self._kind]

    def place(self, sample: Sample) -> Placement:
        """Find each member's spell and each set's stratum, and the first fault of each member who has one."""
        as_case = pl.col("as_case")
        listed = listed_members(sample, self._sampling.design)
        members = listed.join(self.people, "person", how="left", maintain_order="left")
        # A case is listed at the time of its outcome. The design decides the case's spell and a control's time.
        case_spell, control_time = {
            Pool.NON_CASES: ("spell", "until"),
            **dict.fromkeys([Pool.EVERYONE_AT_ENTRY, Pool.PERSON_TIME], ("last", "start")),
        }[self._kind]
        spell = pl.when(as_case).then(case_spell).otherwise("spell")
        time = pl.when(as_case).then("until").otherwise(control_time)
        members = members.with_columns(spell=spell, time=time)
        if self._kind is Pool.PERSON_TIME:
            if sample.set_time is None and sample.index_date is not None:
                members = members.with_columns(claimed=pl.Series(as_numbers(sample.index_date)) - pl.col("zero"))
            members = self._at_listed_times(members)
        is_eligible = pl.col("spell").is_not_null() & ~(pl.col("becomes_case") & (self._kind is Pool.NON_CASES))
        if self._is_external and self._sampling.sets is None:
            is_eligible &= pl.col("is_marked")
        conditions = {
            "unknown_person": pl.col("person") < 0,
            "duplicate_member": pl.col("is_repeat"),
            "not_a_case": as_case & ~pl.col("becomes_case").fill_null(False),
            "not_at_risk": ~as_case & ~is_eligible.fill_null(False),
        }
        fault = pl.coalesce(pl.when(condition).then(FAULTS.index(name)) for name, condition in conditions.items())
        members = members.with_columns(fault=fault)
        # A set's stratum is the one that most of its members have.
        sets = members.filter(pl.col("fault").is_null()).group_by("number").agg(pl.col("stratum").mode().min())
        sets = sets.sort("number").with_columns(set_row=pl.int_range(pl.len(), dtype=pl.Int32))
        members = members.join(sets, "number", how="left", suffix="_of_set", maintain_order="left")
        mismatch = pl.when(pl.col("stratum") != pl.col("stratum_of_set")).then(FAULTS.index("mismatch"))
        members = members.with_columns(pl.col("fault").fill_null(mismatch))
        valid = members.filter(pl.col("fault").is_null()).select("position", "as_case", "set_row", "time", "spell")
        return Placement(sets, valid, members.drop_nulls("fault").select("position", "fault"))

    def recount(self, placed: Placement) -> Sums:
        """Count the pool of each set's stratum, and sum the traits over the pool and over the controls."""
        described = Traits(self._cohort)
        traits, after = (
            dict(described.of_spells),
            {trait: times for trait, times in described.after.items() if trait.subject},
        )
        if self._kind is not Pool.PERSON_TIME:
            # These designs sample people and not moments, so a trait counts if a person ever has it.
            traits |= {
                trait: (times < self._spells["until"].to_numpy()).astype(np.int16) for trait, times in after.items()
            }
        if self._kind is Pool.NON_CASES:
            del traits[FUTURE_CASES]
        strata = placed.sets["stratum"].unique()
        pool = self.pool.filter(pl.col("stratum").is_in(strata.implode()))
        codes = np.arange(len(strata))
        of_pool, of_sets = (rows["stratum"].replace_strict(strata, codes).to_numpy() for rows in (pool, placed.sets))
        size, count = pool["size"].to_numpy(), len(placed.sets)
        sizes = np.bincount(of_pool, size, len(strata))[of_sets]
        eligible = np.where(sizes > 0, _INFINITE_POOL, 0) if self._kind is Pool.PERSON_TIME else sizes

        def over_pool(values: Floats) -> Floats:
            sums = np.bincount(of_pool, size * values, len(strata))[of_sets]
            return np.asarray(sums * eligible / np.where(sizes > 0, sizes, 1))

        controls = placed.valid.filter(~pl.col("as_case"))
        set_row, spell = controls["set_row"].to_numpy(), controls["spell"].to_numpy()
        in_pool = {trait: values[pool["spell"].to_numpy()].astype(np.float64) for trait, values in traits.items()}
        totals = {trait: over_pool(values) for trait, values in in_pool.items()}
        squares = {trait: over_pool(values**2) for trait, values in in_pool.items()}
        drawn = {trait: np.bincount(set_row, traits[trait][spell], count).astype(np.float64) for trait in traits}
        if self._kind is Pool.PERSON_TIME:
            spells = self.pool[spell]
            # Measured from the middle of each day, a fair position has the uniform mean, and no greater mean square.
            remaining = (spells["stop"] - controls["time"] + 0.5 * self._cohort.evidence.dated) / spells["size"]
            positions = TOP * (1 - remaining.fill_nan(0.5).to_numpy())
            drawn[_PLACE_IN_SPELL] = np.bincount(set_row, positions, count).astype(np.float64)
            totals[_PLACE_IN_SPELL], squares[_PLACE_IN_SPELL] = eligible * TOP / 2, eligible * TOP**2 / 3
            for trait, times in after.items():
                share = ((pool["stop"].to_numpy() - times[pool["spell"]]) / np.maximum(size, 1e-300)).clip(0, 1)
                totals[trait] = squares[trait] = over_pool(share)
                drawn[trait] = np.bincount(set_row, times[spell] < controls["time"].to_numpy(), count).astype(
                    np.float64
                )
        return Sums(
            set_row=np.arange(count),
            number=placed.sets["number"].to_numpy(),
            cases=np.bincount(placed.valid.filter("as_case")["set_row"].to_numpy(), minlength=count),
            controls=np.bincount(set_row, minlength=count),
            eligible=eligible.astype(np.int64),
            totals=totals,
            squares=squares,
            drawn=drawn,
        )

    def expected(self, sample: Sample, placed: Placement, sums: Sums, sizes: pl.DataFrame) -> pl.DataFrame:
        """Compute what each set should contain, in the form that `check_sets` takes."""
        sampling, everyone = self._sampling, self._everyone
        strata = everyone.group_by("stratum").agg(recounted=pl.col("person").n_unique(), marked=pl.sum("is_marked"))
        sets = placed.sets.join(strata, "stratum", maintain_order="left").with_columns(eligible=sums.eligible)
        sets = sets.join(sizes, "number", maintain_order="left")
        controls, wanted, reserves = pl.col("listed_controls"), pl.col("eligible"), pl.lit(0.0)
        if isinstance(sampling.controls, int):
            wanted, reserves = (pl.col("listed_cases") * float(n) for n in (sampling.controls, sampling.reserves))
        elif self._is_external:
            wanted = pl.col("marked")
        elif sampling.subcohort is not None:
            subcohort_sizes = [_subcohort_size(people, sampling.subcohort) for people in sets["recounted"]]
            wanted = pl.lit(pl.Series(subcohort_sizes, dtype=pl.Int64))
        # Stored sets keep their controls, even if the cases or the stratum have changed since the draw.
        is_drawn = sampling.sets is None
        sets = sets.with_columns(
            wanted=wanted if is_drawn or self._kind is not Pool.EVERYONE_AT_ENTRY else controls,
            is_large=((controls > wanted + reserves) | (pl.col("first_choices") > wanted)) & is_drawn,
        )
        wrong = pl.Series([], dtype=pl.Int32)
        if sample.weight is not None:
            valid = placed.valid.with_columns(listed=sample.weight.gather(placed.valid["position"]).fill_null(-1))
            weight = pl.when("as_case").then(1.0).otherwise(pl.col("recounted") / controls)
            wrong = valid.join(sets, "set_row").filter((pl.col("listed") / weight - 1).abs() > 1e-9)["number"]
        columns = ("number", "eligible", "recounted", "wanted", "is_large")
        return sets.select(*columns, has_wrong_weight=pl.col("number").is_in(wrong.implode()))

    def _at_listed_times(self, members: pl.DataFrame) -> pl.DataFrame:
        """Give each control the spell that covers their listed time, and each member the stratum of their spell."""
        start, time = pl.col("start"), pl.col("claimed")
        current = members.select("position", "person", "claimed").join(self._spells, "person")
        current = current.filter(((start < time) | (pl.col("on_entry") & (start == time))) & (time <= pl.col("stop")))
        current = current.select("position", current="spell")
        members = members.join(current, "position", how="left", maintain_order="left")
        spell = pl.when("as_case").then("spell").otherwise("current")
        members = members.with_columns(spell=spell, time=pl.when("as_case").then("time").otherwise(time))
        return members.with_columns(self._spells["stratum"].gather(members["spell"]))


def _subcohort_size(people: int, size: float | str) -> int:
    """Return the size of the subcohort in a stratum of this many people. `size` is a number or a fraction.

    A fraction is rounded half up, to at least 2 people. The result never exceeds `people`.
    """
    if isinstance(size, int):
        return min(size, people)
    return min(max(int((people * Decimal(str(size))).quantize(Decimal(1), ROUND_HALF_UP)), 2), people)
