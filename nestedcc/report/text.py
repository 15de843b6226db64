"""Results as plain text, for a terminal or a batch log."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import cycle
from typing import Any

import polars as pl

from nestedcc.cohort.attrition import Step, attrition_table
from nestedcc.core.errors import counted
from nestedcc.core.formatting import in_columns, number_text, p_text, percent, ratio_text
from nestedcc.study.designs import IN_RISK_SETS

_MOST_IDS_SHOWN = 20
_COHORT_FITS = {"cumulative": "logistic", "person-time": "Poisson"}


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
        sections.append([f"  {analysis}: {_used(summary[analysis]['counts'])}" for analysis in tables])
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
    recorded = [{key: value for key, value in asdict(step).items() if value is not None} for step in steps]
    return "\n".join(_attrition(attrition_table(steps), recorded))


def estimates_html(estimates: pl.DataFrame, levels: Mapping[str, float], text: str) -> str:
    """For a notebook: each model's table, and then `text`."""
    from nestedcc.report.pages import notebook_tables

    tables = []
    for own in estimates.partition_by("model", maintain_order=True):
        kinds = {rows["analysis"][0]: rows for rows in own.partition_by("analysis", maintain_order=True)}
        heading, rows = _beside(kinds, levels[own["model"][0]])
        notes = [
            "; ".join(dict.fromkeys(filter(None, own)))
            for own in zip(*(kind["note"] for kind in kinds.values()), strict=True)
        ]
        if any(notes):
            heading, rows = [*heading, "note"], [[*row, note] for row, note in zip(rows, notes, strict=True)]
        tables.append((own["model"][0], heading, rows))
    return notebook_tables(tables, text)


def describe_dropped(dropped: Mapping[str, Mapping[str, int]]) -> str:
    return "; ".join(
        f"{' and '.join(counted(number, kind[:-1]) for kind, number in counts.items() if number)} {reason}"
        for reason, counts in dropped.items()
    )


def describe_fit(table: pl.DataFrame, summary: Mapping[str, Any], level: float) -> str:
    rows = [
        [row["term"], number_text(row["coef"], 6), number_text(row["se"], 6), ratio_text(row), p_text(row["p_value"])]
        for row in table.iter_rows(named=True)
    ]
    tests = [
        [test["test"], number_text(test["statistic"], 2), str(test["df"]), p_text(test["p_value"])]
        for test in summary["tests"]
    ]
    return "\n".join(
        [
            *in_columns(["term", "coef", "se", f"{table['measure'][0]} ({percent(level)} CI)", "p"], rows),
            *_notes(table, ""),
            "",
            *in_columns(["test of all terms", "chi-square", "df", "p"], tests),
            "",
            f"  log likelihood {number_text(summary['log_likelihood'], 4)}; {_used(summary['counts'])}",
        ]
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
    sets = counted(counts["sets"], *(("set",) if design in IN_RISK_SETS else ("stratum", "strata")))
    controls = counted(counts["controls"], "control")
    line = (
        f"{source} {counted(cohort['people'], 'person', 'people')}{f', {design}' * (design != 'risk-set')}: {sets}, "
        f"with {counted(counts['cases'], 'case')} and "
        + (f"a subcohort of {counts['controls']:,}" if design == "case-cohort" else controls)
    )
    if "reserves" in counts:
        line += f", and {counted(counts['reserves'], 'reserve')}"
    if counts["short_sets"]:
        line += f"; too few were eligible to fill {counted(counts['short_sets'], 'set')}"
    if not stored:
        return [line]
    before = describe_dropped({"": stored["dropped_before"]}).strip()
    dropped = f"  dropped: {describe_dropped(stored['dropped']) or 'no one'}"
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
    design, estimator = study["sampling"]["design"], summary.get("estimator", "conditional")
    parts = [f"outcome: {model['event']}"] if "event" in model else []
    if (design, estimator) != ("risk-set", "conditional"):
        cohort = "log-linear risk" if estimator == "risk-ratio" else _COHORT_FITS.get(design, "Cox")
        parts += [f"estimator: {estimator}", *([f"full cohort: {cohort}"] if "cohort" in summary else [])]
    if design == "case-cohort" and estimator != "risk-ratio" and "cohort" in summary:
        parts.append(f"ties: Efron's rule, and {study['compare']['ties'].title()}'s in the cohort")
    if added := summary.get("added_terms"):
        parts.append(f"adjusted for the calipers' {', '.join(added)}")
    options = ["Firth's penalty"] * ("penalty" in model) + ["profile intervals"] * (model.get("interval") == "profile")
    if options:
        parts.append(" and ".join(options) + " in the nested fit" * (design == "cumulative"))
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
    notes = [line for analysis, table in tables.items() for line in _notes(table, f" ({analysis})")]
    return [*in_columns(*_beside(tables, level)), *notes]


def _beside(tables: Mapping[str, pl.DataFrame], level: float) -> tuple[list[str], list[list[str]]]:
    """A heading and rows. The first analysis may be nameless."""
    kind, nested = next(iter(tables.items()))
    heading = ["term", f"{kind} {nested['measure'][0]} ({percent(level)} CI)".strip(), "p"]
    rows = [[row["term"], ratio_text(row), p_text(row["p_value"])] for row in nested.iter_rows(named=True)]
    if "cohort" in tables:
        heading += ["full cohort", "efficiency"]
        for row, whole, efficiency in zip(
            rows, tables["cohort"].iter_rows(named=True), nested["efficiency"], strict=True
        ):
            row += [ratio_text(whole), number_text(efficiency, 2)]
    return heading, rows


def _notes(table: pl.DataFrame, analysis: str) -> list[str]:
    without_numbers = table.filter(pl.col("coef").is_null()).select("term", "note")
    cautions = table.drop_nulls("coef")["note"].drop_nulls().unique(maintain_order=True)
    return [
        *(f"  ! {term}{analysis}: {note}" for term, note in without_numbers.iter_rows()),
        *(f"  ! all terms{analysis}: {note}" for note in cautions),
    ]


def _used(counts: Mapping[str, int]) -> str:
    text = f"{counted(counts['cases'], 'case')} among {counted(counts['rows'], 'row')}"
    if "sets" in counts:
        text += f" in {counted(counts['sets'], 'set')}"
    left_out = []
    if counts["rows_with_empty_value"]:
        left_out.append(f"{counted(counts['rows_with_empty_value'], 'row')} with an empty value")
    if counts.get("sets_left_out"):
        left_out.append(f"{counted(counts['sets_left_out'], 'set')} without a case or a control")
    if counts.get("rows_in_strata_left_out"):
        left_out.append(f"{counted(counts['rows_in_strata_left_out'], 'row')} in strata without a case or anyone else")
    if counts.get("cases_without_subcohort"):
        left_out.append(f"{counted(counts['cases_without_subcohort'], 'case')} with none of the subcohort at risk")
    return f"{text}; left out: {', '.join(left_out)}" if left_out else text
