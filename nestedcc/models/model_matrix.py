"""A formula fixed against its data: the model's columns, their names, and the matrix of their values."""

from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.core.memory import claim
from nestedcc.core.take_rows import take_rows
from nestedcc.core.threads import CHUNK_ROWS, chunks, in_parallel, thread_count
from nestedcc.models.classification import Classification, classifications
from nestedcc.models.codings import check_numeric, code_variable, numbers_of
from nestedcc.models.compact_matrix import CompactMatrix
from nestedcc.models.formula import MOST_COLUMNS, Formula, Term, Variable

# 40 GB: a hundred columns for fifty million people.
MOST_VALUES = 5_000_000_000


@dataclass(frozen=True)
class Column:
    """The product of one coded array from each variable in `parts`. Without parts, it is constant."""

    name: str
    parts: tuple[tuple[Variable, int], ...]

    @property
    def sources(self) -> frozenset[str]:
        return frozenset(variable.column for variable, _ in self.parts)


class ModelMatrix:
    """Levels and knots come from these distinct `rows` of the frame, less those with an empty value.

    Where the frame is only a sample, `everyone` may give some columns' values in the whole cohort, for their levels.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pl.DataFrame,
        rows: Integers,
        is_case: Flags,
        everyone: Mapping[str, pl.Series] | None = None,
    ) -> None:
        self._formula = formula
        usable, cases = np.full(frame.height, len(rows) == frame.height), np.zeros(frame.height, np.bool_)
        if len(rows) != frame.height:
            usable[rows] = True
        cases[rows[is_case]] = True
        usable &= self.complete(frame)
        if not usable.any():
            emptiest = max(formula.columns, key=lambda name: frame[name].null_count())
            raise InputError(
                f"No row has a value in every column of the model; {emptiest!r} is the emptiest. "
                "Fill it in, or take it out of the formula."
            )
        given = {name: frame[name] for name in formula.columns}
        if not usable.all():
            mask, cases = pl.Series(usable), cases[usable]
            given = {name: column.filter(mask) for name, column in given.items()}
        variables = dict.fromkeys(variable for term in formula.terms for variable in term)
        self.codings = {
            variable: code_variable(variable, given[variable.column], cases, (everyone or {}).get(variable.column))
            for variable in variables
        }
        for name in formula.offsets:
            check_numeric(given[name], "offset")
        self.columns: list[Column] = []
        for term in formula.terms:
            self.columns += self._columns_of(term)
        name, times = Counter(column.name for column in self.columns).most_common(1)[0]
        if times > 1:
            raise InputError(f"The formula has the term {name} twice, in different forms. Keep one of them.")
        self.has_offset = bool(formula.offsets)
        self.width = len(self.columns) + self.has_offset

    @property
    def knots(self) -> dict[str, list[float]]:
        return {coding.label: coding.knots for coding in self.codings.values() if coding.knots}

    @property
    def references(self) -> list[str]:
        return [coding.names[0] for coding in self.codings.values() if coding.is_factor]

    def classifications(self) -> list[Classification]:
        return classifications(self._formula.terms, self.codings, {column.name for column in self.columns})

    def with_offset(self, name: str) -> "ModelMatrix":
        design = copy(self)
        design._formula = replace(self._formula, offsets=(*self._formula.offsets, name))
        design.has_offset, design.width = True, len(self.columns) + 1
        return design

    def unknown_levels(self, frame: pl.DataFrame) -> list[str]:
        """The factors of which some row has a level that the model lacks."""
        factors = {variable.column: coding for variable, coding in self.codings.items() if coding.is_factor}
        return [name for name, coding in factors.items() if not np.sum(coding.values(frame[name]), axis=0).all()]

    def check_size(self, rows: int, indicators: int = 0) -> None:
        if rows * self.width > MOST_VALUES:
            raise InputError(
                f"The model has {self.width:,} columns for {rows:,} rows, and the limit is {MOST_VALUES:,} values. "
                "Group the levels of its factors, or match on such a column instead. If it is the whole cohort that "
                "is too large, set cohort = false under [compare]."
            )
        unforeseen = max(self.width - len(self._formula.columns), 0)
        # Each thread has a few copies of a chunk in hand.
        in_hand = 4 * 8 * unforeseen * min(rows, CHUNK_ROWS * thread_count())
        claim(f"a model of {self.width:,} columns", rows * max(8 * unforeseen - 7 * indicators, 0) + in_hand)

    def complete(self, frame: pl.DataFrame) -> Flags:
        """Which rows have a value in every column of the model."""
        complete = np.ones(frame.height, np.bool_)
        for name in self._formula.columns:
            if frame[name].has_nulls():
                complete &= frame[name].is_not_null().to_numpy()
        return complete

    def complete_at(self, frame: pl.DataFrame, rows: Integers) -> Flags:
        complete = self.complete(frame)
        return np.ones(len(rows), np.bool_) if complete.all() else complete[rows]

    def values(self, frame: pl.DataFrame, rows: Integers | slice) -> Floats:
        """An array for each column, and last the offset, if there is one."""
        given = take_rows(frame, self._formula.columns, rows)
        values = np.zeros((self.width, len(next(iter(given.values())))))
        # Rows outside the model may hold anything, and are never used.
        with np.errstate(all="ignore"):
            coded = {variable: coding.values(given[variable.column]) for variable, coding in self.codings.items()}
            for k, column in enumerate(self.columns):
                if column.parts:
                    values[k] = reduce(np.multiply, (coded[variable][level] for variable, level in column.parts))
            for name in self._formula.offsets:
                values[-1] += numbers_of(given[name])
        return values

    def matrix(self, frame: pl.DataFrame, rows: Integers, group: Integers, centres: Floats) -> Floats:
        """A row for each of these distinct `rows`, less centres[group]. `group` goes with `rows`."""
        matrix = self._filled(frame, rows, group, centres, np.zeros(self.width, np.bool_))

        def centre(part: slice) -> None:
            matrix.quantities[part] = matrix.values(part)

        in_parallel(centre, chunks(len(rows)))
        return matrix.quantities

    def compact_matrix(self, frame: pl.DataFrame, rows: Integers, group: Integers, centres: Floats) -> CompactMatrix:
        """The same, for a whole cohort."""
        are_indicators = [all(self.codings[variable].levels for variable, _ in own.parts) for own in self.columns]
        return self._filled(frame, rows, group, centres, np.array(are_indicators + [False] * self.has_offset))

    def _filled(
        self, frame: pl.DataFrame, rows: Integers, group: Integers, centres: Floats, is_indicator: Flags
    ) -> CompactMatrix:
        self.check_size(len(rows), narrow := int(is_indicator.sum()))
        target = np.full(frame.height, -1, np.int32)
        matrix = CompactMatrix(
            quantities=np.empty((len(rows), self.width - narrow)),
            indicators=np.empty((len(rows), narrow), np.int8),
            columns=np.argsort(is_indicator, kind="stable"),
            group=group.astype(np.int32, copy=False),
            centres=np.array(centres, order="C"),
        )

        def aim(part: slice) -> None:
            target[rows[part]] = np.arange(part.start, part.stop, dtype=np.int32)

        def place(part: slice) -> None:
            matrix.fill(self.values(frame, part), target[part])

        in_parallel(aim, chunks(len(rows)))
        in_parallel(place, chunks(frame.height, CHUNK_ROWS // (1 + self.width // 64) or 1))
        return matrix

    def _columns_of(self, term: Term) -> list[Column]:
        """A column for each cell of the term's factors, but for those that simpler or earlier terms account for.

        Such a term accounts for the cells in which all factors that it lacks are at their reference levels.
        The model's implied constant is one. So no design is collinear by its own construction.
        """
        codings = [self.codings[variable] for variable in term]
        quantities = self._quantities(term)
        ranked = [(), *sorted(self._formula.terms, key=len)]
        before = [set(other) for other in ranked[: ranked.index(term)] if self._quantities(other) == quantities]
        cells = []
        for backward in product(*(range(len(coding.names)) for coding in reversed(codings))):
            cell = backward[::-1]
            active = quantities | {variable for variable, level in zip(term, cell, strict=True) if level}
            if not any(active <= other for other in before):
                cells.append(cell)
            if len(self.columns) + len(cells) > MOST_COLUMNS:
                raise InputError(
                    f"The model has more than {MOST_COLUMNS:,} columns. Group levels, or drop interactions."
                )
        columns = [
            Column(
                ":".join(coding.names[level] for coding, level in zip(codings, cell, strict=True)),
                tuple(zip(term, cell, strict=True)),
            )
            for cell in cells
        ]
        # A factor of one level keeps a row in the table, where it is named as not estimable.
        return columns or [Column(":".join(coding.label for coding in codings), ())]

    def _quantities(self, term: Term) -> set[Variable]:
        return {variable for variable in term if not self.codings[variable].is_factor}
