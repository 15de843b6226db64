"""Compute inverse probability weights, which break the matching of a risk-set sample."""

from dataclasses import replace

import numpy as np

from nestedcc.analysis.population import Population
from nestedcc.core.arrays import Floats, run_starts
from nestedcc.models.inclusion import probabilities_of_being_drawn
from nestedcc.sampling.draw import Draw


def inclusion_probabilities(population: Population, draw: Draw) -> Floats:
    """Compute each person's probability of being in the sample. It is 1 for a case, and does not depend on the seed."""
    starts = run_starts(draw.set_id)
    inclusion = probabilities_of_being_drawn(population.risk_sets, draw.members[starts], draw.shares()[starts])
    inclusion[population.cohort.spells.person[draw.members[draw.rank == 0]]] = 1
    return inclusion


def with_inclusion_weights(population: Population, draw: Draw, probabilities: Floats) -> Draw:
    """Return the draw with each member weighted by 1 / (inclusion probability). A reserve gets no weight."""
    person = population.cohort.spells.person[draw.members]
    weight = np.divide(1, probabilities[person], out=np.full(len(person), np.nan), where=draw.is_first_choice)
    return replace(draw, weight=weight)
