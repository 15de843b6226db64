"""Every command takes its stages from the one pipeline, once each, and no further than it needs."""

from unittest.mock import Mock, call

import pytest
from support import draw, nestedcc, random_cohort, run_on, write_study

from nestedcc.core.progress import report_to
from nestedcc.pipeline.in_memory import InMemoryBackend

PEOPLE = random_cohort(1)
STAGES = ["read", "follow_up", "draw", "look_up", "start_audit", "cohort_model"]


@pytest.fixture
def calls(monkeypatch):
    calls = []

    def recorded(name, method):
        return lambda *arguments: calls.append(name) or method(*arguments)

    for name in STAGES:
        monkeypatch.setattr(InMemoryBackend, name, recorded(name, getattr(InMemoryBackend, name)))
    return calls


@pytest.mark.parametrize(
    ("command", "stages"),
    [
        ("run study.toml --out other", STAGES),
        ("verify run", STAGES),
        ("sample study.toml --out other", STAGES[:5]),
        ("check study.toml", [*STAGES[:4], "cohort_model"]),
        ("audit run", STAGES[:2]),
        ("explain run --set 1", STAGES[:2]),
        ("replicate study.toml --draws 2", STAGES[:2]),
    ],
)
def test_a_command(command, stages, calls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nestedcc("run", write_study(tmp_path, PEOPLE, more='[models.m]\nformula = "x"'), "--out", "run", "--no-report")
    calls.clear()
    assert nestedcc(*command.split()).exit_code == 0
    assert calls == stages


def test_sampling_from_a_frame(calls):
    draw(PEOPLE, controls=2)
    assert calls == STAGES[:3]


def test_the_cohort_fit_reports_its_iteration_and_how_much_of_it_is_done(tmp_path, any_chunks):
    watcher = Mock()
    with report_to(watcher):
        run_on(PEOPLE, tmp_path, sampling={"controls": 2}, formula="x")
    in_fit = watcher.mock_calls[watcher.mock_calls.index(call.began("fit m to the cohort")) :]
    shown = [one.args[0] for one in in_fit if one.args[0].startswith("iteration 1, ")]
    shares = [int(text.split()[-1].rstrip("%")) for text in shown]
    assert (shares, 50 in shares, shares[-1]) == (sorted(shares), True, 100)
