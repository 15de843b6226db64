"""Diagnostics: warnings about input that can be used but deserves a look, kept as data.

A diagnostic holds its counts and its example values apart from its text. So the report can leave out the examples and
hide the counts, and the counts of several shards can be added up, without any code reading a message.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from nestedcc.core.context import scoped
from nestedcc.core.diagnostic_codes import SUMMARIES
from nestedcc.core.errors import InputError, amend_errors, counted
from nestedcc.core.formatting import one_line

_logger = logging.getLogger("nestedcc")
_collected: ContextVar[list["Diagnostic"] | None] = ContextVar("collected", default=None)
_is_logged: ContextVar[bool] = ContextVar("is_logged", default=True)
_default_key: ContextVar[str | None] = ContextVar("default_key", default=None)


@dataclass(frozen=True)
class Diagnostic:
    """One warning, or one sentence of an audit's findings.

    Attributes:
        code: A stable name for its kind. docs/diagnostics.md lists them.
        summary: A template that says what is wrong. `diagnostic_codes` describes its fields.
        key: The study key that it concerns, if any.
        counts: The numbers in the summary. The report hides them under `min_count`.
        names: The names of columns, files and keys in the summary. The report shows them, so none may be a data value.
        examples: Values or ids from the data. The report never shows them.
        hint: What to do about it. It may quote the data, because the report never shows it.
    """

    code: str
    summary: str
    key: str | None = None
    counts: Mapping[str, float] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    examples: tuple[str, ...] = ()
    hint: str = ""

    @property
    def message(self) -> str:
        """The whole text, for the terminal and the manifest."""
        examples = f" (for example, {' and '.join(self.examples)})" if self.examples else ""
        return f"{self._format(examples, hide_counts=False)} {self.hint}".strip()

    def redacted(self, hide_counts: bool) -> str:
        """Give the summary without any value from the data, for a page that may leave a secure environment."""
        return self._format("", hide_counts)

    def _format(self, examples: str, hide_counts: bool) -> str:
        counts = {name: _Count(None if hide_counts else count) for name, count in self.counts.items()}
        return self.summary.format(key=self.key, examples=examples, **self.names, **counts)


@dataclass(frozen=True)
class _Count:
    """A number in a template, or None for a hidden one. Its format spec is a number format or a noun."""

    value: Any

    def __format__(self, spec: str) -> str:
        if not spec[:1].isalpha():
            return "[hidden]" if self.value is None else format(self.value, spec or ",")
        one, _, many = spec.partition("/")
        # A hidden count takes the plural, since the singular would reveal a count of one.
        return f"[hidden] {many or one + 's'}" if self.value is None else counted(self.value, one, many)


def redacted(warnings: Iterable[Diagnostic], hide_counts: bool) -> list[str]:
    """Write warnings for a report: without any data values, and without duplicates.

    Under disclosure control, all of their counts are hidden, because any of them might reveal another count.
    """
    return list(dict.fromkeys(warning.redacted(hide_counts) for warning in warnings))


def diagnostic(code: str, summary: str, hint: str = "", **fields: object) -> Diagnostic:
    """Make a diagnostic whose numeric `fields` are its counts, and whose other fields are its names."""
    counts: dict[str, Any] = {name: value for name, value in fields.items() if isinstance(value, Real)}
    names = {name: str(value) for name, value in fields.items() if name not in counts}
    return Diagnostic(code, summary, counts=counts, names=names, hint=hint)


def warn(
    code: str, hint: str = "", key: str | None = None, examples: Iterable[str] = (), fatal: bool = False, **fields: Any
) -> None:
    """Give the warning with this code.

    Args:
        code: An entry of `SUMMARIES`.
        hint: The fix, in full sentences.
        key: The study key, if it is not the one set by `default_key` or `under_key`.
        examples: Any values or ids from the data, as they are to be printed.
        fatal: Raise it as an InputError instead.
        **fields: The counts and the names that the summary uses.
    """
    warning = diagnostic(code.partition(".")[0], SUMMARIES[code], hint, **fields)
    warning = replace(warning, key=key or _default_key.get(), examples=tuple(examples))
    if fatal:
        raise InputError(warning.message, code=warning.code, column=warning.names.get("column"))
    emit(warning)


def emit(warning: Diagnostic) -> None:
    """Log a warning and add it to the current collection, unless the collection already has it."""
    if (collected := _collected.get()) is not None:
        if any(warning.code == other.code and warning.message == other.message for other in collected):
            return
        collected.append(warning)
    if _is_logged.get():
        _logger.warning(one_line(warning.message))


def merge_warnings(shards: Iterable[Iterable[Diagnostic]]) -> None:
    """Give the warnings of several shards. Those with the same summary, key and names have their counts added."""
    merged: dict[object, Diagnostic] = {}
    for warning in (warning for warnings in shards for warning in warnings):
        subject = (warning.summary, warning.key, *warning.names.items())
        if first := merged.get(subject):
            warning = replace(first, counts={name: first.counts[name] + n for name, n in warning.counts.items()})
        merged[subject] = warning
    for warning in merged.values():
        emit(warning)


@contextmanager
def collect_warnings(log: bool = True) -> Iterator[list[Diagnostic]]:
    """Collect the warnings given in the block. Without `log`, the caller decides whether anyone sees them."""
    collected: list[Diagnostic] = []
    with scoped(_collected, collected), scoped(_is_logged, log and _is_logged.get()):
        yield collected


@contextmanager
def default_key(key: str) -> Iterator[None]:
    """Attribute the warnings given in the block, or in the decorated function, to this study key."""
    with scoped(_default_key, key):
        yield


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Attribute the warnings and the errors of the block to this study key, and name it in each error."""
    with default_key(key), amend_errors(f"{key}: ", key=key):
        yield
