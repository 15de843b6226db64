"""Code lists: exact codes and prefixes, from the study or from a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.failures import reading
from nestedcc.reading.formats.files import find_files
from nestedcc.reading.values import as_text, composed
from nestedcc.records.code_files import read_codes

_MOST_CODES_SHOWN = 10


def as_codes(column: pl.Series, exact: bool) -> pl.Series:
    """Codes as the text that is compared: trimmed and, unless `exact`, in capitals and without dots."""
    # pandas writes the concept 443454 as 443454.0. No classification has so many digits before a dot.
    text = composed(as_text(column)).str.replace(r"^(\d{5,})\.0$", "${1}")
    return text if exact else text.str.to_uppercase().str.replace_all(".", "", literal=True)


class CodeList:
    """`given` lists the codes, or names their file. `column` is the name of the table's column of codes."""

    def __init__(self, key: str, given: Sequence[str] | str, column: str, exact: bool, folder: Path) -> None:
        self._key = key
        self.files: list[Path] = []
        codes, passed_over = given, []
        if isinstance(given, str):
            with reading(given):
                self.files = find_files(given, folder)
                lists = [read_codes(file, column) for file in self.files]
            codes = list(dict.fromkeys(code for own, _ in lists for code in own))
            passed_over = [cell for _, others in lists for cell in others]
            if not codes:
                raise InputError(f"{key}.codes: {given} holds no code. Put one on each line.", key=f"{key}.codes")
        self.written = list(codes)
        self._written = pl.Series(self.written, dtype=pl.String)
        self._passed_over = as_codes(pl.Series(passed_over, dtype=pl.String), exact)
        self._stems = as_codes(self._written.str.strip_suffix("*"), exact)
        for code in self._written.filter(self._stems.str.contains("*", literal=True)):
            raise InputError(
                f'{key}.codes: in {code!r}, * is not at the end. Write prefixes, such as "I63*".', key=f"{key}.codes"
            )
        # An exact code is compared whole, which -1 stands for.
        is_prefix = self._written.str.ends_with("*").to_numpy()
        self._lengths = np.where(is_prefix, self._stems.str.len_chars().cast(pl.Int64).to_numpy(), -1)

    def matches(self, codes: pl.Series) -> Flags:
        """`codes` come from `as_codes`."""
        found = np.zeros(len(codes), np.bool_)
        for length in np.unique(self._lengths).tolist():
            stems = self._stems.filter(self._lengths == length)
            found |= _heads(codes, length).is_in(stems.implode()).fill_null(False).to_numpy()
        return found

    def report(self, table: str, codes: pl.Series, rows: pl.Series) -> dict[str, int]:
        """How many rows each code matches, given each of the table's codes and its number of rows."""
        counts = np.zeros(len(self._stems), np.int64)
        for length in np.unique(self._lengths).tolist():
            totals = pl.DataFrame({"stem": _heads(codes, length), "rows": rows}).group_by("stem").sum()
            stems = self._stems.filter(self._lengths == length)
            counts[self._lengths == length] = stems.replace_strict(totals["stem"], totals["rows"], default=0)
        if len(idle := self._written.filter(counts == 0)):
            shown = ", ".join(map(repr, idle.head(_MOST_CODES_SHOWN)))
            if len(idle) > _MOST_CODES_SHOWN:
                shown += f" and {len(idle) - _MOST_CODES_SHOWN:,} more"
            stem, mend = self._stems.filter(counts == 0)[0], ""
            if len(longer := codes.filter(codes.str.starts_with(stem))):
                mend = f' It has {longer.min()!r}; to take all that begin so, write "{idle[0]}*".'
            elif codes.count():
                mend = f" Its codes look like {codes.filter(rows == rows.filter(codes.is_not_null()).max()).min()!r}."
            warn("unused_code", mend.strip(), f"{self._key}.codes", table=table, codes=shown)
        self._question_other_columns(table, codes)
        return dict(zip(self._written, counts.tolist(), strict=True))

    def _question_other_columns(self, table: str, codes: pl.Series) -> None:
        cells, missed = self._passed_over, codes.filter(~self.matches(codes))
        for cell in cells.filter(cells.is_in(missed.implode()) | cells.str.contains(r"^\w+\*$")).head(1):
            hint = "Put one code on each line, or give their column the heading code."
            warn("code_in_other_column", hint, f"{self._key}.codes", [repr(cell)], table=table)


def _heads(codes: pl.Series, length: int) -> pl.Series:
    return codes if length < 0 else codes.str.head(length)
