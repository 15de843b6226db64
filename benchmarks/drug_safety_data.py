"""Write the data and the study file of a typical drug-safety study.

    python benchmarks/drug_safety_data.py PEOPLE FOLDER

The data are for timing, and the estimates have no meaning. docs/performance.md describes the study.
"""

import sys
from datetime import date
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

OUTCOME, STUDY_DRUG = "I21", "C01"
COMORBIDITIES = [f"{chapter}0{block}" for chapter, block in product("EFGJK", "0123")]
COMEDICATIONS = ["A01", "A02", "C02", "C03", "M01", "N02", "N05"]
ADJUSTMENTS = [f"had_{code}" for code in COMORBIDITIES] + [f"takes_{code}" for code in COMEDICATIONS]
DIAGNOSES_PER_PERSON, COURSES_PER_PERSON, DISPENSINGS_PER_COURSE = 10, 5, 6
# The records are made for this many people at a time, to limit the memory that is needed.
_PEOPLE_AT_ONCE = 500_000


def _day(year: int) -> int:
    return (date(year, 1, 1) - date(1970, 1, 1)).days


def _people(count: int, random: np.random.Generator) -> pl.DataFrame:
    first_day = random.integers(_day(2000), _day(2012), count, np.int32)
    stay = 400 + random.exponential(5000, count).astype(np.int32)
    return pl.DataFrame(
        {
            "id": 1 + random.permutation(count),
            "born": random.integers(_day(1930), _day(1975), count, np.int32),
            "joined": first_day,
            "ended": np.minimum(first_day + stay, _day(2022) - 1),
            "sex": pl.Series(["F", "M"]).gather(random.integers(2, size=count)),
            "smoking": pl.Series(["never", "former", "current"]).gather(random.integers(3, size=count)),
            "bmi": np.round(27 + 4 * random.standard_normal(count), 1),
        }
    )


def _events(people: pl.DataFrame, each: int, codes: list[str], random: np.random.Generator) -> pl.DataFrame:
    """Give random people random codes, on random days while they are registered."""
    owners = people.select("id", "joined", "ended")[random.integers(people.height, size=each * people.height)]
    day = random.integers(owners["joined"].to_numpy(), owners["ended"].to_numpy(), dtype=np.int32)
    code = pl.Series(codes, dtype=pl.Enum(codes)).gather(random.integers(len(codes), size=owners.height))
    return owners.drop("joined").with_columns(day=day, code=code)


def _diagnoses(people: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    codes = [f"{chapter}{block:02}.{digit}" for chapter, block, digit in product("EFGIJKMNRZ", range(30), range(4))]
    return _events(people, DIAGNOSES_PER_PERSON, codes, random).drop("ended")


def _dispensings(people: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    """Make courses of treatment, in which eight weeks' supply is collected about every two months."""
    codes = [f"{group}0{use}AA0{substance}" for group, use, substance in product("ACMN", "12345", "123")]
    courses = _events(people, COURSES_PER_PERSON, codes, random)
    sizes = pl.Series(random.geometric(1 / DISPENSINGS_PER_COURSE, courses.height))
    rows = courses.with_columns(since=pl.int_ranges(0, 60 * sizes, 60, dtype=pl.Int32)).explode("since")
    delay = pl.Series(random.integers(12, size=rows.height, dtype=np.int32))
    rows = rows.with_columns(day=pl.col("day") + pl.col("since") + delay).filter(pl.col("day") <= pl.col("ended"))
    return rows.select("id", "day", "code", supply=pl.lit(56, pl.Int16))


def study_text(more_models: int = 0) -> str:
    """Return the study file. Each of `more_models` is the adjusted model with one interaction."""
    terms = ["smoking", "spline(bmi, 3)", *ADJUSTMENTS]
    models = {"crude": ["use"], "adjusted": ["use", *terms], "dose": ["cut(supplied, 1, 365, 730)", *terms]}
    models |= {f"interaction{k}": ["use", *terms, f"use:{ADJUSTMENTS[k]}"] for k in range(more_models)}
    study_drug = f'table = "dispensings"\ncodes = ["{STUDY_DRUG}*"]'
    sections = [
        "seed = 1",
        '[cohort]\npath = "people.parquet"\nid = "id"\nentry = "joined"\nexit = "ended"\nwashout = "1y"',
        'time_scale = "follow-up"',
        *(f'[tables.{name}]\npath = "{name}.parquet"\ndate = "day"\ncode = "code"' for name in RECORDS),
        f'[outcome]\ntable = "diagnoses"\ncodes = ["{OUTCOME}*"]',
        '[sampling]\ncontrols = 10\nmatch = ["sex"]\ncaliper = { born = "1y", joined = "6m" }',
        f'[exposures.use]\n{study_drug}\nmeasure = "status"\ndays = "supply"\ngrace = "30d"\nrecent = "1y"',
        f'[exposures.supplied]\n{study_drug}\nmeasure = "sum"\nvalue = "supply"\nlag = "6m"',
        *(f'[exposures.had_{code}]\ntable = "diagnoses"\ncodes = ["{code}*"]' for code in COMORBIDITIES),
        *(
            f'[exposures.takes_{code}]\ntable = "dispensings"\ncodes = ["{code}*"]\nwindow = "1y"'
            for code in COMEDICATIONS
        ),
        *(f'[models.{name}]\nformula = "{" + ".join(formula)}"' for name, formula in models.items()),
    ]
    return "\n".join(sections) + "\n"


RECORDS = {"diagnoses": _diagnoses, "dispensings": _dispensings}


def write(count: int, folder: Path) -> None:
    """Write the three Parquet files and study.toml. As in a registry, the records are in order of date."""
    random = np.random.default_rng(1)
    folder.mkdir(parents=True, exist_ok=True)
    people = _people(count, random)
    people.with_columns(pl.col("born", "joined", "ended").cast(pl.Date)).write_parquet(folder / "people.parquet")
    for name, make in RECORDS.items():
        records = pl.concat(make(part, random) for part in people.iter_slices(_PEOPLE_AT_ONCE)).sort("day")
        records.lazy().cast({"day": pl.Date, "code": pl.String}).sink_parquet(folder / f"{name}.parquet")
    (folder / "study.toml").write_text(study_text(), "utf-8")


if __name__ == "__main__":
    write(int(sys.argv[1]), Path(sys.argv[2]))
