"""Numbers and tables as people read them."""

from collections.abc import Mapping, Sequence
from typing import Any


def ratio_text(row: Mapping[str, Any], decimals: int = 3, units: float = 10) -> str:
    """With at least these decimals, and with more until the standard error is so many `units` of the last."""
    if row["coef"] is None and row["lower"] is not None:
        return f"infinite ! ({number_text(row['lower'], decimals)} to {number_text(row['upper'], decimals)})"
    if row["coef"] is None:
        return "infinite !" if row["note"].startswith("infinite") else "not estimable !"
    digits = next((digits for digits in range(decimals, 9) if row["se"] >= units / 10**digits), 9)
    ratio, lower, upper = (number_text(row[name], digits) for name in ("ratio", "lower", "upper"))
    return f"{ratio} ({lower} to {upper})"


def number_text(value: float | None, decimals: int) -> str:
    if value is None:
        return ""
    return f"{value:.{decimals}f}" if value == 0 or 10.0**-decimals <= abs(value) < 1e8 else f"{value:.2e}"


def significant(value: float) -> str:
    """To three digits, or as a whole number."""
    return f"{value:,.0f}" if abs(value) >= 99.95 or not value else f"{value:#.3g}"


def p_text(value: float | None) -> str:
    return "<0.0001" if value is not None and value < 1e-4 else number_text(value, 4)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def in_columns(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (heading, *rows)
    ]
