"""The Methods paragraph says what was done, and nothing else, for every design and estimator."""

import polars as pl
import pytest
from support import DESIGNS, random_cohort, report_of, run_on, stored, text_of

from nestedcc.study.estimators import ESTIMATORS

PEOPLE = random_cohort(1, 300, dated=True).with_columns(diagnosed="birth")
MATCHED = {"match": "sex"}
RISK_SET, SUBCOHORT = {"controls": 2, **MATCHED}, DESIGNS["case-cohort"]
ON_AGE, CONSTANT, AT_ENTRY = (
    "Age was the time scale",
    "assumed to be constant over time",
    "All values were those at entry",
)
STUDIES = [
    (RISK_SET, "conditional", [ON_AGE, "(incidence density sampling), matched on sex", "cohort, stratified by sex."]),
    (RISK_SET, "weighted", [ON_AGE, "robust variance (Breslow's method for ties), stratified by sex, for"]),
    (DESIGNS["counter-matched"], "conditional", [ON_AGE, "2 members from each level of smoking", "weights as offsets"]),
    (SUBCOHORT, "prentice", [ON_AGE, "subcohort of 25% from the cohort", "Self and Prentice (Efron's method"]),
    (SUBCOHORT, "self-prentice", [ON_AGE, "of Self and Prentice (Breslow's method"]),
    (SUBCOHORT, "lin-ying", [ON_AGE, "Lin and Ying's estimator (Efron's method"]),
    (SUBCOHORT | MATCHED, "borgan-i", [ON_AGE, "estimator I for", "did not stratify the baseline", "whole cohort. "]),
    (SUBCOHORT | MATCHED, "borgan-ii", [ON_AGE, "25% from each stratum of sex", "estimator II for", "(Efron's method"]),
    (SUBCOHORT | MATCHED, "risk-ratio", [AT_ENTRY, "Risk ratios", "variance, stratified by sex, for", "log-linear"]),
    (DESIGNS["cumulative"], "conditional", [AT_ENTRY, "Odds ratios", "by conditional logistic regression, for"]),
    (DESIGNS["cumulative"] | MATCHED, "logistic", [AT_ENTRY, "frequency-matched on sex", "regression, stratified by"]),
    (DESIGNS["person-time"], "logistic", [CONSTANT, "Rate ratios", "Poisson regression in the whole cohort."]),
]


def methods(folder, cohort, sampling, people=PEOPLE, **keys):
    return text_of(report_of(run_on(people, folder, cohort, sampling, out=folder / "run", **keys)), "methods")


def test_every_estimator_is_described():
    assert {estimator for _, estimator, _ in STUDIES} == set(ESTIMATORS)


@pytest.mark.parametrize(("sampling", "estimator", "phrases"), STUDIES)
def test_each_design_and_estimator(tmp_path, sampling, estimator, phrases):
    models = {"m": {"formula": "x", "estimator": estimator}}
    text = methods(tmp_path, {"time_scale": "age", "birth": "birth"}, sampling, models=models)
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert [phrase for phrase in (ON_AGE, CONSTANT, AT_ENTRY) if phrase in text] == phrases[:1]
    assert ("sex" in text) == ("match" in sampling)


@pytest.mark.parametrize(
    ("origin", "words"), [(None, "Time since entry was"), ("diagnosed", "Time since diagnosed was")]
)
def test_the_origin_of_the_time_scale(tmp_path, origin, words):
    assert words in methods(tmp_path, {"time_scale": "follow-up", "origin": origin}, RISK_SET)


@pytest.mark.parametrize(
    ("estimators", "words"),
    [
        (["conditional"], "eligible were left out. "),
        (["weighted"], "eligible were kept. "),
        (["conditional", "weighted"], "left out of the conditional fits, but used in the weighted fits"),
    ],
)
def test_cases_without_a_control(tmp_path, estimators, words):
    models = {name: {"formula": "x", "estimator": name} for name in estimators}
    text = methods(tmp_path, None, {"controls": 2, "caliper": {"bmi": 0.01}}, models=models)
    assert words in text
    assert ("a linear term for bmi" in text) == ("weighted" in estimators)


def test_ties_and_failed_measurements_in_a_weighted_fit_without_a_cohort_fit(tmp_path):
    lab = stored(PEOPLE.select("id", crp=pl.when(pl.col("id") % 7 > 0).then("x")), tmp_path, "lab")
    models = {"m": {"formula": "crp", "estimator": "weighted"}}
    text = methods(tmp_path, None, RISK_SET, models=models, measurements=lab, compare={"ties": "efron"})
    assert ("Efron's method" in text, "were reweighted" in text, "whole cohort" in text) == (True, True, False)


@pytest.mark.parametrize(("sampling", "words"), [(RISK_SET, "also with"), (DESIGNS["cumulative"], "without")])
def test_whether_the_cohort_fit_has_the_penalty(tmp_path, sampling, words):
    text = methods(tmp_path, None, sampling, models={"m": {"formula": "x", "penalty": "firth"}})
    assert f"{words} Firth's penalty." in text


def test_computed_variables_are_defined_without_values_from_the_data(tmp_path):
    columns = {"big": "bmi > 25", "smoker": "smoking = 'former'", "odd": "id IN (77, 31)", "unused": "z + 1"}
    text = methods(tmp_path, None, RISK_SET, formula="both + odd", columns=columns, derived={"both": "big AND smoker"})
    for words in (
        "big was computed as \u201cbmi > 25",
        "smoker was computed from smoking.",
        "odd was computed from id.",
    ):
        assert words in text
    assert ("both was computed as \u201cbig AND smoker" in text, "unused" in text) == (True, False)
