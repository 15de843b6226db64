"""Small text files are parsed together. Each must still be read, and named in messages, as if it were alone."""

import gzip

import polars as pl
import pytest
from sharded import PEOPLE, assert_same_run, plain_study

import nestedcc as ncc
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use

NAMES = ["id", "day", "x"]
USES = {"id": Use.ID, "day": Use.TIME, "x": Use.NUMBER}


def save(folder, unusual):
    """Save twelve files of one row each, except for the files whose bytes `unusual` gives by their number."""
    for k in range(12):
        (folder / f"{k:02}.csv").write_bytes(unusual.get(k, f"id,day,x\n{k},31/01/2010,1.5\n".encode()))
    return open_table(folder, NAMES)


def test_files_of_every_layout_keep_their_rows_and_their_order(tmp_path):
    unusual = {
        1: b"x,id,day\n1.5,1,31/01/2010\n",
        2: b"id;day;x\n2;31/01/2010;1.5\n",
        3: "id,day,x\n3,31/01/2010,1.5\n".encode("utf-16"),
        4: b"id,day,x\n4,31/01/2010,1.5",
        5: gzip.compress(b"id,day,x\n5,31/01/2010,1.5\n"),
        6: b"id,day,x\n",
        7: b"Extract of id and x\n\nid,day,x\r\n\r\n6,31/01/2010,1.5\r\n7,31/01/2010,1.5\r\n",
        9: b"ID,Day,X\n9,31/01/2010,1.5\n",
    }
    table = save(tmp_path, unusual)
    assert table.read(["id", "x"], USES).rows() == [(k, 1.5) for k in range(12)]
    batches = [row for _, rows in table.batches(["x", "id"], USES) for row in rows.rows()]
    assert batches == [("1.5", str(k)) for k in range(12)]
    assert [file["blank_rows"] for file in table.notes()["files"]] == [k == 7 for k in range(12)]


def test_each_row_gets_the_partition_of_its_own_file(tmp_path):
    for region, ids in enumerate(["1\n2\n", "", "3\n"]):
        (tmp_path / f"region={region}").mkdir()
        (tmp_path / f"region={region}" / "a.csv").write_text(f"id\n{ids}")
    assert open_table(tmp_path, ["id"]).read(["id", "region"], {}).rows() == [(1, 0), (2, 0), (3, 2)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7,31/01/2010", r"Line 2 of \S+07\.csv has 2 fields"),
        ('7,31/01/2010,"1.5', r"Line 2 of \S+07\.csv is not CSV"),
        ("7,soon,1.5", r"In \S+07\.csv, 'day' holds 'soon'"),
        ("7,01/31/2010,1.5", r"In \S+00\.csv, 'day' holds '31/01/2010'.* '01/31/2010' in \S+07\.csv"),
    ],
)
def test_an_error_names_the_first_file_with_the_fault(tmp_path, row, message):
    table = save(tmp_path, dict.fromkeys([7, 10], f"id,day,x\n{row}\n".encode()))
    with pytest.raises(ncc.InputError, match=message):
        table.read(NAMES, USES)
    with pytest.raises(ncc.InputError, match=message):
        ColumnTypes(table, USES, "tables.records")


def test_a_warning_names_the_file_in_another_code_page(tmp_path):
    table = save(tmp_path, {7: "id,day,x\n7,31/01/2010,Wrocław\n".encode("cp1250")})
    with collect_warnings(log=False) as warnings:
        table.read(NAMES, {})
    assert [(item.code, item.names["file"]) for item in warnings] == [("unknown_encoding", str(tmp_path / "07.csv"))]


def test_shards_read_many_files_and_name_the_one_with_a_fault(tmp_path, in_shards):
    study = plain_study(tmp_path)
    (folder := tmp_path / "parts").mkdir()
    parts = list(PEOPLE.iter_slices(50))
    for k, part in enumerate(parts):
        part.write_csv(folder / f"{k:02}.csv")
    in_parts = study | {"cohort": study["cohort"] | {"path": str(folder)}}
    assert_same_run(in_shards(in_parts), ncc.run(study))
    parts[11].with_columns(entry=pl.lit("01/02/2010")).write_csv(folder / "11.csv")
    with pytest.raises(ncc.InputError, match=r"In \S+11\.csv, 'entry' holds '01/02/2010'"):
        in_shards(in_parts)
