"""Define a drawing as a list of shapes, and write it as SVG. Coordinates are in pixels, from the top left."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal, TypeAlias

from nestedcc.core.formatting import as_paragraph

INK, SOFT, RULE, GRID, WHITE = "#1d2530", "#5c6775", "#9aa4b1", "#e8ebef", "#ffffff"
COLOURS = {"nested": "#17549c", "cohort": "#b2560d", "pooled": INK}
FONT_SIZE, LINE_HEIGHT = 12, 15
# Drawings of this width fill an A4 page between margins of 2 cm.
PAGE_WIDTH = 640
_NARROW, _WIDE = "iljtfI.,:;'!|()[] ", "mwMW@%"

Point: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Line:
    points: Sequence[Point]
    colour: str = INK
    width: float = 1
    is_dashed: bool = False


@dataclass(frozen=True)
class Area:
    """A filled polygon."""

    points: Sequence[Point]
    colour: str


@dataclass(frozen=True)
class Marker:
    """A circle, which is filled or hollow."""

    centre: Point
    radius: float
    colour: str
    is_filled: bool = True


@dataclass(frozen=True)
class Text:
    """One line of text, whose baseline is at `at`. If it `is_vertical`, it reads upwards."""

    at: Point
    text: str
    anchor: Literal["start", "middle", "end"] = "start"
    is_bold: bool = False
    colour: str = INK
    is_vertical: bool = False


Shape: TypeAlias = Line | Area | Marker | Text


@dataclass(frozen=True)
class Drawing:
    """A figure, with the caption that goes beside it.

    Attributes:
        kind: One word for the kind of figure, which is part of its file's name.
    """

    kind: str
    title: str
    width: float
    height: float
    shapes: Sequence[Shape]
    notes: Sequence[str] = ()

    def svg(self, is_file: bool = False) -> str:
        """Write the drawing as an SVG element for a page, or as a file of its own."""
        namespace = ' xmlns="http://www.w3.org/2000/svg"' * is_file
        size = f'width="{self.width:.0f}" height="{self.height:.0f}" viewBox="0 0 {self.width:.0f} {self.height:.0f}"'
        font = f'font-family="Arial, Helvetica, sans-serif" font-size="{FONT_SIZE}"'
        title = f"<title>{escape(as_paragraph(self.title))}</title>"
        head = f'<svg{namespace} class="drawing" {size} {font} role="img">{title}'
        return "\n".join([head, *map(_element, self.shapes), "</svg>\n"])


def _element(shape: Shape) -> str:
    """Write one shape. Word reads only plain attributes reliably, so there are no style sheets."""
    if isinstance(shape, Text):
        x, y = shape.at
        place = (
            f'transform="translate({x:.1f} {y:.1f}) rotate(-90)"' if shape.is_vertical else f'x="{x:.1f}" y="{y:.1f}"'
        )
        style = f'text-anchor="{shape.anchor}" fill="{shape.colour}"' + ' font-weight="bold"' * shape.is_bold
        return f"<text {place} {style}>{escape(as_paragraph(shape.text))}</text>"
    if isinstance(shape, Marker):
        style = f'fill="{shape.colour if shape.is_filled else WHITE}" stroke="{shape.colour}" stroke-width="1.3"'
        return f'<circle cx="{shape.centre[0]:.1f}" cy="{shape.centre[1]:.1f}" r="{shape.radius}" {style}/>'
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in shape.points)
    if isinstance(shape, Area):
        return f'<polygon points="{points}" fill="{shape.colour}"/>'
    style = f'stroke="{shape.colour}" stroke-width="{shape.width}"' + ' stroke-dasharray="5 3"' * shape.is_dashed
    return f'<polyline points="{points}" fill="none" stroke-linejoin="round" {style}/>'


def rectangle(left: float, top: float, right: float, bottom: float) -> list[Point]:
    """List the corners of a rectangle, with the first one again at the end."""
    return [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]


def text_width(text: str, is_bold: bool = False) -> float:
    """Estimate the width of text in pixels, erring on the wide side of Arial."""

    def of_character(character: str) -> float:
        if unicodedata.east_asian_width(character) in "WF" or character in _WIDE:
            return 1.0 if not character.isascii() else 0.9
        return 0.31 if character in _NARROW else 0.72 if character.isupper() else 0.57

    return FONT_SIZE * sum(map(of_character, as_paragraph(text))) * (1.08 if is_bold else 1)


def wrap(text: str, width: float, is_bold: bool = False) -> list[str]:
    """Break text into lines at spaces. A word is broken only if it is wider than a whole line."""
    lines = [""]
    for word in as_paragraph(" ".join(text.split())).split(" "):
        if lines[-1] and text_width(f"{lines[-1]} {word}", is_bold) <= width:
            lines[-1] += f" {word}"
            continue
        lines += [""] * bool(lines[-1])
        for character in word:
            lines += [""] * (bool(lines[-1]) and text_width(lines[-1] + character, is_bold) > width)
            lines[-1] += character
    return lines


def paragraph(x: float, top: float, lines: Sequence[str], is_bold: bool = False, colour: str = INK) -> list[Shape]:
    """Set lines one below another. Together they are `LINE_HEIGHT` high for each line."""
    return [
        Text((x, top + FONT_SIZE + k * LINE_HEIGHT), line, "start", is_bold, colour) for k, line in enumerate(lines)
    ]
