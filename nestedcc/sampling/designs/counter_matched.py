"""Counter-matching (Langholz and Borgan, 1995): from each level of a surrogate, a sample of those at risk."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets, windows_of
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Integers, inverse, offsets, places_in_runs, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.threads import chunks, in_parallel, thread_count
from nestedcc.reading.values import as_text, is_dated
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.sampler import GetRiskSets, Sampler
from nestedcc.sampling.stored import find_in_risk_sets
from nestedcc.sampling.stream import shuffle_steps
from nestedcc.sampling.sweep import Openings, Sweep
from nestedcc.study.sampling_keys import Sampling

MOST_LEVELS = 100
_MANY_CASES = 20


def draw_counter_matched(cohort: Cohort, risk_sets: RiskSets, sampling: Sampling, seed: int) -> Draw:
    """There is an opening for each case and level, which the sweep fills as it would a set."""
    assert cohort.surrogate is not None
    spells, cases, per_level = risk_sets.spells, risk_sets.cases, sampling.per_level or 1
    names, level = _levels(cohort.surrogate)
    count = len(names)
    _question_levels(cohort.surrogate.name, count, level[cases])
    case, own_level = np.repeat(cases, count), np.tile(np.arange(count), len(cases))
    is_own = own_level == level[case]
    apart = replace(spells, stratum=spells.stratum.astype(np.int64) * count + level)
    windows = windows_of(
        apart, risk_sets.strata * count, case, spells.stratum[case].astype(np.int64) * count + own_level
    )
    first, last, position = risk_sets.first[windows.order], risk_sets.last[windows.order], inverse(windows.order)
    if sampling.ties == "exclude":
        last[position[cases]] -= 1
    passed_over = np.where(is_own & (sampling.ties == "separate"), position[case], -1)
    openings = Openings(np.repeat(risk_sets.rank, count), np.arange(len(case)), passed_over)

    # A part holds whole cases, so that its range of positions covers the case's own.
    parts = chunks(len(case), count * -(-len(cases) // thread_count()))
    sweeps = in_parallel(lambda part: Sweep(first, last, windows, openings, part), parts)
    eligible = np.concatenate(in_parallel(Sweep.count, sweeps))
    wanted = min(per_level, len(first) + 1) - is_own
    taken = np.minimum(wanted, eligible)
    check_size(int(taken.sum()) + len(cases), sampling)
    ids = cohort.ids.gather(spells.row[cases]).cast(pl.String).to_list()
    keys = [f"{name}:{case_id}" for case_id in ids for name in names]

    def select(k: int) -> Integers:
        part = parts[k]
        return sweeps[k].select(taken[part], shuffle_steps(seed, keys[part], eligible[part], taken[part]))

    controls = windows.order[np.concatenate(in_parallel(select, range(len(parts))))]

    # Controls are ranked round by round, the case being its level's first, so that a larger draw only adds ranks.
    opening = np.concatenate([np.flatnonzero(is_own), np.repeat(np.arange(len(case)), taken)])
    turn = np.concatenate([np.full(len(cases), -1), places_in_runs(taken) + np.repeat(is_own, taken)])
    set_number = inverse(np.lexsort((cases, spells.stop[cases])))[opening // count]
    order = stable_order(set_number, turn)
    opening, set_number = opening[order], set_number[order]
    sizes, by_case = np.bincount(set_number), (eligible.reshape(-1, count), taken.reshape(-1, count))
    return Draw(
        members=np.concatenate([cases, controls])[order],
        set_id=set_number + 1,
        rank=np.arange(len(order)) - offsets(sizes)[set_number],
        time=spells.stop[case[opening]],
        n_at_risk=1 + by_case[0].sum(axis=1)[opening // count],
        is_reserve=None,
        short_sets=int(np.count_nonzero((taken < wanted).reshape(-1, count).any(axis=1) & by_case[1].any(axis=1))),
        weight=(eligible + is_own)[opening] / (taken + is_own)[opening],
    )


def _question_levels(name: str, levels: int, of_cases: Integers) -> None:
    if levels == 1:
        warn(
            "uninformative_surrogate.one_level", "A set then has per_level - 1 controls. Check the column.", column=name
        )
    elif len(of_cases) >= _MANY_CASES and (of_cases == of_cases[0]).all():
        hint = "A surrogate must be known before the outcome. If this one follows from it, the estimates are wrong."
        warn("uninformative_surrogate.cases", hint, column=name)


def _levels(surrogate: pl.Series) -> tuple[list[str], Integers]:
    """Their names, which are the same in any file format, in the order of ids; and each spell's level."""
    if surrogate.dtype == pl.Boolean or is_dated(surrogate):
        surrogate = surrogate.dt.date() if is_dated(surrogate) else surrogate.cast(pl.Int8)
    values = surrogate.unique()
    if len(values) > MOST_LEVELS:
        raise InputError(
            f"counter_match names {surrogate.name!r}, which has {len(values):,} levels; the limit is {MOST_LEVELS}. "
            "Group its values under [columns]. Two to four levels are usual."
        )
    text = (as_text(values) if values.dtype.is_float() else values.cast(pl.String)).to_list()
    names = sorted(text, key=lambda name: (len(name), name.encode()))
    return names, surrogate.replace_strict(
        values, [names.index(name) for name in text], return_dtype=pl.Int64
    ).to_numpy()


def _draws(cohort: Cohort, risk_sets: GetRiskSets, sampling: Sampling, seeds: Sequence[int]) -> Iterator[Draw]:
    return (draw_counter_matched(cohort, risk_sets(), sampling, seed) for seed in seeds)


SAMPLER = Sampler(_draws, find_in_risk_sets)
