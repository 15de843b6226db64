"""quantile, sd, log2, empty and ref give the columns that one would compute by hand; joint tests and contrasts."""

import pickle
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from support import DATA, cox, draw, random_cohort

import nestedcc as ncc

SETS = draw(random_cohort(3, 900), controls=3).with_columns(
    dose=pl.col("x").clip(0).round(1), gap=pl.when(pl.col("id") % 6 > 0).then("bmi")
)
CONTROLS = SETS.filter(is_case=0)


def assert_same_fit(formula, terms, **columns):
    fit, by_hand = ncc.clogit(SETS, formula), ncc.clogit(SETS.with_columns(**columns), " + ".join(columns))
    assert (fit.terms, fit.counts) == (terms, by_hand.counts)
    assert [*fit.coef, *fit.se] == pytest.approx([*by_hand.coef, *by_hand.se])


def test_quantile_groups_are_closed_on_the_left_and_can_have_another_reference():
    low, high = np.quantile(CONTROLS["bmi"], [1 / 3, 2 / 3]).round(9)
    bmi = pl.col("bmi")
    assert (SETS["bmi"] == low).any()
    assert_same_fit("quantile(bmi, 3)", ["bmi[Q2]", "bmi[Q3]"], a=(bmi >= low) & (bmi < high), b=bmi >= high)
    for reference in ("'Q3'", "3"):
        formula = f"quantile(bmi, 3, ref={reference})"
        assert_same_fit(formula, ["bmi[Q1]", "bmi[Q2]"], a=bmi < low, b=(bmi >= low) & (bmi < high))


@pytest.mark.parametrize("groups", range(2, 12))
def test_a_cut_point_that_is_one_of_the_values_is_found_exactly(groups):
    values = [k / 10 for k in range(7 * groups + 1)]
    pairs = pl.DataFrame({"set_id": [*range(len(values))] * 2, "x": values + values[::-1]})
    pairs = pairs.with_columns(is_case=pl.int_range(pl.len()) < len(values))
    cuts = ncc.clogit(pairs, f"quantile(x, {groups})")._sample_statistics["quantile(x)"]
    assert cuts == [float(Fraction(7 * k, 10)) for k in range(1, groups)]


def test_zero_is_the_reference_and_the_cases_can_give_the_cut_points():
    median, dose = SETS.filter(pl.col("dose") > 0, is_case=1)["dose"].median(), pl.col("dose")
    formula = "quantile(dose, 2, zero=true, among='cases')"
    assert_same_fit(formula, ["dose[Q1]", "dose[Q2]"], a=(dose > 0) & (dose < median), b=dose >= median)


def test_sd_and_log2():
    logs = CONTROLS["bmi"].log()
    columns = {"a": pl.col("x") / CONTROLS["x"].std(), "b": pl.col("bmi").log() / logs.std()}
    assert_same_fit("sd(x) + sd(log(bmi))", ["sd(x)", "sd(log(bmi))"], **columns)
    assert_same_fit("log2(bmi)", ["log2(bmi)"], a=pl.col("bmi").log(2))


def test_missing_values_as_a_level():
    gap, median = pl.col("gap"), CONTROLS["gap"].median()
    low, high = ((gap < 25).fill_null(False), (gap >= 25).fill_null(False))
    assert_same_fit("cut(gap, 25, empty='never')", ["gap[25, inf)", "gap[never]"], a=high, b=gap.is_null())
    assert_same_fit("cut(gap, 25, empty='never', ref='never')", ["gap[-inf, 25)", "gap[25, inf)"], a=low, b=high)
    assert_same_fit("cut(gap, 25, ref=27)", ["gap[-inf, 25)"], a=gap < 25)
    upper = (gap >= median).fill_null(False)
    assert_same_fit("quantile(gap, 2, empty='x')", ["gap[Q2]", "gap[x]"], a=upper, b=gap.is_null())


def test_missing_values_can_join_an_existing_level():
    gaps = SETS.with_columns(smoking=pl.when(pl.col("smoking") != "never").then("smoking"))
    gaps = gaps.with_columns(smoking=pl.when(pl.col("id") % 2 == 0).then(SETS["smoking"]).otherwise("smoking"))
    fit, whole = ncc.clogit(gaps, "factor(smoking, empty='never')"), ncc.clogit(SETS, "smoking")
    assert (fit.terms, list(fit.coef)) == (whole.terms, pytest.approx(whole.coef))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("quantile(dose, 4)", "empty group.*Add zero=true"),
        ("quantile(score, 12)", "empty group.*Use fewer groups"),
        ("quantile(x, 1)", "2 to 100 groups"),
        ("quantile(x, 4, among='all')", "among='cases'"),
        ("quantile(x, 4, ref='Q5')", "'Q5' is not a level"),
        ("quantile(smoking, 2)", "needs numbers"),
        ("cut(x, 0, zero=true)", "write cut"),
        ("sd(log(x))", r"log\(x\) needs values above zero"),
        ("log2(dose)", r"log2\(dose\) needs values above zero"),
        ("sd(sd(x))", r"write sd\(x\) or sd\(log\(x\)\)"),
        ("sd(draw, empty='a')", "write sd"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(ncc.InputError, match=message):
        ncc.clogit(SETS, formula)


def test_a_joint_test_compares_two_likelihoods_and_survives_pickling():
    people = random_cohort(1, 500)
    for fit in (lambda formula: ncc.clogit(SETS, formula), lambda formula: cox(people, formula)):
        full = fit("x + smoking*z + spline(bmi, 3)")
        reduced = [fit("x + smoking + z + spline(bmi, 3)"), fit("x + smoking*z")]
        tests = pickle.loads(pickle.dumps(full)).term_tests()
        assert tests.select("variable", "df").rows() == [("smoking:z", 2), ("bmi", 3)]
        assert tests["statistic"].to_list() == pytest.approx(
            [2 * (full.log_likelihood - one.log_likelihood) for one in reduced]
        )


def test_a_joint_test_has_the_degrees_of_freedom_that_the_term_adds():
    tests = ncc.clogit(SETS.with_columns(never=pl.col("smoking") == "never"), "smoking + never").term_tests()
    full, reduced = ncc.clogit(SETS, "smoking"), ncc.clogit(SETS.with_columns(a=pl.col("smoking") == "never"), "a")
    assert tests.select("statistic", "df").row(0) == pytest.approx(
        (2 * (full.log_likelihood - reduced.log_likelihood), 1)
    )


def test_with_a_robust_variance_the_joint_test_is_walds():
    fit = cox(random_cohort(1, 500), "smoking + x", cluster="score")
    assert fit.term_tests()["statistic"].item() == pytest.approx(
        fit.coef[:2] @ np.linalg.solve(fit.covariance[:2, :2], fit.coef[:2])
    )


def test_with_firths_penalty_both_likelihoods_have_the_penalty_of_the_full_model():
    sets = SETS.filter(pl.len().over("set_id") == 4).head(120)
    x = sets.select(a=pl.col("smoking") == "former", b=pl.col("smoking") == "never", c="x").to_numpy().reshape(-1, 4, 3)

    def penalised(coef):
        share = np.exp(x @ coef) / np.exp(x @ coef).sum(axis=1, keepdims=True)
        centred = x - (share[..., None] * x).sum(axis=1, keepdims=True)
        return (
            np.log(share[:, 0]).sum() + np.linalg.slogdet(np.einsum("sm,smi,smj->ij", share, centred, centred))[1] / 2
        )

    full, reduced = minimize(lambda b: -penalised(b), np.zeros(3)), minimize(lambda b: -penalised([0, 0, *b]), [0])
    statistic = ncc.clogit(sets, "smoking + x", penalty="firth").term_tests()["statistic"].item()
    assert statistic == pytest.approx(2 * (reduced.fun - full.fun), abs=1e-6)


def test_a_contrast_of_two_levels_equals_the_fit_with_another_reference():
    fit, columns = ncc.clogit(SETS, "smoking + x"), ["coef", "se", "ratio", "lower", "upper", "p_value"]
    other = ncc.clogit(SETS, "factor(smoking, ref='never') + x").table()
    for level, row in zip(("current", "former"), other.select(columns).rows(), strict=False):
        contrast = fit.contrast({f"smoking[{level}]": 1, "smoking[never]": -1})
        assert contrast.select(columns).row(0) == pytest.approx(row)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"indced": 1}, "Did you mean 'induced'"),
        ({"age": 1}, "no estimate"),
        ({}, "No term"),
        ({"induced": "1"}, "finite"),
    ],
)
def test_a_contrast_refuses_what_it_cannot_estimate(weights, message):
    with pytest.raises(ncc.InputError, match=message):
        ncc.clogit(DATA / "infert.csv", "induced + age", case="case", set="stratum").contrast(weights)
