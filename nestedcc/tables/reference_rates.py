"""Read a table of reference rates, and compute the expected numbers of events from it."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.models.codings import check_numeric
from nestedcc.reading.names import require_column
from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_text
from nestedcc.tables.bands import Bands

# National tables end in a band such as 85 and over.
_MIN_OPEN_AGE = 75


class ReferenceRates:
    """ReferenceRates holds a table with a `rate` for each cell.

    The table may also have the lower limits of each cell's `age` and `period`, if the rate depends on them.

    Attributes:
        scales: Which of the columns `age` and `period` the table has.
        other_columns: The remaining columns, except the `ignored` ones. Those that the cohort also has, such as sex,
            are used to look up the rate.
    """

    def __init__(self, source: Any, ignored: Collection[str], per: float) -> None:
        self._table = open_table(source, ["age", "period", "rate"])
        require_column("rate", self._table.names, "rates")
        self.scales = [name for name in ("age", "period") if name in self._table.names]
        self.other_columns = [name for name in self._table.names if name not in (*self.scales, *ignored)]
        self._rows = self._read([])
        check_numeric(self._rows["rate"], "rates")
        self._per, rates = per, self._rows["rate"].cast(pl.Float64) / per
        if (rates < 0).any() or not rates.count():
            raise InputError("The column rate in rates has no values, or holds a negative number. Correct it.")
        if np.nanmedian(rates.to_numpy()) > 0.5:
            warn("reference_rates.unit", "If they are per 100,000, give per=100_000.")

    def _read(self, groups: Sequence[str]) -> pl.DataFrame:
        """Read the bands, the rates and these columns of groups."""
        uses = {"age": Use.NUMBER, "period": Use.TIME, "rate": Use.NUMBER}
        names = list(dict.fromkeys([*self.scales, "rate", *groups]))
        return self._table.read(names, dict.fromkeys(groups, Use.CODE) | uses)

    def bands(self, dated: bool) -> dict[str, Bands]:
        """Return the table's bands of age and period. Each extends to the next one, and the last has no upper limit."""
        lowers = {name: self._rows[name].unique().sort().to_list() for name in self.scales}
        return {name: Bands.of(name, [*ends, math.inf], dated, f"{name} in rates") for name, ends in lowers.items()}

    def expected(self, cells: pl.DataFrame, keys: Sequence[pl.Series], bands: Mapping[str, Bands]) -> pl.Series:
        """Return each cell's expected events, which are its person-time multiplied by its reference rate.

        `keys` holds each group's values in the columns that the cohort shares with the table of rates.
        """
        names = [column.name for column in keys]
        # Two queries of a database may give its rows in different orders, so the rates are read again with the groups.
        rows = self._read(names) if names else self._rows
        rate_keys = [_as_key(rows[name]) for name in names]
        rate_keys += [rows[name].rank("dense").cast(pl.Int64) - 1 for name in bands]
        cell_keys = [_as_key(column).gather(cells["group"]) for column in keys]
        cell_keys += [band.band_of(cells[name]).alias(name) for name, band in bands.items()]
        rates = pl.DataFrame([*rate_keys, rows["rate"].cast(pl.Float64) / self._per])
        on = rates.columns[:-1]
        unmatched = [name for name in self.other_columns if name not in names]
        if rates.select(on).is_duplicated().any() if on else len(rates) > 1:
            raise InputError(
                f"rates has several rows for one {' and '.join([*names, *bands]) or 'cell'}. Call its bands age and "
                f"period, and its groups as the cohort does. Not in the cohort: {', '.join(unmatched) or 'none'}."
            )
        if unmatched:
            warn("reference_rates.unused", columns=", ".join(unmatched))
        for name in [name for name in names if re.search(r"(?<![a-z])age|year|period", name.lower())]:
            hint = "If it should not, give the bands' lower ends in a column called age or period."
            warn("reference_rates.fixed", hint, column=name)
        if not on:
            return cells["person_time"] * float(rates["rate"].item())
        joined = pl.DataFrame(cell_keys).join(rates, on, how="left", nulls_equal=True, maintain_order="left")
        for cell in joined.filter(pl.col("rate").is_null()).head(1).to_dicts():
            where = [f"{name} = {cell[name]}" for name in names]
            for name, band in bands.items():
                where.append(f"{name} {'below' if cell[name] < 0 else 'from'} {band.labels[max(cell[name], 0)]}")
            raise InputError(
                f"rates has no rate for {', '.join(where)}, where the cohort has time at risk. "
                "Add it, or leave that time out with the breaks of age or period."
            )
        return cells["person_time"] * joined["rate"]


def warn_if_bands_are_missing(bands: Bands, least: float, greatest: float, year: float) -> None:
    """Warn if the reference rates seem to have a gap, or to end too early, for follow-up from `least` to `greatest`.

    A band that is much wider than its neighbours may be a gap in the table. `year` is the length of a year in the
    cohort's units.
    """
    starts, labels = bands.breaks[:-1], bands.labels
    widths = np.diff(starts)
    for k in range(1, len(widths) - 1):
        if widths[k] > 1.5 * max(widths[k - 1], widths[k + 1]) and least < starts[k + 1] and greatest > starts[k]:
            warn("reference_rates.gap", f"Rates from {labels[k]} are used up to {labels[k + 1]}.", column=bands.name)
    is_open = bands.name == "age" and (not len(widths) or labels[-1] >= _MIN_OPEN_AGE)
    if not is_open and greatest > starts[-1] + 1.01 * (widths[-1] if len(widths) else 5 * year):
        warn("reference_rates.end", f"Rates from {labels[-1]} are used for all later follow-up.", column=bands.name)


def _as_key(column: pl.Series) -> pl.Series:
    """Convert a column to text, so that a value matches whether it was stored as 1, 1.0, true or text."""
    return as_text(column.cast(pl.Int8) if column.dtype == pl.Boolean else column)
