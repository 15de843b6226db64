"""The classical methods for tables of counts and person-time.

A count is a number, or a sequence with one entry for each stratum. The names in ``__all__`` are public. docs/tables.md
gives the formulas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nestedcc.tables.levels import by_level, trend
from nestedcc.tables.odds import matched_pairs, matched_sets, odds_ratio
from nestedcc.tables.rates import rate_ratio, smr, standardized_rate
from nestedcc.tables.results import Estimate

if TYPE_CHECKING:
    from nestedcc.tables.log_rank_test import log_rank
    from nestedcc.tables.person_time_table import person_time

__all__ = [
    "Estimate",
    "by_level",
    "log_rank",
    "matched_pairs",
    "matched_sets",
    "odds_ratio",
    "person_time",
    "rate_ratio",
    "smr",
    "standardized_rate",
    "trend",
]


def __getattr__(name: str) -> Any:
    # These two take individual data instead of counts, so they need the file readers, which are slow to import.
    modules = {"log_rank": "log_rank_test", "person_time": "person_time_table"}
    if name not in modules:
        raise AttributeError(f"module 'nestedcc.tables' has no attribute {name!r}")
    return getattr(import_module(f"nestedcc.tables.{modules[name]}"), name)


def __dir__() -> list[str]:
    return __all__
