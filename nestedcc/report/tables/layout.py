"""Define a table of the report, and write the numbers in its cells."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from nestedcc.models.display import ratio_text
from nestedcc.report.disclosure.counts import HIDDEN

DASH, REFERENCE = "\u2013", "1.00 (reference)"


@dataclass(frozen=True)
class Column:
    """The heading of a column.

    Attributes:
        heading: Its first line.
        detail: A second line, such as the unit.
        is_text: Whether it holds words, which are aligned to the left and may wrap.
        series: If its estimates are in the forest plot, "nested" or "cohort".
    """

    heading: str
    detail: str = ""
    is_text: bool = False
    series: str | None = None


@dataclass(frozen=True)
class Row:
    """One row of a table.

    Attributes:
        cells: The text of its cells. Those that it lacks at the end are empty.
        style: "heading" for the name of a variable or a group, and "note" for a sentence that spans the table.
        indent: How many steps its first cell is indented.
        estimates: For the forest plot, a row of `Fit.table` for each series.
    """

    cells: Sequence[str]
    style: Literal["plain", "heading", "note"] = "plain"
    indent: int = 0
    estimates: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """A table with its title and footnotes.

    Attributes:
        title: What it shows, without a number.
        columns: Its columns, of which the first holds the names of the rows.
        sections: Its rows, in groups that are kept together on a page.
        notes: The sentences of its footnote.
        measure: If it has a forest plot, the name of the ratio for the axis.
    """

    title: str
    columns: Sequence[Column]
    sections: Sequence[Sequence[Row]]
    notes: Sequence[str] = ()
    measure: str | None = None

    @property
    def rows(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    def cells_of(self, row: Row) -> list[str]:
        """Return a row's cells, with one for each column."""
        return [*row.cells, *[""] * (len(self.columns) - len(row.cells))]


def ratio_cell(row: Mapping[str, Any] | None) -> str:
    """Write a row of `Fit.table` as a ratio with its interval, or say why it has none. None is the reference level."""
    if row is None:
        return REFERENCE
    return HIDDEN if row.get("is_hidden") else ratio_text(row, 2, 0.5, ratio_number).replace(" !", "")


def ratio_number(value: float | None, decimals: int = 2) -> str:
    """Write a ratio or a limit without an exponent. A very small one gets two digits, and a large one no decimals."""
    if value is None:
        return ""
    if value >= 1e6 or 0 < value < min(1e-6, 10.0**-decimals):
        return "\u221e" if math.isinf(value) else ">999999" if value > 1 else "<0.000001"
    if 0 < value < 1.5 * 10.0**-decimals:
        decimals = 1 - math.floor(math.log10(value))
    return f"{value:.{decimals * (value < 1000)}f}"


def in_two_lines(cell: str) -> list[str]:
    """Split a cell of numbers before its brackets, which is the only place where it may be broken."""
    return re.split(r" (?=\()", cell)


def p_cell(value: float | None) -> str:
    """Write a p-value as journals do, to three decimals."""
    return DASH if value is None else "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def small_p(value: float) -> str:
    """Write a p-value or a q-value of a scan, where very small ones must still be told apart."""
    return f"{value:.3f}" if value >= 0.001 else f"{value:.1e}" if value > 1e-300 else "<1e-300"


def signed(text: str) -> str:
    """Replace the hyphens of negative numbers by minus signs."""
    return text.replace("-", "\u2212")
