"""The error for bad input, and phrases that its messages share."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_NAMES_LISTED = 25


class InputError(ValueError):
    """The study, the data or an argument cannot be used. The message gives the cause and the mend."""


class UnknownColumn(InputError):
    """A caller that knows what `column` is may add to the message."""

    column = ""

    def about(self, column: str) -> "UnknownColumn":
        self.column = column
        return self


def suggest(name: str, known: Iterable[str], kind: str) -> str:
    """A sentence that offers the nearest known name or, failing that, lists the known ones."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    more = ", ..." if len(names) > _MOST_NAMES_LISTED else "."
    return f"The {kind} are: {', '.join(names[:_MOST_NAMES_LISTED])}{more}"


def counted(number: int, one: str, many: str | None = None) -> str:
    """'1 row', '2,000 rows'."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"
