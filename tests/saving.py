"""A frame, saved as registries, statisticians and spreadsheets save it. Each function gives the file's name."""

import gzip
import struct
import unicodedata
from datetime import date

import deltalake
import polars as pl
import pyarrow
import pyarrow.parquet
import pyreadstat
import xlsxwriter


def text(encoding="utf-8", ending="csv", edit=lambda text: text, change=lambda frame: frame, **keys):
    def save(frame, stem):
        raw = edit(change(frame).write_csv(**keys)).encode(encoding)
        if ending.endswith("gz"):
            raw = gzip.compress(raw[:100]) + gzip.compress(raw[100:])
        elif ending.endswith("zst"):
            raw = pyarrow.compress(raw, "zstd", asbytes=True)
        stem.with_suffix(f".{ending}").write_bytes(raw)
        return f"{stem.name}.{ending}"

    return save


def each_line(edit):
    return lambda text: "".join(f"{edit(k, line)}\n" for k, line in enumerate(text.splitlines()))


def grouped(between, mark):
    def write(number):
        return f"{number:,}".translate({ord(","): between, ord("."): mark})

    return lambda frame: frame.with_columns(
        pl.Series(column.name, [None if value is None else write(value) for value in column], pl.String)
        for column in frame.select(pl.col(pl.Float64))
    )


def dates_as(form):
    return lambda frame: frame.with_columns(pl.col(pl.Date).cast(pl.Datetime).dt.to_string(form).str.to_uppercase())


def days_since(zero):
    return lambda frame: frame.with_columns((pl.col(pl.Date) - zero).dt.total_days())


def compact(dtype):
    return lambda frame: frame.with_columns(pl.col(pl.Date).dt.to_string("%Y%m%d").cast(dtype))


def parquet(change=lambda frame: frame):
    def save(frame, stem):
        change(frame).write_parquet(stem.with_suffix(".parquet"))
        return f"{stem.name}.parquet"

    return save


def spark_parquet(frame, stem):
    """With dates as INT96 timestamps, and without Arrow's own record of the types."""
    table = frame.cast({pl.Date: pl.Datetime("us")}).to_arrow()
    file = stem.with_suffix(".parquet")
    pyarrow.parquet.write_table(table, file, use_deprecated_int96_timestamps=True, store_schema=False)
    return file.name


def delta(frame, stem):
    """A Delta table whose folder also holds the file of an earlier version."""
    for rows in (frame.head(frame.height // 2 + 1), frame):
        deltalake.write_deltalake(stem, rows.to_arrow(), mode="overwrite")
    return stem.name


def with_deleted_rows(source, target, rows):
    """Copy a SAS file that haven wrote, and mark these rows of its last page as deleted, in the way that SAS does."""
    raw = bytearray(source.read_bytes())
    counts, page = raw.find(b"\xf7\xf7\xf7\xf7"), len(raw) - 4096
    data_bytes = struct.unpack_from("<q", raw, counts + 40)[0] * struct.unpack_from("<h", raw, page + 34)[0]
    struct.pack_into("<q", raw, counts + 56, len(rows))
    struct.pack_into("<h", raw, page + 32, 0x180)
    for row in rows:
        raw[page + 40 + data_bytes + row // 8] |= 0x80 >> row % 8
    target.write_bytes(raw)


def statistical(ending, change=lambda frame: frame):
    def save(frame, stem):
        write = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}.get(ending, pyreadstat.write_sav)
        frame = change(frame).with_columns(pl.col(pl.Int64).cast(pl.Float64), pl.col(pl.String).fill_null(""))
        write(frame, stem.with_suffix(f".{ending}"), **({"compress": True} if ending == "zsav" else {}))
        return f"{stem.name}.{ending}"

    return save


def write_sheets(file, sheets, **options):
    """`sheets` has each sheet's rows."""
    with xlsxwriter.Workbook(file, {"default_date_format": "dd/mm/yyyy", **options}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for k, row in enumerate(rows):
                sheet.write_row(k, 0, row)


def workbook(change=lambda frame: frame, untidy=False, **options):
    def save(frame, stem):
        rows = [change(frame).columns, *change(frame).rows()]
        sheets = {"data": rows}
        if untidy:
            rows = [["Extract"], [], *([None, *row] for row in rows[:9]), [], *([None, *row] for row in rows[9:])]
            sheets = {"notes": [["id", "the person"], ["made", "2020"]], "data": rows, "empty": []}
        write_sheets(stem.with_suffix(".xlsx"), sheets, **options)
        return f"{stem.name}.xlsx"

    return save


def as_glob(first, second):
    def save(frame, stem):
        stem.mkdir()
        first(frame[: frame.height // 2], stem / "a")
        second(frame[frame.height // 2 :], stem / "b")
        return f"{stem.name}/*"

    return save


CONTINENTAL = {"separator": ";", "decimal_comma": True}
FORMS = {
    "plain": text(),
    "gzip": text(ending="csv.gz"),
    "zstandard": text(ending="tsv.zst", separator="\t"),
    "byte-order mark": text("utf-8-sig", line_terminator="\r\n"),
    "UTF-16": text("utf-16", "txt", separator="\t", line_terminator="\r\n"),
    "UTF-16 without a mark": text("utf-16-be", separator="|"),
    "Windows-1252": text("cp1252", **CONTINENTAL, date_format="%d.%m.%Y"),
    "accents apart": text(edit=lambda text: unicodedata.normalize("NFD", text)),
    "carriage returns": text(line_terminator="\r"),
    "doubled carriage returns": text(line_terminator="\r\r\n"),
    "quoted decimal commas": text(decimal_comma=True),
    "thousands commas": text(change=grouped(",", ".")),
    "thousands points": text(change=grouped(".", ","), separator=";"),
    "thousands gaps": text(change=grouped("\u00a0", ","), separator=";"),
    "title": text(edit=lambda text: f'Extract of 2020, "final\n\nMade by,the registry\n{text}'),
    "padded title": text(edit=lambda text: f"sep=;\nExtract;;;;;;;;\n;;;;;;;;\n{text};;;\n\n", **CONTINENTAL),
    "blank rows": text(edit=each_line(lambda k, line: line + "\n  " * (k % 7 == 0))),
    "trailing separators": text(edit=each_line(lambda k, line: f"{line},,")),
    "trailing separators below the header": text(edit=each_line(lambda k, line: line + "," * (k > 0))),
    "spaces": text(edit=each_line(lambda k, line: line.replace(";", " ; ")), separator=";", quote_style="non_numeric"),
    "capitals": text(change=lambda frame: frame.rename(str.upper)),
    "write.csv": text(
        edit=each_line(lambda k, line: f'"{k or ""}",{line}'), null_value="NA", quote_style="non_numeric"
    ),
    "write.table": text(
        edit=each_line(lambda k, line: f'"{k}"\t{line}' if k else line),
        separator="\t",
        null_value="NA",
        quote_style="non_numeric",
    ),
    "SAS export": text(change=dates_as("%d%b%Y"), null_value="."),
    "SAS datetimes": text(change=dates_as("%d%b%Y:00:00:00")),
    "SQL export": text(change=dates_as("%Y-%m-%d 00:00:00.000"), null_value="NULL"),
    "day first": text(date_format="%d/%m/%Y"),
    "month first": text(change=dates_as("%-m/%-d/%Y 12:00:00 AM")),
    "digits": text(date_format="%Y%m%d"),
    "digits from pandas": text(change=compact(pl.Float64)),
    "digits in Parquet": parquet(compact(pl.Int32)),
    "text in Parquet": parquet(lambda frame: dates_as("%d.%m.%Y")(frame).rename(str.title)),
    "Stata": statistical("dta"),
    "SPSS": statistical("sav", lambda frame: frame.rename(str.upper)),
    "packed SPSS": statistical("zsav", compact(pl.Int64)),
    "SAS transport": statistical("xpt"),
    "Dataverse": text(ending="tab", separator="\t"),
    "unknown ending": text(ending="dat.gz", separator="|"),
    "Spark": spark_parquet,
    "Delta": delta,
    "Excel": workbook(),
    "Excel of 1904": workbook(date_1904=True),
    "Excel with notes": workbook(untidy=True),
    "Excel as text": workbook(lambda frame: grouped("", ",")(dates_as("%d/%m/%Y")(frame))),
    "unlike text files": as_glob(
        text(ending="csv.gz"),
        text("cp1252", change=lambda frame: frame.rename(str.upper), separator=";", date_format="%d.%m.%Y"),
    ),
    "unlike Parquet files": as_glob(parquet(), parquet(lambda frame: frame.cast({"id": pl.String}))),
}
# These need a key.
KEYED_FORMS = {
    "Excel's day numbers": (text(change=days_since(date(1899, 12, 30))), {"date_format": "excel"}),
    "SAS's day numbers": (parquet(days_since(date(1960, 1, 1))), {"date_format": "sas"}),
    "Unix time": (parquet(lambda frame: frame.with_columns(pl.col(pl.Date).dt.epoch("s"))), {"date_format": "unix"}),
    "Unix time in text": (
        text(change=lambda frame: frame.with_columns(pl.col(pl.Date).dt.epoch("ms"))),
        {"date_format": "unix-ms"},
    ),
    "years of two digits": (text(date_format="%d/%m/%y"), {"date_format": "%d/%m/%y (1925-2024)"}),
    "digits with the day first": (text(date_format="%d%m%Y"), {"date_format": "%d%m%Y"}),
    "DOS code page": (text("cp850"), {"encoding": "cp850"}),
    "tildes": (text(separator="~"), {"separator": "~"}),
    "own words for empty": (text(null_value="unknown"), {"missing": "unknown"}),
    "numbers for empty": (
        parquet(lambda frame: frame.with_columns(pl.col(pl.Float64).fill_null(-99))),
        {"missing": [-99]},
    ),
}
