"""Decide which pull lists a command writes for the laboratory."""

import numpy as np
import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.pipeline.inputs import Inputs
from nestedcc.sampling.pull_list import first_pull_lists, in_small_groups, pull_list
from nestedcc.study.designs import DESIGNS


def pull_lists(inputs: Inputs, members: Members, sets: pl.DataFrame, others: pl.Series) -> dict[str, pl.DataFrame]:
    """Make the first pull lists for `sample`. For `run`, list the people who are still to be measured, if any.

    `others` are the ids of people who must be measured although they may be in no set.
    """
    sampling, seed, is_reserve = inputs.study.sampling, inputs.study.seed, members.draw.is_reserve
    size = sampling.batch_size
    if not DESIGNS[sampling.design].in_risk_sets and (members.replacements or not inputs.fits_models):
        sets = in_small_groups(sets, members.draw.is_first_choice, size)
    if inputs.fits_models:
        pending = _to_pull_next(members, sets)
        return {"pull_list_next": pull_list(pending, seed, size)} if len(pending) else {}
    others = others.filter(~others.is_in(sets["person_id"].filter(members.draw.is_first_choice).implode()))
    extra = pl.DataFrame({"set_id": sets["set_id"].to_numpy().max() + 1 + np.arange(len(others)), "person_id": others})
    is_reserve = None if is_reserve is None else np.append(is_reserve, np.zeros(len(others), np.bool_))
    return first_pull_lists(pl.concat([sets.select(extra.columns), extra]), is_reserve, seed, size)


def _to_pull_next(members: Members, sets: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of the sets whose measurements some model still needs, and warn if there are any."""
    is_pending = np.zeros(sets.height, np.bool_)
    for replacements in members.replacements.values():
        is_pending |= replacements.to_pull
    if len(rows := sets.filter(is_pending)):
        outside, caveat = members.measurement_counts["not_in_a_set"], ""
        if outside:
            caveat = (
                f" But they have {counted(outside, 'row')} for people in no set. If the data or the seed have changed "
                "since the sample was drawn, name its folder as sets under [sampling]."
            )
        hint = "pull_list_next.csv says whom to pull. For a sample that cannot be had, add a row with empty values."
        warn("measurements_incomplete", hint + caveat, "measurements", people=rows["person_id"].n_unique())
    return rows
