"""Match on time-dependent exposures and derived variables, using their values at each set's time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Rule, Step
from nestedcc.cohort.matching import matching_strata, read_calipers, strata_of
from nestedcc.cohort.spells import Cohort
from nestedcc.exposures.covariates import Covariates
from nestedcc.study.sampling_keys import Matching


def match_over_time(cohort: Cohort, covariates: Covariates, matching: Matching) -> Cohort:
    """Split the cohort's spells into pieces that each belong to one stratum.

    A person whose matching values change leaves one stratum and enters another. A piece with a missing matching value
    is removed, and is counted in the attrition table.
    """
    names = [*matching.match, *matching.caliper]
    pieces, parent = covariates.split(cohort.spells, names)
    values = covariates.of_pieces(pieces, names)
    pieces = replace(pieces, stratum=matching_strata(values, matching.match), calipers=read_calipers(values, matching))
    missing = np.logical_or.reduce([pieces.stratum < 0, *(np.isnan(caliper.values) for caliper in pieces.calipers)])
    if not missing.any():
        return replace(cohort, spells=pieces)
    kept = np.flatnonzero(~missing)
    pieces = pieces.take(kept)
    rows, people = (int(np.count_nonzero(np.bincount(numbers))) for numbers in (parent[kept], pieces.person))
    rule = Rule.NO_MATCHING_VALUE_THEN
    step = Step(rule.value, rows, people, int(pieces.is_case.sum()), rule=rule)
    return replace(cohort, spells=pieces, attrition=[*cohort.attrition, step])


def with_surrogate_levels(cohort: Cohort, values: pl.DataFrame, match: Sequence[str], surrogate: str) -> Cohort:
    """Prepare a cohort for counter-matching, by taking the surrogate out of its strata and storing it separately.

    The strata of `cohort` include the surrogate. `values` has a row for each spell.
    """
    return replace(cohort, spells=replace(cohort.spells, stratum=strata_of(values, match)), surrogate=values[surrogate])
