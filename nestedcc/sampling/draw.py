"""A draw of any design: who is in which set. Also the limit on its size."""

from dataclasses import dataclass, field, replace

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers, run_starts
from nestedcc.core.errors import InputError
from nestedcc.core.memory import claim
from nestedcc.study.keys import given
from nestedcc.study.sampling_keys import Sampling

# With ten covariates, this many members fill about 20 GB.
MOST_MEMBERS = 100_000_000
_MEMBERS_AT_ONCE = 1_500_000


@dataclass(frozen=True)
class Draw:
    """An entry for each member, in order of set_id: each set's cases at rank 0, and then its controls by rank.

    `short_sets` counts the sets that have some controls, but fewer than were asked for. `weight` is how many of the
    cohort a member stands for. In stored sets, `share` is the part of the eligible that the member's set took,
    and `dropped` counts the cases and controls who are no longer eligible, by the reason.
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
        """The cases, and the controls who are not reserves."""
        return np.ones(len(self.rank), np.bool_) if self.is_reserve is None else ~self.is_reserve

    def shares(self) -> Floats:
        """For each member of a set from a risk set: the part of the eligible that it took, reserves aside."""
        if self.share is not None:
            return self.share
        return shares_taken(self.set_id, self.rank, self.is_first_choice, self.n_at_risk)

    def take(self, rows: Integers) -> "Draw":
        parts = {name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        return replace(self, **parts)  # type: ignore[arg-type]

    def counts(self) -> dict[str, int]:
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
    cases, controls = (np.bincount(set_id, flags)[set_id] for flags in (rank == 0, (rank > 0) & is_first_choice))
    return np.asarray(controls / np.maximum(n_at_risk - cases, 1))


def draws_at_once(members: int) -> int:
    return max(_MEMBERS_AT_ONCE // members, 1)


def check_size(members: int, sampling: Sampling) -> None:
    if members > MOST_MEMBERS:
        keys = " with ".join(
            f"{key} = {getattr(sampling, key)!r}" for key in given(sampling, "controls", "reserves", "per_level")
        )
        raise InputError(
            f"{keys or 'The design'} would list {members:,} members, and the limit is "
            f"{MOST_MEMBERS:,}. Draw fewer: the cohort fit gives the estimate of all controls without listing them."
        )
    claim(f"the {members:,} members of its sets", members=members)
