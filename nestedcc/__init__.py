"""Nested case-control studies on large cohorts.

The public API is the names in ``__all__``, and those of ``tables`` and ``planning``. Every other submodule is private,
and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nestedcc.core.version import __version__ as __version__

if TYPE_CHECKING:
    from nestedcc import planning as planning
    from nestedcc import tables as tables
    from nestedcc.api.fitting import clogit, cox, logistic
    from nestedcc.api.loading import load
    from nestedcc.api.running import run
    from nestedcc.api.sampling import sample
    from nestedcc.core.errors import InputError
    from nestedcc.models.fit import Fit
    from nestedcc.store.result import Result
    from nestedcc.study.schema import Study


__all__ = ["Fit", "InputError", "Result", "Study", "clogit", "cox", "load", "logistic", "run", "sample"]

# Loaded on first use: `nestedcc --help` must not wait for polars and numba.
_HOMES = {
    "Fit": "models.fit",
    "InputError": "core.errors",
    "Result": "store.result",
    "Study": "study.schema",
    "clogit": "api.fitting",
    "cox": "api.fitting",
    "load": "api.loading",
    "logistic": "api.fitting",
    "run": "api.running",
    "sample": "api.sampling",
}
_MODULES = ("planning", "tables")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"nestedcc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'nestedcc' has no attribute {name!r}")
    return getattr(import_module(f"nestedcc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
