"""Numbers, codes and missing values in text."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import draw, members, random_cohort, read_column, run_on, table

import nestedcc as ncc
from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use

NUMBER = Use.NUMBER


@pytest.mark.parametrize(
    ("values", "separator", "expected"),
    [
        (["1,234", "0,5", "7", "-1,5e-3", "\u22122,25"], ";", [1.234, 0.5, 7, -0.0015, -2.25]),
        (["1,234", "999.5"], ",", [1234, 999.5]),
        (["1,234", "950"], ",", [1234, 950]),
        (["1,234", "1,234,567"], "\t", [1234, 1234567]),
        (["1.234", "2.500,75"], ";", [1234, 2500.75]),
        (["1 234,5", "12"], ";", [1234.5, 12]),
        (["1'234.5", "12"], ";", [1234.5, 12]),
        (["1.234", "9"], ",", [1.234, 9]),
        (["1.234", "0.5"], ";", [1.234, 0.5]),
        (["25,1", "25.2"], ";", [25.1, 25.2]),
        (["1,5", "NA", "NULL", ".", ".a", "#N/A", "\\N"], ";", [1.5, *[None] * 6]),
    ],
)
def test_a_columns_values_decide_its_decimal_mark(tmp_path, caplog, values, separator, expected):
    assert read_column(tmp_path, values, NUMBER, separator) == expected
    assert not caplog.text


@pytest.mark.parametrize(
    ("values", "separator", "beside"),
    [
        (["1,234", "2,500"], ";", None),
        (["1,234", "2,500"], ",", None),
        (["1,234", "2,500"], ";", ["250.1", "401.9"]),
        (["1.234", "0,52", "1,3"], ";", None),
        (["1,234", "1500.5"], ",", None),
        (["1,234", "1.234"], "\t", None),
        (["1,234", "2,500"], "\t", ["250.1", "401.9"]),
    ],
)
def test_an_ambiguous_thousands_separator_is_an_error(tmp_path, values, separator, beside):
    with pytest.raises(ncc.InputError, match=r"data\.csv, 'x' holds '1.234'.*decimal = \",\" to \[cohort\]"):
        read_column(tmp_path, values, NUMBER, separator, beside)
    assert read_column(tmp_path, values, Use.NONE, separator, beside) == values
    assert read_column(tmp_path, values, NUMBER, separator, beside, decimal=values[0][1])[0] == 1.234


def test_the_decimal_key_or_other_columns_resolve_an_ambiguous_mark(tmp_path, caplog):
    assert read_column(tmp_path, ["1,234"], NUMBER, ";", decimal=".") == [1234]
    assert read_column(tmp_path, ["1.234"], NUMBER, ";", decimal=",") == [1234]
    assert read_column(tmp_path, ["1,234"], NUMBER, ";", ["0,5"]) == [1.234]
    assert read_column(tmp_path, ["1.234"], NUMBER, ";", ["0.5"]) == [1.234]
    assert not caplog.text
    assert read_column(tmp_path, ["1.234", "950"], NUMBER, ";", ["0,5", "1"]) == [1234, 950]
    assert read_column(tmp_path, ["1,234"], NUMBER, ",", ["0.5"]) == [1234]
    assert read_column(tmp_path, ["1.234", "950"], NUMBER, ",") == [1.234, 950]
    assert read_column(tmp_path, ["1.234"], NUMBER, ";") == [1.234]
    assert ["as the whole number" in message for message in caplog.messages] == [True, True, False, False]


@pytest.mark.parametrize("separator", ";\t")
def test_points_among_hundreds_are_ambiguous_despite_code_columns(tmp_path, separator):
    with pytest.raises(ncc.InputError, match=r"fraction 1\.250 or the whole number 1250"):
        read_column(tmp_path, ["950", "1.250"], Use.TIME, separator, ["250.1", "410.9"])


def test_special_missing_values_stay_levels_and_stay_for_sql_that_looks_for_them(tmp_path, caplog):
    assert read_column(tmp_path, ["1", ".r"], Use.TEXT) == read_column(tmp_path, ["1", ".r"], version=1) == ["1", ".r"]
    assert not caplog.text
    assert read_column(tmp_path, ["1", ".r"], Use.CODE) == ["1", ".r"]
    assert read_column(tmp_path, ["yes", "."], NUMBER) == ["yes", "."]
    assert ['x = ".r"' in caplog.messages[0], 'x = "."' in caplog.messages[1]] == [True, True]


@pytest.mark.parametrize(
    ("odd", "value", "message"), [(".r", None, "keep it as a level"), ("1,2", 1.2, "lists of codes")]
)
def test_a_term_of_few_values_that_may_have_been_meant_as_a_factor(tmp_path, caplog, odd, value, message):
    assert read_column(tmp_path, ["1", "2", odd], NUMBER | Use.TERM) == [1, 2, value]
    assert message in caplog.text


def test_ids_as_r_and_pandas_write_them_with_decimal_commas(tmp_path):
    assert read_column(tmp_path, ["1,1e+07", "17,0"], Use.ID, ";") == [11_000_000, 17]


def test_files_with_different_marks_are_reconciled_or_named(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n1,250.5\n")
    (tmp_path / "b.csv").write_text("id;x\n2;0,25\n")
    assert open_table(tmp_path).read(["x"], {"x": NUMBER})["x"].to_list() == [250.5, 0.25]
    (tmp_path / "b.csv").write_text("id;x\n2;1,250\n")
    with pytest.raises(ncc.InputError, match=r"b\.csv, 'x' holds '1,250'"):
        open_table(tmp_path).read(["x"], {"x": NUMBER})


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize(
    ("usual", "last", "expected"),
    [
        ("1", "0.4", [1, 0.4]),
        ("1", "NULL", [1, None]),
        ("1", "NA", [1, None]),
        ("7", "007", ["7", "007"]),
        ("250.1", "008.45", ["250.1", "008.45"]),
        ("0.5", "12345678901234567891", ["0.5", "12345678901234567891"]),
        ("1", "12345678901234567891", ["1", "12345678901234567891"]),
        ("120,5", "1.234", [120.5, 1234]),
        ("2010-01-31", "10-01-31", ["2010-01-31", "10-01-31"]),
        ("1", "E11", ["1", "E11"]),
    ],
)
def test_the_last_value_counts_as_much_as_the_first(tmp_path, separator, usual, last, expected):
    assert read_column(tmp_path, [usual] * 21_000 + [last], separator=separator)[-2:] == expected


def test_codes_that_differ_by_a_last_zero_stay_apart(tmp_path, caplog):
    (tmp_path / "data.csv").write_text("id,entry,exit,event,icd\n1,0,1,1,250.1\n2,0,2,0,250.10\n3,0,2,0,250.1\n")
    assert members(draw(tmp_path / "data.csv", controls=2, match="icd")) == {1: [3]}
    assert "kept apart, as codes (for example, '250.1' and '250.10')" in caplog.text
    assert read_column(tmp_path, ["250.1", "250.10"], NUMBER) == [250.1, 250.1]
    assert read_column(tmp_path, ["1", "1.0", "2"], Use.CODE) == [1, 1, 2]
    assert read_column(tmp_path, ["1.234.567", "1 234"], Use.CODE) == ["1.234.567", "1 234"]


def test_sql_that_converts_numbers_itself_gets_them_as_written(tmp_path):
    frame = random_cohort(1)
    frame.write_csv(tmp_path / "data.csv", separator=";", decimal_comma=True)
    columns = {"bmi": "replace(bmi, ',', '.')::DOUBLE"}
    actual = run_on(frame, tmp_path, {"path": tmp_path / "data.csv"}, formula="bmi + x", columns=columns)
    assert actual.estimates.equals(run_on(frame, tmp_path, formula="bmi + x").estimates)


def test_the_missing_key_applies_to_text_but_not_to_ids(tmp_path, caplog):
    (tmp_path / "data.csv").write_text("id,entry,exit,event,region\n1,0,1,1,NA\n2,0,2,0,NA\n9,0,3,1,x\n4,0,9.0,0,x\n")
    frame, cohort = table("id entry exit event \n 1 0 1 1"), {"path": tmp_path / "data.csv", "end": 5}
    assert members(run_on(frame, tmp_path, cohort, {"match": "region"}).sets) == {1: [2], 9: [4]}
    assert 'missing = { region = "NA" }' in caplog.text
    caplog.clear()
    result = run_on(frame, tmp_path, {**cohort, "missing": ["NA", 9]}, {"match": "region"})
    assert members(result.sets) == {9: [4]}
    assert not caplog.text


@pytest.mark.parametrize("values", [["M", "m"], ["North East", "North  East "]])
def test_matching_values_that_differ_by_case_or_spaces_are_warned_of(caplog, values):
    draw(pl.DataFrame({"id": [1, 2], "entry": 0, "exit": 1, "event": 1, "place": values}), controls=1, match="place")
    assert "'place' has values that differ only by case, spaces or stray marks" in caplog.text


@pytest.mark.parametrize(
    ("name", "values", "condition"),
    [
        ("status", [1, 2], '"status = 2"'),
        ("vital status", ["alive", "it's over"], r'''"\"vital status\" = 'it''s over'"'''),
    ],
)
def test_an_event_of_other_values_is_refused_with_the_condition_to_write(name, values, condition):
    frame = pl.DataFrame({"id": [1, 2], "entry": 0, "exit": [2, 1], name: values})
    with pytest.raises(ncc.InputError) as caught:
        draw(frame, controls=1, event=name)
    assert f"event = {condition}" in str(caught.value)
    assert members(draw(frame, controls=1, event=condition[1:-1].replace("\\", ""))) == {2: [1]}


@pytest.mark.parametrize(("last", "message"), [("Total", "is not a person"), ("1.23457E+17", "lost its last digits")])
def test_ids_damaged_by_a_spreadsheet_are_errors(tmp_path, last, message):
    (tmp_path / "data.csv").write_text(f"id,entry,exit,event\n1,0,1,1\n{last},0,1,1\n")
    with pytest.raises(ncc.InputError, match=message):
        draw(tmp_path / "data.csv", controls=1)


STYLES = [("", ".", ","), (",", ".", ","), ("", ",", ";"), (".", ",", ";"), (" ", ",", "\t")]


@settings(max_examples=100)
@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4), st.integers(0, 4), st.sampled_from(STYLES))
def test_numbers_round_trip_if_the_decimal_mark_is_given(tmp_path_factory, digits, decimals, style):
    between, mark, separator = style
    numbers = [number / 10**decimals for number in digits]
    values = [f"{number:,.{decimals}f}".translate({44: between, 46: mark}) for number in numbers]
    assert read_column(tmp_path_factory.getbasetemp(), values, NUMBER, separator, decimal=mark) == numbers
