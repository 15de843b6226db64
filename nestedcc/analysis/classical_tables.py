"""Make tables.csv, which has a table for each categorical or 0/1 variable of a model that can be checked by hand."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nestedcc.analysis.analysed_members import AnalysedMembers
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.cohort_rows import EventsAndTime
from nestedcc.analysis.fitting import FittedModel
from nestedcc.core.arrays import Integers, offsets, run_starts, stable_order
from nestedcc.core.formatting import join_notes
from nestedcc.core.threads import in_parallel
from nestedcc.models.classification import Classification
from nestedcc.study.durations import DAYS_IN_A_YEAR
from nestedcc.tables.fourfold import TwoByTwo
from nestedcc.tables.odds import common_odds_ratio
from nestedcc.tables.rates import common_rate_ratio
from nestedcc.tables.results import Estimate, rates_with_limits

_NO_SET = "not estimable: no set compares this level with the reference, as when it is matched on"
_OTHER_OUTCOME = "no ratio: the sets were matched to the cases of another outcome"
_CHANGES = "no ratio: the value changes over time, and the subcohort is counted at entry"
_NOT_A_RATE = "cases against the whole subcohort, which takes no account of time at risk"
_SAMPLE_ONLY = "no rates: the value is known only for those sampled"
_OPEN_ENDED = "no rate: some follow-up has no end"


def classical_tables(fitted: FittedModel) -> list[dict[str, Any]]:
    """Make one model's rows of tables.csv."""
    analysis = fitted.analysis
    if not (classifications := analysis.matrix.classifications()):
        return []
    sample, cohort = _Sample(analysis, fitted.fits["nested"].counts), analysis.cohort.events_and_time(analysis.matrix)

    def rows_of(k: int) -> list[dict[str, Any]]:
        classes = classifications[k]
        labels = {"model": analysis.spec.name, "variable": classes.label}
        ratios, rates = sample.rows(classes), _rates(analysis, classes, cohort[k])
        return [
            {**labels, "level": level, "term": term, **ratio, **rate, "note": join_notes(ratio["note"], rate["note"])}
            for level, term, ratio, rate in zip(classes.levels, classes.terms, ratios, rates, strict=True)
        ]

    return [row for rows in in_parallel(rows_of, range(len(cohort))) for row in rows]


def _drop_nan(numbers: Mapping[str, float | None]) -> dict[str, float]:
    """Keep the entries that are neither None nor NaN."""
    return {name: value for name, value in numbers.items() if value is not None and not math.isnan(value)}


class _Sample:
    """The counts and the Mantel-Haenszel ratios of the members whom the fit uses."""

    def __init__(self, analysis: Analysis, counts: Mapping[str, int]) -> None:
        self._analysis, self._members, draw = analysis, AnalysedMembers(analysis, counts), analysis.members.draw
        self._is_subcohort, self._at_entry = analysis.spec.design.has_subcohort, analysis.spec.estimator.values_at_entry
        self._measure = "risk ratio" if self._is_subcohort else analysis.spec.measure
        if analysis.spec.keys.event is not None:
            return
        self._is_case, self._set = self._members.is_case, draw.set_id[self._members.rows]
        weight = draw.weight if analysis.spec.design.weights_are_offsets else None
        # A case is compared with the controls or, under counter-matching, with everyone whom the members represent.
        self._against = (~self._is_case).astype(np.float64) if weight is None else weight[self._members.rows]

    def rows(self, classes: Classification) -> list[dict[str, Any]]:
        """Make a row for each level, with its numbers of cases and controls and its ratio to the reference level."""
        codes, size = self._members.codes(classes), len(classes.levels)
        cases, controls = self._members.count(codes, size)
        changes = self._members.changes_over_time(classes)
        reason = _OTHER_OUTCOME if self._analysis.spec.keys.event else _CHANGES if changes else None
        ratios = [{"note": reason}] * (size - 1) if reason else list(map(self._row, self._ratios(codes, size)))
        return [
            {"cases": cases[k], "controls": controls[k], "measure": self._measure, **ratio}
            for k, ratio in enumerate([{"note": "reference"}, *ratios])
        ]

    def _ratios(self, codes: Integers, size: int) -> Iterator[Estimate]:
        """Yield the Mantel-Haenszel ratio of each other level to the first level, with the sets as strata."""
        is_reference = codes == 0
        rest = np.flatnonzero(~is_reference)
        order, edges = rest[stable_order(codes[rest])], offsets(np.bincount(codes[rest], minlength=size))
        level, sets = self._analysis.spec.keys.level, int(self._set.max(initial=0)) + 1
        weights = (self._is_case, self._against)
        reference = [np.bincount(self._set, weight * is_reference, sets) for weight in weights]
        for k in range(1, size):
            members = order[edges[k] : edges[k + 1]]
            starts = run_starts(self._set[members])
            set_index = np.cumsum(starts) - 1
            cases, against = (np.bincount(set_index, weight[members]).astype(np.float64) for weight in weights)
            other_cases, others = (sums[self._set[members[starts]]].astype(np.float64) for sums in reference)
            if self._analysis.spec.design.weights_are_offsets:
                yield common_rate_ratio(cases, against, other_cases, others, "mantel-haenszel", level)
            else:
                tables = TwoByTwo(cases, other_cases, against, others).informative()
                yield common_odds_ratio(tables, "mantel-haenszel", level)

    def _row(self, ratio: Estimate) -> dict[str, Any]:
        """Convert a ratio into the fields of a table row."""
        caveat = _NOT_A_RATE if self._is_subcohort and not self._at_entry else None
        numbers = {"ratio": ratio.estimate, "lower": ratio.lower, "upper": ratio.upper, "p_value": ratio.p_value}
        note = join_notes(ratio.note if ratio.strata else _NO_SET, caveat)
        return {"informative_sets": ratio.strata, **(_drop_nan(numbers) if ratio.strata else {}), "note": note}


def _rates(analysis: Analysis, classes: Classification, totals: EventsAndTime) -> list[dict[str, Any]]:
    """Make a row for each level, with the cohort's events, person-time, and rate with its confidence limits."""
    if totals is None:
        return [{"note": _SAMPLE_ONLY if analysis.spec.design.has_cohort else None}] * len(classes.levels)
    events, time = totals[0], totals[1] / (DAYS_IN_A_YEAR if analysis.members.spells.scale.dated else 1)
    time = np.where(np.isfinite(time), time, np.nan)
    numbers = np.column_stack([time, *rates_with_limits(events, time, (1 - analysis.spec.keys.level) / 2)])
    names = ("person_time", "rate", "rate_lower", "rate_upper")
    notes = [_OPEN_ENDED if is_open else None for is_open in np.isnan(time)]
    return [
        {"events": count, **_drop_nan(dict(zip(names, row, strict=True))), "note": note}
        for count, row, note in zip(events.tolist(), numbers.tolist(), notes, strict=True)
    ]
