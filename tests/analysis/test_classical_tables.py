"""tables.csv, against counts made from the sets and the cohort."""

import polars as pl
import pytest
from support import DESIGNS, random_cohort, random_records, run_on, run_with, stored

import nestedcc as ncc

COHORT = random_cohort(1).filter(pl.col("exit") > pl.col("entry"))
NUMBERS = ("ratio", "lower", "upper", "p_value")


def numbers(result):
    return pytest.approx((result.estimate, result.lower, result.upper, result.p_value), rel=1e-9)


def by_set(sets, column, level, reference):
    cells = {
        f"{case}{value}": ((pl.col("is_case") == case) & (pl.col(column) == value)).sum()
        for case in (1, 0)
        for value in (level, reference)
    }
    return sets.group_by("set_id").agg(**cells).drop("set_id")


@pytest.mark.parametrize(
    "sampling", [{"controls": 2}, {"controls": 2, "ties": "pool"}, *map(DESIGNS.get, ["cumulative", "person-time"])]
)
def test_counts_ratios_and_rates(tmp_path, sampling):
    people = COHORT.with_columns(x=pl.when(pl.col("id") % 9 > 0).then("x"))
    result = run_on(people, tmp_path, None, {"match": "sex", **sampling}, "factor(smoking, ref='never') + x + z")
    sets, people = result.sets.drop_nulls("x"), people.drop_nulls("x")
    sets = sets.filter(pl.col("is_case").n_unique().over("set_id") == 2)
    assert result.tables.select("variable", "level", "term").rows() == [
        ("smoking", "never", None),
        ("smoking", "current", "smoking[current]"),
        ("smoking", "former", "smoking[former]"),
        ("z", "0", None),
        ("z", "1", "z"),
    ]
    for row in result.tables.to_dicts():
        name = row["variable"]
        level, reference = (int(row["level"]), 0) if name == "z" else (row["level"], "never")
        at_level, members = (frame.filter(pl.col(name) == level) for frame in (people, sets))
        assert (row["cases"], row["controls"]) == (members["is_case"].sum(), (1 - members["is_case"]).sum())
        time = (at_level["exit"] - at_level["entry"]).sum()
        rate = ncc.tables.smr(at_level["event"].sum(), time, exact=True)
        assert (row["events"], row["person_time"]) == (at_level["event"].sum(), time)
        assert (row["rate"], row["rate_lower"], row["rate_upper"]) == pytest.approx(
            (rate.estimate, rate.lower, rate.upper)
        )
        if level != reference:
            expected = ncc.tables.odds_ratio(*by_set(sets, name, level, reference))
            assert tuple(map(row.get, NUMBERS)) == numbers(expected)
            assert row["informative_sets"] == expected.strata


def test_all_controls_or_counter_matching_on_the_exposure_give_the_log_rank_ratio(tmp_path):
    expected = ncc.tables.log_rank(*COHORT.select("exit", "event", "z", "entry")).estimate
    for sampling in ({}, {"design": "counter-matched", "counter_match": "z", "controls": None}):
        assert run_on(COHORT, tmp_path, None, sampling, "z").tables["ratio"][1] == pytest.approx(expected, rel=1e-12)


def test_exposures_split_the_person_years(tmp_path):
    people = random_cohort(1, dated=True).filter(pl.col("exit") > pl.col("entry"))
    records = random_records(1, people, each=1)
    result = run_with(people, records, tmp_path, None, {"controls": 1}, "use", exposures={"use": {"table": "rx"}})
    first = people.join(records.group_by("id").agg(pl.min("date")), "id")
    exposed = first.select((pl.col("exit") - pl.max_horizontal("entry", "date")).dt.total_days().clip(0).sum()).item()
    total = (people["exit"] - people["entry"]).dt.total_days().sum()
    assert (result.tables["person_time"] * 365.25).to_list() == pytest.approx([total - exposed, exposed])


def test_intervals_interactions_and_quantities(tmp_path):
    tables = run_on(COHORT, tmp_path, None, {"controls": 1}, "cut(bmi, 25)*z + score + x:sex").tables
    assert tables["variable"].unique(maintain_order=True).to_list() == ["bmi", "z", "sex", "bmi:z"]
    heavy = COHORT.filter(pl.col("bmi") >= 25, z=0)
    assert tables.filter(level="[25, inf):0")["events"].item() == heavy["event"].sum()
    assert run_on(COHORT, tmp_path, None, {"controls": 1}, "x").tables.is_empty()


def test_unknown_numbers_are_missing_with_a_note(tmp_path):
    lab = stored(COHORT.select("id", "z"), tmp_path, "lab")
    tables = run_on(COHORT.drop("z"), tmp_path, None, {"controls": 1}, "z + sex", measurements=lab).tables
    assert tables["events"].to_list() == [None, None, *COHORT.group_by("sex").agg(pl.sum("event")).sort("sex")["event"]]
    assert "only for those sampled" in tables["note"][1]
    endless = COHORT.with_columns(
        exit=pl.when(pl.col("event") | (pl.col("z") == 0)).then("exit").otherwise(float("inf"))
    )
    assert run_on(endless, tmp_path, None, {"controls": 1}, "z").tables["rate"].is_null().to_list() == [False, True]
    other = {"m": {"formula": "z", "estimator": "weighted", "event": "score = 1 AND NOT event"}}
    tables = run_on(COHORT, tmp_path, None, {"controls": 1}, models=other).tables
    assert tables["cases"].to_list() == tables["events"].to_list()
    assert (tables["ratio"][1], "another outcome" in tables["note"][1]) == (None, True)


@pytest.mark.parametrize("estimator", ["prentice", "risk-ratio"])
def test_a_subcohort_of_everyone_gives_the_risk_ratio(tmp_path, estimator):
    sampling = DESIGNS["case-cohort"] | {"subcohort": 1.0}
    tables = run_on(COHORT, tmp_path, None, sampling, models={"m": {"formula": "z", "estimator": estimator}}).tables
    risks = COHORT.group_by("z").agg(pl.mean("event")).sort("z")["event"]
    assert tables.select("measure", "ratio").row(1) == ("risk ratio", pytest.approx(risks[1] / risks[0]))
