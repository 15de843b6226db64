"""Keep the names of rare levels off a page, because they could identify the few people who have them."""

from collections.abc import Collection
from typing import TypeAlias

# Pairs of a column's name and one of its levels.
Levels: TypeAlias = Collection[tuple[str, str]]

RARE = "(rare level)"


def mask_rare_levels(text: str, rare: Levels) -> str:
    """Replace the names of rare levels, both in terms (job[driver]) and in the titles of curves (job = driver)."""
    for column, level in (pair for pair in rare if pair[1] in text):
        text = text.replace(f"{column}[{level}]", f"{column}[{RARE[1:-1]}]")
        text = f"{text},".replace(f"{column} = {level},", f"{column} = {RARE},")[:-1]
    return text
