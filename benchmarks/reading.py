"""Time the reading of clean and irregular CSV files of a million rows, and compare it with polars' read_csv.

python benchmarks/reading.py
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from polars.testing import assert_frame_equal
from timing import simulate

from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use

TURNS = 7
USES = {"pid": Use.ID, "sex": Use.CODE, "region": Use.CODE} | dict.fromkeys(("dob", "entry", "exit"), Use.TIME)
USES |= {"event": Use.NONE} | {f"x{k}": Use.NUMBER for k in range(1, 11)}


def as_r_writes(frame: pl.DataFrame) -> bytes:
    return frame.write_csv(null_value="NA").replace(",Kvinna,", ',"Kvinna",').encode()


def as_excel_saves(frame: pl.DataFrame) -> bytes:
    text = frame.write_csv(separator=";", decimal_comma=True, date_format="%d.%m.%Y", line_terminator="\r\n")
    return text.encode("cp1252")


def in_utf16(frame: pl.DataFrame) -> bytes:
    return frame.write_csv(separator="\t", line_terminator="\r\n").encode("utf-16")


def with_everything(frame: pl.DataFrame) -> bytes:
    """Write a CSV in a local Excel style, with many irregularities added.

    It has a title, a header in capitals, spaces around cells, trailing separators and blank rows.
    """
    keys: dict[str, Any] = {"separator": ";", "decimal_comma": True, "date_format": "%d/%m/%Y", "null_value": "."}
    lines = frame.rename(str.upper).write_csv(**keys).replace(";", " ; ").splitlines()
    rows = "".join(f"{line};\r\n" + "\r\n" * (k % 1000 == 0) for k, line in enumerate(lines))
    return f"Cohort extract\r\n\r\n{rows}".encode("cp1252")


FORMS: dict[str, Callable[[pl.DataFrame], bytes]] = {
    "clean": lambda frame: frame.write_csv().encode(),
    "quotes and NA": as_r_writes,
    "semicolons, decimal commas, 31.01.2010, Windows-1252": as_excel_saves,
    "tabs, UTF-16": in_utf16,
    "many irregularities at once": with_everything,
}


def ours(file: Path) -> pl.DataFrame:
    """Read the file into typed columns with nestedcc."""
    return open_table(file, USES).read(list(USES), USES)


def in_turns(*works: Callable[[], Any]) -> list[float]:
    """Return the median seconds of each call.

    The calls alternate, so that other load on the machine affects them equally.
    """
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(TURNS):
        for work, own in zip(works, seconds, strict=True):
            began = time.perf_counter()
            work()
            own.append(time.perf_counter() - began)
    return list(map(statistics.median, seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1_000_000)
    people = parser.parse_args().people
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cohort = pl.read_parquet(simulate(folder, people).with_name("people.parquet")).with_columns(
            pl.selectors.integer().cast(pl.Int64),
            sex=pl.col("sex").replace({"F": "Kvinna", "M": "Män"}),
            x6=pl.when(pl.col("x7") < 1.5).then("x6"),
        )
        clean, file = folder / "clean.csv", folder / "form.csv"
        cohort.write_csv(clean)
        print("| file | nestedcc | polars | ratio |\n| --- | --- | --- | --- |")
        for form, write in FORMS.items():
            file.write_bytes(write(cohort))
            assert_frame_equal(ours(file), cohort.select(list(USES)), check_exact=True)
            is_own_peer = write is as_r_writes
            peer_reading = partial(pl.read_csv, file, null_values="NA") if is_own_peer else partial(pl.read_csv, clean)
            own, peer = in_turns(partial(ours, file), peer_reading)
            print(f"| {form} | {own:.2f} s | {peer:.2f} s | {own / peer:.2f} |")


if __name__ == "__main__":
    main()
