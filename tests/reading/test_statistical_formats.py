"""Files of SAS, Stata, SPSS and Excel. The public ones have their answers from R and SAS."""

import gzip
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal
from saving import with_deleted_rows, write_sheets
from support import DATA, draw, read_file, shared

import nestedcc as ncc
from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use


@pytest.mark.parametrize(
    ("scale", "expected"),
    [({"time_scale": "follow-up"}, [-0.6475, 0.3022]), ({"time_scale": "age", "birth": "dob"}, [-0.6114, 0.3028])],
)
def test_statas_old_date_format(scale, expected):
    fit = ncc.cox(shared("diet.dta"), "hieng", entry="doe", exit="dox", event="chd", ties="efron", **scale)
    assert [fit.coef[0], fit.se[0]] == pytest.approx(expected, abs=5e-5)


def test_a_stata_registry_whose_values_have_labels():
    result = ncc.run(
        {
            "seed": 1,
            "cohort": {
                "path": shared("melanoma.dta"),
                "id": "id",
                "exit": "t",
                "event": "status = 1 AND surv_mm < 120",
            },
            "columns": {"t": "least(120, surv_mm)"},
            "exclude": [{"reason": "Not localised", "where": "stage <> 1"}],
            "sampling": {"controls": 2, "ties": "pool"},
            "models": {"m": {"formula": "sex + year8594 + factor(agegrp)"}},
            "compare": {"ties": "efron"},
        }
    )
    actual = result.estimates.filter(analysis="cohort", term="sex").select("coef", "se").row(0)
    assert actual == pytest.approx((-0.53061, 0.06545), abs=5e-6)
    assert (result.sets["is_case"].sum(), result.sets["set_id"].max()) == (960, 117)


def test_spells_from_spss():
    keys = {"id": "id", "entry": "start", "exit": "stop", "event": "event", "ties": "efron"}
    fit = ncc.cox(shared("heart.sav"), "age + year + surgery + transplant", **keys)
    assert fit.coef == pytest.approx([0.027167, -0.146346, -0.637210, -0.010251], abs=5e-7)


def test_sas_with_its_names_in_capitals():
    fit = ncc.cox(shared("whas500.sas7bdat"), "afb", exit="lenfol", event="fstat")
    # SAS stops iterating a little earlier than R does.
    assert [fit.coef[0], fit.se[0]] == pytest.approx([0.53899, 0.16544], abs=5e-5)
    assert fit.table()["term"].to_list() == ["afb"]


def test_a_csv_from_r():
    keys = {"entry": "agestart", "exit": "agestop", "event": "dead2"}
    fit = ncc.cox(shared("CVD_Accidents.csv"), "factor(smoking3gr) + bmi + sex", **keys)
    assert fit.table()["ratio"][:2].round(2).to_list() == [1.72, 3.25]


@pytest.mark.parametrize("ending", ["dta", "sas7bdat"])
def test_special_missing_values_are_null(ending):
    assert read_file(shared(f"missing_test.{ending}")).row(0) == (*[None] * 8, 1)


def test_sas_formats_of_dates():
    frame = read_file(DATA / "formats.sas7bdat")
    for name in ("DATE9", "DDMMYYS10", "E8601DA", "IS8601DA", "NLDATE", "EURDFDD"):
        assert frame[name].to_list() == [date(2010, 1, 31), date(9999, 12, 29), None]
    assert frame["DATETIME20"][0] == frame["NLDATM"][0] == datetime(2010, 1, 31, 10, 30)
    assert frame["BEST"].to_list() == frame["DAYCAT"].to_list() == [18293, 2936547, None]
    assert frame["code"].to_list() == ["007", "NA", None]


def test_a_truncated_sas_file_is_refused(tmp_path):
    (tmp_path / "cut.sas7bdat").write_bytes(shared("whas500.sas7bdat").read_bytes()[:-4096])
    with pytest.raises(ncc.InputError, match="lacks rows"):
        open_table(tmp_path / "cut.sas7bdat")


def test_statas_formats_and_labels(tmp_path):
    formats = {"day": "%dD_m_Y", "left": "%-td", "month": "%tm", "year": "%ty"}
    frame = pl.DataFrame({"day": [18293.0], "left": 18293.0, "month": 600.0, "year": 2010.0, "sex": 2, "id": " 007 "})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format=formats, variable_value_labels={"sex": {2: "F"}})
    assert read_file(tmp_path / "a.dta").row(0) == (date(2010, 1, 31), date(2010, 1, 31), 600, 2010, 2, "007")


@pytest.mark.parametrize(("version", "long"), [(114, []), (117, ["place"]), (118, []), (119, ["place"])])
def test_stata_text_keeps_every_letter(tmp_path, small_batches, version, long):
    frame = pl.DataFrame({"n": range(300), "place": ["Østfold", "Malmö", "Ø1"] * 100})
    frame.to_pandas().to_stata(tmp_path / "a.dta", version=version, write_index=False, convert_strl=long or None)
    assert read_file(tmp_path / "a.dta").equals(frame)
    assert pl.concat(rows for _, rows in open_table(tmp_path / "a.dta").batches(frame.columns, {})).equals(frame)


def test_times_of_more_than_a_day_and_an_unknown_number_of_rows(tmp_path):
    pyreadstat.write_sav(pl.DataFrame({"t": [90_000.0]}), tmp_path / "a.sav", variable_format={"t": "TIME8"})
    assert read_file(tmp_path / "a.sav").item() == timedelta(hours=25)
    raw = (tmp_path / "a.sav").read_bytes()
    (tmp_path / "a.sav").write_bytes(raw[:80] + b"\xff" * 4 + raw[84:])
    assert read_file(tmp_path / "a.sav").item() == timedelta(hours=25)


def test_values_that_spss_declares_missing_are_null(tmp_path):
    frame = pl.DataFrame({"weight": [70.5, 999, -3], "smoking": [1.0, 2, 9]})
    missing = {"weight": [999, {"lo": -9, "hi": -1}], "smoking": [9]}
    pyreadstat.write_sav(
        frame, tmp_path / "a.sav", missing_ranges=missing, variable_value_labels={"smoking": {1: "no"}}
    )
    assert read_file(tmp_path / "a.sav").rows() == [(70.5, 1), (None, 2), (None, None)]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_rows_keep_their_order_and_a_damaged_file_is_named(tmp_path, write):
    file = tmp_path / f"a.{write.__name__[-3:]}"
    write(pl.DataFrame({"n": pl.int_range(120_000, eager=True).cast(pl.Float64)}), file)
    assert read_file(file)["n"].to_list() == list(range(120_000))
    file.write_bytes(file.read_bytes()[:500_000])
    with pytest.raises(ncc.InputError, match=f"{file.name} cannot be read"):
        read_file(file)


def test_a_date_column_that_is_blank_for_a_thousand_rows(tmp_path):
    rows = [["id", "died"], *([k] for k in range(1_500)), [1_500, date(2010, 1, 31)]]
    write_sheets(tmp_path / "a.xlsx", {"data": rows})
    assert read_file(tmp_path / "a.xlsx")["died"].to_list() == [None] * 1_500 + [date(2010, 1, 31)]


def test_cells_keep_every_digit_and_every_zero(tmp_path):
    long = "12345678901234567891"
    rows = [["x", "id", "code", "mixed"], [1 / 3, "007", "250.10", 1.234], [1e-12, 7, 250.1, "0,5"], ["NA", long, 1, 3]]
    write_sheets(tmp_path / "a.xlsx", {"data": rows})
    actual = read_file(tmp_path / "a.xlsx", {"id": Use.ID, "code": Use.CODE, "mixed": Use.NUMBER})
    assert actual.rows() == [(1 / 3, "007", "250.10", 1.234), (1e-12, "7", "250.1", 0.5), (None, long, "1", 3)]


def test_text_that_looks_like_a_number_is_not_taken_for_one(tmp_path):
    write_sheets(tmp_path / "a.xlsx", {"data": [["x", "flag"], ["1.234", True], ["2.500,5", False], [0, None]]})
    assert read_file(tmp_path / "a.xlsx").rows() == [(1234, True), (2500.5, False), (0, None)]


def test_long_ids_that_excel_has_rounded_are_refused(tmp_path):
    write_sheets(tmp_path / "a.xlsx", {"data": [["id", "entry", "exit", "event"], [1234567890123456789, 0, 1, 1]]})
    with pytest.raises(ncc.InputError, match="lost its last digits"):
        draw(tmp_path / "a.xlsx", controls=1)


def test_a_failed_formula_is_not_an_empty_cell(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 1, ["a", "b"])
        sheet.write_formula(2, 1, "=NA()", None, "#N/A")
        sheet.write_formula(2, 2, "=#REF!", None, "#REF!")
    assert read_file(tmp_path / "a.xlsx").rows() == [(None, "#REF!")]


def test_formulas_without_results_and_merged_rows_are_warned_of(tmp_path, caplog):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "b"])
        sheet.write_formula(1, 0, "=1+1")
        sheet.merge_range("B2:B3", "F")
    read_file(tmp_path / "a.xlsx")
    assert "no spreadsheet has calculated" in caplog.text
    assert "merged over several rows (for example, B2:B3)" in caplog.text


def test_a_cell_in_the_far_corner_takes_no_memory(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        for name, last in (("notes", "x"), ("data", None)):
            sheet = book.add_worksheet(name)
            sheet.write_column(0, 0, ["id", 1])
            sheet.write("XFD1048576", last, book.add_format({"bold": True}))
    assert read_file(tmp_path / "a.xlsx").rows() == [(1,)]
    with pytest.raises(ncc.InputError, match="extends to cell XFD1048576"):
        read_file(tmp_path / "a.xlsx", sheet="notes")


def test_a_number_among_words_gains_no_zero(tmp_path):
    write_sheets(tmp_path / "a.xlsx", {"data": [["x"], [1.234], ["<0.5"]]})
    assert read_file(tmp_path / "a.xlsx")["x"].to_list() == ["1.234", "<0.5"]


def test_a_sheet_is_chosen_by_name_or_number(tmp_path):
    write_sheets(tmp_path / "a.xlsx", {"2019": [["id"], [1]], "Later": [["id"], [2]]})
    assert [read_file(tmp_path / "a.xlsx", sheet=sheet).item() for sheet in ("later", 2, 2019, "2019")] == [2, 2, 1, 1]
    with pytest.raises(ncc.InputError, match="several sheets that could be the table: 2019, Later"):
        read_file(tmp_path / "a.xlsx", expected=("id",))
    with pytest.raises(ncc.InputError, match="Did you mean 'Later'"):
        read_file(tmp_path / "a.xlsx", sheet="Latter")


@pytest.mark.parametrize("ending", ["xlsx", "xls", "dta", "sav", "sas7bdat", "xpt", "rds"])
@pytest.mark.parametrize("content", [b"", b"id,exit\n1,2\n" * 200])
def test_a_file_with_the_wrong_extension_is_an_error(tmp_path, ending, content):
    (tmp_path / f"a.{ending}").write_bytes(content)
    with pytest.raises(ncc.InputError, match=f"a.{ending}"):
        read_file(tmp_path / f"a.{ending}")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sheet": 1}, "sheet does not apply"), ({"missing": {"BETS": ("1",)}}, "missing names .* Did you mean 'BEST'")],
)
def test_a_key_that_does_not_apply_is_refused(options, message):
    with pytest.raises(ncc.InputError, match=message):
        read_file(DATA / "formats.sas7bdat", **options)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("all_rand_normal_with_deleted", 36),
        ("all_rand_normal_with_deleted2", 32),
        ("data_page_with_deleted", 997),
        ("comp_deleted", 3),
    ],
)
def test_sas_files_with_deleted_rows_equal_their_exports(small_batches, name, rows):
    file = shared(f"sas_deleted_rows/{name}.sas7bdat")
    actual, expected = read_file(file), pl.read_csv(file.with_suffix(".csv"))
    assert actual.height == sum(part.rows.height for part in open_table(file).batches(actual.columns, {})) == rows
    assert_frame_equal(actual, expected, check_dtypes=False)


def test_deleted_rows_are_left_out_and_dates_keep_their_formats(tmp_path):
    with_deleted_rows(DATA / "formats.sas7bdat", tmp_path / "a.sas7bdat", [0])
    assert read_file(tmp_path / "a.sas7bdat").rows() == read_file(DATA / "formats.sas7bdat").rows()[1:]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_off_or_holds_several_tables_is_refused(tmp_path, version):
    file, frame = tmp_path / "a.xpt", pl.DataFrame({"n": range(99), "place": "Malmö", "day": date(2010, 1, 31)})
    pyreadstat.write_xport(frame, file, file_format_version=version)
    assert read_file(file).equals(frame)
    raw = file.read_bytes()
    for content, message in (
        (raw[:-160], "ends too early"),
        (raw[:-3], "ends too early"),
        (raw + raw[240:], "library of 2 data sets"),
        (b"**COMPRESSED** " * 10, "PROC CPORT"),
    ):
        file.write_bytes(content)
        with pytest.raises(ncc.InputError, match=message):
            read_file(file)


@pytest.mark.parametrize("name", ["formats.rds", "formats.RData"])
def test_the_classes_of_r(name):
    frame = read_file(DATA / name, table="people" if name.endswith("RData") else None)
    assert frame.to_dict(as_series=False) == {
        "whole": [1, None, 3],
        "number": [1.5, None, None],
        "text": ["Malmö", None, "NA"],
        "factor": ["z", "ø", None],
        "flag": [True, None, False],
        "day": [date(9999, 12, 31), None, date(1600, 1, 1)],
        "moment": [datetime(2010, 1, 31, 0, 30, tzinfo=ZoneInfo("Europe/Oslo")), None, None],
        "length": [timedelta(7), None, timedelta(14)],
        "long": [12345678901234567, None, -1],
    }


def test_a_workspace_with_several_data_frames_needs_the_key_table(tmp_path):
    with pytest.raises(ncc.InputError, match=r"holds several tables.*: people, visits"):
        read_file(DATA / "formats.RData")
    assert read_file(DATA / "formats.RData", table="visits").rows() == [(1,), (2,)]
    (tmp_path / "cut.rds").write_bytes(gzip.decompress((DATA / "formats.rds").read_bytes())[:-50])
    with pytest.raises(ncc.InputError, match=r"cut\.rds cannot be read"):
        read_file(tmp_path / "cut.rds")


def test_a_data_frame_within_a_list_and_the_missing_values_of_spss_in_r():
    assert read_file(DATA / "nested.RData", table="people")["x"].to_list() == [1, 2, None, None]
    assert read_file(DATA / "nested.RData", table="subset$people")["x"].to_list() == [1]
