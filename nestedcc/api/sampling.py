"""Sampling from a frame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Literal

import polars as pl
from pydantic import Field

from nestedcc.cohort.frames import cohort_of, open_frame
from nestedcc.cohort.matching import counter_matched
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.reading.names import require_column
from nestedcc.sampling.designs import draw_sets
from nestedcc.sampling.sets import sets_table, values_of_members
from nestedcc.study.designs import DesignName
from nestedcc.study.keys import Keys
from nestedcc.study.schema import (
    FollowUp,
    Sampling,
    SamplingTies,
    TimeScale,
    with_surrogate,
)
from nestedcc.study.values import Seed, Text


class _DrawKeys(Keys):
    id: Text = Field(description="the column that identifies a person")
    seed: Seed = Field(description="a whole number that fixes the draw")


def sample(
    frame: Any,
    *,
    id: str,
    exit: str | Sequence[str],
    seed: int,
    controls: int | Literal["all"] | None = None,
    design: DesignName = "risk-set",
    counter_match: str | None = None,
    per_level: int | None = None,
    subcohort: float | str | None = None,
    entry: str | Sequence[str] | None = None,
    event: str | None = None,
    event_date: str | None = None,
    match: str | Sequence[str] | None = None,
    caliper: Mapping[str, float | str] | None = None,
    ties: SamplingTies = "separate",
    time_scale: TimeScale = "calendar",
    birth: str | None = None,
    origin: str | None = None,
    start: float | date | None = None,
    end: float | date | None = None,
    washout: float | str | None = None,
    observed_from: str | None = None,
    at_risk_on_entry: bool = False,
) -> pl.DataFrame:
    """Draw controls: by default from each case's risk set, or else by another `design`.

    `frame` is a polars, pandas or Arrow frame, or a path. The other arguments are the study file's keys
    of the same names, and give the same sets. The result has the columns of sets.parquet and then the
    frame's. Rows that the rules of time leave out are counted in a warning.
    """
    seed = _DrawKeys.checked(id=id, seed=seed).seed
    sampling = Sampling.checked(
        design=design,
        controls=controls,
        match=match,
        caliper=caliper,
        ties=ties,
        counter_match=counter_match,
        per_level=per_level,
        subcohort=subcohort,
    )
    follow_up = FollowUp.checked(
        id=id,
        entry=entry,
        exit=exit,
        event=event,
        event_date=event_date,
        time_scale=time_scale,
        birth=birth,
        origin=origin,
        start=start,
        end=end,
        washout=washout,
        observed_from=observed_from,
        at_risk_on_entry=at_risk_on_entry,
    )
    matching, marks = with_surrogate(sampling), [subcohort] if isinstance(subcohort, str) else []
    table = open_frame(frame, follow_up, matching, marks)
    for key, name in {"counter_match": counter_match, "subcohort": subcohort}.items():
        if isinstance(name, str):
            require_column(name, table.names, key)
    cohort = cohort_of(table, follow_up, matching, dict.fromkeys(table.names, "The frame"), {}, design != "case-cohort")
    if counter_match is not None:
        cohort = counter_matched(
            cohort, cohort.frame.select(matching.match)[cohort.spells.row], sampling.match, counter_match
        )
    draw = draw_sets(cohort, lambda: RiskSets(cohort.spells), sampling, seed)
    if alone := draw.counts()["cases_without_control"]:
        warn(f"No control was eligible for {counted(alone, 'case')}. Each keeps its row, and adds nothing to a fit.")
    as_given = replace(cohort, frame=cohort.frame.with_columns(table.as_given))
    return sets_table(cohort, draw, values_of_members(as_given, draw, table.names))
