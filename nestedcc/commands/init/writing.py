"""The draft as a commented study file."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from nestedcc.commands.init.columns import Column
from nestedcc.commands.init.guessing import Draft, Guess, term_of

_COMMENTS_AT = 32
_MOST_LISTED = 40


def study_text(draft: Draft, columns: Sequence[Column], place: Mapping[str, Any], file_name: str) -> str:
    """`place` has the cohort's path, and any keys for reading it."""
    used = [own.value for own in draft.cohort.values()]
    doubts = [
        own
        for own in columns
        if own.doubt and any(own.name == name or (isinstance(name, list) and own.name in name) for name in used)
    ]
    lines = [
        *_comment("Each line marked GUESS was guessed from the columns' names and values. Check it, and then:"),
        *(f"#   nestedcc {command} {_one_line(file_name)}" for command in ("check", "run")),
        "",
        _line("seed", 1, "any whole number; the same seed and data give the same sets"),
        "",
        "[cohort]",
        *(_line(key, value) for key, value in place.items()),
        *[f"# FILL IN: {_one_line(own.doubt or '')}" for own in doubts[:1]],
        *(_guessed(key, own) for key, own in draft.cohort.items()),
        *_unused(draft),
        "",
        "# [[exclude]]                   # as many as needed; each is a line of the attrition table",
        '# reason = "Under 18"',
        '# where = "age < 18"',
        "",
        "[sampling]",
        _line("controls", 4, "for each case; nestedcc plan helps to choose"),
        _guessed("match", draft.match)
        if draft.match
        else _line("# match", ["sex"], "controls equal their case in these"),
        *_caliper(draft),
        "",
        *_model(draft),
        "",
        "# [report]",
        _line("# min_count", 5, "hide counts from 1 to 4 in report.html"),
    ]
    return "\n".join(lines) + "\n"


def _unused(draft: Draft) -> Iterator[str]:
    if names := ", ".join(own.name for own in draft.unused[:_MOST_LISTED]):
        yield f"# UNUSED: {_one_line(names)}. If a date ends follow-up, as death or leaving does, list it in exit."


def _caliper(draft: Draft) -> Iterator[str]:
    if (birth := draft.birth) is not None:
        width = '"1y"' if birth.kind == "date" else "1"
        key = birth.name if re.fullmatch(r"[\w-]+", birth.name, re.ASCII) else _value(birth.name)
        yield f"# caliper = {{ {key} = {width} }}".ljust(_COMMENTS_AT - 1) + " # and are born within this of it"


def _model(draft: Draft) -> Iterator[str]:
    if draft.formula is None:
        yield from ("# [models.crude]", _line("# formula", "exposed", "no column is left that could be an exposure"))
        return
    yield from ("[models.crude]", _guessed("formula", draft.formula))
    names = [term_of(own) for own in draft.others[:_MOST_LISTED]]
    yield from _comment(f"Columns for it: {', '.join(names)}{', ...' * (len(draft.others) > _MOST_LISTED)}")
    yield from _comment("Terms: a + b, a*b, factor(x, ref='never'), log(x), cut(x, 25, 30), spline(x, 4)")


def _guessed(key: str, guess: Guess) -> str:
    if guess.value is None:
        return _line(f"# {key}", "", f"FILL IN: {guess.reason}")
    return _line(key, guess.value, f"GUESS: {guess.reason}")


def _line(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {_value(value)}"
    return f"{line:{_COMMENTS_AT - 1}} # {_one_line(comment)}" if comment else line


def _value(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too, but for one character."""
    return str(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_one_line(text), 118, initial_indent="# ", subsequent_indent="#   ")


def _one_line(text: str) -> str:
    """A line break in a column's name must not end a comment."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)
