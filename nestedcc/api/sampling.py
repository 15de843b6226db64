"""Sampling from a frame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Literal

import polars as pl
from pydantic import Field

from nestedcc.analysis.members import members_of
from nestedcc.cohort.frames import open_frame, warn_about_losses
from nestedcc.core.diagnostics import warn
from nestedcc.core.take_rows import take_rows
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.study.designs import DEFAULT_DESIGN
from nestedcc.study.keys import Keys
from nestedcc.study.sampling_keys import DesignName, Sampling, SamplingTies, with_surrogate
from nestedcc.study.schema import FollowUp, Study, TimeScale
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
    design: DesignName = DEFAULT_DESIGN,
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
    sampling, follow_up = Sampling.from_arguments(locals()), FollowUp.from_arguments(locals())
    table = open_frame(frame, follow_up, with_surrogate(sampling), [subcohort] if isinstance(subcohort, str) else [])
    study = Study(seed=seed, cohort={"path": "the frame", **follow_up.model_dump()}, sampling=sampling)
    pipeline = Pipeline(InMemoryBackend(Inputs(study, fits_models=False, measured=False, frame=table)))
    cohort = pipeline.cohort.cohort
    warn_about_losses(cohort.attrition)
    if alone := pipeline.counts["cases_without_control"]:
        hint = "Each keeps its row, and adds nothing to a fit."
        warn("cases_without_control", hint, alone=alone, cases=pipeline.counts["cases"])
    # The members get all of the frame's columns as they were given, and not only the study's variables.
    members = members_of(cohort, pipeline.draw)
    values = take_rows(cohort.frame.with_columns(table.as_given), table.names, members.spells.row)
    return replace(members, values=pl.DataFrame(values)).as_sets()
