"""Each risk set counted again, with the sums from which the mean and the variance of a fair draw follow.

Without calipers, running totals give all sets at once. With them, each set is joined to its neighbours, and a
large study's sets are taken in a seeded order for as long as that stays cheap.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from nestedcc.arrays import Flags, Floats, Integers, inverse
from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import at_risk, number
from nestedcc.auditing.members import Placed
from nestedcc.auditing.traits import DISTANCES, LEAVING_SOON, REUSE, TOP, Trait, Traits

LEAST_PAIRS = 30_000_000
_PAIRS_A_SPELL = 20
_ROWS_AT_ONCE = 1 << 17
_LARGEST_TABLE = 1 << 22


@dataclass(frozen=True)
class Sums:
    """For each of some sets, or for each trait and each of them: over the eligible, and over the valid controls."""

    turn: Integers
    number: Integers
    cases: Integers
    controls: Integers
    eligible: Integers
    totals: dict[Trait, Floats]
    squares: dict[Trait, Floats]
    drawn: dict[Trait, Floats]


@dataclass(frozen=True)
class Tally:
    """The same before the distances, so that it adds up over parts of the cohort.

    For the traits from which distances come, `centres` has the case's value, and `drawn_squares` the controls' sum.
    """

    plain: Sums
    centres: dict[Trait, Floats]
    drawn_squares: dict[Trait, Floats]

    def plus(self, other: "Tally") -> "Tally":
        def both(one: dict[Trait, Floats], two: dict[Trait, Floats]) -> dict[Trait, Floats]:
            return {trait: values + two[trait] for trait, values in one.items()}

        one, two = self.plain, other.plain
        counts = (one.cases + two.cases, one.controls + two.controls, one.eligible + two.eligible)
        sums = (both(one.totals, two.totals), both(one.squares, two.squares), both(one.drawn, two.drawn))
        centres = {trait: np.maximum(values, other.centres[trait]) for trait, values in self.centres.items()}
        return Tally(Sums(one.turn, one.number, *counts, *sums), centres, both(self.drawn_squares, other.drawn_squares))

    def sums(self) -> Sums:
        own = self.plain
        totals, squares, drawn = dict(own.totals), dict(own.squares), dict(own.drawn)
        for order, distance in DISTANCES.items():
            centre = self.centres[order]
            drawn[distance] = self.drawn_squares[order] - 2 * centre * drawn[order] + own.controls * centre**2
            totals[distance] = squares[order] - 2 * centre * totals[order] + own.eligible * centre**2
            # The fourth powers are not at hand, but can be no more than this.
            squares[distance] = totals[distance] * np.maximum(centre, TOP - centre) ** 2
        return replace(own, totals=totals, squares=squares, drawn=drawn)


def most_pairs(spells: int) -> int:
    return max(LEAST_PAIRS, _PAIRS_A_SPELL * spells)


class RiskSets:
    def __init__(self, cohort: AuditedCohort) -> None:
        self._cohort, self._traits = cohort, Traits(cohort)
        self._cases_are_eligible = cohort.evidence.study.sampling.ties == "separate"

    def recount(self, placed: Placed, full: bool) -> Sums:
        return self.tally(placed, full).sums()

    def tally(self, placed: Placed, full: bool, numbers: Integers | None = None) -> Tally:
        """For the sets with these `numbers`, if they are given. The sets' own then run from 1 without a gap."""
        cohort, valid, count = self._cohort, placed.valid, len(placed.sets)
        turn, spell, as_case = (valid[name].to_numpy() for name in ("turn", "spell", "as_case"))
        person = cohort.spells["person"].gather(spell).to_numpy()
        # Reuse is judged set by set, given the sets before it.
        first_turn = np.full(cohort.evidence.people, count, np.int32)
        np.minimum.at(first_turn, person[~as_case], turn[~as_case])
        of_members = {trait: values[spell].astype(np.float64) for trait, values in self._traits.of_spells.items()}
        for trait, (k, step) in self._traits.closeness.items():
            gap = cohort.spells[f"caliper{k}"].gather(spell) - placed.sets[f"caliper{k}"].gather(turn)
            of_members[trait] = TOP - np.floor(np.minimum(gap.abs().to_numpy() * step, TOP))
        soon_from = cohort.spells["until"].gather(spell) - self._traits.soon
        of_members[LEAVING_SOON] = (soon_from < valid["time"]).cast(pl.Float64).to_numpy()
        of_members[REUSE] = (first_turn[person] < turn).astype(np.float64)

        traits = list(of_members)
        given = None if numbers is None else inverse(placed.sets["number"].to_numpy() - 1)[numbers - 1]
        if cohort.calipers and count:
            chosen, at_risk_sums = self._by_pairs(first_turn, traits, full, given)
        else:
            chosen = np.arange(count) if given is None else given
            at_risk_sums = self._by_running_totals(placed.sets, first_turn, traits)[:, chosen]

        def by_set(among: Flags, values: Floats | Integers | None = None) -> Floats:
            return np.bincount(turn[among], None if values is None else values[among], count)[chosen].astype(np.float64)

        # Under the other tie rules, no case is among those counted in the first place.
        own = as_case & self._cases_are_eligible
        totals = {trait: at_risk_sums[1 + 2 * k] - by_set(own, of_members[trait]) for k, trait in enumerate(traits)}
        squares = {
            trait: at_risk_sums[2 + 2 * k] - by_set(own, of_members[trait] ** 2.0) for k, trait in enumerate(traits)
        }
        centres = {order: np.zeros(count) for order in DISTANCES}
        for order, centre in centres.items():
            np.maximum.at(centre, turn[as_case], of_members[order][as_case])
        plain = Sums(
            turn=chosen,
            number=placed.sets["number"].to_numpy()[chosen],
            cases=by_set(as_case).astype(np.int64),
            controls=by_set(~as_case).astype(np.int64),
            eligible=(at_risk_sums[0] - by_set(own)).astype(np.int64),
            totals=totals,
            squares=squares,
            drawn={trait: by_set(~as_case, values) for trait, values in of_members.items()},
        )
        drawn_squares = {order: by_set(~as_case, of_members[order] ** 2) for order in DISTANCES}
        return Tally(plain, {order: centre[chosen] for order, centre in centres.items()}, drawn_squares)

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
            first, last, soon = turns.spanned(spells, self._cases_are_eligible, self._traits.soon)
            add(0, first, last)
            since = {LEAVING_SOON: soon, REUSE: first_turn.take(spells["person"].to_numpy()) + 1}
            for k, trait in enumerate(traits):
                rows = slice(1 + 2 * k, 3 + 2 * k)
                if trait in since:
                    marked = np.flatnonzero(since[trait] < last)
                    add(rows, np.maximum(first[marked], since[trait][marked]), last[marked])
                    continue
                values = self._traits.of_spells[trait][start : start + size]
                if trait.top == 1:
                    add(rows, first[values > 0], last[values > 0])
                else:
                    add(rows.start, first, last, weights := values.astype(np.float64))
                    add(rows.start + 1, first, last, weights * weights)
        return np.cumsum(changes, axis=1)[:, :-1]

    def _by_pairs(
        self, first_turn: Integers, traits: list[Trait], full: bool, turns: Integers | None
    ) -> tuple[Integers, Floats]:
        """The sets that are taken, and the same rows for them."""
        cohort, database = self._cohort, self._cohort.database
        k, width = self._finest_caliper()
        own = {f"trait{traits.index(trait)}": values for trait, values in self._traits.of_spells.items()}
        cell = np.floor(cohort.spells[f"caliper{k}"].to_numpy() / width).astype(np.int64)
        spells = cohort.spells.with_columns(
            cell=cell, first_turn=first_turn.take(cohort.spells["person"].to_numpy()), **own
        )
        low, high = (f"floor((caliper{k} {sign} {cohort.reach(k, 'sets')}) / {number(width)})::BIGINT" for sign in "-+")
        reached = database.frame(f"SELECT *, unnest(range({low}, {high} + 1)) AS cell FROM sets")
        sizes = spells.group_by("stratum", "cell").agg(pairs=pl.len().cast(pl.Int64))
        costs = reached.join(sizes, ["stratum", "cell"]).group_by("turn").agg(pl.sum("pairs")).sort("turn")
        if turns is not None:
            costs = pl.DataFrame({"turn": turns}, {"turn": pl.Int32})
        elif not full:
            costs = costs[np.random.default_rng(abs(cohort.evidence.study.seed)).permutation(len(costs))]
            costs = costs.filter(pl.col("pairs").cum_sum() - pl.col("pairs") < most_pairs(len(spells))).sort("turn")
        database.show("reached", reached.join(costs, "turn", how="semi"))
        database.show("cells", spells)

        values = {trait: f"trait{traits.index(trait)}::INTEGER" for trait in self._traits.of_spells}
        for trait, (j, step) in self._traits.closeness.items():
            values[trait] = f"({TOP} - floor(least(abs(spell.caliper{j} - sets.caliper{j}) * {number(step)}, {TOP})))"
        values[LEAVING_SOON] = f"(until - {number(self._traits.soon)} < sets.time)::INTEGER"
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

    def spanned(
        self, spells: pl.DataFrame, cases_are_eligible: bool, soon: float
    ) -> tuple[Integers, Integers, Integers]:
        """The first turn for which each spell is eligible, the first for which it no longer is, and the first that
        comes less than `soon` before its person leaves.
        """
        hashes = spells["stratum"].to_numpy()
        stratum = np.minimum(np.searchsorted(self._strata, hashes), len(self._strata) - 1)
        first, last, leaving = (
            self._before(stratum * self._ranks + self._rank(times.to_numpy(), just_before))
            for times, just_before in (
                (spells["start"], spells["on_entry"].to_numpy()),
                (spells["stop"], np.False_ if cases_are_eligible else spells["is_case"].to_numpy()),
                (spells["until"] - soon, np.False_),
            )
        )
        return first, np.where(self._strata.take(stratum) == hashes, last, first), leaving

    def _rank(self, times: Floats, just_before: Flags | np.bool_) -> Integers:
        """How many of the sets' times, or with dates of all the days that they span, have come by each of these."""
        if self._dated:
            days: Floats = times - just_before - (self._times[0] - 1)
            return np.clip(days, 0, self._ranks - 1, out=days).astype(np.int64)
        return np.searchsorted(self._times, np.where(just_before, np.nextafter(times, -np.inf), times), side="right")

    def _before(self, keys: Integers) -> Integers:
        return np.searchsorted(self._keys, keys) if self._table is None else self._table.take(keys)
