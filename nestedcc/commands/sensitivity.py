"""Run a study's main analysis and then its sensitivity analyses, which reuse whatever they leave unchanged."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from nestedcc.analysis.members import Members
from nestedcc.analysis.results import StudyResults
from nestedcc.commands.execution import CheckDraw, ExecutionOptions, open_inputs, run_pipeline
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, emit, warn
from nestedcc.core.errors import InputError, collect_errors, counted
from nestedcc.core.progress import report_to, stage
from nestedcc.core.reuse import Cache, use_cache
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.matched_file import MatchedInputs
from nestedcc.records.scanning import share_scans
from nestedcc.store.manifest import warnings_entry
from nestedcc.store.outputs import OutputOptions
from nestedcc.study.schema import AnyStudy, Study, in_variant
from nestedcc.study.sensitivity_keys import leaves


def run_analyses(
    study: AnyStudy,
    variants: Mapping[str, AnyStudy],
    options: OutputOptions,
    execution: ExecutionOptions,
    check_draw: CheckDraw,
    warnings: list[Diagnostic],
) -> StudyResults:
    """Return the results of the main analysis, with those of its variants. `warnings` collects the main analysis's."""
    main, opened, opening_warnings = open_inputs(study, options, execution), {}, {}

    def open_variant(name: str) -> None:
        with in_variant(name), collect_warnings(log=False) as opening_warnings[name]:
            opened[name] = open_inputs(variants[name], options, execution)

    # A wrong name in the last variant must not wait for all the others to run.
    with collect_errors() as check:
        for name in variants:
            check(partial(open_variant, name))
    # Within a limit on memory, there is no room to keep the stages of one analysis during the next.
    cache = Cache() if variants and execution.engine == "local" and execution.memory is None else None
    if cache:
        _share_scans([main, *opened.values()])
    with use_cache(cache):
        results = replace(run_pipeline(main, options, execution, check_draw), warnings=warnings)
        del main
        if cache:
            cache.accepts_results = False
        for name, variant in variants.items():
            with (
                stage(f"run the sensitivity analysis {name}", results.manifest["timings"]),
                report_to(None),
                in_variant(name),
                collect_warnings(log=False) as own,
            ):
                own += opening_warnings[name]

                def check_members(_: object, __: str, members: Members, variant: AnyStudy = variant) -> None:
                    check_measured_people(variant, members, results.members)

                found = run_pipeline(opened.pop(name), options, execution, check_members)
            results.variants[name] = found = replace(found, warnings=own)
            found.manifest.update(warnings_entry(own))
            repeat_new_warnings(name, own, warnings)
            if _has_same_results(found, results):
                hint = "Check its keys. A table is merged with the study's own, so list any key to drop under remove."
                warn("variant_without_effect", hint, f"sensitivity.{name}")
    if variants:
        results.manifest["sensitivity"] = {name: _summary(one, results) for name, one in results.variants.items()}
        results.manifest["terms_compared"] = _terms_of_interest(study, results)
    return results


def check_measured_people(variant: AnyStudy, members: Members, main: Members) -> None:
    """Raise an InputError if a variant with measurements needs anyone whom the main analysis did not choose."""
    if not isinstance(variant, Study) or variant.measurements is None:
        return
    own, chosen = (one.ids.filter(one.draw.is_first_choice).cast(str).unique() for one in (members, main))
    if others := int((~own.is_in(chosen.implode())).sum()):
        raise InputError(
            f"it would draw {counted(others, 'person', 'people')} whom the main analysis did not draw, and who have "
            "therefore not been measured. To keep the sets and leave out some members, give its models a where. If it "
            'does not use the measurements, add remove = ["measurements"], and remove the models that use them too.'
        )


def repeat_new_warnings(name: str, own: list[Diagnostic], of_main: list[Diagnostic]) -> None:
    """Give those of a variant's warnings that the main analysis does not have, with the variant's name."""
    known = {(one.summary, one.key, *one.names.items()) for one in of_main}
    for warning in (one for one in own if (one.summary, one.key, *one.names.items()) not in known):
        summary = "In the sensitivity analysis {variant}: " + warning.summary
        emit(replace(warning, summary=summary, names={**warning.names, "variant": name}))


def _share_scans(analyses: list[Inputs | MatchedInputs]) -> None:
    cohorts = [one.table for one in analyses if isinstance(one, Inputs)]
    share_scans((scanner, cohort.signature) for cohort in cohorts for scanner in cohort.registry.scanners.values())


def _has_same_results(variant: StudyResults, main: StudyResults) -> bool:
    tables = variant.model_tables
    is_same = tables.keys() == main.model_tables.keys() and all(tables[k].equals(main.model_tables[k]) for k in tables)
    return is_same and variant.manifest["draw_sha256"] == main.manifest["draw_sha256"]


def _summary(variant: StudyResults, main: StudyResults) -> dict[str, object]:
    """Make a variant's entry in the manifest of the main analysis."""
    return {
        "same_sets": variant.manifest["draw_sha256"] == main.manifest["draw_sha256"],
        "audit_ok": None if variant.audit is None else variant.audit.ok,
        "sampling": variant.manifest["sampling"],
        "levels": {name: model.level for name, model in variant.study.models.items()},
    }


def _terms_of_interest(study: AnyStudy, main: StudyResults) -> dict[str, list[str]]:
    """List, for each model, the terms that the analyses are compared on.

    They are those of its exposure. Without one, they are its first term, and any whose variable a variant redefines.
    """
    changed = (path for variant in study.sensitivity.values() for path, _ in leaves(variant.changes))
    redefined = {path[1] for path in changed if path[0] in ("exposures", "derived", "columns") and path[1:]}
    terms = dict[str, list[str]]()
    for results in (main, *main.variants.values()):
        for model, details in results.details.items():
            first = {variable.column for variable in details.formula.terms[0]}
            own = redefined.intersection(main.details[model].formula.predictors if model in main.details else ())
            columns = set(results.study.models[model].exposure) or first | own
            names = results.model_tables["estimates.csv"].filter(model=model, analysis="nested")["term"]
            listed = [name for name, sources in zip(names, details.sources, strict=True) if columns & set(sources)]
            terms[model] = list(dict.fromkeys([*terms.get(model, ()), *listed]))
    return terms
