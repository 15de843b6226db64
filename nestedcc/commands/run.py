"""The commands run and sample, which take a study from its keys to its output folder."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from nestedcc.commands.execution import CheckDraw, ExecutionOptions, run_pipeline
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.progress import stage
from nestedcc.core.threads import limit_threads
from nestedcc.pipeline.stored_sets import ExistingSets
from nestedcc.reading.changes import unchanged_inputs
from nestedcc.store.manifest import warnings_entry
from nestedcc.store.outputs import OutputOptions, compute_contents, wanted_outputs
from nestedcc.store.result import Result, as_result
from nestedcc.store.saving import check_destination, save
from nestedcc.store.updates import lock_folder
from nestedcc.study.schema import AnyStudy


def execute(
    study: AnyStudy, out: Path | None, options: OutputOptions, execution: ExecutionOptions, force: bool
) -> Result:
    """Run a study, and write its outputs to the folder `out` if there is one."""
    if out is None:
        return as_result(*compute_outputs(study, OutputOptions(options.command), execution), None)

    def check_draw(stored_sets: ExistingSets | None, draw_hash: str | None) -> None:
        """Refuse to continue if this draw must not be written to the folder. The hash is None before the draw."""
        if stored_sets and draw_hash:
            stored_sets.check_not_replaced(out, draw_hash)
        check_destination(out, study, options, force, draw_hash)

    with lock_folder(out):
        check_draw(None, None)
        contents, manifest = compute_outputs(study, options, execution, check_draw)
        with stage("write the results"):
            return as_result(contents, save(contents, manifest, out, study, options, force), out)


def compute_outputs(
    study: AnyStudy, options: OutputOptions, execution: ExecutionOptions, check_draw: CheckDraw = lambda *_: None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run a study, and return the content of each output file, by file name, and the manifest."""
    with limit_threads(execution.threads), collect_warnings() as warnings, unchanged_inputs():
        results = replace(run_pipeline(study, options, execution, check_draw), warnings=warnings)
        results.manifest.update(warnings_entry(warnings))
        has_report = options.report or "docx" in options.exports
        with stage("make the report", results.manifest["timings"]) if has_report else nullcontext():
            return compute_contents(results, wanted_outputs(study, options)), results.manifest
