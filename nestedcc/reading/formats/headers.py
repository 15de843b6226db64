"""Find a table's header row, below any title lines, in delimited text or in a sheet."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import TypeAlias

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.formats.text_bytes import as_utf8_or_1252
from nestedcc.reading.names import fold_case
from nestedcc.reading.options import FileOptions

Row: TypeAlias = Sequence[str]

ROWS_SEARCHED = 100
# The header is usually on the first line, or else below a short title.
_USUAL_TOPS = (1, 10)
_SEPARATORS = ",;\t|"
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


@dataclass(frozen=True)
class Layout:
    """The detected structure of a delimited text file.

    Attributes:
        separator: The character between fields.
        names: The column names.
        width: The number of fields in the header. Any further fields in a row must be empty.
        lines: The number of lines before the data.
        length: The number of bytes before the data.
        ends_at_cr: Whether lines end with a carriage return alone.
        has_line_feeds: Whether every line before the data ends in a line feed.
        first_lines: The first lines of data.
        quoted: The positions of the columns in which the first rows have quotes around all text, as R writes it.
    """

    separator: str
    names: list[str]
    width: int
    lines: int
    length: int
    ends_at_cr: bool
    has_line_feeds: bool
    first_lines: list[str]
    quoted: frozenset[int]

    def first_rows(self) -> Iterator[list[str]]:
        """Yield the cells of the first data rows."""
        return _filled_records(self.first_lines, self.separator)

    def is_regular(self) -> bool:
        """Check that the top lines end in line feeds, and the first rows have every field and no trailing spaces."""
        return self.has_line_feeds and all(
            len(row) == len(self.names) and not any(cell.endswith((" ", "\t")) for cell in row)
            for row in self.first_rows()
        )


def header_row(rows: Sequence[Row], expected: Sequence[str]) -> tuple[int, int]:
    """Return the index of the header row, and the number of expected names in it.

    If no row has an expected name, the header is the first row that is mostly filled.
    """
    wanted = set(map(fold_case, expected))
    matches = [len(wanted.intersection(map(fold_case, row))) for row in rows]
    # A title may also list the names, but it is not as wide as the row below it.
    scores = [(matches[k], _fits_next_row(rows, k), _count_filled(row)) for k, row in enumerate(rows)]
    if (best := max(scores, default=(0, False, 0)))[0]:
        return scores.index(best), best[0]
    fullest = max(map(_count_filled, rows), default=0)
    return next((k for k, row in enumerate(rows) if 2 * _count_filled(row) > fullest), 0), 0


def _fits_next_row(rows: Sequence[Row], k: int) -> bool:
    """Check that row `k` has no more filled cells than the next row has cells."""
    return k + 1 == len(rows) or _count_filled(rows[k]) <= len(rows[k + 1])


def column_names(header: Row) -> list[str]:
    """Trim the header's names, and name any unnamed column, such as the one that holds R's row names."""
    return [name.strip() or f"column_{k}" for k, name in enumerate(header, 1)]


def warn_if_data_above(above: Sequence[Row], header: Row, origin: object) -> None:
    """Warn if a row above the header looks like data rather than a title."""
    for row in above:
        has_number = any(re.fullmatch(r"[\d.,/-]+", cell.strip()) for cell in row)
        if has_number and _count_filled(row) >= max(_count_filled(header), 3):
            warn("data_above_header", examples=[", ".join(row[:5])], file=origin)
            return


def find_layout(head: bytes, options: FileOptions, file: object) -> Layout:
    """Detect the separator and the header of a delimited file from `head`, its first lines."""
    raw = [line[0] for line in islice(_LINE.finditer(head), 3 * ROWS_SEARCHED)]
    lines = [as_utf8_or_1252(line).replace("\0", " ") for line in raw]
    if not "".join(lines).strip():
        raise InputError(f"{file} is empty. Its first line must hold the names of the columns.")
    # Excel understands a first line such as sep=; and so some programs write one.
    declared = re.fullmatch(r'"?sep=([,;\t|])"?[,;\t|]*[\r\n]*', lines[0], re.I)
    separators: Sequence[str] = options.separator or (declared[1] if declared else _SEPARATORS)
    separators = [separator for separator in separators if any(separator in line for line in lines)] or separators[0]
    starts = range(min(len(lines), _rows_to_search(lines, separators, options.expected)))
    splits = {separator: [_first_record(lines[k:], separator)[0] for k in starts] for separator in separators}
    headers = {separator: header_row(rows, options.expected) for separator, rows in splits.items()}

    def fitness(separator: str) -> tuple[int, ...]:
        """Score a separator by the expected names that it finds, or else by the rows of equal width."""
        rows = splits[separator]
        position, matches = headers[separator]
        width, agreeing = Counter(len(row) for row in rows if any(row) or row is rows[position]).most_common(1)[0]
        consistency = _fits_next_row(rows, position) if matches else agreeing * (width > 1)
        return matches, consistency, len(rows[position])

    separator = max(splits, key=fitness)
    if not (headers[separator][1] or options.separator):
        # R's write.table separates fields with spaces by default.
        splits[" "] = [_first_record(lines[k:], " ")[0] for k in starts]
        headers[" "] = header_row(splits[" "], options.expected)
        separator = " " if headers[" "][1] > 1 and len(splits[separator][headers[" "][0]]) == 1 else separator
    position = headers[separator][0]
    header, length = _first_record(lines[position:], separator)
    warn_if_data_above(splits[separator][:position], header, file)
    below = position + length
    # Splitting every line would take most of the time for a small file, and usually the first row settles both checks.
    rows = list(islice(_filled_records(lines[below:], separator), 1))
    if rows and (len(rows[0]) > len(header) or not (header and header[-1].strip())):
        rows = list(_filled_records(lines[below:], separator))
    if rows and _has_row_names(header, lines[position], rows, lines[below], separator):
        header = ["", *header]
        if not lines[below].startswith('"'):
            warn("row_names", "The first field is read as R's row names.", file=file)
    # A trailing separator does not start a new column.
    filled = (k for row in (header, *rows) for k, cell in enumerate(row[: len(header)], 1) if cell.strip())
    used = max(filled, default=1)
    if not header[used - 1].strip() and separator == "," and all(row[used - 1 : used] > [""] for row in rows):
        warn("unnamed_column", "Check that no decimal comma has split a number in two.", file=file)
    top = b"".join(raw[:below])
    return Layout(
        separator=separator,
        names=column_names(header[:used]),
        width=len(header),
        lines=below,
        length=len(top),
        ends_at_cr=top.endswith(b"\r"),
        has_line_feeds=top.count(b"\n") == below,
        first_lines=lines[below:],
        quoted=_quoted_columns(lines[position:below], lines[below:], separator, len(header)),
    )


def _rows_to_search(lines: Sequence[str], separators: Sequence[str], expected: Sequence[str]) -> int:
    """Count the first rows that can hold the header, and the one after them.

    The header has the most expected names. So it is near the top if a row there has more than all the text below.
    """
    wanted = [name.replace('"', "") for name in set(map(fold_case, expected))]
    for top in _USUAL_TOPS if wanted else ():
        below = fold_case("".join(lines[top:]).replace('"', ""))
        rows = [_first_record(lines[k:], separator)[0] for separator in separators for k in range(len(lines))[:top]]
        # Stop searching the text as soon as it is known to lack more names than the best row does.
        lacked = len(wanted) - header_row(rows, expected)[1]
        if any(count > lacked for count in accumulate(name not in below for name in wanted)):
            return top + 1
    return ROWS_SEARCHED


def _quoted_columns(header: Sequence[str], lines: Sequence[str], separator: str, width: int) -> frozenset[int]:
    """Find the columns whose cells are all quoted, empty or NA, and which have quotes even where none are needed."""
    if not any('"' in line for line in (*header, *lines)):
        return frozenset()

    def cells(lines: Sequence[str]) -> list[list[str]]:
        # Each quoted cell is reduced to one quote if it needs its quotes, and otherwise to two.
        text = _QUOTED.sub(lambda cell: '"' if {separator, '"', "\n"} & set(cell[1]) else '""', "".join(lines))
        return [line.split(separator) for line in text.splitlines()]

    rows, names = cells(lines), cells(header)[0]
    # R's row names have no heading.
    names = [""] * (width - len(names)) + names
    columns = ({row[k] for row in rows if k < len(row)} for k in range(width))
    is_quoted = [column <= {'"', '""', "NA", ""} and '""' in {names[k], *column} for k, column in enumerate(columns)]
    return frozenset(k for k in range(width) if is_quoted[k])


def _count_filled(row: Row) -> int:
    return sum(map(bool, map(str.strip, row)))


def _first_record(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """Return the cells of the first record, and the number of lines that it takes."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 1


def _filled_records(lines: Sequence[str], separator: str) -> Iterator[list[str]]:
    """Yield the records that are not blank, stopping at the first one that cannot be parsed."""
    with suppress(csv.Error):
        yield from filter(_count_filled, csv.reader(lines, delimiter=separator, skipinitialspace=separator != " "))


def _has_row_names(header: Row, header_line: str, rows: Sequence[Row], first_line: str, separator: str) -> bool:
    """Check whether an extra first field in each row holds R's row names.

    R's write.table writes no heading for them. But an unquoted decimal comma also adds a field.
    """
    if not all(len(row) == len(header) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    is_numbered = all(row[0].isdecimal() for row in rows)
    if header_line.startswith('"') and first_line.startswith('"'):
        return is_numbered or separator != ","
    return is_numbered and separator != ","
