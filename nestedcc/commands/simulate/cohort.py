"""The benchmark cohort: synthetic people, at any size, with known true effects."""

import numpy as np
import polars as pl

from nestedcc.commands.simulate.writing import YEAR, Simulation, new_year
from nestedcc.core.arrays import Integers

# Log rate ratios. x1 to x5 are 0/1, and x6 to x10 standard normal.
TRUE_COEFFICIENTS = dict(
    zip([f"x{k}" for k in range(1, 11)], [0.7, 0.4, -0.3, 0.2, 0.0, 0.3, -0.2, 0.1, 0.05, 0.0], strict=True)
)
_PREVALENCES = (0.3, 0.1, 0.5, 0.2, 0.4)
# Together these give a mean follow-up of about 8 years, and make about 1% of people cases.
_LEAVING_RATE = 1 / (12.5 * YEAR)
_BASELINE_RATE = 1 / (1490 * YEAR)

_TRUTH = "\n".join(f"#   {name} {coef:g}" for name, coef in TRUE_COEFFICIENTS.items())
_STUDY = f"""\
# A synthetic cohort of {{people:,}} people. The true log rate ratios are:
{_TRUTH}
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


def _people(ids: Integers, random: np.random.Generator) -> pl.DataFrame:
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
    leaving = np.minimum(entry + np.floor(random.exponential(1 / _LEAVING_RATE, size)) + 1, new_year(2022) - 1)
    return pl.DataFrame(
        {
            "pid": ids,
            "dob": dob,
            "entry": entry,
            "exit": np.minimum(outcome, leaving),
            "event": (outcome <= leaving).astype(np.int8),
            "sex": pl.Series(["F", "M"]).gather(is_male.astype(np.uint32)),
            "region": region,
            **covariates,
        }
    ).with_columns(pl.col("dob", "entry", "exit").cast(pl.Int32).cast(pl.Date))


COHORT = Simulation(["people"], lambda ids, random: [_people(ids, random)], batch=250_000, study=_STUDY)
