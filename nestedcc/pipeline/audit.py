"""Handing a study's tables and sets to the audit, as they were read."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from nestedcc.analysis.population import Population
from nestedcc.core.arrays import Integers
from nestedcc.core.threads import thread_count
from nestedcc.pipeline.inputs import Inputs
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study, breaks_matching

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit, Auditor
    from nestedcc.auditing.database import Database
    from nestedcc.auditing.evidence import Evidence, Sample


def evidence_of(inputs: Inputs, population: Population) -> "Evidence":
    from nestedcc.auditing.evidence import Evidence

    table, people, extract = inputs.table, inputs.table.linked().people, population.extract

    def records(key: str) -> pl.DataFrame:
        found = table.registry.records[key]
        frame = pl.DataFrame({"person": found.person, "time": found.time})
        return frame.with_columns(
            value=pl.lit(None, pl.Float64) if found.value is None else pl.Series(found.value, nan_to_null=True)
        )

    return Evidence(
        study=inputs.study,
        follow_up=table.follow_up,
        dated=population.cohort.spells.scale.dated,
        frame=extract.frame,
        person=people.restore(people.person.astype(np.int32)),
        people=people.count,
        ids_of=people.ids_of,
        event=extract.event,
        excluded={k: rows for k, (_, rows) in enumerate(extract.excluded, 1) if rows is not None},
        records=records,
        derived=inputs.variables.derived,
        inputs=inputs.variables.inputs,
    )


def own_sample(inputs: Inputs, sets: pl.DataFrame, dated: bool, person: Integers | None = None) -> "Sample":
    """Sets in the layout of sets.parquet, all of whose claims can be checked.

    A run knows each member's `person`. Confirming those is quicker than linking the ids.
    """
    variables, own = inputs.variables, own_columns(inputs.study, dated)
    # A column that is named like one of the sets' own stands under another name.
    names = [name for name in variables.in_sets if name in sets.columns and name not in own]
    names = [name for name in names if not (variables.measurements([name]) or name.startswith("stands_in_"))]
    people = inputs.table.linked().people
    if person is None or not people.ids_of(person).equals(sets["person_id"]):
        person = inputs.table.linker.link(sets["person_id"])
    elif not people.have_spells:
        # With one row to a person, copying its columns again would test nothing.
        names = [name for name in names if not variables.are_columns([name])]
    return sample_of(inputs.study, sets, dated, person, names)


def sample_of(study: Study, sets: pl.DataFrame, dated: bool, person: Integers, names: list[str]) -> "Sample":
    """The values of the columns with these `names` are to be checked."""
    from nestedcc.auditing.evidence import Sample

    sampling, own = study.sampling, own_columns(study, dated)
    return Sample(
        set_id=sets["set_id"],
        person_id=sets["person_id"],
        person=person.astype(np.int32),
        is_case=(sets["is_case"] == 1).fill_null(False).to_numpy(),
        set_time=sets["set_time"],
        # Stored sets keep the sizes that their risk sets had when they were drawn.
        n_at_risk=sets["n_at_risk"] if sampling.sets is None else None,
        weight=sets["weight"] if DESIGNS[sampling.design].has_weights and sampling.sets is None else None,
        index_date=sets["index_date"] if "index_date" in own else None,
        is_reserve=(sets["is_reserve"] == 1).fill_null(False) if "is_reserve" in own else None,
        values=[sets[name] for name in names],
    )


def own_columns(study: Study, dated: bool) -> list[str]:
    has_weights = DESIGNS[study.sampling.design].has_weights or breaks_matching(study)
    optional = ["index_date"] * dated + ["is_reserve"] * bool(study.sampling.reserves) + ["weight"] * has_weights
    return ["set_id", "person_id", "is_case", "draw", "set_time", "n_at_risk", *optional]


class BackgroundAudit(AbstractContextManager[object]):
    """A run's own audit, on another thread: of the cohort while the sets are drawn, and of the sets during the fits."""

    def __init__(self, inputs: Inputs, population: Population) -> None:
        self._pool, self._inputs, self._dated = ThreadPoolExecutor(1), inputs, population.cohort.spells.scale.dated
        self._database: Database | None = None
        self._auditor = [self._submit(self._prepare, population)]

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        if error_type and self._database is not None:
            self._database.interrupt()
        self._pool.shutdown()

    def judge(self, sets: pl.DataFrame, person: Integers) -> Future["Audit"]:
        return self._submit(self._judge, sets, person)

    def _prepare(self, population: Population) -> "Auditor":
        from nestedcc.auditing.audit import Auditor
        from nestedcc.auditing.database import Database

        self._database = Database(self._dated)
        return Auditor(evidence_of(self._inputs, population), self._database)

    def _judge(self, sets: pl.DataFrame, person: Integers) -> "Audit":
        # Nothing is to keep the audit's own copy of the cohort once it has judged.
        auditor: Auditor = self._auditor.pop().result()
        audit = auditor.judge(own_sample(self._inputs, sets, self._dated, person))
        database, self._database = self._database, None
        if database is not None:
            database.close()
        return audit

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future = self._pool.submit(copy_context().run, task, *arguments)
        if thread_count() == 1:
            future.result()
        return future
