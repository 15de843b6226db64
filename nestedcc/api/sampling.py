"""Sample controls from a data frame or a file, without a study file."""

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
from nestedcc.study.cohort_keys import FollowUp, TimeScale
from nestedcc.study.designs import DEFAULT_DESIGN
from nestedcc.study.keys import Keys, from_arguments
from nestedcc.study.sampling_keys import DesignName, Sampling, SamplingTies, with_surrogate
from nestedcc.study.schema import Study
from nestedcc.study.values import Seed, Text


class _DrawKeys(Keys):
    """The arguments that `sample` requires and checks, besides those for follow-up and sampling."""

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
    """Draw controls from a cohort, by risk-set (incidence density) sampling or by another design.

    Every argument but `frame` is the study file's key of the same name, and gives the same sets. A warning counts the
    rows that are left out by the rules that define follow-up.

    Args:
        frame: A polars, pandas or Arrow data frame, or the path of a file, with a row for each person or spell.
        id: The column that identifies a person. Several rows with the same id are that person's spells.
        exit: The column with the end of follow-up, or several columns, of which the earliest value is used.
        seed: A whole number that fixes the random draw.
        controls: The number of controls for each case, or "all". It is required, except that the counter-matched and
            case-cohort designs do not take it.
        design: "risk-set" (the default), "counter-matched", "case-cohort", "cumulative" or "person-time".
        counter_match: For counter-matching, the surrogate: the column from each of whose levels members are drawn.
        per_level: For counter-matching, the number of members from each level of the surrogate.
        subcohort: For a case-cohort study, the subcohort's size as a fraction or a count, or the 0/1 column that marks
            a subcohort that is already drawn.
        entry: The column with the start of follow-up, for delayed entry (left truncation), or several columns, of which
            the latest value is used. The default is 0 or, with dates, `start`.
        event: The column that says whether follow-up ended in the outcome. Give either this or `event_date`.
        event_date: The column with the time of the outcome, which is missing for those without one.
        match: The column or columns in which a control must equal the case.
        caliper: For each of some columns, the greatest allowed distance between a control and the case, as a number or
            as a duration such as "2y".
        ties: The rule for cases at the same time in the same stratum. With "separate", each has its own set and can be
            a control for the others. With "exclude", each has its own set and cannot. With "pool", they share one set.
        time_scale: The time scale of the risk sets: "calendar", "age" or "follow-up".
        birth: The column with the time of birth, which is the zero of the age scale.
        origin: The column with the zero of the follow-up scale. The default is each person's first entry.
        start: The first date or time of the study period.
        end: The last date or time of the study period. It also ends any follow-up that has no exit.
        washout: How long after `observed_from` a person is first at risk.
        observed_from: The column with the time at which a person's records begin. The default is the first `entry`
            column.
        at_risk_on_entry: Whether a person is at risk at the exact time of entry.

    Returns:
        A polars DataFrame with a row for each member (case or control) of each set. It has the columns of sets.parquet,
            followed by the columns of `frame`.

    Raises:
        InputError: If an argument or the data cannot be used.

    Example:
        Five people are at risk when the first case occurs, and three when the second does. Each case gets two controls:

        >>> import nestedcc as ncc
        >>> import polars as pl
        >>> people = pl.DataFrame({"id": [1, 2, 3, 4, 5], "exit": [2, 3, 5, 8, 9], "died": [1, 0, 1, 0, 0]})
        >>> sets = ncc.sample(people, id="id", exit="exit", event="died", controls=2, seed=1)
        >>> sets["is_case"].to_list()
        [1, 0, 0, 1, 0, 0]
        >>> sets.filter(is_case=1).select("set_id", "person_id", "n_at_risk").rows()
        [(1, 1, 5), (2, 3, 3)]
    """
    seed = _DrawKeys.checked(id=id, seed=seed).seed
    sampling, follow_up = from_arguments(Sampling, locals()), from_arguments(FollowUp, locals())
    table = open_frame(frame, follow_up, with_surrogate(sampling), [subcohort] if isinstance(subcohort, str) else [])
    study = Study(seed=seed, cohort={"path": "the frame", **follow_up.model_dump()}, sampling=sampling)
    pipeline = Pipeline(InMemoryBackend(Inputs(study, fits_models=False, measured=False, frame=table)))
    cohort = pipeline.cohort.cohort
    warn_about_losses(cohort.attrition)
    if alone := pipeline.counts["cases_without_control"]:
        hint = "Each such case stays in the sets, but contributes nothing to a fit."
        warn("cases_without_control", hint, alone=alone, cases=pipeline.counts["cases"])
    # The members get all of the frame's columns as they were given, and not only the study's variables.
    members = members_of(cohort, pipeline.draw)
    values = take_rows(cohort.frame.with_columns(table.as_given), table.names, members.spells.row)
    return replace(members, values=pl.DataFrame(values)).as_sets()
