"""Data and shorthand that several test files share."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

import nestedcc as ncc

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


def table(text):
    """A frame from columns aligned with spaces; - is empty."""
    lines = [",".join(line.split()) for line in text.strip().splitlines()]
    return pl.read_csv("\n".join(lines).encode(), null_values="-", try_parse_dates=True, infer_schema_length=None)


def run_on(frame, folder, cohort=None, sampling=None, formula=None, out=None, **keys):
    """Run a study of this frame. By default its columns are id, entry, exit and event, and all controls are taken."""
    path = folder / "cohort.parquet"
    frame.write_parquet(path)
    columns = {name: name for name in ("id", "entry", "exit", "event", "event_date") if name in frame.columns}
    study = {
        "seed": 1,
        "cohort": {"path": path, **columns, **(cohort or {})},
        "sampling": {"controls": "all", **(sampling or {})},
        "models": {"m": {"formula": formula}} if formula else {},
        **keys,
    }
    return ncc.run(study, out)


def members(sets):
    """{case id: sorted control ids}, for sets of one case."""
    groups = [group["person_id"].to_list() for group in sets.partition_by("set_id", maintain_order=True)]
    return {ids[0]: sorted(ids[1:]) for ids in groups}


def removed(result):
    """{reason: (people, cases)} for the lines of the attrition table that removed anyone."""
    rows = result.attrition.select("reason", "people_removed", "cases_removed").rows()
    return {reason: (people, cases) for reason, people, cases in rows if people or cases}


def random_cohort(seed, people=300, span=40, dated=False):
    """Whole-numbered times on a short span, so that ties are everywhere."""
    random = np.random.default_rng(seed)
    entry = random.integers(0, span, people)
    x = random.normal(size=people)
    frame = pl.DataFrame(
        {
            "id": random.permutation(people * 5)[:people],
            "birth": -random.integers(0, span, people),
            "entry": entry,
            "exit": entry + random.integers(0, span, people),
            "event": random.random(people) < 0.3 / (1 + np.exp(-x)) + 0.05,
            "sex": random.choice(["F", "M"], people),
            "bmi": random.integers(200, 300, people) / 10,
            "score": random.integers(0, 6, people),
            "smoking": random.choice(["never", "former", "current"], people),
            "x": x,
            "z": random.integers(0, 2, people),
        }
    )
    if dated:
        days = pl.col("birth", "entry", "exit") + (date(2000, 1, 1) - date(1970, 1, 1)) // timedelta(days=1)
        frame = frame.with_columns(days.cast(pl.Date))
    return frame


def draw(frame, **keys):
    return ncc.sample(frame, **{"id": "id", "entry": "entry", "exit": "exit", "event": "event", "seed": 1, **keys})


def cox(frame, formula, **keys):
    return ncc.cox(frame, formula, **{"entry": "entry", "exit": "exit", "event": "event", **keys})


def notes(fit):
    return dict(fit.table().select("term", "note").drop_nulls().rows())
