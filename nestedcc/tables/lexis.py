"""Split follow-up by age and calendar period at once, along each life line of the Lexis diagram."""

import numpy as np

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.compiled import kernel


def tabulate(spells: Spells, group: Integers, groups: int, ages: Floats, periods: Floats) -> tuple[Floats, Floats]:
    """Sum the events and the person-time in each combination of group, age band and period.

    Band k runs from just above break k - 1 up to and including break k. With dates, an entry day that counts as time at
    risk is added to the cell in which the spell starts. Two times are treated as equal if they differ by less than
    1e-11 of their own size or of the time scale's magnitude.

    Args:
        spells: The follow-up. Its times are treated as ages, and the zero of its scale as the time of birth.
        group: The group number of each spell.
        groups: The number of groups.
        ages: The breaks of age.
        periods: The breaks of calendar time.

    Returns:
        The events and the person-time, each indexed by group, age band and period.
    """
    start, stop, scale = spells.start, spells.stop, spells.scale
    birth = np.zeros(len(group)) if scale.zero is None else scale.zero
    entry_day = (spells.on_entry & scale.dated).astype(np.float64)
    cells = np.zeros((2, groups, len(ages) + 1, len(periods) + 1))
    slack = 1e-11 * np.maximum(np.abs(stop), scale.magnitude)
    band = np.searchsorted(ages, start + slack, "right")
    period = np.searchsorted(periods, start + birth + slack, "right")
    ages, periods, group = np.append(ages, np.inf), np.append(periods, np.inf), group.astype(np.int64)
    _walk(start, stop, birth, spells.is_case, entry_day, slack, group, band, period, ages, periods, cells[0], cells[1])
    return cells[0], cells[1]


@kernel
def _walk(
    start: Floats,
    stop: Floats,
    birth: Floats,
    is_case: Flags,
    entry_day: Floats,
    slack: Floats,
    group: Integers,
    first_band: Integers,
    first_period: Integers,
    ages: Floats,
    periods: Floats,
    events: Floats,
    time: Floats,
) -> None:
    """Follow each spell from one break to the next, and add its time and its event to the cells that it crosses."""
    for i in range(len(start)):
        band, period, age = first_band[i], first_period[i], start[i]
        time[group[i], band, period] += entry_day[i]
        while min(ages[band], periods[period] - birth[i]) < stop[i] - slack[i]:
            crossing = min(ages[band], periods[period] - birth[i])
            time[group[i], band, period] += crossing - age
            age = crossing
            band += ages[band] <= age + slack[i]
            period += periods[period] - birth[i] <= age + slack[i]
        time[group[i], band, period] += stop[i] - age
        events[group[i], band, period] += is_case[i]
