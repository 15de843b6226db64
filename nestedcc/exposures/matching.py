"""Matching on exposures and derived values, as they stand at each set's time."""

from dataclasses import replace

import numpy as np

from nestedcc.cohort.attrition import Step
from nestedcc.cohort.matching import matching_strata, read_calipers
from nestedcc.cohort.spells import Cohort
from nestedcc.exposures.covariates import Covariates
from nestedcc.study.schema import Matching


def match_over_time(cohort: Cohort, covariates: Covariates, matching: Matching) -> Cohort:
    """The cohort in pieces, each in one stratum. Whoever changes stratum leaves one and enters another."""
    pieces, parent, values = covariates.over_time(cohort.spells, [*matching.match, *matching.caliper])
    pieces = replace(pieces, stratum=matching_strata(values, matching.match), calipers=read_calipers(values, matching))
    empty = np.logical_or.reduce([pieces.stratum < 0, *(np.isnan(caliper.values) for caliper in pieces.calipers)])
    if not empty.any():
        return replace(cohort, spells=pieces)
    kept = np.flatnonzero(~empty)
    pieces = pieces.take(kept)
    rows, people = (int(np.count_nonzero(np.bincount(numbers))) for numbers in (parent[kept], pieces.person))
    steps = [*cohort.attrition, Step("Empty matching value at the time", rows, people, int(pieces.is_case.sum()))]
    return replace(cohort, spells=pieces, attrition=steps)
