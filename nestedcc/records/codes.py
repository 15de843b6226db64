"""Match codes against code lists: exact codes and prefixes, from the study or from a file."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.values import as_text, to_nfc
from nestedcc.records.code_files import Entry, ListedCodes
from nestedcc.study.records import RecordTable


def as_codes(column: pl.Series, exact: bool) -> pl.Series:
    """Normalize codes for comparison: trim them and, unless `exact`, convert them to capitals and remove dots."""
    # pandas writes the concept 443454 as 443454.0. No classification has so many digits before a dot.
    if column.is_empty():
        return pl.Series(column.name, dtype=pl.String)
    text = to_nfc(as_text(column)).str.replace(r"^(\d{5,})\.0$", "${1}")
    return text if exact else text.str.to_uppercase().str.replace_all(".", "", literal=True)


class Patterns:
    """Exact codes, and prefixes that end in *. They are compared with codes that `as_codes` has normalized.

    Attributes:
        written: The patterns as the user wrote them.
        stems: The normalized patterns, without any *.
        is_prefix: Whether each pattern is a prefix.
    """

    def __init__(self, written: Sequence[str], exact: bool) -> None:
        self.written = pl.Series(list(written), dtype=pl.String)
        self.stems = as_codes(self.written.str.strip_suffix("*"), exact)
        self.is_prefix: Flags = self.written.str.ends_with("*").to_numpy()
        # A length of -1 means an exact code, which is compared in full.
        self._lengths = np.where(self.is_prefix, self.stems.str.len_chars().cast(pl.Int64).to_numpy(), -1)

    def matches(self, codes: pl.Series) -> Flags:
        """Flag the codes that any pattern matches."""
        matched = np.zeros(len(codes), np.bool_)
        for length in np.unique(self._lengths).tolist():
            stems = self.stems.filter(self._lengths == length)
            matched |= _prefixes(codes, length).is_in(stems.implode()).fill_null(False).to_numpy()
        return matched

    def pairs(self, codes: pl.Series) -> pl.DataFrame:
        """List each match, as the position of the `pattern` and the position of the `code`."""
        patterns = pl.DataFrame({"stem": self.stems}).with_row_index("pattern")
        parts = [pl.DataFrame(schema={"pattern": pl.UInt32, "code": pl.UInt32})]
        for length in np.unique(self._lengths).tolist():
            stems = pl.DataFrame({"stem": _prefixes(codes, length)}).with_row_index("code")
            parts.append(patterns.filter(self._lengths == length).join(stems, "stem").select("pattern", "code"))
        return pl.concat(parts).sort("pattern", "code")


class CodeList:
    """The codes that one selection selects, and the exceptions to them.

    Args:
        key: The study key of the selection.
        table: The keys of the table of records.
        lists: All of the study's code lists, from `with_code_lists`.

    Attributes:
        included: The codes to select. If the selection has no `codes`, there are none here, and `has_only_exceptions`
            is true.
        exceptions: The codes to leave out: those of the key except, and those that the list's file marks as excluded.
        may_be_unused: The included and excluded codes, as they are written, that need not match any record.
        groups: For a score, each group's `label`, its `weight` and the labels that it `replaces`. Otherwise None.
        other_cells: The normalized cells of the list's file that were not read as codes, but could be.
        files: The files that the codes were read from.
    """

    def __init__(self, key: str, table: RecordTable, lists: Mapping[str, ListedCodes], is_score: bool) -> None:
        self.key, self.exact, self.has_only_exceptions = key, table.exact_codes, f"{key}.codes" not in lists
        codes, exceptions = (lists.get(f"{key}.{name}", ListedCodes([])) for name in ("codes", "except"))
        self.included = Patterns(codes.codes, self.exact)
        self.exceptions = Patterns(list(dict.fromkeys([*exceptions.codes, *codes.excluded])), self.exact)
        general = (code for listed in (codes, exceptions) if listed.allows_unused for code in listed.codes)
        self.may_be_unused = [*codes.excluded, *general]
        self._entries = codes.included if is_score else []
        self.groups = _groups_of(f"{key}.codes", self._entries) if is_score else None
        hint = "Such a code is not used. Correct the marks, or list the codes in the study file."
        if unclear := exceptions.excluded:
            warn("excluded_codes.contradiction", hint, f"{key}.except", [repr(unclear[0])], codes=len(unclear))
        is_overruled = Patterns(codes.excluded, self.exact).matches(self.included.stems) & ~self.included.is_prefix
        if len(overruled := self.included.written.filter(is_overruled)):
            warn("excluded_codes.contradiction", hint, f"{key}.codes", [repr(overruled[0])], codes=len(overruled))
        self.other_cells = as_codes(pl.Series(codes.other_cells, dtype=pl.String), self.exact)
        self.files = [*codes.files, *exceptions.files]

    @property
    def signature(self) -> Hashable:
        """Two lists with the same signature select the same codes, and put them in the same groups."""
        codes = (tuple(patterns.written) for patterns in (self.included, self.exceptions))
        return *codes, self.has_only_exceptions, repr(self._entries)

    def overlaps(self, other: "CodeList") -> bool:
        """Return whether both lists select one of the codes, or of the prefixes, that either of them names."""
        stems = pl.concat([self.included.stems, other.included.stems])
        return bool(CodeLists([self, other]).matches(stems).all(axis=0).any())

    def labels(self, codes: pl.Series) -> pl.DataFrame:
        """Give the position of each normalized `code` that the list selects, with its `label`.

        The label is the code itself or, for a score, each group that the code is in.
        """
        is_selected = CodeLists([self]).matches(codes)[0]
        if self.groups is None:
            return pl.DataFrame({"label": codes}).with_row_index("code").filter(is_selected)
        pairs = Patterns([entry.code for entry in self._entries], self.exact).pairs(codes)
        groups = pl.Series([entry.cells["group"] for entry in self._entries]).gather(pairs["pattern"])
        return pairs.select("code", label=groups).filter(is_selected[pairs["code"].to_numpy()])


class CodeLists:
    """Several code lists of one table, which are matched together because each match has a fixed cost."""

    def __init__(self, lists: Sequence[CodeList]) -> None:
        groups = [patterns.written for listed in lists for patterns in (listed.included, listed.exceptions)]
        self._patterns = Patterns(pl.concat(groups).to_list(), lists[0].exact)
        self._group = np.repeat(np.arange(len(groups)), [len(written) for written in groups])
        self.has_only_exceptions: Flags = np.array([listed.has_only_exceptions for listed in lists])

    def matches(self, codes: pl.Series) -> Flags:
        """Flag the codes that each list selects, in a row for each list. `as_codes` must have normalized the codes."""
        pairs, matched = (
            self._patterns.pairs(codes),
            np.zeros((2 * len(self.has_only_exceptions), len(codes)), np.bool_),
        )
        matched[self._group[pairs["pattern"].to_numpy()], pairs["code"].to_numpy()] = True
        included, excepted = matched[::2], matched[1::2]
        included[self.has_only_exceptions] = codes.is_not_null().to_numpy()
        return included & ~excepted


def _groups_of(key: str, entries: Sequence[Entry]) -> pl.DataFrame:
    """Tabulate and check the groups of a score. A group's weight and `replaces` need be in only one of its rows."""
    weights: dict[str, set[float]] = {}
    replaces: dict[str, set[str]] = {}
    for code, cells in ((entry.code, entry.cells) for entry in entries):
        if not (group := cells["group"]):
            raise InputError(f"{key}: the code {code!r} has no group. Give it one, or remove its row.", key=key)
        weights.setdefault(group, set()).update([_weight(key, cells["weight"])] if cells["weight"] else [])
        replaces.setdefault(group, set()).add(cells["replaces"])
    for group, cells_of_group in replaces.items():
        # A name may itself contain a separator.
        parts = ([cell] if cell in weights else re.split(r"\s*[,;|]\s*", cell) for cell in cells_of_group)
        replaces[group] = {name for names in parts for name in names if name}
    for group in weights:
        if len(weights[group]) != 1:
            found = "several weights" if weights[group] else "no weight"
            raise InputError(f"{key}: the group {group!r} has {found}. Give it exactly one.", key=key)
        for other in sorted(replaces[group]):
            if other not in weights:
                hint = suggest(other, weights, "groups")
                raise InputError(f"{key}: {group!r} replaces {other!r}, which is not a group. {hint}", key=key)
            if group in replaces[other]:
                cause = f"{key}: {group!r} replaces {other!r}, and is replaced by it, so neither would count."
                raise InputError(f"{cause} Name only the milder group in replaces.", key=key)
    rows = [(group, *weights[group], sorted(replaces[group])) for group in sorted(weights)]
    return pl.DataFrame(rows, {"label": pl.String, "weight": pl.Float64, "replaces": pl.List(pl.String)}, orient="row")


def _weight(key: str, cell: str) -> float:
    """Parse a weight, which may have a decimal comma."""
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", cell) and math.isfinite(
        weight := float(cell.replace(",", "."))
    ):
        return weight
    raise InputError(f"{key}: the weight {cell!r} is not a number. Correct it.", key=key)


def _prefixes(codes: pl.Series, length: int) -> pl.Series:
    """Return the first `length` characters of each code, or the whole code if `length` is negative."""
    return codes if length < 0 else codes.str.head(length)
