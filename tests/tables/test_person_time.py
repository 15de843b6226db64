"""Person-time and expected events, against R's pyears."""

import json
import math
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DATA, ROOT, as_dates, in_spells, random_cohort, table

import nestedcc as ncc

R = json.loads((ROOT / "tests/reference/answers.json").read_text())["pyears"]
DIET = {"frame": DATA / "diet.csv", "entry": "doe", "exit": "dox", "event": "chd", "birth": "dob"}
FOLLOW_UP = {"entry": "entry", "exit": "exit", "event": "event"}
RATES = pl.DataFrame(R["rates"])


def assert_same(result, answer):
    assert result["events"].to_list() == answer["events"]
    assert result["person_time"].to_list() == pytest.approx(answer["years"], rel=1e-9)


def test_with_dates(caplog):
    result = ncc.tables.person_time(**DIET, by="job", age=[40, 50, 60, 65], period=[1960, 1970, 1975, 1990])
    assert " ".join(result.columns) == "job age period events person_time rate lower upper"
    assert result.select("job", "age", "period").row(1) == ("Bank worker", 40, 1970)
    assert_same(result, R)
    lost = [float(text.split(" and ")[1].split()[0]) for text in caplog.messages]
    assert sum(lost) == pytest.approx(R["off_table"], rel=1e-5)


def test_with_numbers():
    people = pl.read_csv(ROOT / "configs/data/flchain.csv").with_columns(born=1900 + pl.col("id") / 997)
    people = people.with_columns(entry=pl.col("born") + pl.col("age")).with_columns(
        exit=pl.col("entry") + pl.col("futime") / 365.25
    )
    keys = FOLLOW_UP | {"event": "death", "birth": "born"}
    assert_same(ncc.tables.person_time(people, **keys, by="sex", age=[50, 70, 80, 110]), R["flchain"])


def test_expected_events(tmp_path):
    RATES.with_columns(pl.col("rate") * 1e5, source=pl.lit("made up")).write_csv(tmp_path / "rates.csv")
    for keys in ({"rates": RATES.reverse()}, {"rates": tmp_path / "rates.csv", "per": 100_000}):
        result = ncc.tables.person_time(**DIET, age=[0, 50, math.inf], **keys)
        assert result["expected"].to_list() == pytest.approx(R["expected"], rel=1e-9)


def test_the_smr_against_the_cohorts_own_rates_is_1():
    keys = DIET | {"age": range(30, 75, 5), "period": [date(1950, 1, 1), date(1970, 7, 1), date(1990, 1, 1)]}
    rates = ncc.tables.person_time(**keys, by="job")
    total = ncc.tables.person_time(**DIET, rates=rates)
    assert ncc.tables.smr(total["events"], total["expected"]).estimate == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("dated", [False, True])
def test_spells_change_nothing_and_an_empty_group_stays(dated):
    people = random_cohort(1).with_columns(sex=pl.when(pl.col("z") == 1).then("sex"))
    keys = FOLLOW_UP | {"id": "id", "by": ["sex"], "at_risk_on_entry": True}
    keys |= {"birth": "birth", "age": [0, 0.1, 30, 999]}
    whole, split = (
        ncc.tables.person_time(as_dates(item, "birth", "entry", "exit") if dated else item, **keys)
        for item in (people, in_spells(people))
    )
    assert_frame_equal(whole, split)
    assert whole["sex"].unique(maintain_order=True).to_list() == ["F", "M", None]
    length = (people["exit"] - people["entry"]).sum()
    assert whole["events"].sum() == people["event"].sum()
    assert whole["person_time"].sum() == pytest.approx((length + len(people)) / 365.25 if dated else length)


def test_an_event_on_a_break_belongs_to_the_band_that_ends_there():
    people = table("""
        birth  entry  exit event
        1959.7 1990.1 1995 1
        1935.2 1995   1999 0
    """)
    result = ncc.tables.person_time(people, **FOLLOW_UP, birth="birth", age=[0, 99], period=[1990, 1995, 2000])
    assert result.select("events", "person_time").rows() == [(1, pytest.approx(4.9)), (0, pytest.approx(4))]
    assert ncc.tables.person_time(people[1:], **FOLLOW_UP)["upper"].item() == pytest.approx(-math.log(0.025) / 4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"age": [50, 40]}, "not labels: years"),
        ({"period": [70, 80]}, "whole years or dates"),
        ({"age": [40, 50], "birth": None}, "need birth"),
        ({"by": "jobs"}, "Did you mean 'job'"),
        ({"rates": RATES.rename({"job": "work"})}, "Not in the cohort: work"),
        ({"rates": RATES.filter(pl.col("job") != "Driver")}, "no rate for job = Driver"),
        ({"rates": RATES.filter(pl.col("age") > 0)}, "age below 45"),
        ({"rates": RATES.drop("rate")}, "'rate'"),
    ],
)
def test_errors(keys, message):
    with pytest.raises(ncc.InputError, match=message):
        ncc.tables.person_time(**DIET | keys)


def test_rates_that_end_early_or_are_in_other_units_give_warnings(caplog):
    rates = RATES.filter(pl.col("period") < 1977).with_columns(
        pl.col("rate") * 1e5, pl.col("period").replace(1968, 1955)
    )
    ncc.tables.person_time(**DIET, rates=rates)
    assert "per=100_000" in caplog.text
    assert "Rates from 1955" in caplog.text
    gapped = pl.DataFrame({"age": [0, 20, 30, 35, 45, 50], "rate": 0.01, "gender": "M"})
    ncc.tables.person_time(**DIET, rates=gapped)
    assert all(item in caplog.text for item in ("from 35 are used up to 45", "last age of rates", "not used: gender"))
