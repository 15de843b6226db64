"""A cached property without a lock."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

Value = TypeVar("Value")


class cached(Generic[Value]):
    """Compute a property on first use, and keep it.

    Before Python 3.12, `functools.cached_property` holds one lock for all instances of a class. Two shards, or two
    studies on different threads, would then wait for each other through a whole stage.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return cast(Value, self)
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
