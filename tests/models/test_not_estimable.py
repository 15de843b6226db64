"""Test that separation and collinearity are reported, and that the other terms still get the correct estimates."""

import numpy as np
import polars as pl
import pytest
from scipy import linalg, optimize
from support import cox, draw, notes, random_cohort, run_on, table

import nestedcc as ncc

NUMBERS = ["coef", "se", "ratio", "lower", "upper", "p_value"]
COHORT = random_cohort(7, 400).filter(pl.col("exit") > pl.col("entry"))


def by_sets(frame, formula):
    return ncc.clogit(draw(frame, controls="all", match="sex"), formula)


def by_pooled_sets(frame, formula):
    return ncc.clogit(draw(frame, controls="all", match="sex", ties="pool"), formula)


def by_cohort(frame, formula):
    return cox(frame, formula, strata="sex")


EVERY_FIT = pytest.mark.parametrize("fit_of", [by_sets, by_pooled_sets, by_cohort])


def assert_rest_equals(fit, other):
    """The terms without a note are those of the other fit, and those with one show no number."""
    rows, expected = fit.table(), other.table()
    assert rows.drop_nulls("note").select(NUMBERS).null_count().row(0) == (len(notes(fit)),) * 6
    rest = rows.filter(pl.col("note").is_null())
    assert len(rest) > 0
    expected = expected.filter(pl.col("term").is_in(rest["term"].to_list()))
    assert rest.select("coef", "se").to_numpy() == pytest.approx(expected.select("coef", "se").to_numpy(), abs=1e-7)


@EVERY_FIT
def test_a_matching_variable_in_the_model(fit_of):
    fit = fit_of(COHORT, "sex + x")
    assert notes(fit) == {"sex[M]": "not estimable: it does not vary within any set"}
    assert_rest_equals(fit, fit_of(COHORT, "x"))
    assert fit.tests()["df"].to_list() == [1, 1, 1]


@EVERY_FIT
def test_the_later_of_collinear_columns_is_reported(fit_of):
    fit = fit_of(COHORT.with_columns(sum=0.1 * pl.col("x") + pl.col("bmi") + 7), "x + bmi + sum + z")
    assert notes(fit) == {"sum": "not estimable: collinear with x, bmi"}
    assert_rest_equals(fit, fit_of(COHORT, "x + bmi + z"))


@EVERY_FIT
def test_levels_that_never_meet_their_reference_are_not_silently_compared_with_another(fit_of):
    frame = COHORT.with_columns(group=pl.col("sex") + pl.col("z").cast(pl.String))
    fit = fit_of(frame, "group + x")
    assert set(notes(fit)) == {"group[M0]", "group[M1]"}
    assert fit.coef[[0, 3]] == pytest.approx(fit_of(frame, "z:sex + x").coef[[0, 2]])


@EVERY_FIT
def test_a_factor_of_one_level_keeps_its_row(fit_of):
    assert list(notes(fit_of(COHORT.with_columns(site=pl.lit("a")), "x + site"))) == ["site"]


def test_five_pairs_with_only_the_cases_exposed():
    fit = ncc.clogit(pl.DataFrame({"set_id": np.repeat(range(5), 2), "is_case": [1, 0] * 5, "x": [1, 0] * 5}), "x")
    assert notes(fit) == {"x": "infinite coefficient (separation): the ratio tends to infinity"}
    assert fit.table().select(NUMBERS).row(0) == (None,) * 6
    assert np.isnan([*fit.coef, *fit.se]).all()
    assert fit.tests()["statistic"].to_list() == pytest.approx([10 * np.log(2), None, 5])


@EVERY_FIT
def test_no_exposed_case_is_the_fit_without_the_exposed(fit_of):
    frame = COHORT.with_columns(rare=(pl.col("score") == 0) & ~pl.col("event"))
    fit = fit_of(frame, "x + rare + z")
    assert notes(fit) == {"rare": "separation: the ratio tends to zero"}
    assert ("0 (limit)" in repr(fit), "infinite" in repr(fit)) == (True, False)
    assert_rest_equals(fit, fit_of(frame.filter(~pl.col("rare")), "x + z"))


@EVERY_FIT
def test_no_case_in_the_reference_level_sends_every_other_level_to_infinity(fit_of):
    frame = COHORT.with_columns(event=pl.col("event") & (pl.col("smoking") != "current"))
    fit = fit_of(frame, "smoking + x")
    assert list(notes(fit)) == ["smoking[former]", "smoking[never]"]
    assert all(note.endswith("tends to infinity") for note in notes(fit).values())
    assert_rest_equals(fit, fit_of(frame.filter(pl.col("smoking") != "current"), "smoking + x"))


@pytest.mark.slow
def test_separation_is_found_in_a_large_cohort():
    frame = random_cohort(1, 200_000, 3000).with_columns(
        event=pl.col("event") & (pl.col("smoking") != "current") & (pl.col("id") != pl.col("id").first()),
        single=pl.col("id") == pl.col("id").first(),
    )
    fit = cox(frame, "smoking + x + single")
    assert list(notes(fit)) == ["smoking[former]", "smoking[never]", "single"]
    assert_rest_equals(fit, cox(frame.filter(pl.col("smoking") != "current", ~pl.col("single")), "smoking + x"))


@pytest.mark.parametrize("people", [20, 100, 300, 5000])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("beside_a_sound_stratum", [False, True])
def test_a_covariate_that_orders_untied_times_makes_the_others_not_estimable(people, seed, beside_a_sound_stratum):
    random = np.random.default_rng(seed)
    exit = random.exponential(size=people)
    frame = pl.DataFrame({"entry": 0, "exit": exit, "event": True, "sex": "U", "early": -exit})
    frame, formula = frame.with_columns(noise=random.normal(size=people), x=0), "early + noise"
    if beside_a_sound_stratum:
        sound = COHORT.with_columns(early=0, noise=0).select(frame.columns)
        frame, formula = pl.concat([frame, sound], how="vertical_relaxed"), "early + noise + x"
    fit = by_cohort(frame, formula)
    assert notes(fit) == {
        "early": "infinite coefficient (separation): the ratio tends to infinity",
        "noise": "not estimable: under separation, it may be anything, infinite included",
    }
    if beside_a_sound_stratum:
        assert_rest_equals(fit, by_cohort(COHORT, "x"))


def test_a_term_seen_only_in_separated_sets_is_not_called_infinite():
    frame = table("""
        set_id  is_case  a  b  c
        1       1        1  1  0
        1       0        0  0  0
        2       1        1  0  0
        2       0        0  1  0
        3       1        0  0  1
        3       0        0  0  0
        4       1        0  0  0
        4       0        0  0  1
    """)
    fit = ncc.clogit(frame, "a + b + c")
    assert notes(fit)["a"].startswith("infinite")
    assert notes(fit)["b"] == "not estimable: under separation, it may be anything, infinite included"
    assert [fit.coef[2], fit.se[2]] == pytest.approx([0, np.sqrt(2)], abs=1e-9)


def test_sets_without_controls_give_no_estimate(tmp_path):
    result = run_on(COHORT, tmp_path, sampling={"match": "id"}, formula="x")
    assert result.estimates["coef"].to_list() == [None, None]
    assert not result.estimates["note"].has_nulls()


def limiting_model(contrasts):
    """Which case-less-control contrasts no direction of separation can push to infinity, by linear programming."""
    count, width = contrasts.shape
    bounds = [(None, None)] * width + [(0, 1)] * count
    cost = [0] * width + [-1] * count
    solved = optimize.linprog(cost, np.hstack([-contrasts, np.eye(count)]), np.zeros(count), bounds=bounds)
    return solved.x[width:] < 0.5


def limit_of(contrasts, finite, k):
    """Where the ratio of term k must go for all the other contrasts to reach infinity."""
    for sign, limit in ((-1, "tends to infinity"), (1, "tends to zero")):
        bounds = [sorted([0, sign * np.inf]) if j == k else (None, None) for j in range(contrasts.shape[1])]
        if not optimize.linprog(np.zeros(len(bounds)), -contrasts, finite - 1.0, bounds=bounds).success:
            return limit
    return "may be anything, infinite included"


@pytest.mark.parametrize("several_cases", [False, True])
@pytest.mark.slow
def test_random_sparse_data_against_linear_programming(several_cases):
    random, separated, mixed = np.random.default_rng(11), 0, 0
    for _ in range(150):
        count, size, width = random.integers(3, 9), random.integers(2, 5) + 2 * several_cases, random.integers(1, 5)
        x = random.integers(-3, 4, (count, size, width)) * (random.random((count, size, width)) < random.random(width))
        cases = 1 + several_cases
        x[:, :cases] += random.integers(0, 3, width) * (random.random((count, cases, width)) < 0.6)
        contrasts = (x[:, :cases, None] - x[:, None, cases:]).reshape(-1, width)
        if np.linalg.matrix_rank(contrasts) < width:
            continue
        finite = limiting_model(contrasts)
        free = linalg.null_space(np.vstack([contrasts[finite], np.zeros(width)]))
        names = [f"x{k}" for k in range(width)]
        frame = pl.DataFrame(x.reshape(-1, width), names, orient="row").with_columns(
            set_id=np.repeat(range(count), size), is_case=np.tile(np.arange(size) < cases, count)
        )
        fits = [ncc.clogit(frame, " + ".join(names))]
        if not several_cases:
            fits.append(cox(frame.with_columns(entry=0, exit=1), " + ".join(names), event="is_case", strata="set_id"))
        expected = [name for name, row in zip(names, free, strict=True) if np.abs(row).sum() > 1e-9]
        for fit in fits:
            assert list(notes(fit)) == expected
            for name, note in notes(fit).items():
                assert note.endswith(limit_of(contrasts, finite, names.index(name)))
            if not several_cases and 0 < len(expected) < width:
                kept = np.column_stack([np.ones(count, bool), finite.reshape(count, -1)]).ravel()
                assert_rest_equals(fit, ncc.clogit(frame.filter(kept), " + ".join(names)))
        separated += bool(expected)
        mixed += 0 < len(expected) < width
    assert separated > 20
    assert mixed > 10


def test_a_value_missing_for_every_case_is_not_estimable(tmp_path):
    result = run_on(COHORT.with_columns(x=pl.when(~pl.col("event")).then("x")), tmp_path, formula="x")
    assert result.estimates["note"].str.contains("no case has both a control and values").to_list() == [True, True]
