"""The conditional likelihood against enumeration and algebra, and at sizes that overflow elsewhere."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import DATA, cox, notes, table

import nestedcc as ncc
from nestedcc.models import recursion


def enumerated(x, cases, coef):
    """Value, score and information of one set whose first rows are its cases, from every choice of cases."""
    totals = np.array([x[list(choice)].sum(axis=0) for choice in combinations(range(len(x)), cases)])
    log_probabilities = special.log_softmax(totals @ coef)
    probabilities = np.exp(log_probabilities)
    deviations = totals - probabilities @ totals
    return log_probabilities[0], deviations[0], deviations.T @ (probabilities[:, None] * deviations)


@st.composite
def tiny_sets(choose):
    rows = choose(st.lists(st.tuples(st.integers(-2, 2), st.integers(0, 1)), min_size=2, max_size=10))
    return np.array(rows, float), choose(st.integers(1, len(rows) - 1))


@pytest.mark.parametrize("largest_table", [1 << 20, 0])
@given(
    sets=st.lists(tiny_sets(), min_size=1, max_size=3),
    coef=st.tuples(*[st.sampled_from([0, 0.3, -1, 4, -30, 900])] * 2),
)
def test_the_recursion_equals_enumeration(sets, coef, largest_table):
    coef = np.array(coef, float)
    edges = np.cumsum([0, *(len(x) for x, _ in sets)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recursion, "_LARGEST_TABLE", largest_table)
        derivatives = recursion.recursive_sets(
            np.vstack([x for x, _ in sets]), edges, np.array([d for _, d in sets]), coef
        )
    value, score, information = map(sum, zip(*(enumerated(x, d, coef) for x, d in sets), strict=True))
    assert derivatives.value == pytest.approx(value, rel=1e-12, abs=1e-11)
    assert derivatives.score == pytest.approx(score, abs=1e-11)
    assert derivatives.information == pytest.approx(information, abs=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_to_sets_of_every_shape_maximises_the_enumerated_likelihood(seed, any_chunks):
    random = np.random.default_rng(seed)
    shapes = [(size, cases) for size in range(1, 9) for cases in range(size + 1)]
    sets = [(random.integers(-2, 3, (size, 3)).astype(float), cases) for size, cases in shapes]
    rows = [(k, i < cases, *x[i]) for k, (x, cases) in enumerate(sets) for i in range(len(x))]
    frame = pl.DataFrame(rows, ["set_id", "is_case", "a", "b", "o"], orient="row")
    fit = ncc.clogit(frame.sample(fraction=1, shuffle=True, seed=seed), "a + offset(o) + b")
    value, score, information = map(sum, zip(*(enumerated(x, d, [*fit.coef, 1]) for x, d in sets), strict=True))
    assert score[:2] == pytest.approx([0, 0], abs=1e-10)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-10)
    assert fit.covariance == pytest.approx(np.linalg.inv(information[:2, :2]), rel=1e-7)
    assert (fit.counts["sets"], fit.counts["sets_left_out"]) == (28, 16)


def from_counts(*strata):
    """Each stratum is (exposed cases, unexposed cases, exposed controls, unexposed controls)."""
    cells = np.repeat(np.arange(4 * len(strata)), np.ravel(strata))
    return pl.DataFrame({"set_id": cells // 4, "is_case": cells % 4 < 2, "x": cells % 2 == 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    "strata",
    [
        [(450, 300, 330, 420)],
        [(1200, 800, 900, 1100), (700, 1300, 450, 1550)],
        [(12_000, 8000, 9000, 11_000)],
        [(400, 3, 2, 300)],
    ],
)
def test_large_sets_equal_the_noncentral_hypergeometric_answer(strata):
    def moments(coef):
        excess = variance = 0
        for a, b, c, d in strata:
            exposed = np.arange(max(0, a - d), a + min(b, c) + 1)
            probabilities = special.softmax(
                stats.hypergeom.logpmf(exposed, a + b + c + d, a + c, a + b) + coef * exposed
            )
            excess += a - probabilities @ exposed
            variance += probabilities @ (exposed - probabilities @ exposed) ** 2
        return excess, variance

    coef = optimize.brentq(lambda coef: moments(coef)[0], -20, 20, xtol=1e-13)
    fit = ncc.clogit(from_counts(*strata), "x")
    assert [*fit.coef, *fit.se] == pytest.approx([coef, moments(coef)[1] ** -0.5], rel=1e-8)


def test_two_sets_of_4000_are_close_to_mantel_haenszel():
    fit = ncc.clogit(from_counts((1200, 800, 900, 1100), (700, 1300, 450, 1550)), "x")
    assert np.exp(fit.coef) == pytest.approx([(1200 * 1100 + 700 * 1550) / (800 * 900 + 1300 * 450)], rel=1e-3)


def test_discordant_pairs():
    """dos Santos Silva (1999), chapter 9: 87 pairs against 73 give 1.192, and McNemar's test 1.225."""
    fit = ncc.clogit(from_counts(*[(1, 0, 0, 1)] * 87, *[(0, 1, 1, 0)] * 73, *[(1, 0, 1, 0)] * 9), "x")
    assert [*np.exp(fit.coef), *fit.se] == pytest.approx([87 / 73, np.sqrt(1 / 87 + 1 / 73)], rel=1e-9)
    assert fit.tests().filter(test="score")["statistic"].item() == pytest.approx(1.225)


def test_step_halving_recovers_from_a_first_step_of_thousands():
    # One exposed member in each set of 5,000 is the case in 9 sets of 10: the ratio is 9 * 4,999.
    fit = ncc.clogit(from_counts(*[(1, 0, 0, 4999)] * 9, (0, 1, 1, 4998)), "x")
    assert [*np.exp(fit.coef), *fit.se] == pytest.approx([9 * 4999, np.sqrt(1 / 9 + 1)], rel=1e-8)


def test_the_solver_recovers_from_an_overshoot_hidden_by_another_terms_gain():
    rare = from_counts(*[(1, 0, 0, 1999)] * 2, (0, 1, 1, 1998)).with_columns(z=False)
    common = from_counts(*[(1, 0, 0, 1)] * 60_000, *[(0, 1, 1, 0)] * 10_000)
    fit = ncc.clogit(pl.concat([rare, common.with_columns(pl.col("set_id") + 3, x=False, z="x")]), "x + z")
    assert np.exp(fit.coef) == pytest.approx([2 * 1999, 6], rel=1e-9)


INFERT = pl.read_csv(DATA / "infert.csv").rename({"case": "is_case", "stratum": "set_id"})


@pytest.mark.parametrize("sets", ["set_id", "education"])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_covariate_far_from_zero_or_in_tiny_units(sets, unit):
    plain = ncc.clogit(INFERT, "spontaneous + induced", set=sets)
    moved = INFERT.with_columns((pl.col("induced") + 20_000_000) * unit)
    fit = ncc.clogit(moved, "spontaneous + induced", set=sets)
    assert fit.coef * [1, unit] == pytest.approx(plain.coef, rel=1e-7)
    assert fit.se * [1, unit] == pytest.approx(plain.se, rel=1e-7)
    assert notes(fit) == {}


def test_an_outlier_that_gets_no_weight_is_not_reported_as_separation():
    with_outlier = INFERT.with_row_index().with_columns(induced=pl.when(index=200).then(-1e8).otherwise("induced"))
    without = ncc.clogit(with_outlier.filter(pl.col("index") != 200), "spontaneous + induced")
    fit = ncc.clogit(with_outlier, "spontaneous + induced")
    assert [*fit.coef, *fit.se] == pytest.approx([*without.coef, *without.se], rel=1e-8)


def test_one_missing_value_code_in_two_columns_is_not_reported_as_collinearity():
    coded = INFERT.with_columns(
        pl.when(set_id=1, is_case=1).then(9_999_999).otherwise(name).alias(name) for name in ("spontaneous", "induced")
    )
    fit, without = (ncc.clogit(rows, "spontaneous + induced") for rows in (coded, INFERT.filter(pl.col("set_id") > 1)))
    assert [*fit.coef, *fit.se] == pytest.approx([*without.coef, *without.se], rel=1e-8)


@pytest.mark.parametrize("sets", ["set_id", "education"])
@pytest.mark.parametrize("size", [30, -800])
def test_an_offset_along_a_term_only_shifts_its_coefficient(sets, size):
    plain = ncc.clogit(INFERT, "spontaneous + induced", set=sets)
    fit = ncc.clogit(INFERT.with_columns(o=size * pl.col("induced")), "spontaneous + induced + offset(o)", set=sets)
    assert [*fit.coef + np.array([0, size]), *fit.se] == pytest.approx([*plain.coef, *plain.se], rel=1e-8)


def test_one_case_in_a_set_is_stratified_cox():
    stratified = cox(INFERT.with_columns(entry=0, exit=1), "spontaneous * induced", event="is_case", strata="set_id")
    fit = ncc.clogit(INFERT, "spontaneous * induced")
    assert fit.coef == pytest.approx(stratified.coef, rel=1e-9)
    assert fit.covariance == pytest.approx(stratified.covariance, rel=1e-8)


def test_rows_with_missing_values_and_the_sets_left_out_are_counted(caplog):
    frame = table("""
        set_id  is_case  x
        a       1        1
        a       0        0
        a       0        -
        b       1        0
        b       0        1
        c       1        -
        c       0        1
        d       1        1
        d       -        0
        -       1        1
    """)
    fit = ncc.clogit(frame, "x")
    assert fit.counts == {
        "rows": 4,
        "cases": 2,
        "sets": 2,
        "rows_with_empty_value": 4,
        "sets_left_out": 2,
        "rows_in_sets_left_out": 2,
    }
    assert [*fit.coef, *fit.se] == pytest.approx([0, np.sqrt(2)])
    assert "missing value: 4 rows" in caplog.text
