"""Lists for the laboratory: each person once, in batches that keep sets together, in an order that tells nothing."""

import heapq
from collections import deque
from collections.abc import Iterator
from hashlib import sha256

import numpy as np
import polars as pl

from nestedcc.arrays import Flags, Integers


def first_pull_lists(
    sets: pl.DataFrame, is_reserve: Flags | None, seed: int, batch_size: int
) -> dict[str, pl.DataFrame]:
    """The list of cases and controls and, if there are reserves, the list of those who are nothing else."""
    sets = sets.select("set_id", "person_id")
    if is_reserve is None:
        return {"pull_list": pull_list(sets, seed, batch_size)}
    chosen = sets.filter(~is_reserve)
    main = pull_list(chosen, seed, batch_size)
    # A reserve goes with the case of the first set that they wait for.
    batches = chosen.unique("set_id", keep="first").join(main, "person_id").select("set_id", "batch")
    reserves = sets.join(main, "person_id", how="anti").join(batches, "set_id").sort("set_id")
    return {"pull_list": main, "pull_list_reserves": _shuffled(reserves.unique("person_id", keep="first"), seed)}


def pull_list(members: pl.DataFrame, seed: int, batch_size: int) -> pl.DataFrame:
    """`members` has set_id and person_id, in order of set."""
    ids = members["person_id"].unique(maintain_order=True)
    person = members["person_id"].replace_strict(ids, np.arange(len(ids)))
    sets = pl.DataFrame({"set_id": members["set_id"], "person": person}).group_by("set_id", maintain_order=True).all()
    # Sets are numbered by time, which their batches must not reveal.
    order = np.argsort(_lots(seed, "set", sets["set_id"]), kind="stable")
    groups = list(_groups(sets["person"].gather(order).to_list(), len(ids), batch_size))
    batch = np.empty(len(ids), np.int64)
    for group, number in zip(groups, _deal([len(group) for group in groups], batch_size), strict=True):
        batch[group] = number + 1
    return _shuffled(pl.DataFrame({"batch": batch, "person_id": ids}), seed)


def _groups(sets: list[list[int]], people: int, size: int) -> Iterator[list[int]]:
    """People who share a batch: sets that are chained by reuse, cut between sets where they exceed `size`."""
    sets_of: list[list[int]] = [[] for _ in range(people)]
    for number, members in enumerate(sets):
        for person in members:
            sets_of[person].append(number)
    met, placed = [False] * len(sets), [False] * people
    for first in range(len(sets)):
        if met[first]:
            continue
        met[first] = True
        waiting = deque([first])
        group: list[int] = []
        while waiting:
            new = [person for person in sets[waiting.popleft()] if not placed[person]]
            if group and new and len(group) + len(new) > size:
                yield group
                group = []
            group += new
            for person in new:
                placed[person] = True
                waiting += [number for number in sets_of[person] if not met[number]]
                for number in sets_of[person]:
                    met[number] = True
        yield group


def _deal(sizes: list[int], limit: int) -> list[int]:
    """Each group's batch. The largest go first, each to the emptiest, so that no batch is one telltale set."""
    by_size = sorted(range(len(sizes)), key=lambda group: -sizes[group])
    count = -(-sum(min(size, limit) for size in sizes) // limit)
    while True:
        loads, batches = [(0, number) for number in range(count)], [0] * len(sizes)
        for group in by_size:
            load, batches[group] = loads[0]
            if load and load + sizes[group] > limit:
                break
            heapq.heapreplace(loads, (load + sizes[group], batches[group]))
        else:
            return batches
        count += 1 + count // 50


def _shuffled(people: pl.DataFrame, seed: int) -> pl.DataFrame:
    lots = pl.Series(_lots(seed, "person", people["person_id"]))
    return people.sort("batch", lots).select(pl.int_range(1, pl.len() + 1).alias("order"), "batch", "person_id")


def _lots(seed: int, kind: str, names: pl.Series) -> Integers:
    """A random number for each, which like the draw is the same under any library."""
    digests = b"".join(sha256(f"{seed}:{kind}:{name}".encode()).digest()[:8] for name in names)
    return np.frombuffer(digests, ">i8").astype(np.int64)
