"""Who is left after each rule: the attrition table, kept as the rules are applied."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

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
# The rules after the exclusions, in order. Some are listed only if the rows call for them.
_RULES = (
    *("Empty entry", "Empty birth", "Empty origin", "Empty event", "Empty matching value", "No time at risk"),
    *("Outcome before first at risk", "Spells after the first outcome", "Outcome outside follow-up"),
    *("Follow-up ended by", "Empty matching value at the time"),
)


@dataclass(frozen=True)
class Step:
    """What remains after a rule, and for how many people it ended follow-up early, if it is one that does."""

    reason: str
    rows: int
    people: int
    cases: int
    censored: int | None = None


class Attrition:
    """`has_outcome` and `kept` have an entry for each row, in the order of `people`."""

    def __init__(self, people: People, has_outcome: Flags) -> None:
        self._people = people
        self._cases = people.with_any(has_outcome)
        self.kept = np.ones(len(has_outcome), np.bool_)
        self.steps: list[Step] = []
        self._count("Read from the file")

    def remove(self, reason: str, rows: Flags, still_cases: Flags | None = None, censored: int | None = None) -> None:
        """Remove these rows. A person leaves with their last row."""
        self.kept = self.kept & ~rows
        if still_cases is not None:
            self._cases = self._people.with_any(still_cases)
        self._count(reason, censored)

    def _count(self, reason: str, censored: int | None = None) -> None:
        present = self._people.with_any(self.kept)
        rows, people, cases = (int(np.count_nonzero(flags)) for flags in (self.kept, present, present & self._cases))
        self.steps.append(Step(reason, rows, people, cases, censored))


def added_up(parts: Sequence[list[Step]], exclusions: int) -> list[Step]:
    """The steps of a cohort from those of its parts. A part that does not list a rule lost no one to it."""

    def places(steps: list[Step]) -> list[tuple[int, int]]:
        rules = [-1] * (exclusions + 1) + [
            _RULES.index(own.reason.partition(":")[0]) for own in steps[exclusions + 1 :]
        ]
        return [(rule, rules[:k].count(rule)) for k, rule in enumerate(rules)]

    placed, found = [(places(steps), steps) for steps in parts], []
    for place, named in sorted({place: step for own in placed for place, step in zip(*own, strict=True)}.items()):
        left = [steps[bisect_right(own, place) - 1] for own, steps in placed]
        counts = (sum(getattr(step, name) for step in left) for name in ("rows", "people", "cases"))
        censored = None if named.censored is None else sum(step.censored or 0 for step in left)
        found.append(Step(named.reason, *counts, censored=censored))  # type: ignore[misc]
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
