"""Measure the time that the audit adds to the benchmark study, and how it grows with the size of the cohort.

    python benchmarks/audit_cost.py [--pairs 15]

docs/performance.md describes the method.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import simulate, warm

import nestedcc as ncc
from nestedcc.auditing.audit import audit
from nestedcc.commands.audit import AuditedStudy
from nestedcc.pipeline.audit import audit_sample

# There is no option that turns the audit off, so this script replaces it with a stub.
WITHOUT = """
from contextlib import nullcontext
from types import SimpleNamespace
from nestedcc.cli import main
from nestedcc.cli import running
execute = running._execute
def unaudited(*arguments, **options):
    from nestedcc.pipeline.in_memory import InMemoryBackend
    passed = SimpleNamespace(ok=True, as_json=lambda: {"ok": True, "findings": [], "notes": []})
    passed.downgrade_fairness = lambda _: passed
    InMemoryBackend.prepare_audit = lambda *_: nullcontext()
    InMemoryBackend.start_audit = lambda *_: lambda: passed
    execute(*arguments, **options)
running._execute = unaudited
main.program()
"""
WITH = "from nestedcc.cli import main; main.program()"


def seconds_of(script: str, study: Path) -> float:
    """Run the study in a new process that starts with this script, and return the seconds taken."""
    command = [
        sys.executable,
        "-c",
        script,
        "run",
        str(study),
        "--out",
        str(study.with_suffix("")),
        "--no-report",
        "--quiet",
    ]
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def added(study: Path, pairs: int) -> None:
    """Print the study's time with and without the audit.

    The two kinds of run alternate, because the speed of a shared machine drifts.
    """
    times = [(seconds_of(WITHOUT, study), seconds_of(WITH, study)) for _ in range(1 + pairs)][1:]
    without, audited = (statistics.median(column) for column in zip(*times, strict=True))
    share = statistics.median(second / first for first, second in times) - 1
    print(
        f"The study takes {without:.2f} s without its audit and {audited:.2f} s with it. "
        f"The median time that the audit adds is {share:.0%}.\n"
    )


def alone(study: Path) -> float:
    """Return the median seconds of a full audit of the study's sets, without the rest of the run."""
    opened = AuditedStudy(ncc.Study.read(study))
    sample = audit_sample(opened.inputs, ncc.run(study).sets, dated=True)
    return warm(lambda: audit(opened.evidence, sample, full=True))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", type=int, default=15)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        studies = {people: simulate(Path(scratch, str(people)), people) for people in (250_000, 1_000_000, 4_000_000)}
        added(studies[1_000_000], arguments.pairs)
        print("| people | seconds for the audit alone | seconds per million people |\n| --- | --- | --- |")
        for people, study in studies.items():
            print(f"| {people:,} | {(seconds := alone(study)):.2f} | {seconds / people * 1e6:.2f} |", flush=True)
