"""However its files were saved, a study gives the sets and the estimates of its clean twin."""

import json
import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from saving import FORMS, KEYED_FORMS, parquet, write_sheets
from support import nestedcc, random_cohort, random_records

import nestedcc as ncc

_COHORT = random_cohort(3, people=240, span=90, dated=True)
PEOPLE = _COHORT.select(
    "id",
    "birth",
    "entry",
    "exit",
    pl.col("event").cast(pl.Int64),
    region=pl.col("smoking").replace({"never": "Malmö", "former": "Århus, øst", "current": "Genève"}),
    moved=pl.when(pl.col("score") == 0).then(pl.col("exit").dt.offset_by("-3d")),
    income=pl.when(pl.col("id") % 19 > 0).then((pl.col("x").exp() * 900).round(2)),
)
RECORDS = random_records(3, _COHORT, span=170).with_columns(dose=(pl.col("dose") * 700.5).round(2))
LAB = _COHORT.select("id", crp=pl.col("bmi") / 8)
STUDY = """seed = 5
[cohort]
path = "{people}"
id = "id"
entry = ["entry", "adult"]
exit = "exit"
event = "event"
birth = "birth"
time_scale = "age"
{keys}
[columns]
adult = "birth + INTERVAL 20 DAY"
[[exclude]]
reason = "Moved early"
where = "moved < entry + 5 AND region <> 'Genève'"
[tables.rx]
path = "{rx}"
date = "date"
code = "code"
{keys}
[exposures.used]
table = "rx"
codes = "A*"
measure = "sum"
value = "dose"
where = "date > '2000-01-20' AND supply > 0"
[exposures.recent]
table = "rx"
measure = "status"
days = "supply"
[measurements]
path = "{lab}"
{keys}
[sampling]
controls = 3
match = ["region"]
caliper = {{ birth = "6w" }}
[models.plain]
formula = "log(income) + used + recent"
[models.measured]
formula = "crp"
"""


def save_study(folder, save, keys=None):
    tables = {"people": PEOPLE, "rx": RECORDS, "lab": LAB}
    paths = {name: save(frame, folder / name) for name, frame in tables.items()}
    lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in (keys or {}).items())
    (folder / "study.toml").write_text(STUDY.format(**paths, keys=lines), encoding="utf-8")
    return folder / "study.toml"


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    return ncc.run(save_study(tmp_path_factory.mktemp("twin"), parquet()))


def assert_same(result, twin):
    assert result.audit["ok"]
    assert result.manifest["draw_sha256"] == twin.manifest["draw_sha256"]
    assert_frame_equal(result.sets.drop("person_id"), twin.sets.drop("person_id"), check_dtypes=False)
    assert_frame_equal(result.attrition, twin.attrition)
    assert_frame_equal(result.estimates, twin.estimates, rel_tol=1e-10, abs_tol=0)
    assert result.manifest["warnings"] == twin.manifest["warnings"]


def test_the_reference_run_is_not_trivial(twin):
    assert twin.sets["set_id"].max() > 30
    assert twin.attrition.filter(reason="Moved early")["people_removed"].item() > 0
    assert not twin.estimates["coef"].has_nulls()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_needs_no_key(tmp_path, twin, small_batches, form):
    assert_same(ncc.run(save_study(tmp_path, FORMS[form])), twin)


@pytest.mark.slow
@pytest.mark.parametrize("form", KEYED_FORMS)
def test_a_key_resolves_an_ambiguous_file(tmp_path, twin, small_batches, form):
    assert_same(ncc.run(save_study(tmp_path, *KEYED_FORMS[form])), twin)


def test_the_manifest_says_how_each_file_was_read_and_the_run_verifies(tmp_path):
    study = save_study(tmp_path, FORMS["Windows-1252"], {"missing": [-1]})
    reading = ncc.run(study, tmp_path / "run").manifest["reading"]
    layout = {"name": "people.csv", "encoding": "windows-1252", "separator": ";", "header_line": 1, "blank_rows": 0}
    assert reading["cohort"]["files"] == [layout]
    assert reading["tables.rx"]["columns"] == {"date": "dates: %d.%m.%Y", "dose": "numbers: decimal comma"}
    assert nestedcc("verify", tmp_path / "run").exit_code == 0


def test_the_manifest_counts_skipped_rows(tmp_path):
    notes = ncc.run(save_study(tmp_path, FORMS["padded title"])).manifest["reading"]["tables.rx"]["files"][0]
    assert (notes["header_line"], notes["blank_rows"]) == (4, 2)


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n"), ("utf-8", "\r")]
)
@pytest.mark.parametrize("path", [r'"new\tables\NAME"', r'"new\\tables\\NAME"', r"'.\new\tables\NAME'"])
def test_a_study_file_from_windows(tmp_path, twin, encoding, line_end, path):
    folder = tmp_path / "new" / "tables"
    folder.mkdir(parents=True)
    text = save_study(folder, parquet()).read_text(encoding="utf-8")
    for name in ("people.parquet", "rx.parquet", "lab.parquet"):
        text = text.replace(f'"{name}"', path.replace("NAME", name))
    (tmp_path / "study.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert_same(ncc.run(tmp_path / "study.toml"), twin)


@pytest.mark.parametrize("form", ["Windows-1252", "title", "gzip", "capitals", "Stata", "SPSS", "Excel with notes"])
def test_fit_and_audit_read_the_same_forms(tmp_path, twin, form):
    sets = twin.sets.select("set_id", "is_case", "used", id="person_id")
    file = tmp_path / FORMS[form](sets, tmp_path / "sets")
    options = ["--case", "is_case", "--set", "set_id"]
    assert nestedcc("fit", file, *options, "--formula", "used", "--out", tmp_path / "fit.csv").exit_code == 0
    assert pl.read_csv(tmp_path / "fit.csv")["coef"][0] == pytest.approx(ncc.clogit(sets, "used").coef[0], rel=1e-10)
    audited = nestedcc("audit", save_study(tmp_path, parquet()), "--sets", file, *options, "--id", "id")
    assert audited.exit_code == 0, audited.output


def test_the_command_line_has_the_keys_too(tmp_path):
    rows = [["set", "case", "x"], *([k // 2, k % 2, "?" if k == 0 else f"{k * k % 7 + 1},234"] for k in range(20))]
    write_sheets(tmp_path / "sets.xlsx", {"2019": rows[:3], "2020": rows})
    command = ["fit", tmp_path / "sets.xlsx", "--set", "set", "--case", "case", "--formula", "x", "--missing", "?"]
    assert '--sheet "2019"' in nestedcc(*command).stderr
    assert '--decimal "." or --decimal ","' in nestedcc(*command, "--sheet", "2020").stderr
    nestedcc(*command, "--sheet", "2020", "--decimal", ",", "--out", tmp_path / "fit.csv")
    clean = pl.DataFrame([[k // 2, k % 2, k * k % 7] for k in range(1, 20)], rows[0], orient="row")
    expected = ncc.clogit(clean, "x", set="set", case="case").coef[0]
    assert pl.read_csv(tmp_path / "fit.csv")["coef"][0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["codes.xlsx", "titled.xlsx", "codes.txt.gz"])
def test_a_code_list_keeps_its_first_code(tmp_path, twin, name):
    write_sheets(tmp_path / "codes.xlsx", {"list": [["A1", "one"], ["A2", "two"]]})
    write_sheets(tmp_path / "titled.xlsx", {"list": [["Our drugs"], ["name", "Code"], ["one", "A1"], ["two", "A2"]]})
    shutil.move(tmp_path / FORMS["gzip"](pl.DataFrame({"A1": ["A2"]}), tmp_path / "codes"), tmp_path / "codes.txt.gz")
    study = save_study(tmp_path, parquet())
    study.write_text(study.read_text(encoding="utf-8").replace('"A*"', f'"{name}"'), encoding="utf-8")
    assert_same(ncc.run(study), twin)
