"""Compiled passes over the bytes of delimited text, which catch the problems that polars would accept silently.

polars fills a short row with missing values and reads 007 as 7. When it is asked for only some columns, it also skips
extra fields and loses rows after a stray quote. So it is given either a file that `scan_bytes` has found to be clean,
or the output of `clean_lines`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestedcc.core.arrays import Integers
from nestedcc.core.compiled import helper, kernel

Bytes = NDArray[np.uint8]

_TAB, _LF, _CR, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _N, _A = b'\t\n\r "+-.0NA'
_END_OF_FILE = 26
_CHUNK_BYTES = 64
# Fewer unwanted fields than this are unlikely to fill a chunk.
_FEWEST_SKIPPED = 16

# The indices into the report of `clean_lines`. Lines are counted from 0, and -1 means none.
WRITTEN, LINES, ROWS, BLANK_ROWS, FAULT, FAULT_LINE, FAULT_FIELDS, SUSPECT_QUOTE_LINE, UNREAD = range(9)
OPEN_QUOTE, WRONG_WIDTH = 1, 2
# The flags that `clean_lines` sets for a column.
PADDED, HAS_POINT, HAD_NA = 1, 2, 4
# The flag that asks `clean_lines` to write an NA without quotes as an empty cell.
EMPTY_NA = 8
# The start of a word that `scan_bytes` counts as padded.
PADDED_START = r"(?:-?0[0-9]|\+)"


@helper
def _is_digit(byte: int) -> bool:
    return (byte >= _ZERO) & (byte <= _ZERO + 9)


@helper
def _is_padded(first: int, second: int, third: int) -> bool:
    """Check whether a cell that starts with these bytes would lose a leading zero or a plus sign as a number."""
    is_negative_padded = (first == _MINUS) & (second == _ZERO) & _is_digit(third)
    return (first == _PLUS) | ((first == _ZERO) & _is_digit(second)) | is_negative_padded


@kernel
def scan_bytes(raw: Bytes, separator: int) -> tuple[int, int, int, int, int]:
    """Count line endings, separators, padded words, bytes that need cleaning, and occurrences of NA.

    The last three bytes of `raw` are only looked at as context, and are not counted.
    """
    lines = separators = padded = irregular = na_count = 0
    separator_byte = np.uint8(separator)
    # One-byte sums allow the widest vector instructions. Each chunk is too short to overflow them.
    for start in range(0, len(raw) - 3, 192):
        part = raw[start : start + 195]
        n_lines = n_separators = n_padded = n_odd = n_na = np.uint8(0)
        for i in range(len(part) - 3):
            byte, after = part[i], part[i + 1]
            is_blank = (byte == _SPACE) | ((byte == _TAB) & (byte != separator_byte))
            starts_word = (byte == separator_byte) | (byte == _LF) | (byte == _QUOTE) | is_blank
            is_control = (byte < _SPACE) & (byte != _LF) & (byte != _TAB) & ((byte != _CR) | (after != _LF))
            n_lines = np.uint8(n_lines + np.uint8(byte == _LF))
            n_separators = np.uint8(n_separators + np.uint8(byte == separator_byte))
            n_padded = np.uint8(n_padded + np.uint8(starts_word & _is_padded(after, part[i + 2], part[i + 3])))
            n_odd = np.uint8(n_odd + np.uint8(is_control | (is_blank & (after == _QUOTE) & (byte != separator_byte))))
            n_na = np.uint8(n_na + np.uint8((byte == _N) & (after == _A)))
        lines, separators, padded = lines + int(n_lines), separators + int(n_separators), padded + int(n_padded)
        irregular, na_count = irregular + int(n_odd), na_count + int(n_na)
    return lines, separators, padded, irregular, na_count


@helper
def _is_plain(byte: int, separator: int) -> bool:
    return (byte != separator) & (byte != _LF) & (byte != _CR) & (byte != _QUOTE)


@helper
def _is_blank(byte: int, separator: int) -> bool:
    """Check whether a byte is trimmed from the ends of a field."""
    return byte <= _SPACE and byte != separator and byte in (_SPACE, _TAB, 0, _END_OF_FILE)


@helper
def _closing_quote(raw: Bytes, i: Any) -> int:
    """Find the closing quote, starting just after the opening one. Return the length of `raw` if there is none."""
    while i < len(raw) and (raw[i] != _QUOTE or (i + 1 < len(raw) and raw[i + 1] == _QUOTE)):
        i += 2 if raw[i] == _QUOTE else 1
    return int(i)


@helper
def _skip_fields(raw: Bytes, i: Any, separator: int, most: int) -> tuple[Any, int]:
    """Pass over at most `most` fields, in whole chunks without a quote or a line ending.

    Return the position at which the next field starts, and the number of fields that were passed.
    """
    chunk, separator_byte, skipped, end = np.uint64(_CHUNK_BYTES), np.uint8(separator), 0, i
    while end + chunk < len(raw):
        part = raw[end : end + chunk]
        separators = special = np.uint8(0)
        for k in range(_CHUNK_BYTES):
            separators = np.uint8(separators + np.uint8(part[k] == separator_byte))
            special = np.uint8(special | np.uint8((part[k] == _QUOTE) | (part[k] == _LF) | (part[k] == _CR)))
        if special or skipped + int(separators) > most:
            break
        skipped, end = skipped + int(separators), end + chunk
    while end > i and raw[end - np.uint64(1)] != separator_byte:
        end -= np.uint64(1)
    return end, skipped


@kernel
def clean_lines(
    raw: Bytes,
    separator: int,
    ends_at_cr: bool,
    unwanted: Integers,
    width: int,
    out: Bytes,
    marks: Bytes,
    report: Integers,
) -> None:
    """Write the wanted fields of each row that is not blank, trimmed, as strict CSV.

    Args:
        raw: The input, which ends with a line feed.
        separator: The byte between fields.
        ends_at_cr: Whether lines end with a carriage return alone.
        unwanted: For each field, how many in a row are not written from it on. A row needs a field for each entry.
        width: The number of fields in the header. Any further fields must be empty.
        out: The output, which has room for three times the length of `raw`.
        marks: Holds the EMPTY_NA flag of each column, and receives its PADDED, HAS_POINT and HAD_NA flags.
        report: Receives the counts and any error. If a quote is still open at the end, the entry UNREAD is the offset
            at which its row begins.
    """
    needed = len(unwanted)
    # With unsigned indices, numba needs no test for negative indexing.
    one = np.uint64(1)
    i = o = np.uint64(0)
    line = rows = blank_rows = 0
    first_width = fewest = unusual_line = unusual_fields = -1
    fewest_end_empty = False
    while i < len(raw):
        row_source, row_start, row_line, fields, last_filled, ends_empty = i, o, line, 0, 0, True
        while True:
            # Until a field is filled, the row may still be blank. The last field is always read, to see if it is empty.
            if last_filled and fields < needed and unwanted[fields] >= _FEWEST_SKIPPED:
                i, skipped = _skip_fields(raw, i, separator, min(unwanted[fields], needed - 1 - fields))
                fields += skipped
            while _is_blank(raw[i], separator):
                i += one
            start, is_quoted, is_filled, has_quote, has_point = o, False, False, False, False
            if raw[i] == _QUOTE:
                close = np.uint64(_closing_quote(raw, np.int64(i) + 1))
                line_breaks = inner_separators = 0
                for k in range(i + one, min(close, np.uint64(len(raw)))):
                    line_breaks += raw[k] == _LF
                    inner_separators += raw[k] == separator
                    has_point |= raw[k] == _POINT
                    is_filled |= raw[k] > _SPACE
                after = close + one
                while after < len(raw) and _is_blank(raw[after], separator):
                    after += one
                is_quoted = bool(after < len(raw) and (raw[after] == separator or raw[after] in (_LF, _CR)))
                if is_quoted:
                    for k in range(i, close + one):
                        out[o] = raw[k]
                        o += one
                    i, line = after, line + line_breaks
                    if line_breaks and inner_separators >= needed - 1 > 0 and report[SUSPECT_QUOTE_LINE] < 0:
                        report[SUSPECT_QUOTE_LINE] = row_line
                elif close >= len(raw):
                    report[WRITTEN], report[LINES], report[ROWS] = row_start, row_line, rows
                    report[BLANK_ROWS], report[UNREAD], report[FAULT_LINE] = blank_rows, row_source, line
                    i = close
                    break
                elif line_breaks:
                    report[FAULT], report[FAULT_LINE] = OPEN_QUOTE, line
                    return
            if not is_quoted:
                while True:
                    while _is_plain(raw[i], separator):
                        out[o] = raw[i]
                        has_point |= raw[i] == _POINT
                        i, o = i + one, o + one
                    if raw[i] == _QUOTE:
                        has_quote = True
                        out[o] = _QUOTE
                        o += one
                    elif (
                        raw[i] != _CR
                        or ends_at_cr
                        or fields >= needed - 1
                        or raw[i + one] in (_LF, _CR)
                        or (fields == 0 and o == start)
                    ):
                        break
                    out[o] = raw[i]
                    i, o = i + one, o + one
                while o > start and _is_blank(out[o - one], separator):
                    o -= one
                is_filled = bool(o > start)
                if has_quote:
                    for k in range(np.int64(o), np.int64(start), -1):
                        out[k] = out[k - 1]
                    out[start] = out[o + one] = _QUOTE
                    o += one + one
            if fields < needed and not unwanted[fields]:
                if marks[fields] & EMPTY_NA and o == start + one + one and out[start] == _N and out[start + one] == _A:
                    o = start
                    marks[fields] |= HAD_NA
                out[o] = out[o + one] = out[o + one + one] = separator
                first = start + np.uint64(is_quoted)
                if is_filled:
                    is_odd = out[first] <= _SPACE or _is_padded(out[first], out[first + one], out[first + one + one])
                    # The lone point that SAS writes for a missing value is not a decimal point.
                    has_point = has_point and _is_digit(out[o - one - np.uint64(is_quoted)])
                    marks[fields] |= PADDED * is_odd + HAS_POINT * has_point
                o += one
            else:
                o = start
            fields += 1
            last_filled = fields if is_filled else last_filled
            ends_empty = not is_filled if fields == needed else ends_empty
            i += one
            if raw[i - one] != separator:
                break
        if report[UNREAD] >= 0:
            break
        if raw[i - one] == _CR:
            after = i
            while raw[after] == _CR and not ends_at_cr:
                after += one
            i = after + one if raw[after] == _LF else i
        line += 1
        if not last_filled:
            o, blank_rows = row_start, blank_rows + 1
            continue
        if fields < needed or last_filled > width:
            report[FAULT], report[FAULT_LINE], report[FAULT_FIELDS] = WRONG_WIDTH, row_line, fields
            return
        out[o - one] = _LF
        rows += 1
        first_width = fields if first_width < 0 else first_width
        if fields != first_width and unusual_line < 0:
            unusual_line, unusual_fields = row_line, fields
        if fewest < 0 or fields < fewest:
            fewest, fewest_end_empty = fields, False
        fewest_end_empty |= fields == fewest and ends_empty
    # Trailing separators on only some rows are harmless. But if the last column may be empty, they look exactly like a
    # row whose values have shifted by one column.
    if unusual_line >= 0 and fewest_end_empty:
        report[FAULT], report[FAULT_LINE], report[FAULT_FIELDS] = WRONG_WIDTH, unusual_line, unusual_fields
    if report[UNREAD] < 0:
        report[WRITTEN], report[LINES], report[ROWS], report[BLANK_ROWS] = o, line, rows, blank_rows


@kernel
def repair_utf8(raw: Bytes, replacements: Bytes, out: Bytes) -> int:
    """Copy valid UTF-8 to `out`, replace every other byte, and return the length written.

    An invalid byte is replaced by its row of `replacements`, which is padded with zeros. `raw` ends with a line feed,
    and `out` has room for three times its length.
    """
    one, chunk = np.uint64(1), np.uint64(_CHUNK_BYTES)
    i = o = np.uint64(0)
    while i < len(raw):
        # A chunk of fixed length can be copied and searched with a few vector instructions.
        if i + chunk < len(raw):
            source, target, first = raw[i : i + chunk], out[o : o + chunk], np.uint8(_CHUNK_BYTES)
            for k in range(_CHUNK_BYTES):
                target[k] = source[k]
                first = min(first, np.uint8(k if source[k] >= 0x80 else _CHUNK_BYTES))
            i, o = i + np.uint64(first), o + np.uint64(first)
        lead = raw[i]
        if lead < 0x80:
            out[o] = lead
            i, o = i + one, o + one
            continue
        length = 2 if 0xC2 <= lead < 0xE0 else 3 if 0xE0 <= lead < 0xF0 else 4 if 0xF0 <= lead < 0xF5 else 0
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        valid = 1
        while valid < length and low <= raw[np.int64(i) + valid] <= high:
            valid, low, high = valid + 1, 0x80, 0xBF
        for k in range(length if valid == length else 3):
            byte = raw[np.int64(i) + k] if valid == length else replacements[lead, k]
            out[o] = byte
            o += np.uint64(byte != 0)
        i += np.uint64(length if valid == length else 1)
    return np.int64(o)  # type: ignore[return-value]
