"""The terminal, the flow diagram, the tables and the audit agree in their counts, and Table 1 is comparable."""

import re

import numpy as np
import polars as pl
import pytest
from support import DESIGNS, ROOT, random_cohort, report_of, run_on, run_with, text_of

import nestedcc as ncc

PEOPLE = random_cohort(1, 900).filter(pl.col("exit") > pl.col("entry"))


def percentages(result, level):
    row = re.search(rf" {level} [\d,]+ \(([\d.]+)%\) [\d,]+ \(([\d.]+)%\)", text_of(report_of(result), "comparison"))
    return float(row[1]), float(row[2])


@pytest.mark.parametrize("sampling", [{"controls": 3}, *(DESIGNS[name] for name in DESIGNS if name != "case-cohort")])
def test_a_model_that_drops_cases_has_one_count_of_its_controls(tmp_path, sampling):
    # No case of one sex has a value, so that a whole stratum is left out too.
    people = PEOPLE.with_columns(x=pl.when(~pl.col("event") | (pl.col("sex") == "F")).then("x"))
    result = run_on(people, tmp_path, None, sampling | {"match": "sex"}, "x + smoking", tmp_path / "run")
    used = result.sets.filter(sex="F").filter(pl.len().over("set_id") > 1)
    cases, controls = used["is_case"].sum(), (1 - used["is_case"]).sum()
    assert result.tables.select("cases", "controls").sum().row(0) == (cases, controls)
    assert f"m: {cases} cases; {controls} controls" in text_of(report_of(result), "flow")
    assert f"nested: {cases} cases among {cases + controls} rows" in repr(result)


def test_sets_that_took_everyone_are_counted_once_and_raise_no_alarm(tmp_path):
    result = ncc.run(ROOT / "configs/flchain.toml", tmp_path)
    controls = result.sets.group_by("set_id").len()["len"] - 1
    short, none = controls.is_between(1, 3).sum(), (controls == 0).sum()
    assert f"too few controls in {short} sets; no control for {none} cases" in repr(result)
    assert re.search(rf"too few controls {short} .* without any control {none} ", text_of(report_of(result), "audit"))
    assert (result.audit["findings"], "bias" in repr(result)) == ([], False)


def test_cases_and_the_subcohort_are_both_described_at_entry(tmp_path):
    # Half of the people have the drug at entry, and all the others get it on their first day.
    records = PEOPLE.select("id", date=pl.col("entry") - pl.col("z") * 5)
    keys = {"exposures": {"drug": {"table": "rx"}}, "out": tmp_path / "run"}
    result = run_with(PEOPLE, records, tmp_path, None, DESIGNS["case-cohort"], **keys)
    members = result.sets.join(PEOPLE, left_on="person_id", right_on="id")
    expected = [100 * members.filter(is_case=value)["z"].mean() for value in (1, 0)]
    assert percentages(result, "drug") == pytest.approx(expected, abs=0.05)


def test_a_stratified_subcohort_is_weighted_to_the_cohort(tmp_path):
    people = PEOPLE.with_columns(site=pl.when(pl.col("id") % 9 == 0).then(pl.lit("rare")).otherwise(pl.lit("usual")))
    people = people.with_columns(level=pl.when(site="rare").then(100).otherwise(0) + pl.col("id") / 1e6)
    result = run_on(
        people, tmp_path, None, DESIGNS["case-cohort"] | {"subcohort": 50, "match": "site"}, "level", tmp_path / "run"
    )
    assert percentages(result, "rare")[1] == pytest.approx(100 * (people["site"] == "rare").mean(), abs=0.05)
    mean = re.search(r"mean \(SD\) \S+ \S+ (\S+)", text_of(report_of(result), "comparison"))[1]
    assert float(mean) == pytest.approx(people["level"].mean(), abs=0.5)


def test_counter_matched_controls_are_weighted_to_the_risk_sets(tmp_path):
    people = PEOPLE.with_columns(site=pl.when(pl.col("id") % 9 == 0).then(pl.lit("rare")).otherwise(pl.lit("usual")))
    sampling = DESIGNS["counter-matched"] | {"counter_match": "site", "per_level": 1}
    result = run_on(people, tmp_path, None, sampling, out=tmp_path / "run")
    at_risk = (people.filter(pl.col("entry") < time, pl.col("exit") >= time) for time in people.filter("event")["exit"])
    expected = 100 * np.mean([(rows["site"] == "rare").mean() for rows in at_risk])
    assert percentages(result, "rare")[1] == pytest.approx(expected, abs=0.05)


def test_a_ratio_that_tends_to_zero_is_shown_as_a_limit(tmp_path):
    people = PEOPLE.with_columns(spared=~pl.col("event") & (pl.col("z") == 1))
    result = run_on(people, tmp_path, None, {"controls": 2}, "spared", tmp_path / "run")
    for text in (repr(result), text_of(report_of(result), "estimates")):
        assert ("0 (limit)" in text, "infinite" in text) == (True, False)


def test_cases_that_no_one_in_the_subcohort_can_be_compared_with_are_in_no_table(tmp_path):
    people = PEOPLE.with_columns(marked=(pl.col("exit") <= 40) & (pl.col("id") % 3 == 0))
    models = {"m": {"formula": "z", "estimator": "self-prentice"}}
    result = run_on(people, tmp_path, None, DESIGNS["case-cohort"] | {"subcohort": "marked"}, models=models)
    subcohort = people.filter("marked")
    compared = sum(
        ((subcohort["entry"] < time) & (subcohort["exit"] >= time)).any() for time in people.filter("event")["exit"]
    )
    assert result.tables["cases"].sum() == result.manifest["models"]["m"]["nested"]["counts"]["cases"] == compared
    assert compared < people["event"].sum()


def test_with_many_short_sets_the_matching_variable_is_still_balanced(tmp_path):
    # A third of the cases are in a stratum with hardly anyone else.
    people = PEOPLE.with_columns(
        site=pl.when(pl.col("event") & (pl.col("id") % 3 == 0)).then(pl.lit("few")).otherwise("sex")
    )
    result = run_on(people, tmp_path, None, {"controls": 30, "match": "site"}, out=tmp_path / "run")
    used = result.sets.filter(pl.len().over("set_id") > 1, is_case=1)
    assert percentages(result, "few") == pytest.approx([100 * (used["site"] == "few").mean()] * 2, abs=0.05)
