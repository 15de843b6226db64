"""Planning, against simulation and algebra. test_examples.py has the published values."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import rel_entr
from support import nestedcc

import nestedcc as ncc
from nestedcc import planning

STUDIES = 20_000


def matched_scores(random, cases, exposed, ratio, controls):
    """The score test of each simulated study. `exposed` lists equally common prevalences among the sets."""
    p = np.array(exposed)[:, None]
    case = ratio * p / (1 - p + ratio * p)
    others = stats.binom.pmf(np.arange(controls + 1), controls, p)
    probs = np.concatenate([(prob * others).mean(axis=0) for prob in (1 - case, case)])
    is_exposed = np.repeat([0, 1], controls + 1)
    share = (is_exposed + np.tile(np.arange(controls + 1), 2)) / (controls + 1)
    sets = random.multinomial(cases, probs, STUDIES)
    return sets @ (is_exposed - share) / np.sqrt(sets @ (share * (1 - share)))


@pytest.mark.parametrize(("exposed", "ratio", "controls"), [(0.3, 2, 1), (0.1, 1.5, 4), (0.5, 0.6, 2), (0.03, 2.5, 10)])
@pytest.mark.slow
def test_planned_power_is_the_simulated_power(exposed, ratio, controls):
    random, sign = np.random.default_rng(1), np.sign(ratio - 1)
    cases = planning.cases_needed(exposed, ratio, controls=controls, matched=True)
    simulated = (sign * matched_scores(random, cases, [exposed], ratio, controls) > 1.96).mean()
    assert simulated == pytest.approx(planning.power(cases, exposed, ratio, controls=controls, matched=True), abs=0.015)

    cases = planning.cases_needed(exposed, ratio, controls=controls)
    a = random.binomial(cases, ratio * exposed / (1 - exposed + ratio * exposed), STUDIES)
    c = random.binomial(cases * controls, exposed, STUDIES)
    cells, groups = np.array([[a, cases - a], [c, cases * controls - c]]), np.array([1, controls])[:, None, None]
    deviance = 2 * rel_entr(cells, cells.sum(axis=0) * groups / (1 + controls)).sum(axis=(0, 1))
    assert (deviance > 1.96**2).mean() == pytest.approx(0.8, abs=0.03)


def test_a_correlation_within_sets():
    # Prevalences of 0.1 and 0.7 have the variance 0.09, of a possible 0.24. In the other, it is a fifth.
    rare = stats.beta.ppf(np.arange(0.5, 2_000) / 2_000, 0.2, 3.8)
    for prevalences, ratio, correlation in (([0.1, 0.7], 1.5, 0.09 / 0.24), (rare, 3, 0.2)):
        cases = planning.cases_needed(np.mean(prevalences), ratio, controls=3, matched=True, correlation=correlation)
        simulated = matched_scores(np.random.default_rng(1), cases, prevalences, ratio, 3)
        assert (simulated > 1.96).mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("ratio", [0.4, 1.2, 3])
def test_cases_power_and_detectable_ratio_agree(matched, ratio):
    keys = {"exposed": 0.2, "controls": 3, "matched": matched, "sides": 1}
    cases = planning.cases_needed(ratio=ratio, power=0.9, **keys)
    assert planning.power(cases - 1, ratio=ratio, **keys) < 0.9 <= (power := planning.power(cases, ratio=ratio, **keys))
    assert planning.detectable_ratio(cases, power=power, protective=ratio < 1, **keys) == pytest.approx(ratio, rel=1e-9)


def test_too_few_cases_detect_nothing():
    assert planning.detectable_ratio(5, 0.01, protective=True) == 0
    assert planning.detectable_ratio(2, 0.9, matched=True) == math.inf


def test_efficiency():
    for controls, matched in ((1, False), (4, True), (7, True)):
        assert planning.efficiency(controls, 0.13, matched=matched) == pytest.approx(controls / (controls + 1))
    # Pairs have the variance 1 / b + 1 / c. Cases are exposed with the probability 4 / 13.
    pairs = 1 / (4 / 13 * 0.9) + 1 / (9 / 13 * 0.1)
    assert planning.efficiency(1, 0.1, 4, matched=True) == pytest.approx(1 / (4 / 13 * 9 / 13) / pairs)
    assert (
        planning.efficiency(4, 0.05, 8, matched=True) < 0.5 < 0.99 < planning.efficiency(2_000, 0.05, 8, matched=True)
    )


def test_the_cheapest_number_of_controls_is_cheapest():
    costs = {size: planning.cases_needed(0.3, 1.05, controls=size) * (900 + 100 * size) for size in (2.5, 3, 3.5)}
    assert min(costs, key=costs.get) == planning.cheapest_controls(900, 100)


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("--ratio 2 --power 0.95 --sides 1 --controls 1", " 194 "),
        ("--ratio 2 --cases 194 --sides 1 --controls 1", "95.1%"),
        ("--cases 194 --power 0.95 --sides 1", "1.998"),
        ("--ratio 2 --case-cost 900 --control-cost 100 --matched", "for each case is 3."),
        ("--ratio 2 --association 5 --confounder-ratio 2", "+27%"),
    ],
)
def test_the_plan_command(arguments, shown):
    assert shown in nestedcc("plan", "--exposed", 0.3, *arguments.split()).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give --ratio for"),
        ("--ratio 1", "no number of cases"),
        ("--ratio 2 --power 80", "such as 0.8"),
        ("--ratio 2 --power 0.01", "even without an effect"),
        ("--ratio nan", "such as 1.5"),
        ("--ratio 2 --correlation 0.2", "needs matched sets"),
        ("--ratio 2 --controls 0,1", "from 1 up"),
        ("--ratio 2 --case-cost 1", "go together"),
    ],
)
def test_errors_of_the_plan_command(arguments, message):
    outcome = nestedcc("plan", "--exposed", 0.3, *arguments.split())
    assert (outcome.exit_code, message in outcome.stderr) == (2, True)


def test_a_matched_set_has_whole_controls():
    with pytest.raises(ncc.InputError, match="whole number"):
        ncc.planning.cases_needed(0.3, 2, controls=1.5, matched=True)


@pytest.mark.parametrize(
    ("exposed", "correlation", "controls", "cases"), [(0.6, 0.2, 1, 80), (0.6, 0.2, 3, 50), (0.05, 0.3, 10, 110)]
)
def test_duponts_number_of_cases_is_shown_beside_ours(exposed, correlation, controls, cases):
    options = ("--exposed", exposed, "--ratio", 3, "--matched", "--correlation", correlation, "--controls", controls)
    ours = ncc.planning.cases_needed(exposed, 3, controls=controls, matched=True, correlation=correlation)
    assert f" {controls} {ours} {cases} " in " ".join(nestedcc("plan", *options).stdout.split())
