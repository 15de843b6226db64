"""Values at a time. The members of the sets and the pieces of the cohort get theirs from the same code."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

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


class Covariates:
    """`records` has each exposure's under its key, by the time that they are asked for."""

    def __init__(self, variables: Variables, cohort: Cohort, records: Mapping[str, Records]) -> None:
        self.variables, self._cohort, self._records = variables, cohort, records
        self._people = 0 if cohort.baseline is None else len(cohort.baseline.entry)

    def at(
        self, spells: Spells, time: Floats, names: Sequence[str], measured: pl.DataFrame | None = None
    ) -> pl.DataFrame:
        """A row for each of these spells, at its time. `measured` has such rows, after a column of ids."""
        return self._values(spells, time, names, self._histories(spells, names), measured)

    def over_time(
        self, spells: Spells, names: Sequence[str], measured: pl.DataFrame | None = None
    ) -> tuple[Spells, Integers, pl.DataFrame]:
        """The spells in pieces in which these values are constant, each piece's spell, and a row for each piece."""
        histories = self._histories(spells, names)
        changes = [times for name in self.variables.changing(names) for times in histories[name].changes()]
        pieces, parent = split(spells, changes, self._people)
        return (
            pieces,
            parent,
            self._values(pieces, pieces.stop, names, histories, None if measured is None else measured[parent]),
        )

    def _histories(self, spells: Spells, names: Sequence[str]) -> dict[str, History]:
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
            own_scale = scale if exposure.at == "index" else Scale(scale.dated, None)
            records = records.take(np.flatnonzero(present.take(records.person)))
            return history_class(exposure)(name, exposure, records, own_scale, self._people)

        return dict(zip(exposures, in_parallel(history, exposures), strict=True))

    def _values(
        self,
        spells: Spells,
        time: Floats,
        names: Sequence[str],
        histories: Mapping[str, History],
        measured: pl.DataFrame | None,
    ) -> pl.DataFrame:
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
        expression = self.variables.derived[name]
        derived = expression.evaluate(pl.DataFrame([values[column] for column in expression.columns] or [rows]))
        if measurements := self.variables.measurements([name]):
            # CASE WHEN crp > 3 THEN 1 ELSE 0 END must not make an unexposed person of one who was never measured.
            is_measured = pl.any_horizontal(values[column].is_not_null() for column in measurements)
            derived = pl.select(pl.when(is_measured).then(derived)).to_series()
            for column in measurements:
                if guessed := int((derived.is_not_null() & values[column].is_null()).sum()):
                    hint = "If their measurement failed, make the expression NULL for them."
                    warn("derived_without_measurement", hint, f"derived.{name}", members=guessed, column=column)
        return derived.alias(name)
