"""Parse a study file's TOML, accepting the encodings, line endings and paths that are usual on Windows."""

import re
import tomllib
from pathlib import Path
from typing import Any

from nestedcc.core.errors import InputError
from nestedcc.core.memory import MB
from nestedcc.reading.formats.text_bytes import NOT_WESTERN, decode_text, detect_encoding

_MAX_BYTES = 10 * MB
_QUOTED_PATH = re.compile(r'\b((?:path|sets|codes|except)[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*)"(?=[ \t]*(?:[,}#]|$))', re.M)
_DATA_FILE = r"(?i)\.(csv|tsv|tab|parquet|feather|arrow|dta|sav|sas7bdat|xpt|rds|rdata|xlsx?|duckdb|gz|zst)$"
_INTENDED_ESCAPES = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}|\\U000[0-9a-fA-F]{5}")


def read_keys(path: Path) -> dict[str, Any]:
    """Read a study file into a dict, without validating its keys."""
    if re.search(_DATA_FILE, path.name):
        raise InputError(f"{path} is a data file, but a study file is needed. Write one with: nestedcc init {path}")
    try:
        with path.open("rb") as opened:
            raw = opened.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The study file {path} cannot be read: {error.strerror}. Check its path.") from None
    if len(raw) > _MAX_BYTES:
        cause = f"The study file {path} is larger than {_MAX_BYTES // MB} MB, which is the limit."
        raise InputError(f"{cause} Check that it is the right file, and put long code lists in files of their own.")
    text = decode_text(raw)
    if not _is_unicode(raw) and re.search(NOT_WESTERN, text):
        raise InputError(f"The study file {path} is neither UTF-8 nor Windows-1252. Save it as UTF-8.")
    try:
        return tomllib.loads(_QUOTED_PATH.sub(_escape_backslashes, re.sub(r"\r\n?", "\n", text)))
    except tomllib.TOMLDecodeError as error:
        hint = "Text needs straight quotes, and text with backslashes needs single quotes: 'a\\b'."
        if re.search("twice|overwrite", str(error)):
            hint = "A heading or a key may appear only once. Merge the two."
        elif "\u00a0" in text:
            hint = "It has no-break spaces, as text copied from a web page often does. Replace them with plain spaces."
        if (line := re.search(r"at line (\d+)", str(error))) and int(line[1]) <= len(lines := text.splitlines()):
            hint += f" The line is: {lines[int(line[1]) - 1].strip()[:100]}"
        raise InputError(f"The study file {path} is not valid TOML: {error}. {hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"The study file {path} has too long a number or too deep a nesting. Correct it.") from None


def _is_unicode(raw: bytes) -> bool:
    """Return whether the bytes are valid UTF-8, or show by themselves which Unicode encoding they have."""
    return detect_encoding(raw) is not None or raw.decode(errors="ignore").encode() == raw


def _escape_backslashes(match: re.Match[str]) -> str:
    """Double the backslashes of a quoted Windows path, unless they are all intended as escapes.

    In TOML, "data\\new.csv" contains a line break and "C:\\Users" is an error. No one means that in a path.
    """
    if "\\" not in _INTENDED_ESCAPES.sub("", match[2]):
        return match[0]
    return match[1] + '"' + match[2].replace("\\", "\\\\") + '"'
