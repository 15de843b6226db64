"""A study in shards, round by round."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from nestedcc.analysis.fitting import fit_models
from nestedcc.cohort.extract import NO_ROWS
from nestedcc.core.diagnostics import unheard
from nestedcc.core.errors import InputError
from nestedcc.core.memory import GB, OverBudget
from nestedcc.core.progress import stage
from nestedcc.exposures.covariates import Covariates
from nestedcc.models.formula import Formula
from nestedcc.pipeline.in_memory import Worked
from nestedcc.pipeline.inputs import Inputs, Population
from nestedcc.records.linked import ROW_NUMBER
from nestedcc.sampling.draw import check_size
from nestedcc.sampling.sets import sets_table
from nestedcc.sharding.drawing import draw_in_shards
from nestedcc.sharding.engines import Engine
from nestedcc.sharding.fitting import ShardedAnalysis
from nestedcc.sharding.members import Shards, audit_in_shards, members_in_shards
from nestedcc.sharding.memory_plan import Needs
from nestedcc.sharding.merging import heard, merged
from nestedcc.sharding.partitioning import Dealt
from nestedcc.sharding.shard import Brief, prepare
from nestedcc.store.manifest import fingerprinting, hash_draw
from nestedcc.study.schema import Study, reading_of, study_folder

# On Spark, without a limit. A shard's state must also fit in one Java array, of 2 GB.
_TASK_BYTES, _LARGEST_SHARD = 2 * GB, 6 * GB
_LARGEST_BUFFER = 100_000_000


class TooFewShards(Exception):
    """A model has turned out wider than its formula showed. With these `needs`, it will fit."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs


def unsupported(study: Study) -> str | None:
    """The first thing in the study that shards cannot do, by its name."""
    sampling, models = study.sampling, study.models.items()
    found = {
        "sampling.sets": sampling.sets is not None,
        f'design = "{sampling.design}"': sampling.design != "risk-set",
        'controls = "all"': sampling.controls == "all",
        f'id = "{ROW_NUMBER}"': study.cohort.id == ROW_NUMBER,
        "an id that is computed under [columns]": study.cohort.id in study.columns,
        **{f'estimator = "weighted" (models.{name})': model.estimator == "weighted" for name, model in models},
        **{f"models.{name}.risk": model.risk is not None for name, model in models},
    }
    return next((name for name, is_used in found.items() if is_used), None)


def work_in_shards(
    engine: Engine,
    inputs: Inputs,
    fitted: Mapping[str, Formula],
    is_run: bool,
    tables: Mapping[str, Dealt],
    needs: Needs,
    limit: int | None,
    check_draw: Callable[[str], None],
    timings: dict[str, float],
) -> Worked:
    """On Spark, `limit` is that of a task."""
    study, sampling, is_local = inputs.study, inputs.study.sampling, engine.name == "local"
    shard_bytes = min(
        _TASK_BYTES if limit is None else needs.shard_bytes(limit) * (1 if is_local else 3), _LARGEST_SHARD
    )
    brief = _brief(inputs, tables, is_run, needs.shards(shard_bytes, engine.fewest_shards))
    _check_names(brief)
    with fingerprinting(inputs.files, study_folder(study)) as hashes:
        with stage(f"deal the tables into {brief.shards} shards", timings):
            dealt = engine.deal(list(tables.values()), brief.shards, min(shard_bytes / 8, _LARGEST_BUFFER))
        with stage("apply the rules of time", timings):
            kept, said = engine.keep(dealt, partial(prepare, brief), "shard")
            engine.forget(dealt)
            surveys = heard(said)
            shards = Shards(engine, kept, brief, whole := merged(inputs, surveys))
        with stage("draw the sets", timings):
            each = 1 + sampling.reserves + int(sampling.controls or 0)
            listed = int((whole.cases * whole.spells.clip(max=min(each, 2**31))).sum())
            check_size(listed, sampling)
            if limit is not None and is_local:
                needs.check_draw(limit, listed, int(whole.spells[whole.cases > 0].max()))
                engine.in_turns = not needs.has_room_for_two(limit, listed)
            most = min(shard_bytes / needs.spell, whole.spells.sum() / max(engine.fewest_shards, 2) + 1)
            drawn = draw_in_shards(engine, kept, whole, sampling, study.seed, int(most))
        with stage("look up the members' values", timings):
            cohort, members = members_in_shards(shards, inputs, fitted, drawn)
            del drawn
            sets = sets_table(cohort, members.draw, members.values, members.marks())
            check_draw(draw_hash := hash_draw(sets, members.draw.is_reserve is not None))
        with stage("audit the sets", timings):
            audit = audit_in_shards(shards, inputs, sets, members.values)
        population = Population(cohort, Covariates(inputs.variables, cohort, {}), False)
        can_be_cut = is_local and brief.shards >= needs.fewest
        budget = needs.in_a_shard(limit) if limit is not None and can_be_cut else None

        def analysis_of(name: str) -> ShardedAnalysis:
            telling = [own.telling[name] for own in surveys if own.telling]
            return ShardedAnalysis(shards, telling, budget, name, fitted[name], inputs, population, members)

        try:
            found = fit_models(list(fitted), analysis_of, population, None, timings)
        except OverBudget as error:
            raise TooFewShards(needs.with_more_shards(brief.shards, error)) from None
    return Worked(
        cohort=cohort,
        members=members,
        sets=sets,
        draw_hash=draw_hash,
        found=found,
        audit=audit,
        other_cases=cohort.ids.clear(),
        records={
            "inputs": hashes.result(),
            "tables": whole.tables | members.tables,
            "reading": whole.notes,
            "engine": {"name": engine.name, "shards": brief.shards},
        },
    )


def _check_names(brief: Brief) -> None:
    """On tables without rows, so that a slip of the pen does not show only after the dealing."""
    try:
        with unheard():
            brief.inputs({})[0].read()
    except InputError as error:
        if str(error) != NO_ROWS:
            raise


def _brief(inputs: Inputs, tables: Mapping[str, Dealt], is_run: bool, shards: int) -> Brief:
    """With the lists of codes written out, since an executor may not see their files."""
    keys: dict[str, Any] = inputs.study.model_dump()
    keys["tables"] = {name: own for name, own in keys["tables"].items() if f"tables.{name}" in tables}
    outcome = keys["outcome"] or {"sources": ()}
    choices = {
        **{f"{heading}.{name}": own for heading in ("dates", "exposures") for name, own in keys[heading].items()},
        **{f"exclude[{k}]": own for k, own in enumerate(keys["exclude"], 1)},
        **{f"outcome.sources[{k}]": own for k, own in enumerate(outcome["sources"], 1)},
        "outcome": outcome,
    }
    for key, codes in inputs.table.registry.codes.items():
        choices[key]["codes"] = codes
    options = reading_of(inputs.study)
    return Brief(
        keys=keys,
        reading={"version": options.version, "in_digits": options.in_digits},
        homes={key: table.home for key, table in tables.items()},
        likenesses={key: table.likeness() for key, table in tables.items()},
        is_run=is_run,
        shards=shards,
    )
