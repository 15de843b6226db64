"""The study file's keys and durations."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import nestedcc as ncc
from nestedcc.study.durations import whole_days

SMALLEST = """\
seed = 1

[cohort]
path = "people.parquet"
id = "pid"
exit = "days"
event = "died"

[sampling]
controls = 4

[models.crude]
formula = "exposed"
"""


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "small.toml"
    path.write_bytes(text.encode(encoding))
    return ncc.Study.read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_defaults_are_filled_in_under_any_encoding(tmp_path, encoding):
    study = read(tmp_path, SMALLEST.replace("\n", "\r\n"), encoding)
    assert (study.name, study.cohort.time_scale, study.cohort.at_risk_on_entry) == ("small", "calendar", False)
    assert (study.sampling.ties, study.models["crude"].level) == ("separate", 0.95)
    assert (study.compare.cohort, study.compare.ties) == (True, "breslow")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("controls", "contrls", "sampling.contrls is not a known key. Did you mean 'controls'"),
        ("[sampling]", "[samplng]", "Did you mean 'sampling'"),
        ("formula", "formla", "models.crude.formla is not a known key. Did you mean 'formula'"),
        ("seed = 1", "", "seed is missing"),
        ("seed = 1", "seed = true", "not a whole number"),
        ("controls = 4", "controls = 4\nseed = 2", "Move it to the top"),
        ('id = "pid"', 'id = "pid"\nmatch = "sex"', "belongs to the sampling table"),
        ('id = "pid"', "", "cohort.id is missing"),
        ("controls = 4", "controls = 0", "from 1 up"),
        ("controls = 4", 'controls = "4"', "from 1 up"),
        ("controls = 4", 'controls = 4\nties = "pooled"', "Write 'separate', 'exclude' or 'pool'"),
        ("controls = 4", 'controls = 4\nties = "pool"\ncaliper = { dob = 1 }', "share a risk set"),
        ("controls = 4", 'controls = 4\ncaliper = { dob = 1 }\n[compare]\nties = "efron"', "Efron"),
        ("controls = 4", 'controls = 4\ncaliper = { dob = "1 year" }', "not a duration"),
        ("controls = 4", "controls = 4\ncaliper = { dob = -1 }", "not a duration"),
        ('event = "died"', "", "exactly one of event"),
        ('event = "died"', 'event = "died"\nevent_date = "d"', "exactly one of event"),
        ('event = "died"', 'event = "died"\ntime_scale = "age"', "needs birth"),
        ('event = "died"', 'event = "died"\nstart = 2020-01-01\nend = 2010-01-01', "before start"),
        ('event = "died"', 'event = "died"\nat_risk_on_entry = "no"', "true or false"),
        ('formula = "exposed"', 'formula = "exposed"\nlevel = 95', "fraction such as 0.95"),
        ("[sampling]", '[[exclude]]\nwhere = "a"\n[sampling]', r"exclude\[1\].reason is missing"),
        ("[sampling]", '[exclude]\nwhere = "a"\n[sampling]', "double brackets"),
        ("seed = 1", 'seed = 1\nname = "../up"', "without slashes"),
        ('"people.parquet"', "people.parquet", "not valid TOML.*line 4.*straight quotes"),
    ],
)
def test_errors_name_the_key_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(ncc.InputError, match=message):
        read(tmp_path, SMALLEST.replace(old, new))


def test_a_study_made_in_python_raises_input_errors_too():
    with pytest.raises(ncc.InputError, match=r"(?s)seed is missing.*cohort is missing.*sampling is missing"):
        ncc.Study()


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("30d", 30),
        ("2w", 14),
        ("1m", 30),
        ("6m", 183),
        ("1y", 365),
        ("2y", 731),
        ("6y", 2192),
        ("0.5d", 1),
        ("1y 6m", 548),
    ],
)
def test_durations_round_half_up(text, days):
    assert whole_days(text) == days


@given(st.text() | st.text("0123456789.dwmy -"))
def test_any_text_is_a_duration_or_an_input_error(text):
    with suppress(ncc.InputError):
        assert whole_days(text) >= 0
