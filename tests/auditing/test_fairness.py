"""The fairness tests agree with enumeration, and detect the classic unfair ways to draw controls."""

import json
from itertools import combinations, product

import numpy as np
import plain
import polars as pl
import pytest
from scipy import stats
from support import nestedcc, random_cohort, run_on, sampled, write_study

import nestedcc as ncc
from nestedcc.auditing import fairness
from nestedcc.auditing.risk_sets import Sums
from nestedcc.auditing.traits import Trait

PEOPLE = random_cohort(1, 1200, span=400)


def drawn_by(choose, caliper):
    """Two controls a case. `choose` gets the eligible rows in file order, the case, and everyone used so far."""
    rows, used, members = PEOPLE.with_row_index("line").to_dicts(), set(), []
    for case in sorted(
        (row for row in rows if row["event"] and row["exit"] > row["entry"]), key=lambda row: row["exit"]
    ):
        at_risk = (row for row in rows if row["entry"] < case["exit"] <= row["exit"] and row is not case)
        eligible = [row for row in at_risk if abs(row["bmi"] - case["bmi"]) <= caliper + 1e-9]
        controls = [row["id"] for row in choose(eligible, case, used)[:2]]
        used.update(controls)
        members += [(case["id"], person, int(person == case["id"])) for person in (case["id"], *controls)]
    return pl.DataFrame(members, ["set_id", "person_id", "is_case"], orient="row")


def shuffled(rows, seed):
    return [rows[k] for k in np.random.default_rng(seed).permutation(len(rows))]


def best_of_five(key):
    return lambda rows, case, _: sorted(shuffled(rows, case["id"])[:5], key=lambda row: key(row, case))


@pytest.mark.slow
@pytest.mark.parametrize("caliper", [99, 3])
@pytest.mark.parametrize(
    ("choose", "check", "words"),
    [
        (lambda rows, case, _: shuffled(rows, case["id"]), None, ""),
        (
            lambda rows, case, _: [row for row in shuffled(rows, case["id"]) if not row["event"]],
            "future_cases_missing",
            ", 0 are cases",
        ),
        (
            lambda rows, case, used: [row for row in shuffled(rows, case["id"]) if row["id"] not in used],
            "reuse_too_low",
            ", 0 had served",
        ),
        (best_of_five(lambda row, _: -row["exit"]), "not_uniform", "remaining follow-up"),
        (
            lambda rows, case, _: [row for row in shuffled(rows, case["id"]) if row["exit"] > case["exit"] + 12],
            "not_uniform",
            ", 0 have little",
        ),
        (
            lambda rows, case, _: sorted(rows, key=lambda row: (row["line"] < case["line"], row["line"])),
            "not_uniform",
            "distance from the case in file order",
        ),
        (best_of_five(lambda row, _: row["id"]), "not_uniform", "id order"),
        (best_of_five(lambda row, _: row["line"]), "not_uniform", "file order"),
        (best_of_five(lambda row, case: abs(row["bmi"] - case["bmi"])), "not_uniform", "closeness in bmi"),
    ],
)
def test_each_unfair_draw_is_named(tmp_path, choose, check, words, caliper):
    study = write_study(tmp_path, PEOPLE, sampling="controls = 2" + "\ncaliper = { bmi = 3 }" * (caliper == 3))
    drawn_by(choose, caliper).write_csv(tmp_path / "sets.csv")
    outcome = nestedcc("audit", study, "--sets", tmp_path / "sets.csv", "--out", tmp_path / "report.json")
    errors = {
        finding["check"]: finding
        for finding in json.loads((tmp_path / "report.json").read_text())["findings"]
        if finding["severity"] == "error"
    }
    if check is None or (caliper != 3 and "closeness" in words):
        assert (outcome.exit_code, errors) == (0, {})
    else:
        assert outcome.exit_code == 1
        assert words in errors[check]["message"]
        assert errors[check]["examples"]


def test_neither_a_placeholder_exit_nor_a_sorted_file_hides_an_unfair_draw(tmp_path):
    people = random_cohort(3, 6000, span=50).with_columns(group=pl.col("id") % 150).sort("group", maintain_order=True)
    people = people.with_row_index("line").with_columns(exit=pl.when(line=0).then(10**9).otherwise("exit"))
    everyone = run_on(people, tmp_path, sampling={"match": "group"}).sets.join(
        people, left_on="person_id", right_on="id"
    )
    study = write_study(tmp_path, people, sampling='controls = 1\nmatch = "group"')
    for key, words in (("exit", "depends on remaining follow-up"), ("line", "depends on file order")):
        sets = everyone.sort(key).unique(["set_id", "is_case"], keep="last")
        sets.select("set_id", "person_id", "is_case").write_csv(tmp_path / "sets.csv")
        assert words in nestedcc("audit", study, "--sets", tmp_path / "sets.csv").stdout


@pytest.mark.parametrize("ties", ["separate", "exclude", "pool"])
@pytest.mark.parametrize("keys", [{}, {"at_risk_on_entry": True}, {"caliper": {"bmi": 2}}])
def test_expected_totals_equal_those_of_enumerated_risk_sets(tmp_path, ties, keys):
    people, on_entry = random_cohort(2, 150, span=12), keys.get("at_risk_on_entry", False)
    sampling = {"controls": 2, "ties": ties, "caliper": {} if ties == "pool" else keys.get("caliper", {})}
    result = run_on(people, tmp_path, {"at_risk_on_entry": on_entry}, sampling)
    rows, used, expected = {row["id"]: row for row in people.to_dicts()}, set(), np.zeros(2)
    for members in result.sets.partition_by("set_id", maintain_order=True):
        case, controls = rows[members["person_id"][0]], members.filter(is_case=0)["person_id"]
        everyone = plain.risk_set(list(rows.values()), case, caliper=sampling["caliper"], at_risk_on_entry=on_entry)
        tied = (
            [case] if ties == "separate" else [row for row in everyone if row["event"] and row["exit"] == case["exit"]]
        )
        eligible = [row for row in everyone if row not in tied]
        if len(controls) < len(eligible):
            expected += len(controls) * np.mean([(row["event"], row["id"] in used) for row in eligible], axis=0)
        used.update(controls)
    reported = {test["trait"]: test["expected"] for test in result.audit["fairness"]}
    assert [reported["future cases"], reported["reuse"]] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("values", "taken"), [([0, 0, 0, 0, 1], 2), ([0, 1, 2, 9], 1), ([0, 0, 5, 9, 9], 4), ([0, 1], 1)]
)
def test_the_bound_is_never_below_the_exact_p_value(values, taken):
    """For 200 like sets, the total's exact distribution is that of one set's, convolved."""
    trait, sets = Trait("any", max(values)), 200
    one = np.bincount([sum(chosen) for chosen in combinations(values, taken)])
    exact = np.array([1.0])
    for _ in range(sets):
        exact = np.convolve(exact, one / one.sum())
    for total in np.flatnonzero(exact > 1e-12)[::3]:
        each = {"cases": 1, "controls": taken, "eligible": len(values)}
        sums = {"totals": sum(values), "squares": sum(np.square(values)), "drawn": total / sets}
        given = Sums(
            np.arange(sets),
            number=np.arange(sets),
            **{name: np.full(sets, value) for name, value in each.items()},
            **{name: {trait: np.full(sets, float(value))} for name, value in sums.items()},
        )
        (test,) = fairness.test_fairness(given)
        tail = min(exact[: total + 1].sum(), exact[total:].sum())
        assert tail <= test.p_bound * (1 + 1e-9)
        # Nor is it so cautious as to be of no use.
        assert test.is_unfair or stats.norm.isf(tail) < 5.5


def test_sets_that_the_seed_reproduces_get_only_a_fairness_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(fairness, "FALSE_ALARM_RATE", 100)
    study = write_study(tmp_path, PEOPLE)
    for arguments in (
        ("run", study, "--out", tmp_path / "run"),
        ("audit", tmp_path / "run"),
        ("audit", study, "--sets", tmp_path / "run/sets.parquet"),
    ):
        outcome = nestedcc(*arguments)
        assert outcome.exit_code == 0
        assert "warning not_uniform" in outcome.stdout
        assert "Do not redraw" in outcome.stdout
    pl.read_parquet(tmp_path / "run/sets.parquet")[:-1].write_parquet(tmp_path / "run/sets.parquet")
    assert "error not_uniform" in nestedcc("audit", tmp_path / "run").stdout


def test_a_note_says_when_the_fairness_tests_lack_power(tmp_path):
    notes = [
        " ".join(run_on(people, tmp_path, sampling={"controls": controls}).audit["notes"])
        for people, controls in product((PEOPLE[:25], PEOPLE), (2, "all"))
    ]
    assert ["too small to detect" in note for note in notes] == [True, False, False, False]
    assert ["no fairness to test" in note for note in notes] == [False, True, False, True]


def audit_of(folder, people, sampling, keep, more=""):
    """Audit sets that were drawn fairly from everyone, after dropping the controls whom `keep` does not hold for."""
    study = write_study(folder, people, sampling=sampling, more=f'{more}\n[models.m]\nformula = "x + smoking + crp"')
    members = sampled(ncc.Study.read(study).model_copy(update={"seed": 2})).sets.select(
        "set_id", "person_id", "is_case", "set_time"
    )
    members = members.join(people, left_on="person_id", right_on="id", maintain_order="left").filter(
        (pl.col("is_case") == 1) | keep
    )
    members.select("set_id", "person_id", "is_case", "set_time").write_parquet(folder / "sets.parquet")
    nestedcc("audit", study, "--sets", folder / "sets.parquet", "--out", folder / "audit.json")
    return [
        one["message"]
        for one in json.loads((folder / "audit.json").read_text())["findings"]
        if one["severity"] == "error"
    ]


WITH_GAPS = PEOPLE.with_columns(crp=pl.when(pl.col("id") % 5 > 0).then("bmi"))
SAMPLINGS = ["controls = 4", "controls = 4\ncaliper = { bmi = 3 }", 'controls = 4\ndesign = "person-time"']


@pytest.mark.slow
@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize(
    ("keep", "words"),
    [
        (pl.lit(True), None),
        (pl.col("set_time") - pl.col("entry") > 12, "time since entry"),
        (pl.col("smoking") != "former", "the column smoking"),
        (pl.col("x") < 1.5, "the column x"),
        (pl.col("crp").is_not_null(), "the column crp (being missing)"),
    ],
)
def test_another_tools_controls_that_had_to_meet_a_further_condition(tmp_path, sampling, keep, words):
    errors = audit_of(tmp_path, WITH_GAPS, sampling, keep)
    assert [f"Selection depends on {words}" in message for message in errors] == [True] * bool(words)


def test_controls_that_had_to_be_unexposed(tmp_path):
    people = WITH_GAPS.with_columns(drug=pl.when(pl.col("id") % 3 == 0).then(pl.col("entry") + 30))
    more = '[tables.rx]\npath = "cohort.parquet"\ndate = "drug"\n[exposures.use]\ntable = "rx"'
    (error,) = audit_of(tmp_path, people, SAMPLINGS[0], ~(pl.col("drug") < pl.col("set_time")).fill_null(False), more)
    assert "the exposure use" in error


def test_a_column_that_was_measured_only_in_the_sets_is_no_fault(tmp_path):
    study = write_study(tmp_path, PEOPLE, sampling="controls = 1")
    members = sampled(ncc.Study.read(study).model_copy(update={"seed": 2})).sets["person_id"]
    people = PEOPLE.with_columns(crp=pl.when(pl.col("id").is_in(members.implode())).then("bmi"))
    assert audit_of(tmp_path, people, "controls = 1", pl.lit(True)) == []


@pytest.mark.parametrize(
    ("keep", "column"),
    [
        (pl.col("smoking") == pl.first("smoking").over("set_id"), "smoking"),
        ((pl.col("x") - pl.first("x").over("set_id")).abs() < 1, "x"),
    ],
)
def test_matching_that_the_study_does_not_declare(tmp_path, keep, column):
    (error,) = audit_of(tmp_path, WITH_GAPS, SAMPLINGS[0], keep)
    assert f"distance from the case in the column {column}" in error
