"""The sets in aggregate. Nothing that leaves this file is one person's value."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers, run_starts
from nestedcc.models.codings import level_name
from nestedcc.models.formula import MOST_COLUMNS
from nestedcc.reading.values import is_dated, widened
from nestedcc.sampling.draw import Draw

# More levels than this may be families, practices or postcodes, and would fill pages.
MOST_LEVELS = 25
# A mean or a quartile of fewer people comes close to someone's value.
FEWEST_SUMMARISED = 10
_MOST_NUMBERS_AS_LEVELS = 10
_MOST_SORTED = 400_000
_MOST_BINS = 24


@dataclass(frozen=True)
class Group:
    """One variable among the cases, or among the controls. `levels` or `numbers` describe those with a value."""

    size: int
    missing: int
    levels: dict[str, int]
    numbers: tuple[str, str] | None


@dataclass(frozen=True)
class Comparison:
    """`kind` is levels, numbers, dates, or many. The name of a `rare` level could point at its few people."""

    name: str
    kind: str
    is_matched: bool
    cases: Group
    controls: Group
    rare: list[str]


@dataclass(frozen=True)
class Reuse:
    """The people who are controls, and those of them who are so several times, and who are cases too."""

    people: int
    repeated: int
    cases: int


def compare(
    column: pl.Series, is_case: Flags, person: Integers, is_factor: bool, is_matched: bool, least: int
) -> Comparison:
    column = widened(column.cast(pl.Int8) if column.dtype == pl.Boolean else column)
    column = column.dt.date() if is_dated(column) else column
    is_code = is_factor or not column.dtype.is_numeric()
    most = MOST_LEVELS if is_code else _MOST_NUMBERS_AS_LEVELS
    values = column.head(1_000).drop_nulls().unique()
    values = column.drop_nulls().unique() if len(values) <= most else values
    if column.dtype == pl.Date:
        kind = "dates"
    elif len(values) <= most and not column.dtype.is_nested() and (is_code or len(values) <= _fill(person)):
        kind = "levels"
    else:
        kind = "many" if is_code else "numbers"

    def group(rows: Flags) -> Group:
        own = column.filter(rows)
        known, levels = own.drop_nulls(), {}
        if kind == "levels":
            counts = dict(known.alias("level").value_counts().rows())
            levels = {level_name(value): counts.get(value, 0) for value in values.sort()}
        is_summarised = kind in ("numbers", "dates") and _are_at_least(
            person[rows & column.is_not_null().to_numpy()], max(least, FEWEST_SUMMARISED)
        )
        return Group(len(own), own.null_count(), levels, _summary(known, column) if is_summarised else None)

    is_named = least > 1 and kind in ("levels", "many") and not column.dtype.is_nested()
    rare = _rare_levels(column, person, least) if is_named and len(values) <= MOST_COLUMNS else []
    return Comparison(column.name, kind, is_matched, group(is_case), group(~is_case), rare)


def _fill(person: Integers) -> int:
    """The levels that these people can fill. Beyond that, a list of a quantity's values is a list of people."""
    return max(2, len(np.unique(person[:1_000])) // 5)


def _are_at_least(person: Integers, number: int) -> bool:
    return len(np.unique(person[: 100 * number])) >= number or len(np.unique(person)) >= number


def _rare_levels(column: pl.Series, person: Integers, least: int) -> list[str]:
    frame = pl.DataFrame({"level": column, "person": person}).drop_nulls()
    # Only a level whose first rows have few people needs all its rows looked at.
    for rows in (100_000, len(frame)):
        counts = frame.head(rows).group_by("level").n_unique()
        frame = frame.filter(~pl.col("level").is_in(counts.filter(pl.col("person") >= least)["level"].implode()))
    return [level_name(value) for value in frame["level"].unique()]


def reuse(draw: Draw, person: Integers) -> Reuse:
    times = np.bincount(person[(draw.rank > 0) & draw.is_first_choice], minlength=int(person.max()) + 1)
    return Reuse(*(int(np.count_nonzero(own)) for own in (times, times > 1, times[person[draw.rank == 0]])))


def risk_set_sizes(draw: Draw, least: int) -> Floats:
    """For runs of sets in order of time, a row each: the mean time, and the quartiles of their risk sets' sizes."""
    leads = np.flatnonzero(run_starts(draw.set_id))
    count = min(len(leads) // max(FEWEST_SUMMARISED, least), _MOST_BINS)
    runs = np.array_split(leads, count) if count > 1 else []
    rows = np.array([[draw.time[run].mean(), *np.quantile(draw.n_at_risk[run], [0.25, 0.5, 0.75])] for run in runs])
    return rows[rows[:, 1] >= least] if len(rows) else np.empty((0, 4))


def _summary(known: pl.Series, everyone: pl.Series) -> tuple[str, str]:
    """The mean with the standard deviation, and the median with the quartiles. `everyone` sets the digits."""
    numbers = known.to_physical().cast(pl.Float64).to_numpy()
    with np.errstate(all="ignore"):
        mean, sd = float(numbers.mean()), float(numbers.std(ddof=1))
        # Evenly spaced rows of so many give the digits that are shown.
        quartiles = np.quantile(numbers[:: 1 + len(numbers) // _MOST_SORTED], [0.5, 0.25, 0.75])
    if known.dtype == pl.Date:
        return "", "{} ({} to {})".format(
            *(np.datetime64(round(own), "D").astype("datetime64[M]") for own in quartiles)
        )
    spread = float(everyone.cast(pl.Float64).to_frame().std().item() or 0)
    unit = spread / 2 if 0 < spread < np.inf else 1
    decimals = int(np.clip(1 - np.floor(np.log10(unit)), 0, 12))
    shown = [
        (f"{round(own, decimals) + 0.0:,.{decimals}f}" if abs(own) < 1e15 else f"{own:.3g}").replace("-", "\u2212")
        for own in (mean, sd, *quartiles)
    ]
    return "{} ({})".format(*shown[:2]), "{} ({} to {})".format(*shown[2:])
