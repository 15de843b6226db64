"""Reword pydantic's validation errors for the author of a study file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from itertools import compress
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nestedcc.core.errors import InputError, Problem, closest_match, error_from, suggest

_EXPECTED = {
    "bool_type": "true or false, without quotes",
    "string_type": "a single text value, in quotes",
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
        # A misspelt key causes two errors: an unknown key and a missing one. Report only the unknown key, and first.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        problems = [_as_problem(detail, root) for detail in details]
        fixes = {(*detail["loc"][:-1], problem.correction) for detail, problem in zip(details, problems, strict=True)}
        is_listed = [detail["type"] != "missing" or detail["loc"] not in fixes for detail in details]
        raise error_from(compress(problems, is_listed)) from None


def key_name(location: Sequence[int | str]) -> str:
    """Format a location in the study file as a key, such as `exclude[2].where`."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")


def _as_problem(detail: ErrorDetails, root: type[BaseModel]) -> Problem:
    """Convert one of pydantic's errors to a Problem."""
    location, key = detail["loc"], key_name(detail["loc"])
    if detail["type"] == "extra_forbidden":
        return _unknown_key(location, root)
    if detail["type"] == "missing":
        description = _table_at(location[:-1], root).model_fields[str(location[-1])].description
        return Problem(f"{key} is missing. Add {description}.", key=key, missing=(str(location[-1]),))
    if detail["type"] != "value_error":
        return Problem(_wrong_type(detail, key, root), key=key)
    error = detail["ctx"]["error"]
    problem = error.problems[0] if isinstance(error, InputError) else Problem(str(error))
    return replace(problem, message=f"{key}: {problem.message}", key=key) if key else problem


def _wrong_type(detail: ErrorDetails, key: str, root: type[BaseModel]) -> str:
    """Write the message for a value that has the wrong type, or is not one of the allowed choices."""
    location, kind = detail["loc"], detail["type"]
    if kind == "model_type" and isinstance(detail["input"], list) and len(location) == 1:
        return f"A study has one {key}. Write its heading in single brackets: [{key}]."
    if kind == "model_type" and len(location) > 1 and isinstance(location[-1], str):
        if len(location) > 2 or get_origin(root.model_fields[str(location[0])].annotation) is not dict:
            keys = ", ".join(_key_names(_table_at(location, root)))
            return f"{key} is {detail['input']!r}. Write a table such as {{ key = value }}, with these keys: {keys}."
        return f"{key} is {detail['input']!r}, but each entry needs a heading with its name: [{location[0]}.NAME]."
    expected = detail["ctx"]["expected"] if kind == "literal_error" else _EXPECTED.get(kind)
    if expected is None:
        return f"{key}: {detail['msg']}."
    return f"{key} is {detail['input']!r}. Write {expected}."


def _unknown_key(location: tuple[int | str, ...], root: type[BaseModel]) -> Problem:
    """Describe an unknown key, and suggest either the table that it belongs in or the key that was probably meant."""
    name, key = str(location[-1]), key_name(location)
    unknown = f"{key} is not a known key."
    known = _key_names(_table_at(location[:-1], root))
    # Prefer a close match in this table, because keys of different tables can differ by one letter (code and codes).
    if not get_close_matches(name, known, cutoff=0.85):
        if name in root.model_fields and _table_in(root.model_fields[name].annotation) is None:
            return Problem(f"{unknown} Move it to the top of the file, above the first heading.", "misplaced_key", key)
        tables = {heading: _table_in(field.annotation) for heading, field in root.model_fields.items()}
        if owners := [heading for heading, table in tables.items() if table and name in _key_names(table)]:
            return Problem(f"{unknown} It belongs to the {' or '.join(owners)} table.", "misplaced_key", key)
    message = f"{unknown} {suggest(name, known, 'keys here')}"
    return Problem(message, "unknown_key", key, correction=closest_match(name, known))


def _key_names(table: type[BaseModel]) -> list[str]:
    return [field.alias or attribute for attribute, field in table.model_fields.items()]


def _table_at(location: tuple[int | str, ...], table: type[BaseModel]) -> type[BaseModel]:
    """Return the class of the table at `location`, starting from `table`."""
    for part in location:
        if isinstance(part, str) and part in table.model_fields:
            table = _table_in(table.model_fields[part].annotation) or table
    return table


def _table_in(annotation: Any) -> type[BaseModel] | None:
    """Return the table class that a field's type annotation contains, or None if the field is a plain value."""
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None
