"""Descendants of OMOP concepts, ATLAS concept sets, and init on a CDM."""

import json
import shutil
import sqlite3
from contextlib import closing

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ROOT, codes, diagnostics, nestedcc, random_cohort, run_on, stored

import nestedcc as ncc

PEOPLE = random_cohort(1, 60)
# 1 is above 2 and 5, 2 is above 3 and 4, and 6 stands alone.
PAIRS = [(k, k) for k in range(1, 7)] + [(1, 2), (1, 3), (1, 4), (1, 5), (2, 3), (2, 4)]
ANCESTORS = pl.DataFrame(PAIRS, ["ANCESTOR_CONCEPT_ID", "DESCENDANT_CONCEPT_ID"], orient="row")
RECORDS = (
    PEOPLE.select("id", date=-1)
    .join(pl.DataFrame({"concept_id": range(1, 7)}), how="cross")
    .with_columns(bit=2 ** pl.col("concept_id"))
)


def selected(folder, run=None, **keys):
    """The concepts that an exposure selects, and its run."""
    ANCESTORS.write_csv(folder / "CONCEPT_ANCESTOR.csv", separator="\t")
    table = stored(
        RECORDS, folder, "rx", date="date", code="concept_id", ancestors={"path": folder / "CONCEPT_ANCESTOR.csv"}
    )
    exposures = {"bits": {"table": "rx", "measure": "sum", "value": "bit", **keys}}
    result = run_on(PEOPLE, folder, None, {"controls": 1}, tables={"rx": table}, exposures=exposures)
    result = run(result.manifest["study"]) if run else result
    return [k for k in range(1, 7) if int(result.sets["bits"][0]) & 2**k], result


@pytest.mark.parametrize(
    ("keys", "concepts"),
    [
        ({"codes": [2, 6]}, [2, 6]),
        ({"codes": [2, 6], "descendants": True}, [2, 3, 4, 6]),
        ({"codes": 1, "except": 2, "descendants": True}, [1, 5]),
    ],
)
def test_descendants(tmp_path, in_shards, keys, concepts):
    found, result = selected(tmp_path, in_shards, **keys)
    assert (found, codes(result)) == (concepts, [])
    assert any("ANCESTOR" in name for name in result.manifest["inputs"]) == ("descendants" in keys)


@pytest.mark.parametrize(
    ("items", "concepts"),
    [
        ([(1, False, True), (2, True, False)], [1, 3, 4, 5]),
        ([(1, False, True), (2, True, True), (3, False, False), (6, False, False)], [1, 5, 6]),
        ([(2, False, False)], [2]),
    ],
)
@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_a_concept_set_expression(tmp_path, items, concepts, suffix):
    rows = [{"concept": {"CONCEPT_ID": k}, "isExcluded": out, "includeDescendants": below} for k, out, below in items]
    lines = ["Concept Set ID,Concept ID,Exclude,Descendants", *(f"7,{k},{out},{below}" for k, out, below in items)]
    (tmp_path / f"set.{suffix}").write_text(json.dumps({"items": rows}) if suffix == "json" else "\n".join(lines))
    found, result = selected(tmp_path, codes=tmp_path / f"set.{suffix}")
    assert (found, codes(result)) == (concepts, [])


def test_concepts_that_cannot_be_looked_up(tmp_path):
    assert (
        "lacks 1 concept (for example, 99)"
        in diagnostics(selected(tmp_path, codes=[2, 99], descendants=True)[1], "concept_set")[0]
    )
    (tmp_path / "set.csv").write_text("Concept ID,Descendants,Mapped\n2,true,true\n")
    assert codes(selected(tmp_path, codes=tmp_path / "set.csv")[1]) == ["concept_set"]
    with pytest.raises(ncc.InputError, match="says for itself whose descendants count"):
        selected(tmp_path, codes=tmp_path / "set.csv", descendants=True)
    with pytest.raises(ncc.InputError, match=r"descendants of '2\*', which is not a concept id"):
        selected(tmp_path, codes="2*", descendants=True)
    tables = {"rx": {"path": "rx.csv", "date": "date", "code": "code"}}
    with pytest.raises(ncc.InputError, match="names no hierarchy"):
        run_on(PEOPLE, tmp_path, tables=tables, exposures={"a": {"table": "rx", "codes": 2, "descendants": True}})


def save_cdm(folder, kind):
    cdm = shutil.copytree(ROOT / "configs/data/omop", folder / "cdm")
    pairs = [(21603933, drug) for drug in (19078461, 19019979, 1115171)] + [(439777, 439777)]
    pl.DataFrame(pairs, ANCESTORS.columns, orient="row").write_csv(cdm / "CONCEPT_ANCESTOR.csv")
    (cdm / "README.md").write_text("An extract.")
    if kind == "folder":
        return cdm
    with closing((duckdb if kind == "duckdb" else sqlite3).connect(folder / f"data.{kind}")) as database:
        schema = "cdm." * (kind == "duckdb")
        if schema:
            database.execute("CREATE SCHEMA cdm")
        for file in cdm.glob("*.csv"):
            frame = pl.read_csv(file, infer_schema=False)
            database.execute(
                f"CREATE TABLE {schema}{file.stem} ({', '.join(f'{name} TEXT' for name in frame.columns)})"
            )
            if schema:
                database.execute(f"CREATE OR REPLACE TABLE cdm.{file.stem} AS FROM read_csv(?)", [str(file)])
            else:
                database.executemany(f"INSERT INTO {file.stem} VALUES ({', '.join('?' * frame.width)})", frame.rows())
        database.commit()
    return folder / f"data.{kind}"


@pytest.mark.parametrize("kind", ["folder", "duckdb", "sqlite"])
def test_init_writes_a_study_that_needs_only_its_concept_ids(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "studies/anaemia.toml"
    assert "Complete the lines marked FILL IN" in nestedcc("init", save_cdm(tmp_path, kind).name, "--out", file).output
    with pytest.raises(ncc.InputError, match=r"outcome.codes: the list is empty"):
        ncc.run(file)
    file.write_text(
        file.read_text().replace("codes = []", "codes = [439777]", 1).replace("codes = []", "codes = [21603933]")
    )
    result = ncc.run(file)
    keys = ncc.Study.read(ROOT / "configs/omop.toml").model_dump()
    keys["cohort"]["time_scale"], keys["seed"], keys["sampling"]["caliper"] = "calendar", 1, {"born": "1y"}
    keys["exposures"], keys["models"] = {"exposed": keys["exposures"]["nsaids"] | {"measure": "any"}}, {}
    monkeypatch.chdir(ROOT / "configs")
    assert_frame_equal(result.sets, ncc.run(keys).sets)
