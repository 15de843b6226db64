"""Manage all of a study's tables of dated records. Each is scanned once, when it is first needed."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from nestedcc.cohort.dated import Records
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import collect_warnings, default_key, warn
from nestedcc.core.errors import InputError
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import Use
from nestedcc.records.code_warnings import warn_about_unused_codes
from nestedcc.records.codes import CodeList
from nestedcc.records.linking import Linker
from nestedcc.records.operands import Operand
from nestedcc.records.scanning import Scanned, Scanner
from nestedcc.records.selecting import Selector
from nestedcc.study.exposure_keys import Exposure, measure_of, reads_codes
from nestedcc.study.keys import keys_set
from nestedcc.study.records import Selection, code_columns, is_same_kind
from nestedcc.study.schema import Study, confirmed, outcome_keys, selections, study_folder


class Registry:
    """The registry holds a scanner for each table of records, and the records that each study key has selected.

    Creating it checks every table's columns and every code list, before any time is spent on reading records. The
    study must come from `with_code_lists`.
    """

    def __init__(self, study: Study, options: FileOptions) -> None:
        folder = study_folder(study)
        self.scanners = {
            f"tables.{name}": Scanner(name, keys, study.cohort.id, folder, _options_for(study, name, options))
            for name, keys in study.tables.items()
        }
        self.tables = {table_key: scanner.table for table_key, scanner in self.scanners.items()}
        self._table_of = {key: f"tables.{selection.table}" for key, selection in selections(study).items()}
        self.files: list[Path] = []
        lists, columns = options.preloaded, self._outcome_columns(study)
        for key, selection in selections(study).items():
            scanner, first_only = self.scanners[self._table_of[key]], needs_only_first(study, key, selection)
            keys, codes = study.tables[selection.table], None
            if selection.codes or selection.exceptions or reads_codes(selection):
                is_score = isinstance(selection, Exposure) and measure_of(selection).reads == "groups"
                codes = CodeList(key, keys, lists, is_score)
            conditions = {f"tables.{selection.table}.where": keys.where, f"{key}.where": selection.where}
            selector = Selector(key, selection, conditions, scanner.names, codes, first_only, columns.get(key))
            scanner.selectors.append(selector)
            self.files += [*scanner.table.files, *(codes.files if codes else [])]
            self.files += [file for look_up in scanner.look_ups for file in look_up.files]
        self._warn_if_records_confirm_themselves(study)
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
                    records, self.summary[table] = self.scanners[table].scan(linker, among)
                self.records |= records

    def signature(self, key: str) -> Hashable:
        """Return what decides the records of a study key, apart from the cohort."""
        scanner = self.scanners[self._table_of[key]]
        return scanner.signature, next((one.signature, one.first_only) for one in scanner.selectors if one.key == key)

    def load_look_ups(self) -> dict[str, Any]:
        """Read the look-up tables of every table that the study uses, and return them by study key."""
        used = (scanner for scanner in self.scanners.values() if scanner.selectors)
        return {key: frame for scanner in used for key, frame in scanner.load_look_ups().items()}

    def count_listed(self, tables: Collection[str]) -> dict[str, int]:
        """Count the records of these tables that each code list matches, by its study key, without any warning."""
        counts: dict[str, int] = {}
        for table, scanner in self.scanners.items():
            with default_key(table), collect_warnings(log=False):
                counts |= scanner.count_listed() if table in tables else {}
        return counts

    def warn_about_unused_codes(self) -> None:
        """Give one warning for the listed codes that match no record, in all the tables that have been scanned."""
        warn_about_unused_codes({key: one for scanner in self.scanners.values() for key, one in scanner.unused.items()})

    def report(self, table: str, scanned: Scanned) -> dict[str, Any]:
        """Give the warnings and return the summary for a table that has been scanned in parts."""
        return self.scanners[table].report(scanned)

    def _warn_if_records_confirm_themselves(self, study: Study) -> None:
        """Warn if the confirming records include those to be confirmed, and nothing keeps the two apart."""
        selected = selections(study)
        codes = {one.key: one.codes for scanner in self.scanners.values() for one in scanner.selectors}
        for key, keys in confirmed(study).items():
            if keys.confirm is None or is_same_kind(keys.confirm) or keys.confirm.after:
                continue
            other, other_codes = selected[f"{key}.confirm"], codes[f"{key}.confirm"]
            for source in outcome_keys(study) if keys is study.outcome else [key]:
                own, own_codes = selected[source], codes[source]
                differs = own.table != other.table or (own.where and other.where and own.where != other.where)
                if not differs and (own_codes is None or other_codes is None or own_codes.overlaps(other_codes)):
                    hint = 'To require a second record, remove table and codes from confirm, or add after = "1d".'
                    warn("self_confirmation", hint, f"{key}.confirm")

    def _outcome_columns(self, study: Study) -> dict[str, dict[str, Operand]]:
        """Parse the outcome's `columns` for each of its sources. At least one source must have what each needs."""
        keys = outcome_keys(study)
        columns: dict[str, dict[str, Operand]] = {key: {} for key in keys}
        for name, text in study.outcome.columns.items() if study.outcome else ():
            errors = []
            for key in keys:
                names = self.scanners[self._table_of[key]].names
                try:
                    columns[key][name] = Operand(text, names, f"outcome.columns.{name}", Use.CODE, is_typed=True)
                except InputError as error:
                    errors.append(error)
            if len(errors) == len(keys):
                raise errors[0]
        return columns


def needs_only_first(study: Study, key: str, selection: Selection) -> bool:
    """Return whether a selection uses only the first record of each person."""
    if isinstance(selection, Exposure):
        return measure_of(selection).first_record_suffices and selection.window is None
    if study.outcome is not None and key in outcome_keys(study):
        return not keys_set(study.outcome, "first", "confirm", "columns")
    return key in (f"dates.{name}" for name in study.dates) and key not in confirmed(study)


def _options_for(study: Study, table: str, options: FileOptions) -> FileOptions:
    """Add to the options the column names that the study expects in this table. Some may be SQL expressions instead."""
    values = [text for keys in study.exposures.values() if keys.table == table for text in (keys.value, keys.days)]
    names = (study.tables[table].date, *code_columns(study.tables[table]), *values)
    names += tuple(name for join in study.tables[table].join for name in join.on)
    return replace(options, expected=tuple(filter(None, names)))
