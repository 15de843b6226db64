"""From the ids in another table to the cohort's people. Ids link when their text is the same."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import polars as pl

from nestedcc.cohort.ids import plain_ids
from nestedcc.core.arrays import Integers
from nestedcc.core.compiled import helper, kernel
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import whole_labels
from nestedcc.reading.values import tidy, unguarded

_STRANGERS_KEPT = 1_000
# Up to this many possible ids for each person, a table by value is no larger than one by hash, and far faster.
_SPARSEST = 8


class Linker:
    """A table of the people's `ids`, by value or by hash. A join would build one again for every batch of records."""

    def __init__(self, ids: pl.Series) -> None:
        self.ids = ids
        self._by_value: Integers | None = None
        if ids.dtype == pl.Int64:
            numbers = ids.to_numpy()
            self._below, self._above = int(numbers.min()) - 1, int(numbers.max()) + 1
            if self._above - self._below < _SPARSEST * len(ids) and max(-self._below, self._above) < 2**62:
                self._by_value = np.full(self._above - self._below + 1, -1, np.int32)
                self._by_value[numbers - self._below] = np.arange(len(ids))
                return
        for self._seed in count():
            self._slots = np.full((1 << (2 * len(ids)).bit_length(), 2), -1, np.int64)
            if _insert(self._keys(ids), self._slots):
                break

    def link(self, column: pl.Series) -> Integers:
        """Each row's person, or -1."""
        ids = plain_ids(tidy(column))
        if ids.dtype != pl.String:
            return self._find(ids.cast(self.ids.dtype))
        person = self._find(whole_labels(ids) if self.ids.dtype == pl.Int64 else ids)
        if len(unknown := np.flatnonzero(person < 0)):
            # A database may pad an id, and a laboratory hands it back as the pull list wrote it.
            bare = unguarded(ids.gather(unknown).str.strip_chars())
            found = self._find(whole_labels(bare).cast(self.ids.dtype))
            person[unknown] = (
                found if self.ids.dtype == pl.Int64 else np.where((plain := self._find(bare)) < 0, found, plain)
            )
        return person

    def _find(self, ids: pl.Series) -> Integers:
        if self._by_value is not None:
            places: Integers = ids.fill_null(self._below).to_numpy().clip(self._below, self._above) - self._below
            return self._by_value.take(places)
        person = np.empty(len(ids), np.int32)
        _look_up(self._keys(ids), self._slots, person)
        if ids.dtype == pl.String:
            # Equal hashes prove nothing.
            person[~(self.ids.gather(np.maximum(person, 0)) == ids).fill_null(False).to_numpy()] = -1
        elif ids.has_nulls():
            person[ids.is_null().to_numpy()] = -1
        return person

    def _keys(self, ids: pl.Series) -> Integers:
        keys = ids.hash(self._seed).reinterpret(signed=True) if ids.dtype == pl.String else ids.fill_null(0)
        return keys.to_numpy(writable=True)


@dataclass(frozen=True)
class Links:
    """How many of a table's rows belong to no one in the cohort. `stranger` and `known` are examples of ids."""

    key: str
    rows: int
    unknown: int
    stranger: str | None
    known: str
    hint: str

    def plus(self, other: "Links") -> "Links":
        rows, unknown = self.rows + other.rows, self.unknown + other.unknown
        return Links(self.key, rows, unknown, self.stranger or other.stranger, self.known, self.hint or other.hint)

    def with_strangers(self, rows: int) -> "Links":
        return replace(self, rows=self.rows + rows, unknown=self.unknown + rows)

    def counts(self) -> dict[str, int]:
        return {"rows": self.rows, "unknown_person": self.unknown}

    def report(self) -> dict[str, int]:
        example = "all empty" if self.stranger is None else f"such as {self.stranger!r}"
        if not self.rows:
            warn("empty_table", "Check that it is the right file, and that it is complete.", self.key)
        elif self.unknown == self.rows:
            raise InputError(
                f"{self.key} links to no one: its ids are {example}, and the cohort's such as {self.known!r}. "
                f"Check its id column, and that both tables are from one extract.{self.hint}",
                key=self.key,
            )
        elif self.unknown:
            examples = ["a missing id" if self.stranger is None else repr(self.stranger)]
            warn("unknown_person", self.hint.strip(), self.key, examples, unknown=self.unknown, rows=self.rows)
        return self.counts()


class Linkage:
    """`Links` in the making."""

    def __init__(self, key: str, linker: Linker) -> None:
        self._key, self._ids = key, linker.ids
        self.rows = self.unknown = 0
        self._strangers: list[str] = []

    def add(self, ids: pl.Series, person: Integers) -> None:
        unknown = np.flatnonzero(person < 0)
        self.rows += len(person)
        self.unknown += len(unknown)
        some = plain_ids(tidy(ids.gather(unknown[: _STRANGERS_KEPT - len(self._strangers)])))
        self._strangers += some.drop_nulls().cast(pl.String).to_list()

    def links(self) -> Links:
        stranger, hint = (self._strangers[0], self._question_zeros()) if self._strangers else (None, "")
        return Links(self._key, self.rows, self.unknown, stranger, str(self._ids[0]), hint)

    def _question_zeros(self) -> str:
        bare = {stranger.lstrip("0"): stranger for stranger in self._strangers}
        known = self._ids.cast(pl.String)
        alike = known.filter(known.str.strip_chars_start("0").is_in(list(bare)))
        if alike.is_empty():
            return ""
        return (
            f" Its id {bare[alike[0].lstrip('0')]!r} and the cohort's {alike[0]!r} differ only in leading zeros, and "
            "so are two people. If one table has lost its zeros, restore them."
        )


@helper
def _slot(key: int, slots: Integers) -> int:
    """Where the key stands, or else the free slot in which it would."""
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    slot = np.int64(mixed >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot, 1] >= 0 and slots[slot, 0] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot  # type: ignore[return-value]


@kernel
def _insert(keys: Integers, slots: Integers) -> bool:
    """A slot holds a key and its person. False if two keys are equal."""
    for person in range(len(keys)):
        slot = _slot(keys[person], slots)
        if slots[slot, 1] >= 0:
            return False
        slots[slot, 0], slots[slot, 1] = keys[person], person
    return True


@kernel
def _look_up(keys: Integers, slots: Integers, person: Integers) -> None:
    for i in range(len(keys)):
        person[i] = slots[_slot(keys[i], slots), 1]
