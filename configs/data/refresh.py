"""Write registry/, omop/ and laboratory.csv again. From the project's root: python configs/data/refresh.py"""

import shutil
import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path

import polars as pl

DATA = Path(__file__).parent
NSAIDS = (19078461, 19019979, 1115171)
TABLES = ("people", "diagnoses", "dispensings")


def write_omop(people: pl.DataFrame, diagnoses: pl.DataFrame, dispensings: pl.DataFrame) -> None:
    """The columns that configs/omop.toml uses. The registry's strokes play anaemia."""
    born, person = pl.col("dob").dt, pl.col("pid").alias("person_id")
    tables = {
        "PERSON": people.select(
            person,
            gender_concept_id=pl.col("sex").replace_strict({"F": 8532, "M": 8507}),
            year_of_birth=born.year(),
            month_of_birth=born.month(),
            day_of_birth=born.day(),
        ),
        "OBSERVATION_PERIOD": people.select(
            person,
            observation_period_start_date="registered",
            observation_period_end_date=pl.coalesce("died", "emigrated", date(2021, 12, 31)),
        ),
        "DEATH": people.select(person, death_date="died").drop_nulls(),
        "CONDITION_OCCURRENCE": diagnoses.filter(pl.col("icd10").str.starts_with("I6")).select(
            person, condition_concept_id=439777, condition_start_date="admitted"
        ),
        "DRUG_EXPOSURE": dispensings.filter(pl.col("atc").str.starts_with("M01A")).select(
            person,
            drug_concept_id=(pl.int_range(pl.len()) % 3).replace_strict(dict(enumerate(NSAIDS))),
            drug_exposure_start_date="dispensed",
            drug_exposure_end_date=pl.col("dispensed") + pl.duration(days="supply"),
        ),
    }
    (DATA / "omop").mkdir(exist_ok=True)
    for name, table in tables.items():
        table.sort(pl.all()).write_csv(DATA / "omop" / f"{name}.csv")


with tempfile.TemporaryDirectory() as scratch:
    simulate = [sys.executable, "-m", "nestedcc", "simulate", "--registry", "--people", "5000", "--out", scratch]
    subprocess.run(simulate, check=True)
    registry = [pl.read_parquet(Path(scratch, f"{name}.parquet")) for name in TABLES]
    (DATA / "registry").mkdir(exist_ok=True)
    for name, frame in zip(TABLES, registry, strict=True):
        frame.sort(pl.all()).write_parquet(DATA / "registry" / f"{name}.parquet", compression_level=19)
    write_omop(*(frame.filter(pl.col("pid") <= 3000) for frame in registry))

    subprocess.run([sys.executable, DATA.parent.parent / "pipelines/biobank_study.py", "--out", scratch], check=True)
    shutil.copyfile(Path(scratch, "data/laboratory.csv"), DATA / "laboratory.csv")
