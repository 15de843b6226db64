"""A scan gives what R gives, and what a model for each column would, and controls the false discovery rate."""

import json
import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DATA, DESIGNS, ROOT, codes, nestedcc, random_cohort, report_of, run_on, stored, text_of

import nestedcc as ncc
from nestedcc.analysis.scan import Scan
from nestedcc.models.multiple_testing import benjamini_hochberg

EXPECTED = json.loads((ROOT / "tests/reference/many_analyses.json").read_text())
NUMBERS = ["coef", "se", "ratio", "lower", "upper", "p_value"]
MARKERS = ["p1", "p2", "p3"]


def with_markers(people, seed=1):
    random, size = np.random.default_rng(seed), len(people)
    values = {name: np.exp(random.normal(size=size)) for name in MARKERS}
    values["p2"][random.random(size) < 0.2] = np.nan
    values["p3"][random.random(size) < 0.05] = np.nan
    return people.hstack(pl.DataFrame(values, nan_to_null=True))


PEOPLE = with_markers(random_cohort(3, 600))


def pairs(seed, count, **columns):
    random = np.random.default_rng([seed, 1])
    frame = {"set": np.arange(2 * count) // 2, "case": np.tile([1, 0], count), "z": random.normal(size=2 * count)}
    return pl.DataFrame(frame | columns, nan_to_null=True)


def scan(folder, sets, formula="each + z", each="p*", out=None, **keys):
    models = {"s": {"formula": formula, "each": each}}
    return ncc.run({"matched": stored(sets, folder, "sets", set="set", case="case"), "models": models} | keys, out)


def assert_equals_single_models(result):
    single = result.estimates.filter(analysis="nested")
    expected = pl.concat(single.filter(pl.col("term").str.contains(name), model=name) for name in MARKERS)
    assert expected.drop_nulls("coef")["model"].n_unique() == 3
    assert_frame_equal(result.scan["term", *NUMBERS], expected["term", *NUMBERS], rel_tol=1e-7, abs_tol=1e-10)
    fits = [result.manifest["models"][name]["nested"]["counts"] for name in result.scan["column"]]
    assert result.scan["cases"].to_list() == [counts["cases"] for counts in fits]
    return fits


def models_of(formula, **keys):
    single = {name: {"formula": formula.replace("each", name), **keys} for name in MARKERS}
    return single | {"s": {"formula": formula, "each": "P*", **keys}}


@pytest.mark.parametrize(("name", "term"), [("plain", "each"), ("sd", "sd(each)")])
def test_a_scan_of_real_data_equals_a_loop_over_clogit(tmp_path, name, term):
    expected, sets = pl.DataFrame(EXPECTED["scans"][name]), pl.read_csv(DATA / "bdendo.csv").rename({"d": "case"})
    sets = sets.with_columns((pl.col(pl.String).exclude("agegrp", "age3") == "Yes").cast(pl.Int8))
    found = scan(tmp_path, sets, f"{term} + gall", expected["column"].to_list()).scan
    assert_frame_equal(found.select(expected.columns), expected, rel_tol=1e-6, abs_tol=0)


def test_q_values_equal_those_of_p_adjust():
    p_values, q_values = (np.array(EXPECTED[name], float) for name in ("p_values", "q_values"))
    np.testing.assert_allclose(benjamini_hochberg(p_values), q_values, rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "keys", "is_fast"),
    [
        ("each", {}, True),
        ("x + sd(log(each)) + factor(z)", {"level": 0.9}, True),
        ("log2(each) + sex + offset(x)", {"where": "x > -1"}, True),
        ("quantile(each, 3) + x", {}, False),
        ("cut(each, 1, empty='unknown')", {}, False),
        ("each * x", {}, False),
        ("sd(each)", {"penalty": "firth", "interval": "profile"}, False),
        ("log(each) + x", {"estimator": "weighted"}, False),
    ],
)
def test_a_scan_equals_a_model_for_each_column(tmp_path, monkeypatch, formula, keys, is_fast):
    if is_fast:
        monkeypatch.delattr(Scan, "_general_fit")
    result = run_on(PEOPLE, tmp_path, None, {"controls": 3, "match": "sex"}, models=models_of(formula, **keys))
    fits = assert_equals_single_models(result)
    if "estimator" not in keys:
        assert result.scan["controls"].to_list() == [counts["rows"] - counts["cases"] for counts in fits]


@pytest.mark.parametrize("sampling", [*DESIGNS.values(), {"controls": 2, "ties": "pool"}], ids=[*DESIGNS, "pooled"])
@pytest.mark.parametrize("is_measured", [False, True])
def test_every_design_can_be_scanned(tmp_path, sampling, is_measured):
    keys = {"measurements": stored(PEOPLE["id", *MARKERS], tmp_path, "lab")} if is_measured else {}
    people, sampling = PEOPLE.drop(MARKERS * is_measured), {"controls": None} | sampling
    assert_equals_single_models(run_on(people, tmp_path, None, sampling, models=models_of("sd(each) + x"), **keys))


def test_a_column_that_cannot_be_fitted_gets_a_note_and_stops_nothing(tmp_path):
    random, case = np.random.default_rng(1), np.tile([1, 0], 60)
    good = np.exp(random.normal(size=120))
    columns = {
        "p_good": (good, None),
        "p_empty": (np.full(120, np.nan), "no member has a value"),
        "p_constant": (np.ones(120), "does not vary"),
        "p_separated": (1 + case + 0.1 * random.random(120), "separation"),
        "p_zero": (np.append(good[1:], 0), "above zero"),
        "p_infinite": (np.append(good[1:], np.inf), "infinite"),
        "p_text": ([*map(str, good[1:]), "<LOD"], "<LOD"),
        "p_cases": (np.where(case, good, np.nan), "no case has both"),
    }
    sets = pairs(1, 60, **{name: values for name, (values, _) in columns.items()})
    result = scan(tmp_path, sets, "log(each) + z", ["p_*", "z"], out=tmp_path / "run")
    notes = dict(result.scan["column", "note"].rows())
    assert [name for name, (_, words) in columns.items() if (words or "None") not in str(notes[name])] == []
    assert "also one of the covariates" in notes["z"]
    assert result.scan.drop_nulls("q_value")["column", "q_value"].rows() == [("p_good", result.scan["p_value"][0])]
    assert codes(result) == ["columns_not_fitted"]
    assert "LOD" not in report_of(result)
    assert_frame_equal(ncc.load(tmp_path / "run").scan, result.scan)
    assert nestedcc("verify", tmp_path / "run").exit_code == 0


def test_a_covariate_is_never_dropped_without_a_note(tmp_path):
    sets = pairs(1, 50, p_good=np.random.default_rng(9).normal(size=100)).with_columns(p_same=2 * pl.col("z") + 1)
    good, same = scan(tmp_path, sets, "each + z + set").scan.to_dicts()
    assert (good["coef"] is None, good["note"].startswith("the covariate set has no estimate")) == (False, True)
    assert (same["coef"], "collinear with z" in same["note"]) == (None, True)


def test_sparse_columns_agree_with_the_general_fit(tmp_path):
    random = np.random.default_rng(5)
    columns = {f"p{k}": (random.random(60) < 0.08) * 1.0 for k in range(60)}
    sets = pairs(5, 30, **columns).with_columns(p_collinear=2 * pl.col("z"), w=pl.int_range(60) % 17 == 0)
    found = scan(tmp_path, sets, "z + w + each").scan
    for column, coef, se in found["column", "coef", "se"].rows():
        expected = ncc.clogit(sets, f"z + w + {column}", case="case", set="set").table().row(-1, named=True)
        assert (coef, se) == (
            pytest.approx((expected["coef"], expected["se"]), rel=1e-7, abs=1e-9) if expected["se"] else (None, None)
        )
    assert 10 < found["coef"].null_count() < 50


@pytest.mark.slow
@pytest.mark.parametrize("effects", [0, 40])
def test_the_false_discovery_rate_is_kept(tmp_path, effects):
    # Each group of 200 columns is a scan of its own. With independent tests, the rate is at most 5%.
    scans, random = 40 if not effects else 100, np.random.default_rng(effects)
    shift = np.outer(np.arange(200) < effects, np.tile([0.4, 0], 300))
    columns = {f"g{k}_{j}": one for k in range(scans) for j, one in enumerate(random.normal(size=(200, 600)) + shift)}
    models = {f"g{k}": {"formula": "each + z", "each": f"g{k}_*"} for k in range(scans)}
    found = scan(tmp_path, pairs(1, 300, **columns), models=models).scan
    found = found.with_columns(is_null=pl.int_range(pl.len()) % 200 >= effects, is_found=pl.col("q_value") < 0.05)
    shares = found.group_by("model").agg(
        (pl.col("is_null") & pl.col("is_found")).sum() / pl.col("is_found").sum().clip(1)
    )
    assert shares["is_null"].mean() < 0.05 + (0.01 if effects else 2.6 * np.sqrt(0.05 * 0.95 / scans))
    null = found.filter("is_null")["p_value"]
    assert (null < 0.05).mean() == pytest.approx(0.05, abs=3.3 * np.sqrt(0.05 * 0.95 / len(null)))
    assert found.filter(~pl.col("is_null"))["is_found"].sum() >= 0.9 * effects * scans


def test_the_summary_and_the_report_show_the_leading_columns(tmp_path):
    random = np.random.default_rng(2)
    columns = {f"p{k}": random.normal(size=400) + np.tile([0.8 * (k == 33), 0], 200) for k in range(40)}
    labels = {"p33": "<b>Leptin</b>"}
    result = scan(tmp_path, pairs(2, 200, **columns), "sd(each) + z", out=tmp_path / "run", labels=labels)
    assert re.findall(r"sd\(p\d+\)", repr(result))[::9] == ["sd(p33)", result.scan.sort("p_value")["term"][9]]
    page = report_of(result)
    assert (page.count("&lt;b&gt;Leptin"), "<b>Leptin" in page, "Volcano plot" in page) == (2, False, True)
    assert "each of 40 variables (per standard deviation among the controls)" in text_of(page, "methods")
    assert "p33" not in text_of(page, "comparison")


@pytest.mark.parametrize("formula", ["each + z", "sd(each)", "factor(each)"])
def test_min_count_hides_columns_with_a_small_count(tmp_path, formula):
    exposed = {"p_rare": np.isin(np.arange(400), [0, 2, 5, 7, 9, 11, 13, 15]), "p_common": np.arange(400) % 3 == 0}
    # Of the 22 exposed controls here, 20 are in sets whose case has no value.
    exposed["p_rare_in_fit"] = np.array([1, 0] * 30 + [0, 1] * 2 + [np.nan, 1] * 20 + [0, 0] * 148)
    sets = pairs(2, 200, **{name: values * 1 for name, values in exposed.items()})
    page = report_of(scan(tmp_path, sets, formula, out=tmp_path / "run", report={"min_count": 5}))
    assert ("p_rare" in page, "p_common" in page, "Cases" in text_of(page, "scans")) == (False, True, False)


def test_reserves_replace_only_those_who_lack_every_column(tmp_path):
    lab = PEOPLE["id", *MARKERS].with_columns(pl.when(pl.col("id") % 10 > 0).then(pl.col(MARKERS)))
    models = {"s": {"formula": "each", "each": "p*"}, "m": {"formula": "p1"}}
    keys = {"measurements": stored(lab, tmp_path, "lab"), "models": models}
    result = run_on(PEOPLE.drop(MARKERS), tmp_path, None, {"controls": 1, "reserves": 2}, **keys)
    assert result.sets["stands_in_s"].to_list() == result.sets["stands_in_m"].to_list()
    assert result.sets["stands_in_s"].sum() > 0
    assert result.scan["coef"][0] == pytest.approx(result.estimates["coef"].item())


def test_a_scan_in_shards_equals_the_scan_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("nestedcc.sharding.memory_plan.MemoryPlan.unsharded_budget", lambda *_: None)
    whole = run_on(PEOPLE, tmp_path, None, {"controls": 2}, models=models_of("sd(each) + factor(z)"))
    in_shards = ncc.run(whole.manifest["study"], memory="8GB")
    assert_frame_equal(in_shards.scan, whole.scan, rel_tol=1e-9)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"formula": "z", "each": "p*"}, "needs a term each"),
        ({"formula": "each", "each": "q*"}, "nothing matches 'q\\*'"),
        ({"formula": "each", "each": "p*", "exposure": "each"}, "exposure cannot be used with each"),
        ({"formula": "each + age", "each": "p*"}, "'age', which the data lack"),
    ],
)
def test_a_faulty_scan_is_explained(tmp_path, model, words):
    with pytest.raises(ncc.InputError, match=words):
        scan(tmp_path, pairs(1, 10, p1=np.arange(20)), models={"s": model})


def test_without_the_key_each_is_an_ordinary_column(tmp_path):
    result = scan(tmp_path, pairs(1, 30).rename({"z": "each"}), models={"m": {"formula": "each"}})
    assert (result.scan, result.estimates["term"].to_list()) == (None, ["each"])
