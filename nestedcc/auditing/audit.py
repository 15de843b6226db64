"""Run all checks of an audit, and collect their results for audit.json."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import copy_context
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, TypeVar

import polars as pl

from nestedcc.auditing import checks
from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database
from nestedcc.auditing.designs import POOLS, RISK_SET_POOLS, Pool
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.fairness import FairnessTest, test_fairness
from nestedcc.auditing.findings import FAIRNESS, Finding, fairness_findings
from nestedcc.auditing.levels import expected_of_levels, split_by_level, with_levels_as_strata
from nestedcc.auditing.listed_values import check_values
from nestedcc.auditing.members import place_members
from nestedcc.auditing.risk_sets import RiskSets, Sums
from nestedcc.auditing.strata import Strata
from nestedcc.auditing.values import Values
from nestedcc.core.diagnostics import Diagnostic, diagnostic
from nestedcc.core.reuse import reused
from nestedcc.core.threads import thread_count
from nestedcc.study.sampling_keys import Sampling

Value = TypeVar("Value")

_DO_NOT_REDRAW = (
    "However, the seed reproduces these sets, so the cause is random variation or, with stored sets, a change in "
    "the data. Do not redraw: choosing among draws would itself bias the study."
)
_TWO_ROWS = "A case who is in the subcohort must be listed as a member of it too."
_CHECK_THE_SUBCOHORT = (
    "The subcohort was drawn elsewhere. Check that it is a random sample of everyone who starts, later cases "
    "included, and that match names the strata in which it was drawn."
)


@dataclass(frozen=True)
class Audit:
    """The results of checking one sample.

    Attributes:
        findings: The errors and warnings.
        tests: The result of each fairness test.
        notes: Remarks on what was checked, and on what could not be.
        advice: The text that is added to a fairness finding when it is lowered to a warning.
    """

    findings: list[Finding]
    tests: list[FairnessTest]
    notes: list[Diagnostic]
    advice: str

    @property
    def ok(self) -> bool:
        """Return whether the audit passed, which means that no finding is an error."""
        return all(finding.severity != "error" for finding in self.findings)

    def downgrade_fairness(self, is_reproducible: Callable[[], bool]) -> "Audit":
        """Lower the fairness findings from errors to warnings if the study's seed reproduces the sets.

        Args:
            is_reproducible: Returns whether the seed gives these sets. It is called only if a fairness test failed.
        """
        if not any(finding.check in FAIRNESS for finding in self.findings) or not is_reproducible():
            return self
        findings = [
            replace(finding, severity="warning").extended(self.advice) if finding.check in FAIRNESS else finding
            for finding in self.findings
        ]
        return replace(self, findings=findings)

    def as_json(self) -> dict[str, Any]:
        """Return the content of audit.json, with the errors before the warnings."""
        tests = [
            {"trait": test.trait, "controls": test.controls, "can_tell": test.has_power}
            | {name: float(f"{getattr(test, name):.6g}") for name in ("observed", "expected")}
            | {"chance": float(f"{test.p_bound:.6g}")}
            for test in self.tests
        ]
        findings = [finding.as_json() for finding in sorted(self.findings, key=lambda finding: finding.severity)]
        return {"ok": self.ok, "findings": findings, "notes": [note.message for note in self.notes], "fairness": tests}


@dataclass(frozen=True)
class Inspection:
    """The results of the checks that are made person by person.

    Attributes:
        faulty: The members with a fault, as in `Placement`.
        wrong_values: The finding about wrong listed values, if there is one.
        recomputed: The number of members whose values were checked, or None if all were.
        left_out: The cases that have no set.
        sets: The number of sets that could have been recounted.
    """

    faulty: pl.DataFrame
    wrong_values: list[Finding]
    recomputed: int | None
    left_out: checks.LeftOut
    sets: int


class Auditor:
    """An Auditor derives the cohort once, and can then check any number of samples against it.

    Deriving the cohort needs no sets, so it can be done before they are drawn. An unknown design raises KeyError.
    """

    def __init__(self, evidence: Evidence, database: Database) -> None:
        self._cohort = AuditedCohort(evidence, database)
        self._cohort.rules.release()
        self._pool = POOLS[evidence.study.sampling.design]
        cohort = with_levels_as_strata(self._cohort) if self._pool is Pool.RISK_SET_BY_LEVEL else self._cohort
        self._counter = RiskSets(cohort) if self._pool in RISK_SET_POOLS else Strata(cohort)

    def with_variables_of(self, evidence: Evidence) -> "Auditor":
        """Return a copy for an analysis that has the same cohort and matching, but may define other variables."""
        auditor, cohort = copy(self), copy(self._cohort)
        auditor._cohort, cohort.evidence = cohort, replace(evidence, frame=cohort.evidence.frame)
        cohort.values = Values(cohort.database, cohort.evidence, cohort.rules)
        return auditor

    def judge(self, sample: Sample, full: bool = False) -> Audit:
        """Check one sample. With `full`, check all sets and values, even where a random subset would be the default."""
        cohort, counter, sampling = self._cohort, self._counter, self._cohort.evidence.study.sampling

        def once(step: str, compute: Callable[..., Value], *arguments: Any) -> Value:
            """Make a check that depends only on the cohort and on who is in the sets, or reuse its result."""
            return reused(sample.signature and (step, sample.signature("")), partial(compute, *arguments))

        sizes = once("sizes", checks.set_sizes, sample)
        if isinstance(counter, Strata):
            placed = once("place", counter.place, sample)
            sums = once("recount", counter.recount, placed)
            wrong_values, recomputed = check_values(cohort, sample, placed, full)
            expected = once("expected", counter.expected, sample, placed, sums, sizes)
        else:
            placed, has_levels = once("place", place_members, cohort, sample), self._pool is Pool.RISK_SET_BY_LEVEL
            placed = once("split", split_by_level, cohort, placed) if has_levels else placed
            with ThreadPoolExecutor(1) as executor:
                recounted = executor.submit(copy_context().run, once, "recount", counter.recount, placed, full)
                if thread_count() == 1:
                    recounted.result()
                wrong_values, recomputed = check_values(cohort, sample, placed, full)
            sums = recounted.result()
            if has_levels:
                expected = once("expected", expected_of_levels, cohort, sample, placed, sums)
            else:
                expected = checks.expected_of_risk_sets(sampling, sums, sizes)
        left_out = once("left out", checks.cases_without_set, cohort, sample)
        inspection = Inspection(placed.faulty, wrong_values, recomputed, left_out, len(placed.sets))
        return conclude(sampling, sample, inspection, sizes, expected, sums)


def conclude(
    sampling: Sampling, sample: Sample, inspection: Inspection, sizes: pl.DataFrame, expected: pl.DataFrame, sums: Sums
) -> Audit:
    """Run the fairness tests, and turn the results of all checks into findings and notes.

    Args:
        sampling: The study's sampling keys.
        sample: The sets that are checked.
        inspection: The results of the checks on each person.
        sizes: The result of `set_sizes`.
        expected: What each set should contain, as `check_sets` describes it.
        sums: The sums of the recounted sets, which may be a subset of all sets.
    """
    tests, sets = test_fairness(sums), inspection.sets
    findings = [
        *checks.check_members(sampling, sample, inspection.faulty, sizes),
        *inspection.wrong_values,
        *checks.check_sets(sample, sizes, expected, inspection.left_out),
        *fairness_findings(tests, sizes["set_id"]),
    ]
    if POOLS[sampling.design] is Pool.EVERYONE_AT_ENTRY:
        findings = [item.extended(_TWO_ROWS) if item.check == "future_cases_missing" else item for item in findings]

    summary = "Checked the eligibility and matching of all {members:member}."
    hint = "To check them all, run nestedcc audit --full."
    notes = [diagnostic("members_checked", summary, members=len(sample.set_id))]
    notes += checks.notes_on_short_sets(sizes, expected)
    if len(sums.number) < sets:
        summary = "Recounted a seeded random subset of {counted} of the {sets} risk sets, and tested fairness on those."
        notes.append(diagnostic("some_sets_counted", summary, hint, counted=len(sums.number), sets=sets))
    if inspection.recomputed is not None:
        summary = "Recomputed the values for a seeded random subset of {members:member}."
        notes.append(diagnostic("some_values_checked", summary, hint, members=inspection.recomputed))
    if not any(test.controls for test in tests):
        notes.append(diagnostic("no_choice", "No set had a choice of controls, so there is no fairness to test."))
    elif underpowered := _underpowered(tests):
        summary = "The study is too small to detect an unfair draw in these tests: {tests}."
        notes.append(diagnostic("too_small", summary, tests=", ".join(underpowered)))
    advice = _CHECK_THE_SUBCOHORT if isinstance(sampling.subcohort, str) else _DO_NOT_REDRAW
    return Audit(findings, tests, notes, advice)


def _underpowered(tests: Sequence[FairnessTest]) -> list[str]:
    """List the subjects for which no test would have detected a gross fault."""
    judged = {test.subject for test in tests if test.has_power or test.is_unfair}
    return list(dict.fromkeys(test.subject for test in tests if test.subject not in judged))


def audit(evidence: Evidence, sample: Sample, full: bool) -> Audit:
    """Audit one sample in a temporary database. `full` is as for `Auditor.judge`."""
    with closing(Database(evidence.dated)) as database:
        return Auditor(evidence, database).judge(sample, full)


def add_convention_hints(result: Audit, evidence: Evidence, sample: Sample, full: bool) -> Audit:
    """Add a hint to each finding that disappears under another tool's rule for the entry day or for tied cases.

    The audit is repeated with every other combination of `at_risk_on_entry` and `ties` that the study allows.
    """
    if not any(finding.severity == "error" or finding.check == "case_without_set" for finding in result.findings):
        return result
    sampling, others = evidence.study.sampling, []
    rules = ["separate", *["exclude"] * (POOLS[sampling.design] in RISK_SET_POOLS)]
    rules += ["pool"] * (POOLS[sampling.design] is Pool.RISK_SET and not sampling.caliper)
    for on_entry, ties in product((False, True), rules):
        changes = [f"at_risk_on_entry = {str(on_entry).lower()}"] * (on_entry != evidence.follow_up.at_risk_on_entry)
        changes += [f'ties = "{ties}"'] * (ties != sampling.ties)
        if changes:
            study = evidence.study.model_copy(update={"sampling": sampling.model_copy(update={"ties": ties})})
            follow_up = evidence.follow_up.model_copy(update={"at_risk_on_entry": on_entry})
            others.append((changes, audit(replace(evidence, study=study, follow_up=follow_up), sample, full).findings))
    # An alternative may bring no new kind of error. The best one leaves the fewest problems, with the fewest changes.
    others = [(changes, left) for changes, left in others if _errors(left) <= _errors(result.findings)]
    others.sort(key=lambda other: (len(_errors(other[1])), sum(left.count for left in other[1]), len(other[0])))

    def with_hint(finding: Finding) -> Finding:
        for changes, left in others:
            if finding.check not in {other.check for other in left}:
                keys = " and ".join(changes)
                return finding.extended(f"This vanishes with {keys}, which may be the other tool's rule.")
        return finding

    return replace(result, findings=list(map(with_hint, result.findings)))


def _errors(findings: Sequence[Finding]) -> set[str]:
    """Return the names of the checks that gave an error."""
    return {finding.check for finding in findings if finding.severity == "error"}
