"""Match records against code lists: exact codes and prefixes, from the study or from a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats.files import find_files
from nestedcc.reading.values import as_text, to_nfc
from nestedcc.records.code_files import read_codes

_MAX_CODES_SHOWN = 10


def as_codes(column: pl.Series, exact: bool) -> pl.Series:
    """Normalize codes for comparison: trim them and, unless `exact`, convert them to capitals and remove dots."""
    # pandas writes the concept 443454 as 443454.0. No classification has so many digits before a dot.
    text = to_nfc(as_text(column)).str.replace(r"^(\d{5,})\.0$", "${1}")
    return text if exact else text.str.to_uppercase().str.replace_all(".", "", literal=True)


class CodeList:
    """A code list holds the exact codes and the prefixes of one selection.

    Args:
        key: The study key of the selection.
        source: The codes, or the path of their file.
        column: The name of the code column in the table of records.
        exact: Whether case and dots are significant.
        folder: The folder that a relative path starts from.
    """

    def __init__(self, key: str, source: Sequence[str] | str, column: str, exact: bool, folder: Path) -> None:
        self._key = key
        self.files: list[Path] = []
        codes, skipped = source, []
        if isinstance(source, str):
            with read_errors(source):
                self.files = find_files(source, folder)
                lists = [read_codes(file, column) for file in self.files]
            codes = list(dict.fromkeys(code for in_file, _ in lists for code in in_file))
            skipped = [cell for _, others in lists for cell in others]
            if not codes:
                raise InputError(f"{key}.codes: {source} holds no code. Put one on each line.", key=f"{key}.codes")
        self.written = list(codes)
        self._written = pl.Series(self.written, dtype=pl.String)
        self._skipped = as_codes(pl.Series(skipped, dtype=pl.String), exact)
        self._stems = as_codes(self._written.str.strip_suffix("*"), exact)
        for code in self._written.filter(self._stems.str.contains("*", literal=True)):
            message = f'{key}.codes: in {code!r}, * is not at the end. Write prefixes, such as "I63*".'
            raise InputError(message, key=f"{key}.codes")
        # A length of -1 means an exact code, which is compared in full.
        is_prefix = self._written.str.ends_with("*").to_numpy()
        self._lengths = np.where(is_prefix, self._stems.str.len_chars().cast(pl.Int64).to_numpy(), -1)

    def matches(self, codes: pl.Series) -> Flags:
        """Flag the codes that the list matches. `codes` must have been normalized by `as_codes`."""
        matched = np.zeros(len(codes), np.bool_)
        for length in np.unique(self._lengths).tolist():
            stems = self._stems.filter(self._lengths == length)
            matched |= _prefixes(codes, length).is_in(stems.implode()).fill_null(False).to_numpy()
        return matched

    def report(self, table: str, codes: pl.Series, rows: pl.Series) -> dict[str, int]:
        """Count the rows that each listed code matches, and warn about codes that match none.

        `codes` has the distinct codes of the table, and `rows` has the number of rows with each.
        """
        counts = np.zeros(len(self._stems), np.int64)
        for length in np.unique(self._lengths).tolist():
            totals = pl.DataFrame({"stem": _prefixes(codes, length), "rows": rows}).group_by("stem").sum()
            stems = self._stems.filter(self._lengths == length)
            counts[self._lengths == length] = stems.replace_strict(totals["stem"], totals["rows"], default=0)
        if len(unused := self._written.filter(counts == 0)):
            shown = ", ".join(map(repr, unused.head(_MAX_CODES_SHOWN)))
            if len(unused) > _MAX_CODES_SHOWN:
                shown += f" and {len(unused) - _MAX_CODES_SHOWN:,} more"
            stem, hint = self._stems.filter(counts == 0)[0], ""
            if len(longer := codes.filter(codes.str.starts_with(stem))):
                hint = f'It has {longer.min()!r}. To match every code with that prefix, write "{unused[0]}*".'
            elif codes.count():
                hint = f"Its codes look like {codes.filter(rows == rows.filter(codes.is_not_null()).max()).min()!r}."
            warn("unused_code", hint, f"{self._key}.codes", table=table, codes=shown)
        self._warn_if_codes_were_skipped(table, codes)
        return dict(zip(self._written, counts.tolist(), strict=True))

    def _warn_if_codes_were_skipped(self, table: str, codes: pl.Series) -> None:
        """Warn if a skipped cell of the code file looks like a prefix, or is an unmatched code of the table."""
        cells, missed = self._skipped, codes.filter(~self.matches(codes))
        for cell in cells.filter(cells.is_in(missed.implode()) | cells.str.contains(r"^\w+\*$")).head(1):
            hint = "Put one code on each line, or give their column the heading code."
            warn("code_in_other_column", hint, f"{self._key}.codes", [repr(cell)], table=table)


def _prefixes(codes: pl.Series, length: int) -> pl.Series:
    """Return the first `length` characters of each code, or the whole code if `length` is negative."""
    return codes if length < 0 else codes.str.head(length)
