"""Implement the backend that holds the whole cohort in memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_model import InMemoryCohortModel
from nestedcc.analysis.members import Members, look_up, members_of
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.analysis.weights import inclusion_probabilities, with_inclusion_weights
from nestedcc.cohort.extract import Extract
from nestedcc.core.diagnostics import under_key
from nestedcc.core.reuse import reused
from nestedcc.pipeline.adopted_sets import AdoptedSets, sizes_of_risk_sets, with_one_control
from nestedcc.pipeline.audit import BackgroundAudit
from nestedcc.pipeline.inputs import Inputs, follow_up
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.sampler import sampler_of
from nestedcc.study.schema import breaks_matching

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit

# With more spells than this, the audit must free its copy of them before a cohort fit makes another.
_LARGE_COHORT_SPELLS = 2_000_000


class InMemoryBackend:
    """A `Backend` that holds the whole cohort in memory. See `Backend` for what each method does."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self._study = inputs, inputs.study

    def read(self) -> Extract:
        return self.inputs.read()

    def follow_up(self, tables: Extract) -> Population:
        return follow_up(self.inputs, tables)

    def draws(self, population: Population, seeds: Sequence[int]) -> Iterator[Draw]:
        """Make a draw for each of these seeds."""
        sampling = self._study.sampling
        return sampler_of(sampling).draws(population.cohort, lambda: population.risk_sets, sampling, seeds)

    def draw(self, cohort: Population) -> Draw:
        return reused(("draw", self.inputs.sample_signature), partial(self._draw, cohort))

    def _draw(self, cohort: Population) -> Draw:
        study, stored = self._study, self.inputs.stored_sets
        if stored is None:
            draw = next(self.draws(cohort, [study.seed]))
        else:
            person, spells = self.inputs.table.linker.link(stored.sets["person_id"]), cohort.cohort.spells
            if isinstance(stored, AdoptedSets):
                draws = sampler_of(study.sampling).draws
                everyone = next(draws(cohort.cohort, lambda: cohort.risk_sets, with_one_control(study.sampling), [0]))
                draw = stored.find(person, spells, study.sampling, partial(sizes_of_risk_sets, everyone))
            else:
                draw = sampler_of(study.sampling).find_stored(stored.sets, person, spells, study.sampling)
        if breaks_matching(study):
            return with_inclusion_weights(cohort, draw, inclusion_probabilities(cohort, draw))
        return draw

    def look_up(self, cohort: Population, draw: Draw) -> Members:
        members = members_of(cohort.cohort, draw)
        # A table of records is scanned only once, so read the exposures that are needed for the whole cohort first.
        self.inputs.read_exposures(self.inputs.cohort_variables, cohort.cohort.spells.person)
        self.inputs.read_exposures(self.inputs.variables.in_sets, members.spells.person)
        return look_up(self._study, cohort, members, lambda name: self.inputs.signature_of([name]))

    def prepare_audit(self, cohort: Population) -> AbstractContextManager[object]:
        self._audit = BackgroundAudit(self.inputs, cohort)
        return self._audit

    def start_audit(self, cohort: Population, members: Members, sets: pl.DataFrame) -> Callable[[], "Audit"]:
        return self._audit.judge(sets, members.spells.person).result

    def is_large(self, cohort: Population) -> bool:
        return len(cohort.cohort.spells.row) > _LARGE_COHORT_SPELLS

    def cohort_model(self, cohort: Population, members: Members, spec: ModelSpec) -> InMemoryCohortModel:
        return InMemoryCohortModel(spec, cohort).without_oversized_cohort_fit()

    def other_cases(self, cohort: Population, members: Members) -> pl.Series:
        rows = [np.empty(0, np.int64)]
        for spec in self.inputs.all_models.values():
            if spec.keys.event and spec.measured:
                with under_key(spec.key):
                    spells = InMemoryCohortModel(spec, cohort).spells
                rows.append(spells.row[spells.is_case])
        return cohort.cohort.ids.gather(np.concatenate(rows)).unique(maintain_order=True)

    def manifest_entries(self, cohort: Population) -> dict[str, Any]:
        table = self.inputs.table
        return {"tables": table.summary | table.registry.summary, "reading": self.inputs.notes()}
