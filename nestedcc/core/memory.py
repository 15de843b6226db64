"""Limits on memory. A stage claims any memory that the plan could not foresee, before it takes it."""

import ctypes
import math
import os
import re
import sys
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from nestedcc.core.context import scoped
from nestedcc.core.errors import InputError

MB, GB = 10**6, 10**9
_UNITS = {"k": 10**3, "m": MB, "g": GB, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
# M_ARENA_MAX, M_MMAP_THRESHOLD and M_TRIM_THRESHOLD: all threads share one heap, which holds the arrays of up to 32 MiB
# and keeps up to 256 MiB that are free at its end.
_GLIBC_OPTIONS = {-8: 1, -3: 32 << 20, -1: 256 << 20}


class OverBudget(InputError):
    """The error for a study that needs more memory than its limit. It says which limit would be enough."""

    def __init__(self, needed: float, limit: int, cause: str = "") -> None:
        cause = f"This study needs about {as_size(needed)} of memory{cause}, which is more than the limit."
        super().__init__(f"{cause} Raise --memory to {as_size(needed)}.", code="over_budget")
        self.needed, self.limit = needed, limit


@dataclass(frozen=True)
class Budget:
    """A limit on memory, the bytes of it that the plan leaves `spare`, and the bytes for each member of a set."""

    limit: int
    spare: float
    member_bytes: float


_budget: ContextVar[Budget | None] = ContextVar("budget", default=None)


def use_budget(budget: Budget | None) -> AbstractContextManager[object]:
    """Check each `claim` against this budget within the block."""
    return scoped(_budget, budget)


def is_limited() -> bool:
    return _budget.get() is not None


def claim(cause: str, size: float = 0, members: int = 0) -> None:
    """Raise OverBudget if `size` more bytes, and this many `members` of sets, would not fit in the current budget."""
    if (budget := _budget.get()) is not None and (excess := size + members * budget.member_bytes - budget.spare) > 0:
        raise OverBudget(budget.limit + excess, budget.limit, f" for {cause}")


def as_bytes(size: Any) -> int | None:
    """Parse an amount of memory: a number of bytes, or text such as 8GB."""
    if size is None or (isinstance(size, int) and not isinstance(size, bool) and size > 0):
        return size
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d{1,9})?)\s*([kmgt]i?)b?\s*", str(size).lower())
    if match is None or not float(match[1]):
        raise InputError(f"memory is {size!r}. Write an amount with its unit, such as 8GB or 1500MB.")
    return round(float(match[1]) * _UNITS[match[2]])


def as_size(size: float) -> str:
    """Write a number of bytes as MB or GB, rounded up."""
    return f"{math.ceil(size / 10 / MB) * 10}MB" if size < GB else f"{math.ceil(size / 100 / MB) / 10:g}GB"


def configure_allocators() -> None:
    """Let the libraries of this process reuse each other's freed memory. This must be called before they are loaded.

    The system clears every page that it hands out, which otherwise takes a fifth of the time of a large study.
    """
    # By default, polars holds on to freed memory for longer than a study takes, so NumPy cannot use it. A parent
    # process that has loaded polars passes that default on, so append to any existing setting.
    allocator = (os.environ.get("_RJEM_MALLOC_CONF"), "dirty_decay_ms:100,muzzy_decay_ms:0")
    os.environ["_RJEM_MALLOC_CONF"] = ",".join(filter(None, allocator))
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        for option, value in _GLIBC_OPTIONS.items():
            set_option(option, value)


def release_memory() -> None:
    """Return freed memory to the system. Otherwise Arrow and glibc would keep it for each thread between shards."""
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def peak_memory() -> int:
    """Give the most memory that the process has held, or 0 if the system does not say."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
