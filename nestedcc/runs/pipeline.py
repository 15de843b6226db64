"""A study from its file to its folder: the stages, in order."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from nestedcc.cohort.attrition import attrition_table
from nestedcc.cohort.extract import read_extract
from nestedcc.cohort.follow_up import build_cohort
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.errors import InputError
from nestedcc.notices import collect_warnings
from nestedcc.progress import stage
from nestedcc.reading.tables import Files
from nestedcc.runs.analysis import design_models, fit_models, parse_models
from nestedcc.runs.folder import check_destination, save
from nestedcc.runs.manifest import begin_manifest, fingerprint_inputs, hash_draw
from nestedcc.runs.result import Result
from nestedcc.sampling.draw import draw_sets
from nestedcc.sampling.sets import sets_table, values_of_members
from nestedcc.study.schema import Study, as_study, study_folder
from nestedcc.study.values import is_whole
from nestedcc.threads import limit_threads

Command = Literal["run", "sample"]


def run(
    study: str | PathLike[str] | Mapping[str, Any] | Study,
    out: str | PathLike[str] | None = None,
    *,
    seed: int | None = None,
    threads: int | None = None,
    force: bool = False,
) -> Result:
    """Run a study: build its cohort, draw the sets, and fit each model to them and to the whole cohort.

    `study` is a study file's path, a dict of its keys, or a Study; `seed` replaces its seed. The results
    are written to the folder `out`, if one is given. A different draw there is replaced only with `force`.
    """
    if threads is not None and not (is_whole(threads) and threads >= 1):
        raise InputError(f"threads is {threads!r}. Give a whole number from 1 up, or None for all cores.")
    return execute("run", as_study(study, seed), None if out is None else Path(out), threads, force)


def execute(command: Command, study: Study, out: Path | None, threads: int | None, force: bool) -> Result:
    if out is not None:
        check_destination(out, force)
    with limit_threads(threads), collect_warnings() as warnings:
        result = _compute(command, study, out, force)
    result.manifest["warnings"] = warnings
    if out is None:
        return result
    with stage("write the results", {}):
        return save(result, out, study_folder(study), force)


def _compute(command: Command, study: Study, out: Path | None, force: bool) -> Result:
    timings: dict[str, float] = {}
    formulas = parse_models(study)
    model_columns = {column: f"models.{name}" for name, formula in formulas.items() for column in formula.columns}

    with stage("read the cohort", timings):
        table = Files(study.cohort.path, study_folder(study))
        extract = read_extract(table, study.cohort, study.sampling, model_columns, study.columns, study.exclude)
    with ThreadPoolExecutor(1) as background:
        # The next stage leaves a core idle.
        inputs = background.submit(fingerprint_inputs, table.files, study_folder(study))
        with stage("apply the rules of time", timings):
            cohort = build_cohort(extract, study.cohort, study.sampling)
            designs = design_models(formulas, cohort) if command == "run" else {}
    with stage("draw the sets", timings):
        risk_sets = RiskSets(cohort.spells)
        draw = draw_sets(risk_sets, cohort.ids, study.sampling, study.seed)
        values = values_of_members(cohort, draw, [*study.sampling.match, *study.sampling.caliper, *model_columns])
        sets = sets_table(cohort, draw, values)
        draw_hash = hash_draw(sets)
    if out is not None:
        check_destination(out, force, draw_hash)
    estimates, models = fit_models(study, designs, sets, values, cohort, risk_sets, timings)

    counts, sampled = draw.counts(), cohort.attrition[-1]
    matched = replace(sampled, reason="Cases without a control", cases=sampled.cases - counts["cases_without_control"])
    steps = [*cohort.attrition, matched]
    manifest = begin_manifest(study) | {
        "command": command,
        "inputs": inputs.result(),
        "draw_sha256": draw_hash,
        "attrition": [asdict(step) for step in steps],
        "sampling": counts,
        "models": models,
        "timings": timings,
    }
    return Result(sets=sets, estimates=estimates, attrition=attrition_table(steps), manifest=manifest)
