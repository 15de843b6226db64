"""Decorators for numba kernels.

numba's cache notices edits only to a kernel's own file, so a kernel calls only helpers in that file.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Those whose cache `_load` has been tested with. Any other loads in its own way.
_KNOWN_RELEASES = ("0.68.",)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """numba would first import all that it needs to compile, which is a fifth of a small study's time."""
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def _cached(function: Function, **options: Any) -> Function:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
        if numba.__version__.startswith(_KNOWN_RELEASES):
            compiled._cache.load_overload = partial(_load, compiled._cache)
        return cast(Function, compiled)
    except RuntimeError:
        # Neither the package's folder nor the user's cache is writable: compile in each process.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the interpreter's lock."""
    return _cached(function)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be regrouped into vector instructions. Infinities keep their meaning."""
    return _cached(function, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
