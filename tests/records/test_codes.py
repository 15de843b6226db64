"""Codes in records and in code lists: what matches, and the warnings where a list may be wrong."""

import json
import zipfile
from datetime import date

import numpy as np
import polars as pl
import pytest
from saving import write_sheets
from sharded import PEOPLE, assert_same_run, plain_study
from support import diagnostics, nestedcc, run_on, stored

import nestedcc as ncc
from nestedcc.reading.options import FileOptions
from nestedcc.records.code_files import read_code_list
from nestedcc.records.code_shapes import _has_check_digit, is_rounded
from nestedcc.study.records import RecordTable

ATLAS = '"Concept Set ID","Name","Concept ID","Concept Code","Concept Name"'
STROKES = f'{ATLAS}\n"7","Stroke","443454","432504007","Infarct"\n"7","Stroke","381316","230690007","Stroke"\n'
TEN_CODES = [f"I{60 + k}" for k in range(10)]


def read_list(folder, name, column="event_code"):
    return read_code_list(name, folder, RecordTable(path="records.csv", date="date", code=column), FileOptions(), {})


def select(folder, cells, codes=None, table=None, **keys):
    """Run a study in which person k has one record, with the k-th cell. Return the people selected, and the run."""
    records = pl.DataFrame(cells if isinstance(cells, dict) else {"code": cells}).with_row_index("id")
    people = pl.DataFrame({"id": range(records.height), "exit": 1, "event": np.arange(records.height) == 0})
    tables = {
        "rx": stored(records.with_columns(date=0), folder, "rx", **{"date": "date", "code": "code", **(table or {})})
    }
    exposures = {"used": {"table": "rx", "codes": codes, "measure": "count", **keys}}
    result = run_on(people, folder, tables=tables, exposures=exposures)
    assert set(result.sets["used"]) <= {0, 1}
    return sorted(result.sets.filter(used=1)["person_id"]), result


def codes_of(result):
    return [one["code"] for one in result.manifest["diagnostics"]]


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["I10X|E119|I639", "I639", "E119|I10X", "I630|I639"], "|"),
        (["I10X I639", "I639", "E119 I10X", "I630 I639"], " "),
        (["||I10X ,E119||I639", "||I639", "||E119 ,I10X", "||I630 ,I639"], [",", "|"]),
        (["I10|NA|I639", "I639", "12|45", "I630|I639"], "|"),
        (["FNG05 I639", "I639", "A17.0+ G01*", "I630 I639"], " "),
        (["I10+I639", "I639", "E119+I10", "I630+I639"], "+"),
        (["['I10', 'I63.9']", "['I63.9', 'J45']", "['E11', 'I10']", "['I63.0', 'I63.9']"], ["'", ",", "[", "]"]),
    ],
)
def test_several_codes_in_a_cell_give_a_warning_whose_advice_finds_them_all(tmp_path, cells, separator):
    [warning] = diagnostics(select(tmp_path, cells, "I63*")[1], "several_codes_in_cell")
    assert f"code_separator = {json.dumps(separator)} " in warning
    people, result = select(tmp_path, cells, "I63*", {"code_separator": separator})
    assert (people, codes_of(result)) == ([0, 1, 3], [])


def test_names_and_single_codes_are_not_taken_for_lists(tmp_path):
    cells = [
        "Metformin 500 mg, tablets",
        "8140/3",
        "I63.9",
        "I63 9",
        "0002-8215-01",
        "C10AA05",
        "vitamin B12 1000",
        "C10A A01",
    ]
    assert "several_codes_in_cell" not in codes_of(select(tmp_path, cells, "C10*")[1])


def test_a_record_with_several_columns_or_a_list_of_codes_counts_once(tmp_path):
    cells = {"a": ["I639", "I10", None, "I630", "I10"], "b": [None, "I639", None, "I639", "E11"]}
    people, result = select(tmp_path, cells, "I63*", {"code": ["a", "B"]})
    assert people == [0, 1, 3]
    assert result.manifest["tables"]["tables.rx"]["selections"]["exposures.used"]["records"] == 3
    assert select(tmp_path, {"code": list(map(list, zip(*cells.values(), strict=True)))}, "I63*")[0] == [0, 1, 3]


def test_exceptions_apply_to_each_code_of_a_record(tmp_path):
    cells, table = ["I50.1", "I50.9", "I50.9|I50.0", "I10", None, "I50.9|I10"], {"code_separator": "|"}
    assert select(tmp_path, cells, "I50*", table, **{"except": "I509"})[0] == [0, 2]
    (tmp_path / "not.txt").write_text("I50*\n")
    assert select(tmp_path, cells, None, table, **{"except": tmp_path / "not.txt"})[0] == [3, 4, 5]


def test_every_kind_of_selection_has_exceptions_in_shards_and_in_a_stored_run(tmp_path, in_shards):
    random = np.random.default_rng(1)
    codes = {name: random.choice(["A1", "A2|B2", "B1", "B2", "C1", "C2"], 900) for name in "ab"}
    records = PEOPLE.select("id", date=pl.col("entry") + pl.duration(days=pl.col("score") * 5 - 3), **codes)
    (tmp_path / "not.csv").write_text("code\nA2\n")

    def study(**lists):
        return plain_study(
            tmp_path,
            formula="used + x",
            cohort={"event": None},
            tables={"rx": stored(records, tmp_path, "rx", date="date", code=["a", "b"], code_separator="|")},
            outcome={"table": "rx", **lists["b"]},
            exclude=[{"reason": "Other", "table": "rx", **lists["c"]}],
            exposures={"used": {"table": "rx", **lists["a"]}},
        )

    excepted = {"a": tmp_path / "not.csv", "b": "B2", "c": ["C2"]}
    keys = study(**{name: {"codes": f"{name}*", "except": codes} for name, codes in excepted.items()})
    assert_same_run(in_shards(keys), whole := ncc.run(keys, tmp_path / "run"))
    assert whole.sets.equals(ncc.run(study(**{name: {"codes": f"{name}1"} for name in "abc"})).sets)
    assert "not.csv" in [name[-7:] for name in whole.manifest["inputs"]]
    assert "(except those with the code B2)" in (tmp_path / "run/report.html").read_text("utf-8")
    assert nestedcc("verify", tmp_path / "run").exit_code == 0


@pytest.mark.parametrize(
    ("codes", "cells", "wrong"),
    [
        ("XE0Vj", ["XE0Vj", "XE0VJ", "XE0VJ"], 2),
        ("XE0VJ", ["XE0VJ", "XE0Vj"], 1),
        ("G60*", ["G60..00", "G6...00", "G601.00"], 1),
        ("G600.", ["G600.", "G6...00"], 1),
        ("bd3..", ["bd3..", "BD3.."], 1),
        ("B3121", ["B3121", "b3121", "G30.."], 1),
        ("16770", ["16770", "1677.0"], 1),
        ("250.1", ["250.1", "25.01"], 1),
        ("250*", ["250.1", "25.01"], 1),
    ],
)
def test_a_listed_code_that_takes_another_codes_records(tmp_path, codes, cells, wrong):
    people, result = select(tmp_path, cells, [codes])
    [warning] = diagnostics(result, "codes_collide")
    assert f"selects {wrong} record" in warning
    assert "exact_codes = true" in warning
    exact, result = select(tmp_path, cells, [codes], {"exact_codes": True})
    assert (len(people) - len(exact), codes_of(result)) == (wrong, [])


@pytest.mark.parametrize(
    ("codes", "cells"),
    [
        (["I63*", "I64"], ["I63.9", "i639", "I639", "I63", "i64"]),
        (["I63.9", "c10aa*"], ["I639", "i63.9", "C10AA05"]),
        (["2501", "E800.1"], ["250.1", "2501", "E8001"]),
        (["XE0Vj", "XE0VJ", "G6*"], ["XE0Vj", "XE0VJ", "G6...00", "G60..11"]),
        (["C10AA01", "T40.4X*"], ["C10AA01", "C10AA05", "T404X1A", "T40411A"]),
        (["G61..", "G62X*"], ["G61..", "G61X.", "G62X.", "G620."]),
        (["I63.9*"], ["I639a", "I63.9"]),
        (["410", "N02A"], ["410", "0410", "N02A", "N02AX"]),
    ],
)
def test_the_usual_spellings_of_one_code_give_no_warning(tmp_path, codes, cells):
    assert codes_of(select(tmp_path, cells, codes)[1]) == []


@pytest.mark.parametrize(
    ("code", "cells"),
    [
        ("I64", ["I64X", "I64-", "I64.X"]),
        ("I64X", ["I64"]),
        ("I63*", ["'I639'", '"I63.0"']),
        ("G01", ["G01+", "G01\u2020"]),
        ("G30..", ["G30..00", "G30..11"]),
        ("G3011", ["G301100"]),
        ("0389", [389, 389]),
    ],
)
def test_a_listed_code_that_misses_padded_records(tmp_path, code, cells):
    people, result = select(tmp_path, cells, [code])
    [warning] = diagnostics(result, "code_variant")
    assert (people, f"misses {len(cells)} record" in warning) == ([], True)
    people, result = select(tmp_path, cells, [code, *json.loads(warning[warning.index("[") : -1])])
    assert (len(people), diagnostics(result, "code_variant")) == (len(cells), [])


@pytest.mark.parametrize(
    ("code", "cells"),
    [
        ("3.9733E+16", ["39733011000001106"]),
        ("39733011000001100", ["39733011000001106"]),
        ("39733011000001106", [39733011000001106.0]),
        ("39733011000001106", ["3.9733E+16"]),
        ("40163924", pl.Series([40163924.0], dtype=pl.Float32)),
    ],
)
def test_codes_that_have_lost_digits(tmp_path, code, cells):
    assert "digits" in diagnostics(select(tmp_path, cells, [code])[1], "digits_lost")[0]


def test_a_long_code_that_ends_in_its_check_digit_is_intact():
    # Verhoeff's own example, and SNOMED CT's ids of stroke and of cerebral infarction.
    assert [_has_check_digit(code) for code in ("2363", "230690007", "432504007", "432504000")] == [
        True,
        True,
        True,
        False,
    ]
    assert sorted(is_rounded(f"39733011000001{k}0") for k in range(10)) == [False] + [True] * 9


def test_a_list_that_a_spreadsheet_has_rounded(tmp_path):
    write_sheets(tmp_path / "codes.xlsx", {"list": [["code"], [39733011000001106]]})
    assert diagnostics(select(tmp_path, ["39733011000001106"], tmp_path / "codes.xlsx")[1], "digits_lost")


def test_ids_that_have_lost_digits(tmp_path):
    people = pl.DataFrame({"id": [123456789012345000 + 1000 * k for k in range(20)], "exit": 1, "event": True})
    assert diagnostics(run_on(people, tmp_path), "digits_lost")
    join = [stored(pl.DataFrame({"id": ["1", "x", "1.23457E+17"], "y": 1}), tmp_path, "other")]
    assert diagnostics(run_on(people.with_columns(id=pl.int_range(20)), tmp_path, {"join": join}), "digits_lost")


def test_codes_without_records_give_one_warning_for_the_whole_study(tmp_path, in_shards):
    records = PEOPLE.select("id", date=pl.lit(date(1999, 1, 1)), code=pl.lit("A10"))
    tables = {name: stored(records, tmp_path, name, date="date", code="code") for name in ("dx", "rx")}
    exposures = {f"e{k}": {"table": "rx", "codes": ["A10", f"B{k}", f"C{k}"]} for k in range(12)}
    exclude = [{"reason": "Other", "table": "dx", "codes": "A1"}]
    study = plain_study(tmp_path, tables=tables, exposures=exposures, exclude=exclude)
    [warning] = diagnostics(ncc.run(study), "unused_code")
    assert warning.startswith(
        "No records were found for 25 listed codes, in exclude[1].codes ('A1'), exposures.e0.codes ('B0', "
    )
    assert 'write "A1*"' in warning
    assert diagnostics(in_shards(study), "unused_code") == [warning]


def test_codes_without_records_are_named_when_they_leave_no_cases(tmp_path, caplog):
    tables = {
        "rx": stored(PEOPLE.select("id", date="exit", code=pl.lit("I640")), tmp_path, "rx", date="date", code="code")
    }
    with pytest.raises(ncc.InputError, match="no cases"):
        ncc.run(plain_study(tmp_path, cohort={"event": None}, tables=tables, outcome={"table": "rx", "codes": "I64"}))
    assert 'write "I64*"' in caplog.text


def with_stray_quotes(separator):
    terms = {2: '"Old stroke', 8: 'Needle of 1/2"'}
    return "".join(f"{code}{separator}{terms.get(k, 'Other')}\n" for k, code in enumerate(TEN_CODES))


@pytest.mark.parametrize(
    ("text", "codes", "excluded"),
    [
        ("code\tterm\n" + with_stray_quotes("\t"), TEN_CODES, []),
        ('I60\t"Old" stroke\nI61\t"Never closed\nI62\tOther', TEN_CODES[:3], []),
        ('code,term\nI60,"Two lines,\nof text"\nI61,"Old, or ""new"""', TEN_CODES[:2], []),
        ("I60\nI61\n'I62'\n\u201cI63\u201d\n=\"0389\"", [*TEN_CODES[:4], "0389"], []),
        (STROKES, ["443454", "381316"], []),
        ("conceptId,isExcluded\n443454,FALSE\n381316,TRUE", ["443454"], ["381316"]),
        ("code,include\nI63*,1.0\nI636,0.0", ["I63*"], ["I636"]),
        ("vnr,name,atc_code\n1234,Tablets,C10AA01", ["vnr", "1234"], []),
        ("icd10,Concept ID\nI64,381316", ["I64"], []),
        ("sep=;\nterm;code\nStroke;I64", ["I64"], []),
        ('"medcode"\t"term"\n"1"\t569\t"Infarct"\n"2"\t241\t"Stroke"', ["569", "241"], []),
        ("medcode\n241.0\n1677.0", ["241", "1677"], []),
        ("250.0\n410.0", ["250.0", "410.0"], []),
        ("DESCENDANT_CONCEPT_ID\n443454", ["443454"], []),
        ("ANCESTOR_CONCEPT_ID,DESCENDANT_CONCEPT_ID\n381316,443454", ["443454"], []),
        ("dmd_type,dmd_id,dmd_name,bnf_code\nVMP,39733011000001106,Tablets,0212", ["39733011000001106"], []),
        ("CTV3ID,CTV3PreferredTermDesc,CTV3Source\nXE0Vj,Stroke,QOF", ["XE0Vj"], []),
        ("term,icd10_code\nStroke,I64", ["I64"], []),
        ("medcode,readcode,desc\n569,G64..12,Infarct", ["569"], []),
        ("id,name\n230690007,Stroke", ["230690007"], []),
        ("opioid\nsteroid", ["opioid", "steroid"], []),
        ("Stroke codes\nterm,code\nStroke,I64", ["I64"], []),
    ],
)
def test_the_codes_of_a_list(tmp_path, caplog, text, codes, excluded):
    (tmp_path / "codes.csv").write_text(text, encoding="utf-8")
    listed = read_list(tmp_path, "codes.csv")
    assert (listed.codes, listed.excluded, caplog.text) == (codes, excluded, "")


@pytest.mark.parametrize(
    ("text", "codes", "warning"),
    [
        (with_stray_quotes(","), TEN_CODES, "a quote is ignored"),
        ('I60,"Old, large\nI61\nI62,Needle of 1/2"', TEN_CODES[:3], "a quote is ignored"),
        ('I21,"Infarct. Excludes:\nI50, I51"\nI22,Other', ["I21", "I22"], "runs over what look like further rows"),
        ('aspirin,"Old\nwarfarin,Needle of 1/2"\nheparin,Other', ["aspirin", "heparin"], "runs over what look like"),
        ("code,term,is_included\nI50,Failure,+\nI509,Other,-", ["I50"], "instead of its definition"),
        ("code,exclude\nI60,FALSK\nI61,SAND", TEN_CODES[:2], "not clear whether the marks of 2 codes"),
        ("code,include\nI60,x\nI61,", TEN_CODES[:2], "not clear whether the marks of 1 code"),
        ("code,exclude\nI60,1\nI61,1", TEN_CODES[:2], "not clear whether the marks of 2 codes"),
    ],
)
def test_a_list_that_can_be_read_in_two_ways_gives_a_warning(tmp_path, caplog, text, codes, warning):
    (tmp_path / "codes.csv").write_text(text)
    assert read_list(tmp_path, "codes.csv").codes == codes
    assert warning in caplog.text


def test_athenas_search_results_give_concept_ids_or_codes(tmp_path):
    (tmp_path / "a.csv").write_text("Id\tCode\tName\tDomain\n381316\t230690007\tStroke\tCondition")
    codes = [read_list(tmp_path, "a.csv", name).codes for name in ("condition_concept_id", "snomed")]
    assert codes == [["381316"], ["230690007"]]


def test_the_exports_of_atlas(tmp_path):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        archive.writestr("includedConcepts.csv", STROKES)
    items = [
        {"concept": {"CONCEPT_ID": 443454}, "includeDescendants": True},
        {"concept": {"CONCEPT_ID": 5}, "isExcluded": True},
    ]
    (tmp_path / "set.json").write_text(json.dumps({"items": items}))
    (tmp_path / "two.csv").write_text(f'{STROKES}"8","Other","5","9","Other"')
    pl.read_csv(STROKES.encode()).write_parquet(tmp_path / "set.parquet")
    cells = [443454, 381316, 5, 7]
    for name, people, warnings in (
        ("set.zip", [0, 1], 0),
        ("set.parquet", [0, 1], 0),
        ("set.json", [0], 1),
        ("two.csv", [0, 1, 2], 1),
    ):
        selected, result = select(tmp_path, cells, tmp_path / name)
        assert (selected, codes_of(result)) == (people, ["concept_set"] * warnings)
    sources = {"condition_source_value": ["432504007", "443454"]}
    assert select(tmp_path, sources, tmp_path / "set.zip", {"code": "condition_source_value"})[0] == [0]
    assert diagnostics(select(tmp_path, ["432504007"], tmp_path / "set.zip")[1], "code_in_other_column")
