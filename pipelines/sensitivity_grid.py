"""Run a sensitivity analysis: repeat one study with each combination of window and lag for one exposure.

    python pipelines/sensitivity_grid.py [STUDY] [--exposure nsaids] [--windows 3m 6m 1y] [--lags 0 30d 3m] [--out FILE]

Each combination becomes one of the study's [sensitivity] variants, so the tables are read only once.
Unless the exposure is matched on, every run has the same sets, so the rows differ only by the exposure's definition.
"""

import argparse
from collections.abc import Sequence
from contextlib import chdir
from itertools import product
from pathlib import Path

import polars as pl

import nestedcc as ncc

STATINS = Path(__file__).parent.parent / "configs" / "statins_stroke.toml"


def over_the_grid(path: Path, exposure: str, windows: Sequence[str], lags: Sequence[str]) -> pl.DataFrame:
    """Return the estimates for every combination of window and lag.

    A combination that cannot be run has one row, with the reason in its note.
    """
    study = ncc.Study.read(path).model_dump()
    if exposure not in study["exposures"]:
        raise ncc.InputError(f"{path} has no [exposures.{exposure}]. Choose one of: {', '.join(study['exposures'])}.")
    cells, variants, notes = list(product(windows, lags)), {}, {}
    # Paths in a dict are relative to the current folder, not to the study file's folder.
    with chdir(path.parent):
        for k, (window, lag) in enumerate(cells):
            keys = {"exposures": {exposure: {"window": _duration(window), "lag": _duration(lag)}}}
            try:
                ncc.Study(**study | {"sensitivity": {f"cell_{k}": keys}})
                variants[f"cell_{k}"] = keys
            except ncc.InputError as error:
                notes[f"cell_{k}"] = str(error).removeprefix(f"sensitivity.cell_{k}: ")
        estimates = ncc.run(study | {"sensitivity": variants}).sensitivity if variants else None
    failed = pl.DataFrame(list(notes.items()), {"variant": pl.String, "note": pl.String}, orient="row")
    rows = failed if estimates is None else pl.concat([estimates, failed], how="diagonal")
    names = pl.DataFrame(
        [(f"cell_{k}", *cell) for k, cell in enumerate(cells)], ["variant", "window", "lag"], orient="row"
    )
    return rows.join(names, "variant", maintain_order="left").select(
        "window", "lag", pl.exclude("variant", "window", "lag")
    )


def _duration(text: str) -> float | str | None:
    return None if text == "ever" else text if text[-1].isalpha() else float(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", type=Path, default=STATINS)
    parser.add_argument("--exposure", default="nsaids")
    parser.add_argument("--windows", nargs="+", default=["3m", "6m", "1y"], help="durations, or ever")
    parser.add_argument("--lags", nargs="+", default=["0", "30d", "3m"])
    parser.add_argument("--out", type=Path, help="write all estimates to this new Parquet file")
    arguments = parser.parse_args()
    grid = over_the_grid(arguments.study, arguments.exposure, arguments.windows, arguments.lags)
    if arguments.out:
        with arguments.out.open("xb") as file:
            grid.write_parquet(file)
    shown = grid.filter(pl.col("term").str.contains(arguments.exposure, literal=True).fill_null(True))
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_formatting="ASCII_MARKDOWN", tbl_width_chars=160, float_precision=3):
        print(shown.select("window", "lag", "model", "analysis", "term", "ratio", "lower", "upper", "note"))
