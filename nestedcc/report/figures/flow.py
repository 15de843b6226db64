"""Describe and draw the flow diagram, which shows who was left out between the file and the analysis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from nestedcc.report.disclosure.counts import Counts
from nestedcc.report.figures.drawing import (
    INK,
    LINE_HEIGHT,
    PAGE_WIDTH,
    RULE,
    Area,
    Drawing,
    Line,
    Shape,
    Text,
    paragraph,
    rectangle,
    wrap,
)
from nestedcc.report.findings import Findings
from nestedcc.report.tables.layout import DASH

_BOX, _STEM, _SIDE, _PADDING = 380, 90, 170, 8
# The right edges of the columns of people and cases.
_COLUMNS = (PAGE_WIDTH - 80, PAGE_WIDTH - 2 - _PADDING)


@dataclass(frozen=True)
class Box:
    """One stage of the study.

    Attributes:
        title: Its name.
        lines: Its numbers of people, cases or controls.
        removed: For each reason why people were left out before it, that reason and the numbers of people and cases.
    """

    title: str
    lines: Sequence[str]
    removed: Sequence[tuple[str, str, str]] = ()


def flow_boxes(findings: Findings, counts: Counts) -> list[Box]:
    """List the stages from the file to the analysis."""
    steps, sampled, design = findings.manifest["attrition"], findings.manifest["sampling"], findings.design
    removed = [new | {kind: old[kind] - new[kind] for kind in ("people", "cases")} for old, new in pairwise(steps)]

    def cases(count: int) -> str:
        return counts.with_noun(count, "case", "cases")

    def people(step: Mapping[str, Any]) -> str:
        return counts.with_noun(step["people"], *(("person", "people") if design.has_cohort else ("row", "rows")))

    if not design.has_cohort:
        controls = counts.with_noun(steps[-1]["people"] - steps[-1]["cases"], "control", "controls")
        boxes = [
            Box("In the file", [f"{people(steps[0])}; {cases(steps[0]['cases'])}"]),
            Box(
                "Sets with a case and a control",
                [f"{cases(steps[-1]['cases'])}; {controls}"],
                _removed(removed, counts),
            ),
        ]
    else:
        cohort, before, after = steps[k := findings.cohort_step], removed[:k], removed[k:]
        nouns = ["in the subcohort"] * 2 if design.has_subcohort else ["control", "controls"]
        sample = f"{cases(steps[-1]['cases'])}; {counts.with_noun(sampled['controls'], *nouns)}"
        with_outcome = counts.with_noun(steps[0]["cases"], "with the outcome", "with the outcome")
        boxes = [
            Box("In the file", [f"{people(steps[0])}; {with_outcome}"]),
            Box("The cohort", [f"{people(cohort)}; {cases(cohort['cases'])}"], _removed(before, counts)),
            Box("Sets with a control" if design.in_risk_sets else "The sample", [sample], _removed(after, counts)),
        ]
    analysed = list(_analysed(findings, counts))
    return boxes + [Box("Analysed, with no missing value in the model", analysed)] * bool(analysed)


def _removed(steps: Sequence[Mapping[str, Any]], counts: Counts) -> list[tuple[str, str, str]]:
    """Write the steps that changed anything."""
    return [
        (
            step["reason"]
            + (f" (follow-up censored for {counts.number(step['censored'])})" if step.get("censored") else ""),
            counts.number(step["people"]) if step["people"] else DASH,
            counts.number(step["cases"]),
        )
        for step in steps
        if step["people"] or step["cases"] or step.get("censored")
    ]


def _analysed(findings: Findings, counts: Counts) -> Iterator[str]:
    """Yield the numbers that each model used."""
    for name in findings.models:
        used, keys = findings.manifest["models"][name]["nested"]["counts"], findings.study["models"][name]
        line = f"{findings.labels.of_model(name)}: {counts.with_noun(used['cases'], 'case', 'cases')}"
        if (estimator := findings.estimator(name)).fits_sets:
            line += f"; {counts.with_noun(used['rows'] - used['cases'], 'control', 'controls')}"
        if "event" in keys:
            line += " (of a second outcome)"
        elif estimator.breaks_matching and findings.manifest["sampling"]["cases_without_control"]:
            line += " (a weighted fit also uses the cases without a control)"
        yield line + " (only those who met its condition)" * ("where" in keys)


def flow_diagram(boxes: Sequence[Box]) -> Drawing:
    """Draw the boxes one below another, with those who were left out at the side."""
    shapes, y = list[Shape](), 1.0
    for k, box in enumerate(boxes):
        if k:
            side, bottom = _side_box(box.removed, y + 12) if box.removed else ([], y + 12)
            shapes += [*side, Line([(_STEM, y), (_STEM, bottom + 10)], INK, 1.3)]
            y = bottom + 16
            shapes.append(Area([(_STEM - 4.5, y - 8), (_STEM + 4.5, y - 8), (_STEM, y)], INK))
        title = wrap(box.title, _BOX - 2 * _PADDING, True)
        lines = [line for text in box.lines for line in wrap(text, _BOX - 2 * _PADDING)]
        shapes += paragraph(1 + _PADDING, y + _PADDING - 1, title, True)
        shapes += paragraph(1 + _PADDING, y + _PADDING + LINE_HEIGHT * len(title), lines)
        bottom = y + 2 * _PADDING + LINE_HEIGHT * len([*title, *lines])
        shapes.append(Line(rectangle(1, y, _BOX, bottom), INK, 1.3))
        y = bottom
    return Drawing("flow", "Flow diagram, from the file to the analysis", PAGE_WIDTH, y + 2, shapes)


def _side_box(removed: Sequence[tuple[str, str, str]], top: float) -> tuple[list[Shape], float]:
    """Draw the reasons for leaving people out, and return the bottom of their box too."""
    shapes, y = list[Shape](), top + _PADDING - 2
    for k, (reason, *numbers) in enumerate([("Left out", "People", "Cases"), *removed]):
        lines = wrap(reason, _COLUMNS[0] - 75 - _SIDE - _PADDING)
        shapes += paragraph(_SIDE + _PADDING, y, lines, not k)
        shapes += [Text((x, y + 12), number, "end", not k) for x, number in zip(_COLUMNS, numbers, strict=True)]
        y += LINE_HEIGHT * len(lines) + 3
    bottom = y + _PADDING - 3
    middle = (top + bottom) / 2
    frame = [
        Line(rectangle(_SIDE, top, PAGE_WIDTH - 2, bottom), RULE),
        Line([(_STEM, middle), (_SIDE, middle)], INK, 1.3),
    ]
    return shapes + frame, bottom
