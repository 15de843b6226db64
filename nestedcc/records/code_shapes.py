"""Recognise the usual shapes of ICD, ATC, Read and SNOMED codes. They decide only the warnings, and never a match."""

import re
from collections.abc import Iterable

import polars as pl

from nestedcc.records.codes import as_codes

SCIENTIFIC = r"^[1-9](?:[.,][0-9]+[eE]\+?|[eE]\+)[0-9]{2}$"
# A Read code has five characters, is padded with dots, and may be followed by the two digits of its term.
PADDED_READ_CODE = r"^[A-Za-z0-9][A-Za-z0-9.]{3}\.(?:[0-9]{2})?$"

# A code has a digit or, as in Read codes, a dot. That sets a list of codes apart from the name of a drug.
_CODE = r"(?:[A-Za-z]{1,3}[0-9.][A-Za-z0-9.]+|[0-9]{3}[A-Z0-9.]*|[XY][A-Za-z0-9]{4}\b)[*+\u2020-]?"
_SEPARATOR = r"""[\s|;,/~^&:'"\[\]{}()]"""
_LIST_OF_CODES = (
    rf"^c?{_SEPARATOR}*{_CODE}(?:(?:{_SEPARATOR}+|\+){_CODE})+{_SEPARATOR}*$"
    rf"|^(?:[|;,\[{{]{_SEPARATOR}*{_CODE}{_SEPARATOR}*|{_CODE} *[|;,]+)$"
)
_LIST_OF_WORDS = r"\||^[^\s;]+(?: *; *[^\s;]+)+$"
_SPACED_ATC = r"^[A-Z][0-9]{2}[A-Z] [A-Z][0-9]{2}$"
# The permutation of Verhoeff's check digit.
_VERHOEFF = (1, 5, 7, 6, 2, 8, 3, 0, 9, 4)


def is_list(cells: pl.Series) -> pl.Series:
    """Flag the cells that seem to hold several codes."""
    return cells.str.contains(f"{_LIST_OF_CODES}|{_LIST_OF_WORDS}") & ~cells.str.contains(_SPACED_ATC)


def separators_in(cells: pl.Series) -> list[str]:
    """List the separators that split these cells, which `is_list` has flagged, into their codes."""
    of_codes = cells.filter(cells.str.contains(_LIST_OF_CODES))
    found = pl.concat([of_codes.str.extract_all(_SEPARATOR), cells.str.extract_all(r"[|;]")]).explode().drop_nulls()
    marks = sorted(set(found.unique()) - {" "}) + ["+"] * bool(of_codes.str.contains(r"\w\+\w").any())
    # Spaces beside another separator are removed anyway.
    return marks + [" "] * bool(of_codes.str.contains(r"[\w.*+\u2020-] +\w").any())


def is_rounded(code: str) -> bool:
    """Check whether a code looks as if a spreadsheet, which keeps 15 digits, has rounded it."""
    return bool(re.search(SCIENTIFIC, code) or (re.fullmatch(r"[0-9]{15}0+", code) and not _has_check_digit(code)))


def _has_check_digit(code: str) -> bool:
    """Check whether a number ends in its Verhoeff check digit, as every SNOMED and dm+d code does."""
    check = 0
    for position, digit in enumerate(map(int, reversed(code))):
        for _ in range(position % 8):
            digit = _VERHOEFF[digit]
        # This is multiplication in the dihedral group of order 10.
        check = (check + (digit if check < 5 else -digit)) % 5 + 5 * ((check < 5) != (digit < 5))
    return check == 0


def without_padding(written: pl.Series, exact: bool) -> pl.Series:
    """Normalize codes, and remove the filler characters and the marks that registries add to them."""
    text = written.str.replace_all("[\\s\"'\u2018\u2019\u201c\u201d\\p{Cf}]", "")
    # Remove the term of a Read code. Two other digits after five letters and digits would be part of an ATC code.
    text = text.str.replace(r"^([A-Za-z0-9.]{4}[a-z.])[0-9]{2}$|^([A-Z][A-Z0-9]{4})00$", "${1}${2}")
    text = text.str.replace(r"^([A-Za-z][0-9]{2}(?:\.?[0-9])?)\.?[Xx]+$", "${1}")
    return as_codes(text.str.replace(r"(.)[-+*_#!.\u2020]+$", "${1}"), exact)


def dot_positions(codes: Iterable[str]) -> set[int]:
    """Find where these codes have their first dot. An ICD code of three characters has it, unwritten, at its end."""
    return {code.find(".") if "." in code else 3 for code in codes if "." in code or re.fullmatch(r"\w{3}", code)}


def is_another_code(listed: str, code: str, dots: set[int], in_read_table: bool) -> bool:
    """Check whether a code that matches only when case and dots are ignored is likely to be a different code.

    Args:
        listed: The listed code or prefix.
        code: The record's code.
        dots: The positions at which the listed code has its dot or, if it has none, the codes that it matches do.
        in_read_table: Whether the table clearly holds Read codes.
    """
    pair = (listed.removesuffix("*"), code)
    if pair[0].rstrip(".") == code.rstrip("."):
        return False
    # pandas writes the number 1677 as 1677.0.
    is_float = any(re.fullmatch(r"(\d|\d{4})\.0", one) for one in pair)
    return in_read_table or any(map(_is_read_code, pair)) or is_float or len(dots | dot_positions([code])) > 1


def _is_read_code(code: str) -> bool:
    """Check whether a code has what only Read codes have: padding with dots, or letters in both cases."""
    has_both_cases = code not in (code.upper(), code.lower()) and re.fullmatch(r"\w{5}(\d\d)?", code)
    # Some registries add a letter in lower case to an ICD code.
    return bool(re.search(PADDED_READ_CODE, code) or (has_both_cases and not re.fullmatch(r"[A-Z]\d{3}[a-z]", code)))
