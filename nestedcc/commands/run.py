"""A study from its file to its folder: the stages, in order."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from nestedcc.analysis.fitting import parse_models
from nestedcc.analysis.members import Members, to_pull_next
from nestedcc.cohort.attrition import Step, attrition_table
from nestedcc.commands.execution import Machine, with_frames, work
from nestedcc.core.diagnostics import collect_warnings, warn
from nestedcc.core.errors import InputError
from nestedcc.core.memory import as_bytes
from nestedcc.core.progress import stage
from nestedcc.core.threads import limit_threads
from nestedcc.pipeline.stored_sets import open_earlier
from nestedcc.report.findings import Findings
from nestedcc.sampling.pull_list import first_pull_lists, in_small_groups, pull_list, split_sets
from nestedcc.store.manifest import begin_manifest
from nestedcc.store.outputs import Extras, findings_of
from nestedcc.store.result import Result
from nestedcc.store.saving import check_destination, optional_files, save
from nestedcc.store.updates import holding
from nestedcc.study.designs import IN_RISK_SETS
from nestedcc.study.schema import Study
from nestedcc.study.values import is_whole

Command = Literal["run", "sample"]


def run(
    study: str | PathLike[str] | Mapping[str, Any] | Study,
    out: str | PathLike[str] | None = None,
    *,
    seed: int | None = None,
    threads: int | None = None,
    force: bool = False,
    report: bool = True,
    memory: str | int | None = None,
    engine: Literal["local", "spark"] = "local",
    scratch: str | PathLike[str] | None = None,
) -> Result:
    """Run a study: build its cohort, draw the sets, and fit each model to them and to the whole cohort.

    `study` is a study file's path, a dict of its keys, or a Study; `seed` replaces its seed. The results
    are written to the folder `out`, if one is given, with the `report`. A different draw there is replaced only with
    `force`.

    Within a limit on `memory`, such as "8GB", it spills to a folder in `scratch`. The `engine` "spark" uses the
    active Spark session, and there a dict may have a Spark DataFrame in the place of any table's path.
    """
    if threads is not None and not (is_whole(threads) and threads >= 1):
        raise InputError(f"threads is {threads!r}. Give a whole number from 1 up, or None for all cores.")
    machine = Machine(threads, as_bytes(memory), engine, scratch=None if scratch is None else Path(scratch))
    checked = with_frames(study, seed, machine)
    return execute("run", checked, None if out is None else Path(out), machine, force, Extras(report))


def execute(
    command: Command, study: Study, out: Path | None, machine: Machine | None, force: bool, extras: Extras | None = None
) -> Result:
    machine, extras = machine or Machine(), extras or Extras()
    with nullcontext() if out is None else holding(out):
        if out is not None:
            check_destination(out, command, force, optional_files(command, study, extras))
        with limit_threads(machine.threads), collect_warnings() as warnings:
            result, findings = _compute(command, study, out, machine, force)
            result.manifest["warnings"], page = warnings, None
            if out is None:
                return result
            if extras.report:
                with stage("make the report", result.manifest["timings"]):
                    from nestedcc.report.pages import report_page

                    page = report_page(findings())
        del findings
        with stage("write the results", {}):
            return save(result, page, out, study, extras, force)


def _compute(
    command: Command, study: Study, out: Path | None, machine: Machine, force: bool
) -> tuple[Result, Callable[[], Findings]]:
    """The results, and a way to all that the report needs."""
    timings: dict[str, float] = {}
    study, earlier = open_earlier(study)
    formulas = parse_models(study)

    def check_draw(draw_hash: str) -> None:
        if out is not None:
            if earlier:
                earlier.check_not_replaced(out, draw_hash)
            check_destination(out, command, force, (), draw_hash)

    in_digits, worked = work(machine, study, formulas, command == "run", earlier, check_draw, timings)
    cohort, members, sets, found, audit = worked.cohort, worked.members, worked.sets, worked.found, worked.audit
    draw = members.draw
    if not audit["ok"]:
        warn("The audit found errors in this run, so do not use its results. They are a fault of nestedcc's.")

    counts, pull_lists = draw.counts(), _pull_lists(command, study, members, sets, worked.other_cases)
    if "pull_list" in pull_lists and study.sampling.design in IN_RISK_SETS:
        counts["sets_in_several_batches"] = split_sets(sets.filter(draw.is_first_choice), pull_lists["pull_list"])
    steps = with_sampling(cohort.attrition, counts, stored=earlier is not None)
    manifest = begin_manifest(study) | {
        "command": command,
        "draw_sha256": worked.draw_hash,
        **worked.records,
        "attrition": [{key: value for key, value in asdict(step).items() if value is not None} for step in steps],
        **({"in_digits": True} if in_digits and not cohort.spells.scale.dated else {}),
        "sampling": counts,
        "windows_before_records": members.short_windows,
        "models": found.summaries,
        "timings": timings,
    }
    result = Result(
        sets=sets,
        estimates=found.estimates,
        absolute_risk=found.risks,
        tables=found.tables if command == "run" else None,
        attrition=attrition_table(steps),
        manifest=manifest,
        pull_lists=pull_lists,
        audit=audit,
    )
    return result, partial(findings_of, result, study, formulas, found, members, cohort.spells)


def with_sampling(steps: list[Step], counts: Mapping[str, int], stored: bool) -> list[Step]:
    sampled = replace(steps[-1], cases=counts["cases"], censored=None)
    matched = replace(sampled, reason="Cases without a control", cases=sampled.cases - counts["cases_without_control"])
    return [*steps, *([replace(sampled, reason="Cases without a stored set")] if stored else []), matched]


def _pull_lists(
    command: Command, study: Study, members: Members, sets: pl.DataFrame, others: pl.Series
) -> dict[str, pl.DataFrame]:
    """`others` are the ids of further people who are to be measured."""
    seed, size, is_reserve = study.seed, study.sampling.batch_size, members.draw.is_reserve
    if study.sampling.design not in IN_RISK_SETS and (command == "sample" or members.stand_ins):
        sets = in_small_groups(sets, members.draw.is_first_choice, size)
    if command == "run":
        waiting = to_pull_next(members, sets)
        return {"pull_list_next": pull_list(waiting, seed, size)} if len(waiting) else {}
    others = others.filter(~others.is_in(sets["person_id"].filter(members.draw.is_first_choice).implode()))
    alone = pl.DataFrame({"set_id": sets["set_id"].to_numpy().max() + 1 + np.arange(len(others)), "person_id": others})
    is_reserve = None if is_reserve is None else np.append(is_reserve, np.zeros(len(others), np.bool_))
    return first_pull_lists(pl.concat([sets.select(alone.columns), alone]), is_reserve, seed, size)
