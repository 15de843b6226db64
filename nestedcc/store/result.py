"""Define `Result`, which `run` and `load` return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.formatting import printable
from nestedcc.models.display import estimates_html
from nestedcc.report.further_text import describe_scans, describe_variants
from nestedcc.report.text import describe_run
from nestedcc.store.outputs import ESTIMATES_COLUMNS, OUTPUTS


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The results of a run, which are the contents of its folder.

    `nestedcc.run` and `nestedcc.load` return one. Printing it shows a summary of the run. The tables are polars data
    frames, whose columns docs/outputs.md describes.

    Attributes:
        sets: The sampled sets, with one row for each member (a case or a control). These are person-level data.
        estimates: The coefficients, ratios and confidence intervals, with one row for each model, analysis and term.
            The analysis is "nested" for the sample, and "cohort" for the whole cohort.
        attrition: The numbers of people and cases that each step removed, and the numbers that remained.
        manifest: The record of the run, including the study, the seed, the hashes of the inputs and the warnings.
        pull_lists: The lists of people whose samples the laboratory should pull, by file name without ".csv".
        audit: The findings of the audit. None for sets without a cohort, or if the run is from a release that made no
            audit.
        folder: The run's folder, or None if no folder was written.
        absolute_risk: The estimates of absolute risk, or None if no model asks for them.
        tables: The counts, crude ratios and rates for each level of the models' categorical variables. None after
            `nestedcc sample`, or if the run is from a release that made none.
        table1: The description of the cases and the controls, or None if the study does not choose its variables.
        table2: The counts and the crude and adjusted ratios of the exposures, or None if no model names an exposure.
        tests: The joint tests, and those for trend, interaction and so on. None if no model names an exposure.
        scan: The estimates and the false discovery rates of each column of the scans, or None if no model has `each`.
        sensitivity: The estimates of the main analysis and of each sensitivity analysis, or None if there are none.

    Example:
        >>> import nestedcc as ncc
        >>> result = ncc.load("tests/stored_runs/format_1_draw_1/run")
        >>> result.sets.columns[:3]
        ['set_id', 'person_id', 'is_case']
        >>> result.estimates["analysis"].unique(maintain_order=True).to_list()
        ['nested', 'cohort']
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
    table1: pl.DataFrame | None = None
    table2: pl.DataFrame | None = None
    tests: pl.DataFrame | None = None
    scan: pl.DataFrame | None = None
    sensitivity: pl.DataFrame | None = None

    def __repr__(self) -> str:
        parts = (self.estimates, self.attrition, self.manifest, self.pull_lists, self.audit, self.absolute_risk)
        further = [*describe_scans(self.scan, self.manifest), *describe_variants(self.sensitivity, self.manifest)]
        return printable(describe_run(*parts, self.table2, self.tests, further))

    def _repr_html_(self) -> str:
        levels = {name: model["level"] for name, model in self.manifest["study"]["models"].items()}
        return estimates_html(self.estimates, levels, repr(self))


def as_result(contents: Mapping[str, Any], manifest: dict[str, Any], folder: Path | None) -> Result:
    """Make a Result from the contents of the output files, which are given by file name."""
    fields: dict[str, Any] = {"estimates": pl.DataFrame(schema=ESTIMATES_COLUMNS), "pull_lists": {}}
    for output in OUTPUTS:
        if output.name in contents and output.attribute == "pull_lists":
            fields["pull_lists"][Path(output.name).stem] = contents[output.name]
        elif output.name in contents and output.attribute:
            fields[output.attribute] = contents[output.name]
    return Result(manifest=manifest, folder=folder, **fields)
