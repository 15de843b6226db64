"""Write the output of the commands plan and replicate as plain text."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nestedcc import planning
from nestedcc.core.errors import InputError, counted
from nestedcc.core.formatting import in_columns, number_text, percent
from nestedcc.planning.contrasts import PlannedSample
from nestedcc.planning.sample_size import by_dupont

if TYPE_CHECKING:
    import polars as pl


_DUPONT = (
    "Here all members of a set are correlated, as they are after matching on a correlate of the exposure.",
    "In the model of Dupont (1988), only a case and its controls are, and the controls are independent given the case.",
    "Each further control then adds more information, so with many controls that model needs fewer cases.",
)


@dataclass(frozen=True)
class Plan:
    """The options of `nestedcc plan`. Creating one checks that they are a valid combination."""

    exposed: float
    ratio: float | None
    cases: int | None
    power: float | None
    alpha: float
    sides: int
    controls: list[int]
    matched: bool
    correlation: float
    case_cost: float | None
    control_cost: float | None
    association: float | None
    confounder_ratio: float | None
    confounder: float | None

    def __post_init__(self) -> None:
        if (self.ratio is None and self.cases is None) or None not in (self.ratio, self.cases, self.power):
            raise InputError("Give --ratio for the cases needed, --cases for the detectable ratio, or both for power.")
        if (self.case_cost is None) != (self.control_cost is None):
            raise InputError("--case-cost and --control-cost go together. Give both.")
        confounding = (self.association, self.confounder_ratio, self.confounder)
        if confounding.count(None) < 3 and None in (*confounding[:2], self.ratio):
            raise InputError("To assess frequency matching, give --association, --confounder-ratio and --ratio.")


def describe_plan(plan: Plan) -> str:
    """Write the assumptions, and a table of sample size, power or detectable ratio for each number of controls."""
    rows = [_plan_row(plan, controls) for controls in plan.controls]
    method = "Matched sets, by the score test" if plan.matched else "Unmatched, by the arcsine formula"
    assumptions = [
        f"{percent(plan.exposed)} of controls exposed",
        *([f"a correlation of {plan.correlation:g} within sets"] if plan.correlation else []),
        *([] if plan.ratio is None else [f"a ratio of {plan.ratio:g}"]),
        *([] if plan.cases is None else [counted(plan.cases, "case")]),
        *([f"power {percent(_power(plan))}"] if None in (plan.ratio, plan.cases) else []),
        f"a {'one' if plan.sides == 1 else 'two'}-sided test at {percent(plan.alpha)}",
    ]
    table = in_columns(list(rows[0]), [list(row.values()) for row in rows])
    lines = [method, f"  {', '.join(assumptions)}", "", *table, ""]
    lines.append("Efficiency is the variance with endless controls over the variance with these.")
    if plan.correlation:
        lines += _DUPONT
    if plan.case_cost is not None and plan.control_cost is not None:
        cheapest = planning.cheapest_controls(plan.case_cost, plan.control_cost)
        lines.append(f"At ratios near 1, the cheapest number of controls for each case is {round(cheapest, 2):g}.")
    return "\n".join([*lines, *_frequency_matching(plan)])


def describe_replicates(summary: "pl.DataFrame", manifest: Mapping[str, Any]) -> str:
    """Write a table for each model that summarizes its estimates over the repeated draws."""
    seed, draws = manifest["seed"], manifest["draws"]
    lines = [
        f"Study {manifest['study']['name']}: {draws:,} draws, with the seeds {seed} to {seed + draws - 1}, from "
        f"{counted(manifest['people'], 'person', 'people')} and their {counted(manifest['cases'], 'case')}"
    ]
    coefs = {"cohort_coef": "cohort coef", "mean_coef": "mean coef", "mc_error": "its MC error", "sd_coef": "SD"}
    heading = ["term", "controls", *coefs.values(), "mean SE", "efficiency", "coverage"]
    for model in summary.partition_by("model", maintain_order=True):
        rows, notes = [], []
        for row in (row for term in model.partition_by("term", maintain_order=True) for row in term.to_dicts()):
            numbers = [number_text(row[name], 4) for name in (*coefs, "mean_se")]
            numbers += [number_text(row[name], 2) for name in ("efficiency", "coverage")]
            rows.append([row["term"], str(row["controls"] or ""), *numbers])
            if row["note"]:
                notes.append(f"  ! {row['term']}, with {row['controls'] or 'its'} controls: {row['note']}")
        lines += ["", f"Model {model['model'][0]}", *in_columns(heading, rows), *dict.fromkeys(notes)]
    lines += [
        "",
        "All draws have the same cases, so SD reflects only the error that comes from sampling controls.",
        "Coverage is of the cohort's estimate, so it should exceed the confidence level.",
        "A mean several Monte Carlo (MC) errors from the cohort's estimate shows a poor model fit or sparse data.",
    ]
    return "\n".join(lines)


def _power(plan: Plan) -> float:
    """Return the requested power, which is 0.8 by default."""
    return 0.8 if plan.power is None else plan.power


def _plan_row(plan: Plan, controls: int) -> dict[str, str]:
    """Compute the row of the plan's table for one number of controls, as the text under each heading."""
    keys = {name: getattr(plan, name) for name in ("exposed", "alpha", "sides", "matched", "correlation")}
    keys["controls"], cases, row = controls, plan.cases, {"controls a case": str(controls)}
    if cases is None:
        cases = planning.cases_needed(ratio=1 if plan.ratio is None else plan.ratio, power=_power(plan), **keys)
        row["cases needed"] = f"{cases:,}"
    elif plan.ratio is not None:
        row["power"] = f"{100 * planning.power(cases, ratio=plan.ratio, **keys):.1f}%"
    else:
        for heading, protective in (("detects a ratio above", False), ("or below", True)):
            ratio = planning.detectable_ratio(cases, power=_power(plan), protective=protective, **keys)
            row[heading] = number_text(ratio, 3) if 0 < ratio < math.inf else "none"
    if plan.correlation and plan.ratio is not None:
        sample = PlannedSample(plan.exposed, controls, plan.matched, plan.correlation)
        dupont = by_dupont(sample, plan.ratio, plan.cases, _power(plan), plan.alpha, plan.sides)
        row["by Dupont"] = "none" if dupont is None else f"{dupont:,}" if plan.cases is None else f"{dupont:.1%}"
    row["people"] = f"{cases * (1 + controls):,}"
    if plan.case_cost is not None and plan.control_cost is not None:
        row["cost"] = f"{cases * (plan.case_cost + controls * plan.control_cost):,.0f}"
    for ratio in (1, *([] if plan.ratio is None else [plan.ratio])):
        efficiency = planning.efficiency(controls, plan.exposed, ratio, matched=plan.matched)
        row[f"efficiency at {ratio:g}"] = f"{efficiency:.2f}"
    return row


def _frequency_matching(plan: Plan) -> list[str]:
    """Write the table that compares frequency matching with random sampling, if the options ask for it."""
    if plan.association is None or plan.confounder_ratio is None or plan.ratio is None:
        return []
    prevalence, rows = 0.5 if plan.confounder is None else plan.confounder, []
    ratios = plan.association, plan.confounder_ratio, plan.ratio
    for controls in plan.controls:
        result = planning.matching_efficiency(*ratios, prevalence, plan.exposed, controls)
        variances = [f"{ratio:.2f}" for ratio in (result.variance_vs_stratified, result.variance_vs_pooled)]
        biases = [f"{round(100 * bias):+d}%" for bias in (result.bias_random, result.bias_matched)]
        rows.append([str(controls), *variances, *biases])
    variance_headings = ["variance over random, stratified", "over random, pooled"]
    heading = ["controls a case", *variance_headings, "pooled bias, random", "matched"]
    return [
        "",
        f"Frequency matching on a confounder in {percent(prevalence)} of people, with a rate ratio of "
        f"{plan.confounder_ratio:g} and an odds ratio of {plan.association:g} with the exposure",
        *in_columns(heading, rows),
    ]
