"""Export the sets in formats that R, SAS and Stata can open directly."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.values import escape_formulas, to_float64
from nestedcc.store.files import write_csv

_LONGEST_NAME, _LONGEST_LABEL = 32, 80
_RESERVED = re.compile(
    r"_all|_b|_coef|_cons|_n|_N|_pi|_pred|_rc|_se|_skip|byte|double|float|if|in|int|long|str\d+|strL|using|with"
)
# Stata reserves the 32-bit integers above this for its missing values.
_LARGEST_LONG = 2_147_483_620
_LARGEST_EXACT = 2**53


def export(sets: pl.DataFrame, labels: Mapping[str, Mapping[str, Any]], file: Path) -> None:
    """Write the sets as CSV or as a Stata file, according to the file's extension. Booleans become 1 and 0.

    `labels` is the manifest's entry. A Stata file has the labels of the variables, and those of whole-numbered levels.
    """
    sets = sets.with_columns(pl.col(pl.Boolean).cast(pl.Int8))
    for column in sets:
        if column.dtype.is_nested() or column.dtype == pl.Binary:
            raise InputError(f"--export cannot write {column.name!r}, of type {column.dtype}. Convert it in [columns].")
    if file.suffix == ".csv":
        write_csv(sets.rename(dict(zip(sets.columns, escape_formulas(pl.Series(sets.columns)), strict=True))), file)
        return
    import pyreadstat

    names = _stata_names(sets.columns)
    frame = pl.DataFrame([_for_stata(column).alias(name) for column, name in zip(sets, names, strict=True)])
    texts = [labels.get(name, {}).get("label") or name for name in sets.columns]
    of_columns: list[str | None] = [text.encode()[:_LONGEST_LABEL].decode(errors="ignore") for text in texts]
    of_values: dict[str, dict[int | float, str]] = {}
    for name, column in zip(sets.columns, frame, strict=True):
        levels = labels.get(name, {}).get("levels", {}) if column.dtype.is_numeric() else {}
        if whole := {int(level): text for level, text in levels.items() if re.fullmatch(r"-?[0-9]{1,9}", level)}:
            of_values[column.name] = dict(whole.items())
    try:
        pyreadstat.write_dta(frame, str(file), column_labels=of_columns, variable_value_labels=of_values, version=14)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise OSError(f"{file.name}: {error}") from None


def _stata_names(names: list[str]) -> list[str]:
    """Convert column names to unique, valid Stata names.

    Names that are already valid keep their spelling. `export` stores the original name as the label of a
    variable that has no other.
    """

    def sanitize(name: str) -> str:
        letters = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
        name = re.sub(r"\W", "_", letters, flags=re.ASCII)
        return (name if name[0].isalpha() and not _RESERVED.fullmatch(name) else f"v_{name}")[:_LONGEST_NAME]

    taken, renamed = {name for name in names if sanitize(name) == name}, []
    for name in names:
        candidate, k = sanitize(name), 1
        while candidate != name and candidate in taken:
            k += 1
            candidate = f"{sanitize(name)[: _LONGEST_NAME - 1 - len(str(k))]}_{k}"
        taken.add(candidate)
        renamed.append(candidate)
    return renamed


def _for_stata(column: pl.Series) -> pl.Series:
    """Convert a column to a type that Stata can store."""
    if column.dtype.is_integer():
        largest = max(map(abs, (column.fill_null(0).to_frame().select(low=pl.all().min(), high=pl.all().max()).row(0))))
        if largest > _LARGEST_EXACT:
            # A double would round such an id.
            return column.cast(pl.String).fill_null("")
        return column.cast(pl.Int32 if largest <= _LARGEST_LONG else pl.Float64)
    if column.dtype in (pl.String, pl.Enum, pl.Categorical):
        # Stata's missing text is the empty string. pyreadstat fails on a null among long text.
        return column.cast(pl.String).fill_null("")
    if column.dtype == pl.Duration:
        return column.dt.total_days(fractional=True)
    return column.dt.replace_time_zone(None) if column.dtype == pl.Datetime else to_float64(column)
