"""Show how much precision more controls give, by running one study with 1 to 16 controls for each case.

    python pipelines/how_many_controls.py [STUDY]

Raising the number of controls keeps the earlier ones, so the rows differ only by the controls added.
"""

import sys
from contextlib import chdir
from pathlib import Path

import polars as pl

import nestedcc as ncc

FLCHAIN = Path(__file__).parent.parent / "configs" / "flchain.toml"


def by_number_of_controls(path: Path, numbers: tuple[int, ...] = (1, 2, 4, 8, 16)) -> pl.DataFrame:
    """Return the nested estimates, and the number of people to measure, for each number of controls."""
    study = ncc.Study.read(path).model_dump()
    tables = []
    for controls in numbers:
        study["sampling"]["controls"] = controls
        # Paths in a dict are relative to the current folder, not to the study file's folder.
        with chdir(path.parent):
            result = ncc.run(study)
        nested = result.estimates.filter(analysis="nested").select("model", "term", "ratio", "se", "efficiency")
        tables.append(nested.with_columns(controls=controls, people_to_measure=result.sets["person_id"].n_unique()))
    return pl.concat(tables)


if __name__ == "__main__":
    with pl.Config(tbl_rows=-1, tbl_formatting="ASCII_MARKDOWN", tbl_hide_dataframe_shape=True, float_precision=3):
        print(by_number_of_controls(Path(sys.argv[1]) if len(sys.argv) > 1 else FLCHAIN))
