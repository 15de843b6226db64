"""Read [measurements]: values that exist only for sampled people, with a row for each one requested."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.errors import InputError, amend_errors, counted
from nestedcc.reading.formats.files import locate
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import Use, Uses
from nestedcc.records.linking import Linker
from nestedcc.records.sources import open_source, read_linked, rows_of
from nestedcc.study.records import Source
from nestedcc.study.schema import AnyStudy, Study, study_folder

_KEY = "measurements"


class Measurements:
    """Open the table of measurements, and link it to the members of the sets, whose ids are in `id_column`."""

    def __init__(self, source: Source, study: AnyStudy, options: FileOptions, id_column: str) -> None:
        is_pending = isinstance(study, Study) and not locate(source.path, study_folder(study)).exists()
        with amend_errors(after=" Until it exists, use nestedcc sample." * is_pending):
            self.table, self._id = open_source(_KEY, source, id_column, study_folder(study), options, _KEY)
        self.files, self._ids = self.table.files, (self._id, id_column)

    @property
    def names(self) -> list[str]:
        """List the measured columns, which are all the columns except the id."""
        return [name for name in self.table.names if name not in self._ids]

    def match_names(self, wanted: Sequence[str]) -> None:
        """Rename columns that differ from the id or from a wanted name only by case."""
        self.table.match_names([self._id, *wanted])

    def read(
        self, names: Sequence[str], uses: Uses, linker: Linker, members: Integers
    ) -> tuple[pl.DataFrame, Flags, dict[str, int]]:
        """Read the measurements of the people in `members`.

        Returns:
            A frame with the id and these columns for each member, whether each member has a row in the table, and the
                counts for the manifest.
        """
        frame, person, counts = read_linked(_KEY, self.table, self._id, names, uses, linker)
        rows = np.bincount(person, minlength=len(linker.ids))
        if (repeated := rows > 1).any():
            raise InputError(
                f"{_KEY} has several rows for {counted(int(repeated.sum()), 'person', 'people')} (the first: id "
                f"{linker.ids[int(repeated.argmax())]!r}). Keep one row per person. For repeated assays, keep the "
                "one that succeeded, or their mean.",
                key=_KEY,
            )
        row = np.full(len(linker.ids), -1)
        row[person] = np.arange(len(person))
        counts["not_in_a_set"] = len(person) - int(np.count_nonzero(rows[np.unique(members)]))
        frame = rows_of(frame, row[members])
        if self.table.is_text:
            # A laboratory's blanks and standards may hold text in a column where every member has a number.
            text = [frame[name] for name in names if frame[name].dtype == pl.String]
            frame = frame.with_columns(self.table.retyped(column, uses.get(column.name, Use.NONE)) for column in text)
        return frame, row[members] >= 0, counts
