"""Define the stages of a study of [matched] sets. It has no cohort, so it starts from its members."""

from collections.abc import Callable

import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.bias_warnings import warn_about_values
from nestedcc.analysis.cohort_model import NoCohort
from nestedcc.analysis.fitting import FittedModel, fit_model
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.results import StudyResults
from nestedcc.analysis.scan import Scan
from nestedcc.analysis.table1 import check_table1
from nestedcc.core.progress import stage
from nestedcc.pipeline.labels import labels_of
from nestedcc.pipeline.matched_file import MatchedInputs
from nestedcc.pipeline.model_fits import fit_models, with_scans
from nestedcc.sampling.sets import with_values
from nestedcc.store.manifest import begin_manifest, fingerprinting, hash_draw
from nestedcc.store.outputs import OutputOptions, wanted_outputs
from nestedcc.study.schema import study_folder


class MatchedPipeline:
    """The stages of a study of existing sets. They correspond to the last stages of `Pipeline`."""

    def __init__(self, inputs: MatchedInputs) -> None:
        self.inputs, self.scans, self.timings = inputs, inputs.scans, dict[str, float]()
        with stage("read the sets", self.timings):
            self.members, self._set_names, self.attrition = self.inputs.read()
        check_table1(self.inputs.study, self.members)
        among = self.members.values_among
        self.models = {name: spec.with_statistics(among) for name, spec in self.inputs.models.items()}

    def analysis(self, spec: ModelSpec) -> Analysis:
        """Build a model's matrix."""
        with stage(f"build the model matrix of {spec.name}", self.timings):
            analysis = Analysis(spec, self.members, NoCohort(spec, self.members.values))
            warn_about_values(analysis)
            return analysis

    def scan(self, spec: ModelSpec) -> Scan:
        return Scan(spec, self.members, NoCohort(spec, self.members.values))

    def results(self, options: OutputOptions, check_draw: Callable[[str, Members], None]) -> StudyResults:
        """Fit the models. `check_draw` is first given the hash of the sets and their members."""
        inputs, members, study, sets = self.inputs, self.members, self.inputs.study, self._sets()

        def fit(spec: ModelSpec) -> FittedModel:
            return fit_model(self.analysis(spec), 0, self.timings, lambda: None)

        with fingerprinting(inputs.files, study_folder(study)) as hashes:
            check_draw(draw_hash := hash_draw(sets, has_reserves=False), members)
            fits = fit_models(self.models, fit, wanted_outputs(study, options), sets.schema, self.timings)
        labels = labels_of(study, inputs.tables.values(), members.values)
        manifest = begin_manifest(inputs.as_written) | {
            "command": options.command,
            "draw_sha256": draw_hash,
            "inputs": hashes.result(),
            "tables": {"measurements": members.measurement_counts} if members.measurement_counts else {},
            "reading": {key: notes for key, table in inputs.tables.items() if (notes := table.notes())},
            "computed": inputs.computed_variables(),
            **({"labels": labels} if labels else {}),
            "attrition": [step.as_json() for step in self.attrition],
            "sampling": members.draw.counts(),
            "models": fits.summaries,
            "timings": self.timings,
        }
        results = StudyResults(study, self.attrition, members, sets, None, fits.tables, fits.details, {}, manifest)
        return with_scans(results, self.scans, self.scan, 0)

    def _sets(self) -> pl.DataFrame:
        """Make the table for sets.parquet, which has no times and no sizes of risk sets."""
        members, draw = self.members, self.members.draw
        columns = {"set_id": pl.Series(draw.set_id), "person_id": members.ids}
        columns |= {"is_case": pl.Series(draw.rank == 0).cast(pl.Int32), "draw": pl.Series(draw.rank)}
        columns |= {} if self._set_names is None else {self._set_names.name: self._set_names}
        return with_values(columns, members.listed_values, members.ids.name, "_file")
