"""Build the model matrix (design matrix) from a formula and its data: the columns, their names and their values."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress, product

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.core.memory import claim
from nestedcc.core.take_rows import take_rows
from nestedcc.core.threads import CHUNK_ROWS, chunks, in_parallel, thread_count
from nestedcc.models.classification import Classification, classifications
from nestedcc.models.codings import Coding, check_numeric, code_variable
from nestedcc.models.compact_matrix import CompactMatrix
from nestedcc.models.formula import MAX_COLUMNS, Formula, Term, Variable
from nestedcc.models.sample_statistics import values_among, with_statistics
from nestedcc.reading.quantities import as_floats

# This many values take 40 GB: a hundred columns for fifty million people.
MAX_VALUES = 5_000_000_000
# A chunk has fewer rows than usual if each takes more bytes than this, and up to four times as many if they take fewer.
_CHUNK_BYTES = 256


@dataclass(frozen=True)
class Column:
    """One column of the model matrix: the product of one coded array from each variable in `parts`.

    Each part is a variable and the index of one of its coded arrays. A column without parts is constant.
    """

    name: str
    parts: tuple[tuple[Variable, int], ...]

    @property
    def sources(self) -> frozenset[str]:
        """The names of the data columns from which this column is computed."""
        return frozenset(variable.column for variable, _ in self.parts)


class ModelMatrix:
    """The columns of a model, with methods that compute their values for any rows of a frame.

    Factor levels and spline knots come from the given `rows` of the frame, which must be distinct, except for rows with
    a missing value. `is_case` has an entry for each of `rows`. If the frame is only a sample, `levels` may give the
    values of some columns in the whole cohort, and those factors then take their levels from there. A variable that
    still lacks its cut points or its standard deviation gets them from `rows`.

    Attributes:
        formula: The formula, with those statistics.
        codings: The coding of each variable.
        columns: The columns that get a coefficient.
        has_offset: Whether there is a further, last column for the offset.
        width: The number of columns, including that of the offset.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pl.DataFrame,
        rows: Integers,
        is_case: Flags,
        levels: Mapping[str, pl.Series] | None = None,
    ) -> None:
        usable, cases = np.full(frame.height, len(rows) == frame.height), np.zeros(frame.height, np.bool_)
        if len(rows) != frame.height:
            usable[rows] = True
        cases[rows[is_case]] = True
        among = values_among(frame, cases, usable)
        self.formula = formula = formula.with_variables(lambda variable: with_statistics(variable, among))
        usable &= self.complete(frame)
        if not usable.any():
            most_missing = max(formula.required, key=lambda name: frame[name].null_count())
            if most_missing in formula.filters:
                raise InputError("No row both meets where and has a value in every column of the model. Check where.")
            raise InputError(
                f"No row has a value in every column of the model; {most_missing!r} has the most missing values. "
                "Fill it in, or remove it from the formula."
            )
        data = {name: frame[name] for name in formula.predictors}
        if not usable.all():
            mask, cases = pl.Series(usable), cases[usable]
            data = {name: column.filter(mask) for name, column in data.items()}
        self.codings = {
            one: code_variable(one, data[one.column], cases, (levels or {}).get(one.column))
            for one in dict.fromkeys(variable for term in formula.terms for variable in term)
        }
        for name in formula.offsets:
            check_numeric(data[name], "offset")
        self._set_columns()

    def with_terms(
        self, terms: Iterable[Term], codings: Mapping[Variable, Coding] | None = None, constant: Variable | None = None
    ) -> "ModelMatrix":
        """Return the matrix of other terms, for the same rows and with the same offset, levels and knots.

        `codings` has the coding of each new variable. `constant` is a variable that is the same for all the people who
        are compared with each other, so that its main effect is accounted for without a column.
        """
        matrix, known, main = copy(self), self.codings | dict(codings or {}), [(constant,)] if constant else []
        matrix.formula = Formula((*main, *dict.fromkeys(terms)), self.formula.offsets, tuple(self.formula.required))
        matrix.codings = {variable: known[variable] for term in matrix.terms for variable in term}
        matrix._set_columns(main)
        return matrix

    def _set_columns(self, omitted: Collection[Term] = ()) -> None:
        """Make the columns of each term, apart from the `omitted` ones."""
        self.columns: list[Column] = []
        for term in self.terms:
            self.columns += [] if term in omitted else self._columns_of(term)
        name, count = Counter(column.name for column in self.columns).most_common(1)[0]
        if count > 1:
            raise InputError(f"The formula has the term {name} twice, in different forms. Keep one of them.")
        self.has_offset = bool(self.formula.offsets)
        self.width = len(self.columns) + self.has_offset

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the formula."""
        return self.formula.terms

    @property
    def knots(self) -> dict[str, list[float]]:
        """The knots of each spline, by its label."""
        return {coding.label: coding.knots for coding in self.codings.values() if coding.knots}

    @property
    def statistics(self) -> dict[str, list[float]]:
        """The cut points of each quantile(), and the standard deviation of each sd(), by its label."""
        return {coding.label: list(one.statistics) for one, coding in self.codings.items() if one.statistics}

    @property
    def joint_terms(self) -> dict[str, list[int]]:
        """The positions of the columns of each term that has a factor or a spline, by the names of its variables.

        A term that is part of an interaction is left out, because it describes only that interaction's reference.
        """
        terms, joint = list(map(frozenset, self.terms)), dict[str, list[int]]()
        for term, variables in zip(self.terms, terms, strict=True):
            has_levels = any(self.codings[one].is_factor or self.codings[one].knots for one in term)
            if has_levels and not any(variables < other for other in terms):
                name = ":".join(variable.column for variable in term)
                name = ":".join(self.codings[one].label for one in term) if name in joint else name
                joint[name] = self.positions(term)
        return joint

    def positions(self, *terms: Term) -> list[int]:
        """List the positions of the columns of these terms."""
        return [k for k, column in enumerate(self.columns) if tuple(one for one, _ in column.parts) in terms]

    @property
    def is_indicator(self) -> Flags:
        """Marks the columns that hold only 0 and 1."""
        parts = [[self.codings[variable] for variable, _ in column.parts] for column in self.columns]
        marks = [bool(codings) and all(coding.levels for coding in codings) for codings in parts]
        return np.array(marks + [False] * self.has_offset)

    @property
    def references(self) -> list[str]:
        """The name of each factor's reference level, written as a term."""
        return [coding.names[0] for coding in self.codings.values() if coding.is_factor]

    def classifications(self) -> list[Classification]:
        """List the classifications of rows by the model's categorical and 0/1 variables."""
        return classifications(self.formula.terms, self.codings, {column.name for column in self.columns})

    def levels_of(self, column: Column) -> dict[str, str]:
        """Give the level that a column stands for in each of its categorical and 0/1 variables, by their names."""
        parts = [(variable.column, self.codings[variable], k) for variable, k in column.parts]
        return {name: coding.levels[k if coding.is_factor else 1] for name, coding, k in parts if coding.levels}

    def named_parts(self, column: Column) -> list[tuple[Variable, str | None]]:
        """List a column's variables, each with its level if it is a factor, or with the knot if it is a spline."""
        parts = [(variable, self.codings[variable], k) for variable, k in column.parts]
        return [(one, of.levels[k] if of.is_factor else str(k + 1) if of.knots else None) for one, of, k in parts]

    def with_offset(self, name: str) -> "ModelMatrix":
        """Return a copy in which the column `name` is added to the offset."""
        matrix = copy(self)
        matrix.formula = replace(self.formula, offsets=(*self.formula.offsets, name))
        matrix.has_offset, matrix.width = True, len(self.columns) + 1
        return matrix

    def unknown_levels(self, frame: pl.DataFrame) -> list[str]:
        """List the factors for which some row of the frame has a level that the model does not have."""
        factors = {variable.column: coding for variable, coding in self.codings.items() if coding.is_factor}
        return [name for name, coding in factors.items() if not np.sum(coding.values(frame[name]), axis=0).all()]

    def check_size(self, rows: int, indicators: int = 0) -> None:
        """Raise an error if a matrix with this many rows would have too many values, or exceed the memory limit.

        `indicators` is the number of columns that are stored in one bit instead of eight bytes.
        """
        if rows * self.width > MAX_VALUES:
            raise InputError(
                f"The model has {self.width:,} columns for {rows:,} rows, and the limit is {MAX_VALUES:,} values. "
                "Group the levels of its factors, or match on such a column instead. If the whole cohort is "
                "too large, set cohort = false under [compare]."
            )
        extra_columns = max(self.width - len(self.formula.columns), 0)
        # Each thread holds a few copies of a chunk at once.
        chunk_bytes = 4 * 8 * extra_columns * min(rows, CHUNK_ROWS * thread_count())
        row_bytes = 8 * max(extra_columns - indicators, 0) + indicators / 8
        claim(f"a model of {self.width:,} columns", rows * row_bytes + chunk_bytes)

    def complete(self, frame: pl.DataFrame) -> Flags:
        """Mark the rows that have a value in every column of the model."""
        complete = np.ones(frame.height, np.bool_)
        for name in self.formula.required:
            if frame[name].has_nulls():
                complete &= frame[name].is_not_null().to_numpy()
        return complete

    def complete_at(self, frame: pl.DataFrame, rows: Integers) -> Flags:
        """Mark which of these `rows` have a value in every column of the model."""
        complete = self.complete(frame)
        return np.ones(len(rows), np.bool_) if complete.all() else complete[rows]

    def values(self, frame: pl.DataFrame, rows: Integers | slice) -> Floats:
        """Compute an array of values for each column, followed by one for the offset if there is one."""
        return self._quantities(take_rows(frame, self.formula.predictors, rows), np.ones(self.width, np.bool_))

    def matrix(self, frame: pl.DataFrame, rows: Integers, group: Integers, centres: Floats) -> Floats:
        """Build a matrix with a row for each of these distinct `rows`, with centres[group] subtracted.

        `group` has an entry for each of `rows`.
        """
        compact = self._build(frame, rows, group, centres, np.zeros(self.width, np.bool_))
        return compact.quantities

    def compact_matrix(self, frame: pl.DataFrame, rows: Integers, group: Integers, centres: Floats) -> CompactMatrix:
        """Build the same values as `matrix` does, in a compact form. The centre of an indicator must be 0 or 1."""
        return self._build(frame, rows, group, centres, self.is_indicator)

    def _build(
        self, frame: pl.DataFrame, rows: Integers, group: Integers, centres: Floats, is_indicator: Flags
    ) -> CompactMatrix:
        """Allocate and fill a CompactMatrix, storing the columns marked by `is_indicator` in one bit."""
        self.check_size(len(rows), int(is_indicator.sum()))
        target, matrix = np.full(frame.height, -1, np.int32), CompactMatrix(is_indicator, group, centres)

        def set_targets(part: slice) -> None:
            target[rows[part]] = np.arange(part.start, part.stop, dtype=np.int32)

        def fill(part: slice) -> None:
            data = take_rows(frame, self.formula.predictors, part)
            matrix.fill(self._quantities(data, ~is_indicator), self._indicators(data, is_indicator), target[part])

        in_parallel(set_targets, chunks(len(rows)))
        row_bytes = int(np.where(is_indicator, 1, 8).sum())
        in_parallel(fill, chunks(frame.height, _CHUNK_BYTES * CHUNK_ROWS // max(row_bytes, _CHUNK_BYTES // 4) or 1))
        in_parallel(matrix.centre, chunks(len(rows)))
        return matrix

    def _quantities(self, data: Mapping[str, pl.Series], wanted: Flags) -> Floats:
        """Compute an array of floats for each of the `wanted` columns, of which the offset is the last."""
        columns = list(compress(self.columns, wanted))
        values = np.zeros((int(wanted.sum()), len(next(iter(data.values())))))
        # Rows that the model leaves out may hold any value. Their results are never used.
        with np.errstate(all="ignore"):
            coded = {one: self.codings[one].values(data[one.column]) for one in _variables_of(columns)}
            for k, column in enumerate(columns):
                if column.parts:
                    values[k] = reduce(np.multiply, (coded[variable][level] for variable, level in column.parts))
            for name in self.formula.offsets:
                values[-1] += as_floats(data[name])
        return values

    def _indicators(self, data: Mapping[str, pl.Series], wanted: Flags) -> list[Flags]:
        """Compute an array of flags for each of the `wanted` columns, which must be indicators."""
        columns = list(compress(self.columns, wanted))
        coded = {one: self.codings[one].flags(data[one.column]) for one in _variables_of(columns)}
        return [reduce(np.logical_and, (coded[one][level] for one, level in column.parts)) for column in columns]

    def _columns_of(self, term: Term) -> list[Column]:
        """Make a column for each cell (combination of factor levels) of a term, unless another term accounts for it.

        A simpler or earlier term accounts for the cells in which all the factors that it lacks are at their reference
        levels. The model's implied intercept is such a term. So the coding itself never makes columns collinear.
        """
        codings = [self.codings[variable] for variable in term]
        quantities = self._numeric(term)
        ranked = [(), *sorted(self.formula.terms, key=len)]
        earlier = [set(other) for other in ranked[: ranked.index(term)] if self._numeric(other) == quantities]
        columns = []
        for reversed_cell in product(*(range(len(coding.names)) for coding in reversed(codings))):
            cell = reversed_cell[::-1]
            active = quantities | {variable for variable, level in zip(term, cell, strict=True) if level}
            if not any(active <= other for other in earlier):
                name = ":".join(coding.names[level] for coding, level in zip(codings, cell, strict=True))
                columns.append(Column(name, tuple(zip(term, cell, strict=True))))
            if len(self.columns) + len(columns) > MAX_COLUMNS:
                hint = "Group levels, or drop interactions."
                raise InputError(f"The model has more than {MAX_COLUMNS:,} columns. {hint}")
        # A factor with only one level keeps a row in the table of estimates, which reports it as not estimable.
        return columns or [Column(":".join(coding.label for coding in codings), ())]

    def _numeric(self, term: Term) -> set[Variable]:
        """Return the variables of a term that are not factors."""
        return {variable for variable in term if not self.codings[variable].is_factor}


def _variables_of(columns: list[Column]) -> set[Variable]:
    """Return the variables from which these columns are computed."""
    return {variable for column in columns for variable, _ in column.parts}
