"""The error for bad input, and helpers for writing its messages."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

_MAX_NAMES_LISTED = 25


@dataclass(frozen=True)
class Problem:
    """One fault in the input, with the fields that `nestedcc check` acts on.

    Attributes:
        message: The cause and the fix, for the user. No code may depend on its wording.
        code: The kind of fault, where some caller needs to tell it from the others.
        key: The study key at fault, such as `models.crude` or `exclude[2].where`.
        column: The column that the fault concerns.
        missing: The names of keys or tables whose absence is the cause.
        correction: What was probably meant: a key's name for `unknown_key`, and otherwise the key's value.
    """

    message: str
    code: str = "invalid"
    key: str | None = None
    column: str | None = None
    missing: tuple[str, ...] = ()
    correction: str | None = None


class InputError(ValueError):
    """The study, the data or an argument cannot be used.

    The message gives the cause and the fix, with one line for each problem. This is a kind of ValueError.

    Example:
        >>> import nestedcc as ncc
        >>> try:
        ...     ncc.Study(seed=1, cohort={"path": "people.csv", "id": "id", "exit": "exit", "event": "died"})
        ... except ncc.InputError as error:
        ...     print(error)
        sampling is missing. Add a [sampling] table with controls.
    """

    def __init__(self, *args: object, **fields: Any) -> None:
        super().__init__(*args)
        self.problems = [Problem(str(self), **fields)]


def error_from(problems: Iterable[Problem], heading: str = "") -> InputError:
    """Make one error of several problems, with a line for each."""
    problems = list(problems)
    error = InputError(heading + "\n".join(problem.message for problem in problems))
    error.problems = problems
    return error


@contextmanager
def amend_errors(before: str = "", after: str = "", **fields: Any) -> Iterator[None]:
    """Add text around the message of each problem raised in the block, and set its `fields`."""
    try:
        yield
    except InputError as error:
        # Running out of memory is no fault of the key or the shard in which it happens.
        if error.problems[0].code == "over_budget":
            raise
        problems = (replace(one, message=f"{before}{one.message}{after}", **fields) for one in error.problems)
        raise error_from(problems) from None


@contextmanager
def collect_errors() -> Iterator[Callable[[Callable[[], object]], None]]:
    """Give a function that runs a check without stopping at its error. All the errors are raised as one at the end."""
    problems: list[Problem] = []

    def check(attempt: Callable[[], object]) -> None:
        try:
            attempt()
        except InputError as error:
            problems.extend(error.problems)

    try:
        yield check
    except InputError as error:
        problems.extend(error.problems)
    if problems:
        raise error_from(problems) from None


def closest_match(name: str, known: Iterable[str]) -> str | None:
    """Find the known name that a misspelt one probably stands for."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    return next((by_folded[match] for match in get_close_matches(name.casefold(), by_folded, n=1)), None)


def suggest(name: str, known: Collection[str], kind: str) -> str:
    """Write a sentence that offers the closest known name or, if none is close, lists the known names."""
    if (closest := closest_match(name, known)) is not None:
        return f"Did you mean {closest!r}?"
    more = ", ..." if len(known) > _MAX_NAMES_LISTED else "."
    return f"The {kind} are: {', '.join(list(known)[:_MAX_NAMES_LISTED])}{more}"


def counted(number: int, one: str, many: str | None = None) -> str:
    """Write a number with its noun, such as "1 row" or "2,000 rows"."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def first_line(error: BaseException) -> str:
    """Give the first line of a library's message, without its full stop. The message may be empty."""
    return str(error).partition("\n")[0].rstrip(".") or type(error).__name__


def missing_extra(task: str, package: str, extra: str) -> InputError:
    """Make the error for an optional package that is not installed. `task` is the subject of the sentence."""
    return InputError(f'{task} needs {package}. In nestedcc\'s folder, run: pip install ".[{extra}]"')
