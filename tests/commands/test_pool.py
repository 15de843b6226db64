"""Pooled estimates equal metafor's, need only estimates.csv, and are refused if they would mix different things."""

import json
import shutil
from xml.etree import ElementTree

import polars as pl
import pytest
from support import DATA, ROOT, nestedcc

import nestedcc as ncc

EXPECTED = json.loads((ROOT / "tests/reference/many_analyses.json").read_text())["pooled"]
INFERT = pl.read_csv(DATA / "infert.csv")


def site(folder, *rows):
    """A folder with these estimates. Each row is a term, coef and se, and perhaps a measure."""
    folder.mkdir(parents=True)
    rows = [("m", "nested", *row, "rate ratio")[:6] for row in rows] + [("m", "cohort", rows[0][0], 9.0, 0.01, "x")]
    pl.DataFrame(rows, ["model", "analysis", "term", "coef", "se", "measure"], orient="row").write_csv(
        folder / "estimates.csv"
    )
    return folder


def run(folder, half, formula):
    INFERT.filter(pl.col("stratum") % 2 == half).write_csv(folder.with_suffix(".csv"))
    matched = {"path": folder.with_suffix(".csv"), "set": "stratum", "case": "case"}
    return ncc.run({"matched": matched, "models": {"m": {"formula": formula}}}, folder, report=False).folder


def pool(tmp_path, *arguments):
    outcome = nestedcc("pool", *arguments, "--out", tmp_path / "pooled.csv")
    assert outcome.exit_code == 0, outcome.output
    return pl.read_csv(tmp_path / "pooled.csv")


def refusal(tmp_path, *arguments):
    outcome = nestedcc("pool", *arguments, "--out", tmp_path / "refused.csv")
    assert (outcome.exit_code, (tmp_path / "refused.csv").exists()) == (2, False)
    return outcome.output


@pytest.mark.parametrize("name", EXPECTED)
def test_pooled_results_equal_those_of_metafor(tmp_path, name):
    case = EXPECTED[name]
    sites = [site(tmp_path / f"s{k}", ("x", *one)) for k, one in enumerate(zip(case["coef"], case["se"], strict=True))]
    rows = pool(tmp_path, *sites, "--level", case["level"]).to_dicts()
    assert [row["method"] for row in rows] == ["fixed", "random"]
    for row in rows:
        expected = case["expected"][row["method"]]
        assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_real_runs_are_pooled_from_their_estimates_alone(tmp_path):
    folders = [run(tmp_path / name, half, "factor(spontaneous) + induced") for half, name in enumerate("ab")]
    whole = pool(tmp_path, *folders)
    for folder in folders:
        shutil.copy(folder / "estimates.csv", tmp_path / f"{folder.name}_sent.csv")
    assert pool(tmp_path, tmp_path / "a_sent.csv", tmp_path / "b_sent.csv").equals(whole)
    (a, a_se), (b, b_se) = (ncc.load(one).estimates.filter(term="induced")["coef", "se"].row(0) for one in folders)
    mean = (a / a_se**2 + b / b_se**2) / (1 / a_se**2 + 1 / b_se**2)
    assert whole.filter(term="induced", method="fixed")["coef"].item() == pytest.approx(mean)


@pytest.mark.parametrize("has_manifest", [True, False])
def test_different_reference_levels_are_refused_and_the_other_terms_can_be_chosen(tmp_path, has_manifest):
    formulas = ["factor(spontaneous) + induced", "factor(spontaneous, ref=1) + induced"]
    folders = [run(tmp_path / name, half, formulas[half]) for half, name in enumerate("ab")]
    for folder in () if has_manifest else folders:
        (folder / "manifest.json").unlink()
    assert "spontaneous has" in refusal(tmp_path, *folders)
    assert pool(tmp_path, *folders, "--term", "induced")["term"].to_list() == ["induced"] * 2
    if has_manifest:
        assert "the reference spontaneous[0] in a" in refusal(tmp_path, *folders, "--same-references")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["bmi[25, 30)", "bmi[30, inf)"], ["bmi[30, inf)"]),
        (["a[x]:b[1]", "a[y]:b[1]"], ["a[x]:b[1]", "a[z]:b[1]"]),
        (["t[10:30]", "t[a]"], ["t[10:30]", "t[b]"]),
        (["x", "sex[M]"], ["x", "sex[F]"]),
        (["x", "x:sex[M]"], ["x", "x:sex[F]"]),
    ],
)
def test_terms_that_may_have_other_references_are_refused(tmp_path, first, second):
    sites = [site(tmp_path / f"s{k}", *((term, 0.1 * k, 0.2) for term in own)) for k, own in enumerate((first, second))]
    assert "cannot be pooled" in refusal(tmp_path, *sites)
    assert pool(tmp_path, *sites, "--same-references")["coef"].to_list() == pytest.approx([0.05] * 2)


def test_a_main_effect_is_refused_if_the_variable_that_it_interacts_with_has_another_reference(tmp_path):
    folders = [run(tmp_path / f"r{k}", k, f"induced * factor(spontaneous, ref={k})") for k in (0, 1)]
    assert "spontaneous has the reference" in refusal(tmp_path, *folders, "--term", "induced")
    folders = [run(tmp_path / f"s{k}", k, "spontaneous + induced * spline(age, 1)") for k in (0, 1)]
    assert set(pool(tmp_path, *folders)["term"]) == {"spontaneous"}


def test_tertiles_are_never_pooled_with_quartiles(tmp_path):
    folders = [run(tmp_path / name, half, f"quantile(age, {3 + half})") for half, name in enumerate("ab")]
    assert "different numbers of quantiles" in refusal(tmp_path, *folders, "--same-references")


def test_different_measures_are_refused(tmp_path):
    sites = site(tmp_path / "a", ("x", 0.1, 0.2)), site(tmp_path / "b", ("x", 0.3, 0.2, "odds ratio"))
    assert "rate ratios in a, but odds ratios in b" in refusal(tmp_path, *sites)


def test_whatever_is_left_out_is_named(tmp_path, caplog):
    spline = ("spline(bmi, 3)[1]", 0.1, 0.1)
    a = site(tmp_path / "a/run", ("x", 0.1, 0.2), spline, ("own", 1.0, 1.0), ("y", None, None))
    b = site(tmp_path / "b/run", ("x", 0.3, 0.2), spline, ("y", None, None))
    c = site(tmp_path / "c/run", ("x", None, None), ("z", 0.1, 0.1))
    pooled = pool(tmp_path, a, b, c)
    assert pooled.select("term", "runs", "note").rows() == [("x", 2, "no estimate from c/run")] * 2
    assert [message.rpartition(": ")[2] for message in caplog.messages] == [
        "spline(bmi, 3)[1] in m.",
        "own in m, z in m.",
        "y in m.",
    ]


def test_bad_input_is_explained(tmp_path):
    a = site(tmp_path / "a", ("x", 0.1, 0.2))
    assert "at least two" in refusal(tmp_path, a)
    assert "count twice" in refusal(tmp_path, a, shutil.copytree(a, tmp_path / "copy"))
    assert "does not exist" in refusal(tmp_path, a, tmp_path / "nowhere")
    assert "not above zero" in refusal(tmp_path, a, site(tmp_path / "rounded", ("x", 0.1, 0.0)))
    assert "not a number" in refusal(tmp_path, a, site(tmp_path / "text", ("x", "[redacted]", 0.1)))
    assert "No term can be pooled" in refusal(tmp_path, a, site(tmp_path / "other", ("y", 0.1, 0.1)))
    b = site(tmp_path / "b", ("x", 0.2, 0.2))
    assert "matches nothing" in refusal(tmp_path, a, b, "--term", "statin")
    before = (a / "estimates.csv").read_bytes()
    assert nestedcc("pool", a, b, "--out", a / "estimates.csv").exit_code == 2
    assert (a / "estimates.csv").read_bytes() == before


def test_names_stay_text_in_the_table_and_in_the_plot(tmp_path):
    term = "=1+1<script>"
    pool(tmp_path, site(tmp_path / "a&b", (term, 0.1, 0.2)), site(tmp_path / "c", (term, 0.3, 0.2)))
    assert ",=1+1" not in (tmp_path / "pooled.csv").read_text()
    texts = [element.text for element in ElementTree.parse(tmp_path / "pooled_forest.svg").iter()]
    # The pooled ratio is exp(0.2), and its standard error is 0.2 / sqrt(2).
    assert {f"m: {term}", "a&b", "1.22 (0.93 to 1.61)", "50.0%"} <= set(texts)
