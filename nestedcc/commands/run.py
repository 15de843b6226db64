"""The commands run and sample, which take a study from its keys to its output folder."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from nestedcc.commands.execution import CheckDraw, ExecutionOptions
from nestedcc.commands.sensitivity import run_analyses
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.progress import stage
from nestedcc.core.threads import limit_threads
from nestedcc.pipeline.stored_sets import ExistingSets
from nestedcc.reading.changes import unchanged_inputs
from nestedcc.store.manifest import MANIFEST, warnings_entry
from nestedcc.store.outputs import OutputOptions, compute_contents, variant_file, wanted_outputs
from nestedcc.store.result import Result, as_result
from nestedcc.store.saving import check_destination, save
from nestedcc.store.updates import lock_folder
from nestedcc.study.schema import AnyStudy, variants_of


def execute(
    study: AnyStudy, out: Path | None, options: OutputOptions, execution: ExecutionOptions, force: bool
) -> Result:
    """Run a study, and write its outputs to the folder `out` if there is one."""
    if out is None:
        return as_result(*compute_outputs(study, OutputOptions(options.command), execution), None)

    def check_draw(stored_sets: ExistingSets | None, draw_hash: str | None, *_: object) -> None:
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
    study: AnyStudy,
    options: OutputOptions,
    execution: ExecutionOptions,
    check_draw: CheckDraw = lambda *_: None,
    variants: Mapping[str, AnyStudy] | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run a study, and return the content of each output file, by its path within the run's folder, and the manifest.

    `variants` replaces the sensitivity analyses that the study's keys define.
    """
    if variants is None:
        # `sample` only checks that no variant will need the measurements of other people.
        variants = {
            name: one for name, one in variants_of(study).items() if options.command == "run" or one.measurements
        }
    with limit_threads(execution.threads), collect_warnings() as warnings, unchanged_inputs():
        results = run_analyses(study, variants, options, execution, check_draw, warnings)
        results.manifest.update(warnings_entry(warnings))
        has_report = options.report or "docx" in options.exports
        with stage("make the report", results.manifest["timings"]) if has_report else nullcontext():
            contents = compute_contents(results, wanted_outputs(study, options))
            # Two reports that each hide their small counts can still differ by a small count.
            of_variant = OutputOptions("run", options.report and (study.report.min_count or 0) <= 1)
            for name, variant in results.variants.items():
                files = compute_contents(variant, wanted_outputs(variants[name], of_variant))
                contents |= {
                    variant_file(name, file): one for file, one in (files | {MANIFEST: variant.manifest}).items()
                }
            return contents, results.manifest
