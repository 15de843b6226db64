"""Merge a person's overlapping spells, for overlaps = "merge".

Each spell is made to start where the person's earlier spells end. The spells are then adjacent, which is the same as
one long spell, and each keeps its own exit and the event that is recorded there.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.cohort.extract import Extract
from nestedcc.cohort.people import People
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError, counted


def covered_until(people: People, extract: Extract, entry: Floats, exit: Floats, kept: Flags) -> Floats:
    """For each row, return the latest exit of its person's earlier spells, or minus infinity for a first spell.

    Raises:
        InputError: If two spells overlap, but differ in a value that the study uses.
    """
    earlier, later = people.consecutive_pairs(entry, exit, kept & (entry <= exit))
    until = np.full(len(entry), -np.inf)
    until[later] = people.latest_so_far(exit, earlier)
    is_covered = exit[later] <= until[later]
    overlaps = (entry[later] < until[later]) | (entry[earlier] == exit[later])
    rows, previous = people.row[later], people.row[earlier]

    def differs(column: pl.Series) -> Flags:
        return column.gather(rows).ne_missing(column.gather(previous)).to_numpy()

    conflicts = {repr(name): overlaps & differs(extract.frame[name]) for name in extract.values}
    if extract.event is not None:
        conflicts["whether the event is missing"] = overlaps & differs(extract.event.is_null())
    for key, event in extract.other_events.items():
        # A second outcome is dated by its row's exit, so it would be lost with a spell that lies within another.
        has_event = event.fill_null(False)
        is_repeat = ~differs(has_event) & (exit[later] == exit[earlier])
        conflicts[key] = is_covered & has_event.gather(rows).to_numpy() & ~is_repeat
    for what, conflict in conflicts.items():
        if conflict.any():
            raise _conflict_error(people, later[conflict], what)
    return until


def merged_spell_of(people: People, entries: Sequence[Floats], exit: Floats, kept: Flags) -> Integers:
    """Number the merged spells, and return the number of each row's. A row that is not `kept` is a spell by itself.

    An entry column that is the same in all of a person's rows, such as the 40th birthday, does not date a row.
    """
    begins = np.full(len(exit), -np.inf)
    for column in entries:
        varies = people.earliest(column, kept) < -people.earliest(-column, kept)
        begins = np.where(varies, np.fmax(begins, column), begins)
    earlier, later = people.consecutive_pairs(begins, exit, kept)
    is_joined = begins[later] < people.latest_so_far(exit, earlier)
    earlier, later = earlier[is_joined], later[is_joined]
    spell, starts_chain = np.arange(len(exit)), earlier != np.append(-1, later[:-1])
    spell[later] = earlier[starts_chain][np.cumsum(starts_chain) - 1]
    return spell


def earliest_in(spell: Integers, times: Floats) -> Floats:
    """For each row, return the earliest of these times in its merged spell."""
    first = times.copy()
    np.fmin.at(first, spell, times)
    return first[spell]


def _conflict_error(people: People, rows: Integers, what: str) -> InputError:
    count = counted(len(np.unique(people.person[rows])), "person", "people")
    return InputError(
        f"Two spells of {people.name(int(rows[0]))} overlap, but cannot be merged, because they differ in {what} "
        f"({count} in all). Give them the same value, or end each spell no later than the next begins."
    )
