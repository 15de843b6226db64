"""Let the sensitivity analyses of a study reuse the results of the stages that they leave unchanged.

A stage is wrapped in `reused`, with a key that holds everything that its result depends on. A study without sensitivity
analyses has no cache, and each stage is then simply computed. No code may change a result that it got from `reused`.
"""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar, cast

from nestedcc.core.context import scoped
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, emit

Value = TypeVar("Value")
# Gives the key under which the values of a variable can be reused, from its name.
Signature: TypeAlias = Callable[[str], Hashable]


@dataclass
class Cache:
    """The results of stages, each with the warnings that it gave.

    Attributes:
        accepts_results: Whether new results are stored. This is switched off after the main analysis, so that the
            cache does not grow with each variant.
    """

    results: dict[Hashable, tuple[Any, list[Diagnostic]]] = field(default_factory=dict)
    accepts_results: bool = True


_cache: ContextVar[Cache | None] = ContextVar("cache", default=None)


def use_cache(cache: Cache | None) -> AbstractContextManager[object]:
    """Reuse results through this cache within the block."""
    return scoped(_cache, cache)


def has_cache() -> bool:
    return _cache.get() is not None


def reused(key: Hashable | None, compute: Callable[[], Value], is_needed_again: bool = False) -> Value:
    """Return the cached result for this key and repeat its warnings, or else compute it. A key of None is not cached.

    A result that `is_needed_again` is stored even if the cache accepts no others, as for a table that two variants
    read and the main analysis does not.
    """
    if key is None or (cache := _cache.get()) is None:
        return compute()
    warnings: list[Diagnostic] = []
    try:
        if key in cache.results:
            value, warnings = cache.results[key]
            return cast(Value, value)
        with collect_warnings(log=False) as warnings:
            computed = compute()
        if cache.accepts_results or is_needed_again:
            cache.results[key] = computed, warnings
        return computed
    finally:
        # These are the cached warnings or the new ones, and are given even if the stage fails.
        for warning in warnings:
            emit(warning)
