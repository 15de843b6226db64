"""CSV and its kin, cut into cells. Every row must have the header's number of fields."""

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
from nestedcc.core.threads import chunks, in_order, in_parallel
from nestedcc.reading.formats import line_kernels as kernels
from nestedcc.reading.formats.headers import find_layout
from nestedcc.reading.formats.text_bytes import (
    BLOCK_BYTES,
    LONGEST_LINE,
    NOT_WESTERN,
    WINDOWS_1252,
    TextBytes,
    packing_of,
)
from nestedcc.reading.inference.guesses import Guess, WrongGuess
from nestedcc.reading.names import told_apart
from nestedcc.reading.options import FileOptions

_Parsed: TypeAlias = tuple[pl.DataFrame | None, Integers]

_HEAD_BYTES = 1 << 16
_AS_TEXT = Guess()
_SPELLINGS = np.array([list(letter.encode().ljust(3, b"\0")) for letter in WINDOWS_1252], np.uint8)


class DelimitedFile:
    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._options = path, options
        self._bytes, self._is_questioned = TextBytes(path, options), False
        with closing(self._bytes.blocks(_HEAD_BYTES)) as blocks:
            head = b"".join(next(blocks, b"") for _ in range(2))
        self._layout = find_layout(head, options, path)
        self.names, self.separator = told_apart(self._layout.names, options.expected, path), self._layout.separator
        self.notes: dict[str, Any] = {
            "encoding": self._bytes.encoding or "utf-8",
            "separator": self.separator,
            "header_line": self._layout.lines,
            "blank_rows": 0,
        }

    def head(self, names: Sequence[str]) -> dict[str, list[str]]:
        """The first cells of these columns."""
        places = {name: self.names.index(name) for name in names}
        return {name: [row[k] for row in self._layout.first_rows if k < len(row)] for name, k in places.items()}

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        """These columns as trimmed text, without blank rows."""
        return self.read_typed(names, _AS_TEXT)

    def read_typed(self, names: Sequence[str], guess: Guess) -> pl.DataFrame:
        """The same, but with the guessed types."""
        # Read in place, all columns must be parsed and held. Tidying picks out the wanted ones.
        in_place = self._layout.is_regular and 4 * len(names) >= len(self.names) and not guess.decimal_comma
        in_place = in_place and not self._bytes.encoding and not packing_of(self._path)
        if in_place and not is_limited() and (cells := self._read_if_clean(names, guess)) is not None:
            return cells
        empty = pl.DataFrame(schema={name: guess.types.get(name, pl.String) for name in names})
        return pl.concat([empty, *self._blocks(names, guess)])

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        return self._blocks(names, _AS_TEXT)

    def _read_if_clean(self, names: Sequence[str], guess: Guess) -> pl.DataFrame | None:
        # From the header's own line end on, so that every cell has a byte before it.
        raw = np.asarray(np.memmap(self._path, np.uint8, "r"))[self._layout.length - 1 :]
        end = np.frombuffer(raw[-3:].tobytes() + b"\n" * (3 + (raw[-1] != ord("\n"))), np.uint8)
        parts = [raw[part.start : part.stop + 3] for part in chunks(len(raw), BLOCK_BYTES)]
        counts = np.array(in_parallel(lambda part: kernels.count_oddities(part, ord(self.separator)), [*parts, end]))
        lines, separators, padded, untidy, words = counts.sum(axis=0).tolist()
        if untidy or lines == 1 or not counts[:-2, 0].all():
            return None
        try:
            cells = self._parse(
                self._path, self.names, guess if words else guess.without_usual_word(), self._layout.lines
            )
        except (pl.exceptions.PolarsError, OSError):
            return None
        text = [column for column in cells if column.dtype == pl.String]
        # A short row would be filled with empty values. A separator in a quoted cell is not one between cells.
        surplus = separators - cells.height * (cells.width - 1)
        if cells.height != lines - 1 or (cells[:, -1].has_nulls() and not _are_all_in(text, surplus, self._escaped())):
            return None
        if guess.numeric and not _are_all_in(text, padded, f'(?:^|[ \t"{self._escaped()}]){kernels.PADDED_START}'):
            return None
        frame = guess.finish([cells[:, self.names.index(name)].alias(name) for name in names])
        could_be_blank = all(column.has_nulls() for column in frame)
        return None if could_be_blank and frame.select(pl.all_horizontal(pl.all().is_null()).any()).item() else frame

    def _escaped(self) -> str:
        return f"\\x{ord(self.separator):02x}"

    def _blocks(self, names: Sequence[str], guess: Guess) -> Iterator[pl.DataFrame]:
        line, blank_rows, unread, opened = self._layout.lines + 1, 0, b"", 0
        blocks = self._bytes.blocks(BLOCK_BYTES, self._layout.length, self._layout.ends_at_cr)

        def parse(block: bytes | memoryview) -> tuple[bytes | memoryview, _Parsed | WrongGuess]:
            try:
                return block, self._parse_block(block, names, guess)
            except WrongGuess as error:
                return block, error

        for block, parsed in in_order(parse, blocks):
            # A block that began within a quoted field has been parsed in vain.
            block, parsed = parse(unread + block) if unread else (block, parsed)
            if isinstance(parsed, WrongGuess):
                raise parsed
            cells, report = parsed
            if cells is None:
                raise self._fault(report, line + report[kernels.FAULT_LINE])
            unread = bytes(block[report[kernels.UNREAD] :]) if report[kernels.UNREAD] >= 0 else b""
            opened = line + report[kernels.FAULT_LINE]
            if len(unread) > LONGEST_LINE:
                break
            if report[kernels.SWALLOWING_LINE] >= 0:
                first_line = str(line + report[kernels.SWALLOWING_LINE])
                warn("unclosed_quote", "If they are rows, remove the quote.", file=self._path, line=first_line)
            line, blank_rows = line + report[kernels.LINES], blank_rows + int(report[kernels.BLANK_ROWS])
            if self.notes["encoding"] == "windows-1252":
                self._question_code_page(cells)
            yield cells
        if unread:
            raise self._open_quote(opened)
        self.notes["blank_rows"] = blank_rows

    def _parse_block(self, block: bytes | memoryview, names: Sequence[str], guess: Guess) -> _Parsed:
        raw = np.frombuffer(block if block[-1:] == b"\n" else bytes(block) + b"\n", np.uint8)
        wanted, layout = set(names), self._layout
        kept, marks = np.array([name in wanted for name in self.names]), np.zeros(len(self.names), np.uint8)
        report, out = np.array([0, 0, 0, 0, 0, -1, 0, -1, -1]), np.empty(3 * len(raw) + 8, np.uint8)
        kernels.tidy_lines(raw, ord(self.separator), layout.ends_at_cr, kept, layout.width, out, marks, report)
        if report[kernels.FAULT]:
            return None, report
        # With a decimal comma, polars would still take 1.234 for a fraction.
        doubts = kernels.PADDED | kernels.POINTED * guess.decimal_comma
        if wrong := [name for name in guess.numeric if marks[self.names.index(name)] & doubts]:
            raise WrongGuess(wrong)
        order = [name for name in self.names if name in wanted]
        # A first line of our own, since polars would take text that begins with x^ for a packed file.
        source = b"".join([b"-\n", self._as_utf8(out[: report[kernels.WRITTEN]]).data])
        cells = self._parse(source, order, guess, 1)
        if cells.height != report[kernels.ROWS]:
            raise InputError(f"The rows of {self._path} cannot be told apart. Save it as an ordinary CSV.")
        return guess.finish([cells[:, order.index(name)].alias(name) for name in names]), report

    def _as_utf8(self, raw: kernels.Bytes) -> kernels.Bytes:
        if self._bytes.encoding or raw.max(initial=0) < 0x80:
            return raw
        out = np.empty(3 * len(raw), np.uint8)
        length = kernels.mend_strays(raw, _SPELLINGS, out)
        if length != len(raw):
            self.notes["encoding"] = "windows-1252"
        return out[:length]

    def _parse(self, source: Path | bytes, names: Sequence[str], guess: Guess, skipped: int) -> pl.DataFrame:
        """The columns are named by their places, since polars takes some names for patterns."""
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
            if found := re.search(r"as dtype `[if]64` at column '(\d+)'", str(error)):
                raise WrongGuess([names[int(found[1])]]) from None
            if guess.numeric and isinstance(source, bytes):
                raise WrongGuess(guess.numeric) from None
            raise

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f"Line {line} of {self._path} is not CSV: a quote there is not closed. "
            'A field that holds a quote goes in quotes, with that one doubled: "5"" tall".'
        )

    def _fault(self, report: Integers, line: int) -> InputError:
        if report[kernels.FAULT] == kernels.OPEN_QUOTE:
            return self._open_quote(line)
        return InputError(
            f"Line {line} of {self._path} has {counted(int(report[kernels.FAULT_FIELDS]), 'field')}, but the header "
            f"has {self._layout.width}. Mend or remove that line; a value with the separator in it needs quotes."
        )

    def _question_code_page(self, cells: pl.DataFrame) -> None:
        for column in cells:
            if column.dtype != pl.String or self._is_questioned:
                continue
            if column.str.len_bytes().sum() == column.str.len_chars().sum():
                continue
            values = column.unique().sort()
            for value in values.filter(values.str.contains(NOT_WESTERN)).head(1):
                self._is_questioned = True
                setting = self._options.setting("encoding", "cp1250")
                hint = f"If they are garbled, name the right code page: add {setting}, for example."
                warn("unknown_encoding", hint, examples=[repr(value)], file=self._path, column=column.name)


def _are_all_in(text: list[pl.Series], found: int, pattern: str) -> bool:
    """Whether these columns hold as many matches as were `found` in the whole file. The likeliest are tried first."""
    for column in sorted(text, key=lambda column: -column.head(100).str.count_matches(pattern).sum()):
        if found <= 0:
            break
        found -= int(column.str.count_matches(pattern).sum())
    return found == 0
