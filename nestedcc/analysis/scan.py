"""Fit a model once for each of many columns, and give the false discovery rates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.analysis.analysed_members import AnalysedMembers
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.bias_warnings import bias_notes
from nestedcc.analysis.cohort_model import CohortModel, Rows
from nestedcc.analysis.fitting import provisional_note
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.results import ScanResults
from nestedcc.core.arrays import Floats, Integers, boundaries, run_starts
from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import collect_warnings, warn
from nestedcc.core.errors import InputError
from nestedcc.core.formatting import join_notes
from nestedcc.core.progress import share_done
from nestedcc.core.threads import chunks
from nestedcc.models.codings import code_variable
from nestedcc.models.conditional_scan import fit_columns, standard_deviations
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Term, Variable
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.multiple_testing import SCAN_SCHEMA, benjamini_hochberg
from nestedcc.models.sample_statistics import with_statistics
from nestedcc.models.wald import wald_row
from nestedcc.study.built_in_names import EACH, internal_name

# A row of scan.csv, with its entry of `ScanResults.cells` under "cells".
_Row: TypeAlias = dict[str, Any]
# A model needs a term, so this constant is added to the covariates, which may be none.
_CONSTANT = Variable(internal_name("constant"))
# Any value other than 0 and 1 will do. Those two would make it a categorical variable.
_CONSTANT_VALUE = 0.5
_VALUES_AT_ONCE = 4_000_000


class Scan:
    """A model with `each`, together with its members. Creating one codes the covariates, once for all the columns."""

    def __init__(self, spec: ModelSpec, members: Members, cohort: CohortModel) -> None:
        assert spec.scanned is not None
        self._spec, self._members = spec, members
        self._formula = spec.scanned.with_variables(
            lambda one: one if one.column == EACH else with_statistics(one, members.values_among)
        )
        # The scanned terms come last, so that a column that is collinear with a covariate is the one left out.
        terms = sorted(self._formula.terms, key=_is_scanned)
        self._formula = replace(self._formula, terms=tuple(terms))
        self._analysis = Analysis(spec, members, cohort, build_matrix=False)
        self._values, self._spells = self._analysis.sample.frame.to_dict(), self._analysis.sample.spells
        covariates = dict.fromkeys((one,) for term in self._formula.terms for one in term if one.column != EACH)
        self._covariates = replace(self._formula, terms=(*covariates, (_CONSTANT,)))
        self._values[_CONSTANT.column] = pl.repeat(_CONSTANT_VALUE, self._analysis.sample.frame.height, eager=True)
        self._frame = pl.DataFrame({name: self._values[name] for name in self._covariates.columns})
        self._matrix = ModelMatrix(self._covariates, self._frame, self._spells.row, self._spells.is_case)

    @cached
    def _base(self) -> tuple[ModelMatrix, Fit]:
        """The matrix and the fit of the covariates alone. Their last term is the constant."""
        matrix = self._matrix.with_terms(
            [*(term for term in self._formula.terms if not _is_scanned(term)), (_CONSTANT,)]
        )
        inference, rows = Inference(self._spec.keys.level, self._spec.inference.firth), Rows(self._frame, self._spells)
        with collect_warnings(log=False):
            return matrix, self._analysis.variant(matrix, inference, sample=rows).fit_sample()

    @cached
    def _covariate_notes(self) -> list[str]:
        """Say which covariates cannot be estimated, whatever the column is."""
        has_covariates = not all(map(_is_scanned, self._formula.terms))
        return _notes_on_covariates(self._base[1].table().to_dicts()[:-1]) if has_covariates else []

    def results(self, newcomers: int) -> ScanResults:
        """Fit each column. `newcomers` is passed to `bias_notes`."""
        spec, columns, rows = self._spec, self._spec.keys.each, list[_Row]()
        notes = bias_notes(self._analysis, newcomers)
        # A conditional fit does not depend on who is outside its sets.
        notes = [] if spec.estimator.is_conditional else notes
        notes += filter(None, [provisional_note(self._analysis), *self._covariate_notes])
        covariates = set(self._covariates.columns)
        fitted = dict(self._fast_fits([name for name in columns if name not in covariates]))
        for k, column in enumerate(columns):
            rows += [fitted[column]] if column in fitted else self._general_fit(column)
            share_done(k, len(columns))
        q_values = benjamini_hochberg(np.array([row.get("p_value") for row in rows], np.float64))
        for row, q_value in zip(rows, q_values.tolist(), strict=True):
            row |= {"model": spec.name, "note": join_notes(row.get("note"), *notes)}
            row["q_value"] = None if math.isnan(q_value) else q_value
        estimated = {row["column"] for row in rows if row.get("coef") is not None}
        if len(estimated) < len(columns):
            hint = "The column note of scan.csv gives the reason for each."
            warn("columns_not_fitted", hint, spec.key, failed=len(columns) - len(estimated), columns=len(columns))
        summary = {"estimator": spec.estimator_name, "measure": spec.measure, "columns": len(columns)}
        summary |= {"references": self._matrix.references, "knots": self._matrix.knots, "added_terms": spec.added_terms}
        summary |= {"statistics": self._matrix.statistics, "notes": notes}
        if replacements := self._members.replacements.get(spec.name):
            summary["measurements"] = replacements.counts
        table = pl.DataFrame({name: [row.get(name) for row in rows] for name in SCAN_SCHEMA}, SCAN_SCHEMA)
        return ScanResults(table, [row.get("cells", []) for row in rows], self._formula, summary)

    def _general_fit(self, column: str) -> list[_Row]:
        """Fit one column with the model's estimator. An error, or any warning, becomes the note of its rows."""
        if column in self._covariates.columns:
            return [{"column": column, "note": "not fitted: it is also one of the covariates"}]
        try:
            with collect_warnings(log=False) as warnings:
                analysis = self._analysis_of(column)
                fit = analysis.fit_sample()
        except InputError as error:
            if error.problems[0].code == "over_budget":
                raise
            return [{"column": column, "note": f"not fitted: {error}"}]
        members, matrix = AnalysedMembers(analysis, fit.counts), analysis.matrix
        counts = {"cases": fit.counts["cases"], "controls": int(np.count_nonzero(~members.is_case))}
        cells = list(counts.values())
        for classes in matrix.classifications():
            if any(variable.column == column for variable in classes.variables):
                cells += [
                    count for kind in members.count(members.codes(classes), len(classes.levels)) for count in kind
                ]
        rows = fit.table().to_dicts()
        # A factor with one level has a column without parts.
        own = [row for row, one in zip(rows, matrix.columns, strict=True) if column in one.sources]
        own = own or [row for row, one in zip(rows, matrix.columns, strict=True) if not one.parts]
        others = _notes_on_covariates([row for row in rows if not any(row is one for one in own)])
        others = [note for note in others if note not in self._covariate_notes]
        for row in own:
            notes = [row["note"], *(others if row["coef"] is not None else ()), *(one.message for one in warnings)]
            row |= {"column": column, "cells": cells, "note": join_notes(*notes), **counts}
        return own

    def _analysis_of(self, column: str) -> Analysis:
        """Make the analysis of one column, which is put in the place of `each`."""
        values, spells = self._values[column], self._spells
        if not values.count():
            raise InputError("no member has a value.")

        def substituted(variable: Variable) -> Variable:
            is_scanned = variable.column == EACH
            return (
                with_statistics(replace(variable, column=column), self._members.values_among)
                if is_scanned
                else variable
            )

        formula, frame = self._formula.with_variables(substituted), self._frame.hstack([values])
        is_usable = self._matrix.complete(frame) & (values.is_not_null().to_numpy() | (column not in formula.required))
        rows = is_usable[spells.row]
        if not rows.any():
            raise InputError("no member has both a value and all the covariates.")
        own = [variable for variable in formula.variables if variable.column == column]
        codings = {one: code_variable(one, values.gather(spells.row[rows]), spells.is_case[rows], None) for one in own}
        analysis = self._analysis.variant(self._matrix.with_terms(formula.terms, codings), sample=Rows(frame, spells))
        analysis.spec = self._spec.with_formula(formula)
        if self._spec.estimator.values_at_entry or self._spec.keys.event:
            return analysis
        # The members are counted by their values at the index date.
        listed = self._members.values.select(formula.columns).with_columns(
            pl.lit(_CONSTANT_VALUE).alias(_CONSTANT.column)
        )
        analysis.members = replace(self._members, values=listed)
        return analysis

    def _fast_fits(self, columns: Sequence[str]) -> Iterator[tuple[str, _Row]]:
        """Fit the numeric columns all at once, if the model is an ordinary one. Those that fail are left out."""
        spec, draw, analysed = self._spec, self._members.draw, self._analysis.analysed
        own = list(filter(_is_scanned, self._formula.terms))
        variable = own[0][0]
        is_simple = own == [(variable,)] and variable.function in (None, "sd", "log", "log2")
        if not (is_simple and spec.estimator.is_conditional) or spec.inference.firth or spec.inference.profile:
            return
        rows = np.flatnonzero(self._matrix.complete(self._frame))
        sets, is_case = draw.set_id[analysed][rows], self._spells.is_case[rows]
        sizes = np.bincount(sets, is_case)
        rows, sets = rows[sizes[sets] > 0], sets[sizes[sets] > 0]
        # The kernel needs one case in each set, listed first.
        if sizes.max() != 1 or not self._spells.is_case[rows[run_starts(sets)]].all():
            return

        matrix, base = self._base
        # A covariate that is matched on, or is collinear with others, is left out of every fit.
        fitted, values = list(base._fitted), matrix.values(self._frame, rows)
        if np.isnan(base.coef[fitted]).any():
            # A covariate separates cases from controls.
            return
        offset = values[-1] if matrix.has_offset else np.zeros(len(rows))
        if spec.design.weights_are_offsets and draw.weight is not None:
            offset = offset + np.log(draw.weight[analysed][rows])
        numeric = [name for name in columns if self._values[name].dtype.is_numeric()]
        edges = boundaries(run_starts(sets))
        hides_counts = spec.study.report.min_count or spec.study.report.round_counts
        members = np.flatnonzero(analysed)[rows]
        for part in chunks(len(numeric), _VALUES_AT_ONCE // len(analysed) + 1):
            names = numeric[part]
            scanned, units = self._values_and_units(variable, names)
            scanned = np.ascontiguousarray(scanned if len(members) == len(analysed) else scanned[:, members])
            fits = fit_columns(scanned, values[fitted].T, offset, edges, base.coef[fitted])
            results = zip(
                names,
                scanned,
                *(one.tolist() for one in (fits.coef * units, fits.se * units, fits.cases, fits.controls)),
                strict=True,
            )
            for name, column, coef, se, cases, controls in results:
                if se > 0:
                    row = wald_row(coef, se, spec.keys.level) | {"column": name, "term": _term_name(variable, name)}
                    cells = [cases, controls, *(_cells_if_binary(column, edges) if hides_counts else ())]
                    yield name, row | {"cases": cases, "controls": controls, "cells": cells}

    @np.errstate(all="ignore")
    def _values_and_units(self, variable: Variable, names: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the members' values of each of these columns, or their logarithms, and the unit of each one's ratio.

        The unit is NaN if the column has a value that cannot be used.
        """
        members = self._members
        values = (
            pl.DataFrame([members.values.get_column(name) for name in names])
            .to_numpy()
            .T.astype(np.float64, copy=False)
        )
        is_valid = ~(values <= 0).any(axis=1) if variable.logarithm else np.ones(len(names), np.bool_)
        if variable.logarithm:
            values = np.log(values) if variable.logarithm == "log" else np.log2(values)
        units = np.where(is_valid & ~np.isinf(values).any(axis=1), 1.0, np.nan)
        if variable.function == "sd":
            is_measured = np.array([name in members.measured for name in names])
            for kind in np.unique(is_measured).tolist():
                deviations = standard_deviations(values, np.flatnonzero(members.is_among(kind, variable.among)))
                units = np.where(is_measured == kind, units * deviations, units)
        return values, units


def _is_scanned(term: Term) -> bool:
    return any(variable.column == EACH for variable in term)


def _notes_on_covariates(rows: Sequence[_Row]) -> list[str]:
    return [f"the covariate {row['term']} has no estimate ({row['note']})" for row in rows if row["coef"] is None]


def _term_name(variable: Variable, column: str) -> str:
    name = f"{variable.logarithm}({column})" if variable.logarithm else column
    return f"sd({name})" if variable.function == "sd" else name


def _cells_if_binary(values: Floats, edges: Integers) -> list[int]:
    """Count the fit's cases and controls with each value, if there are only two. Each set starts with its case."""
    has_value, case = ~np.isnan(values), np.repeat(edges[:-1], np.diff(edges))
    is_control = has_value & has_value[case] & (np.arange(len(values)) != case)
    groups = values[np.unique(case[is_control])], values[is_control]
    if len(levels := np.unique(np.concatenate(groups))) > 2:
        return []
    return [int(np.count_nonzero(group == level)) for level in levels for group in groups]
