"""A design, an estimator, a measure or an output table is its declaration and its own file, and nothing else."""

import ast
import re
import subprocess
import sys
from pkgutil import resolve_name

import polars as pl
import pytest
from support import ROOT, random_cohort, random_records

import nestedcc as ncc
from nestedcc.analysis.analysis import Fitter
from nestedcc.exposures.history import History
from nestedcc.sampling.sampler import Sampler
from nestedcc.store.outputs import OUTPUTS
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS
from nestedcc.study.measures import MEASURES


def test_each_declaration_names_its_implementation():
    drawn = [design for design in DESIGNS.values() if design.has_cohort]
    assert all(isinstance(resolve_name(design.sampler), Sampler) for design in drawn)
    assert all(isinstance(resolve_name(estimator.fitter), Fitter) for estimator in ESTIMATORS.values())
    assert all(issubclass(resolve_name(measure.history), History) for measure in MEASURES.values())
    regressions = [one.regression for one in (*drawn, *ESTIMATORS.values()) if one.regression]
    functions = [one.fit for one in regressions] + [output.model_rows for output in OUTPUTS if output.model_rows]
    assert all(callable(resolve_name(function)) for function in functions)


def test_each_design_has_an_estimator_and_each_estimator_a_design():
    offered = {structure for design in DESIGNS.values() for structure in design.offers}
    assert offered == {estimator.needs for estimator in ESTIMATORS.values()}


def test_only_the_audits_sql_for_exposures_tests_for_one_by_name():
    names, offenders = {*DESIGNS, *ESTIMATORS, *MEASURES}, []
    audits_sql = [ROOT / "nestedcc/auditing" / name for name in ("measures.py", "values.py")]
    for file in (ROOT / "nestedcc").rglob("*.py"):
        # To tables, "conditional" is a method, and to init "status" is a column.
        if file.parent.name not in ("tables", "init") and file not in audits_sql:
            comparisons = [node for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.Compare)]
            for node in (node for comparison in comparisons for node in ast.walk(comparison)):
                if isinstance(node, ast.Constant) and node.value in names:
                    offenders.append(f"{file.name}:{node.lineno}")
    assert offenders == []


EXTENSIONS = """
from dataclasses import replace
import numpy as np, polars as pl
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS, Estimator
from nestedcc.study.measures import MEASURES, Measure

DESIGNS["first-seed"] = replace(DESIGNS["risk-set"], sampler="__main__:SAMPLER", in_shards=False)
ESTIMATORS["unmatched"] = Estimator(fitter="__main__:FITTER", needs="matched sets", methods="a toy method")
MEASURES["twice"] = Measure(history="__main__:Twice", methods="twice the number of records")

from nestedcc.store.outputs import OUTPUTS, model_table

OUTPUTS.append(model_table("terms.csv", "__main__:term_rows", lambda _: {"model": pl.String, "terms": pl.Int64}))

import nestedcc as ncc
from nestedcc.analysis.analysis import Fitter, listed_rows
from nestedcc.auditing.designs import POOLS, Pool
from nestedcc.cli.main import main
from nestedcc.exposures.measures.count import RecordCount
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.sampling.designs import risk_set

SAMPLER = replace(risk_set.SAMPLER, draws=lambda *given: risk_set.SAMPLER.draws(*given[:3], [1]))
FITTER = Fitter(listed_rows, lambda a: ncc.logistic(a.sample.frame.with_columns(is_case=a.sample.spells.is_case), "x"))

class Twice(RecordCount):
    def _values(self, *given):
        return 2 * super()._values(*given)

def term_rows(fitted):
    return [{"model": fitted.analysis.spec.name, "terms": len(fitted.fits["nested"].terms)}]

columns = {name: name for name in ("id", "entry", "exit", "event")}
study = {"seed": 1, "cohort": {"path": "people.parquet", **columns}, "sampling": {"controls": 2}}
result = ncc.run(study | {"models": {"m": {"formula": "x", "estimator": "unmatched"}}}, "run")
result.estimates.write_parquet("estimates.parquet")

study |= {"seed": 2, "sampling": {"design": "first-seed", "controls": 2}}
study |= {"tables": {"rx": {"path": "rx.parquet", "date": "date"}}}
study |= {"exposures": {name: {"table": "rx", "measure": name} for name in ("count", "twice")}}
Pipeline(InMemoryBackend(Inputs(ncc.Study(**study), False, False))).sets.write_parquet("new.parquet")
for keys in (study | {"exposures": {}}, study | {"sampling": {"controls": 2}}):
    try:
        ncc.run(keys)
    except KeyError as error:
        print("The audit does not know", error)
POOLS["first-seed"] = Pool.RISK_SET
assert ncc.run(study | {"exposures": {}}).audit["ok"]
main(["verify", "run", "--quiet"])
"""


def test_a_new_one_of_each_needs_no_other_edit(tmp_path):
    """In a process of its own, because the study file's schema is built once."""
    people = random_cohort(1)
    people.write_parquet(tmp_path / "people.parquet")
    random_records(1, people).write_parquet(tmp_path / "rx.parquet")
    done = subprocess.run([sys.executable, "-c", EXTENSIONS], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.findall("does not know '(.*)'", done.stdout) == ["first-seed", "twice"]

    sets, new = (pl.read_parquet(tmp_path / name) for name in ("run/sets.parquet", "new.parquet"))
    assert new["person_id"].equals(sets["person_id"])
    assert (new["twice"] == 2 * new["count"]).all()
    assert new["count"].sum() > 0
    slope = pl.read_parquet(tmp_path / "estimates.parquet")["coef"][0]
    assert slope == pytest.approx(ncc.logistic(sets, "x").coef[0])
    assert "a toy method" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "run/terms.csv").read_text() == "model,terms\nm,1\n"
    assert "7 outputs are unchanged" in done.stdout
