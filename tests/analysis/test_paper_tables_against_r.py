"""Every cell of Table 1, of Table 2 and of the tests equals R's, from tests/reference/paper_tables.R."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2
from support import DATA, ROOT, real_study

import nestedcc as ncc

R = json.loads((ROOT / "tests/reference/paper_tables.json").read_bytes())
NUMBERS = ["cases", "controls", "crude_ratio", "crude_lower", "crude_upper", "ratio", "lower", "upper", "p_value"]
BDENDO = {"matched": {"path": DATA / "bdendo.csv", "set": "set", "case": "d"}}
INFERT = {"path": DATA / "infert.csv", "case": "case"}
COLUMNS = {
    "flc": "kappa + lambda",
    "cause": "CASE WHEN chapter IN ('Circulatory', 'Neoplasms') THEN chapter WHEN death = 1 THEN 'Other' END",
}
FLCHAIN = {
    "seed": 1,
    "cohort": {"path": ROOT / "configs/data/flchain.csv", "id": "id", "exit": "futime", "event": "death"},
    "columns": COLUMNS,
    "sampling": {"match": "sex", "sets": {"path": DATA / "flchain_sets.csv", "set": "set", "case": "case"}},
}
MONTHS = {"formula": "quantile(duration, 3, zero=true) + gall", "exposure": "duration"}
QUARTILES = {"formula": "quantile(flc, 4) + age + creatinine", "exposure": "flc", "trend": "median"}
STUDIES = {
    "bdendo_dose": (BDENDO, {"formula": "factor(cest) + gall + ob", "exposure": "cest", "subgroups": "hyp"}),
    "bdendo_use": (
        BDENDO,
        {"formula": "est + gall", "exposure": "est", "subgroups": ["gall", "hyp"], "subtypes": "hyp"},
    ),
    "bdendo_months": (BDENDO, MONTHS | {"trend": "median"}),
    "bdendo_where": (BDENDO, MONTHS | {"where": "age < 78"}),
    "bdendo_empty": (BDENDO, {"formula": "factor(ob, empty='unknown') + est", "exposure": "ob"}),
    "infert": (
        {"matched": INFERT | {"set": "stratum"}},
        {"formula": "factor(spontaneous) + induced", "exposure": "spontaneous"},
    ),
    "infert_pooled": (
        {"matched": INFERT | {"set": "pooled.stratum"}, "derived": {"older": "age >= 31"}},
        {"formula": "spontaneous + induced", "exposure": "spontaneous", "subgroups": "older"},
    ),
    "flchain_quartiles": (FLCHAIN, QUARTILES | {"subgroups": "sex", "subtypes": "cause"}),
    "flchain_sd": (
        FLCHAIN,
        {
            "formula": "sd(log(flc)) + age",
            "exposure": "flc",
            "subgroups": ["cut(age, 70)", "mgus"],
            "subtypes": "cause",
        },
    ),
    "flchain_log2": (FLCHAIN, {"formula": "log2(kappa) + age", "exposure": "kappa"}),
    "flchain_cases": (FLCHAIN, {"formula": "quantile(flc, 3, among='cases', ref='Q2') + age", "exposure": "flc"}),
}


def run(study, model, **keys):
    return ncc.run(study | {"models": {"m": model}} | keys)


def assert_tests_equal(tests, expected, tolerance=1e-6):
    ours = {(test, variable): rest for _, test, variable, *rest in tests.rows()}
    assert list(ours) == [(test, variable.replace("age_band", "age")) for test, variable, *_ in expected]
    for numbers, (*_, statistic, df) in zip(ours.values(), expected, strict=True):
        assert numbers == pytest.approx([statistic, df, chi2.sf(statistic, df)], rel=tolerance, abs=1e-9)


@pytest.mark.parametrize("name", STUDIES)
def test_table_2_and_its_tests(name):
    result = run(*STUDIES[name])
    ours = {row[:3]: row[3:] for row in result.table2.select("by", "group", "level", *NUMBERS).rows()}
    theirs = {(by and by.replace("age_band", "age"), *row[:2]): row[2:] for by, *row in R[name]["table2"]}
    assert ours.keys() == theirs.keys()
    for key, numbers in theirs.items():
        np.testing.assert_allclose(np.array(ours[key], float), np.array(numbers, float), rtol=1e-6, err_msg=str(key))
    assert_tests_equal(result.tests, R[name]["tests"])


def test_the_cohort_fit_has_the_cut_points_of_the_controls():
    result = run(FLCHAIN, QUARTILES)
    assert result.manifest["models"]["m"]["statistics"] == {"quantile(flc)": pytest.approx(R["flchain_cut_points"])}
    assert result.estimates.filter(analysis="cohort")["coef"].to_list() == pytest.approx(R["flchain_cohort"], rel=1e-7)


def test_the_tests_of_a_spline():
    result = run(FLCHAIN, {"formula": "spline(kappa, 3) + age", "exposure": "kappa", "subgroups": "sex"})
    assert_tests_equal(result.tests, R["flchain_spline"])


def test_table_1():
    table1 = run(FLCHAIN, QUARTILES, report={"table1": ["age", "creatinine", "quantile(flc, 4)"]}).table1
    for name in ("age", "creatinine"):
        rows = table1.filter(pl.col("statistic") != "missing", variable=name).drop("variable", "level").rows()
        assert rows == [pytest.approx(tuple(row)) for row in R["flchain_table1"][name]]
    rows = table1.filter(variable="flc", statistic="percent").drop("variable", "statistic").rows()
    assert rows == [pytest.approx(tuple(row)) for row in R["flchain_table1"]["flc"]]


def test_a_case_cohort_fit_has_wald_tests():
    sampling = {"design": "case-cohort", "subcohort": "in.subcohort", "controls": None}
    model = {"estimator": "lin-ying", "exposure": "stage", "subgroups": "unfavourable"}
    columns = {"unfavourable": "histol - 1", "years": "age / 12"}
    result = ncc.run(
        real_study("nwtco", None, "factor(stage) + unfavourable + years", sampling, model, columns=columns)
    )
    assert_tests_equal(result.tests.filter(pl.col("test") != "proportional hazards"), R["nwtco"], 1e-5)
    assert result.table2["crude_ratio"][1:4].to_list() == pytest.approx(R["nwtco_crude"], rel=1e-6)


def test_term_tests_of_a_file_of_sets():
    fit = ncc.clogit(DATA / "bdendo.csv", "factor(cest) + gall + ob", case="d", set="set")
    assert_tests_equal(fit.term_tests().select(pl.lit("m"), pl.all()), R["bdendo_dose"]["tests"][:3])
