"""Who is left after each rule: the attrition table, kept as the rules are applied."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.people import People
from nestedcc.core.arrays import Flags
from nestedcc.core.errors import InputError

ATTRITION_SCHEMA = pl.Schema(
    {
        "step": pl.Int64(),
        "reason": pl.String(),
        "people_removed": pl.Int64(),
        "cases_removed": pl.Int64(),
        "people": pl.Int64(),
        "cases": pl.Int64(),
    }
)


class Rule(StrEnum):
    """The rules in the order in which they apply. Some are listed in the table only if the rows call for them."""

    READ = "Read from the file"
    EXCLUDED = "Excluded"
    NO_ENTRY = "Empty entry"
    NO_BIRTH = "Empty birth"
    NO_ORIGIN = "Empty origin"
    NO_EVENT = "Empty event"
    NO_MATCHING_VALUE = "Empty matching value"
    NO_TIME_AT_RISK = "No time at risk"
    PREVALENT = "Outcome before first at risk"
    AFTER_OUTCOME = "Spells after the first outcome"
    OUTCOME_OUTSIDE = "Outcome outside follow-up"
    CENSORED = "Follow-up ended by"
    NO_MATCHING_VALUE_THEN = "Empty matching value at the time"


@dataclass(frozen=True)
class Step:
    """What remains after a rule, and for how many people it ended follow-up early, if it is one that does."""

    reason: str
    rows: int
    people: int
    cases: int
    censored: int | None = None
    rule: Rule = Rule.EXCLUDED

    def as_json(self) -> dict[str, Any]:
        """Give the step as the manifest records it."""
        return {key: value for key, value in vars(self).items() if value is not None and key != "rule"}


class Attrition:
    """`has_outcome` and `kept` have an entry for each row, in the order of `people`."""

    def __init__(self, people: People, has_outcome: Flags) -> None:
        self._people = people
        self._cases = people.with_any(has_outcome)
        self.kept = np.ones(len(has_outcome), np.bool_)
        self.steps: list[Step] = []
        self._count(Rule.READ)

    def remove(self, rule: Rule, rows: Flags, still_cases: Flags | None = None, **step: Any) -> None:
        """Remove these rows. A person leaves with their last row. `step` may give a `reason` and the `censored`."""
        self.kept = self.kept & ~rows
        if still_cases is not None:
            self._cases = self._people.with_any(still_cases)
        self._count(rule, **step)

    def _count(self, rule: Rule, reason: str = "", censored: int | None = None) -> None:
        present = self._people.with_any(self.kept)
        rows, people, cases = (int(np.count_nonzero(flags)) for flags in (self.kept, present, present & self._cases))
        self.steps.append(Step(reason or rule.value, rows, people, cases, censored, rule))


def added_up(parts: Sequence[list[Step]]) -> list[Step]:
    """The steps of a cohort from those of its parts. A part that does not list a rule lost no one to it."""

    def places(steps: list[Step]) -> list[tuple[int, int]]:
        rules = [list(Rule).index(step.rule) for step in steps]
        return [(rule, rules[:k].count(rule)) for k, rule in enumerate(rules)]

    placed, found = [(places(steps), steps) for steps in parts], []
    for place, named in sorted({place: step for own in placed for place, step in zip(*own, strict=True)}.items()):
        left = [steps[bisect_right(own, place) - 1] for own, steps in placed]
        rows, people, cases = (sum(getattr(step, name) for step in left) for name in ("rows", "people", "cases"))
        censored = None if named.censored is None else sum(step.censored or 0 for step in left)
        found.append(replace(named, rows=rows, people=people, cases=cases, censored=censored))
    return found


def attrition_table(steps: list[Step]) -> pl.DataFrame:
    rows = [
        (number, step.reason, before.people - step.people, before.cases - step.cases, step.people, step.cases)
        for number, (before, step) in enumerate(pairwise([steps[0], *steps]))
    ]
    return pl.DataFrame(rows, schema=ATTRITION_SCHEMA, orient="row")


def losses(steps: list[Step]) -> str:
    """The rules that removed something, as one phrase."""
    lost = [
        f"{step.reason} (rows: {before.rows - step.rows:,}, cases: {before.cases - step.cases:,})"
        for before, step in pairwise(steps)
        if (before.rows, before.cases) != (step.rows, step.cases)
    ]
    return "; ".join(lost)


def require_cases(steps: list[Step]) -> None:
    if not steps[-1].cases:
        raise InputError(
            f"The cohort has no cases, of {steps[0].cases:,} in the file. "
            f"Removed: {losses(steps) or 'nothing'}. Check the outcome and the rules of follow-up."
        )
