"""Guess the role of each column. A column's name suggests a role, and its values must be consistent with it."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import permutations
from typing import Any

import polars as pl

from nestedcc.commands.init.columns import MAX_LEVELS, Column, column_groups, read_columns
from nestedcc.commands.init.hindsight import Hindsight
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.tables import Table
from nestedcc.reading.values import sql_name
from nestedcc.records.linked import ROW_NUMBER

# Patterns for the column names of each role, with the most reliable pattern first.
ID_NAMES = (
    r"(person|patient|pat|subject|subj|participant|study|p|e|u|usub?j)?(id|no|nr|number)|lopnr|pnr|seqno",
    r"person|patient|subject|participant|identifier|\w+id",
)
_BIRTH = (r"dob|birth\w*|\w*ofbirth|bdate|born|dobth|f(o|oe|ö|ø)d(els\w*|sel\w*|da[gt]\w*|t)?",)
_ENTRY = (
    r"(age|date|time)?(at)?(entry|enter\w*|start\w*|begin\w*)(age|date|time|dt)?|tstart|t0|doe",
    r"baseline|index\w*|enrol\w*|regist\w*|recruit\w*|inclu\w*|randomi\w*|(age|date)?in|from",
    r"dx|diag\w*|admi\w*|do[a-z]{1,2}",
)
_EXIT = (
    r"(age|date|time)?(at)?(exit|stop|end(ed)?)(age|date|time|dt)?|tstop|t1|dox|slutt?(dat\w*)?",
    r"censor\w*|last\w*|fdate|(age|date)?out|to|until|left|leav\w*",
)
_LENGTH = (
    r"fu\w?time|lenfol|follow\w*|fu|surv\w*|tte|edrel|p?yrs|person(years|time)|os|pfs",
    r"time|t|days|weeks|months|years|duration|\w+time|time\w+",
)
_DEATH_OR_LOSS = (
    r"dea(d|th)\w*|died|dod(th)?|emigr\w*|censor\w*|dereg\w*|lost|left|tod|transfer\w*|withdr\w*|moved|ltfu"
    r"|d(o|oe|ö|ø)ds?(da[gt]\w*)?|u[dt]v(andr\w*|dat\w*)?"
)
_EVENT = (
    r"event|outcome|case|fu?stat|endpoint|incident",
    r"status|dea(d|th)\d*|died|fail(ed|ure)?|d|delta",
    r"rel|relapse|recur\w*|chd|cvd|mi|stroke|cancer|disease|diagnos\w*|progress\w*|vital\w*",
)
_CENSORED = r"censored|cnsr|alive"
_NO_EVENT = r"(?i)^\s*(alive|censor|none|no\b|lost|emigr|living|0\s*$)"
_SEX = r"sex|gender|male|female|kj?(o|oe|ö|ø)nn?"
_EXPOSURE = (r"expos\w*|treat\w*|trt|arm|rx|drug|smok\w*|x1?",)
# The names of the columns whose values may be needed to guess the keys of [cohort].
_COHORT_NAMES = "|".join([*ID_NAMES, *_BIRTH, *_ENTRY, *_EXIT, *_LENGTH, _DEATH_OR_LOSS, *_EVENT, _CENSORED])
# The first column that is not the birth, the entry or the exit may be the id, whatever its name.
_LEADING_COLUMNS = 4
# These are rarely exposures: study centres, and a study's other outcomes.
_UNLIKELY_EXPOSURE = r"inst\w*|cent(re|er)|site|\w*stat(us)?|\w*time|do[a-z]{1,3}"
MATCH_COMMENT = "controls have the same values as their case"


@dataclass(frozen=True)
class Guess:
    """A guessed value for a study key, or None if no column fits, and a short reason for the user."""

    value: Any
    reason: str


@dataclass
class Draft:
    """The guesses from which a study file is written.

    Attributes:
        columns: All the columns that hold numbers, dates or text.
        cohort: The guess for each key of [cohort].
        match: The matching variables, if any.
        formula: The model's formula, if any.
        others: The remaining columns that a model could use.
        unused: The date columns that have no role.
        later: The other columns without a role that seem not to be known at entry.
        birth: The column with the time of birth, if any.
    """

    columns: Sequence[Column]
    cohort: dict[str, Guess] = field(default_factory=dict)
    match: Guess | None = None
    formula: Guess | None = None
    others: list[Column] = field(default_factory=list)
    unused: list[Column] = field(default_factory=list)
    later: list[Column] = field(default_factory=list)
    birth: Column | None = None

    def cohort_values(self) -> dict[str, Any]:
        """Return the guessed value of each key of [cohort]."""
        return {key: guess.value for key, guess in self.cohort.items()}


def guess_roles(table: Table) -> Draft:
    """Assign roles to the columns, in this order: birth, follow-up, id, outcome, matching and exposure.

    A wide table is read in groups of columns, and only the values that a key of [cohort] could need are kept. So each
    group is examined against the keys that the first group suggests, and again if a later group changes them.
    """
    first, *others = groups = column_groups(table, _COHORT_NAMES)
    columns = read_columns(table, first)
    draft, free = _guess_cohort(columns)
    hindsight = Hindsight(columns, draft.cohort_values())
    _examine(columns, hindsight)
    if others:
        for names in others:
            columns += _read_and_examine(table, names, hindsight)
        position = {name: k for k, name in enumerate(table.names)}
        draft, free = _guess_cohort(sorted(columns, key=lambda column: position[column.name]))
        if not hindsight.applies_to(draft.cohort_values()):
            hindsight = Hindsight(columns, draft.cohort_values())
            for names in groups:
                _read_and_examine(table, names, hindsight)
    _guess_covariates(draft, free, hindsight.known_later(columns))
    return draft


def _read_and_examine(table: Table, names: Sequence[str], hindsight: Hindsight) -> list[Column]:
    """Read and examine a further group of columns. It is skipped if none of them can be read."""
    columns = []
    with suppress(InputError):
        columns = read_columns(table, names)
    _examine(columns, hindsight)
    return columns


def _examine(columns: Sequence[Column], hindsight: Hindsight) -> None:
    """Show some columns to `hindsight`, and then release the values that no key of [cohort] could need."""
    hindsight.examine(columns)
    for column in columns[_LEADING_COLUMNS:]:
        if column.kind != "date" and not column.is_named(_COHORT_NAMES):
            column.release()


def _guess_cohort(columns: Sequence[Column]) -> tuple[Draft, list[Column]]:
    """Start a draft with the keys of [cohort]. Also return the columns that have no role in them."""
    draft, free = Draft(columns), list(columns)

    def take(*taken: Column | None) -> None:
        """Remove these columns from those that are still free for a role."""
        free[:] = [column for column in free if not any(column is other for other in taken)]

    draft.birth = next((column for column in _named(free, _BIRTH) if column.could_be_time), None)
    take(draft.birth)
    entry, exit = _guess_follow_up(
        [column for column in free if column.could_be_time and not column.is_named(ID_NAMES[0])]
    )
    exit = exit if entry or not exit else _length_beside_event(free, exit)
    take(entry, exit)
    person = _guess_id(free, entry, exit)
    take(person)
    no_id = Guess(ROW_NUMBER, "no column looks like an id, so the sets depend on the order of the rows")
    draft.cohort["id"] = Guess(person.name, _describe_rows(person, entry, exit)) if person else no_id
    if entry is not None:
        draft.cohort["entry"] = Guess(entry.name, "when follow-up starts")
    take(*_guess_outcome(draft, free, entry, exit))
    if (birth := draft.birth) and entry and birth.kind == entry.kind and _in_order(birth, entry):
        draft.cohort["birth"] = Guess(birth.name, "the time of birth")
        reason = 'controls are at risk at the case\'s age; or "calendar", or "follow-up"'
        draft.cohort["time_scale"] = Guess("age", reason)
    return draft, free


def _guess_covariates(draft: Draft, free: Sequence[Column], later: set[str]) -> None:
    """Add the matching and the formula to a draft. `later` names the columns that are not known at entry."""
    draft.later = [column for column in free if column.name in later and column.kind != "date"]
    free = [column for column in free if column not in draft.later]
    sex = next((column for column in free if column.is_named(_SEX) and 1 < column.few_levels <= 3), None)
    free = [column for column in free if column is not sex]
    draft.match = Guess([sex.name], MATCH_COMMENT) if sex else None
    varying = [column for column in free if column.few_levels > 1 and column.kind != "date"]
    draft.others = [column for column in varying if column.kind == "number" or column.few_levels <= MAX_LEVELS]
    draft.formula = guess_formula(draft.others)
    entry = next((column for column in draft.columns if column.name == draft.cohort_values().get("entry")), None)
    draft.unused = [column for column in free if column.kind == "date" and not (entry and _in_order(column, entry, 0))]


def _named(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """List the columns whose names match any of the patterns, in the order of the patterns."""
    matches = {column.name: column for pattern in patterns for column in columns if column.is_named(pattern)}
    return list(matches.values())


def _in_order(earlier: Column, later: Column, tolerance: float = 0.02) -> bool:
    """Return whether one time column precedes another, in all but the fraction `tolerance` of the rows.

    A few reversed rows are taken as errors in the data, which the command check reports. Columns that cannot be
    compared count as in order, unless `tolerance` is 0.
    """
    if earlier.date_error or later.date_error or earlier.kind != later.kind:
        return tolerance > 0
    reversed_rows, ordered_rows = (earlier.values > later.values).sum(), (earlier.values < later.values).sum()
    return reversed_rows <= tolerance * len(earlier.values) < ordered_rows


def _guess_follow_up(times: Sequence[Column]) -> tuple[Column | None, Column | None]:
    """Return the entry and exit columns, or None and the column with the length of follow-up.

    If neither is found, return the most likely entry date, if there is one, and None.
    """
    entries = sorted(_named(times, _ENTRY), key=lambda column: column.values.null_count() > 0.1 * len(column.values))
    exits = _named(times, _EXIT)
    pairs = [(entry, exit) for exit in exits for entry in entries if entry is not exit and entry.kind == exit.kind]
    numbers = [column for column in times if column.kind == "number"]
    lengths = [column for column in _named(numbers, (*_LENGTH, *_EXIT)) if not (column.values < 0).any()]
    pairs += [(entry, exit) for exit in lengths if exit.is_named("time") for entry in _named(numbers, _ENTRY[:1])]
    for entry, exit in pairs:
        if entry is not exit and _in_order(entry, exit):
            return entry, exit
    if lengths := [column for column in lengths if column.is_complete] or lengths:
        return None, lengths[0]
    dates = [column for column in times if column.kind == "date" and column.is_complete]
    for entry, exit in permutations(dates, 2):
        if _in_order(entry, exit) and not exit.is_named(_ENTRY[0]):
            return entry, exit
    return next(iter([*(column for column in entries if column.kind == "date"), *dates]), None), None


def _event_columns(columns: Sequence[Column]) -> list[Column]:
    """List the columns that could indicate the outcome, with the binary ones first."""
    named = [column for column in _named(columns, _EVENT) if column.kind != "date"]
    named = [column for column in named if 1 < column.few_levels <= MAX_LEVELS]
    censored = [column for column in columns if column.is_flag and column.is_named(_CENSORED)]
    return sorted([*named, *censored], key=lambda column: not column.is_flag)


def _length_beside_event(columns: Sequence[Column], length: Column) -> Column:
    """Choose the follow-up time that belongs to the first event column, or else return `length`.

    A file with several outcomes has a time for each, usually in the column just before the outcome.
    """
    events, names = _event_columns(columns), [column.name for column in columns]
    before = columns[max(names.index(events[0].name) - 1, 0)] if len(events) > 1 else length
    return before if before.kind == "number" and before.could_be_time and before.is_named(_LENGTH[1]) else length


def _describe_rows(person: Column, entry: Column | None, exit: Column | None) -> str:
    """Say whether each person has one row, several spells, or several rows that overlap in time."""
    if person.levels == len(person.values):
        return "one row a person"
    if entry and exit and _are_spells(person, entry, exit):
        return "several rows are spells"
    return "people have several rows, which overlap in time: keep one row per person with an [[exclude]] rule"


def _guess_id(columns: Sequence[Column], entry: Column | None, exit: Column | None) -> Column | None:
    """Find the column that identifies people. It must be complete, and hold text or whole numbers."""
    candidates = [column for column in columns if column is columns[0] or column.is_named("|".join(ID_NAMES))]
    complete = [column for column in candidates if column.is_complete and column.kind != "date"]
    labels = [column for column in complete if column.kind == "text" or (column.values % 1 == 0).all()]
    for column in _named(labels, ID_NAMES):
        if column.levels == len(column.values) or (entry and exit and _are_spells(column, entry, exit)):
            return column
    for column in _named(labels, ID_NAMES[:1]):
        if column.levels > max(20, len(column.values) / 20):
            return column
    first = labels[0] if labels and labels[0] is columns[0] else None
    return first if first and first.levels == len(first.values) else None


def _are_spells(person: Column, entry: Column, exit: Column) -> bool:
    """Return whether fewer than 2% of the rows overlap in time with the same person's previous row."""
    frame = pl.DataFrame({"person": person.values, "entry": entry.values, "exit": exit.values}).sort("person", "entry")
    overlaps = (pl.col("person") == pl.col("person").shift()) & (pl.col("entry") < pl.col("exit").shift())
    return bool(frame.select(overlaps.mean()).item() < 0.02)


def _guess_outcome(draft: Draft, free: Sequence[Column], entry: Column | None, exit: Column | None) -> list[Column]:
    """Add exit, end if it is needed, and event or event_date to the draft. Return the columns that are used."""
    cohort, events = draft.cohort, _event_columns(free)
    times = [column for column in free if entry and column.kind == entry.kind and not column.is_complete]
    dates = [time for time in times if time.kind == "date" or (time.could_be_time and time.is_named(_DEATH_OR_LOSS))]
    candidates = [column for column in dates if not column.is_named(_DEATH_OR_LOSS)]
    outcome = None if events and exit else next(iter([*_named(candidates, _EVENT), *candidates, *dates]), None)
    ends = [column for column in dates if column is not outcome and column.is_named(_DEATH_OR_LOSS)]
    if exit:
        # Keep any date that can precede the exit. Otherwise, people who have died could be drawn as controls.
        ends = [exit, *(end for end in ends if end.date_error or exit.date_error or (end.values < exit.values).any())]
    if ends:
        reason = "when follow-up ends" if entry else "the length of follow-up"
        reason += ": the earliest of these" * (len(ends) > 1)
        cohort["exit"] = Guess(ends[0].name if len(ends) == 1 else [column.name for column in ends], reason)
    elif outcome is None:
        cohort["exit"] = Guess(None, "the column with the end, or the length, of follow-up")
    if (outcome or ends) and not any(column.is_complete for column in ends):
        known = [column.values for column in (*ends, outcome, entry) if column and not column.date_error]
        last = [max(end.filter(end < date(9999, 1, 1)) if end.dtype == pl.Date else end.drop_nulls()) for end in known]
        reason = "the study's last day, for people without an exit; this is the latest in the file"
        cohort["end"] = Guess(max(last, default=None), reason)
    if outcome is not None:
        cohort["event_date"] = Guess(outcome.name, "when the outcome happened, if it did")
        return [*ends, outcome]
    flags = [flag for flag in free if flag.is_flag and not flag.is_named(_SEX) and not flag.is_named(_EXPOSURE[0])]
    chosen = next(iter([*events, *reversed(flags)]), None)
    others = [column.name for column in events if column is not chosen]
    remark = f"; or {', '.join(others)}" * bool(others) if events else "; its name does not confirm this"
    cohort["event"] = _guess_event(chosen, remark)
    return [*ends, *events, *filter(None, [chosen])]


def _guess_event(column: Column | None, remark: str) -> Guess:
    """Guess the value of the key event from a column's values. `remark` is appended to the reason."""
    if column is None:
        return Guess(None, "a 0/1 column or a condition, true if follow-up ended in the outcome")
    name = sql_name(column.name)
    if column.is_flag and column.is_named(_CENSORED):
        return Guess(f"NOT {name}::BOOLEAN", f"the outcome is the opposite of this column{remark}")
    if column.is_flag:
        return Guess(column.name, f"1 if follow-up ended in the outcome{remark}")
    levels = column.values.drop_nulls().unique().sort()
    counts = [int((column.values == level).sum()) for level in levels]
    listed = ", ".join(f"{level} in {counted(count, 'row')}" for level, count in zip(levels, counts, strict=True))
    reason = f"{column.name} is {listed}: say which is the outcome{remark}"
    if column.kind == "number":
        # In R, a status of 1 or 2 means censored or dead. In a questionnaire, it means yes or no.
        if counts[1] > (0.8 if column.is_named("status") else 0.5) * sum(counts):
            return Guess(None, f"{reason}, as in {json.dumps(f'{name} = {levels[0]:g}', ensure_ascii=False)}")
        return Guess(f"{name} = {levels[1]:g}", reason)
    value = [*levels.filter(~levels.str.contains(_NO_EVENT)), levels[-1]][0].replace("'", "''")
    return Guess(f"{name} = '{value}'", reason)


def guess_formula(columns: Sequence[Column]) -> Guess | None:
    """Choose the most likely exposure among the columns that have at most half of their values missing."""
    complete = [column for column in columns if column.is_known.sum() >= len(column.is_known) / 2]
    likely = [column for column in complete if not column.is_named(_UNLIKELY_EXPOSURE)]
    ranked = [
        *_named(complete, _EXPOSURE),
        *(column for column in likely if column.few_levels == 2),
        *likely,
        *complete,
    ]
    return Guess(term_of(ranked[0]), "the exposure, and then whatever to adjust for") if ranked else None


def term_of(column: Column) -> str:
    """Write a column's name as a formula term, in backticks if it is not a simple name."""
    name = column.name
    return name if name.replace(".", "_").isidentifier() and not name.startswith(".") else f"`{name}`"
