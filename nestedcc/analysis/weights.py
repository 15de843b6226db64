"""Controls freed from their sets: their weights, and the second outcome that they can then serve."""

from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.analysis.population import Population
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Flags, Floats, run_starts
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.models.inclusion import probabilities_of_being_drawn
from nestedcc.sampling.draw import Draw

_MOST_IDS_SHOWN = 5


def inclusion_probabilities(population: Population, draw: Draw) -> Floats:
    """For each person, and the same for any seed. A case is always included."""
    leads = run_starts(draw.set_id)
    chances = probabilities_of_being_drawn(population.risk_sets, draw.members[leads], draw.shares()[leads])
    chances[population.cohort.spells.person[draw.members[draw.rank == 0]]] = 1
    return chances


def with_inclusion_weights(population: Population, draw: Draw, chances: Floats) -> Draw:
    """A member's weight is one over its chance, and a reserve has none."""
    person = population.cohort.spells.person[draw.members]
    return replace(
        draw, weight=np.divide(1, chances[person], out=np.full(len(person), np.nan), where=draw.is_first_choice)
    )


def for_other_event(cohort: Cohort, event: pl.Series) -> Spells:
    """The cohort's spells, with those as cases whose follow-up lasts to an exit that is marked by `event`."""
    assert cohort.exit is not None
    spells = cohort.spells
    if empty := int(np.count_nonzero(event.is_null().to_numpy()[spells.row])):
        warn("missing_event", rows=empty)
    is_case = event.fill_null(False).to_numpy()[spells.row] & (spells.stop == cohort.exit[spells.row])
    is_case &= np.isfinite(spells.stop)
    if not is_case.any():
        raise InputError("No one has this model's event during follow-up. Check event, and the rules of time.")
    first = np.full(int(spells.person[-1]) + 1, np.inf)
    np.minimum.at(first, spells.person[is_case], spells.stop[is_case])
    # Like the study's own outcome, the first one ends follow-up.
    return replace(spells, is_case=is_case).take(np.flatnonzero(spells.stop <= first[spells.person]))


def check_measured(measured: pl.DataFrame, has_row: Flags, spells: Spells, outside: Flags, ids: pl.Series) -> None:
    """A second outcome's cases all have weight 1, so all must have been requested, and not just those in the sets.

    The first two go with `spells`, as does `outside`, which marks the people who are in no set.
    """
    is_empty = measured[:, 1:].select(pl.any_horizontal(pl.all().is_null())).to_series().to_numpy()
    others = spells.is_case & outside
    # A few assays fail. If most have, the file just lists the whole cohort.
    lacking = others & (is_empty if 2 * np.count_nonzero(others & is_empty) > np.count_nonzero(others) else ~has_row)
    if lacking.any():
        people = ids.gather(spells.row[lacking])
        raise InputError(
            f"event needs measurements for all of its cases, and lacks them for {len(people):,} of "
            f"{np.count_nonzero(spells.is_case):,}, such as {', '.join(map(str, people.head(_MOST_IDS_SHOWN)))}. "
            "Have them measured: with this model in the study, nestedcc sample puts them on the pull list."
        )
