"""Data and shorthand that several test files share."""

import html
import re
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import nestedcc as ncc
from nestedcc.cli.main import main
from nestedcc.commands.execution import ExecutionOptions
from nestedcc.commands.run import execute
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import open_stored
from nestedcc.reading.uses import Use
from nestedcc.store.outputs import OutputOptions

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


def shared(name):
    """A public file as its user saved it. These are not part of the project."""
    file = ROOT.parent / "shared" / "files" / name
    if not file.exists():
        pytest.skip(f"{name} is not in ../shared/files, beside the project")
    return file


def read_column(folder, values, use=Use.NONE, separator=",", beside=None, **options):
    """These cells as the column x of a text file, read for this use. `beside` fills another column."""
    cells = pl.DataFrame({"n": beside or range(len(values)), "x": pl.Series(values, dtype=pl.String)}, strict=False)
    cells.write_csv(folder / "data.csv", separator=separator)
    table = open_stored("data.csv", None, folder, FileOptions(home="[cohort]", **options))
    column = table.read(["x"], {"x": use})["x"]
    return (table.as_times(column) if Use.TIME in use else column).to_list()


def nestedcc(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def write_study(folder, frame, cohort="", sampling="controls = 4", more=""):
    """A study file of this frame, whose columns are id, entry, exit and event."""
    folder.mkdir(exist_ok=True)
    frame.write_parquet(folder / "cohort.parquet")
    columns = "\n".join(f'{name} = "{name}"' for name in ("id", "entry", "exit", "event"))
    text = f'seed = 1\n[cohort]\npath = "cohort.parquet"\n{columns}\n{cohort}\n[sampling]\n{sampling}\n{more}'
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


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
    result = ncc.run(study, out)
    # The audit derives everything again, so each study of each test is a test of both.
    assert result.audit["ok"], result.audit["findings"]
    return result


def sampled(study):
    """The result of the command sample, without a folder."""
    return execute(study, None, OutputOptions("sample"), ExecutionOptions(), force=False)


def stored(frame, folder, name, **keys):
    """The keys of a further table that holds this frame."""
    frame.write_parquet(folder / f"{name}.parquet")
    return {"path": folder / f"{name}.parquet", **keys}


def run_with(people, records, folder, cohort=None, sampling=None, formula=None, **keys):
    """`run_on`, with one table of records called rx, whose columns are id, date and perhaps code."""
    code = {"code": "code"} if "code" in records.columns else {}
    tables = {"rx": stored(records, folder, "rx", date="date", **code)}
    return run_on(people, folder, cohort, sampling, formula, **{"tables": tables, **keys})


def random_records(seed, people, each=4, span=80):
    """Records around the times of `random_cohort`, so dense that every boundary day has some."""
    random, size = np.random.default_rng(seed), each * len(people)
    frame = pl.DataFrame(
        {
            "id": random.choice(people["id"], size),
            "date": random.integers(-10, span, size),
            "code": random.choice(["A1", "A2", "B1"], size),
            "dose": random.integers(1, 40, size) / 10,
            "supply": random.integers(0, 9, size),
        }
    )
    return as_dates(frame, "date") if people["entry"].dtype == pl.Date else frame


def as_dates(frame, *names):
    """Day 0 is 1 January 2000."""
    return frame.with_columns((pl.col(names) + (date(2000, 1, 1) - date(1970, 1, 1)).days).cast(pl.Date))


def assert_nested_is_cohort(result):
    nested, cohort = (result.estimates.filter(analysis=analysis) for analysis in ("nested", "cohort"))
    assert not result.estimates["coef"].has_nulls()
    assert nested["term"].to_list() == cohort["term"].to_list()
    for column in ("coef", "se"):
        assert nested[column].to_list() == pytest.approx(cohort[column].to_list(), abs=1e-8, rel=0)
    assert nested["efficiency"].to_list() == pytest.approx([1] * len(nested), abs=1e-8)
    for model in result.manifest["models"].values():
        assert model["nested"]["log_likelihood"] == pytest.approx(model["cohort"]["log_likelihood"], abs=1e-8)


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
    return as_dates(frame, "birth", "entry", "exit") if dated else frame


def draw(frame, **keys):
    return ncc.sample(frame, **{"id": "id", "entry": "entry", "exit": "exit", "event": "event", "seed": 1, **keys})


def cox(frame, formula, **keys):
    return ncc.cox(frame, formula, **{"entry": "entry", "exit": "exit", "event": "event", **keys})


def notes(fit):
    return dict(fit.table().select("term", "note").drop_nulls().rows())


DESIGNS = {
    "cumulative": {"design": "cumulative", "controls": 2},
    "person-time": {"design": "person-time", "controls": 2},
    "case-cohort": {"design": "case-cohort", "subcohort": 0.25, "controls": None},
    "counter-matched": {"design": "counter-matched", "counter_match": "smoking", "per_level": 2, "controls": None},
}


def in_spells(frame):
    """The same follow-up, needlessly cut in two, with the later part first."""
    middle = (pl.col("entry") + pl.col("exit")) // 2
    long = frame.filter(pl.col("exit") - pl.col("entry") > 1)
    return pl.concat(
        [
            long.with_columns(entry=middle),
            long.with_columns(exit=middle, event=False),
            frame.join(long, "id", how="anti"),
        ]
    )


def diagnostics(result, code):
    """The messages of a run's warnings with this code."""
    return [one["message"] for one in result.manifest["diagnostics"] if one["code"] == code]


def read_file(file, uses=None, **options):
    """Every column of a file, folder or glob."""
    opened = open_stored(file.name, options.pop("table", None), file.parent, FileOptions(**options))
    return opened.read(opened.names, uses or {})


def real_study(file, cohort, formula, sampling=None, model=None, **keys):
    """The keys of a study of one of the real data sets, with one model called m."""
    path = ROOT / "configs/data/flchain.csv" if file == "flchain" else DATA / f"{file}.csv"
    return {
        "seed": 1,
        "cohort": {"path": path, **FOLLOW_UP[file], **(cohort or {})},
        "sampling": {"controls": 4, **(sampling or {})},
        "models": {"m": {"formula": formula, **(model or {})}},
        **keys,
        "columns": (FLCHAIN_COLUMNS if file == "flchain" else {}) | keys.get("columns", {}),
    }


FLCHAIN_COLUMNS = {"exit_age": "age + futime / 365.25", "flc": "kappa + lambda", "birth": "0"}
FOLLOW_UP = {
    "flchain": {"id": "id", "entry": "age", "exit": "exit_age", "event": "death"},
    "DMlate": {
        "id": "id",
        "entry": "dodm",
        "exit": "dox",
        "event_date": "dodth",
        "birth": "dobth",
        "time_scale": "age",
    },
    "diet": {"id": "id", "entry": "doe", "exit": "dox", "event": "chd", "birth": "dob", "time_scale": "age"},
    "heart": {"id": "id", "entry": "start", "exit": "stop", "event": "event"},
    "nwtco": {"id": "seqno", "exit": "edrel", "event": "rel"},
    "pbcseq": {"id": "id", "entry": "tstart", "exit": "tstop", "event": "death"},
    "rotterdam": {"id": "pid", "exit": "dtime", "event": "death"},
}


def codes(result):
    """The codes of a run's warnings."""
    return [one["code"] for one in result.manifest["diagnostics"]]


def text_of(page, section=None):
    page = re.search(rf'<section id="{section}">.*?</section>', page, re.S)[0] if section else page
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<svg.*?</svg>|<[^>]+>", " ", page, flags=re.S)).split())


def report_of(result):
    return (result.folder / "report.html").read_text(encoding="utf-8")


def rows_of(page, section):
    """Each row of a section's tables, as the text of its cells, without those of a forest plot."""
    tables = re.search(rf'<section id="{section}">.*?</section>', page, re.S)[0]
    tables = re.sub('<td class="plot">.*?</td>|<tbody class="scale">.*?</tbody>', "", tables, flags=re.S)
    rows = [re.findall("<td.*?</td>", row, re.S) for row in re.findall("<tr.*?</tr>", tables, re.S)]
    return [list(map(text_of, cells)) for cells in rows if cells]
