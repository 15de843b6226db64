"""Exposures from the codes of records: distinct codes, scores, split lists, text values and look-up tables."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import (
    ROOT,
    assert_nested_is_cohort,
    codes,
    diagnostics,
    nestedcc,
    random_cohort,
    random_records,
    run_on,
    run_with,
    sampled,
    stored,
    table,
)

import nestedcc as ncc

RX = {"table": "rx"}
PEOPLE = random_cohort(5, 200, span=20)
RECORDS = random_records(5, PEOPLE, each=6, span=40)
RECORDS = RECORDS.with_columns(
    code=pl.format("{}.{}", "code", pl.col("supply") % 3), other=pl.when(pl.col("dose") > 3).then(pl.lit("C1|a1.0"))
)
SCORE = """code;Group;weight;replaces
A1*;mild;0,1;
A2.0;severe;0,2;mild
A2.1;severe;;
B*;other;-0,3;
B1.2;worst;5;mild, severe
C1;mild;;
"""
CHARLSON = {**RX, "codes": "nestedcc:charlson_icd10.csv"}


def score_of(found):
    mild, severe = any(code[:2] in ("A1", "C1") for code in found), bool({"A2.0", "A2.1"} & found)
    other, worst = any(code[0] == "B" for code in found), "B1.2" in found
    return ((mild and not severe and not worst) + 2 * (severe and not worst) - 3 * other + 50 * worst) / 10


@pytest.mark.parametrize(("window", "lag"), [(None, 0), (6, 2)])
def test_against_a_plain_loop(tmp_path, small_batches, window, lag):
    (tmp_path / "score.csv").write_text(SCORE)
    shared = {**RX, "window": window, "lag": lag}
    exposures = {
        "codes": {**shared, "measure": "distinct", "except": "B1.0"},
        "classes": {**shared, "measure": "distinct", "value": "left(code, 2)"},
        "doses": {**shared, "measure": "distinct", "value": "supply"},
        "points": {**shared, "measure": "score", "codes": tmp_path / "score.csv"},
        "latest": {**shared, "measure": "last", "value": "code"},
    }
    tables = {"rx": stored(RECORDS, tmp_path, "rx", date="date", code=["code", "other"], code_separator="|")}
    models = {"m": {"formula": "codes + classes + doses + points"}, "text": {"formula": "latest"}}
    result = run_on(PEOPLE, tmp_path, tables=tables, exposures=exposures, models=models)
    assert_nested_is_cohort(result)
    history = RECORDS.rows_by_key("id", named=True)
    for member in result.sets.rows(named=True):
        time = member["set_time"]
        own = [row for row in history[member["person_id"]] if time - (window or 99) <= row["date"] < time - lag]
        found = {code for row in own for code in (row["code"], *(["C1", "A1.0"] if row["other"] else []))}
        assert {name: member[name] for name in exposures} == {
            "codes": len(found - {"B1.0"}),
            "classes": len({row["code"][:2] for row in own}),
            "doses": len({row["supply"] for row in own}),
            "points": score_of(found),
            "latest": max((row["date"], row["code"]) for row in own)[1] if own else None,
        }


def charlson_of(folder, lists, **keys):
    """The exposures of people who each have the codes of one list, in order."""
    people = pl.DataFrame({"id": range(len(lists)), "entry": 0, "exit": 1}).with_columns(event=pl.col("id") == 0)
    records = people.select("id", date=0, code=pl.Series(lists)).explode("code")
    result = run_with(people, records, folder, exposures={"charlson": CHARLSON | keys})
    assert codes(result) == []
    return result.sets.sort("person_id")


def lines_of(name):
    return [line.split() for line in (ROOT / "tests/reference" / name).read_text().splitlines()]


def test_every_code_of_the_charlson_index_against_the_r_package_comorbidity(tmp_path):
    every = [f"{chr(letter)}{number:03}" for letter in range(ord("A"), ord("Z") + 1) for number in range(1000)]
    groups, lists = lines_of("charlson_groups.txt"), [[f"{code[:3]}.{code[3]}"] for code in every]
    points = {code: float(line[0]) for line in groups for code in line[1:]}
    assert charlson_of(tmp_path, lists, measure="score")["charlson"].to_list() == [
        points.get(code, 0) for code in every
    ]
    split = charlson_of(tmp_path, lists, split="group").select(pl.selectors.starts_with("charlson_"))
    assert [pl.Series(every).filter(column == 1).to_list() for column in split] == [line[1:] for line in groups]


def test_the_charlson_index_of_people_against_the_r_package_comorbidity(tmp_path):
    people = lines_of("charlson_people.txt")
    scores = charlson_of(tmp_path, [line[1:] for line in people], measure="score")["charlson"]
    assert scores.to_list() == [float(line[0]) for line in people]


def test_a_split_list_and_all_equal_exposures_written_one_by_one(tmp_path):
    (tmp_path / "list.csv").write_text("code,Kind,exclude\nA1*,one,\nA2*,two words,\nB1.1,one,\nA1.2,,yes\n")
    shared = {**RX, "window": 9, "measure": "count", "except": "A2.0"}
    block = {"h": {**shared, "codes": tmp_path / "list.csv", "split": "kind"}}
    result = run_with(
        PEOPLE, RECORDS, tmp_path, None, {"controls": 3}, "x + z:all('H_*')", exposures=block, out=tmp_path / "run"
    )
    separate = {"h_one": {**shared, "codes": ["A1.0", "A1.1", "B1.1"]}, "h_two words": {**shared, "codes": "A2*"}}
    assert nestedcc("verify", tmp_path / "run").exit_code == 0
    assert list(result.manifest["study"]["exposures"]) == ["h"]
    expected = run_with(
        PEOPLE, RECORDS, tmp_path, None, {"controls": 3}, "x + z:(h_one + `h_two words`)", exposures=separate
    )
    assert_frame_equal(result.sets, expected.sets)
    assert_frame_equal(result.estimates, expected.estimates)


def test_all_takes_columns_and_measurements_that_do_not_exist_yet(tmp_path):
    study = {
        "seed": 1,
        "cohort": stored(
            PEOPLE.rename({"x": "c_x", "z": "c_z"}),
            tmp_path,
            "people",
            id="id",
            entry="entry",
            exit="exit",
            event="event",
        ),
        "sampling": {"controls": 2},
        "measurements": {"path": tmp_path / "lab.parquet"},
        "models": {"m": {"formula": "all('c_*') + all('p*n')"}},
    }
    assert {"c_x", "c_z"} <= set(sampled(ncc.Study(**study)).sets.columns)
    stored(PEOPLE.select("id", protein="bmi", proteins="score"), tmp_path, "lab")
    assert ncc.run(study).estimates["term"].to_list() == ["c_x", "c_z", "protein"]


PRODUCTS = pl.DataFrame(
    {"product": ["007", "7", "12"], "atc": ["A1", "A2", "B1"], "substance": [1, 1, 2], "mg": [2.5, 10, 4]}
)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_look_up_tables_equal_a_join_made_beforehand(tmp_path, small_batches, in_shards, suffix):
    records = (
        random_records(5, PEOPLE, span=40)
        .join(PRODUCTS, left_on="code", right_on="atc")
        .with_columns(ddd=pl.col("substance") * 1.5)
    )
    exposures = {
        "ddds": {**RX, "codes": "A*", "measure": "sum", "value": "dose * mg / ddd", "days": "mg"},
        "strong": {**RX, "where": "mg > 3", "window": 5},
    }
    expected = run_with(PEOPLE, records, tmp_path, None, {"controls": 3}, "ddds + strong", exposures=exposures)
    getattr(records.select("id", "date", "dose", item="product"), f"write_{suffix}")(tmp_path / f"raw.{suffix}")
    pl.concat([PRODUCTS, PRODUCTS]).rename({"atc": "ATC"}).write_csv(
        tmp_path / "products.csv", separator=";", decimal_comma=True
    )
    join = [
        {"path": tmp_path / "products.csv", "on": {"item": "product"}},
        stored(pl.DataFrame({"substance": [1.0, 2.0], "ddd": [1.5, 3]}), tmp_path, "ddd", on="substance"),
    ]
    study = expected.manifest["study"] | {
        "tables": {"rx": {"path": tmp_path / f"raw.{suffix}", "date": "date", "code": "atc", "join": join}}
    }
    for result in (ncc.run(study), in_shards(study)):
        assert_frame_equal(result.sets, expected.sets)
        assert result.manifest["tables"]["tables.rx"]["join"] == [{"found": len(records), "not_found": 0}] * 2
        assert len(result.manifest["inputs"]) == 4


def with_look_up(folder, products, exposure, on="code"):
    tables = {
        "rx": stored(
            random_records(5, PEOPLE),
            folder,
            "rx",
            date="date",
            code="code",
            join=[stored(table(products), folder, "products", on=on)],
        )
    }
    return run_on(PEOPLE, folder, None, {"controls": 1}, tables=tables, exposures={"a": RX | exposure})


def test_records_that_a_look_up_table_lacks(tmp_path):
    products, lacking = "code mg \n A1 5 \n A2 10", len(random_records(5, PEOPLE).filter(code="B1"))
    assert codes(with_look_up(tmp_path, products, {"codes": "A*", "measure": "sum", "value": "mg"})) == []
    assert codes(with_look_up(tmp_path, products, {"measure": "sum", "value": "mg"})) == ["records_without_value"]
    (message,) = diagnostics(with_look_up(tmp_path, products, {"where": "mg > 1"}), "not_in_look_up")
    assert f"has no row for the code of {lacking} records" in message
    assert codes(with_look_up(tmp_path, "code mg \n 1 5", {"measure": "sum", "value": "coalesce(mg, 1)"})) == [
        "not_in_look_up"
    ]


def test_a_look_up_on_two_columns(tmp_path):
    result = with_look_up(
        tmp_path, "code supply mg \n A1 1 5 \n A1 2 7 \n A2 1 9", {"where": "mg = 7"}, ["code", "supply"]
    )
    selected = result.manifest["tables"]["tables.rx"]["selections"]["exposures.a"]["records"]
    assert selected == len(random_records(5, PEOPLE).filter(code="A1", supply=2))


@pytest.mark.parametrize(
    ("products", "on", "message"),
    [
        ("code mg \n A1 5 \n A1 6", "code", "several different rows for code = 'A1'"),
        ("item mg \n A1 5", "code", r"join\[1\].on names the column 'code'"),
        ("item mg \n A1 5", "item", r"join\[1\].on names the column 'item'"),
        ("code mg dose \n A1 5 1", "code", "'dose' is in more than one of tables.rx and its joined tables"),
    ],
)
def test_invalid_look_up_tables_are_refused(tmp_path, products, on, message):
    with pytest.raises(ncc.InputError, match=message):
        with_look_up(tmp_path, products, {"measure": "sum", "value": "mg * dose"}, on)


@pytest.mark.parametrize("others", [1, 1000])
def test_numbers_among_text_are_refused_in_one_batch_or_several(tmp_path, small_batches, others):
    records = pl.DataFrame({"id": PEOPLE["id"][0], "date": 1, "result": ["5"] * others + ["high"] * others})
    with pytest.raises(ncc.InputError, match="put a word before them"):
        run_with(PEOPLE, records, tmp_path, exposures={"a": {**RX, "measure": "last", "value": "result"}})
    result = run_with(PEOPLE, records, tmp_path, exposures={"a": {**RX, "measure": "last", "value": "'is ' || result"}})
    assert set(result.sets["a"]) == {None, "is high"}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("code,weight\nA1,1", {"measure": "score"}, "has no column 'group'"),
        ("code,group,weight\nA1,,1", {"measure": "score"}, "'A1' has no group"),
        ("code,group,weight\nA1,a,1\nA2,a,2", {"measure": "score"}, "'a' has several weights"),
        ("code,group,weight\nA1,a,", {"measure": "score"}, "'a' has no weight"),
        ("code,group,weight\nA1,a,one", {"measure": "score"}, "'one' is not a number"),
        ("code,group,weight,replaces\nA1,cancer,1,\nA2,b,1,cancre", {"measure": "score"}, "Did you mean 'cancer'"),
        ("code,group,weight,replaces\nA1,a,1,b\nA2,b,1,a", {"measure": "score"}, "neither would count"),
        ("", {"measure": "score", "codes": ["A1"]}, "needs a file of codes"),
        ("", {"codes": "nestedcc:charlson.csv"}, "nestedcc:charlson_icd10.csv"),
        ("code,group\nA1,a", {"split": "gruop"}, "Did you mean 'group'"),
        ("code,group\nA1,a\nA2,", {"split": "group"}, "'A2' has no group"),
        ("code,group\nA1,b", {"split": "group"}, "makes an exposure 'a_b', which exists already"),
        ("", {"split": "group", "measure": "score"}, "a score adds up the groups"),
        ("", {"split": "group", "codes": ["A1"]}, "split names a column of a file"),
    ],
)
def test_invalid_lists_are_refused(tmp_path, text, keys, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(ncc.InputError, match=message):
        run_with(PEOPLE, RECORDS, tmp_path, exposures={"a": {**RX, "codes": tmp_path / "list.csv", **keys}, "a_b": RX})


def test_a_pattern_that_matches_nothing_is_refused(tmp_path):
    with pytest.raises(ncc.InputError, match=r"models.m: In the formula .* nothing matches 'smok_\*'"):
        run_on(PEOPLE, tmp_path, formula="x + all('smok_*')")


def test_a_national_variant_of_the_codes_is_pointed_out(tmp_path):
    result = run_with(PEOPLE, RECORDS.with_columns(code=pl.lit("DJ449")), tmp_path, exposures={"a": CHARLSON})
    assert "The codes of rx look like 'DJ449'" in diagnostics(result, "unused_code")[0]
