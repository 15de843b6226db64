"""Test that a study run in shards, within a memory limit, gives the same results as without shards."""

import re
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import polars as pl
import pytest
from sharded import PEOPLE, RECORDS, assert_same_run, plain_study, registry_study
from support import nestedcc, random_cohort, stored, write_study

import nestedcc as ncc
from nestedcc.core.memory import Budget, as_bytes
from nestedcc.exposures.history import History
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.formats import columnar
from nestedcc.sharding import drawing, members, memory_plan
from nestedcc.sharding.partitioning import tables_to_partition
from nestedcc.study.schema import as_study

SPELLS = pl.concat(
    [
        PEOPLE,
        PEOPLE.head(2).with_columns(entry=pl.col("exit"), exit=pl.col("exit") + pl.duration(days=9), sex=pl.lit("F")),
    ]
)
NUMERIC = random_cohort(5, 900).with_columns(pl.col("entry", "exit", "birth") / 10 + 2000)


def one_row(column, value):
    return pl.when(pl.int_range(pl.len()) == 5).then(value).otherwise(column).alias(column)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"sampling": {"match": [], "ties": "pool"}, "compare": {"ties": "efron"}},
        {"sampling": {"caliper": {"birth": "10d"}, "ties": "exclude"}, "formula": "spline(x, 3) + z*smoking"},
        {"sampling": {"caliper": {"birth": "20d", "bmi": 2}}, "formula": "log(bmi) + factor(score) + cut(x, 0)"},
        {"people": SPELLS, "cohort": {"at_risk_on_entry": True, "time_scale": "follow-up"}},
        {"people": NUMERIC, "cohort": {"time_scale": "age"}, "compare": {"cohort": False}},
        {"people": PEOPLE.with_columns(one_row("id", pl.lit("007")).cast(pl.String), one_row("entry", None))},
        {
            "people": PEOPLE.with_columns(
                one_row("smoking", pl.lit("a pipe")), one_row("event", None), one_row("x", None)
            )
        },
        {"people": PEOPLE.with_columns(event=pl.col("event") & (pl.col("event").cum_sum() <= 2)), "formula": "x"},
    ],
    ids=["plain", "pooled", "caliper", "calipers", "spells", "numbers", "one text id", "rare values", "few cases"],
)
def test_shards_match_the_unsharded_run_of_a_cohort(tmp_path, in_shards, keys):
    study = plain_study(tmp_path, **keys)
    assert_same_run(in_shards(study), ncc.run(study))
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("sampling", [{}, {"match": ["use", "z"], "caliper": {"dose": 2}}])
def test_shards_match_the_unsharded_run_of_a_registry(tmp_path, in_shards, sampling):
    strangers = RECORDS.head(7).with_columns(pl.col("id") + 10**6)
    study = registry_study(tmp_path, pl.concat([RECORDS, strangers]), sampling=sampling)
    sharded = in_shards(study)
    assert_same_run(sharded, ncc.run(study))
    assert any("left out 7 rows of 3,607" in warning for warning in sharded.manifest["warnings"])


def test_text_files_joins_and_folders_of_parquet(tmp_path, in_shards, monkeypatch):
    monkeypatch.setattr(columnar, "_SECTION_ROWS", 300)
    study = registry_study(tmp_path)
    PEOPLE.drop("x").write_csv(tmp_path / "people.csv", separator=";", date_format="%d.%m.%Y", decimal_comma=True)
    RECORDS.write_parquet(tmp_path / "rx", partition_by="code", row_group_size=200)
    joined = stored(PEOPLE.select(pl.col("id").cast(pl.Float64), "x").slice(20), tmp_path, "x")
    study["cohort"] |= {"path": tmp_path / "people.csv", "join": [joined]}
    study["tables"]["rx"]["path"] = tmp_path / "rx"
    assert_same_run(in_shards(study), ncc.run(study))


def test_measurements_and_reserves(tmp_path, in_shards):
    lab = PEOPLE.select(person_id="id", crp=pl.when(pl.col("id") % 7 > 0).then("bmi")).slice(30)
    study = plain_study(
        tmp_path, formula="crp + smoking", sampling={"reserves": 2}, measurements=stored(lab, tmp_path, "lab")
    )
    sharded, whole = in_shards(study), ncc.run(study)
    assert_same_run(sharded, whole)
    assert sharded.pull_lists["pull_list_next"].equals(whole.pull_lists["pull_list_next"])


def test_more_shards_than_people(tmp_path, in_shards, monkeypatch):
    monkeypatch.setattr(memory_plan.MemoryPlan, "shard_count", lambda *_: 12)
    people = PEOPLE.filter(pl.col("entry") < pl.date(2000, 1, 9), pl.col("exit") > pl.date(2000, 1, 20)).head(16)
    study = plain_study(tmp_path, people, "x", sampling={"match": []})
    assert_same_run(in_shards(study), ncc.run(study))


def test_the_number_of_threads_does_not_change_the_estimates(tmp_path, in_shards):
    study = plain_study(tmp_path)
    assert in_shards(study, threads=1).estimates.equals(in_shards(study, threads=3).estimates)


def test_a_sharded_run_is_verified_with_and_without_a_limit(tmp_path, in_shards):
    study = write_study(tmp_path, PEOPLE, more='[models.m]\nformula = "x + smoking"')
    limit = ("--memory", "1000GB", "--scratch", tmp_path / "scratch")
    assert nestedcc("run", study, "--out", tmp_path / "run", *limit).exit_code == 0
    assert ncc.load(tmp_path / "run").manifest["engine"] == {"name": "local", "shards": 3}
    assert [nestedcc("verify", tmp_path / "run", *options).exit_code for options in ((), limit)] == [0, 0]


@pytest.mark.parametrize(
    ("owner", "name", "spoil", "check"),
    [
        (
            drawing,
            "_merge_draws",
            lambda draw: replace(draw, n_at_risk=draw.n_at_risk + 1),
            "wrong_n_at_risk",
        ),
        (drawing, "_merge_draws", lambda draw: replace(draw, members=draw.members[::-1]), "not_a_case"),
        (History, "at", lambda values: values[::-1], "wrong_exposure"),
    ],
)
def test_the_audit_in_shards_finds_a_fault(tmp_path, in_shards, monkeypatch, owner, name, spoil, check):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: spoil(right(*arguments)))
    audit = in_shards(registry_study(tmp_path) | {"models": {}}).audit
    assert check in [finding["check"] for finding in audit["findings"] if finding["severity"] == "error"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "x + smokin"}, "Did you mean 'smoking'"),
        ({"people": pl.concat([PEOPLE, PEOPLE.head(9)])}, "Two spells of id .* overlap.*within shard"),
        ({"people": PEOPLE.with_columns(event=False)}, "The cohort has no cases"),
        ({"people": PEOPLE.clear()}, "The cohort has no rows"),
        ({"people": PEOPLE.with_columns(one_row("id", None))}, "The id 'id' is missing"),
        ({"people": PEOPLE.with_columns(one_row("bmi", 0)), "formula": "log(bmi)"}, "needs values above zero"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, in_shards, keys, message):
    with pytest.raises(ncc.InputError, match=message):
        in_shards(plain_study(tmp_path, **keys), out=tmp_path / "run")
    assert not list(tmp_path.glob("scratch/*"))
    assert not (tmp_path / "run").exists()


def test_shards_that_would_read_a_column_differently_are_refused(tmp_path, in_shards):
    PEOPLE.with_columns(one_row("score", pl.lit("unknown"))).write_csv(tmp_path / "people.csv")
    with pytest.raises(ncc.InputError, match="'score' is read as Int64 in some shards and as String in others"):
        in_shards(plain_study(tmp_path, sampling={"match": ["score"]}, cohort={"path": tmp_path / "people.csv"}))


def test_a_limit_that_the_whole_study_fits_in_needs_no_shards(tmp_path):
    study = plain_study(tmp_path, sampling={"design": "cumulative"})
    assert "engine" not in ncc.run(study, memory="1000GB").manifest


def test_an_unsupported_feature_is_named(tmp_path, in_shards):
    with pytest.raises(ncc.InputError, match='since shards do not support design = "cumulative"'):
        in_shards(plain_study(tmp_path, sampling={"design": "cumulative"}))


def test_too_low_a_limit_is_refused_and_a_sufficient_one_suggested(tmp_path):
    study = write_study(tmp_path, PEOPLE)
    refusal = nestedcc("run", study, "--out", tmp_path / "run", "--memory", "100MB")
    assert (refusal.exit_code, "deal" in refusal.stderr, (tmp_path / "run").exists()) == (2, False, False)
    needed = re.search(r"Raise --memory to (\w+)", refusal.stderr)[1]
    assert nestedcc("run", study, "--out", tmp_path / "run", "--memory", needed).exit_code == 0


def test_sets_too_large_for_the_limit_are_refused_before_they_are_drawn(tmp_path):
    study = plain_study(tmp_path, random_cohort(1, 20_000), sampling={"controls": 5_000})
    with pytest.raises(ncc.InputError, match=r"GB of memory for the [\d,]+ members of its sets"):
        ncc.run(study, memory="1GB")


def test_a_model_too_wide_for_its_shards_is_run_again_in_more_shards(tmp_path, monkeypatch):
    study = plain_study(tmp_path, formula="spline(x, 6) + z")
    monkeypatch.setattr(memory_plan.MemoryPlan, "unsharded_budget", lambda *_: None)
    monkeypatch.setattr(memory_plan.MemoryPlan, "shard_budget", lambda *_: Budget(12_000, 12_000, 0))
    assert_same_run(ncc.run(study, memory="1000GB", scratch=tmp_path / "scratch"), ncc.run(study))
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("column", ["id", "smoking"])
def test_long_text_counts_towards_the_limit(tmp_path, column):
    long = PEOPLE.with_columns(pl.format("{}{}", pl.lit("x" * 10_000), column).alias(column))
    asked = []
    for people in (PEOPLE, long):
        with pytest.raises(ncc.InputError, match="Raise --memory") as refusal:
            ncc.run(plain_study(tmp_path, people), memory="100MB")
        asked.append(refusal.value.needed)
    assert asked[1] - asked[0] > 10_000 * len(PEOPLE)


def test_only_the_records_with_listed_codes_count_towards_the_limit(tmp_path):
    # The listed records come last, where a look at the first rows would miss them.
    unlisted = pl.concat([RECORDS.with_columns(code=pl.lit("Z9"))] * 200)
    asked = []
    for records in (
        pl.concat([unlisted, RECORDS]),
        pl.concat([unlisted, *[RECORDS] * 200]),
        pl.concat([RECORDS] * 400),
    ):
        exposures = {"use": {"table": "rx", "codes": "A*", "measure": "count"}}
        tables = {"rx": stored(records, tmp_path, "rx", date="date", code="code")}
        inputs = Inputs(
            as_study(plain_study(tmp_path, formula="use", tables=tables, exposures=exposures), None),
            fits_models=True,
            measured=True,
        )
        listed = inputs.table.registry.count_listed(["tables.rx"])
        assert listed == {"exposures.use": records["code"].str.starts_with("A").sum()}
        asked.append(memory_plan.plan_memory(inputs, tables_to_partition(inputs), listed).data_bytes)
    assert asked[0] < asked[1] < asked[2]


def test_firth_and_two_calipers(tmp_path, in_shards):
    models = {"m": {"formula": "use + dose + x", "penalty": "firth"}}
    study = registry_study(tmp_path, sampling={"caliper": {"birth": "20d", "bmi": 3}}) | {"models": models}
    assert_same_run(in_shards(study), ncc.run(study))


def test_tasks_run_serially_if_the_sets_leave_no_room_for_two_shards(tmp_path, in_shards, monkeypatch):
    monkeypatch.setattr(memory_plan.MemoryPlan, "has_room_for_two", lambda *_: False)
    look_up, threads = members._look_up, set()
    monkeypatch.setattr(members, "_look_up", lambda *given: threads.add(threading.get_ident()) or look_up(*given))
    assert_same_run(in_shards(study := plain_study(tmp_path), threads=4), ncc.run(study))
    assert len(threads) == 1


def test_memory_sizes_are_parsed():
    given = ["8GB", "1.5 gb", "8G", "500MB", "2GiB", 123]
    assert list(map(as_bytes, given)) == [8e9, 1.5e9, 8e9, 5e8, 2**31, 123]
    for wrong in ("8", "much", "0GB", -1, True, 2.5):
        with pytest.raises(ncc.InputError, match="such as 8GB"):
            as_bytes(wrong)


def test_an_unusable_scratch_folder_is_reported(tmp_path, in_shards):
    (tmp_path / "scratch").write_text("a file")
    with pytest.raises(ncc.InputError, match="name another with --scratch"):
        in_shards(plain_study(tmp_path))


STALLED = """
import time
from nestedcc.cli.main import program
from nestedcc.sharding import driver, memory_plan
memory_plan.MemoryPlan.unsharded_budget = lambda *_: None
driver.prepare = lambda *_: time.sleep(60)
program()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL"])
def test_a_killed_jobs_scratch_is_removed_at_once_or_by_the_next_run(tmp_path, in_shards, ending):
    study, scratch = write_study(tmp_path, PEOPLE), tmp_path / "scratch"
    options = ["--out", tmp_path / "run", "--memory", "9GB", "--scratch", scratch, "--quiet"]
    with subprocess.Popen([sys.executable, "-c", STALLED, "run", study, *options]) as job:
        while job.poll() is None and not list(scratch.glob("*/1")):
            time.sleep(0.02)
        in_shards(study)
        assert [folder.stat().st_mode & 0o077 for folder in scratch.iterdir()] == [0]
        job.send_signal(getattr(signal, ending))
    assert bool(list(scratch.iterdir())) == (ending == "SIGKILL")
    in_shards(study)
    assert not list(scratch.iterdir())


def test_the_warnings_of_shards_are_merged_with_the_whole_cohorts_counts(tmp_path, in_shards):
    late = pl.when(pl.col("id") % 40 == 0).then(pl.date(2030, 1, 1)).otherwise("birth")
    people = PEOPLE.with_columns(birth=late, smoking=pl.when(pl.col("z") == 1).then(pl.lit("NA")).otherwise("smoking"))
    people.write_csv(tmp_path / "people.csv")
    study = registry_study(tmp_path, dates={"first": {"table": "rx"}})
    study["cohort"]["path"], study["derived"]["ever"] = tmp_path / "people.csv", "first IS NOT NULL"
    study["models"]["m"]["formula"] += " + smoking"

    def warnings_of(result):
        diagnostics = result.manifest["diagnostics"]
        return {(one["code"], one["key"]): re.sub(r"id \d+", "", one["message"]) for one in diagnostics}

    merged = warnings_of(in_shards(study))
    assert merged == warnings_of(ncc.run(study))
    assert {"exit_before_birth", "short_look_back", "future_information"} < {code for code, _ in merged}
    assert f"NA in {people['z'].sum()} rows" in merged["missing_word_as_value", "cohort"]
