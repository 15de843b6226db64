"""Manage all of a study's tables of dated records. Each is scanned once, when it is first needed."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from nestedcc.cohort.dated import Records
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import collect_warnings, default_key
from nestedcc.reading.options import FileOptions
from nestedcc.records.code_warnings import warn_about_unused_codes
from nestedcc.records.codes import CodeList
from nestedcc.records.linking import Linker
from nestedcc.records.scanning import Scanned, Scanner
from nestedcc.records.selecting import Selector
from nestedcc.study.measures import MEASURES
from nestedcc.study.records import Exposure, Selection, code_columns
from nestedcc.study.schema import Study, selections, study_folder


class Registry:
    """The registry holds a scanner for each table of records, and the records that each study key has selected.

    Creating it checks every table's columns and every code list, before any time is spent on reading records.
    """

    def __init__(self, study: Study, options: FileOptions) -> None:
        folder = study_folder(study)
        self._scanners = {
            f"tables.{name}": Scanner(name, keys, study.cohort.id, folder, _options_for(study, name, options))
            for name, keys in study.tables.items()
        }
        self.tables = {table_key: scanner.table for table_key, scanner in self._scanners.items()}
        self._table_of = {key: f"tables.{selection.table}" for key, selection in selections(study).items()}
        self.files: list[Path] = []
        self.codes: dict[str, CodeList] = {}
        for key, selection in selections(study).items():
            scanner, first_only = self._scanners[self._table_of[key]], needs_only_first(key, selection)
            keys, codes = study.tables[selection.table], None
            if selection.codes or selection.exceptions:
                self.codes[key] = codes = CodeList(key, selection, keys, folder, options)
            scanner.selectors.append(Selector(key, selection, keys, scanner.table.names, codes, first_only))
            self.files += [*scanner.table.files, *(codes.files if codes else [])]
        self.keys = list(self._table_of)
        self.records: dict[str, Records] = {}
        self.summary: dict[str, Any] = {}

    def read(self, keys: Iterable[str], linker: Linker, among: Flags | None = None) -> None:
        """Fill `records` for these keys, and for all other keys that use the same tables.

        Only the records of the people flagged in `among` are kept, so a later call may ask for fewer people but not for
        more.
        """
        for key in keys:
            if key not in self.records:
                with default_key(table := self._table_of[key]):
                    records, self.summary[table] = self._scanners[table].scan(linker, among)
                self.records |= records

    def count_listed(self, tables: Collection[str]) -> dict[str, int]:
        """Count the records of these tables that each code list matches, by its study key, without any warning."""
        counts: dict[str, int] = {}
        for table, scanner in self._scanners.items():
            with default_key(table), collect_warnings(log=False):
                counts |= scanner.count_listed() if table in tables else {}
        return counts

    def warn_about_unused_codes(self) -> None:
        """Give one warning for the listed codes that match no record, in all the tables that have been scanned."""
        warn_about_unused_codes(
            {key: one for scanner in self._scanners.values() for key, one in scanner.unused.items()}
        )

    def report(self, table: str, scanned: Scanned) -> dict[str, Any]:
        """Give the warnings and return the summary for a table that has been scanned in parts."""
        return self._scanners[table].report(scanned)


def needs_only_first(key: str, selection: Selection) -> bool:
    """Return whether a selection uses only the first record of each person."""
    if isinstance(selection, Exposure):
        return MEASURES[selection.measure].first_record_suffices and selection.window is None
    return key.startswith(("dates.", "outcome"))


def _options_for(study: Study, table: str, options: FileOptions) -> FileOptions:
    """Add to the options the column names that the study expects in this table. Some may be SQL expressions instead."""
    values = [text for keys in study.exposures.values() if keys.table == table for text in (keys.value, keys.days)]
    names = (study.tables[table].date, *code_columns(study.tables[table]), *values)
    return replace(options, expected=tuple(filter(None, names)))
