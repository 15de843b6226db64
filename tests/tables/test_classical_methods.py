"""The classical methods against the books, R, enumeration and the models."""

import json
import math
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from support import DATA, ROOT

import nestedcc as ncc
from nestedcc import tables

R = json.loads((ROOT / "tests/reference/answers.json").read_text())
NWTCO = pl.read_csv(DATA / "nwtco.csv")
ENERGY = ([2, 12, 14], [311.9, 878.1, 667.5], [4, 5, 8], [607.9, 1272.1, 888.9])
METHODS = ["mantel-haenszel", "woolf", "conditional", "unconditional"]


def interval(result):
    return result.estimate, result.lower, result.upper


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("name", R["mantel_haenszel"])
def test_against_mantelhaen_test(name):
    answer = R["mantel_haenszel"][name]
    result = tables.odds_ratio(*answer["cells"])
    assert interval(result) == close((answer["estimate"], *answer["limits"]))
    assert (result.statistic, result.p_value) == close((answer["statistic"], answer["p_value"]))
    # R finds these roots, or their inverses, to within 1.2e-4.
    exact = tables.odds_ratio(*answer["cells"], method="conditional", level=0.9)
    assert 1 / np.array(interval(exact)) == pytest.approx(
        1 / np.array([answer["conditional"], *answer["exact_limits"]]), abs=1.2e-4
    )


def test_maximum_likelihood_equals_the_models():
    cells = R["mantel_haenszel"]["nwtco"]["cells"]
    result, answer = tables.odds_ratio(*cells, method="unconditional"), R["unconditional"]
    assert (math.log(result.estimate), result.se**2) == close((answer["coef"][0], answer["covariance"][0][0]), 1e-6)
    result, fit = tables.odds_ratio(*cells, method="conditional"), ncc.clogit(NWTCO, "histol", case="rel", set="stage")
    assert (math.log(result.estimate), result.se) == close((fit.coef[0], fit.se[0]))


@pytest.mark.parametrize("cells", [([3, 1], [2, 4], [1, 2], [5, 3]), ([3, 2], [0, 1], [2, 0], [4, 3]), (0, 4, 3, 1)])
def test_exact_limits_by_enumeration(cells):
    a, b, c, d = map(np.atleast_1d, cells)

    def tails(ratio):
        laws = [stats.nchypergeom_fisher(*item, ratio) for item in zip(a + b + c + d, a + b, a + c, strict=True)]
        each = [law.pmf(np.arange(6)) for law in laws]
        probs = {
            item: math.prod(p[k] for p, k in zip(each, item, strict=True)) for item in product(range(6), repeat=len(a))
        }
        return [sum(p for item, p in probs.items() if sign * sum(item) <= sign * a.sum()) for sign in (1, -1)]

    result = tables.odds_ratio(*cells, method="conditional")
    assert result.upper == math.inf if not (b * c).any() else tails(result.upper)[0] == close(0.025)
    assert result.lower == 0 if not (a * d).any() else tails(result.lower)[1] == close(0.025)
    assert result.exact_p_value == close(2 * min(tails(1)))


def test_in_pairs_the_unconditional_log_ratio_is_doubled():
    pairs = np.repeat([[1, 0], [0, 1], [1, 1]], [30, 12, 9], axis=0)
    cells = (pairs[:, 0], 1 - pairs[:, 0], pairs[:, 1], 1 - pairs[:, 1])
    result = {method: tables.odds_ratio(*cells, method=method) for method in METHODS}
    assert result["unconditional"].estimate == close(2.5**2)
    assert "biased" in result["unconditional"].note
    assert "unreliable" in result["conditional"].homogeneity.note
    paired = tables.matched_pairs([20, 10], [5, 7])
    assert interval(result["conditional"]) == close(interval(paired))
    for item in (result["conditional"], result["mantel-haenszel"], tables.matched_sets([1, 0], [0, 1], 1, [30, 12])):
        assert (item.estimate, item.se, item.statistic) == close((2.5, paired.se, paired.statistic))
    assert paired.exact_p_value == close(stats.binomtest(12, 42).pvalue)
    assert paired.homogeneity.statistic == close(stats.chi2_contingency([[20, 10], [5, 7]], correction=False)[0])


def test_in_strata_of_five_the_unconditional_log_ratio_is_a_quarter_too_large():
    random = np.random.default_rng(1)
    a, c = random.binomial(2, 0.6, 20_000), random.binomial(3, 0.5, 20_000)
    logs = [math.log(tables.odds_ratio(a, 2 - a, c, 3 - c, method).estimate) for method in METHODS]
    assert logs[3] / logs[2] == pytest.approx(5 / 4, abs=0.01)
    assert [logs[0], logs[2]] == pytest.approx([math.log(1.5)] * 2, abs=0.03)


def test_matched_sets_of_real_data():
    a, _, c, d = np.array(R["mantel_haenszel"]["bdendo"]["cells"])
    assert tables.matched_sets(a, c, c + d).estimate == close(R["mantel_haenszel"]["bdendo"]["estimate"])


def test_homogeneity_at_the_maximum_is_pearsons_test_of_the_model():
    a, b, c, d = map(np.array, R["mantel_haenszel"]["nwtco"]["cells"])
    result = tables.odds_ratio(a, b, c, d, "unconditional")
    statistic = 0
    for item in zip(a, b, c, d, strict=True):
        p, q, r, s = item
        shifts = np.roots([1 - result.estimate, p + s + result.estimate * (q + r), p * s - result.estimate * q * r])
        shift = min(shifts, key=abs)
        statistic += sum(shift**2 / (count + sign * shift) for count, sign in zip(item, (1, -1, -1, 1), strict=True))
    assert (result.homogeneity.statistic, result.homogeneity.df) == close((statistic, 3))
    logs, weights = np.log(a * d / (b * c)), 1 / (1 / a + 1 / b + 1 / c + 1 / d)
    woolf = tables.odds_ratio(a, b, c, d, "woolf")
    assert (math.log(woolf.estimate), woolf.se**-2) == close((np.average(logs, weights=weights), weights.sum()))
    assert woolf.homogeneity.statistic == close(weights @ (logs - math.log(woolf.estimate)) ** 2)


def test_trend():
    counts = NWTCO.group_by("stage").agg(cases=pl.sum("rel"), controls=pl.len() - pl.sum("rel")).sort("stage")
    result, answer = tables.trend(counts["cases"], counts["controls"]), R["trend"]
    assert (math.log(result.estimate), result.se**2, result.statistic) == close(
        (answer["coef"][0], answer["covariance"][0][0], answer["statistic"]), 1e-6
    )
    rescaled = tables.trend(counts["cases"], counts["controls"], 1e6 + 10 * counts["stage"])
    assert (rescaled.estimate**10, rescaled.statistic) == close((result.estimate, result.statistic))
    by_age = NWTCO.with_columns(band=pl.col("age") // 24)
    cases, controls = (
        np.histogram2d(item["stage"], item["band"], [range(1, 6), range(12)])[0]
        for item in (by_age.filter(rel=1), by_age.filter(rel=0))
    )
    score = ncc.clogit(by_age, "stage", case="rel", set="band").tests().filter(test="score")["statistic"].item()
    assert tables.trend(cases, controls).statistic == close(score)
    assert tables.by_level(cases, controls, 1)[3] == tables.odds_ratio(cases[3], cases[1], controls[3], controls[1])


@pytest.mark.parametrize("method", METHODS)
def test_empty_strata_change_nothing_and_zero_cells_have_an_answer(method):
    padded = tables.odds_ratio([5, 0, 3, 0, 4], [7, 0, 1, 2, 0], [2, 0, 0, 0, 6], [9, 0, 0, 5, 0], method)
    assert padded == tables.odds_ratio(5, 7, 2, 9, method)
    nothing = tables.odds_ratio([0, 3], [0, 1], [0, 0], [0, 0], method)
    assert (math.isnan(nothing.estimate), nothing.lower, nothing.upper, nothing.strata) == (True, 0, math.inf, 0)
    zero, turned = tables.odds_ratio(5, 0, 2, 9, method), tables.odds_ratio(0, 5, 9, 2, method)
    if method == "woolf":
        assert zero.estimate == close(5.5 * 9.5 / (0.5 * 2.5))
    else:
        assert interval(zero) == (math.inf, close(1 / turned.upper), math.inf)
        assert stats.nchypergeom_fisher(16, 5, 7, zero.lower).pmf(5) == close(0.025)


def test_counts_of_millions():
    result = [tables.odds_ratio([2e6, 3e6], [5e6, 4e6], [1e7, 2e7], [3e7, 3.2e7], method) for method in METHODS]
    assert [interval(item) for item in result] == [close(interval(result[0]), 1e-6)] * 4


def test_rates_with_zeros():
    none = tables.rate_ratio([0, 0, 0], [10, 5, 0], [4, 0, 3], [30, 9, 7])
    assert (none.estimate, none.lower, none.strata) == (0, 0, 1)
    assert (30 / (30 + 10 * none.upper)) ** 4 == close(0.025)
    assert interval(tables.rate_ratio(4, 30, 0, 10, "likelihood")) == (math.inf, close(1 / none.upper), math.inf)
    assert math.isnan(tables.rate_ratio(0, 3, 0, 4).estimate)
    assert interval(tables.smr(0, 2)) == (0, 0, close(-math.log(0.025) / 2))
    assert math.isnan(tables.smr(1, 0).estimate)
    assert interval(tables.matched_pairs(0, 5)) == (0, 0, close(0.025**-0.2 - 1))
    partial = tables.standardized_rate([3, 0], [10, 0], [1, 3])
    assert (partial.estimate, "75.0% of the weight" in partial.note) == (close(0.3), True)


def test_exact_poisson_limits():
    result = tables.smr([20, 11], [4, 2.47], exact=True)
    assert [stats.poisson.sf(30, 6.47 * result.lower), stats.poisson.cdf(31, 6.47 * result.upper)] == close([0.025] * 2)
    assert result.exact_p_value == close(2 * stats.poisson.sf(30, 6.47))
    assert result.homogeneity.statistic == close(stats.chisquare([20, 11], np.array([4, 2.47]) * 31 / 6.47)[0])
    # With weights in proportion to the time, Fay and Feuer's interval is the exact one of the crude rate.
    assert interval(tables.standardized_rate([20, 11], [4, 2.47], [400, 247])) == close(interval(result))


def test_the_ratio_of_standardized_rates():
    weights = [0.2, 0.5, 0.3]
    one, other = (tables.standardized_rate(*ENERGY[k : k + 2], weights) for k in (0, 2))
    result = tables.rate_ratio(*ENERGY, "standardized", weights=weights)
    se = math.hypot(one.se / one.estimate, other.se / other.estimate)
    assert (result.estimate, result.se) == close((one.estimate / other.estimate, se))


def test_log_rank_against_survdiff():
    flchain, heart = pl.read_csv(ROOT / "configs/data/flchain.csv"), pl.read_csv(DATA / "heart.csv")
    result = {
        "stages": tables.log_rank(NWTCO["edrel"], NWTCO["rel"], NWTCO["stage"]),
        "strata": tables.log_rank(
            *(NWTCO[name].to_list() for name in ("edrel", "rel", "stage")), None, NWTCO["histol"]
        ),
        "from_zero": tables.log_rank(*(flchain[name].to_pandas() for name in ("futime", "death", "sex"))),
    }
    for name, item in result.items():
        answer = R["log_rank"][name]
        assert [item.statistic, *item.expected.values()] == close([answer["statistic"], *answer["expected"]])
    late = tables.log_rank(*(heart[name].to_numpy() for name in ("stop", "event", "transplant", "start", "surgery")))
    assert late.statistic == close(R["log_rank"]["late"])


def test_log_rank_reads_any_kind_of_sequence(caplog):
    time, event, group = [1, 2.5, 2.7, 4, 5], [1, 1, 0, 1, 1], list("ababb")
    expected = tables.log_rank(time, event, group).statistic
    gapped = [*group, float("nan"), pd.NA]
    for groups in (gapped, np.array(gapped, object), pd.Series(gapped, dtype=object), pd.Categorical(gapped)):
        result = tables.log_rank([np.int64(1), *time[1:], 2, 3], pd.Series([*event, 1, 1], dtype="Int64"), groups)
        assert result.statistic == close(expected)
    assert "for a missing value: 2 rows" in caplog.text


def test_log_rank_with_groups_that_are_never_at_risk_together(caplog):
    time, event, group = [1, 2, 3, 4, 5], [1, 1, 0, 1, 1], list("ababb")
    alone = tables.log_rank(time, event, group)
    apart = tables.log_rank(
        [*time, *time, 9, None], [*event, *event, 1, 1], [*group, *"cdcddee"], None, [0] * 5 + [1] * 5 + [2] * 2
    )
    assert (apart.statistic, apart.df) == close((2 * alone.statistic, 2))
    assert "Left out" in caplog.text
    assert math.isnan(tables.log_rank(time, [0] * 5, group).p_value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tables.odds_ratio([1, 2], [1], [1, 2], [1, 2]), "has 2 entries, but unexposed_cases has 1"),
        (lambda: tables.odds_ratio(1, -2, 3, 4), "unexposed_cases holds -2"),
        (lambda: tables.odds_ratio([1, None], 2, 3, 4), "a missing value"),
        (lambda: tables.odds_ratio("1", 2, 3, 4), "cannot be read as counts"),
        (lambda: tables.odds_ratio(1.5, 2, 3, 4, "conditional"), "whole numbers"),
        (lambda: tables.odds_ratio(1, 2, 3, 4, "mantel_haenszel"), "Did you mean 'mantel-haenszel'"),
        (lambda: tables.odds_ratio(1, 2, 3, 4, level=95), "such as 0.95"),
        (lambda: tables.rate_ratio(1, 0, 3, 4), "exposed_time is 0"),
        (lambda: tables.rate_ratio(1, 2, 3, 4, weights=1), "go together"),
        (lambda: tables.trend([1, 2], [1, 2], [1]), "each of the 2 levels"),
        (lambda: tables.by_level([1, 2], [1, 2], 2), "from 0 to 1"),
        (lambda: tables.matched_sets([2], [0], 1), "1 or 0"),
        (lambda: tables.matched_sets([1], [3], 2), "exceeds controls"),
        (lambda: tables.log_rank([1, 2], [1, 2], [1, 2]), "Recode it"),
        (lambda: tables.log_rank([1, 2], [1, 1], [1, 1]), "group has 1"),
        (lambda: tables.log_rank("time", "event", "group"), "cannot be read as a column"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ncc.InputError, match=message):
        call()
