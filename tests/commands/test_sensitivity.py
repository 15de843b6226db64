"""Each sensitivity analysis equals its study run alone, whatever it reuses, and the folder stays whole."""

import json
import re
from collections import Counter
from copy import deepcopy
from pathlib import Path

import docx
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import (
    DATA,
    DESIGNS,
    codes,
    nestedcc,
    random_cohort,
    random_records,
    report_of,
    rows_of,
    stored,
    write_study,
)

import nestedcc as ncc
from nestedcc.auditing.values import Values
from nestedcc.exposures.history import History
from nestedcc.reading.formats.file_tables import Files
from nestedcc.store import updates

PEOPLE = random_cohort(2, 500, dated=True).with_columns(other=pl.col("id") % 5 == 0)
RECORDS = random_records(2, PEOPLE)
# For each variant: its keys, and whether it has the sets of the main analysis.
VARIANTS = {
    "lag": ({"exposures": {"a": {"lag": 5}}}, True),
    "window": ({"exposures": {"b": {"window": 20}}}, True),
    "codes": ({"exposures": {"a": {"codes": ["A1"]}}}, True),
    "at entry": ({"exposures": {"b": {"at": "entry"}}}, True),
    "condition": ({"exposures": {"b": {"where": "supply > 3"}}}, True),
    "measure": ({"exposures": {"b": {"measure": "sum", "value": "dose"}}}, True),
    "derived": ({"derived": {"many": "a > 2"}}, True),
    "formula": ({"models": {"m": {"formula": "many + b + factor(z)"}}}, True),
    "where": ({"models": {"m": {"where": "x > -1"}}}, True),
    "weighted": ({"models": {"m": {"estimator": "weighted"}}}, True),
    "ties": ({"compare": {"ties": "efron"}}, True),
    "washout": ({"cohort": {"washout": 3}}, False),
    "matching": ({"sampling": {"match": ["sex", "b"]}}, False),
    "eligible": ({"sampling": {"eligible": "a < 3"}}, False),
    "outcome": ({"cohort": {"event": "other"}}, False),
    "column": ({"columns": {"w": "x * x"}}, True),
    "table": ({"tables": {"rx": {"where": "dose > 1"}}}, True),
    "exclusion": ({"exclude": [{"reason": "Earlier use", "table": "rx", "codes": ["B1"]}]}, False),
    "seed": ({"seed": 2}, False),
}


def study_in(folder, kind="parquet", **keys):
    for name, frame in (("people", PEOPLE), ("rx", RECORDS)):
        if kind == "csv":
            frame.write_csv(folder / f"{name}.csv", date_format="%d/%m/%Y")
        else:
            frame.write_parquet(folder / f"{name}.parquet")
    columns = {name: name for name in ("id", "entry", "exit", "event")}
    return {
        "seed": 1,
        "cohort": {"path": str(folder / f"people.{kind}"), **columns},
        "columns": {"w": "x + 1"},
        "tables": {"rx": {"path": str(folder / f"rx.{kind}"), "date": "date", "code": "code"}},
        "exposures": {
            "a": {"table": "rx", "codes": ["A*"], "measure": "count"},
            "b": {"table": "rx", "codes": ["B1", "C9"]},
        },
        "derived": {"many": "a > 1"},
        "sampling": {"controls": 3, "match": ["sex"]},
        "models": {"m": {"formula": "many + b + w", "exposure": "many"}, "plain": {"formula": "w"}},
    } | keys


def merged(keys, changes):
    """The keys with the changes made by hand."""
    if not (isinstance(keys, dict) and isinstance(changes, dict)):
        return deepcopy(changes)
    return {name: merged(keys.get(name), changes.get(name, keys.get(name))) for name in keys | changes}


def assert_same_run(found, alone):
    for name in ("sets", "estimates", "attrition", "tables", "table2", "tests", "scan"):
        if getattr(alone, name) is not None:
            assert_frame_equal(getattr(found, name), getattr(alone, name), rel_tol=1e-9, abs_tol=1e-12)
    assert found.audit == alone.audit
    for key in (
        "draw_sha256",
        "inputs",
        "tables",
        "reading",
        "attrition",
        "sampling",
        "windows_before_records",
        "computed",
    ):
        assert found.manifest.get(key) == alone.manifest.get(key), key


def files_of(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["parquet", pytest.param("csv", marks=pytest.mark.slow)])
def test_each_variant_equals_its_study_run_alone(tmp_path, kind):
    study = study_in(tmp_path, kind)
    result = ncc.run(study | {"sensitivity": {name: keys for name, (keys, _) in VARIANTS.items()}}, tmp_path / "run")
    assert_same_run(result, ncc.run(study))
    assert result.sensitivity["variant"].unique(maintain_order=True).to_list() == ["main", *VARIANTS]
    for name, (changes, has_same_sets) in VARIANTS.items():
        found, alone = ncc.load(tmp_path / "run/sensitivity" / name), ncc.run(merged(study, changes))
        assert_same_run(found, alone)
        assert sorted(found.manifest["warnings"]) == sorted(alone.manifest["warnings"]), name
        assert_frame_equal(result.sensitivity.filter(variant=name).drop("variant"), found.estimates)
        assert found.audit["ok"]
        assert result.manifest["sensitivity"][name]["same_sets"] == has_same_sets, name
    assert "variant_without_effect" not in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [*DESIGNS.values(), {"controls": 2, "match": "b", "eligible": "a < 4"}])
def test_variants_equal_their_studies_in_every_design(tmp_path, sampling):
    study = study_in(tmp_path, sampling=sampling)
    for exposure in study["exposures"].values() if sampling.get("design") == "cumulative" else ():
        exposure["at"] = "entry"
    variants = {name: VARIANTS[name][0] for name in ("lag", "window", "derived", "washout", "column")}
    ncc.run(study | {"sensitivity": variants}, tmp_path / "run", report=False)
    for name, changes in variants.items():
        assert_same_run(ncc.load(tmp_path / "run/sensitivity" / name), ncc.run(merged(study, changes)))


def test_tables_are_read_once_and_only_changed_exposures_are_computed_again(tmp_path, monkeypatch):
    calls = Counter()

    def count(owner, method, subject):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *given: calls.update([subject(*given)]) or original(*given))

    for method in ("parts", "batches"):
        count(Files, method, lambda files, *_: files.files[0].stem)
    count(History, "__init__", lambda _, name, *__: name)
    count(Values, "_exposure", lambda *given: f"audit of {given[-1]}")
    variants = {name: VARIANTS[name][0] for name in ("lag", "window", "codes", "derived", "washout")}
    ncc.run(study_in(tmp_path, compare={"cohort": False}, sensitivity=variants))
    assert calls == {"people": 1, "rx": 1, "a": 4, "b": 3, "audit of a": 4, "audit of b": 3}


def test_a_shared_pass_allows_for_codes_in_one_analysis_only_and_names_the_variant_at_fault(tmp_path):
    study = study_in(
        tmp_path, exposures={name: {"table": "rx", "where": f"code LIKE '{name.upper()}%'"} for name in "ab"}
    )
    changes = {"exposures": {"a": {"codes": ["A1"]}}}
    found = ncc.run(study | {"sensitivity": {"v": changes}}).sensitivity.filter(variant="v").drop("variant")
    assert_frame_equal(found, ncc.run(merged(study, changes)).estimates)
    study["exposures"]["b"] |= {"measure": "duration", "days": "supply + 0"}
    with pytest.raises(ncc.InputError, match=r"^sensitivity\.bad: exposures\.b\.days"):
        ncc.run(study | {"sensitivity": {"fine": {"seed": 2}, "bad": {"exposures": {"b": {"days": "supply - 50"}}}}})


def test_the_audit_of_a_variant_finds_a_wrong_value(tmp_path, monkeypatch):
    at = History.at
    monkeypatch.setattr(History, "at", lambda self, *given: at(self, *given) + (self._exposure.lag == 5))
    study = study_in(tmp_path, sensitivity={"lag": VARIANTS["lag"][0]})
    monkeypatch.setattr("nestedcc.study.schema.read_keys", lambda _: study)
    outcome = nestedcc("run", tmp_path / "study.toml", "--out", tmp_path / "run")
    result = ncc.load(tmp_path / "run")
    assert (outcome.exit_code, result.audit["ok"], "FAILED" in outcome.stdout) == (1, True, True)
    assert "The audit found errors in the sets of lag" in report_of(result)


@pytest.mark.slow
def test_keys_can_be_removed_and_the_outcome_can_take_another_form(tmp_path):
    study = study_in(tmp_path, sampling={"controls": 2, "match": "sex", "caliper": {"x": 1, "w": 2}})
    outcome = {"table": "rx", "codes": ["A2"], "first": "after-entry"}
    variants = {
        "one": {"remove": "sampling.caliper.x"},
        "none": {"sampling": {"caliper": {}, "match": []}},
        "wider": {"sampling": {"caliper": {"x": 3}}},
        "records": {"outcome": outcome},
        "design": {"remove": ["sampling", "models.m"], "sampling": {"design": "case-cohort", "subcohort": 0.5}},
    }
    ncc.run(study | {"sensitivity": variants}, tmp_path / "run")
    keys = {name: ncc.load(tmp_path / "run/sensitivity" / name).manifest["study"] for name in variants}
    assert [keys[name]["sampling"]["caliper"] for name in ("one", "none", "wider")] == [{"w": 2}, {}, {"x": 3, "w": 2}]
    assert ("event" in keys["records"]["cohort"], keys["records"]["outcome"]["codes"]) == (False, ["A2"])
    assert (list(keys["design"]["models"]), keys["design"]["sampling"]["match"]) == (["plain"], [])
    assert nestedcc("verify", tmp_path / "run").exit_code == 0


@pytest.mark.parametrize(
    ("variants", "words"),
    [
        ({"v": {"exposures": {"a": {"lagg": 5}}}}, "sensitivity.v: exposures.a.lagg is not a known key. Did you mean"),
        ({"v": {"exposures": {"aa": {"lag": 5}}}}, "The study has no exposures.aa"),
        ({"v": {"models": {"m": {"formula": "many + nothing"}}}}, "sensitivity.v: models.m names the column"),
        ({"v": {"remove": "exposures.a.window"}}, "does not set"),
        ({"v": {}}, "changes nothing"),
        ({"v": {"report": {"min_count": 3}}}, "applies to the whole study"),
        ({"v": {"sensitivity": {"w": {"seed": 2}}}}, "applies to the whole study"),
        ({"v": {"seed": 2}, "V": {"seed": 3}}, "only in upper and lower case"),
        *(({name: {"seed": 2}}, "cannot name a variant") for name in ("main", "../x", "a/b", "nul", "a.", "a:b")),
    ],
)
def test_a_faulty_variant_stops_the_run_before_any_table_is_read(tmp_path, monkeypatch, variants, words):
    monkeypatch.delattr(Files, "parts")
    with pytest.raises(ncc.InputError, match=re.escape(words)):
        ncc.run(study_in(tmp_path, sensitivity=variants), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_check_lists_the_problems_of_every_variant(tmp_path):
    more = """[models.m]\nformula = "x"\n[models.bad]\nformula = "nothing"
        [sensitivity.fine]\nsampling.controls = 1
        [sensitivity.follows]\nmodels.bad.level = 0.9
        [sensitivity.two]\nsampling.contrls = 2\nmodels.m.formula = "log(x)"
        [sensitivity.empty]\ncohort.start = 2100-01-01
    """
    outcome = nestedcc("check", write_study(tmp_path, PEOPLE, more=more))
    problems = re.findall(r"\n +\d\. (\S+)", outcome.stderr)
    assert (outcome.exit_code, problems) == (2, ["models.bad", *["sensitivity.two:"] * 2, "sensitivity.empty:"])


def test_a_variant_without_effect_and_the_warnings_of_a_variant_are_reported(tmp_path):
    variants = {"same": {"sampling": {"controls": 3}}, "long": {"exposures": {"a": {"window": "5y", "lag": 5}}}}
    result = ncc.run(study_in(tmp_path, sensitivity=variants))
    assert codes(result) == [*codes(ncc.run(study_in(tmp_path))), "variant_without_effect", "short_look_back"]
    assert result.manifest["warnings"][-1].startswith("In the sensitivity analysis long: exposures.a: the window")


def test_with_measurements_a_variant_must_not_need_other_people(tmp_path):
    PEOPLE.select("id", crp="x").write_parquet(tmp_path / "lab.parquet")
    more = '[measurements]\npath = "lab.parquet"\n[models.m]\nformula = "crp"\n[sensitivity.v]\n'
    for keys in (
        'models.m.where = "z > 0"',
        "sampling.controls = 2",
        'seed = 2\nremove = ["measurements", "models.m"]',
    ):
        assert ncc.run(write_study(tmp_path, PEOPLE, more=more + keys)).manifest["sensitivity"]["v"]["audit_ok"]
    for keys in ("seed = 2", "sampling.controls = 5", "cohort.washout = 3"):
        for command in (["check"], ["sample", "--out", tmp_path / "run"], ["run", "--out", tmp_path / "run"]):
            outcome = nestedcc(*command, write_study(tmp_path, PEOPLE, more=more + keys))
            assert (outcome.exit_code, "whom the main analysis did not draw" in outcome.stderr) == (2, True)


def test_matched_sets_and_scans_have_variants_too(tmp_path):
    models = {"m": {"formula": "est + gall"}, "s": {"formula": "each", "each": "dur*"}}
    study = {"matched": {"path": str(DATA / "bdendo.csv"), "set": "set", "case": "d"}, "models": models}
    changes = {"exclude": [{"reason": "Old", "where": "age > 75"}]}
    ncc.run(study | {"sensitivity": {"young": changes}}, tmp_path / "run", export="docx")
    assert_same_run(ncc.load(tmp_path / "run/sensitivity/young"), ncc.run(study | changes))
    assert nestedcc("verify", tmp_path / "run").exit_code == 0


@pytest.mark.slow
def test_variants_in_shards_equal_those_in_memory(tmp_path, monkeypatch):
    study = study_in(tmp_path, sensitivity={name: VARIANTS[name][0] for name in ("lag", "washout")})
    whole = ncc.run(study)
    monkeypatch.setattr("nestedcc.sharding.memory_plan.MemoryPlan.unsharded_budget", lambda *_: None)
    assert_frame_equal(ncc.run(study, memory="8GB").sensitivity, whole.sensitivity, rel_tol=1e-8)


def simple(folder, **variants):
    keys = "".join(f"[sensitivity.{name}]\n{text}\n" for name, text in variants.items())
    return write_study(folder, PEOPLE, more=f'[models.m]\nformula = "x"\n{keys}')


def test_verify_covers_the_inputs_and_the_outputs_of_each_variant(tmp_path):
    PEOPLE[:400].write_parquet(tmp_path / "fewer.parquet")
    folder = ncc.run(
        simple(tmp_path, v='cohort.path = "fewer.parquet"\ncohort.end = 2000-02-15'), tmp_path / "run"
    ).folder
    assert "passed by 1 sensitivity analysis" in nestedcc("verify", folder).stdout
    assert [nestedcc(command, folder / "sensitivity/v").exit_code for command in ("verify", "audit")] == [0, 0]
    PEOPLE[:399].write_parquet(tmp_path / "fewer.parquet")
    assert "analysis v: The input fewer.parquet has changed" in nestedcc("verify", folder).stdout
    (folder / "sensitivity/v/estimates.csv").write_text("edited")
    assert "The output sensitivity/v/estimates.csv has changed" in nestedcc("verify", folder).stdout


def test_a_removed_variant_loses_its_folder_but_no_file_of_the_user_is_lost(tmp_path):
    folder = ncc.run(simple(tmp_path, a="seed = 2", b="seed = 3", c="seed = 4"), tmp_path / "run").folder
    (folder / "sensitivity/b/notes.txt").write_text("mine")
    (folder / "sensitivity/c/estimates.csv").write_text("edited")
    with pytest.raises(ncc.InputError, match="has been changed"):
        ncc.run(simple(tmp_path), folder)
    ncc.run(simple(tmp_path), folder, force=True)
    left = {name: content for name, content in files_of(folder).items() if name.startswith("sensitivity")}
    assert left == {"sensitivity/b/notes.txt": b"mine", "sensitivity/c/estimates.edited.csv": b"edited"}
    assert not (folder / "sensitivity/a").exists()
    (folder / "sensitivity/b/estimates.csv").write_text("mine")
    with pytest.raises(ncc.InputError, match="was not written by nestedcc"):
        ncc.run(simple(tmp_path, b="seed = 3"), folder)


@pytest.mark.parametrize(("step", "is_committed"), [(1, False), (12, False), (30, True), (36, True), (42, True)])
def test_an_interrupted_run_leaves_the_old_results_or_the_new_ones(tmp_path, monkeypatch, step, is_committed):
    folder = ncc.run(simple(tmp_path, a="seed = 2", b="seed = 3"), tmp_path / "run", report=False).folder
    before, retry, steps = files_of(folder), updates._retry, iter(range(1000))

    def interrupted(*given):
        if next(steps) == step:
            raise KeyboardInterrupt
        return retry(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(updates, "_retry", interrupted)
        ncc.run(simple(tmp_path, a="seed = 5", c="seed = 4"), folder, report=False)
    is_new = ncc.load(folder / "sensitivity/a").manifest["seed"] == 5
    assert is_new or files_of(folder) == before
    assert is_new == is_committed
    assert sorted(path.name for path in (folder / "sensitivity").iterdir()) == ["a", "c" if is_new else "b"]
    assert nestedcc("verify", folder).exit_code == 0


def test_the_page_and_word_have_one_table_of_all_the_analyses(tmp_path):
    variants = {
        "lag": VARIANTS["lag"][0] | {"label": "<i>Lagged</i>"},
        "few": {"exclude": [{"reason": "Withdrew", "where": "id = 77"}]},
    }
    result = ncc.run(
        study_in(tmp_path, models={"m": {"formula": "many + w"}}, sensitivity=variants), tmp_path / "run", export="docx"
    )
    rows = [row for row in rows_of(report_of(result), "sensitivity") if len(row) == 5]
    assert [row[0] for row in rows] == ["Main analysis", "<i>Lagged</i>", "few"]
    for row, name in zip(rows, ("main", *variants), strict=True):
        own = ncc.load(result.folder if name == "main" else result.folder / "sensitivity" / name)
        ratio = "{:.2f} ({:.2f} to {:.2f})".format(*own.estimates["ratio", "lower", "upper"].row(0))
        exposed = own.sets.filter("many", pl.col("is_case").sum().over("set_id") < pl.len().over("set_id"))["is_case"]
        used = own.manifest["models"]["m"]["nested"]["counts"]
        cases = used["cases"]
        assert row[1:4] == [
            f"{exposed.sum()} of {cases}",
            f"{len(exposed) - exposed.sum()} of {used['rows'] - cases}",
            ratio,
        ]
    tables = [
        [[cell.text for cell in row.cells] for row in one.rows]
        for one in docx.Document(result.folder / "report.docx").tables
    ]
    assert rows in [table[2:] for table in tables]
    assert ("id = 77" in report_of(result), len(list(result.folder.glob("figure_*_forest.svg")))) == (False, 2)


def test_min_count_covers_the_differences_between_analyses(tmp_path):
    # Of 200 pairs, 40 have only the case exposed and 20 only the control.
    exposed = np.array([1, 0] * 40 + [0, 1] * 20 + [0, 0] * 140)
    sets = pl.DataFrame({"set": np.arange(400) // 2, "case": [1, 0] * 200, "x": exposed, "age": np.arange(400) % 7})

    def without(pairs):
        return {"exclude": [{"reason": "Left out", "where": f"set < {pairs}"}]}

    variants = {"two": without(2), "ten": without(10), "twelve": without(12), "few": without(37)}
    variants["renamed"] = without(1) | {"models": {"m": {"formula": "factor(x)"}}}
    variants["adjusted"] = {"models": {"m": {"formula": "x + age"}}}
    study = {"matched": stored(sets, tmp_path, "sets", set="set", case="case"), "models": {"m": {"formula": "x"}}}
    result = ncc.run(study | {"report": {"min_count": 5}, "sensitivity": variants}, tmp_path / "run")
    rows = {row[0]: row[1:] for row in rows_of(report_of(result), "sensitivity") if len(row) == 3}
    assert [name for name, cells in rows.items() if cells[0] == "hidden"] == ["two", "twelve", "few", "renamed"]
    assert (rows["Main analysis"][0][:4], rows["ten"][0][:4]) == ("2.00", "1.50")
    assert not list((result.folder / "sensitivity").rglob("*.html"))


def test_the_keys_are_stored_as_they_were_written(tmp_path):
    variants = {"v": {"cohort": {"path": Path("people.parquet")}, "label": "V"}}
    study = ncc.Study(**study_in(tmp_path, sensitivity=variants))
    stored_keys = json.loads(study.model_dump_json())["sensitivity"]
    assert stored_keys == {"v": {"label": "V", "remove": [], "cohort": {"path": "people.parquet"}}}
