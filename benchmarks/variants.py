"""Variants of the benchmark study, each with one thing changed."""

from pathlib import Path

import polars as pl

MATCH = 'match = ["sex", "region"]'


def write_variants(study: Path) -> dict[str, Path]:
    """Write the variants in the study's folder, and return their files, keyed by what each changes."""
    text, people = study.read_text(encoding="utf-8"), pl.scan_parquet(study.with_name("people.parquet"))
    ids = pl.format("P{}", pl.col("pid").cast(pl.String).str.zfill(10)).alias("pid")
    people.with_columns(ids).sink_parquet(study.with_name("text_ids.parquet"))
    people.with_columns(practice=(pl.col("pid") % 100_000).cast(pl.Int32)).sink_parquet(
        study.with_name("practices.parquet")
    )
    texts = {
        "a caliper on birth date": text.replace(MATCH, MATCH + '\ncaliper = { dob = "1y" }'),
        "text ids": text.replace("people.parquet", "text_ids.parquet"),
        "one stratum": text.replace(MATCH, ""),
        "100,000 strata": text.replace("people.parquet", "practices.parquet").replace(MATCH, 'match = ["practice"]'),
    }
    files = {name: study.with_name(f"variant{k}.toml") for k, name in enumerate(texts)}
    for name, file in files.items():
        file.write_text(texts[name], encoding="utf-8")
    return files
