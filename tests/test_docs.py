"""The examples in the README, docs/ and pipelines/ run, and show what the product prints."""

import re
import runpy
import shutil

import plain
import pytest
from support import ROOT

import nestedcc as ncc
from nestedcc.simulation.cohort import COHORT
from nestedcc.simulation.writing import write_simulation

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    pattern = re.compile(f"^```{language}\n(.*?)^```", re.S | re.M)
    found = [(page, block) for page in PAGES for block in pattern.findall(page.read_text(encoding="utf-8"))]
    return [pytest.param(block, id=page.name) for page, block in found]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return write_simulation(COHORT, tmp_path_factory.mktemp("simulated"), 20_000, seed=1).parent


@pytest.fixture
def beside_a_cohort(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(simulated, tmp_path / "project"))


@pytest.mark.parametrize("text", blocks("toml"))
def test_study_files(text, beside_a_cohort, tmp_path):
    (tmp_path / "project/example.toml").write_text(text, encoding="utf-8")
    assert not ncc.run("example.toml").estimates["coef"].has_nulls()


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples(code, beside_a_cohort):
    names = {}
    exec(code, names)
    assert names["result"].folder.is_dir()


def test_the_readme_shows_what_the_demo_prints():
    shown = re.search("```text\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.S)[1]
    assert shown.strip() in repr(ncc.run(ROOT / "configs/flchain.toml"))


def test_the_worked_example_of_the_draw():
    first, second, third = plain.shuffled("ABCDE", 3, 2024, 17)
    assert f"The controls are {first}, {second} and {third}." in (ROOT / "docs/draw.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_pipeline_shows_efficiency_rising_with_controls():
    job = runpy.run_path(str(ROOT / "pipelines/how_many_controls.py"))
    efficiency = job["by_number_of_controls"](job["FLCHAIN"])["efficiency"]
    assert efficiency.is_sorted()
    assert 0.3 < efficiency[0] < 0.6 < 0.85 < efficiency[-1] < 1
