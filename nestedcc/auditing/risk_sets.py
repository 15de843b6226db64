"""Recount each risk set, with the sums that give the mean and the variance of a fair draw.

Without calipers, running totals give all sets at once. With calipers, each set is compared with its neighbours. In a
large study, the sets are then taken in a seeded random order until the budget of comparisons is used up.
"""

from dataclasses import dataclass, replace

import numpy as np

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.members import Placement
from nestedcc.auditing.neighbours import Neighbours
from nestedcc.auditing.running_totals import SetOrder, running_totals
from nestedcc.auditing.traits import REUSE, TOP, Trait, Traits, distance_from_case
from nestedcc.core.arrays import Flags, Floats, Integers

MIN_PAIR_BUDGET = 30_000_000
_PAIRS_PER_SPELL = 20


@dataclass(frozen=True)
class Sums:
    """Counts and sums of traits, in arrays with one entry for each recounted set.

    Attributes:
        set_row: The set's row in `Placement.sets`.
        number: The set's number.
        cases: The number of valid cases.
        controls: The number of valid controls.
        eligible: The number of people who were eligible as controls.
        totals: Each trait's total over the eligible people.
        squares: Each trait's sum of squares over the eligible people.
        drawn: Each trait's total over the valid controls.
    """

    set_row: Integers
    number: Integers
    cases: Integers
    controls: Integers
    eligible: Integers
    totals: dict[Trait, Floats]
    squares: dict[Trait, Floats]
    drawn: dict[Trait, Floats]


@dataclass(frozen=True)
class Tally:
    """The sums before the distance traits are derived, in a form that can be added over shards.

    Attributes:
        base: The sums of all traits except the distances.
        centres: The case's value of each trait from which a distance is derived.
        drawn_squares: The controls' sum of squares of each of those traits.
    """

    base: Sums
    centres: dict[Trait, Floats]
    drawn_squares: dict[Trait, Floats]

    def plus(self, other: "Tally") -> "Tally":
        """Add the tally of another shard for the same sets."""

        def add(first: dict[Trait, Floats], second: dict[Trait, Floats]) -> dict[Trait, Floats]:
            return {trait: values + second[trait] for trait, values in first.items()}

        first, second = self.base, other.base
        counts = (first.cases + second.cases, first.controls + second.controls, first.eligible + second.eligible)
        sums = (add(first.totals, second.totals), add(first.squares, second.squares), add(first.drawn, second.drawn))
        centres = {trait: np.maximum(values, other.centres[trait]) for trait, values in self.centres.items()}
        base = Sums(first.set_row, first.number, *counts, *sums)
        return Tally(base, centres, add(self.drawn_squares, other.drawn_squares))

    def sums(self) -> Sums:
        """Return the sums of all traits, including the squared distances from the case."""
        base = self.base
        totals, squares, drawn = dict(base.totals), dict(base.squares), dict(base.drawn)
        for order, centre in self.centres.items():
            distance = distance_from_case(order)
            assert distance is not None
            drawn[distance] = self.drawn_squares[order] - 2 * centre * drawn[order] + base.controls * centre**2
            totals[distance] = squares[order] - 2 * centre * totals[order] + base.eligible * centre**2
            # The sum of the fourth powers is not available, so this upper bound replaces it.
            squares[distance] = totals[distance] * np.maximum(centre, order.top - centre) ** 2
        return replace(base, totals=totals, squares=squares, drawn=drawn)


def pair_budget(spells: int) -> int:
    """Return how many comparisons of a set with a spell are allowed in a cohort with this many spells."""
    return max(MIN_PAIR_BUDGET, _PAIRS_PER_SPELL * spells)


class RiskSets:
    """RiskSets recounts the risk sets of any sample from one cohort."""

    def __init__(self, cohort: AuditedCohort) -> None:
        self._cohort, self._traits = cohort, Traits(cohort)
        self._cases_are_eligible = cohort.evidence.study.sampling.ties == "separate"

    def recount(self, placed: Placement, full: bool) -> Sums:
        """Recount the sets. Without `full`, a study with calipers may be limited to a seeded random subset of them."""
        return self.tally(placed, full).sums()

    def tally(self, placed: Placement, full: bool, numbers: Integers | None = None) -> Tally:
        """Recount the sets, and return sums that can be added over shards.

        If `numbers` is given, only those sets are counted. The numbers of all placed sets must then run from 1 without
        a gap.
        """
        cohort, valid, count = self._cohort, placed.valid, len(placed.sets)
        set_row, spell, as_case = (valid[name].to_numpy() for name in ("set_row", "spell", "as_case"))
        person = cohort.spells["person"].gather(spell).to_numpy()
        # Reuse is tested set by set, conditional on the earlier sets.
        first_use = np.full(cohort.evidence.people, count, np.int32)
        np.minimum.at(first_use, person[~as_case], set_row[~as_case])
        of_members = {trait: values[spell].astype(np.float64) for trait, values in self._traits.of_spells.items()}
        for trait, (k, step) in self._traits.closeness.items():
            gap = cohort.spells[f"caliper{k}"].gather(spell) - placed.sets[f"caliper{k}"].gather(set_row)
            of_members[trait] = TOP - np.floor(np.minimum(gap.abs().to_numpy() * step, TOP))
        for trait, after in self._traits.after.items():
            of_members[trait] = (after[spell] < valid["time"].to_numpy()).astype(np.float64)
        of_members[REUSE] = (first_use[person] < set_row).astype(np.float64)

        chosen = np.arange(count) if numbers is None else np.argsort(placed.sets["number"].to_numpy())[numbers - 1]
        counting = (self._traits, first_use, self._cases_are_eligible)
        if not count:
            sizes = np.zeros(0)
            totals = squares = dict.fromkeys(of_members, sizes)
        elif cohort.calipers:
            neighbours = Neighbours(cohort, placed.sets)
            chosen = chosen if full else self._within_budget(neighbours.pairs())
            sizes, totals, squares = neighbours.totals(chosen, *counting)
        else:
            sizes, *sums = running_totals(cohort.spells, SetOrder(placed.sets, cohort.evidence.dated), *counting)
            sizes, (totals, squares) = sizes[chosen], ({trait: part[trait][chosen] for trait in part} for part in sums)

        def by_set(among: Flags, values: Floats | Integers | None = None) -> Floats:
            weights = None if values is None else values[among]
            return np.bincount(set_row[among], weights, count)[chosen].astype(np.float64)

        # With ties = "separate", a set's case was counted and must be subtracted. Other rules count no case.
        counted = as_case & self._cases_are_eligible
        centres = {order: np.zeros(count) for order in self._traits.of_spells if distance_from_case(order)}
        for order, centre in centres.items():
            np.maximum.at(centre, set_row[as_case], of_members[order][as_case])
        base = Sums(
            set_row=chosen,
            number=placed.sets["number"].to_numpy()[chosen],
            cases=by_set(as_case).astype(np.int64),
            controls=by_set(~as_case).astype(np.int64),
            eligible=(sizes - by_set(counted)).astype(np.int64),
            totals={trait: totals[trait] - by_set(counted, values) for trait, values in of_members.items()},
            squares={trait: squares[trait] - by_set(counted, values**2) for trait, values in of_members.items()},
            drawn={trait: by_set(~as_case, values) for trait, values in of_members.items()},
        )
        drawn_squares = {order: by_set(~as_case, of_members[order] ** 2) for order in centres}
        return Tally(base, {order: centre[chosen] for order, centre in centres.items()}, drawn_squares)

    def _within_budget(self, pairs: Floats) -> Integers:
        """Take sets in a seeded random order until their `pairs` use up the budget, and return their rows."""
        order = np.random.default_rng(abs(self._cohort.evidence.study.seed)).permutation(len(pairs))
        return np.sort(order[np.cumsum(pairs[order]) - pairs[order] < pair_budget(len(self._cohort.spells))])
