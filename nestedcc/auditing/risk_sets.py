"""Each risk set counted again, with the sums from which the mean and the variance of a fair draw follow.

Without calipers, running totals give all sets at once. With them, each set is compared with its neighbours, and a
large study's sets are taken in a seeded order for as long as that stays cheap.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.members import Placed
from nestedcc.auditing.neighbours import Neighbours
from nestedcc.auditing.running_totals import Turns, running_totals
from nestedcc.auditing.traits import DISTANCES, LEAVING_SOON, REUSE, TOP, Trait, Traits
from nestedcc.core.arrays import Flags, Floats, Integers

LEAST_PAIRS = 30_000_000
_PAIRS_A_SPELL = 20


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

        chosen = np.arange(count) if numbers is None else np.argsort(placed.sets["number"].to_numpy())[numbers - 1]
        counting = (self._traits, first_turn, self._cases_are_eligible)
        if not count:
            sizes = np.zeros(0)
            totals = squares = dict.fromkeys(of_members, sizes)
        elif cohort.calipers:
            neighbours = Neighbours(cohort, placed.sets)
            chosen = chosen if full else self._affordable(neighbours.pairs())
            sizes, totals, squares = neighbours.totals(chosen, *counting)
        else:
            sizes, *sums = running_totals(cohort.spells, Turns(placed.sets, cohort.evidence.dated), *counting)
            sizes, (totals, squares) = sizes[chosen], ({trait: own[trait][chosen] for trait in own} for own in sums)

        def by_set(among: Flags, values: Floats | Integers | None = None) -> Floats:
            return np.bincount(turn[among], None if values is None else values[among], count)[chosen].astype(np.float64)

        # Under the other tie rules, no case is among those counted in the first place.
        own = as_case & self._cases_are_eligible
        centres = {order: np.zeros(count) for order in DISTANCES}
        for order, centre in centres.items():
            np.maximum.at(centre, turn[as_case], of_members[order][as_case])
        plain = Sums(
            turn=chosen,
            number=placed.sets["number"].to_numpy()[chosen],
            cases=by_set(as_case).astype(np.int64),
            controls=by_set(~as_case).astype(np.int64),
            eligible=(sizes - by_set(own)).astype(np.int64),
            totals={trait: totals[trait] - by_set(own, values) for trait, values in of_members.items()},
            squares={trait: squares[trait] - by_set(own, values**2) for trait, values in of_members.items()},
            drawn={trait: by_set(~as_case, values) for trait, values in of_members.items()},
        )
        drawn_squares = {order: by_set(~as_case, of_members[order] ** 2) for order in DISTANCES}
        return Tally(plain, {order: centre[chosen] for order, centre in centres.items()}, drawn_squares)

    def _affordable(self, pairs: Floats) -> Integers:
        order = np.random.default_rng(abs(self._cohort.evidence.study.seed)).permutation(len(pairs))
        return np.sort(order[np.cumsum(pairs[order]) - pairs[order] < most_pairs(len(self._cohort.spells))])
