"""Read the estimates that the sites of a study in several databases have sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import first_unparsed
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import open_stored
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_text, unescape_formulas
from nestedcc.store.manifest import MANIFEST, read_manifest
from nestedcc.store.updates import recover

_ESTIMATES = "estimates.csv"
_TEXT, _NUMBERS = ("model", "analysis", "term", "measure", "note"), ("coef", "se")


@dataclass(frozen=True)
class Site:
    """The nested estimates of one run.

    Attributes:
        name: The last part of its path, or as many parts as tell it from the others.
        rows: Its rows of estimates.csv, by model and term.
        references: Each model's reference levels, if the run's manifest is beside its estimates.
        inputs: The hashes of its input files, if that manifest is there.
    """

    name: str
    rows: dict[tuple[str, str], dict[str, Any]]
    references: dict[str, list[str]]
    inputs: set[str]


def read_sites(paths: Sequence[Path]) -> list[Site]:
    """Read the estimates of each run, from its folder or from the file itself."""
    if len(paths) < 2:
        raise InputError("pool combines runs, so it needs at least two. Name the folder of each.")
    for path in filter(Path.is_dir, paths):
        recover(path)
    files = [(path / _ESTIMATES if path.is_dir() else path).absolute() for path in paths]
    for file in (file for file in files if not file.is_file()):
        raise InputError(f"{file} does not exist. Name a folder that nestedcc run wrote, or its {_ESTIMATES}.")
    sites = [Site(name, _rows(file), *_from_manifest(file)) for name, file in zip(_names(files), files, strict=True)]
    for (first, a), (second, b) in combinations(zip(paths, sites, strict=True), 2):
        if a.rows == b.rows:
            raise InputError(f"{first} and {second} have the same estimates, so one run would count twice. Remove one.")
    return sites


def _names(files: Sequence[Path]) -> list[str]:
    """Name each run by the shortest end of its path that makes all the names different."""
    parts = [(file.parent if file.name == _ESTIMATES else file.with_suffix("")).resolve().parts for file in files]
    for length in range(1, max(map(len, parts)) + 1):
        if len(set(names := ["/".join(own[-length:]) for own in parts])) == len(files):
            return names
    return list(map(str, files))


def _rows(file: Path) -> dict[tuple[str, str], dict[str, Any]]:
    """Read the nested estimates. The file may have been saved again from a spreadsheet."""
    table = open_stored(file.name, None, file.parent, FileOptions(expected=(*_TEXT, *_NUMBERS), keeps_na=True))
    table.match_names([*_TEXT, *_NUMBERS])
    if missing := [name for name in (*_TEXT, *_NUMBERS) if name not in table.names and name != "note"]:
        raise InputError(f"{file} lacks the columns {', '.join(missing)}. Use the {_ESTIMATES} that the run wrote.")
    text = [name for name in _TEXT if name in table.names]
    # As ids, names such as 1.10 stay as they are written.
    frame = table.read([*text, *_NUMBERS], dict.fromkeys(text, Use.ID) | dict.fromkeys(_NUMBERS, Use.NUMBER))
    frame = frame.with_columns(unescape_formulas(as_text(frame[name])) for name in text).filter(analysis="nested")
    frame = frame.with_columns(
        table.retyped(frame[name], Use.NUMBER) for name in _NUMBERS if frame[name].dtype == pl.String
    )
    for column in (frame[name] for name in _NUMBERS if frame[name].count() and not frame[name].dtype.is_numeric()):
        cause = f"In {file}, {column.name} holds {first_unparsed(as_text(column))!r}, which is not a number."
        raise InputError(f"{cause} Correct it, or empty the cell if the estimate is withheld.")
    if frame.is_empty():
        raise InputError(f"{file} has no nested estimates. Add a model to its study, and run it again.")
    frame = frame.with_columns(pl.col(_NUMBERS).cast(pl.Float64))
    for name in (name for name in ("model", "term", "measure") if frame[name].has_nulls()):
        raise InputError(f"In {file}, a row has no {name}. Use the {_ESTIMATES} that the run wrote.")
    for model, term in frame.filter(pl.struct("model", "term").is_duplicated()).select("model", "term").rows():
        raise InputError(
            f"{file} has {term} twice in the model {model}. Name the folder of one run, or of one variant."
        )
    for model, term in frame.filter(pl.col("se") <= 0).select("model", "term").rows():
        raise InputError(f"In {file}, the se of {term} in the model {model} is not above zero. Ask for more digits.")
    return {(row["model"], row["term"]): {"note": None} | row for row in frame.to_dicts()}


def _from_manifest(file: Path) -> tuple[dict[str, list[str]], set[str]]:
    """Return the reference levels and the hashes of the inputs, which are empty if there is no manifest."""
    manifest = read_manifest(file.parent) if file.name == _ESTIMATES and (file.parent / MANIFEST).exists() else {}
    references = {name: model["references"] for name, model in manifest.get("models", {}).items()}
    return references, {entry["sha256"] for entry in manifest.get("inputs", {}).values()}
