"""Count the records of each listed code, and warn where a list may take the wrong records or miss the right ones."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.records.codes import CodeList, Patterns, as_codes
from nestedcc.study.records import RecordTable

_MAX_SHOWN, _MAX_SHOWN_EACH = 10, 3
# A code has a digit or, as in Read codes, a dot. That sets a list of codes apart from the name of a drug.
_CODE = r"(?:[A-Za-z]{1,2}[0-9.][A-Za-z0-9.]+|[0-9]{3}[A-Z0-9.]*|[XY][A-Za-z0-9]{4}\b)[*+\u2020-]?"
_BETWEEN = r"""[\s|;,/~^&:'"\[\]{}()]"""
_SEVERAL_CODES = rf"^(?:{_BETWEEN}*{_CODE}(?:{_BETWEEN}+{_CODE})+{_BETWEEN}*|[|;,]+ *{_CODE}[ |;,]*|{_CODE} *[|;,]+)$"
_SCIENTIFIC = r"^[1-9](?:[.,][0-9]+[eE]\+?|[eE]\+)[0-9]{2}$"
# A spreadsheet keeps 15 digits, and replaces the others with zeros.
_ZEROS_AFTER_15_DIGITS = r"^[0-9]{15}0+$"
_READ_CODE = re.compile(r"[A-Za-z0-9]+\.*([0-9]{2})?")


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
        self._unpadded = _unpadded(self._written, keys.exact_codes)

    def warn_about_cells(self) -> None:
        """Warn about cells that hold several codes, or a code in scientific notation."""
        key = f"tables.{self._name}.code"
        if (is_list := self._written.str.contains(_SEVERAL_CODES).to_numpy()).any():
            cells, given = self._written.filter(is_list), self._keys.code_separator or ()
            found = cells.str.extract_all(_BETWEEN).explode().unique().sort().to_list()
            marks = [*([given] if isinstance(given, str) else given), *(mark for mark in found if mark != " ")]
            # Spaces beside another separator are removed anyway.
            marks += [" "] * bool(cells.str.contains(r"[\w.] +\w").any())
            setting = json.dumps(marks[0] if len(marks) == 1 else marks)
            hint = f"Only a cell's first code can match. Set code_separator = {setting} in [tables.{self._name}]."
            warn("several_codes_in_cell", hint, key, [repr(cells[0])], cells=int(self._rows[is_list].sum()))
        if (is_rounded := self._written.str.contains(_SCIENTIFIC).to_numpy()).any():
            example, records = repr(self._written.filter(is_rounded)[0]), int(self._rows[is_rounded].sum())
            warn("digits_lost.records", "Export the codes again, as text.", key, [example], records=records)

    def report(self, listed: CodeList, unused: dict[str, UnusedCodes]) -> dict[str, dict[str, int]]:
        """Check a code list, and count the rows that each of its codes matches. Add those without any to `unused`."""
        summary = {}
        for name, patterns in (("codes", listed.included), ("except", listed.excepted)):
            if not len(patterns.written):
                continue
            key, pairs = f"{listed.key}.{name}", patterns.pairs(self._codes)
            sizes = np.bincount(pairs["pattern"], self._rows[pairs["code"].to_numpy()], len(patterns.written))
            summary[name] = dict(zip(patterns.written, sizes.astype(np.int64).tolist(), strict=True))
            if not listed.exact:
                self._warn_if_codes_collide(key, patterns, pairs)
            self._warn_if_variants_are_missed(key, patterns, sizes == 0, listed)
            _warn_if_listed_codes_are_rounded(key, patterns.written.filter(sizes == 0))
            if (sizes == 0).any():
                unused[key] = self._unused(patterns.written.filter(sizes == 0), patterns.stems.filter(sizes == 0)[0])
        self._warn_if_codes_were_skipped(listed)
        return summary

    def _warn_if_codes_collide(self, key: str, patterns: Patterns, pairs: pl.DataFrame) -> None:
        """Warn if ignoring case and dots makes a listed code take the records of what is probably another code."""
        literal = Patterns(patterns.written.to_list(), exact=True).matches(self._written)
        if literal[pairs["code"].to_numpy()].all():
            return
        pairs = pairs.with_columns(written=self._written.gather(pairs["code"]))
        colliding: dict[int, str] = {}
        for pattern, codes, spellings in pairs.group_by("pattern", maintain_order=True).all().iter_rows():
            listed = patterns.written[pattern]
            dots = _dot_positions([listed]) or _dot_positions(spellings)
            for code, spelling in zip(codes, spellings, strict=True):
                if not literal[code] and _is_another_code(listed, spelling, dots):
                    colliding.setdefault(code, f"{listed!r} takes {spelling!r}")
        if colliding:
            hint = f"If they are different codes, as Read codes are, add exact_codes = true to [tables.{self._name}]."
            examples, records = list(colliding.values())[:_MAX_SHOWN_EACH], int(self._rows[list(colliding)].sum())
            warn("codes_collide", hint, key, examples, table=self._name, records=records)

    def _warn_if_variants_are_missed(self, key: str, patterns: Patterns, is_unused: Flags, listed: CodeList) -> None:
        """Warn about records that a listed code would match if padding and stray quotes were ignored."""
        stems = _unpadded(patterns.written.str.strip_suffix("*"), listed.exact)
        unpadded = Patterns((stems + "*").zip_with(pl.Series(patterns.is_prefix), stems).to_list(), exact=True)
        missed = unpadded.matches(self._unpadded)
        # Where codes are text, 0410 and 410 are different ICD-9 codes. So leading zeros count only for a code that
        # matches nothing.
        numbers = stems.filter(is_unused & ~patterns.is_prefix).str.strip_chars_start("0")
        missed |= self._unpadded.str.strip_chars_start("0").is_in(numbers.implode()).to_numpy()
        missed &= ~(patterns.matches(self._codes) | listed.excepted.matches(self._codes))
        if missed.any():
            variants = self._written.filter(missed).head(_MAX_SHOWN).to_list()
            hint = f"If they are the same codes, add them to the list: {json.dumps(variants, ensure_ascii=False)}."
            warn(
                "code_variant", hint, key, [repr(variants[0])], table=self._name, records=int(self._rows[missed].sum())
            )

    def _warn_if_codes_were_skipped(self, listed: CodeList) -> None:
        """Warn if a skipped cell of the code file looks like a prefix, or is an unmatched code of the table."""
        cells, missed = listed.skipped, self._codes.filter(~listed.included.matches(self._codes))
        for cell in cells.filter(cells.is_in(missed.implode()) | cells.str.contains(r"^\w+\*$")).head(1):
            hint = "Put one code on each line, or give their column the heading code."
            warn("code_in_other_column", hint, f"{listed.key}.codes", [repr(cell)], table=self._name)

    def _unused(self, written: pl.Series, first_stem: str) -> UnusedCodes:
        """Describe the codes that match no record."""
        hint = f"The codes of {self._name} look like {self._written[0]!r}." if len(self._written) else ""
        if len(longer := self._codes.filter(self._codes.str.starts_with(first_stem))):
            hint = f'{self._name} has {longer.min()!r}. To match every code with that prefix, write "{written[0]}*".'
        return UnusedCodes(self._name, written.to_list(), hint)


def warn_about_unused_codes(unused: Mapping[str, UnusedCodes]) -> None:
    """Give one warning for all of a study's listed codes that match no record. `unused` has them by study key."""
    if len(unused) == 1:
        [(key, one)] = unused.items()
        warn("unused_code", one.hint, key, table=one.table, codes=_some(map(repr, one.codes), _MAX_SHOWN))
    elif unused:
        lists = [f"{key} ({_some(map(repr, one.codes), _MAX_SHOWN_EACH)})" for key, one in sorted(unused.items())]
        # A hint about a prefix is the more useful kind.
        hint = max((one.hint for _, one in sorted(unused.items())), key=lambda hint: "*" in hint)
        total = counted(sum(len(one.codes) for one in unused.values()), "listed code")
        hint = f"{hint} The manifest has the count of every code.".strip()
        warn("unused_code.several", hint, codes=total, lists=_some(lists, _MAX_SHOWN))


def _some(items: Iterable[str], limit: int) -> str:
    """List the first few items, and count the others."""
    items = list(items)
    return ", ".join(items[:limit]) + f" and {len(items) - limit:,} more" * (len(items) > limit)


def _warn_if_listed_codes_are_rounded(key: str, unused: pl.Series) -> None:
    """Warn about codes without records that look as if a spreadsheet has rounded them."""
    if len(rounded := unused.filter(unused.str.contains(f"{_SCIENTIFIC}|{_ZEROS_AFTER_15_DIGITS}"))):
        hint = "Get the list again from its source, and do not save it with a spreadsheet."
        warn("digits_lost.list", hint, key, [repr(rounded[0])], codes=len(rounded))


def _unpadded(written: pl.Series, exact: bool) -> pl.Series:
    """Normalize codes, and remove the padding and the marks that registries add to them."""
    text = written.str.replace_all("[\\s\"'\u2018\u2019\u201c\u201d\\p{Cf}]", "")
    # A Read code is padded with dots, and may be followed by the number of its term.
    text = text.str.replace(r"^([A-Za-z][A-Za-z0-9.]{3}[A-Za-z.]|[0-9][A-Za-z0-9.]{3}\.)[0-9]{2}$", "${1}")
    text = text.str.replace(r"(.)[-+*_#!.\u2020]+$", "${1}")
    return as_codes(text.str.replace(r"^([A-Za-z][0-9]{2}(?:\.?[0-9])?)\.?[Xx]+$", "${1}"), exact)


def _dot_positions(codes: Iterable[str]) -> set[int]:
    """Find where these codes have their first dot. An ICD code of three characters has it, unwritten, at its end."""
    return {code.find(".") if "." in code else 3 for code in codes if "." in code or re.fullmatch(r"\w{3}", code)}


def _is_another_code(listed: str, code: str, dots: set[int]) -> bool:
    """Check whether a code that matches only when case and dots are ignored is likely to be a different code.

    `dots` are the positions at which the listed code has its dot or, if it has none, the codes that it matches do.
    """
    stem = listed.removesuffix("*").rstrip(".")
    if code.rstrip(".") == stem:
        return False
    is_read = any(map(_is_read_code, (listed.removesuffix("*"), code)))
    # In ICD and ATC, a code is the same in lower case.
    return is_read or len(dots | _dot_positions([code])) > 1


def _is_read_code(code: str) -> bool:
    """Check whether a code has what only Read codes have: padding with dots, or letters in both cases."""
    has_both_cases = code not in (code.upper(), code.lower()) and len(code) in (5, 7)
    is_padded = len(code) in (5, 7) and code[4] == "."
    return bool(_READ_CODE.fullmatch(code)) and (has_both_cases or is_padded)
