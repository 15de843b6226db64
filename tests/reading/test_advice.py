"""Following the advice in an error or a warning about a file, word for word, solves the problem."""

import re
import shlex
import tomllib
from datetime import date

import duckdb
import polars as pl
import pytest
import saving
from support import DATA, diagnostics, nestedcc, random_cohort, random_records, run_on, stored, write_study

import nestedcc as ncc

_COHORT = random_cohort(4, 60, dated=True)
PEOPLE = _COHORT.select("id", "entry", "exit", "event", "x", "smoking", died=pl.lit(None, pl.Date))
RECORDS = random_records(4, _COHORT).select("id", "date", "dose")
# The first of the settings that a message offers.
SETTING = re.compile(r'\b(?:missing|date_format|decimal|encoding|sheet|overlaps|table) = (?:\{.*?\}|\[.*?\]|"[^"]*")')


def with_cells(column, *values):
    """Put these values in the first rows of a column."""
    cells = pl.Series([*values, *[None] * 500])
    return lambda frame: frame.with_columns(
        pl.coalesce(cells.head(frame.height), pl.col(column).cast(pl.String)).alias(column)
    )


def both(first, second):
    return lambda frame: second(first(frame))


def follow_advice(study, keys, attempts=6):
    """Run the study, and put each setting that an error suggests into `keys`, which is one of its tables."""
    for _ in range(attempts):
        try:
            return ncc.run(study)
        except ncc.InputError as error:
            keys |= tomllib.loads(SETTING.search(str(error))[0])
    pytest.fail(f"The advice leads in a circle: {keys}")


YEAR_292M = "292278994-08-17T07:12:55Z"
COHORTS = {
    "the largest Java time": (with_cells("died", "2030-01-01T10:00:00Z", YEAR_292M), {}),
    "no such day, at two times": (with_cells("died", "2030-01-31 10:00", "2010-02-30 10:00", "2010-02-30 11:00"), {}),
    "no such day, with the day first": (with_cells("died", "31/01/2030 10:00", "30/02/2010 11:00"), {}),
    "several words": (with_cells("died", "2030-01-01", "alive", "unknown", 'the "end"', "0"), {}),
    "words in two columns": (both(with_cells("died", "2030-01-01", "alive"), with_cells("exit", "open")), {}),
    "beside a list for the table": (with_cells("died", "2030-01-01", "alive", "lost"), {"missing": ["alive"]}),
    "beside another column's list": (with_cells("died", "2030-01-01", "alive"), {"missing": {"X": [-99]}}),
    "two-digit years in two columns": (
        lambda frame: frame.with_columns(pl.col("entry", "exit").dt.to_string("%d/%m/%y")),
        {},
    ),
    "either order": (with_cells("died", "01/02/2030"), {}),
    "either order, beside a column's format": (with_cells("died", "01/02/2030"), {"date_format": {"exit": "%Y-%m-%d"}}),
    "digits with the day first": (saving.dates_as("%d%m%Y"), {}),
    "day numbers": (saving.days_since(date(1899, 12, 30)), {}),
    "a repeated row": (lambda frame: pl.concat([frame, frame.tail(9)]), {}),
}


@pytest.mark.parametrize(("change", "keys"), COHORTS.values(), ids=COHORTS)
def test_the_settings_that_errors_about_a_cohort_suggest(tmp_path, change, keys):
    def study(path, **keys):
        cohort = {
            "path": tmp_path / path,
            "id": "id",
            "entry": "entry",
            "exit": ["exit", "died"],
            "end": date(2001, 1, 1),
        }
        return {"seed": 1, "cohort": cohort | {"event_date": "onset"} | keys, "sampling": {"controls": 2}}

    people = PEOPLE.with_columns(onset=pl.when("event").then("exit"))
    faulty = study(saving.text(change=change)(people, tmp_path / "faulty"), **keys)
    with pytest.raises(ncc.InputError):
        ncc.run(faulty)
    cases = follow_advice(faulty, faulty["cohort"]).sets.filter(is_case=1)
    expected = people.filter("event", pl.col("exit") > pl.col("entry"))
    assert sorted(cases.select("person_id", "index_date").rows()) == sorted(expected.select("id", "exit").rows())


@pytest.mark.parametrize("column", ["date", "coalesce(date, date)"])
@pytest.mark.parametrize("save", [saving.text, saving.parquet])
def test_the_settings_that_errors_about_records_suggest(tmp_path, save, column):
    path = tmp_path / save(change=with_cells("date", YEAR_292M, "unknown"))(RECORDS, tmp_path / "rx")
    cohort = stored(PEOPLE, tmp_path, "people", id="id", entry="entry", exit="exit", event="event")
    study = {"seed": 1, "cohort": cohort, "sampling": {"controls": 2}, "exposures": {"used": {"table": "rx"}}}
    study["tables"] = {"rx": {"path": path, "date": column}}
    assert follow_advice(study, study["tables"]["rx"]).manifest["tables"]["tables.rx"]["without_date"] == 2


def test_the_options_that_errors_on_the_command_line_suggest(tmp_path):
    sampling = 'design = "person-time"\ncontrols = 1'
    people = pl.DataFrame({"id": [1, 2], "entry": date(2010, 1, 1), "exit": date(2010, 1, 5), "event": [1, 0]})
    study = write_study(tmp_path, people, sampling=sampling)
    (tmp_path / "sets.csv").write_text("set_id,person_id,is_case,index_date\n1,1,1,05/01/2010\n1,2,0,03/01/2010\n")
    command = ["audit", study, "--sets", tmp_path / "sets.csv"]
    option = re.search(r'--[\w-]+ "[^"]*"', nestedcc(*command).stderr)[0]
    assert nestedcc(*command, *shlex.split(option)).exit_code == 0


@pytest.mark.parametrize("odd", ["never.", "\uff4e\uff45\uff56\uff45\uff52", "ne\u200bver", "'never'", "Ne ver"])
def test_the_sql_that_a_warning_about_similar_levels_suggests(tmp_path, odd):
    people = with_cells("smoking", odd)(PEOPLE)
    [warning] = diagnostics(run_on(people, tmp_path, formula="smoking"), "similar_values")
    columns = tomllib.loads("smoking = " + re.search(r'as (".*")\.$', warning)[1])
    result = run_on(people, tmp_path, formula="smoking", columns=columns)
    assert (result.sets["smoking"].n_unique(), result.manifest["warnings"]) == (3, [])


def test_levels_that_differ_by_a_sign_are_not_similar(tmp_path):
    people = PEOPLE.with_columns(group=pl.Series(["A+", "A-", "<5", ">5", "1.5 m", "15 m"] * 10))
    assert diagnostics(run_on(people, tmp_path, formula="group"), "similar_values") == []


def test_the_table_of_a_database_can_be_chosen_on_the_command_line(tmp_path):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        for name in ("pairs", "other"):
            connection.from_arrow(pl.read_csv(DATA / "infert.csv").to_arrow()).create(name)
    command = ["fit", tmp_path / "a.duckdb", "--case", "case", "--set", "stratum", "--formula", "induced"]
    assert "--table: other, pairs" in nestedcc(*command).stderr
    assert nestedcc(*command, "--table", "pairs").exit_code == 0
