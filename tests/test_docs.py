"""The examples in the README and docs/ run, and show what the product prints."""

import re
import shlex
import shutil
import subprocess
import tomllib

import plain
import pytest
from support import ROOT, nestedcc

import nestedcc as ncc
from nestedcc.commands.simulate.cohort import COHORT
from nestedcc.commands.simulate.registry import REGISTRY
from nestedcc.commands.simulate.writing import write_simulation

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(language):
    pattern = re.compile(f"^```{language}\n(.*?)^```", re.S | re.M)
    found = [
        (page, block)
        for page in PAGES
        if page != TUTORIAL
        for block in pattern.findall(page.read_text(encoding="utf-8"))
    ]
    return [pytest.param(block, id=page.name) for page, block in found]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return write_simulation(COHORT, tmp_path_factory.mktemp("simulated"), 20_000, seed=1).parent


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    return write_simulation(REGISTRY, tmp_path_factory.mktemp("registry"), 20_000, seed=1).parent


@pytest.fixture
def beside_a_cohort(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(simulated, tmp_path / "project"))


@pytest.mark.parametrize("text", blocks("toml"))
def test_study_files(text, simulated, registry, monkeypatch):
    study = tomllib.loads(text)
    monkeypatch.chdir(registry if "tables" in study or "seed" not in study else simulated)
    if "matched" in study:
        monkeypatch.chdir(ROOT / "tests/data")
    elif "seed" not in study:
        # A fragment adds its exposures to the registry's study, and replaces its other headings.
        whole = ncc.Study.read("study.toml").model_dump()
        study = whole | study | {"exposures": whole["exposures"] | study.get("exposures", {})}
    result = ncc.run(study)
    for estimates in (result.estimates, result.scan, result.sensitivity):
        assert estimates is None or not estimates["coef"].has_nulls()
    assert result.manifest["warnings"] == []


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples(code, beside_a_cohort):
    names = {}
    exec(code, names)
    assert names["result"].folder.is_dir() if "ncc.run" in code else names["result"].estimate > 0


def test_the_readme_shows_what_the_demo_prints():
    shown = re.search("```text\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.S)[1]
    assert shown.strip() in repr(ncc.run(ROOT / "configs/demo.toml"))


def test_the_manual_shows_what_explain_prints(tmp_path):
    shown = re.search("```text\n(.*?)```", (ROOT / "docs/audit.md").read_text(encoding="utf-8"), re.S)[1]
    ncc.run(ROOT / "configs/flchain.toml", tmp_path)
    assert nestedcc("explain", tmp_path, "--set", 12, "--person", 345).stdout == shown


def test_the_manual_shows_what_plan_prints():
    page = (ROOT / "docs/planning.md").read_text(encoding="utf-8")
    command, shown = re.search("`nestedcc (plan --[^`]*)` prints:\n\n```text\n(.*?)```", page, re.S).groups()
    assert nestedcc(*command.split()).stdout == shown


def test_the_tutorial_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/data/diet.csv", tmp_path)
    outcome = None
    for language, block in re.findall("^```(\\w+)\n(.*?)^```", TUTORIAL.read_text(encoding="utf-8"), re.S | re.M):
        if language == "toml":
            (tmp_path / "diet.toml").write_text(block)
        elif language == "text":
            assert block in outcome.stdout + outcome.stderr
        elif language == "diff":
            old, new = ("".join(line[1:] for line in block.splitlines(True) if line[0] == sign) for sign in "-+")
            (tmp_path / "diet.toml").write_text((tmp_path / "diet.toml").read_text().replace(old, new))
        else:
            for command in block.splitlines():
                outcome = nestedcc(*shlex.split(command, comments=True)[1:])
                assert outcome.exit_code == 0 or "problems:" in outcome.stderr
    assert (tmp_path / "runs/diet/report.html").exists()


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_exported_sets_in_r(tmp_path):
    nestedcc("run", ROOT / "configs/flchain.toml", "--out", tmp_path / "runs/flchain", "--export", "csv", "--no-report")
    code = re.search("```r\n(.*?)```", (ROOT / "docs/from-r-or-stata.md").read_text(encoding="utf-8"), re.S)[1]
    printed = subprocess.check_output(["Rscript", "-e", code + "cat(sprintf('%.12f', coef(fit)))"], cwd=tmp_path)
    assert float(printed) == pytest.approx(ncc.load(tmp_path / "runs/flchain").estimates["coef"][0], rel=1e-6)


def test_the_worked_example_of_the_draw():
    first, second, third = plain.shuffled("ABCDE", 3, 2024, 17)
    assert f"The controls are {first}, {second} and {third}." in (ROOT / "docs/draw.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8")):
        headings = re.findall("^#+ (.*)", (page.parent / target if target else page).read_text(encoding="utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
