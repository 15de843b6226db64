"""Names of columns. A header may spell them in another case than the study does."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from functools import partial

from nestedcc.core.errors import InputError, collect_errors, suggest


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def respellings(names: Collection[str], wanted: Iterable[str]) -> dict[str, str]:
    """For each of `names` that is wanted under another spelling alone, that spelling."""
    wanted = list(wanted)
    alike = Counter(map(folded, names))
    free = {folded(name): name for name in names if alike[folded(name)] == 1 and name not in wanted}
    found: dict[str, str] = {}
    for name in wanted:
        if folded(name) in free:
            found.setdefault(free[folded(name)], name)
    return found


def check_distinct(names: list[str], owner: object) -> None:
    for name, times in Counter(names).most_common(1):
        if times > 1:
            raise InputError(f"{owner} has {times} columns named {name!r}. Give each its own name.")


def told_apart(names: list[str], expected: Collection[str], owner: object) -> list[str]:
    """A join leaves many a name twice. That does no harm unless the column is used."""
    wanted, times = set(map(folded, expected)), Counter(names)
    check_distinct([name for name in names if folded(name) in wanted or not wanted], owner)
    return [name if times[name] == 1 else f"{name} (column {k})" for k, name in enumerate(names, 1)]


def require_column(name: str, names: Collection[str], user: str) -> None:
    if name in ("", "*") or (name.startswith("^") and name.endswith("$")):
        # polars takes such a name for a pattern.
        raise InputError(
            f"{user} names a column {name!r}, a name that cannot be used. Rename the column.", key=user, column=name
        )
    if name not in names:
        raise InputError(
            f"{user} names the column {name!r}, which the data lack. {suggest(name, names, 'columns')}",
            code="unknown_column",
            key=user,
            column=name,
        )


def require_columns(wanted: Iterable[tuple[str, str]], names: Collection[str]) -> None:
    """Each is a name and its user. The error has a line for each that is wrong."""
    with collect_errors() as check:
        for name, user in wanted:
            check(partial(require_column, name, names, user))


def is_column(text: str, names: Collection[str]) -> bool:
    """Whether a key that may also be an SQL expression is meant as a column's name, rightly spelt or not."""
    return text in names or bool(re.fullmatch(r"(?!true$)[^\W\d]\w*", text, re.I))
