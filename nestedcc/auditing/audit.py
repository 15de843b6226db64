"""An audit from its evidence to audit.json."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import polars as pl

from nestedcc.auditing.checks import (
    LeftOut,
    cases_without_set,
    check_members,
    check_sets,
    expected_of_risk_sets,
    set_sizes,
)
from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database
from nestedcc.auditing.evidence import IN_RISK_SETS, Evidence, Sample
from nestedcc.auditing.fairness import Test, test_fairness
from nestedcc.auditing.findings import FAIRNESS, Finding, unfairness
from nestedcc.auditing.levels import expected_of_levels, split_by_level, with_levels_as_strata
from nestedcc.auditing.listed_values import check_values
from nestedcc.auditing.members import place_members
from nestedcc.auditing.risk_sets import RiskSets, Sums
from nestedcc.auditing.strata import Strata
from nestedcc.core.diagnostics import Diagnostic, diagnostic
from nestedcc.core.threads import thread_count
from nestedcc.study.sampling_keys import Sampling

# The audit has its own account of who can be drawn under each design. It takes nothing from a design's declaration.
_COUNTERS: dict[str, type[RiskSets | Strata]] = {
    **dict.fromkeys(IN_RISK_SETS, RiskSets),
    **dict.fromkeys(["cumulative", "case-cohort", "person-time"], Strata),
}
_DO_NOT_REDRAW = (
    "But these sets follow from their seed, so this is chance or, with stored sets, a change in the data. "
    "Do not redraw: choosing among draws would itself bias the study."
)
_TWO_ROWS = "A case who is in the subcohort must be listed as a member of it too."
_CHECK_THE_SUBCOHORT = (
    "The subcohort was drawn elsewhere. Check that it is a random sample of everyone who starts, later cases "
    "included, and that match names the strata in which it was drawn."
)


@dataclass(frozen=True)
class Audit:
    findings: list[Finding]
    tests: list[Test]
    notes: list[Diagnostic]
    excuse: str = _DO_NOT_REDRAW

    @property
    def ok(self) -> bool:
        return all(found.severity != "error" for found in self.findings)

    def excusing_chance(self, is_ours: Callable[[], bool]) -> "Audit":
        """For sets that their seed gives, a finding of unfairness is only a warning."""
        if not any(found.check in FAIRNESS for found in self.findings) or not is_ours():
            return self
        findings = [
            replace(found, severity="warning").adding(self.excuse) if found.check in FAIRNESS else found
            for found in self.findings
        ]
        return replace(self, findings=findings)

    def as_json(self) -> dict[str, Any]:
        tests = [
            {"trait": test.trait, "controls": test.controls, "can_tell": test.can_tell}
            | {name: float(f"{getattr(test, name):.6g}") for name in ("observed", "expected", "chance")}
            for test in self.tests
        ]
        findings = [found.as_json() for found in sorted(self.findings, key=lambda found: found.severity)]
        return {"ok": self.ok, "findings": findings, "notes": [note.message for note in self.notes], "fairness": tests}


@dataclass(frozen=True)
class Inspection:
    """What is found person by person. `valued` counts the members whose values were checked, if that is not all."""

    faulty: pl.DataFrame
    wrong_values: list[Finding]
    valued: int | None
    left_out: LeftOut


class Auditor:
    """Making one derives the cohort, which needs no sets yet. It can then judge any number of samples."""

    def __init__(self, evidence: Evidence, database: Database) -> None:
        self._cohort = AuditedCohort(evidence, database)
        self._cohort.rules.release()
        self._design = evidence.study.sampling.design
        finer = with_levels_as_strata(self._cohort) if self._design == "counter-matched" else self._cohort
        self._counter = _COUNTERS[self._design](finer)

    def judge(self, sample: Sample, full: bool = False) -> Audit:
        cohort, sizes, counter = self._cohort, set_sizes(sample), self._counter
        if isinstance(counter, Strata):
            placed = counter.place(sample)
            sums, (wrong_values, valued) = counter.recount(placed), check_values(cohort, sample, placed, full)
            expected = counter.expected(sample, placed, sums, sizes)
        else:
            placed, has_levels = place_members(cohort, sample), self._design == "counter-matched"
            placed = split_by_level(cohort, placed) if has_levels else placed
            with ThreadPoolExecutor(1) as beside:
                recounted = beside.submit(copy_context().run, counter.recount, placed, full)
                if thread_count() == 1:
                    recounted.result()
                wrong_values, valued = check_values(cohort, sample, placed, full)
            sums = recounted.result()
            expected = (
                expected_of_levels(cohort, sample, placed, sums)
                if has_levels
                else expected_of_risk_sets(cohort.evidence.study.sampling, sums, sizes)
            )
        inspection = Inspection(placed.faulty, wrong_values, valued, cases_without_set(cohort, sample))
        return concluded(cohort.evidence.study.sampling, sample, inspection, sizes, expected, sums, len(placed.sets))


def concluded(
    sampling: Sampling,
    sample: Sample,
    seen: Inspection,
    sizes: pl.DataFrame,
    expected: pl.DataFrame,
    sums: Sums,
    sets: int,
) -> Audit:
    """`sums` are of some of so many `sets`."""
    tests = test_fairness(sums)
    findings = [
        *check_members(sampling, sample, seen.faulty, sizes),
        *seen.wrong_values,
        *check_sets(sample, sizes, expected, seen.left_out),
        *unfairness(tests, sizes["set_id"]),
    ]
    if sampling.design == "case-cohort":
        findings = [own.adding(_TWO_ROWS) if own.check == "future_cases_missing" else own for own in findings]

    summary, hint = "Checked the eligibility and matching of all {members:member}.", "nestedcc audit --full takes all."
    notes = [diagnostic("members_checked", summary, members=len(sample.set_id))]
    if len(sums.number) < sets:
        summary = "Counted a seeded {counted} of {sets} risk sets again, and tested fairness on those."
        notes.append(diagnostic("some_sets_counted", summary, hint, counted=len(sums.number), sets=sets))
    if seen.valued is not None:
        summary = "Computed the values of a seeded {members:member} again."
        notes.append(diagnostic("some_values_checked", summary, hint, members=seen.valued))
    if not any(test.controls for test in tests):
        notes.append(diagnostic("no_choice", "No set had a choice of controls, so there is no fairness to test."))
    elif weak := [test.trait for test in tests if not test.can_tell and not test.is_unfair]:
        summary = "The study is too small to tell, in these tests of the draw's fairness: {tests}."
        notes.append(diagnostic("too_small", summary, tests=", ".join(weak)))
    return Audit(
        findings, tests, notes, _CHECK_THE_SUBCOHORT if isinstance(sampling.subcohort, str) else _DO_NOT_REDRAW
    )


def audit(evidence: Evidence, sample: Sample, full: bool) -> Audit:
    with closing(Database(evidence.dated)) as database:
        return Auditor(evidence, database).judge(sample, full)


def naming_conventions(found: Audit, evidence: Evidence, sample: Sample, full: bool) -> Audit:
    """Say of each finding whether it vanishes under another tool's rule for the entry day or for tied cases."""
    if not any(finding.severity == "error" or finding.check == "case_without_set" for finding in found.findings):
        return found
    sampling, others = evidence.study.sampling, []
    rules = ["separate", *["exclude"] * (sampling.design in IN_RISK_SETS)]
    rules += ["pool"] * (sampling.design == "risk-set" and not sampling.caliper)
    for on_entry, ties in product((False, True), rules):
        changes = [f"at_risk_on_entry = {str(on_entry).lower()}"] * (on_entry != evidence.follow_up.at_risk_on_entry)
        changes += [f'ties = "{ties}"'] * (ties != sampling.ties)
        if changes:
            study = evidence.study.model_copy(update={"sampling": sampling.model_copy(update={"ties": ties})})
            follow_up = evidence.follow_up.model_copy(update={"at_risk_on_entry": on_entry})
            others.append((changes, audit(replace(evidence, study=study, follow_up=follow_up), sample, full).findings))
    # The best is the one that leaves the least, by the fewest changes. It must bring no new kind of error.
    others = [(changes, left) for changes, left in others if _errors(left) <= _errors(found.findings)]
    others.sort(key=lambda other: (len(_errors(other[1])), sum(left.count for left in other[1]), len(other[0])))

    def named(finding: Finding) -> Finding:
        for changes, left in others:
            if finding.check not in {other.check for other in left}:
                return finding.adding(
                    f"This vanishes with {' and '.join(changes)}, which may be the other tool's rule."
                )
        return finding

    return replace(found, findings=list(map(named, found.findings)))


def _errors(findings: Sequence[Finding]) -> set[str]:
    return {finding.check for finding in findings if finding.severity == "error"}
