"""A text file's bytes: unpacked, decoded, and cut at the ends of lines."""

import codecs
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nestedcc.core.errors import InputError
from nestedcc.reading.options import FileOptions

LONGEST_LINE = 16_000_000
BLOCK_BYTES = LONGEST_LINE
# Windows gives the five bytes that its code page lacks the control characters of those numbers.
WINDOWS_1252 = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
# What text in another code page looks like when it is read as Windows-1252: signs among letters, or no plain letters.
_SIGNS = bytes(
    [*range(0x82, 0x8A), 0x8B, 0x94, 0x98, 0x99, 0x9B, *range(0xA1, 0xAA), 0xAC, 0xB1, 0xB3, 0xB9, 0xBC, 0xBF]
)
NOT_WESTERN = f"[\x80-\x9f]|[^\x00-\x7f]{{4}}|[A-Za-z][{_SIGNS.decode('cp1252')}][a-z]"

_PACKINGS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def packing_of(file: Path) -> str | None:
    with file.open("rb") as opened:
        start = opened.read(4)
    return next((packing for magic, packing in _PACKINGS.items() if start.startswith(magic)), None)


@contextmanager
def unpacked(file: Path) -> Iterator[BinaryIO]:
    with file.open("rb") as opened:
        if (packing := packing_of(file)) is None:
            yield opened
            return
        # Most studies need not load it.
        import pyarrow

        with pyarrow.CompressedInputStream(opened, packing) as stream:
            yield stream


def evident_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero beside each plain letter says so."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", start[1:64:2], start[:64:2]), ("utf-16-be", start[:64:2], start[1:64:2])):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def as_utf8_or_1252(raw: bytes) -> str:
    """Whatever is UTF-8 is read so, and any other byte as Windows-1252. Files put together from parts hold both."""
    text = raw.decode("utf-8-sig", "surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda stray: WINDOWS_1252[ord(stray[0]) - 0xDC00], text)


def decoded(raw: bytes) -> str:
    """All of a small file."""
    return raw.decode(encoding, "replace") if (encoding := evident_encoding(raw)) else as_utf8_or_1252(raw)


class TextBytes:
    """With an `encoding`, the bytes are turned into UTF-8. Without one, they are passed on as they are."""

    def __init__(self, file: Path, options: FileOptions) -> None:
        self._file, self._options = file, options
        with unpacked(file) as opened:
            start = opened.read(64)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15")):
            raise InputError(f"{file} is a workbook, an archive or Parquet, and not text. Give it its proper ending.")
        # A mark is the file's own word, and the key may be there for the table's other files.
        self.encoding = evident_encoding(start) or (None if start.startswith(codecs.BOM_UTF8) else options.encoding)

    def blocks(
        self, size: int, skipped: int = 0, ends_at_cr: bool | None = None
    ) -> Generator[bytes | memoryview, None, None]:
        """Whole lines, after the first `skipped` bytes. The last may end within a quoted field."""
        rest = b""
        for chunk in self._chunks(size):
            chunk, skipped = chunk[skipped:], max(skipped - len(chunk), 0)
            rest += chunk
            is_by_cr = b"\n" not in rest if ends_at_cr is None else ends_at_cr
            if cut := rest.rfind(b"\r" if is_by_cr else b"\n") + 1:
                yield memoryview(rest)[:cut]
                rest = rest[cut:]
            if len(rest) > LONGEST_LINE:
                raise InputError(
                    f"{self._file} has a line of more than {LONGEST_LINE // 1_000_000} MB, which is the limit. "
                    "Check that it is delimited text, with a line for each row."
                )
        if rest:
            yield rest

    def _chunks(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)() if self.encoding else None
        done = 0
        with unpacked(self._file) as opened:
            try:
                while chunk := opened.read(size):
                    yield decoder.decode(chunk).encode() if decoder else chunk
                    done += len(chunk)
                if decoder:
                    decoder.decode(b"", final=True)
            except UnicodeError as error:
                raise self._undecodable(done + getattr(error, "start", 0)) from None

    def _undecodable(self, position: int) -> InputError:
        line = 1
        with unpacked(self._file) as opened:
            while position > 0 and (chunk := opened.read(min(position, BLOCK_BYTES))):
                line, position = line + chunk.count(b"\n"), position - len(chunk)
        return InputError(
            f"Line {line} of {self._file} is not {self.encoding} text. "
            "Check that the file is whole, and that encoding, if given, names its code page."
        )
