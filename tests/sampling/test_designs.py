"""Each design's draw against its definition in plain Python, its promises, and the keys that it refuses."""

import json
from collections import Counter

import plain
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import DESIGNS, ROOT, as_dates, draw, in_spells, random_cohort, random_records, run_on, run_with, table

import nestedcc as ncc

COHORT = random_cohort(1, people=150).filter(pl.col("exit") > pl.col("entry"))
ROWS = COHORT.to_dicts()
VECTORS = json.loads((ROOT / "tests/reference/design_vectors.json").read_text(encoding="utf-8"))["sets"]
COLUMNS = ("set_id", "person_id", "draw", "set_time")


@pytest.mark.parametrize("match", [[], ["sex", "z"]])
def test_cumulative_and_case_cohort_follow_their_definitions(match):
    assert draw(COHORT, match=match, **DESIGNS["cumulative"]).select(COLUMNS).rows() == plain.cumulative(
        ROWS, 2, 1, match
    )
    sets = draw(COHORT, match=match, **DESIGNS["case-cohort"])
    assert sets.select(COLUMNS).rows() == plain.case_cohort(ROWS, 0.25, 1, match)
    assert sets.filter(is_case=0)["weight"].sum() == pytest.approx(len(ROWS))


@pytest.mark.parametrize("dated", [False, True])
def test_person_time_follows_its_definition(dated):
    frame = as_dates(COHORT, "entry", "exit") if dated else COHORT
    actual = draw(frame, match="sex", **DESIGNS["person-time"]).select(COLUMNS)
    expected = pl.DataFrame(
        plain.person_time(ROWS, 2, 1, ["sex"], dated), COLUMNS, orient="row", infer_schema_length=None
    )
    assert actual.rows() == (as_dates(expected, "set_time") if dated else expected).rows()


@pytest.mark.parametrize("ties", ["separate", "exclude"])
@pytest.mark.parametrize(
    "matching", [{}, {"match": ["sex"], "caliper": {"bmi": 3}}, {"caliper": {"bmi": 3, "birth": 9}}]
)
def test_counter_matching_follows_its_definition(ties, matching):
    sets = draw(COHORT, ties=ties, **matching, **DESIGNS["counter-matched"])
    expected = plain.counter_matched(ROWS, "smoking", 2, 1, ties, **matching)
    assert sets.select("set_id", "person_id", "draw", "n_at_risk", "weight").rows() == expected


@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_keeps_the_guarantees_of_the_draw(tmp_path, design):
    def sets(frame, **keys):
        return draw(as_dates(frame, "entry", "exit"), match="sex", **DESIGNS[design] | keys)

    expected = sets(COHORT)
    assert_frame_equal(sets(COHORT.reverse()), expected)
    assert sets(in_spells(COHORT)).select(COLUMNS).equals(expected.select(COLUMNS))
    assert sets(COHORT.cast({"id": pl.String}))["person_id"].equals(expected["person_id"].cast(pl.String))
    # A change in one stratum leaves the other alone.
    kept = ("person_id", "draw", "set_time")
    fewer = sets(COHORT.filter((pl.col("sex") == "F") | (pl.col("id") % 3 > 0)))
    assert fewer.filter(sex="F").select(kept).equals(expected.filter(sex="F").select(kept))
    larger = {key: value * 2 for key, value in DESIGNS[design].items() if isinstance(value, int | float)}
    assert set(expected.select(COLUMNS).rows()) < set(sets(COHORT, **larger).select(COLUMNS).rows())
    for threads in (1, 3):
        study = run_on(
            as_dates(COHORT, "entry", "exit"), tmp_path, sampling={"match": "sex", **DESIGNS[design]}
        ).manifest["study"]
        assert ncc.run(study, threads=threads).sets.select(COLUMNS).equals(expected.select(COLUMNS))


def test_every_person_day_is_equally_likely():
    frame = as_dates(table("id entry exit event \n 1 0 3 1 \n 2 0 1 0 \n 2 4 6 0"), "entry", "exit")
    sets = draw(frame, design="person-time", controls=9_000, at_risk_on_entry=True).filter(is_case=0)
    counts = Counter(zip(sets["person_id"], sets["index_date"].dt.day() - 1, strict=True))
    assert sorted(counts) == [(1, 0), (1, 1), (1, 2), (1, 3), (2, 0), (2, 1), (2, 4), (2, 5), (2, 6)]
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_a_subcohort_ignores_the_outcome_and_may_be_a_count():
    one, other = (
        draw(COHORT.with_columns(event=event), **DESIGNS["case-cohort"]) for event in ("event", pl.col("z") == 1)
    )
    assert one.filter(is_case=0)["person_id"].equals(other.filter(is_case=0)["person_id"])
    sets = draw(COHORT, design="case-cohort", subcohort=7, match="sex")
    assert sets.filter(is_case=0).group_by("sex").len()["len"].to_list() == [7, 7]


def test_unequal_follow_up_gives_a_warning(caplog):
    closed = COHORT.with_columns(entry=0, exit=pl.when("event").then(5).otherwise(9))
    draw(closed, **DESIGNS["cumulative"])
    assert not caplog.text
    draw(COHORT, **DESIGNS["cumulative"])
    assert "follow-up is unequal" in caplog.text


def test_counter_matching_on_an_exposure_that_changes(tmp_path):
    exposures = {"used": {"table": "rx", "window": 10}}
    sampling = {**DESIGNS["counter-matched"], "counter_match": "used", "per_level": 1_000}
    result = run_with(COHORT, random_records(1, COHORT), tmp_path, None, sampling, "used + x", exposures=exposures)
    nested, cohort = (result.estimates.filter(analysis=name) for name in ("nested", "cohort"))
    assert nested["coef"].to_list() == pytest.approx(cohort["coef"].to_list(), abs=1e-8)


def test_counter_matching_on_the_exposure_itself_gives_the_cohorts_estimate(tmp_path, caplog):
    """With their weights, two members then represent the whole risk set exactly."""
    sampling = {**DESIGNS["counter-matched"], "counter_match": "z", "per_level": None}
    result = run_on(COHORT, tmp_path, sampling=sampling, formula="z")
    nested, cohort = result.estimates.select("coef", "se").rows()
    assert nested == pytest.approx(cohort, rel=1e-9)
    assert ncc.clogit(result.sets, "z", weights="weight").coef[0] == pytest.approx(cohort[0], rel=1e-9)
    assert not caplog.text
    ncc.clogit(result.sets, "z")
    assert "look counter-matched" in caplog.text


@pytest.mark.parametrize("estimator", ["prentice", "lin-ying"])
def test_a_subcohort_of_everyone_gives_the_cohorts_fit_with_exposures_over_time(tmp_path, estimator):
    keys = {"exposures": {"used": {"table": "rx", "window": 10}}, "compare": {"ties": "efron"}}
    keys["models"] = {"m": {"formula": "used + x", "estimator": estimator}}
    sampling = {**DESIGNS["case-cohort"], "subcohort": 1.0}
    result = run_with(in_spells(COHORT), random_records(1, COHORT), tmp_path, None, sampling, **keys)
    nested, cohort = (result.estimates.filter(analysis=name)["coef"].to_list() for name in ("nested", "cohort"))
    assert nested == pytest.approx(cohort, abs=1e-9)


def test_the_risk_ratio_of_a_two_by_two_table_allows_for_cases_in_the_subcohort(tmp_path):
    frame = COHORT.with_columns(entry=0, exit=1)
    result = run_on(
        frame, tmp_path, sampling=DESIGNS["case-cohort"], models={"m": {"formula": "z", "estimator": "risk-ratio"}}
    )
    ratio, variance = 1, 0
    for z, sign in ((1, 1), (0, -1)):
        cases, subcohort = (set(result.sets.filter(z=z, is_case=role)["person_id"]) for role in (1, 0))
        ratio *= (len(cases) / len(subcohort)) ** sign
        variance += 1 / len(cases) + 1 / len(subcohort) - 2 * len(cases & subcohort) / len(cases) / len(subcohort)
    risks = frame.group_by("z").agg(pl.mean("event")).sort("z")["event"]
    assert result.estimates["ratio"].to_list() == pytest.approx([ratio, risks[1] / risks[0]], rel=1e-9)
    assert result.estimates["se"][0] == pytest.approx(variance**0.5, rel=1e-9)


@pytest.mark.parametrize("design", ["cumulative", "person-time"])
def test_logistic_fits_name_what_cannot_be_estimated(tmp_path, design):
    frame = COHORT.with_columns(
        only_cases=pl.col("event") & (pl.col("score") == 0), exit=pl.when("event").then(1e-9).otherwise(9), entry=0
    )
    model = {"formula": "sex + only_cases + x", "estimator": "logistic"}
    result = run_on(frame, tmp_path, sampling={**DESIGNS[design], "match": "sex"}, models={"m": model})
    nested = result.estimates.filter(analysis="nested")
    assert [note and note[:13] for note in nested["note"]] == ["not estimable", "infinite coef", None]
    without = ncc.logistic(result.sets.filter(~pl.col("only_cases")), "x", strata="sex")
    assert nested["coef"][2] == pytest.approx(without.coef[0], rel=1e-7)


RISK = {"times": [9], "profiles": [{"x": 0}]}


@pytest.mark.parametrize(
    ("design", "sampling", "model", "message"),
    [
        ("cumulative", {"caliper": {"bmi": 1}}, {}, "caliper concerns the risk set"),
        ("person-time", {"ties": "pool"}, {}, "ties concerns the risk set"),
        ("person-time", {"controls": "all"}, {}, "cannot be listed"),
        ("person-time", {}, {"estimator": "conditional"}, "does not fit design.*'logistic'"),
        ("person-time", {}, {"penalty": "firth"}, "needs a conditional likelihood"),
        ("cumulative", {"subcohort": 0.1}, {}, 'subcohort belongs to design = "case-cohort"'),
        ("cumulative", {}, {"risk": RISK}, "risk needs the conditional fit of sets drawn from risk sets"),
        ("case-cohort", {"subcohort": None}, {}, "needs subcohort"),
        ("case-cohort", {"subcohort": 1.5}, {}, "not a subcohort"),
        ("case-cohort", {"subcohort": "score"}, {}, "not just 0/1"),
        ("case-cohort", {"subcohort": 1}, {}, "two people in the subcohort"),
        ("case-cohort", {"controls": 2}, {}, "controls has no use"),
        ("case-cohort", {"match": "sex"}, {"estimator": "prentice"}, "not sampled by the strata"),
        ("case-cohort", {}, {"estimator": "borgan-i"}, "there is no match"),
        ("case-cohort", {}, {"event": "z"}, "event needs risk-set sampling"),
        ("counter-matched", {"counter_match": None}, {}, "needs counter_match"),
        ("counter-matched", {"counter_match": "x"}, {}, "the limit is 100"),
        ("counter-matched", {"match": "smoking"}, {}, "also in match"),
        ("counter-matched", {"ties": "pool"}, {}, "has no weights"),
        ("counter-matched", {}, {"estimator": "weighted"}, "does not fit design"),
        (None, {}, {"estimator": "weighted", "interval": "profile"}, "needs a conditional likelihood"),
        (None, {"caliper": {"bmi": 1}}, {"risk": RISK}, "calipers give each case its own"),
        (None, {"ties": "pool"}, {"risk": RISK}, "tied cases included"),
    ],
)
def test_incompatible_settings_are_refused_with_the_reason(tmp_path, design, sampling, model, message):
    with pytest.raises(ncc.InputError, match=message):
        run_on(COHORT, tmp_path, sampling=DESIGNS.get(design, {}) | sampling, models={"m": {"formula": "x", **model}})


@pytest.mark.parametrize(
    ("sampling", "estimator"),
    [
        (DESIGNS["cumulative"], None),
        (DESIGNS["case-cohort"], "risk-ratio"),
        ({**DESIGNS["case-cohort"], "match": "used"}, None),
    ],
)
def test_an_analysis_fixed_at_entry_takes_only_exposures_at_entry(tmp_path, sampling, estimator):
    def run(at):
        keys = {
            "exposures": {"used": {"table": "rx", "at": at}},
            "models": {"m": {"formula": "used", "estimator": estimator}},
        }
        return run_with(COHORT, random_records(1, COHORT), tmp_path, None, sampling, **keys)

    assert not run("entry").estimates["coef"].has_nulls()
    with pytest.raises(ncc.InputError, match='at = "entry"'):
        run("index")


def test_open_ended_person_time_is_refused():
    with pytest.raises(ncc.InputError, match="needs all follow-up to end"):
        draw(
            pl.DataFrame({"id": [1, 2], "entry": 0, "exit": [1.0, float("inf")], "event": [1, 0]}),
            **DESIGNS["person-time"],
        )


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["keys"]["design"])
def test_pinned_sets(vector):
    frame = pl.read_csv(ROOT / "tests/reference/draw_cohort.csv", schema_overrides={"id": pl.String})
    sets = draw(frame, **vector["keys"])
    assert [" ".join(group["person_id"]) for group in sets.partition_by("set_id")] == vector["members"]
    assert sets["set_time"].to_list() == vector.get("set_time", sets["set_time"].to_list())
