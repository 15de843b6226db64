"""Scan a table of dated records in a single pass, which serves every selection from that table."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import with_open_ends
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import collect_warnings, under_key, warn
from nestedcc.core.errors import InputError
from nestedcc.core.progress import detail
from nestedcc.core.reuse import has_cache, reused
from nestedcc.core.threads import map_stream
from nestedcc.reading.names import require_columns
from nestedcc.reading.options import FileOptions
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.reading.values import distinct, is_all_missing, is_dated, normalize
from nestedcc.records.code_cells import RecordCodes, no_codes
from nestedcc.records.code_warnings import TableCodes, UnusedCodes
from nestedcc.records.codes import CodeLists
from nestedcc.records.linking import LinkCounter, Linker, Links
from nestedcc.records.look_ups import LookUpTable
from nestedcc.records.operands import Operand
from nestedcc.records.selecting import Picked, Selector
from nestedcc.records.sources import open_source
from nestedcc.study.records import RecordTable, code_columns

_TEXT = (pl.String, pl.Categorical, pl.Enum)


@dataclass(frozen=True)
class _Batch:
    """The result of examining one batch of records, with an entry in `picked` for each selector."""

    ids: pl.Series
    person: Integers
    undated: int
    dated: bool | None
    codes: pl.DataFrame
    picked: list[Picked]
    looked_up: dict[str, Counter[str]]


class _Collected(NamedTuple):
    """What one selector has found in the whole table. Its `records` can be combined once its counts are checked."""

    records: Callable[[], Records]
    counts: Counter[str]
    has_only_first: bool


@dataclass(frozen=True)
class Scanned:
    """The counts from scanning a table.

    Attributes:
        links: The numbers of rows, and of rows with an unknown id.
        undated: The number of rows without a date.
        kinds: The kinds of time that occur: True for dates, and False for numbers.
        codes: The number of times that each code occurs, as it is written.
        counts: The counts of each selection and of each look-up table, by its study key.
    """

    links: Links
    undated: int
    kinds: set[bool | None]
    codes: pl.DataFrame
    counts: dict[str, Counter[str]]

    def plus(self, other: "Scanned") -> "Scanned":
        """Add the counts of another part of the same table."""
        counts = {key: counter.copy() for key, counter in self.counts.items()}
        for key, counter in counts.items():
            counter.update(other.counts[key])
        links, codes = self.links.plus(other.links), pl.concat([self.codes, other.codes]).group_by("code").sum()
        return Scanned(links, self.undated + other.undated, self.kinds | other.kinds, codes, counts)

    def with_unknown_ids(self, rows: int) -> "Scanned":
        """Add this many rows whose ids are not in the cohort."""
        return replace(self, links=self.links.with_unknown_ids(rows))


class Scanner:
    """A scanner reads one table of records, and passes each batch to its selectors.

    Creating it opens the table and checks its columns. Add the `selectors`, and then call `scan`. After that,
    `unused` has the listed codes that match no record, by their study key. `names` has the table's columns, and those
    of its `look_ups`. `share_scans` sets `shared_selectors` and `is_shared`.
    """

    def __init__(self, name: str, keys: RecordTable, cohort_id: str, folder: Path, options: FileOptions) -> None:
        self._name, self._key, self._keys = name, f"tables.{name}", keys
        self.table, self._id = open_source(self._key, keys, cohort_id, folder, options, likely=name)
        self.table.match_names([self._id, *options.expected])
        self.names, self.look_ups = list(self.table.names), list[LookUpTable]()
        for k, join in enumerate(keys.join, 1):
            require_columns(((name, f"{self._key}.join[{k}].on") for name in join.on), self.names)
            self.look_ups.append(look_up := LookUpTable(f"{self._key}.join[{k}]", join, folder, options))
            self.names += look_up.names
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self.names = list(dict.fromkeys(self.names))
        require_columns(((name, f"{self._key}.code") for name in code_columns(keys)), self.names)
        self._time_use = Use.TIME | Use.DIGITS if options.in_digits else Use.TIME
        self._date = Operand(keys.date, self.names, f"{self._key}.date", self._time_use)
        self.selectors: list[Selector] = []
        self.shared_selectors: list[Selector] = []
        self.is_shared = False
        self.unused: dict[str, UnusedCodes] = {}

    @cached
    def signature(self) -> Hashable:
        """Scanners with the same signature read the same columns in the same way, so one pass can serve them all."""
        columns = frozenset(self._used), frozenset(self._uses_in_sql.items()), self._has_code_lists
        return self.table.signature, self._keys.model_dump_json(), self._id, *columns

    def scan(self, linker: Linker, among: Flags | None) -> tuple[dict[str, Records], dict[str, Any]]:
        """Return each selector's records for the people flagged in `among`, and the counts for the manifest."""
        # Other analyses may need other people.
        among, selectors = None if has_cache() else among, self.shared_selectors or self.selectors
        # Analyses of the same people share one linker.
        key = self.signature, linker, frozenset((one.signature, one.first_only) for one in selectors)
        try:
            found, scanned = self.table.read_once(key, partial(self._collect, selectors, linker, among), self.is_shared)
        except InputError:
            if not self.is_shared:
                raise
            # The fault may be in another analysis, and must be reported under that one's name.
            self.shared_selectors, self.is_shared = [], False
            return self.scan(linker, among)
        counts = {one.key: found[one.signature].counts for one in self.selectors}
        self.table.tally = scanned = replace(scanned, counts=counts | scanned.counts)
        # It is normal for one part of a table to link to no one, but its other errors must be raised now.
        if self.table.is_shard:
            with collect_warnings(log=False):
                summary = self._report_records(scanned)
        else:
            own = tuple(one.signature for one in self.selectors)
            summary, self.unused = reused(("summary", key, own), lambda: (self.report(scanned), self.unused))

        def records_of(selector: Selector) -> Records:
            records, _, has_only_first = found[selector.signature]
            is_reduced = selector.first_only and not has_only_first
            return selector.finish(records().only_first(len(linker.ids)) if is_reduced else records())

        return {
            one.key: reused(("records", key, one.signature, one.first_only), partial(records_of, one))
            for one in self.selectors
        }, summary

    def _collect(
        self, selectors: Sequence[Selector], linker: Linker, among: Flags | None
    ) -> tuple[dict[Hashable, _Collected], Scanned]:
        """Make the pass over the table. Return what each selector found, by its signature, and the other counts."""
        selectors = [one.without_records() for one in selectors]
        lists = CodeLists([one.codes for one in selectors if one.codes]) if self._has_code_lists else None
        types = ColumnTypes(self.table, self._uses_in_sql, self._key, typed=set(self.names) - set(self.table.names))
        counter, undated, kinds, codes = LinkCounter(self._key, linker), 0, set(), no_codes()
        looked_up = {one.key: Counter(found=0, not_found=0) for one in self.look_ups}
        examine = partial(self._examine, selectors=selectors, lists=lists, linker=linker, types=types, among=among)
        for batch in map_stream(examine, self._batches([self._id, *self._used])):
            for key, found in batch.looked_up.items():
                looked_up[key].update(found)
            counter.add(batch.ids, batch.person)
            undated += batch.undated
            kinds |= {batch.dated} - {None}
            codes = pl.concat([codes, batch.codes]).group_by("code").sum()
            for selector, picked in zip(selectors, batch.picked, strict=True):
                selector.keep(picked, len(linker.ids))
            detail(f"{counter.rows:,} records of {self._name}")
        dated = next(iter(kinds), None)
        collected = {
            one.signature: _Collected(cache(partial(one.collected, dated, len(linker.ids))), one.counts, one.first_only)
            for one in selectors
        }
        return collected, Scanned(counter.links(), undated, kinds, codes, looked_up)

    @property
    def _uses_in_sql(self) -> dict[str, Use]:
        """How the selectors use each column that needs a type."""
        date = self._keys.date
        uses = merge_uses(*(part.uses([date]) for part in self._operands if part.expression or part.is_typed))
        if date in uses:
            uses[date] |= self._time_use
        return {name: use for name, use in uses.items() if name not in code_columns(self._keys)}

    def count_listed(self) -> Counter[str]:
        """Count the records that each code list matches, by its study key. This reads only the columns of codes."""
        keys = [selector.key for selector in self.selectors if selector.codes]
        if not keys:
            return Counter()
        counts, lists = Counter(dict.fromkeys(keys, 0)), CodeLists([one.codes for one in self.selectors if one.codes])

        def count(batch: pl.DataFrame) -> dict[str, int]:
            batch = self._joined(batch, code_columns(self._keys))[0]
            codes, everyone = RecordCodes(batch, self._keys, f"{self._key}.code"), np.ones(batch.height, np.bool_)
            return dict(zip(keys, map(len, codes.rows_of(lists, everyone)), strict=True))

        for of_batch in map_stream(count, self._batches(code_columns(self._keys))):
            counts.update(of_batch)
        return counts

    def load_look_ups(self) -> dict[str, pl.DataFrame]:
        """Read the columns of the look-up tables that the study uses, and return them by study key."""
        for name in self._repeated.intersection(self._with_keys(self._used)):
            message = f"The column {name!r} is in more than one of {self._key} and its joined tables. Rename it in one."
            raise InputError(message, key=self._key)
        uses = merge_uses(*(part.uses([self._keys.date]) for part in self._operands))
        uses = merge_uses(uses, dict.fromkeys(self._with_keys(code_columns(self._keys)), Use.CODE | Use.TEXT))
        needed = self._with_keys(self._used)
        return {one.key: one.load([name for name in needed if name in one.names], uses) for one in self.look_ups}

    def report(self, scanned: Scanned) -> dict[str, Any]:
        """Give the warnings about the table's ids and records, and return its summary for the manifest."""
        return scanned.links.report() | self._report_records(scanned)

    def _report_records(self, scanned: Scanned) -> dict[str, Any]:
        """Check and summarize the dates and the selections. The ids are not checked here."""
        if len(scanned.kinds) > 1:
            key = f"{self._key}.date"
            raise InputError(f"{key} holds both dates and numbers. Write all as one or the other.", key=key)
        selections = {selector.key: selector.report(scanned.counts[selector.key]) for selector in self.selectors}
        if self._has_code_lists and not self.table.is_shard:
            codes = TableCodes(self._name, self._keys, scanned.codes)
            codes.warn_about_cells()
            for listed in (selector.codes for selector in self.selectors if selector.codes):
                selections[listed.key] |= codes.report(listed, self.unused)
        missed = {key: counts["without_date"] for key, counts in selections.items()}
        # A condition on the date, such as `started IS NOT NULL`, shows that missing dates are expected.
        if scanned.undated and (any(missed.values()) or self._keys.date not in (self._keys.where or "")):
            uses = ", ".join(f"{number:,} for {key}" for key, number in missed.items() if number) or "none"
            warn("undated_records", f"Of those, the study would have used {uses}.", self._key, records=scanned.undated)
        return {"without_date": scanned.undated, "selections": selections} | self._report_look_ups(scanned)

    def _report_look_ups(self, scanned: Scanned) -> dict[str, Any]:
        """Count the records that each look-up table lacks, and warn if nothing else would reveal them.

        A table of doses often lists only the drugs of interest, and a missing `value` or `days` has its own check.
        """
        selecting = [name for one in self.selectors for condition in one.conditions for name in condition.columns]
        selecting += code_columns(self._keys) * self._has_code_lists
        for one in self.look_ups:
            counts = scanned.counts[one.key]
            if counts["not_found"] and (not counts["found"] or set(one.names) & set(selecting)):
                hint = "Its columns are missing for them. Keys are compared as text, so 017 does not match 17."
                warn("not_in_look_up", hint, one.key, records=counts["not_found"], columns=", ".join(one.on))
        return {"join": [dict(scanned.counts[one.key]) for one in self.look_ups]} if self.look_ups else {}

    def _batches(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield the stored columns that these columns need, in batches. `_joined` then adds the others."""
        self.load_look_ups()
        uses = {**dict.fromkeys(self._with_keys(code_columns(self._keys)), Use.CODE), self._id: Use.ID}
        stored = [name for name in self._with_keys(names) if name in self.table.names]
        return (rows for _, rows in self.table.batches(stored, uses) if rows.height)

    def _joined(self, batch: pl.DataFrame, names: Sequence[str]) -> tuple[pl.DataFrame, dict[str, Flags]]:
        """Add those of these columns that are looked up, and flag the rows that each look-up table has."""
        found, needed = {}, self._with_keys(names)
        for one in self.look_ups:
            batch, found[one.key] = one.join(batch, [name for name in needed if name in one.names])
        return batch, found

    def _with_keys(self, names: Sequence[str]) -> list[str]:
        """List these columns and those on which the look-up tables are joined, without repeats."""
        return list(dict.fromkeys([*names, *(name for one in self.look_ups for name in one.on)]))

    @property
    def _operands(self) -> list[Operand]:
        return [self._date, *(operand for selector in self.selectors for operand in selector.operands)]

    @property
    def _used(self) -> list[str]:
        """The columns that the selectors use."""
        return [
            *code_columns(self._keys) * self._has_code_lists,
            *(name for one in self._operands for name in one.columns),
        ]

    def _examine(
        self,
        batch: pl.DataFrame,
        selectors: Sequence[Selector],
        lists: CodeLists | None,
        linker: Linker,
        types: ColumnTypes,
        among: Flags | None,
    ) -> _Batch:
        """Link one batch to the cohort, count its codes, and apply each selector to it."""
        with under_key(self._key):
            person = linker.link(batch[self._id])
        batch, found = self._joined(batch, self._used)
        time, dated = self._times(batch, types)
        records, known = Records(self._name, dated, person, time), person >= 0
        codes = RecordCodes(batch, self._keys, f"{self._key}.code") if lists else None
        listed = codes.rows_of(lists, known) if codes and lists else iter(())
        picked = [
            one.pick(batch, types, records, next(listed) if one.codes else np.flatnonzero(known), among, codes)
            for one in selectors
        ]
        looked_up = {
            key: Counter(found=int((known & flags).sum()), not_found=int((known & ~flags).sum()))
            for key, flags in found.items()
        }
        undated = len(time) - int(np.count_nonzero(np.isfinite(time)))
        return _Batch(batch[self._id], person, undated, dated, codes.counts if codes else no_codes(), picked, looked_up)

    @property
    def _has_code_lists(self) -> bool:
        return any(selector.codes for selector in self.selectors)

    def _times(self, batch: pl.DataFrame, types: ColumnTypes) -> tuple[Floats, bool | None]:
        """Return the time of each record in the batch, and whether the times are dates (None if all are missing)."""
        column = self._date.evaluate(batch, types, slice(None))
        column, index = distinct(column) if column.dtype in _TEXT else (normalize(column), slice(None))
        column = (self.table.as_times if self._date.expression else types.times)(column, self._time_use)
        column = dates_or_numbers(column, f"{self._key}.date", "in that key, which may be an SQL expression")
        times = with_open_ends(as_numbers(column)) if is_dated(column) else as_numbers(column)
        return times[index], None if is_all_missing(column) else is_dated(column)


def share_scans(scanners: Iterable[tuple[Scanner, Hashable]]) -> None:
    """Let several analyses share their passes over the tables. Each scanner comes with the signature of its cohort.

    The first scanner to read a table then also applies the selectors of the others, and they reuse its results.
    """
    groups: dict[Hashable, list[Scanner]] = {}
    for scanner, cohort_signature in scanners:
        groups.setdefault((scanner.signature, cohort_signature), []).append(scanner)
    for group in groups.values():
        # Of equal selectors, the last one is used, so those that keep every record are put last.
        selectors = sorted((one for scanner in group for one in scanner.selectors), key=lambda one: not one.first_only)
        distinct = list({one.signature: one for one in selectors}.values())
        for scanner in group:
            scanner.shared_selectors, scanner.is_shared = distinct, len(group) > 1
