"""Which counts a page can show, so that no small one is on it or follows from it by arithmetic.

The page declares which counts add up to which. That makes a system of linear equations. Counts are then released one at
a time, and one is withheld if, with those released so far, the equations could be solved for a small count.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import TypeAlias

# A sum of multiples of unknowns.
_Form: TypeAlias = dict[Hashable, Fraction]


class Disclosure:
    """Counts from 1 to below `least` are small.

    A larger count is known by its value, so that a number withheld in one table is withheld in all. A small one is
    known by its value and by a `key`, which says what it counts.
    """

    def __init__(self, least: int) -> None:
        self.least = least
        self._solved: dict[Hashable, _Form] = {}
        self._secrets: list[_Form] = []
        self._families: dict[Hashable, set[tuple[int, frozenset[str]]]] = {}
        self._gives_away: dict[int, int] = {}
        self._released = {0}

    def is_small(self, count: int) -> bool:
        return 0 < count < self.least

    def shows(self, count: int) -> bool:
        return self.least <= 1 or count in self._released

    def add_up(self, parts: Mapping[Hashable, int], key: Hashable) -> None:
        """These parts, by their keys, make up a total that is known by `key`."""
        if self.least <= 1:
            return
        forms = [self._form(own, count) for own, count in parts.items()]
        self._learn(_sum([*forms, _times(self._form(key, sum(parts.values())), -1)]))
        small = {own: count for own, count in parts.items() if self.is_small(count)}
        # What is left of a total tells as much as a cell if it is small too, or can be shared out in only one way.
        if sum(small.values()) < self.least or set(small.values()) in ({1}, {self.least - 1}):
            self._secrets.append(_sum(self._form(own, count) for own, count in small.items()))

    def part_of(self, whole: int, whole_key: Hashable, part: int, key: Hashable) -> None:
        """The rest is a count too, although it is not shown."""
        if part <= whole:
            self.add_up({key: part, ("rest", whole_key, key): whole - part}, whole_key)

    def alike(self, key: Hashable, *counts: int, having: frozenset[str] = frozenset()) -> None:
        """Counts of one thing at different stages, among those `having` a value in each of some columns.

        Two of them differ by a count if one asks for all the values that the other does.
        """
        self._families.setdefault(key, set()).update((count, having) for count in counts)

    def multiple(self, count: int, key: Hashable, factor: int, product: int, product_key: Hashable) -> None:
        """`product` is `factor` times `count`, or falls short of that."""
        if self.least <= 1 or not count:
            return
        own, other = self._form(key, count), self._form(product_key, product)
        if product == factor * count:
            self._learn(_sum([_times(own, factor), _times(other, -1)]))
        elif self.is_small(count):
            self._secrets.append(other)
        else:
            if self.is_small(factor * count - product):
                self._secrets.append(_sum([_times(own, factor), _times(other, -1)]))
            if 0 < factor * count - product < factor:
                self._gives_away[product] = count

    def withhold(self, count: int, key: Hashable) -> None:
        self._secrets.append(self._form(key, count))

    def release(self, counts: Iterable[int], first: Sequence[int] = ()) -> None:
        """As many as can be: those that matter `first`, and then the larger before the smaller."""
        if self.least <= 1:
            return
        for key, family in self._families.items():
            nested = {
                (min(one, other), max(one, other))
                for (one, its), (other, theirs) in combinations(family, 2)
                if one != other and (its <= theirs or theirs <= its)
            }
            for low, high in sorted(nested):
                self.add_up({key: low, ("between", key, low, high): high - low}, key)
        distinct = {frozenset(form.items()): form for form in map(self._reduced, self._secrets) if form}
        secrets = list(distinct.values())
        in_turn = [*first, *sorted(counts, reverse=True)]
        for count in dict.fromkeys(own for due in in_turn for own in (self._gives_away.get(due, due), due)):
            if count < self.least or self._gives_away.get(count, 0) not in self._released:
                continue
            form = self._reduced({count: Fraction(1)})
            if not any(_are_parallel(form, secret) for secret in secrets):
                self._released.add(count)
                unknown = self._learn(form)
                secrets = [self._reduced(secret) if unknown in secret else secret for secret in secrets]

    def _form(self, key: Hashable, count: int) -> _Form:
        form: _Form = {} if not count else {(key, count) if self.is_small(count) else count: Fraction(1)}
        if self.is_small(count):
            self._secrets.append(form)
        return form

    def _reduced(self, form: _Form) -> _Form:
        """In the unknowns that are still free."""
        while known := [unknown for unknown in form if unknown in self._solved]:
            free = {unknown: factor for unknown, factor in form.items() if unknown not in self._solved}
            form = _sum([free, *(_times(self._solved[unknown], form[unknown]) for unknown in known)])
        return form

    def _learn(self, form: _Form) -> Hashable | None:
        """Take the form as known, and give the unknown that this settles."""
        if not (form := self._reduced(form)):
            return None
        # A small count stays free where it can, which keeps the forms of the secrets short.
        unknown = max(form, key=lambda own: own if isinstance(own, int) else 0)
        rest = {other: factor for other, factor in form.items() if other != unknown}
        self._solved[unknown] = _times(rest, -1 / form[unknown])
        return unknown


def _times(form: _Form, factor: Fraction | int) -> _Form:
    return {unknown: own * factor for unknown, own in form.items()}


def _sum(forms: Iterable[_Form]) -> _Form:
    total: _Form = {}
    for form in forms:
        for unknown, factor in form.items():
            total[unknown] = total[unknown] + factor if unknown in total else factor
    return {unknown: factor for unknown, factor in total.items() if factor}


def _are_parallel(one: _Form, other: _Form) -> bool:
    return one.keys() == other.keys() and len({factor / other[unknown] for unknown, factor in one.items()}) == 1
