"""All of a study's problems at once.

A run stops at its first problem. Here the key that a problem names is then mended or set aside, and the run's first
stages are tried again, until they pass or no key is to blame. So a check has no rules of its own to get wrong.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from nestedcc.analysis.absolute_risk import period_of
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.fitting import in_cohort_fits, in_model, parse_models
from nestedcc.analysis.members import describe_members
from nestedcc.cohort.attrition import Step
from nestedcc.commands.run import with_sampling
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.models.formula import Formula
from nestedcc.pipeline.in_memory import draw_or_find
from nestedcc.pipeline.inputs import Inputs, follow
from nestedcc.pipeline.stored_sets import open_earlier
from nestedcc.reading.formats.files import locate
from nestedcc.records.linked import ROW_NUMBER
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
            lines = str(error).split("\n")
            found.problems += [line for line in lines if not (line in found.problems or _follows_from(line, gone))]
            if (mended := next(filter(None, (_mended(keys, line) for line in lines)), None)) is None:
                return found
            keys, place = mended
            gone += [place] if place else []
        else:
            found.is_complete = not gone
            return found


def _attempt(study: Study, found: Checked | None) -> None:
    """A run, but for its fits and its audit. Without `found`, it stops before the rules of time."""
    study, earlier = open_earlier(study)
    formulas, source = parse_models(study), study.measurements
    is_waiting = source is not None and not (
        re.search(r"[*?\[]", source.path) or locate(source.path, study_folder(study)).exists()
    )
    if is_waiting:
        warn("The file of [measurements] is not there yet, so the names of measurements are not checked.")
    inputs = Inputs(study, formulas, measured=not is_waiting)
    extract = inputs.read()
    if found is None:
        return
    population = follow(inputs, extract)
    draw, _ = draw_or_find(inputs, population, earlier)
    found.steps = with_sampling(population.cohort.attrition, draw.counts(), earlier is not None)
    _question_matching(study, formulas, draw.counts())
    known = {
        name: own for name, own in formulas.items() if not (is_waiting and inputs.variables.measurements(own.columns))
    }
    inputs.read_exposures(in_cohort_fits(inputs, known), population.cohort.spells.person)
    members = describe_members(inputs, extract, population, draw, known)
    for name, formula in known.items():
        with in_model(name):
            analysis = Analysis(name, formula, inputs, extract, population, members)
            analysis.design.check_size(len(draw.members))
            if analysis.model.risk is not None:
                period_of(analysis.model.risk, population.cohort.spells.scale)


def _question_matching(study: Study, formulas: Mapping[str, Formula], counts: Mapping[str, int]) -> None:
    """What a run would show in its results, and a check would otherwise pass in silence."""
    alone, cases = counts["cases_without_control"], counts["cases"]
    mend = "Match on fewer or coarser values, and give a quantity or a date a caliper instead."
    if alone == cases > 0:
        raise InputError(f"No case has an eligible control. {mend}")
    if alone > _USUAL_LOSS * cases:
        warn(f"No control is eligible for {counted(alone, 'case')} of {cases:,}. {mend}")
    fixed = study.sampling.match if study.sampling.design != "case-cohort" else ()
    for name, formula in formulas.items():
        for column in (term[0].column for term in formula.terms if len(term) == 1):
            if column in fixed:
                warn(f"models.{name}: {column!r} is matched on, so only its interactions can be estimated.")
            if column == (study.models[name].event or study.cohort.event):
                warn(f"models.{name}: {column!r} is the outcome, and cannot be a term too. Take it out.")


def _mended(keys: dict[str, Any], problem: str) -> tuple[dict[str, Any], _Place | None] | None:
    """The keys without this problem's cause, and where something was lost. None if there is no way on."""
    keys, places = deepcopy(keys), sorted(_places(keys, ()), key=lambda place: -len(_label(place)))
    if (condition := re.search(r'makes a case, such as event = (".*")\.$', problem)) and "event" in keys["cohort"]:
        was, keys["cohort"]["event"] = keys["cohort"]["event"], json.loads(condition[1])
        if was != keys["cohort"]["event"] and not problem.startswith("models."):
            return keys, None
        keys["cohort"]["event"] = was
    for place, value in _STAND_INS.items():
        if re.match(rf"({re.escape(_label(place))}|sampling: {place[-1]}) is missing", problem):
            with suppress(KeyError, TypeError):
                if (parent := _at(keys, place[:-1])).get(place[-1]) != value:
                    parent[place[-1]] = deepcopy(value)
                    return keys, place
    if not (named := [own for own in places if _names(problem, own, _at(keys, own))]):
        return None
    place = named[0]
    parent, meant = _at(keys, place[:-1]), re.search(r"is not a known key\. Did you mean '(\w+)'", problem)
    if place == ("sampling",):
        plain = {"controls": 1} | {key: own for key, own in _items(keys["sampling"]) if key in ("match", "caliper")}
        return None if plain == keys["sampling"] else (keys | {"sampling": plain}, place)
    if place in (("cohort",), ("cohort", "path"), ("outcome",)):
        return None
    value = parent.pop(place[-1])
    if meant and meant[1] not in parent:
        parent[meant[1]] = value
        return keys, None
    if isinstance(place[-1], int) and place[0] == "exclude":
        # The later ones keep their numbers.
        parent.insert(place[-1], {"reason": "Set aside", "where": "false"})
        return None if value == parent[place[-1]] else (keys, place)
    is_stray = "is not a known key" in problem and "belongs to" not in problem and "Move it" not in problem
    return keys, None if is_stray and len(place) > 1 else place


def _names(problem: str, place: _Place, value: Any) -> bool:
    if place[:2] in (("sampling", "match"), ("sampling", "caliper")) and len(place) == 3:
        name = value if place[1] == "match" else place[2]
        return bool(re.search(rf"(?i)^(The |A )?{place[1]}\b.*{re.escape(repr(name))}", problem))
    if place == ("sampling", "match") and problem.startswith("match names"):
        return isinstance(value, str)
    return bool(re.match(rf"{re.escape(_label(place))}(?![\w\[])", problem))


def _follows_from(problem: str, gone: list[_Place]) -> bool:
    """Whether it is only the lack of something that has been set aside."""
    if (
        any(place[0] in ("measurements", "join") or place[:2] == ("cohort", "join") for place in gone)
        and " lack" in problem
    ):
        return True
    for place in gone:
        name = re.escape(str(place[-1]))
        if len(place) == 2 and place[0] in ("columns", "tables", "dates", "exposures", "derived"):
            if re.search(rf"['\"]{name}['\"]", problem):
                return True
        elif re.search(rf"\b{name}\b", problem) and re.search(r"missing|needs|Add ", problem):
            return True
    return False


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


def _label(place: _Place) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
