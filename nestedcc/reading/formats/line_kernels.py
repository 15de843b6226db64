"""Passes over the bytes of delimited text, for what polars would let through.

polars fills a short row with empty values, reads 007 as 7, and, asked for only some columns, passes over surplus
fields and loses rows to stray quotes. So it is given either a file that `count_oddities` has found clean, or
the output of `tidy_lines`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.compiled import helper, kernel

Bytes = NDArray[np.uint8]

_TAB, _LF, _CR, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _N, _A = b'\t\n\r "+-.0NA'
_END_OF_FILE = 26
_STRETCH = 64

# The places in a report of `tidy_lines`. Lines count from 0, and -1 is none.
WRITTEN, LINES, ROWS, BLANK_ROWS, FAULT, FAULT_LINE, FAULT_FIELDS, SWALLOWING_LINE, UNREAD = range(9)
OPEN_QUOTE, WRONG_WIDTH = 1, 2
# What it marks in a column.
PADDED, POINTED = 1, 2
# What `count_oddities` counts as padded.
PADDED_START = r"(?:-?0[0-9]|\+)"


@helper
def _is_digit(byte: int) -> bool:
    return (byte >= _ZERO) & (byte <= _ZERO + 9)


@helper
def _is_padded(first: int, second: int, third: int) -> bool:
    """Whether a cell that begins so would, as a number, lose a zero or a sign."""
    return (
        (first == _PLUS)
        | ((first == _ZERO) & _is_digit(second))
        | ((first == _MINUS) & (second == _ZERO) & _is_digit(third))
    )


@kernel
def count_oddities(raw: Bytes, separator: int) -> tuple[int, int, int, int, int]:
    """Line ends, separators, padded words, bytes that call for tidying, and NA. The last three bytes are context."""
    lines = separators = padded = untidy = words = 0
    mark = np.uint8(separator)
    # Sums of single bytes, over stretches too short to overflow them, make the widest vector instructions.
    for start in range(0, len(raw) - 3, 192):
        part = raw[start : start + 195]
        a = b = c = d = e = np.uint8(0)
        for i in range(len(part) - 3):
            byte, after = part[i], part[i + 1]
            is_blank = (byte == _SPACE) | ((byte == _TAB) & (byte != mark))
            starts_word = (byte == mark) | (byte == _LF) | (byte == _QUOTE) | is_blank
            is_control = (byte < _SPACE) & (byte != _LF) & (byte != _TAB) & ((byte != _CR) | (after != _LF))
            a = np.uint8(a + np.uint8(byte == _LF))
            b = np.uint8(b + np.uint8(byte == mark))
            c = np.uint8(c + np.uint8(starts_word & _is_padded(after, part[i + 2], part[i + 3])))
            d = np.uint8(d + np.uint8(is_control | (is_blank & (after == _QUOTE) & (byte != mark))))
            e = np.uint8(e + np.uint8((byte == _N) & (after == _A)))
        lines, separators, padded = lines + int(a), separators + int(b), padded + int(c)
        untidy, words = untidy + int(d), words + int(e)
    return lines, separators, padded, untidy, words


@helper
def _is_blank(byte: int, separator: int) -> bool:
    return byte <= _SPACE and byte != separator and byte in (_SPACE, _TAB, 0, _END_OF_FILE)


@helper
def _closing_quote(raw: Bytes, i: Any) -> int:
    """From just inside the opening one. It is the length of `raw` if there is none."""
    while i < len(raw) and (raw[i] != _QUOTE or (i + 1 < len(raw) and raw[i + 1] == _QUOTE)):
        i += 2 if raw[i] == _QUOTE else 1
    return int(i)


@kernel
def tidy_lines(
    raw: Bytes, separator: int, ends_at_cr: bool, kept: Flags, width: int, out: Bytes, marks: Bytes, report: Integers
) -> None:
    """Write the `kept` fields of each row that is not blank, trimmed, as strict CSV.

    `raw` ends with a line feed. A row needs a field for each entry of `kept`, and beyond `width` only empty ones.
    `out` has room for three times `raw`. If a quote is still open at the end, UNREAD is where its row begins.
    """
    needed = len(kept)
    # Unsigned, an index needs no test for counting from the end.
    one = np.uint64(1)
    i = o = np.uint64(0)
    line = rows = blank_rows = 0
    usual = fewest = unusual_line = unusual_fields = -1
    fewest_end_empty = False
    is_plain = np.ones(256, np.bool_)
    is_plain[separator] = is_plain[_LF] = is_plain[_CR] = is_plain[_QUOTE] = False
    while i < len(raw):
        row_source, row_start, row_line, fields, last_filled, ends_empty = i, o, line, 0, 0, True
        while True:
            while _is_blank(raw[i], separator):
                i += one
            start, is_quoted, is_filled, has_quote, has_point = o, False, False, False, False
            if raw[i] == _QUOTE:
                close = np.uint64(_closing_quote(raw, np.int64(i) + 1))
                breaks = inner = 0
                for k in range(i + one, min(close, np.uint64(len(raw)))):
                    breaks += raw[k] == _LF
                    inner += raw[k] == separator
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
                    i, line = after, line + breaks
                    if breaks and inner >= needed - 1 > 0 and report[SWALLOWING_LINE] < 0:
                        report[SWALLOWING_LINE] = row_line
                elif close >= len(raw):
                    report[WRITTEN], report[LINES], report[ROWS] = row_start, row_line, rows
                    report[BLANK_ROWS], report[UNREAD], report[FAULT_LINE] = blank_rows, row_source, line
                    i = close
                    break
                elif breaks:
                    report[FAULT], report[FAULT_LINE] = OPEN_QUOTE, line
                    return
            if not is_quoted:
                while True:
                    while is_plain[raw[i]]:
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
            if fields < needed and kept[fields]:
                out[o] = out[o + one] = out[o + one + one] = separator
                first = start + np.uint64(is_quoted)
                if is_filled:
                    is_odd = out[first] <= _SPACE or _is_padded(out[first], out[first + one], out[first + one + one])
                    # The point that SAS writes for an empty value is none.
                    has_point = has_point and _is_digit(out[o - one - np.uint64(is_quoted)])
                    marks[fields] |= PADDED * is_odd + POINTED * has_point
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
        usual = fields if usual < 0 else usual
        if fields != usual and unusual_line < 0:
            unusual_line, unusual_fields = row_line, fields
        if fewest < 0 or fields < fewest:
            fewest, fewest_end_empty = fields, False
        fewest_end_empty |= fields == fewest and ends_empty
    # Trailing separators on only some rows are harmless. But where the last column may be empty, they look just
    # like a row whose values have slipped by one.
    if unusual_line >= 0 and fewest_end_empty:
        report[FAULT], report[FAULT_LINE], report[FAULT_FIELDS] = WRONG_WIDTH, unusual_line, unusual_fields
    if report[UNREAD] < 0:
        report[WRITTEN], report[LINES], report[ROWS], report[BLANK_ROWS] = o, line, rows, blank_rows


@kernel
def mend_strays(raw: Bytes, spellings: Bytes, out: Bytes) -> int:
    """Copy what is UTF-8, and write any other byte as its row of `spellings`, which zeros fill. Gives the length.

    `raw` ends with a line feed, and `out` has room for three times as much.
    """
    one, stretch = np.uint64(1), np.uint64(_STRETCH)
    i = o = np.uint64(0)
    while i < len(raw):
        # A stretch of fixed length is copied and searched by a few vector instructions.
        if i + stretch < len(raw):
            source, target, first = raw[i : i + stretch], out[o : o + stretch], np.uint8(_STRETCH)
            for k in range(_STRETCH):
                target[k] = source[k]
                first = min(first, np.uint8(k if source[k] >= 0x80 else _STRETCH))
            i, o = i + np.uint64(first), o + np.uint64(first)
        lead = raw[i]
        if lead < 0x80:
            out[o] = lead
            i, o = i + one, o + one
            continue
        length = 2 if 0xC2 <= lead < 0xE0 else 3 if 0xE0 <= lead < 0xF0 else 4 if 0xF0 <= lead < 0xF5 else 0
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        found = 1
        while found < length and low <= raw[np.int64(i) + found] <= high:
            found, low, high = found + 1, 0x80, 0xBF
        for k in range(length if found == length else 3):
            byte = raw[np.int64(i) + k] if found == length else spellings[lead, k]
            out[o] = byte
            o += np.uint64(byte != 0)
        i += np.uint64(length if found == length else 1)
    return np.int64(o)  # type: ignore[return-value]
