"""Test the Cox partial likelihood against a plain loop, and on inputs that make other tools lose precision."""

import numpy as np
import polars as pl
import pytest
from scipy import special
from support import cox, notes, random_cohort, table

import nestedcc as ncc
from nestedcc.core.threads import limit_threads

CALIPERS = [{}, {"bmi": 3}, {"bmi": 3, "score": 3}]


def looped(frame, coef, ties, caliper):
    """Value, score and information, one case and one listed risk set at a time."""
    x = frame.select("x", "z").to_numpy()
    entry, exit, event, sex, offset = (frame[name].to_numpy() for name in ("entry", "exit", "event", "sex", "offset"))
    eta = x @ coef + offset
    value, score, information = 0, 0, 0
    for case in np.flatnonzero(event & (entry < exit)):
        at_risk = (entry < exit[case]) & (exit[case] <= exit) & (sex == sex[case])
        for name, width in caliper.items():
            at_risk &= abs(frame[name].to_numpy() - frame[name][int(case)]) <= width + 1e-9
        tied = at_risk & event & (exit == exit[case])
        removed = tied[:case].sum() / tied.sum() if ties == "efron" else 0
        log_weights = (eta + np.log1p(-removed * tied))[at_risk]
        probabilities = special.softmax(log_weights)
        deviations = x - probabilities @ x[at_risk]
        value += eta[case] - special.logsumexp(log_weights)
        score += deviations[case]
        information += deviations[at_risk].T @ (probabilities[:, None] * deviations[at_risk])
    return value, score, information


@pytest.mark.parametrize(("ties", "caliper"), [("efron", {}), *(("breslow", caliper) for caliper in CALIPERS)])
@pytest.mark.parametrize("drift", [0, 100], ids=["ordinary weights", "weights beyond a double"])
@pytest.mark.parametrize("span", [4, 60])
def test_the_fit_maximises_the_likelihood_computed_by_a_plain_loop(ties, caliper, drift, span, any_chunks):
    frame = random_cohort(span, 500, span).with_columns(offset=pl.col("z") / 2 - drift * (pl.col("exit") // 2))
    fit = cox(frame, "x + z + offset(offset)", strata="sex", ties=ties, caliper=caliper)
    value, score, information = looped(frame, fit.coef, ties, caliper)
    assert score == pytest.approx([0, 0], abs=1e-9)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-9)
    assert fit.covariance == pytest.approx(np.linalg.inv(information), rel=1e-7)


def test_a_tiny_cohort_solved_by_algebra():
    # With r the ratio, the likelihood is r / (2r + 1) * 1 / (r + 1), which peaks at r = 1 / sqrt(2).
    fit = cox(table("entry exit event x \n 0 1 1 1 \n 0 2 1 0 \n 0 3 0 1"), "x")
    r = 2**-0.5
    assert np.exp(fit.coef) == pytest.approx([r])
    assert fit.null_log_likelihood == pytest.approx(np.log(1 / 6))
    assert fit.se == pytest.approx([(2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2) ** -0.5])


def split_daily(frame):
    days = frame.with_columns(day=pl.int_ranges("entry", "exit")).explode("day").drop_nulls("day")
    return days.with_columns(
        entry="day", exit=pl.col("day") + 1, event=pl.col("event") & (pl.col("exit") == pl.col("day") + 1)
    )


@pytest.mark.parametrize("caliper", CALIPERS)
def test_splitting_follow_up_into_spells_does_not_change_the_fit(caliper):
    frame = random_cohort(1)
    whole, split = (cox(rows, "x + z", id="id", caliper=caliper) for rows in (frame, split_daily(frame)))
    assert [*split.coef, *split.se] == pytest.approx([*whole.coef, *whole.se], rel=1e-12)


@pytest.mark.parametrize("caliper", CALIPERS)
@pytest.mark.parametrize("log_weight", [40, 400, 4000])
@pytest.mark.parametrize("through", ["offset", "x"])
def test_an_early_exit_with_a_huge_weight_loses_no_precision(caliper, log_weight, through, any_chunks):
    frame = random_cohort(1).filter(pl.col("exit") > 1).with_columns(offset=0)
    without = cox(frame, "x + z", caliper=caliper)
    value = log_weight / without.coef[0] if through == "x" else log_weight
    # As the case of its only risk set, and all but certain to be, it adds nothing to the likelihood.
    leaver = frame[:1].with_columns(entry=0, exit=1, event=True, **{through: value})
    fit = cox(pl.concat([frame, leaver], how="vertical_relaxed"), "x + z + offset(offset)", caliper=caliper)
    assert fit.coef == pytest.approx(without.coef, rel=1e-11)
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-11)
    # The weight loses no digits. The square of an extreme x enters the information and cancels, apart from rounding.
    rounding = 16 * np.finfo(float).eps * leaver["x"].item() ** 2 * without.se[0] ** 2
    assert fit.se == pytest.approx(without.se, rel=1e-12 + rounding)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_covariate_far_from_zero_or_in_tiny_units(unit):
    frame = random_cohort(2)
    plain = cox(frame, "x + z", strata="sex")
    shift = pl.when(sex="F").then(20_000_000).otherwise(-20_000_000)
    fit = cox(frame.with_columns((pl.col("x") + shift) * unit), "x + z", strata="sex")
    assert fit.coef * [unit, 1] == pytest.approx(plain.coef, rel=1e-7)
    assert fit.se * [unit, 1] == pytest.approx(plain.se, rel=1e-7)


@pytest.mark.parametrize("caliper", CALIPERS)
def test_every_bit_is_the_same_for_any_row_order_and_thread_count(caliper, any_chunks):
    frame, results = random_cohort(3), []
    for threads in (1, 2, 5):
        with limit_threads(threads):
            rows = frame.sample(fraction=1, shuffle=True, seed=threads)
            fit = cox(rows, "x + z", id="id", strata="sex", caliper=caliper)
        results.append([*fit.coef, *fit.se, fit.log_likelihood])
    assert results[0] == results[1] == results[2]


def test_a_covariate_that_depends_only_on_time_is_not_estimable():
    frame = split_daily(random_cohort(1)).with_columns(period=pl.col("day") * 0.1, age=pl.col("day") - pl.col("birth"))
    fit = cox(frame, "period + x + birth + age")
    assert set(notes(fit)) == {"period", "age"}
    assert fit.coef[1:3] == pytest.approx(cox(frame, "x + birth").coef, rel=1e-9)


def test_efron_is_refused_with_calipers():
    with pytest.raises(ncc.InputError, match="Efron"):
        cox(random_cohort(1), "x", ties="efron", caliper={"bmi": 1})
