"""Models with many indicator columns, and the third derivatives for Firth's penalty, against dense algebra."""

import numpy as np
import polars as pl
import pytest
from scipy import special
from support import assert_nested_is_cohort, cox, random_cohort, run_on

import nestedcc as ncc
from nestedcc.models import conditional, estimate
from nestedcc.models import cox as cox_module

CALIPERS = [{}, {"bmi": 3}, {"bmi": 3, "score": 3}, {"bmi": 3, "score": 3, "birth": 20}]


def with_indicators(count, people=1500):
    """A cohort with rare and common indicators, so that some are centred on 0 and some on 1, and its formula."""
    random, names = np.random.default_rng(count), [f"d{k}" for k in range(count)]
    flags = {name: (random.random(people) < [0.15, 0.8][k % 3 == 0]).astype(int) for k, name in enumerate(names)}
    frame = random_cohort(count, people).with_columns(**flags).filter(pl.col("exit") > pl.col("entry"))
    # A quantity between the indicators makes the stored order of the columns differ from the model's.
    return frame, [*names[:2], "x", *names[2:]]


def derivatives(x, coef, risk_sets):
    """The score and the information, from a dense matrix and a list of each case with its risk set."""
    score, information = 0, 0
    for case, members in risk_sets:
        probabilities = special.softmax(x[members] @ coef)
        score += x[case] - probabilities @ x[members]
        information += np.cov(x[members].T, aweights=probabilities, bias=True)
    return score, information


@pytest.mark.parametrize("caliper", CALIPERS)
@pytest.mark.parametrize("count", [8, 9, 33])
def test_the_cox_fit_solves_the_dense_equations(count, caliper):
    frame, terms = with_indicators(count)
    fit = cox(frame, " + ".join(terms), strata="sex", caliper=caliper, ties="breslow")
    entry, exit, sex = (frame[name].to_numpy() for name in ("entry", "exit", "sex"))
    values, widths = frame.select("entry", *caliper).to_numpy(), [np.inf, *caliper.values()]

    def risk_set(case):
        is_near = (abs(values - values[case]) <= np.add(widths, 1e-9)).all(axis=1)
        return (entry < exit[case]) & (exit[case] <= exit) & (sex == sex[case]) & is_near

    risk_sets = [(case, risk_set(case)) for case in frame["event"].arg_true()]
    score, information = derivatives(frame.select(terms).to_numpy(), fit.coef, risk_sets)
    assert score == pytest.approx(0, abs=1e-9)
    assert fit.covariance == pytest.approx(np.linalg.inv(information), rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("count", [8, 9, 33])
def test_the_conditional_fit_solves_the_dense_equations(count):
    frame, terms = with_indicators(count)
    frame = frame.with_columns(set_id=pl.int_range(pl.len()) // 4, is_case=pl.int_range(pl.len()) % 4 == 0)
    fit, sets = ncc.clogit(frame, " + ".join(terms)), frame["set_id"].to_numpy()
    risk_sets = [(case, sets == sets[case]) for case in frame["is_case"].arg_true()]
    score, information = derivatives(frame.select(terms).to_numpy(), fit.coef, risk_sets)
    assert score == pytest.approx(0, abs=1e-9)
    assert fit.covariance == pytest.approx(np.linalg.inv(information), rel=1e-7, abs=1e-12)


@pytest.fixture
def likelihoods(monkeypatch):
    """Collect the likelihood of every fit."""
    found = []
    for module in (conditional, cox_module):
        monkeypatch.setattr(module, "estimate", lambda *all: found.append(all[0]) or estimate.estimate(*all))
    return found


def assert_trace_gradient(likelihood, width):
    random = np.random.default_rng(1)
    coef, root = random.normal(0, 0.2, width), random.normal(size=(width, width))
    matrix = root @ root.T

    def trace(step):
        return (matrix * likelihood(coef + step).information).sum()

    differences = [(trace(step) - trace(-step)) / 2e-5 for step in 1e-5 * np.eye(width)]
    assert likelihood(coef).trace_gradient(matrix) == pytest.approx(differences, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize(("ties", "caliper"), [("efron", {}), *(("breslow", caliper) for caliper in CALIPERS[:3])])
@pytest.mark.parametrize("count", [2, 9])
def test_third_derivatives_of_the_cox_likelihood(likelihoods, count, ties, caliper):
    frame, terms = with_indicators(count, 300)
    cox(frame, " + ".join(terms), strata="sex", caliper=caliper, ties=ties)
    assert_trace_gradient(likelihoods[0], len(terms))


@pytest.mark.parametrize("cases", [1, 2, 3], ids=["one case", "recursion", "one control"])
@pytest.mark.parametrize("count", [2, 9])
def test_third_derivatives_of_the_conditional_likelihood(likelihoods, count, cases):
    frame, terms = with_indicators(count, 300)
    row = pl.int_range(pl.len())
    ncc.clogit(frame.with_columns(set_id=row // 4, is_case=row % 4 < cases), " + ".join(terms))
    assert_trace_gradient(likelihoods[0], len(terms))


@pytest.mark.parametrize("caliper", CALIPERS[2:])
def test_a_grid_whose_lists_are_too_long_to_keep(tmp_path, monkeypatch, caliper, any_chunks):
    monkeypatch.setattr("nestedcc.models.caliper_grid._KEPT_CELLS_PER_SPELL", 1)
    assert_nested_is_cohort(run_on(random_cohort(4), tmp_path, sampling={"caliper": caliper}, formula="x + smoking"))
