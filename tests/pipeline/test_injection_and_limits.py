"""Test that a study file and its data are never run as code, and that a request beyond a limit is refused."""

import csv
import tomllib
from contextlib import suppress

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import draw, members, nestedcc, random_cohort, random_records, run_on, run_with, write_study

import nestedcc as ncc
from nestedcc.models import model_matrix

COHORT = random_cohort(1, people=120)
ODD_NAMES = [
    "it's",
    'say "x"',
    "x y",
    "ålder",
    "x[1]",
    "x); DROP TABLE given; --",
    "weight",
    "set_id",
    "select",
    "{0}%s",
]


@pytest.mark.parametrize(
    "text",
    [
        "(SELECT content FROM read_text('{secret}'))",
        "x IN (FROM read_csv('{secret}'))",
        "read_text('{secret}')",
        "1; COPY (SELECT 1) TO '{target}'",
        "1) AS a; COPY (SELECT 1) TO '{target}'; SELECT (1",
        "1 FROM '{secret}'",
        "getenv('HOME')",
        "current_setting('home_directory')",
    ],
)
def test_sql_cannot_access_files(tmp_path, text):
    (tmp_path / "secret.csv").write_text("a\n1\n")
    text = text.format(secret=tmp_path / "secret.csv", target=tmp_path / "written.csv")
    with pytest.raises(ncc.InputError):
        run_on(COHORT, tmp_path, columns={"new": text}, formula="new")
    assert not (tmp_path / "written.csv").exists()


def test_a_formula_runs_no_code(tmp_path):
    with pytest.raises(ncc.InputError, match="not a function of formulas"):
        run_on(COHORT, tmp_path, formula=f"open('{tmp_path / 'written'}', 'w')")
    assert not (tmp_path / "written").exists()


@pytest.mark.parametrize("name", ODD_NAMES)
def test_odd_names_of_columns_and_odd_codes_work(tmp_path, name):
    def run(name, code):
        records = random_records(1, COHORT).with_columns(pl.col("code").replace("A1", code)).rename({"dose": name})
        COHORT.rename({"x": name, "sex": f"{name} 2"}).write_csv(tmp_path / "people.csv")
        quoted = '"' + name.replace('"', '""') + '"'
        keys = {
            "exposures": {f"{name} 3": {"table": "rx", "codes": [code], "measure": "sum", "value": name}},
            "exclude": [{"reason": name, "where": f"{quoted} > 1.5"}],
        }
        sampling, formula = {"controls": 2, "match": f"{name} 2"}, f"`{name}` + `{name} 3`"
        return run_with(COHORT, records, tmp_path, {"path": tmp_path / "people.csv"}, sampling, formula, **keys)

    odd, plain = run(name, name), run("x", "A1")
    assert odd.manifest["draw_sha256"] == plain.manifest["draw_sha256"]
    assert odd.estimates["coef"].to_list() == plain.estimates["coef"].to_list()


def test_a_glob_in_a_folder_with_an_odd_name(tmp_path):
    folder = tmp_path / "it's [2020] é"
    folder.mkdir()
    COHORT.write_csv(folder / "a.csv")
    assert members(draw(folder / "*.csv", controls=1)) == members(draw(COHORT, controls=1))


def test_no_cell_of_a_written_table_is_a_formula(tmp_path):
    frame = COHORT.with_columns(pl.format("={}", "id").alias("id")).rename({"x": "@x;=1+1"})
    more = '[[exclude]]\nreason = "-a;+b"\nwhere = "z = 1"\n[models."=m"]\nformula = "`@x;=1+1`"'
    study = write_study(tmp_path, frame, more=more)
    for command in ("sample", "run"):
        assert nestedcc(command, study, "--out", tmp_path / "run").exit_code == 0
    for name in ("attrition", "estimates", "pull_list"):
        lines = (tmp_path / "run" / f"{name}.csv").read_text(encoding="utf-8").splitlines()
        for cell in (cell for separator in ",;" for row in csv.reader(lines, delimiter=separator) for cell in row):
            assert not cell.startswith(("=", "+", "@", "-a"))
    stored = ncc.load(tmp_path / "run")
    assert stored.estimates.row(0)[:3] == ("=m", "nested", "@x;=1+1")
    assert "-a;+b" in stored.attrition["reason"]


def test_too_many_members_are_refused_before_they_are_listed():
    frame = pl.DataFrame({"id": range(20_000), "entry": 0, "exit": 1, "event": 1})
    with pytest.raises(ncc.InputError, match="would list 400,000,000 members, and the limit is 100,000,000"):
        draw(frame, controls="all")


def test_too_large_a_model_is_refused_before_its_matrix_is_built(tmp_path, monkeypatch):
    with pytest.raises(ncc.InputError, match="levels, and a model may have 2,000 columns"):
        run_on(random_cohort(1, people=2_500), tmp_path, sampling={"controls": 1}, formula="factor(id)")
    monkeypatch.setattr(model_matrix, "MAX_VALUES", 500)
    with pytest.raises(ncc.InputError, match=r"has 5 columns for \d+ rows, and the limit is 500 values"):
        run_on(COHORT, tmp_path, sampling={"controls": 1}, formula="factor(score)")


SMALLEST = 'seed = 1\n[cohort]\npath = "a.csv"\nid = "id"\nexit = "t"\nevent = "e"\n[sampling]\ncontrols = 1'
VALUES = st.recursive(
    st.text(max_size=5) | st.integers() | st.just(10**400) | st.floats() | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)


@given(
    st.sampled_from(["encoding", "separator", "decimal", "sheet", "date_format", "missing", "washout", "start"]), VALUES
)
def test_any_value_of_a_key_is_taken_or_an_input_error(key, value):
    keys = tomllib.loads(SMALLEST)
    keys["cohort"][key] = value
    with suppress(ncc.InputError):
        study = ncc.Study(**keys)
        assert ncc.Study(**study.model_dump(mode="json")) == study
