"""What a run gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.models.display import estimates_html
from nestedcc.report.text import describe_run
from nestedcc.store.outputs import ESTIMATES_COLUMNS, OUTPUTS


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


def as_result(contents: Mapping[str, Any], manifest: dict[str, Any], folder: Path | None) -> Result:
    """Make a Result from the contents of the output files, by their names."""
    fields: dict[str, Any] = {"estimates": pl.DataFrame(schema=ESTIMATES_COLUMNS), "pull_lists": {}}
    for output in OUTPUTS:
        if output.name in contents and output.attribute == "pull_lists":
            fields["pull_lists"][Path(output.name).stem] = contents[output.name]
        elif output.name in contents and output.attribute:
            fields[output.attribute] = contents[output.name]
    return Result(manifest=manifest, folder=folder, **fields)
