"""Write results as plain text, for a terminal or a batch log."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import polars as pl

from nestedcc.cohort.attrition import Step, attrition_table
from nestedcc.core.errors import counted
from nestedcc.core.formatting import in_columns, number_text, one_line, p_text, percent
from nestedcc.models.display import comparison_table, describe_counts, note_lines, statistics_lines
from nestedcc.study.designs import DEFAULT_DESIGN, DESIGNS, MATCHED_DESIGN
from nestedcc.study.estimators import COX, ESTIMATORS
from nestedcc.study.model_keys import outcome_label
from nestedcc.study.sampling_keys import sampling_in

_MAX_IDS_SHOWN = 20


def describe_run(
    estimates: pl.DataFrame,
    attrition: pl.DataFrame,
    manifest: Mapping[str, Any],
    pull_lists: Mapping[str, pl.DataFrame],
    audit: Mapping[str, Any] | None,
    risks: pl.DataFrame | None,
    table2: pl.DataFrame | None,
    tests: pl.DataFrame | None,
    further: Sequence[list[str]],
) -> str:
    """Write the summary of a run: its linked tables, attrition, sample, models, `further` sections, and audit."""
    study = manifest["study"]
    sections = [
        [f"Study {study['name']}" + ("" if "matched" in study else f", seed {study['seed']}")],
        _linked_tables(manifest.get("tables", {})),
        _attrition(attrition, manifest["attrition"]),
        _sampling(manifest),
    ]
    for name, summary in manifest["models"].items():
        rows = estimates.filter(pl.col("model") == name)
        tables = {analysis: rows.filter(analysis=analysis) for analysis in ("nested", "cohort") if analysis in summary}
        model = study["models"][name]
        # Without a cohort, the sets are not nested in anything.
        names = {kind: "fit" if "matched" in study else kind for kind in tables}
        title = f"Model {name}: {model['formula']}" + (f", where {model['where']}" if "where" in model else "")
        sections.append(
            [
                title,
                *_methods(model, summary, study),
                *_side_by_side({"": rows} if "matched" in study else tables, model["level"]),
            ]
        )
        sections.append(
            [f"  {names[kind]}: {describe_counts(summary[kind]['counts'], 'where' in model)}" for kind in tables]
        )
        if outside := summary.get("outside_where"):
            sections[-1].append(f"  outside where: {_dropped({'': outside}).strip() or 'no one'}")
        for groups, lost in summary.get("in_no_group", {}).items():
            sections[-1].append(f"  left out of the {one_line(groups)}: {_dropped({'': lost}).strip()}")
        if summary["references"]:
            sections[-1].append(f"  reference: {one_line(', '.join(summary['references']))}")
        sections[-1] += statistics_lines(summary.get("statistics", {}))
        sections[-1] += [f"  ! {one_line(remark)}" for remark in summary.get("remarks", ())]
        if "no_cohort_fit" in summary:
            sections[-1].append(f"  no cohort fit: {one_line(summary['no_cohort_fit'])}")
        if "measurements" in summary:
            sections[-1] += _measurements(summary["measurements"])
        if risks is not None and "risk" in model:
            sections.append(_risks(risks.filter(model=name), model["risk"], model["level"]))
        if table2 is not None and tests is not None:
            sections += [_exposures(table2.filter(model=name), model["level"]), _tests(tests.filter(model=name))]
    sections += [*further, [describe_audit(audit)] if audit else []]
    sections.append([_pull_list(name, people) for name, people in pull_lists.items()])
    if split := manifest["sampling"].get("sets_in_several_batches"):
        sections[-1].append(f"People who serve in several sets spread {counted(split, 'set')} over several batches.")
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def describe_audit(audit: Mapping[str, Any]) -> str:
    """Write an audit's verdict, findings and notes, with examples for each error."""
    severities = [finding["severity"] for finding in audit["findings"]]
    counts = [counted(severities.count(kind), kind) for kind in ("error", "warning") if kind in severities]
    lines = [f"Audit {'passed' if audit['ok'] else 'FAILED'}{', with ' * bool(counts)}{' and '.join(counts)}"]
    for finding in audit["findings"]:
        lines.append(f"  {finding['severity']} {finding['check']}: {finding['message']}")
        if finding["severity"] == "error":
            for example in finding["examples"]:
                lines.append("    " + ", ".join(f"{key} {value}" for key, value in example.items()))
    return "\n".join([*lines, *(f"  {note}" for note in audit["notes"])])


def describe_attrition(steps: list[Step]) -> str:
    """Write the attrition table."""
    return "\n".join(_attrition(attrition_table(steps), [step.as_json() for step in steps]))


def _dropped(dropped: Mapping[str, Mapping[str, int]]) -> str:
    """Describe how many sets or members were dropped from stored sets, for each reason."""
    return "; ".join(
        f"{' and '.join(counted(number, kind[:-1]) for kind, number in counts.items() if number)} {reason}"
        for reason, counts in dropped.items()
    )


def _linked_tables(tables: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Write a table that counts the rows of each linked table, and the records selected for each use."""
    counts, rows = ("rows", "unknown_person", "without_date"), []
    for key, table in tables.items():
        rows.append([key, *(f"{table[count]:,}" if count in table else "" for count in counts), ""])
        if "duplicate_rows" in table:
            rows.append(["  duplicates, counted once", f"{table['duplicate_rows']:,}", "", "", ""])
        for use, selection in table.get("selections", {}).items():
            rows.append([f"  {use}", "", "", f"{selection['without_date']:,}", f"{selection['records']:,}"])
    return ["Linked tables", *in_columns(["", "rows", "unknown person", "no date", "used"], rows)] if rows else []


def _attrition(table: pl.DataFrame, steps: Sequence[Mapping[str, Any]]) -> list[str]:
    """Write the attrition table, with columns for rows and for censoring where they add information."""
    heading = ["", "people removed", "cases removed", "people", "cases"]
    rows = [[reason, *(f"{count:,}" for count in counts)] for _, reason, *counts in table.iter_rows()]
    rows[0][1:3] = ["", ""]
    # A spell can be removed while the person stays in the cohort. Only a count of rows shows that.
    if steps[0]["rows"] > steps[0]["people"]:
        heading.append("rows")
        rows = [[*row, f"{step['rows']:,}"] for row, step in zip(rows, steps, strict=False)]
    if any("censored" in step for step in steps):
        heading.append("censored")
        for row, step in zip(rows, steps, strict=False):
            row.append(f"{step['censored']:,}" if "censored" in step else "")
    return ["Attrition", *in_columns(heading, rows)]


def _sampling(manifest: Mapping[str, Any]) -> list[str]:
    """Describe the size of the sample and, for stored sets, who has been dropped since the draw."""
    counts, stored, design = manifest["sampling"], manifest.get("stored_sets"), sampling_in(manifest["study"])["design"]
    source = f"Kept of the sets that seed {stored['seed']} drew, among" if stored else "Drawn from"
    source = "Kept of the sets that another tool drew, among" if stored and stored["seed"] is None else source
    noun = ("set", "sets") if DESIGNS[design].has_sets else ("stratum", "strata")
    sets = counted(counts["sets"], *noun)
    people, controls = counted(manifest["attrition"][-2]["people"], "person", "people"), counts["controls"]
    origin = f"{source} {people}{f', {design}' * (design != DEFAULT_DESIGN)}"
    line = f"{origin if DESIGNS[design].has_cohort else 'In the file'}: {sets}, "
    line += f"with {counted(counts['cases'], 'case')} and "
    line += f"a subcohort of {controls:,}" if DESIGNS[design].has_subcohort else counted(controls, "control")
    if "reserves" in counts:
        line += f", and {counted(counts['reserves'], 'reserve')}"
    if counts["short_sets"]:
        line += f"; too few controls in {counted(counts['short_sets'], *noun)}"
    if counts["cases_without_control"]:
        line += f"; no control for {counted(counts['cases_without_control'], 'case')}"
    if not stored:
        return [line]
    before = _dropped({"": stored["dropped_before"]}).strip()
    dropped = f"  dropped: {_dropped(stored['dropped']) or 'no one'}"
    return [line, dropped, *([f"  dropped by earlier runs: {before}"] if before else [])]


def _measurements(counts: Mapping[str, int]) -> list[str]:
    """Count the failed measurements, the reserves that replace them, and the members not yet measured."""
    failed = ", ".join(counted(counts[f"{kind}s_failed"], kind) for kind in ("case", "control", "reserve"))
    replacing = counted(counts["reserves_standing_in"], "reserve")
    lines = [f"  measurement failed: {failed}; used as replacements: {replacing}"]
    waiting = {kind: counts[f"{kind}s_not_yet_measured"] for kind in ("case", "control")}
    waiting["reserve"] = counts["reserves_to_pull"]
    if any(waiting.values()):
        pending = ", ".join(counted(number, kind) for kind, number in waiting.items())
        lines.append(f"  provisional; not yet measured: {pending}")
    return lines


def _pull_list(name: str, people: pl.DataFrame) -> str:
    """Describe the size of a pull list. For the list of people to pull next, also give the first ids."""
    size = f"{counted(people.height, 'person', 'people')} in {counted(people['batch'].n_unique(), 'batch', 'batches')}"
    if name != "pull_list_next":
        return f"{name}.csv: {size}"
    ids = ", ".join(map(str, people["person_id"].head(_MAX_IDS_SHOWN)))
    return f"Pull next ({name}.csv), {size}: {ids}{', ...' if people.height > _MAX_IDS_SHOWN else ''}"


def _methods(model: Mapping[str, Any], summary: Mapping[str, Any], study: Mapping[str, Any]) -> list[str]:
    """Describe how a model's method differs from the default, a conditional fit of risk sets."""
    design, default = sampling_in(study)["design"], next(iter(ESTIMATORS))
    name = summary.get("estimator", default)
    regression, ties = ESTIMATORS[name].regression or DESIGNS[design].regression, ESTIMATORS[name].ties
    before = f" before {outcome_label(study)}" * bool(summary.get("events_not_counted"))
    parts = [f"outcome: {model['event']}{before}"] if "event" in model else []
    if name != default or design not in (DEFAULT_DESIGN, MATCHED_DESIGN):
        parts += [f"estimator: {name}", *([f"full cohort: {regression.label}"] if "cohort" in summary else [])]
    if ties and "cohort" in summary:
        of_cohort = study["compare"]["ties"].title()
        parts.append(f"ties: {ties}'s rule" + f", and {of_cohort}'s in the cohort" * (of_cohort != ties))
    if added := summary.get("added_terms"):
        parts.append(f"adjusted for {', '.join(added)}, in place of the caliper matching")
    options = ["Firth's penalty"] * ("penalty" in model) + ["profile intervals"] * (model.get("interval") == "profile")
    if options:
        parts.append(" and ".join(options) + " in the nested fit" * (regression is not COX and "matched" not in study))
    return [f"  {'; '.join(parts)}"] if parts else []


def _exposures(table2: pl.DataFrame, level: float) -> list[str]:
    """Write a model's rows of table2.csv."""

    def ratio(row: Mapping[str, Any], prefix: str) -> str:
        numbers = [number_text(row[prefix + name], 3) or "-" for name in ("ratio", "lower", "upper")]
        return "reference" if row["term"] is None else "{} ({} to {})".format(*numbers).replace(" (- to -)", "")

    def name(row: Mapping[str, Any]) -> str:
        exposure = row["term"] if row["level"] is None else f"{row['variable']} = {row['level']}"
        return f"{row['by']} = {row['group']}: " * bool(row["by"]) + exposure

    heading = ["Table 2", "cases", "controls", f"crude ({percent(level)} CI)", "adjusted"]
    rows = [
        [
            name(row),
            *("-" if row[of] is None else f"{row[of]:,}" for of in heading[1:3]),
            ratio(row, "crude_"),
            ratio(row, ""),
        ]
        for row in table2.iter_rows(named=True)
    ]
    has_gaps = table2["ratio"].has_nulls() or table2["crude_ratio"].has_nulls()
    return in_columns(heading, rows) + ["  ! table2.csv has the reason for each dash"] * has_gaps if rows else []


def _tests(tests: pl.DataFrame) -> list[str]:
    """Write a model's rows of tests.csv."""
    rows = [
        [f"{test}: {variable}", number_text(statistic, 2) or "-", str(df), p_text(p_value) or "-"]
        for _, test, variable, statistic, df, p_value in tests.iter_rows()
    ]
    return in_columns(["test", "chi-square", "df", "p"], rows) if rows else []


def _risks(risks: pl.DataFrame, risk_keys: Mapping[str, Any], level: float) -> list[str]:
    """Write the table of absolute risks, for each profile and each requested time."""

    def risk_text(row: Mapping[str, Any]) -> str:
        numbers = [f"{100 * row[name]:.3g}%" for name in ("risk", "lower", "upper") if row[name] is not None]
        return ("{} ({} to {})".format(*numbers) if len(numbers) == 3 else "".join(numbers)) + " !" * bool(row["note"])

    analyses = [table.to_dicts() for table in risks.partition_by("analysis", maintain_order=True)]
    by_time = zip(cycle(risk_keys["times"]), zip(*analyses, strict=True), strict=False)
    rows = [[estimates[0]["profile"], str(time), *map(risk_text, estimates)] for time, estimates in by_time]
    heading = ["profile", "by", f"nested risk ({percent(level)} CI)", "full cohort"][: 2 + len(analyses)]
    return [
        f"  Absolute risk from {risk_keys.get('from', 'the start')}, in the absence of competing events (censored)",
        *in_columns(heading, rows),
        *(f"  ! {note}" for note in risks["note"].drop_nulls().unique(maintain_order=True)),
    ]


def _side_by_side(tables: Mapping[str, pl.DataFrame], level: float) -> list[str]:
    """Write the nested and full-cohort estimates side by side, followed by their notes."""
    notes = [
        line for analysis, table in tables.items() for line in note_lines(table, f" ({analysis})" * bool(analysis))
    ]
    return [*in_columns(*comparison_table(tables, level)), *notes]
