"""Fitting a model to a frame."""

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
from nestedcc.models.unconditional import fit_unconditional
from nestedcc.reading.names import require_column
from nestedcc.reading.uses import Use, merged
from nestedcc.study.model_keys import EFRON_WITH_CALIPERS, Compare, CoxTies, Model
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import FollowUp, TimeScale


def clogit(
    frame: Any,
    formula: str,
    *,
    case: str = "is_case",
    set: str = "set_id",
    weights: str | None = None,
    penalty: Literal["firth"] | None = None,
    interval: Literal["wald", "profile"] = "wald",
    level: float = 0.95,
) -> Fit:
    """Conditional logistic regression, by the exact likelihood for any numbers of cases and controls.

    A row with an empty value is left out, as is a set that then lacks a case or a control; see `Fit.counts`.
    For counter-matched sets, `weights` names their column of weights, whose log is then an offset.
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
    """Logistic regression, with an intercept for each of the `strata`. The intercepts are fitted, but not reported.

    With `cluster`, a column that says which rows belong together, the variance is robust.
    """
    level = Model.checked(formula=formula, level=level).level
    keys, parsed = FitKeys.checked(case=case, strata=strata, cluster=cluster), parse_formula(formula)
    _, members, stratum, is_case = read_matched(
        frame, parsed, case, dict.fromkeys(keys.strata, "strata"), None, cluster
    )
    rows = np.flatnonzero(stratum >= 0)
    design, clusters = (
        ModelMatrix(parsed, members, rows, is_case[rows]),
        None if cluster is None else _clusters(members, cluster),
    )
    everyone = np.arange(members.height)
    return warn_if_rows_left_out(
        fit_unconditional(members, design, everyone, stratum, is_case, "odds ratio", Inference(level), cluster=clusters)
    )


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
    """Cox regression on a whole cohort: the estimate that `controls="all"` would give.

    `strata` and `caliper` narrow each risk set as `match` and `caliper` do in `sample`. With `id`, rows
    of one person are spells, followed to the first outcome; without it, each row stands alone, as in R.

    `weights` and `cluster` name columns. As in R, the variance is robust if there is a cluster, or if a weight is
    not a whole number; by default each person is a cluster.
    """
    level = Model.checked(formula=formula, level=level).level
    ties = Compare.checked(ties=ties).ties
    matching = Matching.checked(match=strata, caliper=caliper)
    FitKeys.checked(weights=weights, cluster=cluster)
    if ties == "efron" and matching.caliper:
        raise InputError(EFRON_WITH_CALIPERS)
    follow_up = FollowUp.from_arguments(locals())
    parsed = parse_formula(formula)
    further = {name: key for key, name in (("weights", weights), ("cluster", cluster)) if name is not None}
    table = open_frame(frame, follow_up, matching, [*parsed.columns, *further])
    for name in matching.match:
        require_column(name, table.names, "strata")
    uses = merged(parsed.uses, {name: Use.NUMBER if name == weights else Use.ID for name in further})
    cohort = cohort_of(table, follow_up, matching, dict.fromkeys(parsed.columns, "The formula") | further, uses)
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
    design = ModelMatrix(parsed, cohort.frame, spells.row, spells.is_case)
    return warn_if_rows_left_out(
        fit_cox(cohort.frame, design, RiskSets(spells), ties, Inference(level), weighting, variance)
    )


def _clusters(frame: pl.DataFrame, name: str) -> Integers:
    if frame[name].has_nulls():
        raise InputError(
            f"cluster names {name!r}, which is empty in {counted(frame[name].null_count(), 'row')}. Fill it in."
        )
    return strata_of(frame, [name])
