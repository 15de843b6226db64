"""Read the bytes of a text file: decode them, and split them at line endings."""

import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE, getincrementaldecoder
from collections.abc import Generator, Iterator
from pathlib import Path

from nestedcc.core.errors import InputError
from nestedcc.reading.formats.compression import first_bytes, read_chunks
from nestedcc.reading.options import FileOptions

Block = bytes | memoryview
LONGEST_LINE = 16_000_000
BLOCK_BYTES = LONGEST_LINE
# Windows maps the five bytes that are undefined in its code page to the control characters with those numbers.
WINDOWS_1252 = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
# Text in another code page, read as Windows-1252, has symbols between letters or runs of non-ASCII characters.
_SYMBOLS = bytes([*range(0x82, 0x8A), *b"\x8b\x94\x98\x99\x9b", *range(0xA1, 0xAA), *b"\xac\xb1\xb3\xb9\xbc\xbf"])
NOT_WESTERN = f"[\x80-\x9f]|[^\x00-\x7f]{{4}}|[A-Za-z][{_SYMBOLS.decode('cp1252')}][a-z]"

_BYTE_ORDER_MARKS = {"utf-32": (BOM_UTF32_LE, BOM_UTF32_BE), "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE)}


def detect_encoding(start: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 from a byte-order mark, or UTF-16 from the zero byte next to each ASCII letter."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    for encoding, high, low in (("utf-16-le", start[1:64:2], start[:64:2]), ("utf-16-be", start[:64:2], start[1:64:2])):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def as_utf8_or_1252(raw: bytes) -> str:
    """Decode valid UTF-8 as UTF-8, and every other byte as Windows-1252. Concatenated files may contain both."""
    if raw.isascii():
        return raw.decode()
    text = raw.decode("utf-8-sig", "surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda match: WINDOWS_1252[ord(match[0]) - 0xDC00], text)


def decode_text(raw: bytes) -> str:
    """Decode the whole content of a small file, detecting its encoding."""
    return raw.decode(encoding, "replace") if (encoding := detect_encoding(raw)) else as_utf8_or_1252(raw)


class TextBytes:
    """The bytes of a text file. They are converted to UTF-8 if `encoding` is set, and otherwise left unchanged."""

    def __init__(self, file: Path, options: FileOptions) -> None:
        self._file, self._options = file, options
        start = first_bytes(file, 64)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15")):
            raise InputError(f"{file} is a workbook, an archive or Parquet, not text. Give it the correct extension.")
        # A byte-order mark overrides the encoding key, which may be meant for the table's other files.
        self.encoding = detect_encoding(start) or (None if start.startswith(BOM_UTF8) else options.encoding)

    def blocks(self, size: int, skipped: int = 0, ends_at_cr: bool | None = None) -> Generator[Block, None, None]:
        """Yield blocks of whole lines, after the first `skipped` bytes. A block may end within a quoted field."""
        rest = b""
        for chunk in self._chunks(size):
            chunk, skipped = chunk[skipped:], max(skipped - len(chunk), 0)
            rest += chunk
            split_at_cr = b"\n" not in rest if ends_at_cr is None else ends_at_cr
            if cut := rest.rfind(b"\r" if split_at_cr else b"\n") + 1:
                yield memoryview(rest)[:cut]
                rest = rest[cut:]
            if len(rest) > LONGEST_LINE:
                cause = f"{self._file} has a line of more than {LONGEST_LINE // 1_000_000} MB, which is the limit."
                raise InputError(f"{cause} Check that it is delimited text, with a line for each row.")
        if rest:
            yield rest

    def _chunks(self, size: int) -> Iterator[bytes]:
        """Yield the decompressed content in chunks, converted to UTF-8 if the encoding is known."""
        decoder = getincrementaldecoder(self.encoding)() if self.encoding else None
        offset = 0
        try:
            for chunk in read_chunks(self._file, size):
                yield decoder.decode(chunk).encode() if decoder else chunk
                offset += len(chunk)
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self._decoding_error(offset + getattr(error, "start", 0)) from None

    def _decoding_error(self, position: int) -> InputError:
        """Build the error for an invalid byte at this position, giving its line number."""
        line = 1
        for chunk in read_chunks(self._file):
            line += chunk.count(b"\n", 0, position)
            if (position := position - len(chunk)) <= 0:
                break
        hint = "Check that the file is complete, and that the encoding key, if it is set, names the file's code page."
        return InputError(f"Line {line} of {self._file} is not {self.encoding} text. {hint}")
