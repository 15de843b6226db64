"""The command check: list all of a study's problems at once.

A run stops at its first problem. Here the key that a problem names is then corrected or set aside, and the pipeline is
tried again, until it passes or no key is at fault. So a check has no rules of its own to get wrong.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from nestedcc.analysis.absolute_risk import period_of
from nestedcc.cohort.attrition import Step
from nestedcc.core.diagnostics import under_key, warn
from nestedcc.core.errors import InputError, Problem
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.reading.formats.files import locate
from nestedcc.records.linked import ROW_NUMBER
from nestedcc.study.problems import key_name
from nestedcc.study.schema import Study, in_folder, study_folder
from nestedcc.study.toml_text import read_keys

_Place: TypeAlias = tuple[str | int, ...]

# Stand-ins for required keys, so that the rest can be checked.
_STAND_INS: dict[_Place, Any] = {
    ("seed",): 1,
    ("sampling",): {"controls": 1},
    ("sampling", "controls"): 1,
    ("cohort", "id"): ROW_NUMBER,
}
_USUAL_LOSS = 0.1
# Without one of these the cohort is still the same, or is matched less closely.
_BESIDE_THE_COHORT = ("name", "seed", "models", "compare", "report", "sampling", "exposures", "derived", "measurements")


@dataclass
class Checked:
    """`steps` are those of the attrition, if the cohort could be built as the study means it."""

    problems: list[str] = field(default_factory=list)
    steps: list[Step] | None = None
    is_complete: bool = False


def check_study_file(path: Path) -> Checked:
    keys, found, gone = {"name": path.stem, **read_keys(path)}, Checked(), list[_Place]()
    while True:
        is_whole = all(place[0] in _BESIDE_THE_COHORT for place in gone)
        try:
            _attempt(in_folder(keys, path.absolute().parent, path.name), found if is_whole else None)
        except InputError as error:
            messages = [problem.message for problem in error.problems if not _follows_from(problem, gone)]
            found.problems += [message for message in messages if message not in found.problems]
            if (fixed := next(filter(None, (_fixed(keys, problem) for problem in error.problems)), None)) is None:
                return found
            keys, place = fixed
            gone += [place] if place else []
        else:
            found.is_complete = not gone
            return found


def _attempt(study: Study, found: Checked | None) -> None:
    """A run, but for its fits and its audit. Without `found`, it stops before the rules of time."""
    source = study.measurements
    is_waiting = source is not None and not (
        re.search(r"[*?\[]", source.path) or locate(source.path, study_folder(study)).exists()
    )
    if is_waiting:
        warn("measurements_pending", key="measurements")
    pipeline = Pipeline(InMemoryBackend(Inputs(study, fits_models=True, measured=not is_waiting)))
    _ = pipeline.tables
    if found is None:
        return
    found.steps = pipeline.attrition
    _check_matching(pipeline.inputs, pipeline.counts)
    members = pipeline.members
    for spec in pipeline.inputs.models.values():
        with under_key(spec.key):
            pipeline.analysis(spec).matrix.check_size(len(members.ids))
            if spec.keys.risk is not None:
                period_of(spec.keys.risk, members.spells.scale)


def _check_matching(inputs: Inputs, counts: Mapping[str, int]) -> None:
    """Report what a run would show in its results, and a check would otherwise pass without a word."""
    alone, cases = counts["cases_without_control"], counts["cases"]
    hint = "Match on fewer or coarser values, and give a quantity or a date a caliper instead."
    if alone == cases > 0:
        raise InputError(f"No case has an eligible control. {hint}")
    if alone > _USUAL_LOSS * cases:
        warn("cases_without_control", hint, "sampling.match", alone=alone, cases=cases)
    for spec in inputs.all_models.values():
        for column in (term[0].column for term in spec.formula.terms if len(term) == 1):
            if (
                column in inputs.study.sampling.match
                and not spec.design.has_subcohort
                and column not in spec.added_terms
            ):
                warn("matched_term", key=spec.key, column=column)
            if column == (spec.keys.event or inputs.study.cohort.event):
                warn("outcome_as_term", "Take it out.", spec.key, column=column)


def _fixed(keys: dict[str, Any], problem: Problem) -> tuple[dict[str, Any], _Place | None] | None:
    """Give the keys without this problem's cause, and the place of any that was lost. None if there is no way on."""
    keys = deepcopy(keys)
    for place, value in _STAND_INS.items():
        if problem.missing == place[-1:] and problem.key in (key_name(place), key_name(place[:-1])):
            with suppress(KeyError, TypeError):
                if (parent := _at(keys, place[:-1])).get(place[-1]) != value:
                    parent[place[-1]] = deepcopy(value)
                    return keys, place
    if (place := _place_of(problem, keys)) in ((), ("cohort",), ("cohort", "path"), ("outcome",)):
        return None
    if place == ("sampling",):
        plain = {"controls": 1} | {key: value for key, value in _items(keys["sampling"]) if key in ("match", "caliper")}
        return None if plain == keys["sampling"] else (keys | {"sampling": plain}, place)
    parent, is_unknown = _at(keys, place[:-1]), problem.code == "unknown_key"
    value = parent.pop(place[-1])
    if problem.correction and is_unknown and problem.correction not in parent:
        parent[problem.correction] = value
        return keys, None
    if problem.correction not in (None, value) and not is_unknown:
        parent[place[-1]] = problem.correction
        return keys, None
    if isinstance(place[-1], int) and place[0] == "exclude":
        # The later ones keep their numbers.
        parent.insert(place[-1], {"reason": "Set aside", "where": "false"})
        return None if value == parent[place[-1]] else (keys, place)
    return keys, None if is_unknown and len(place) > 1 else place


def _place_of(problem: Problem, keys: dict[str, Any]) -> _Place:
    """Find the innermost place in the study file that holds the problem's key. It is () if there is none."""
    key = problem.key or ""
    # The code that matches also serves nestedcc.sample, so it names these keys without their heading.
    if problem.column and key in ("match", "caliper"):
        columns = keys["sampling"][key]
        part = columns.index(problem.column) if isinstance(columns, list) and problem.column in columns else None
        key = key_name(("sampling", key, problem.column if part is None else part))
    key = f"sampling.{key}" if key.startswith("caliper.") else key
    holding = [
        place for place in _places(keys, ()) if f"{key}.".startswith((f"{key_name(place)}.", f"{key_name(place)}["))
    ]
    return max(holding, key=lambda place: len(key_name(place)), default=())


def _follows_from(problem: Problem, gone: list[_Place]) -> bool:
    """Whether the problem is only the lack of something that has been set aside."""
    is_unknown_column = problem.code in ("unknown_column", "unknown_sql_column")
    return any(
        place[-1] in problem.missing
        or (len(place) == 2 and place[0] in ("columns", "dates", "exposures", "derived") and place[1] == problem.column)
        or (is_unknown_column and (place[0] in ("measurements", "join") or place[:2] == ("cohort", "join")))
        for place in gone
    )


def _places(value: Any, above: _Place) -> Iterator[_Place]:
    for key, own in _items(value):
        yield (*above, key)
        yield from _places(own, (*above, key))


def _items(value: Any) -> list[tuple[Any, Any]]:
    return list(value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ())


def _at(keys: Any, place: _Place) -> Any:
    for part in place:
        keys = keys[part]
    return keys
