"""Describe the cases and the controls, for Table 1."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.analysis.model_terms import parse_terms
from nestedcc.analysis.results import StudyResults
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import under_key
from nestedcc.core.threads import in_parallel
from nestedcc.models.classification import Classification
from nestedcc.models.codings import code_variable, level_name
from nestedcc.models.formula import Variable
from nestedcc.models.sample_statistics import with_statistics
from nestedcc.reading.quantities import as_floats
from nestedcc.reading.values import is_dated, to_float64
from nestedcc.sampling.draw import Draw
from nestedcc.study.built_in_names import AGE, INDEX_AGE, is_internal
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import AnyStudy, Study

# A variable with more levels than this may identify families, practices or postcodes, and would fill pages.
MAX_LEVELS = 25
# A mean or a quartile of fewer people than this could be close to one person's value.
MIN_PEOPLE = 10
_MAX_NUMERIC_LEVELS = 10
# If more of the sets than this lack controls, the controls as a whole no longer resemble the cases in the matching.
_MAX_SHORT_SETS = 0.05


class SummaryStatistics(NamedTuple):
    """The summary of a quantity. A date counts as its calendar year, with a fraction."""

    mean: float
    sd: float
    median: float
    q1: float
    q3: float


@dataclass(frozen=True)
class ColumnSummary:
    """The summary of one variable among the cases, or among the controls.

    Attributes:
        size: The number of members.
        missing: The number of members whose value is missing.
        levels: The count of each level, if the variable is shown by level.
        shares: The share of the members in each level, and under None that of missing values. It uses any weights.
        numbers: The summary, if the variable is a quantity or a date, and anyone has a value.
        can_be_shown: Whether the summary rests on enough different people for the report.
    """

    size: int
    missing: int
    levels: dict[str, int]
    shares: dict[str | None, float]
    numbers: SummaryStatistics | None
    can_be_shown: bool


@dataclass(frozen=True)
class Comparison:
    """One variable, compared between the cases and the controls.

    Attributes:
        variable: The variable.
        kind: "levels", "numbers", "dates", or "many" for a variable with too many levels to list.
        is_matched: Whether it is a matching variable or has a caliper.
        cases: The summary of the cases.
        controls: The summary of the controls.
    """

    variable: Variable
    kind: str
    is_matched: bool
    cases: ColumnSummary
    controls: ColumnSummary

    @property
    def name(self) -> str:
        return self.variable.column

    @property
    def has_missing(self) -> bool:
        return bool(self.cases.missing or self.controls.missing)

    def standardized_difference(self, level: str | None = None) -> float | None:
        """Divide the cases' mean minus the controls' by the root of the mean of their variances.

        For a `level`, the mean is the share p of that level, and the variance is p (1 - p).
        """
        if level is not None:
            (first, u), (second, v) = ((p := one.shares[level], p * (1 - p)) for one in (self.cases, self.controls))
        elif self.cases.numbers and self.controls.numbers:
            (first, u), (second, v) = ((one.mean, one.sd**2) for one in (self.cases.numbers, self.controls.numbers))
        else:
            return None
        return (first - second) / math.sqrt((u + v) / 2) if 0 < u + v < math.inf else 0.0 if first == second else None


@dataclass(frozen=True)
class Table1:
    """The comparisons of Table 1, and whether the controls in them are weighted."""

    comparisons: list[Comparison]
    is_weighted: bool


def table1(results: StudyResults) -> Table1:
    """Compare the cases with the controls, on the variables that the study chooses or on the default ones."""
    members, sampling, draw = results.members, results.study.sampling, results.members.draw
    values = members.values if members.values_at_entry is None else members.values_at_entry
    design, is_listed, weight = DESIGNS[sampling.design], draw.is_first_choice, None
    if design.has_weights:
        surrogate = None if sampling.counter_match is None else values[sampling.counter_match]
        weight = _control_weights(draw, members.spells.stratum, surrogate)
    elif design.has_cohort and _has_many_short_sets(results.manifest["sampling"]):
        is_listed, weight = _balanced_sets(draw)
    rows = slice(None) if is_listed.all() else np.flatnonzero(is_listed)
    is_case, person, terms = draw.rank[rows] == 0, members.spells.person[rows], parse_terms(results.study)
    in_formulas = [variable for formula in terms.formulas.values() for variable in formula.variables]
    factors = {variable.column for variable in in_formulas if variable.function == "factor"}
    # A number that defines strata is usually a code. One that the user asks to see, such as age, is a quantity.
    factors |= set(sampling.match if design.has_cohort and not terms.table1 else ())
    min_people = max(results.study.report.min_count or 0, MIN_PEOPLE)

    def comparison(variable: Variable) -> Comparison:
        column = values[variable.column][rows]
        if variable.function:
            variable, column, names = in_levels(variable, column, members)
            kind, levels = "levels", list[Any](names)
        else:
            column = _plain(column)
            kind, levels = _kind_of(column, column.name in factors, person)
        cases, controls = (
            _summarize_column(
                column, marks, weights, kind, levels, _has_enough_people(column, marks, person, min_people)
            )
            for marks, weights in ((is_case, None), (~is_case, None if weight is None else weight[~is_case]))
        )
        return Comparison(variable, kind, column.name in (*sampling.match, *sampling.caliper), cases, controls)

    chosen = terms.table1
    if results.study.report.table1 is None:
        # A scan's thousands of columns are left out, unless another model has them.
        unscanned = {name for formula in (terms.formulas | terms.scans).values() for name in formula.columns}
        unscanned |= {variable.column for variables in terms.subgroups.values() for variable in variables}
        in_fits = [name for name in terms.in_models if name in unscanned]
        chosen = list(map(Variable, _default_variables(results, in_fits)))
    # Before the laboratory has answered, the members have no measurements.
    return Table1(in_parallel(comparison, [one for one in chosen if one.column in values]), weight is not None)


def check_table1(study: AnyStudy, members: Members) -> None:
    """Raise an InputError if a function in `table1` does not suit the data. This is called before the long fits."""
    for variable in parse_terms(study).table1 if study.report.table1 else ():
        if variable.function and variable.column in members.values:
            in_levels(variable, members.values[variable.column], members)


def table1_rows(results: StudyResults) -> Iterator[dict[str, Any]]:
    """Yield the rows of table1.csv."""
    for one in results.once(table1).comparisons:
        groups, rows = (one.cases, one.controls), list[tuple[str | None, str, list[Any]]]()
        for level in one.cases.levels:
            rows.append((level, "n", [group.levels[level] for group in groups]))
            rows.append((level, "percent", [100 * group.shares[level] for group in groups]))
        if not one.cases.levels:
            rows.append((None, "n", [group.size - group.missing for group in groups]))
        for k, name in enumerate(SummaryStatistics._fields if one.kind in ("numbers", "dates") else ()):
            rows.append((None, name, [group.numbers and group.numbers[k] for group in groups]))
        for of_level, statistic, (cases, controls) in [*rows, (None, "missing", [group.missing for group in groups])]:
            smd = None if statistic == "missing" else one.standardized_difference(of_level)
            numbers = {"cases": cases, "controls": controls, "smd": smd}
            yield {"variable": one.name, "level": of_level, "statistic": statistic, **numbers}


def _default_variables(results: StudyResults, in_models: list[str]) -> list[str]:
    """List age, the matching variables and the models' variables, and any others that are not mere steps to those."""
    study, computed, available = results.study, results.manifest["computed"], results.members.values.columns
    age = [name for name in (AGE, INDEX_AGE) if name in available and results.members.values[name].count()][:1]
    # Age says more than the date of birth.
    birth = study.cohort.birth if age and isinstance(study, Study) else None
    matched = [*study.sampling.match, *study.sampling.caliper, *filter(None, [study.sampling.counter_match])]
    steps = {name for inputs in computed.values() for name in inputs}
    others = [name for name in (*study.exposures, *(() if study.models else study.derived)) if name not in steps]
    names = [*(name for name in matched if name != birth), *in_models, *others]
    id_column = study.cohort.id if isinstance(study, Study) else study.matched.id
    return list(dict.fromkeys([*age, *(name for name in names if name != id_column and not is_internal(name))]))


def _plain(column: pl.Series) -> pl.Series:
    """Convert true and false to 1 and 0, and drop any time of day."""
    column = to_float64(column.cast(pl.Int8) if column.dtype == pl.Boolean else column)
    return column.dt.date() if is_dated(column) else column


def in_levels(variable: Variable, column: pl.Series, members: Members) -> tuple[Variable, pl.Series, list[str]]:
    """Apply factor(), cut() or quantile(). Return the completed variable, each row's level, and all levels."""
    with under_key("report.table1"):
        variable = with_statistics(variable, members.values_among)
        coding = code_variable(variable, column, np.zeros(len(column), np.bool_), None)
    codes = Classification((variable,), [coding], []).codes(column.to_frame())
    names = pl.Series(column.name, coding.levels, pl.String).gather(pl.Series(codes).replace(-1, None))
    return variable, names, [coding.levels[k] for k in coding.order]


def _kind_of(column: pl.Series, is_factor: bool, person: Integers) -> tuple[str, list[Any]]:
    """Choose the kind of summary that suits a column's values. Also list its levels, if it is shown by level."""
    if column.dtype == pl.Date:
        return "dates", []
    is_category = is_factor or not column.dtype.is_numeric()
    max_levels = MAX_LEVELS if is_category else min(_MAX_NUMERIC_LEVELS, _level_limit(person))
    values = column.head(1_000).drop_nulls().unique()
    values = column.drop_nulls().unique() if len(values) <= max_levels else values
    if len(values) <= max_levels and not column.dtype.is_nested():
        return "levels", values.sort().to_list()
    return "many" if is_category else "numbers", []


def _summarize_column(
    column: pl.Series, rows: Flags, weights: Floats | None, kind: str, levels: list[Any], can_be_shown: bool
) -> ColumnSummary:
    """Summarize these rows of a column. `weights` has an entry for each of them."""
    subset, counts, shares = column.filter(rows), dict[str, int](), dict[str | None, float]()
    for level in (*levels, None):
        marks = subset.is_null() if level is None else subset.eq_missing(level)
        count, name = int(marks.sum()), None if level is None else level_name(level)
        shares[name] = (
            count / max(len(subset), 1) if weights is None else weights[marks.to_numpy()].sum() / weights.sum()
        )
        counts |= {} if name is None else {name: count}
    numbers = None
    if kind in ("numbers", "dates") and subset.count():
        known = None if weights is None else weights[subset.is_not_null().to_numpy()]
        numbers = _summarize(as_floats(subset.drop_nulls()), known)
    return ColumnSummary(len(subset), subset.null_count(), counts, shares, numbers, can_be_shown)


@np.errstate(all="ignore")
def _summarize(values: Floats, weights: Floats | None) -> SummaryStatistics:
    """Compute the mean, the standard deviation and the quartiles, which are of type 7 if there are no weights."""
    if weights is None or len(values) == 1:
        sd = float(values.std(ddof=1)) if len(values) > 1 else math.nan
        return SummaryStatistics(float(values.mean()), sd, *np.quantile(values, [0.5, 0.25, 0.75]).tolist())
    mean, sd = float(np.average(values, weights=weights)), float(np.cov(values, aweights=weights) ** 0.5)
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return SummaryStatistics(mean, sd, *np.interp([0.5, 0.25, 0.75], below / weights.sum(), values[order]).tolist())


def _has_many_short_sets(counts: Mapping[str, int]) -> bool:
    """Return whether there are some controls, but many sets have too few or none."""
    short = counts["short_sets"] + counts["cases_without_control"]
    return counts["controls"] > 0 and short > _MAX_SHORT_SETS * counts["sets"]


def _control_weights(draw: Draw, stratum: Integers, surrogate: pl.Series | None) -> Floats | None:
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


def _balanced_sets(draw: Draw) -> tuple[Flags, Floats]:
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


def _has_enough_people(column: pl.Series, rows: Flags, person: Integers, number: int) -> bool:
    """Return whether at least `number` different people have a value in these rows."""
    people = person[rows & column.is_not_null().to_numpy()]
    # The first rows usually settle it.
    return len(np.unique(people[: 100 * number])) >= number or len(np.unique(people)) >= number
