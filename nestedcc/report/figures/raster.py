"""Paint a drawing as a PNG picture, for the programs that cannot show the SVG in a Word file."""

import io
import math
from contextlib import suppress
from functools import cache
from itertools import pairwise

from PIL import Image, ImageDraw, ImageFont

from nestedcc.core.formatting import as_paragraph
from nestedcc.report.figures.drawing import FONT_SIZE, WHITE, Area, Drawing, Line, Marker, Point, Text

# At the size in the Word file, this gives 384 dots per inch, so that lines need no smoothing.
_SCALE = 4
# The regular and the bold file of each font, with the size that makes it as wide as Arial.
_FONTS = [
    ("arial.ttf", "arialbd.ttf", 1.0),
    ("Arial.ttf", "Arial Bold.ttf", 1.0),
    ("LiberationSans-Regular.ttf", "LiberationSans-Bold.ttf", 1.0),
    ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf", 0.87),
]
# Pillow's own font, which is the last resort, lacks these signs.
_PLAIN_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2265": ">=", "\u221e": "inf", "\u00d7": "x", "\u00b2": "2"}
)
_ANCHORS = {"start": "ls", "middle": "ms", "end": "rs"}
_DASH, _GAP = 5, 3


def as_png(drawing: Drawing) -> bytes:
    """Paint a drawing on white."""
    image = Image.new("RGB", (round(_SCALE * drawing.width), round(_SCALE * drawing.height)), WHITE)
    pen = ImageDraw.Draw(image)
    for shape in drawing.shapes:
        if isinstance(shape, Text):
            _write(image, shape)
        elif isinstance(shape, Marker):
            fill = shape.colour if shape.is_filled else WHITE
            pen.circle(_scaled(shape.centre), _SCALE * (shape.radius + 0.65), fill, shape.colour, round(1.3 * _SCALE))
        elif isinstance(shape, Area):
            pen.polygon(list(map(_scaled, shape.points)), shape.colour)
        else:
            for points in _dashes(shape) if shape.is_dashed else [shape.points]:
                pen.line(list(map(_scaled, points)), shape.colour, round(_SCALE * shape.width), joint="curve")
    image.save(stream := io.BytesIO(), "PNG", compress_level=3, dpi=(96 * _SCALE, 96 * _SCALE))
    return stream.getvalue()


def _scaled(point: Point) -> Point:
    return _SCALE * point[0], _SCALE * point[1]


def _dashes(line: Line) -> list[list[Point]]:
    """Divide a line into dashes, by walking along it in steps of about one pixel."""
    dashes, travelled = [list[Point]()], 0.0
    for (x0, y0), (x1, y1) in pairwise(line.points):
        steps = max(round(length := math.hypot(x1 - x0, y1 - y0)), 1)
        for k in range(steps + 1):
            if (travelled + length * k / steps) % (_DASH + _GAP) <= _DASH:
                dashes[-1].append((x0 + (x1 - x0) * k / steps, y0 + (y1 - y0) * k / steps))
            elif dashes[-1]:
                dashes.append([])
        travelled += length
    return [dash for dash in dashes if len(dash) > 1]


def _write(image: Image.Image, text: Text) -> None:
    """Paint one line of text."""
    (font, has_signs), (x, y) = _font(text.is_bold), _scaled(text.at)
    words = as_paragraph(text.text if has_signs else text.text.translate(_PLAIN_SIGNS))
    if not text.is_vertical:
        ImageDraw.Draw(image).text((x, y), words, text.colour, font, _ANCHORS[text.anchor])
        return
    # Write on a strip that is as long as the picture is high, and then turn the strip.
    baseline = _SCALE * FONT_SIZE
    strip = Image.new("L", (image.height, 2 * baseline))
    ImageDraw.Draw(strip).text((image.height - y, baseline), words, 255, font, _ANCHORS[text.anchor])
    image.paste(text.colour, (round(x) - baseline, 0), strip.rotate(90, expand=True))


@cache
def _font(is_bold: bool) -> tuple[ImageFont.FreeTypeFont | ImageFont.ImageFont, bool]:
    """Return the first font that this machine has, and whether it has mathematical signs."""
    for regular, bold, size in _FONTS:
        with suppress(OSError):
            return ImageFont.truetype(bold if is_bold else regular, _SCALE * FONT_SIZE * size), True
    return ImageFont.load_default(_SCALE * FONT_SIZE), False
