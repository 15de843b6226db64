"""Fit one model of a study to the sample, with the model's estimator."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import cast

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_model import CohortModel, InMemoryCohortModel, Rows
from nestedcc.analysis.members import Members, have_values
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.second_outcome import check_measured
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags
from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import warn
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.model_matrix import ModelMatrix


@dataclass(frozen=True)
class Fitter:
    """The two functions that define an estimator: `rows` selects the rows that it uses, and `fit` fits them.

    As a rule, `rows` is `listed_rows`, for the members at their index dates, or `followed_rows`, for all their
    follow-up. `fit` finds those rows in `analysis.sample`.
    """

    rows: Callable[["Analysis"], Rows]
    fit: Callable[["Analysis"], Fit]


class Analysis:
    """One model, together with the members of one draw and the cohort that they come from.

    A model `matrix` that was built from the cohort may be passed in, because it is the same for every draw. Without
    `build_matrix` there is none, and only the copies from `variant` can be fitted.
    """

    def __init__(
        self,
        spec: ModelSpec,
        members: Members,
        cohort: CohortModel,
        matrix: ModelMatrix | None = None,
        build_matrix: bool = True,
    ) -> None:
        self.spec, self.members, self.cohort = spec, members, cohort
        self.analysed = members.analysed(spec.name)
        self._fitter = cast(Fitter, resolve_name(spec.estimator.fitter))
        # Levels and knots come from the cohort if possible, so that both fits estimate the same thing for any draw.
        if build_matrix:
            self.matrix = matrix or (cohort.model_matrix() if spec.covers_cohort else self._matrix_of_sample())

    @property
    def in_memory(self) -> InMemoryCohortModel:
        """The cohort in memory, for the estimators and the study keys that cannot be used with shards."""
        assert isinstance(self.cohort, InMemoryCohortModel)
        return self.cohort

    @cached
    def sample(self) -> Rows:
        """The rows that the estimator fits."""
        return self._fitter.rows(self)

    def fit_sample(self) -> Fit:
        return self._fitter.fit(self)

    def variant(
        self,
        matrix: ModelMatrix | None = None,
        inference: Inference | None = None,
        analysed: Flags | None = None,
        columns: Sequence[pl.Series] = (),
        sample: Rows | None = None,
    ) -> "Analysis":
        """Return a copy for a further fit to the sample.

        Args:
            matrix: Its model matrix.
            inference: Its options for inference.
            analysed: The members to whom it is restricted, if the estimator fits the sets.
            columns: Further values of the members, if the estimator fits the sets.
            sample: Its rows, in place of those that the estimator would select.
        """
        variant = copy(self)
        variant.matrix, variant.spec = matrix or self.matrix, copy(self.spec)
        variant.spec.inference = inference or self.spec.inference
        if analysed is not None or columns:
            variant.analysed = self.analysed if analysed is None else self.analysed & analysed
            variant.members = replace(self.members, values=self.members.values.with_columns(columns))
            sample = variant._fitter.rows(variant)
        vars(variant)["sample"] = sample or self.sample
        return variant

    def people_among(self, members: Flags) -> Flags:
        """Mark each person of the cohort who is one of these members."""
        is_among = np.zeros(int(self.in_memory.population.cohort.spells.person[-1]) + 1, np.bool_)
        is_among[self.members.spells.person[members]] = True
        return is_among

    def people_measured(self) -> Flags:
        """Mark each person of the cohort, apart from those in `sample` who lack one of the model's measurements."""
        spec, frame, person = self.spec, self.sample.frame, self.sample.spells.person
        is_measured = np.ones(int(self.in_memory.population.cohort.spells.person[-1]) + 1, np.bool_)
        if names := spec.required_measurements:
            is_measured[person] = False
            is_measured[person[have_values(frame, names)]] = True
        return is_measured

    def _matrix_of_sample(self) -> ModelMatrix:
        """Build the model matrix from the members' values. The levels of an exposure can then depend on the draw."""
        spec, values, spells = self.spec, self.sample.frame, self.sample.spells
        terms = spec.formula.variables
        factors = {term.column for term in terms if term.function == "factor" or values[term.column].dtype == pl.String}
        cohort_values = {name: self.cohort.values_of(name) for name in factors if spec.variables.are_columns([name])}
        matrix = ModelMatrix(spec.formula, values, spells.row, spells.is_case, cohort_values)
        for name in sorted(term.column for term in terms if not term.reference):
            if (levels := spec.variables.levels(name)) and f"{name}[{levels[0]}]" not in matrix.references:
                hint = f"If that is intended, write factor({name}, ref={levels[1]!r})."
                warn("reference_level_absent", hint, column=name, level=levels[0])
        return matrix


def with_unmeasured(fit: Fit, is_measured: Flags) -> Fit:
    """Record in a weighted fit how many people without measurements its weights allow for."""
    unmeasured = int(np.count_nonzero(~is_measured))
    return replace(fit, counts=fit.counts | {"people_not_measured": unmeasured}) if unmeasured else fit


def listed_rows(analysis: Analysis) -> Rows:
    """Return a row for each member who is analysed, in the order of the sets."""
    rows = slice(None) if analysis.analysed.all() else np.flatnonzero(analysis.analysed)
    spells = analysis.members.spells.take(rows)
    return Rows(analysis.members.values[rows], replace(spells, row=np.arange(len(spells.row))))


def followed_rows(analysis: Analysis, spells: Spells | None = None) -> Rows:
    """Return rows for these spells, split wherever one of the model's values changes.

    By default the spells are all the follow-up of the members and, if the model has a second outcome, of its cases.
    """
    cohort, spec, measured = analysis.in_memory, analysis.spec, None
    is_member = analysis.people_among(analysis.members.draw.is_first_choice)
    if spells is None:
        is_followed = is_member.copy()
        is_followed[cohort.spells.person[cohort.spells.is_case]] |= spec.keys.event is not None
        spells = cohort.spells.take(np.flatnonzero(is_followed[cohort.spells.person]))
    if spec.measured and (read := cohort.population.read_measurements):
        measured, has_row, _ = read(spec.measured, spells.person)
        if spec.keys.event is not None:
            check_measured(measured, has_row, spells, ~is_member[spells.person], cohort.population.cohort.ids)
    return cohort.with_spec(spec).rows_over_time(spells, measured)
