"""Write lists, durations and selections of records in words."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, TypeAlias

from nestedcc.report.labels import join

Keys: TypeAlias = Mapping[str, Any]
_UNITS = {"d": "day", "w": "week", "m": "month", "y": "year", "t": "time unit"}

_MAX_CODES, _MAX_SQL_LENGTH = 8, 200
_BUNDLED_LISTS = {
    "nestedcc:charlson_icd10.csv": "the Charlson index (ICD-10 codes of Quan et al. 2005, original weights)"
}
# Quoted text that cannot come from the data: a level of a status, or a label that CASE gives.
_OWN_TEXT = re.compile(r"'(never|past|recent|current)'|(?i:\b(then|else))\s+'[^']*'")


def records_text(keys: Keys) -> str:
    """Describe which records of a linked table are selected."""
    below = " or a descendant of it" * keys.get("descendants", False)
    coded = f" with {_codes(keys['codes'])}{below}" if "codes" in keys else ""
    excepted = f" (except those with {_codes(keys['except'])}{below})" if "except" in keys else ""
    source = f"in {keys['table']}" if "table" in keys else f"of {column_or_sql(keys['date'])}"
    return f"{source}{coded}{excepted}{' meeting a further condition' * ('where' in keys)}"


def id_columns(study: Keys) -> list[str]:
    """List the columns of a study's main table that identify a person or a set."""
    table = study.get("cohort") or study["matched"]
    return [*filter(None, [table.get("id")]), *table.get("set", ())]


def shown_sql(sql: str, id_columns: Iterable[str]) -> str | None:
    """Return SQL in quotation marks, or None if it is long or may hold values from the data."""
    sql = " ".join(sql.split())
    # Text in quotes, and anything that is compared with the id, may be a value from the data.
    names_id = any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", sql, re.I) for name in id_columns)
    return None if names_id or "'" in _OWN_TEXT.sub("", sql) or len(sql) > _MAX_SQL_LENGTH else quoted(sql)


def column_or_sql(text: str) -> str:
    """Name a column, or show the expression that stands in its place."""
    return text if re.fullmatch(r"\w+", text) else shown_sql(text, ()) or "a computed value"


def _codes(codes: str | Sequence[str]) -> str:
    """Describe a list of codes, or the file that holds one."""
    if isinstance(codes, str):
        return f"a code listed in {_BUNDLED_LISTS.get(codes) or PurePosixPath(codes.replace(chr(92), '/')).name}"
    return "a listed code" if len(codes) > _MAX_CODES else f"the code {join(codes, 'or')}"


def duration_text(duration: float | str, in_days: bool, article: str = "", unit: str = "t") -> str:
    """Write a duration in words, such as "1 year and 6 months".

    Args:
        duration: A number, or a text such as "1y6m".
        in_days: Whether a plain number is in days.
        article: The word that precedes the duration. If there is one, "1 year" becomes "year", as in "the year".
        unit: The unit of a plain number that is not in days, or "" for no unit.
    """
    if isinstance(duration, str):
        parts = re.findall(r"([\d.]+)\s*(\w)", duration.lower())
    else:
        parts = [(f"{duration:g}", "d" if in_days else unit)]
    words = [f"{number} {_UNITS[symbol]}{'s' * (number != '1')}" if symbol else number for number, symbol in parts]
    return " and ".join(words).removeprefix("1 " * bool(article and len(words) == 1))


def quoted(text: str) -> str:
    return f"\u201c{text}\u201d"
