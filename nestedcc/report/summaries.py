"""Summarize the sets for the report. No function here returns an individual's value."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers, run_starts
from nestedcc.models.codings import level_name
from nestedcc.models.formula import MAX_COLUMNS
from nestedcc.reading.values import is_dated, to_float64
from nestedcc.sampling.draw import Draw

# A variable with more levels than this may identify families, practices or postcodes, and would fill pages.
MAX_LEVELS = 25
# A mean or a quartile of fewer people than this could be close to one person's value.
_MIN_PEOPLE = 10
_MAX_NUMERIC_LEVELS = 10
_MAX_SORTED_ROWS = 400_000
_MAX_BINS = 24


@dataclass(frozen=True)
class Group:
    """The summary of one variable among the cases, or among the controls.

    Attributes:
        size: The number of members.
        missing: The number of members whose value is missing.
        shares: If the members are weighted, the weighted share of each level, and under None that of missing values.
        levels: The count of each level, if the variable is shown by level.
        numbers: The texts "mean (SD)" and "median (quartiles)", if it is numeric or a date and enough people have a
            value.
    """

    size: int
    missing: int
    levels: dict[str, int]
    numbers: tuple[str, str] | None
    shares: dict[str | None, float] | None = None


@dataclass(frozen=True)
class Comparison:
    """One variable, compared between the cases and the controls.

    Attributes:
        name: The column's name.
        kind: "levels", "numbers", "dates", or "many" for a variable with too many levels to list.
        is_matched: Whether it is a matching variable or has a caliper.
        cases: The summary of the cases.
        controls: The summary of the controls.
        rare: The levels whose names must be hidden, because they could identify the few people who have them.
    """

    name: str
    kind: str
    is_matched: bool
    cases: Group
    controls: Group
    rare: list[str]

    @property
    def has_missing(self) -> bool:
        return bool(self.cases.missing or self.controls.missing)


@dataclass(frozen=True)
class Reuse:
    """Counts of the people who serve as controls.

    Attributes:
        people: The number of different people among the controls.
        repeated: How many of them were drawn more than once.
        cases: How many of them are also cases.
    """

    people: int
    repeated: int
    cases: int


def compare(
    column: pl.Series,
    is_case: Flags,
    person: Integers,
    weight: Floats | None,
    is_factor: bool,
    is_matched: bool,
    min_count: int,
) -> Comparison:
    """Summarize a column among the cases and among the controls, in the way that suits its values.

    `weight` has an entry for each member, and is used only for the controls.
    """
    column = to_float64(column.cast(pl.Int8) if column.dtype == pl.Boolean else column)
    column = column.dt.date() if is_dated(column) else column
    is_category = is_factor or not column.dtype.is_numeric()
    max_levels, min_people = MAX_LEVELS if is_category else _MAX_NUMERIC_LEVELS, max(min_count, _MIN_PEOPLE)
    values = column.head(1_000).drop_nulls().unique()
    values = column.drop_nulls().unique() if len(values) <= max_levels else values
    has_few_values = len(values) <= max_levels and not column.dtype.is_nested()
    if column.dtype == pl.Date:
        kind = "dates"
    elif has_few_values and (is_category or len(values) <= _level_limit(person)):
        kind = "levels"
    else:
        kind = "many" if is_category else "numbers"

    def group(rows: Flags, weights: Floats | None) -> Group:
        subset = column.filter(rows)
        known, levels, numbers = subset.drop_nulls(), {}, None
        if kind == "levels":
            counts = dict(known.alias("level").value_counts().rows())
            levels = {level_name(value): counts.get(value, 0) for value in values.sort()}
        if kind in ("numbers", "dates") and _has_people(person[rows & column.is_not_null().to_numpy()], min_people):
            known_weights = None if weights is None else weights[subset.is_not_null().to_numpy()]
            numbers = _format_summary(known, column, known_weights)
        if weights is None:
            return Group(len(subset), subset.null_count(), levels, numbers)
        shares: dict[str | None, float] = {None: weights[subset.is_null().to_numpy()].sum() / weights.sum()}
        for value in values if kind == "levels" else ():
            shares[level_name(value)] = weights[subset.eq_missing(value).to_numpy()].sum() / weights.sum()
        return Group(len(subset), subset.null_count(), levels, numbers, shares)

    may_be_rare = min_count > 1 and kind in ("levels", "many") and not column.dtype.is_nested()
    rare = _rare_levels(column, person, min_count) if may_be_rare and len(values) <= MAX_COLUMNS else []
    controls = group(~is_case, None if weight is None else weight[~is_case])
    return Comparison(column.name, kind, is_matched, group(is_case, None), controls, rare)


def control_weights(draw: Draw, stratum: Integers, surrogate: pl.Series | None) -> Floats | None:
    """Weight the controls so that they represent the people they were sampled from, or return None if they all do.

    A subcohort has its sampling weights. A counter-matched set has a sample of each level of the `surrogate`, but that
    of the case's level is smaller or empty. So each level's controls share that level's part of all the risk sets.
    """
    is_control = draw.rank > 0
    if draw.weight is None or not is_control.any():
        return None
    if surrogate is None:
        return draw.weight if np.ptp(draw.weight[is_control]) else None
    share = draw.weight / np.bincount(draw.set_id, draw.weight)[draw.set_id]
    members = pl.DataFrame({"share": share, "weight": share * is_control, "stratum": stratum, "level": surrogate})
    # The second step covers the strata in which a level has no control at all.
    for cell in (["stratum", "level"], ["level"]):
        factor = pl.sum("share").over(cell) / pl.sum("weight").over(cell)
        members = members.with_columns((pl.col("weight") * factor).fill_nan(0))
    return members["weight"].to_numpy()


def balanced_sets(draw: Draw) -> tuple[Flags, Floats]:
    """Mark the members of sets with a case and a control, and weight each set's controls to equal its cases."""
    is_case, is_control = draw.rank == 0, (draw.rank > 0) & draw.is_first_choice
    cases, controls = (np.bincount(draw.set_id, marks)[draw.set_id] for marks in (is_case, is_control))
    is_listed = draw.is_first_choice & (cases > 0) & (controls > 0)
    return is_listed, cases[is_listed] / controls[is_listed]


def _level_limit(person: Integers) -> int:
    """Return how many distinct numbers may be listed as levels, given the number of people.

    With more levels than that, a list of a numeric variable's values would amount to a list of individuals.
    """
    return max(2, len(np.unique(person[:1_000])) // 5)


def _has_people(person: Integers, number: int) -> bool:
    """Return whether there are at least `number` different people. For speed, try the first rows first."""
    return len(np.unique(person[: 100 * number])) >= number or len(np.unique(person)) >= number


def _rare_levels(column: pl.Series, person: Integers, min_count: int) -> list[str]:
    """List the levels that fewer than `min_count` different people have."""
    frame = pl.DataFrame({"level": column, "person": person}).drop_nulls()
    # For speed, first rule out the levels that already have enough people in the first rows.
    for rows in (100_000, len(frame)):
        counts = frame.head(rows).group_by("level").n_unique()
        frame = frame.filter(~pl.col("level").is_in(counts.filter(pl.col("person") >= min_count)["level"].implode()))
    return [level_name(value) for value in frame["level"].unique()]


def reuse(draw: Draw, person: Integers) -> Reuse:
    """Count the people who serve as controls, leaving out reserves."""
    uses = np.bincount(person[(draw.rank > 0) & draw.is_first_choice], minlength=int(person.max()) + 1)
    return Reuse(*(int(np.count_nonzero(counts)) for counts in (uses, uses > 1, uses[person[draw.rank == 0]])))


def risk_set_sizes(draw: Draw, min_count: int) -> Floats:
    """Summarize the sizes of the risk sets over time, in bins of consecutive sets.

    Returns:
        One row for each bin, with its mean time and the three quartiles of the size. Bins whose lower quartile is below
        `min_count` are left out.
    """
    first_rows = np.flatnonzero(run_starts(draw.set_id))
    count = min(len(first_rows) // max(_MIN_PEOPLE, min_count), _MAX_BINS)
    bins = np.array_split(first_rows, count) if count > 1 else []
    rows = np.array([[draw.time[part].mean(), *np.quantile(draw.n_at_risk[part], [0.25, 0.5, 0.75])] for part in bins])
    return rows[rows[:, 1] >= min_count] if len(rows) else np.empty((0, 4))


def _format_summary(known: pl.Series, column: pl.Series, weights: Floats | None) -> tuple[str, str]:
    """Format "mean (SD)" and "median (quartiles)" for the values in `known`. Dates get only the second.

    The number of decimals depends on the spread of the whole `column`, so it is the same for cases and controls.
    """
    numbers = known.to_physical().cast(pl.Float64).to_numpy()
    with np.errstate(all="ignore"):
        if weights is None:
            mean, sd = float(numbers.mean()), float(numbers.std(ddof=1))
            # In a large sample, evenly spaced rows are enough for the digits that are shown.
            quartiles = np.quantile(numbers[:: 1 + len(numbers) // _MAX_SORTED_ROWS], [0.5, 0.25, 0.75])
        else:
            mean, sd = float(np.average(numbers, weights=weights)), float(np.cov(numbers, aweights=weights) ** 0.5)
            order = np.argsort(numbers)
            below = np.cumsum(weights[order]) - weights[order] / 2
            quartiles = np.interp([0.5, 0.25, 0.75], below / weights.sum(), numbers[order])
    if known.dtype == pl.Date:
        months = (np.datetime64(round(day), "D").astype("datetime64[M]") for day in quartiles)
        return "", "{} ({} to {})".format(*months)
    spread = float(column.cast(pl.Float64).to_frame().std().item() or 0)
    unit = spread / 2 if 0 < spread < np.inf else 1
    decimals = int(np.clip(1 - np.floor(np.log10(unit)), 0, 12))
    shown = [
        (f"{round(value, decimals) + 0.0:,.{decimals}f}" if abs(value) < 1e15 else f"{value:.3g}").replace(
            "-", "\u2212"
        )
        for value in (mean, sd, *quartiles)
    ]
    return "{} ({})".format(*shown[:2]), "{} ({} to {})".format(*shown[2:])
