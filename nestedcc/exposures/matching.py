"""Apply eligibility and matching that depend on values at each set's time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Rule, Step
from nestedcc.cohort.matching import matching_strata, read_calipers, strata_of
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.crossings import last_times
from nestedcc.exposures.pieces import Splitter
from nestedcc.study.built_in_names import ELIGIBLE
from nestedcc.study.sampling_keys import Matching


def keep_eligible(cohort: Cohort, covariates: Covariates) -> Cohort:
    """Keep the person-time in which `sampling.eligible` holds. A person may leave and come back."""
    pieces, _ = Splitter(covariates).split_exactly(cohort.spells, {ELIGIBLE: "sampling.eligible"})
    is_eligible = covariates.at(pieces, last_times(pieces), [ELIGIBLE])[ELIGIBLE].to_numpy()
    return _with_spells(cohort, pieces.take(np.flatnonzero(is_eligible)), Rule.NOT_ELIGIBLE)


def match_over_time(cohort: Cohort, covariates: Covariates, matching: Matching) -> Cohort:
    """Split the cohort's spells into pieces that each belong to one stratum.

    A person whose matching values change leaves one stratum and enters another. A piece with a missing matching value
    is removed, and is counted in the attrition table.
    """
    names = [*matching.match, *matching.caliper]
    keys = dict.fromkeys(matching.match, "match") | dict.fromkeys(matching.caliper, "caliper")
    pieces, _ = Splitter(covariates).split_exactly(cohort.spells, keys)
    values = covariates.of_pieces(pieces, names)
    pieces = replace(pieces, stratum=matching_strata(values, matching.match), calipers=read_calipers(values, matching))
    missing = np.logical_or.reduce([pieces.stratum < 0, *(np.isnan(caliper.values) for caliper in pieces.calipers)])
    if not missing.any():
        return replace(cohort, spells=pieces)
    return _with_spells(cohort, pieces.take(np.flatnonzero(~missing)), Rule.NO_MATCHING_VALUE_THEN)


def _with_spells(cohort: Cohort, spells: Spells, rule: Rule) -> Cohort:
    """Return the cohort with the spells that a rule has left, and with that rule's step of the attrition table."""
    rows, people = (int(np.count_nonzero(np.bincount(numbers))) for numbers in (spells.row, spells.person))
    step = Step(rule.value, rows, people, int(spells.is_case.sum()), rule=rule)
    return replace(cohort, spells=spells, attrition=[*cohort.attrition, step])


def with_surrogate_levels(cohort: Cohort, values: pl.DataFrame, match: Sequence[str], surrogate: str) -> Cohort:
    """Prepare a cohort for counter-matching, by taking the surrogate out of its strata and storing it separately.

    The strata of `cohort` include the surrogate. `values` has a row for each spell.
    """
    return replace(cohort, spells=replace(cohort.spells, stratum=strata_of(values, match)), surrogate=values[surrogate])
