"""Simulated tables written a batch at a time, so that any size fits in memory."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet

from nestedcc.core.arrays import Integers
from nestedcc.core.errors import InputError
from nestedcc.core.progress import detail
from nestedcc.core.threads import chunks

YEAR = 365.25


@dataclass(frozen=True)
class Simulation:
    """`make` gives a frame for each of `tables`, from a batch of ids. `study` has {people} and {seed} to fill in.

    `batch` is fixed, since it decides which random numbers go to whom.
    """

    tables: Sequence[str]
    make: Callable[[Integers, np.random.Generator], Sequence[pl.DataFrame]]
    batch: int
    study: str


def write_simulation(simulation: Simulation, folder: Path, people: int, seed: int, force: bool = False) -> Path:
    """Write the tables and a study of them, and return the study file."""
    files, study = [folder / f"{name}.parquet" for name in simulation.tables], folder / "study.toml"
    for file in (*files, study):
        if file.exists() and not force:
            raise InputError(f"{file} exists. Choose another folder with --out, or replace it with --force.")
    unfinished = [file.with_name(f".{file.name}.writing") for file in files]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            _write_batches(simulation, people, seed, unfinished)
            for written, file in zip(unfinished, files, strict=True):
                written.replace(file)
        finally:
            for written in unfinished:
                written.unlink(missing_ok=True)
        study.write_text(simulation.study.format(people=people, seed=seed), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}. Choose another folder.") from None
    return study


def new_year(year: int) -> int:
    """In days since 1970."""
    return (date(year, 1, 1) - date(1970, 1, 1)).days


def _write_batches(simulation: Simulation, people: int, seed: int, files: Sequence[Path]) -> None:
    random = np.random.default_rng(seed)
    ids = random.permutation(people) + 1
    writers = {}
    with ExitStack() as stack:
        for part in chunks(people, simulation.batch):
            detail(f"{part.start:,} of {people:,} people")
            for file, frame in zip(files, simulation.make(ids[part], random), strict=True):
                table = frame.to_arrow()
                if file not in writers:
                    repeated = [name for name, dtype in frame.schema.items() if dtype in (pl.String, pl.Int8)]
                    writer = pyarrow.parquet.ParquetWriter(file, table.schema, use_dictionary=repeated)
                    writers[file] = stack.enter_context(writer)
                writers[file].write_table(table)
