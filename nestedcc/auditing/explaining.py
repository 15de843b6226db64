"""One set, traced through the audit's own tables: from the cohort to those who were drawn."""

from contextlib import closing

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database, at_risk
from nestedcc.auditing.eligibility_reasons import Traced, describe_person, first_rule_against, rows_of
from nestedcc.auditing.evidence import IN_RISK_SETS, Evidence, Sample
from nestedcc.auditing.members import Placed, place_members
from nestedcc.auditing.strata import Strata
from nestedcc.core.errors import InputError, counted

_MOST_MEMBERS_SHOWN = 50
_ELIGIBLE = {
    "cumulative": "in the stratum at entry, and free of the outcome",
    "case-cohort": "in the stratum at entry",
    "person-time": "at risk in the stratum at some time",
}


def explain(evidence: Evidence, sample: Sample, ranks: pl.Series, person: int | None) -> str:
    """`sample` has the members of the one set."""
    is_reserve = [False] * len(ranks) if sample.is_reserve is None else sample.is_reserve
    roles = [f"{'reserve, ' * reserve}draw {rank}" for reserve, rank in zip(is_reserve, ranks, strict=True)]
    controls = [f"{sample.person_id[k]} ({roles[k]})" for k in np.flatnonzero(~sample.is_case).tolist()]
    more = ", ..." * (len(controls) > _MOST_MEMBERS_SHOWN)
    listing = f"Controls: {', '.join(controls[:_MOST_MEMBERS_SHOWN]) or 'none'}{more}"
    with closing(Database(evidence.dated)) as database:
        cohort = AuditedCohort(evidence, database)
        if evidence.study.sampling.design not in IN_RISK_SETS:
            return _explain_stratum(cohort, sample, roles, listing, person)
        placed = place_members(cohort, sample)
        if placed.sets.is_empty():
            raise InputError(f"In these data, set {sample.set_id[0]} has no case at its time. Run nestedcc verify.")
        database.show("spells", cohort.spells)
        traced = Traced(cohort, cohort.spells.row(placed.valid.filter("as_case")["spell"][0], named=True))
        sections = [
            _heading(traced, sample),
            [f"{count:>13,}  {label}" for label, count in (*_funnel(traced), ("drawn", len(controls)))],
            *([_levels(traced, placed)] if evidence.study.sampling.counter_match else []),
            [listing],
            *([] if person is None else [_person(traced, sample, roles, person)]),
        ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _explain_stratum(cohort: AuditedCohort, sample: Sample, roles: list[str], listing: str, person: int | None) -> str:
    strata, design = Strata(cohort), cohort.evidence.study.sampling.design
    placed = strata.place(sample)
    if placed.sets.is_empty():
        raise InputError(f"In these data, set {sample.set_id[0]} has no eligible member. Run nestedcc verify.")
    traced = Traced(cohort, cohort.spells.row(placed.valid["spell"][0], named=True))
    pool = strata.pool.filter(stratum=pl.lit(placed.sets["stratum"]).first())
    counts = {"in the cohort's table": cohort.evidence.people, "in the cohort": len(strata.people)}
    counts |= {f"eligible: {_ELIGIBLE[design]}": pool["person"].n_unique(), "drawn": int((~sample.is_case).sum())}
    lines = [
        f"Set {sample.set_id[0]}: a stratum of a {design} sample, with {counted(int(sample.is_case.sum()), 'case')}",
        *(f"  {name} = {value}" for name, value in traced.case_values.items()),
        "",
        *(f"{count:>13,}  {label}" for label, count in counts.items()),
        "",
        listing,
    ]
    if person is not None:
        rows, places = rows_of(traced, person), np.flatnonzero(sample.person == person).tolist()
        parts = ["a case of this set" if sample.is_case[k] else f"drawn: {roles[k]}" for k in places]
        if all(row["fault"] is not None for row in rows):
            reason = f"left out of the cohort as {traced.fault(max(rows, key=lambda row: row['fault']))}"
        else:
            reason = f"not {_ELIGIBLE[design]}"
        absent = "eligible, but was not drawn" if person in pool["person"] else f"not eligible: {reason}"
        name = cohort.evidence.ids_of(np.array([person]))[0]
        lines += ["", f"Person {name} was {' and was '.join(parts) or absent}.", *describe_person(traced, rows)]
    return "\n".join(lines)


def _levels(traced: Traced, placed: Placed) -> list[str]:
    """How the risk set divides, and how many members each part has."""
    cohort, sampling = traced.cohort, traced.cohort.evidence.study.sampling
    is_tied = (
        f"is_case AND stop = sets.time AND person <> {traced.case['person']}"
        if sampling.ties != "separate"
        else "false"
    )
    parts = cohort.database.frame(f"""
        SELECT level, count(*) AS at_risk, first(row) AS row, first(person) AS person, first(zero) AS zero,
            first(baseline) AS baseline, first(sets.time) AS time
        FROM spells AS spell, sets
        WHERE spell.stratum = sets.stratum AND {at_risk("spell", "sets.time")} AND {cohort.within_all("spell", "sets")}
            AND NOT ({is_tied})
        GROUP BY level""")
    name, members = sampling.counter_match or "", cohort.spells["level"].gather(placed.valid["spell"]).to_list()
    levels = zip(cohort.values.at(parts, [name]).to_series(), parts["at_risk"], parts["level"], strict=True)
    return [
        f"  {name} = {value}: {members.count(level)} of {count:,} at risk" for value, count, level in sorted(levels)
    ]


def _heading(traced: Traced, sample: Sample) -> list[str]:
    evidence, time, cases = traced.cohort.evidence, traced.time, sample.person_id.filter(sample.is_case)
    when = traced.calendar(traced.case, time)
    if (scale := evidence.follow_up.time_scale) != "calendar":
        length = f"{time:,.0f} days ({time / 365.25:.2f} years)" if evidence.dated else f"{time:.12g}"
        own = f", which for {cases[0]} is {when}" if when != length else ""
        when = f"{'an age' if scale == 'age' else 'a follow-up'} of {length}{own}"
    first = f"Set {sample.set_id[0]}: {'case' if len(cases) == 1 else 'cases'} {', '.join(map(str, cases))}, at {when}"
    return [first, *(f"  {name} = {value}" for name, value in traced.case_values.items())]


def _funnel(traced: Traced) -> list[tuple[str, int]]:
    cohort, sampling = traced.cohort, traced.cohort.evidence.study.sampling
    now, alike = at_risk("spell", "sets.time"), "spell.stratum = sets.stratum"
    steps = {"in the cohort": "true"}
    if sampling.match:
        # Whoever is at risk has the stratum that they have then. For the others, any of theirs will do.
        steps[f"in the stratum of {', '.join(sampling.match)}"] = (
            f"coalesce(bool_or({alike}) FILTER ({now}), bool_or({alike}))"
        )
    conditions = {"at risk at that time": f"{now} AND {alike}"}
    for k, name in enumerate(cohort.calipers):
        conditions[f"within the caliper of {sampling.caliper[name]} on {name}"] = cohort.within(k, "spell", "sets")
    if sampling.ties == "separate":
        conditions["eligible: other than the case"] = f"person <> {traced.case['person']}"
    else:
        conditions["eligible: not a case at that time"] = "NOT (is_case AND stop = sets.time)"
    steps |= {
        label: f"bool_or({' AND '.join(list(conditions.values())[: k + 1])})" for k, label in enumerate(conditions)
    }
    counts = cohort.database.row(f"""
        SELECT {", ".join(f"count_if(step{k})" for k in range(len(steps)))} FROM (
            SELECT {", ".join(f"{sql} AS step{k}" for k, sql in enumerate(steps.values()))}
            FROM spells AS spell, sets GROUP BY person
        )""")
    return [("in the cohort's table", cohort.evidence.people), *zip(steps, map(int, counts), strict=True)]


def _person(traced: Traced, sample: Sample, roles: list[str], person: int) -> list[str]:
    rows, places = rows_of(traced, person), np.flatnonzero(sample.person == person).tolist()
    if places and sample.is_case[places[0]]:
        verdict = "is a case of this set"
    elif reason := first_rule_against(traced, rows):
        verdict = f"{'is listed, but ' * bool(places)}was not eligible: {reason}"
    else:
        verdict = f"was eligible, and was drawn: {roles[places[0]]}" if places else "was eligible, but was not drawn"
    return [f"Person {traced.cohort.evidence.ids_of(np.array([person]))[0]} {verdict}.", *describe_person(traced, rows)]
