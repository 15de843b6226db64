"""tables.csv: for each categorical or 0/1 variable of a model, a table that can be followed by hand."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.cohort_model import EventsAndTime
from nestedcc.analysis.fitting import FittedModel
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.core.arrays import Integers, offsets, run_starts, stable_order
from nestedcc.core.threads import in_parallel
from nestedcc.models.classification import Classification
from nestedcc.study.durations import DAYS_IN_A_YEAR
from nestedcc.tables.fourfold import Fourfold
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
    sample, cohort = _Sample(analysis), analysis.cohort.events_and_time(analysis.matrix)

    def rows_of(k: int) -> list[dict[str, Any]]:
        classes = classifications[k]
        named = {"model": analysis.spec.name, "variable": classes.label}
        return [
            {**named, "level": level, "term": term, **own, **whole, "note": _joined(own["note"], whole["note"])}
            for level, term, own, whole in zip(
                classes.levels, classes.terms, sample.rows(classes), _rates(analysis, classes, cohort[k]), strict=True
            )
        ]

    return [row for rows in in_parallel(rows_of, range(len(cohort))) for row in rows]


def _joined(*notes: str | None) -> str | None:
    return "; ".join(filter(None, notes)) or None


def _known(numbers: Mapping[str, float | None]) -> dict[str, float]:
    return {name: own for name, own in numbers.items() if own is not None and not math.isnan(own)}


class _Sample:
    """The members who are analysed and have the model's values, in order of set."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, draw = analysis, analysis.members.draw
        self._is_subcohort, self._at_entry = analysis.spec.design.has_subcohort, analysis.spec.estimator.values_at_entry
        self._measure = "risk ratio" if self._is_subcohort else analysis.spec.measure
        if analysis.spec.keys.event is not None:
            lives, self._frame = PersonFollowUp(analysis.sample.spells), analysis.sample.frame
            self._rows = lives.last[analysis.matrix.complete(self._frame)[lives.last]]
            self._is_case = analysis.sample.spells.is_case[self._rows]
            return
        self._frame = analysis.sample.frame if self._at_entry else analysis.members.values
        self._rows = np.flatnonzero(analysis.analysed & analysis.matrix.complete(self._frame))
        self._is_case, self._set = draw.rank[self._rows] == 0, draw.set_id[self._rows]
        weight = draw.weight if analysis.spec.design.weights_are_offsets else None
        # What a case is set against: the controls or, under counter-matching, all whom the members stand for.
        self._against = (~self._is_case).astype(np.float64) if weight is None else weight[self._rows]

    def rows(self, classes: Classification) -> list[dict[str, Any]]:
        codes, size = classes.codes(self._frame)[self._rows], len(classes.levels)
        cases, controls = (np.bincount(codes[own], minlength=size).tolist() for own in (self._is_case, ~self._is_case))
        refusal = _OTHER_OUTCOME if self._analysis.spec.keys.event else _CHANGES if self._changes(classes) else None
        ratios = [{"note": refusal}] * (size - 1) if refusal else list(map(self._row, self._ratios(codes, size)))
        return [
            {"cases": cases[k], "controls": controls[k], "measure": self._measure, **ratio}
            for k, ratio in enumerate([{"note": "reference"}, *ratios])
        ]

    def _changes(self, classes: Classification) -> bool:
        if not self._is_subcohort or self._at_entry:
            return False
        followed = self._analysis.sample
        person = followed.spells.person
        return bool((run_starts(person, classes.codes(followed.frame)) != run_starts(person)).any())

    def _ratios(self, codes: Integers, size: int) -> Iterator[Estimate]:
        """Each further level against the first, with the sets as strata."""
        order, edges = stable_order(codes), offsets(np.bincount(codes, minlength=size))
        level, sets = self._analysis.spec.keys.level, int(self._set.max(initial=0)) + 1
        first = order[: edges[1]]
        reference = [np.bincount(self._set[first], own[first], sets) for own in (self._is_case, self._against)]
        for k in range(1, size):
            members = order[edges[k] : edges[k + 1]]
            starts = run_starts(self._set[members])
            cases, against = (
                np.bincount(np.cumsum(starts) - 1, own[members]).astype(np.float64)
                for own in (self._is_case, self._against)
            )
            other_cases, others = (own[self._set[members[starts]]].astype(np.float64) for own in reference)
            if self._analysis.spec.design.weights_are_offsets:
                yield common_rate_ratio(cases, against, other_cases, others, "mantel-haenszel", level)
            else:
                tables = Fourfold(cases, other_cases, against, others).informative()
                yield common_odds_ratio(tables, "mantel-haenszel", level)

    def _row(self, found: Estimate) -> dict[str, Any]:
        caution = _NOT_A_RATE if self._is_subcohort and not self._at_entry else None
        numbers = {"ratio": found.estimate, "lower": found.lower, "upper": found.upper, "p_value": found.p_value}
        note = _joined(found.note if found.strata else _NO_SET, caution)
        return {"informative_sets": found.strata, **(_known(numbers) if found.strata else {}), "note": note}


def _rates(analysis: Analysis, classes: Classification, found: EventsAndTime) -> list[dict[str, Any]]:
    if found is None:
        return [{"note": _SAMPLE_ONLY}] * len(classes.levels)
    events, time = found[0], found[1] / (DAYS_IN_A_YEAR if analysis.members.spells.scale.dated else 1)
    time = np.where(np.isfinite(time), time, np.nan)
    numbers = np.column_stack([time, *rates_with_limits(events, time, (1 - analysis.spec.keys.level) / 2)])
    names = ("person_time", "rate", "rate_lower", "rate_upper")
    return [
        {
            "events": count,
            **_known(dict(zip(names, own, strict=True))),
            "note": _OPEN_ENDED if math.isnan(own[0]) else None,
        }
        for count, own in zip(events.tolist(), numbers.tolist(), strict=True)
    ]
