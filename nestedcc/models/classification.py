"""A model's categorical and 0/1 variables, singly or crossed, as classes into which rows fall."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.models.codings import Coding
from nestedcc.models.formula import MOST_COLUMNS, Term, Variable


@dataclass(frozen=True)
class Classification:
    """The first level is the reference. `terms` has the model's term for each level, where it has one."""

    columns: list[str]
    codings: list[Coding]
    terms: list[str | None]

    @property
    def label(self) -> str:
        return ":".join(self.columns)

    @property
    def levels(self) -> list[str]:
        return [":".join(level for _, level in cell) for cell in self.cells]

    @property
    def cells(self) -> list[tuple[tuple[str, str], ...]]:
        """For each level, each column with its own."""
        crossed = product(*(coding.levels for coding in self.codings))
        return [tuple(zip(self.columns, cell, strict=True)) for cell in crossed]

    def codes(self, frame: pl.DataFrame) -> Integers:
        """Each row's place in `levels`, or -1."""
        codes = self._codes_of(frame, 0).astype(np.int64)
        for k in range(1, len(self.columns)):
            own = self._codes_of(frame, k)
            codes = np.where((codes < 0) | (own < 0), -1, codes * len(self.codings[k].levels) + own)
        return codes

    def _codes_of(self, frame: pl.DataFrame, k: int) -> Integers:
        column, place = frame[self.columns[k]], self.codings[k].codes
        assert place is not None
        return np.where(column.is_null().to_numpy(), -1, place(column)) if column.has_nulls() else place(column)


def classifications(
    terms: Collection[Term], codings: Mapping[Variable, Coding], names: Collection[str]
) -> list[Classification]:
    """Each such variable, and then each interaction of them alone. `names` are those of the model's columns."""
    found: dict[tuple[str, ...], Classification] = {}
    for term in (*((variable,) for variable in codings), *(term for term in terms if len(term) > 1)):
        own = [codings[variable] for variable in term]
        if not 0 < (size := math.prod(len(coding.levels) for coding in own)) <= MOST_COLUMNS:
            continue
        named = [None] * size if len(term) > 1 else own[0].names if own[0].is_factor else [None, *own[0].names]
        classes = Classification(
            [variable.column for variable in term], own, [x if x in names else None for x in named]
        )
        found.setdefault((classes.label, *classes.levels), classes)
    return list(found.values())
