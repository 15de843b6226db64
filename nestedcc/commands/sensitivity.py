"""Run a study's main analysis and then its sensitivity analyses, which reuse whatever they leave unchanged."""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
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
from nestedcc.study.sensitivity_keys import MAIN, leaves

# Two names that are at least this similar, as difflib measures it, may differ by a slip.
_MISSPELT = 0.8


def run_analyses(
    study: AnyStudy,
    variants: Mapping[str, AnyStudy],
    options: OutputOptions,
    execution: ExecutionOptions,
    check_draw: CheckDraw,
    warnings: list[Diagnostic],
) -> StudyResults:
    """Return the results of the main analysis, with those of its variants. `warnings` collects the main analysis's."""
    opened = _open_all(study, variants, options, execution)
    # Within a limit on memory, there is no room to keep the stages of one analysis during the next.
    cache = Cache() if variants and execution.engine == "local" and execution.memory is None else None
    if cache:
        _share_scans([inputs for inputs, _ in opened.values()])
    with use_cache(cache):
        # Each analysis is taken out of `opened`, so that its records can be freed once it has run.
        main = replace(run_pipeline(opened.pop(MAIN)[0], options, execution, check_draw), warnings=warnings)
        if cache:
            cache.accepts_results = False
        for name in variants:
            with stage(f"run the sensitivity analysis {name}", main.manifest["timings"]), in_variant(name):
                variant = _run_variant(*opened.pop(name), main, options, execution)
            if options.command == "run":
                main.variants[name] = variant
                repeat_new_warnings(name, variant.warnings, warnings)
                _warn_if_without_effect(name, variant, main)
    if main.variants:
        main.manifest["sensitivity"] = {name: _summary(one, main) for name, one in main.variants.items()}
        main.manifest["terms_compared"] = _terms_of_interest(study, main)
    return main


def _open_all(
    study: AnyStudy, variants: Mapping[str, AnyStudy], options: OutputOptions, execution: ExecutionOptions
) -> dict[str, tuple[Inputs | MatchedInputs, list[Diagnostic]]]:
    """Open every analysis, so that a wrong name in the last is found at once. Each comes with its warnings so far."""
    opened = {MAIN: (open_inputs(study, options, execution), list[Diagnostic]())}

    def open_variant(name: str) -> None:
        with in_variant(name), collect_warnings(log=False) as warnings:
            opened[name] = open_inputs(variants[name], options, execution), warnings

    with collect_errors() as check:
        for name in variants:
            check(partial(open_variant, name))
    return opened


def _run_variant(
    inputs: Inputs | MatchedInputs,
    earlier_warnings: list[Diagnostic],
    main: StudyResults,
    options: OutputOptions,
    execution: ExecutionOptions,
) -> StudyResults:
    """Run one variant, without showing its stages or its warnings."""

    def check_draw(stored_sets: object, draw_hash: str, members: Members) -> None:
        check_measured_people(inputs.study, members, main.members)

    with report_to(None), collect_warnings(log=False) as warnings:
        warnings += earlier_warnings
        results = replace(run_pipeline(inputs, options, execution, check_draw), warnings=warnings)
    results.manifest.update(warnings_entry(warnings))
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
        hint = f"{warning.hint} To change a key for this variant alone, write it under [sensitivity.{name}]."
        emit(
            replace(
                warning, summary=summary, hint=hint if warning.hint else "", names={**warning.names, "variant": name}
            )
        )


def _share_scans(analyses: list[Inputs | MatchedInputs]) -> None:
    cohorts = [one.table for one in analyses if isinstance(one, Inputs)]
    share_scans((scanner, cohort.signature) for cohort in cohorts for scanner in cohort.registry.scanners.values())


def _warn_if_without_effect(name: str, variant: StudyResults, main: StudyResults) -> None:
    """Warn if a variant changes no result, or adds a model that was probably meant to replace one."""
    tables, key = variant.model_tables, f"sensitivity.{name}"
    is_same = tables.keys() == main.model_tables.keys() and all(tables[k].equals(main.model_tables[k]) for k in tables)
    if is_same and variant.manifest["draw_sha256"] == main.manifest["draw_sha256"]:
        hint = "Check its keys. A table is merged with the study's own, so list any key to drop under remove."
        warn("variant_without_effect", hint, key)
    for added in (model for model in variant.study.models if model not in main.study.models):
        for similar in get_close_matches(added, list(main.study.models), 1, _MISSPELT):
            if similar not in added:
                warn("variant_without_effect.new_model", "Check its spelling.", key, name=added, similar=similar)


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

    They are those of its exposure. Without one, they are those of the variables that come first in the main analysis's
    formula, and of any variable that a variant redefines.
    """
    changed = (path for variant in study.sensitivity.values() for path, _ in leaves(variant.changes) if len(path) > 1)
    redefined = {name for heading, name, *_ in changed if heading in ("exposures", "derived", "columns")}
    terms = dict[str, list[str]]()
    for results in (main, *main.variants.values()):
        for model, details in results.details.items():
            formula = main.details.get(model, details).formula
            first = {variable.column for variable in formula.terms[0]}.intersection(details.formula.predictors)
            first = first or {variable.column for variable in details.formula.terms[0]}
            columns = set(results.study.models[model].exposure) or first | redefined.intersection(formula.predictors)
            names = results.model_tables["estimates.csv"].filter(model=model, analysis="nested")["term"]
            listed = [name for name, sources in zip(names, details.sources, strict=True) if columns & set(sources)]
            terms[model] = list(dict.fromkeys([*terms.get(model, ()), *listed]))
    return terms
