"""Eligibility and matching at the index date, against a cohort that is written out day by day."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sharded import PEOPLE
from support import (
    DESIGNS,
    assert_nested_is_cohort,
    diagnostics,
    members,
    nestedcc,
    random_cohort,
    random_records,
    removed,
    run_on,
    run_with,
)

import nestedcc as ncc
from nestedcc.exposures import matching, pieces
from nestedcc.reading.sql.expressions import Expression
from nestedcc.reading.sql.monotonicity import Monotonicity

COHORT = PEOPLE.head(150)
RECORDS = random_records(1, COHORT, span=120)
EXPOSURES = {
    "use": {"table": "rx", "measure": "status", "days": "supply", "grace": 9},
    "since": {"table": "rx", "measure": "since_last"},
}


def day_by_day():
    """A row for each day at risk, with the values on that day."""
    days = COHORT.with_columns(index_date=pl.date_ranges(pl.col("entry") + pl.duration(days=1), "exit"))
    days = days.filter(pl.col("exit") > pl.col("entry")).explode("index_date")
    earlier = days.join(RECORDS, "id").filter(pl.col("date") < pl.col("index_date"))
    since = (pl.col("index_date") - pl.col("date")).dt.total_days()
    values = earlier.group_by("id", "index_date").agg(
        since=since.min(), is_current=(since <= pl.col("supply") + 9).any()
    )
    return days.join(values, ["id", "index_date"], how="left").with_columns(
        index_age=(pl.col("index_date") - pl.col("birth")).dt.total_days() / 365.25,
        use=pl.col("is_current").replace_strict(
            {True: "current", False: "past", None: "never"}, return_dtype=pl.String
        ),
    )


def as_spells(days):
    is_last = pl.col("index_date") == pl.col("exit")
    return days.with_columns(
        entry=pl.col("index_date") - pl.duration(days=1), exit="index_date", event=pl.col("event") & is_last
    )


@pytest.mark.parametrize("time_scale", ["calendar", "age"])
@pytest.mark.parametrize(
    "condition",
    [
        "sex = 'F'",
        "use = 'current' AND index_age >= 0.1",
        "since NOT BETWEEN 5 AND 12 OR index_date < DATE '2000-01-20'",
        "month(index_date) <> 2 AND coalesce(since, 99) <> 3",
        "month(age(index_date, birth)) <> 1 AND quarter(index_date) = 1",
        "round(index_age * 365.25, -1) <> 30",
        "index_date - birth > 2 * since + bmi",
        "sqrt(since - 4) > 2 OR ln(index_age * 365.25 - 40) < 2",
        "index_age * 365.25 - since >= 30",
        "dayofweek(index_date) < 5 AND since * index_age < 3",
    ],
)
def test_the_sets_are_those_of_the_eligible_days(tmp_path, condition, time_scale):
    cohort, days = {"time_scale": time_scale, "birth": "birth"}, day_by_day()
    result = run_with(COHORT, RECORDS, tmp_path, cohort, {"eligible": condition}, "x + z", exposures=EXPOSURES)
    days = days.filter(Expression(condition, days.columns, "").holds(days))
    expected = run_on(as_spells(days), tmp_path, cohort, None, "x + z")
    assert members(result.sets) == members(expected.sets)
    assert_nested_is_cohort(result)
    assert result.tables["person_time"].to_list() == pytest.approx(expected.tables["person_time"].to_list())
    line = result.attrition.filter(reason="Not eligible at the index date").row(0, named=True)
    assert (line["people"], line["cases"]) == (days["id"].n_unique(), as_spells(days)["event"].sum())


def test_matching_on_bands_of_age(tmp_path):
    keys = {"derived": {"band": "floor(index_age * 20)"}}
    result = run_on(COHORT, tmp_path, {"birth": "birth"}, {"match": "band", "controls": 3}, "x", **keys)
    days = as_spells(day_by_day()).with_columns(band=(pl.col("index_age") * 20).floor()).drop("index_date", "index_age")
    expected = run_on(days, tmp_path, None, {"match": "band", "controls": 3}, "x")
    assert_frame_equal(result.sets.drop("index_age"), expected.sets)
    assert_frame_equal(result.estimates, expected.estimates)


@pytest.mark.parametrize(("condition", "first"), [("index_age >= 0.3", 3), ("index_age > 0.3", 4)])
def test_a_numeric_age_on_the_boundary(tmp_path, condition, first):
    people = pl.DataFrame({"id": range(1, 7), "birth": 1990.1, "entry": 1990.1, "event": True})
    people = people.with_columns(exit=1990.1 + pl.col("id") / 10)
    result = run_on(people, tmp_path, {"birth": "birth"}, {"eligible": condition})
    assert sorted(members(result.sets)) == list(range(first, 7))
    assert removed(result)["Not eligible at the index date"] == (first - 1, first - 1)


@pytest.mark.parametrize("design", ["person-time", "case-cohort", "counter-matched"])
@pytest.mark.parametrize("dated", [True, False])
def test_other_designs_sample_only_eligible_time(tmp_path, design, dated):
    sampling = DESIGNS[design] | {"eligible": f"index_follow_up >= {10 / (365.25 if dated else 1)}"}
    people = random_cohort(3, 400, dated=dated)
    sets = run_on(people, tmp_path, None, sampling, "x").sets.join(people, left_on="person_id", right_on="id")
    followed = sets["set_time"].to_physical() - sets["entry"].to_physical()
    # A subcohort member is listed at the last time before being at risk.
    assert followed.min() >= (10 if design != "case-cohort" else 9 if dated else 10 - 1e-9)


def test_the_audit_notices_ineligible_members(tmp_path, monkeypatch):
    monkeypatch.setattr(matching, "last_times", lambda pieces: pieces.stop + 5)
    with pytest.raises(AssertionError, match="not_at_risk"):
        run_on(COHORT, tmp_path, {"birth": "birth"}, {"eligible": "index_age >= 0.15"})


def test_explain_names_the_condition(tmp_path):
    result = run_on(COHORT, tmp_path, None, {"eligible": "z = 1"}, out=tmp_path / "run")
    day = result.sets["index_date"][0]
    other = COHORT.filter(pl.col("z") == 0, pl.col("entry") < day, pl.col("exit") >= day)["id"][0]
    text = nestedcc("explain", tmp_path / "run", "--set", 1, "--person", other).output
    assert "was not eligible: not meeting the condition 'z = 1' on that date" in text


@pytest.mark.parametrize(
    ("condition", "warnings"),
    [("drug IS NULL", 1), ("exit > index_date + 5 OR event", 1), ("coalesce(drug >= index_date, true)", 0)],
)
def test_a_condition_on_the_future_gives_a_warning(tmp_path, condition, warnings):
    people = COHORT.with_columns(drug=pl.when(pl.col("z") == 1).then(pl.col("entry") + pl.duration(days=9)))
    assert len(diagnostics(run_on(people, tmp_path, None, {"eligible": condition}), "future_information")) == warnings


@pytest.mark.parametrize(
    ("sampling", "model", "message"),
    [
        ({"eligible": "bmi"}, {}, "sampling.eligible: .*Write a condition"),
        ({"eligible": "bmi > 99"}, {}, "no cases.*Not eligible at the index date"),
        ({"eligible": "weight > 1"}, {}, "sampling.eligible = .* names the column 'weight'"),
        ({"eligible": "sin(index_follow_up) > 0"}, {}, "times that cannot be worked out"),
        ({"eligible": "floor(index_follow_up * 1000) % 2 = 0"}, {}, "changes all the time"),
        (
            {"eligible": "index_follow_up > 1", **DESIGNS["case-cohort"]},
            {"estimator": "risk-ratio"},
            "uses values at entry",
        ),
    ],
)
def test_invalid_conditions_are_refused(tmp_path, monkeypatch, sampling, model, message):
    monkeypatch.setattr(pieces, "MAX_ADDED_ROWS", 0)
    with pytest.raises(ncc.InputError, match=message):
        run_on(random_cohort(1, 50), tmp_path, None, sampling, models={"m": {"formula": "x", **model}})


@pytest.mark.parametrize(
    ("sql", "shape"),
    [
        ("2 * t / c + 1", Monotonicity.MONOTONE),
        ("greatest(t, c, 3)", Monotonicity.MONOTONE),
        ("CASE WHEN t > 3 THEN u ELSE 0 END", Monotonicity.MONOTONE),
        ("date_diff('day', c, t)", Monotonicity.MONOTONE),
        ("t - u", Monotonicity.UNKNOWN),
        ("try_cast(t AS TINYINT) IS NULL", Monotonicity.UNKNOWN),
        ("ln(t) * c", Monotonicity.MONOTONE),
        ("(t - 50) ^ 2", Monotonicity.MONOTONE),
        ("round(t, -1)", Monotonicity.STEPWISE),
        ("round(t, 0)", Monotonicity.STEPWISE),
        ("round(t, 2)", Monotonicity.MONOTONE),
        ("5 * floor(t / 5)", Monotonicity.STEPWISE),
        ("date_part('year', age(t, c))", Monotonicity.STEPWISE),
        ("floor(t) + floor(u) IN (1, c)", Monotonicity.CONSTANT),
        ("year(t)::VARCHAR || c", Monotonicity.CONSTANT),
        ("t * u", Monotonicity.UNKNOWN),
        ("ln(t) > u", Monotonicity.UNKNOWN),
        ("t % 7 = 0", Monotonicity.UNKNOWN),
        ("CASE WHEN t THEN 1 END", Monotonicity.UNKNOWN),
    ],
)
def test_the_trend_of_an_expression(sql, shape):
    columns = {"t": Monotonicity.MONOTONE, "u": Monotonicity.MONOTONE, "c": Monotonicity.CONSTANT}
    assert Expression(sql, columns, "").monotonicity(columns)[0] is shape
