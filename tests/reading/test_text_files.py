"""Splitting text into cells, checked against Python's csv module, and the limit on line length."""

import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import read_file

import nestedcc as ncc
from nestedcc.reading.formats import delimited, text_bytes
from nestedcc.reading.formats.delimited import DelimitedFile
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import open_table

NAMES = ["a", "b", "c"]
CELLS = st.text(st.sampled_from([*'x0.,;\t|" \nö€']), max_size=4)


def cells_of(folder, raw, names=NAMES, **options):
    (folder / "cells.csv").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
    file = DelimitedFile(folder / "cells.csv", FileOptions(expected=tuple(NAMES), **options))
    whole = file.read(names).rows()
    assert [row for batch in file.batches(names) for row in batch.rows()] == whole
    return whole


@given(
    st.lists(st.lists(CELLS, min_size=3, max_size=3), max_size=6),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from([NAMES, ["c", "a"], ["b"]]),
    st.sampled_from([5, 1000]),
)
def test_files_from_pythons_csv_module_round_trip(
    tmp_path_factory, rows, separator, end, quoting, encoding, names, block
):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows([NAMES, *rows])
    filled = [row for row in rows if any(map(str.strip, row))]
    expected = [tuple(row[NAMES.index(name)].strip() or None for name in names) for row in filled]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_BYTES", block)
        assert cells_of(tmp_path_factory.getbasetemp(), text.getvalue().encode(encoding), names) == expected


@given(st.lists(st.sampled_from([*(bytes([byte]) for byte in b'1,,,"\n\n\r \0\xe5\xc3'), b"NA"]), max_size=30))
def test_any_bytes_are_a_table_or_an_input_error(tmp_path_factory, pieces):
    file = tmp_path_factory.getbasetemp() / "any.csv"
    file.write_bytes(b"a,b,c\n" + b"".join(pieces))
    with suppress(ncc.InputError):
        assert open_table(file, NAMES).read(NAMES, {}).height <= pieces.count(b"\n") + pieces.count(b"\r") + 1


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ('1,5" x,3\n4,"Big" Joe,6\n7,8" y,9', [("1", '5" x', "3"), ("4", '"Big" Joe', "6"), ("7", '8" y', "9")]),
        ("1,2,3\r4,5,6\r\n7,8,9\n\x1a", [("1", "2", "3"), ("4", "5", "6"), ("7", "8", "9")]),
        ("1,x\ry,3\0\n", [("1", "x\ry", "3")]),
        ("1,2,3,\n4,5,6\n7,8,9,,\n", [("1", "2", "3"), ("4", "5", "6"), ("7", "8", "9")]),
        ('1,5" x,3\n4,"a\nb\nc",6', [("1", '5" x', "3"), ("4", "a\nb\nc", "6")]),
        ("x^,2,3\n\n", [("x^", "2", "3")]),
    ],
)
@pytest.mark.parametrize("block", [3, 1000])
def test_irregular_rows_are_read(tmp_path, monkeypatch, rows, expected, block):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", block)
    assert cells_of(tmp_path, f"a,b,c\n{rows}") == expected


def test_a_file_that_mixes_two_encodings(tmp_path):
    raw = "a,b,c\n1,2,Malmö\n".encode() + "1,2,Malmö\n".encode("cp1252")
    assert cells_of(tmp_path, raw) == [("1", "2", "Malmö")] * 2


@pytest.mark.parametrize(("place", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("Göteborg", "cp850")])
def test_another_code_page_is_warned_of_until_it_is_named(tmp_path, caplog, place, encoding):
    raw = f"a,b,c\n1,2,{place}\n".encode(encoding)
    assert cells_of(tmp_path, raw, encoding=encoding) == [("1", "2", place)]
    assert not caplog.text
    cells_of(tmp_path, raw)
    assert "read as Windows-1252" in caplog.text
    with pytest.raises(ncc.InputError, match=r"Line 2 of .* is not utf-8"):
        cells_of(tmp_path, raw, encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b,c\n1,",3\n4,",6\n', "runs over"),
        ("1,2,3\na,b,c\n4,5,6\n", "looks like data"),
        ("a;b;c\n7;1;2;3\n", "row names"),
    ],
)
def test_rows_that_may_be_lost_are_warned_of(tmp_path, caplog, text, message):
    assert len(cells_of(tmp_path, text)) == 1
    assert message in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        'Person,Times,Times\na,"b",c\n1,2,3\n',
        "Variables: id, a, b, c, and more\na;b;c\n1;2;3\n",
        '"a" "b" "c"\n"7" 1 2 3\n',
        "a,b,c,note,note\n1,2,3,4,5\n",
    ],
)
def test_the_header_is_detected(tmp_path, text):
    assert cells_of(tmp_path, text) == [("1", "2", "3")]


@pytest.mark.parametrize("start", ["", "a,b,c\n" + "1,2,3\n" * 50_000])
def test_a_line_beyond_the_limit_is_refused(tmp_path, monkeypatch, start):
    monkeypatch.setattr(text_bytes, "LONGEST_LINE", 100_000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 100_000)
    with pytest.raises(ncc.InputError, match="has a line of more than"):
        cells_of(tmp_path, f"{start}1,2,{'x' * 400_000}\n")


@pytest.mark.parametrize("last", ["SE", "NA"])
@pytest.mark.parametrize(("separator", "ending"), [(",", "\n"), ("\t", "\r\n"), (",", ",\n")])
def test_na_is_missing_where_r_wrote_it_without_quotes(tmp_path, caplog, separator, ending, last):
    lines = [
        '"","n","country","late"',
        '"1",1,"NO",NA',
        '"2",NA,NA,NA',
        *['"3",3,"DK",NA'] * 400,
        f'"4",4,"{last}","x"',
    ]
    (tmp_path / "a.csv").write_bytes("".join(line.replace(",", separator) + ending for line in lines).encode())
    frame = read_file(tmp_path / "a.csv").drop("column_1")
    assert frame.gather([0, 1, -1]).rows() == [(1, "NO", None), (None, None, None), (4, last, "x")]
    assert bool(caplog.text) == (last == "NA")


def test_na_stays_a_value_among_text_without_quotes_or_if_the_study_mentions_it(tmp_path):
    (tmp_path / "a.csv").write_text('"country","name"\nNO,"Oslo, x"\nNA,NA\n')
    assert read_file(tmp_path / "a.csv")["country"].to_list() == ["NO", "NA"]
    (tmp_path / "a.csv").write_text('"id","exit","event","smoking"\n1,1,1,"never"\n2,2,0,NA\n3,2,0,"former"\n')
    study = {"seed": 1, "sampling": {"controls": "all"}, "exclude": [{"reason": "Unknown", "where": "smoking = 'NA'"}]}
    cohort = {"path": tmp_path / "a.csv", "id": "id", "exit": "exit", "event": "event"}
    assert ncc.run(study | {"cohort": cohort}).sets["person_id"].to_list() == [1, 3]


@pytest.mark.parametrize("titles", [1, 9, 10, 11, 40])
def test_the_header_is_found_below_a_first_line_with_some_of_the_names(tmp_path, titles):
    assert cells_of(tmp_path, "a,b,note\n" * titles + '"a",B,c\n1,2,3\n', ["a", "c"]) == [("1", "3")]


@given(
    st.lists(st.dictionaries(st.integers(0, 199), CELLS, max_size=3), min_size=1, max_size=4),
    st.sets(st.integers(0, 199), min_size=1, max_size=3),
    st.sampled_from([",", "\t"]),
    st.sampled_from(["", "12", "12345.678"]),
)
def test_a_few_columns_of_a_wide_file_round_trip(tmp_path_factory, unusual, wanted, separator, usual):
    names = [*NAMES, *(f"m{k}" for k in range(3, 200))]
    rows = [[cells.get(k, usual) for k in range(200)] for cells in unusual]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([names, *rows])
    expected = [tuple(row[k].strip() or None for k in wanted) for row in rows if any(map(str.strip, row))]
    assert cells_of(tmp_path_factory.mktemp("wide"), text.getvalue(), [names[k] for k in wanted]) == expected


@pytest.mark.parametrize("fields", [100, 199, 201])
def test_the_fields_of_a_wide_row_are_counted_although_they_are_not_read(tmp_path, fields):
    lines = [[*NAMES, *(f"m{k}" for k in range(3, 200))], ["123"] * 200, ["123"] * fields, ["123"] * 200]
    with pytest.raises(ncc.InputError, match=f"Line 3 of .* has {fields} fields"):
        cells_of(tmp_path, "".join(",".join(line) + "\n" for line in lines), ["a"])
