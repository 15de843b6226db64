"""The command check, which lists all of a study's problems at once.

A run stops at its first problem. The check then corrects or removes the key that the problem names and tries the
pipeline again, until it passes or no key is at fault. So the check has no validation rules of its own that could be
wrong.

A key path locates a value in the study file, such as ("exclude", 0, "where").
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from nestedcc.analysis.absolute_risk import risk_period
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.fitting import check_exposures
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.cohort.attrition import Step
from nestedcc.commands.sensitivity import check_measured_people, repeat_new_warnings
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, under_key, warn
from nestedcc.core.errors import InputError, Problem
from nestedcc.core.reuse import Cache, use_cache
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.matched import MatchedPipeline
from nestedcc.pipeline.matched_file import MatchedInputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.reading.formats.files import locate
from nestedcc.records.linked import ROW_NUMBER
from nestedcc.study.keys import Keys
from nestedcc.study.problems import explained, key_name
from nestedcc.study.schema import AnyStudy, MatchedStudy, StudyKeys, in_variant, study_folder, study_from_keys
from nestedcc.study.sensitivity_keys import Variant, check_variant_names, leaves, variant_keys
from nestedcc.study.toml_text import read_keys
from nestedcc.study.values import Text

_KeyPath: TypeAlias = tuple[str | int, ...]

# Values for required keys that are missing, so that the rest of the study can be checked.
_PLACEHOLDERS: dict[_KeyPath, Any] = {
    ("seed",): 1,
    ("sampling",): {"controls": 1},
    ("sampling", "controls"): 1,
    ("cohort", "id"): ROW_NUMBER,
}
_MAX_UNMATCHED_SHARE = 0.1
# If one of these keys is removed, the cohort stays the same, or is only matched less closely.
_NON_COHORT_KEYS = (
    "name",
    "seed",
    "models",
    "compare",
    "report",
    "sampling",
    "exposures",
    "derived",
    "measurements",
    "labels",
)


@dataclass
class CheckResult:
    """The result of checking a study.

    Attributes:
        problems: The message of each problem.
        attrition: The steps of the attrition table, if the cohort could be built as the study defines it.
        is_complete: Whether the whole study was checked, so that no further problem can be hidden.
    """

    problems: list[str] = field(default_factory=list)
    attrition: list[Step] | None = None
    is_complete: bool = False


class _Passed(NamedTuple):
    """An analysis that passes the check once the keys at the paths `removed` have been set aside."""

    study: AnyStudy
    members: Members | None
    removed: list[_KeyPath]


class _Variants(Keys):
    """The table [sensitivity] alone, so that one faulty variant does not hide the problems of the others."""

    sensitivity: dict[Text, Variant]


def check_study_file(file: Path) -> CheckResult:
    """Collect the problems of a study file: those of its main analysis, and then those of each variant."""
    keys = {"name": file.stem, **read_keys(file)}
    variants, cache = keys.pop("sensitivity", {}), Cache()
    with use_cache(cache if variants else None), collect_warnings() as warnings:
        result, main = _check_keys(keys, file, None)
        cache.accepts_results = False
        if main is None:
            return result
        is_by_name = isinstance(variants, dict) and variants
        for one in ({name: changes} for name, changes in variants.items()) if is_by_name else [variants]:
            _check_variant(one, main, file, result, warnings)
    try:
        check_variant_names(variants if isinstance(variants, dict) else ())
    except InputError as error:
        result.problems += [str(error)] * (str(error) not in result.problems)
    return result


def _check_variant(entry: Any, main: _Passed, file: Path, result: CheckResult, warnings: list[Diagnostic]) -> None:
    """Add the problems of one entry of [sensitivity] to the result. `warnings` are those of the main analysis."""
    try:
        with explained(StudyKeys):
            variants = _Variants(sensitivity=entry).sensitivity
        check_variant_names(variants)
        for name, variant in variants.items():
            # If a key that it changes has been set aside, the variant's problems would only follow from that.
            changed = [
                *(path for path, _ in leaves(variant.changes)),
                *(tuple(one.split(".")) for one in variant.remove),
            ]
            if any(path[: len(removed)] == removed[: len(path)] for path in changed for removed in main.removed):
                continue
            with in_variant(name), collect_warnings(log=False) as own_warnings:
                own, _ = _check_keys(variant_keys(main.study.model_dump(), name, variant), file, main)
            repeat_new_warnings(name, own_warnings, warnings)
            result.problems += [f"sensitivity.{name}: {problem}" for problem in own.problems]
            result.is_complete &= own.is_complete
    except InputError as error:
        result.problems += [problem.message for problem in error.problems]
        result.is_complete = False


def _check_keys(keys: dict[str, Any], file: Path, main: _Passed | None) -> tuple[CheckResult, _Passed | None]:
    """Try one analysis repeatedly, with each faulty key corrected or removed. `main` is given for a variant."""
    result, removed = CheckResult(), list[_KeyPath](main.removed if main else ())
    while True:
        is_cohort_intact = all(path[0] in _NON_COHORT_KEYS for path in removed)
        try:
            study = study_from_keys(keys, file.absolute().parent, file.name)
            members = _dry_run(study, result if is_cohort_intact else None, main.members if main else None)
        except InputError as error:
            messages = [problem.message for problem in error.problems if not _follows_from(problem, removed)]
            result.problems += [message for message in messages if message not in result.problems]
            if (fixed := next(filter(None, (_fix(keys, problem) for problem in error.problems)), None)) is None:
                return result, None
            keys, path = fixed
            removed += [path] if path else []
        else:
            result.is_complete = not removed
            return result, _Passed(study, members, removed)


def _dry_run(study: AnyStudy, result: CheckResult | None, main: Members | None) -> Members | None:
    """Run the study without its fits and its audit, record the attrition in `result`, and return the members.

    If `result` is None, stop after reading the tables, before follow-up is computed. `main` has the members of the main
    analysis, if this is a variant.
    """
    if isinstance(study, MatchedStudy):
        matched = MatchedPipeline(MatchedInputs(study))
        if result is not None:
            result.attrition = matched.attrition
            _check_models(matched.models, matched.analysis, matched.members)
            _check_scans(matched.scans, matched.scan)
        return matched.members
    path = study.measurements.path if study.measurements else None
    is_pending = path is not None and not re.search(r"[*?\[]", path) and not locate(path, study_folder(study)).exists()
    if is_pending:
        warn("measurements_pending", key="measurements")
    pipeline = Pipeline(InMemoryBackend(Inputs(study, fits_models=True, measured=not is_pending)))
    _ = pipeline.tables
    if result is None:
        return None
    result.attrition = pipeline.attrition
    _check_matching(pipeline.inputs, pipeline.counts)
    if main is not None:
        check_measured_people(study, pipeline.members, main)
    _check_models(pipeline.models, pipeline.analysis, pipeline.members)
    _check_scans(pipeline.scans, pipeline.scan)
    return pipeline.members


def _check_scans(scans: Mapping[str, ModelSpec], prepare: Callable[[ModelSpec], object]) -> None:
    """Check the covariates of each scan against the data. A fault in one of its columns would only give a note."""
    for spec in scans.values():
        with under_key(spec.key):
            prepare(spec)


def _check_models(
    models: Mapping[str, ModelSpec], analysis_of: Callable[[ModelSpec], Analysis], members: Members
) -> None:
    """Check each model against the data, without fitting it."""
    for spec in models.values():
        with under_key(spec.key):
            analysis = analysis_of(spec)
            analysis.matrix.check_size(len(members.ids))
            # Measurements that are still to come cannot be checked.
            if all(variable.column in members.values for variable in (*spec.subgroups, *spec.subtypes)):
                check_exposures(analysis)
            if spec.keys.risk is not None:
                risk_period(spec.keys.risk, members.spells.scale)


def _check_matching(inputs: Inputs, counts: Mapping[str, int]) -> None:
    """Report mistakes in the matching and the terms that a run's results would show, but a dry run would not."""
    unmatched, cases = counts["cases_without_control"], counts["cases"]
    hint = "Match on fewer or coarser variables, and use a caliper for a continuous variable or a date."
    if unmatched == cases > 0:
        raise InputError(f"No case has an eligible control. {hint}")
    if unmatched > _MAX_UNMATCHED_SHARE * cases:
        warn("cases_without_control", hint, "sampling.match", alone=unmatched, cases=cases)
    for spec in inputs.all_models.values():
        for column in (term[0].column for term in spec.formula.terms if len(term) == 1):
            is_matched = column in inputs.study.sampling.match and not spec.design.has_subcohort
            if is_matched and column not in spec.added_terms:
                warn("matched_term", key=spec.key, column=column)
            if column == (spec.keys.event or inputs.study.cohort.event):
                warn("outcome_as_term", "Remove it from the formula.", spec.key, column=column)


def _fix(keys: dict[str, Any], problem: Problem) -> tuple[dict[str, Any], _KeyPath | None] | None:
    """Correct or remove the key that causes a problem.

    Returns:
        A corrected copy of the keys, and the path of the value that was lost, if any. None if the check cannot
        continue.
    """
    keys = deepcopy(keys)
    for path, value in _PLACEHOLDERS.items():
        if problem.missing[:1] == path[-1:] and problem.key in (key_name(path), key_name(path[:-1])):
            with suppress(KeyError, TypeError):
                if (parent := _value_at(keys, path[:-1])).get(path[-1]) != value:
                    parent[path[-1]] = deepcopy(value)
                    return keys, path
    if (path := _path_of(problem, keys)) in (
        (),
        ("cohort",),
        ("cohort", "path"),
        ("outcome",),
        ("matched",),
        ("matched", "path"),
    ):
        return None
    if path == ("sampling",):
        matching = {key: value for key, value in _items(keys["sampling"]) if key in ("match", "caliper")}
        minimal = {"controls": 1} | matching
        return None if minimal == keys["sampling"] else (keys | {"sampling": minimal}, path)
    parent, is_unknown = _value_at(keys, path[:-1]), problem.code == "unknown_key"
    value = parent.pop(path[-1])
    if len(path) == 2 and path[0] != "labels" and not is_unknown and isinstance(keys.get("labels"), dict):
        # Otherwise the label of what is set aside would get a warning.
        keys["labels"].pop(path[1], None)
    if problem.correction and is_unknown and problem.correction not in parent:
        parent[problem.correction] = value
        return keys, None
    if problem.correction not in (None, value) and not is_unknown:
        parent[path[-1]] = problem.correction
        return keys, None
    if isinstance(path[-1], int) and path[0] == "exclude":
        # Insert a rule that excludes no one, so that the later rules keep their numbers.
        parent.insert(path[-1], {"reason": "Set aside", "where": "false"})
        return None if value == parent[path[-1]] else (keys, path)
    return keys, None if is_unknown and len(path) > 1 else path


def _path_of(problem: Problem, keys: dict[str, Any]) -> _KeyPath:
    """Find the innermost key path in the study file that contains the problem's key, or () if there is none."""
    key = problem.key or ""
    # The matching code is shared with nestedcc.sample, so it names these keys without the prefix "sampling".
    if problem.column and key in ("match", "caliper"):
        columns = keys["sampling"][key]
        part = columns.index(problem.column) if isinstance(columns, list) and problem.column in columns else None
        key = key_name(("sampling", key, problem.column if part is None else part))
    key = f"sampling.{key}" if key.startswith("caliper.") else key
    names = {path: key_name(path) for path in _key_paths(keys, ())}
    enclosing = [path for path, name in names.items() if f"{key}.".startswith((f"{name}.", f"{name}["))]
    return max(enclosing, key=lambda path: len(names[path]), default=())


def _follows_from(problem: Problem, removed: list[_KeyPath]) -> bool:
    """Return whether the problem arises only because the check has removed a key."""
    is_unknown_column = problem.code in ("unknown_column", "unknown_sql_column")
    return any(
        path[-1] in problem.missing
        or (len(path) == 2 and path[0] in ("columns", "dates", "exposures", "derived") and path[1] == problem.column)
        or (
            is_unknown_column
            and (path[0] in ("measurements", "join") or path == ("exposures",) or path[:2] == ("cohort", "join"))
        )
        for path in removed
    )


def _key_paths(value: Any, prefix: _KeyPath) -> Iterator[_KeyPath]:
    """Yield the path of every value that is nested in `value`, each starting with `prefix`."""
    for key, child in _items(value):
        yield (*prefix, key)
        yield from _key_paths(child, (*prefix, key))


def _items(value: Any) -> list[tuple[Any, Any]]:
    """List the (key, value) pairs of a dict or the (index, value) pairs of a list. Other values have none."""
    return list(value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ())


def _value_at(keys: Any, path: _KeyPath) -> Any:
    """Return the value at a key path."""
    for part in path:
        keys = keys[part]
    return keys
