"""Exposures and derived values, against a plain loop over each member's records."""

from collections import defaultdict

import numpy as np
import plain
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import as_dates, members, random_cohort, random_records, removed, run_with, table

import nestedcc as ncc

RX = {"table": "rx"}
OWN_KEYS = {"any": {}, "count": {}, "sum": {"value": "dose"}, "last": {"value": "dose"}, "status": {"days": "supply"}}
PAIR = table("""
    id entry exit event
    1  0     100  1
    2  0     200  0
""")


def every_measure(window=None, lag=0, grace=0, recent=None, at="index"):
    shared = {**RX, "window": window, "lag": lag, "at": at}
    exposures = {name: {**shared, "measure": name, **specific} for name, specific in OWN_KEYS.items()}
    exposures["status"] |= {"grace": grace, "recent": recent}
    return {f"{name}_at_{at}": keys for name, keys in exposures.items()}


def by_person(records):
    grouped = defaultdict(list)
    for person, *record in records.select("id", pl.col("date").to_physical(), "dose", "supply").rows():
        grouped[person].append(tuple(record))
    return grouped


def index_dates(sets, people, time_scale):
    """Use the set's time alone, and not the index_date column."""
    zero = {"calendar": pl.lit(0), "age": pl.col("birth"), "follow-up": pl.col("entry")}[time_scale]
    joined = sets.join(people, left_on="person_id", right_on="id", maintain_order="left")
    return joined.select(pl.col("set_time").to_physical() + zero.to_physical()).to_series()


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    lag=st.integers(0, 4),
    length=st.none() | st.integers(1, 8),
    grace=st.integers(0, 2),
    recent=st.none() | st.integers(0, 3),
    time_scale=st.sampled_from(["calendar", "age", "follow-up"]),
    units=st.sampled_from(["dates", "whole numbers", "tenths"]),
    at_risk_on_entry=st.booleans(),
)
def test_every_measure_against_a_plain_loop(
    tmp_path_factory, seed, lag, length, grace, recent, time_scale, units, at_risk_on_entry
):
    people = random_cohort(seed, 80, span=10, dated=units == "dates")
    records = random_records(seed, people, each=5, span=20)
    window = None if length is None else lag + length
    lengths = {"window": window, "lag": lag, "grace": grace, "recent": recent}
    cohort = {"time_scale": time_scale, "birth": "birth", "at_risk_on_entry": at_risk_on_entry, "washout": 1}
    given_people, given_records, given_lengths = people, records, lengths
    if units == "tenths":
        # Doubles cannot hold these, so every boundary is met only to within rounding.
        given_people = people.with_columns(pl.col("birth", "entry", "exit") / 10 + 2000)
        given_records = records.with_columns(pl.col("date") / 10 + 2000, pl.col("supply") / 10)
        given_lengths, cohort["washout"] = {key: value and value / 10 for key, value in lengths.items()}, 0.1
    exposures = every_measure(**given_lengths) | every_measure(**given_lengths, at="entry")
    folder = tmp_path_factory.mktemp("study")
    sets = run_with(given_people, given_records, folder, cohort, {"controls": 8}, exposures=exposures).sets
    if units == "tenths":
        sets = sets.with_columns(((pl.col("set_time") - 2000 * (time_scale == "calendar")) * 10).round())

    records_of, entries = by_person(records), dict(people.select("id", pl.col("entry").to_physical() + 1).rows())
    times = {"index": index_dates(sets, people, time_scale), "entry": [entries[person] for person in sets["person_id"]]}
    for name, keys in exposures.items():
        expected = [
            plain.exposure(records_of[person], time, keys["measure"], **lengths)
            for person, time in zip(sets["person_id"], times[keys["at"]], strict=True)
        ]
        assert sets[name].to_list() == expected, name


@pytest.mark.parametrize(
    ("day", "counts", "status"),
    [
        (49, 0, "never"),
        (50, 1, "past"),
        (64, 1, "past"),
        (65, 1, "recent"),
        (74, 1, "recent"),
        (75, 1, "current"),
        (89, 1, "current"),
        (90, 0, "never"),
        (100, 0, "never"),
    ],
)
def test_a_record_on_each_boundary_day(tmp_path, day, counts, status):
    records = pl.DataFrame({"id": 1, "date": day, "dose": 2.5, "supply": 12})
    exposures = every_measure(window=50, lag=10, grace=3, recent=10)
    case = run_with(PAIR, records, tmp_path, exposures=exposures).sets.select(*exposures).row(0)
    assert case == (counts, counts, 2.5 * counts, 2.5 if counts else None, status)


@pytest.mark.slow
@pytest.mark.parametrize("time_scale", ["calendar", "age", "follow-up"])
@pytest.mark.parametrize("seed", range(3))
def test_records_on_or_after_an_index_date_change_nothing(tmp_path, time_scale, seed, any_chunks):
    people, random = random_cohort(seed, 150, dated=True), np.random.default_rng(seed)
    records = random_records(seed, people, each=8)
    exposures = every_measure(window=15, grace=2, recent=3) | every_measure(at="entry")

    def sets_with(records):
        cohort, derived = {"time_scale": time_scale, "birth": "birth"}, {"both": "sum_at_index * count_at_entry"}
        return run_with(people, records, tmp_path, cohort, {"controls": 3}, exposures=exposures, derived=derived).sets

    before = sets_with(records)
    # Each person's future begins on one of their index dates.
    horizon = before.sample(fraction=1, shuffle=True, seed=seed).unique("person_id", keep="first", maintain_order=True)
    horizon = horizon.select(id="person_id", horizon="index_date")
    past = records.join(horizon, "id").filter(pl.col("date") < pl.col("horizon"))
    future = pl.concat(
        horizon.with_columns(
            date=pl.col("horizon") + pl.duration(days=days), dose=random.normal(0, 1e9, len(horizon)), supply=500
        )
        for days in (0, 0, 1, 7)
    )
    after = sets_with(pl.concat([past, future], how="diagonal_relaxed"))
    unaffected = before.join(horizon, left_on="person_id", right_on="id", maintain_order="left")
    unaffected = unaffected["index_date"] <= unaffected["horizon"]
    assert_frame_equal(after.filter(unaffected), before.filter(unaffected), check_exact=True)
    assert not after.filter(~unaffected).equals(before.filter(~unaffected))


def test_a_sum_does_not_depend_on_records_outside_its_window(tmp_path):
    records = pl.DataFrame({"id": [1, 1, 1, 2, 2], "date": [1, 95, 96, 96, 95], "dose": [1e12, 0.1, 0.7, 0.4, 0.4]})
    exposures = {"total": {**RX, "measure": "sum", "value": "dose", "window": 10}}
    assert run_with(PAIR, records, tmp_path, exposures=exposures).sets["total"].to_list() == [0.8, 0.8]


def test_a_boundary_that_falls_on_time_zero(tmp_path):
    records = pl.DataFrame({"id": 1, "date": -0.4, "dose": 1, "supply": 0.1})
    sets = run_with(PAIR, records, tmp_path, exposures=every_measure(grace=0.3, at="entry")).sets
    assert sets["status_at_entry"][0] == "current"


@pytest.mark.parametrize("flag", [None, "cancelled"])
def test_a_column_that_is_missing_in_the_selected_records_keeps_its_type(tmp_path, flag):
    records = pl.DataFrame({"id": 1, "date": 5, "code": ["A", "B"], "flag": [None, flag], "dose": [None, 1.5]})
    chosen = {**RX, "codes": "A", "where": "flag IS NULL OR flag <> 'cancelled'"}
    exposures = {"total": {**chosen, "measure": "sum", "value": "coalesce(dose, '0.5')"}}
    assert run_with(PAIR, records, tmp_path, exposures=exposures).sets["total"][0] == 0.5


def test_without_a_cohort_fit_a_changed_reference_level_gives_a_warning(tmp_path, caplog):
    people = random_cohort(1).with_columns(pl.col("smoking").first().alias("group"))
    rare = people[0].with_columns(id=-1, entry=900, exit=901, event=False, group=pl.lit("a rare one"))
    records = people.select("id", date=pl.col("entry"), supply=pl.col("score"))
    keys = {"exposures": {"use": {**RX, "measure": "status", "days": "supply"}}, "compare": {"cohort": False}}
    result = run_with(
        pl.concat([people, rare], how="vertical_relaxed"), records, tmp_path, formula="use + group", **keys
    )
    assert result.manifest["models"]["m"]["references"] == ["use[past]", "group[a rare one]"]
    assert "no member's use is never" in caplog.text


def test_with_spells_the_baseline_is_the_first_time_at_risk(tmp_path):
    people = table("""
        id entry exit event
        1  0     5    0
        1  20    30   0
        1  40    100  1
        2  0     200  0
    """)
    records = pl.DataFrame({"id": 1, "date": [2, 15, 20, 35]})
    exposures = {"index": {**RX, "measure": "count"}, "baseline": {**RX, "measure": "count", "at": "entry"}}
    sets = run_with(people, records, tmp_path, {"start": 10}, exposures=exposures).sets
    assert sets.select("baseline", "index").row(0) == (2, 4)


@pytest.mark.parametrize("at_risk_on_entry", [False, True])
@pytest.mark.parametrize("ties", ["separate", "exclude", "pool"])
def test_matching_on_a_time_dependent_exposure(tmp_path, ties, at_risk_on_entry, any_chunks):
    people = random_cohort(2, 200, span=15)
    records = random_records(2, people, each=2, span=30)
    keys = {**RX, "measure": "status", "days": "supply", "window": 12}
    cohort, sampling = {"at_risk_on_entry": at_risk_on_entry}, {"controls": 2, "match": ["use", "sex"], "ties": ties}
    sets = run_with(people, records, tmp_path, cohort, sampling, exposures={"use": keys}).sets

    records_of, expected = by_person(records), []
    for time in sets["set_time"].unique().sort():
        then = [
            row
            | {
                "use": plain.exposure(records_of[row["id"]], time, **keys),
                "event": row["event"] and row["exit"] == time,
            }
            for row in people.to_dicts()
        ]
        drawn = plain.draw(then, 2, 1, ties, match=["use", "sex"], at_risk_on_entry=at_risk_on_entry)
        expected += [member[1:] for member in drawn]
    assert sets.select("person_id", "is_case", "draw", "set_time", "n_at_risk").rows() == expected
    assert sets.group_by("set_id").agg(pl.col("use").n_unique())["use"].max() == 1


def test_time_without_a_matching_value_is_left_out_and_counted(tmp_path):
    people = table("""
        id entry exit event
        1  0     10   1
        2  0     20   0
        3  0     20   0
        4  0     15   1
        5  0     20   0
    """)
    records = table("id date dose \n 1 2 5 \n 2 9 5 \n 3 10 5")
    exposures = {"level": {**RX, "measure": "last", "value": "dose"}}
    result = run_with(people, records, tmp_path, sampling={"match": "level"}, exposures=exposures)
    assert members(result.sets) == {1: [2]}
    assert removed(result) == {"Empty matching value at the time": (2, 1)}


def test_status_levels_keep_their_order_and_the_first_is_the_reference(tmp_path):
    people = random_cohort(1)
    exposures = {"use": {**RX, "measure": "status", "days": "supply", "recent": 5}}
    models = {"plain": {"formula": "use"}, "other": {"formula": "factor(use, ref='past')"}}
    for compare in (True, False):
        result = run_with(
            people, random_records(1, people), tmp_path, exposures=exposures, models=models, compare={"cohort": compare}
        )
        terms = result.estimates.filter(analysis="nested")["term"].str.strip_prefix("use")
        assert " ".join(terms) == "[past] [recent] [current] [never] [recent] [current]"
        assert result.sets["use"].dtype == pl.String


def test_a_level_that_does_not_exist_gives_a_warning(tmp_path, caplog):
    exposures = {"use": {**RX, "measure": "status", "default_days": 5}}
    run_with(PAIR, table("id date \n 1 5"), tmp_path, exposures=exposures, derived={"now": "use = 'Current'"})
    assert "use is never 'Current'. Did you mean 'current'?" in caplog.text


def test_missing_supplies_and_doses(tmp_path, caplog):
    records = table("id date dose supply \n 1 80 4 5 \n 1 90 - -")
    with pytest.raises(ncc.InputError, match=r"days is missing in 1 record.*default_days"):
        run_with(PAIR, records, tmp_path, exposures=every_measure())
    for default, status in ((10, "current"), (9, "past")):
        exposures = every_measure()
        exposures["status_at_index"]["default_days"] = default
        assert run_with(PAIR, records, tmp_path, exposures=exposures).sets.select(*exposures).row(0) == (
            1,
            2,
            4,
            4,
            status,
        )
    assert "exposures.sum_at_index.value is missing in 1 record" in caplog.text


def test_values_and_days_may_be_expressions(tmp_path):
    records = as_dates(table("id date until tablets mg \n 1 80 100 10 2.5 \n 2 80 99 1 1.0"), "date", "until")
    exposures = {
        "dose": {**RX, "measure": "sum", "value": "tablets * mg"},
        "use": {**RX, "measure": "status", "days": "until - date"},
    }
    sets = run_with(as_dates(PAIR, "entry", "exit"), records, tmp_path, exposures=exposures).sets
    assert sets.select("dose", "use").rows() == [(25, "current"), (1, "past")]


def test_windows_that_start_before_the_records_begin(tmp_path, caplog):
    people = table("""
        id seen entry exit event
        1  0    50    100  1
        2  39   50    200  0
        3  40   50    200  0
        4  41   50    200  0
    """)
    exposures = {"lately": {**RX, "window": 60}, "before": {**RX, "window": 10, "at": "entry"}, "ever": RX}
    rule = {"reason": "Earlier use", **RX, "window": 51}
    cohort = {"observed_from": "seen"}
    result = run_with(people, table("id date \n 1 300"), tmp_path, cohort, exposures=exposures, exclude=[rule])
    assert result.manifest["windows_before_records"] == {
        "exposures.lately": {"cases": 0, "controls": 1},
        "exposures.before": {"cases": 0, "controls": 1},
        "exclude[1]": {"cases": 1, "controls": 3},
    }
    assert "exposures.lately: the window reaches back" in caplog.text
    assert "0 of 1 case and 1 of 3 controls" in caplog.text
    with_washout = run_with(people, table("id date \n 1 300"), tmp_path, cohort | {"washout": 60}, exposures=exposures)
    assert with_washout.manifest["warnings"] == []


@pytest.mark.parametrize(
    ("definition", "leaks"), [("first IS NOT NULL", True), ("coalesce(first < entry, false)", False)]
)
def test_a_column_that_uses_future_information_gives_a_warning(tmp_path, definition, leaks):
    people = random_cohort(1)
    keys = {"dates": {"first": RX}, "columns": {"user": definition}}
    excluding = run_with(
        people, random_records(1, people), tmp_path, exclude=[{"reason": "a", "where": "user"}], **keys
    )
    assert any("after entry" in warning for warning in excluding.manifest["warnings"]) == leaks
    for heading in ("columns", "derived"):
        keys = {"dates": {"first": RX}, heading: {"user": definition}}
        result = run_with(people, random_records(1, people, each=1), tmp_path, formula="user", **keys)
        assert any("after the index date" in warning for warning in result.manifest["warnings"]) == leaks


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"exposures": {"a": {**RX, "window": "1y", "lag": "12m"}}}, "lag .* must be less than window"),
        ({"exposures": {"a": {**RX, "window": "1y"}}}, "applies to plain numbers"),
        ({"exposures": {"a": {**RX, "measure": "sum"}}}, "needs a column to summarize"),
        ({"exposures": {"a": {**RX, "value": "dose"}}}, "value has no use"),
        ({"exposures": {"a": {**RX, "grace": 3}}}, "grace has no use"),
        ({"exposures": {"a": {**RX, "measure": "status"}}}, "default_days"),
        ({"exposures": {"a": {**RX, "measure": "sum", "value": "code"}}}, "needs numbers.*'A1'"),
        ({"exposures": {"a": {**RX, "measure": "last", "value": "dos"}}}, "Did you mean 'dose'"),
        ({"exposures": {"a": {**RX, "measure": "status", "days": "-dose"}}}, "not a valid number of days"),
        ({"exposures": {"a": {**RX, "measure": "status", "days": "3m"}}}, "default_days = '3m'"),
        ({"exposures": {"a": {**RX, "where": "date > 0 + 1y"}}}, "would ignore the 'y'"),
        ({"exposures": RX}, r"heading with its name: \[exposures.NAME\]"),
        ({"exposures": {"a": {"table": "rxx"}}}, "Did you mean 'rx'"),
        ({"exposures": {"a": {**RX, "code": "A1"}}}, "Did you mean 'codes'"),
        ({"exposures": {"exit": RX}}, "has the same name as a column of the cohort"),
        ({"exposures": {"statin": RX}, "formula": "statn"}, "Did you mean 'statin'"),
        ({"exposures": {"a": RX}, "derived": {"a": "1"}}, "same name as an exposure"),
        ({"exposures": {"a": RX}, "exclude": [{"reason": "b", "where": "a = 1"}]}, "come before 'a'"),
        (
            {"exposures": {"a": {**RX, "measure": "status", "days": "dose"}}, "sampling": {"caliper": {"a": 1}}},
            "Put it in match",
        ),
        ({"derived": {"age": "set_time - entry"}}, "names the column 'set_time'"),
    ],
)
def test_invalid_exposure_settings_are_refused(tmp_path, keys, message):
    with pytest.raises(ncc.InputError, match=message):
        run_with(PAIR, table("id date code dose \n 1 5 A1 2"), tmp_path, **keys)
