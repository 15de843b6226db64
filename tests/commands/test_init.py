"""Test the guesses of the command init, and its messages when it cannot guess."""

import re

import numpy as np
import polars as pl
import pytest
from support import DATA, ROOT, nestedcc, random_cohort, shared

import nestedcc as ncc
from nestedcc.reading.formats import file_tables

PEOPLE = random_cohort(1, dated=True)
LENGTHS = PEOPLE.select("sex", "x", days=(pl.col("exit") - pl.col("entry")).dt.total_days(), event="event")


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def guessed(file, *options):
    assert nestedcc("init", file, "--out", "study.toml", *options).exit_code == 0
    cohort = ncc.run("study.toml").manifest["study"]["cohort"]
    return [cohort["id"], *cohort["entry"], *cohort["exit"], cohort.get("event") or cohort["event_date"]]


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        (ROOT / "configs/data/flchain.csv", ["id", "futime", "death"]),
        (ROOT / "configs/data/registry/people.parquet", ["pid", "registered", "emigrated", "died"]),
        (DATA / "diet.csv", ["id", "doe", "dox", "chd"]),
        (DATA / "pbcseq.csv", ["id", "tstart", "tstop", "death"]),
        ("whas500.sas7bdat", ["ID", "LENFOL", "FSTAT"]),
        ("melanoma.dta", ["id", "dx", "exit", "status = 1"]),
    ],
)
def test_init_on_real_cohorts(file, expected):
    assert guessed(shared(file) if isinstance(file, str) else file) == expected


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (LENGTHS.with_columns(event=pl.col("event") + 1), ["(row)", "days", "event = 2"]),
        (LENGTHS.with_columns(censored=~pl.col("event")).drop("event"), ["(row)", "days", "NOT censored::BOOLEAN"]),
        (
            PEOPLE.select(
                pl.col("id").alias("Patient ID"),
                pl.col("entry").dt.strftime("%d.%m.%Y").alias("Start date"),
                pl.col("exit").dt.strftime("%d.%m.%Y").alias("EndOfFollowUp"),
                pl.when("event").then(pl.lit("Dead")).otherwise(pl.lit("Alive")).alias("Vital status"),
                pl.col("z").alias('dose "a"\n[b]'),
            ),
            ["Patient ID", "Start date", "EndOfFollowUp", "\"Vital status\" = 'Dead'"],
        ),
        (
            PEOPLE.select("id", "z", a="entry", b="exit", cancer_date=pl.when("event").then("exit")),
            ["id", "a", "b", "cancer_date"],
        ),
    ],
)
def test_init_on_other_naming_and_coding_conventions(frame, expected):
    frame.write_csv("my cohort.csv", separator=";")
    assert guessed("my cohort.csv") == expected


def test_init_marks_what_it_cannot_guess_and_overwrites_nothing(tmp_path):
    PEOPLE.select("id", "x").write_parquet("people.parquet")
    assert "FILL IN" in nestedcc("init", "people.parquet").stdout
    text = (tmp_path / "people.toml").read_text(encoding="utf-8")
    assert re.search('^id = "id" +# GUESS', text, re.M)
    assert nestedcc("init", "people.parquet").exit_code == nestedcc("check", "people.toml").exit_code == 2
    assert (tmp_path / "people.toml").read_text(encoding="utf-8") == text


def test_init_lets_death_and_leaving_end_follow_up_and_names_other_dates(tmp_path):
    halfway = pl.col("entry") + (pl.col("exit") - pl.col("entry")) / 2
    dates = {name: pl.when(pl.col("id") % 9 == k).then(halfway) for k, name in enumerate(["dodsdat", "tod", "visit"])}
    people = PEOPLE.select("id", "z", "entry", end_of_study="exit", cancer_date=pl.when("event").then("exit"), **dates)
    people.write_csv("people.csv")
    assert guessed("people.csv") == ["id", "entry", "end_of_study", "dodsdat", "tod", "cancer_date"]
    assert "UNUSED: visit." in nestedcc("init", "people.csv").stdout


def test_init_pairs_an_outcome_with_its_own_time():
    other = pl.col("z") == 1
    LENGTHS.with_columns(z=PEOPLE["z"]).select("x", rtime="days", recur=other, dtime="days", death="event").write_csv(
        "a.csv"
    )
    assert guessed("a.csv") == ["(row)", "dtime", "death"]


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (LENGTHS.with_columns(event=2 - pl.col("event")), r'# event = "" +# FILL IN: event is 1 in \d+ rows, 2 in'),
        (pl.concat([PEOPLE, PEOPLE]), r'id = "id" +# GUESS: people have several rows'),
        (
            PEOPLE.with_columns(pl.col("entry").cast(pl.String).shift(1, fill_value="2001-02-30")),
            r'(?s)FILL IN: [^\n]*2001-02-30.*entry = "entry".*exit = "exit"',
        ),
    ],
)
def test_init_explains_uncertain_guesses(frame, words):
    frame.write_csv("people.csv")
    assert re.search(words, nestedcc("init", "people.csv").stdout)


@pytest.mark.parametrize("event", ["event", "zz"])
@pytest.mark.parametrize("file", ["wide.csv", "wide.parquet"])
def test_a_wide_table_is_examined_in_full_although_it_is_read_in_groups(tmp_path, monkeypatch, file, event):
    """An event that has no telling name is the last flag, so the first group cannot show it."""
    monkeypatch.setattr(file_tables, "_COLUMNS_AT_ONCE", 6)
    random, n = np.random.default_rng(1), 1_000
    length, onset, is_case = random.integers(1, 3_000, n), random.integers(1, 6_000, n), random.random(n) < 0.2
    columns = {
        "key": np.arange(n),
        **{f"m{k}": random.normal(size=n) for k in range(30)},
        "gout": onset < length,
        "futime": length,
        "stage": is_case * random.integers(1, 5, n),
        "onset": np.minimum(onset, length),
        "sex": random.integers(1, 3, n),
        event: is_case,
    }
    frame = pl.DataFrame(columns)
    (frame.write_csv if file.endswith("csv") else frame.write_parquet)(file)
    assert guessed(file) == ["key", "futime", event]
    text = (tmp_path / "study.toml").read_text()
    assert "NOT KNOWN AT ENTRY, it seems: gout, stage, onset." in text
    assert 'match = ["sex"]' in text
    assert 'formula = "m0"' in text
