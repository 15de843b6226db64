"""Check that demanding studies and national cohorts stay within a memory limit, and time shards and Spark.

    python benchmarks/limits.py [--data DIR] [PART ...]

The parts are shapes, spark and nation. The last runs only if you name it, because it takes 40 minutes, 16 GB of
memory and 30 GB of disk.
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
    """Write studies that each need memory in a different way, and return their files by label."""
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
        "one person in seven is a case": (plain, common),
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
    """Return the limit in bytes that is reached by starting far too low and following each refusal's advice."""
    limit = "100MB"
    while found := re.search(
        r"Raise --memory to (\S+B)",
        subprocess.run(run_command(study, "--memory", limit), capture_output=True, text=True).stderr,
    ):
        limit = found[1]
    return as_bytes(limit) or 0


def shapes(data: Path) -> None:
    """Print the peak memory of each demanding study, as a percentage of three limits."""
    print(
        "\n| a million people | MB without a limit | advised limit, MB | peak at that limit "
        "| at twice the limit | at four times the limit |"
    )
    print("| --- " * 6 + "|")
    for name, study in awkward_studies(data).items():
        unlimited, drawn = one_process(study)[1], manifest_of(study)["draw_sha256"]
        least, cells = limit_asked_for(study) // MB, []
        for limit in (least, 2 * least, 4 * least):
            peak, manifest = one_process(study, "--memory", f"{limit}MB")[1], manifest_of(study)
            assert manifest["draw_sha256"] == drawn
            cells.append(f"{peak / limit:.0%}{'' if 'engine' in manifest else ', in memory'}")
        print(f"| {name} | {unlimited:,.0f} | {least:,} | {' | '.join(cells)} |", flush=True)


def spark(data: Path) -> None:
    """Print the time of two studies in memory, in local shards and on Spark."""
    if find_spec("pyspark") is None:
        print("\nSpark is skipped, because pyspark is not installed.")
        return
    print("\n| seconds | in memory | --memory 1GB | --engine spark | largest difference in a coefficient |")
    print("| --- " * 5 + "|")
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
    """Write a registry study of fifty million people, and return its file.

    It keeps all diagnoses and a third of the dispensings, which makes 500 million records.
    """
    study = simulate(data / "registry50000000", 50 * 10**6, "--registry")
    if not (thinned := study.with_name("thinned.toml")).exists():
        records = pl.scan_parquet(study.with_name("dispensings.parquet")).with_row_index("row")
        records.filter(pl.col("row") % 3 == 0).drop("row").sink_parquet(study.with_name("thinned.parquet"))
        thinned.write_text(study.read_text("utf-8").replace("dispensings.parquet", "thinned.parquet"), encoding="utf-8")
    return thinned


def nation(data: Path) -> None:
    """Print the time and peak memory of two studies of fifty million people, with a limit of 8 GB."""
    for study in (national_registry(data), simulate(data / "50000000", 50 * 10**6)):
        seconds, peak = one_process(study, "--memory", "8GB")
        manifest = manifest_of(study)
        print(f"\n{study.parent.name}: {seconds:.0f} s, {peak:,.0f} MB, {manifest['engine']['shards']} shards")
        print({stage: round(own) for stage, own in manifest["timings"].items()}, flush=True)
        # The draw depends on neither exposures nor models, and without them the study fits in memory.
        bare, out = study.with_name("bare.toml"), study.with_name("bare")
        bare.write_text(re.sub(r"\[(exposures|models)\..*\n(.+\n)*", "", study.read_text("utf-8")), encoding="utf-8")
        peak = measured(*COMMAND, "run", str(bare), "--out", str(out), "--no-report", "--quiet")[1]
        same = manifest_of(bare)["draw_sha256"] == manifest["draw_sha256"]
        print(f"Same sets as without a limit: {same}. The draw alone then takes {peak:,.0f} MB.", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["shapes", "spark"])
    parser.add_argument("--data", type=Path, help="keep the simulated cohorts in this folder, to use them again")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts:
            {"shapes": shapes, "spark": spark, "nation": nation}[part]((arguments.data or Path(scratch)).absolute())
