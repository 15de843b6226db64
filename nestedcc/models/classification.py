"""Classify rows by a model's categorical and 0/1 variables, either one at a time or cross-classified."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.models.codings import Coding
from nestedcc.models.formula import MAX_COLUMNS, Term, Variable


@dataclass(frozen=True)
class Classification:
    """The levels of one categorical variable, or the combinations of the levels of several.

    The first level is the reference.

    Attributes:
        variables: The variables.
        codings: The coding of each of them.
        terms: For each level, the name of the model's term for it, or None if there is no such term.
    """

    variables: Term
    codings: list[Coding]
    terms: list[str | None]

    @property
    def columns(self) -> list[str]:
        return [variable.column for variable in self.variables]

    @property
    def label(self) -> str:
        return ":".join(self.columns)

    @property
    def levels(self) -> list[str]:
        return [":".join(level for _, level in cell) for cell in self.cells]

    @property
    def cells(self) -> list[tuple[tuple[str, str], ...]]:
        """For each level of the classification, the (column, level) pairs that define it."""
        crossed = product(*(coding.levels for coding in self.codings))
        return [tuple(zip(self.columns, cell, strict=True)) for cell in crossed]

    def codes(self, frame: pl.DataFrame) -> Integers:
        """Return each row's index in `levels`, or -1 if it has none."""
        codes = self._codes_of(frame, 0).astype(np.int16)
        for k in range(1, len(self.columns)):
            next_codes = self._codes_of(frame, k)
            codes = np.where((codes < 0) | (next_codes < 0), -1, codes * len(self.codings[k].levels) + next_codes)
        return codes

    def _codes_of(self, frame: pl.DataFrame, k: int) -> Integers:
        """Return each row's index among the levels of column k, or -1 if it has none."""
        column, encode = frame[self.columns[k]], self.codings[k].codes
        assert encode is not None
        has_gaps = column.has_nulls() and self.variables[k].empty is None
        return np.where(column.is_null().to_numpy(), -1, encode(column)) if has_gaps else encode(column)


def classifications(
    terms: Collection[Term], codings: Mapping[Variable, Coding], names: Collection[str]
) -> list[Classification]:
    """List a classification for each categorical or 0/1 variable, then for each interaction of only such variables.

    `names` are the names of the model's columns.
    """
    distinct: dict[tuple[str, ...], Classification] = {}
    for term in (*((variable,) for variable in codings), *(term for term in terms if len(term) > 1)):
        parts = [codings[variable] for variable in term]
        if not 0 < (size := math.prod(len(coding.levels) for coding in parts)) <= MAX_COLUMNS:
            continue
        by_level = [None] * size if len(term) > 1 else parts[0].names if parts[0].is_factor else [None, *parts[0].names]
        classes = Classification(term, parts, [name if name in names else None for name in by_level])
        distinct.setdefault((classes.label, *classes.levels), classes)
    return list(distinct.values())
