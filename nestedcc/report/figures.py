"""The figures of the pages."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from nestedcc.analysis.results import SplineCurve
from nestedcc.core.arrays import Floats
from nestedcc.report.charts import Axis, Chart, Series, linear_axis, ratio_axis, time_axis

LABELS = {"nested": "Nested", "cohort": "Full cohort"}
_FEWEST_IN_A_STEP = 5
_MOST_FIGURES = 12


def forest_marks(row: Mapping[str, Any], axis: Axis) -> dict[str, Any] | None:
    """An estimate's place on the axis, in percent. An interval that runs off it ends in an arrow."""
    if row["lower"] is None or row["upper"] is None:
        return None
    ratio, lower, upper = row["ratio"], row["lower"], row["upper"]
    return {
        "point": round(100 * axis.share(ratio), 2) if ratio is not None and axis.low <= ratio <= axis.high else None,
        "lower": round(100 * axis.share(lower), 2),
        "upper": round(100 * axis.share(upper), 2),
        "runs_down": lower < axis.low,
        "runs_up": upper > axis.high,
    }


def spline_chart(curve: SplineCurve, measure: str) -> Chart:
    points = curve.points
    x = linear_axis(curve.column, points["x"][0], points["x"][-1])
    y = ratio_axis(measure.capitalize(), [*points["lower"], *points["upper"]])
    title = f"By {curve.column}, relative to {curve.reference:.10g}" + (f", for {curve.group}" if curve.group else "")
    return Chart(title, x, y, _by_analysis(points, "x", "ratio"), baseline=1)


def risk_charts(risks: pl.DataFrame, scale: str, is_dated: bool, least: int) -> list[Chart]:
    """One for each profile, on the same axes. A step of a curve never rests on just a few cases."""
    curves = risks.filter(~pl.col("asked")).drop_nulls("risk").partition_by("profile", "analysis", maintain_order=True)
    kept = [curve[list(_thinned(curve["cases"], max(least, _FEWEST_IN_A_STEP)))] for curve in curves]
    if not (kept := [curve for curve in kept if len(curve) > 2]):
        return []
    points = pl.concat(kept).with_columns(pl.col("risk", "lower", "upper").fill_null(0) * 100)
    x = time_axis(min(points["time"]), max(points["time"]), scale, is_dated)
    y = linear_axis("Risk", 0, max(points["upper"]), "%")
    profiles = points.partition_by("profile", maintain_order=True)[:_MOST_FIGURES]
    return [Chart(own["profile"][0], x, y, _by_analysis(own, "time", "risk")) for own in profiles]


def risk_set_chart(sizes: Floats, scale: str, is_dated: bool) -> Chart:
    x = time_axis(sizes[0, 0], sizes[-1, 0], scale, is_dated)
    series = Series("Median, and quartiles", "nested", sizes[:, [0, 2, 1, 3]].tolist(), has_marks=True)
    return Chart("People at risk when a case occurs", x, linear_axis("People at risk", 0, sizes[:, 3].max()), [series])


def efficiency_charts(rows: pl.DataFrame) -> list[Chart]:
    """For each term of one model, from replicates.csv."""
    charts = []
    for own in rows.drop_nulls(["controls", "efficiency"]).partition_by("term", maintain_order=True)[:_MOST_FIGURES]:
        most = max(own["controls"])
        x = linear_axis("Controls for each case", 0, max(most, 4))
        y = linear_axis("Efficiency", 0, max(100, 100 * max(own["efficiency"])), "%")
        null = [(m, 100 * m / (m + 1)) for m in (x.high * k / 60 for k in range(61))]
        found = Series("In this cohort", "nested", own.select("controls", pl.col("efficiency") * 100).rows(), True)
        charts.append(Chart(own["term"][0], x, y, [found, Series("With no effect: m / (m + 1)", "cohort", null)]))
    return charts


def _by_analysis(points: pl.DataFrame, x: str, y: str) -> list[Series]:
    """Only the nested estimate has a band: two would hide each other."""
    return [
        Series(LABELS[kind], kind, own.select(x, y, *["lower", "upper"] * (kind == "nested")).rows())
        for kind in LABELS
        if len(own := points.filter(analysis=kind))
    ]


def _thinned(cases: pl.Series, least: int) -> Iterator[int]:
    """The places at which enough further cases have come, and enough are still to come."""
    yield (last := 0)
    for k in range(1, len(cases)):
        is_last = k == len(cases) - 1
        if cases[k] - cases[last] >= least and (is_last or cases[-1] - cases[k] >= least):
            yield (last := k)
