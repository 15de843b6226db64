"""A study of existing sets has columns, measurements, models, a report and verify, and invents no cohort."""

import json
import pickle
import shutil

import numpy as np
import polars as pl
import pytest
from support import DATA, DESIGNS, ROOT, codes, nestedcc, random_cohort, removed, report_of, run_on, stored, text_of

import nestedcc as ncc

SETS = pl.read_csv(DATA / "bdendo.csv").with_row_index("pid", 100)
STUDY = (
    '[matched]\npath = "bdendo.csv"\nset = "set"\ncase = "d"\n[models.m]\nformula = "est + gall"\nexposure = "est"\n'
)


def run(folder, sets=SETS, formula="est + gall", matched=None, out=None, **keys):
    matched = stored(sets, folder, "sets", set="set", case="d") | (matched or {})
    return ncc.run({"matched": matched, "models": {"m": {"formula": formula}}} | keys, out)


def coef(sets, formula):
    return pytest.approx(ncc.clogit(sets, formula, case="d", set="set").coef)


@pytest.fixture
def study(tmp_path):
    shutil.copy(DATA / "bdendo.csv", tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_nothing_about_a_cohort_is_invented(study, tmp_path):
    printed = nestedcc("run", study, "--out", tmp_path / "run", "--quiet").stdout
    result = ncc.load(tmp_path / "run")
    assert result.sets.columns == ["set_id", "person_id", "is_case", "draw", "est", "gall"]
    assert (result.audit, result.manifest["seed"], set(result.estimates["measure"])) == (None, None, {"odds ratio"})
    assert not {"cohort", "sampling", "compare", "seed"} & result.manifest["study"].keys()
    assert result.tables.select(pl.col("events", "person_time", "rate").count()).row(0) == (0, 0, 0)
    for word in ("cohort", "seed", "follow", "risk", "audit", "rate ratio", "drawn", "nested ", "index date"):
        assert word not in text_of(report_of(result)).lower() + printed.lower().replace(str(tmp_path).lower(), "")


def test_verify_and_check(study, tmp_path):
    assert "has no problems" in nestedcc("check", study).stdout
    nestedcc("run", study, "--out", tmp_path / "run")
    assert "the same 63 sets and 2 estimates." in nestedcc("verify", tmp_path / "run").stdout
    SETS.head(-5).write_csv(tmp_path / "bdendo.csv")
    assert "bdendo.csv has changed" in nestedcc("verify", tmp_path / "run").output
    # The earlier sets were only a copy of a file, so a corrected file needs no --force.
    assert nestedcc("run", study, "--out", tmp_path / "run").exit_code == 0
    study.write_text(STUDY.replace("est + gall", "est + gal") + 'subgroups = "age"\n[report]\ntable1 = ["hyper"]')
    assert all(word in nestedcc("check", study).output for word in ("'gal'", "'hyper'"))


def test_commands_that_need_a_cohort_say_so(study, tmp_path):
    nestedcc("run", study, "--out", tmp_path / "run")
    out = ["--out", tmp_path / "other"]
    commands = [["sample", study, *out], ["replicate", study, *out], ["run", study, "--engine", "spark", *out]]
    for command in [*commands, ["audit", tmp_path / "run"], ["explain", tmp_path / "run", "--set", 1]]:
        outcome = nestedcc(*command)
        assert (outcome.exit_code, "needs a cohort" in outcome.output) == (2, True), outcome.output
    with pytest.raises(ncc.InputError, match="drew no sets"):
        run_on(random_cohort(1), tmp_path, None, {"sets": tmp_path / "run"})


def test_a_study_object_can_be_read_copied_and_run(study):
    read = pickle.loads(pickle.dumps(ncc.Study.read(study)))
    assert (read.matched.set, ncc.run(read, memory="4GB").estimates["coef"].to_list()) == (
        ("set",),
        coef(SETS, "est + gall"),
    )


def test_sets_of_several_columns_in_any_order_of_rows(tmp_path):
    sets = SETS.with_columns(centre=pl.col("set") % 3, pair=pl.col("set") // 3).sample(fraction=1, shuffle=True, seed=1)
    result = run(tmp_path, sets, matched={"set": ["Centre", "pair"], "id": "pid"})
    assert result.estimates["coef"].to_list() == coef(SETS, "est + gall")
    rows = result.sets.join(sets, left_on="person_id", right_on="pid")
    assert rows.select(
        (pl.format("{}/{}", "centre", "pair") == pl.col("original_set")).all(), (pl.col("d") == pl.col("is_case")).all()
    ).row(0) == (True, True)


def test_columns_measurements_and_derived_values(tmp_path):
    lab = stored(SETS.select("pid", months="duration").tail(-3), tmp_path, "lab", id="pid")
    keys = {"measurements": lab, "columns": {"has_gall": "gall = 'Yes'"}, "derived": {"has_years": "months / 12"}}
    result = run(tmp_path, SETS.drop("duration"), "all('has_*')", **keys)
    by_hand = SETS.tail(-3).with_columns(years=pl.col("duration") / 12)
    assert (result.estimates["coef"].to_list(), codes(result)) == (
        coef(by_hand, "gall + years"),
        ["measurements_absent"],
    )


def test_every_row_that_is_left_out_is_counted(tmp_path):
    sets = SETS.with_columns(set=pl.when(pl.col("pid") != 101).then("set"), d=pl.when(pl.col("pid") != 105).then("d"))
    result = run(tmp_path, sets, exclude=[{"reason": "Withdrew", "where": "pid IN (111, 112)"}])
    expected = {
        "Withdrew": (2, 0),
        "Missing set or case status": (2, 0),
        "In a set without a case or without a control": (4, 0),
    }
    assert (removed(result), codes(result)) == (expected, ["rows_left_out"])
    assert result.manifest["models"]["m"]["nested"]["counts"]["rows"] == len(SETS) - 8


def test_frequency_matched_strata_can_have_a_logistic_fit(tmp_path):
    result = run(tmp_path, matched={"set": "age3"}, models={"m": {"formula": "est", "estimator": "logistic"}})
    assert result.estimates["coef"].to_list() == pytest.approx(ncc.logistic(SETS, "est", case="d", strata="age3").coef)


def test_counter_matched_sets_are_warned_of_until_they_have_an_offset(tmp_path):
    drawn = run_on(random_cohort(1, 600), tmp_path, None, DESIGNS["counter-matched"], "x + smoking")
    keys = {"matched": {"set": "set_id", "case": "is_case"}, "columns": {"log_weight": "ln(weight)"}}
    assert codes(run(tmp_path, drawn.sets, "x + smoking", **keys)) == ["design_ignored"]
    result = run(tmp_path, drawn.sets, "x + smoking + offset(log_weight)", **keys)
    assert (codes(result), np.allclose(result.estimates["coef"], drawn.estimates["coef"][:3])) == ([], True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sampling": {"controls": 1}}, r"cannot have \[sampling\]"),
        ({"exposures": {"a": {"table": "rx"}}}, r"cannot have \[exposures\]"),
        ({"matched": {"case": "dur"}}, r'such as case = "dur = 1"'),
        ({"matched": {"set": "pid"}}, "No set of .* has both a case and a control"),
        ({"matched": {"set": "sett"}}, "Did you mean 'set'"),
        ({"formula": "index_age"}, "names the column 'index_age', which the data lack"),
        ({"measurements": {"path": "lab.csv"}}, "names no column of ids"),
        ({"models": {"m": {"formula": "est", "estimator": "weighted"}}}, r"needs a \[cohort\]"),
        ({"models": {"m": {"formula": "age", "risk": {"times": 1, "profiles": [{"age": 1}]}}}}, "needs the follow-up"),
    ],
)
def test_mistakes_are_explained(tmp_path, keys, message):
    with pytest.raises(ncc.InputError, match=message):
        run(tmp_path, **keys)


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        (SETS, {"set": ["set"], "case": "d", "id": "pid"}),
        (SETS.select("set", "est", caco=2 - pl.col("d")), {"case": "caco = 1"}),
        (
            SETS.select("set", "est", status=pl.col("d").replace_strict({0: "Alive", 1: "Case"})),
            {"case": "status = 'Case'"},
        ),
        (
            pl.read_csv(DATA / "infert.csv"),
            {"set": ["stratum"], "case": "case", "match": ["education", "age", "parity"]},
        ),
        (
            SETS.select("est", centre=pl.col("set") % 3, pair=pl.col("set") // 3, is_case="d"),
            {"set": ["centre", "pair"], "case": "is_case"},
        ),
    ],
)
def test_init_recognizes_a_file_of_sets(tmp_path, sets, expected):
    sets.write_csv(tmp_path / "sets.csv")
    nestedcc("init", tmp_path / "sets.csv", "--out", tmp_path / "study.toml")
    assert nestedcc("run", tmp_path / "study.toml", "--out", tmp_path / "run").exit_code == 0
    assert json.loads((tmp_path / "run/manifest.json").read_bytes())["study"]["matched"].items() >= expected.items()


def test_init_does_not_take_a_cohorts_strata_for_sets(tmp_path):
    random_cohort(1, 900).with_columns(stratum=pl.col("id") % 30, group="score").write_csv(tmp_path / "people.csv")
    nestedcc("init", tmp_path / "people.csv", "--out", tmp_path / "study.toml")
    assert "[cohort]" in (tmp_path / "study.toml").read_text()


def test_fit_prints_its_reference_levels_and_cut_points():
    formula = "est + quantile(age, 2)"
    printed = nestedcc("fit", DATA / "bdendo.csv", "--case", "d", "--set", "set", "--formula", formula).stdout
    assert f"reference: est[No], age[Q1]\n  quantile(age) is cut at {SETS.filter(d=0)['age'].median():g}" in printed


def test_sets_that_are_numbered_within_centres_are_noticed(tmp_path):
    sets = SETS.with_columns(centre=pl.col("set") % 3, set=pl.col("set") // 3, d=2 - pl.col("d"))
    keys = {"case": "d = 1", "match": ["centre", "age"]}
    assert codes(run(tmp_path, sets, matched=keys)) == ["not_matched"]
    result = run(tmp_path, sets, matched=keys | {"set": ["centre", "set"]})
    assert (codes(result), result.estimates["coef"].to_list()) == ([], coef(SETS, "est + gall"))


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/stored_matched_runs").iterdir()), ids=lambda path: path.name)
def test_the_runs_of_every_release_open_and_are_verified(folder):
    assert ncc.load(folder / "run").table2["cases"][:3].to_list() == [28, 31, 24]  # As table() counts them in R.
    assert nestedcc("verify", folder / "run").exit_code == 0
