"""Fitting a model to a frame."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from nestedcc.cohort.frames import cohort_of, open_frame
from nestedcc.cohort.matching import strata_of
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.models.codings import check_numeric, numbers_of
from nestedcc.models.conditional import fit_conditional
from nestedcc.models.cox import Weights, clustered, fit_cox
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula, parse_formula
from nestedcc.models.model_matrix import Design
from nestedcc.models.unconditional import fit_unconditional
from nestedcc.reading.names import require_column
from nestedcc.reading.tables import Table, open_table
from nestedcc.reading.uses import Use, merged
from nestedcc.reading.values import as_flags
from nestedcc.study.keys import Keys
from nestedcc.study.schema import (
    EFRON_WITH_CALIPERS,
    Compare,
    CoxTies,
    FollowUp,
    Matching,
    Model,
    TimeScale,
)
from nestedcc.study.values import Names, Text


class _SetKeys(Keys):
    case: Text = Field(description="the column that marks the cases")
    set: Text = Field(description="the column that names each row's set")


class _FitKeys(Keys):
    case: Text | None = None
    strata: Names = ()
    weights: Text | None = None
    cluster: Text | None = None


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
    model = Model.checked(formula=formula, level=level, penalty=penalty, interval=interval)
    _SetKeys.checked(case=case, set=set)
    _FitKeys.checked(weights=weights)
    parsed = parse_formula(formula)
    table, members, sets, is_case = _matched(frame, parsed, case, {set: "set"}, weights)
    if weights is None and not parsed.offsets:
        _question_design(table, sets, is_case)
    rows = np.flatnonzero(sets >= 0)
    design, inference = (
        Design(parsed, members, rows, is_case[rows]),
        Inference(model.level, bool(penalty), interval == "profile"),
    )
    weight = None if weights is None else _weights(members[weights], may_be_zero=False)
    return _announced(fit_conditional(members, design, sets, is_case, "odds ratio", inference, weight))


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
    keys, parsed = _FitKeys.checked(case=case, strata=strata, cluster=cluster), parse_formula(formula)
    _, members, stratum, is_case = _matched(frame, parsed, case, dict.fromkeys(keys.strata, "strata"), None, cluster)
    rows = np.flatnonzero(stratum >= 0)
    design, clusters = (
        Design(parsed, members, rows, is_case[rows]),
        None if cluster is None else _clusters(members, cluster),
    )
    everyone = np.arange(members.height)
    return _announced(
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
    _FitKeys.checked(weights=weights, cluster=cluster)
    if ties == "efron" and matching.caliper:
        raise InputError(EFRON_WITH_CALIPERS)
    follow_up = FollowUp.checked(
        id=id,
        entry=entry,
        exit=exit,
        event=event,
        event_date=event_date,
        time_scale=time_scale,
        birth=birth,
        origin=origin,
        at_risk_on_entry=at_risk_on_entry,
    )
    parsed = parse_formula(formula)
    further = {name: key for key, name in (("weights", weights), ("cluster", cluster)) if name is not None}
    table = open_frame(frame, follow_up, matching, [*parsed.columns, *further])
    for name in matching.match:
        require_column(name, table.names, "strata")
    uses = merged(parsed.uses, {name: Use.NUMBER if name == weights else Use.ID for name in further})
    cohort = cohort_of(table, follow_up, matching, dict.fromkeys(parsed.columns, "The formula") | further, uses)
    spells, weighting, variance = cohort.spells, None, None
    if weights is not None:
        weight = _weights(cohort.frame[weights].gather(spells.row), may_be_zero=True)
        if not (kept := weight > 0).all():
            warn(f"Left out for a weight that is empty or zero: {counted(int((~kept).sum()), 'row')}.")
        spells, weighting = spells.take(np.flatnonzero(kept)), Weights(weight[kept], weight[kept])
        if not spells.is_case.any():
            raise InputError(f"No case has a weight above zero in {weights!r}. Check that column.")
        variance = clustered(spells.person) if (weight[kept] % 1).any() else None
    if cluster is not None:
        variance = clustered(_clusters(cohort.frame.select(cluster)[spells.row], cluster))
    design = Design(parsed, cohort.frame, spells.row, spells.is_case)
    return _announced(fit_cox(cohort.frame, design, RiskSets(spells), ties, Inference(level), weighting, variance))


def _matched(
    frame: Any, formula: Formula, case: str, groups: Mapping[str, str], weights: str | None, cluster: str | None = None
) -> tuple[Table, pl.DataFrame, Integers, Flags]:
    """The table, its columns, each row's group or -1, and whether it is a case."""
    further = {name: key for key, name in (("weights", weights), ("cluster", cluster)) if name is not None}
    wanted = {**dict.fromkeys(formula.columns, "The formula"), case: "case", **groups, **further}
    table = open_table(frame, wanted)
    for name, user in wanted.items():
        require_column(name, table.names, user)
    kinds = {"set": Use.ID, "cluster": Use.ID, "strata": Use.CODE, "weights": Use.NUMBER}
    members = table.read(
        list(wanted), merged(formula.uses, {name: kinds[key] for name, key in {**groups, **further}.items()})
    )
    if members.is_empty():
        raise InputError("The data have no rows. Check that this is the right file, and that it is complete.")
    flags = as_flags(members[case], "Recode it, with 1 for a case and 0 for a control.")
    group = np.where(flags.is_null().to_numpy(), -1, strata_of(members, list(groups)))
    return table, members, group, flags.fill_null(False).to_numpy()


def _question_design(table: Table, sets: Integers, is_case: Flags) -> None:
    """Sets that nestedcc has drawn show by their weights whether a plain conditional fit is wrong for them."""
    if not {"draw", "n_at_risk", "weight"} <= set(table.names) or sets.min() < 0:
        return
    own = table.read(["n_at_risk", "weight"], {})
    if not all(dtype.is_numeric() for dtype in own.dtypes):
        return
    size, weight = (column.cast(pl.Float64).to_numpy() for column in own)
    if np.allclose(np.bincount(sets, weight)[sets], size) and (weight != (size / np.bincount(sets)[sets])).any():
        warn('These sets look counter-matched, and the estimates are then biased without weights="weight" (--weights).')
    elif np.allclose(np.bincount(sets, weight * ~is_case)[sets], size) and (weight[is_case] == 1).all():
        warn("These look like cases and a subcohort, for which a conditional fit is wrong. Fit them by nestedcc run.")


def _weights(column: pl.Series, may_be_zero: bool) -> Floats:
    check_numeric(column, "weights")
    weights = numbers_of(column)
    if (weights < 0).any() or (not may_be_zero and (weights == 0).any()):
        raise InputError(f"weights names {column.name!r}, which holds {np.nanmin(weights):g}. A weight is above zero.")
    return weights


def _clusters(frame: pl.DataFrame, name: str) -> Integers:
    if frame[name].has_nulls():
        raise InputError(
            f"cluster names {name!r}, which is empty in {counted(frame[name].null_count(), 'row')}. Fill it in."
        )
    return strata_of(frame, [name])


def _announced(fit: Fit) -> Fit:
    if empty := fit.counts["rows_with_empty_value"]:
        warn(f"Left out of the model for an empty value: {counted(empty, 'row')}.")
    return fit
