"""Each fault that is added to correct sets gives its finding. `run_on` checks that correct sets give none."""

import json
import re
import shutil
from dataclasses import replace
from random import Random

import polars as pl
import pytest
from support import DATA, ROOT, nestedcc, random_cohort, random_records, run_on, run_with, write_study

import nestedcc as ncc
from nestedcc.auditing import evidence, listed_values, measures, members, risk_sets, values
from nestedcc.auditing.designs import POOLS
from nestedcc.cohort import follow_up
from nestedcc.exposures.history import History
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.study.designs import DESIGNS
from nestedcc.study.measures import MEASURES

# Cases only while people still enter, so that no set is short.
PEOPLE = random_cohort(1, 1500, span=300, dated=True).with_columns(pl.col("event") & (pl.col("exit") < pl.max("entry")))
STUDY = """
[tables.rx]
path = "rx.parquet"
date = "date"
[exposures.doses]
table = "rx"
measure = "count"
window = 100
[models.m]
formula = "doses + x"
"""


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    study = write_study(folder, PEOPLE, sampling='controls = 2\nmatch = "sex"\ncaliper = { bmi = 3 }', more=STUDY)
    random_records(1, PEOPLE, span=600).write_parquet(folder / "rx.parquet")
    return ncc.run(study, folder / "run")


def audited(*arguments, tmp_path):
    outcome = nestedcc("audit", *arguments, "--out", tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    assert outcome.exit_code == (0 if report["ok"] else 1)
    assert all(finding["message"] in outcome.stdout for finding in report["findings"])
    return report


def summary(report, severity=None):
    return {
        finding["check"]: finding["count"] for finding in report["findings"] if severity in (None, finding["severity"])
    }


def someone(sets, *, at_risk=True, same_sex=True, near=True):
    """Return a person who is not in set 40, and who is eligible for it except in the way that the arguments ask."""
    case = sets.filter(set_id=40).row(0, named=True)
    return PEOPLE.filter(
        pl.col("entry") < case["set_time"],
        (pl.col("exit") > case["set_time"])
        if at_risk
        else pl.col("exit") == pl.lit(case["set_time"]) - pl.duration(days=1),
        (pl.col("sex") == case["sex"]) == same_sex,
        ((pl.col("bmi") - case["bmi"]).abs() < 3.05) == near,
        ~pl.col("id").is_in(sets.filter(set_id=40)["person_id"].implode()),
    )["id"][0]


def put(sets, rank, **changes):
    here = (pl.col("set_id") == 40) & (pl.col("draw") == rank)
    return sets.with_columns(pl.when(here).then(value).otherwise(name).alias(name) for name, value in changes.items())


def with_further(sets, person):
    return pl.concat([sets, sets.filter(set_id=40, draw=1).with_columns(person_id=pl.lit(person, pl.Int64))])


MEMBERS = {
    "unknown_person": lambda sets: put(sets, 1, person_id=10**9),
    "not_at_risk": lambda sets: put(sets, 1, person_id=someone(sets, at_risk=False)),
    "mismatch": lambda sets: put(sets, 1, person_id=someone(sets, same_sex=False)),
    "outside_caliper": lambda sets: put(sets, 1, person_id=someone(sets, near=False)),
    "duplicate_member": lambda sets: put(sets, 2, person_id=sets.filter(set_id=40, draw=1)["person_id"][0]),
    "too_many_controls": lambda sets: with_further(sets, someone(sets)),
    "not_a_case": lambda sets: pl.concat(
        [
            sets,
            sets.filter(pl.col("person_id").is_in(PEOPLE.filter(event=False)["id"].implode()))[0].with_columns(
                set_id=pl.lit(9999, pl.Int64), is_case=1
            ),
        ]
    ),
    "case_without_set": lambda sets: sets.filter(pl.col("set_id") != 40),
    "short_set": lambda sets: sets.filter((pl.col("set_id") != 40) | (pl.col("draw") < 2)),
}


def test_good_sets_give_no_finding(good, tmp_path):
    assert (good.audit["ok"], good.audit["findings"]) == (True, [])
    assert audited(good.folder, tmp_path=tmp_path) == good.audit == json.loads((good.folder / "audit.json").read_text())


@pytest.mark.parametrize("check", MEMBERS)
def test_one_fault_in_another_tools_file(good, tmp_path, check):
    sets = MEMBERS[check](good.sets).sample(fraction=1, shuffle=True, seed=1)
    sets.select(group=pl.format("s{}", "set_id"), who="person_id", ill=pl.col("is_case") == 1).write_csv(
        tmp_path / "sets.csv"
    )
    columns = ("--set", "group", "--id", "who", "--case", "ill")
    report = audited(good.folder.parent / "study.toml", "--sets", tmp_path / "sets.csv", *columns, tmp_path=tmp_path)
    assert summary(report) == {check: 1} | ({"short_set": 1} if check == "not_a_case" else {})
    assert report["ok"] == (check in ("case_without_set", "short_set"))
    assert report["findings"][0]["examples"][0].get("set_id", "s40") in ("s40", "s9999")


@pytest.mark.parametrize(
    ("check", "changes"),
    [
        ("wrong_n_at_risk", {"n_at_risk": pl.col("n_at_risk") + 1}),
        ("wrong_exposure", {"doses": pl.col("doses") + 1}),
        ("wrong_exposure", {"doses": None}),
        ("wrong_exposure", {"x": pl.col("x") + 1e-6}),
        ("wrong_exposure", {"index_date": pl.col("index_date") + pl.duration(days=1)}),
        ("not_a_case", {"set_time": pl.col("set_time") + pl.duration(days=1)}),
        ("not_a_case", {"is_case": 0}),
    ],
)
def test_one_fault_in_a_runs_own_folder(good, tmp_path, check, changes):
    folder = shutil.copytree(good.folder, tmp_path / "copy")
    put(good.sets, 0, **changes).select(reversed(good.sets.columns)).write_parquet(folder / "sets.parquet")
    before = (folder / "audit.json").read_bytes()
    report = audited(folder, tmp_path=tmp_path)
    assert summary(report, "error").items() >= {check: 1}.items()
    assert set(summary(report, "error")) <= {check, "too_many_controls" if "is_case" in changes else check}
    assert (folder / "audit.json").read_bytes() == before


def test_an_expensive_check_uses_a_seeded_subset_and_reports_its_size(good, tmp_path, monkeypatch):
    for module, each in ((risk_sets, "_PAIRS_PER_SPELL"), (listed_values, "_PAIRS_PER_PERSON")):
        monkeypatch.setattr(module, "MIN_PAIR_BUDGET", 2_000 if module is risk_sets else 200)
        monkeypatch.setattr(module, each, 0)
    folder = shutil.copytree(good.folder, tmp_path / "copy")
    good.sets.with_columns(pl.col("n_at_risk", "doses") + 1).write_parquet(folder / "sets.parquet")
    report = audited(folder, tmp_path=tmp_path)
    sets, people = map(int, re.findall(r"a seeded random subset of (\d+)", " ".join(report["notes"])))
    assert summary(report) == {"wrong_n_at_risk": sets, "wrong_exposure": people}
    assert report == audited(folder, tmp_path=tmp_path)
    everything = {"wrong_n_at_risk": good.sets["set_id"].max(), "wrong_exposure": len(good.sets)}
    assert summary(audited(folder, "--full", tmp_path=tmp_path)) == everything != summary(report)


def one_too_many(draw_sets):
    return lambda *arguments: replace(draw := draw_sets(*arguments), n_at_risk=draw.n_at_risk + 1)


@pytest.mark.parametrize(
    ("owner", "name", "spoil", "check"),
    [
        (InMemoryBackend, "draw", one_too_many, "wrong_n_at_risk"),
        (follow_up, "_at_risk_on_entry", lambda right: lambda *arguments: ~right(*arguments), "wrong_n_at_risk"),
        (History, "at", lambda right: lambda self, person, time: right(self, person, time + 1), "wrong_exposure"),
    ],
)
def test_a_run_with_a_bug_in_the_engine_exits_with_1(good, tmp_path, monkeypatch, owner, name, spoil, check):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    outcome = nestedcc("run", good.folder.parent / "study.toml", "--out", tmp_path)
    assert outcome.exit_code == 1
    assert "Audit FAILED" in outcome.stdout
    assert check in summary(ncc.load(tmp_path).audit, "error")


def test_the_audit_has_rules_for_every_design_and_measure():
    assert set(POOLS) == {name for name, design in DESIGNS.items() if design.has_cohort}
    assert set(measures._MEASURES) == set(MEASURES)


def test_an_unknown_design_is_not_checked_by_the_rules_of_another():
    ids = pl.Series([1])
    sample = evidence.Sample(ids, ids, ids.to_numpy(), (ids == 1).to_numpy())
    with pytest.raises(KeyError, match="new-design"):
        members.listed_members(sample, "new-design")


def test_the_audit_shares_no_code_with_the_sampler():
    """import-linter guards the packages. Within core, the audit may not use the sampler's sorting and searching."""
    imports = " ".join(file.read_text(encoding="utf-8") for file in (ROOT / "nestedcc/auditing").glob("*.py"))
    assert set(re.findall(r"from nestedcc\.(\w+)", imports)) == {"auditing", "core", "reading", "study"}
    in_core = {"arrays", "compiled", "diagnostics", "errors", "reuse", "threads"}
    assert set(re.findall(r"from nestedcc\.core\.(\w+)", imports)) == in_core
    from_arrays = ", ".join(re.findall(r"from nestedcc.core.arrays import (.*)", imports))
    assert set(from_arrays.split(", ")) <= {"Flags", "Floats", "Integers"}


@pytest.mark.parametrize(
    ("cohort", "ties", "hints"),
    [
        ("at_risk_on_entry = true", "pool", set()),
        ("", "pool", {"at_risk_on_entry = true"}),
        ("at_risk_on_entry = true", "separate", {'ties = "pool"'}),
        ("", "separate", {'at_risk_on_entry = true and ties = "pool"'}),
    ],
)
def test_sets_from_ccwc(tmp_path, cohort, ties, hints):
    diet = pl.read_csv(DATA / "diet.csv", try_parse_dates=True)
    years = diet.select(
        "id", "job", event="chd", entry=pl.col("doe").to_physical() // 365, exit=pl.col("dox").to_physical() // 365
    )
    study = write_study(tmp_path, years, cohort, f'controls = 3\nmatch = "job"\nties = "{ties}"')
    report = audited(
        study, "--sets", DATA / "ccwc.csv", "--set", "Set", "--id", "id", "--case", "Fail", tmp_path=tmp_path
    )
    errors = [finding["message"] for finding in report["findings"] if finding["severity"] == "error"]
    assert {re.search("vanishes with (.*), which", message)[1] for message in errors} == hints


def test_ccwc_does_not_pool_times_that_differ_in_their_last_bit(tmp_path):
    people = pl.DataFrame({"id": [1, 2, 3], "entry": 0, "exit": [0.3, 0.1 + 0.2, 9], "event": [1, 1, 0]})
    pl.DataFrame({"set_id": [1, 1, 2, 2], "person_id": [1, 2, 2, 3], "is_case": [1, 0, 1, 0]}).write_csv(
        tmp_path / "sets.csv"
    )
    for frame, expected in ((people, {}), (people.with_columns(pl.col("exit").round(1)), {"not_at_risk": 1})):
        study = write_study(tmp_path, frame, sampling='controls = 1\nties = "pool"')
        assert summary(audited(study, "--sets", tmp_path / "sets.csv", tmp_path=tmp_path)) == expected


def test_reserves_listed_as_controls_are_too_many_controls(tmp_path):
    run = run_on(PEOPLE, tmp_path, sampling={"controls": 1, "reserves": 1}, out=tmp_path / "run")
    put(run.sets, 2, is_reserve=0).write_parquet(run.folder / "sets.parquet")
    assert summary(audited(run.folder, tmp_path=tmp_path)) == {"too_many_controls": 1}


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("name", ["index_date", "set_time", "draw", "is_reserve"])
def test_a_column_named_like_one_of_the_sets_is_no_fault(tmp_path, dated, name):
    people = random_cohort(1, 60, dated=dated)
    assert run_on(people.rename({"entry": name}), tmp_path, {"entry": name}).audit["ok"]
    assert run_on(people, tmp_path, derived={name: "x + 1"}).audit["ok"]


def test_tied_cases_as_controls_name_their_convention(tmp_path):
    people = random_cohort(2, span=8)
    run_on(people, tmp_path, sampling={"controls": 4}).sets.drop("n_at_risk").write_parquet(tmp_path / "sets.parquet")
    study = write_study(tmp_path, people, sampling='controls = 4\nties = "exclude"')
    (finding,) = audited(study, "--sets", tmp_path / "sets.parquet", tmp_path=tmp_path)["findings"]
    assert finding["check"] == "not_at_risk"
    assert 'vanishes with ties = "separate"' in finding["message"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_audit_and_the_sampler_agree_under_every_rule_at_once(tmp_path, monkeypatch, seed):
    random = Random(seed)
    monkeypatch.setattr(values, "_MAX_PAIRS_PER_ROW", 30 * (seed % 2))

    def one(*options):
        return random.choice(options)

    first = random_cohort(seed, 120, span=12)
    gap = pl.col("score") // 4 * 2
    later = first.with_columns(
        entry=pl.col("exit") + gap, exit=pl.col("exit") + gap + pl.col("score") + 1, event=pl.col("z") > 0
    )
    people = (
        pl.concat([first, later.filter(pl.col("x") > 0).with_columns(sex=pl.col("sex").reverse())])
        if one(True, False)
        else first
    )
    people = people.with_columns(pl.when(pl.col("bmi") > 21).then("sex"), nought=0.0 * pl.col("x"))
    records, unit = random_records(seed, first, each=2, span=25), one(1, 0.1)
    people = people.with_columns(pl.col("birth", "entry", "exit") * unit)
    records = records.with_columns(pl.col("date", "supply") * unit)
    cohort = {
        "time_scale": one("calendar", "age", "follow-up"),
        "birth": "birth",
        "at_risk_on_entry": one(False, True),
        "washout": one(None, 2 * unit),
        "start": one(None, 3 * unit),
        "end": one(None, 20 * unit),
    }
    rules = [
        {"reason": "a", "where": "bmi > 29 OR entry = exit"},
        {"reason": "b", "table": "rx", "codes": "B1", "window": one(None, 3 * unit), "on_entry": one(True, False)},
    ]
    measure = one(
        {},
        {"measure": "count"},
        {"measure": "sum", "value": "dose"},
        {"measure": "last", "value": "supply"},
        {"measure": "status", "days": "supply", "recent": unit},
    )
    exposure = {
        "table": "rx",
        "window": one(None, 9 * unit),
        "lag": one(0, unit),
        "at": one("index", "entry"),
        **measure,
    }
    ties = one("separate", "exclude", "pool")
    caliper = {} if ties == "pool" else one({}, {"bmi": 3}, {"score": 0, "birth": 6 * unit})
    sampling = {
        "controls": one(2, "all"),
        "match": one([], ["sex", "nought"], ["use"]),
        "caliper": caliper,
        "ties": ties,
    }
    keys = {"exclude": rules, "exposures": {"use": exposure}}
    if one(False, True):
        people, keys["outcome"] = people.drop("event"), {"table": "rx", "codes": "A1"}
    result = run_with(people, records, tmp_path, cohort, sampling, **keys)
    assert "case_without_set" not in summary(result.audit)


def test_wrong_arguments_to_the_command_give_errors(good, tmp_path):
    study, sets = good.folder.parent / "study.toml", good.folder / "sets.parquet"
    (tmp_path / "mine.json").write_text("{}")
    for arguments, message in [
        ((study,), "--sets"),
        ((tmp_path,), "Name the folder that a run wrote"),
        ((study, "--sets", sets, "--id", "persn_id"), "Did you mean 'person_id'"),
        ((study, "--sets", sets, "--case", "draw"), "1 for a case"),
        ((good.folder, "--out", tmp_path / "mine.json"), "not an audit's report"),
        ((good.folder, "--out", good.folder / "audit.json"), "belongs to the run"),
    ]:
        outcome = nestedcc("audit", *arguments)
        assert (outcome.exit_code, message in outcome.stderr) == (2, True), message


def test_the_findings_do_not_replace_a_file_that_holds_only_null(good, tmp_path):
    (tmp_path / "mine.json").write_text("null")
    assert nestedcc("audit", good.folder, "--out", tmp_path / "mine.json").exit_code == 2
    assert (tmp_path / "mine.json").read_text() == "null"
