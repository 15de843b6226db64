"""The error for bad input, and phrases that its messages share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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


@contextmanager
def together() -> Iterator[Callable[[Callable[[], object]], None]]:
    """A way to make checks that do not stop the work. On leaving, their errors are raised as one, a line each."""
    found: list[InputError] = []

    def check(attempt: Callable[[], object]) -> None:
        try:
            attempt()
        except InputError as error:
            found.append(error)

    try:
        yield check
    except InputError as error:
        found.append(error)
    if found:
        raise found[0] if len(found) == 1 else InputError("\n".join(map(str, found))) from None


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
