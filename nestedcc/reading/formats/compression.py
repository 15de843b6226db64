"""Open compressed files, and refuse those that expand to far more than real data do."""

import bz2
import lzma
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from nestedcc.core.errors import InputError
from nestedcc.core.memory import MB

# Real tables expand to between 3 and 30 times their compressed size.
MAX_RATIO, ALWAYS_ALLOWED_BYTES = 100, 500 * MB

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\x00": "xz"}
_COMPRESSIONS |= {b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)}
_CHUNK_BYTES = 1 << 22


def compression_of(file: Path) -> str | None:
    """Detect a file's compression from its first bytes."""
    with file.open("rb") as opened:
        start = opened.read(10)
    return next((compression for magic, compression in _COMPRESSIONS.items() if start.startswith(magic)), None)


def expansion_limit(file: Path) -> int:
    """Return the number of bytes to which a compressed file may expand."""
    return max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * file.stat().st_size)


def check_expanded_size(file: Path, size: int, fix: str) -> None:
    """Raise an InputError if `size` exceeds the file's `expansion_limit`. `fix` says how to read it all the same."""
    if size > expansion_limit(file):
        raise InputError(
            f"{file} expands to more than {ALWAYS_ALLOWED_BYTES // MB} MB and more than {MAX_RATIO} times its own "
            f"size, which is the limit. Check that it is the right file. If it is, {fix}."
        )


def first_bytes(file: Path, size: int) -> bytes:
    """Return the start of a file's content, decompressed if necessary."""
    with _open(file) as (_, stream):
        return stream.read(size)


def read_chunks(file: Path, size: int = _CHUNK_BYTES, fix: str = "decompress it") -> Iterator[bytes]:
    """Yield a file's content in chunks, decompressed if necessary. `fix` is passed to `check_expanded_size`."""
    with _open(file) as (raw, stream):
        position, is_checked = 0, stream is raw
        while chunk := stream.read(size):
            # Measure the whole file before the caller fills the memory with it, but only if there is a reason to.
            if not is_checked and len(chunk) > MAX_RATIO * (raw.tell() - position):
                _measure(file, fix)
                is_checked = True
            position = raw.tell()
            yield chunk


def _measure(file: Path, fix: str) -> None:
    """Decompress a file without keeping its content, and stop as soon as it exceeds the limit."""
    with _open(file) as (_, stream):
        size = 0
        while chunk := stream.read(_CHUNK_BYTES):
            check_expanded_size(file, size := size + len(chunk), fix)


@contextmanager
def _open(file: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield the open file, and a stream of its decompressed content."""
    with file.open("rb") as raw:
        if (compression := compression_of(file)) is None:
            yield raw, raw
        elif compression in ("xz", "bzip2"):
            try:
                with lzma.LZMAFile(raw) if compression == "xz" else bz2.BZ2File(raw) as stream:
                    yield raw, stream
            except (EOFError, lzma.LZMAError) as error:
                raise OSError(str(error)) from None
        else:
            # Imported here because most studies do not need it.
            import pyarrow

            with pyarrow.CompressedInputStream(raw, compression) as stream:
                yield raw, stream
