"""Declare each output file. The code that writes, loads, verifies and protects a run folder uses these declarations."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import polars as pl

from nestedcc.cohort.attrition import ATTRITION_SCHEMA, attrition_table
from nestedcc.models.fit import TABLE_SCHEMA
from nestedcc.models.joint_tests import TESTS_SCHEMA
from nestedcc.models.multiple_testing import SCAN_SCHEMA
from nestedcc.store.exports import export
from nestedcc.store.files import read_csv, write_csv, write_json, write_parquet
from nestedcc.store.manifest import MANIFEST, fingerprint
from nestedcc.study.schema import AnyStudy
from nestedcc.study.sensitivity_keys import MAIN, VARIANT_NAME

if TYPE_CHECKING:
    from nestedcc.analysis.results import StudyResults

SETS, AUDIT = "sets.parquet", "audit.json"
# The output files of `replicate`, which may be in the same folder as a run. The last one is their manifest.
REPLICATES = ("replicates.csv", "replicate_draws.csv", "replicates.html", "replicates.json")

# The folder in which each sensitivity analysis has a folder of its own.
VARIANTS = "sensitivity"

EXPORTS = ("csv", "dta", "docx")

Command: TypeAlias = Literal["run", "sample"]
# Gives a table's schema from the schema of the sets, because some columns have the type of the ids or of the times.
Columns: TypeAlias = Callable[[pl.Schema], Mapping[str, Any]]


@dataclass(frozen=True)
class OutputOptions:
    """The outputs that the user asked for: the command, whether to write the report, and the formats to export."""

    command: Command
    report: bool = False
    exports: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Output:
    """One file of a run folder. docs/outputs.md describes each file.

    Attributes:
        name: The name of the file. With a *, it stands for several files, and the content has each one's by its name.
        content: Computes the content from a study's results, or returns None if there is nothing to write.
        write: Writes the content to a path.
        read: Reads the file back, given the schema of the sets. None for the sets, and for files that `load` ignores.
        is_wanted: Says whether a study and the output options ask for this file.
        columns: Gives the schema of a CSV file.
        model_rows: For a table with rows for each model, the function that makes one model's rows, as `module:name`.
        attribute: The attribute of `Result` that holds the content, if any.
        is_verified: Whether `verify` compares the file with the result of running the study again.
        is_reserved: Whether a user's own file of this name stops even a command that does not write it.
        is_kept_by_run: Whether `run` keeps the file that `sample` wrote for the same draw, since it may be in use.
        may_be_edited: Whether `load` skips the file if it has been changed.
        may_be_removed: Whether `load` skips the file if it has been deleted.
    """

    name: str
    content: Callable[["StudyResults"], Any]
    write: Callable[[Any, Path], object]
    read: Callable[[Path, pl.Schema], Any] | None = None
    is_wanted: Callable[[AnyStudy, OutputOptions], bool] = lambda study, options: True
    columns: Columns = lambda sets: {}
    model_rows: str | None = None
    attribute: str | None = None
    is_verified: bool = False
    is_reserved: bool = False
    is_kept_by_run: bool = False
    may_be_edited: bool = False
    may_be_removed: bool = False


def _csv(name: str, columns: Columns, **fields: Any) -> Output:
    """Declare a CSV file with the given columns. `fields` are further fields of `Output`."""
    fields |= {"write": write_csv, "read": lambda file, sets: read_csv(file, pl.Schema(columns(sets)))}
    return Output(name=name, columns=columns, **fields)


def model_table(
    name: str, rows: str, columns: Columns, when: Callable[[AnyStudy], bool] = bool, **fields: Any
) -> Output:
    """Declare a CSV file that has rows for each model, and that only `run` writes.

    Args:
        name: The name of the file.
        rows: The function that makes one model's rows, as `module:name`. It takes a `FittedModel`, and gives a dict
            for each row. Only the declared columns are kept, and one that a row lacks is missing. Declare a text
            column called note, so that provisional rows are marked.
        columns: Gives the file's schema from the schema of the sets.
        when: Says whether a study asks for the file. By default, every study does.
        **fields: Further fields of `Output`.
    """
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
    """Declare the CSV file of one pull list."""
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
    """Declare an export of the sets. `kind` is the file's extension."""
    return Output(
        name=f"sets.{kind}",
        content=lambda results: (results.sets, results.manifest.get("labels", {})),
        write=lambda content, file: export(content[0], content[1], file),
        is_wanted=lambda study, options: kind in options.exports,
    )


def _has_exposure(study: AnyStudy) -> bool:
    return any(model.exposure for model in study.models.values())


def _table1(results: "StudyResults") -> pl.DataFrame:
    return pl.DataFrame(list(resolve_name("nestedcc.analysis.table1:table1_rows")(results)), _TABLE1_COLUMNS).fill_nan(
        None
    )


def _sensitivity(results: "StudyResults") -> pl.DataFrame:
    """Put the estimates of the main analysis and of each variant in one table."""
    tables = {name: one.model_tables["estimates.csv"] for name, one in ({MAIN: results} | results.variants).items()}
    return pl.concat(table.select(pl.lit(name).alias("variant"), pl.all()) for name, table in tables.items())


def _risk_columns(sets: pl.Schema) -> dict[str, Any]:
    """Return the schema of absolute_risk.csv. Its times are dates if the times of the sets are."""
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
_TABLE1_COLUMNS = {
    **dict.fromkeys(["variable", "level", "statistic"], pl.String),
    **dict.fromkeys(["cases", "controls", "smd"], pl.Float64),
}
_TABLE2_COLUMNS = {
    **dict.fromkeys(["model", "by", "group", "variable", "level", "term"], pl.String),
    **dict.fromkeys(["cases", "controls"], pl.Int64),
    **dict.fromkeys(["crude_ratio", "crude_lower", "crude_upper", "ratio", "lower", "upper", "p_value"], pl.Float64),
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
    _csv(
        "table1.csv",
        lambda _: _TABLE1_COLUMNS,
        content=_table1,
        is_wanted=lambda study, options: study.report.table1 is not None,
        attribute="table1",
        is_verified=True,
    ),
    model_table(
        "table2.csv",
        "nestedcc.analysis.fitting:table2_rows",
        lambda _: _TABLE2_COLUMNS,
        _has_exposure,
        attribute="table2",
    ),
    model_table(
        "tests.csv",
        "nestedcc.analysis.fitting:tests_rows",
        lambda _: {"model": pl.String, **TESTS_SCHEMA},
        _has_exposure,
        attribute="tests",
    ),
    _csv(
        "scan.csv",
        lambda _: SCAN_SCHEMA,
        content=lambda results: results.model_tables["scan.csv"],
        is_wanted=lambda study, options: options.command == "run" and any(one.each for one in study.models.values()),
        attribute="scan",
        is_verified=True,
    ),
    _csv(
        "sensitivity.csv",
        lambda _: {"variant": pl.String, **ESTIMATES_COLUMNS},
        content=_sensitivity,
        is_wanted=lambda study, options: options.command == "run" and bool(study.sensitivity),
        attribute="sensitivity",
        is_verified=True,
    ),
    Output(
        name="report.docx",
        content=lambda results: resolve_name("nestedcc.report.word:word_document")(results),
        write=lambda document, file: file.write_bytes(document),
        is_wanted=lambda study, options: "docx" in options.exports,
    ),
    Output(
        name="figure_*.svg",
        content=lambda results: resolve_name("nestedcc.report.word:figure_files")(results),
        write=lambda figure, file: file.write_bytes(figure.encode()),
        is_wanted=lambda study, options: "docx" in options.exports,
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
        content=lambda results: results.audit and results.audit.as_json(),
        write=write_json,
        read=lambda file, _: json.loads(file.read_bytes()),
        attribute="audit",
        may_be_edited=True,
    ),
    _pull_list("pull_list_next", is_kept_by_run=False),
    _pull_list("pull_list", is_kept_by_run=True),
    _pull_list("pull_list_reserves", is_kept_by_run=True),
]
_VARIANT_MANIFEST = Output(name=MANIFEST, content=lambda results: results.manifest, write=write_json)


def wanted_outputs(study: AnyStudy, options: OutputOptions) -> list[Output]:
    """List the output files that the study and the options ask for."""
    return [output for output in OUTPUTS if output.is_wanted(study, options)]


def variant_file(variant: str, name: str) -> str:
    """Return the path of a sensitivity analysis's file, relative to the folder of the main analysis."""
    return f"{VARIANTS}/{variant}/{name}"


def output_named(name: str) -> Output | None:
    """Find the declaration of the output file that has this path within a run's folder, if there is one."""
    if match := re.fullmatch(variant_file(f"({VARIANT_NAME})", "([^/]+)"), name):
        variant, own = match[1], _VARIANT_MANIFEST if match[2] == MANIFEST else output_named(match[2])
        return own and Output(
            name=name,
            content=own.content,
            write=own.write,
            is_wanted=lambda study, options: options.command == "run" and variant in study.sensitivity,
        )
    return next((one for one in OUTPUTS if re.fullmatch(re.escape(one.name).replace(r"\*", r"\w+"), name, re.A)), None)


def files_in(folder: Path) -> list[str]:
    """List the paths within a run's folder, and within the folders of its sensitivity analyses."""
    paths = [*folder.glob("*"), *folder.glob(variant_file("*", "*"))]
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def compute_contents(results: "StudyResults", outputs: Iterable[Output]) -> dict[str, Any]:
    """Compute the content of each of these outputs' files, by its name. Those without content are left out."""
    contents: dict[str, Any] = {}
    for output in outputs:
        if (content := output.content(results)) is not None:
            contents |= content if "*" in output.name else {output.name: content}
    return contents


def changed_outputs(folder: Path, manifest: dict[str, Any]) -> list[str]:
    """List the run's output files that still exist but no longer match their fingerprints in the manifest."""
    recorded = manifest["outputs"]
    files = {name: folder / name for name in recorded if output_named(name) and (folder / name).exists()}
    return [name for name, file in files.items() if not (file.is_file() and fingerprint(file) == recorded[name])]
