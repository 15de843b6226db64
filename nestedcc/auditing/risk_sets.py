"""Each risk set counted again, with the sums from which the mean and the variance of a fair draw follow.

Without calipers, running totals give all sets at once. With them, each set is joined to its neighbours, and a
large study's sets are taken in a seeded order for as long as that stays cheap.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.arrays import Flags, Floats, Integers
from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import at_risk, number
from nestedcc.auditing.members import Placed
from nestedcc.auditing.traits import REUSE, TOP, Trait, closeness, scaled, step, traits_of_spells

LEAST_PAIRS = 30_000_000
_PAIRS_A_SPELL = 20
_ROWS_AT_ONCE = 1 << 17
_LARGEST_TABLE = 1 << 22


@dataclass(frozen=True)
class Sums:
    """For each of some sets, or for each trait and each of them: over the eligible, and over the valid controls."""

    number: Integers
    cases: Integers
    controls: Integers
    eligible: Integers
    totals: dict[Trait, Floats]
    squares: dict[Trait, Floats]
    drawn: dict[Trait, Floats]


class RiskSets:
    def __init__(self, cohort: AuditedCohort) -> None:
        self._cohort, self._traits = cohort, traits_of_spells(cohort)
        self._cases_are_eligible = cohort.evidence.study.sampling.ties == "separate"

    def recount(self, placed: Placed, full: bool) -> Sums:
        cohort, valid, count = self._cohort, placed.valid, len(placed.sets)
        turn, spell, as_case = (valid[name].to_numpy() for name in ("turn", "spell", "as_case"))
        person = cohort.spells["person"].gather(spell).to_numpy()
        # Reuse is judged set by set, given the sets before it.
        first_turn = np.full(cohort.evidence.people, count, np.int32)
        np.minimum.at(first_turn, person[~as_case], turn[~as_case])
        of_members = {trait: values[spell] for trait, values in self._traits.items()}
        for trait, k in closeness(cohort).items():
            gap = cohort.spells[f"caliper{k}"].gather(spell) - placed.sets[f"caliper{k}"].gather(turn)
            of_members[trait] = TOP - scaled(gap.abs().to_numpy(), cohort.widths[k])
        of_members[REUSE] = (first_turn[person] < turn).astype(np.int16)

        traits = list(of_members)
        if cohort.calipers and count:
            chosen, at_risk_sums = self._by_pairs(first_turn, traits, full)
        else:
            chosen, at_risk_sums = np.arange(count), self._by_running_totals(placed.sets, first_turn, traits)

        def by_set(among: Flags, values: Floats | Integers | None = None) -> Floats:
            return np.bincount(turn[among], None if values is None else values[among], count)[chosen].astype(np.float64)

        # Under the other tie rules, no case is among those counted in the first place.
        own = as_case & self._cases_are_eligible
        totals = {trait: at_risk_sums[1 + 2 * k] - by_set(own, of_members[trait]) for k, trait in enumerate(traits)}
        squares = {
            trait: at_risk_sums[2 + 2 * k] - by_set(own, of_members[trait] ** 2.0) for k, trait in enumerate(traits)
        }
        return Sums(
            number=placed.sets["number"].to_numpy()[chosen],
            cases=by_set(as_case).astype(np.int64),
            controls=by_set(~as_case).astype(np.int64),
            eligible=(at_risk_sums[0] - by_set(own)).astype(np.int64),
            totals=totals,
            squares=squares,
            drawn={trait: by_set(~as_case, values) for trait, values in of_members.items()},
        )

    def _by_running_totals(self, sets: pl.DataFrame, first_turn: Integers, traits: list[Trait]) -> Floats:
        """A row of counts, and then for each trait a row of totals and a row of squares."""
        changes = np.zeros((1 + 2 * len(traits), len(sets) + 1))
        if sets.is_empty():
            return changes[:, :0]
        turns = _Turns(sets, self._cohort.evidence.dated)

        def add(rows: int | slice, first: Integers, last: Integers, values: Floats | None = None) -> None:
            changes[rows] += np.bincount(first, values, len(sets) + 1) - np.bincount(last, values, len(sets) + 1)

        size = max(_ROWS_AT_ONCE, 4 * len(sets))
        for start in range(0, len(self._cohort.spells), size):
            spells = self._cohort.spells.slice(start, size)
            first, last = turns.spanned(spells, self._cases_are_eligible)
            add(0, first, last)
            for k, trait in enumerate(traits):
                rows = slice(1 + 2 * k, 3 + 2 * k)
                if trait == REUSE:
                    since = first_turn.take(spells["person"].to_numpy()) + 1
                    used = np.flatnonzero(since < last)
                    add(rows, np.maximum(first[used], since[used]), last[used])
                elif trait.top == 1:
                    marked = np.flatnonzero(self._traits[trait][start : start + size])
                    add(rows, first[marked], last[marked])
                else:
                    add(rows.start, first, last, values := self._traits[trait][start : start + size].astype(np.float64))
                    add(rows.start + 1, first, last, values * values)
        return np.cumsum(changes, axis=1)[:, :-1]

    def _by_pairs(self, first_turn: Integers, traits: list[Trait], full: bool) -> tuple[Integers, Floats]:
        """The sets that are taken, and the same rows for them."""
        cohort, database = self._cohort, self._cohort.database
        k, width = self._finest_caliper()
        own = {f"trait{traits.index(trait)}": values for trait, values in self._traits.items()}
        cell = np.floor(cohort.spells[f"caliper{k}"].to_numpy() / width).astype(np.int64)
        spells = cohort.spells.with_columns(
            cell=cell, first_turn=first_turn.take(cohort.spells["person"].to_numpy()), **own
        )
        low, high = (f"floor((caliper{k} {sign} {cohort.reach(k, 'sets')}) / {number(width)})::BIGINT" for sign in "-+")
        reached = database.frame(f"SELECT *, unnest(range({low}, {high} + 1)) AS cell FROM sets")
        sizes = spells.group_by("stratum", "cell").agg(pairs=pl.len().cast(pl.Int64))
        costs = reached.join(sizes, ["stratum", "cell"]).group_by("turn").agg(pl.sum("pairs")).sort("turn")
        if not full:
            costs = costs[np.random.default_rng(abs(cohort.evidence.study.seed)).permutation(len(costs))]
            budget = max(LEAST_PAIRS, _PAIRS_A_SPELL * len(spells))
            costs = costs.filter(pl.col("pairs").cum_sum() - pl.col("pairs") < budget).sort("turn")
        database.show("reached", reached.join(costs, "turn", how="semi"))
        database.show("cells", spells)

        values = {trait: f"trait{traits.index(trait)}::INTEGER" for trait in self._traits}
        for trait, j in closeness(cohort).items():
            gap = f"abs(spell.caliper{j} - sets.caliper{j}) * {number(step(cohort.widths[j]))}"
            values[trait] = f"({TOP} - floor(least({gap}, {TOP})))"
        values[REUSE] = "(first_turn < sets.turn)::INTEGER"
        terms = ["1", *(term for trait in traits for term in (values[trait], f"{values[trait]} * {values[trait]}"))]
        sums = database.frame(f"""
            SELECT sets.turn, {", ".join(f"sum(({term})::DOUBLE) AS term{j}" for j, term in enumerate(terms))}
            FROM cells AS spell JOIN reached AS sets USING (stratum, cell)
            WHERE spell.start <= sets.time AND {at_risk("spell", "sets.time")} AND {cohort.within_all("spell", "sets")}
                AND ({self._cases_are_eligible} OR NOT (is_case AND stop = sets.time))
            GROUP BY ALL""")
        sums = costs.select("turn").join(sums, "turn", how="left", maintain_order="left").fill_null(0)
        return sums["turn"].to_numpy(), sums.drop("turn").to_numpy().T

    def _finest_caliper(self) -> tuple[int, float]:
        """The caliper that cuts the cohort into the most cells, and the width of a cell."""
        options = []
        for k, width in enumerate(self._cohort.widths):
            values = self._cohort.spells[f"caliper{k}"].to_numpy()
            cell = max(width, 1e-9 * float(np.abs(values).max())) or 1.0
            options.append((-float(np.ptp(values)) / cell, k, cell))
        return min(options)[1:]


class _Turns:
    """The sets are in order of stratum and time, so those for which a spell is at risk are a run of them."""

    def __init__(self, sets: pl.DataFrame, dated: bool) -> None:
        self._strata, stratum = np.unique(sets["stratum"].to_numpy(), return_inverse=True)
        self._times, self._dated = np.unique(sets["time"].to_numpy()), dated
        self._ranks = (int(self._times[-1] - self._times[0]) + 1 if dated else len(self._times)) + 1
        self._keys = stratum * self._ranks + self._rank(sets["time"].to_numpy(), np.False_) - 1
        size = len(self._strata) * self._ranks
        # Looking up is several times faster than searching.
        self._table = np.searchsorted(self._keys, np.arange(size)) if size < _LARGEST_TABLE else None

    def spanned(self, spells: pl.DataFrame, cases_are_eligible: bool) -> tuple[Integers, Integers]:
        """Each spell is eligible for the turns from the first up to, but not including, the last."""
        hashes = spells["stratum"].to_numpy()
        stratum = np.minimum(np.searchsorted(self._strata, hashes), len(self._strata) - 1)
        first, last = (
            self._before(stratum * self._ranks + self._rank(spells[time].to_numpy(), just_before))
            for time, just_before in (
                ("start", spells["on_entry"].to_numpy()),
                ("stop", np.False_ if cases_are_eligible else spells["is_case"].to_numpy()),
            )
        )
        return first, np.where(self._strata.take(stratum) == hashes, last, first)

    def _rank(self, times: Floats, just_before: Flags | np.bool_) -> Integers:
        """How many of the sets' times, or with dates of all the days that they span, have come by each of these."""
        if self._dated:
            days: Floats = times - just_before - (self._times[0] - 1)
            return np.clip(days, 0, self._ranks - 1, out=days).astype(np.int64)
        return np.searchsorted(self._times, np.where(just_before, np.nextafter(times, -np.inf), times), side="right")

    def _before(self, keys: Integers) -> Integers:
        return np.searchsorted(self._keys, keys) if self._table is None else self._table.take(keys)
