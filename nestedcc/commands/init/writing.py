"""Write a draft as the text of a study file, with comments."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from nestedcc.commands.init.columns import Column
from nestedcc.commands.init.guessing import MATCH_COMMENT, Draft, Guess, term_of

_COMMENT_COLUMN = 32
_MAX_LISTED = 40


def study_text(draft: Draft, file_keys: Mapping[str, Any], file_name: str) -> str:
    """Write the study file. `file_keys` holds the cohort's path and any keys that say how to read it."""
    values = draft.cohort_values().values()
    used = [name for value in values for name in (value if isinstance(value, list) else [value])]
    date_errors = [column.date_error for column in draft.columns if column.date_error and column.name in used]
    lines = [
        *next_steps(
            "Each line marked GUESS was guessed from the columns' names and values. Check it, and then:", file_name
        ),
        "",
        "[cohort]",
        *(key_line(key, value) for key, value in file_keys.items()),
        *[f"# FILL IN: {_one_line(error)}" for error in date_errors[:1]],
        *(guess_line(key, guess) for key, guess in draft.cohort.items()),
        *_unused_lines(draft),
        "",
        "# [[exclude]]                   # as many as needed; each is a line of the attrition table",
        '# reason = "Under 18"',
        '# where = "age < 18"',
        "",
        "[sampling]",
        key_line("controls", 4, "controls per case; nestedcc plan helps you to choose"),
        guess_line("match", draft.match) if draft.match else key_line("# match", ["sex"], MATCH_COMMENT),
        *_caliper_lines(draft),
        "",
        *model_lines(draft.formula, draft.others),
        "",
        "# [report]",
        key_line("# min_count", 5, "hide counts from 1 to 4 in report.html"),
    ]
    return "\n".join(lines) + "\n"


def next_steps(instruction: str, file_name: str) -> list[str]:
    """Write the first lines of a study file: what to do with it, and its seed."""
    commands = (f"#   nestedcc {command} {_one_line(file_name)}" for command in ("check", "run"))
    seed = key_line("seed", 1, "any whole number; the same seed and data give the same sets")
    return [*_comment(instruction), *commands, "", seed]


def _unused_lines(draft: Draft) -> Iterator[str]:
    """Yield comments that name any date columns without a role, and any columns that are not known at entry."""
    if names := ", ".join(column.name for column in draft.unused[:_MAX_LISTED]):
        yield f"# UNUSED: {_one_line(names)}. If a date ends follow-up, such as death or emigration, list it in exit."
    if names := ", ".join(column.name for column in draft.later[:_MAX_LISTED]):
        yield from _comment(f"NOT KNOWN AT ENTRY, it seems: {names}. As covariates, they would bias the study.")


def _caliper_lines(draft: Draft) -> Iterator[str]:
    """Yield a commented-out caliper on the birth column, if there is one."""
    if (birth := draft.birth) is not None:
        width = '"1y"' if birth.kind == "date" else "1"
        key = birth.name if re.fullmatch(r"[\w-]+", birth.name, re.ASCII) else toml_value(birth.name)
        yield f"# caliper = {{ {key} = {width} }}".ljust(_COMMENT_COLUMN - 1) + " # how far apart the births may be"


def model_lines(formula: Guess | None, others: Sequence[Column]) -> Iterator[str]:
    """Yield the model's table, which is commented out if no column could be an exposure."""
    if formula is None:
        yield from ("# [models.crude]", key_line("# formula", "exposed", "no column is left that could be an exposure"))
        return
    yield from ("[models.crude]", guess_line("formula", formula))
    yield key_line("# exposure", formula.value.strip("`"), "the variable of interest, for Table 2")
    names = [term_of(column) for column in others[:_MAX_LISTED]]
    yield from _comment(f"Available columns: {', '.join(names)}{', ...' * (len(others) > _MAX_LISTED)}")
    yield from _comment("Terms: a*b, factor(x, ref='never'), log(x), cut(x, 25, 30), quantile(x, 4), spline(x, 4)")


def guess_line(key: str, guess: Guess) -> str:
    """Write a key's line, marked GUESS. If there is no value, comment the line out and mark it FILL IN."""
    if guess.value is None:
        return key_line(f"# {key}", "", f"FILL IN: {guess.reason}")
    return key_line(key, guess.value, f"GUESS: {guess.reason}")


def key_line(key: str, value: Any, comment: str = "") -> str:
    """Write `key = value`, followed by an aligned comment if one is given."""
    line = f"{key} = {toml_value(value)}"
    return f"{line:{_COMMENT_COLUMN - 1}} # {_one_line(comment)}" if comment else line


def toml_value(value: Any) -> str:
    """Write a value as TOML. JSON strings, numbers and lists are valid TOML, except for the DEL character."""
    return str(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    """Wrap text into comment lines."""
    return textwrap.wrap(_one_line(text), 118, initial_indent="# ", subsequent_indent="#   ")


def _one_line(text: str) -> str:
    """Replace control characters with spaces, so that a line break in a column name cannot end a comment."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)
