"""Match and check column names. A header may differ from the study in upper and lower case."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from functools import partial

from nestedcc.core.errors import InputError, collect_errors, suggest


def fold_case(name: str) -> str:
    """Normalise a name for comparison, ignoring case, surrounding spaces and the encoding of accents."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def respellings(names: Collection[str], wanted: Iterable[str]) -> dict[str, str]:
    """Map column names to the wanted spelling, where the two differ only as `fold_case` allows.

    A name is left out if it is wanted exactly as it is, or if another of `names` has the same normalised form.
    """
    wanted = dict.fromkeys(wanted)
    counts = Counter(map(fold_case, names))
    unmatched = {fold_case(name): name for name in names if counts[fold_case(name)] == 1 and name not in wanted}
    spellings: dict[str, str] = {}
    for name in wanted:
        if fold_case(name) in unmatched:
            spellings.setdefault(unmatched[fold_case(name)], name)
    return spellings


def check_distinct(names: list[str], origin: object) -> None:
    """Raise an InputError if a column name is repeated. `origin` names the table in the message."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{origin} has {count} columns named {name!r}. Give each its own name.")


def make_unique(names: list[str], expected: Collection[str], origin: object) -> list[str]:
    """Add the column number to each repeated column name.

    Joined tables often repeat names, which is harmless unless the study uses the column. So a repeated name is an error
    only if it is `expected`, or if no names are expected.
    """
    wanted, counts = set(map(fold_case, expected)), Counter(names)
    check_distinct([name for name in names if fold_case(name) in wanted or not wanted], origin)
    return [name if counts[name] == 1 else f"{name} (column {k})" for k, name in enumerate(names, 1)]


def require_column(name: str, names: Collection[str], key: str) -> None:
    """Raise an InputError unless `name` is a usable column among `names`. `key` is the setting that names it."""
    if name in ("", "*") or (name.startswith("^") and name.endswith("$")):
        # polars would read such a name as a pattern.
        message = f"{key} names the column {name!r}, but that name cannot be used. Rename the column."
        raise InputError(message, key=key, column=name)
    if name not in names:
        message = f"{key} names the column {name!r}, which the data lack. {suggest(name, names, 'columns')}"
        raise InputError(message, code="unknown_column", key=key, column=name)


def require_columns(wanted: Iterable[tuple[str, str]], names: Collection[str]) -> None:
    """Check several pairs of a column name and a key. The error has one line for each pair that fails."""
    names = dict.fromkeys(names)
    with collect_errors() as check:
        for name, key in wanted:
            check(partial(require_column, name, names, key))


def is_column(text: str, names: Collection[str]) -> bool:
    """Check whether a setting that may also be an SQL expression is meant as a column name, even a misspelt one."""
    return text in names or bool(re.fullmatch(r"(?!true$)[^\W\d]\w*", text, re.I))


def choose_table(file: object, tables: Collection[str], table: str | None, likely: str | None) -> str:
    """Choose the table to read from a file, ignoring case: the named one, the only one, or the one called `likely`."""
    by_folded = {name.casefold(): name for name in tables}
    if table is None and len(tables) == 1:
        return next(iter(tables))
    if (name := (table or likely or "").casefold()) in by_folded:
        return by_folded[name]
    if table is None:
        choices = ", ".join(sorted(tables))
        raise InputError(f'{file} holds several tables. Name one of them, as table = "..." or --table: {choices}.')
    raise InputError(f"{file} has no table {table!r}. {suggest(table, sorted(tables), 'tables')}")
