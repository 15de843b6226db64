"""Format numbers and tables for people to read."""

import math
import re
from collections.abc import Sequence
from html import escape

# Control characters, marks that reverse the direction of text, and the undecodable bytes of a file name.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def number_text(value: float | None, decimals: int) -> str:
    """Write a number with these decimals, or in scientific notation if it is very small or very large."""
    if value is None:
        return ""
    return f"{value:.{decimals}f}" if value == 0 or 10.0**-decimals <= abs(value) < 1e8 else f"{value:.2e}"


def significant(value: float) -> str:
    """Write a number to three significant digits, or as a whole number if it is larger."""
    return f"{value:,.0f}" if abs(value) >= 99.95 or not value else f"{value:#.3g}"


def p_text(value: float | None) -> str:
    """Write a p-value to four decimals."""
    return "<0.0001" if value is not None and value < 1e-4 else number_text(value, 4)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def printable(text: str) -> str:
    """Escape the characters with which text from the data could control a terminal. Line breaks and tabs are kept."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(text: str) -> str:
    """Do the same as `printable`, but escape line breaks and tabs too."""
    return printable(text).replace("\n", "\\n").replace("\t", "\\t")


def as_paragraph(text: str) -> str:
    """Do the same as `printable`, but turn line breaks and tabs into spaces, as a web page does."""
    return printable(re.sub(r"\s*[\n\t]\s*", " ", text))


def join_notes(*notes: str | None) -> str | None:
    """Join the notes that are present, or return None if there are none."""
    return "; ".join(filter(None, notes)) or None


def in_columns(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Align a table as lines of text: the first column to the left, and the others to the right."""
    heading, rows = list(map(one_line, heading)), [list(map(one_line, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (heading, *rows)
    ]


def html_tables(tables: Sequence[tuple[str, Sequence[str], Sequence[Sequence[str]]]], text: str) -> str:
    """Write tables for a notebook, each from a caption, a heading and rows. `text` follows in a collapsible section."""

    def row(tag: str, cells: Sequence[str]) -> str:
        first = f'<{tag} style="text-align: left">{escape(cells[0])}</{tag}>'
        return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"

    parts = [
        f'<table><caption style="text-align: left; caption-side: top; font-weight: bold">{escape(caption)}</caption>'
        f"<thead>{row('th', heading)}</thead><tbody>{''.join(row('td', cells) for cells in rows)}</tbody></table>"
        for caption, heading, rows in tables
    ]
    details = f"<details{' open' * (not tables)}><summary>Full text output</summary><pre>{escape(text)}</pre></details>"
    return f"<div>{''.join(parts)}{details}</div>"


def round_step(span: float, steps: int) -> float:
    """Find the smallest step of 1, 2 or 5 times a power of ten that covers the span in at most this many `steps`."""
    power = 10.0 ** math.floor(math.log10(span / steps))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor * steps >= span * (1 - 1e-9))


def round_values(low: float, high: float) -> tuple[list[float], float]:
    """Give a few evenly spaced round numbers that cover this range, and the step between them."""
    step = round_step(high - low if high - low > 1e-9 * abs(high) else abs(high) or 1, 6)
    first = math.floor(low / step + 1e-3)
    return [k * step for k in range(first, max(math.ceil(high / step - 1e-3), first + 1) + 1)], step
