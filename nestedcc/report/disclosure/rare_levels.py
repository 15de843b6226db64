"""Warnings, notes and terms as a page may show them: without a person, a cell of the data or a small count."""

import re
from collections.abc import Collection
from typing import TypeAlias

# Each a column's name, and one of its levels.
Levels: TypeAlias = Collection[tuple[str, str]]

RARE = "(rare level)"

_LITERAL = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_QUOTATIONS = (
    (r" \((the first:|such as) .*\)", ""),
    (r"(and is not read): .*", r"\1"),
    (r"[, (]*(with values )?such as .*", ""),
    (r" holds (?!moments|only).*?(?=, which| in [\d,]+ rows?)", " holds a value"),
    (r", but '.*' in another", ", but a cell in another"),
)
_NUMBER = re.compile(r"(?<![\w\[.'])\d[\d,]*(\.\d+)?(?![\w'])(?<!,)")
_PLURALS = {"person": "people", "stratum": "strata"} | {
    noun: f"{noun}s" for noun in ("row", "set", "case", "control", "member", "reserve", "record", "spell", "event")
}


def first_sentence(warning: str) -> str:
    """What is wrong, without the values that it quotes and without the mend, which is for the study's author."""
    # A full stop inside a quoted value ends nothing.
    marks = re.finditer(rf"{_LITERAL}|(\. )(?=[A-Z]|pull_list)", warning)
    sentence = warning[: next((own.start() for own in marks if own[1]), None)].removesuffix(".")
    for pattern, replacement in _QUOTATIONS:
        sentence = re.sub(pattern, replacement, sentence, flags=re.S)
    return f"{sentence}."


def masked(text: str, least: int) -> str:
    """No one can tell what a number in free text might be subtracted from. A singular would give a 1 away."""
    if least <= 1:
        return text
    return re.sub(r"(?<=\[hidden\] )\w+", lambda noun: _PLURALS.get(noun[0], noun[0]), _NUMBER.sub("[hidden]", text))


def without_levels(text: str, rare: Levels) -> str:
    """A term names a level as in job[driver], and a curve as in job = driver."""
    for column, level in (own for own in rare if own[1] in text):
        text = text.replace(f"{column}[{level}]", f"{column}[{RARE[1:-1]}]")
        text = f"{text},".replace(f"{column} = {level},", f"{column} = {RARE},")[:-1]
    return text
