"""Split CSV and other delimited text into cells. Every row must have as many fields as the header."""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.core.memory import is_limited
from nestedcc.core.threads import chunks, in_parallel, map_stream
from nestedcc.reading.formats import line_kernels as kernels
from nestedcc.reading.formats import text_bytes
from nestedcc.reading.formats.compression import compression_of
from nestedcc.reading.formats.headers import find_layout
from nestedcc.reading.formats.text_bytes import BLOCK_BYTES, LONGEST_LINE, Block, TextBytes
from nestedcc.reading.inference.guesses import Guess, WrongGuess
from nestedcc.reading.names import make_unique
from nestedcc.reading.options import FileOptions, warn_if_misread

_Parsed: TypeAlias = tuple[pl.DataFrame | None, Integers]

_HEAD_BYTES = 1 << 16
_WINDOWS_1252_UTF8 = np.array([list(char.encode().ljust(3, b"\0")) for char in text_bytes.WINDOWS_1252], np.uint8)


class DelimitedFile:
    """A delimited text file, whose encoding, separator and header are detected when it is opened."""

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

    def head(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Return the first cells of these columns."""
        positions = {name: self.names.index(name) for name in names}
        return {name: [row[k] for row in self._layout.first_rows if k < len(row)] for name, k in positions.items()}

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        """Read these columns as trimmed text, without blank rows."""
        return self.read_typed(names, Guess())

    def read_typed(self, names: Sequence[str], guess: Guess) -> pl.DataFrame:
        """Read these columns with the guessed types. Raise WrongGuess if a value does not fit its type."""
        # Reading in place parses and holds every column, whereas cleaning keeps only the requested ones.
        in_place = self._layout.is_regular and 4 * len(names) >= len(self.names) and not guess.decimal_comma
        in_place = in_place and not self._bytes.encoding and not compression_of(self._path)
        if in_place and not is_limited() and (cells := self._read_if_clean(names, guess)) is not None:
            return cells
        empty = pl.DataFrame(schema={name: guess.types.get(name, pl.String) for name in names})
        return pl.concat([empty, *self._read_blocks(names, guess)])

    def stated_rows(self) -> None:
        return None

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        return self._read_blocks(names, Guess())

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
        frame = guess.finish([cells[:, self.names.index(name)].alias(name) for name in names])
        for name in self._na_is_missing.intersection(names) if na_count else ():
            if frame[name].dtype == pl.String and (frame[name] == "NA").any():
                if b'"NA"' in content:
                    return None
                frame = frame.with_columns(frame[name].replace("NA", None))
                warn_if_misread("misread.r_missing", self._options.version, self._path)
        could_be_blank = all(column.has_nulls() for column in frame)
        return None if could_be_blank and frame.select(pl.all_horizontal(pl.all().is_null()).any()).item() else frame

    def _read_blocks(self, names: Sequence[str], guess: Guess) -> Iterator[pl.DataFrame]:
        """Clean and parse the file in blocks, in parallel, and yield the rows of each block in order."""
        line, blank_rows, unread, quote_line = self._layout.lines + 1, 0, b"", 0
        blocks = self._bytes.blocks(BLOCK_BYTES, self._layout.length, self._layout.ends_at_cr)

        def parse(block: Block) -> tuple[Block, _Parsed | WrongGuess]:
            try:
                return block, self._parse_block(block, names, guess)
            except WrongGuess as error:
                return block, error

        for block, parsed in map_stream(parse, blocks):
            # If the block began within a quoted field, it must be parsed again with the start of that row.
            block, parsed = parse(unread + block) if unread else (block, parsed)
            if isinstance(parsed, WrongGuess):
                raise parsed
            cells, report = parsed
            if cells is None:
                raise self._line_error(report, line + report[kernels.FAULT_LINE])
            unread = bytes(block[report[kernels.UNREAD] :]) if report[kernels.UNREAD] >= 0 else b""
            quote_line = line + report[kernels.FAULT_LINE]
            if len(unread) > LONGEST_LINE:
                break
            if report[kernels.SUSPECT_QUOTE_LINE] >= 0:
                examples = [f"on line {line + report[kernels.SUSPECT_QUOTE_LINE]}"]
                warn("unclosed_quote", "If they are rows, remove the quote.", examples=examples, file=self._path)
            line, blank_rows = line + report[kernels.LINES], blank_rows + int(report[kernels.BLANK_ROWS])
            if self.notes["encoding"] == "windows-1252":
                self._warn_if_wrong_encoding(cells)
            yield cells
        if unread:
            raise self._open_quote_error(quote_line)
        self.notes["blank_rows"] = blank_rows

    def _parse_block(self, block: Block, names: Sequence[str], guess: Guess) -> _Parsed:
        """Clean and parse one block. Return its cells, or None if a line is invalid, and the kernel's report."""
        raw = np.frombuffer(block if block[-1:] == b"\n" else bytes(block) + b"\n", np.uint8)
        wanted, layout = set(names), self._layout
        kept = np.array([name in wanted for name in self.names])
        marks = np.array([kernels.EMPTY_NA * (name in self._na_is_missing) for name in self.names], np.uint8)
        report, out = np.array([0, 0, 0, 0, 0, -1, 0, -1, -1]), np.empty(3 * len(raw) + 8, np.uint8)
        kernels.clean_lines(raw, ord(self.separator), layout.ends_at_cr, kept, layout.width, out, marks, report)
        if report[kernels.FAULT]:
            return None, report
        if (marks & kernels.HAD_NA).any():
            warn_if_misread("misread.r_missing", self._options.version, self._path)
        # With a decimal comma, polars would still read 1.234 as a fraction.
        unsafe_marks = kernels.PADDED | kernels.HAS_POINT * guess.decimal_comma
        if wrong := [name for name in guess.numeric if marks[self.names.index(name)] & unsafe_marks]:
            raise WrongGuess(wrong)
        order = [name for name in self.names if name in wanted]
        # Add a dummy first line, because polars would treat text that begins with x^ as a compressed file.
        source = b"".join([b"-\n", self._as_utf8(out[: report[kernels.WRITTEN]]).data])
        try:
            cells = self._parse(source, order, guess, 1)
        except pl.exceptions.ComputeError:
            if guess.numeric:
                raise WrongGuess(guess.numeric) from None
            raise
        if cells.height != report[kernels.ROWS]:
            raise InputError(f"The rows of {self._path} cannot be separated reliably. Save it as an ordinary CSV.")
        return guess.finish([cells[:, order.index(name)].alias(name) for name in names]), report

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
        for column in cells:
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
