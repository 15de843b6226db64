"""Count the records of each listed code, and warn where a list may select the wrong records or miss the right ones."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.records.code_shapes import (
    PADDED_READ_CODE,
    SCIENTIFIC,
    dot_positions,
    is_another_code,
    is_list,
    is_rounded,
    separators_in,
    without_padding,
)
from nestedcc.records.codes import CodeList, Patterns, as_codes
from nestedcc.study.records import RecordTable

_MAX_SHOWN, _MAX_SHOWN_EACH, _MAX_VARIANTS = 10, 3, 30


@dataclass(frozen=True)
class UnusedCodes:
    """The listed codes of one study key that no record of `table` has, with a hint about the first of them."""

    table: str
    codes: list[str]
    hint: str


class TableCodes:
    """The distinct codes of a table of records, against which each of its code lists is checked.

    Args:
        name: The name of the table.
        keys: Its study keys.
        counts: Each code as it is written, with its number of rows.
    """

    def __init__(self, name: str, keys: RecordTable, counts: pl.DataFrame) -> None:
        counts = counts.drop_nulls().sort(["rows", "code"], descending=[True, False])
        self._name, self._keys, self._rows = name, keys, counts["rows"].to_numpy()
        self._written, self._codes = counts["code"], as_codes(counts["code"], keys.exact_codes)
        self._unpadded = without_padding(self._written, keys.exact_codes)
        self._has_read_codes = (
            self._rows[self._written.str.contains(PADDED_READ_CODE).to_numpy()].sum() > 0.1 * self._rows.sum()
        )

    def warn_about_cells(self) -> None:
        """Warn about cells that hold several codes, or a code in scientific notation."""
        key = f"tables.{self._name}.code"
        if (has_several := is_list(self._written).to_numpy()).any():
            cells, given = self._written.filter(has_several), self._keys.code_separator or ()
            marks = [*([given] if isinstance(given, str) else given), *separators_in(cells)]
            setting = json.dumps(marks[0] if len(marks) == 1 else marks)
            hint = f"Each is read as one long code. Set code_separator = {setting} in [tables.{self._name}]."
            warn("several_codes_in_cell", hint, key, [repr(cells[0])], cells=int(self._rows[has_several].sum()))
        if (is_scientific := self._written.str.contains(SCIENTIFIC).to_numpy()).any():
            example, records = repr(self._written.filter(is_scientific)[0]), int(self._rows[is_scientific].sum())
            warn("digits_lost.records", "Export the codes again, as text.", key, [example], records=records)

    def report(self, listed: CodeList, unused: dict[str, UnusedCodes]) -> dict[str, dict[str, int]]:
        """Check a code list, and count the rows that each of its codes matches. Add those without any to `unused`."""
        summary = {}
        for name, patterns in (("codes", listed.included), ("except", listed.exceptions)):
            if not len(patterns.written):
                continue
            key, pairs = f"{listed.key}.{name}", patterns.pairs(self._codes)
            sizes = np.bincount(pairs["pattern"], self._rows[pairs["code"].to_numpy()], len(patterns.written))
            summary[name] = dict(zip(patterns.written, sizes.astype(np.int64).tolist(), strict=True))
            if not listed.exact:
                self._warn_if_codes_collide(key, patterns, pairs)
            self._warn_if_variants_are_missed(key, patterns, sizes == 0, listed)
            _warn_if_listed_codes_are_rounded(key, patterns.written.filter(sizes == 0))
            # If nothing at all matches, the table's codes may be written in another way.
            is_expected = listed.may_be_unused if sizes.any() or name == "except" else []
            is_unused = (sizes == 0) & ~patterns.written.is_in(
                pl.Series(is_expected, dtype=pl.String).implode()
            ).to_numpy()
            if is_unused.any():
                unused[key] = self._unused(patterns.written.filter(is_unused), patterns.stems.filter(is_unused)[0])
        self._warn_if_codes_were_skipped(listed)
        return summary

    def _warn_if_codes_collide(self, key: str, patterns: Patterns, pairs: pl.DataFrame) -> None:
        """Warn if ignoring case and dots makes a listed code select the records of what is probably another code."""
        matches_exactly = Patterns(patterns.written.to_list(), exact=True).matches(self._written)
        if matches_exactly[pairs["code"].to_numpy()].all():
            return
        pairs = pairs.with_columns(written=self._written.gather(pairs["code"]))
        colliding: dict[int, str] = {}
        for pattern, codes, spellings in pairs.group_by("pattern", maintain_order=True).all().iter_rows():
            listed = patterns.written[pattern]
            dots = dot_positions([listed]) or dot_positions(spellings)
            for code, spelling in zip(codes, spellings, strict=True):
                if not matches_exactly[code] and is_another_code(listed, spelling, dots, self._has_read_codes):
                    colliding.setdefault(code, f"{listed!r} selects {spelling!r}")
        if colliding:
            hint = f"If they are different codes, as Read codes are, add exact_codes = true to [tables.{self._name}]."
            examples, records = list(colliding.values())[:_MAX_SHOWN_EACH], int(self._rows[list(colliding)].sum())
            warn("codes_collide", hint, key, examples, table=self._name, records=records)

    def _warn_if_variants_are_missed(self, key: str, patterns: Patterns, is_unused: Flags, listed: CodeList) -> None:
        """Warn about records that a listed code would match if padding and stray quotes were ignored."""
        stems = without_padding(patterns.written, listed.exact)
        # A prefix has no padding: its X in G61X* is a real letter.
        unpadded = Patterns((patterns.stems + "*").zip_with(pl.Series(patterns.is_prefix), stems).to_list(), exact=True)
        missed = unpadded.matches(self._unpadded)
        # Where codes are text, 0410 and 410 are different ICD-9 codes. So leading zeros count only for a code that
        # matches nothing.
        numbers = stems.filter(is_unused & ~patterns.is_prefix).str.strip_chars_start("0")
        missed |= self._unpadded.str.strip_chars_start("0").is_in(numbers.implode()).to_numpy()
        missed &= ~(patterns.matches(self._codes) | listed.exceptions.matches(self._codes))
        if missed.any():
            variants = self._written.filter(missed).to_list()
            hint = (
                ""
                if len(variants) <= _MAX_VARIANTS
                else f"These are the {_MAX_VARIANTS} commonest of {len(variants):,}. "
            )
            hint += "A code that ends in * will be a prefix. " * any(code.endswith("*") for code in variants)
            shown = json.dumps(variants[:_MAX_VARIANTS], ensure_ascii=False)
            hint += f"If they are the same codes, add them to the list: {shown}."
            warn(
                "code_variant", hint, key, [repr(variants[0])], table=self._name, records=int(self._rows[missed].sum())
            )

    def _warn_if_codes_were_skipped(self, listed: CodeList) -> None:
        """Warn if another cell of the code file looks like a prefix, or is an unmatched code of the table."""
        if listed.other_cells.is_empty():
            return
        cells, missed = listed.other_cells, self._codes.filter(~listed.included.matches(self._codes))
        for cell in cells.filter(cells.is_in(missed.implode()) | cells.str.contains(r"^\w+\*$")).head(1):
            hint = "Put one code on each line, or give their column the heading code."
            warn("code_in_other_column", hint, f"{listed.key}.codes", [repr(cell)], table=self._name)

    def _unused(self, written: pl.Series, first_stem: str) -> UnusedCodes:
        """Describe the codes that match no record."""
        hint = f"The codes of {self._name} look like {self._written[0]!r}." if len(self._written) else ""
        if len(longer := self._written.filter(self._codes.str.starts_with(first_stem))):
            hint = f'{self._name} has {longer.min()!r}. To match every code with that prefix, write "{written[0]}*".'
        if self._keys.ancestors is not None:
            hint += " A concept includes its descendants only with descendants = true, or if its concept set says so."
        return UnusedCodes(self._name, written.to_list(), hint)


def warn_about_unused_codes(unused: Mapping[str, UnusedCodes]) -> None:
    """Give one warning for all of a study's listed codes that match no record. `unused` has them by study key."""
    if len(unused) == 1:
        [(key, one)] = unused.items()
        warn("unused_code", one.hint, key, table=one.table, codes=_shortened_list(map(repr, one.codes), _MAX_SHOWN))
    elif unused:
        lists = [
            f"{key} ({_shortened_list(map(repr, one.codes), _MAX_SHOWN_EACH)})" for key, one in sorted(unused.items())
        ]
        # A hint about a prefix is the more useful kind.
        hint = max((one.hint for _, one in sorted(unused.items())), key=lambda hint: "*" in hint)
        total = counted(sum(len(one.codes) for one in unused.values()), "listed code")
        hint = f"{hint} The manifest has the count of every code.".strip()
        warn("unused_code.several", hint, codes=total, lists=_shortened_list(lists, _MAX_SHOWN))


def _shortened_list(items: Iterable[str], limit: int) -> str:
    """List the first few items, and count the others."""
    items = list(items)
    return ", ".join(items[:limit]) + f" and {len(items) - limit:,} more" * (len(items) > limit)


def _warn_if_listed_codes_are_rounded(key: str, unused: pl.Series) -> None:
    """Warn about codes without records that look as if a spreadsheet has rounded them."""
    if rounded := list(filter(is_rounded, unused)):
        hint = "Get the list again from its source, and do not save it with a spreadsheet."
        warn("digits_lost.list", hint, key, [repr(rounded[0])], codes=len(rounded))
