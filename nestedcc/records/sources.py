"""Opening a table that is to be linked to the cohort, and reading one that is small enough to hold."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import under_key
from nestedcc.reading.names import folded, require_column
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import Table, open_stored
from nestedcc.reading.uses import Use, Uses
from nestedcc.records.linking import Linkage, Linker
from nestedcc.study.file_keys import with_file_keys
from nestedcc.study.records import Source


def open_source(
    key: str, source: Source, cohort_id: str, folder: Path, options: FileOptions, likely: str | None = None
) -> tuple[Table, str]:
    """The table, and the name of its id column."""
    # The sets and the pull list call it person_id, and a laboratory will hand that back.
    ids = [source.id] if source.id else [cohort_id, "person_id"]
    options = with_file_keys(options, source, key if key.endswith("]") else f"[{key}]")
    with under_key(key):
        table = open_stored(
            source.path, source.table, folder, replace(options, expected=(*ids, *options.expected)), likely
        )
    alike = [name for name in ids if folded(name) in map(folded, table.names)]
    id_column = next((name for name in ids if name in table.names), (alike or ids)[0])
    table.respell([id_column])
    require_column(id_column, table.names, f"{key}.id")
    table.id = id_column
    return table, id_column


def read_linked(
    key: str, table: Table, id_column: str, names: Sequence[str], uses: Uses, linker: Linker
) -> tuple[pl.DataFrame, Integers, dict[str, int]]:
    """The id and these columns in the rows of the cohort's people, each row's person, and the counts."""
    with under_key(key):
        frame = table.read([id_column, *names], {**uses, id_column: Use.ID})
        person = linker.link(frame[id_column])
    linkage = Linkage(key, linker)
    linkage.add(frame[id_column], person)
    table.tally = links = linkage.links()
    return (
        frame.filter(pl.Series(person >= 0)),
        person[person >= 0],
        links.counts() if table.is_part else links.report(),
    )


def rows_of(frame: pl.DataFrame, rows: Integers) -> pl.DataFrame:
    """These rows, with an empty one for each -1."""
    return frame.select(pl.all().gather(pl.Series(rows).replace(-1, None)))
