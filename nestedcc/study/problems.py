"""pydantic's findings, reworded for the author of a study file."""

from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nestedcc.core.errors import InputError, suggest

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
        # A misplaced key is also a missing one; its cause goes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines: list[str] = []
        for problem in problems:
            place = problem["loc"]
            if not (problem["type"] == "missing" and _is_misspelt(place, problems, root)):
                lines.append(_reword(problem, root))
        raise InputError("\n".join(lines)) from None


def _is_misspelt(place: tuple[int | str, ...], problems: list[ErrorDetails], root: type[BaseModel]) -> bool:
    strays = [own["loc"] for own in problems if own["type"] == "extra_forbidden" and own["loc"][:-1] == place[:-1]]
    return any(f"Did you mean {place[-1]!r}" in _mend_unknown_key(own, root) for own in strays)


def _reword(problem: ErrorDetails, root: type[BaseModel]) -> str:
    place = problem["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    kind = problem["type"]
    if kind == "extra_forbidden":
        return f"{key} is not a known key. {_mend_unknown_key(place, root)}"
    if kind == "missing":
        table = _table_at(place[:-1], root)
        return f"{key} is missing. Add {table.model_fields[str(place[-1])].description}."
    if kind == "value_error":
        cause = str(problem["ctx"]["error"])
        return f"{key}: {cause}" if key else cause
    if kind == "model_type" and isinstance(problem["input"], list) and len(place) == 1:
        return f"A study has one {key}. Write its heading in single brackets: [{key}]."
    if kind == "model_type" and len(place) == 2 and isinstance(place[1], str):
        return f"{key} is {problem['input']!r}, but each entry there has a heading with its name: [{place[0]}.NAME]."
    expected = problem["ctx"]["expected"] if kind == "literal_error" else _EXPECTED.get(kind)
    if expected is None:
        return f"{key}: {problem['msg']}."
    return f"{key} is {problem['input']!r}. Write {expected}."


def _mend_unknown_key(place: tuple[int | str, ...], root: type[BaseModel]) -> str:
    name = str(place[-1])
    here = [field.alias or own for own, field in _table_at(place[:-1], root).model_fields.items()]
    # Many tables have keys that differ by a letter, such as code and codes.
    if not get_close_matches(name, here, cutoff=0.85):
        if name in root.model_fields and _table_in(root.model_fields[name].annotation) is None:
            return "Move it to the top of the file, above the first heading."
        tables = {heading: _table_in(field.annotation) for heading, field in root.model_fields.items()}
        if homes := [heading for heading, table in tables.items() if table and name in table.model_fields]:
            return f"It belongs to the {' or '.join(homes)} table."
    return suggest(name, here, "keys here")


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
