"""Write the results of scans, of sensitivity analyses and of pooling as plain text."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from nestedcc.core.errors import counted
from nestedcc.core.formatting import in_columns, one_line, p_text, percent
from nestedcc.models.display import ratio_text
from nestedcc.models.multiple_testing import FALSE_DISCOVERY_RATE, leading_rows
from nestedcc.report.tables.layout import small_p
from nestedcc.study.sensitivity_keys import MAIN

_LEADING_SHOWN = 10


def describe_scans(scan: pl.DataFrame | None, manifest: Mapping[str, Any]) -> Iterator[list[str]]:
    """Yield a section for each scan, with the terms that have the smallest p-values."""
    if scan is None:
        return
    for name, summary in manifest["scans"].items():
        model, table = manifest["study"]["models"][name], scan.filter(model=name)
        title = f"Scan {name}: {model['formula']}, for {counted(summary['columns'], 'column')}"
        heading = ["term", "cases", "controls", f"{summary['measure']} ({percent(model['level'])} CI)", "p", "q"]
        leading = leading_rows(table, _LEADING_SHOWN).to_dicts()
        rows = [
            [row["term"], f"{row['cases']:,}", f"{row['controls']:,}", ratio_text(row), *map(small_p, _tests_of(row))]
            for row in leading
        ]
        found, tested = int((table["q_value"] < FALSE_DISCOVERY_RATE).sum()), table["p_value"].count()
        lines = [title + (f", where {model['where']}" if "where" in model else "")]
        lines += in_columns(heading, rows) if rows else []
        lines.append(f"  q is below {FALSE_DISCOVERY_RATE} for {found:,} of {counted(tested, 'test')}; see scan.csv")
        notes = [*summary["notes"], *(f"{row['term']}: {row['note']}" for row in leading if _own_note(row, summary))]
        yield lines + [f"  ! {one_line(note)}" for note in notes]


def _tests_of(row: Mapping[str, Any]) -> tuple[float, float]:
    return row["p_value"], row["q_value"]


def _own_note(row: Mapping[str, Any], summary: Mapping[str, Any]) -> bool:
    return row["note"] not in (None, "; ".join(summary["notes"]))


def describe_variants(estimates: pl.DataFrame | None, manifest: Mapping[str, Any]) -> Iterator[list[str]]:
    """Yield the sections on the sensitivity analyses: their samples, and then their estimates for the main terms."""
    if estimates is None:
        return
    variants, verdicts = manifest["sensitivity"], {True: "passed", False: "FAILED", None: "-"}
    main = {"sampling": manifest["sampling"], "same_sets": None}
    rows = [
        [
            name,
            *(f"{summary['sampling'][kind]:,}" for kind in ("cases", "controls")),
            {True: "same", False: "other", None: ""}[summary["same_sets"]],
            verdicts[summary["audit_ok"]] if "audit_ok" in summary else "",
        ]
        for name, summary in ({MAIN: main} | variants).items()
    ]
    of_scans = ["  Each variant's scans are in sensitivity/NAME/scan.csv."] * ("scans" in manifest)
    yield ["Sensitivity analyses", *in_columns(["variant", "cases", "controls", "sets", "audit"], rows), *of_scans]
    levels = {MAIN: {name: model["level"] for name, model in manifest["study"]["models"].items()}}
    levels |= {name: summary["levels"] for name, summary in variants.items()}
    for model, terms in manifest["terms_compared"].items():
        table = [
            row for term in terms for row in estimates.filter(model=model, analysis="nested", term=term).to_dicts()
        ]
        kinds = [f"{row['measure']} ({percent(levels[row['variant']][model])} CI)" for row in table]
        is_mixed = len(set(kinds)) > 1
        rows = [
            [f"{row['term']}: {row['variant']}" + f", {kind}" * is_mixed, ratio_text(row), p_text(row["p_value"])]
            for row, kind in zip(table, kinds, strict=True)
        ]
        notes = [
            f"  ! {one_line(': '.join((row['term'], row['variant'], row['note'])))}" for row in table if row["note"]
        ]
        yield in_columns([f"model {model}", "ratio (CI)" if is_mixed else kinds[0], "p"], rows) + notes if rows else []


def describe_pooled(pooled: pl.DataFrame, runs: int, level: float) -> str:
    """Write pooled estimates, with the fixed and the random effects side by side."""
    sections = [[f"Pooled from {counted(runs, 'run')}"]]
    for (model,), table in pooled.partition_by("model", maintain_order=True, as_dict=True).items():
        heading = ["term", "runs", f"fixed effect ({percent(level)} CI)", "random effects", "I2", "p for heterogeneity"]
        rows = [
            [
                fixed["term"],
                str(fixed["runs"]),
                ratio_text(fixed),
                ratio_text(random),
                "" if fixed["i2"] is None else f"{fixed['i2']:.0f}%",
                p_text(fixed["p_heterogeneity"]),
            ]
            for fixed, random in (rows.to_dicts() for rows in table.partition_by("term", maintain_order=True))
        ]
        notes = table.filter(method="fixed").drop_nulls("note").select("term", "note").rows()
        title = f"Model {one_line(str(model))}: {' and '.join(table['measure'].unique(maintain_order=True))}"
        sections.append([title, *in_columns(heading, rows), *(f"  ! {one_line(': '.join(note))}" for note in notes)])
    return "\n\n".join(map("\n".join, sections))
