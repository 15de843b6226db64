"""The measures of time, the built-in variables and their cohort fits, against day-by-day loops and against R."""

import json
from collections import defaultdict
from datetime import date

import numpy as np
import plain
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from sharded import PEOPLE, RECORDS, assert_same_run, plain_study, timed_study
from support import (
    DATA,
    DESIGNS,
    ROOT,
    assert_nested_is_cohort,
    codes,
    in_spells,
    nestedcc,
    random_cohort,
    random_records,
    real_study,
    report_of,
    run_on,
    run_with,
    table,
    text_of,
    write_study,
)

import nestedcc as ncc
from nestedcc.exposures import crossings, pieces

R = json.loads((ROOT / "tests/reference/answers.json").read_text())["continuous"]
RX = {"table": "rx"}
COVERING = ("duration", "episode", "since_stop", "status")
SCALES = ["calendar", "age", "follow-up"]


def measures(window=None, lag=0, grace=0, overlap="ignore", at="index"):
    shared, supply = {**RX, "window": window, "lag": lag, "at": at}, {"days": "supply", "overlap": overlap}
    exposures = {name: {**shared, "measure": name} for name in ("since_first", "since_last")}
    exposures |= {name: {**shared, **supply, "measure": name, "grace": grace} for name in COVERING}
    return exposures | {"sum": {**shared, **supply, "measure": "sum", "value": "dose"}}


def in_tenths(people, records):
    """Doubles cannot hold these times, so every boundary is met only to within rounding."""
    people = people.with_columns(pl.col("birth", "entry", "exit") / 10 + 2000)
    return people, records.with_columns(pl.col("date") / 10 + 2000, pl.col("supply") / 10)


def check_against_loop(folder, seed, lag, length, grace, overlap, time_scale, units, at_risk_on_entry):
    people = random_cohort(seed, 60, span=14, dated=units == "dates")
    records, unit = random_records(seed, people, each=5, span=24), 10 if units == "tenths" else 1
    lengths = {"window": None if length is None else lag + length, "lag": lag, "grace": grace}
    scaled = {key: value and value / unit for key, value in lengths.items()}
    exposures = measures(**scaled, overlap=overlap)
    exposures |= {f"{name}_0": keys for name, keys in measures(**scaled, overlap=overlap, at="entry").items()}
    cohort = {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": at_risk_on_entry, "washout": 1 / unit}
    data = in_tenths(people, records) if units == "tenths" else (people, records)
    derived = {"age": "index_age", "followed": "index_follow_up", "day": "index_date"}
    sets = run_with(*data, folder, cohort, {"controls": 8}, exposures=exposures, derived=derived).sets

    history, starts = defaultdict(list), {}
    for person, *record in records.select("id", pl.col("date").to_physical(), "dose", "supply").rows():
        history[person].append(tuple(record))
    for person, birth, entry in people.select("id", pl.col("birth", "entry").to_physical()).rows():
        starts[person] = birth, entry
    year = 365.25 if units == "dates" else unit
    for member in sets.with_columns(pl.col("set_time", "day").to_physical()).rows(named=True):
        birth, entry = starts[member["person_id"]]
        origin = {"calendar": -20_000 * (unit == 10), "age": birth, "follow-up": entry}[time_scale]
        index = round(member["set_time"] * unit) + origin
        expected = {"age": (index - birth) / year, "followed": (index - entry - 1) / year}
        expected["day"] = index / unit + 2000 * (unit == 10)
        for suffix, time in (("", index), ("_0", entry + 1)):
            values = plain.over_time(history[member["person_id"]], time, **lengths, carry=overlap == "carry")
            for name, value in values.items():
                expected[name + suffix] = value if name in ("sum", "status") or value is None else value / unit
        close = {
            name: pytest.approx(value, abs=1e-10) if isinstance(value, float) else value
            for name, value in expected.items()
        }
        assert {name: member[name] for name in expected} == close


@pytest.mark.parametrize(
    "settings_",
    [
        (1, 0, None, 0, "ignore", "calendar", "dates", False),
        (2, 2, 5, 1, "carry", "age", "tenths", True),
        (3, 1, 3, 2, "ignore", "follow-up", "whole numbers", False),
    ],
)
def test_each_measure_against_a_day_by_day_loop(tmp_path, any_chunks, settings_):
    check_against_loop(tmp_path, *settings_)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    lag=st.integers(0, 4),
    length=st.none() | st.integers(1, 12),
    grace=st.integers(0, 2),
    overlap=st.sampled_from(["ignore", "carry"]),
    time_scale=st.sampled_from(SCALES),
    units=st.sampled_from(["dates", "whole numbers", "tenths"]),
    at_risk_on_entry=st.booleans(),
)
def test_each_measure_with_any_settings(tmp_path_factory, **keys):
    check_against_loop(tmp_path_factory.mktemp("study"), **keys)


@pytest.mark.parametrize("overlap", ["ignore", "carry"])
def test_no_record_on_or_after_the_index_date_changes_a_value(tmp_path, overlap):
    people = random_cohort(4, 120, span=20)
    records = random_records(4, people, each=6, span=40)
    (tmp_path / "score.csv").write_text("code,group,weight\nA*,a,1\nB1,b,2\n")
    exposures = measures(window=9, grace=1, overlap=overlap) | {
        "distinct": {**RX, "measure": "distinct"},
        "points": {**RX, "measure": "score", "codes": tmp_path / "score.csv"},
        "last": {**RX, "measure": "last", "value": "code"},
    }
    whole = run_with(people, records, tmp_path, exposures=exposures).sets
    for day in whole["set_time"].unique().sort().gather([2, 5, 8]).cast(int):
        others = random_records(day, people, each=9, span=40).filter(pl.col("date") >= day)
        changed = run_with(
            people, pl.concat([others, records.filter(pl.col("date") < day)]), tmp_path, exposures=exposures
        ).sets
        assert_frame_equal(*(sets.filter(pl.col("set_time") <= day) for sets in (whole, changed)), check_exact=True)
        assert not whole.equals(changed)


def formulas(unit):
    one, four = 1 / unit, 4 / unit
    return {
        "bands": f"cut(duration, {one}, {four}) + cut(episode, {one}, {four}) + cut(sum, 0.5, 2) + x",
        "missing": f"cut(since_first, {four}) + cut(since_last, {one * 2}) + cut(since_stop, {one})",
        "risk_sets": "duration + episode*z + spline(sum, 2) + status",
        "missing_in_risk_sets": "log(since_first) + since_last + since_stop",
        "derived": "use + steps + cut(scaled, 1.5) + ratio",
        "undefined": "root + x",
        "rounding": "noise + x",
    }


def derived(unit):
    return {
        "use": "CASE WHEN since_stop IS NULL THEN 'never' "
        f"WHEN since_stop = 0 AND episode BETWEEN {2 / unit} AND {5 / unit} "
        f"THEN 'new' WHEN ln(since_first * {unit}) > 2 THEN 'long' ELSE 'other' END",
        "steps": f"floor(duration * {unit} / 3)",
        "scaled": "sqrt(abs(sum - 1)) + z",
        "ratio": "sum / (1 + duration) > 0.3",
        "root": f"coalesce(sqrt(since_last * {unit} - 2) > 1, false)",
        "noise": "coalesce(duration / 30.4375 < since_first / 365.25 * 12, false)",
    }


@pytest.mark.parametrize(
    ("time_scale", "units", "keys", "sampling"),
    [
        ("calendar", "dates", {}, {}),
        ("age", "tenths", {"window": 1.2, "lag": 0.1, "overlap": "carry"}, {"match": "sex"}),
        ("follow-up", "dates", {"window": 9, "grace": 1.5}, {"caliper": {"birth": "9d", "bmi": 4}}),
        ("calendar", "tenths", {"lag": 0.2, "window": 1.1}, {"caliper": {"bmi": 3}}),
    ],
)
def test_all_controls_equal_the_cohort_fit(tmp_path, monkeypatch, time_scale, units, keys, sampling):
    monkeypatch.setattr(crossings, "_PERIODS_AT_ONCE", 150)
    people, unit = random_cohort(7, 400, span=24, dated=units == "dates"), 10 if units == "tenths" else 1
    records = random_records(7, people, each=6, span=45)
    people, records = in_tenths(in_spells(people), records) if units == "tenths" else (people, records)
    cohort = {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": time_scale == "age"}
    models = {name: {"formula": formula} for name, formula in formulas(unit).items()}
    result = run_with(
        people, records, tmp_path, cohort, sampling, exposures=measures(**keys), derived=derived(unit), models=models
    )
    assert_nested_is_cohort(result)
    rows = {name: model["cohort"]["counts"] for name, model in result.manifest["models"].items()}
    assert rows["bands"]["rows"] < rows["risk_sets"]["rows"]


@pytest.mark.parametrize(
    "formula",
    ["cut(index_date, 2000.05, 2000.1) + cut(index_follow_up, 0.02)", "index_date + index_follow_up:z + month"],
)
def test_the_built_in_variables_in_the_cohort_fit(tmp_path, formula):
    keys = {"derived": {"month": "month(index_date)::VARCHAR"}} if "month" in formula else {}
    formula = formula.replace("month", "factor(month)")
    result = run_on(PEOPLE.head(300), tmp_path, {"time_scale": "age", "birth": "birth"}, None, formula, **keys)
    assert_nested_is_cohort(result)
    assert [name for name in result.sets.columns if name.startswith("index_date")] == ["index_date"]


def test_the_index_date_is_a_calendar_year_in_a_formula(tmp_path):
    people = table("""
        id birth      entry      exit       event
        1  1950-01-01 2007-01-01 2008-01-01 1
        2  1950-01-02 2007-01-01 2009-01-01 0
        3  1949-12-31 2007-01-01 2009-01-01 0
    """)
    result = run_on(people, tmp_path, {"time_scale": "age", "birth": "birth"}, None, "cut(index_date, 2008)")
    assert result.tables.select("level", "cases", "controls").rows() == [("[-inf, 2008)", 0, 1), ("[2008, inf)", 1, 1)]
    assert result.tables["person_time"].to_list() == pytest.approx([3 * 364 / 365.25, (1 + 2 * 367) / 365.25])


def test_a_column_of_the_users_wins_over_a_built_in_name(tmp_path):
    people = PEOPLE.head(200).with_columns(INDEX_AGE=pl.col("bmi"), index_date=pl.col("x"))
    result = run_on(people, tmp_path, None, {"controls": 2}, "index_date", derived={"own": "index_age"})
    members = result.sets.join(people, left_on="person_id", right_on="id")
    assert members["own"].to_list() == members["bmi"].to_list()
    assert members["index_date_cohort"].to_list() == members["x"].to_list()


def diabetes(time_scale, formula, sampling=None, **keys):
    exposures = {"years": {"date": "doins", "measure": "since_first"}}
    exclude = [{"reason": "Not among the first", "where": "id > 2500"}]
    cohort = {"time_scale": time_scale}
    return real_study("DMlate", cohort, formula, sampling, exposures=exposures, exclude=exclude, **keys)


def assert_is_r(result, answer):
    cohort = result.estimates.filter(analysis="cohort")
    assert result.audit["ok"], result.audit["findings"]
    assert cohort["coef"].to_list() == pytest.approx(answer["coef"], rel=1e-7)
    assert cohort["se"].to_list() == pytest.approx(np.sqrt(np.diag(answer["covariance"])), rel=1e-7)


USE = "CASE WHEN years IS NULL THEN 0 WHEN years < 1 THEN 1 WHEN years < 3 THEN 2 ELSE 3 END"


@pytest.mark.parametrize(
    ("answer", "study"),
    [
        ("years_on_insulin", diabetes("calendar", "on + log(index_age) + sex", derived={"on": "coalesce(years, 0)"})),
        ("bands", diabetes("follow-up", "cut(index_age, 60, 70, 80) + cut(index_date, 2005) + sex")),
        ("time_bands", diabetes("age", "cut(index_follow_up, 2, 5) + sex")),
        ("insulin_bands", diabetes("age", "factor(use) + sex", derived={"use": USE})),
        ("eligible", diabetes("calendar", "sex + cut(years, 1)", {"eligible": "index_age >= 66 AND years > 0"})),
    ],
)
def test_diabetes_against_tt_lexis_and_tmerge(answer, study):
    result = ncc.run(study)
    assert_is_r(result, R[answer])
    assert "future_information" not in codes(result)
    if answer == "bands":
        years = result.tables.filter(variable="index_age")["person_time"]
        # R's cuts come half a unit early, for each of 2,500 people at most.
        assert years.to_list() == pytest.approx(R["years_by_age"], abs=2500 * 0.5e-4)


def test_jaundice_against_tt(tmp_path):
    visits = pl.read_csv(DATA / "pbcseq.csv")
    patients = (
        visits.group_by("id").agg(pl.max("tstop", "death"), pl.first("age")).rename({"tstop": "exit", "death": "event"})
    )
    high = {**RX, "where": "bili > 3", "default_days": 200}
    exposures = {
        "covered": {**high, "measure": "duration"},
        "load": {**high, "measure": "sum", "value": "bili", "lag": 30, "window": 1000},
    }
    records = visits.select("id", "bili", date="tstart")
    result = run_with(patients, records, tmp_path, None, None, "covered + load + age", exposures=exposures)
    assert_is_r(result, R["jaundice"])
    assert_nested_is_cohort(result)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"measure": "count", "where": "bmi > 10"}, 1),
        ({"measure": "count", "where": "bmi > 20"}, 1),
        ({"measure": "sum", "value": "bmi > 10"}, 1),
        ({"measure": "sum", "value": "bmi"}, 41),
    ],
)
def test_a_date_that_is_repeated_in_each_spell_is_one_record(tmp_path, keys, expected):
    people = pl.DataFrame({"id": [1, 1, 2], "entry": [0, 5, 0], "exit": [5, 9, 9], "event": [0, 1, 0]})
    people = people.with_columns(drug=pl.Series([2, 2, None]), bmi=pl.Series([20, 21, 22]))
    assert run_on(people, tmp_path, exposures={"a": {"date": "drug", **keys}}).sets["a"].to_list() == [expected, 0]


@pytest.mark.parametrize(
    ("value", "expected", "warnings"),
    [("mg", 2, {"equal_numbers", "records_without_value"}), ("mg + 0", 1, {"records_without_value"})],
)
def test_distinct_values_of_a_csv_column_of_numbers(tmp_path, value, expected, warnings):
    people = pl.DataFrame({"id": [1, 2], "entry": 0, "exit": 9, "event": [1, 0]})
    (tmp_path / "rx.csv").write_text("id,date,mg\n1,1,10\n1,2,NA\n1,3,10.0\n2,1,5\n")
    tables = {"rx": {"path": tmp_path / "rx.csv", "id": "id", "date": "date"}}
    result = run_on(people, tmp_path, tables=tables, exposures={"a": {**RX, "measure": "distinct", "value": value}})
    assert result.sets["a"].to_list() == [expected, 1]
    found = {one["code"] for one in result.manifest["diagnostics"]}
    assert found & {"equal_numbers", "records_without_value"} == warnings


def test_a_measurement_that_is_still_to_come_may_have_a_built_in_name(tmp_path):
    more = '[measurements]\npath = "lab.csv"\nid = "id"\n[models.m]\nformula = "index_age"'
    study = write_study(tmp_path, PEOPLE, more=more)
    assert nestedcc("sample", study, "--out", tmp_path / "sampled").exit_code == 0


def test_a_date_column_has_values_lengths_and_conditions_like_a_table(tmp_path):
    first = RECORDS.unique("id", keep="first", maintain_order=True).filter(pl.col("id") % 3 > 0)
    people = PEOPLE.join(first, "id", how="left")
    people = pl.concat([people, people.filter(~pl.col("event")).with_columns(entry="exit", exit=date(2000, 6, 1))])
    shared = {"where": "code <> 'B1'", "lag": 1}
    exposures = {"count": {"measure": "count"}, "years": {"measure": "since_first", "unit": "y"}}
    exposures |= {"total": {"measure": "sum", "value": "dose", "days": "supply * 2"}}
    results = [
        run_with(
            people,
            first,
            tmp_path,
            None,
            {"controls": 2},
            exposures={name: keys | shared | source for name, keys in exposures.items()},
        )
        for source in (RX, {"date": "date"})
    ]
    assert_frame_equal(results[0].sets, results[1].sets)
    members = results[1].sets.join(first, left_on="person_id", right_on="id").filter(count=1)
    assert members["years"].to_list() == pytest.approx(
        (((members["index_date"] - members["date"]).dt.total_days() - 1) / 365.25).to_list()
    )


@pytest.mark.parametrize("formula", ["cut(duration, 2, 6) + cut(index_age, 0.1)", "duration + log(index_age)"])
@pytest.mark.parametrize(
    ("sampling", "model"),
    [
        ({}, {"estimator": "weighted"}),
        ({"design": "case-cohort", "subcohort": 1.0, "controls": None, "match": "sex"}, {}),
    ],
)
def test_a_weighted_fit_of_everyone_is_the_cohort_fit(tmp_path, formula, sampling, model):
    # Times that differ keep the methods for ties out of it.
    people = random_cohort(2, 200).with_columns(
        pl.col("exit") + pl.int_range(1, pl.len() + 1) / 1000, pl.col("birth") - 1
    )
    formula, models = formula.replace("0.1", "30"), {"m": {"formula": formula.replace("0.1", "30"), **model}}
    exposures = {"duration": measures()["duration"]}
    result = run_with(
        people, random_records(2, people), tmp_path, {"birth": "birth"}, sampling, exposures=exposures, models=models
    )
    nested, cohort = (result.estimates.filter(analysis=kind)["coef"].to_list() for kind in ("nested", "cohort"))
    assert nested == pytest.approx(cohort, abs=1e-8)


def test_person_time_has_a_cohort_fit_for_bands_only(tmp_path):
    models = {"bands": {"formula": "cut(index_follow_up, 0.05)"}, "line": {"formula": "index_follow_up"}}
    result = run_on(PEOPLE, tmp_path, None, DESIGNS["person-time"], models=models)
    days, event = (PEOPLE["exit"] - PEOPLE["entry"]).dt.total_days(), PEOPLE["event"]
    # 0.05 years are reached on day 19.
    late, early = (
        (event & (days > 18)).sum() / (days - 18).clip(0).sum(),
        (event & days.is_between(1, 18)).sum() / days.clip(0, 18).sum(),
    )
    assert result.estimates.filter(analysis="cohort")["ratio"].to_list() == pytest.approx([late / early])
    assert "no risk sets" in result.manifest["models"]["line"]["no_cohort_fit"]


def test_past_the_limit_a_model_has_no_cohort_fit_and_says_why(tmp_path, monkeypatch, in_shards):
    monkeypatch.setattr(pieces, "MAX_ADDED_ROWS", 0)
    models = {"line": {"formula": "index_age + smoking"}, "bands": {"formula": "cut(index_age, 0.15)"}}
    study = plain_study(tmp_path, models=models)
    result = ncc.run(study, tmp_path / "run")
    assert result.estimates.filter(analysis="cohort")["model"].to_list() == ["bands"]
    assert "no full-cohort estimate: following index_age through time would take too many rows" in text_of(
        report_of(result)
    )
    assert_same_run(in_shards(study), result)
    with pytest.raises(ncc.InputError, match=r'estimator = "weighted", following index_age .* cut\(\)'):
        ncc.run(study | {"models": {"m": {"formula": "index_age", "estimator": "weighted"}}})


@pytest.mark.parametrize("time_scale", ["calendar", "age"])
def test_shards_give_the_same_run(tmp_path, in_shards, time_scale):
    study = timed_study(tmp_path, time_scale)
    assert_same_run(in_shards(study), ncc.run(study))


def test_methods_explain_and_verify(tmp_path):
    result = ncc.run(timed_study(tmp_path, "calendar"), tmp_path / "run")
    methods = text_of(report_of(result), "methods")
    for phrase in (
        "The outcome was the first record after entry in rx with the code B1.",
        "A record counted only if it was confirmed within 40 days",
        "The exposure covered was the total time covered by the records in rx",
        "an overlapping supply started when the previous one ran out",
        "On their index date, cases and controls had to meet the condition \u201cindex_age >= 0.05 AND",
        "The variable index_age was age in years at the index date.",
        "For each group in a list of codes, an exposure had_GROUP was any record",
        "The records in rx were linked to a look-up table by code.",
    ):
        assert phrase in methods
    case = result.sets.filter(pl.col("is_case") == 1, pl.col("covered") > 0).row(0, named=True)
    text = nestedcc("explain", tmp_path / "run", "--set", case["set_id"], "--person", case["person_id"]).output
    assert f"On their index date, {case['index_date']}:" in text
    assert f"covered = {case['covered']:g}; first record" in text
    assert "outcome (it must be after entry and it must be confirmed): " in text
    assert (
        nestedcc("verify", tmp_path / "run").exit_code == nestedcc("audit", tmp_path / "run", "--full").exit_code == 0
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "index_age"}, "index_age needs the time of birth"),
        ({"formula": "index_age", "cohort": {"birth": "born"}}, "needs birth in numbers, like the other times"),
        (
            {"formula": "index_follow_up", "sampling": DESIGNS["cumulative"]},
            "uses values at entry, but index_follow_up",
        ),
        (
            {"sampling": {"caliper": {"index_follow_up": 1}}},
            "caliper names 'index_follow_up', which changes all the time",
        ),
        ({"exposures": {"a": {**RX, "measure": "duration"}}}, "needs to know how long a record lasts"),
        ({"exposures": {"a": {**RX, "measure": "since_last", "unit": "y"}}}, "the times are plain numbers"),
        ({"exposures": {"a": {**RX, "unit": "y"}}}, "unit has no use"),
        (
            {"exposures": {"a": {**RX, "measure": "sum", "value": "dose", "overlap": "carry"}}},
            "overlap needs the length",
        ),
        (
            {"exposures": {"a": {**RX, "measure": "sum", "value": "dose", "days": "NULL::INT"}}},
            "a.days is missing in 1 record",
        ),
        ({"exposures": {"a": {**RX, "date": "entry"}}}, "in place of table and codes"),
        ({"exposures": {"a": {"measure": "count"}}}, "table is missing"),
        ({"exposures": {"a": {"date": "entry", "measure": "duration", "days": "born"}}}, "subtract its start"),
        ({"exclude": [{"reason": "Young", "where": "index_age < 18"}]}, "eligible under .sampling. for a condition"),
        ({"models": {"m": {"formula": "index_date", "risk": {"times": 5, "profiles": {"index_date": 1}}}}}, "advances"),
        ({"formula": "x + history_*"}, r"Write all\('history_\*'\)"),
        ({"derived": {"[eligible]": "entry > 0"}}, "the same name as sampling.eligible"),
        ({"exposures": {"a": {"date": "borne"}}}, "Did you mean 'born'"),
        ({"exposures": {"a": {"date": "born"}}}, "a.date is in dates, but the cohort's times are in numbers"),
    ],
)
def test_invalid_settings_are_refused(tmp_path, keys, message):
    people = table("id entry exit event born \n 1 0 100 1 1950-01-01 \n 2 0 200 0 1950-01-01")
    with pytest.raises(ncc.InputError, match=message):
        run_with(people, table("id date code dose \n 1 5 A1 2"), tmp_path, **keys)


def test_follow_up_without_an_end_is_refused(tmp_path):
    people = PEOPLE.with_columns(exit=pl.when("event").then("exit").otherwise(date(9999, 12, 31)))
    with pytest.raises(ncc.InputError, match=r"some follow-up has no end\. Give the last day of the study as end"):
        run_on(people, tmp_path, None, {"controls": 1}, "index_follow_up")


def test_a_model_of_users_only_says_so(tmp_path):
    result = run_with(PEOPLE, RECORDS, tmp_path, None, {"controls": 2}, "since_last", exposures=measures())
    assert "compares only those who have one" in result.manifest["models"]["m"]["remarks"][0]


def test_an_error_in_a_condition_shows_the_users_own_sql(tmp_path):
    with pytest.raises(ncc.InputError, match=r"eligible = 'index_date >= 2010' cannot .* DATE '2010-01-31'"):
        run_on(PEOPLE, tmp_path, None, {"eligible": "index_date >= 2010"})


@pytest.mark.parametrize(
    ("sql", "warnings"),
    [
        ("sum / duration > 2", 1),
        ("coalesce(sum / duration, 0)", 1),
        ("sum / duration", 0),
        ("sum / nullif(duration, 0) > 2", 0),
        ("CASE WHEN duration > 0 THEN sum / duration > 2 END", 0),
    ],
)
def test_zero_over_zero_gives_a_warning_if_it_matters(tmp_path, sql, warnings):
    result = run_with(PEOPLE, RECORDS, tmp_path, None, {"controls": 2}, exposures=measures(), derived={"high": sql})
    assert codes(result).count("sql_nan") == warnings


@pytest.mark.parametrize("supplies", [[100 / 1.5] * 3, [66.3, 66.1, 67.6], [200 / 7] * 7])
def test_stockpiled_fractions_of_days_add_up(tmp_path, supplies):
    people = table("id entry exit event \n 1 2000-01-01 2000-07-19 1 \n 2 2000-01-01 2001-01-01 0")
    records = pl.DataFrame({"id": 1, "date": date(2000, 1, 1), "supply": supplies, "dose": 1.0})
    case = run_with(people, records, tmp_path, exposures=measures(overlap="carry")).sets.row(0, named=True)
    assert [case[name] for name in ("status", "episode", "since_stop", "sum")] == ["current", 200, 0, len(supplies)]


def test_time_in_follow_up_is_the_same_for_a_whole_set_on_that_scale(tmp_path):
    people = random_cohort(1, 400).with_columns(pl.col("entry", "exit") + pl.col("x") / 7)
    cohort = {"time_scale": "follow-up", "washout": 1 / 3}
    result = run_on(people, tmp_path, cohort, {"controls": 4}, "z + index_follow_up")
    assert result.sets.group_by("set_id").agg(pl.n_unique("index_follow_up"))["index_follow_up"].max() == 1
    assert result.estimates.filter(term="index_follow_up")["coef"].to_list() == [None, None]


def test_no_one_is_at_risk_on_the_day_in_which_their_washout_ends(tmp_path):
    cohort = {"washout": 2.5, "at_risk_on_entry": True}
    results = [run_on(PEOPLE, tmp_path, cohort | {"washout": days}, {"controls": 3}) for days in (2.5, 3)]
    assert_frame_equal(results[0].sets, results[1].sets)


def test_a_fraction_of_a_day_reaches_a_limit_exactly(tmp_path):
    people = table("id entry exit event \n 1 2000-01-01 2000-01-12 1 \n 2 2000-01-01 2001-01-01 0")
    records = pl.DataFrame({"id": 1, "date": date(2000, 1, 1), "supply": 2.7, "dose": 1.0})
    case = run_with(people, records, tmp_path, exposures=measures()).sets.row(0, named=True)
    assert (case["since_stop"], case["duration"]) == (8.3, 2.7)
