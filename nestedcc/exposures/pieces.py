"""Split follow-up into pieces within which some variables are constant, whichever way each of them changes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.crossings import Crossings, Test, as_test_values, find_crossings, last_times
from nestedcc.exposures.splitting import Changes, split, union
from nestedcc.exposures.variables import Breaks
from nestedcc.reading.quantities import band_numbers
from nestedcc.reading.sql.monotonicity import Monotonicity
from nestedcc.study.built_in_names import ELIGIBLE

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

# With ten columns, this many rows take about 5 GB in a cohort fit.
MAX_ADDED_ROWS = 25_000_000
_ADDED_ROWS_PER_PERSON = 10


def added_rows_limit(people: int) -> int:
    """Return the most rows that continuous variables may add to the follow-up of this many people."""
    return max(MAX_ADDED_ROWS, _ADDED_ROWS_PER_PERSON * people)


class Splitter:
    """Find where variables change within spells. What it finds for continuous variables is kept for later models."""

    def __init__(self, covariates: Covariates) -> None:
        self._covariates, self._variables = covariates, covariates.variables
        self._known: dict[tuple[str, tuple[float, ...] | None], tuple[Floats, Crossings]] = {}

    def split(
        self, spells: Spells, names: Sequence[str], breaks: Breaks, others: Sequence[Changes] = ()
    ) -> tuple[Spells, Integers]:
        """Split the spells for a model's variables, and at any `others` times. Return the pieces and their spells.

        A variable that does not change in steps is evaluated at the end of each piece, so for such a variable `others`
        must include every event time.
        """
        changes = self._covariates.changes(spells, [name for name in names if not self._variables.is_continuous(name)])
        for name in filter(self._variables.is_continuous, names):
            if self._variables.changes_in_steps(name, breaks):
                changes.append(self._crossings(spells, name, breaks.get(name), np.inf).changes)
            else:
                _check_ends(spells, name)
                # These times show when the variable is missing.
                changes += self._covariates.evaluator(spells, name)[1]
        return split(spells, [*changes, *others], self._covariates.people)

    def count_splits(self, spells: Spells, names: Sequence[str], breaks: Breaks, limit: int) -> int:
        """Count the splits that the continuous variables that change in steps need. Counting stops past the limit."""
        variables = self._variables
        names = [name for name in names if variables.is_continuous(name) and variables.changes_in_steps(name, breaks)]
        return sum(self._crossings(spells, name, breaks.get(name), limit).splits for name in names)

    def split_exactly(self, spells: Spells, names: Mapping[str, str]) -> tuple[Spells, Integers]:
        """Split the spells for variables that must be constant in each piece, given with the key that names each."""
        variables, limit = self._variables, added_rows_limit(self._covariates.people)
        searched = [name for name in names if variables.is_continuous(name) or name == ELIGIBLE]
        changes = self._covariates.changes(spells, [name for name in names if name not in searched])
        for name in filter(lambda name: variables.changing([name]), searched):
            shape, key = variables.monotonicity(name)[0], names[name]
            subject = key if name == ELIGIBLE else f"{key} names {name!r}, which"
            if shape is Monotonicity.UNKNOWN and not spells.scale.dated:
                hint = (
                    "Compare each value that changes with a fixed one, as in index_age >= 65, or give times as dates."
                )
                raise InputError(f"{subject} can change at times that cannot be worked out. {hint}", key=key)
            can_be_split = shape is Monotonicity.UNKNOWN or variables.changes_in_steps(name, {})
            if not can_be_split or (found := self._crossings(spells, name, None, limit)).splits > limit:
                hint = "Define bands of it with floor() under [derived], such as floor(x / 5)."
                hint += f" For age, use a caliper on {variables.birth or 'the date of birth'}."
                raise InputError(f"{subject} changes all the time. {hint}", key=key, column=name)
            changes.append(found.changes)
        return split(spells, changes, self._covariates.people)

    def _crossings(self, spells: Spells, name: str, breaks: tuple[float, ...] | None, limit: float) -> Crossings:
        """Find the times at which a variable changes or, given `breaks`, moves to another band."""
        if (known := self._known.get((name, breaks))) and known[0] is spells.stop:
            return known[1]
        (evaluate, limits), (shape, tests) = (
            self._covariates.evaluator(spells, name),
            self._variables.monotonicity(name),
        )

        def value(rows: Integers, time: Floats) -> Floats:
            column = evaluate([name], rows, time)[name]
            if breaks is None or not (column.dtype.is_numeric() or column.dtype.is_temporal()):
                return as_test_values(column)
            bands = band_numbers(column, breaks).astype(np.float64)
            return np.where(column.is_null().to_numpy(), np.nan, bands) if column.has_nulls() else bands

        def of_sql(test: "Expression") -> Test:
            return lambda rows, time: as_test_values(test.evaluate(evaluate(test.columns, rows, time)))

        if self._variables.is_continuous(name):
            _check_ends(spells, name)
        # An error in the SQL should show the user's own text, and not that of a test.
        value(np.arange(min(len(spells.row), 1)), last_times(spells.take(slice(1))))
        person, times = union(limits)
        times = np.floor(times) if spells.scale.dated else times
        pieces, parent = split(spells, [(person, times)], self._covariates.people)
        searches = [*map(of_sql, tests), *[value] * bool(shape)]
        crossings = find_crossings(pieces, parent, searches, value, limit, every_day=shape is Monotonicity.UNKNOWN)
        if crossings.splits <= limit:
            self._known[name, breaks] = spells.stop, crossings
        return crossings


def _check_ends(spells: Spells, name: str) -> None:
    """Raise an InputError if any follow-up has no end, since a continuous variable then has no last value."""
    if np.isinf(spells.stop).any():
        subject = "eligible" if name == ELIGIBLE else repr(name)
        cause = f"{subject} changes continuously, but some follow-up has no end."
        raise InputError(f"{cause} Give the last day of the study as end, under [cohort].")
