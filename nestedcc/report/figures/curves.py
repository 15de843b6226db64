"""Draw the curves: splines, absolute risk, the sizes of the risk sets, and efficiency."""

from collections.abc import Iterator

import polars as pl

from nestedcc.analysis.results import SplineCurve
from nestedcc.core.arrays import Floats
from nestedcc.report.figures.axes import linear_axis, ratio_axis, time_axis
from nestedcc.report.figures.drawing import Drawing
from nestedcc.report.figures.line_charts import Series, line_chart
from nestedcc.report.labels import Labels
from nestedcc.report.tables.estimates import SERIES

_MIN_CASES_PER_STEP = 5
_MAX_FIGURES = 12


def spline_chart(curve: SplineCurve, measure: str, level: str, model: str, labels: Labels) -> Drawing:
    """Chart a spline's ratio against its variable, relative to the reference value. `level` is that of the band."""
    points, name = curve.points, labels.of(curve.column)
    x = linear_axis(name, points["x"][0], points["x"][-1])
    y = ratio_axis(measure.capitalize(), points["ratio"], [*points["lower"], *points["upper"]])
    groups = ", ".join(f"{labels.of(one.column)} = {labels.level(one, value)}" for one, value in curve.group)
    title = f"{y.label} by {name}, relative to {curve.reference:.10g}{f', for {groups}' * bool(groups)} ({model})"
    note = f"The curve covers the central range of the cases' values. The band is its pointwise {level} CI."
    return line_chart("spline", title, x, y, _by_analysis(points, "x", "ratio"), [note])


def risk_charts(risks: pl.DataFrame, scale: str, is_dated: bool, min_count: int) -> list[Drawing]:
    """Chart the absolute risk of each profile, on shared axes. No step of a curve is based on only a few cases."""
    curves = risks.filter(~pl.col("asked")).drop_nulls("risk").partition_by("profile", "analysis", maintain_order=True)
    kept = [curve[list(_step_rows(curve["cases"], max(min_count, _MIN_CASES_PER_STEP)))] for curve in curves]
    if not (kept := [curve for curve in kept if len(curve) > 2]):
        return []
    points = pl.concat(kept).with_columns(pl.col("risk", "lower", "upper").fill_null(0) * 100)
    x = time_axis(min(points["time"]), max(points["time"]), scale, is_dated)
    y = linear_axis("Risk", 0, max(points["upper"]), "%")
    profiles = points.partition_by("profile", maintain_order=True)[:_MAX_FIGURES]
    return [
        line_chart("risk", f"Absolute risk for {profile['profile'][0]}", x, y, _by_analysis(profile, "time", "risk"))
        for profile in profiles
    ]


def risk_set_chart(sizes: Floats, scale: str, is_dated: bool) -> Drawing:
    """Chart the median and quartiles of the size of the risk sets over time."""
    x = time_axis(sizes[0, 0], sizes[-1, 0], scale, is_dated)
    series = Series("Median and quartiles", "nested", sizes[:, [0, 2, 1, 3]].tolist(), has_markers=True)
    return line_chart(
        "risk_sets",
        "People at risk when a case occurs",
        x,
        linear_axis("People at risk", 0, sizes[:, 3].max()),
        [series],
    )


def efficiency_charts(rows: pl.DataFrame) -> list[Drawing]:
    """Chart efficiency against the number of controls for each term, from one model's rows of replicates.csv."""
    charts = []
    for term in rows.drop_nulls(["controls", "efficiency"]).partition_by("term", maintain_order=True)[:_MAX_FIGURES]:
        x = linear_axis("Controls per case", 0, max(*term["controls"], 4))
        y = linear_axis("Efficiency", 0, max(100, 100 * max(term["efficiency"])), "%")
        null = [(m, 100 * m / (m + 1)) for m in (x.high * k / 60 for k in range(61))]
        observed = Series("In this cohort", "nested", term.select("controls", pl.col("efficiency") * 100).rows(), True)
        charts.append(
            line_chart(
                "efficiency", term["term"][0], x, y, [observed, Series("With no effect: m / (m + 1)", "cohort", null)]
            )
        )
    return charts


def _by_analysis(points: pl.DataFrame, x: str, y: str) -> list[Series]:
    """Make one series for each analysis. Only the nested one has a band, because two would hide each other."""
    return [
        Series(SERIES[kind], kind, rows.select(x, y, *["lower", "upper"] * (kind == "nested")).rows())
        for kind in SERIES
        if len(rows := points.filter(analysis=kind))
    ]


def _step_rows(cases: pl.Series, min_cases: int) -> Iterator[int]:
    """Yield the rows at which a risk curve may take a step, given the cumulative number of cases in each row.

    A step needs at least `min_cases` cases since the previous step and, unless it is the last row, as many after it.
    """
    yield (last := 0)
    for k in range(1, len(cases)):
        is_last = k == len(cases) - 1
        if cases[k] - cases[last] >= min_cases and (is_last or cases[-1] - cases[k] >= min_cases):
            yield (last := k)
