"""Decide which counts a page can show, so that no small count appears on it or can be derived from it.

The page declares which counts add up to which, and this gives a system of linear equations. Counts are then released
one at a time. A count is withheld if, together with those already released, it would allow the equations to be solved
for a small count. This is known as secondary, or complementary, suppression.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import TypeAlias

# A linear combination of unknown counts, as the coefficient of each unknown.
_Form: TypeAlias = dict[Hashable, Fraction]


class Disclosure:
    """The counts of one page, the equations between them, and which of the counts may be shown.

    A count from 1 to `min_count` - 1 is small. A larger count is identified by its value alone, so that a number
    withheld in one table is withheld in all. A small count is identified by its value and by a `key`, which says what
    it counts.

    Declare the equations with the `add_` methods, then call `release`, and then ask `shows` about each count.
    """

    def __init__(self, min_count: int) -> None:
        self.min_count = min_count
        self._solved: dict[Hashable, _Form] = {}
        self._protected: list[_Form] = []
        self._related: dict[Hashable, set[tuple[int, frozenset[str]]]] = {}
        self._reveals: dict[int, int] = {}
        self._released = {0}

    def is_small(self, count: int) -> bool:
        return 0 < count < self.min_count

    def shows(self, count: int) -> bool:
        """Return whether the page may show this count."""
        return self.min_count <= 1 or count in self._released

    def add_sum(self, parts: Mapping[Hashable, int], key: Hashable) -> None:
        """Declare that `parts`, which maps keys to counts, adds up to the total identified by `key`."""
        if self.min_count <= 1:
            return
        forms = [self._form(part, count) for part, count in parts.items()]
        self._add_equation(_sum([*forms, _scale(self._form(key, sum(parts.values())), -1)]))
        small = {part: count for part, count in parts.items() if self.is_small(count)}
        # The sum of the small parts must be protected too if it is itself small, or can be split in only one way.
        if sum(small.values()) < self.min_count or set(small.values()) in ({1}, {self.min_count - 1}):
            self._protected.append(_sum(self._form(part, count) for part, count in small.items()))

    def add_part(self, whole: int, whole_key: Hashable, part: int, key: Hashable) -> None:
        """Declare that one count is part of another. The remainder is protected too, although it is not shown."""
        if part <= whole:
            self.add_sum({key: part, ("rest", whole_key, key): whole - part}, whole_key)

    def add_related(self, key: Hashable, *counts: int, requires: frozenset[str] = frozenset()) -> None:
        """Declare counts of the same thing at different stages, among people with values in the columns `requires`.

        The difference between two such counts is itself a count if one of them requires all the columns that the other
        requires.
        """
        self._related.setdefault(key, set()).update((count, requires) for count in counts)

    def add_multiple(self, count: int, key: Hashable, factor: int, total: int, total_key: Hashable) -> None:
        """Declare that `total` equals `factor` multiplied by `count`, or falls short of that."""
        if self.min_count <= 1 or not count:
            return
        count_form, total_form = self._form(key, count), self._form(total_key, total)
        shortfall, shortfall_form = factor * count - total, _sum([_scale(count_form, factor), _scale(total_form, -1)])
        if not shortfall:
            self._add_equation(shortfall_form)
        elif self.is_small(count):
            self._protected.append(total_form)
        else:
            if self.is_small(shortfall):
                self._protected.append(shortfall_form)
            if 0 < shortfall < factor:
                self._reveals[total] = count

    def withhold(self, count: int, key: Hashable) -> None:
        """Protect a count, whatever its size."""
        self._protected.append(self._form(key, count))

    def release(self, counts: Iterable[int], first: Sequence[int] = ()) -> None:
        """Release as many counts as possible: those in `first`, and then the others from largest to smallest."""
        if self.min_count <= 1:
            return
        for key, related in self._related.items():
            nested = {
                (min(a, b), max(a, b))
                for (a, a_columns), (b, b_columns) in combinations(related, 2)
                if a != b and (a_columns <= b_columns or b_columns <= a_columns)
            }
            for low, high in sorted(nested):
                self.add_sum({key: low, ("between", key, low, high): high - low}, key)
        distinct = {frozenset(form.items()): form for form in map(self._reduce, self._protected) if form}
        protected = list(distinct.values())
        # A count that reveals another one is considered just after that other count.
        ordered = [*first, *sorted(counts, reverse=True)]
        for count in dict.fromkeys(each for value in ordered for each in (self._reveals.get(value, value), value)):
            if count < self.min_count or self._reveals.get(count, 0) not in self._released:
                continue
            form = self._reduce({count: Fraction(1)})
            if not any(_are_proportional(form, hidden) for hidden in protected):
                self._released.add(count)
                unknown = self._add_equation(form)
                protected = [self._reduce(hidden) if unknown in hidden else hidden for hidden in protected]

    def _form(self, key: Hashable, count: int) -> _Form:
        """Return the linear form that stands for one count. If the count is small, also protect it."""
        form: _Form = {} if not count else {(key, count) if self.is_small(count) else count: Fraction(1)}
        if self.is_small(count):
            self._protected.append(form)
        return form

    def _reduce(self, form: _Form) -> _Form:
        """Rewrite a form in terms of the unknowns that have not been solved for."""
        while known := [unknown for unknown in form if unknown in self._solved]:
            free = {unknown: factor for unknown, factor in form.items() if unknown not in self._solved}
            form = _sum([free, *(_scale(self._solved[unknown], form[unknown]) for unknown in known)])
        return form

    def _add_equation(self, form: _Form) -> Hashable | None:
        """Record that a reader knows the value of a form. Return the unknown that this solves for, if any."""
        if not (form := self._reduce(form)):
            return None
        # Solve for a large count where possible. The small ones then stay free, which keeps the protected forms short.
        unknown = max(form, key=lambda term: term if isinstance(term, int) else 0)
        rest = {other: factor for other, factor in form.items() if other != unknown}
        self._solved[unknown] = _scale(rest, -1 / form[unknown])
        return unknown


def _scale(form: _Form, factor: Fraction | int) -> _Form:
    """Multiply a linear form by a number."""
    return {unknown: coefficient * factor for unknown, coefficient in form.items()}


def _sum(forms: Iterable[_Form]) -> _Form:
    """Add linear forms, and drop the unknowns that cancel."""
    total: _Form = {}
    for form in forms:
        for unknown, factor in form.items():
            total[unknown] = total[unknown] + factor if unknown in total else factor
    return {unknown: factor for unknown, factor in total.items() if factor}


def _are_proportional(first: _Form, second: _Form) -> bool:
    """Return whether one form is a multiple of the other, so that knowing one reveals the other."""
    return first.keys() == second.keys() and len({factor / second[unknown] for unknown, factor in first.items()}) == 1
