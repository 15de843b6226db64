"""Test the command check, which lists all of a study's problems at once."""

import re
from dataclasses import replace

import polars as pl
import pytest
from support import ROOT, nestedcc, random_cohort, write_study

import nestedcc as ncc
from nestedcc.commands import check
from nestedcc.core.errors import InputError, error_from

PEOPLE = random_cohort(1, dated=True)


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
    messages, printed = problems(study)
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
    assert [cause for cause in causes if not any(cause in line for line in messages)] == []
    assert (len(messages), printed) == (len(causes), "")


def test_check_also_finds_problems_in_the_data(tmp_path):
    more = '[models.a]\nformula = "log(x)"\n[models.b]\nformula = "factor(sex, ref=\'W\')"\n[models.c]\nformula = "zz"'
    messages, printed = problems(write_study(tmp_path, PEOPLE, more=more))
    assert [line[:8] for line in messages] == ["models.c", "models.a", "models.b"]
    assert printed.startswith("Attrition")
    messages, _ = problems(write_study(tmp_path, PEOPLE.with_columns(id=1), more=more))
    assert [("zz" in line, "overlap" in line) for line in messages] == [(True, False), (False, True)]


def test_check_lists_all_kinds_of_invalid_rows_together(tmp_path):
    row, people = pl.int_range(pl.len()), PEOPLE.filter(pl.col("exit") > pl.col("entry"))
    faulty = pl.concat([people, people[9]]).with_columns(
        event=pl.when(row == 1).then(9).when(row > 3).then("event").otherwise(0),
        exit=pl.when(row == 2).then(pl.date(1900, 1, 2)).when(row != 3).then("exit"),
    )
    messages = "\n".join(problems(write_study(tmp_path, faulty))[0])
    assert re.fullmatch(r'.*"event = 1".*\nExit is before entry.*\nTwo spells.*\nThe exit is missing.*', messages)
    swapped = PEOPLE.rename({"entry": "exit", "exit": "entry"})
    assert "may be swapped" in problems(write_study(tmp_path, swapped))[0][0]


def test_check_warns_if_matching_leaves_few_controls(tmp_path):
    messages, _ = problems(write_study(tmp_path, PEOPLE, sampling='controls = 1\nmatch = ["id"]'))
    assert messages[0].startswith("No case has an eligible control")
    sampling, more = (
        'controls = 1\nmatch = ["sex", "entry"]\ncaliper = { birth = 1 }',
        '[models.m]\nformula = "sex + event"',
    )
    stderr = " ".join(nestedcc("check", write_study(tmp_path, PEOPLE, sampling=sampling, more=more)).stderr.split())
    for words in ('write "1y"', "No control is eligible for", "'sex' is matched on", "'event' is the outcome"):
        assert words in stderr


def test_check_does_not_depend_on_the_wording_of_an_error(tmp_path, monkeypatch):
    more = """
        [columns]
        heavy = "bmi >"
        [tables.rx]
        path = "nowhere.csv"
        date = "date"
        [exposures.use]
        table = "rx"
        [models.a]
        formula = "use + heavy"
        levl = 0.9
        [models.b]
        formula = "xx"
    """
    study = write_study(tmp_path, PEOPLE.with_columns(event="score"), "", 'controls = 0\nmatch = ["sex", "sx"]', more)

    def backwards(function):
        def reworded(*arguments):
            try:
                return function(*arguments)
            except InputError as error:
                raise error_from(replace(one, message=one.message[::-1]) for one in error.problems) from None

        return reworded

    listed = check.check_study_file(study).problems
    causes = ["controls", "levl", "nowhere.csv", "'xx'", "'sx'", "bmi >", "event = "]
    assert [sum(cause in problem for problem in listed) for cause in causes] == [1] * len(listed)
    for name in ("study_from_keys", "_dry_run"):
        monkeypatch.setattr(check, name, backwards(getattr(check, name)))
    assert [problem[::-1] for problem in check.check_study_file(study).problems] == listed
