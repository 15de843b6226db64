"""Define the keys of [report] and [labels], which say how the results are presented."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, field_validator, model_validator

from nestedcc.study.keys import Keys
from nestedcc.study.values import Count, Names, Text


class Report(Keys):
    """The keys of [report], which controls report.html and report.docx.

    Attributes:
        table1: The variables of Table 1, in order. This also writes table1.csv.
        min_count: The report hides counts from 1 to min_count - 1, and other numbers that would reveal them.
        round_counts: The report rounds every count to the nearest multiple of this number.
    """

    table1: Names | None = None
    min_count: Count | None = None
    round_counts: Count | None = None


class Label(Keys):
    """The words for one variable in the report. Text on its own is short for { label = "..." }.

    Attributes:
        label: The words for the variable.
        levels: The words for each of its levels, such as { 1 = "Men", 2 = "Women" }.
    """

    label: Text | None = None
    levels: dict[str, Text] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _accept_text(cls, value: Any) -> Any:
        return {"label": value} if isinstance(value, str) else value

    @field_validator("levels", mode="before")
    @classmethod
    def _keys_as_text(cls, levels: Any) -> Any:
        if not isinstance(levels, Mapping):
            return levels
        for level, words in levels.items():
            if isinstance(words, Mapping):
                raise ValueError(f'TOML reads the point after {level} as a separator. Put it in quotes, as in "2.5".')
        return {str(level).lower() if isinstance(level, bool) else str(level): words for level, words in levels.items()}
