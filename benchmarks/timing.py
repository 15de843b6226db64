"""How the benchmarks time a call and a whole process."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

COMMAND = [sys.executable, "-m", "nestedcc"]
OUR_REPEATS, PEER_REPEATS = 5, 3
# A child's peak memory starts at its parent's, so a small go-between starts the process that is measured.
GO_BETWEEN = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def warm(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds after one untimed call, and the result."""
    result, seconds = work(), []
    for _ in range(OUR_REPEATS):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def measured(*command: str) -> tuple[float, float]:
    """Seconds and megabytes."""
    seconds, peak = map(float, subprocess.check_output([sys.executable, "-c", GO_BETWEEN, *command]).split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_command(study: Path, *options: str) -> list[str]:
    return [*COMMAND, "run", str(study), "--out", str(study.with_suffix("")), "--no-report", "--quiet", *options]


def one_process(study: Path, *options: str) -> tuple[float, float]:
    return measured(*run_command(study, *options))


def manifest_of(study: Path) -> dict[str, Any]:
    """That of its latest process."""
    return dict(json.loads((study.with_suffix("") / "manifest.json").read_bytes()))


def in_turns(commands: Mapping[str, Sequence[str]], rounds: int) -> dict[str, tuple[float, float]]:
    """The median seconds and megabytes of each. A shared machine's speed drifts, so none has its repeats together."""
    found = [{name: measured(*command) for name, command in commands.items()} for _ in range(rounds)]
    return {
        name: (statistics.median(own[name][0] for own in found), statistics.median(own[name][1] for own in found))
        for name in commands
    }


def whole_process(study: Path, repeats: int = OUR_REPEATS) -> tuple[float, float]:
    """The median seconds and the greatest megabytes, after one unmeasured run."""
    seconds, peaks = zip(*[one_process(study) for _ in range(1 + repeats)][1:], strict=True)
    return statistics.median(seconds), max(peaks)


def simulate(folder: Path, people: int, *options: str) -> Path:
    """A study that is already there is used again."""
    if (folder / "study.toml").exists():
        return folder / "study.toml"
    command = [*COMMAND, "simulate", "--people", str(people), "--out", str(folder), "--quiet", *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder / "study.toml"
