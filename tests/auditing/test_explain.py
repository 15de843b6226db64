"""`explain` gives a set's counts after each eligibility rule, and the reason why a person is not eligible."""

import re

import pytest
from support import as_dates, nestedcc, table, write_study

import nestedcc as ncc

PEOPLE = table("""
    id entry exit event sex bmi born
    1  0     50   1     F   25  -100
    2  0     90   0     F   25  -100
    3  0     90   0     F   26  -100
    4  0     90   0     M   25  -100
    5  0     49   0     F   25  -100
    6  50    90   0     F   25  -100
    7  60    90   0     F   25  -100
    8  0     90   0     F   28  -100
    9  0     50   1     F   25  -100
    10 0     90   0     F   99  -100
    11 0     20   0     F   25  -100
    11 70    90   0     F   25  -100
    12 0     90   0     F   25  -100
    13 0     90   0     F   25  -100
    14 0     30   1     F   25  -100
    15 0     90   0     -   25  -100
    16 5     5    0     F   25  -100
    17 0     10   0     M   25  -100
""")
RULES = """
[[exclude]]
reason = "Implausible"
where = "bmi > 90"
[[exclude]]
reason = "Cancer"
table = "dx"
[tables.dx]
path = "dx.parquet"
date = "date"
"""


@pytest.fixture(scope="module", params=["calendar", "age"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("explained")
    sampling = 'controls = 1\nmatch = "sex"\ncaliper = { bmi = 2 }\nties = "exclude"'
    cohort = f'time_scale = "{request.param}"\nbirth = "born"'
    study = write_study(folder, as_dates(PEOPLE, "entry", "exit", "born"), cohort, sampling, RULES)
    as_dates(table("id date \n 12 -3 \n 13 40"), "date").write_parquet(folder / "dx.parquet")
    return ncc.run(study, folder / "run")


def test_the_counts_after_each_eligibility_rule(run):
    text = nestedcc("explain", run.folder, "--set", 2).stdout
    assert re.match(r"Set 2: case 1, at .*2000-02-20\n  sex = F\n  bmi = 25\n", text)
    counts, steps = zip(*re.findall(r"^ +(\d+)  (.*)", text, re.M), strict=True)
    assert counts == ("17", "13", "11", "5", "4", "2", "1")
    words = ("table", "cohort", "stratum", "at risk", "caliper", "eligible", "drawn")
    assert all(word in step for word, step in zip(words, steps, strict=True))
    assert run.sets.filter(set_id=2)["n_at_risk"][0] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("person", "words"),
    [
        (1, "is a case of this set"),
        (4, "not matched, with sex = M against F"),
        (17, "not matched, with sex = M against F"),
        (5, "not at risk at 2000-02-20.*, which is after their exit.*exit 2000-02-19"),
        (6, "which is their entry, and at_risk_on_entry is false"),
        (7, "before their entry.*entry 2000-03-01"),
        (8, "outside the caliper, with bmi = 28 against 25"),
        (9, 'a case at the same time, and ties = "exclude"'),
        (10, 'left out of the cohort as "Implausible"'),
        (11, "in a gap between their spells.*to 2000-01-21.*from 2000-03-11"),
        (12, 'left out of the cohort as "Cancer".*1 record, dated 1999-12-29'),
        (13, 'ended by "Cancer".*to 2000-02-10'),
        (14, "having had the outcome at 2000-01-31.*first outcome 2000-01-31"),
        (15, '"Empty matching value"'),
        (16, '"No time at risk"'),
    ],
)
def test_the_reason_why_a_person_is_not_eligible(run, person, words):
    outcome = nestedcc("explain", run.folder, "--set", 2, "--person", person)
    assert outcome.exit_code == 0
    assert re.search(f"Person {person} .*{words}", outcome.stdout, re.S)


def test_it_says_whether_an_eligible_person_was_drawn(run):
    drawn = run.sets.filter(set_id=2, is_case=0)["person_id"].item()
    for person, words in ((drawn, "and was drawn: draw 1"), (5 - drawn, "but was not drawn")):
        assert f"was eligible, {words}" in nestedcc("explain", run.folder, "--set", 2, "--person", person).stdout


def test_with_spells_washout_and_a_study_period(tmp_path):
    people = table("""
        id entry exit event region
        1  0     50   1     N
        2  0     90   0     N
        3  0     30   0     N
        3  30    90   0     S
        4  45    90   0     N
        5  0     60   0     -
        5  95    99   0     N
    """)
    ncc.run(write_study(tmp_path, people, "washout = 10\nend = 80", 'controls = 1\nmatch = "region"'), tmp_path / "run")
    for person, words in (
        (3, "region = S against N"),
        (4, "before the end of their washout"),
        (5, 'cohort as "Empty matching'),
    ):
        text = nestedcc("explain", tmp_path / "run", "--set", 1, "--person", person).stdout
        assert words in text
        assert re.findall(r"^ +(\d+)  ", text, re.M) == ["5", "4", "3", "2", "1", "1"]


def test_a_stored_set_lists_its_dropped_members(tmp_path):
    people = table("id entry exit event \n 1 0 5 1 \n 2 0 9 0 \n 3 0 9 0")
    ncc.run(write_study(tmp_path, people), tmp_path / "first")
    ncc.run(write_study(tmp_path, people[:2], sampling='sets = "first"'), tmp_path / "second")
    text = nestedcc("explain", tmp_path / "second", "--set", 1).stdout
    assert "with 3 at risk" in text
    assert "since dropped: 3." in text


def test_a_set_or_a_person_that_does_not_exist(run):
    for options, message in ((("--set", 4), "sets run from 1 to 3"), (("--set", 1, "--person", "x"), "no id 'x'")):
        outcome = nestedcc("explain", run.folder, *options)
        assert (outcome.exit_code, message in outcome.stderr) == (2, True)
