"""Recognize a file of matched sets, and write a study file for it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import polars as pl

from nestedcc.commands.init.columns import MAX_LEVELS, Column, column_groups, is_named, read_columns
from nestedcc.commands.init.guessing import ID_NAMES, Guess, guess_formula
from nestedcc.commands.init.writing import guess_line, key_line, model_lines, next_steps
from nestedcc.core.errors import InputError
from nestedcc.models.codings import level_name
from nestedcc.reading.tables import Table
from nestedcc.reading.values import sql_name, sql_text

_CASE = r"(is)?cases?(status|ness)?|casecontrol|casectrl|caco|cc|fail|d|y|status|outcome|event|disease"
_SET = (
    r"(match(ed)?|case|risk|cc)?(set|pair|match|strat(um|a)?)(id|no|nr|num|number)?"
    r"|matched|matching|group(id)?|caseid|cluster"
)
# Sets are often numbered anew within each of these.
_SITE = r"cent(re|er)|site|study|cohort|region|hospital|country|batch"
# Nearly all sets of a matched file have both cases and controls. In most of them, the number of cases is the same.
_MIN_COMPLETE, _MIN_ALIKE, _MIN_SETS, _MAX_READ = 0.9, 0.8, 5, 300


def matched_study_text(table: Table, file_keys: Mapping[str, Any], file_name: str) -> str | None:
    """Write a study file with [matched], or return None if the table does not look like matched sets."""
    groups = column_groups(table, "|".join([_CASE, _SET, _SITE, *ID_NAMES]))
    # Read nothing from a cohort that has no likely name for a set.
    if not any(is_named(name, _SET) for name in groups[0]):
        return None
    columns = read_columns(table, groups[0])
    if (found := _find_sets(columns, table)) is None:
        return None
    sets, case, guess = found
    if further := [name for names in groups[1:] for name in names][:_MAX_READ]:
        with suppress(InputError):
            columns += read_columns(table, further)
    names = [column.name for column in sets]
    free = [column for column in columns if column.name not in (*names, case.name) and column.few_levels > 1]
    person = next((column for column in free if column.is_named(ID_NAMES[0]) and column.is_complete), None)
    # Another numbering of the sets is no variable.
    free = [one for one in free if one is not person and not (one.is_named(_SET) and one.few_levels > MAX_LEVELS)]
    rows = pl.DataFrame([column.values for column in (*sets, *free)])
    most = rows.group_by(names).agg(pl.all().drop_nulls().n_unique()).drop(names).max()
    matched = [column.name for column in free if most[column.name].item() == 1 and column.is_complete]
    others = [
        one for one in free if most[one.name].item() > 1 and (one.kind == "number" or one.few_levels <= MAX_LEVELS)
    ]
    others = [column for column in others if column.kind != "date" and column.name not in ("draw", "weight")]
    lines = [
        *next_steps("This file seems to hold matched sets. Check each line marked GUESS, and then:", file_name)[:-1],
        "[matched]",
        *(key_line(key, value) for key, value in file_keys.items()),
        guess_line("set", Guess(names if len(names) > 1 else names[0], "each of its values has cases and controls")),
        guess_line("case", guess),
        *([guess_line("id", Guess(person.name, "identifies a person"))] if person else []),
        guess_line("match", Guess(matched, "the same within every set; the report states this"))
        if matched
        else key_line("# match", ["age", "sex"], "what the sets were matched on, for the report"),
        "",
        *model_lines(guess_formula(others), others),
    ]
    return "\n".join(lines) + "\n"


def _case_flags(column: Column, table: Table) -> tuple[pl.Series, Guess]:
    """Guess which of a column's two values marks the cases: the one that is called so, or else the rarer one."""
    if column.flags is not None:
        return column.flags, Guess(column.name, "1 for a case and 0 for a control")
    stored = table.source.labels().get(table.stored(column.name))
    counts = column.values.drop_nulls().alias("value").value_counts()

    def rank(value: Any, count: int) -> tuple[bool, int, Any]:
        return not str(stored.levels.get(value, value) if stored else value).lower().startswith("case"), count, value

    value = min(rank(*row) for row in counts.rows())[2]
    written = sql_text(value) if isinstance(value, str) else level_name(value)
    return column.values == value, Guess(
        f"{sql_name(column.name)} = {written}", "check that this value marks the cases"
    )


def _find_sets(columns: Sequence[Column], table: Table) -> tuple[list[Column], Column, Guess] | None:
    """Find a column of cases, and one or two columns that divide the rows into sets with about as many cases each.

    A cohort can have a column called group or stratum too, but its cases are not spread so evenly.
    """
    cases = [column for column in columns if column.few_levels == 2 and column.is_named(_CASE)]
    named = [column for column in columns if column.is_named(_SET) and column.few_levels > 2 and column.kind != "date"]
    sites = [column for column in columns if column.is_named(_SITE) and column not in named]
    choices = [
        *([one] for one in named),
        *([site, one] for one in named for site in sites),
        *map(list, combinations(named, 2)),
    ]
    fitting: list[tuple[int, int, list[Column], Column, Guess]] = []
    for sets, case in ((sets, case) for sets in choices for case in cases):
        flags, guess = _case_flags(case, table)
        rows = pl.DataFrame([*(column.values for column in sets), flags.alias(case.name)]).drop_nulls()
        counts = rows.group_by([column.name for column in sets]).agg(
            pl.sum(case.name), pl.len().alias(f"{case.name} of")
        )
        in_sets, size = counts[case.name], counts[f"{case.name} of"]
        complete, alike = ((in_sets > 0) & (in_sets < size)).sum(), (in_sets == in_sets.median()).sum()
        if len(counts) >= _MIN_SETS and complete >= _MIN_COMPLETE * len(counts) and alike >= _MIN_ALIKE * len(counts):
            fitting.append((-len(counts), len(fitting), sets, case, guess))
    # Sets that are numbered within centres look like larger sets if the centre is left out.
    return min(fitting)[2:] if fitting else None
