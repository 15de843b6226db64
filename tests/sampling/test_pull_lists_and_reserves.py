"""The pull list, measurements made only on the sample, and reserves."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import nestedcc, random_cohort, run_on, stored

import nestedcc as ncc

COHORT = random_cohort(1, 4000, span=400).with_columns(event=pl.col("event") & (pl.col("id") % 8 == 0))
STUDY = """
seed = 5
[cohort]
path = "cohort.parquet"
id = "id"
entry = "entry"
exit = "exit"
event = "event"
[derived]
high = "CASE WHEN crp > 0 THEN 1 ELSE 0 END"
[measurements]
path = "lab.csv"
[sampling]
controls = 2
reserves = 2
match = "sex"
batch_size = 20
[models.assay]
formula = "high + z"
[models.registry]
formula = "z"
"""


@pytest.fixture
def sampled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COHORT.write_parquet("cohort.parquet")
    (tmp_path / "study.toml").write_text(STUDY)
    assert nestedcc("sample", "study.toml").exit_code == 0
    return ncc.load("runs/study")


def assay(people):
    """The laboratory's answer, in which every fifth sample or so fails."""
    measured = COHORT.filter(pl.col("id").is_in(people.implode()))
    return measured.select(person_id="id", plate=pl.lit("A"), crp=pl.when(pl.col("id") % 5 > 0).then("x"))


def test_the_pull_lists_hold_each_person_once_and_nothing_else(sampled):
    main, reserves = (pl.read_csv(f"runs/study/{name}.csv") for name in ("pull_list", "pull_list_reserves"))
    assert main.columns == reserves.columns == ["order", "batch", "person_id"]
    assert main["order"].to_list() == list(range(1, len(main) + 1))
    assert main["batch"].is_sorted()
    assert sorted(main["person_id"]) == sorted(set(sampled.sets.filter(is_reserve=0)["person_id"]))
    assert sorted([*main["person_id"], *reserves["person_id"]]) == sorted(set(sampled.sets["person_id"]))
    assert_frame_equal(sampled.pull_lists["pull_list"], main)


def test_sets_share_a_batch_and_batches_hold_several(sampled):
    main = sampled.pull_lists["pull_list"]
    placed = sampled.sets.filter(is_reserve=0).join(main, "person_id")
    assert placed["person_id"].is_duplicated().any()
    assert placed.group_by("set_id").agg(pl.col("batch").n_unique())["batch"].max() == 1
    assert placed.group_by("batch").agg(pl.col("set_id").n_unique())["set_id"].min() > 1
    assert main["batch"].value_counts()["count"].max() <= 20


def test_where_reuse_chains_many_sets_the_batches_keep_their_size(sampled):
    random_cohort(2, 300).write_parquet("cohort.parquet")
    nestedcc("sample", "study.toml", "--force")
    result = ncc.load("runs/study")
    chosen, main = result.sets.filter(is_reserve=0), result.pull_lists["pull_list"]
    assert sorted(main["person_id"]) == sorted(set(chosen["person_id"]))
    assert main["batch"].value_counts()["count"].max() <= 20
    batches = chosen.join(main, "person_id").group_by("set_id").agg(pl.n_unique("batch"))["batch"]
    assert result.manifest["sampling"]["sets_in_several_batches"] == (batches > 1).sum()
    once = chosen.filter(pl.col("person_id").is_unique()).join(main, "person_id")
    assert once.group_by("set_id").agg(pl.col("batch").n_unique())["batch"].max() == 1


def test_the_order_reveals_nothing_about_case_set_or_id(sampled):
    placed = sampled.sets.filter(is_reserve=0).join(sampled.pull_lists["pull_list"], "person_id").sort("order")
    within = placed["order"] - placed.select(pl.min("order").over("batch"))["order"]
    for position in (placed["order"], within):
        for secret in ("is_case", "set_id", "person_id"):
            assert stats.spearmanr(position, placed[secret]).pvalue > 0.001
    assert (placed["set_id"].diff() == 0).mean() < 0.25


def test_the_list_does_not_depend_on_the_order_of_rows(sampled):
    COHORT.reverse().write_parquet("cohort.parquet")
    nestedcc("sample", "study.toml", "--out", "again")
    assert ncc.load("again").manifest["outputs"]["pull_list.csv"] == sampled.manifest["outputs"]["pull_list.csv"]


def test_from_the_sample_through_the_laboratory_to_full_sets(sampled):
    sent = (sampled.folder / "pull_list.csv").read_bytes()
    requested, rounds = sampled.pull_lists["pull_list"]["person_id"], 0
    while True:
        assay(requested).write_csv("lab.csv")
        outcome = nestedcc("run", "study.toml")
        result, rounds = ncc.load("runs/study"), rounds + 1
        if "pull_list_next" not in result.pull_lists:
            break
        following = pl.read_csv("runs/study/pull_list_next.csv")["person_id"]
        assert str(following[0]) in outcome.stdout
        assert result.estimates["note"].str.starts_with("provisional").to_list() == [True, True, None, None]
        assert not set(following) & set(requested)
        requested = pl.concat([requested, following])
    assert rounds > 1
    assert not (result.folder / "pull_list_next.csv").exists()
    assert (result.folder / "pull_list.csv").read_bytes() == sent
    assert_frame_equal(result.sets.select(sampled.sets.columns), sampled.sets)

    assert "no cohort fit: only those sampled were measured for crp" in outcome.stdout
    assert result.estimates.select("model", "analysis").unique(maintain_order=True).rows() == [
        ("assay", "nested"),
        ("registry", "nested"),
        ("registry", "cohort"),
    ]
    # The case, and the first two by rank whose assay would succeed.
    good = sampled.sets.join(COHORT.select("x", person_id="id"), "person_id").filter(pl.col("person_id") % 5 > 0)
    expected = good.sort("set_id", "draw").group_by("set_id", "is_case").head(2).with_columns(high=pl.col("x") > 0)
    for model, sets, formula in (
        ("assay", expected, "high + z"),
        ("assay", result.sets, "high + z"),
        ("registry", sampled.sets.filter(is_reserve=0), "z"),
    ):
        coef = result.estimates.filter(model=model, analysis="nested")["coef"]
        assert coef.to_list() == pytest.approx(ncc.clogit(sets, formula).coef, abs=1e-10)


@pytest.mark.parametrize(
    ("states", "stand_in", "pull"),
    [
        ("M MM MMM", [], []),
        ("M FM MMM", [3], []),
        ("M FF FMM", [4, 5], []),
        ("M FM FFF", [], []),
        ("M FM -MM", [], [3]),
        ("M FF M-M", [3], [4]),
        ("M FF -M-", [], [3]),
        ("M FF F--", [], [4, 5]),
        ("M -M MMM", [], [1]),
        ("M F- MMM", [], [2]),
        ("- FM MMM", [3], [0]),
        ("F FM M--", [], []),
    ],
)
def test_reserves_replace_controls_strictly_by_rank(tmp_path, states, stand_in, pull):
    """The case, two controls and three reserves: measured, failed, or without a row."""
    people = pl.DataFrame({"id": range(20), "exit": [1, *[2] * 19], "event": [1, *[0] * 19]})
    sampling, states = {"controls": 2, "reserves": 3}, states.replace(" ", "")
    ranked = run_on(people, tmp_path, sampling=sampling).sets["person_id"].to_list()
    rows = [
        (person, person if state == "M" else None) for person, state in zip(ranked, states, strict=True) if state != "-"
    ]
    lab = stored(pl.DataFrame(rows, {"id": pl.Int64, "crp": pl.Float64}, orient="row"), tmp_path, "lab")
    result = run_on(people, tmp_path, sampling=sampling, formula="crp", measurements=lab)
    assert result.sets.filter(stands_in_m=1)["draw"].to_list() == stand_in
    assert result.sets.filter(pl.col("crp").is_not_null(), is_reserve=1)["draw"].to_list() == stand_in
    asked = result.pull_lists["pull_list_next"]["person_id"] if result.pull_lists else []
    assert sorted(map(ranked.index, asked)) == pull
    counts = result.manifest["models"]["m"]["measurements"]
    assert (counts["controls_failed"], counts["reserves_standing_in"]) == (states[1:3].count("F"), len(stand_in))


@pytest.mark.parametrize("ties", ["separate", "pool"])
def test_reserves_are_the_next_ranks_of_the_same_draw(tmp_path, ties):
    people = random_cohort(3)
    with_reserves, two, five = (
        run_on(people, tmp_path, sampling={"ties": ties, **keys}, formula="x")
        for keys in ({"controls": 2, "reserves": 3}, {"controls": 2}, {"controls": 5})
    )
    assert_frame_equal(with_reserves.sets.drop("is_reserve"), five.sets)
    assert_frame_equal(with_reserves.sets.filter(is_reserve=0).drop("is_reserve"), two.sets)
    assert_frame_equal(with_reserves.estimates, two.estimates)
    assert with_reserves.manifest["draw_sha256"] != five.manifest["draw_sha256"]


def test_each_model_has_its_own_failures(tmp_path):
    people, random = random_cohort(3), np.random.default_rng(1)
    lab = people.select("id", a=pl.when(pl.col("id") % 3 > 0).then("x"), b=random.normal(size=len(people)))
    keys = {"sampling": {"controls": 1, "reserves": 2}, "measurements": stored(lab, tmp_path, "lab")}
    models = {"a": {"formula": "a"}, "b": {"formula": "b"}, "either": {"formula": "either"}}
    summary = run_on(people, tmp_path, models=models, derived={"either": "coalesce(a, b)"}, **keys).manifest["models"]
    assert [summary[name]["measurements"]["reserves_standing_in"] > 0 for name in models] == [True, False, False]


def test_an_edited_list_survives_the_analysis(sampled):
    file = sampled.folder / "pull_list.csv"
    file.write_text(file.read_text() + "sent on Monday\n")
    assay(COHORT["id"]).write_csv("lab.csv")
    assert nestedcc("run", "study.toml").exit_code == 0
    assert file.read_text().endswith("Monday\n")
    assert "has been changed" in nestedcc("sample", "study.toml").stderr
    assert nestedcc("run", "study.toml", "--seed", 6, "--force").exit_code == 0
    assert not file.exists()


def test_a_list_with_other_batches_needs_force(sampled, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace("batch_size = 20", "batch_size = 30"))
    assert "may already be at the laboratory" in nestedcc("sample", "study.toml").stderr
    assert_frame_equal(ncc.load("runs/study").pull_lists["pull_list"], sampled.pull_lists["pull_list"])
    assert nestedcc("sample", "study.toml", "--force").exit_code == 0


def test_results_written_into_the_list_are_never_deleted(sampled, tmp_path):
    assay(COHORT["id"]).write_csv("runs/study/pull_list.csv")
    (tmp_path / "study.toml").write_text(STUDY.replace("lab.csv", "runs/study/pull_list.csv"))
    assert nestedcc("run", "study.toml").exit_code == 0
    assert "is an input of the study" in nestedcc("run", "study.toml", "--seed", 6, "--force").stderr
    assert "crp" in pl.read_csv("runs/study/pull_list.csv").columns


def test_ids_that_the_list_escapes_for_spreadsheets_still_link(sampled):
    COHORT.with_columns(id=pl.format("-x{}", "id")).write_parquet("cohort.parquet")
    nestedcc("sample", "study.toml", "--force")
    listed = pl.read_csv("runs/study/pull_list.csv")
    assert listed["person_id"].str.starts_with("'-").all()
    listed.with_columns(crp=pl.col("order") % 3).write_csv("lab.csv")
    assert ncc.run("study.toml").pull_lists == {}


def test_the_laboratorys_own_rows_do_not_make_numbers_text(sampled, tmp_path):
    results = assay(COHORT["id"]).write_csv()
    estimates = []
    for text in (results, f"{results}blank,A,n.d.\n"):
        (tmp_path / "lab.csv").write_text(text)
        estimates.append(ncc.run("study.toml").estimates)
    assert_frame_equal(*estimates)


def test_a_derived_value_that_hides_a_failure_gives_a_warning(tmp_path, caplog):
    lab = stored(assay(COHORT["id"]), tmp_path, "lab")
    derived = {"high": "CASE WHEN crp > 0 AND plate = 'A' THEN 1 ELSE 0 END"}
    run_on(COHORT, tmp_path, sampling={"controls": 1}, formula="high", measurements=lab, derived=derived)
    assert "whose 'crp' is missing" in caplog.text


@pytest.mark.parametrize(
    ("lab", "keys", "message"),
    [
        (COHORT.select("id", crp="x")[[0, 0, 1]], {}, "several rows for 1 person"),
        (COHORT.select(pl.col("id") + 10**6, crp="x"), {}, "links to no one"),
        (COHORT.select("id", "z", crp="x"), {"formula": "crp + z"}, "both in the cohort and in measurements"),
        (COHORT.select("id", crp="x"), {"sampling": {"controls": 1, "match": "crp"}}, "only those sampled"),
        (COHORT.select("id", hs_crp="x"), {}, "Did you mean 'hs_crp'"),
        (COHORT.select("id", crp="x"), {"sampling": {"reserves": 1}}, "no one in reserve"),
    ],
)
def test_invalid_measurements_are_refused(tmp_path, lab, keys, message):
    keys = {"sampling": {"controls": 1}, "formula": "crp", **keys}
    with pytest.raises(ncc.InputError, match=message):
        run_on(COHORT, tmp_path, measurements=stored(lab, tmp_path, "lab"), **keys)
