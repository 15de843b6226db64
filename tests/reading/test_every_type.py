"""Every format and physical type gives the values that were saved: whole, in batches and in shards."""

import pickle
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.ipc
import pyarrow.parquet
import pytest
import rdata
import saving
from sharded import PEOPLE, assert_same_run, plain_study

import nestedcc as ncc
from nestedcc.reading.formats import columnar, statistical
from nestedcc.reading.options import FileOptions
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.tables import Table, open_stored
from nestedcc.reading.uses import Use
from nestedcc.sharding.partitioning import Partitioner, ShardedTable

DAYS = [date(1, 1, 1), date(1582, 10, 4), date(1677, 1, 1), date(1969, 12, 31), None, date(2262, 4, 12), date.max]
MOMENTS = [None if day is None else datetime(day.year, day.month, day.day, 23, 59, 59) for day in DAYS]
NEAR = [datetime(1678, 1, 1), datetime(1969, 12, 31, 23, 59, 59), None, datetime(2261, 1, 1)]
WORDS = ["Malmö", None, "007", "a, b", 'say "x"', "漢字"]
FRACTIONS = [0.1, None, -2.5, 1e-300, 123456789.125]
COLUMNS = {
    "flag": (pa.bool_(), [True, None, False]),
    **{f"int{n}": (getattr(pa, f"int{n}")(), [-(2 ** (n - 1)) + 1, None, 2 ** (n - 1) - 1]) for n in (8, 16, 32, 64)},
    **{f"uint{n}": (getattr(pa, f"uint{n}")(), [0, None, 2**n - 1]) for n in (8, 16, 32, 64)},
    "whole": (pa.int32(), [-5, None, 2_000_000_000]),
    "single": (pa.float32(), [0.5, None, -3.25]),
    "fraction": (pa.float64(), FRACTIONS),
    "money": (pa.decimal128(12, 2), [Decimal("0.25"), None, Decimal("-1234567890.50")]),
    "digits": (pa.decimal128(18, 0), [Decimal(39733011000001106), None]),
    "text": (pa.string(), WORDS),
    "large_text": (pa.large_string(), WORDS),
    "levels": (pa.dictionary(pa.int8(), pa.string()), WORDS),
    "day": (pa.date32(), DAYS),
    "late_day": (pa.date32(), [date(1900, 3, 1), None, date.max]),
    **{f"moment_{unit}": (pa.timestamp(unit), MOMENTS) for unit in ("s", "ms", "us")},
    "moment_ns": (pa.timestamp("ns"), NEAR),
    "utc": (pa.timestamp("us", "UTC"), [moment and moment.replace(tzinfo=UTC) for moment in MOMENTS]),
    "length": (pa.duration("ms"), [timedelta(hours=25), None, timedelta(-3)]),
    "nothing": (pa.int64(), [None]),
}
ROWS = 430
VALUES = {"id": list(range(ROWS))} | {name: (values * ROWS)[:ROWS] for name, (_, values) in COLUMNS.items()}
TABLE = pa.table({"id": VALUES["id"]} | {name: pa.array(VALUES[name], kind) for name, (kind, _) in COLUMNS.items()})
EVERY, PLAIN = TABLE.column_names, ["id", "whole", "fraction", "text", "day", "moment_ms"]
PLAIN_SQL = [name for name in EVERY if name != "length"]


def parquet(**options):
    return lambda table, file: pyarrow.parquet.write_table(table, file, row_group_size=150, **options)


def arrow_stream(table, file):
    with pyarrow.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, 150)


def duck(table, file):
    with duckdb.connect(file) as connection:
        connection.from_arrow(table).create("people")


def sqlite(table, file):
    rows = [
        [value if isinstance(value, int | float | None) else str(value) for value in row]
        for row in pl.DataFrame(table).rows()
    ]
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute(f"CREATE TABLE people ({', '.join(table.column_names)})")
        connection.executemany(f"INSERT INTO people VALUES ({', '.join('?' * table.num_columns)})", rows)


def rds(table, file):
    rdata.write_rds(file, table.to_pandas().astype({"text": object}).replace({"text": {np.nan: None}}))


def saved_by(save):
    return lambda table, file: save(pl.DataFrame(table), file.with_suffix(""))


FORMATS = {
    "pyarrow.parquet": (parquet(), EVERY),
    "bare.parquet": (parquet(store_schema=False), PLAIN_SQL),
    "version1.parquet": (parquet(version="1.0", use_dictionary=False), EVERY),
    "int96.parquet": (parquet(use_deprecated_int96_timestamps=True), EVERY),
    "spark.parquet": (parquet(use_deprecated_int96_timestamps=True, store_schema=False), PLAIN_SQL),
    "polars.parquet": (lambda table, file: pl.DataFrame(table).write_parquet(file), EVERY),
    "000000_0": (parquet(), PLAIN),
    "delta": (saved_by(saving.delta), ["id", "flag", "int64", "single", "money", "text", "day", "moment_us", "utc"]),
    "pyarrow.feather": (lambda table, file: pyarrow.feather.write_feather(table, file, chunksize=150), EVERY),
    "polars.arrow": (lambda table, file: pl.DataFrame(table).write_ipc(file), EVERY),
    "stream.ipc": (arrow_stream, EVERY),
    "a.duckdb": (duck, PLAIN_SQL),
    "a.sqlite": (sqlite, [*PLAIN, "int64"]),
    "a.csv": (saved_by(saving.text()), [*PLAIN, "flag", "int64", "nothing"]),
    "a.tab": (saved_by(saving.text(ending="tab", separator="\t", quote_style="non_numeric", null_value="NA")), PLAIN),
    "a.csv.gz": (lambda table, file: saving.text(ending="csv.gz")(pl.DataFrame(table), file.parent / "a"), PLAIN),
    "a.dta": (saved_by(saving.statistical("dta")), PLAIN),
    "a.sav": (saved_by(saving.statistical("sav")), PLAIN),
    "a.xpt": (saved_by(saving.statistical("xpt")), ["id", "whole", "single", "text", "day", "moment_ms"]),
    "a.xlsx": (saved_by(saving.workbook()), ["id", "whole", "fraction", "text", "late_day"]),
    "a.rds": (rds, ["id", "whole", "fraction", "text"]),
}


def as_python(frame):
    """The rows by id. Times are compared as the clock shows them, since INT96 has no zone."""
    return frame.with_columns(pl.col(pl.Datetime).dt.replace_time_zone(None)).sort("id").to_dict(as_series=False)


def read_in_shards(table, uses):
    """Read the table as the shards do: partition its sections, and read each partition as a table of its own."""
    sharded, blocks = ShardedTable(Partitioner("cohort", table.names, "id", []), table.source, None), [[], [], []]
    for section in table.source.sections():
        for shard, block in sharded.partitioner.partition(section.batches(table.names), 3, 10_000):
            blocks[shard].append(pickle.loads(block))
    partitions = (replace(sharded.empty_partition(), blocks=own) for own in blocks)
    return pl.concat(Table(partition, FileOptions(), "").read(table.names, uses) for partition in partitions)


@pytest.mark.parametrize("name", FORMATS)
def test_the_saved_values_are_read_in_every_way(tmp_path, small_batches, monkeypatch, name):
    monkeypatch.setattr(columnar, "_SECTION_ROWS", 200)
    save, names = FORMATS[name]
    save(TABLE.select(names), tmp_path / name)
    expected = {
        name: [one.replace(tzinfo=None) if name == "utc" and one else one for one in VALUES[name]] for name in names
    }
    table, uses = open_stored(name, None, tmp_path, FileOptions()), dict.fromkeys(names, Use.NONE)
    types = ColumnTypes(table, uses, "tables.a")
    batches = [pl.DataFrame(list(map(types.infer_type, rows))) for _, rows in table.batches(names, {})]
    assert as_python(table.read(names, uses)) == expected
    assert as_python(pl.concat(batches)) == expected
    assert as_python(read_in_shards(table, uses)) == expected


def test_spark_timestamps_are_open_ended_in_every_engine(tmp_path, in_shards):
    is_open = ~pl.col("event") & (pl.col("id") % 3 == 0)
    people = PEOPLE.with_columns(exit=pl.when(is_open).then(date.max).otherwise("exit"))
    study = plain_study(tmp_path, people, cohort={"end": date(2001, 1, 1)})
    expected = ncc.run(study)
    saving.spark_parquet(people, tmp_path / "people")
    assert_same_run(in_shards(study), whole := ncc.run(study))
    assert whole.sets.equals(expected.sets)
    assert whole.manifest["warnings"] == []


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ"])
def test_an_infinite_time_in_duckdb_is_open_ended(tmp_path, kind):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute(f"""SET TimeZone = 'UTC'; CREATE TABLE people (id INT, entry {kind}, exit {kind}, event INT);
            INSERT INTO people VALUES (1, '2010-01-01', '2011-01-01', 1), (2, '2010-01-01', 'infinity', 0)""")
    keys = {"id": "id", "entry": "entry", "exit": "exit", "event": "event"}
    assert ncc.sample(tmp_path / "a.duckdb", controls=1, seed=1, **keys)["person_id"].to_list() == [1, 2]


def test_an_arrow_file_with_a_type_that_only_polars_has(tmp_path):
    pl.DataFrame({"id": [1, 2], "wide": pl.Series([1, 2**100], dtype=pl.Int128)}).write_ipc(tmp_path / "a.arrow")
    assert open_stored("a.arrow", None, tmp_path, FileOptions()).read(["id"], {})["id"].to_list() == [1, 2]


@pytest.mark.parametrize(
    ("name", "reader"), [("pyarrow.parquet", columnar.ParquetFile), ("a.dta", statistical.StatisticalFile)]
)
def test_a_reader_that_loses_rows_is_caught_by_the_files_own_count(tmp_path, monkeypatch, name, reader):
    FORMATS[name][0](TABLE.select(["id"]), tmp_path / name)
    whole = reader.read
    monkeypatch.setattr(reader, "read", lambda *arguments: whole(*arguments).slice(1))
    monkeypatch.setattr(reader, "batches", lambda *arguments: [whole(*arguments).slice(1)])
    table = open_stored(str(tmp_path / name), None, Path(), FileOptions())
    with pytest.raises(ncc.InputError, match="says that it has 430 rows, but 429 were read"):
        table.read(["id"], {})
    with pytest.raises(ncc.InputError, match="says that it has 430 rows, but 429 were read"):
        list(table.batches(["id"], {}))
