"""Numbers with a decimal comma, or with their thousands set apart."""

import polars as pl

_SIGN, _WHOLE, _LEAD = "^[+\\-\u2212]?", "(0|[1-9][0-9]{0,17})", "[1-9][0-9]{0,2}"
_GAP = "[ \u00a0\u202f\u2009'\u2019]"


def _fraction(mark: str) -> str:
    """All but those that could be a thousand and something."""
    plain = rf"(0?|[1-9][0-9]{{3,17}})[{mark}][0-9]+|{_WHOLE}[{mark}]([0-9]{{1,2}}|[0-9]{{4,}})"
    return rf"{_SIGN}({plain}|{_WHOLE}[{mark}][0-9]+[eE][+-]?[0-9]+)$"


# No value is of two kinds.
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
PROVE_POINT = ("point", "groups and point", "commas between")
PROVE_COMMA = ("comma", "groups and comma", "points between")
GROUPED = ("commas between", "points between", "gaps between", "groups and point", "groups and comma")
# Among the values that are not grouped.
SIZES = {"hundreds": rf"{_SIGN}[1-9][0-9]{{2}}([.,]|$)", "thousands": rf"{_SIGN}[1-9][0-9]{{3}}"}


def as_plain_numbers(text: pl.Series, with_comma: list[str], with_point: list[str], is_simple: bool) -> pl.Series:
    """The text as 1234.5. The lists say which kinds among it are written with each decimal mark.

    If it `is_simple`, it has no groups and no long minus.
    """
    if is_simple:
        return text.str.replace(",", ".", literal=True)

    def plain(mark: str, between: str) -> pl.Series:
        dropped = [between, *_GAP[1:-1]]
        return text.str.replace_many([mark, "\u2212", *dropped], [".", "-", *[""] * len(dropped)])

    if not (with_comma and with_point):
        return plain(",", ".") if with_comma else plain(".", ",")
    has_comma = text.str.contains("|".join(KINDS_OF_NUMBER[kind] for kind in with_comma))
    return plain(",", ".").zip_with(has_comma.fill_null(False), plain(".", ","))
