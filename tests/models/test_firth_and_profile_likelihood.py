"""Firth's penalty and profile intervals, against algebra and against the likelihood by enumeration."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats
from support import assert_nested_is_cohort, nestedcc, random_cohort, run_on

import nestedcc as ncc

CHI = stats.chi2.ppf(0.95, 1)


def pairs(case_only, control_only):
    exposed = [1, 0] * case_only + [0, 1] * control_only
    return pl.DataFrame({"set_id": np.arange(len(exposed)) // 2, "is_case": [1, 0] * (len(exposed) // 2), "x": exposed})


@pytest.mark.parametrize(("b", "c"), [(5, 0), (1, 0), (7, 3), (0, 400)])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_firth_adds_a_half_to_each_count_of_discordant_pairs(b, c, unit):
    fit = ncc.clogit(pairs(b, c).with_columns(pl.col("x") * unit), "x", penalty="firth", interval="profile")
    best = np.log((b + 0.5) / (c + 0.5))
    assert fit.coef[0] * unit == pytest.approx(best, rel=1e-7)

    def value(coef):
        return -(b + 0.5) * np.logaddexp(0, -coef) - (c + 0.5) * np.logaddexp(0, coef)

    if unit == 1:
        for limit in np.log(fit.table().select("lower", "upper").row(0)):
            assert 2 * (value(best) - value(limit)) == pytest.approx(CHI, rel=1e-6)


def test_an_infinite_ratio_has_one_finite_limit(tmp_path):
    row = ncc.clogit(pairs(5, 0), "x", interval="profile").table().row(0, named=True)
    share = np.exp(-CHI / 10)
    assert (row["coef"], row["upper"], row["lower"]) == (None, np.inf, pytest.approx(share / (1 - share), rel=1e-6))
    assert row["p_value"] == pytest.approx(stats.chi2.sf(10 * np.log(2), 1), rel=1e-6)
    pairs(5, 0).write_csv(tmp_path / "pairs.csv")
    command = ["fit", tmp_path / "pairs.csv", "--set", "set_id", "--case", "is_case", "--formula", "x"]
    assert "(2.135 to inf)" in nestedcc(*command, "--interval", "profile").stdout
    assert "11.000" in nestedcc(*command, "--penalty", "firth").stdout


def enumerated(frame, penalised):
    sets = []
    for members in frame.partition_by("set_id"):
        x, cases = members.select("a", "b").to_numpy(), members["is_case"].to_numpy() == 1
        sets.append(
            np.array([x[list(choice)].sum(axis=0) for choice in combinations(range(len(x)), cases.sum())])
            - x[cases].sum(axis=0)
        )

    def value(coef):
        total, information = 0, 0
        for sums in sets:
            rates = np.exp(sums @ coef)
            total -= np.log(rates.sum())
            information += np.cov(sums.T, aweights=rates, bias=True)
        return total + (np.linalg.slogdet(information)[1] / 2 if penalised else 0)

    return value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("penalty", [None, "firth"])
def test_sets_of_several_cases_with_one_term_separated(seed, penalty):
    random, size = np.random.default_rng(seed), 30
    frame = pl.DataFrame({"set_id": np.arange(size) // 5, "a": random.normal(size=size)})
    frame = frame.with_columns(is_case=(pl.int_range(size) % 5 <= pl.col("set_id") % 3).cast(int))
    frame = frame.with_columns(b=pl.col("is_case") * (pl.int_range(size) % 10 == 0))
    fit, value = ncc.clogit(frame, "a + b", penalty=penalty, interval="profile"), enumerated(frame, penalty)

    def best(a):
        return -optimize.minimize_scalar(
            lambda b: -value(np.array([a, b])), bounds=(-5, 40), options={"xatol": 1e-9}
        ).fun

    top = optimize.minimize_scalar(lambda a: -best(a), bounds=(-5, 5), options={"xatol": 1e-9})
    assert fit.coef[0] == pytest.approx(top.x, abs=1e-5)
    assert fit.log_likelihood == pytest.approx(-top.fun, abs=1e-7)
    assert np.isfinite(fit.coef[1]) == (penalty == "firth")
    for limit in np.log(fit.table().select("lower", "upper").row(0)):
        assert 2 * (-top.fun - best(limit)) == pytest.approx(CHI, abs=1e-5)


def test_with_firth_the_fit_to_all_controls_equals_the_cohort_fit(tmp_path):
    model = {"formula": "x + z", "penalty": "firth", "interval": "profile"}
    result = run_on(random_cohort(1, people=60), tmp_path, sampling={"match": "sex"}, models={"m": model})
    assert_nested_is_cohort(result)
    assert result.estimates["lower"][:2].to_list() == pytest.approx(result.estimates["lower"][2:].to_list(), rel=1e-7)


def test_with_firth_a_matching_variable_is_still_not_estimable():
    fit = ncc.clogit(pairs(5, 0).with_columns(same="set_id"), "same + x", penalty="firth", interval="profile")
    assert fit.table()["lower"].is_null().to_list() == [True, False]
    assert fit.coef[1] == pytest.approx(np.log(11), rel=1e-7)
