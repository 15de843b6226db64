"""A draw, which says who is in which set for any design, and the limit on its size."""

from dataclasses import dataclass, field, replace

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers, run_starts
from nestedcc.core.errors import InputError
from nestedcc.core.memory import claim
from nestedcc.study.keys import keys_set
from nestedcc.study.sampling_keys import Sampling

# With ten covariates, this many members fill about 20 GB.
MAX_MEMBERS = 100_000_000
_MEMBERS_AT_ONCE = 1_500_000


@dataclass(frozen=True)
class Draw:
    """A draw has an entry for each member, sorted by set. In each set the cases come first, then the controls by rank.

    Attributes:
        members: Each member's spell.
        set_id: Each member's set.
        rank: 0 for a case, and from 1 upward for the controls.
        time: Each member's time, on the study's time scale.
        n_at_risk: The number at risk from which each member's set was drawn.
        is_reserve: Whether each member is a reserve, or None if the design has no reserves.
        short_sets: The number of sets that have some controls, but fewer than were requested.
        weight: How many people of the cohort each member represents, if the design has weights.
        share: For stored sets, the sampling fraction: the share of the eligible controls that the member's set took.
        dropped: For stored sets, the numbers of cases and controls who are no longer eligible, by reason.
    """

    members: Integers
    set_id: Integers
    rank: Integers
    time: Floats
    n_at_risk: Integers
    is_reserve: Flags | None
    short_sets: int
    weight: Floats | None = None
    share: Floats | None = None
    dropped: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def is_first_choice(self) -> Flags:
        """Flag the cases, and the controls who are not reserves."""
        return np.ones(len(self.rank), np.bool_) if self.is_reserve is None else ~self.is_reserve

    def shares(self) -> Floats:
        """Return the sampling fraction of each member's set, without its reserves. This is for risk-set designs."""
        if self.share is not None:
            return self.share
        return shares_taken(self.set_id, self.rank, self.is_first_choice, self.n_at_risk)

    def take(self, rows: Integers) -> "Draw":
        """Return the members at these positions."""
        arrays = {name: array[rows] for name, array in vars(self).items() if isinstance(array, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def counts(self) -> dict[str, int]:
        """Count the sets, cases, controls, short sets, cases without a control and any reserves."""
        is_case = self.rank == 0
        controls = np.bincount(self.set_id[~is_case & self.is_first_choice], minlength=self.set_id[-1] + 1)
        return {
            "sets": int(np.count_nonzero(run_starts(self.set_id))),
            "cases": int(np.count_nonzero(is_case)),
            "controls": int(controls.sum()),
            "short_sets": self.short_sets,
            "cases_without_control": int(np.count_nonzero(controls[self.set_id[is_case]] == 0)),
            **({} if self.is_reserve is None else {"reserves": int(np.count_nonzero(self.is_reserve))}),
        }


def shares_taken(set_id: Integers, rank: Integers, is_first_choice: Flags | np.bool_, n_at_risk: Integers) -> Floats:
    """Compute the sampling fraction of each member's set: its first-choice controls over its eligible controls."""
    cases, controls = (np.bincount(set_id, flags)[set_id] for flags in (rank == 0, (rank > 0) & is_first_choice))
    return np.asarray(controls / np.maximum(n_at_risk - cases, 1))


def draws_at_once(members: int) -> int:
    """Return how many draws with this many members can be held in memory at the same time."""
    return max(_MEMBERS_AT_ONCE // members, 1)


def check_size(members: int, sampling: Sampling) -> None:
    """Raise an InputError if the draw would have too many members, and otherwise claim the memory for them."""
    if members > MAX_MEMBERS:
        keys = keys_set(sampling, "controls", "reserves", "per_level")
        cause = " with ".join(f"{key} = {getattr(sampling, key)!r}" for key in keys) or "The design"
        raise InputError(
            f"{cause} would list {members:,} members, and the limit is {MAX_MEMBERS:,}. Draw fewer controls. "
            "The cohort fit gives the same estimate as taking all controls, without listing them."
        )
    claim(f"the {members:,} members of its sets", members=members)
