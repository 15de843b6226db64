"""Decide which reserves replace controls whose measurement failed, and whom to request next."""

from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Flags, Integers, run_starts
from nestedcc.sampling.draw import Draw


@dataclass(frozen=True)
class Replacements:
    """Record which members the analysis uses after reserves have replaced failed controls.

    Attributes:
        called: For each member, whether they are a first choice or a reserve who replaces a control.
        to_pull: For each member, whether their sample is needed but has not been measured yet.
        counts: The numbers of members who failed, who replace a control, or who are still to be measured.
    """

    called: Flags
    to_pull: Flags
    counts: dict[str, int]


def use_reserves(draw: Draw, has_row: Flags, has_values: Flags) -> Replacements:
    """Replace failed controls with reserves, strictly in order of rank.

    In each set, skip the members whose measurement failed, and stop at the first who was never requested. A later
    reserve may already have been measured, as a case of another set. Using that reserve would favour future cases.

    Args:
        draw: The draw, with its reserves.
        has_row: Whether each member has a row in the measurements.
        has_values: Whether each member has the measured values that the model needs.
    """
    starts = run_starts(draw.set_id)
    set_number, first = np.cumsum(starts) - 1, np.flatnonzero(starts)

    def running_count(flags: Flags) -> Integers:
        """Count the flagged members of each set, up to and including each member."""
        totals = np.cumsum(flags)
        return np.asarray(totals - (totals - flags)[first][set_number])

    def set_total(flags: Flags) -> Integers:
        """Count the flagged members of each member's set."""
        return np.asarray(np.add.reduceat(flags.astype(np.int64), first)[set_number])

    is_case, first_choice, failed = draw.rank == 0, draw.is_first_choice, has_row & ~has_values
    # A set whose cases have all failed adds no information, so no more samples are requested for it.
    has_case = set_total(is_case & ~failed) > 0
    usable, needed = running_count(~is_case & ~failed), set_total(~is_case & first_choice)
    none_pending = running_count(~is_case & ~has_row) == 0
    wanted = has_case & ~failed & (usable <= needed)
    replaces, to_pull = wanted & ~first_choice & none_pending, wanted & ~has_row
    categories = {
        "cases_failed": is_case & failed,
        "controls_failed": ~is_case & first_choice & failed,
        "reserves_failed": has_case & failed & ~first_choice & (usable < needed) & none_pending,
        "reserves_standing_in": replaces,
        "cases_not_yet_measured": is_case & ~has_row,
        "controls_not_yet_measured": ~is_case & first_choice & ~has_row,
        "reserves_to_pull": to_pull & ~first_choice,
    }
    return Replacements(first_choice | replaces, to_pull, {key: int(flags.sum()) for key, flags in categories.items()})


def use_first_choices(draw: Draw, has_row: Flags, has_values: Flags) -> Replacements:
    """Use only the first choices, for a weighted fit.

    The weights belong to the sample as it was drawn, so the fit needs every member of that sample and no reserve.
    """
    is_case, chosen = draw.rank == 0, draw.is_first_choice
    counts = dict.fromkeys(use_reserves(draw, has_row, has_values).counts, 0)
    for kind, members in (("cases", is_case), ("controls", chosen & ~is_case)):
        counts[f"{kind}_failed"] = int(np.count_nonzero(members & has_row & ~has_values))
        counts[f"{kind}_not_yet_measured"] = int(np.count_nonzero(members & ~has_row))
    return Replacements(chosen, chosen & ~has_row, counts)
