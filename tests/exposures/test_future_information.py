"""Variables and exclusions that depend on a person's future are found, with exact counts, and sound ones are not."""

import json
import re
import tomllib

import polars as pl
import pytest
from support import DATA, ROOT, codes, diagnostics, nestedcc, random_cohort, real_study, run_on, stored

import nestedcc as ncc

R = json.loads((ROOT / "tests/reference/answers.json").read_text())["misleading"]
DIABETES = pl.read_csv(DATA / "DMlate.csv")
EVER = real_study("DMlate", None, "insulin", columns={"insulin": "doins IS NOT NULL"})

NUMBERED = random_cohort(2, 600, span=400).filter(pl.col("exit") > pl.col("entry"))
# A third start a drug at a time that does not depend on their exit, which is recorded if they are still followed.
_START = pl.col("entry") + pl.col("id") * 7 % 400 + 1
NUMBERED = NUMBERED.with_columns(drug=pl.when((pl.col("id") % 3 == 0) & (pl.col("exit") > _START)).then(_START))
NUMBERED = NUMBERED.with_columns(wait=pl.col("drug") - pl.col("entry"), days=pl.col("exit") - pl.col("entry"))
DATED = NUMBERED.with_columns(pl.col("birth", "entry", "exit", "drug").cast(pl.Date))


def test_ever_use_of_insulin_is_counted_and_the_advice_gives_rs_time_dependent_estimate(in_shards):
    result = ncc.run(EVER)
    (message,) = diagnostics(result, "future_information")
    members = result.sets.join(DIABETES, left_on="person_id", right_on="id")
    later = members.filter(pl.col("doins") - pl.col("dobth") > pl.col("set_time") + 1e-9)
    assert f"for 0 of {members['is_case'].sum():,} cases and {len(later):,} of" in message
    assert diagnostics(in_shards(EVER), "future_information") == [message]

    added = re.findall(r"add (\[\S+\]) with (.*?), and use", message)
    advice = tomllib.loads("\n".join(heading + "\n" + re.sub(", | and ", "\n", keys) for heading, keys in added))
    fixed = ncc.run(real_study("DMlate", None, "had_doins", **advice))
    assert codes(fixed) == []
    assert fixed.estimates.filter(analysis="cohort")["coef"].to_list() == pytest.approx(R["insulin"]["coef"], rel=1e-6)


@pytest.mark.parametrize(
    ("people", "cohort", "definition", "column"),
    [
        (DATED, {}, "drug IS NOT NULL", "drug"),
        (DATED, {"time_scale": "age", "birth": "birth"}, "coalesce(year(drug), 0)", "drug"),
        (DATED, {}, "wait IS NOT NULL", "wait"),
        (DATED, {}, "days", "days"),
        (DATED, {}, "exit - entry > 100", "exit"),
        (DATED, {}, "event AND z = 1 OR x > 0", "event"),
        (DATED.with_columns(pl.col("drug").fill_null(pl.date(9999, 12, 31))), {}, "year(drug) < 9999", "drug"),
        (DATED.with_columns(pl.col("drug").cast(pl.String)), {}, "drug IS NOT NULL", "drug"),
        (DATED, {"entry": [], "exit": "length"}, "drug IS NOT NULL", "drug"),
        (DATED.with_columns(pl.col("drug").cast(pl.String)).sort("drug"), {}, "drug IS NOT NULL", "drug"),
        (DATED.with_columns(pl.col("drug").dt.strftime("%Y%m%d").cast(pl.Int32)), {}, "drug IS NOT NULL", "drug"),
        (
            DATED.with_columns(drug=pl.col("drug").dt.year() + pl.col("drug").dt.ordinal_day() / 365),
            {},
            "drug > 0 IS TRUE",
            "drug",
        ),
        (DATED.with_columns(pl.col("drug").fill_null(pl.date(1900, 1, 1))), {}, "year(drug) > 1900", "drug"),
        (DATED.with_columns(pl.col("wait").fill_null(99999)), {}, "wait < 99999", "wait"),
        (DATED.with_columns(wait=pl.col("drug") - pl.col("entry")), {}, "wait IS NOT NULL", "wait"),
        (NUMBERED, {}, "drug IS NOT NULL", "drug"),
        (NUMBERED, {"entry": [], "exit": "days"}, "wait IS NOT NULL", "wait"),
        (NUMBERED, {"exit": "in_years"}, "wait IS NOT NULL", "wait"),
        (NUMBERED.with_columns(drug=pl.col("id") % 700), {}, "drug < exit", "drug"),
    ],
)
def test_each_way_of_writing_a_later_time(tmp_path, people, cohort, definition, column):
    exits = {"length": "exit - entry", "in_years": "entry + days / 365.25"}
    columns = {name: sql for name, sql in exits.items() if name == cohort.get("exit")}
    result = run_on(people, tmp_path, cohort, {"controls": 2}, "v", columns=columns | {"v": definition})
    (message,) = diagnostics(result, "future_information")
    assert f"'v' depends on values of {column!r}" in message


@pytest.mark.parametrize(
    "sampling", [{"match": "v"}, {"caliper": {"days": 50}}, {"design": "cumulative", "match": "v"}]
)
def test_matching_on_the_future(tmp_path, sampling):
    result = run_on(DATED, tmp_path, None, {"controls": 2, **sampling}, columns={"v": "drug IS NULL"})
    assert len(diagnostics(result, "future_information")) == 1


def test_a_joined_column_in_a_derived_value_can_be_made_an_exposure_as_advised(tmp_path):
    join = [stored(DATED.select("id", "drug"), tmp_path, "drugs")]
    result = run_on(DATED.drop("drug"), tmp_path, {"join": join}, {"controls": 2}, "v", derived={"v": "drug IS NULL"})
    assert 'add [exposures.had_drug] with date = "drug"' in diagnostics(result, "future_information")[0]
    fixed = run_on(
        DATED.drop("drug"), tmp_path, {"join": join}, {"controls": 2}, exposures={"had_drug": {"date": "drug"}}
    )
    members = fixed.sets.join(DATED, left_on="person_id", right_on="id")
    assert members["had_drug"].to_list() == (members["drug"] < members["index_date"]).fill_null(False).to_list()
    assert codes(fixed) == []


@pytest.mark.parametrize(
    ("where", "affected"),
    [
        ("drug IS NULL", pl.col("drug").is_not_null()),
        ("drug IS NOT NULL", pl.col("drug").is_not_null()),
        ("exit - entry < 50", pl.col("days") < 50),
        ("days > 390", pl.col("days") > 390),
        ("event AND z = 1", pl.col("event") & (pl.col("z") == 1)),
    ],
)
def test_an_exclusion_by_the_future_is_counted(tmp_path, where, affected):
    result = run_on(DATED, tmp_path, None, {"controls": 1}, exclude=[{"reason": "r", "where": where}])
    assert f"for {len(DATED.filter(affected))} people" in diagnostics(result, "future_information")[0]


@pytest.mark.parametrize("people", [DATED, NUMBERED], ids=["dates", "numbers"])
def test_what_is_known_at_entry_gives_no_warning(tmp_path, people):
    columns = {"before": "coalesce(drug <= entry + 50, false)", "age": "entry - birth"}
    conditions = ["exit IS NULL", "exit <= entry + 50", "drug < entry", "event IS NULL", "bmi > 29"]
    exclude = [{"reason": where, "where": where} for where in conditions]
    keys = {"columns": columns, "exclude": exclude}
    assert codes(run_on(people, tmp_path, {"washout": 50}, {"controls": 2}, "before + age + bmi + score", **keys)) == []


@pytest.mark.parametrize("otherwise", ["'none'", "NULL", "if(id % 40 = 0, 'a', 'none')"])
def test_a_value_that_only_cases_have(tmp_path, otherwise):
    columns = {"histology": f"if(marked, if(id % 2 = 0, 'a', 'b'), {otherwise})"}
    people = DATED.with_columns(marked="event")
    result = run_on(people, tmp_path, None, {"controls": 4}, "z:histology", columns=columns)
    (message,) = diagnostics(result, "case_only_value")
    assert f"'histology' is recorded almost only for people who become cases: for {DATED['event'].sum()} of" in message


def test_an_exclusion_by_a_value_that_only_cases_have(tmp_path):
    people = DATED.with_columns(grade=pl.when("event").then("score"))
    result = run_on(people, tmp_path, None, {"controls": 1}, exclude=[{"reason": "r", "where": "grade >= 3"}])
    assert f"excludes {(people['grade'] >= 3).sum()} people" in diagnostics(result, "case_only_value")[0]


def test_sql_that_refuses_a_missing_value_still_runs(tmp_path):
    strict = "if(treated AND drug IS NULL, error('no date'), drug IS NULL)"
    people = DATED.with_columns(treated=pl.col("drug").is_not_null())
    keys = {"columns": {"v": strict}, "exclude": [{"reason": "r", "where": "v AND score = 1"}]}
    assert codes(run_on(people, tmp_path, None, {"controls": 2}, "v", **keys)) == ["future_information"] * 2


def test_the_advice_suits_the_column(tmp_path):
    result = ncc.run(real_study("rotterdam", None, "recurred", columns={"recurred": "rtime < dtime"}))
    assert "a where that selects only those who had the event" in diagnostics(result, "future_information")[0]
    result = run_on(DATED, tmp_path, None, {"controls": 1}, "days")
    assert "Do not adjust for it" in diagnostics(result, "future_information")[0]


def test_a_baseline_visit_just_after_entry_gives_no_warning(tmp_path):
    people = DIABETES.with_columns(visit=pl.col("dodm") + 0.004, entry="dodm", exit="dox", event_date="dodth")
    assert codes(run_on(people, tmp_path, None, {"controls": 1}, "age", columns={"age": "visit - dobth"})) == []


def test_matching_on_a_value_that_only_cases_have(tmp_path):
    people = DATED.with_columns(site=pl.when("event").then("sex").otherwise(pl.lit("none")))
    assert "Matching on site" in diagnostics(run_on(people, tmp_path, None, {"match": "site"}), "case_only_value")[0]


@pytest.mark.parametrize(
    ("people", "later"),
    [
        (DIABETES.with_columns(z=pl.col("id") % 3), ["dooad", "doins"]),
        (
            DATED.select(
                "id", "entry", "exit", "event", "drug", "wait", treated=pl.col("drug").is_not_null(), z="z"
            ).with_columns(dose=pl.when("treated").then(pl.col("id") % 5), stage=pl.when("event").then(2).otherwise(0)),
            ["wait", "treated", "dose", "stage"],
        ),
    ],
)
def test_init_proposes_nothing_from_after_entry(tmp_path, people, later):
    people.write_csv(tmp_path / "a.csv")
    assert nestedcc("init", tmp_path / "a.csv", "--out", tmp_path / "a.toml").exit_code == 0
    text = (tmp_path / "a.toml").read_text(encoding="utf-8")
    assert f"NOT KNOWN AT ENTRY, it seems: {', '.join(later)}." in text
    assert "# Available columns: z\n" in text
    assert codes(ncc.run(tmp_path / "a.toml")) == []
