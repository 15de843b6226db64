"""Make pull lists for the laboratory.

A pull list names each person once. Its batches keep sets together, and its order reveals nothing about the people.
"""

import heapq
from hashlib import sha256

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Integers, boundaries, offsets, run_starts, stable_order
from nestedcc.core.compiled import kernel

_GROUPS_IN_A_BATCH = 8


def in_small_groups(sets: pl.DataFrame, is_first_choice: Flags, batch_size: int) -> pl.DataFrame:
    """Partition sets that are whole strata into groups that fit in a batch, with the cases spread evenly.

    Returns:
        Each row's group, as `set_id`, and its `person_id`.
    """
    members = sets.select("set_id", "person_id", "is_case").with_columns(chosen=is_first_choice)
    min_groups = (pl.sum("chosen") / max(batch_size // _GROUPS_IN_A_BATCH, 1)).ceil()
    groups = pl.max_horizontal(pl.sum("is_case"), min_groups, 1).cast(pl.Int64)
    group = pl.struct("set_id", (pl.int_range(pl.len()) % groups).over("set_id").alias("group")).rank("dense")
    return members.select(group.cast(pl.Int64).alias("set_id"), "person_id")


def first_pull_lists(
    sets: pl.DataFrame, is_reserve: Flags | None, seed: int, batch_size: int
) -> dict[str, pl.DataFrame]:
    """Make the pull list of cases and controls and, if there are reserves, the list of those who are only reserves."""
    sets = sets.select("set_id", "person_id")
    if is_reserve is None:
        return {"pull_list": pull_list(sets, seed, batch_size)}
    chosen = sets.filter(~is_reserve)
    main = pull_list(chosen, seed, batch_size)
    # A reserve gets the batch of the case in the first set for which they are a reserve.
    batches = chosen.unique("set_id", keep="first").join(main, "person_id").select("set_id", "batch")
    reserves = sets.join(main, "person_id", how="anti").join(batches, "set_id").sort("set_id")
    return {"pull_list": main, "pull_list_reserves": _shuffled(reserves.unique("person_id", keep="first"), seed)}


def pull_list(members: pl.DataFrame, seed: int, batch_size: int) -> pl.DataFrame:
    """Assign each person to a batch, and shuffle each batch. `members` has the columns set_id and person_id."""
    members = members.unique(["set_id", "person_id"], maintain_order=True).sort("set_id", maintain_order=True)
    ids = members["person_id"].unique(maintain_order=True)
    person = members["person_id"].replace_strict(ids, np.arange(len(ids))).to_numpy(writable=True)
    starts = run_starts(members["set_id"].to_numpy())
    sets_of = (np.cumsum(starts) - 1)[stable_order(person)]
    # Sets are numbered by time, which their batches must not reveal.
    order = np.argsort(_random_keys(seed, "set", members["set_id"].filter(starts)), kind="stable")
    group, scratch = np.full(len(ids), -1), np.full((3, len(order)), -1)
    edges, person_edges = boundaries(starts), offsets(np.bincount(person))
    _group(person, edges, sets_of, person_edges, order, min(batch_size, len(ids)), scratch, group)
    group = np.unique(group, return_inverse=True)[1]
    batch = np.array(_assign_batches(np.bincount(group).tolist(), batch_size))[group] + 1
    return _shuffled(pl.DataFrame({"batch": batch, "person_id": ids}), seed)


def count_split_sets(members: pl.DataFrame, people: pl.DataFrame) -> int:
    """Count the sets whose members are spread over more than one batch of the pull list `people`."""
    batches = members.select("set_id", "person_id").join(people, "person_id")
    return int((batches.group_by("set_id").agg(pl.n_unique("batch"))["batch"] > 1).sum())


@kernel
def _group(
    person: Integers,
    edges: Integers,
    sets_of: Integers,
    person_edges: Integers,
    order: Integers,
    size: int,
    scratch: Integers,
    group: Integers,
) -> None:
    """Assign people to groups that will share a batch, and write each person's group to `group`.

    The members of set s are person[edges[s]:edges[s + 1]]. In the same way, `sets_of` and `person_edges` give each
    person's sets.

    A group begins with a set that has no assigned member yet. While the group has room, it adds the set that has the
    most members in the group, among the sets that have no member in another group. Finally, the unassigned members of
    each remaining set form a separate group.
    """
    first_group, inside, linked = scratch[0], scratch[1], scratch[2]
    for number in range(len(order)):
        chosen = order[number] if first_group[order[number]] < 0 else -1
        load = count = 0
        while chosen >= 0:
            for member in person[edges[chosen] : edges[chosen + 1]]:
                if group[member] < 0:
                    group[member] = number
                    load += 1
                    for other in sets_of[person_edges[member] : person_edges[member + 1]]:
                        if first_group[other] < 0:
                            first_group[other], inside[other], linked[count] = number, 0, other
                            count += 1
                        inside[other] += 1
            chosen = -1
            for other in linked[:count]:
                outside = edges[other + 1] - edges[other] - inside[other]
                if 0 < outside <= size - load and (chosen < 0 or inside[other] > inside[chosen]):
                    chosen = other
    for number in range(len(order)):
        for member in person[edges[order[number]] : edges[order[number] + 1]]:
            if group[member] < 0:
                group[member] = len(order) + number


def _assign_batches(sizes: list[int], limit: int) -> list[int]:
    """Assign each group to a batch of at most `limit` people. A larger group gets a batch to itself.

    The largest groups go first, each to the emptiest batch, so that a batch does not reveal a set by holding only that
    set.
    """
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
    """Sort people by batch and randomly within each batch, and number them in that order."""
    keys = pl.Series(_random_keys(seed, "person", people["person_id"]))
    return people.sort("batch", keys).select(pl.int_range(1, pl.len() + 1).alias("order"), "batch", "person_id")


def _random_keys(seed: int, kind: str, names: pl.Series) -> Integers:
    """Return a random sort key for each name. Like the draw, it comes from SHA-256, so no library can change it."""
    digests = b"".join(sha256(f"{seed}:{kind}:{name}".encode()).digest()[:8] for name in names)
    return np.frombuffer(digests, ">i8").astype(np.int64)
