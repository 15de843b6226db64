"""Counter-matching (Langholz and Borgan, 1995) samples those at risk from each level of a surrogate of exposure."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets, windows_of
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Integers, index_in_run, inverse, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.threads import chunks, in_parallel, thread_count
from nestedcc.reading.values import as_text, is_dated
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.sampler import GetRiskSets, Sampler
from nestedcc.sampling.stored import find_in_risk_sets
from nestedcc.sampling.stream import shuffle_steps
from nestedcc.sampling.sweep import Requests, Sweep
from nestedcc.study.sampling_keys import Sampling

MAX_LEVELS = 100
_MANY_CASES = 20


def draw_counter_matched(cohort: Cohort, risk_sets: RiskSets, sampling: Sampling, seed: int) -> Draw:
    """Draw the counter-matched sets, with their sampling weights.

    There is one request for each case and level of the surrogate, which the sweep fills as if it were a whole set.
    """
    assert cohort.surrogate is not None
    spells, cases, per_level = risk_sets.spells, risk_sets.cases, sampling.per_level or 1
    names, level = _levels(cohort.surrogate)
    count = len(names)
    _warn_if_uninformative(cohort.surrogate.name, count, level[cases])
    case, request_level = np.repeat(cases, count), np.tile(np.arange(count), len(cases))
    has_case = request_level == level[case]
    by_level = replace(spells, stratum=spells.stratum.astype(np.int64) * count + level)
    stratum = spells.stratum[case].astype(np.int64) * count + request_level
    windows = windows_of(by_level, risk_sets.strata * count, case, stratum)
    first, last, position = risk_sets.first[windows.order], risk_sets.last[windows.order], inverse(windows.order)
    if sampling.ties == "exclude":
        last[position[cases]] -= 1
    skipped = np.where(has_case & (sampling.ties == "separate"), position[case], -1)
    requests = Requests(np.repeat(risk_sets.rank, count), np.arange(len(case)), skipped)

    # A part holds all the requests of its cases, so that its range of positions includes each case's position.
    parts = chunks(len(case), count * -(-len(cases) // thread_count()))
    sweeps = in_parallel(lambda part: Sweep(first, last, windows, requests, part), parts)
    eligible = np.concatenate(in_parallel(Sweep.count, sweeps))
    wanted = min(per_level, len(first) + 1) - has_case
    taken = np.minimum(wanted, eligible)
    check_size(int(taken.sum()) + len(cases), sampling)
    ids = cohort.ids.gather(spells.row[cases]).cast(pl.String).to_list()
    keys = [f"{name}:{case_id}" for case_id in ids for name in names]

    def select(k: int) -> Integers:
        part = parts[k]
        return sweeps[k].select(taken[part], shuffle_steps(seed, keys[part], eligible[part], taken[part]))

    controls = windows.order[np.concatenate(in_parallel(select, range(len(parts))))]

    # Controls are ranked in rounds of one per level, and the case is the first of its level.
    # A larger draw then only adds ranks at the end.
    request = np.concatenate([np.flatnonzero(has_case), np.repeat(np.arange(len(case)), taken)])
    round_number = np.concatenate([np.full(len(cases), -1), index_in_run(taken) + np.repeat(has_case, taken)])
    set_number = inverse(np.lexsort((cases, spells.stop[cases])))[request // count]
    order = stable_order(set_number, round_number)
    request, set_number = request[order], set_number[order]
    is_short = (taken < wanted).reshape(-1, count).any(axis=1) & taken.reshape(-1, count).any(axis=1)
    return Draw(
        members=np.concatenate([cases, controls])[order],
        set_id=set_number + 1,
        rank=index_in_run(np.bincount(set_number)),
        time=spells.stop[case[request]],
        n_at_risk=1 + eligible.reshape(-1, count).sum(axis=1)[request // count],
        is_reserve=None,
        short_sets=int(np.count_nonzero(is_short)),
        weight=(eligible + has_case)[request] / (taken + has_case)[request],
    )


def _warn_if_uninformative(name: str, levels: int, case_levels: Integers) -> None:
    """Warn if the surrogate has only one level, or if there are many cases and all have the same level."""
    if levels == 1:
        hint = "A set then has per_level - 1 controls. Check the column."
        warn("uninformative_surrogate.one_level", hint, column=name)
    elif len(case_levels) >= _MANY_CASES and (case_levels == case_levels[0]).all():
        hint = "A surrogate must be known before the outcome. If this one follows from it, the estimates are wrong."
        warn("uninformative_surrogate.cases", hint, column=name)


def _levels(surrogate: pl.Series) -> tuple[list[str], Integers]:
    """Return the names of the surrogate's levels, and the number of each spell's level.

    The names are the same for any file format, and are sorted like ids: by length, and then by bytes.
    """
    if surrogate.dtype == pl.Boolean or is_dated(surrogate):
        surrogate = surrogate.dt.date() if is_dated(surrogate) else surrogate.cast(pl.Int8)
    values = surrogate.unique()
    if len(values) > MAX_LEVELS:
        raise InputError(
            f"counter_match names {surrogate.name!r}, which has {len(values):,} levels; the limit is {MAX_LEVELS}. "
            "Group its values under [columns]. Two to four levels are usual."
        )
    text = (as_text(values) if values.dtype.is_float() else values.cast(pl.String)).to_list()
    names = sorted(text, key=lambda name: (len(name), name.encode()))
    numbers = [names.index(name) for name in text]
    return names, surrogate.replace_strict(values, numbers, return_dtype=pl.Int64).to_numpy()


def _draws(cohort: Cohort, risk_sets: GetRiskSets, sampling: Sampling, seeds: Sequence[int]) -> Iterator[Draw]:
    """Make a draw for each seed."""
    return (draw_counter_matched(cohort, risk_sets(), sampling, seed) for seed in seeds)


SAMPLER = Sampler(_draws, find_in_risk_sets)
