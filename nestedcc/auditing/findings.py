"""Define the findings of an audit, and explain why each one matters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.fairness import FairnessTest
from nestedcc.core.diagnostics import Diagnostic, diagnostic

MAX_EXAMPLES = 5
FAIRNESS = ("future_cases_missing", "reuse_too_low", "not_uniform")
_WARNINGS = ("case_without_set", "short_set")
_CONSEQUENCES = {
    "unknown_person": "Their eligibility cannot be shown, and the sets may come from another extract.",
    "not_a_case": "A set compares people at the time of a case's outcome. Without that outcome, it estimates nothing.",
    "not_at_risk": "A person who could not have been a case at that time does not represent the source population.",
    "mismatch": "The analysis assumes that they match, so the confounding that matching should remove remains.",
    "outside_caliper": "The analysis assumes that their values are close, so some of the confounding remains.",
    "duplicate_member": "Counting one person twice makes the confidence intervals too narrow.",
    "too_many_controls": "The sets were not drawn by this study's rules, or several sets have been merged.",
    "wrong_n_at_risk": "The sampler's risk sets differ from those the rules give, so weights from them would be wrong.",
    "wrong_exposure": "The estimates use values that differ from those in the data at the index date.",
    "future_cases_missing": "Without them the controls are too healthy, which pushes ratios away from 1.",
    "reuse_too_low": "Skipping earlier controls removes long-followed people from later risk sets, which causes bias.",
    "not_uniform": "Unless controls are chosen at random, anything associated with that trait looks like an effect.",
    "case_without_set": "If the cases left out differ in exposure, the estimates are biased.",
    "short_set": "This reduces precision and, if eligible people were skipped, may cause bias.",
}


@dataclass(frozen=True)
class Finding:
    """A Finding is a problem that one check detected.

    Attributes:
        check: The name of the check.
        severity: An error fails the audit, and a warning does not.
        count: How many members, sets or cases are affected.
        summary: A template that may use `{count}` and the `fields`, like the summary of a `Diagnostic`.
        fields: The other values for the template.
        examples: The first few members, sets or cases that are affected.
    """

    check: str
    severity: Literal["error", "warning"]
    count: int
    summary: str
    fields: dict[str, Any]
    examples: list[dict[str, Any]]

    @property
    def diagnostic(self) -> Diagnostic:
        return diagnostic(self.check, self.summary, count=self.count, **self.fields)

    def extended(self, sentence: str) -> "Finding":
        """Return a copy whose summary ends with this sentence."""
        return replace(self, summary=f"{self.summary} {sentence}")

    def as_json(self) -> dict[str, Any]:
        entry = {"check": self.check, "severity": self.severity, "count": self.count}
        return entry | {"message": self.diagnostic.message, "examples": self.examples}


def finding(check: str, count: int, problem: str, examples: Sequence[dict[str, Any]], **fields: Any) -> list[Finding]:
    """Return a list with one finding, whose summary is the problem and its consequence, or none if `count` is zero."""
    severity: Literal["error", "warning"] = "warning" if check in _WARNINGS else "error"
    summary = f"{problem}. {_CONSEQUENCES[check]}"
    return [Finding(check, severity, count, summary, fields, list(examples[:MAX_EXAMPLES]))] if count else []


def member_examples(sample: Sample, positions: pl.Series) -> list[dict[str, Any]]:
    """Return the set and person ids of the first few members at these positions, as the examples of a finding."""
    first = positions.head(MAX_EXAMPLES)
    return [{"set_id": json_value(sample.set_id[k]), "person_id": json_value(sample.person_id[k])} for k in first]


def json_value(value: Any) -> Any:
    """Return the value itself if JSON can represent it, and otherwise its text."""
    is_plain = value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)


def fairness_findings(tests: Sequence[FairnessTest], set_ids: pl.Series) -> list[Finding]:
    """Turn the fairness tests that failed into findings.

    Too few future cases and too little reuse each have their own finding. All other failures share `not_uniform`.
    `set_ids` has the id of each set, in order of the set numbers, which start at 1.
    """
    findings, non_uniform = [], []

    def finding_for(check: str, count: int, failed: Sequence[FairnessTest]) -> list[Finding]:
        worst = min(failed, key=lambda test: test.p_bound)
        examples = [{"set_id": json_value(set_ids[k - 1])} for k in worst.worst_sets]
        names = ("trait", "controls", "observed", "expected")
        fields = {f"{name}{k}": getattr(test, name) for k, test in enumerate(failed) for name in names}
        problem = ". ".join(_comparison_template(test).replace("#", str(k)) for k, test in enumerate(failed))
        return finding(check, count, problem, examples, **fields)

    for test in (test for test in tests if test.is_unfair):
        check = {"future cases": "future_cases_missing", "reuse": "reuse_too_low"}.get(test.trait)
        if check and test.observed < test.expected:
            findings += finding_for(check, round(test.expected - test.observed), [test])
        else:
            non_uniform.append(test)
    if non_uniform:
        # One cause usually fails several tests. Describe the strongest for each of the first few subjects.
        strongest = {test.subject: test for test in sorted(non_uniform, key=lambda test: -test.p_bound)}
        non_uniform = sorted(strongest.values(), key=lambda test: test.p_bound)[:MAX_EXAMPLES]
        findings += finding_for("not_uniform", min(non_uniform, key=lambda test: test.p_bound).controls, non_uniform)
    return findings


def _comparison_template(test: FairnessTest) -> str:
    """Return the template that describes one test's result. `#` is a placeholder for the test's number."""
    phrase = {
        "future cases": "are cases at the same or a later time",
        "reuse": "had served in an earlier set",
        "leaving soon": "have little remaining follow-up",
    }.get(test.trait)
    if phrase is not None:
        return "Of {controls#:control}, {observed#:,.0f} " + phrase + ", where a fair draw gives about {expected#:,.0f}"
    if test.is_count:
        return (
            "Selection depends on {trait#}: {observed#:,.0f} of {controls#:control} have it, "
            "where a fair draw gives about {expected#:,.0f}"
        )
    return (
        "Selection depends on {trait#}: on a scale from 0 to 1, the controls average {observed#:.3f}, "
        "where a fair draw gives about {expected#:.3f}"
    )
