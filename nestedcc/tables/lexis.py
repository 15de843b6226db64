"""Follow-up cut by age and by calendar time at once: a walk along each life line of the Lexis diagram."""

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.compiled import kernel


def tabulate(
    start: Floats,
    stop: Floats,
    birth: Floats,
    is_case: Flags,
    extra: Floats,
    group: Integers,
    groups: int,
    ages: Floats,
    periods: Floats,
    magnitude: float,
) -> tuple[Floats, Floats]:
    """The events and the time of each group, age band and period. Band k is above break k - 1, and up to break k.

    `start` and `stop` are ages. `extra` is time that goes to the cell in which a spell starts. Times that differ by
    under 1e-11 of `magnitude`, or of themselves, are one time.
    """
    cells = np.zeros((2, groups, len(ages) + 1, len(periods) + 1))
    slack = 1e-11 * np.maximum(np.abs(stop), magnitude)
    band, period = (
        np.searchsorted(ages, start + slack, "right"),
        np.searchsorted(periods, start + birth + slack, "right"),
    )
    ages, periods, group = np.append(ages, np.inf), np.append(periods, np.inf), group.astype(np.int64)
    _walk(start, stop, birth, is_case, extra, slack, group, band, period, ages, periods, cells[0], cells[1])
    return cells[0], cells[1]


@kernel
def _walk(
    start: Floats,
    stop: Floats,
    birth: Floats,
    is_case: Flags,
    extra: Floats,
    slack: Floats,
    group: Integers,
    first_band: Integers,
    first_period: Integers,
    ages: Floats,
    periods: Floats,
    events: Floats,
    time: Floats,
) -> None:
    for i in range(len(start)):
        band, period, age = first_band[i], first_period[i], start[i]
        time[group[i], band, period] += extra[i]
        while min(ages[band], periods[period] - birth[i]) < stop[i] - slack[i]:
            crossing = min(ages[band], periods[period] - birth[i])
            time[group[i], band, period] += crossing - age
            age = crossing
            band += ages[band] <= age + slack[i]
            period += periods[period] - birth[i] <= age + slack[i]
        time[group[i], band, period] += stop[i] - age
        events[group[i], band, period] += is_case[i]
