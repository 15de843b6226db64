"""What an audit can find, and why each thing matters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.fairness import Test
from nestedcc.core.diagnostics import Diagnostic, diagnostic

MOST_EXAMPLES = 5
FAIRNESS = ("future_cases_missing", "reuse_too_low", "not_uniform")
_WARNINGS = ("case_without_set", "short_set")
_WHY = {
    "unknown_person": "Their eligibility cannot be shown, and the sets may come from another extract.",
    "not_a_case": "A set is the comparison at one case's outcome, and without that it estimates nothing.",
    "not_at_risk": "One who could not have been a case then does not stand for the population that gave the case.",
    "mismatch": "The analysis takes them to be alike, so the confounding that matching should remove is left in.",
    "outside_caliper": "The analysis takes them to be close, so some of the confounding is left in.",
    "duplicate_member": "Counting one person twice makes the intervals too narrow.",
    "too_many_controls": "The sets were not drawn by this study's rules, or several have been run together.",
    "wrong_n_at_risk": "The sampler saw other risk sets than the rules give, and weights from them would be wrong.",
    "wrong_exposure": "The estimates rest on values that the data do not give at the index date.",
    "future_cases_missing": "Without them the controls are too healthy, which pushes ratios away from 1.",
    "reuse_too_low": "Passing over earlier controls drains later risk sets of those who stay, which biases.",
    "not_uniform": "Unless controls are chosen blindly, whatever goes with that trait passes for an effect.",
    "case_without_set": "If the cases left out differ in exposure, the estimates are biased.",
    "short_set": "That costs precision and, if eligible people were passed over, may bias.",
}


@dataclass(frozen=True)
class Finding:
    """What one check found. `summary` is a template with `{count}` and the `fields`, like that of a `Diagnostic`."""

    check: str
    severity: Literal["error", "warning"]
    count: int
    summary: str
    fields: dict[str, Any]
    examples: list[dict[str, Any]]

    @property
    def diagnostic(self) -> Diagnostic:
        return diagnostic(self.check, self.summary, count=self.count, **self.fields)

    def adding(self, sentence: str) -> "Finding":
        return replace(self, summary=f"{self.summary} {sentence}")

    def as_json(self) -> dict[str, Any]:
        entry = {"check": self.check, "severity": self.severity, "count": self.count}
        return entry | {"message": self.diagnostic.message, "examples": self.examples}


def finding(check: str, count: int, what: str, examples: Sequence[dict[str, Any]], **fields: Any) -> list[Finding]:
    """One finding, or none if the count is zero."""
    severity: Literal["error", "warning"] = "warning" if check in _WARNINGS else "error"
    summary = f"{what}. {_WHY[check]}"
    return [Finding(check, severity, count, summary, fields, list(examples[:MOST_EXAMPLES]))] if count else []


def members_named(sample: Sample, positions: pl.Series) -> list[dict[str, Any]]:
    return [
        {"set_id": plain(sample.set_id[k]), "person_id": plain(sample.person_id[k])}
        for k in positions.head(MOST_EXAMPLES)
    ]


def plain(value: Any) -> Any:
    """What JSON can hold."""
    is_plain = value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)


def unfairness(tests: Sequence[Test], set_ids: pl.Series) -> list[Finding]:
    """`set_ids` has the sets' own names, in order of their numbers from 1."""
    found, leanings = [], []

    def unfair(check: str, count: int, failed: Sequence[Test]) -> list[Finding]:
        examples = [{"set_id": plain(set_ids[k - 1])} for k in min(failed, key=lambda test: test.chance).leaning]
        names = ("trait", "controls", "observed", "expected")
        fields = {f"{name}{k}": getattr(test, name) for k, test in enumerate(failed) for name in names}
        what = ". ".join(_comparison(test.trait).replace("#", str(k)) for k, test in enumerate(failed))
        return finding(check, count, what, examples, **fields)

    for test in (test for test in tests if test.is_unfair):
        check = {"future cases": "future_cases_missing", "reuse": "reuse_too_low"}.get(test.trait)
        if check and test.observed < test.expected:
            found += unfair(check, round(test.expected - test.observed), [test])
        else:
            leanings.append(test)
    if leanings:
        found += unfair("not_uniform", min(leanings, key=lambda test: test.chance).controls, leanings)
    return found


def _comparison(trait: str) -> str:
    """Give the template for one test's result. `#` stands for the test's number."""
    who = {
        "future cases": "are cases at the same or a later time",
        "reuse": "had served in an earlier set",
        "leaving soon": "have little remaining follow-up",
    }.get(trait)
    if who is not None:
        return "Of {controls#:control}, {observed#:,.0f} " + who + ", where a fair draw gives about {expected#:,.0f}"
    return (
        "Selection leans on {trait#}: from 0 to 1, the controls average {observed#:.3f}, "
        "where a fair draw gives about {expected#:.3f}"
    )
