"""Studies, and a comparison, that the tests of both engines share."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import random_cohort, random_records, stored

PEOPLE = random_cohort(3, 900, span=60, dated=True)
RECORDS = random_records(3, PEOPLE, span=120)
FOLLOW_UP = {"id": "id", "entry": "entry", "exit": "exit", "birth": "birth"}


def plain_study(folder, people=PEOPLE, formula="x + z + smoking", cohort=None, sampling=None, **keys):
    return {
        "seed": 4,
        "cohort": stored(people, folder, "people", **FOLLOW_UP, event="event") | (cohort or {}),
        "sampling": {"controls": 3, "match": ["sex"], **(sampling or {})},
        "models": {"m": {"formula": formula}},
        **keys,
    }


def registry_study(folder, records=RECORDS, **keys):
    (folder / "codes.txt").write_text("A1\nA2\n")
    exposures = {
        "use": {"table": "rx", "codes": str(folder / "codes.txt"), "measure": "status", "days": "supply"},
        "dose": {"table": "rx", "measure": "sum", "value": "dose", "window": "2w", "where": "dose > 0.5"},
    }
    return plain_study(
        folder,
        formula="use + dose + high + x",
        cohort={"event": None, "time_scale": "age", "washout": 2},
        tables={"rx": stored(records, folder, "rx", date="date", code="code")},
        outcome={"table": "rx", "codes": "B1"},
        exclude=[{"reason": "Early use", "table": "rx", "codes": "A1", "where": "dose > 3.7"}],
        exposures=exposures,
        derived={"high": "dose > 3"},
        **keys,
    )


def timed_study(folder, time_scale):
    """A study with eligibility, a confirmed outcome, a look-up table, groups of codes and measures of time."""
    (folder / "groups.csv").write_text("code,group,weight,replaces\nA1,mild,1,\nA2,severe,2,mild\n")
    products = stored(
        pl.DataFrame({"code": ["A1", "A2"], "mg": [5, 20], "form": ["pill", "patch"]}), folder, "products", on="code"
    )
    drugs, groups = {"table": "rx", "codes": "A*"}, {"table": "rx", "codes": folder / "groups.csv"}
    return plain_study(
        folder,
        cohort={"event": None, "time_scale": time_scale},
        sampling={"eligible": "index_age >= 0.05 AND coalesce(stopped, 0) < 40", "caliper": {"bmi": 4}},
        tables={
            "rx": stored(random_records(3, PEOPLE, 12, 120), folder, "rx", date="date", code="code", join=[products])
        },
        outcome={
            "table": "rx",
            "codes": "B1",
            "first": "after-entry",
            "confirm": {"within": 40},
            "columns": {"size": "dose"},
        },
        exposures={
            "covered": {**drugs, "measure": "duration", "days": "supply", "overlap": "carry"},
            "stopped": {**drugs, "measure": "since_stop", "days": "supply"},
            "total": {**drugs, "measure": "sum", "value": "dose * mg", "days": "supply", "window": 30},
            "form_used": {**drugs, "measure": "last", "value": "form"},
            "kinds": {**drugs, "measure": "distinct", "window": 20},
            "points": {**groups, "measure": "score", "window": 25},
            "had": {**groups, "split": "group"},
            "alive": {"date": "birth", "measure": "since_first", "unit": "w"},
        },
        derived={"high": "CASE WHEN total / (1 + covered) > 2 THEN 'high' ELSE 'low' END"},
        models={
            "bands": {"formula": "cut(covered, 5, 12) + cut(index_follow_up, 0.04) + all('had_*') + points"},
            "lines": {"formula": "total + form_used + kinds + high + alive:z"},
        },
    )


def paper_study(folder):
    """A study with Table 1, Table 2, cut points of a value that changes continuously, subgroups, subtypes and where."""
    keys = timed_study(folder, "age")
    models = {
        "dose": {
            "formula": "quantile(total, 2, zero=true) + sd(log(bmi)) + cut(stopped, 9, empty='never')",
            "exposure": "total",
            "subgroups": ["sex", "quantile(index_age, 2)"],
            "subtypes": "cut(size, 2)",
        },
        "some": {"formula": "smoking + sd(covered)", "exposure": "smoking", "where": "x > -1 AND kinds < 2"},
    }
    return keys | {"models": models, "report": {"table1": ["index_age", "size", "quantile(x, 3)"]}}


def assert_same_run(found, whole, same_examples=True):
    """The run without shards is itself held to R and to enumeration, in other tests."""
    assert found.manifest["engine"]["shards"] > 1
    assert_frame_equal(found.sets, whole.sets, check_exact=True)
    assert_frame_equal(found.attrition, whole.attrition)
    for name in (
        "estimates",
        "tables",
        *(name for name in ("table1", "table2", "tests") if getattr(whole, name) is not None),
    ):
        assert_frame_equal(getattr(found, name), getattr(whole, name), rel_tol=1e-9, abs_tol=1e-9)
    assert not whole.estimates.filter(pl.col("coef").is_not_null()).is_empty()
    for key in ("draw_sha256", "attrition", "sampling", "tables", "windows_before_records"):
        assert found.manifest[key] == whole.manifest[key], key
    for name, model in whole.manifest["models"].items():
        for kind in {"nested", "cohort"} & set(model):
            own = found.manifest["models"][name][kind]
            numbers = {key: value for key, value in model[kind].items() if isinstance(value, int | float)}
            assert {key: own[key] for key in numbers} == pytest.approx(numbers, rel=1e-9)
    assert found.audit["ok"], found.audit["findings"]
    left_out = {} if same_examples else {"examples": None}
    assert [one | left_out for one in found.audit["findings"]] == [one | left_out for one in whole.audit["findings"]]
    # The other traits are scaled within each shard.
    assert found.audit["fairness"][0] == whole.audit["fairness"][0]
