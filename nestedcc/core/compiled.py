"""Decorators for numba kernels.

numba's cache notices edits only to a kernel's own file, so a kernel calls only helpers in that file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.options import DefaultOptions

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Kernels allocate nothing, so they need no reference counts, which would double the time of some inner loops.
# numba does not promise to keep this option.
if hasattr(DefaultOptions, "_nrt"):
    _OPTIONS["_nrt"] = False


def _cached(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        # Neither the package's folder nor the user's cache is writable: compile in each process.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the interpreter's lock."""
    return _cached(function)


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be regrouped into vector instructions. Infinities keep their meaning."""
    return _cached(function, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
