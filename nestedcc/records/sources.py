"""Opening a table that is to be linked to the cohort, and reading one that is small enough to hold."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from nestedcc.arrays import Integers
from nestedcc.errors import InputError
from nestedcc.reading.tables import StoredTable, open_stored, require_column
from nestedcc.records.linking import Linkage, Linker
from nestedcc.study.records import Source


def open_source(
    key: str, source: Source, cohort_id: str, folder: Path, likely: str | None = None
) -> tuple[StoredTable, str]:
    """The table, and the name of its id column."""
    try:
        table = open_stored(source.path, source.table, folder, likely)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    # The sets and the pull list call it person_id, and a laboratory will hand that back.
    id_column = source.id or next((name for name in (cohort_id, "person_id") if name in table.names), cohort_id)
    require_column(id_column, table.names, f"{key}.id")
    return table, id_column


def read_linked(
    key: str, table: StoredTable, id_column: str, names: Sequence[str], linker: Linker
) -> tuple[pl.DataFrame, Integers, dict[str, int]]:
    """The id and these columns in the rows of the cohort's people, each row's person, and the counts."""
    try:
        frame = table.read([id_column, *names], labels=[id_column])
        person = linker.link(frame[id_column])
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    linkage = Linkage(key, linker)
    linkage.add(frame[id_column], person)
    return frame.filter(pl.Series(person >= 0)), person[person >= 0], linkage.report()


def rows_of(frame: pl.DataFrame, rows: Integers) -> pl.DataFrame:
    """These rows, with an empty one for each -1."""
    return frame.select(pl.all().gather(pl.Series(rows).replace(-1, None)))
