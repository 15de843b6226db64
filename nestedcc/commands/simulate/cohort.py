"""Simulate the benchmark cohort, at any size, with known true effects."""

import numpy as np
import polars as pl

from nestedcc.commands.simulate.writing import YEAR, Simulation, new_year
from nestedcc.core.arrays import Integers

# Log rate ratios. x1 to x5 are 0/1, and x6 to x10 are standard normal.
TRUE_COEFFICIENTS = {f"x{k}": coef for k, coef in enumerate([0.7, 0.4, -0.3, 0.2, 0.0, 0.3, -0.2, 0.1, 0.05, 0.0], 1)}
_PREVALENCES = (0.3, 0.1, 0.5, 0.2, 0.4)
# Together these give a mean follow-up of about 8 years, and make about 1% of people cases.
_CENSORING_RATE = 1 / (12.5 * YEAR)
_BASELINE_RATE = 1 / (1490 * YEAR)

_TRUE_EFFECTS = "\n".join(f"#   {name} {coef:g}" for name, coef in TRUE_COEFFICIENTS.items())
_STUDY = f"""\
# A synthetic cohort of {{people:,}} people. The true log rate ratios are:
{_TRUE_EFFECTS}
name = "simulated"
seed = {{seed}}

[cohort]
path = "people.parquet"
id = "pid"
entry = "entry"
exit = "exit"
event = "event"
birth = "dob"

[sampling]
controls = 5
match = ["sex", "region"]

[models.adjusted]
formula = "{" + ".join(TRUE_COEFFICIENTS)}"
"""


def _simulate_cohort(ids: Integers, random: np.random.Generator) -> list[pl.DataFrame]:
    """Simulate one batch of people, with exponential times to the outcome and to censoring."""
    size = len(ids)
    dob = random.integers(new_year(1930), new_year(1980), size)
    entry = random.integers(new_year(2000), new_year(2015), size)
    is_male, region = random.random(size) < 0.5, random.integers(1, 11, size, np.int8)
    values = [
        *((random.random(size) < prevalence).astype(np.int8) for prevalence in _PREVALENCES),
        *random.standard_normal((len(TRUE_COEFFICIENTS) - len(_PREVALENCES), size)),
    ]
    covariates = dict(zip(TRUE_COEFFICIENTS, values, strict=True))

    predictor = 0.3 * is_male + 0.04 * region + sum(coef * covariates[name] for name, coef in TRUE_COEFFICIENTS.items())
    outcome = entry + np.floor(random.exponential(size=size) / (_BASELINE_RATE * np.exp(predictor))) + 1
    censored = np.minimum(entry + np.floor(random.exponential(1 / _CENSORING_RATE, size)) + 1, new_year(2022) - 1)
    people = {
        "pid": ids,
        "dob": dob,
        "entry": entry,
        "exit": np.minimum(outcome, censored),
        "event": (outcome <= censored).astype(np.int8),
        "sex": pl.Series(["F", "M"]).gather(is_male.astype(np.uint32)),
        "region": region,
    }
    return [pl.DataFrame(people | covariates).with_columns(pl.col("dob", "entry", "exit").cast(pl.Int32).cast(pl.Date))]


COHORT = Simulation(["people"], _simulate_cohort, batch_size=250_000, study=_STUDY)
