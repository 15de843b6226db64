"""report.docx is read back: its tables are the page's, its text stays text, and its figures are also SVG files."""

import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ElementTree
from zipfile import ZipFile

import docx
import numpy as np
import polars as pl
import pytest
from support import (
    DESIGNS,
    nestedcc,
    random_cohort,
    random_records,
    report_of,
    rows_of,
    stored,
    text_of,
    write_study,
)
from test_report import CHROMIUM, in_chromium

import nestedcc as ncc
from nestedcc.report.figures import raster

PEOPLE = random_cohort(1, 900, dated=True).filter(pl.col("exit") > pl.col("entry"))
ATTACK = "</w:t></w:r><w:fldSimple w:instr='DDE x'/>&amp; =1+1 {{7*7}} \"<b>"
MODEL = {"formula": "quantile(x, 3) + smoking + spline(bmi, 2)", "exposure": "x", "subgroups": "sex"}


def exported(folder, people=PEOPLE, cohort=None, sampling=None, **keys):
    columns = {name: name for name in ("id", "entry", "exit", "event", "birth") if name in people}
    study = {"seed": 1, "cohort": stored(people, folder, "people", **columns) | (cohort or {}), "models": {"m": MODEL}}
    result = ncc.run(study | {"sampling": {"controls": 2} | (sampling or {})} | keys, folder / "run", export="docx")
    return result, docx.Document(folder / "run/report.docx")


def cells_of(table):
    """Each row below the heading as text, with a merged cell once, and without its empty cells."""
    return [
        trimmed(" ".join(cell.text.split()) for cell in {cell._tc: cell for cell in row.cells}.values())
        for row in table.rows[1:]
    ]


def trimmed(cells):
    return list(filter(None, cells))


def svg_text(file):
    return " ".join(ElementTree.parse(file).getroot().itertext())


@pytest.mark.parametrize("report", [{}, {"min_count": 40}, {"min_count": 8, "round_counts": 5}], ids=str)
def test_the_tables_and_methods_are_those_of_the_page(tmp_path, report):
    result, document = exported(tmp_path, models={"m": MODEL | {"subtypes": "z"}}, report=report)
    page = report_of(result)
    sections = ["comparison", "exposures", "subgroups", "subtypes", "tests", "estimates", "tables", "audit"]
    assert list(map(cells_of, document.tables)) == [list(map(trimmed, rows_of(page, name))) for name in sections]
    assert " ".join(text_of(page, "methods").split()[1:]) in " ".join(
        paragraph.text for paragraph in document.paragraphs
    )
    is_hidden = [cells[3] == "hidden" for cells in cells_of(document.tables[2]) if len(cells) == 4]
    assert any(is_hidden) == (report.get("min_count") == 40)
    # A forest plot has the text of its table. There is none if all the estimates are hidden.
    forests = [text for text in map(svg_text, result.folder.glob("*forest.svg")) if "by subgroup" in text]
    assert len(forests) == 1 - any(is_hidden)
    assert all(cell in forest for forest in forests for cells in cells_of(document.tables[2]) for cell in cells)


def test_table_2_has_the_numbers_of_its_csv_file(tmp_path):
    result, document = exported(tmp_path)
    table, rows = document.tables[1], result.table2.filter(pl.col("by").is_null()).to_dicts()
    assert [cell.text.split("\n")[0] for cell in table.rows[0].cells] == [
        "Exposure",
        "Cases",
        "Controls",
        "Crude",
        "Adjusted",
    ]
    for cells, row in zip(cells_of(table)[2:4], rows[1:], strict=True):
        numbers = [float(number) for number in re.findall(r"[\d.]+(?![\d.%])", " ".join(cells[1:]))]
        assert numbers == pytest.approx(list(row.values())[6:14], abs=0.005)
    assert cells_of(table)[-1][0] == "P for trend"


def test_users_text_stays_text(tmp_path):
    people = PEOPLE.with_columns(pl.col("sex").replace("F", "bell\x07 \ufffe\nline"))
    labels = {"x": ATTACK, "m": ATTACK, "smoking": {"levels": {"never": ATTACK}}}
    exclude = [{"reason": ATTACK, "where": "score = 0"}]
    result, document = exported(tmp_path, people, name="a<b>&", labels=labels, exclude=exclude)
    assert (document.paragraphs[0].text, cells_of(document.tables[1])[0]) == ("a<b>&", [ATTACK])
    assert ["bell\\x07 \\ufffe line"] in cells_of(document.tables[2])
    with ZipFile(result.folder / "report.docx") as archive:
        tags = {
            element.tag.split("}")[1] for element in ElementTree.fromstring(archive.read("word/document.xml")).iter()
        }
        assert not tags & {"fldSimple", "instrText", "hyperlink"}
        assert b"External" not in archive.read("word/_rels/document.xml.rels")
    assert ATTACK.replace(" ", "") in "".join(svg_text(result.folder / "figure_1_flow.svg").split())


def test_each_figure_is_in_the_document_and_in_a_file(tmp_path):
    exposures = {"drug": {"table": "rx", "window": "1y", "lag": "30d"}, "ever": {"table": "rx", "at": "entry"}}
    keys = {"tables": {"rx": stored(random_records(1, PEOPLE), tmp_path, "rx", date="date")}, "exposures": exposures}
    result, document = exported(tmp_path, cohort={"washout": "1w"}, labels={"drug": "Statins"}, **keys)
    files = sorted(result.folder.glob("*.svg"))
    assert [file.stem.split("_", 2)[2] for file in files] == [
        "design",
        "flow",
        "forest",
        "spline",
        "forest",
        "risk_sets",
    ]
    with ZipFile(result.folder / "report.docx") as archive:
        embedded = [archive.read(f"word/media/figure{k + 1}.svg") for k in range(len(document.inline_shapes))]
    assert embedded == [file.read_bytes() for file in files]
    design = " ".join(svg_text(files[0]).split())
    for words in (
        "Washout 1 week before follow-up",
        "Statins 1 year before the index date, with a lag of 30 days",
        "ever Any time",
    ):
        assert words in design
    # The window ends where its lag starts, which is before the index date.
    window, lag = (
        re.findall(r"([\d.]+),", points)[:2]
        for points in re.findall('<polygon points="(.*?)"', files[0].read_text("utf-8"))[-3:-1]
    )
    assert float(window[0]) < float(window[1]) == float(lag[0]) < float(lag[1])


def test_the_figures_are_verified_replaced_and_removed_like_other_outputs(tmp_path):
    study, out = (
        write_study(tmp_path, PEOPLE, more='[models.a]\nformula = "x"\n[models.b]\nformula = "z"'),
        tmp_path / "run",
    )
    nestedcc("run", study, "--out", out, "--export", "docx", "--no-report")
    assert (len(list(out.glob("figure_*.svg"))), nestedcc("verify", out).exit_code) == (4, 0)
    study.write_text(study.read_text().partition("[models.b]")[0])
    nestedcc("run", study, "--out", out, "--export", "docx")
    assert sorted(file.name for file in out.glob("*.svg")) == [
        "figure_1_flow.svg",
        "figure_2_forest.svg",
        "figure_3_risk_sets.svg",
    ]
    (out / "figure_1_flow.svg").write_text("edited")
    assert "figure_1_flow.svg has changed" in nestedcc("verify", out).output
    assert [nestedcc("run", study, "--out", out, *flags).exit_code for flags in ([], ["--force"])] == [2, 0]
    assert [file.name for file in out.glob("*.[sd][vo][gc]*")] == ["figure_1_flow.edited.svg"]


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_has_a_document(tmp_path, design):
    _, document = exported(tmp_path, sampling=DESIGNS[design])
    measure = "Odds" if design == "cumulative" else "Rate"
    assert f"Table 2. {measure} ratios for x" in [paragraph.text for paragraph in document.paragraphs]


def test_a_machine_without_fonts_still_gets_its_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(raster, "_FONTS", [])
    monkeypatch.setattr(raster, "_font", raster._font.__wrapped__)
    assert len(exported(tmp_path)[1].inline_shapes) == 5


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Run a study with long labels, 40 terms, ratios from 0.01 to 500, and models with different members."""
    random, size = np.random.default_rng(1), 20_000
    ratios = [0.01, 500, *np.exp(random.normal(0, 0.3, 32))]
    flags = {f"h{k}": (random.random(size) < (0.004 if k == 1 else 0.2)) * 1 for k in range(len(ratios))}
    time = random.exponential(100, size) / np.prod([ratio ** flags[f"h{k}"] for k, ratio in enumerate(ratios)], axis=0)
    people = pl.DataFrame(
        {"id": range(size), "exit": time.clip(max=10), "event": time < 10, "x": random.lognormal(size=size)} | flags
    )
    people = people.with_columns(bmi=pl.when(pl.col("id") % 9 > 0).then(15 + pl.col("id") % 20))
    formulas = ["quantile(x, 5) + h2", "quantile(x, 5) + bmi", "quantile(x, 5) + cut(bmi, 18.5, 25) + all('h*')"]
    models = {
        f"Model {k}": {"formula": formula, "exposure": "x", "subgroups": "h3"} for k, formula in enumerate(formulas)
    }
    long = "High-sensitivity C-reactive protein at the first visit, before any treatment was started, mg/L"
    labels = {"x": long, "h1": long, "h3": "Admitted_to_hospital_with_acute_decompensated_heart_failure_before_entry"}
    return exported(tmp_path_factory.mktemp("crowded"), people, models=models, labels=labels)


@pytest.mark.skipif(not (CHROMIUM or os.environ.get("NESTEDCC_NEEDS_BROWSER")), reason="no Chromium is on the PATH")
def test_no_table_of_a_crowded_study_is_clipped_on_the_page(crowded, tmp_path):
    page = report_of(crowded[0])
    printed = page.replace("print {", "all {").replace("@media screen and", "@media print and")
    for text, width in ((page, 1100), (page, 900), (printed, 680)):
        layout = in_chromium(text, tmp_path, width)
        assert (layout["overflow"] <= 0, layout["cut_off"]) == (True, 0), width


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("soffice") or os.environ.get("NESTEDCC_NEEDS_OFFICE")), reason="no LibreOffice")
def test_no_number_of_a_crowded_study_is_broken_in_a_word_processor(crowded, tmp_path):
    result, document = crowded
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [
        "soffice",
        "--headless",
        profile,
        "--convert-to",
        "pdf",
        "--outdir",
        tmp_path,
        result.folder / "report.docx",
    ]
    subprocess.run(command, capture_output=True, check=True, timeout=300)
    lines = subprocess.check_output(["pdftotext", "-layout", tmp_path / "report.pdf", "-"]).decode()
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells[1:]]
    intervals = [interval for cell in cells for interval in re.findall(r"\([\d.]+ to [\d.]+\)", cell)]
    assert len(intervals) > 2 * 40
    assert [interval for interval in intervals if interval not in lines] == []
