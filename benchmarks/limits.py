"""Is a limit on memory kept, for awkward studies and for a nation? And what do shards and Spark cost?

    python benchmarks/limits.py [--data DIR] [PART ...]

The parts are shapes, spark and nation. The last is run only if named: it takes 40 minutes, 16 GB and 30 GB of disk.
"""

import argparse
import re
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import polars as pl
from timing import COMMAND, manifest_of, measured, one_process, run_command, simulate

from nestedcc.core.memory import MB, as_bytes


def awkward_studies(data: Path) -> dict[str, Path]:
    plain, registry = simulate(data / "1000000", 10**6), simulate(data / "registry1000000", 10**6, "--registry")
    people, text, pid = pl.scan_parquet(plain.with_name("people.parquet")), plain.read_text("utf-8"), pl.col("pid")
    tables = {
        "wide.csv": people.with_columns(**{f"q{k}": pl.format("some text {}", pid) for k in range(40)}),
        "notes.parquet": people.with_columns(note=pl.format("{}{}", pl.lit("a few words " * 40), pid)),
        "long_ids.parquet": people.with_columns(pid=pl.format("{}{}{}", *map(pid.hash, range(3)))),
        "common.parquet": people.with_columns(event=(pid % 7 == 0).cast(pl.Int8)),
    }
    for name, table in tables.items():
        (table.sink_csv if name.endswith("csv") else table.sink_parquet)(plain.with_name(name))
    wide, notes, long_ids, common = (text.replace("people.parquet", name) for name in tables)
    texts = {
        "the benchmark study": (plain, text),
        "a caliper, in one stratum": (plain, re.sub("match = .*", 'caliper = { dob = "1y" }', text)),
        "a factor of 40 levels": (plain, text.replace("x1 +", "factor(g) +") + '[columns]\ng = "pid % 40"'),
        "three splines of nine terms": (plain, re.sub(r"\b(x[678]) \+", r"spline(\1, 9) +", text)),
        "one in seven a case": (plain, common),
        "ids of 60 characters": (plain, long_ids),
        "notes of 500 characters": (plain, notes.replace("x1 +", "odd +") + '[columns]\nodd = "length(note) % 2"'),
        "a CSV of 57 columns": (plain, wide),
        "Samuelsen's weights": (plain, text + 'estimator = "weighted"'),
        "the registry study": (registry, registry.read_text("utf-8")),
        "every record in three exposures": (registry, re.sub(r'codes = \["[CAM].*', "", registry.read_text("utf-8"))),
    }
    files = {name: beside.with_name(f"awkward{k}.toml") for k, (name, (beside, _)) in enumerate(texts.items())}
    for name, file in files.items():
        file.write_text(texts[name][1], encoding="utf-8")
    return files


def limit_asked_for(study: Path) -> int:
    """Where a user ends who starts far too low, and does what each refusal says."""
    limit = "100MB"
    while found := re.search(
        r"Raise --memory to (\S+B)",
        subprocess.run(run_command(study, "--memory", limit), capture_output=True, text=True).stderr,
    ):
        limit = found[1]
    return as_bytes(limit) or 0


def shapes(data: Path) -> None:
    print(
        "\n| a million people | MB without a limit | limit asked for | peak under it | under twice that | four times |"
    )
    print("| --- " * 6 + "|")
    for name, study in awkward_studies(data).items():
        unlimited, drawn = one_process(study)[1], manifest_of(study)["draw_sha256"]
        least, cells = limit_asked_for(study) // MB, []
        for limit in (least, 2 * least, 4 * least):
            peak, manifest = one_process(study, "--memory", f"{limit}MB")[1], manifest_of(study)
            assert manifest["draw_sha256"] == drawn
            cells.append(f"{peak / limit:.0%}{'' if 'engine' in manifest else ', whole'}")
        print(f"| {name} | {unlimited:,.0f} | {least:,} | {' | '.join(cells)} |", flush=True)


def spark(data: Path) -> None:
    if find_spec("pyspark") is None:
        print("\nSpark is left out, since its extra is not installed.")
        return
    print("\n| seconds | whole | --memory 1GB | --engine spark | largest gap in a coefficient |\n" + "| --- " * 5 + "|")
    for name, options in {"1000000": (), "registry1000000": ("--registry",)}.items():
        study, seconds, draws, coefs = simulate(data / name, 10**6, *options), [], set(), []
        for machine in ((), ("--memory", "1GB"), ("--engine", "spark")):
            seconds.append(f"{one_process(study, *machine)[0]:.1f}")
            draws.add(manifest_of(study)["draw_sha256"])
            coefs.append(pl.read_csv(study.with_suffix("") / "estimates.csv")["coef"].to_numpy())
        assert len(draws) == 1
        gap = max(abs(own - coefs[0]).max() for own in coefs)
        print(f"| {name} | {' | '.join(seconds)} | {gap:.0e} |", flush=True)


def national_registry(data: Path) -> Path:
    """With all diagnoses and a third of the dispensings, which makes 500 million records."""
    study = simulate(data / "registry50000000", 50 * 10**6, "--registry")
    if not (thinned := study.with_name("thinned.toml")).exists():
        records = pl.scan_parquet(study.with_name("dispensings.parquet")).with_row_index("row")
        records.filter(pl.col("row") % 3 == 0).drop("row").sink_parquet(study.with_name("thinned.parquet"))
        thinned.write_text(study.read_text("utf-8").replace("dispensings.parquet", "thinned.parquet"), encoding="utf-8")
    return thinned


def nation(data: Path) -> None:
    for study in (national_registry(data), simulate(data / "50000000", 50 * 10**6)):
        seconds, peak = one_process(study, "--memory", "8GB")
        manifest = manifest_of(study)
        print(f"\n{study.parent.name}: {seconds:.0f} s, {peak:,.0f} MB, {manifest['engine']['shards']} shards")
        print({stage: round(own) for stage, own in manifest["timings"].items()}, flush=True)
        # The draw depends on neither exposures nor models, and without those it fits in the machine.
        bare, out = study.with_name("bare.toml"), study.with_name("bare")
        bare.write_text(re.sub(r"\[(exposures|models)\..*\n(.+\n)*", "", study.read_text("utf-8")), encoding="utf-8")
        peak = measured(*COMMAND, "run", str(bare), "--out", str(out), "--no-report", "--quiet")[1]
        same = manifest_of(bare)["draw_sha256"] == manifest["draw_sha256"]
        print(f"The same sets as without a limit, which takes {peak:,.0f} MB for the draw alone: {same}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["shapes", "spark"])
    parser.add_argument("--data", type=Path, help="keep the simulated cohorts here, for the next time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts:
            {"shapes": shapes, "spark": spark, "nation": nation}[part]((arguments.data or Path(scratch)).absolute())
