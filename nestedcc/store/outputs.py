"""The declaration of each output file. Writing, loading, verifying and protecting a folder all follow from these."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import polars as pl

from nestedcc.cohort.attrition import ATTRITION_SCHEMA, attrition_table
from nestedcc.models.fit import TABLE_SCHEMA
from nestedcc.store.exports import export
from nestedcc.store.files import read_csv, write_csv, write_json, write_parquet
from nestedcc.store.manifest import fingerprint
from nestedcc.study.schema import Study

if TYPE_CHECKING:
    from nestedcc.analysis.results import StudyResults

SETS, AUDIT = "sets.parquet", "audit.json"
# Those of `replicate`, which may share a run's folder. The last is their manifest.
REPLICATES = ("replicates.csv", "replicate_draws.csv", "replicates.html", "replicates.json")

Command: TypeAlias = Literal["run", "sample"]
# A table's columns, given those of the sets, because some have the type of the ids or of the times.
Columns: TypeAlias = Callable[[pl.Schema], Mapping[str, Any]]


@dataclass(frozen=True)
class OutputOptions:
    """What the user has asked for: the command, whether to write the report, and the formats to export the sets in."""

    command: Command
    report: bool = False
    exports: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Output:
    """One file of a run folder. docs/outputs.md describes each.

    Attributes:
        content: Makes its content from a study's results. It gives None if there is nothing to write.
        write: Writes that content to a path.
        read: Reads it again, given the columns of the sets. None for the sets, and for files that `load` ignores.
        is_wanted: Whether this study and these options ask for it.
        columns: The columns of a CSV file.
        model_rows: For a table with rows for each model, the function that makes one model's, as `module:name`.
        attribute: The attribute of `Result` that holds it, if any.
        is_verified: `verify` compares it with the result of running the study again.
        is_reserved: A user's own file of this name is in the way even of a command that does not write it.
        is_kept_by_run: `run` leaves the file that `sample` wrote for the same draw, which may be in use.
        may_be_edited: `load` leaves it out if it has been changed.
        may_be_removed: `load` leaves it out if it is gone.
    """

    name: str
    content: Callable[["StudyResults"], Any]
    write: Callable[[Any, Path], object]
    read: Callable[[Path, pl.Schema], Any] | None = None
    is_wanted: Callable[[Study, OutputOptions], bool] = lambda study, options: True
    columns: Columns = lambda sets: {}
    model_rows: str | None = None
    attribute: str | None = None
    is_verified: bool = False
    is_reserved: bool = False
    is_kept_by_run: bool = False
    may_be_edited: bool = False
    may_be_removed: bool = False


def _csv(name: str, columns: Columns, **fields: Any) -> Output:
    def read(file: Path, sets: pl.Schema) -> pl.DataFrame:
        return read_csv(file, pl.Schema(columns(sets)))

    return Output(name=name, write=write_csv, read=read, columns=columns, **fields)


def model_table(name: str, rows: str, columns: Columns, when: Callable[[Study], bool] = bool, **fields: Any) -> Output:
    """Declare a CSV file with `rows` for each model, which `run` writes `when` the study asks for it."""
    return _csv(
        name,
        columns,
        content=lambda results: results.model_tables[name],
        is_wanted=lambda study, options: options.command == "run" and when(study),
        model_rows=rows,
        is_verified=True,
        **fields,
    )


def _pull_list(stem: str, is_kept_by_run: bool) -> Output:
    return _csv(
        f"{stem}.csv",
        lambda sets: {"order": pl.Int64, "batch": pl.Int64, "person_id": sets["person_id"]},
        content=lambda results: results.pull_lists.get(stem),
        attribute="pull_lists",
        is_reserved=True,
        is_kept_by_run=is_kept_by_run,
        may_be_edited=True,
        may_be_removed=True,
    )


def _export(kind: str) -> Output:
    def is_wanted(study: Study, options: OutputOptions) -> bool:
        return kind in options.exports

    return Output(name=f"sets.{kind}", content=lambda results: results.sets, write=export, is_wanted=is_wanted)


def _risk_columns(sets: pl.Schema) -> dict[str, Any]:
    time = pl.Date if sets.get("set_time") == pl.Date else pl.Float64
    numbers = dict.fromkeys(["risk", "lower", "upper", "cumulative_hazard", "se"], pl.Float64)
    names = dict.fromkeys(["model", "analysis", "profile"], pl.String)
    return {**names, "from": time, "time": time, **numbers, "note": pl.String}


ESTIMATES_COLUMNS: dict[str, Any] = {"model": pl.String, "analysis": pl.String, **TABLE_SCHEMA}
_TABLES_COLUMNS = {
    **dict.fromkeys(["model", "variable", "level", "term"], pl.String),
    **dict.fromkeys(["cases", "controls", "informative_sets"], pl.Int64),
    "measure": pl.String,
    **dict.fromkeys(["ratio", "lower", "upper", "p_value"], pl.Float64),
    "events": pl.Int64,
    **dict.fromkeys(["person_time", "rate", "rate_lower", "rate_upper"], pl.Float64),
    "note": pl.String,
}

OUTPUTS = [
    Output(name=SETS, content=lambda results: results.sets, write=write_parquet, attribute="sets", is_verified=True),
    _csv(
        "attrition.csv",
        lambda _: ATTRITION_SCHEMA,
        content=lambda results: attrition_table(results.attrition),
        attribute="attrition",
        is_verified=True,
    ),
    model_table(
        "estimates.csv",
        "nestedcc.analysis.fitting:estimate_rows",
        lambda _: ESTIMATES_COLUMNS,
        attribute="estimates",
        is_reserved=True,
    ),
    model_table(
        "absolute_risk.csv",
        "nestedcc.analysis.fitting:risk_rows",
        _risk_columns,
        when=lambda study: any(model.risk for model in study.models.values()),
        attribute="absolute_risk",
    ),
    model_table(
        "tables.csv",
        "nestedcc.analysis.classical_tables:classical_tables",
        lambda _: _TABLES_COLUMNS,
        attribute="tables",
    ),
    Output(
        name="report.html",
        content=lambda results: resolve_name("nestedcc.report.pages:report_page")(results),
        write=lambda page, file: file.write_bytes(page.encode()),
        is_wanted=lambda study, options: options.report,
    ),
    _export("csv"),
    _export("dta"),
    Output(
        name=AUDIT,
        content=lambda results: results.audit.as_json(),
        write=write_json,
        read=lambda file, _: json.loads(file.read_bytes()),
        attribute="audit",
        may_be_edited=True,
    ),
    _pull_list("pull_list_next", is_kept_by_run=False),
    _pull_list("pull_list", is_kept_by_run=True),
    _pull_list("pull_list_reserves", is_kept_by_run=True),
]


def wanted_outputs(study: Study, options: OutputOptions) -> list[Output]:
    return [output for output in OUTPUTS if output.is_wanted(study, options)]


def changed_outputs(folder: Path, manifest: dict[str, Any]) -> list[str]:
    return [
        name
        for name in (output.name for output in OUTPUTS)
        if name in manifest["outputs"]
        and (folder / name).exists()
        and not ((folder / name).is_file() and fingerprint(folder / name) == manifest["outputs"][name])
    ]
