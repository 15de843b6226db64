"""Measure how often the audit flags a fair draw (false alarms), and each kind of biased draw (power).

    python benchmarks/fairness.py [--fair 2000] [--unfair 100]

These draws do not use nestedcc's sampler: each risk set is listed in full. docs/performance.md describes the method.
"""

import argparse
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import nestedcc as ncc
from nestedcc.auditing.audit import Auditor
from nestedcc.auditing.database import Database
from nestedcc.auditing.evidence import Sample
from nestedcc.commands.audit import AuditedStudy
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.threads import limit_threads
from nestedcc.pipeline.audit import with_column_tests

CONTROLS, CALIPER = 4, 5.0
STUDIES: dict[str, tuple[int, dict[str, Any]]] = {
    "10,000 people, a caliper": (10_000, {"caliper": {"age": CALIPER}}),
    "3,000, a caliper": (3_000, {"caliper": {"age": CALIPER}}),
    "3,000, pooled ties": (3_000, {"ties": "pool"}),
    "300": (300, {}),
}


@dataclass(frozen=True)
class Choice:
    """The traits of one set's eligible people, on which a biased sampler can base its weights."""

    becomes_case: Flags
    is_used: Flags
    remaining: Floats
    followed: Floats
    age: Floats
    id: Integers
    row: Integers
    distance: Floats


def lower_half(values: Floats | Integers) -> Floats:
    """Give the weight 2 to values up to the median, and 1 to the others."""
    return np.where(values <= np.median(values), 2.0, 1.0)


# Each sampler returns the sampling weights of the eligible people.
SAMPLERS: dict[str, Callable[[Choice], Floats | Flags]] = {
    "fair": lambda choice: np.ones(len(choice.id)),
    "no future cases": lambda choice: ~choice.becomes_case,
    "future cases half as likely": lambda choice: np.where(choice.becomes_case, 0.5, 1.0),
    "no one reused": lambda choice: ~choice.is_used,
    "must stay two more years": lambda choice: choice.remaining > 2,
    "needs a year of earlier follow-up": lambda choice: choice.followed > 1,
    "no one aged over 76": lambda choice: choice.age <= 76,
    "lower ids twice as likely": lambda choice: lower_half(choice.id),
    "earlier rows twice as likely": lambda choice: lower_half(choice.row),
    "nearer half twice as likely": lambda choice: lower_half(choice.distance),
}


def cohort_of(people: int) -> pl.DataFrame:
    """Simulate a cohort in which about one person in ten is a case.

    Times are in quarters of a year, so that some cases are tied.
    """
    random = np.random.default_rng(people)
    entry = random.integers(0, 40, people) / 4
    return pl.DataFrame(
        {
            "id": random.permutation(people),
            "entry": entry,
            "exit": entry + np.ceil(random.exponential(24, people).clip(0, 80)) / 4,
            "event": random.random(people) < 0.1,
            "sex": random.integers(0, 2, people),
            "age": random.uniform(40, 80, people),
        }
    )


def risk_sets(cohort: pl.DataFrame, sampling: dict[str, Any]) -> list[tuple[Integers, Integers]]:
    """List the rows of each set's cases and of its eligible controls, in order of time."""
    entry, exit, event, sex, age = (cohort[name].to_numpy() for name in ("entry", "exit", "event", "sex", "age"))
    sets = []
    for case in np.flatnonzero(event)[np.argsort(exit[event], kind="stable")]:
        at_risk = (entry < exit[case]) & (exit[case] <= exit) & (sex == sex[case])
        at_risk &= (abs(age - age[case]) <= CALIPER) | ("caliper" not in sampling)
        cases = np.flatnonzero(at_risk & event & (exit == exit[case])) if "ties" in sampling else np.array([case])
        if cases[0] == case:
            sets.append((cases, np.setdiff1d(np.flatnonzero(at_risk), cases)))
    return sets


def draw(
    cohort: pl.DataFrame, sets: list[tuple[Integers, Integers]], sampler: str, random: np.random.Generator
) -> Sample:
    """Draw the controls of every set with the named sampler."""
    ids, entry, exit, event, age = (cohort[name].to_numpy() for name in ("id", "entry", "exit", "event", "age"))
    used, members = np.zeros(len(ids), np.bool_), []
    for cases, rows in sets:
        time, distance = exit[cases[0]], abs(age[rows] - age[cases[0]])
        choice = Choice(
            event[rows], used[rows], exit[rows] - time, time - entry[rows], age[rows], ids[rows], rows, distance
        )
        weights = SAMPLERS[sampler](choice).astype(float) if len(rows) else np.empty(0)
        # With exponential times whose rates are the weights, the earliest are a weighted sample without replacement.
        allowed = np.flatnonzero(weights)
        first = np.argsort(random.exponential(size=len(allowed)) / weights[allowed])[: CONTROLS * len(cases)]
        used[controls := rows[allowed[first]]] = True
        members.append(np.concatenate([cases, controls]))
    is_case = np.concatenate(
        [np.arange(len(rows)) < len(cases) for rows, (cases, _) in zip(members, sets, strict=True)]
    )
    set_id, person = np.repeat(np.arange(len(sets)), [len(rows) for rows in members]), ids[np.concatenate(members)]
    return Sample(pl.Series(set_id), pl.Series(person), person.astype(np.int32), is_case)


def flagged(people: int, sampling: dict[str, Any], fair: int, unfair: int, file: Path) -> dict[str, str]:
    """Return, for each sampler, a table cell that says how often the audit flagged its draws."""
    cohort, random, found = cohort_of(people), np.random.default_rng(1), {}
    cohort.write_parquet(file)
    columns = {name: name for name in ("id", "entry", "exit", "event")}
    keys = {"controls": CONTROLS, "match": "sex", **sampling}
    opened = AuditedStudy(
        ncc.Study(seed=1, cohort={"path": file, **columns}, sampling=keys, models={"m": {"formula": "age"}})
    )
    sets = risk_sets(cohort, sampling)
    with limit_threads(1), closing(Database(dated=False)) as database:
        auditor = Auditor(with_column_tests(opened.evidence, np.arange(people)), database)
        for sampler in SAMPLERS:
            draws = fair if sampler == "fair" else unfair * ("caliper" in sampling or "nearer" not in sampler)
            audits = [auditor.judge(draw(cohort, sets, sampler, random)).as_json() for _ in range(draws)]
            failed = sum(not audit["ok"] for audit in audits)
            found[sampler] = f"{failed} of {draws:,}" if sampler == "fair" else f"{failed / draws:.0%}" if draws else ""
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fair", type=int, default=2_000, help="the number of fair draws for each study")
    parser.add_argument("--unfair", type=int, default=100, help="the number of draws for each study and biased sampler")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = [
            pool.submit(flagged, *study, arguments.fair, arguments.unfair, Path(scratch, f"{k}.parquet"))
            for k, study in enumerate(STUDIES.values())
        ]
        results = [job.result() for job in jobs]
    print(f"| draw | {' | '.join(STUDIES)} |\n{'| --- ' * (len(STUDIES) + 1)}|")
    for name in SAMPLERS:
        print(f"| {name} | {' | '.join(result[name] for result in results)} |")
