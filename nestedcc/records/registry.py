"""All of a study's tables of dated records. Each is scanned once, when it is first needed."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from nestedcc.cohort.dated import Records
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import default_key
from nestedcc.reading.options import FileOptions
from nestedcc.records.linking import Linker
from nestedcc.records.scanning import Scanned, Scanner
from nestedcc.records.selecting import Selector
from nestedcc.study.measures import MEASURES
from nestedcc.study.records import Exposure
from nestedcc.study.schema import Study, selections, study_folder


class Registry:
    """Making one checks every table's columns and every code list, before any time is spent on reading."""

    def __init__(self, study: Study, options: FileOptions) -> None:
        folder = study_folder(study)
        scanners = {
            name: Scanner(name, keys, study.cohort.id, folder, replace(options, expected=_named(study, name)))
            for name, keys in study.tables.items()
        }
        self.tables = {f"tables.{name}": scanner.table for name, scanner in scanners.items()}
        self._scanner_of: dict[str, tuple[str, Scanner]] = {}
        self._scanners = {f"tables.{name}": scanner for name, scanner in scanners.items()}
        self.files: list[Path] = []
        self.codes: dict[str, list[str]] = {}
        for key, selection in selections(study).items():
            scanner, first_only = scanners[selection.table], key.startswith(("dates.", "outcome"))
            if isinstance(selection, Exposure):
                first_only = MEASURES[selection.measure].first_record_suffices and selection.window is None
            selector = Selector(key, selection, study.tables[selection.table], scanner.table.names, folder, first_only)
            scanner.selectors.append(selector)
            self._scanner_of[key] = selection.table, scanner
            self.files += [*scanner.table.files, *(selector.codes.files if selector.codes else [])]
            if selector.codes:
                self.codes[key] = selector.codes.written
        self.keys = list(self._scanner_of)
        self.records: dict[str, Records] = {}
        self.summary: dict[str, Any] = {}

    def read(self, keys: Iterable[str], linker: Linker, among: Flags | None = None) -> None:
        """Fill `records` for these keys, and for all others of their tables.

        Only the records of the people `among` are kept, so a later call may narrow them but not widen them.
        """
        for key in keys:
            if key not in self.records:
                name, scanner = self._scanner_of[key]
                with default_key(f"tables.{name}"):
                    records, self.summary[f"tables.{name}"] = scanner.scan(linker, among)
                self.records |= records

    def report(self, table: str, scanned: Scanned) -> dict[str, Any]:
        """For a table that has been scanned in parts."""
        return self._scanners[table].report(scanned)


def _named(study: Study, table: str) -> tuple[str, ...]:
    """The keys that may name a column of the table. Some may be SQL instead."""
    values = [text for own in study.exposures.values() if own.table == table for text in (own.value, own.days)]
    return tuple(filter(None, (study.tables[table].date, study.tables[table].code, *values)))
