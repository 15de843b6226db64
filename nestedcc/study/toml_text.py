"""A study file's keys, however an editor on Windows has saved it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from nestedcc.core.errors import InputError
from nestedcc.reading.formats.text_bytes import NOT_WESTERN, decoded, evident_encoding

_QUOTED_PATH = re.compile(r'\b((?:path|sets|codes)[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*)"(?=[ \t]*(?:[,}#]|$))', re.M)
_DATA_FILE = r"(?i)\.(csv|tsv|parquet|feather|arrow|dta|sav|sas7bdat|xlsx?|duckdb|gz|zst)$"
_MEANT_ESCAPES = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}|\\U000[0-9a-fA-F]{5}")


def read_keys(path: Path) -> dict[str, Any]:
    if re.search(_DATA_FILE, path.name):
        raise InputError(
            f"{path} is a data file, but a study file is needed here. Write one with: nestedcc init {path}"
        )
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"The study file {path} cannot be read: {error.strerror}. Check its path.") from None
    text = decoded(raw)
    if not _is_unicode(raw) and re.search(NOT_WESTERN, text):
        raise InputError(f"The study file {path} is neither UTF-8 nor Windows-1252. Save it as UTF-8.")
    try:
        return tomllib.loads(_QUOTED_PATH.sub(_as_typed, re.sub(r"\r\n?", "\n", text)))
    except tomllib.TOMLDecodeError as error:
        mend = "Text needs straight quotes, and text with backslashes single ones: 'a\\b'."
        if re.search("twice|overwrite", str(error)):
            mend = "A heading or a key may stand only once: merge the two."
        elif "\u00a0" in text:
            mend = "It has no-break spaces, as text from a web page does. Replace them with plain ones."
        if (line := re.search(r"at line (\d+)", str(error))) and int(line[1]) <= len(lines := text.splitlines()):
            mend += f" The line is: {lines[int(line[1]) - 1].strip()[:100]}"
        raise InputError(f"The study file {path} is not valid TOML: {error}. {mend}") from None
    except (RecursionError, ValueError):
        raise InputError(f"The study file {path} has a number or a nesting beyond all limits. Correct it.") from None


def _is_unicode(raw: bytes) -> bool:
    return evident_encoding(raw) is not None or raw.decode(errors="ignore").encode() == raw


def _as_typed(key: re.Match[str]) -> str:
    """To TOML, "data\\new.csv" holds a line break, and "C:\\Users" is an error. No path is meant so."""
    if "\\" not in _MEANT_ESCAPES.sub("", key[2]):
        return key[0]
    return key[1] + '"' + key[2].replace("\\", "\\\\") + '"'
