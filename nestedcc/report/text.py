"""Results as plain text, for a terminal or a batch log."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import polars as pl

from nestedcc.cohort.attrition import Step, attrition_table
from nestedcc.core.errors import counted
from nestedcc.core.formatting import in_columns, percent
from nestedcc.models.display import describe_counts, estimates_beside, note_lines
from nestedcc.study.designs import DEFAULT_DESIGN, DESIGNS
from nestedcc.study.estimators import COX, ESTIMATORS

_MOST_IDS_SHOWN = 20


def describe_run(
    estimates: pl.DataFrame,
    attrition: pl.DataFrame,
    manifest: Mapping[str, Any],
    pull_lists: Mapping[str, pl.DataFrame],
    audit: Mapping[str, Any] | None,
    risks: pl.DataFrame | None,
) -> str:
    study = manifest["study"]
    sections = [
        [f"Study {study['name']}, seed {study['seed']}"],
        _tables(manifest.get("tables", {})),
        _attrition(attrition, manifest["attrition"]),
        _sampling(
            manifest["sampling"], manifest["attrition"][-2], manifest.get("stored_sets"), study["sampling"]["design"]
        ),
    ]
    for name, summary in manifest["models"].items():
        rows = estimates.filter(pl.col("model") == name)
        tables = {analysis: rows.filter(analysis=analysis) for analysis in ("nested", "cohort") if analysis in summary}
        model = study["models"][name]
        sections.append(
            [
                f"Model {name}: {model['formula']}",
                *_methods(model, summary, study),
                *_side_by_side(tables, model["level"]),
            ]
        )
        sections.append([f"  {analysis}: {describe_counts(summary[analysis]['counts'])}" for analysis in tables])
        if summary["references"]:
            sections[-1].append(f"  reference: {', '.join(summary['references'])}")
        if "no_cohort_fit" in summary:
            sections[-1] += [f"  no cohort fit: {summary['no_cohort_fit']}", *_measurements(summary["measurements"])]
        if risks is not None and "risk" in model:
            sections.append(_risks(risks.filter(model=name), model["risk"], model["level"]))
    sections.append([describe_audit(audit)] if audit else [])
    sections.append([_pull_list(name, people) for name, people in pull_lists.items()])
    if split := manifest["sampling"].get("sets_in_several_batches"):
        sections[-1].append(
            f"People who serve in several sets spread {counted(split, 'set')} over more than one batch."
        )
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def describe_audit(audit: Mapping[str, Any]) -> str:
    severities = [found["severity"] for found in audit["findings"]]
    counts = [counted(severities.count(kind), kind) for kind in ("error", "warning") if kind in severities]
    lines = [f"Audit {'passed' if audit['ok'] else 'FAILED'}{', with ' * bool(counts)}{' and '.join(counts)}"]
    for found in audit["findings"]:
        lines.append(f"  {found['severity']} {found['check']}: {found['message']}")
        if found["severity"] == "error":
            lines += [
                f"    {', '.join(f'{key} {value}' for key, value in example.items())}" for example in found["examples"]
            ]
    return "\n".join([*lines, *(f"  {note}" for note in audit["notes"])])


def describe_attrition(steps: list[Step]) -> str:
    return "\n".join(_attrition(attrition_table(steps), [step.as_json() for step in steps]))


def _dropped(dropped: Mapping[str, Mapping[str, int]]) -> str:
    return "; ".join(
        f"{' and '.join(counted(number, kind[:-1]) for kind, number in counts.items() if number)} {reason}"
        for reason, counts in dropped.items()
    )


def _tables(tables: Mapping[str, Mapping[str, Any]]) -> list[str]:
    counts, rows = ("rows", "unknown_person", "without_date"), []
    for key, table in tables.items():
        rows.append([key, *(f"{table[count]:,}" if count in table else "" for count in counts), ""])
        for use, found in table.get("selections", {}).items():
            rows.append([f"  {use}", "", "", f"{found['without_date']:,}", f"{found['records']:,}"])
    return ["Linked tables", *in_columns(["", "rows", "unknown person", "no date", "used"], rows)] if rows else []


def _attrition(table: pl.DataFrame, steps: Sequence[Mapping[str, Any]]) -> list[str]:
    heading = ["", "people removed", "cases removed", "people", "cases"]
    rows = [[reason, *(f"{count:,}" for count in counts)] for _, reason, *counts in table.iter_rows()]
    rows[0][1:3] = ["", ""]
    # A spell can go while its person stays, which only a count of rows shows.
    if steps[0]["rows"] > steps[0]["people"]:
        heading.append("rows")
        rows = [[*row, f"{step['rows']:,}"] for row, step in zip(rows, steps, strict=False)]
    if any("censored" in step for step in steps):
        heading.append("censored")
        rows = [
            [*row, f"{step['censored']:,}" if "censored" in step else ""]
            for row, step in zip(rows, steps, strict=False)
        ]
    return ["Attrition", *in_columns(heading, rows)]


def _sampling(
    counts: Mapping[str, int], cohort: Mapping[str, Any], stored: Mapping[str, Any] | None, design: str
) -> list[str]:
    source = f"Kept of the sets that seed {stored['seed']} drew, among" if stored else "Drawn from"
    sets = counted(counts["sets"], *(("set",) if DESIGNS[design].in_risk_sets else ("stratum", "strata")))
    controls = counted(counts["controls"], "control")
    people = counted(cohort["people"], "person", "people")
    line = (
        f"{source} {people}{f', {design}' * (design != DEFAULT_DESIGN)}: {sets}, "
        f"with {counted(counts['cases'], 'case')} and "
        + (f"a subcohort of {counts['controls']:,}" if DESIGNS[design].has_subcohort else controls)
    )
    if "reserves" in counts:
        line += f", and {counted(counts['reserves'], 'reserve')}"
    if counts["short_sets"]:
        line += f"; too few were eligible to fill {counted(counts['short_sets'], 'set')}"
    if not stored:
        return [line]
    before = _dropped({"": stored["dropped_before"]}).strip()
    dropped = f"  dropped: {_dropped(stored['dropped']) or 'no one'}"
    return [line, dropped, *([f"  dropped by earlier runs: {before}"] if before else [])]


def _measurements(counts: Mapping[str, int]) -> list[str]:
    failed = ", ".join(counted(counts[f"{kind}s_failed"], kind) for kind in ("case", "control", "reserve"))
    lines = [f"  measurement failed: {failed}; standing in: {counted(counts['reserves_standing_in'], 'reserve')}"]
    waiting = {kind: counts[f"{kind}s_not_yet_measured"] for kind in ("case", "control")}
    waiting["reserve"] = counts["reserves_to_pull"]
    if any(waiting.values()):
        lines.append(
            f"  provisional; not yet measured: {', '.join(counted(number, kind) for kind, number in waiting.items())}"
        )
    return lines


def _pull_list(name: str, people: pl.DataFrame) -> str:
    size = f"{counted(people.height, 'person', 'people')} in {counted(people['batch'].n_unique(), 'batch', 'batches')}"
    if name != "pull_list_next":
        return f"{name}.csv: {size}"
    ids = ", ".join(map(str, people["person_id"].head(_MOST_IDS_SHOWN)))
    return f"Pull next ({name}.csv), {size}: {ids}{', ...' if people.height > _MOST_IDS_SHOWN else ''}"


def _methods(model: Mapping[str, Any], summary: Mapping[str, Any], study: Mapping[str, Any]) -> list[str]:
    """Whatever is not the plain conditional fit of risk sets."""
    design, plain = study["sampling"]["design"], next(iter(ESTIMATORS))
    name = summary.get("estimator", plain)
    regression, ties = ESTIMATORS[name].regression or DESIGNS[design].regression, ESTIMATORS[name].ties
    parts = [f"outcome: {model['event']}"] if "event" in model else []
    if (design, name) != (DEFAULT_DESIGN, plain):
        parts += [f"estimator: {name}", *([f"full cohort: {regression.label}"] if "cohort" in summary else [])]
    if ties and "cohort" in summary:
        parts.append(f"ties: {ties}'s rule, and {study['compare']['ties'].title()}'s in the cohort")
    if added := summary.get("added_terms"):
        parts.append(f"adjusted for the calipers' {', '.join(added)}")
    options = ["Firth's penalty"] * ("penalty" in model) + ["profile intervals"] * (model.get("interval") == "profile")
    if options:
        parts.append(" and ".join(options) + " in the nested fit" * (regression is not COX))
    return [f"  {'; '.join(parts)}"] if parts else []


def _risks(risks: pl.DataFrame, asked: Mapping[str, Any], level: float) -> list[str]:
    def show(row: Mapping[str, Any]) -> str:
        numbers = [f"{100 * row[name]:.3g}%" for name in ("risk", "lower", "upper") if row[name] is not None]
        return ("{} ({} to {})".format(*numbers) if len(numbers) == 3 else "".join(numbers)) + " !" * bool(row["note"])

    kinds = [own.to_dicts() for own in risks.partition_by("analysis", maintain_order=True)]
    rows = [
        [own[0]["profile"], str(time), *map(show, own)]
        for time, own in zip(cycle(asked["times"]), zip(*kinds, strict=True), strict=False)
    ]
    heading = ["profile", "by", f"nested risk ({percent(level)} CI)", "full cohort"][: 2 + len(kinds)]
    return [
        f"  Absolute risk from {asked.get('from', 'the start')}, were there no competing events (which censor)",
        *in_columns(heading, rows),
        *(f"  ! {note}" for note in risks["note"].drop_nulls().unique(maintain_order=True)),
    ]


def _side_by_side(tables: Mapping[str, pl.DataFrame], level: float) -> list[str]:
    notes = [line for analysis, table in tables.items() for line in note_lines(table, f" ({analysis})")]
    return [*in_columns(*estimates_beside(tables, level)), *notes]
