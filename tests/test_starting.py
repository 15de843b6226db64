"""A newcomer's first steps: init, check, the schema, --help, exports, printing and Ctrl-C."""

import json
import re
import signal
import subprocess
import sys
import tomllib

import jsonschema
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from support import DATA, ROOT, nestedcc, random_cohort, run_on, shared, write_study

import nestedcc as ncc
from nestedcc.cli.main import main

PEOPLE = random_cohort(1, dated=True)
LENGTHS = PEOPLE.select("sex", "x", days=(pl.col("exit") - pl.col("entry")).dt.total_days(), event="event")


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def guessed(file, *options):
    assert nestedcc("init", file, "--out", "study.toml", *options).exit_code == 0
    cohort = ncc.run("study.toml").manifest["study"]["cohort"]
    return [cohort["id"], *cohort["entry"], *cohort["exit"], cohort.get("event") or cohort["event_date"]]


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        (ROOT / "configs/data/flchain.csv", ["id", "futime", "death"]),
        (ROOT / "configs/data/registry/people.parquet", ["pid", "registered", "emigrated", "died"]),
        (DATA / "diet.csv", ["id", "doe", "dox", "chd"]),
        (DATA / "pbcseq.csv", ["id", "tstart", "tstop", "death"]),
        ("whas500.sas7bdat", ["ID", "LENFOL", "FSTAT"]),
        ("melanoma.dta", ["id", "dx", "exit", "status = 1"]),
    ],
)
def test_init_on_real_cohorts(file, expected):
    assert guessed(shared(file) if isinstance(file, str) else file) == expected


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (LENGTHS.with_columns(event=pl.col("event") + 1), ["(row)", "days", "event = 2"]),
        (LENGTHS.with_columns(censored=~pl.col("event")).drop("event"), ["(row)", "days", "NOT censored::BOOLEAN"]),
        (
            PEOPLE.select(
                pl.col("id").alias("Patient ID"),
                pl.col("entry").dt.strftime("%d.%m.%Y").alias("Start date"),
                pl.col("exit").dt.strftime("%d.%m.%Y").alias("EndOfFollowUp"),
                pl.when("event").then(pl.lit("Dead")).otherwise(pl.lit("Alive")).alias("Vital status"),
                pl.col("z").alias('dose "a"\n[b]'),
            ),
            ["Patient ID", "Start date", "EndOfFollowUp", "\"Vital status\" = 'Dead'"],
        ),
        (
            PEOPLE.select("id", "z", a="entry", b="exit", cancer_date=pl.when("event").then("exit")),
            ["id", "a", "b", "cancer_date"],
        ),
    ],
)
def test_init_on_other_habits(frame, expected):
    frame.write_csv("my cohort.csv", separator=";")
    assert guessed("my cohort.csv") == expected


def test_init_marks_what_it_cannot_guess_and_overwrites_nothing(tmp_path):
    PEOPLE.select("id", "x").write_parquet("people.parquet")
    assert "FILL IN" in nestedcc("init", "people.parquet").stdout
    text = (tmp_path / "people.toml").read_text(encoding="utf-8")
    assert re.search('^id = "id" +# GUESS', text, re.M)
    assert nestedcc("init", "people.parquet").exit_code == nestedcc("check", "people.toml").exit_code == 2
    assert (tmp_path / "people.toml").read_text(encoding="utf-8") == text


def problems(study):
    outcome = nestedcc("check", study)
    assert outcome.exit_code == 2
    return re.findall(r"^ +\d+\. (.*)", outcome.stderr, re.M), outcome.stdout


def test_check_prints_the_attrition_of_the_run(tmp_path):
    for study in (ROOT / "configs/statins_stroke.toml", ROOT / "configs/biobank.toml"):
        outcome = nestedcc("check", study)
        assert (outcome.exit_code, outcome.stderr, list(tmp_path.iterdir())) == (0, "", [])
    assert outcome.stdout.partition("\n\n")[0] in repr(ncc.run(study))


def test_check_lists_problems_of_every_kind_at_once(tmp_path):
    more = """
        [columns]
        heavy = "bmi >"
        [[exclude]]
        reason = "Heavy"
        where = "heavy"
        [[exclude]]
        reason = "Old"
        where = "brith < DATE '1900-01-01'"
        [tables.rx]
        path = "nowhere.csv"
        date = "date"
        [exposures.use]
        table = "rx"
        [models.a]
        formula = "smokng + xx"
        [models.b]
        formula = "x +"
        [models.c]
        formula = "use + heavy"
        levl = 0.9
    """
    study = write_study(tmp_path, PEOPLE, 'time_scale = "ages"', 'controls = 0\nmatch = ["sex", "sx"]', more)
    study.write_text(
        study.read_text().replace("seed = 1", "").replace('= "entry"', '= "entyr"').replace('= "event"', '= "evnt"')
    )
    found, printed = problems(study)
    causes = [
        "seed",
        "'ages'",
        "controls",
        "levl",
        "'x +'",
        "nowhere",
        "smokng",
        "'xx'",
        "'sx'",
        "bmi >",
        "brith",
        "entyr",
        "evnt",
    ]
    assert [cause for cause in causes if not any(cause in line for line in found)] == []
    assert (len(found), printed) == (len(causes), "")


def test_check_goes_on_into_the_data(tmp_path):
    more = '[models.a]\nformula = "log(x)"\n[models.b]\nformula = "factor(sex, ref=\'W\')"\n[models.c]\nformula = "zz"'
    found, printed = problems(write_study(tmp_path, PEOPLE, more=more))
    assert [line[:8] for line in found] == ["models.c", "models.a", "models.b"]
    assert printed.startswith("Attrition")
    found, _ = problems(write_study(tmp_path, PEOPLE.with_columns(id=1), more=more))
    assert [("zz" in line, "overlap" in line) for line in found] == [(True, False), (False, True)]


def test_the_schema_accepts_our_studies_and_no_mistakes():
    schema = json.loads(nestedcc("schema").stdout)
    assert schema == json.loads((ROOT / "configs/study.schema.json").read_text(encoding="utf-8"))
    validator = jsonschema.Draft202012Validator(schema)
    texts = [file.read_text(encoding="utf-8") for file in (ROOT / "configs").glob("*.toml")]
    for page in set((ROOT / "docs").glob("*.md")) - {ROOT / "docs/tutorial.md"}:
        texts += re.findall("^```toml\n((?:name|seed) .*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    for text in texts:
        validator.validate(tomllib.loads(text))
    study = tomllib.loads(texts[0])
    for mistake in (
        {"seeds": 1},
        {"sampling": {"controls": 0}},
        {"sampling": {"ties": "pooled"}},
        {"models": {"m": {}}},
    ):
        assert not validator.is_valid(study | mistake)


@pytest.mark.parametrize("command", main.commands)
def test_each_command_has_an_example(command):
    assert re.search(rf"Examples?:\n +nestedcc {command}\b", nestedcc(command, "--help").stdout)


def test_exports_hold_the_sets(tmp_path):
    odd = ["body mass (kg/m²)", "in", "=x" + "y" * 40]
    people = PEOPLE.rename(dict(zip(["bmi", "score", "x"], odd, strict=True))).with_columns(
        pl.col("id") + 2**60,
        z=pl.when(pl.col("id") % 9 > 0).then(pl.col("z") == 1),
        smoking=pl.format("={}é", "smoking"),
    )
    formula = " + ".join(f"`{name}`" for name in [*odd, "z", "smoking"])
    study = write_study(tmp_path, people, more=f'[models.m]\nformula = "{formula}"')
    assert nestedcc("run", study, "--out", "run", "--export", "csv", "--export", "dta", "--no-report").exit_code == 0
    sets = ncc.load("run").sets.with_columns(pl.col("z").cast(pl.Int8))
    stata, notes = pyreadstat.read_dta("run/sets.dta", output_format="polars")
    assert notes.column_labels == sets.columns
    assert all(re.fullmatch(r"[a-z]\w{0,31}", name, re.A) and name != "in" for name in stata.columns)
    assert stata.rows() == sets.with_columns(pl.col("person_id").cast(pl.String)).rows()
    text = pl.read_csv("run/sets.csv", try_parse_dates=True)
    assert text.columns[9] == "'" + odd[2]
    assert text.rows() == sets.with_columns(smoking="'" + pl.col("smoking")).rows()
    assert nestedcc("verify", "run").exit_code == 0


def test_results_print_as_tables(tmp_path):
    result = run_on(PEOPLE.with_columns(pl.col("smoking") + "<b>"), tmp_path, None, {"controls": 2}, "x + smoking")
    fit, ratio = ncc.clogit(result.sets, "x + smoking"), f"{result.estimates['ratio'][0]:.3f} ("
    for own in (result, fit):
        assert ratio in repr(own)
        assert f"<td>{ratio}" in own._repr_html_()
        assert "<b>" not in own._repr_html_()


def test_rows_as_ids_give_the_sets_of_their_numbers(tmp_path):
    numbered = run_on(PEOPLE.with_columns(id=pl.int_range(1, pl.len() + 1)), tmp_path, None, {"controls": 2})
    assert_frame_equal(run_on(PEOPLE.drop("id"), tmp_path, {"id": "(row)"}, {"controls": 2}).sets, numbered.sets)


# Like a compiled loop, key stretching lets other threads run, but does not return to Python.
STUCK = """
import hashlib
from nestedcc.cli import main
from nestedcc.cli import running
from nestedcc.store.updates import holding
def stuck(command, out, **options):
    with holding(out):
        print("working", flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
running._execute = stuck
main.program()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_ends_even_a_compiled_loop(tmp_path):
    command = [sys.executable, "-c", STUCK, "run", "study.toml", "--out", "runs/new"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "working\n"
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors[:12], errors.count("\n")) == (130, "Interrupted.", 1)
    assert list(tmp_path.iterdir()) == []


def test_init_lets_death_and_leaving_end_follow_up_and_names_other_dates(tmp_path):
    halfway = pl.col("entry") + (pl.col("exit") - pl.col("entry")) / 2
    some = {name: pl.when(pl.col("id") % 9 == k).then(halfway) for k, name in enumerate(["dodsdat", "tod", "visit"])}
    people = PEOPLE.select("id", "z", "entry", end_of_study="exit", cancer_date=pl.when("event").then("exit"), **some)
    people.write_csv("people.csv")
    assert guessed("people.csv") == ["id", "entry", "end_of_study", "dodsdat", "tod", "cancer_date"]
    assert "UNUSED: visit." in nestedcc("init", "people.csv").stdout


def test_init_pairs_an_outcome_with_its_own_time():
    other = pl.col("z") == 1
    LENGTHS.with_columns(z=PEOPLE["z"]).select("x", rtime="days", recur=other, dtime="days", death="event").write_csv(
        "a.csv"
    )
    assert guessed("a.csv") == ["(row)", "dtime", "death"]


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (LENGTHS.with_columns(event=2 - pl.col("event")), r'# event = "" +# FILL IN: event is 1 in \d+ rows, 2 in'),
        (pl.concat([PEOPLE, PEOPLE]), r'id = "id" +# GUESS: people have several rows'),
        (
            PEOPLE.with_columns(pl.col("entry").cast(pl.String).shift(1, fill_value="2001-02-30")),
            r'(?s)FILL IN: [^\n]*2001-02-30.*entry = "entry".*exit = "exit"',
        ),
    ],
)
def test_init_says_what_it_doubts(frame, words):
    frame.write_csv("people.csv")
    assert re.search(words, nestedcc("init", "people.csv").stdout)


def test_check_lists_the_faults_of_the_rows_together(tmp_path):
    row, people = pl.int_range(pl.len()), PEOPLE.filter(pl.col("exit") > pl.col("entry"))
    faulty = pl.concat([people, people[9]]).with_columns(
        event=pl.when(row == 1).then(9).when(row > 3).then("event").otherwise(0),
        exit=pl.when(row == 2).then(pl.date(1900, 1, 2)).when(row != 3).then("exit"),
    )
    found = "\n".join(problems(write_study(tmp_path, faulty))[0])
    assert re.fullmatch(r'.*"event = 1".*\nExit is before entry.*\nTwo spells.*\nThe exit is empty.*', found)
    swapped = PEOPLE.rename({"entry": "exit", "exit": "entry"})
    assert "may be swapped" in problems(write_study(tmp_path, swapped))[0][0]


def test_check_questions_a_matching_that_leaves_few_controls(tmp_path):
    found, _ = problems(write_study(tmp_path, PEOPLE, sampling='controls = 1\nmatch = ["id"]'))
    assert found[0].startswith("No case has an eligible control")
    sampling, more = (
        'controls = 1\nmatch = ["sex", "entry"]\ncaliper = { birth = 1 }',
        '[models.m]\nformula = "sex + event"',
    )
    said = " ".join(nestedcc("check", write_study(tmp_path, PEOPLE, sampling=sampling, more=more)).stderr.split())
    for words in ('write "1y"', "No control is eligible for", "'sex' is matched on", "'event' is the outcome"):
        assert words in said


def test_labelled_codes_are_not_taken_for_a_quantity_in_silence(tmp_path):
    people = LENGTHS.with_columns(pl.col("event").cast(pl.Int32), school=pl.int_range(pl.len(), dtype=pl.Int32) % 3)
    pyreadstat.write_dta(people, "people.dta", variable_value_labels={"school": {0: "low", 1: "high", 2: "unknown"}})
    cohort = {"path": "people.dta", "id": "(row)", "exit": "days", "event": "event"}
    for formula, is_questioned in (("school", True), ("factor(school)", False)):
        study = {"seed": 1, "cohort": cohort, "sampling": {"controls": 1}, "models": {"m": {"formula": formula}}}
        assert ("value labels" in str(ncc.run(study).manifest["warnings"])) == is_questioned
