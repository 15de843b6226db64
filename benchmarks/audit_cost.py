"""What does the audit add to the benchmark study, and how does that grow with the cohort?

    python benchmarks/audit_cost.py [--pairs 15]

docs/performance.md gives the method.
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
from nestedcc.pipeline.audit import own_sample

# No user can turn the audit off, so this process has it cut out.
WITHOUT = """
from contextlib import nullcontext
from types import SimpleNamespace
from nestedcc.cli import main
from nestedcc.cli import running
execute = running._execute
def unaudited(*arguments, **options):
    from nestedcc.pipeline.in_memory import InMemoryBackend
    passed = SimpleNamespace(ok=True, as_json=lambda: {"ok": True, "findings": [], "notes": []})
    passed.excusing_chance = lambda _: passed
    InMemoryBackend.prepare_audit = lambda *_: nullcontext()
    InMemoryBackend.start_audit = lambda *_: lambda: passed
    execute(*arguments, **options)
running._execute = unaudited
main.program()
"""
WITH = "from nestedcc.cli import main; main.program()"


def seconds_of(script: str, study: Path) -> float:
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
    """In alternation, since a shared machine's speed drifts."""
    times = [(seconds_of(WITHOUT, study), seconds_of(WITH, study)) for _ in range(1 + pairs)][1:]
    without, audited = (statistics.median(column) for column in zip(*times, strict=True))
    share = statistics.median(second / first for first, second in times) - 1
    print(
        f"The study takes {without:.2f} s without its audit and {audited:.2f} s with it. "
        f"In the median pair, the audit adds {share:.0%}; the goal is at most 25%.\n"
    )


def alone(study: Path) -> float:
    opened = AuditedStudy(ncc.Study.read(study))
    sample = own_sample(opened.inputs, ncc.run(study).sets, dated=True)
    return warm(lambda: audit(opened.evidence, sample, full=True))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", type=int, default=15)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        studies = {people: simulate(Path(scratch, str(people)), people) for people in (250_000, 1_000_000, 4_000_000)}
        added(studies[1_000_000], arguments.pairs)
        print("| people | the audit alone, seconds | for each million |\n| --- | --- | --- |")
        for people, study in studies.items():
            print(f"| {people:,} | {(seconds := alone(study)):.2f} | {seconds / people * 1e6:.2f} |", flush=True)
