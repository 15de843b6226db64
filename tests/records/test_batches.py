"""Records give the same study from any format and in any order, however they are cut into batches."""

import sqlite3
from contextlib import closing

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import random_cohort, random_records, run_on

import nestedcc as ncc

PEOPLE = random_cohort(1, dated=True).select("id", "entry", "exit", "sex")
RECORDS = random_records(1, PEOPLE).with_columns(note=pl.lit('two\nlines, "quoted"'))
ODD_NAME = 'the "rx"; DROP TABLE people'


def run(tmp_path, source, cohort=None, **keys):
    exposures = {
        "use": {"table": "rx", "codes": ["A*"], "measure": "status", "days": "supply", "where": "dose > 0.5"},
        "dose": {"table": "rx", "measure": "sum", "value": "dose", "window": "2w"},
    }
    tables = {"rx": {"date": "date", "code": "code", **source}}
    keys = {"tables": tables, "outcome": {"table": "rx", "codes": "B1"}, "exposures": exposures, **keys}
    return run_on(PEOPLE, tmp_path, cohort, {"controls": 2, "match": "sex"}, "use + dose", **keys)


def to_duckdb(file, tables):
    with duckdb.connect(file) as connection:
        for name, frame in tables.items():
            connection.from_arrow(frame.to_arrow()).create("staged")
            connection.execute('ALTER TABLE staged RENAME TO "{}"'.format(name.replace('"', '""')))


def to_sqlite(file, tables):
    with closing(sqlite3.connect(file)) as connection:
        for name, frame in tables.items():
            # As R writes them: whole numbers as doubles.
            stored = frame.with_columns(pl.col(pl.Date).cast(pl.String), pl.col(pl.Int64).cast(pl.Float64))
            stored.to_pandas().to_sql(name, connection, index=False)


def in_parts(frame, folder):
    frame.write_parquet(folder, partition_by="code")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    RECORDS.write_parquet(folder / "rx.parquet")
    return run(folder, {"path": folder / "rx.parquet"})


def assert_same(result, reference):
    assert_frame_equal(result.sets, reference.sets, check_exact=True)
    assert_frame_equal(result.estimates, reference.estimates, check_exact=True)
    assert result.manifest["tables"] == reference.manifest["tables"]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("rx.parquet", pl.DataFrame.write_parquet),
        ("rx.csv", pl.DataFrame.write_csv),
        ("rx.arrow", pl.DataFrame.write_ipc),
        ("rx.ipc", pl.DataFrame.write_ipc_stream),
        ("parts", in_parts),
        ("times.csv", lambda frame, file: frame.cast({"date": pl.Datetime}).write_csv(file)),
        (
            "categories.parquet",
            lambda frame, file: frame.cast({"code": pl.Categorical, "dose": pl.Float32}).write_parquet(file),
        ),
    ],
)
def test_every_file_format_gives_the_same_study(tmp_path, reference, small_batches, name, write):
    write(RECORDS.sample(fraction=1, shuffle=True, seed=1), tmp_path / name)
    assert_same(run(tmp_path, {"path": tmp_path / name}), reference)


@pytest.mark.parametrize("write", [to_duckdb, to_sqlite])
def test_every_database_gives_the_same_study(tmp_path, reference, small_batches, write):
    file = tmp_path / "a registry #1.db"
    write(file, {"people": PEOPLE, ODD_NAME: RECORDS, "RX": RECORDS})
    before = file.read_bytes()
    assert_same(run(tmp_path, {"path": file, "table": ODD_NAME}, {"path": file, "table": "people"}), reference)
    assert_same(run(tmp_path, {"path": file}), reference)
    assert file.read_bytes() == before
    with pytest.raises(ncc.InputError, match="holds several tables"):
        run(tmp_path, {"path": file}, {"path": file})
    with pytest.raises(ncc.InputError, match="Did you mean 'people'"):
        run(tmp_path, {"path": file, "table": "peple"})


def test_a_view_cannot_read_other_files(tmp_path):
    RECORDS.write_parquet(tmp_path / "elsewhere.parquet")
    with duckdb.connect(tmp_path / "views.duckdb") as connection:
        connection.execute(f"CREATE VIEW rx AS FROM '{tmp_path / 'elsewhere.parquet'}'")
    with pytest.raises(ncc.InputError, match="may not read other files"):
        run(tmp_path, {"path": tmp_path / "views.duckdb"})


@pytest.mark.parametrize(("last", "where"), [("0.4", "kind < 0.5"), ("x", "kind = 'x'"), ("01", "kind = '01'")])
def test_a_type_comes_from_the_whole_column_and_not_from_one_batch(tmp_path, small_batches, last, where):
    person, day = PEOPLE.filter(pl.col("exit") > pl.col("entry")).select("id", "exit").row(0)
    records = pl.DataFrame({"id": person, "date": day, "kind": [*["1"] * 999, last]})
    records.write_csv(tmp_path / "rx.csv")
    tables = {"rx": {"path": tmp_path / "rx.csv", "date": "date"}}
    result = run_on(PEOPLE, tmp_path, tables=tables, outcome={"table": "rx", "where": where})
    assert result.manifest["tables"]["tables.rx"]["selections"]["outcome"]["records"] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2000-01-05,A1,1,1,more", "Line 702 .* 6 fields"),
        ("1,2000-01-05", "Line 702 .* 2 fields"),
        ("1,5/1/2000,A1,1,1", "'5/1/2000'"),
    ],
)
def test_a_bad_row_in_a_late_batch_is_an_error(tmp_path, small_batches, line, message):
    (tmp_path / "rx.csv").write_text(f"{RECORDS.drop('note').head(700).write_csv()}{line}\n")
    with pytest.raises(ncc.InputError, match=message):
        run(tmp_path, {"path": tmp_path / "rx.csv"})


def test_a_date_may_be_an_expression(tmp_path, reference, small_batches):
    RECORDS.write_csv(tmp_path / "rx.csv", date_format="%d/%m/%Y")
    assert_same(run(tmp_path, {"path": tmp_path / "rx.csv", "date": "strptime(date, '%d/%m/%Y')"}), reference)


def test_keeping_only_the_members_records_changes_no_value(tmp_path, small_batches):
    RECORDS.write_parquet(tmp_path / "rx.parquet")
    source = {"path": tmp_path / "rx.parquet", "date": "date", "code": "code"}
    keys = {"tables": {"rx": source, "dx": source}, "outcome": {"table": "dx", "codes": "B1"}}
    narrow, wide = (run(tmp_path, source, compare={"cohort": cohort}, **keys) for cohort in (False, True))
    assert_frame_equal(narrow.sets, wide.sets, check_exact=True)
    assert narrow.manifest["tables"] == wide.manifest["tables"]


def test_a_table_without_rows_gives_a_warning(tmp_path, caplog):
    (tmp_path / "rx.csv").write_text("id,date,code,dose,supply\n")
    result = run(tmp_path, {"path": tmp_path / "rx.csv"}, {"event_date": "exit"}, outcome=None)
    assert result.sets.select("use", "dose").unique().rows() == [("never", 0)]
    assert "tables.rx has no rows" in caplog.text


def test_a_code_stays_text_in_a_condition(tmp_path):
    RECORDS.head(3).with_columns(code=pl.Series(["250", "250.0", "250.00"])).write_csv(tmp_path / "rx.csv")
    exposures = {"use": {"table": "rx", "where": "code = '250.0'"}, "dose": {"table": "rx"}}
    result = run(tmp_path, {"path": tmp_path / "rx.csv"}, {"event_date": "exit"}, outcome=None, exposures=exposures)
    assert result.manifest["tables"]["tables.rx"]["selections"]["exposures.use"]["records"] == 1


def test_files_that_sql_would_read_differently_are_refused(tmp_path):
    RECORDS.write_parquet(tmp_path / "rx-1.parquet")
    RECORDS.cast({"supply": pl.String}).write_parquet(tmp_path / "rx-2.parquet")
    with pytest.raises(ncc.InputError, match="text in only some files"):
        run(tmp_path, {"path": tmp_path / "rx-*.parquet", "where": "supply < '10'"})


def test_a_folder_follows_links_and_names_the_data_that_it_cannot_read(tmp_path, reference, caplog):
    for name, part in (("rx", RECORDS[:500]), ("elsewhere", RECORDS[500:])):
        (tmp_path / name).mkdir()
        part.write_csv(tmp_path / name / "part.csv")
    try:
        (tmp_path / "rx/linked").symlink_to(tmp_path / "elsewhere")
        (tmp_path / "rx/loop").symlink_to(tmp_path / "rx")
    except OSError:
        pytest.skip("this account may not make links")
    RECORDS.write_csv(tmp_path / "rx/more.txt")
    for name in ("older.csv.gz", "notes.txt"):
        (tmp_path / "rx" / name).write_text("something else")
    assert_same(run(tmp_path, {"path": tmp_path / "rx"}), reference)
    assert [name for name in ("more.txt", "older.csv.gz", "notes.txt") if name in caplog.text] == [
        "more.txt",
        "older.csv.gz",
    ]


def test_utc_times_give_a_warning_whose_suggested_fix_works(tmp_path, reference):
    local = pl.col("date").cast(pl.Datetime).dt.replace_time_zone("Europe/Oslo")
    to_duckdb(tmp_path / "rx.db", {"rx": RECORDS.with_columns(local, supply=pl.duration(days="supply"))})
    warning = run(tmp_path, {"path": tmp_path / "rx.db"}).manifest["warnings"][0]
    fix = warning.rpartition(": ")[2].rstrip(".").replace(" x)", " date)")
    fixed = run(tmp_path, {"path": tmp_path / "rx.db", "date": fix})
    assert_same(fixed, reference)
    assert fixed.manifest["warnings"] == reference.manifest["warnings"]
