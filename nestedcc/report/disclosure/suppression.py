"""Decide which counts a page can show, so that no small count appears on it or can be derived from it.

The page declares which counts add up to which, and this gives a system of linear equations. For each small count, an
integer program finds another solution in whole numbers in which that count differs, and the counts that differ with it
are hidden too. A reader then cannot tell the two solutions apart. This is known as secondary, or complementary,
suppression.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import combinations

from nestedcc.report.disclosure.alternatives import Form, Unknown, find_alternative

# How much more it costs to hide a headline count, and one on which several estimates rest, than any other.
_HEADLINE_COST, _PREFERRED_COST = 1_000, 4


def round_count(count: int, multiple: int) -> int:
    """Round a count to the nearest multiple, with halves rounded up."""
    return (count + multiple // 2) // multiple * multiple if multiple > 1 else count


class Disclosure:
    """The counts of one page, the equations between them, and which of the counts may be shown.

    A count from 1 to `min_count` - 1 is small. A count is identified by its value and by a `key`, which says what it
    counts. A value that is hidden in one table is hidden in all. The page rounds its counts to a multiple of
    `round_counts`.

    Declare the equations with the `add_` methods, then call `release`, and then ask `shows` about each count.
    """

    def __init__(self, min_count: int, round_counts: int = 0) -> None:
        self.min_count, self._multiple = min_count, max(round_counts, 1)
        self._values: dict[Hashable, int] = {}
        self._shortfalls: set[Hashable] = set()
        self._printed: set[Hashable] = set()
        self._equations: list[Form] = []
        self._protected: list[Form] = []
        self._related: dict[Hashable, set[tuple[int, frozenset[str]]]] = {}
        self._hidden: set[int] = set()

    def is_small(self, count: int) -> bool:
        return 0 < count < self.min_count

    def shows(self, count: int) -> bool:
        """Return whether the page may show this count."""
        return not (self.is_small(count) or count in self._hidden)

    def add_sum(self, parts: Mapping[Hashable, int], key: Hashable, unprinted: Hashable = None) -> None:
        """Declare that `parts`, which maps keys to counts, adds up to the total identified by `key`.

        `unprinted` is the key of a part that is not on the page.
        """
        terms = [(self._unknown(part, count, part != unprinted), 1) for part, count in parts.items()]
        self._equations.append(_form([*terms, (self._unknown(key, sum(parts.values())), -1)]))
        small = {part: count for part, count in parts.items() if self.is_small(count)}
        if self.is_small(sum(small.values())):
            self._protected.append(dict.fromkeys(small.items(), 1))

    def add_part(self, whole: int, whole_key: Hashable, part: int, key: Hashable) -> None:
        """Declare that one count is part of another. The remainder is protected too, although it is not shown."""
        if part <= whole:
            rest = ("rest", whole_key, key)
            self.add_sum({key: part, rest: whole - part}, whole_key, rest)

    def add_related(self, key: Hashable, *counts: int, requires: frozenset[str] = frozenset()) -> None:
        """Declare counts of the same thing at different stages, among people with values in the columns `requires`.

        The difference between two such counts is itself a count if one of them requires all the columns that the other
        requires.
        """
        self._related.setdefault(key, set()).update((count, requires) for count in counts)

    def add_multiple(self, count: int, key: Hashable, factor: int, total: int, total_key: Hashable) -> None:
        """Declare that `total` equals `factor` multiplied by `count`, or falls short of that."""
        if not count:
            return
        terms = [(self._unknown(key, count), factor), (self._unknown(total_key, total), -1)]
        if shortfall := factor * count - total:
            name = ("shortfall", key, total_key, count, total)
            self._values[name] = abs(shortfall)
            self._shortfalls.add(name)
            terms.append((name, -1 if shortfall > 0 else 1))
            self._protected += [{name: 1}] * self.is_small(shortfall)
        self._equations.append(_form(terms))

    def withhold(self, count: int, key: Hashable) -> None:
        """Protect a count, whatever its size."""
        self._protected.append(_form([(self._unknown(key, count, False), 1)]))

    def release(self, counts: Iterable[int], first: Sequence[int] = (), preferred: Collection[int] = ()) -> None:
        """Choose which of the page's `counts` to hide.

        Those in `first` are shown if possible, in that order. Next, those in `preferred` and larger ones are favoured.
        """
        self._add_differences()
        costs = {count: math.log(1 + count) for count in counts if count >= self.min_count}
        for count in costs.keys() & set(preferred):
            costs[count] *= _PREFERRED_COST
        for rank, count in enumerate(reversed(first)):
            costs |= {count: _HEADLINE_COST * _PREFERRED_COST**rank} if count in costs else {}
        equations = [dict(items) for items in dict.fromkeys(tuple(form.items()) for form in self._equations if form)]
        changes: list[Form] = []
        for form in filter(None, self._protected):
            if any(sum(factor * change.get(name, 0) for name, factor in form.items()) for change in changes):
                continue
            # It is best if the other solution also has the same counts small, in case a reader can guess which are.
            for keeps_sizes, keeps_shortfalls in ((True, True), (False, True), (False, False)):
                unknowns = self._unknowns(form, costs, keeps_sizes, keeps_shortfalls)
                if change := find_alternative(unknowns, equations, form):
                    break
            else:
                self._hidden |= costs.keys()
                return
            if keeps_sizes and not change.keys() & self._shortfalls:
                changes.append(change)
            for name, step in change.items():
                if unknowns[name].cost and not unknowns[name].free_low <= step <= unknowns[name].free_high:
                    self._hidden.add(value := self._values[name])
                    # If another count with this value could be worked out, it would give this one away.
                    equal = (other for other, count in self._values.items() if count == value and other != name)
                    self._protected += [{other: 1} for other in equal if other in self._printed]

    def _unseen(self, count: int) -> tuple[int, int]:
        """Return the least and the greatest change to a count that would not change what the page shows."""
        first = round_count(count, self._multiple) - self._multiple // 2
        return max(first, self.min_count) - count, first + self._multiple - 1 - count

    def _unknowns(
        self, target: Form, costs: Mapping[int, float], keeps_sizes: bool, keeps_shortfalls: bool
    ) -> dict[Hashable, Unknown]:
        """Say how far each count may change in another solution, and what that costs.

        Zeros are shown, so no count may become zero. With `keeps_sizes`, small counts stay small and large ones large.
        With `keeps_shortfalls`, controls follow their cases, unless the `target` is the shortfall of controls.
        """
        unknowns = {}
        for name, value in self._values.items():
            low, high = 1.0, math.inf
            if name in self._shortfalls and keeps_shortfalls and name not in target:
                low = high = value
            elif keeps_sizes:
                low, high = (1, self.min_count - 1) if self.is_small(value) else (self.min_count, math.inf)
            cost = costs.get(value, 0) if name in self._printed and value not in self._hidden else 0
            unseen = self._unseen(value) if cost else (0, 0)
            unknowns[name] = Unknown(low - value, high - value, cost, *unseen)
        return unknowns

    def _add_differences(self) -> None:
        """Declare the difference between each pair of related counts."""
        for key, related in self._related.items():
            nested = {
                (min(a, b), max(a, b))
                for (a, a_columns), (b, b_columns) in combinations(related, 2)
                if a != b and (a_columns <= b_columns or b_columns <= a_columns)
            }
            for low, high in sorted(nested):
                between = ("between", key, low, high)
                self.add_sum({key: low, between: high - low}, key, between)

    def _unknown(self, key: Hashable, count: int, is_printed: bool = True) -> Hashable:
        """Return the name of the unknown that stands for one count, or None for zero. Protect it if it is small."""
        if not count:
            return None
        if (name := (key, count)) not in self._values:
            self._values[name] = count
            self._protected += [{name: 1}] * self.is_small(count)
        if is_printed:
            self._printed.add(name)
        return name


def _form(terms: Iterable[tuple[Hashable, int]]) -> Form:
    """Add up pairs of an unknown and its factor. Drop the zeros, and the unknowns that cancel."""
    total = Counter[Hashable]()
    for name, factor in terms:
        total[name] += factor
    return {name: factor for name, factor in total.items() if factor and name is not None}
