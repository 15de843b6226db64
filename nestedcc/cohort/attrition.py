"""The attrition table counts the people and cases who remain after each eligibility rule."""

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

_COUNTS = ("people_removed", "cases_removed", "people", "cases")
ATTRITION_SCHEMA = pl.Schema({"step": pl.Int64(), "reason": pl.String(), **dict.fromkeys(_COUNTS, pl.Int64())})


class Rule(StrEnum):
    """These are the eligibility rules, in the order in which they apply.

    Some appear in the attrition table only if the data make them relevant.
    """

    READ = "Read from the file"
    EXCLUDED = "Excluded"
    NO_ENTRY = "Empty entry"
    NO_BIRTH = "Empty birth"
    NO_ORIGIN = "Empty origin"
    NO_EVENT = "Empty event"
    NO_MATCHING_VALUE = "Empty matching value"
    COVERED = "Within another spell"
    NO_TIME_AT_RISK = "No time at risk"
    PREVALENT = "Outcome before first at risk"
    AFTER_OUTCOME = "Spells after the first outcome"
    OUTCOME_OUTSIDE = "Outcome outside follow-up"
    CENSORED = "Follow-up ended by"
    NOT_ELIGIBLE = "Not eligible at the index date"
    NO_MATCHING_VALUE_THEN = "Empty matching value at the time"


@dataclass(frozen=True)
class Step:
    """A step holds the numbers of rows, people and cases that remain after one rule.

    For a rule that ends follow-up early, `censored` is the number of people whom it censored. Otherwise it is None.
    """

    reason: str
    rows: int
    people: int
    cases: int
    censored: int | None = None
    rule: Rule = Rule.EXCLUDED

    def as_json(self) -> dict[str, Any]:
        """Return the step in the form that the manifest records."""
        return {key: value for key, value in vars(self).items() if value is not None and key != "rule"}


class Attrition:
    """Track which rows remain as the rules are applied, and record a step for each rule.

    `has_outcome` and `kept` have an entry for each row, in the order of `people`.
    """

    def __init__(self, people: People, has_outcome: Flags) -> None:
        self._people = people
        self._cases = people.with_any(has_outcome)
        self.kept = np.ones(len(has_outcome), np.bool_)
        self.steps: list[Step] = []
        self._count(Rule.READ)

    def remove(self, rule: Rule, rows: Flags, still_cases: Flags | None = None, **step: Any) -> None:
        """Remove the flagged rows and record a step. A person leaves the cohort when their last row is removed.

        Args:
            rule: The rule that removes the rows.
            rows: The rows to remove.
            still_cases: If the rule changes who is a case, the rows that still end in the outcome.
            **step: Optionally, the step's `reason` and its number of `censored` people.
        """
        self.kept = self.kept & ~rows
        if still_cases is not None:
            self._cases = self._people.with_any(still_cases)
        self._count(rule, **step)

    def _count(self, rule: Rule, reason: str = "", censored: int | None = None) -> None:
        """Record a step with the current numbers of rows, people and cases."""
        present = self._people.with_any(self.kept)
        rows, people, cases = (int(np.count_nonzero(flags)) for flags in (self.kept, present, present & self._cases))
        self.steps.append(Step(reason or rule.value, rows, people, cases, censored, rule))


def sum_steps(parts: Sequence[list[Step]]) -> list[Step]:
    """Add up the attrition steps of a cohort's parts. A part that does not list a rule lost no one to it."""

    def positions_of(steps: list[Step]) -> list[tuple[int, int]]:
        """Identify each step by the number of its rule, and by how many earlier steps have the same rule."""
        rules = [list(Rule).index(step.rule) for step in steps]
        return [(rule, rules[:k].count(rule)) for k, rule in enumerate(rules)]

    indexed, totals = [(positions_of(steps), steps) for steps in parts], []
    by_position = {position: step for part in indexed for position, step in zip(*part, strict=True)}
    for position, template in sorted(by_position.items()):
        latest = [steps[bisect_right(positions, position) - 1] for positions, steps in indexed]
        rows, people, cases = (sum(getattr(step, name) for step in latest) for name in ("rows", "people", "cases"))
        censored = None if template.censored is None else sum(step.censored or 0 for step in latest)
        totals.append(replace(template, rows=rows, people=people, cases=cases, censored=censored))
    return totals


def attrition_table(steps: list[Step]) -> pl.DataFrame:
    """Build the attrition table, with the people and cases that each step removed and those that remain."""
    rows = [
        (number, step.reason, before.people - step.people, before.cases - step.cases, step.people, step.cases)
        for number, (before, step) in enumerate(pairwise([steps[0], *steps]))
    ]
    return pl.DataFrame(rows, schema=ATTRITION_SCHEMA, orient="row")


def losses(steps: list[Step]) -> str:
    """Describe, in one phrase, the rules that removed any rows or cases."""
    lost = [
        f"{step.reason} (rows: {before.rows - step.rows:,}, cases: {before.cases - step.cases:,})"
        for before, step in pairwise(steps)
        if (before.rows, before.cases) != (step.rows, step.cases)
    ]
    return "; ".join(lost)


def require_cases(steps: list[Step]) -> None:
    """Raise an InputError if no case remains after the last step."""
    if not steps[-1].cases:
        raise InputError(
            f"The cohort has no cases. Before any exclusion, it had {steps[0].cases:,}. "
            f"Removed: {losses(steps) or 'nothing'}. Check the outcome and the rules of follow-up."
        )
