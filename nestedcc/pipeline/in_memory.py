"""A study that has been worked through, by any engine; and the way to do so with all of it in memory."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.fitting import Fitted, fit_models, in_cohort_fits, other_cases
from nestedcc.analysis.members import Members, describe_members
from nestedcc.analysis.weights import inclusion_chances, with_inclusion_weights
from nestedcc.cohort.spells import Cohort
from nestedcc.core.diagnostics import warn
from nestedcc.core.memory import release
from nestedcc.core.progress import stage
from nestedcc.models.formula import Formula
from nestedcc.pipeline.audit import auditing
from nestedcc.pipeline.inputs import Inputs, Population, follow
from nestedcc.pipeline.stored_sets import Earlier
from nestedcc.report.text import describe_dropped
from nestedcc.sampling.designs import draw_sets
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.sets import sets_table
from nestedcc.sampling.stored import find_again, find_strata_again
from nestedcc.store.manifest import fingerprinting, hash_draw
from nestedcc.study.designs import IN_RISK_SETS
from nestedcc.study.schema import study_folder

# Above so many spells, the audit's copy of them must be gone before a cohort fit makes its own.
_LARGE = 2_000_000


@dataclass(frozen=True, kw_only=True)
class Worked:
    """`cohort` has at least the members. `other_cases` are to be measured too, and `records` go into the manifest."""

    cohort: Cohort
    members: Members
    sets: pl.DataFrame
    draw_hash: str
    found: Fitted
    audit: dict[str, Any]
    other_cases: pl.Series
    records: dict[str, Any]


def work_in_memory(
    inputs: Inputs,
    formulas: Mapping[str, Formula],
    fitted: Mapping[str, Formula],
    earlier: Earlier | None,
    check_draw: Callable[[str], None],
    timings: dict[str, float],
) -> Worked:
    """`check_draw` is given the hash of the sets, before any time is spent on the fits."""
    study = inputs.study
    with stage("read the cohort", timings):
        extract = inputs.read()
    # The next stage leaves a core idle.
    with fingerprinting(inputs.files, study_folder(study)) as hashes, ExitStack() as stack:
        with stage("apply the rules of time", timings):
            population = follow(inputs, extract)
            cohort = population.cohort
            auditor = stack.enter_context(auditing(inputs, extract, cohort.spells.scale.dated))
        with stage("find the sets again" if earlier else "draw the sets", timings):
            draw, origin = draw_or_find(inputs, population, earlier)
            if any(model.estimator == "weighted" for model in study.models.values()):
                draw = with_inclusion_weights(population, draw, inclusion_chances(population, draw))
        with stage("look up the members' values", timings):
            inputs.read_exposures(in_cohort_fits(inputs, fitted), cohort.spells.person)
            members = describe_members(inputs, extract, population, draw, fitted)
            sets = sets_table(cohort, draw, members.values, members.marks())
            check_draw(draw_hash := hash_draw(sets, draw.is_reserve is not None))
        judgement = auditor.judge(sets, cohort.spells.person[draw.members])

        def analysis_of(name: str) -> Analysis:
            return Analysis(name, fitted[name], inputs, extract, population, members)

        def make_room() -> None:
            if len(cohort.spells.row) > _LARGE and "finish the audit" not in timings:
                with stage("finish the audit", timings):
                    judgement.result()
                release()

        found = fit_models(list(fitted), analysis_of, population, origin.get("people_at_draw"), timings, make_room)
        with nullcontext() if "finish the audit" in timings else stage("finish the audit", timings):
            audit = judgement.result()
    tables = inputs.table.summary | inputs.table.registry.summary | members.tables
    return Worked(
        cohort=cohort,
        members=members,
        sets=sets,
        draw_hash=draw_hash,
        found=found,
        audit=audit,
        other_cases=other_cases(inputs, formulas, extract, cohort),
        records={"inputs": hashes.result(), "tables": tables, "reading": inputs.notes(), **origin},
    )


def draw_or_find(inputs: Inputs, population: Population, earlier: Earlier | None) -> tuple[Draw, dict[str, Any]]:
    """The sets and, if they are an earlier run's, what the manifest says of that."""
    study, cohort = inputs.study, population.cohort
    if earlier is None:
        return draw_sets(cohort, lambda: population.risk_sets, study.sampling, study.seed), {}
    person = inputs.table.linker.link(earlier.sets["person_id"])
    find = find_again if study.sampling.design in IN_RISK_SETS else find_strata_again
    draw, dropped = find(earlier.sets, person, cohort.spells, study.sampling)
    if dropped:
        warn(f"Dropped from the stored sets: {describe_dropped(dropped)}.")
    return draw, {"stored_sets": earlier.summary() | {"dropped": dropped}, "people_at_draw": earlier.people_at_draw}
