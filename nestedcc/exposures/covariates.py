"""Compute covariates at given times, with the same code for the sets' members and the full cohort."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.cohort.dated import Records
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers, inverse, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.core.reuse import Signature, reused
from nestedcc.core.searching import run_edges
from nestedcc.core.take_rows import take_rows
from nestedcc.core.threads import in_parallel
from nestedcc.exposures.crossings import last_times
from nestedcc.exposures.history import History, history_class
from nestedcc.exposures.index_values import index_value
from nestedcc.exposures.splitting import Changes, Steps
from nestedcc.exposures.variables import Variables
from nestedcc.study.built_in_names import is_internal
from nestedcc.study.exposure_keys import measure_of

# Computes some variables for some spells, given by their positions, at the corresponding times.
Evaluator: TypeAlias = Callable[[Sequence[str], Integers, Floats], pl.DataFrame]


class Covariates:
    """Compute the values of columns, exposures, measurements, and built-in and derived variables.

    `records` must hold an exposure's records, under its study key, by the time that its values are requested.

    Attributes:
        people: The number of people whom the spells can belong to.
    """

    def __init__(self, variables: Variables, cohort: Cohort, records: Mapping[str, Records]) -> None:
        self.variables, self._cohort, self._records = variables, cohort, records
        baseline = cohort.baseline
        self.people = int(cohort.spells.person.max(initial=0)) + 1 if baseline is None else len(baseline.entry)
        self._known_steps: dict[str, tuple[Flags, Steps]] = {}

    def at(
        self,
        spells: Spells,
        time: Floats,
        names: Sequence[str],
        measured: pl.DataFrame | None = None,
        signature: Signature | None = None,
    ) -> pl.DataFrame:
        """Return a row of values for each spell, at the corresponding `time`.

        `measured` has a row for each spell, with a column of ids followed by the measurements. A `signature` must
        identify the spells and the times too.
        """
        exposures = self._exposures_at(spells, time, self.variables.exposures_in(names), signature)
        inputs = {name: _widened(exposures[name]) for name in exposures}
        inputs |= {name: value(slice(None), time) for name, value in self._built_in(spells, names).items()}
        return self._values(spells.row, names, inputs, measured)

    def evaluator(self, spells: Spells, name: str) -> tuple[Evaluator, list[Changes]]:
        """Prepare to compute a variable and its inputs many times, for spells whose positions come in order.

        Returns the function that does so, and the times between which each input changes in one direction at most.
        """
        variables, built_in, (present, scale) = self.variables, self._built_in(spells, [name]), self._people_in(spells)
        histories = {one: self._history(one, present, scale) for one in variables.exposures_in([name])}

        def evaluate(names: Sequence[str], rows: Integers, time: Floats) -> pl.DataFrame:
            inputs = {one: built_in[one](rows, time) for one in variables.inputs(names) if one in built_in}
            for one in variables.exposures_in(names):
                inputs[one] = _widened(self._from_history(one, histories[one], spells.person.take(rows), time))
            return self._values(spells.row.take(rows), names, inputs, None)

        changing = [histories[one] for one in variables.changing([name]) if one in histories]
        return evaluate, [changes for history in changing if history.has_records for changes in history.changes()]

    def changes(self, spells: Spells, names: Sequence[str]) -> list[Changes]:
        """List the times at which these variables may change. They must not be continuous."""
        return [steps.changes for steps in self._steps(spells, self.variables.changing(names))]

    def of_pieces(self, pieces: Spells, names: Sequence[str], measured: pl.DataFrame | None = None) -> pl.DataFrame:
        """Do what `at` does for the ends of pieces of spells, but faster, and with only one byte for a 0/1 exposure.

        The pieces must be in order of person.
        """
        continuous = [name for name in names if self.variables.is_continuous(name)]
        others = [name for name in names if name not in continuous]
        changing = self.variables.changing(others)
        at_entry = [name for name in self.variables.exposures_in(others) if name not in changing]
        exposures = self._exposures_at(pieces, pieces.stop, at_entry)
        if changing:
            edges = run_edges(pieces.person, self.people)
            arrays = in_parallel(lambda steps: steps.of_pieces(pieces, edges), self._steps(pieces, changing))
            exposures |= {name: self._as_column(name, array) for name, array in zip(changing, arrays, strict=True)}
        values = self._values(pieces.row, others, exposures, measured).to_dict()
        values |= self.at(pieces, last_times(pieces), continuous, measured).to_dict() if continuous else {}
        return pl.DataFrame([values[name] for name in dict.fromkeys(names)])

    def _built_in(
        self, spells: Spells, names: Sequence[str]
    ) -> dict[str, Callable[[Integers | slice, Floats], pl.Series]]:
        """Return the function that computes each built-in variable among the inputs of these names."""
        used = (name for name in self.variables.inputs(names) if name in self.variables.built_in)
        return {name: index_value(name, self._cohort, self.variables.birth, spells) for name in used}

    def _steps(self, spells: Spells, exposures: Sequence[str]) -> list[Steps]:
        """Return each exposure's steps. They are kept for later models, since they are far fewer than the records."""
        if not exposures:
            return []
        present, scale = self._people_in(spells)

        def steps_of(name: str) -> Steps:
            known = self._known_steps.get(name)
            if known is None or (present > known[0]).any():
                known = self._known_steps[name] = present, self._history(name, present, scale).steps()
            return known[1]

        return in_parallel(steps_of, exposures)

    def _exposures_at(
        self, spells: Spells, time: Floats, exposures: Sequence[str], signature: Signature | None = None
    ) -> dict[str, pl.Series]:
        """Compute these exposures for each spell, at the corresponding `time` or at the person's entry."""
        if not exposures:
            return {}
        present, scale = self._people_in(spells)
        # Searching is several times faster in order of person, because the records are then read in order.
        order = stable_order(spells.person)
        person, times, position = spells.person.take(order), time.take(order), inverse(order)

        def column(name: str) -> pl.Series:
            return self._from_history(name, self._history(name, present, scale), person, times, position)

        def reused_column(name: str) -> pl.Series:
            return reused(signature and ("exposure", signature(name)), partial(column, name))

        return dict(zip(exposures, in_parallel(reused_column, exposures), strict=True))

    def _from_history(
        self, name: str, history: History, person: Integers, time: Floats, order: Integers | None = None
    ) -> pl.Series:
        """Compute an exposure for these people, at the corresponding times or at entry, and put it in this `order`."""
        assert self._cohort.baseline is not None
        is_fixed = self.variables.exposures[name].at == "entry"
        values = history.at(person, self._cohort.baseline.entry[person] if is_fixed else time)
        return self._as_column(name, values if order is None else values.take(order))

    def _people_in(self, spells: Spells) -> tuple[Flags, Scale]:
        """Mark the people who have any of these spells, and return their time scale with an origin for each person."""
        present = np.zeros(self.people, np.bool_)
        present[spells.person] = True
        if spells.scale.zero is None:
            return present, spells.scale
        zero = np.zeros(self.people)
        zero[spells.person] = spells.scale.zero
        return present, replace(spells.scale, zero=zero)

    def _history(self, name: str, present: Flags, scale: Scale) -> History:
        """Build an exposure's history for the people who are marked as `present`."""
        exposure, records = self.variables.exposures[name], self._records[f"exposures.{name}"]
        if not (is_kept := present.take(records.person)).all():
            records = records.take(np.flatnonzero(is_kept))
        scale = scale if exposure.at == "index" else Scale(scale.dated, None)
        return history_class(exposure)(name, exposure, records, scale, self.people)

    def _as_column(self, name: str, values: NDArray[Any]) -> pl.Series:
        """Convert an exposure's values, or the numbers of its levels, to a column."""
        column, levels = pl.Series(name, values, nan_to_null=True), self.variables.levels(name)
        labels = self._records[f"exposures.{name}"].labels
        if labels is not None and measure_of(self.variables.exposures[name]).reads == "numbers or text":
            return labels["label"].gather(column.cast(pl.UInt32)).alias(name)
        return pl.Series(name, levels, pl.Enum(levels)).gather(column) if levels else column

    def _values(
        self, rows: Integers, names: Sequence[str], exposures: dict[str, pl.Series], measured: pl.DataFrame | None
    ) -> pl.DataFrame:
        """Compute the named variables for these rows of the cohort, from its columns and the values given.

        `exposures` also holds the built-in variables.
        """
        variables = self.variables
        values = take_rows(self._cohort.frame, variables.columns(names), rows) | exposures
        if measured is not None:
            values |= {column.name: column for column in measured.get_columns()[1:]}
        for name in variables.inputs(names):
            if name in variables.derived:
                inputs = {one: _widened(exposures[one]) for one in variables.derived[name].columns if one in exposures}
                values[name] = self._derive(name, values | inputs, pl.Series(rows))
        return pl.DataFrame([values[name] for name in dict.fromkeys(names)])

    def _derive(self, name: str, values: Mapping[str, pl.Series], rows: pl.Series) -> pl.Series:
        """Evaluate a derived variable. If it uses measurements, it is missing for anyone who has none of them."""
        expression = self.variables.derived[name]
        derived = expression.evaluate(pl.DataFrame([values[column] for column in expression.columns] or [rows]))
        if is_internal(name):
            # This is a model's `where`. A model leaves out the rows in which one of its columns is missing.
            return derived.set(~derived, None).alias(name)
        if measurements := self.variables.measurements([name]):
            # Otherwise CASE WHEN crp > 3 THEN 1 ELSE 0 END would classify an unmeasured person as unexposed.
            is_measured = pl.any_horizontal(values[column].is_not_null() for column in measurements)
            derived = pl.select(pl.when(is_measured).then(derived)).to_series()
            for column in measurements:
                if count := int((derived.is_not_null() & values[column].is_null()).sum()):
                    hint = "If their measurement failed, make the expression NULL for them."
                    warn("derived_without_measurement", hint, f"derived.{name}", members=count, column=column)
        return derived.alias(name)


def _widened(exposure: pl.Series) -> pl.Series:
    """Convert a 0/1 exposure to the type that it has in the sets, in which arithmetic does not overflow."""
    return exposure.cast(pl.Int32) if exposure.dtype == pl.Int8 else exposure
