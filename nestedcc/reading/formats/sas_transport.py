"""Count the rows of a SAS transport (XPORT) file from its layout, since its readers cannot tell when it is cut off."""

import math
from pathlib import Path

from nestedcc.core.errors import InputError

# The file consists of records of 80 bytes. The last one is padded with spaces.
_RECORD = 80
_CHUNK_BYTES = _RECORD << 16
_MEMBER, _ROWS = b"HEADER RECORD*******MEMB", b"HEADER RECORD*******OBS"


def check_transport_header(path: Path) -> None:
    """Raise an InputError if the file was written by PROC CPORT, which uses the same extension."""
    with path.open("rb") as opened:
        if opened.read(_RECORD).startswith((b"**COMPRESSED**", b"LIB CONTROL")):
            raise InputError(f"{path} was written by PROC CPORT, which only SAS can read. Save it as .sas7bdat.")


def count_transport_rows(path: Path, row_bytes: int) -> int:
    """Count the rows, each of which takes `row_bytes`. Raise an InputError unless the file has one whole data set."""
    members = start = end = size = 0
    with path.open("rb") as opened:
        while chunk := opened.read(_CHUNK_BYTES):
            members += chunk.count(_MEMBER)
            if not start and (header := chunk.find(_ROWS)) >= 0:
                start = size + header + _RECORD
                # Version 8 may state the number of rows here.
                stated = chunk[header + 48 : header + 63].strip()
            if filled := len(chunk.rstrip(b" ")):
                end = size + filled
            size += len(chunk)
    if members > 1:
        raise InputError(f"{path} is a library of {members} data sets. Save each of them in a file of its own.")
    # Padding takes less than a record, so any further spaces are rows of empty text.
    rows = math.ceil(max(end - start, size - start - _RECORD + 1, 0) / row_bytes)
    if not start or size % _RECORD or start + rows * row_bytes > size or (stated.isdigit() and int(stated) > rows):
        raise InputError(f"{path} ends too early, and so lacks rows. Copy or export it again.")
    return rows
