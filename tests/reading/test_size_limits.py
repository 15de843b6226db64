"""A small file that expands enormously is refused before it fills the memory."""

import bz2
import gzip
import lzma
import zipfile

import polars as pl
import pyarrow
import pytest
from saving import write_sheets
from support import random_cohort, read_file

import nestedcc as ncc
from nestedcc.reading.formats import compression, delimited

COMPRESS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
COMPRESS["zst"] = lambda raw: pyarrow.compress(raw, "zstd", asbytes=True)
TEXT = random_cohort(1, 3_000).write_csv().encode()


@pytest.fixture(autouse=True)
def _small_limit(monkeypatch):
    monkeypatch.setattr(compression, "ALWAYS_ALLOWED_BYTES", 10_000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1_000_000)


@pytest.mark.parametrize("ending", COMPRESS)
def test_compressed_text(tmp_path, ending):
    file = tmp_path / f"a.csv.{ending}"
    file.write_bytes(whole := COMPRESS[ending](TEXT))
    assert read_file(file).height == 3_000
    file.write_bytes(whole[:-40])
    with pytest.raises(ncc.InputError, match="cannot be read"):
        read_file(file)
    # The repetition begins only after some ordinary rows.
    file.write_bytes(whole + COMPRESS[ending](b"1,0,0,1,0,F,1,1,a,0,0\n" * 100_000) * 30)
    with pytest.raises(ncc.InputError, match=r"expands to more than .* decompress it"):
        read_file(file)


def test_an_r_file(tmp_path):
    (tmp_path / "a.rds").write_bytes(gzip.compress(bytes(3_000_000)))
    with pytest.raises(ncc.InputError, match="compress = FALSE"):
        read_file(tmp_path / "a.rds")


def test_a_workbook_with_a_huge_part_even_if_it_understates_the_size(tmp_path):
    write_sheets(file := tmp_path / "a.xlsx", {"data": [["id"], [1]]})
    assert read_file(file).equals(pl.DataFrame({"id": [1]}))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 5_000_000)
    with pytest.raises(ncc.InputError, match=r"expands to more than .* save the table as CSV"):
        read_file(file)
    file.write_bytes(file.read_bytes().replace((5_000_000).to_bytes(4, "little"), (50).to_bytes(4, "little")))
    with pytest.raises(ncc.InputError, match="damaged"):
        read_file(file)


def test_a_workbook_that_repeats_one_long_text(tmp_path):
    write_sheets(tmp_path / "a.xlsx", {"data": [["id"], *[["x" * 30_000]] * 100]})
    with pytest.raises(ncc.InputError, match="expands to more than"):
        read_file(tmp_path / "a.xlsx")


def test_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text("#\n" * 5_000_001)
    with pytest.raises(ncc.InputError, match="larger than 10 MB"):
        ncc.Study.read(tmp_path / "study.toml")
