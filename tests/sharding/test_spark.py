"""Test the Spark engine on a real local Spark cluster, bound to loopback, with executors in separate processes."""

import os
import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from sharded import PEOPLE, RECORDS, assert_same_run, paper_study, plain_study, registry_study, timed_study
from support import ROOT, diagnostics, nestedcc, stored, write_study

import nestedcc as ncc
from nestedcc.sharding import driver

pyspark = pytest.importorskip("pyspark", reason="the spark extra is not installed")
# py4j leaves its sockets to the collector.
pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning:pyspark"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    # Workers write into Spark's home, which must not be the installed one.
    for path in Path(pyspark.__file__).parent.iterdir():
        (folder / path.name).symlink_to(path)
    variables = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1", "SPARK_HOME": str(folder)}
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.master.rest.enabled": "false",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (variables | {"PYSPARK_PYTHON": sys.executable}).items():
            patch.setenv(name, value)
        session = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
        yield session
        session.stop()


def test_the_plain_study_with_a_caliper(spark, tmp_path):
    study = plain_study(tmp_path, sampling={"caliper": {"birth": "10d"}}, formula="spline(x, 3) + z*smoking")
    result = ncc.run(study, tmp_path / "run", engine="spark")
    assert result.manifest["engine"]["name"] == "spark"
    assert_same_run(result, ncc.run(study))
    assert not spark.sparkContext._jsc.getPersistentRDDs()


def test_the_tables_of_a_paper(spark, tmp_path):
    study = paper_study(tmp_path)
    assert_same_run(ncc.run(study, engine="spark"), ncc.run(study))


def test_measures_of_time_eligibility_and_adopted_sets(spark, tmp_path):
    study = timed_study(tmp_path, "age")
    whole = ncc.run(study)
    assert_same_run(ncc.run(study, engine="spark"), whole)
    study["sampling"]["sets"] = stored(whole.sets, tmp_path, "sets", set="set_id", id="person_id", case="is_case")
    assert_same_run(ncc.run(study, engine="spark"), ncc.run(study))
    study["tables"]["rx"]["join"][0]["path"] = spark.range(3)
    with pytest.raises(ncc.InputError, match=r"join\[1\] is a Spark DataFrame, but it is read by the driver"):
        ncc.run(study, engine="spark")


def test_a_failed_task_is_retried_with_the_same_results(spark, tmp_path, monkeypatch):
    prepare, marks = driver.prepare, tmp_path / "marks"
    marks.mkdir()

    def failing_once(task_spec, k, blocks):
        attempt = pyspark.TaskContext.get().attemptNumber()
        (marks / f"{k} {attempt} {os.getpid()}").touch()
        if (k, attempt) == (1, 0):
            os._exit(1)
        return prepare(task_spec, k, blocks)

    # An executor cannot import this file.
    failing_once.__module__ = "__main__"
    monkeypatch.setattr(driver, "prepare", failing_once)
    study = registry_study(tmp_path)
    assert_same_run(ncc.run(study, engine="spark"), ncc.run(study))
    attempts = sorted(tuple(map(int, mark.name.split())) for mark in marks.iterdir())
    assert [entry[:2] for entry in attempts] == [(0, 0), (1, 0), (1, 1)]
    assert os.getpid() not in [entry[2] for entry in attempts]


def test_dataframes_can_replace_paths(spark, tmp_path):
    study = registry_study(tmp_path)
    whole = ncc.run(study)
    study["cohort"]["path"] = spark.read.parquet(str(study["cohort"]["path"])).repartition(3)
    study["tables"]["rx"]["path"] = spark.read.parquet(str(study["tables"]["rx"]["path"]))
    assert_same_run(ncc.run(study, tmp_path / "run", engine="spark"), whole)
    assert ncc.load(tmp_path / "run").manifest["study"]["cohort"]["path"] == "(a Spark DataFrame)"
    with pytest.raises(ncc.InputError, match=r'\[cohort\] is a Spark DataFrame. Add engine="spark"'):
        ncc.run(study)


def test_the_manuals_example(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PEOPLE.write_parquet("people.parquet")
    spark.read.parquet(str(tmp_path / "people.parquet")).createOrReplaceTempView("people")
    names = {"spark": spark}
    exec(re.search(r"```py\n(.*?)```", (ROOT / "docs/large-studies.md").read_text("utf-8"), re.S)[1], names)
    names["study"]["cohort"]["path"] = "people.parquet"
    assert_same_run(names["result"], ncc.run(names["study"]))
    refusal = nestedcc("verify", "runs/main")
    assert (refusal.exit_code, "made from a Spark DataFrame" in refusal.stderr) == (2, True)


def test_bad_input_in_a_task_comes_back_as_an_input_error(spark, tmp_path):
    with pytest.raises(ncc.InputError, match=r"^Two spells of id \d+ overlap"):
        ncc.run(plain_study(tmp_path, pl.concat([PEOPLE, PEOPLE.head(9)])), engine="spark")


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"sampling": {"controls": 2, "design": "person-time"}}, 'design = "person-time"'),
        ({"sampling": {"controls": "all"}}, 'controls = "all"'),
        ({"models": {"w": {"formula": "x", "estimator": "weighted"}}}, r'estimator = "weighted" \(models.w\)'),
    ],
)
def test_an_unsupported_feature_is_refused_by_name(tmp_path, keys, name):
    with pytest.raises(ncc.InputError, match=f"The engine spark does not support {name}"):
        ncc.run(plain_study(tmp_path) | keys, engine="spark")


def test_a_text_file_is_refused_by_name(tmp_path):
    study = registry_study(tmp_path)
    RECORDS.write_csv(tmp_path / "rx.csv")
    study["tables"]["rx"]["path"] = tmp_path / "rx.csv"
    with pytest.raises(ncc.InputError, match=r"tables\.rx is rx\.csv"):
        ncc.run(study, engine="spark")


def test_the_command_starts_its_own_spark_session(tmp_path):
    study = write_study(tmp_path, PEOPLE, more='[models.m]\nformula = "x + smoking"')
    plain = {name: value for name, value in os.environ.items() if "SPARK" not in name}
    command = [sys.executable, "-m", "nestedcc", "run", study, "--engine", "spark", "--out", "run"]
    subprocess.run(command, check=True, cwd=tmp_path, env=plain)
    assert_same_run(ncc.load(tmp_path / "run"), ncc.run(study))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cohort.parquet", "run", "study.toml"]


@pytest.mark.parametrize("zone", ["UTC", "Europe/Stockholm"])
def test_timestamps_that_spark_wrote_are_read_alike_on_spark_and_in_memory(spark, tmp_path, zone):
    is_open = ~pl.col("event") & (pl.col("id") % 3 == 0)
    people = PEOPLE.with_columns(exit=pl.when(is_open).then(date.max).otherwise("exit"))
    expected = ncc.run(study := plain_study(tmp_path, people, cohort={"end": date(2001, 1, 1)}))
    frame = spark.read.parquet(str(tmp_path / "people.parquet"))
    for name in ("entry", "exit"):
        frame = frame.withColumn(
            name,
            pyspark.sql.functions.expr(f"make_timestamp(year({name}), month({name}), day({name}), 0, 0, 0, '{zone}')"),
        )
    frame.write.parquet(str(path := tmp_path / "written"))
    study["cohort"]["path"] = path
    assert bool(diagnostics(ncc.run(study), "utc_time")) == (zone != "UTC")
    study["columns"] = {name: f"timezone('{zone}', timezone('UTC', {name}))::DATE" for name in ("entry", "exit")}
    assert_same_run(ncc.run(study, engine="spark"), whole := ncc.run(study))
    assert whole.sets.equals(expected.sets)
