"""Write the text of `nestedcc explain`, which traces one set from the cohort to the drawn controls.

It uses the audit's tables, and not the sampler's.
"""

from contextlib import closing

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database, at_risk
from nestedcc.auditing.designs import POOLS, RISK_SET_POOLS, Pool
from nestedcc.auditing.eligibility_reasons import TracedSet, describe_person, describe_values, rows_of, why_not_eligible
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.members import Placement, place_members
from nestedcc.auditing.strata import Strata
from nestedcc.core.errors import InputError, counted

_MAX_MEMBERS_SHOWN = 50
_ELIGIBLE = {
    Pool.NON_CASES: "in the stratum at entry, and free of the outcome",
    Pool.EVERYONE_AT_ENTRY: "in the stratum at entry",
    Pool.PERSON_TIME: "at risk in the stratum at some time",
}


def explain(evidence: Evidence, sample: Sample, ranks: pl.Series, person: int | None) -> str:
    """Describe how one set was drawn and, optionally, whether one person was eligible for it.

    Args:
        evidence: The study and its data.
        sample: The members of this set only.
        ranks: Each member's rank in the draw.
        person: The number of the person to explain, or None.
    """
    is_reserve = [False] * len(ranks) if sample.is_reserve is None else sample.is_reserve
    roles = [f"{'reserve, ' * reserve}draw {rank}" for reserve, rank in zip(is_reserve, ranks, strict=True)]
    controls = [f"{sample.person_id[k]} ({roles[k]})" for k in np.flatnonzero(~sample.is_case).tolist()]
    more = ", ..." * (len(controls) > _MAX_MEMBERS_SHOWN)
    listing = f"Controls: {', '.join(controls[:_MAX_MEMBERS_SHOWN]) or 'none'}{more}"
    with closing(Database(evidence.dated)) as database:
        cohort = AuditedCohort(evidence, database)
        if POOLS[evidence.study.sampling.design] not in RISK_SET_POOLS:
            return _explain_stratum(cohort, sample, roles, listing, person)
        placed = place_members(cohort, sample)
        if placed.sets.is_empty():
            raise InputError(f"In these data, set {sample.set_id[0]} has no case at its time. Run nestedcc verify.")
        database.register("spells", cohort.spells)
        traced = TracedSet(cohort, cohort.spells.row(placed.valid.filter("as_case")["spell"][0], named=True))
        sections = [
            _heading(traced, sample),
            [f"{count:>13,}  {label}" for label, count in (*_funnel_counts(traced), ("drawn", len(controls)))],
            *([_level_lines(traced, placed)] if evidence.study.sampling.counter_match else []),
            [listing],
            *([] if person is None else [_person_lines(traced, sample, roles, person)]),
        ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _explain_stratum(cohort: AuditedCohort, sample: Sample, roles: list[str], listing: str, person: int | None) -> str:
    """Describe a set under a design that has one set for each stratum."""
    strata, design = Strata(cohort), cohort.evidence.study.sampling.design
    placed = strata.place(sample)
    if placed.sets.is_empty():
        raise InputError(f"In these data, set {sample.set_id[0]} has no eligible member. Run nestedcc verify.")
    traced = TracedSet(cohort, cohort.spells.row(placed.valid["spell"][0], named=True))
    pool = strata.pool.filter(stratum=pl.lit(placed.sets["stratum"]).first())
    counts = {"in the cohort's table": cohort.evidence.people, "in the cohort": len(strata.people)}
    counts |= {
        f"eligible: {_ELIGIBLE[POOLS[design]]}": pool["person"].n_unique(),
        "drawn": int((~sample.is_case).sum()),
    }
    lines = [
        f"Set {sample.set_id[0]}: a stratum of a {design} sample, with {counted(int(sample.is_case.sum()), 'case')}",
        *(f"  {name} = {value}" for name, value in traced.case_values.items()),
        "",
        *(f"{count:>13,}  {label}" for label, count in counts.items()),
        "",
        listing,
    ]
    if person is not None:
        rows, listed = rows_of(traced, person), np.flatnonzero(sample.person == person).tolist()
        parts = ["a case of this set" if sample.is_case[k] else f"drawn: {roles[k]}" for k in listed]
        if all(row["fault"] is not None for row in rows):
            reason = f"left out of the cohort as {traced.fault(max(rows, key=lambda row: row['fault']))}"
        else:
            reason = f"not {_ELIGIBLE[POOLS[design]]}"
        absent = "eligible, but was not drawn" if person in pool["person"] else f"not eligible: {reason}"
        name = cohort.evidence.ids_of(np.array([person]))[0]
        lines += ["", f"Person {name} was {' and was '.join(parts) or absent}.", *describe_person(traced, rows)]
    return "\n".join(lines)


def _level_lines(traced: TracedSet, placed: Placement) -> list[str]:
    """Describe each level of a counter-matched set: how many members it has, and how many people were at risk."""
    cohort, sampling = traced.cohort, traced.cohort.evidence.study.sampling
    is_other_case = f"is_case AND stop = sets.time AND person <> {traced.case['person']}"
    is_tied = is_other_case if sampling.ties != "separate" else "false"
    parts = cohort.database.frame(f"""
        SELECT level, count(*) AS at_risk, first(row) AS row, first(person) AS person, first(zero) AS zero,
            first(baseline) AS baseline, first(sets.time) AS time
        FROM spells AS spell, sets
        WHERE spell.stratum = sets.stratum AND {at_risk("spell", "sets.time")} AND {cohort.within_all("spell", "sets")}
            AND NOT ({is_tied})
        GROUP BY level""")
    name, members = sampling.counter_match or "", cohort.spells["level"].gather(placed.valid["spell"]).to_list()
    levels = zip(cohort.values.at(parts, [name]).to_series(), parts["at_risk"], parts["level"], strict=True)
    return [f"  {name} = {value}: {members.count(level)} of {size:,} at risk" for value, size, level in sorted(levels)]


def _heading(traced: TracedSet, sample: Sample) -> list[str]:
    """Return the lines that give the set's cases, time and matching values."""
    evidence, time, cases = traced.cohort.evidence, traced.time, sample.person_id.filter(sample.is_case)
    when = traced.calendar(traced.case, time)
    if (scale := evidence.follow_up.time_scale) != "calendar":
        length = f"{time:,.0f} days ({time / 365.25:.2f} years)" if evidence.dated else f"{time:.12g}"
        on_calendar = f", which for {cases[0]} is {when}" if when != length else ""
        when = f"{'an age' if scale == 'age' else 'a follow-up'} of {length}{on_calendar}"
    first = f"Set {sample.set_id[0]}: {'case' if len(cases) == 1 else 'cases'} {', '.join(map(str, cases))}, at {when}"
    return [first, *(f"  {name} = {value}" for name, value in traced.case_values.items())]


def _funnel_counts(traced: TracedSet) -> list[tuple[str, int]]:
    """Count the people who remain after each eligibility rule, from the whole table down to the eligible controls."""
    cohort, sampling = traced.cohort, traced.cohort.evidence.study.sampling
    is_at_risk, same_stratum = at_risk("spell", "sets.time"), "spell.stratum = sets.stratum"
    steps = {"in the cohort": "true"}
    if sampling.match:
        # A person at risk counts by their stratum at that time. Anyone else counts if any spell is in the stratum.
        in_stratum = f"coalesce(bool_or({same_stratum}) FILTER ({is_at_risk}), bool_or({same_stratum}))"
        steps[f"in the stratum of {', '.join(sampling.match)}"] = in_stratum
    condition = ", and meeting the condition in sampling.eligible" * (sampling.eligible is not None)
    conditions = {f"at risk at that time{condition}": f"{is_at_risk} AND {same_stratum}"}
    for k, name in enumerate(cohort.calipers):
        conditions[f"within the caliper of {sampling.caliper[name]} on {name}"] = cohort.within(k, "spell", "sets")
    if sampling.ties == "separate":
        conditions["eligible: other than the case"] = f"person <> {traced.case['person']}"
    else:
        conditions["eligible: not a case at that time"] = "NOT (is_case AND stop = sets.time)"
    for k, label in enumerate(conditions):
        steps[label] = f"bool_or({' AND '.join(list(conditions.values())[: k + 1])})"
    counts = cohort.database.row(f"""
        SELECT {", ".join(f"count_if(step{k})" for k in range(len(steps)))} FROM (
            SELECT {", ".join(f"{sql} AS step{k}" for k, sql in enumerate(steps.values()))}
            FROM spells AS spell, sets GROUP BY person
        )""")
    return [("in the cohort's table", cohort.evidence.people), *zip(steps, map(int, counts), strict=True)]


def _person_lines(traced: TracedSet, sample: Sample, roles: list[str], person: int) -> list[str]:
    """Say whether a person was a case, eligible or drawn, and describe the person's rows."""
    rows, listed = rows_of(traced, person), np.flatnonzero(sample.person == person).tolist()
    if listed and sample.is_case[listed[0]]:
        verdict = "is a case of this set"
    elif reason := why_not_eligible(traced, rows):
        verdict = f"{'is listed, but ' * bool(listed)}was not eligible: {reason}"
    else:
        verdict = f"was eligible, and was drawn: {roles[listed[0]]}" if listed else "was eligible, but was not drawn"
    name = traced.cohort.evidence.ids_of(np.array([person]))[0]
    return [f"Person {name} {verdict}.", *describe_person(traced, rows), *describe_values(traced, rows)]
