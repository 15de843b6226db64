"""Draw the study design diagram: the washout, the exclusions, follow-up and the exposure windows on a time line."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from nestedcc.report.figures.drawing import (
    COLOURS,
    INK,
    LINE_HEIGHT,
    PAGE_WIDTH,
    RULE,
    SOFT,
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
from nestedcc.report.labels import join
from nestedcc.report.methods.phrases import duration_text
from nestedcc.study.durations import in_units

_Duration: TypeAlias = float | str

_NAMES, _LEFT, _ENTRY, _INDEX = 235, 250, 400.0, 600.0
_BAR, _MAX_NAMES = 6, 4
_ELIGIBILITY, _FOLLOW_UP, _LAG = "#8793a3", "#c9d0d9", "#f0d3b8"


@dataclass(frozen=True)
class _Window:
    """A period that ends at, or before, the start of follow-up or the index date.

    Attributes:
        name: What it is for.
        anchor: The position of the date that it is counted from.
        length: How long before that date it starts, or None if it has no limit.
        lag: How long before that date it ends.
    """

    name: str
    anchor: float
    length: _Duration | None
    lag: _Duration = 0
    colour: str = _ELIGIBILITY


def design_diagram(findings: Findings) -> Drawing | None:
    """Draw the diagram, or return None if the study has no washout and uses no records."""
    if not findings.design.has_cohort or not (windows := list(_windows(findings))):
        return None
    places = {anchor: _places(windows, anchor, findings.is_dated) for anchor in (_ENTRY, _INDEX)}
    end = "End of follow-up" if findings.design.values_at_entry else "Index date"
    shapes, y = list[Shape](), 2.0 * LINE_HEIGHT + 8
    before, after = ([window for window in windows if window.anchor == anchor] for anchor in (_ENTRY, _INDEX))
    for window in (*before, None, *after):
        name = wrap(window.name if window else "Follow-up", _NAMES, True)
        period = wrap(_period(window, findings.is_dated), _NAMES) if window else []
        height = LINE_HEIGHT * len([*name, *period])
        shapes += [*paragraph(0, y, name, True), *paragraph(0, y + LINE_HEIGHT * len(name), period, False, SOFT)]
        middle, y = y + height / 2 + 1, y + height + 9
        if window is None:
            shapes.append(Area(rectangle(_ENTRY, middle - _BAR, _INDEX, middle + _BAR), _FOLLOW_UP))
        else:
            shapes += _bars(window, places[window.anchor], middle)
    shapes += [
        Line([(_LEFT, y), (_INDEX + 24, y)]),
        Area([(_INDEX + 22, y - 4), (_INDEX + 30, y), (_INDEX + 22, y + 4)], INK),
    ]
    for anchor, words in ((_ENTRY, "Start of follow-up"), (_INDEX, end)):
        shapes.append(Line([(anchor, 2 * LINE_HEIGHT + 4), (anchor, y + 5)], INK, 1.3))
        lines = enumerate(wrap(words, 72, True)[::-1])
        shapes += [Text((anchor, (2 - k) * LINE_HEIGHT - 2), line, "middle", True) for k, line in lines]
        for k, (length, x) in enumerate({x: (length, x) for length, x in places[anchor].items()}.values()):
            text = f"\u2212{length}" if isinstance(length, str) else f"\u2212{length:g}{'d' * findings.is_dated}"
            drop = LINE_HEIGHT * (k % 2) * (len(places[anchor]) > 3)
            shapes += [Line([(x, y), (x, y + 4 + drop)], RULE), Text((x, y + 17 + drop), text, "middle", False, SOFT)]
    notes = ["The time line is not to scale. A window before the index date can start before follow-up does."]
    return Drawing("design", "Study design", PAGE_WIDTH, y + 2 * LINE_HEIGHT + 8, shapes, notes)


def _windows(findings: Findings) -> Iterator[_Window]:
    """Yield the washout, the exclusions by records, and each window that some exposures share."""
    study = findings.study
    if washout := study["cohort"].get("washout"):
        yield _Window("Washout", _ENTRY, washout)
    for rule in (rule for rule in study["exclude"] if "table" in rule):
        yield _Window(f"Exclusion: {rule['reason']}", _ENTRY, rule.get("window"))
    sharing: dict[tuple[float, _Duration | None, _Duration], list[str]] = {}
    for name, keys in study["exposures"].items():
        period = (_ENTRY if keys["at"] == "entry" else _INDEX, keys.get("window"), keys["lag"])
        sharing.setdefault(period, []).append(findings.labels.of(name))
    for period, names in sharing.items():
        if len(names) > _MAX_NAMES:
            names = [*names[: _MAX_NAMES - 1], f"{len(names) - _MAX_NAMES + 1} others"]
        yield _Window(join(names, "and"), *period, COLOURS["nested"])


def _places(windows: list[_Window], anchor: float, is_dated: bool) -> dict[_Duration, float]:
    """Place the lengths that are counted from one date evenly before it, in order of size."""
    lengths = [one for window in windows if window.anchor == anchor for one in (window.length, window.lag) if one]
    sizes = {length: in_units(length, dated=is_dated, key="") for length in lengths}
    ranked, room = sorted(set(sizes.values())), anchor - (_LEFT if anchor == _ENTRY else _ENTRY)
    return {
        one: anchor - room * (ranked.index(sizes[one]) + 1) / (len(ranked) + 1)
        for one in sorted(sizes, key=sizes.__getitem__)
    }


def _period(window: _Window, is_dated: bool) -> str:
    """Describe a window in words."""
    start = "Any time" if window.length is None else duration_text(window.length, is_dated)
    lag = f", with a lag of {duration_text(window.lag, is_dated)}" if window.lag else ""
    return f"{start} before {'follow-up' if window.anchor == _ENTRY else 'the index date'}{lag}"


def _bars(window: _Window, places: dict[_Duration, float], y: float) -> list[Shape]:
    """Draw a window and its lag. One without a limit starts with an arrow."""
    start = _LEFT + 8 if window.length is None else places.get(window.length, window.anchor - 2)
    stop = places.get(window.lag, window.anchor)
    shapes: list[Shape] = [Area(rectangle(start, y - _BAR, stop, y + _BAR), window.colour)]
    if window.length is None:
        shapes.append(Area([(_LEFT, y), (start + 0.5, y - _BAR), (start + 0.5, y + _BAR)], window.colour))
    if window.lag:
        shapes.append(Area(rectangle(stop, y - _BAR, window.anchor, y + _BAR), _LAG))
        shapes += [Text(((stop + window.anchor) / 2, y + 3.5), "lag", "middle")] * (window.anchor - stop > 22)
    return shapes
