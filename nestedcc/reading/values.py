"""One form for each kind of value, whatever file or frame it came from."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.missing_words import MISSING_WORDS

# Rows of a streamed table that are in memory at once, for each thread.
BATCH_ROWS = 500_000
# Text that a spreadsheet would run is written after an apostrophe. So is such text that already has some, so
# that the rule can be undone. In much of Europe, a spreadsheet starts a new cell at each semicolon.
_FORMULA_SIGN = r"('*[=+\-@\t\r])"
_YES = ["1", "true", "t", "yes", "y"]
_NO = ["0", "false", "f", "no", "n"]


def tidy(column: pl.Series) -> pl.Series:
    """Make null the only empty value, categories plain text, and decimals plain numbers."""
    dtype = column.dtype
    if isinstance(dtype, pl.Categorical | pl.Enum):
        return tidy(column.cast(pl.String))
    if dtype == pl.String:
        return column.replace("", None) if (column == "").any() else column
    if dtype.is_float():
        return column.fill_nan(None) if column.is_nan().any() else column
    if isinstance(dtype, pl.Decimal):
        if dtype.scale > 0:
            # Through text, to get the nearest double, as a CSV of the same numbers would.
            return column.cast(pl.String).cast(pl.Float64)
        whole = column.cast(pl.Int64, strict=False)
        return whole if whole.null_count() == column.null_count() else column.cast(pl.String)
    if dtype == pl.Null:
        return column.cast(pl.Int64)
    return column


def composed(column: pl.Series) -> pl.Series:
    """Text with each accented letter as one character. macOS stores the accent apart, which looks the same."""
    # In UTF-8, the usual accents all begin with this byte.
    has_accents = column.dtype == pl.String and column.cast(pl.Binary).bin.contains(b"\xcc").any()
    return column.str.normalize("NFC") if has_accents else column


def blanked(column: pl.Series, words: Collection[str]) -> pl.Series:
    """Empty where it holds one of these words, or the number or the ISO date that one of them is."""
    if not words:
        return column
    text = pl.Series(list(words), dtype=pl.String)
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        column = column.cast(pl.String)
    if column.dtype == pl.String:
        found = column.str.strip_chars().is_in(text.implode())
    elif column.dtype.is_numeric():
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        found = widened(column).cast(pl.Float64).is_in(numbers.drop_nulls().implode())
    elif is_dated(column):
        found = column.dt.date().is_in(text.str.to_date("%Y-%m-%d", strict=False).drop_nulls().implode())
    else:
        return column
    return pl.select(pl.when(~found).then(column)).to_series().alias(column.name) if found.any() else column


def is_dated(column: pl.Series) -> bool:
    return column.dtype in (pl.Date, pl.Datetime)


def is_all_missing(column: pl.Series) -> bool:
    return column.null_count() == len(column)


def check_plain(column: pl.Series, user: str) -> None:
    dtype = column.dtype
    if not (dtype.is_numeric() or dtype.is_temporal() or dtype in (pl.String, pl.Enum, pl.Boolean)):
        raise InputError(
            f"{user} needs numbers, dates or text, but {column.name!r} is {dtype}. Convert it.",
            key=user,
            column=column.name,
        )


def warn_if_values_are_similar(values: pl.Series, kind: str) -> None:
    """`values` are distinct, and sorted."""
    if values.dtype != pl.String:
        return
    bare = values.str.to_lowercase().str.replace_all(r"\s", "")
    if (is_twin := bare.is_duplicated()).any():
        twins = map(repr, values.filter(bare == bare.filter(is_twin)[0]).head(3))
        fix = f"define the column again under [columns], as upper(replace({in_sql(values.name)}, ' ', ''))"
        hint = f"They count as different {kind}. If they are the same, {fix}."
        warn("similar_values", hint, examples=twins, column=values.name)


def in_sql(name: str) -> str:
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'


def distinct(column: pl.Series) -> tuple[pl.Series, Integers]:
    """The distinct values, tidied, and each row's place among them. Work on a code or a date is then done once."""
    if column.dtype == pl.String:
        column = column.cast(pl.Categorical(pl.Categories.random()))
    if not isinstance(column.dtype, pl.Categorical | pl.Enum):
        values = (column := tidy(column)).unique()
        return values, column.replace_strict(values, np.arange(len(values))).to_numpy()
    # Categories are numbered already. An empty value takes the number after the last.
    physical = column.to_physical()
    if physical.has_nulls():
        physical = physical.cast(pl.Int64).fill_null(physical.fill_null(0).to_numpy().max().item() + 1)
    numbers = physical.to_numpy().astype(np.intp)
    a_row = np.full(numbers.max(initial=0) + 1, -1)
    a_row[numbers] = np.arange(len(numbers))
    return tidy(column.gather(a_row[a_row >= 0])), (np.cumsum(a_row >= 0) - 1).take(numbers)


def letters_of(rows: pl.DataFrame) -> dict[str, float]:
    """The bytes of text in a cell of each column of text, on average."""
    text = (column for column in rows if column.dtype == pl.String)
    return {column.name: float(column.str.len_bytes().cast(pl.Int64).sum()) / max(rows.height, 1) for column in text}


def gathered(parts: Iterator[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """A file may be stored in small groups of rows, and every batch has a fixed cost."""
    waiting, height = [], 0
    for part in parts:
        waiting.append(part)
        if (height := height + part.height) >= rows:
            yield pl.concat(waiting)
            waiting, height = [], 0
    if waiting:
        yield pl.concat(waiting)


def widened(column: pl.Series) -> pl.Series:
    """Single precision as double. Its 0.1 means 0.1, not 0.10000000149."""
    return column.cast(pl.String).cast(pl.Float64) if column.dtype == pl.Float32 else column


def as_text(column: pl.Series) -> pl.Series:
    """Labels of any type as trimmed text. The number 17.0 is 17."""
    text = widened(column).cast(pl.String).str.strip_chars()
    return text.str.strip_suffix(".0") if column.dtype.is_float() else text


def guarded(text: pl.Series) -> pl.Series:
    return text.str.replace_all(f"(^|;){_FORMULA_SIGN}", "${1}'${2}")


def unguarded(text: pl.Series) -> pl.Series:
    return text.str.replace_all(f"(^|;)'{_FORMULA_SIGN}", "${1}${2}")


def as_flags(column: pl.Series, mend: str) -> pl.Series:
    """A 0/1, true/false or yes/no column as true and false. Empty stays empty."""
    if column.dtype == pl.Boolean:
        return column
    if column.dtype.is_numeric():
        yes, no = column == 1, column == 0
    elif column.dtype == pl.String:
        words = column.replace(MISSING_WORDS, None).str.strip_chars().str.to_lowercase()
        yes, no = words.is_in(_YES), words.is_in(_NO)
    else:
        raise InputError(
            f"{column.name!r} holds {column.dtype} values, not 0/1, true/false or yes/no. {mend}", column=column.name
        )
    if not (yes | no).all():
        found = column.drop_nulls().unique().sort()
        shown = ", ".join(map(repr, found.head(6))) + (", ..." if len(found) > 6 else "")
        raise InputError(
            f"{column.name!r} holds {shown}, not just 0/1, true/false or yes/no. {mend}", column=column.name
        )
    return yes


def with_types(frame: pl.DataFrame, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    return frame.with_columns(
        column.cast(types[column.name]) for column in frame if types.get(column.name, column.dtype) != column.dtype
    )
