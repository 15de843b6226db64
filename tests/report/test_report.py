"""Test what report.html and replicates.html contain, what they must never contain, and their layout in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from support import ROOT, nestedcc, random_cohort, run_on, stored, text_of, write_study

import nestedcc as ncc
from nestedcc.report import pages
from nestedcc.report.disclosure.suppression import Disclosure

PEOPLE = random_cohort(1, people=900, dated=True).filter(pl.col("exit") > pl.col("entry"))
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
ATTACK = "<script>document.title='run'</script>\"><img src=x onerror=alert(1)>{{7*7}}"


def page_of(frame, tmp_path, *study, **keys):
    result = run_on(frame, tmp_path, *study, out=tmp_path / "run", **keys)
    return result, (tmp_path / "run/report.html").read_text(encoding="utf-8")


def numbers_in(text):
    return {int(number.replace(",", "")) for number in re.findall(r"(?<![\w.\u2212])\d[\d,]*(?![\w.%:])(?<!,)", text)}


@pytest.fixture(scope="module")
def full_report(tmp_path_factory):
    """Make a report that has every section, with an HTML injection attempt in every text that the user supplies."""
    folder, name = tmp_path_factory.mktemp("rich"), ATTACK.replace("/", "")
    people = PEOPLE.with_columns(
        pl.col("smoking").replace("former", ATTACK),
        id=pl.format("P{}X", "id"),
        x=pl.when(pl.col("id") % 9 > 0).then("x"),
    ).rename({"z": ATTACK})
    risk = {"times": "2000-02-10", "profiles": {ATTACK: {"bmi": 25, ATTACK: 0, "sex": "F"}}}
    models = {
        ATTACK: {"formula": "smoking + x + sex"},
        "curved": {"formula": f"spline(bmi, 3)*`{ATTACK}`", "risk": risk},
    }
    exclude = [{"reason": ATTACK, "where": f"id = '{people['id'][0]}'"}]
    sampling = {"controls": 2, "match": "sex"}
    return page_of(people, folder, None, sampling, name=name, models=models, exclude=exclude)


def test_report_has_each_section_in_order_with_the_runs_numbers(full_report):
    result, page = full_report
    assert (
        " ".join(re.findall('<section id="(.*?)"', page))
        == "estimates flow comparison tables audit curves methods record"
    )
    for row in result.estimates.to_dicts():
        shown = row["note"] or f"{row['ratio']:.2f} ({row['lower']:.2f} to {row['upper']:.2f})"
        assert shown in text_of(page, "estimates")
    assert set(result.attrition.select("people", "cases").row(0)) <= numbers_in(text_of(page, "flow"))
    cases = result.sets.filter(is_case=1)
    assert f"mean (SD) {cases['bmi'].mean():.1f} ({cases['bmi'].std():.1f})" in text_of(page, "comparison")
    assert f"missing {cases['x'].null_count()} (" in text_of(page, "comparison")
    uses = result.sets.filter(is_case=0)["person_id"].value_counts()["count"]
    assert f"controls {len(uses)} drawn more than once {(uses > 1).sum()} " in text_of(page, "audit")
    assert page.count("<figure>") == 4
    assert all(text in page for text in (result.manifest["draw_sha256"], "Audit passed", "2 controls were drawn"))


def test_report_is_self_contained_has_no_ids_and_escapes_text(full_report):
    _, page = full_report
    assert not re.search(r"<script|<img|https?:|url\(|@import|P\d+X", page)
    assert set(re.findall('href="(.)', page)) == {"#", "d"}
    assert text_of(page).count(ATTACK) > 8


def test_a_spline_curve_matches_the_fitted_model(tmp_path, monkeypatch):
    captured = []
    monkeypatch.setattr(pages, "report_page", lambda results: captured.append(results) or "")
    result = run_on(PEOPLE, tmp_path, None, {"controls": 2}, "spline(bmi, 1)*sex", tmp_path / "run")
    # With one degree of freedom it is a line. The two sexes' slopes, fitted apart, are what the curves must show.
    lines = ncc.clogit(result.sets, "sex + bmi:sex")
    for curve, slope, se in zip(captured[0].details["m"].splines, lines.coef[1:], lines.se[1:], strict=True):
        x, ratio, upper = curve.points.filter(analysis="nested").select("x", "ratio", "upper").row(-1)
        assert np.log([ratio, upper]) == pytest.approx((x - curve.reference) * np.array([slope, slope + 1.959964 * se]))


def test_a_warning_appears_beside_its_term_without_data_values(tmp_path):
    people = PEOPLE.with_columns(smoking=pl.when(pl.col("id") % 7 == 0).then(pl.lit("Never")).otherwise("smoking"))
    people = people.with_columns(
        birth=pl.when(pl.col("id") == people["id"][0]).then(pl.date(2030, 1, 1)).otherwise("birth")
    )
    result, page = page_of(people, tmp_path, {"time_scale": "age", "birth": "birth"}, {"controls": 1}, "x + smoking")
    assert re.search(
        r"smoking\[current\][^[]*differ only by case, spaces or stray marks\. smoking\[former",
        text_of(page, "estimates"),
    )
    assert f"id {people['id'][0]}" in str(result.manifest["warnings"])
    assert "Exit is before birth in 1 row." in text_of(page, "audit")


def test_the_methods_of_a_registry_study(tmp_path):
    ncc.run(ROOT / "configs/statins_stroke.toml", tmp_path)
    methods = text_of((tmp_path / "report.html").read_text(encoding="utf-8"), "methods")
    for words in (
        "a washout of 1 year",
        "listed in stroke_codes.csv",
        "M01A* in the year before",
        "a grace period of 30 days",
        "in the whole cohort, stratified by",
    ):
        assert words in methods


def test_sample_writes_a_report_and_the_no_report_flag_removes_it(tmp_path):
    lab = stored(PEOPLE.select("id", crp="x"), tmp_path, "lab")["path"].name
    study = write_study(tmp_path, PEOPLE, more=f'[measurements]\npath = "{lab}"\n[models.m]\nformula = "crp + z"')
    nestedcc("sample", study, "--out", tmp_path / "run")
    page = tmp_path / "run/report.html"
    assert "not yet analysed" in page.read_text(encoding="utf-8")
    nestedcc("run", study, "--out", tmp_path / "run", "--no-report")
    assert not page.exists()
    page.write_text("mine")
    assert [nestedcc("run", study, "--out", page.parent, *flags).exit_code for flags in ([], ["--no-report"])] == [2, 0]
    assert page.read_text() == "mine"


def test_min_count_hides_small_counts_and_those_that_would_reveal_them(tmp_path):
    cases, others = (PEOPLE.filter(event=value)["id"] for value in (True, False))
    level = pl.when(pl.col("id").is_in(cases[:3].implode()) | (~pl.col("event") & (pl.col("id") % 5 == 0)))
    people = PEOPLE.with_columns(drug=level.then(pl.lit("rare")).otherwise(pl.format("d{}", "z")))
    keys = {
        "exclude": [{"reason": "Withdrew", "where": f"id IN ({others[0]}, {others[1]})"}],
        "report": {"min_count": 5},
    }
    result, page = page_of(people, tmp_path, None, {"controls": 3}, "drug", **keys)
    shown = numbers_in(" ".join(text_of(page, part) for part in ("flow", "comparison", "tables", "audit")))
    by_level = result.tables["cases"].to_list()
    assert by_level[2] == 3
    assert not shown & {1, 2, 3, 4, len(people), by_level[1]}
    # The reference level is kept, since every estimate rests on it.
    assert shown >= {len(people) - 2, len(cases), by_level[0]}
    # Nor by way of a percentage, or of a rate and its time.
    assert re.search(r"rare hidden \w", text_of(page, "comparison"))
    assert re.search(r"rare hidden \w+( hidden){5}", text_of(page, "tables"))


def test_a_matched_variables_controls_would_reveal_its_cases(tmp_path):
    few = PEOPLE.filter("event").sort("exit")["id"][40:42]
    is_apart = pl.col("id").is_in(few.implode()) | (~pl.col("event") & (pl.col("id") % 2 == 0))
    people = PEOPLE.with_columns(site=pl.when(is_apart).then(pl.lit("island")).otherwise("sex"))
    _, page = page_of(people, tmp_path, None, {"controls": 4, "match": "site"}, "x", report={"min_count": 5})
    assert "island hidden hidden" in text_of(page, "comparison")


def test_warnings_show_no_linked_ids_and_no_singular_reveals_a_count_of_one(tmp_path):
    people = PEOPLE.with_columns(id=pl.format("Smith J. K{}", "id"))
    people = people.with_columns(birth=pl.col("birth").shift(1, fill_value=pl.date(2030, 1, 1)))
    visits = stored(pl.DataFrame({"id": [people["id"][5], "Smith (B). C"], "day": people["entry"][:2]}), tmp_path, "v")
    keys = {"tables": {"visits": {**visits, "date": "day"}}, "dates": {"seen": {"table": "visits"}}}
    cohort = {"time_scale": "age", "birth": "birth"}
    result, page = page_of(people, tmp_path, cohort, {"controls": 1}, "x", **keys, report={"min_count": 5})
    assert str(result.manifest["warnings"]).count("Smith") == 2
    assert "Smith" not in page
    assert "left out [hidden] rows of [hidden], whose ids are not in the cohort." in page


def test_counter_matched_controls_would_reveal_their_cases(tmp_path):
    few = PEOPLE.filter("event").sort("exit")["id"][40:42]
    is_apart = pl.col("id").is_in(few.implode()) | (~pl.col("event") & (pl.col("id") % 2 == 0))
    people = PEOPLE.with_columns(site=pl.when(is_apart).then(pl.lit("island")).otherwise("sex"))
    sampling = {"design": "counter-matched", "counter_match": "site", "controls": None}
    result, page = page_of(people, tmp_path, {"end": "2000-02-15"}, sampling, "x", report={"min_count": 5})
    assert result.sets.filter(site="island")["is_case"].sum() == 2
    assert result.sets.filter(site="island").height == result.sets["set_id"].max()
    assert "island hidden hidden" in text_of(page, "comparison")


def test_min_count_hides_a_rare_levels_name_and_shows_each_table_once(tmp_path):
    first = PEOPLE.filter("event")["id"][0]
    people = PEOPLE.with_columns(job=pl.when(pl.col("id") == first).then(pl.lit("bishop")).otherwise("smoking"))
    people = people.with_columns(pl.when(pl.col("id") % 50 != k).then("x").alias(f"x{k}") for k in range(6))
    models = {f"m{k}": {"formula": f"job + x{k}"} for k in range(6)}
    _, page = page_of(people, tmp_path, None, {"controls": 2}, models=models, report={"min_count": 5})
    assert "bishop" not in page
    assert text_of(page, "tables").count("never") == 1


def test_a_small_shortfall_of_controls_is_a_small_count():
    page = Disclosure(5)
    page.add_multiple(80, "cases", 2, 157, "controls")
    page.release([80, 157], [80])
    assert (page.shows(80), page.shows(157)) == (True, False)


@pytest.mark.parametrize("seed", range(40))
def test_no_small_cell_of_a_table_with_margins_can_be_solved_for(seed):
    random = np.random.default_rng(seed)
    cells = random.choice([0, 1, 2, 4, *range(5, 60, 3)], (3, 4))
    sums = [np.eye(12)[k] for k in range(12)] + [np.kron(weights, np.ones(4)) for weights in np.eye(3)]
    sums = np.array([*sums, *(np.kron(np.ones(3), weights) for weights in np.eye(4)), np.ones(12)])
    counts, page = (sums @ cells.ravel()).astype(int).tolist(), Disclosure(5)
    for k in range(12, 20):
        page.add_sum({cell: counts[cell] for cell in np.flatnonzero(sums[k]).tolist()}, k)
    page.release(counts)
    shown = sums[[page.shows(count) for count in counts]]
    for weights, count in zip(sums, counts, strict=True):
        assert not 0 < count < 5 or np.linalg.matrix_rank([*shown, weights]) > np.linalg.matrix_rank(shown)
    assert page.shows(counts[-1])


def test_a_small_sum_of_small_counts_is_protected():
    page = Disclosure(5)
    page.add_sum({"a": 1, "b": 1, "c": 20, "d": 30}, "all")
    page.release([1, 20, 30, 52])
    assert [count for count in (1, 20, 30, 52) if page.shows(count)] == [30, 52]


MEASURE = """<script>document.title = JSON.stringify({
  overflow: document.documentElement.scrollWidth - innerWidth,
  cut_off: [...document.querySelectorAll(".wide")].filter(node => node.scrollWidth > node.clientWidth + 1).length,
  fetched: performance.getEntriesByType("resource").length,
  marks: [...document.querySelectorAll("circle")].filter(node => node.getBoundingClientRect().width > 2).length,
  title: document.title,
})</script>"""


def in_chromium(page, folder, width):
    # The page forbids scripts, and so would the one that measures it.
    (folder / "page.html").write_text(re.sub("<meta http-equiv.*?>", "", page) + MEASURE, encoding="utf-8")
    quiet = ["disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-component-update"]
    quiet += ["disable-sync", *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]
    options = ["headless", "dump-dom", f"window-size={width},900", f"user-data-dir={folder / 'profile'}", *quiet]
    command = [CHROMIUM, *(f"--{option}" for option in options), (folder / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))


@pytest.mark.skipif(not (CHROMIUM or os.environ.get("NESTEDCC_NEEDS_BROWSER")), reason="no Chromium is on the PATH")
def test_pages_fit_the_window_and_fetch_nothing_in_a_browser(full_report, tmp_path):
    study = write_study(tmp_path, PEOPLE, more='[models.m]\nformula = "x + z + smoking"')
    nestedcc("replicate", study, "--draws", 3, "--controls", "1,2,5", "--out", tmp_path)
    replicates = (tmp_path / "replicates.html").read_text(encoding="utf-8")
    # A4 without its margins is 680 pixels wide.
    printed = full_report[1].replace("@media print", "@media all").replace("@media screen and", "@media print and")
    for page, width in ((full_report[1], 1280), (printed, 680), (replicates, 1280)):
        layout = in_chromium(page, tmp_path, width)
        assert (layout["overflow"] <= 0, layout["cut_off"], layout["fetched"]) == (True, 0, 0)
        assert layout["marks"] == page.count("<circle") > 10
        assert layout["title"] != "run"
