"""Pass a study's tables, as they were read, and its sets to the audit."""

import hashlib
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from nestedcc.analysis.bias_warnings import only_members_have
from nestedcc.analysis.population import Population
from nestedcc.core.arrays import Integers
from nestedcc.core.reuse import has_cache, reused
from nestedcc.core.threads import thread_count
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.values import as_flags
from nestedcc.study.built_in_names import is_internal
from nestedcc.study.designs import DESIGNS
from nestedcc.study.sampling_keys import with_surrogate
from nestedcc.study.schema import Study, breaks_matching, confirmed

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit, Auditor
    from nestedcc.auditing.database import Database
    from nestedcc.auditing.evidence import Evidence, Sample


def evidence_of(inputs: Inputs, population: Population) -> "Evidence":
    """Collect the input data against which the audit checks the sets."""
    from nestedcc.auditing.evidence import Evidence

    table, people, extract = inputs.table, inputs.table.linked().people, population.extract

    def records(key: str) -> pl.DataFrame:
        stored = table.registry.records[key]
        numbers = {
            name: pl.lit(None, pl.Float64) if values is None else pl.Series(values, nan_to_null=True)
            for name, values in (("value", stored.value), ("days", stored.days))
        }
        names = list(inputs.study.outcome.columns) if inputs.study.outcome else []
        columns = {f"column{names.index(one.name)}": one for one in (() if stored.columns is None else stored.columns)}
        return pl.DataFrame({"person": stored.person, "time": stored.time, **columns}).with_columns(**numbers)

    evidence = Evidence(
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
        labels=lambda key: table.registry.records[key].labels,
        derived=inputs.variables.derived,
        built_in=inputs.variables.built_in,
        monotonicity=inputs.variables.monotonicity,
        inputs=inputs.variables.inputs,
    )
    if inputs.stored_sets and inputs.stored_sets.is_adopted:
        return with_column_tests(evidence, table.linker.link(inputs.stored_sets.sets["person_id"]))
    if not isinstance(subcohort := inputs.study.sampling.subcohort, str) or inputs.stored_sets:
        return evidence
    spells, is_marked = population.cohort.spells, as_flags(extract.frame[subcohort], "").fill_null(False).to_numpy()
    return with_column_tests(evidence, np.append(evidence.person[is_marked], spells.person[spells.is_case]))


def with_column_tests(evidence: "Evidence", members: Integers) -> "Evidence":
    """Ask the audit to test a sample that was drawn elsewhere on each column that the study names.

    A column that only the `members` have was measured after the draw, so it is not tested.
    """
    study, is_member = evidence.study, np.isin(evidence.person, members)
    skipped = {study.cohort.id, study.sampling.subcohort, *with_surrogate(study.sampling).match}
    names = [
        column.name
        for column in evidence.frame
        if column.name not in skipped
        and not is_internal(column.name)
        and not (column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Null))
        and not only_members_have(column.is_not_null().to_numpy(), is_member)
    ]
    return replace(evidence, tested_columns=names)


def audit_sample(inputs: Inputs, sets: pl.DataFrame, dated: bool, person: Integers | None = None) -> "Sample":
    """Prepare sets in the layout of sets.parquet for the audit, which can then check every value in them.

    A run already knows each member's `person` number. Confirming those numbers is faster than linking the ids again.
    """
    variables, standard = inputs.variables, standard_columns(inputs.study, dated)
    # A cohort column that has the name of a standard column is stored under another name, so it is skipped here.
    names = [name for name in variables.in_sets if not variables.measurements([name])]
    names += inputs.study.outcome.columns if inputs.study.outcome else ()
    names = [name for name in names if name in sets.columns and not (name in standard or name.startswith("stands_in_"))]
    people = inputs.table.linked().people
    if person is None or not people.ids_of(person).equals(sets["person_id"]):
        person = inputs.table.linker.link(sets["person_id"])
    elif not people.have_spells:
        # With one row for each person, copying the cohort's columns a second time would test nothing.
        names = [
            name for name in names if not variables.are_columns([name]) or f"dates.{name}" in confirmed(inputs.study)
        ]
    return sample_of(inputs.study, sets, dated, person, names)


def sample_of(study: Study, sets: pl.DataFrame, dated: bool, person: Integers, names: list[str]) -> "Sample":
    """Convert sets to the audit's `Sample`. The audit will check the values in the columns with these `names`."""
    from nestedcc.auditing.evidence import Sample

    sampling, standard = study.sampling, standard_columns(study, dated)
    return Sample(
        set_id=sets["set_id"],
        person_id=sets["person_id"],
        person=person.astype(np.int32),
        is_case=(sets["is_case"] == 1).fill_null(False).to_numpy(),
        set_time=sets["set_time"],
        # Stored sets keep the sizes that their risk sets had when they were drawn.
        n_at_risk=sets["n_at_risk"] if sampling.sets is None else None,
        weight=sets["weight"] if DESIGNS[sampling.design].has_weights and sampling.sets is None else None,
        index_date=sets["index_date"] if "index_date" in standard else None,
        is_reserve=(sets["is_reserve"] == 1).fill_null(False) if "is_reserve" in standard else None,
        values=[sets[name] for name in names],
    )


def standard_columns(study: Study, dated: bool) -> list[str]:
    """List the standard columns of sets.parquet for this study, as opposed to those that hold its variables."""
    has_weights = DESIGNS[study.sampling.design].has_weights or breaks_matching(study)
    optional = ["index_date"] * dated + ["is_reserve"] * bool(study.sampling.reserves) + ["weight"] * has_weights
    return ["set_id", "person_id", "is_case", "draw", "set_time", "n_at_risk", *optional]


class BackgroundAudit(AbstractContextManager[object]):
    """A run's own audit, on a background thread.

    It prepares its copy of the cohort while the sets are drawn, and checks the sets while the models are fitted.
    Leaving the block because of an error interrupts it.
    """

    def __init__(self, inputs: Inputs, population: Population) -> None:
        self._pool, self._inputs, self._dated = ThreadPoolExecutor(1), inputs, population.cohort.spells.scale.dated
        self._database: Database | None = None
        self._key: Hashable = None
        self._auditor = [self._submit(self._prepare, population)]

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        if error_type and self._database is not None:
            self._database.interrupt()
        self._pool.shutdown()

    def judge(self, sets: pl.DataFrame, person: Integers) -> Future["Audit"]:
        """Start checking the sets, and return a future of the result. `person` has each member's person number."""
        return self._submit(self._judge, sets, person)

    def _prepare(self, population: Population) -> "Auditor":
        from nestedcc.auditing.audit import Auditor
        from nestedcc.auditing.database import Database

        def derive_cohort() -> Auditor:
            self._database = Database(self._dated)
            return Auditor(evidence, self._database)

        evidence = evidence_of(self._inputs, population)
        # The tests of a sample that was drawn elsewhere use every exposure, so such an audit is never reused.
        if has_cache() and evidence.tested_columns is None:
            at_entry = any(exposure.at == "entry" for exposure in evidence.study.exposures.values())
            self._key = "audit", self._inputs.sample_signature, at_entry, *evidence.built_in
        return reused(self._key, derive_cohort).with_variables_of(evidence)

    def _judge(self, sets: pl.DataFrame, person: Integers) -> "Audit":
        # Remove the future, so that nothing keeps the audit's copy of the cohort in memory after the check.
        auditor: Auditor = self._auditor.pop().result()
        sample = audit_sample(self._inputs, sets, self._dated, person)
        if self._key is not None:
            # The audit does not take on trust that these are the same sets.
            content = sets.select(standard_columns(self._inputs.study, self._dated)).hash_rows().to_numpy()
            key = self._key, hashlib.sha256(content.tobytes()).digest()
            sample = replace(sample, signature=lambda name: (key, name and self._inputs.signature_of([name])))
        audit = auditor.judge(sample)
        database, self._database = self._database, None
        if database is not None and self._key is None:
            database.close()
        return audit

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Run a task on the background thread. If only one thread is allowed, wait for it to finish."""
        future = self._pool.submit(copy_context().run, task, *arguments)
        if thread_count() == 1:
            future.result()
        return future
