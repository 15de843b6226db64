"""Compute covariates at given times, with the same code for the sets' members and the full cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Records
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.take_rows import take_rows
from nestedcc.core.threads import in_parallel
from nestedcc.exposures.history import History, history_class
from nestedcc.exposures.splitting import split
from nestedcc.exposures.variables import Variables

Histories: TypeAlias = dict[str, History]


class Covariates:
    """Compute the values of columns, exposures, measurements and derived variables.

    `records` must hold an exposure's records, under its study key, by the time that its values are requested.
    """

    def __init__(self, variables: Variables, cohort: Cohort, records: Mapping[str, Records]) -> None:
        self.variables, self._cohort, self._records = variables, cohort, records
        self._people = 0 if cohort.baseline is None else len(cohort.baseline.entry)

    def at(
        self, spells: Spells, time: Floats, names: Sequence[str], measured: pl.DataFrame | None = None
    ) -> pl.DataFrame:
        """Return a row of values for each spell, at the corresponding `time`.

        `measured` has a row for each spell, with a column of ids followed by the measurements.
        """
        return self._values(spells, time, names, self._histories(spells, names), measured)

    def over_time(
        self, spells: Spells, names: Sequence[str], measured: pl.DataFrame | None = None
    ) -> tuple[Spells, Integers, pl.DataFrame]:
        """Split the spells into pieces within which the named variables are constant.

        Returns:
            The pieces, the spell that each piece comes from, and a row of values for each piece.
        """
        histories = self._histories(spells, names)
        changes = [times for name in self.variables.changing(names) for times in histories[name].changes()]
        pieces, parent = split(spells, changes, self._people)
        measured = None if measured is None else measured[parent]
        return pieces, parent, self._values(pieces, pieces.stop, names, histories, measured)

    def _histories(self, spells: Spells, names: Sequence[str]) -> Histories:
        """Build the history of each exposure that these variables need, for the people in these spells."""
        exposures = self.variables.exposures_in(names)
        if not exposures:
            return {}
        present = np.zeros(self._people, np.bool_)
        present[spells.person] = True
        scale = spells.scale
        if scale.zero is not None:
            zero = np.zeros(self._people)
            zero[spells.person] = scale.zero
            scale = replace(scale, zero=zero)

        def history(name: str) -> History:
            exposure, records = self.variables.exposures[name], self._records[f"exposures.{name}"]
            exposure_scale = scale if exposure.at == "index" else Scale(scale.dated, None)
            records = records.take(np.flatnonzero(present.take(records.person)))
            return history_class(exposure)(name, exposure, records, exposure_scale, self._people)

        return dict(zip(exposures, in_parallel(history, exposures), strict=True))

    def _values(
        self, spells: Spells, time: Floats, names: Sequence[str], histories: Histories, measured: pl.DataFrame | None
    ) -> pl.DataFrame:
        """Compute the named variables for each spell, from the cohort's columns, the histories and `measured`."""
        variables, cohort = self.variables, self._cohort
        values = take_rows(cohort.frame, variables.columns(names), spells.row)
        for name, history in histories.items():
            if variables.exposures[name].at == "index":
                values[name] = history.at(spells.person, time)
            elif cohort.baseline is not None:
                values[name] = history.at(spells.person, cohort.baseline.entry[spells.person])
        if measured is not None:
            values |= {column.name: column for column in measured.get_columns()[1:]}
        for name in variables.inputs(names):
            if name in variables.derived:
                values[name] = self._derive(name, values, pl.Series(spells.row))
        return pl.DataFrame([values[name] for name in dict.fromkeys(names)])

    def _derive(self, name: str, values: Mapping[str, pl.Series], rows: pl.Series) -> pl.Series:
        """Evaluate a derived variable. If it uses measurements, it is missing for anyone who has none of them."""
        expression = self.variables.derived[name]
        derived = expression.evaluate(pl.DataFrame([values[column] for column in expression.columns] or [rows]))
        if measurements := self.variables.measurements([name]):
            # Otherwise CASE WHEN crp > 3 THEN 1 ELSE 0 END would classify an unmeasured person as unexposed.
            is_measured = pl.any_horizontal(values[column].is_not_null() for column in measurements)
            derived = pl.select(pl.when(is_measured).then(derived)).to_series()
            for column in measurements:
                if count := int((derived.is_not_null() & values[column].is_null()).sum()):
                    hint = "If their measurement failed, make the expression NULL for them."
                    warn("derived_without_measurement", hint, f"derived.{name}", members=count, column=column)
        return derived.alias(name)
