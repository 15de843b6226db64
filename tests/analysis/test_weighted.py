"""Breaking the matching: inclusion probabilities, the weighted fit, and a second outcome."""

from collections import Counter

import numpy as np
import plain
import polars as pl
import pytest
from scipy import stats
from support import as_dates, cox, draw, in_spells, random_cohort, random_records, run_on, run_with, sampled, stored

import nestedcc as ncc

COHORT = random_cohort(1, people=200).filter(pl.col("exit") > pl.col("entry"))
COHORT = COHORT.with_columns(other=~pl.col("event") & (pl.col("score") < 2))
MATCHINGS = [{}, {"match": ["sex"], "caliper": {"bmi": 2}}, {"caliper": {"bmi": 3, "birth": 9}}]


def weighted(formula="x", **keys):
    return {"m": {"formula": formula, "estimator": "weighted", **keys}}


def weights_of(result):
    return result.sets.select(id="person_id", w="weight").unique()


@pytest.mark.parametrize(
    ("ties", "matching"),
    [*(("separate", matching) for matching in MATCHINGS), ("exclude", MATCHINGS[1]), ("pool", {"match": ["sex"]})],
)
def test_weights_equal_the_product_over_the_sets(tmp_path, any_chunks, ties, matching):
    result = run_on(in_spells(COHORT), tmp_path, sampling={"controls": 2, "ties": ties, **matching}, models=weighted())
    cases, rows = set(COHORT.filter("event")["id"]), COHORT.to_dicts()
    for person, weight in weights_of(result).sort("id").gather_every(3).rows():
        probability = 1 if person in cases else plain.chance_of_being_drawn(rows, person, 2, ties, **matching)
        assert weight == pytest.approx(1 / probability, rel=1e-12)


@pytest.mark.slow
def test_weights_equal_the_frequencies_over_repeated_draws(tmp_path):
    frame, draws, keys = COHORT[:60], 250, {"controls": 1, "match": ["sex"], "caliper": {"bmi": 4}}
    counts = Counter(person for seed in range(draws) for person in set(draw(frame, seed=seed, **keys)["person_id"]))
    results = [run_on(frame, tmp_path, sampling=keys, models=weighted(), seed=seed) for seed in range(4)]
    people = pl.concat(map(weights_of, results)).unique()
    assert people["id"].is_unique().all()
    assert people.height > 20
    for person, weight in people.rows():
        assert stats.binomtest(counts[person], draws, 1 / weight).pvalue > 0.001 / people.height


@pytest.mark.parametrize("event", [None, "other", "score < 2 AND NOT event"])
def test_the_fit_is_stratified_and_adjusted_for_the_calipers(tmp_path, event):
    frame, sampling = (
        as_dates(COHORT, "entry", "exit", "birth"),
        {"controls": 1, "match": "sex", "caliper": {"birth": "2w"}},
    )
    result = run_on(frame, tmp_path, sampling=sampling, models=weighted(event=event), compare={"ties": "efron"})
    whole = frame.with_columns(birth=pl.col("birth").to_physical() / 365.25, event="other" if event else "event")
    sample = whole.join(weights_of(result), "id", how="left").with_columns(w=pl.when("event").then(1).otherwise("w"))
    keys = {"strata": "sex", "ties": "efron"}
    expected = [
        cox(sample.drop_nulls("w"), "x + birth", weights="w", cluster="id", **keys),
        cox(whole, "x + birth", **keys),
    ]
    assert result.estimates["term"].to_list() == ["x", "birth"] * 2
    assert result.estimates["coef"].to_list() == pytest.approx(np.concatenate([fit.coef for fit in expected]), rel=1e-9)
    assert result.estimates["se"].to_list() == pytest.approx(np.concatenate([fit.se for fit in expected]), rel=1e-9)


@pytest.mark.parametrize("event", [None, "other"])
def test_with_all_controls_the_weighted_fit_equals_the_cohort_fit(tmp_path, event):
    # So that everyone is at risk at some case's time.
    frame = COHORT.filter(pl.col("id").is_in(draw(COHORT, controls="all")["person_id"].implode()))
    frame = in_spells(frame).with_columns(pl.col("other") & (pl.col("exit") == pl.max("exit").over("id")))
    keys = {"exposures": {"used": {"table": "rx", "window": 10}}, "models": weighted("used + x", event=event)}
    result = run_with(frame, random_records(1, COHORT), tmp_path, **keys)
    nested, cohort = (result.estimates.filter(analysis=kind)["coef"].to_list() for kind in ("nested", "cohort"))
    assert nested == pytest.approx(cohort, abs=1e-9)


def test_a_second_outcome_after_the_end_of_the_study_is_not_counted(tmp_path):
    result = run_on(COHORT, tmp_path, {"end": 40}, {"controls": 1}, models=weighted(event="other"))
    expected = COHORT.filter("other", pl.col("exit") <= 40).height
    assert [result.manifest["models"]["m"][kind]["counts"]["cases"] for kind in ("nested", "cohort")] == [expected] * 2


def test_a_second_outcomes_cases_must_be_measured(tmp_path):
    expected = run_on(COHORT, tmp_path, sampling={"controls": 1}, models=weighted(event="other"))
    COHORT.drop("x").write_parquet(tmp_path / "cohort.parquet")
    study = ncc.Study(**expected.manifest["study"], measurements={"path": tmp_path / "lab.parquet"})
    is_in_sets = pl.col("id").is_in(expected.sets["person_id"].implode())
    for lab in (COHORT.filter(is_in_sets), COHORT.with_columns(x=pl.when(is_in_sets).then("x"))):
        stored(lab.select("id", "x"), tmp_path, "lab")
        with pytest.raises(ncc.InputError, match="event needs measurements for all of its cases"):
            ncc.run(study)
    pulled = sampled(study).pull_lists["pull_list"]["person_id"]
    stored(COHORT.filter(pl.col("id").is_in(pulled.implode())).select("id", "x"), tmp_path, "lab")
    assert ncc.run(study).estimates["coef"][0] == pytest.approx(expected.estimates["coef"][0], rel=1e-12)


def test_stored_sets_keep_their_inclusion_probabilities_and_reserves_have_no_weight(tmp_path):
    sampling = {"controls": 2, "reserves": 1}
    first = run_on(COHORT, tmp_path, sampling={"controls": 2}, models=weighted())
    run_on(COHORT, tmp_path, sampling=sampling, out=tmp_path / "run")
    fewer = COHORT.filter(pl.col("event") | (pl.col("id") % 2 == 0))
    later = run_on(fewer, tmp_path, sampling={"controls": None, "sets": tmp_path / "run"}, models=weighted())
    assert later.sets["weight"].is_null().equals(later.sets["is_reserve"] == 1)
    both = weights_of(later).drop_nulls().join(weights_of(first), "id", how="left")
    assert both["w"].to_list() == pytest.approx(both["w_right"].to_list(), rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"), [({"w": -1}, "above zero"), ({"w": 0}, "No case has a weight"), ({"c": None}, "Fill it in")]
)
def test_bad_weights_and_clusters(change, message):
    with pytest.raises(ncc.InputError, match=message):
        cox(COHORT.with_columns(**{"w": 1, "c": "id", **change}), "x", weights="w", cluster="c")
