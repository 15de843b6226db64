"""Test a model's exposures for trend, nonlinearity, proportional hazards, interaction and heterogeneity.

Each test fits a variant of the model to the same members, and asks whether some of its coefficients are zero.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.cohort_model import Rows
from nestedcc.analysis.groupings import SUBTYPE, Grouping
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.models.classification import Classification
from nestedcc.models.codings import Coding, code_variable
from nestedcc.models.fit import joint_test
from nestedcc.models.formula import Term, Variable
from nestedcc.models.joint_tests import ChiSquare, wald_test
from nestedcc.reading.quantities import as_floats
from nestedcc.study.built_in_names import internal_name
from nestedcc.study.estimators import COX

_TIME = Variable(internal_name("time"))
_MIN_LEVELS_FOR_TREND = 3


def exposure_tests(analysis: Analysis) -> Iterator[dict[str, Any]]:
    """Yield a row for each test that applies to each of the model's exposures on its own."""
    with_trend = exposures_with_trend(analysis)
    for exposure in analysis.spec.exposures:
        if exposure in with_trend:
            yield _trend(analysis, exposure).as_row("trend", exposure.column)
        if exposure.function == "spline" and exposure.numbers[0] > 1:
            yield _nonlinearity(analysis, exposure).as_row("nonlinearity", exposure.column)
        if analysis.spec.regression is COX:
            yield _proportional_hazards(analysis, exposure).as_row("proportional hazards", exposure.column)


def exposures_with_trend(analysis: Analysis) -> list[Variable]:
    """List the exposures whose levels have an order. Raise an InputError if `trend` is given, but none has."""
    spec, trend = analysis.spec, analysis.spec.keys.trend

    def is_ordered(exposure: Variable) -> bool:
        coding = analysis.matrix.codings[exposure]
        # The levels of a status run from never to current, but whether that is a dose is for the user to say.
        is_status = trend == "rank" and bool(spec.variables.levels(exposure.column))
        return (coding.is_ordinal or is_status) and len(_ranked_levels(coding, trend)) >= _MIN_LEVELS_FOR_TREND

    ordered = [] if trend == "none" else list(filter(is_ordered, spec.exposures))
    if not ordered and trend in ("rank", "median"):
        raise InputError(
            f'trend = "{trend}" needs an exposure with at least three levels that have an order: quantile(), cut(), or '
            "factor() of numbers. Text has no order, so number its levels under [columns] and name them in [labels]."
        )
    return ordered


def interaction_test(grouping: Grouping) -> dict[str, Any]:
    """Test that the exposures have the same ratios in every subgroup."""
    analysis, group = grouping.analysis, grouping.variable
    tested = [(exposure, group) for exposure in analysis.spec.exposures]
    terms = with_main_effect(analysis.matrix.terms, group)
    return _test(analysis, terms, tested, {group: grouping.coding}).as_row("interaction", group.column)


def with_main_effect(terms: Iterable[Term], group: Variable) -> list[Term]:
    """Give the subgroups a main effect. It replaces any term that has the same column as one number or as a factor."""
    name, is_plain = group.column, group.function == "factor" and group.empty is None

    def is_replaced(variable: Variable) -> bool:
        return variable == group or (is_plain and variable.column == name and variable.function in (None, "factor"))

    return [(group,), *(term for term in terms if len(term) > 1 or not is_replaced(term[0]))]


def heterogeneity_test(grouping: Grouping) -> dict[str, Any]:
    """Test that the exposures have the same ratios for every subtype. The other terms may differ between subtypes."""
    analysis, groups = grouping.analysis, pl.Series(SUBTYPE.column, range(len(grouping.coding.levels)))
    exposures = [(one,) for one in analysis.spec.exposures]
    coding = code_variable(SUBTYPE, groups, np.empty(0, bool), None)
    terms = [term if term in exposures else (*term, SUBTYPE) for term in analysis.matrix.terms]
    result = _test(analysis, terms, [(*term, SUBTYPE) for term in exposures], {SUBTYPE: coding}, SUBTYPE)
    return result.as_row("heterogeneity", grouping.variable.column)


def _test(
    analysis: Analysis,
    terms: Iterable[Term],
    tested: Sequence[Term],
    codings: Mapping[Variable, Coding],
    constant: Variable | None = None,
) -> ChiSquare:
    """Fit a model with the `terms` and the `tested` terms, and test the latter. The rest is as in `with_terms`."""
    matrix = analysis.matrix.with_terms([*terms, *tested], codings, constant)
    inference = replace(analysis.spec.inference, profile=False, joint_tests="all")
    return joint_test(analysis.variant(matrix, inference).fit_sample(), matrix.positions(*tested))


def _ranked_levels(coding: Coding, trend: str | None) -> list[int]:
    """List the levels that get a score, in order. That of missing values has a rank only if it is the reference."""
    return [k for k in coding.order if coding.levels[k] != coding.empty or (k == 0 and trend != "median")]


def _trend(analysis: Analysis, exposure: Variable) -> ChiSquare:
    """Compute the Wald test of a score in place of the levels. A level without a score keeps its coefficient."""
    coding, trend = analysis.matrix.codings[exposure], analysis.spec.keys.trend
    ranked, scores = _ranked_levels(coding, trend), np.zeros(len(coding.levels))
    scores[ranked] = _medians(analysis, exposure, ranked) if trend == "median" else np.arange(len(ranked))
    others = [k for k in coding.order if k not in ranked]

    def values(part: pl.Series) -> list[Floats]:
        assert coding.codes is not None
        codes = coding.codes(part)
        return [scores[codes], *((codes == k).astype(np.float64) for k in others)]

    score = replace(exposure, function="score")
    as_score = Coding(coding.label, [internal_name("score"), *(coding.names[k] for k in others)], values)
    terms = [(score,) if term == (exposure,) else term for term in analysis.matrix.terms]
    matrix = analysis.matrix.with_terms(terms, {score: as_score})
    fit = analysis.variant(matrix, replace(analysis.spec.inference, profile=False)).fit_sample()
    return wald_test(fit.coef, fit.covariance, matrix.positions((score,))[:1])


def _medians(analysis: Analysis, exposure: Variable, levels: list[int]) -> list[float]:
    """Compute the controls' median in each of these levels. A level without controls takes that of its cases."""
    classes, medians = Classification((exposure,), [analysis.matrix.codings[exposure]], []), dict[int, float]()
    for among in ("cases", "controls"):
        column = analysis.members.values_among(exposure.column, among).drop_nulls()
        codes, values = classes.codes(column.to_frame()), as_floats(column)
        medians |= {k: float(np.median(values[codes == k])) for k in levels if (codes == k).any()}
    return [medians.get(k, 0.0) for k in levels]


def _nonlinearity(analysis: Analysis, exposure: Variable) -> ChiSquare:
    """Compare the spline with a straight line. A linear term can replace the spline's first basis column."""
    spline, line = analysis.matrix.codings[exposure], Variable(exposure.column)
    codings = {
        line: Coding(line.column, [line.column], lambda part: [as_floats(part)]),
        exposure: Coding(spline.label, spline.names[1:], lambda part: spline.values(part)[1:]),
    }
    terms = [(line,) if term == (exposure,) else term for term in analysis.matrix.terms]
    return _test(analysis, terms, [(exposure,)], codings)


def _proportional_hazards(analysis: Analysis, exposure: Variable) -> ChiSquare:
    """Test the exposure's interaction with time: each set's own time or, for a fit of follow-up, early against late."""
    if analysis.spec.estimator.fits_sets:
        time = analysis.members.draw.time
        timed = analysis.variant(columns=[pl.Series(_TIME.column, time - np.median(time))])
    else:
        timed = analysis.variant(sample=_split_at_median(analysis.sample))
    coding = Coding(_TIME.column, [_TIME.column], lambda part: [as_floats(part)])
    return _test(timed, analysis.matrix.terms, [(exposure, _TIME)], {_TIME: coding}, _TIME)


def _split_at_median(rows: Rows) -> Rows:
    """Split follow-up at the median of the cases' times, and add a column that is 1 after it."""
    spells = rows.spells
    median = np.quantile(spells.stop[spells.is_case], 0.5, method="lower")
    spans = ((spells.start < median) | ((spells.start == median) & spells.on_entry)) & (median < spells.stop)
    parent = np.repeat(np.arange(len(spans)), 1 + spans)
    pieces, is_second = spells.take(parent), np.append(False, parent[1:] == parent[:-1])
    is_first = spans[parent] & ~is_second
    stop = np.where(is_first, median, pieces.stop)
    frame = rows.frame[pieces.row].with_columns(pl.Series(_TIME.column, stop > median))
    start, is_case = np.where(is_second, median, pieces.start), pieces.is_case & ~is_first
    on_entry, row = pieces.on_entry & ~is_second, np.arange(len(parent))
    return Rows(frame, replace(pieces, row=row, start=start, stop=stop, on_entry=on_entry, is_case=is_case))
