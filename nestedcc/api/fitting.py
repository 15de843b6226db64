"""Fit a regression model to a data frame or a file, without a study file."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from nestedcc.cohort.frames import cohort_of, open_frame
from nestedcc.cohort.matching import strata_of
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.commands.fit import FitKeys, fit_matched, read_matched, read_weights, warn_if_rows_left_out
from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.models.cox import Weights, clustered, fit_cox
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.formula import parse_formula
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.term_warnings import warn_about_terms
from nestedcc.models.unconditional import fit_unconditional
from nestedcc.reading.names import require_column
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.study.cohort_keys import FollowUp, TimeScale
from nestedcc.study.keys import from_arguments
from nestedcc.study.model_keys import EFRON_WITH_CALIPERS, Compare, CoxTies, Model
from nestedcc.study.sampling_keys import Matching


def clogit(
    frame: Any,
    formula: str,
    *,
    case: str = "is_case",
    set: str | Sequence[str] = "set_id",
    weights: str | None = None,
    penalty: Literal["firth"] | None = None,
    interval: Literal["wald", "profile"] = "wald",
    level: float = 0.95,
) -> Fit:
    """Fit conditional logistic regression to matched sets.

    The exact conditional likelihood is used, for any numbers of cases and controls in a set. A row with a missing value
    is left out, and so is a set that then has no case or no control. `Fit.counts` gives their numbers.

    Args:
        frame: A polars, pandas or Arrow data frame, or the path of a file, with a row for each member of a set.
        formula: The terms of the model, such as "exposed + factor(smoking) + spline(bmi, 4)".
        case: The column that is 1 for a case and 0 for a control.
        set: The column that identifies each row's matched set, or several columns that do so together.
        weights: For counter-matched sets, the column of sampling weights. Their log is used as an offset.
        penalty: "firth" to apply Firth's penalty, for sparse data.
        interval: "wald" for Wald confidence intervals, or "profile" for profile likelihood intervals.
        level: The confidence level.

    Returns:
        The fitted model. Its ratios are odds ratios. They estimate rate ratios (hazard ratios) if the sets were drawn
            by risk-set (incidence density) sampling.

    Raises:
        InputError: If an argument or the data cannot be used.

    Example:
        The `infert` data, with the same results as `clogit` in R:

        >>> import nestedcc as ncc
        >>> fit = ncc.clogit("tests/data/infert.csv", "spontaneous + induced", case="case", set="stratum")
        >>> fit.table()["ratio"].round(2).to_list()
        [7.29, 4.09]
    """
    return fit_matched(frame, formula, case, set, weights, penalty=penalty, interval=interval, level=level)


def logistic(
    frame: Any,
    formula: str,
    *,
    case: str = "is_case",
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    level: float = 0.95,
) -> Fit:
    """Fit unconditional logistic regression, with an intercept for each stratum.

    The intercepts are fitted, but not reported. A row with a missing value is left out, and so is a stratum that has
    only cases or only controls. `Fit.counts` gives the numbers of rows.

    Args:
        frame: A polars, pandas or Arrow data frame, or the path of a file.
        formula: The terms of the model, such as "exposed + factor(smoking) + spline(bmi, 4)".
        case: The column that is 1 for a case and 0 for a control.
        strata: The column or columns that define the strata. By default there is a single intercept.
        cluster: A column that identifies groups of rows that are not independent. If it is given, the variance is
            robust (a sandwich estimate).
        level: The confidence level.

    Returns:
        The fitted model. Its ratios are odds ratios.

    Raises:
        InputError: If an argument or the data cannot be used.

    Example:
        Of 40 cases 30 are exposed, and of 60 controls 20 are. So the odds ratio is (30 / 10) / (20 / 40):

        >>> import nestedcc as ncc
        >>> import polars as pl
        >>> exposed = [1] * 30 + [0] * 10 + [1] * 20 + [0] * 40
        >>> people = pl.DataFrame({"is_case": [1] * 40 + [0] * 60, "exposed": exposed})
        >>> ncc.logistic(people, "exposed").table()["ratio"].round(2).to_list()
        [6.0]
    """
    level = Model.checked(formula=formula, level=level).level
    keys, parsed = FitKeys.checked(case=case, strata=strata, cluster=cluster), parse_formula(formula)
    groups = dict.fromkeys(keys.strata, "strata")
    data, stratum, is_case = read_matched(frame, parsed, case, groups, None, cluster)
    rows, all_rows = np.flatnonzero(stratum >= 0), np.arange(data.height)
    matrix = ModelMatrix(parsed, data, rows, is_case[rows])
    warn_about_terms(matrix, data)
    clusters = None if cluster is None else _clusters(data, cluster)
    fit = fit_unconditional(
        data, matrix, all_rows, stratum, is_case, "odds ratio", Inference(level, joint_tests="terms"), cluster=clusters
    )
    return warn_if_rows_left_out(fit)


def cox(
    frame: Any,
    formula: str,
    *,
    exit: str | Sequence[str],
    entry: str | Sequence[str] | None = None,
    event: str | None = None,
    event_date: str | None = None,
    strata: str | Sequence[str] | None = None,
    caliper: Mapping[str, float | str] | None = None,
    ties: CoxTies = "breslow",
    id: str | None = None,
    time_scale: TimeScale = "calendar",
    birth: str | None = None,
    origin: str | None = None,
    at_risk_on_entry: bool = False,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
) -> Fit:
    """Fit a Cox proportional hazards model to a whole cohort.

    With Breslow's method for ties, this gives the estimate that sampling with `controls="all"` would give. As in R, the
    variance is robust if `cluster` is given, or if any weight is not a whole number.

    Args:
        frame: A polars, pandas or Arrow data frame, or the path of a file, with a row for each person or spell.
        formula: The terms of the model, such as "exposed + factor(smoking) + spline(bmi, 4)".
        exit: The column with the end of follow-up, or several columns, of which the earliest value is used.
        entry: The column with the start of follow-up, for delayed entry (left truncation), or several columns, of which
            the latest value is used. If times are numbers, the default is 0.
        event: The column that says whether follow-up ended in the outcome. Give either this or `event_date`.
        event_date: The column with the time of the outcome, which is missing for those without one.
        strata: The column or columns in which everyone in a risk set must equal the case, like `match` in `sample`.
        caliper: For each of some columns, the greatest distance from the case that is allowed in its risk set, as in
            `sample`.
        ties: The method for tied event times, "breslow" or "efron". Efron's method cannot be used with calipers.
        id: The column that identifies a person. With it, a person's rows are spells, and follow-up ends at the first
            outcome. Without it, each row is treated separately, as in R.
        time_scale: The time scale of the risk sets: "calendar", "age" or "follow-up".
        birth: The column with the time of birth, which is the zero of the age scale.
        origin: The column with the zero of the follow-up scale. The default is each person's first entry.
        at_risk_on_entry: Whether a person is at risk at the exact time of entry.
        weights: The column with each row's weight. A row whose weight is zero or missing is left out.
        cluster: The column that identifies the clusters for a robust variance. By default each person is a cluster.
        level: The confidence level.

    Returns:
        The fitted model. Its ratios are rate ratios (hazard ratios).

    Raises:
        InputError: If an argument or the data cannot be used.

    Example:
        The Stanford heart transplant data, in which transplant is time-dependent. R's `coxph` gives the same
            coefficients with Breslow's method:

        >>> import nestedcc as ncc
        >>> formula = "age + year + surgery + transplant"
        >>> fit = ncc.cox("tests/data/heart.csv", formula, id="id", entry="start", exit="stop", event="event")
        >>> fit.coef.round(3).tolist()
        [0.027, -0.146, -0.636, -0.012]
    """
    level = Model.checked(formula=formula, level=level).level
    ties = Compare.checked(ties=ties).ties
    matching = Matching.checked(match=strata, caliper=caliper)
    FitKeys.checked(weights=weights, cluster=cluster)
    if ties == "efron" and matching.caliper:
        raise InputError(EFRON_WITH_CALIPERS)
    follow_up = from_arguments(FollowUp, locals())
    parsed = parse_formula(formula)
    extra = {name: key for key, name in (("weights", weights), ("cluster", cluster)) if name is not None}
    table = open_frame(frame, follow_up, matching, [*parsed.columns, *extra])
    for name in matching.match:
        require_column(name, table.names, "strata")
    uses = merge_uses(parsed.uses, {name: Use.NUMBER if name == weights else Use.ID for name in extra})
    cohort = cohort_of(table, follow_up, matching, dict.fromkeys(parsed.columns, "The formula") | extra, uses)
    spells, weighting, variance = cohort.spells, None, None
    if weights is not None:
        weight = read_weights(cohort.frame[weights].gather(spells.row), may_be_zero=True)
        if not (kept := weight > 0).all():
            warn("rows_left_out.weight", rows=int((~kept).sum()))
        spells, weighting = spells.take(np.flatnonzero(kept)), Weights(weight[kept], weight[kept])
        if not spells.is_case.any():
            raise InputError(f"No case has a weight above zero in {weights!r}. Check that column.")
        variance = clustered(spells.person) if (weight[kept] % 1).any() else None
    if cluster is not None:
        variance = clustered(_clusters(cohort.frame.select(cluster)[spells.row], cluster))
    matrix = ModelMatrix(parsed, cohort.frame, spells.row, spells.is_case)
    warn_about_terms(matrix, cohort.frame)
    fit = fit_cox(
        cohort.frame, matrix, RiskSets(spells), ties, Inference(level, joint_tests="terms"), weighting, variance
    )
    return warn_if_rows_left_out(fit)


def _clusters(frame: pl.DataFrame, name: str) -> Integers:
    """Number the clusters that this column defines, or raise an InputError if it has missing values."""
    if missing := frame[name].null_count():
        raise InputError(f"cluster names {name!r}, which is missing in {counted(missing, 'row')}. Fill it in.")
    return strata_of(frame, [name])
