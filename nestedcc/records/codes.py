"""Match codes against code lists: exact codes and prefixes, from the study or from a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import default_key, warn
from nestedcc.core.errors import InputError
from nestedcc.reading.options import FileOptions
from nestedcc.reading.values import as_text, to_nfc
from nestedcc.records.code_files import ListedCodes, read_code_list
from nestedcc.study.records import RecordTable, Selection, code_columns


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
        selection: Its keys, of which at least one of `codes` and `except` is set.
        table: The keys of the table of records.
        folder: The folder that a relative path starts from.
        options: The study's options for reading files.

    Attributes:
        included: The codes to select. If the selection has no `codes`, there are none here, and `has_only_exceptions`
            is true.
        exceptions: The codes to leave out: those of the key except, and those that the list's file marks as excluded.
        excluded_by_file: The latter, as they are written.
        other_cells: The normalized cells of the list's file that were not read as codes, but could be.
        files: The files that the codes were read from.
    """

    def __init__(self, key: str, selection: Selection, table: RecordTable, folder: Path, options: FileOptions) -> None:
        self.key, self.exact, self.has_only_exceptions = key, table.exact_codes, selection.codes is None
        codes = _read(f"{key}.codes", selection.codes, table, folder, options)
        exceptions = _read(f"{key}.except", selection.exceptions, table, folder, options)
        self.included = Patterns(codes.codes, self.exact)
        self.exceptions = Patterns(list(dict.fromkeys([*exceptions.codes, *codes.excluded])), self.exact)
        self.excluded_by_file = codes.excluded
        hint = "Such a code is not used. Correct the marks, or list the codes in the study file."
        if unclear := exceptions.excluded:
            warn("excluded_codes.contradiction", hint, f"{key}.except", [repr(unclear[0])], codes=len(unclear))
        is_overruled = Patterns(codes.excluded, self.exact).matches(self.included.stems) & ~self.included.is_prefix
        if len(overruled := self.included.written.filter(is_overruled)):
            warn("excluded_codes.contradiction", hint, f"{key}.codes", [repr(overruled[0])], codes=len(overruled))
        self.other_cells = as_codes(pl.Series(codes.other_cells, dtype=pl.String), self.exact)
        self.files = [*codes.files, *exceptions.files]

    def as_keys(self) -> dict[str, list[str] | None]:
        """Return study keys that give the same list without reading any file."""
        return {"codes": self.included.written.to_list() or None, "except": self.exceptions.written.to_list() or None}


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


def _read(
    key: str, source: Sequence[str] | str | None, table: RecordTable, folder: Path, options: FileOptions
) -> ListedCodes:
    """Get the codes of one key, which holds either the codes or the path of their file, and check them."""
    listed = ListedCodes(list(source or ()))
    if isinstance(source, str):
        with default_key(key):
            listed = read_code_list(source, folder, code_columns(table), options)
        if not listed.codes:
            raise InputError(f"{key}: {source} holds no code. Put one on each line.", key=key)
    for code in (code for code in (*listed.codes, *listed.excluded) if "*" in code[:-1]):
        raise InputError(f'{key}: in {code!r}, * is not at the end. Write prefixes, such as "I63*".', key=key)
    return listed


def _prefixes(codes: pl.Series, length: int) -> pl.Series:
    """Return the first `length` characters of each code, or the whole code if `length` is negative."""
    return codes if length < 0 else codes.str.head(length)
