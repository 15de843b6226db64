"""Link the ids in another table to the cohort's people. Two ids link if their text is the same."""

import re
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import polars as pl

from nestedcc.cohort.ids import ROUNDED_ID, normalize_ids
from nestedcc.core.arrays import Integers
from nestedcc.core.compiled import helper, kernel
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import integer_ids
from nestedcc.reading.values import normalize, unescape_formulas

_UNKNOWN_IDS_KEPT = 1_000
# With up to this many possible ids per person, an array indexed by id is no larger than a hash table, and far faster.
_MAX_IDS_PER_PERSON = 8


class Linker:
    """A linker looks up people by id, in an array indexed by id or in a hash table.

    The lookup table is built once. A join would build it again for every batch of records.
    """

    def __init__(self, ids: pl.Series) -> None:
        self.ids = ids
        self._by_value: Integers | None = None
        if ids.dtype == pl.Int64:
            numbers = ids.to_numpy()
            self._below, above = int(numbers.min()) - 1, int(numbers.max()) + 1
            if above - self._below < _MAX_IDS_PER_PERSON * len(ids) and max(-self._below, above) < 2**62:
                self._by_value = np.full(above - self._below + 1, -1, np.int32)
                self._by_value[numbers - self._below] = np.arange(len(ids))
                return
        for self._seed in count():
            self._slots = np.full((1 << (2 * len(ids)).bit_length(), 2), -1, np.int64)
            if _insert(self._keys(ids), self._slots):
                break

    def link(self, column: pl.Series) -> Integers:
        """Return the number of each row's person, or -1 if the id is not in the cohort."""
        ids = normalize_ids(normalize(column))
        if ids.dtype != pl.String:
            return self._find(ids.cast(self.ids.dtype))
        person = self._find(integer_ids(ids) if self.ids.dtype == pl.Int64 else ids)
        if len(unknown := np.flatnonzero(person < 0)):
            # A database may pad an id, and a laboratory returns it as the pull list escaped it for spreadsheets.
            bare = unescape_formulas(ids.gather(unknown).str.strip_chars())
            person[unknown] = self._find(integer_ids(bare).cast(self.ids.dtype))
            if self.ids.dtype != pl.Int64:
                person[unknown] = np.where((by_text := self._find(bare)) < 0, person[unknown], by_text)
        return person

    def _find(self, ids: pl.Series) -> Integers:
        """Look up ids that have the same type as the cohort's. An unknown id gives -1."""
        person = np.empty(len(ids), np.int32)
        if self._by_value is None:
            _look_up(self._keys(ids), self._slots, person)
        else:
            _look_up_by_value(self._keys(ids), self._below, self._by_value, person)
        if ids.dtype == pl.String:
            # Different ids can have the same hash, so compare the text too.
            person[~(self.ids.gather(np.maximum(person, 0)) == ids).fill_null(False).to_numpy()] = -1
        elif ids.has_nulls():
            person[ids.is_null().to_numpy()] = -1
        return person

    def _keys(self, ids: pl.Series) -> Integers:
        """Return the keys for the hash table: the hash of a text id, or an integer id itself."""
        keys = ids.hash(self._seed).reinterpret(signed=True) if ids.dtype == pl.String else ids.fill_null(0)
        return keys.to_numpy(writable=True)


@dataclass(frozen=True)
class Links:
    """Count a table's rows, and those that belong to no one in the cohort.

    Attributes:
        key: The study key of the table.
        rows: The number of rows.
        unknown: The number of rows whose id is not in the cohort.
        unknown_id: An example of such an id, or None if there is none or all of them are missing.
        cohort_id: An example of the cohort's ids.
        hint: Any advice to add to the message.
        duplicates: The number of rows that were left out because they repeat another.
    """

    key: str
    rows: int
    unknown: int
    unknown_id: str | None
    cohort_id: str
    hint: str
    duplicates: int = 0

    def plus(self, other: "Links") -> "Links":
        """Add the counts of another part of the same table."""
        rows, unknown = self.rows + other.rows, self.unknown + other.unknown
        example = self.unknown_id or other.unknown_id
        hint, duplicates = self.hint or other.hint, self.duplicates + other.duplicates
        return Links(self.key, rows, unknown, example, self.cohort_id, hint, duplicates)

    def with_unknown_ids(self, rows: int) -> "Links":
        """Add this many rows whose ids are not in the cohort."""
        return replace(self, rows=self.rows + rows, unknown=self.unknown + rows)

    def counts(self) -> dict[str, int]:
        """Return the counts for the manifest."""
        duplicates = {"duplicate_rows": self.duplicates} if self.duplicates else {}
        return {"rows": self.rows, "unknown_person": self.unknown, **duplicates}

    def report(self) -> dict[str, int]:
        """Return the counts, after warning about an empty table or unknown ids. It is an error if no row links."""
        example = "all missing" if self.unknown_id is None else f"such as {self.unknown_id!r}"
        if re.search(ROUNDED_ID, self.unknown_id or ""):
            warn(
                "digits_lost.ids", "They link to no one. Export them again, as text.", self.key, [repr(self.unknown_id)]
            )
        if not self.rows:
            warn("empty_table", "Check that it is the right file, and that it is complete.", self.key)
        elif self.unknown == self.rows:
            raise InputError(
                f"{self.key} links to no one: its ids are {example}, and the cohort's look like {self.cohort_id!r}. "
                f"Check its id column, and that both tables are from one extract.{self.hint}",
                key=self.key,
            )
        elif self.unknown:
            examples = ["a missing id" if self.unknown_id is None else repr(self.unknown_id)]
            warn("unknown_person", self.hint.strip(), self.key, examples, unknown=self.unknown, rows=self.rows)
        return self.counts()


class LinkCounter:
    """Accumulate a table's `Links`, batch by batch."""

    def __init__(self, key: str, linker: Linker) -> None:
        self._key, self._ids = key, linker.ids
        self.rows = self.unknown = 0
        self._unknown_ids: list[str] = []

    def add(self, ids: pl.Series, person: Integers) -> None:
        """Count a batch of rows, given their ids and their people, and keep a sample of the unknown ids."""
        unknown = np.flatnonzero(person < 0)
        self.rows += len(person)
        self.unknown += len(unknown)
        sample = normalize_ids(normalize(ids.gather(unknown[: _UNKNOWN_IDS_KEPT - len(self._unknown_ids)])))
        self._unknown_ids += sample.drop_nulls().cast(pl.String).to_list()

    def links(self) -> Links:
        """Return the counts so far."""
        example = max(self._unknown_ids, key=lambda text: bool(re.search(ROUNDED_ID, text)), default=None)
        hint = self._leading_zeros_hint() if self._unknown_ids else ""
        return Links(self._key, self.rows, self.unknown, example, str(self._ids[0]), hint)

    def _leading_zeros_hint(self) -> str:
        """Return a hint if an unknown id differs from one of the cohort's only in leading zeros, or else ""."""
        bare = {unknown_id.lstrip("0"): unknown_id for unknown_id in self._unknown_ids}
        known = self._ids.cast(pl.String)
        similar = known.filter(known.str.strip_chars_start("0").is_in(list(bare)))
        if similar.is_empty():
            return ""
        return (
            f" Its id {bare[similar[0].lstrip('0')]!r} and the cohort's {similar[0]!r} differ only in leading zeros, "
            "so they count as two people. If one table has lost its zeros, restore them."
        )


@helper
def _slot(key: int, slots: Integers) -> int:
    """Return the slot that holds the key or, if the key is absent, the free slot where it belongs."""
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    slot = np.int64(mixed >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot, 1] >= 0 and slots[slot, 0] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot  # type: ignore[return-value]


@kernel
def _insert(keys: Integers, slots: Integers) -> bool:
    """Fill the hash table, in which each slot holds a key and its person. Return False if two keys are equal."""
    for person in range(len(keys)):
        slot = _slot(keys[person], slots)
        if slots[slot, 1] >= 0:
            return False
        slots[slot, 0], slots[slot, 1] = keys[person], person
    return True


@kernel
def _look_up(keys: Integers, slots: Integers, person: Integers) -> None:
    """Write the person of each key to `person`, or -1 if the key is absent."""
    for i in range(len(keys)):
        person[i] = slots[_slot(keys[i], slots), 1]


@kernel
def _look_up_by_value(ids: Integers, below: int, by_value: Integers, person: Integers) -> None:
    """Write the person of each id to `person`. `by_value` begins at the id `below`, and has -1 at both ends."""
    for i in range(len(ids)):
        person[i] = by_value[np.uint64(min(max(ids[i], below), below + len(by_value) - 1) - below)]
