"""Functions that the benchmarks use to time a call or a whole process."""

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
# A child's peak memory starts at its parent's, so a small intermediate process starts the one that is measured.
GO_BETWEEN = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def warm(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the median seconds of a call, after one untimed call, and the call's result."""
    result, seconds = work(), []
    for _ in range(OUR_REPEATS):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def measured(*command: str) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak memory in megabytes."""
    seconds, peak = map(float, subprocess.check_output([sys.executable, "-c", GO_BETWEEN, *command]).split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_command(study: Path, *options: str) -> list[str]:
    """Return the command line that runs the study without a report."""
    return [*COMMAND, "run", str(study), "--out", str(study.with_suffix("")), "--no-report", "--quiet", *options]


def one_process(study: Path, *options: str) -> tuple[float, float]:
    """Run the study once in a new process, and return its seconds and peak megabytes."""
    return measured(*run_command(study, *options))


def manifest_of(study: Path) -> dict[str, Any]:
    """Read the manifest of the study's latest run."""
    return dict(json.loads((study.with_suffix("") / "manifest.json").read_bytes()))


def in_turns(commands: Mapping[str, Sequence[str]], rounds: int) -> dict[str, tuple[float, float]]:
    """Return the median seconds and megabytes of each command.

    The commands alternate, because the speed of a shared machine drifts.
    """
    found = [{name: measured(*command) for name, command in commands.items()} for _ in range(rounds)]
    return {
        name: (statistics.median(own[name][0] for own in found), statistics.median(own[name][1] for own in found))
        for name in commands
    }


def whole_process(study: Path, repeats: int = OUR_REPEATS) -> tuple[float, float]:
    """Return the study's median seconds and highest peak megabytes, after one unmeasured run."""
    seconds, peaks = zip(*[one_process(study) for _ in range(1 + repeats)][1:], strict=True)
    return statistics.median(seconds), max(peaks)


def simulate(folder: Path, people: int, *options: str) -> Path:
    """Simulate a cohort in the folder, unless one is already there, and return its study file."""
    if (folder / "study.toml").exists():
        return folder / "study.toml"
    command = [*COMMAND, "simulate", "--people", str(people), "--out", str(folder), "--quiet", *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder / "study.toml"
