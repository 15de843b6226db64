"""Split CSV and other delimited text into cells. Every row must have as many fields as the header."""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.core.memory import is_limited
from nestedcc.core.threads import chunks, in_parallel, map_stream
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats import line_kernels as kernels
from nestedcc.reading.formats import text_bytes
from nestedcc.reading.formats.compression import compression_of, first_bytes
from nestedcc.reading.formats.headers import find_layout
from nestedcc.reading.formats.text_bytes import BLOCK_BYTES, LONGEST_LINE, Block, TextBytes
from nestedcc.reading.inference.guesses import Guess, WrongGuess
from nestedcc.reading.names import make_unique
from nestedcc.reading.options import FileOptions, warn_if_misread

_HEAD_BYTES = 1 << 16
# Up to this size, the fixed cost of parsing a file by itself matters.
_SMALL_BYTES = 1 << 20
_WINDOWS_1252_UTF8 = np.array([list(char.encode().ljust(3, b"\0")) for char in text_bytes.WINDOWS_1252], np.uint8)


class _Cleaned(NamedTuple):
    """The wanted fields of some rows as strict CSV in UTF-8, with the report of the kernel that wrote them."""

    text: kernels.Bytes
    report: Integers


class DelimitedFile:
    """A delimited text file, whose encoding, separator and header are detected when it is opened.

    Attributes:
        small_size: The number of bytes of its content if it is small enough for `read_together`, and otherwise None.
    """

    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._options = path, options
        self._bytes, self._has_warned = TextBytes(path, options), False
        with closing(self._bytes.blocks(_HEAD_BYTES)) as blocks:
            head = b"".join(next(blocks, b"") for _ in range(2))
        self._layout = find_layout(head, options, path)
        self.names, self.separator = make_unique(self._layout.names, options.expected, path), self._layout.separator
        self.notes: dict[str, Any] = {
            "encoding": self._bytes.encoding or "utf-8",
            "separator": self.separator,
            "header_line": self._layout.lines,
            "blank_rows": 0,
        }
        # R writes a missing value as NA, and the text "NA" with quotes.
        self._na_is_missing = (
            set() if options.keeps_na else {self.names[k] for k in self._layout.quoted if k < len(self.names)}
        )
        size = path.stat().st_size
        if size <= _SMALL_BYTES and compression_of(path):
            size = len(first_bytes(path, _SMALL_BYTES + 1))
        self.small_size = size if size <= _SMALL_BYTES else None

    def head(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Return the first cells of these columns."""
        rows = list(self._layout.first_rows())
        positions = {name: k for k, name in enumerate(self.names)}
        return {name: [row[positions[name]] for row in rows if positions[name] < len(row)] for name in names}

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        """Read these columns as trimmed text, without blank rows."""
        return self.read_typed(names, Guess())

    def read_typed(self, names: Sequence[str], guess: Guess) -> pl.DataFrame:
        """Read these columns with the guessed types. Raise WrongGuess if a value does not fit its type."""
        # Reading in place parses and holds every column, whereas cleaning keeps only the requested ones.
        in_place = 4 * len(names) >= len(self.names) and not guess.decimal_comma and self._layout.is_regular()
        in_place = in_place and not self._bytes.encoding and not compression_of(self._path)
        if in_place and not is_limited() and (cells := self._read_if_clean(names, guess)) is not None:
            return cells
        empty = pl.DataFrame(schema={name: guess.types.get(name, pl.String) for name in names})
        return pl.concat([empty, *self._read_blocks(names, guess, BLOCK_BYTES // 2)])

    def stated_rows(self) -> None:
        return None

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        return self._read_blocks(names, Guess(), 0)

    def _read_if_clean(self, names: Sequence[str], guess: Guess) -> pl.DataFrame | None:
        """Let polars parse the whole file as it is. Return None if the file needs cleaning first."""
        content = _read_whole(self._path)
        # Start at the header's line ending, so that every cell has a byte before it.
        raw = np.frombuffer(content, np.uint8)[self._layout.length - 1 :]
        end = np.frombuffer(raw[-3:].tobytes() + b"\n" * (3 + (raw[-1] != ord("\n"))), np.uint8)
        parts = [raw[part.start : part.stop + 3] for part in chunks(len(raw), BLOCK_BYTES)]
        counts = np.array(in_parallel(lambda part: kernels.scan_bytes(part, ord(self.separator)), [*parts, end]))
        lines, separators, padded, irregular, na_count = counts.sum(axis=0).tolist()
        if irregular or lines == 1 or not counts[:-2, 0].all():
            return None
        parse_guess = guess if na_count else guess.without_default_null()
        try:
            cells = self._parse(content, self.names, parse_guess, self._layout.lines)
        except (pl.exceptions.PolarsError, OSError):
            return None
        text = [column for column in cells if column.dtype == pl.String]
        # polars would fill a short row with missing values. Separators within quoted cells do not separate cells.
        surplus, escaped = separators - cells.height * (cells.width - 1), f"\\x{ord(self.separator):02x}"
        if cells.height != lines - 1 or (cells[:, -1].has_nulls() and not _contain_all_matches(text, surplus, escaped)):
            return None
        if guess.numeric and not _contain_all_matches(text, padded, f'(?:^|[ \t"{escaped}]){kernels.PADDED_START}'):
            return None
        frame = guess.finish(_named(cells, self.names, names))
        for name in self._na_is_missing.intersection(names) if na_count else ():
            if frame[name].dtype == pl.String and (frame[name] == "NA").any():
                if b'"NA"' in content:
                    return None
                frame = frame.with_columns(frame[name].replace("NA", None))
                warn_if_misread("misread.r_missing", self._options.version, self._path)
        could_be_blank = all(column.has_nulls() for column in frame)
        return None if could_be_blank and frame.select(pl.all_horizontal(pl.all().is_null()).any()).item() else frame

    def _read_blocks(self, names: Sequence[str], guess: Guess, size: int) -> Iterator[pl.DataFrame]:
        """Clean the file in blocks, and yield its rows in order, parsing at least `size` cleaned bytes at a time."""
        for blocks in _gathered(self._cleaned_blocks(names, guess), size):
            cells = self._parse_cleaned(blocks, names, guess)
            self._warn_if_wrong_encoding(cells)
            yield cells

    def _cleaned_blocks(self, names: Sequence[str], guess: Guess) -> Iterator[_Cleaned]:
        """Clean the file's blocks, in parallel, and yield them in order. Raise an InputError at a faulty line."""
        line, blank_rows, unread, quote_line = self._layout.lines + 1, 0, b"", 0
        blocks = self._bytes.blocks(BLOCK_BYTES, self._layout.length, self._layout.ends_at_cr)

        def clean(block: Block) -> tuple[Block, _Cleaned | WrongGuess]:
            try:
                return block, self._clean(block, names, guess)
            except WrongGuess as error:
                return block, error

        # Starting threads would take longer than cleaning a small file.
        for block, cleaned in map(clean, blocks) if self.small_size else map_stream(clean, blocks):
            # If the block began within a quoted field, it must be cleaned again with the start of that row.
            block, cleaned = clean(unread + block) if unread else (block, cleaned)
            if isinstance(cleaned, WrongGuess):
                raise cleaned
            if (report := cleaned.report)[kernels.FAULT]:
                raise self._line_error(report, line + report[kernels.FAULT_LINE])
            unread = bytes(block[report[kernels.UNREAD] :]) if report[kernels.UNREAD] >= 0 else b""
            quote_line = line + report[kernels.FAULT_LINE]
            if len(unread) > LONGEST_LINE:
                break
            if report[kernels.SUSPECT_QUOTE_LINE] >= 0:
                examples = [f"on line {line + report[kernels.SUSPECT_QUOTE_LINE]}"]
                warn("unclosed_quote", "If they are rows, remove the quote.", examples=examples, file=self._path)
            line, blank_rows = line + report[kernels.LINES], blank_rows + int(report[kernels.BLANK_ROWS])
            yield cleaned
        if unread:
            raise self._open_quote_error(quote_line)
        self.notes["blank_rows"] = blank_rows

    def _clean(self, block: Block, names: Sequence[str], guess: Guess) -> _Cleaned:
        """Rewrite these columns of one block as strict CSV. The result is empty if the report names a fault."""
        raw = np.frombuffer(block if block[-1:] == b"\n" else bytes(block) + b"\n", np.uint8)
        wanted, layout = set(names), self._layout
        kept = np.flatnonzero([*(name in wanted for name in self.names), True])
        unwanted = np.repeat(kept, np.diff(kept, prepend=-1))[:-1] - np.arange(len(self.names))
        marks = np.array([kernels.EMPTY_NA * (name in self._na_is_missing) for name in self.names], np.uint8)
        report, out = np.array([0, 0, 0, 0, 0, -1, 0, -1, -1]), np.empty(3 * len(raw) + 8, np.uint8)
        kernels.clean_lines(raw, ord(self.separator), layout.ends_at_cr, unwanted, layout.width, out, marks, report)
        if report[kernels.FAULT]:
            return _Cleaned(out[:0], report)
        if (marks & kernels.HAD_NA).any():
            warn_if_misread("misread.r_missing", self._options.version, self._path)
        # With a decimal comma, polars would still read 1.234 as a fraction.
        is_unsafe = marks & (kernels.PADDED | kernels.HAS_POINT * guess.decimal_comma)
        if wrong := guess.numeric.intersection(self.names[k] for k in np.flatnonzero(is_unsafe)):
            raise WrongGuess(wrong)
        return _Cleaned(self._as_utf8(out[: report[kernels.WRITTEN]]), report)

    def _parse_cleaned(self, blocks: Sequence[_Cleaned], names: Sequence[str], guess: Guess) -> pl.DataFrame:
        """Parse cleaned blocks, of this file or of others with the same columns and separator, as one frame."""
        wanted = set(names)
        order = [name for name in self.names if name in wanted]
        # Add a dummy first line, because polars would treat text that begins with x^ as a compressed file.
        source = b"".join([b"-\n", *(block.text.data for block in blocks)])
        try:
            cells = self._parse(source, order, guess, 1)
        except pl.exceptions.ComputeError:
            if guess.numeric:
                raise WrongGuess(guess.numeric) from None
            raise
        if cells.height != _count_rows(blocks):
            raise InputError(f"The rows of {self._path} cannot be separated reliably. Save it as an ordinary CSV.")
        return guess.finish(_named(cells, order, names))

    def _as_utf8(self, raw: kernels.Bytes) -> kernels.Bytes:
        """Convert any bytes that are not valid UTF-8 from Windows-1252, unless the file's encoding is known."""
        if self._bytes.encoding or raw.max(initial=0) < 0x80:
            return raw
        out = np.empty(3 * len(raw), np.uint8)
        length = kernels.repair_utf8(raw, _WINDOWS_1252_UTF8, out)
        if length != len(raw):
            self.notes["encoding"] = "windows-1252"
        return out[:length]

    def _parse(self, source: bytes, names: Sequence[str], guess: Guess, skipped: int) -> pl.DataFrame:
        """Parse CSV with polars. Columns are named by position, because polars reads some names as patterns."""
        schema = {str(k): guess.types[name] if name in guess.numeric else pl.String() for k, name in enumerate(names)}
        try:
            return pl.read_csv(
                source,
                has_header=False,
                skip_lines=skipped,
                schema=schema,
                separator=self.separator,
                decimal_comma=guess.decimal_comma,
                null_values={str(k): guess.words[name] for k, name in enumerate(names) if name in guess.words} or None,
                raise_if_empty=False,
                glob=False,
            )
        except pl.exceptions.ComputeError as error:
            if match := re.search(r"as dtype `[if]64` at column '(\d+)'", str(error)):
                raise WrongGuess([names[int(match[1])]]) from None
            raise

    def _open_quote_error(self, line: int) -> InputError:
        hint = 'A field that contains a quote goes in quotes, with the inner quote doubled: "5"" tall".'
        return InputError(f"Line {line} of {self._path} is not CSV: a quote there is not closed. {hint}")

    def _line_error(self, report: Integers, line: int) -> InputError:
        if report[kernels.FAULT] == kernels.OPEN_QUOTE:
            return self._open_quote_error(line)
        return InputError(
            f"Line {line} of {self._path} has {counted(int(report[kernels.FAULT_FIELDS]), 'field')}, but the header "
            f"has {self._layout.width}. Fix or remove that line. A value that contains the separator needs quotes."
        )

    def _warn_if_wrong_encoding(self, cells: pl.DataFrame) -> None:
        """Warn once if text that was read as Windows-1252 looks as if it is in another code page."""
        for column in cells if self.notes["encoding"] == "windows-1252" else ():
            if column.dtype != pl.String or self._has_warned:
                continue
            if column.str.len_bytes().sum() == column.str.len_chars().sum():
                continue
            values = column.unique().sort()
            for value in values.filter(values.str.contains(text_bytes.NOT_WESTERN)).head(1):
                self._has_warned = True
                setting = self._options.setting("encoding", "cp1250")
                hint = f"If they are garbled, name the right code page: add {setting}, for example."
                warn("unknown_encoding", hint, examples=[repr(value)], file=self._path, column=column.name)


def read_together(files: Sequence[DelimitedFile], names: Sequence[str], guess: Guess) -> tuple[pl.DataFrame, list[int]]:
    """Read small files that have the same columns and separator. Return their rows, and each file's number of rows.

    Each file is checked and cleaned by itself, but they share one call to the parser.
    """
    cleaned = []
    for file in files:
        with read_errors(file._path):
            cleaned.append(list(file._cleaned_blocks(names, guess)))
    try:
        cells = files[0]._parse_cleaned([block for blocks in cleaned for block in blocks], names, guess)
    except (InputError, pl.exceptions.PolarsError):
        # Find the file at fault, so that the error names it.
        for file, blocks in zip(files, cleaned, strict=True):
            with read_errors(file._path):
                file._parse_cleaned(blocks, names, guess)
        raise
    heights, start = list(map(_count_rows, cleaned)), 0
    for file, height in zip(files, heights, strict=True):
        file._warn_if_wrong_encoding(cells.slice(start, height))
        start += height
    return cells, heights


def _gathered(blocks: Iterator[_Cleaned], size: int) -> Iterator[list[_Cleaned]]:
    """Group blocks until they have `size` bytes. Parsing has a fixed cost for each column of each group."""
    group: list[_Cleaned] = []
    for block in blocks:
        group.append(block)
        if sum(len(block.text) for block in group) >= size:
            yield group
            group = []
    if group:
        yield group


def _count_rows(blocks: Sequence[_Cleaned]) -> int:
    return sum(int(block.report[kernels.ROWS]) for block in blocks)


def _named(cells: pl.DataFrame, order: Sequence[str], names: Sequence[str]) -> list[pl.Series]:
    """Return the columns `names` of parsed cells, whose columns are those of `order`."""
    columns = dict(zip(order, cells.get_columns(), strict=True))
    return [columns[name].alias(name) for name in names]


def _read_whole(path: Path) -> bytes:
    """Read a file on all threads. Mapping it into memory would crash the process if another program shortened it."""
    # BytesIO takes over the bytes, and gives them back, without a copy.
    content = io.BytesIO(bytes(size := path.stat().st_size))
    with content.getbuffer() as view:

        def read(part: slice) -> None:
            with path.open("rb") as opened, view[part] as target:
                opened.seek(part.start)
                if opened.readinto(target) < len(target):
                    raise OSError("it became shorter while it was being read")

        in_parallel(read, chunks(size, BLOCK_BYTES // 4))
    return content.getvalue()


def _contain_all_matches(text: list[pl.Series], remaining: int, pattern: str) -> bool:
    """Check that these columns contain all the `remaining` matches that were counted in the whole file.

    The columns that are most likely to match are searched first.
    """
    for column in sorted(text, key=lambda column: -column.head(100).str.count_matches(pattern).sum()):
        if remaining <= 0:
            break
        remaining -= int(column.str.count_matches(pattern).sum())
    return remaining == 0
