"""Define the stages of a study, in order. Every command gets its data from here.

    tables -> cohort -> draw -> members -> sets -> models -> analysis of each model -> results

Each stage up to `models` is computed when it is first used, and is then cached. A command therefore asks only for the
last stage that it needs, and the earlier stages run automatically.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Generic

import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.bias_warnings import warn_about_values
from nestedcc.analysis.case_only_values import warn_if_matched_on_outcome
from nestedcc.analysis.cohort_model import NoCohort
from nestedcc.analysis.fitting import FittedModel, fit_model
from nestedcc.analysis.members import Members, with_reserves
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.results import StudyResults
from nestedcc.analysis.scan import Scan
from nestedcc.analysis.table1 import check_table1
from nestedcc.cohort.attrition import Step, require_cases
from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.memory import release_memory
from nestedcc.core.progress import stage
from nestedcc.core.reuse import reused
from nestedcc.exposures.future_information import warn_about_future_values
from nestedcc.exposures.look_back import warn_about_look_back
from nestedcc.pipeline.adopted_sets import AdoptedSets
from nestedcc.pipeline.backend import Backend, CohortT, TablesT
from nestedcc.pipeline.labels import labels_of
from nestedcc.pipeline.model_fits import fit_models, with_scans
from nestedcc.pipeline.pull_lists import pull_lists
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.pull_list import count_split_sets
from nestedcc.store.manifest import begin_manifest, fingerprinting, hash_draw
from nestedcc.store.outputs import OutputOptions, wanted_outputs
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import study_folder

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit


class Pipeline(Generic[TablesT, CohortT]):
    """The stages of one study on one backend. `timings` has the seconds that each stage took."""

    def __init__(self, backend: Backend[TablesT, CohortT]) -> None:
        self.backend, self.inputs, self.study = backend, backend.inputs, backend.inputs.study
        self.scans, self.timings = self.inputs.scans, dict[str, float]()

    @cached
    def tables(self) -> TablesT:
        """The study's tables, as read."""
        with stage("read the cohort", self.timings), self._explain_errors_by_codes():
            tables = self.backend.read()
        self.inputs.warn_about_keys()
        return tables

    @cached
    def cohort(self) -> CohortT:
        """The cohort with its follow-up built, which says who is at risk when."""
        tables = self.tables
        with stage("apply the rules of time", self.timings), self._explain_errors_by_codes():
            return self.backend.follow_up(tables)

    @cached
    def draw(self) -> Draw:
        """The draw, which says who is in which set."""
        cohort = self.cohort
        with stage("find the sets again" if self.inputs.stored_sets else "draw the sets", self.timings):
            draw = self.backend.draw(cohort)
        for reason, lost in draw.dropped.items():
            warn("members_dropped", key="sampling.sets", reason=reason, cases=lost["cases"], controls=lost["controls"])
        return draw

    @cached
    def counts(self) -> dict[str, int]:
        """The numbers of sets, cases and controls."""
        return self.draw.counts()

    @cached
    def attrition(self) -> list[Step]:
        """The cohort's attrition steps, followed by the steps for cases that were lost in the sampling."""
        steps, cases = self.cohort.attrition, self.counts["cases"]
        stored = replace(steps[-1], reason="Cases without a stored set", cases=cases, censored=None)
        matched = replace(stored, reason="Cases without a control", cases=cases - self.counts["cases_without_control"])
        return [*steps, *([stored] if self.inputs.stored_sets else []), matched]

    @cached
    def members(self) -> Members:
        """The members' values at their index dates."""
        draw = self.draw
        with stage("look up the members' values", self.timings):
            members = self.backend.look_up(self.cohort, draw)
            self.inputs.table.registry.warn_about_unused_codes()
            warn_about_look_back(self.study, members.short_windows, self.counts)
            warn_about_future_values(self.study, members.future_dates, self.counts)
            warn_if_matched_on_outcome(self.study, members, self.cohort.attrition[-1])
            members = with_reserves(members, (self.inputs.models | self.scans).values(), self.inputs.variables)
            check_table1(self.study, members)
            return members

    @cached
    def sets(self) -> pl.DataFrame:
        """The sets as a table, in the layout of sets.parquet."""
        sets, stored = self.members.as_sets(self.inputs.variables.built_in), self.inputs.stored_sets
        if stored is None or "original_set" not in set(stored.sets.columns) - set(sets.columns):
            return sets
        return sets.join(stored.sets.select("set_id", "original_set").unique(), "set_id", maintain_order="left")

    @cached
    def models(self) -> dict[str, ModelSpec]:
        """The models to fit, with the cut points and standard deviations that the members give."""
        return {name: spec.with_statistics(self.members.values_among) for name, spec in self.inputs.models.items()}

    def analysis(self, spec: ModelSpec) -> Analysis:
        """Build a model's matrix. It is not cached, so that the cohort's rows are in memory for one model at a time."""
        members = self.members
        with stage(f"build the model matrix of {spec.name}", self.timings):
            require_cases(self.cohort.attrition)
            cohort_model = self.backend.cohort_model(self.cohort, members, spec)
            analysis = Analysis(cohort_model.spec, members, cohort_model)
            warn_about_values(analysis)
            return analysis

    def scan(self, spec: ModelSpec) -> Scan:
        """Prepare a scan. One that fits the sets needs nothing from the rest of the cohort."""
        require_cases(self.cohort.attrition)
        if spec.estimator.is_conditional:
            return Scan(spec, self.members, NoCohort(spec, self.members.values))
        return Scan(spec, self.members, self.backend.cohort_model(self.cohort, self.members, spec))

    @contextmanager
    def hashing_inputs(self) -> Iterator[Future[dict[str, Any]]]:
        """Read the tables, and then hash their files in the background. Yield a future of the hashes.

        The hashing starts at this point because building follow-up leaves a core idle.
        """
        _ = self.tables
        with fingerprinting(self.inputs.files, study_folder(self.study)) as hashes:
            yield hashes

    def results(self, options: OutputOptions, check_draw: Callable[[str, Members], None]) -> StudyResults:
        """Run every stage. `check_draw` is given the hash of the sets and their members, before the fits."""
        backend, inputs, adopted = self.backend, self.inputs, self.inputs.stored_sets
        with self.hashing_inputs() as hashes, backend.prepare_audit(self.cohort):
            hash_sets = partial(hash_draw, self.sets, self.draw.is_reserve is not None)
            check_draw(draw_hash := reused(("draw hash", inputs.sample_signature), hash_sets), self.members)
            wait_for_audit = backend.start_audit(self.cohort, self.members, self.sets)

            @cache
            def audit() -> "Audit":
                with stage("finish the audit", self.timings):
                    return wait_for_audit().downgrade_fairness(lambda: not isinstance(adopted, AdoptedSets))

            if isinstance(adopted, AdoptedSets):
                adopted.check(audit())

            def free_memory() -> None:
                if backend.is_large(self.cohort):
                    audit()
                    release_memory()

            def fit(spec: ModelSpec) -> FittedModel:
                return fit_model(self.analysis(spec), self._people_added, self.timings, free_memory)

            outputs = wanted_outputs(self.study, options)
            tables, summaries, details = fit_models(
                self.models, fit, outputs, self.sets.schema, self.timings, self._signature_of
            )
            if not audit().ok:
                warn("audit_failed", "The errors are caused by a bug in nestedcc.")
        lists = pull_lists(inputs, self.members, self.sets, backend.other_cases(self.cohort, self.members))
        manifest = begin_manifest(inputs.as_written) | {"command": options.command, "draw_sha256": draw_hash}
        manifest |= {"inputs": hashes.result(), **self._manifest_entries(lists), "models": summaries}
        manifest["timings"], members = self.timings, self.members
        results = StudyResults(
            self.study, self.attrition, members, self.sets, audit(), tables, details, lists, manifest
        )
        return with_scans(results, self.scans, self.scan, self._people_added)

    def _signature_of(self, spec: ModelSpec) -> Hashable:
        """Return all that decides a model's results, or None if that includes which reserves other models use."""
        if self.study.measurements:
            return None
        names = [*spec.formula.columns, *(variable.column for variable in (*spec.subgroups, *spec.subtypes))]
        keys = spec.name, spec.keys.model_dump_json(), self.study.compare.model_dump_json()
        return keys, self.inputs.signature_of(names)

    @property
    def _people_added(self) -> int:
        return self.cohort.attrition[-1].people - self._people_at_draw

    @property
    def _people_at_draw(self) -> int:
        """The size of the cohort when the sets were drawn, as far as that is known."""
        stored = self.inputs.stored_sets
        return (stored and stored.people_at_draw) or self.cohort.attrition[-1].people

    @contextmanager
    def _explain_errors_by_codes(self) -> Iterator[None]:
        """Warn about codes without records if the block fails, since they may be why the cohort has no cases.

        Otherwise that warning waits until every table has been read, so that there is only one.
        """
        try:
            yield
        except InputError:
            self.inputs.table.registry.warn_about_unused_codes()
            raise

    def _manifest_entries(self, lists: Mapping[str, pl.DataFrame]) -> dict[str, Any]:
        """Make the manifest's entries on the tables, the attrition and the sampling. `lists` are the pull lists."""
        entries, members, counts = self.backend.manifest_entries(self.cohort), self.members, dict(self.counts)
        if members.measurement_counts:
            entries["tables"] |= {"measurements": members.measurement_counts}
        if stored := self.inputs.stored_sets:
            entries["stored_sets"] = stored.summary() | {"dropped": self.draw.dropped}
            entries["people_at_draw"] = self._people_at_draw
        entries["computed"] = self.inputs.computed_variables()
        entries |= {"built_in": built_in} if (built_in := self.inputs.variables.built_in) else {}
        described = [table for key, table in self.inputs.tables.items() if key.startswith(("cohort", "measurements"))]
        entries |= {"labels": labels} if (labels := labels_of(self.study, described, members.values)) else {}
        entries["attrition"] = [step.as_json() for step in self.attrition]
        if self.inputs.table.in_digits and not members.spells.scale.dated:
            entries["in_digits"] = True
        if "pull_list" in lists and DESIGNS[self.study.sampling.design].in_risk_sets:
            chosen = self.sets.filter(self.draw.is_first_choice)
            counts["sets_in_several_batches"] = count_split_sets(chosen, lists["pull_list"])
        return entries | {"sampling": counts, "windows_before_records": members.short_windows}
