"""Open tables that link to the cohort, and read those that are small enough to hold in memory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import under_key
from nestedcc.reading.names import fold_case, require_column
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import Table, open_stored
from nestedcc.reading.uses import Use, Uses
from nestedcc.records.linking import LinkCounter, Linker
from nestedcc.study.file_keys import with_file_keys
from nestedcc.study.records import Source, StoredTable


def open_keyed(
    key: str, keys: StoredTable, folder: Path, options: FileOptions, expected: Sequence[str], likely: str | None = None
) -> Table:
    """Open the table that a study key names. Its header is the row that has most of the `expected` names."""
    options = with_file_keys(options, keys, key if key.endswith("]") else f"[{key}]")
    with under_key(key):
        return open_stored(keys.path, keys.table, folder, replace(options, expected=tuple(expected)), likely)


def open_source(
    key: str, source: Source, cohort_id: str, folder: Path, options: FileOptions, likely: str | None = None
) -> tuple[Table, str]:
    """Open a table that links to the cohort, and return it with the name of its id column."""
    # The sets and the pull list call the id person_id, so a laboratory's results will use that name.
    ids = [source.id] if source.id else [cohort_id, "person_id"]
    table = open_keyed(key, source, folder, options, (*ids, *options.expected), likely)
    similar = [name for name in ids if fold_case(name) in map(fold_case, table.names)]
    id_column = next((name for name in ids if name in table.names), (similar or ids)[0])
    table.match_names([id_column])
    require_column(id_column, table.names, f"{key}.id")
    table.id = id_column
    return table, id_column


def read_linked(
    key: str, table: Table, id_column: str, names: Sequence[str], uses: Uses, linker: Linker, distinct: bool = False
) -> tuple[pl.DataFrame, Integers, dict[str, int]]:
    """Read the rows of a table that belong to people in the cohort.

    With `distinct`, rows of one person that are identical in these columns count once.

    Returns:
        A frame with the id and these columns, the person of each of its rows, and the counts for the manifest.
    """
    with under_key(key):
        frame = table.read([id_column, *names], {**uses, id_column: Use.ID})
        person = linker.link(frame[id_column])
    counter = LinkCounter(key, linker)
    counter.add(frame[id_column], person)
    kept, links = person >= 0, counter.links()
    if distinct and np.bincount(person[kept]).max(initial=0) > 1:
        rows = pl.DataFrame([pl.Series(id_column, person), *(frame[name] for name in names)])
        repeats = kept & ~rows.to_struct().is_first_distinct().to_numpy()
        kept, links = kept & ~repeats, replace(links, duplicates=int(np.count_nonzero(repeats)))
    table.tally = links
    return frame.filter(pl.Series(kept)), person[kept], links.counts() if table.is_shard else links.report()


def rows_of(frame: pl.DataFrame, rows: Integers) -> pl.DataFrame:
    """Return these rows of the frame. Each -1 gives a row of missing values."""
    return frame.select(pl.all().gather(pl.Series(rows).replace(-1, None)))
