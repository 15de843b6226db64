"""Write simulated tables in batches, so that a simulation of any size fits in memory."""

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
    """The definition of a simulated data set.

    Attributes:
        tables: The names of its tables.
        make: A function that takes a batch of ids and a random generator, and returns a frame for each table.
        batch_size: The number of people in a batch. It is fixed, because it decides who gets which random numbers.
        study: The text of the study file, with the placeholders {people} and {seed}.
    """

    tables: Sequence[str]
    make: Callable[[Integers, np.random.Generator], Sequence[pl.DataFrame]]
    batch_size: int
    study: str


def write_simulation(simulation: Simulation, folder: Path, people: int, seed: int, force: bool = False) -> Path:
    """Write the simulated tables and a study file for them, and return the path of the study file."""
    files, study = [folder / f"{name}.parquet" for name in simulation.tables], folder / "study.toml"
    for file in (*files, study):
        if file.exists() and not force:
            raise InputError(f"{file} exists. Choose another folder with --out, or replace it with --force.")
    temporaries = [file.with_name(f".{file.name}.writing") for file in files]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            _write_batches(simulation, people, seed, temporaries)
            for temporary, file in zip(temporaries, files, strict=True):
                temporary.replace(file)
        finally:
            for temporary in temporaries:
                temporary.unlink(missing_ok=True)
        study.write_text(simulation.study.format(people=people, seed=seed), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}. Choose another folder.") from None
    return study


def new_year(year: int) -> int:
    """Return 1 January of a year, in days since 1970."""
    return (date(year, 1, 1) - date(1970, 1, 1)).days


def _write_batches(simulation: Simulation, people: int, seed: int, files: Sequence[Path]) -> None:
    """Simulate the people one batch at a time, and append each table to its Parquet file."""
    random = np.random.default_rng(seed)
    ids = random.permutation(people) + 1
    writers = {}
    with ExitStack() as stack:
        for part in chunks(people, simulation.batch_size):
            detail(f"{part.start:,} of {people:,} people")
            for file, frame in zip(files, simulation.make(ids[part], random), strict=True):
                table = frame.to_arrow()
                if file not in writers:
                    categorical = [name for name, dtype in frame.schema.items() if dtype in (pl.String, pl.Int8)]
                    writer = pyarrow.parquet.ParquetWriter(file, table.schema, use_dictionary=categorical)
                    writers[file] = stack.enter_context(writer)
                writers[file].write_table(table)
