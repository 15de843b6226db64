"""Finding a table's header, below any title, in delimited text or in a sheet."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.formats.text_bytes import as_utf8_or_1252
from nestedcc.reading.names import folded
from nestedcc.reading.options import FileOptions

Row: TypeAlias = Sequence[str]

ROWS_SEARCHED = 100
_SEPARATORS = ",;\t|"
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


@dataclass(frozen=True)
class Layout:
    """The data begin after `lines` lines, which take `length` bytes. Fields beyond `width` must be empty."""

    separator: str
    names: list[str]
    width: int
    lines: int
    length: int
    ends_at_cr: bool
    is_regular: bool
    first_rows: list[list[str]]


def header_row(rows: Sequence[Row], expected: Sequence[str]) -> tuple[int, int]:
    """The header's place, and how many expected names it has. Without any, it is the first row that is mostly full."""
    wanted = set(map(folded, expected))
    # A title may list the names too, but is not as wide as the row below it.
    scores = [
        (len(wanted.intersection(map(folded, row))), _fits_next(rows, k), _filled(row)) for k, row in enumerate(rows)
    ]
    if (best := max(scores, default=(0, False, 0)))[0]:
        return scores.index(best), best[0]
    fullest = max(map(_filled, rows), default=0)
    return next((k for k, row in enumerate(rows) if 2 * _filled(row) > fullest), 0), 0


def _fits_next(rows: Sequence[Row], k: int) -> bool:
    return k + 1 == len(rows) or _filled(rows[k]) <= len(rows[k + 1])


def column_names(header: Row) -> list[str]:
    """R's row names, for one, stand in a column without a name."""
    return [name.strip() or f"column_{k}" for k, name in enumerate(header, 1)]


def question_title(above: Sequence[Row], header: Row, origin: object) -> None:
    for row in above:
        if _filled(row) >= max(_filled(header), 3) and any(re.fullmatch(r"[\d.,/-]+", cell.strip()) for cell in row):
            warn("data_above_header", examples=[", ".join(row[:5])], file=origin)
            return


def find_layout(head: bytes, options: FileOptions, file: object) -> Layout:
    """`head` is the file's first lines."""
    raw = [line[0] for line in islice(_LINE.finditer(head), 3 * ROWS_SEARCHED)]
    lines = [as_utf8_or_1252(line).replace("\0", " ") for line in raw]
    if not "".join(lines).strip():
        raise InputError(f"{file} is empty. Its first line must hold the names of the columns.")
    # Excel reads, and some programs therefore write, a first line such as sep=;
    declared = re.fullmatch(r'"?sep=([,;\t|])"?[,;\t|]*[\r\n]*', lines[0], re.I)
    separators: Sequence[str] = options.separator or (declared[1] if declared else _SEPARATORS)
    starts = range(min(len(lines), ROWS_SEARCHED))
    separators = [separator for separator in separators if any(separator in line for line in lines)] or separators[0]
    cuts = {separator: [_record(lines[k:], separator)[0] for k in starts] for separator in separators}
    headers = {separator: header_row(rows, options.expected) for separator, rows in cuts.items()}

    def fitness(separator: str) -> tuple[int, ...]:
        rows = cuts[separator]
        place, found = headers[separator]
        width, agreeing = Counter(len(row) for row in rows if any(row) or row is rows[place]).most_common(1)[0]
        return (
            (found, _fits_next(rows, place), len(rows[place]))
            if found
            else (0, agreeing * (width > 1), len(rows[place]))
        )

    separator = max(cuts, key=fitness)
    if not (headers[separator][1] or options.separator):
        # R's write.table has spaces, unless it is told otherwise.
        cuts[" "] = [_record(lines[k:], " ")[0] for k in starts]
        headers[" "] = header_row(cuts[" "], options.expected)
        separator = " " if headers[" "][1] > 1 and len(cuts[separator][headers[" "][0]]) == 1 else separator
    place = headers[separator][0]
    header, length = _record(lines[place:], separator)
    question_title(cuts[separator][:place], header, file)
    below = place + length
    rows = [row for row in _records(lines[below:], separator) if _filled(row)]
    if rows and _has_row_names(header, lines[place], rows, lines[below], separator):
        header = ["", *header]
        if not lines[below].startswith('"'):
            warn("row_names", "The first is taken for R's row names.", file=file)
    # A trailing separator makes no column.
    used = max(
        (k for row in (header, *rows) for k, cell in enumerate(row[: len(header)], 1) if cell.strip()), default=1
    )
    if not header[used - 1].strip() and separator == "," and all(row[used - 1 : used] > [""] for row in rows):
        warn("unnamed_column", "Check that no decimal comma has cut a number in two.", file=file)
    top = b"".join(raw[:below])
    return Layout(
        separator=separator,
        names=column_names(header[:used]),
        width=len(header),
        lines=below,
        length=len(top),
        ends_at_cr=top.endswith(b"\r"),
        is_regular=top.count(b"\n") == below and all(len(row) == used and _is_trimmed(row) for row in rows),
        first_rows=rows,
    )


def _filled(row: Row) -> int:
    return sum(map(bool, map(str.strip, row)))


def _is_trimmed(row: Row) -> bool:
    return not any(cell.endswith((" ", "\t")) for cell in row)


def _record(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The first record's cells, and the number of lines that it takes."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 1


def _records(lines: Sequence[str], separator: str) -> list[list[str]]:
    """As far as they can be cut."""
    records: list[list[str]] = []
    with suppress(csv.Error):
        records += csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    return records


def _has_row_names(header: Row, header_line: str, rows: Sequence[Row], first_line: str, separator: str) -> bool:
    """R's write.table leaves their heading out altogether. An unquoted decimal comma adds a field too."""
    if not all(len(row) == len(header) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    if header_line.startswith('"') and first_line.startswith('"'):
        return all(row[0].isdecimal() for row in rows) or separator != ","
    return separator != "," and all(row[0].isdecimal() for row in rows)
