"""Time each design, weighted Cox regression and person-time at several sizes, and compare 100 draws with one run.

    python benchmarks/growth.py

docs/performance.md describes the method.
"""

import logging
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from timing import COMMAND, simulate, warm, whole_process

import nestedcc as ncc

SIZES = (250_000, 1_000_000, 2_000_000)
FOLLOW_UP: dict[str, Any] = {"entry": "entry", "exit": "exit", "event": "event"}
# The keys that each design changes in the benchmark study's [sampling] and in its model.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "risk-set, conditional": ({}, {}),
    "risk-set, weighted": ({}, {"estimator": "weighted"}),
    "counter-matched": ({"design": "counter-matched", "controls": None, "counter_match": "x1", "per_level": 3}, {}),
    "case-cohort, Borgan II": ({"design": "case-cohort", "controls": None, "subcohort": 0.05}, {}),
    "person-time": ({"design": "person-time"}, {}),
    "cumulative, logistic": ({"design": "cumulative"}, {"estimator": "logistic"}),
}


def work_on(path: Path) -> dict[str, Callable[[], Any]]:
    """Return the calls to time on this study's cohort, keyed by their labels in the table."""
    study, work = ncc.Study.read(path).model_dump(), dict[str, Callable[[], Any]]()
    ((name, model),) = study["models"].items()
    for design, (sampling, keys) in DESIGNS.items():
        with chdir(path.parent):
            own = ncc.Study(**study | {"sampling": study["sampling"] | sampling, "models": {name: model | keys}})
        work[f"a run: {design}"] = partial(ncc.run, own)
    people = pl.read_parquet(path.with_name("people.parquet")).with_columns(w=1 + pl.col("pid") % 3 / 2)
    work["`cox` with weights and a cluster"] = partial(
        ncc.cox, people, model["formula"], weights="w", cluster="pid", strata=["sex", "region"], **FOLLOW_UP
    )
    work["`person_time` by sex and single years"] = partial(
        ncc.tables.person_time, people, birth="dob", age=range(101), period=range(2000, 2023), by="sex", **FOLLOW_UP
    )
    return work


def replicating(study: Path) -> tuple[float, float]:
    """Return the median seconds of one run, and of `replicate` with 100 draws."""
    command = [*COMMAND, "replicate", str(study), "--controls", "1,2,5", "--out", str(study.with_suffix("")), "--quiet"]
    pairs = []
    for _ in range(3):
        one, began = whole_process(study, 1)[0], time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        pairs.append((one, time.perf_counter() - began))
    return statistics.median(own[0] for own in pairs), statistics.median(own[1] for own in pairs)


if __name__ == "__main__":
    logging.getLogger("nestedcc").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        studies = {people: simulate(Path(scratch, str(people)), people) for people in SIZES}
        seconds = [{name: warm(own)[0] for name, own in work_on(study).items()} for study in studies.values()]
        print(f"| seconds per million people, in a cohort of | {' | '.join(f'{people:,}' for people in SIZES)} |")
        print("| --- " * (1 + len(SIZES)) + "|")
        for name in seconds[0]:
            figures = (f"{own[name] / people * 1e6:.2f}" for own, people in zip(seconds, SIZES, strict=True))
            print(f"| {name} | {' | '.join(figures)} |", flush=True)
        print("\n| study | seconds for one run | seconds for 100 draws | ratio |\n| --- | --- | --- | --- |")
        registry = simulate(Path(scratch, "registry"), 200_000, "--registry")
        for name, study in {"a million people": studies[1_000_000], "a registry of 200,000": registry}.items():
            one, hundred = replicating(study)
            print(f"| {name} | {one:.2f} | {hundred:.1f} | {hundred / one:.1f} |", flush=True)
