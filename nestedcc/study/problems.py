"""pydantic's findings, reworded for the author of a study file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from itertools import compress
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nestedcc.core.errors import InputError, Problem, closest_match, error_from, suggest

_EXPECTED = {
    "bool_type": "true or false, without quotes",
    "string_type": "one text, in quotes",
    "string_too_short": "text that is not empty",
    "dict_type": "a table of keys and values",
    "model_type": "a table, under a heading of its own such as [cohort] or [models.crude]",
    "tuple_type": "a list of tables: each under a heading in double brackets, or as [{ ... }, { ... }]",
}


@contextmanager
def explained(root: type[BaseModel]) -> Iterator[None]:
    """Turn a failed validation of `root` into one InputError that lists every problem."""
    try:
        yield
    except ValidationError as error:
        # A misspelt key is both unknown and missing. The unknown key is the cause, so it goes first and stands alone.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        problems = [_as_problem(detail, root) for detail in details]
        meant = {(*detail["loc"][:-1], problem.correction) for detail, problem in zip(details, problems, strict=True)}
        is_listed = [detail["type"] != "missing" or detail["loc"] not in meant for detail in details]
        raise error_from(compress(problems, is_listed)) from None


def key_name(place: Sequence[int | str]) -> str:
    """Write a place in the study file as its key, such as `exclude[2].where`."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")


def _as_problem(detail: ErrorDetails, root: type[BaseModel]) -> Problem:
    place, key = detail["loc"], key_name(detail["loc"])
    if detail["type"] == "extra_forbidden":
        return _unknown_key(place, root)
    if detail["type"] == "missing":
        description = _table_at(place[:-1], root).model_fields[str(place[-1])].description
        return Problem(f"{key} is missing. Add {description}.", key=key, missing=(str(place[-1]),))
    if detail["type"] != "value_error":
        return Problem(_wrong_type(detail, key), key=key)
    error = detail["ctx"]["error"]
    problem = error.problems[0] if isinstance(error, InputError) else Problem(str(error))
    return replace(problem, message=f"{key}: {problem.message}", key=key) if key else problem


def _wrong_type(problem: ErrorDetails, key: str) -> str:
    place, kind = problem["loc"], problem["type"]
    if kind == "model_type" and isinstance(problem["input"], list) and len(place) == 1:
        return f"A study has one {key}. Write its heading in single brackets: [{key}]."
    if kind == "model_type" and len(place) == 2 and isinstance(place[1], str):
        return f"{key} is {problem['input']!r}, but each entry there has a heading with its name: [{place[0]}.NAME]."
    expected = problem["ctx"]["expected"] if kind == "literal_error" else _EXPECTED.get(kind)
    if expected is None:
        return f"{key}: {problem['msg']}."
    return f"{key} is {problem['input']!r}. Write {expected}."


def _unknown_key(place: tuple[int | str, ...], root: type[BaseModel]) -> Problem:
    name, key = str(place[-1]), key_name(place)
    unknown = f"{key} is not a known key."
    here = [field.alias or own for own, field in _table_at(place[:-1], root).model_fields.items()]
    # Many tables have keys that differ by a letter, such as code and codes.
    if not get_close_matches(name, here, cutoff=0.85):
        if name in root.model_fields and _table_in(root.model_fields[name].annotation) is None:
            return Problem(f"{unknown} Move it to the top of the file, above the first heading.", "misplaced_key", key)
        tables = {heading: _table_in(field.annotation) for heading, field in root.model_fields.items()}
        if homes := [heading for heading, table in tables.items() if table and name in table.model_fields]:
            return Problem(f"{unknown} It belongs to the {' or '.join(homes)} table.", "misplaced_key", key)
    message = f"{unknown} {suggest(name, here, 'keys here')}"
    return Problem(message, "unknown_key", key, correction=closest_match(name, here))


def _table_at(place: tuple[int | str, ...], table: type[BaseModel]) -> type[BaseModel]:
    for part in place:
        if isinstance(part, str) and part in table.model_fields:
            table = _table_in(table.model_fields[part].annotation) or table
    return table


def _table_in(annotation: Any) -> type[BaseModel] | None:
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None
