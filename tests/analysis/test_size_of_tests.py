"""Each test rejects a true null hypothesis 5% of the time, and rejects a false one far more often."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom

import nestedcc as ncc

PEOPLE = 2500
SAMPLING = {
    "conditional": ({"controls": 2, "match": "sex"}, {}),
    "weighted": ({"controls": 2}, {"estimator": "weighted"}),
    "counter-matched": ({"design": "counter-matched", "counter_match": "sex", "per_level": 2}, {}),
    "case-cohort": ({"design": "case-cohort", "subcohort": 0.4}, {"estimator": "lin-ying"}),
    "person-time": ({"design": "person-time", "controls": 2}, {}),
}


def p_values(folder, seed, name, effect=0.0):
    """x has a log-linear effect that is the same for everyone and at all times, and noise has none.

    With an `effect`, none of that is true.
    """
    random, (sampling, keys) = np.random.default_rng(seed), SAMPLING[name]
    x, noise, sex = random.uniform(-1.7, 1.7, PEOPLE), random.normal(size=PEOPLE), random.integers(0, 2, PEOPLE)
    rate = 0.2 * np.exp(0.4 * x + 0.3 * sex + effect * (noise / 2 + x * (sex - 0.5) + (x**2 - 1) / 2))
    time = (random.exponential(1, PEOPLE) / rate) ** np.exp(effect * x / 3)
    kind = (random.logistic(size=PEOPLE) < effect * x) * 1
    people = {"id": range(PEOPLE), "exit": time.clip(max=1), "event": time < 1, "x": x, "noise": noise, "sex": sex}
    pl.DataFrame(people | {"kind": kind}).write_parquet(folder / "cohort.parquet")
    subtypes = {"subtypes": "kind"} if name in ("conditional", "counter-matched") else {}
    models = {
        "linear": {"formula": "x + sex", "exposure": "x", "subgroups": "sex"} | subtypes | keys,
        "spline": {"formula": "spline(x, 3) + sex", "exposure": "x"} | keys,
        "noise": {"formula": "quantile(noise, 4) + x + sex", "exposure": "noise"} | keys,
    }
    cohort = {"path": folder / "cohort.parquet", "id": "id", "exit": "exit", "event": "event"}
    study = {"seed": seed, "cohort": cohort, "sampling": sampling, "models": models, "compare": {"cohort": False}}
    tests = ncc.run(study, threads=1).tests
    of_spline = (pl.col("model") == "spline") == (pl.col("test") == "nonlinearity")
    return tests.filter(of_spline & ((pl.col("model") != "noise") | (pl.col("test") != "proportional hazards")))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLING)
def test_size(tmp_path, name):
    cohorts = 300
    tests = pl.concat(p_values(tmp_path, seed, name) for seed in range(cohorts))
    assert not tests["p_value"].has_nulls()
    for level in (0.05, 0.5):
        rejected = dict(tests.group_by("test").agg((pl.col("p_value") < level).sum()).rows())
        low, high = binom.interval(0.999, cohorts, level)
        assert {test: count for test, count in rejected.items() if not low <= count <= high} == {}


@pytest.mark.parametrize("name", ["conditional", "weighted"])
def test_power(tmp_path, name):
    tests = p_values(tmp_path, 1, name, effect=1.0)
    assert (len(tests), tests["p_value"].max() < 0.01) == (6 - (name == "weighted"), True)
