"""Folders that are more than a set of files: Delta tables, other table formats, and the output of unfinished jobs."""

import json
import os
import sqlite3
import sys
from contextlib import closing
from datetime import date

import deltalake
import polars as pl
import pytest
from sharded import PEOPLE, assert_same_run, plain_study
from support import nestedcc, read_file

import nestedcc as ncc

ROWS = pl.DataFrame({"id": [1, 2, 3, 4], "site": ["007", "a b/c", "007", None], "day": date(2010, 1, 31)})


def write(folder, frame, **options):
    deltalake.write_deltalake(folder, frame.to_arrow(), **options)


def edit_log(folder, edit):
    """Change the actions of a table's first commit."""
    log = folder / "_delta_log" / f"{0:020}.json"
    log.write_text("\n".join(json.dumps(edit(json.loads(line))) for line in log.read_text().splitlines()))


def test_only_the_live_rows_of_a_delta_table_are_read(tmp_path):
    folder = tmp_path / "my table"
    write(folder, ROWS, partition_by=["site", "day"])
    deltalake.DeltaTable(folder).delete("id = 3")
    deltalake.DeltaTable(folder).create_checkpoint()
    write(
        folder, later := ROWS.head(1).with_columns(id=pl.lit(5, pl.Int64), dose=2.5), mode="append", schema_mode="merge"
    )
    ROWS.write_parquet(folder / "part-of-a-failed-job.parquet")
    expected = pl.concat([ROWS.filter(pl.col("id") != 3), later], how="diagonal")
    assert read_file(folder).sort("id").equals(expected)
    assert read_file(folder / "site=007").sort("id")["id"].to_list() == [1, 5]
    if os.name != "nt":
        (tmp_path / "link").symlink_to(folder / "site=007")
        assert read_file(tmp_path / "link").sort("id")["id"].to_list() == [1, 5]
    assert (
        ncc.sample(folder / "**/*.parquet", id="id", exit="id", event="true", controls=1, seed=1)[
            "person_id"
        ].n_unique()
        == 4
    )


def test_a_delta_table_gives_the_same_run_in_shards_and_verify_notices_a_new_version(tmp_path, in_shards):
    expected = ncc.run(study := plain_study(tmp_path))
    for _ in range(2):
        write(tmp_path / "table", PEOPLE, mode="overwrite", partition_by="sex")
    study["cohort"]["path"] = tmp_path / "table"
    assert_same_run(in_shards(study), whole := ncc.run(study, tmp_path / "run"))
    assert whole.sets.equals(expected.sets)
    assert (len(whole.manifest["inputs"]), whole.manifest["reading"]["cohort"]["files"][0]["delta_version"]) == (2, 1)
    assert nestedcc("verify", tmp_path / "run").exit_code == 0
    deltalake.DeltaTable(tmp_path / "table").delete("sex = 'F'")
    assert "is no longer part of its table" in nestedcc("verify", tmp_path / "run").stdout


@pytest.mark.parametrize("feature", ["deletionVectors", "columnMapping", "aFutureFeature"])
def test_a_delta_feature_that_changes_the_rows_is_refused_by_name(tmp_path, feature):
    def edit(action):
        if "protocol" in action:
            action["protocol"] = {"minReaderVersion": 3, "minWriterVersion": 7}
            action["protocol"] |= dict.fromkeys(["readerFeatures", "writerFeatures"], [feature])  # noqa: RUF024
        if "metaData" in action and feature == "columnMapping":
            schema = json.loads(action["metaData"]["schemaString"])
            for k, field in enumerate(schema["fields"], 1):
                field["metadata"] = {"delta.columnMapping.id": k, "delta.columnMapping.physicalName": f"col-{k}"}
            action["metaData"] |= {
                "schemaString": json.dumps(schema),
                "configuration": {"delta.columnMapping.mode": "name"},
            }
        if "add" in action and feature == "deletionVectors":
            vector = {"storageType": "u", "pathOrInlineDv": "vBn[lx{q8@P<9BNH/isA", "offset": 1, "sizeInBytes": 36}
            action["add"]["deletionVector"] = vector | {"cardinality": 2}
        return action

    write(tmp_path / "table", ROWS)
    edit_log(tmp_path / "table", edit)
    names = {"deletionVectors": "deletion vectors", "columnMapping": "column mapping"}
    with pytest.raises(ncc.InputError, match=names.get(feature, feature)):
        read_file(tmp_path / "table")


def test_deletion_vectors_may_be_enabled_if_there_are_none(tmp_path):
    write(tmp_path / "table", ROWS, configuration={"delta.enableDeletionVectors": "true"})
    assert read_file(tmp_path / "table").equals(ROWS)


def test_a_delta_table_needs_its_extra_and_all_its_files(tmp_path, monkeypatch):
    write(tmp_path / "table", ROWS, partition_by="site")
    next((tmp_path / "table/site=007").iterdir()).unlink()
    with pytest.raises(ncc.InputError, match=r"needs .*site=007.*which is missing"):
        read_file(tmp_path / "table")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ncc.InputError, match=r"is a Delta table.*pip install \"\.\[delta\]\""):
        read_file(tmp_path / "table")


@pytest.mark.parametrize("path", ["table", "table/data", "table/data/*.parquet"])
@pytest.mark.parametrize(
    ("marker", "message"),
    [
        ("metadata/00001-5a3f.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "Spark streaming"),
        ("data/_temporary/0/part-1.parquet", r"uncommitted files \(_temporary"),
        ("data/part-1.parquet._COPYING_", "uncommitted"),
        ("data/_started_17", "uncommitted"),
        ("data/_committed_18", "still holds part-0.parquet"),
    ],
)
def test_other_table_formats_and_unfinished_jobs_are_refused_by_name(tmp_path, path, marker, message):
    (tmp_path / "table/data").mkdir(parents=True)
    ROWS.write_parquet(tmp_path / "table/data/part-0.parquet")
    (file := tmp_path / "table" / marker).parent.mkdir(parents=True, exist_ok=True)
    file.write_text('{"added": [], "removed": ["part-0.parquet"]}')
    with pytest.raises(ncc.InputError, match=message):
        ncc.clogit(tmp_path / path, "id")


def test_a_finished_job_is_read_and_a_glob_may_not_reach_its_leftovers(tmp_path):
    (tmp_path / "table/_temporary").mkdir(parents=True)
    for name in ("part-0.parquet", "_temporary/part-0.parquet"):
        ROWS.write_parquet(tmp_path / "table" / name)
    for name in ("_SUCCESS", "_started_1", "_committed_1"):
        (tmp_path / "table" / name).touch()
    assert read_file(tmp_path / "table").equals(ROWS)
    with pytest.raises(ncc.InputError, match="uncommitted"):
        ncc.clogit(tmp_path / "table/**/*.parquet", "id")


def test_a_folder_of_files_without_extensions(tmp_path, caplog):
    (tmp_path / "table").mkdir()
    (tmp_path / "table/README.txt").write_text("Two parts.\nMade by the registry, in 2020.\n")
    for k in range(2):
        ROWS.drop("site").write_csv(tmp_path / f"table/part-0000{k}")
    assert read_file(tmp_path / "table").height == 8
    assert not caplog.text
    ROWS.write_csv(tmp_path / "table/first.csv")
    assert read_file(tmp_path / "table").height == 4
    assert caplog.text.count("looks like a data file, but is not read") == 2


def test_reference_rates_in_sqlite_keep_their_groups(tmp_path):
    rates = pl.DataFrame({"sex": ["M", "M", "F", "F"], "age": [0, 50] * 2, "rate": [0.01, 0.02, 0.03, 0.04]})
    with closing(sqlite3.connect(tmp_path / "rates.db")) as connection, connection:
        connection.execute("CREATE TABLE rates (sex TEXT, age INTEGER, rate REAL, PRIMARY KEY (sex, age))")
        connection.executemany("INSERT INTO rates VALUES (?, ?, ?)", rates.rows())
    people = pl.DataFrame({"sex": ["F", "M"], "birth": 0, "entry": [40, 10], "exit": [60, 20], "event": [1, 0]})
    keys = {"entry": "entry", "exit": "exit", "event": "event", "birth": "birth", "by": "sex"}
    table = ncc.tables.person_time(people, rates=tmp_path / "rates.db", **keys)
    expected = dict(table.group_by("sex").agg(pl.sum("expected")).rows())
    assert expected == pytest.approx({"F": 10 * 0.03 + 10 * 0.04, "M": 10 * 0.01})
