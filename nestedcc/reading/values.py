"""Normalise column values, so that each kind has one representation whatever file or frame it came from."""

import json
import math
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.missing_words import MISSING_WORDS

# The number of rows of a streamed table that each thread holds in memory at once.
BATCH_ROWS = 500_000
# The characters that start a formula in a spreadsheet, after any apostrophes.
_FORMULA_SIGN = r"('*[=+\-@\t\r])"
_LIKE_A_DATE = r"(?=.*[0-9]).{6,}"
_STRAY_MARKS = "^[\"'\u2018\u201c]+|[.,;:\"'\u2019\u201d\u3002]+$"
_MAX_GROUPS_SHOWN = 5
_YES = ["1", "true", "t", "yes", "y"]
_NO = ["0", "false", "f", "no", "n"]


def normalize(column: pl.Series) -> pl.Series:
    """Make null the only missing value, convert categories to text, and convert decimals to plain numbers."""
    dtype = column.dtype
    if isinstance(dtype, pl.Categorical | pl.Enum):
        return normalize(column.cast(pl.String))
    if dtype == pl.String:
        return column.replace("", None) if (column == "").any() else column
    if dtype.is_float():
        # The sum is the quickest way to rule out NaN, which matters with thousands of columns.
        return column.fill_nan(None) if math.isnan(column.sum()) else column
    if isinstance(dtype, pl.Decimal):
        if dtype.scale > 0:
            # Convert through text to get the nearest double, as reading a CSV of the same numbers would.
            return column.cast(pl.String).cast(pl.Float64)
        integers = column.cast(pl.Int64, strict=False)
        return integers if integers.null_count() == column.null_count() else column.cast(pl.String)
    return column.cast(pl.Int64) if dtype == pl.Null else column


def to_nfc(column: pl.Series) -> pl.Series:
    """Normalise text so that each accented letter is one character (Unicode NFC).

    macOS stores the accent as a separate character, which looks the same.
    """
    # In UTF-8, the common combining accents all begin with this byte.
    has_accents = column.dtype == pl.String and column.cast(pl.Binary).bin.contains(b"\xcc").any()
    return column.str.normalize("NFC") if has_accents else column


def mask_missing(column: pl.Series, words: Collection[str]) -> pl.Series:
    """Set a value to null if it equals one of these words, read as text, as a number or as an ISO date."""
    if not words:
        return column
    text = pl.Series(list(words), dtype=pl.String)
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        column = column.cast(pl.String)
    if column.dtype == pl.String:
        matches = column.str.strip_chars().is_in(text.implode())
        # A message quotes a date without its time of day, so the date alone must match.
        if dates := [pl.escape_regex(word) for word in words if re.fullmatch(_LIKE_A_DATE, word)]:
            matches |= column.str.contains(rf"^(?:{'|'.join(dates)})(?:[T:]|,? +)[0-9]{{1,2}}[:.][0-9]{{2}}")
    elif column.dtype.is_numeric():
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        matches = to_float64(column).cast(pl.Float64).is_in(numbers.drop_nulls().implode())
    elif is_dated(column):
        matches = column.dt.date().is_in(text.str.to_date("%Y-%m-%d", strict=False).drop_nulls().implode())
    else:
        return column
    return pl.select(pl.when(~matches).then(column)).to_series().alias(column.name) if matches.any() else column


def is_dated(column: pl.Series) -> bool:
    return column.dtype in (pl.Date, pl.Datetime)


def is_all_missing(column: pl.Series) -> bool:
    return column.null_count() == len(column)


def check_scalar(column: pl.Series, key: str) -> None:
    """Raise an InputError unless the column holds numbers, times, text or true/false. `key` names its use."""
    dtype = column.dtype
    if not (dtype.is_numeric() or dtype.is_temporal() or dtype in (pl.String, pl.Enum, pl.Boolean)):
        message = f"{key} needs numbers, dates or text, but {column.name!r} is {dtype}. Convert it."
        raise InputError(message, key=key, column=column.name)


def warn_if_values_are_similar(values: pl.Series, kind: str) -> None:
    """Warn if text values differ only in case, spaces, the width of their letters, or stray marks.

    Args:
        values: The distinct values, sorted.
        kind: What the values are to the study, as a plural noun for the message.
    """
    if values.dtype != pl.String:
        return
    normalised = values.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{Cc}\p{Cf}]", "")
    normalised = normalised.str.replace_all(_STRAY_MARKS, "")
    if not (is_similar := normalised.is_duplicated()).any():
        return
    similar, column = pl.DataFrame({"value": values, "key": normalised}).filter(is_similar), sql_name(values.name)
    groups = similar.group_by("key", maintain_order=True).all()["value"].to_list()
    sql = f"upper(replace({column}, ' ', ''))"
    if any(len({value.upper().replace(" ", "") for value in group}) > 1 for group in groups):
        cases = []
        for group in groups[:_MAX_GROUPS_SHOWN]:
            plainest, *others = map(sql_text, sorted(group, key=lambda value: len(value.encode())))
            cases.append(f"WHEN {column} IN ({', '.join(others)}) THEN {plainest}")
        sql = f"CASE {' '.join(cases)} ELSE {column} END"
    fix = f"define the column again under [columns], as {json.dumps(sql, ensure_ascii=not sql.isprintable())}"
    hint = f"They count as different {kind}. If they are the same, {fix}."
    warn("similar_values", hint, examples=map(repr, groups[0][:3]), column=values.name)


def sql_text(text: str) -> str:
    """Write text as an SQL literal."""
    return "'" + text.replace("'", "''") + "'"


def sql_name(name: str) -> str:
    """Write a column name for SQL, with double quotes if it is not a plain identifier."""
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'


def distinct(column: pl.Series) -> tuple[pl.Series, Integers]:
    """Return the distinct values, normalised by `normalize`, and each row's index among them.

    This lets a caller process each code or date only once.
    """
    if column.dtype == pl.String:
        column = column.cast(pl.Categorical(pl.Categories.random()))
    if not isinstance(column.dtype, pl.Categorical | pl.Enum):
        values = (column := normalize(column)).unique()
        return values, column.replace_strict(values, np.arange(len(values))).to_numpy()
    # Categories already have integer codes. A missing value gets the code after the last.
    physical = column.to_physical()
    if physical.has_nulls():
        physical = physical.cast(pl.Int64).fill_null(physical.fill_null(0).to_numpy().max().item() + 1)
    numbers = physical.to_numpy().astype(np.intp)
    row_of = np.full(numbers.max(initial=0) + 1, -1)
    row_of[numbers] = np.arange(len(numbers))
    return normalize(column.gather(row_of[row_of >= 0])), (np.cumsum(row_of >= 0) - 1).take(numbers)


def mean_text_bytes(rows: pl.DataFrame) -> dict[str, float]:
    """Compute the mean number of bytes in a cell of each text column."""
    text = (column for column in rows if column.dtype == pl.String)
    return {column.name: float(column.str.len_bytes().cast(pl.Int64).sum()) / max(rows.height, 1) for column in text}


def rebatch(parts: Iterator[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Concatenate small parts into batches of at least `rows` rows, except for the last batch.

    A file may be stored in small row groups, and every batch has a fixed cost.
    """
    pending, height = [], 0
    for part in parts:
        pending.append(part)
        if (height := height + part.height) >= rows:
            yield pl.concat(pending)
            pending, height = [], 0
    if pending:
        yield pl.concat(pending)


def to_float64(column: pl.Series) -> pl.Series:
    """Convert single precision to double precision through text, so that 0.1 does not become 0.10000000149."""
    return column.cast(pl.String).cast(pl.Float64) if column.dtype == pl.Float32 else column


def as_text(column: pl.Series) -> pl.Series:
    """Convert labels of any type to trimmed text. The number 17.0 becomes "17"."""
    text = to_float64(column).cast(pl.String).str.strip_chars()
    return text.str.strip_suffix(".0") if column.dtype.is_float() else text


def escape_formulas(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula (CSV injection).

    Such text gets one even if it already starts with apostrophes, so that `unescape_formulas` can reverse the change.
    Text after a semicolon is escaped too, because spreadsheets in much of Europe start a new cell there.
    """
    return text.str.replace_all(f"(^|;){_FORMULA_SIGN}", "${1}'${2}")


def unescape_formulas(text: pl.Series) -> pl.Series:
    """Remove the apostrophes that `escape_formulas` added."""
    return text.str.replace_all(f"(^|;)'{_FORMULA_SIGN}", "${1}${2}")


def as_flags(column: pl.Series, hint: str) -> pl.Series:
    """Convert a 0/1, true/false or yes/no column to booleans, keeping missing values.

    Any other value raises an InputError, whose message ends with `hint`.
    """
    if column.dtype == pl.Boolean:
        return column
    if column.dtype.is_numeric():
        yes, no = column == 1, column == 0
    elif column.dtype == pl.String:
        words = column.replace(MISSING_WORDS, None).str.strip_chars().str.to_lowercase()
        yes, no = words.is_in(_YES), words.is_in(_NO)
    else:
        message = f"{column.name!r} holds {column.dtype} values, not 0/1, true/false or yes/no. {hint}"
        raise InputError(message, column=column.name)
    if not (yes | no).all():
        values = column.drop_nulls().unique().sort()
        shown = ", ".join(map(repr, values.head(6))) + (", ..." if len(values) > 6 else "")
        message = f"{column.name!r} holds {shown}, not just 0/1, true/false or yes/no. {hint}"
        raise InputError(message, column=column.name)
    return yes


def with_types(frame: pl.DataFrame, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Cast the columns that are named in `types`, where their type differs."""
    changed = (column for column in frame if types.get(column.name, column.dtype) != column.dtype)
    return frame.with_columns(column.cast(types[column.name]) for column in changed)
