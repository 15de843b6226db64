"""Context variables that hold a value for the length of a `with` block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")


@contextmanager
def scoped(variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    """Set the variable within the block, and restore it afterwards."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)
