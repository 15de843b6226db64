"""Write counts for the report. Every count goes through here, and so does every number that could reveal one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from nestedcc.report.disclosure.suppression import round_count

HIDDEN = "hidden"


@dataclass(frozen=True)
class Counts:
    """The rules of [report] for counts.

    Attributes:
        min_count: Counts below this are hidden.
        round_counts: Counts are rounded to a multiple of this.
        may_show: Says whether a count other than zero may be shown.
    """

    min_count: int
    round_counts: int
    may_show: Callable[[int], bool] = lambda count: True

    @classmethod
    def of_study(cls, study: Mapping[str, Any]) -> "Counts":
        """Take the rules from a study as the manifest has it. No count is hidden yet."""
        return cls(study["report"].get("min_count", 0), study["report"].get("round_counts", 0))

    @property
    def is_controlled(self) -> bool:
        return max(self.min_count, self.round_counts) > 1

    def shows(self, *counts: int | None) -> bool:
        """Return whether all of these counts may be shown. Each of them is asked about, so that it can be recorded."""
        answers = [self.may_show(count) for count in counts if count]
        return all(answers)

    def is_sparse(self, *counts: int | None) -> bool:
        """Return whether any count is so small that an estimate from it must be hidden, even if it is only rounded."""
        return any(0 < (count or 0) < max(self.min_count, self.round_counts) for count in counts)

    def rounded(self, count: int) -> int:
        return round_count(count, self.round_counts)

    def number(self, count: int) -> str:
        return f"{self.rounded(count):,}" if self.shows(count) else HIDDEN

    def with_noun(self, count: int, one: str, many: str) -> str:
        """Write a count with its noun. A hidden count takes the plural, since the singular would reveal it."""
        if not self.shows(count):
            return f"{many}: {HIDDEN}"
        return f"{self.number(count)} {one if self.rounded(count) == 1 else many}"

    def with_percent(self, count: int, whole: int, weighted: float | None = None) -> str:
        """Write a count with its percentage of the whole, or with the `weighted` share in place of that."""
        if not (self.shows(count, whole) and self.rounded(whole)):
            return self.number(count)
        if weighted is None:
            return f"{self.number(count)} ({100 * self.rounded(count) / self.rounded(whole):.1f}%)"
        # With its decimal, a weighted percentage could be solved for the count in each stratum.
        decimals = 0 if self.is_controlled else 1
        return f"{self.number(count)} ({100 * weighted * (self.rounded(count) > 0):.{decimals}f}%)"

    def explanation(self) -> list[str]:
        """Write the sentences that tell a reader about the rules."""
        sentences = []
        if self.min_count > 1:
            sentences.append(
                f"Counts under {self.min_count} are hidden, apart from zero. Larger counts and other numbers are also "
                "hidden if a small count could be derived from them."
            )
        if self.round_counts > 1:
            zero = ", and 0 may stand for a small count" * (
                2 * self.min_count < self.round_counts or self.min_count <= 1
            )
            sentences.append(
                f"Counts are rounded to the nearest {self.round_counts}, so they may not add up{zero}. Rates and "
                "unweighted percentages are computed from the rounded counts. An estimate that is based on a very "
                "small count is hidden."
            )
        return sentences
