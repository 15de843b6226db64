"""Compare worked examples from the literature with nestedcc's results for the same counts.

    python pipelines/published_tables.py

Where a book rounds intermediate results or has a misprint, the value shown is the one that its counts give.
"""

import math
import sys
from collections.abc import Iterator
from decimal import Decimal
from typing import TypeAlias

import polars as pl

from nestedcc import planning, tables

# An example has a label, the published values as they are printed, and nestedcc's values.
Example: TypeAlias = tuple[str, str, list[float | None]]


def interval(found: tables.Estimate) -> list[float | None]:
    return [found.estimate, found.lower, found.upper]


def per_thousand(*rates: float | None) -> list[float | None]:
    return [None if rate is None else 1000 * rate for rate in rates]


def clayton_and_hills() -> Iterator[Example]:
    """Yield examples from Statistical Models in Epidemiology (1993), chapters 14 to 16."""
    exposed, unexposed = ([2, 12, 14], [311.9, 878.1, 667.5]), ([4, 5, 8], [607.9, 1272.1, 888.9])
    likely = tables.rate_ratio(*exposed, *unexposed, "likelihood")
    yield "maximum likelihood rate ratio: log, SE", "0.8697 0.3080", [math.log(likely.estimate or math.nan), likely.se]
    ratio = tables.rate_ratio(*exposed, *unexposed, level=0.9)
    yield "Mantel-Haenszel rate ratio, 90% interval", "2.404 1.44 4.01", interval(ratio)
    yield "its SE and score test", "0.311 8.48", [ratio.se, ratio.statistic]
    rates = [tables.standardized_rate(*own, [0.2, 0.5, 0.3]).estimate for own in (exposed, unexposed)]
    yield "standardized rates per 1000", "14.41 5.98", per_thousand(*rates)
    even = tables.standardized_rate(*unexposed, [1, 1, 1])
    yield "with equal weights: rate, SE", "6.50 1.63", per_thousand(even.estimate, even.se)
    smr = tables.smr(31, 6.47, level=0.9)
    yield "SMR, 90% interval, score test", "4.791 3.57 6.44 93.00", [*interval(smr), smr.statistic]
    follow_up = {
        ("I", 1): [86, 231, 392],
        ("I", 0): [99, 119, 123, 139, 161, 185, 212, 253, 262, 281, 303, 355, 360, 380, 467, 499, 514],
        ("II", 1): [73, 91, 135, 194, 252, 296, 414],
        ("II", 0): [102, 120, 160, 202, 209, 220, 270, 330, 347, 375, 390, 475, 485],
    }
    people = [(time, event, group) for (group, event), times in follow_up.items() for time in times]
    time, event, group = zip(*people, strict=True)
    yield "log-rank test", "1.829", [tables.log_rank(time, event, group).statistic]
    yield "BCG scar and leprosy: odds ratio", "0.477", [tables.odds_ratio(101, 159, 46028, 34594).estimate]


def dos_santos_silva() -> Iterator[Example]:
    """Yield examples from Cancer Epidemiology: Principles and Methods (IARC, 1999), chapter 9."""
    schooling = tables.odds_ratio(119, 317, 68, 319)
    yield "schooling: odds ratio, interval", "1.761 1.258 2.464", interval(schooling)
    yield "Pearson's and the Mantel-Haenszel test", "11.04 11.02", [schooling.pearson, schooling.statistic]
    counts = [265, 125, 46], [305, 74, 8]
    _, second, third = tables.by_level(*counts)
    yield "second level against the first", "1.944 1.396 2.708", interval(second)
    yield "third level against the first", "6.618 3.068 14.274", interval(third)
    yield "trend test", "39.48", [tables.trend(*counts).statistic]
    pairs = tables.matched_pairs(87, 73)
    yield "pairs: ratio, exact interval, McNemar", "1.192 0.863 1.650 1.225", [*interval(pairs), pairs.statistic]


def willett() -> Iterator[Example]:
    """Yield an example on selenium and cancer, from the Lancet (1983)."""
    yield "selenium: odds ratio", "1.583", [tables.odds_ratio(57, 54, 84, 126).estimate]


def breslow() -> Iterator[Example]:
    """Yield examples from Design and analysis of case-control studies, Annual Review of Public Health (1982)."""
    yield "cases needed", "194", [planning.cases_needed(exposed=0.3, ratio=2, power=0.95, sides=1)]
    for ratios, published in {
        (1, 10, 1): "80 100 0 0",
        (5, 2, 2): "93 106 27 -7",
        (10, 1, 10): "107 144 0 -37",
    }.items():
        found = planning.matching_efficiency(*ratios)
        yield f"Table 2 at {ratios}, in percent", published, [100 * own for own in vars(found).values()]


def side_by_side() -> pl.DataFrame:
    """Return a table of the published values and nestedcc's, which are rounded to the same number of digits."""
    rows = []
    for source in (clayton_and_hills, dos_santos_silva, willett, breslow):
        for example, published, values in source():
            printed = list(map(Decimal, published.split()))
            ours = [
                Decimal(math.nan if own is None else own).quantize(like) + 0
                for own, like in zip(values, printed, strict=True)
            ]
            name = source.__name__.replace("_", " ").title().replace("And", "and")
            rows.append((name, example, published, " ".join(map(str, ours)), ours == printed))
    return pl.DataFrame(rows, ["source", "example", "published", "nestedcc", "agrees"], orient="row")


if __name__ == "__main__":
    table = side_by_side()
    with pl.Config(
        tbl_formatting="ASCII_MARKDOWN", tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True
    ) as shown:
        shown.set_tbl_rows(-1).set_tbl_width_chars(200).set_fmt_str_lengths(60)
        print(table)
    sys.exit(not table["agrees"].all())
