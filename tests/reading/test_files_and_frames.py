"""Files and frames: the same cohort in any form gives the same result, and a broken one an error."""

import gzip
from datetime import datetime

import pandas as pd
import polars as pl
import pyarrow
import pytest
from polars.testing import assert_frame_equal
from support import draw, members, random_cohort

import nestedcc as ncc
from nestedcc.reading.failures import read_errors
from nestedcc.reading.tables import open_table

COHORT = random_cohort(1, dated=True).with_columns(bmi=pl.when(pl.col("score") > 0).then("bmi"))
KEYS = {"controls": 2, "match": ["sex"], "caliper": {"bmi": 2}}


def read(tmp_path, text):
    path = tmp_path / "data.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    opened = open_table(path)
    return opened.read(opened.names, {})


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_arrow,
        lambda frame: pyarrow.RecordBatchReader.from_stream(frame),
        lambda frame: frame.to_pandas(),
        lambda frame: frame.to_pandas().astype({"sex": "category", "id": float}).iloc[::-1],
        lambda frame: frame.to_pandas().set_index("id").assign(exit=lambda rows: rows.exit.dt.tz_localize("+05:30")),
        lambda frame: frame.to_pandas().assign(sex=lambda rows: pd.cut(1 * (rows.sex == "M"), 2)),
        lambda frame: frame.with_columns(pl.col("entry", "exit").cast(pl.String)),
    ],
    ids=[
        "lazy",
        "arrow",
        "arrow stream",
        "pandas",
        "pandas categories",
        "pandas index and zone",
        "pandas intervals",
        "dates as text",
    ],
)
def test_every_kind_of_frame_gives_the_same_sets(convert):
    assert_frame_equal(draw(convert(COHORT), **KEYS)[:, :7], draw(COHORT, **KEYS)[:, :7])


@pytest.mark.parametrize(
    ("ending", "write"),
    [
        ("parquet", pl.DataFrame.write_parquet),
        ("feather", pl.DataFrame.write_ipc),
        ("arrow", pl.DataFrame.write_ipc_stream),
        ("CSV", pl.DataFrame.write_csv),
        ("csv", lambda frame, path: frame.write_csv(path, null_value="NA", include_bom=True, line_terminator="\r\n")),
        ("csv", lambda frame, path: frame.write_csv(path, separator=";", quote_style="always")),
        ("tsv", lambda frame, path: frame.write_csv(path, separator="\t")),
    ],
)
@pytest.mark.parametrize("form", ["file", "folder", "glob"])
def test_a_file_a_folder_or_a_glob(tmp_path, monkeypatch, ending, write, form):
    folder = tmp_path / "it's [2020] é"
    folder.mkdir()
    (folder / "notes.txt").write_text("about these data")
    parts = [COHORT] if form == "file" else [COHORT[:100], COHORT[100:100], COHORT[100:]]
    for k, part in enumerate(parts):
        write(part, folder / f"part{k}.{ending}")
    monkeypatch.chdir(folder)
    path = {"file": folder / f"part0.{ending}", "folder": folder, "glob": f"part*.{ending}"}[form]
    assert_frame_equal(draw(path, **KEYS), draw(COHORT, **KEYS))


def test_a_partitioned_folder(tmp_path):
    for (sex,), part in COHORT.group_by("sex"):
        (tmp_path / f"sex={sex}").mkdir()
        part.drop("sex").write_parquet(tmp_path / f"sex={sex}" / "part.parquet")
    assert_frame_equal(draw(tmp_path, **KEYS), draw(COHORT, **KEYS), check_column_order=False)


def test_partitions_that_are_codes_keep_their_last_zero(tmp_path):
    for code in ("250.1", "250.10"):
        (tmp_path / f"icd={code}").mkdir()
        COHORT[:1].write_parquet(tmp_path / f"icd={code}" / "part.parquet")
    assert open_table(tmp_path).read(["icd"], {})["icd"].to_list() == ["250.1", "250.10"]


@pytest.mark.parametrize(
    ("text", "expected"), [("a,b\n1,2\n3,4\n", ["a", "b"]), ("Made in 2020, by us.\nAsk.\n\n", ["c"])]
)
def test_a_txt_beside_a_stata_file_is_the_table_if_it_is_one(tmp_path, text, expected):
    (tmp_path / "a.txt").write_text(text)
    pd.DataFrame({"c": range(500)}).to_stata(tmp_path / "b.dta", write_index=False)
    assert open_table(tmp_path).names == expected


def test_files_whose_types_differ_are_reconciled_or_named(tmp_path):
    for name, values in {"a": [1], "b": [0.5], "c": [None]}.items():
        pl.DataFrame({"dose": values}).write_parquet(tmp_path / f"{name}.parquet")
    assert open_table(tmp_path).read(["dose"], {})["dose"].to_list() == [1, 0.5, None]
    pl.DataFrame({"dose": ["high"]}).write_parquet(tmp_path / "d.parquet")
    with pytest.raises(ncc.InputError, match=r"String in .*d\.parquet"):
        open_table(tmp_path).read(["dose"], {})
    pl.DataFrame({"other": [1]}).write_parquet(tmp_path / "d.parquet")
    with pytest.raises(ncc.InputError, match=r"d\.parquet lacks the column 'dose'"):
        open_table(tmp_path).read(["dose"], {})


def test_a_type_comes_from_the_whole_column(tmp_path):
    frame = read(tmp_path, "dose,day\n" + "1,\n" * 21_000 + "0.4,2010-01-31 10:30:00\n")
    assert frame.row(-1) == (0.4, datetime(2010, 1, 31, 10, 30))


def test_codes_stay_text_and_missing_words_are_null_only_among_numbers(tmp_path, caplog):
    frame = read(tmp_path, ',region,code,n,flag\n1,NA,01, 1 ,TRUE\n\n2,"E, U",10,NA,false\n  \n,,,,\n')
    assert frame.rows() == [(1, "NA", "01", 1, True), (2, "E, U", "10", None, False)]
    assert "'region' holds NA in 1 row, which is read as a value" in caplog.text


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["007", "7"], ["007", "7"]),
        (["12345678901234567890", "12345678901234567891"], ["12345678901234567890", "12345678901234567891"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["7", "7.0"], ["7", "7.0"]),
        (["17.0", "18.0"], [17, 18]),
        (["99999", "1e+05"], [99_999, 100_000]),
    ],
)
def test_different_ids_stay_different_people(tmp_path, ids, expected):
    path = tmp_path / "cohort.csv"
    path.write_text(f"id,entry,exit,event\n{ids[0]},0,1,1\n{ids[1]},0,2,0\n")
    assert members(draw(path, controls=1)) == {expected[0]: [expected[1]]}


def test_ids_too_long_for_their_floating_point_are_refused():
    with pytest.raises(ncc.InputError, match="cannot hold all the digits"):
        draw(COHORT.with_columns(pl.col("id") * 1e17), controls=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n" + "1,2\n" * 98 + "1,2,3\n" * 5, "Line 100 of .* has 3 fields, but the header has 2"),
        ("a,b,c\n1,2,3\n4,5", "Line 3 of .* has 2 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 of .* is not CSV"),
        ("a,b,c\n1,x,\n2,Doe, J,\n3,y,7\n", "Line 3 of .* has 4 fields"),
        ("a,b,c,\n1,x,5,\n2,6,\n3,y,7,\n", "Line 3 of .* has 3 fields"),
        ("id,bmi,event\n1,25,3,0\n2,31,1,1\n", "Line 2 of .* has 4 fields"),
        ('Title\r\n\r\na,b\r\n1,"x\r\ny"\r\n\r\n(1 row affected)\r\n', "Line 7 of .* has 1 field,"),
        ("a,b,a\n1,2,3\n", "2 columns named 'a'"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "is not utf-16 text"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 1000)[:-9], "cannot be read"),
        (b"PK\x03\x04 and so on", "is a workbook"),
        ("", "first line"),
    ],
    ids=range(12),
)
def test_a_broken_csv_is_an_error_and_never_a_shorter_table(tmp_path, text, message):
    with pytest.raises(ncc.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("peple.parquet", "Did you mean 'people.parquet'"),
        ("*.arrow", "No data file"),
        ("people.parquet", "cannot be read"),
        ("people.xyz", "not in a format"),
        (".", "different formats"),
    ],
)
def test_a_path_without_a_readable_table_is_an_error(tmp_path, path, message):
    for name in ("people.parquet", "other.csv"):
        (tmp_path / name).write_text("id\n1\n")
    (tmp_path / "people.xyz").write_bytes(bytes(range(256)))
    with pytest.raises(ncc.InputError, match=message):
        draw(tmp_path / path, controls=1)


def test_a_list_or_a_frame_without_rows_is_an_error():
    with pytest.raises(ncc.InputError, match="not a frame"):
        draw([1, 2], controls=1)
    with pytest.raises(ncc.InputError, match="no rows"):
        draw(COHORT.clear(), controls=1)


def test_single_and_double_precision_in_one_table_agree(tmp_path):
    for person, dtype in enumerate([pl.Float32, pl.Float64]):
        row = pl.DataFrame({"id": [person], "entry": 0, "exit": pl.Series([0.1], dtype=dtype), "event": person == 0})
        row.write_parquet(tmp_path / f"{person}.parquet")
    assert members(draw(tmp_path, controls=1)) == {0: [1]}


def test_long_integers_and_timedeltas_from_pandas():
    rows = {"id": [10**20, 10**20 + 1], "entry": 0, "exit": pd.to_timedelta([36, 48], "h"), "event": [1, 0]}
    actual = draw(pd.DataFrame(rows), controls=1).select("person_id", "set_time").rows()
    assert actual == [(str(10**20), 1.5), (str(10**20 + 1), 1.5)]


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [("mixed", [1, "a"], "'mixed' cannot be read"), ("c", [1j, 2j], "'c' cannot be read"), ("^a$", [1, 2], "Rename")],
)
def test_a_column_that_cannot_be_used_is_named(name, values, message):
    with pytest.raises(ncc.InputError, match=message):
        draw(COHORT[:2].to_pandas().assign(**{name: values}), controls=1)


def test_a_library_error_without_a_message_still_names_the_file():
    with pytest.raises(ncc.InputError, match=r"people\.csv cannot be read: ValueError"), read_errors("people.csv"):
        raise ValueError
