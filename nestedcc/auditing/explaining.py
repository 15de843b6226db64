"""One set, traced through the audit's own tables: from the cohort to those who were drawn."""

from contextlib import closing

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database, at_risk
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.members import place_members
from nestedcc.auditing.verdicts import Traced, describe_person, first_rule_against, rows_of
from nestedcc.errors import InputError

_MOST_MEMBERS_SHOWN = 50


def explain(evidence: Evidence, sample: Sample, ranks: pl.Series, person: int | None) -> str:
    """`sample` has the members of the one set."""
    is_reserve = [False] * len(ranks) if sample.is_reserve is None else sample.is_reserve
    roles = [f"{'reserve, ' * reserve}draw {rank}" for reserve, rank in zip(is_reserve, ranks, strict=True)]
    controls = [f"{sample.person_id[k]} ({roles[k]})" for k in np.flatnonzero(~sample.is_case).tolist()]
    more = ", ..." * (len(controls) > _MOST_MEMBERS_SHOWN)
    with closing(Database(evidence.dated)) as database:
        cohort = AuditedCohort(evidence, database)
        placed = place_members(cohort, sample)
        if placed.sets.is_empty():
            raise InputError(f"In these data, set {sample.set_id[0]} has no case at its time. Run nestedcc verify.")
        database.show("spells", cohort.spells)
        traced = Traced(cohort, cohort.spells.row(placed.valid.filter("as_case")["spell"][0], named=True))
        sections = [
            _heading(traced, sample),
            [f"{count:>13,}  {label}" for label, count in (*_funnel(traced), ("drawn", len(controls)))],
            [f"Controls: {', '.join(controls[:_MOST_MEMBERS_SHOWN]) or 'none'}{more}"],
            *([] if person is None else [_person(traced, sample, roles, person)]),
        ]
    return "\n\n".join("\n".join(lines) for lines in sections)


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
