"""The cohort's pieces of follow-up, and their reuse by several models."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import assert_nested_is_cohort, in_spells, random_cohort, random_records, run_with

from nestedcc.analysis import cohort_rows

PEOPLE = random_cohort(5).with_columns(gappy=pl.when(pl.col("id") % 7 > 0).then("bmi"))
RECORDS = random_records(5, PEOPLE)
EXPOSURES = {
    "use": {"table": "rx", "codes": "A*", "measure": "status", "days": "supply"},
    "dose": {"table": "rx", "measure": "sum", "value": "dose", "window": 10},
    "ever": {"table": "rx", "codes": "B1"},
}
CALIPERS = {"bmi": 3, "birth": 15}
FORMULAS = {
    "first": "use + ever + x",
    "other_pieces": "dose + x",
    "same_pieces": "ever*x + use + smoking",
    "no_pieces": "x + smoking",
    "fewer_rows": "use + ever + gappy + smoking",
}


def run(folder, names, people=PEOPLE, **sampling):
    models = {name: {"formula": FORMULAS[name]} for name in names}
    return run_with(people, RECORDS, folder, sampling=sampling, exposures=EXPOSURES, models=models)


@pytest.mark.parametrize("caliper", [{}, CALIPERS])
def test_models_give_the_same_results_together_as_alone(tmp_path, caliper):
    together = run(tmp_path, FORMULAS, controls=3, caliper=caliper)
    alone = [run(tmp_path, [name], controls=3, caliper=caliper) for name in FORMULAS]
    for table in ("estimates", "tables"):
        assert_frame_equal(getattr(together, table), pl.concat(getattr(one, table) for one in alone), check_exact=True)
    assert list(together.manifest["models"]) == list(FORMULAS)


def test_models_on_the_same_exposures_arrange_the_rows_once(tmp_path, monkeypatch):
    arrange, calls = cohort_rows.arrange_rows, []
    monkeypatch.setattr(cohort_rows, "arrange_rows", lambda *arguments: calls.append(1) or arrange(*arguments))
    run(tmp_path, ["first", "other_pieces", "same_pieces"], controls=3)
    assert len(calls) == 2


@pytest.mark.parametrize("sampling", [{}, {"caliper": CALIPERS}, {"match": ["ever"], "caliper": {"dose": 3, "bmi": 4}}])
def test_spells_may_be_in_any_order_of_time(tmp_path, sampling, any_chunks):
    models = {"m": {"formula": "use + dose + x"}}
    whole, split = (
        run_with(people, RECORDS, tmp_path, sampling=sampling, exposures=EXPOSURES, models=models)
        for people in (PEOPLE, in_spells(PEOPLE))
    )
    assert_nested_is_cohort(split)
    assert_frame_equal(split.sets, whole.sets)
    assert_frame_equal(split.tables, whole.tables, rel_tol=1e-12)
