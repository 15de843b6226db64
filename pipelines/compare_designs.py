"""Show what each design estimates, with the bias and coverage of every estimator in simulated closed cohorts.

    python pipelines/compare_designs.py [COHORTS]

Everyone is followed for one unit of time, and the outcome is common. So the risk ratio, the rate ratio and the
odds ratio are far apart, and which of them a study estimates depends on how its controls were sampled.
"""

import logging
import math
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import nestedcc as ncc

PEOPLE, EXPOSED = 4_000, 0.3
RATE, RATE_RATIO = 0.15, 3.0
# A second outcome, which competes with the first in a copy of the cohort.
OTHER_RATE, OTHER_RATIO = 0.1, 2.0
RISKS = [1 - math.exp(-RATE * ratio) for ratio in (1, RATE_RATIO)]
TRUTH = {
    "risk ratio": RISKS[1] / RISKS[0],
    "rate ratio": RATE_RATIO,
    "odds ratio": RISKS[1] / (1 - RISKS[1]) / (RISKS[0] / (1 - RISKS[0])),
}


def estimators(*names: str) -> dict[str, dict[str, Any]]:
    return {name: {"estimator": name} for name in names}


# Each study has a label, its [sampling] keys, its models, and any changes to [cohort].
STUDIES: list[tuple[str, dict[str, Any], dict[str, dict[str, Any]], dict[str, str]]] = [
    (
        "case-cohort",
        {"design": "case-cohort", "subcohort": 0.2},
        estimators("risk-ratio", "prentice", "self-prentice", "lin-ying"),
        {},
    ),
    (
        "case-cohort, by the surrogate",
        {"design": "case-cohort", "subcohort": 400, "match": "surrogate"},
        estimators("borgan-i", "borgan-ii"),
        {},
    ),
    ("cumulative", {"design": "cumulative", "controls": 1, "match": "site"}, estimators("conditional", "logistic"), {}),
    ("person-time", {"design": "person-time", "controls": 1, "match": "site"}, estimators("logistic"), {}),
    ("counter-matched", {"design": "counter-matched", "counter_match": "surrogate"}, estimators("conditional"), {}),
    (
        "risk-set",
        {"controls": 1},
        {
            "conditional": {"risk": {"from": 0, "times": [1], "profiles": [{"x": 0}, {"x": 1}]}},
            "Firth, profile": {"penalty": "firth", "interval": "profile"},
            **estimators("weighted"),
        },
        {},
    ),
    (
        "risk-set",
        {"controls": 1},
        {"weighted, second outcome": {"estimator": "weighted", "event": "first = 'other'"}},
        {"exit": "first_exit", "event": "first = 'outcome'"},
    ),
]


def closed_cohort(seed: int) -> pl.DataFrame:
    """Simulate a closed cohort with an exposure, a surrogate of it, and two outcomes."""
    random = np.random.default_rng(seed)
    x = random.random(PEOPLE) < EXPOSED
    onset, other = (
        random.exponential(1 / (rate * ratio**x)) for rate, ratio in ((RATE, RATE_RATIO), (OTHER_RATE, OTHER_RATIO))
    )
    first_exit = np.minimum(np.minimum(onset, other), 1)
    return pl.DataFrame(
        {
            "id": np.arange(PEOPLE),
            "x": x.astype(int),
            "surrogate": (x ^ (random.random(PEOPLE) < 0.15)).astype(int),
            "site": random.integers(0, 4, PEOPLE),
            "exit": np.minimum(onset, 1),
            "event": onset < 1,
            "first_exit": first_exit,
            "first": np.select([first_exit == onset, first_exit == other], ["outcome", "other"], "none"),
        }
    )


def analyse(seed: int) -> pl.DataFrame:
    """Run every study on one simulated cohort, and compare each estimate with its true value."""
    with tempfile.TemporaryDirectory() as folder:
        closed_cohort(seed).write_parquet(path := Path(folder, "cohort.parquet"))
        return pl.DataFrame([row for study in STUDIES for row in rows_of(path, seed, *study)])


def rows_of(
    path: Path,
    seed: int,
    design: str,
    sampling: dict[str, Any],
    models: dict[str, dict[str, Any]],
    cohort: dict[str, str],
) -> Iterator[dict[str, Any]]:
    """Run one study, and yield a row for each of its ratios and absolute risks."""
    study = {
        "seed": seed,
        "cohort": {"path": path, "id": "id", "exit": "exit", "event": "event", **cohort},
        "sampling": sampling,
        "models": {name: {"formula": "x", **keys} for name, keys in models.items()},
        "compare": {"cohort": False},
    }
    result = ncc.run(study, threads=1)
    for row in result.estimates.to_dicts():
        truth = OTHER_RATIO if cohort else TRUTH[row["measure"]]
        yield judged(design, row["model"], row["measure"], truth, row["ratio"], row)
    for row, truth in zip([] if result.absolute_risk is None else result.absolute_risk.to_dicts(), RISKS, strict=False):
        yield judged(design, "Langholz-Borgan", f"risk at {row['profile']}", truth, row["risk"], row)


def judged(
    design: str, estimator: str, measure: str, truth: float, estimate: float, row: dict[str, Any]
) -> dict[str, Any]:
    """Return a row with the error of the log estimate, and whether the confidence interval covers the true value."""
    names = {"design": design, "estimator": estimator, "estimates": measure, "truth": truth}
    return names | {"error": math.log(estimate / truth), "covers": row["lower"] <= truth <= row["upper"]}


def summarise(rows: pl.DataFrame) -> pl.DataFrame:
    """Compute each estimator's bias and coverage, with their Monte Carlo errors.

    The bias is the mean error of the log estimate. The Monte Carlo error of the coverage assumes a coverage of 95%.
    """
    error = pl.col("error")
    return rows.group_by("design", "estimator", "estimates", "truth", maintain_order=True).agg(
        mean=pl.first("truth") * error.mean().exp(),
        bias=error.mean(),
        bias_error=error.std() / pl.len().sqrt(),
        coverage=pl.mean("covers"),
        coverage_error=(0.95 * 0.05 / pl.len()).sqrt(),
    )


def failures(table: pl.DataFrame) -> pl.DataFrame:
    """Return the rows whose bias or coverage is more than 3.3 Monte Carlo errors from its expected value.

    Random error alone gives such a result once in a thousand times.
    """
    is_biased = pl.col("bias").abs() > 3.3 * pl.col("bias_error")
    return table.filter(is_biased | ((pl.col("coverage") - 0.95).abs() > 3.3 * pl.col("coverage_error")))


def without_warnings() -> None:
    logging.getLogger("nestedcc").setLevel(logging.ERROR)


if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=without_warnings) as pool:
        table = summarise(pl.concat(pool.map(analyse, range(int(sys.argv[1]) if len(sys.argv) > 1 else 500))))
    options: dict[str, Any] = {"tbl_rows": -1, "tbl_cols": -1, "tbl_width_chars": 200, "fmt_str_lengths": 50}
    with pl.Config(
        **options,
        tbl_formatting="ASCII_MARKDOWN",
        tbl_hide_dataframe_shape=True,
        tbl_hide_column_data_types=True,
        float_precision=3,
    ):
        print(table.drop("coverage_error"))
    print(
        f"More than 3.3 Monte Carlo errors from the expected value: {', '.join(failures(table)['estimator']) or 'none'}"
    )
    sys.exit(len(failures(table)) > 0)
