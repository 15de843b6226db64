"""The designs with a set for each stratum: where each member belongs, and what a fair draw from a stratum gives."""

from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.members import FAULTS, Placed, listed_members
from nestedcc.auditing.risk_sets import Sums
from nestedcc.auditing.traits import FUTURE_CASES, TOP, Trait, Traits
from nestedcc.core.arrays import Floats
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import as_flags

# Moments are drawn with replacement, which is as if from so many.
_ENDLESS = 2.0**40
_PLACE_IN_SPELL = Trait("place within a spell")


class Strata:
    """`pool` has what controls are drawn from: spells, each with a `size` in proportion to its chance."""

    def __init__(self, cohort: AuditedCohort) -> None:
        self._cohort, self._sampling = cohort, cohort.evidence.study.sampling
        self._design, self._is_given = self._sampling.design, isinstance(self._sampling.subcohort, str)
        spells = cohort.spells.with_columns(spell=pl.int_range(pl.len()), is_marked=False)
        if isinstance(self._sampling.subcohort, str) and self._sampling.sets is None:
            marks = as_flags(cohort.evidence.frame[self._sampling.subcohort], "").fill_null(False)
            spells = spells.with_columns(is_marked=marks.gather(spells["row"]))
        self._spells = spells
        self.people = spells.with_columns(last=pl.col("spell"))
        if spells["person"].n_unique() < len(spells):
            self.people = (
                spells.sort("person", "start", "stop")
                .with_columns(pl.col("is_marked").any().over("person"), last=pl.last("spell").over("person"))
                .unique("person", keep="first")
            )
        length = pl.col("stop") - pl.col("start") + (pl.col("on_entry") & cohort.evidence.dated)
        self.pool = {
            "cumulative": self.people.filter(~pl.col("becomes_case")).with_columns(size=1.0),
            "case-cohort": self.people.with_columns(size=1.0),
            "person-time": spells.with_columns(size=length),
        }[self._design]

    def place(self, sample: Sample) -> Placed:
        design, as_case = self._design, pl.col("as_case")
        members = listed_members(sample, design).join(self.people, "person", how="left", maintain_order="left")
        # A case is listed at its outcome, and otherwise the design says when and in which spell.
        spell = pl.when(as_case & (design != "cumulative")).then("last").otherwise("spell")
        time = pl.when(as_case | (design == "cumulative")).then("until").otherwise("start")
        members = members.with_columns(spell=spell, time=time)
        if design == "person-time":
            if sample.set_time is None and sample.index_date is not None:
                members = members.with_columns(claimed=pl.Series(as_numbers(sample.index_date)) - pl.col("zero"))
            members = self._at_moments(members)
        is_eligible = pl.col("spell").is_not_null() & ~(pl.col("becomes_case") & (design == "cumulative"))
        if self._is_given and self._sampling.sets is None:
            is_eligible &= pl.col("is_marked")
        conditions = {
            "unknown_person": pl.col("person") < 0,
            "duplicate_member": pl.col("is_repeat"),
            "not_a_case": as_case & ~pl.col("becomes_case").fill_null(False),
            "not_at_risk": ~as_case & ~is_eligible.fill_null(False),
        }
        members = members.with_columns(
            fault=pl.coalesce(pl.when(own).then(FAULTS.index(name)) for name, own in conditions.items())
        )
        # A set's stratum is the one that most of its members have.
        sets = (
            members.filter(pl.col("fault").is_null())
            .group_by("number")
            .agg(pl.col("stratum").mode().min())
            .sort("number")
        )
        sets = sets.with_columns(turn=pl.int_range(pl.len(), dtype=pl.Int32))
        members = members.join(sets, "number", how="left", suffix="_of_set", maintain_order="left")
        mismatch = pl.when(pl.col("stratum") != pl.col("stratum_of_set")).then(FAULTS.index("mismatch"))
        members = members.with_columns(pl.col("fault").fill_null(mismatch))
        valid = members.filter(pl.col("fault").is_null()).select("position", "as_case", "turn", "time", "spell")
        return Placed(sets, valid, members.drop_nulls("fault").select("position", "fault"))

    def recount(self, placed: Placed) -> Sums:
        traits = dict(Traits(self._cohort).of_spells)
        if self._design == "cumulative":
            del traits[FUTURE_CASES]
        strata = placed.sets["stratum"].unique()
        pool = self.pool.filter(pl.col("stratum").is_in(strata.implode()))
        of_pool, of_sets = (
            own["stratum"].replace_strict(strata, np.arange(len(strata))).to_numpy() for own in (pool, placed.sets)
        )
        size, count = pool["size"].to_numpy(), len(placed.sets)
        sizes = np.bincount(of_pool, size, len(strata))[of_sets]
        eligible = np.where(sizes > 0, _ENDLESS, 0) if self._design == "person-time" else sizes

        def over_pool(values: Floats) -> Floats:
            sums = np.bincount(of_pool, size * values, len(strata))[of_sets]
            return np.asarray(sums * eligible / np.where(sizes > 0, sizes, 1))

        controls = placed.valid.filter(~pl.col("as_case"))
        turn, spell = controls["turn"].to_numpy(), controls["spell"].to_numpy()
        in_pool = {trait: values[pool["spell"].to_numpy()].astype(np.float64) for trait, values in traits.items()}
        totals = {trait: over_pool(values) for trait, values in in_pool.items()}
        squares = {trait: over_pool(values**2) for trait, values in in_pool.items()}
        drawn = {trait: np.bincount(turn, values[spell], count).astype(np.float64) for trait, values in traits.items()}
        if self._design == "person-time":
            own = self.pool[spell]
            # Counted from the middle of each day, a fair place has the mean of a uniform one, and no greater square.
            left = (own["stop"] - controls["time"] + 0.5 * self._cohort.evidence.dated) / own["size"]
            places = TOP * (1 - left.fill_nan(0.5).to_numpy())
            drawn[_PLACE_IN_SPELL] = np.bincount(turn, places, count).astype(np.float64)
            totals[_PLACE_IN_SPELL], squares[_PLACE_IN_SPELL] = eligible * TOP / 2, eligible * TOP**2 / 3
        return Sums(
            turn=np.arange(count),
            number=placed.sets["number"].to_numpy(),
            cases=np.bincount(placed.valid.filter("as_case")["turn"].to_numpy(), minlength=count),
            controls=np.bincount(turn, minlength=count),
            eligible=eligible.astype(np.int64),
            totals=totals,
            squares=squares,
            drawn=drawn,
        )

    def expected(self, sample: Sample, placed: Placed, sums: Sums, sizes: pl.DataFrame) -> pl.DataFrame:
        """For `check_sets`."""
        sampling, everyone = self._sampling, self._spells if self._design == "person-time" else self.people
        strata = everyone.group_by("stratum").agg(recounted=pl.col("person").n_unique(), marked=pl.sum("is_marked"))
        sets = placed.sets.join(strata, "stratum", maintain_order="left").with_columns(eligible=sums.eligible)
        sets = sets.join(sizes, "number", maintain_order="left")
        controls, wanted, reserves = pl.col("listed_controls"), pl.col("eligible"), pl.lit(0.0)
        if isinstance(sampling.controls, int):
            wanted, reserves = (pl.col("listed_cases") * float(own) for own in (sampling.controls, sampling.reserves))
        elif self._is_given:
            wanted = pl.col("marked")
        elif sampling.subcohort is not None:
            wanted = pl.lit(
                pl.Series([_subcohort(people, sampling.subcohort) for people in sets["recounted"]], dtype=pl.Int64)
            )
        # Stored sets keep their controls, whatever has become of the cases and of the stratum.
        is_drawn = sampling.sets is None
        sets = sets.with_columns(
            wanted=wanted if is_drawn or self._design != "case-cohort" else controls,
            is_large=((controls > wanted + reserves) | (pl.col("first_choices") > wanted)) & is_drawn,
        )
        wrong = pl.Series([], dtype=pl.Int32)
        if sample.weight is not None:
            valid = placed.valid.with_columns(listed=sample.weight.gather(placed.valid["position"]).fill_null(-1))
            weight = pl.when("as_case").then(1.0).otherwise(pl.col("recounted") / controls)
            wrong = valid.join(sets, "turn").filter((pl.col("listed") / weight - 1).abs() > 1e-9)["number"]
        columns = ("number", "eligible", "recounted", "wanted", "is_large")
        return sets.select(*columns, has_wrong_weight=pl.col("number").is_in(wrong.implode()))

    def _at_moments(self, members: pl.DataFrame) -> pl.DataFrame:
        """A control has the spell in force at the time that it is listed with. The stratum is the spell's."""
        start, time = pl.col("start"), pl.col("claimed")
        in_force = members.select("position", "person", "claimed").join(self._spells, "person")
        in_force = in_force.filter(((start < time) | (pl.col("on_entry") & (start == time))) & (time <= pl.col("stop")))
        members = members.join(in_force.select("position", own="spell"), "position", how="left", maintain_order="left")
        members = members.with_columns(
            spell=pl.when("as_case").then("spell").otherwise("own"),
            time=pl.when("as_case").then("time").otherwise(time),
        )
        return members.with_columns(self._spells["stratum"].gather(members["spell"]))


def _subcohort(people: int, size: float | str) -> int:
    if isinstance(size, int):
        return min(size, people)
    return min(max(int((people * Decimal(str(size))).quantize(Decimal(1), ROUND_HALF_UP)), 2), people)
