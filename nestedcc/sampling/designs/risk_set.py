"""Risk-set (incidence density) sampling draws each case's controls from those at risk at the case's time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.cohort.risk_sets import RiskSets, windows_of
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Integers, bincount, boundaries, index_in_run, offsets, run_starts, stable_order, take
from nestedcc.core.progress import detail
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.sampling.draw import Draw, check_size, draws_at_once
from nestedcc.sampling.sampler import GetRiskSets, Sampler
from nestedcc.sampling.stored import find_in_risk_sets
from nestedcc.sampling.stream import shuffle_steps
from nestedcc.sampling.sweep import Requests, Sweep, parts_of
from nestedcc.study.sampling_keys import Sampling


def draw_from_risk_sets(
    risk_sets: RiskSets, ids: pl.Series, sampling: Sampling, seeds: Sequence[int]
) -> Iterator[Draw]:
    """Make a draw for each seed.

    Everything except the choice of controls is computed once, and one sweep serves many draws.
    """
    spells, all_cases = risk_sets.spells, risk_sets.cases
    # Only the cohort fit with one caliper needs the same windows again. Otherwise, keeping them would waste memory.
    strata = spells.stratum[all_cases]
    windows = (
        risk_sets.windows if len(spells.calipers) == 1 else windows_of(spells, risk_sets.strata, all_cases, strata)
    )
    first, last = (take(ranks, windows.order) for ranks in (risk_sets.first, risk_sets.last))

    pooled = sampling.ties == "pool"
    case_edges = boundaries(run_starts(risk_sets.rank)) if pooled else np.arange(len(all_cases) + 1)
    first_case, cases = case_edges[:-1], np.diff(case_edges)
    position = np.flatnonzero(take(spells.is_case, windows.order))
    position = position[stable_order(windows.order[position])][np.searchsorted(np.sort(all_cases), all_cases)]
    skipped = position[first_case]
    if sampling.ties != "separate":
        # No case can then be a control at its own event time, so it can leave the risk set just before it.
        last[position] -= 1
        skipped = np.full(len(first_case), -1)
    requests = Requests(risk_sets.rank[first_case], first_case, skipped)

    parts = parts_of(windows.low[first_case], windows.high[first_case], spells.stratum[all_cases[first_case]])
    sweeps = in_parallel(partial(Sweep, first, last, windows, requests), parts)
    if spells.calipers:
        detail("counting the risk sets")
        eligible = np.concatenate(in_parallel(Sweep.count, sweeps))
    else:
        ranks = int(risk_sets.rank[-1]) + 2
        eligible = np.cumsum(bincount(first, ranks) - bincount(last, ranks))[requests.rank] - (skipped >= 0)
    n_spells = len(first)
    del first, last
    wanted = cases * min(sampling.controls, n_spells + 1) if isinstance(sampling.controls, int) else eligible
    taken = np.minimum(wanted + cases * min(sampling.reserves, n_spells), eligible)
    check_size(int(taken.sum()) + len(all_cases), sampling)

    case_ids = ids.gather(spells.row[all_cases[first_case]]).cast(pl.String).to_list()

    def select(batch_seeds: Sequence[int], k: int) -> Integers:
        """Select the controls of part k, with a row for each seed."""
        part = parts[k]
        steps = [shuffle_steps(seed, case_ids[part], eligible[part], taken[part]) for seed in batch_seeds]
        return windows.order[sweeps[k].select(taken[part], np.array(steps))]

    # Spells are sorted by id, so sorting by spell number also sorts by id.
    by_set_id = np.lexsort((all_cases[first_case], spells.stop[all_cases[first_case]]))
    start = np.empty(len(first_case), np.int64)
    start[by_set_id] = offsets((cases + taken)[by_set_id])[:-1]
    members = np.empty(len(all_cases) + int(taken.sum()), np.int64)
    members[np.repeat(start, cases) + index_in_run(cases)] = all_cases
    sizes = (cases + taken)[by_set_id]

    def for_members(by_set: NDArray[Any]) -> NDArray[Any]:
        """Repeat each set's value for each of its members."""
        return np.repeat(by_set[by_set_id], sizes)

    rank = np.maximum(index_in_run(sizes) - for_members(cases - 1), 0)
    template = Draw(
        members=members,
        set_id=np.repeat(np.arange(1, len(sizes) + 1), sizes),
        rank=rank,
        time=for_members(spells.stop[all_cases[first_case]]),
        n_at_risk=for_members(cases + eligible),
        is_reserve=rank > for_members(wanted) if sampling.reserves else None,
        short_sets=int(np.count_nonzero((taken > 0) & (taken < wanted))),
    )
    control_rows = np.repeat(start + cases, taken) + index_in_run(taken)
    detail("choosing the controls")
    for batch in chunks(len(seeds), draws_at_once(len(members))):
        for controls in np.hstack(in_parallel(partial(select, seeds[batch]), range(len(parts)))):
            members = members.copy()
            members[control_rows] = controls
            yield replace(template, members=members)


def _draws(cohort: Cohort, risk_sets: GetRiskSets, sampling: Sampling, seeds: Sequence[int]) -> Iterator[Draw]:
    """Make a draw for each seed, from the cohort's risk sets."""
    return draw_from_risk_sets(risk_sets(), cohort.ids, sampling, seeds)


SAMPLER = Sampler(_draws, find_in_risk_sets)
