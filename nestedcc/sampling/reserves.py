"""Which reserves stand in for controls whose measurement failed, and whom to ask for next."""

from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Flags, Integers, run_starts
from nestedcc.sampling.draw import Draw


@dataclass(frozen=True)
class StandIns:
    """The flags have an entry for each member. `called` are the first choices and the reserves who stand in."""

    called: Flags
    to_pull: Flags
    counts: dict[str, int]


def call_reserves(draw: Draw, has_row: Flags, has_values: Flags) -> StandIns:
    """Walk down each set by rank, passing over those who failed, and stop at the first who was never requested.

    A reserve further down may well have been measured, as a case of another set. To take them would favour
    future cases.
    """
    starts = run_starts(draw.set_id)
    set_number, first = np.cumsum(starts) - 1, np.flatnonzero(starts)

    def so_far(flags: Flags) -> Integers:
        totals = np.cumsum(flags)
        return np.asarray(totals - (totals - flags)[first][set_number])

    def in_all(flags: Flags) -> Integers:
        return np.asarray(np.add.reduceat(flags.astype(np.int64), first)[set_number])

    is_case, first_choice, failed = draw.rank == 0, draw.is_first_choice, has_row & ~has_values
    # A set whose every case has failed adds nothing, and is not worth a sample.
    alive = in_all(is_case & ~failed) > 0
    wanted = alive & ~failed & (so_far(~is_case & ~failed) <= in_all(~is_case & first_choice))
    stands_in = wanted & ~first_choice & (so_far(~is_case & ~has_row) == 0)
    to_pull = wanted & ~has_row
    passed_over = alive & failed & ~first_choice & (so_far(~is_case & ~failed) < in_all(~is_case & first_choice))
    counted = {
        "cases_failed": is_case & failed,
        "controls_failed": ~is_case & first_choice & failed,
        "reserves_failed": passed_over & (so_far(~is_case & ~has_row) == 0),
        "reserves_standing_in": stands_in,
        "cases_not_yet_measured": is_case & ~has_row,
        "controls_not_yet_measured": ~is_case & first_choice & ~has_row,
        "reserves_to_pull": to_pull & ~first_choice,
    }
    return StandIns(first_choice | stands_in, to_pull, {key: int(flags.sum()) for key, flags in counted.items()})


def call_no_reserves(draw: Draw, has_row: Flags, has_values: Flags) -> StandIns:
    """For a fit by weights, which belong to the sample as it was drawn, and which needs every member of that."""
    is_case, chosen = draw.rank == 0, draw.is_first_choice
    counts = dict.fromkeys(call_reserves(draw, has_row, has_values).counts, 0)
    for kind, members in (("cases", is_case), ("controls", chosen & ~is_case)):
        counts[f"{kind}_failed"] = int(np.count_nonzero(members & has_row & ~has_values))
        counts[f"{kind}_not_yet_measured"] = int(np.count_nonzero(members & ~has_row))
    return StandIns(chosen, chosen & ~has_row, counts)
