"""What a run gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.models.fit import TABLE_SCHEMA
from nestedcc.report.text import describe_run, estimates_html

ESTIMATES_SCHEMA = pl.Schema({"model": pl.String(), "analysis": pl.String(), **TABLE_SCHEMA})
TABLES_SCHEMA = pl.Schema(
    dict.fromkeys(["model", "variable", "level", "term"], pl.String())
    | dict.fromkeys(["cases", "controls", "informative_sets"], pl.Int64())
    | {"measure": pl.String()}
    | dict.fromkeys(["ratio", "lower", "upper", "p_value"], pl.Float64())
    | {"events": pl.Int64()}
    | dict.fromkeys(["person_time", "rate", "rate_lower", "rate_upper"], pl.Float64())
    | {"note": pl.String()}
)


def risk_schema(time: pl.DataType) -> pl.Schema:
    """`time` is the type of the sets' own times."""
    numbers = dict.fromkeys(["risk", "lower", "upper", "cumulative_hazard", "se"], pl.Float64())
    times = dict.fromkeys(["from", "time"], pl.Date() if time == pl.Date else pl.Float64())
    return pl.Schema(
        {**dict.fromkeys(["model", "analysis", "profile"], pl.String()), **times, **numbers, "note": pl.String()}
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The contents of a run's folder, as docs/outputs.md describes them.

    `folder` is None if none was written, `audit` and `tables` if the run is from a release that made none, and
    `absolute_risk` if no model asks for it.
    """

    sets: pl.DataFrame
    estimates: pl.DataFrame
    attrition: pl.DataFrame
    manifest: dict[str, Any]
    pull_lists: dict[str, pl.DataFrame] = field(default_factory=dict)
    audit: dict[str, Any] | None = None
    folder: Path | None = None
    absolute_risk: pl.DataFrame | None = None
    tables: pl.DataFrame | None = None

    def __repr__(self) -> str:
        return describe_run(
            self.estimates, self.attrition, self.manifest, self.pull_lists, self.audit, self.absolute_risk
        )

    def _repr_html_(self) -> str:
        levels = {name: model["level"] for name, model in self.manifest["study"]["models"].items()}
        return estimates_html(self.estimates, levels, repr(self))
