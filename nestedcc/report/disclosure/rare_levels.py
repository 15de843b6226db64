"""Keep the names of rare levels off a page, because they could identify their few people."""

from collections.abc import Collection
from typing import TypeAlias

# Each a column's name, and one of its levels.
Levels: TypeAlias = Collection[tuple[str, str]]

RARE = "(rare level)"


def without_levels(text: str, rare: Levels) -> str:
    """A term names a level as in job[driver], and a curve as in job = driver."""
    for column, level in (own for own in rare if own[1] in text):
        text = text.replace(f"{column}[{level}]", f"{column}[{RARE[1:-1]}]")
        text = f"{text},".replace(f"{column} = {level},", f"{column} = {RARE},")[:-1]
    return text
