"""The benchmark cohort: synthetic people, at any size, with known true effects."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet

from nestedcc.arrays import Integers
from nestedcc.errors import InputError
from nestedcc.progress import detail
from nestedcc.threads import chunks

# Log rate ratios. x1 to x5 are 0/1, and x6 to x10 standard normal.
TRUE_COEFFICIENTS = dict(
    zip([f"x{k}" for k in range(1, 11)], [0.7, 0.4, -0.3, 0.2, 0.0, 0.3, -0.2, 0.1, 0.05, 0.0], strict=True)
)
_PREVALENCES = (0.3, 0.1, 0.5, 0.2, 0.4)
_YEAR = 365.25
# Together these give a mean follow-up of about 8 years, and make about 1% of people cases.
_LEAVING_RATE = 1 / (12.5 * _YEAR)
_BASELINE_RATE = 1 / (1490 * _YEAR)
# Fixed, since it decides which random numbers go to whom.
_BATCH = 250_000

_STUDY = """\
# A synthetic cohort of {people:,} people. The true log rate ratios are:
{truth}
name = "simulated"
seed = {seed}

[cohort]
path = "people.parquet"
id = "pid"
entry = "entry"
exit = "exit"
event = "event"
birth = "dob"

[sampling]
controls = 5
match = ["sex", "region"]

[models.adjusted]
formula = "{formula}"
"""


def write_simulation(folder: Path, people: int, seed: int, force: bool = False) -> Path:
    """Write people.parquet and a study of it, and return the study file."""
    cohort, study = folder / "people.parquet", folder / "study.toml"
    for file in (cohort, study):
        if file.exists() and not force:
            raise InputError(f"{file} exists. Choose another folder with --out, or replace it with --force.")
    text = _STUDY.format(
        people=people,
        seed=seed,
        truth="\n".join(f"#   {name} {coef:g}" for name, coef in TRUE_COEFFICIENTS.items()),
        formula=" + ".join(TRUE_COEFFICIENTS),
    )
    unfinished = folder / ".people.parquet.writing"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            _write_batches(_batches(people, seed), unfinished)
            unfinished.replace(cohort)
        finally:
            unfinished.unlink(missing_ok=True)
        study.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}. Choose another folder.") from None
    return study


def _write_batches(batches: Iterator[pl.DataFrame], file: Path) -> None:
    first = next(batches).to_arrow()
    with pyarrow.parquet.ParquetWriter(file, first.schema, use_dictionary=["sex", "region"]) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch.to_arrow())


def _batches(people: int, seed: int) -> Iterator[pl.DataFrame]:
    random = np.random.default_rng(seed)
    ids = random.permutation(people) + 1
    for part in chunks(people, _BATCH):
        detail(f"{part.start:,} of {people:,} people")
        yield _people(ids[part], random)


def _people(ids: Integers, random: np.random.Generator) -> pl.DataFrame:
    size = len(ids)
    dob = random.integers(_day(1930), _day(1980), size)
    entry = random.integers(_day(2000), _day(2015), size)
    is_male, region = random.random(size) < 0.5, random.integers(1, 11, size, np.int8)
    values = [
        *((random.random(size) < prevalence).astype(np.int8) for prevalence in _PREVALENCES),
        *random.standard_normal((len(TRUE_COEFFICIENTS) - len(_PREVALENCES), size)),
    ]
    covariates = dict(zip(TRUE_COEFFICIENTS, values, strict=True))

    predictor = 0.3 * is_male + 0.04 * region + sum(coef * covariates[name] for name, coef in TRUE_COEFFICIENTS.items())
    outcome = entry + np.floor(random.exponential(size=size) / (_BASELINE_RATE * np.exp(predictor))) + 1
    leaving = np.minimum(entry + np.floor(random.exponential(1 / _LEAVING_RATE, size)) + 1, _day(2022) - 1)
    return pl.DataFrame(
        {
            "pid": ids,
            "dob": dob,
            "entry": entry,
            "exit": np.minimum(outcome, leaving),
            "event": (outcome <= leaving).astype(np.int8),
            "sex": pl.Series(["F", "M"]).gather(is_male.astype(np.uint32)),
            "region": region,
            **covariates,
        }
    ).with_columns(pl.col("dob", "entry", "exit").cast(pl.Int32).cast(pl.Date))


def _day(year: int) -> int:
    """New Year's Day, in days since 1970."""
    return (date(year, 1, 1) - date(1970, 1, 1)).days
