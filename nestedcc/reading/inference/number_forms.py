"""Recognise and rewrite numbers that have a decimal comma or thousands separators."""

import polars as pl

_SIGN, _WHOLE, _LEAD = "^[+\\-\u2212]?", "(0|[1-9][0-9]{0,17})", "[1-9][0-9]{0,2}"
_GAP = "[ \u00a0\u202f\u2009'\u2019]"


def _fraction(mark: str) -> str:
    """Build the pattern of fractions with this decimal mark, except those like 1.234 that could be thousands."""
    plain = rf"(0?|[1-9][0-9]{{3,17}})[{mark}][0-9]+|{_WHOLE}[{mark}]([0-9]{{1,2}}|[0-9]{{4,}})"
    return rf"{_SIGN}({plain}|{_WHOLE}[{mark}][0-9]+[eE][+-]?[0-9]+)$"


# No value matches more than one kind.
KINDS_OF_NUMBER = {
    "whole": rf"{_SIGN}{_WHOLE}$",
    "comma": _fraction(","),
    "point": _fraction("."),
    "either comma": rf"{_SIGN}{_LEAD},[0-9]{{3}}$",
    "either point": rf"{_SIGN}{_LEAD}\.[0-9]{{3}}$",
    "commas between": rf"{_SIGN}{_LEAD}(,[0-9]{{3}}){{2,5}}$",
    "points between": rf"{_SIGN}{_LEAD}(\.[0-9]{{3}}){{2,5}}$",
    "gaps between": rf"{_SIGN}{_LEAD}({_GAP}[0-9]{{3}}){{1,5}}$",
    "groups and point": rf"{_SIGN}{_LEAD}((,[0-9]{{3}})+|({_GAP}[0-9]{{3}})+)\.[0-9]+$",
    "groups and comma": rf"{_SIGN}{_LEAD}((\.[0-9]{{3}})+|({_GAP}[0-9]{{3}})+),[0-9]+$",
}
ANY_NUMBER = "|".join(KINDS_OF_NUMBER.values())
POINT_EVIDENCE = ("point", "groups and point", "commas between")
COMMA_EVIDENCE = ("comma", "groups and comma", "points between")
GROUPED = ("commas between", "points between", "gaps between", "groups and point", "groups and comma")
# The magnitudes that are recorded for values without thousands separators.
SIZES = {"hundreds": rf"{_SIGN}[1-9][0-9]{{2}}([.,]|$)", "thousands": rf"{_SIGN}[1-9][0-9]{{3}}"}


def as_plain_numbers(text: pl.Series, with_comma: list[str], with_point: list[str], is_simple: bool) -> pl.Series:
    """Rewrite numbers in the plain form 1234.5.

    Args:
        text: The numbers as they are written.
        with_comma: The kinds of number in the text whose decimal mark is a comma.
        with_point: The kinds of number in the text whose decimal mark is a point.
        is_simple: Whether the text has no thousands separators and no Unicode minus sign.
    """
    if is_simple:
        return text.str.replace(",", ".", literal=True)

    def plain(mark: str, thousands: str) -> pl.Series:
        dropped = [thousands, *_GAP[1:-1]]
        return text.str.replace_many([mark, "\u2212", *dropped], [".", "-", *[""] * len(dropped)])

    if not (with_comma and with_point):
        return plain(",", ".") if with_comma else plain(".", ",")
    has_comma = text.str.contains("|".join(KINDS_OF_NUMBER[kind] for kind in with_comma))
    return plain(",", ".").zip_with(has_comma.fill_null(False), plain(".", ","))
