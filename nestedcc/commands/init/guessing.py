"""Which column is which. A name proposes, and the values must agree."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import permutations
from typing import Any

import polars as pl

from nestedcc.commands.init.columns import Column
from nestedcc.core.errors import counted
from nestedcc.reading.values import in_sql
from nestedcc.records.linked import ROW_NUMBER

# Each role's words, the surest first.
_ID = (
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
_LEAVING = (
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
_MOST_LEVELS = 10
# Seldom exposures: centres, and the further outcomes of a study.
_NO_EXPOSURE = r"inst\w*|cent(re|er)|site|\w*stat(us)?|\w*time|do[a-z]{1,3}"


@dataclass(frozen=True)
class Guess:
    """A key's value, or None if nothing fits; and why, in a few words."""

    value: Any
    reason: str


@dataclass
class Draft:
    """`cohort` has guesses by key. `others` are columns that a model could use, and `unused` dates without a role."""

    cohort: dict[str, Guess] = field(default_factory=dict)
    match: Guess | None = None
    formula: Guess | None = None
    others: list[Column] = field(default_factory=list)
    unused: list[Column] = field(default_factory=list)
    birth: Column | None = None


def guess(columns: Sequence[Column]) -> Draft:
    draft, free = Draft(), list(columns)

    def take(*taken: Column | None) -> None:
        free[:] = [column for column in free if not any(column is own for own in taken)]

    draft.birth = next(_called((own for own in free if own.could_be_time), _BIRTH), None)
    take(draft.birth)
    entry, exit = _follow_up([own for own in free if own.could_be_time and not own.is_called(_ID[0])])
    exit = exit if entry or not exit else _length_beside_event(free, exit)
    take(entry, exit)
    person = _person(free, entry, exit)
    take(person)
    draft.cohort["id"] = (
        Guess(person.name, _rows_of(person, entry, exit))
        if person
        else Guess(ROW_NUMBER, "no column looks like an id, so the sets depend on the order of the rows")
    )
    if entry is not None:
        draft.cohort["entry"] = Guess(entry.name, "when follow-up starts")
    take(*_outcome(draft, free, entry, exit))
    if (birth := draft.birth) and entry and birth.kind == entry.kind and _in_order(birth, entry):
        draft.cohort["birth"] = Guess(birth.name, "the time of birth")
        draft.cohort["time_scale"] = Guess(
            "age", 'controls are at risk at the case\'s age; or "calendar", or "follow-up"'
        )
    sex = next((own for own in free if own.is_called(_SEX) and 1 < own.levels <= 3), None)
    take(sex)
    draft.match = Guess([sex.name], "controls equal their case in these") if sex else None
    draft.others = [
        own
        for own in free
        if own.levels > 1 and own.kind != "date" and (own.kind == "number" or own.levels <= _MOST_LEVELS)
    ]
    draft.formula = _formula(draft.others)
    draft.unused = [own for own in free if own.kind == "date" and not (entry and _in_order(own, entry, 0))]
    return draft


def _called(columns: Iterator[Column] | Sequence[Column], patterns: Sequence[str]) -> Iterator[Column]:
    columns = list(columns)
    return iter({own.name: own for pattern in patterns for own in columns if own.is_called(pattern)}.values())


def _in_order(earlier: Column, later: Column, faults: float = 0.02) -> bool:
    """A few rows that are not are faults in the data, which a check will name."""
    if earlier.doubt or later.doubt or earlier.kind != later.kind:
        return faults > 0
    return (earlier.values > later.values).sum() <= faults * len(earlier.values) < (earlier.values < later.values).sum()


def _follow_up(times: Sequence[Column]) -> tuple[Column | None, Column | None]:
    """Entry and exit; or no entry, and the length of follow-up."""
    entries = sorted(_called(times, _ENTRY), key=lambda own: own.values.null_count() > 0.1 * len(own.values))
    exits = list(_called(times, _EXIT))
    pairs = [(entry, exit) for exit in exits for entry in entries if entry is not exit and entry.kind == exit.kind]
    lengths = [own for own in _called(times, (*_LENGTH, *_EXIT)) if own.kind == "number" and not (own.values < 0).any()]
    pairs += [
        (entry, exit)
        for exit in lengths
        for entry in _called(times, _ENTRY[:1])
        if entry.kind == "number" and exit.is_called("time")
    ]
    for entry, exit in pairs:
        if entry is not exit and _in_order(entry, exit):
            return entry, exit
    if lengths := [own for own in lengths if own.is_complete] or lengths:
        return None, lengths[0]
    dates = [own for own in times if own.kind == "date" and own.is_complete]
    for entry, exit in permutations(dates, 2):
        if _in_order(entry, exit) and not exit.is_called(_ENTRY[0]):
            return entry, exit
    return next(iter([*(own for own in entries if own.kind == "date"), *dates]), None), None


def _events(columns: Sequence[Column]) -> list[Column]:
    named = [own for own in _called(columns, _EVENT) if own.kind != "date" and 1 < own.levels <= _MOST_LEVELS]
    opposite = [own for own in columns if own.is_flag and own.is_called(_CENSORED)]
    return sorted([*named, *opposite], key=lambda own: not own.is_flag)


def _length_beside_event(columns: Sequence[Column], length: Column) -> Column:
    """A file with several outcomes has a time for each, as a rule just before it."""
    events, names = _events(columns), [own.name for own in columns]
    before = columns[max(names.index(events[0].name) - 1, 0)] if len(events) > 1 else length
    return before if before.kind == "number" and before.could_be_time and before.is_called(_LENGTH[1]) else length


def _rows_of(person: Column, entry: Column | None, exit: Column | None) -> str:
    if person.levels == len(person.values):
        return "one row a person"
    if entry and exit and _are_spells(person, entry, exit):
        return "several rows are spells"
    return "people have several rows, which overlap in time: keep one of each by an [[exclude]]"


def _person(columns: Sequence[Column], entry: Column | None, exit: Column | None) -> Column | None:
    def is_label(own: Column) -> bool:
        return own.is_complete and own.kind != "date" and (own.kind == "text" or (own.values % 1 == 0).all())

    labels = [own for own in columns if is_label(own)]
    for own in _called(labels, _ID):
        if own.levels == len(own.values) or (entry and exit and _are_spells(own, entry, exit)):
            return own
    if repeated := [own for own in _called(labels, _ID[:1]) if own.levels > max(20, len(own.values) / 20)]:
        return repeated[0]
    first = labels[0] if labels and labels[0] is columns[0] else None
    return first if first and first.levels == len(first.values) else None


def _are_spells(person: Column, entry: Column, exit: Column) -> bool:
    frame = pl.DataFrame({"person": person.values, "entry": entry.values, "exit": exit.values}).sort("person", "entry")
    overlaps = (pl.col("person") == pl.col("person").shift()) & (pl.col("entry") < pl.col("exit").shift())
    return bool(frame.select(overlaps.mean()).item() < 0.02)


def _outcome(draft: Draft, free: Sequence[Column], entry: Column | None, exit: Column | None) -> list[Column]:
    """Guess exit, and event or event_date. Gives the columns that this uses up."""
    cohort, times = draft.cohort, [own for own in free if entry and own.kind == entry.kind and not own.is_complete]
    dates = [own for own in times if own.kind == "date" or (own.could_be_time and own.is_called(_LEAVING))]
    events = _events(free)
    outcome = (
        None if events and exit else next(iter([*(own for own in dates if not own.is_called(_LEAVING)), *dates]), None)
    )
    outcome = outcome and next(_called([own for own in dates if not own.is_called(_LEAVING)], _EVENT), outcome)
    ends = [own for own in dates if own is not outcome and own.is_called(_LEAVING)]
    if exit:
        # Or the dead would be drawn as controls.
        ends = [exit, *(own for own in ends if own.doubt or exit.doubt or (own.values < exit.values).any())]
    if ends:
        what = "when follow-up ends" if entry else "the length of follow-up"
        what += ": the earliest of these" * (len(ends) > 1)
        cohort["exit"] = Guess(ends[0].name if len(ends) == 1 else [own.name for own in ends], what)
    elif outcome is None:
        cohort["exit"] = Guess(None, "the column with the end, or the length, of follow-up")
    if (outcome or ends) and not any(own.is_complete for own in ends):
        known = [own.values for own in (*ends, outcome, entry) if own and not own.doubt]
        latest = [
            max(own.filter(own < date(9999, 1, 1)) if own.dtype == pl.Date else own.drop_nulls()) for own in known
        ]
        cohort["end"] = Guess(
            max(latest, default=None), "the study's last day, for those without an exit; this is the file's latest"
        )
    if outcome is not None:
        cohort["event_date"] = Guess(outcome.name, "when the outcome happened, if it did")
        return [*ends, outcome]
    flags = [own for own in free if own.is_flag and not own.is_called(_SEX) and not own.is_called(_EXPOSURE[0])]
    chosen = next(iter([*events, *reversed(flags)]), None)
    others = [own.name for own in events if own is not chosen]
    cohort["event"] = _event(
        chosen, f"; or {', '.join(others)}" * bool(others) if events else "; its name does not say so"
    )
    return [*ends, *events, *filter(None, [chosen])]


def _event(column: Column | None, more: str) -> Guess:
    if column is None:
        return Guess(None, "a 0/1 column or a condition, true if follow-up ended in the outcome")
    name, levels = in_sql(column.name), column.values.drop_nulls().unique().sort()
    if column.is_flag and column.is_called(_CENSORED):
        return Guess(f"NOT {name}::BOOLEAN", f"the outcome is the opposite of this column{more}")
    if column.is_flag:
        return Guess(column.name, f"1 if follow-up ended in the outcome{more}")
    counts = [int((column.values == level).sum()) for level in levels]
    listed = ", ".join(f"{level} in {counted(count, 'row')}" for level, count in zip(levels, counts, strict=True))
    reason = f"{column.name} is {listed}: say which is the outcome{more}"
    if column.kind == "number":
        # R writes a status as 1 and 2 for censored and dead, but a questionnaire means yes and no.
        if counts[1] > (0.8 if column.is_called("status") else 0.5) * sum(counts):
            return Guess(None, f"{reason}, as in {json.dumps(f'{name} = {levels[0]:g}', ensure_ascii=False)}")
        return Guess(f"{name} = {levels[1]:g}", reason)
    value = [*levels.filter(~levels.str.contains(_NO_EVENT)), levels[-1]][0].replace("'", "''")
    return Guess(f"{name} = '{value}'", reason)


def _formula(columns: Sequence[Column]) -> Guess | None:
    complete = [own for own in columns if own.values.null_count() <= len(own.values) / 2]
    likely = [own for own in complete if not own.is_called(_NO_EXPOSURE)]
    ranked = [*_called(complete, _EXPOSURE), *(own for own in likely if own.levels == 2), *likely, *complete]
    return Guess(term_of(ranked[0]), "the exposure, and then whatever to adjust for") if ranked else None


def term_of(column: Column) -> str:
    name = column.name
    return name if name.replace(".", "_").isidentifier() and not name.startswith(".") else f"`{name}`"
