"""CSV and its kin, cut into cells of text. Every row must have the header's number of fields."""

import csv
from collections.abc import Iterator, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path

import polars as pl

from nestedcc.errors import InputError
from nestedcc.reading.values import check_distinct

_SEPARATORS = ",;\t|"
_BLOCK_BYTES = 1 << 24


class DelimitedFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_checked = False
        with path.open("rb") as file:
            raw = file.readline(_BLOCK_BYTES)
        try:
            line = raw.decode("utf-8-sig").rstrip("\r\n")
        except UnicodeDecodeError:
            raise self._not_utf8(1) from None
        if "\0" in line:
            raise self._not_utf8(1)
        if not line.strip():
            raise InputError(f"The first line of {path} is empty. It must hold the names of the columns.")
        if "\r" in line:
            raise InputError(f"{path} ends its lines with a bare carriage return. Save it as an ordinary CSV.")
        try:
            cuts = {separator: next(csv.reader([line], delimiter=separator)) for separator in _SEPARATORS}
        except csv.Error as error:
            raise InputError(f"The first line of {path} is no header: {error}. Save it as a CSV.") from None
        self.separator = max(cuts, key=lambda separator: len(cuts[separator]))
        # R's row names and a trailing separator leave a column without a name.
        self.names = [name.strip() or f"column_{k}" for k, name in enumerate(cuts[self.separator], 1)]
        self._separators_in_header = line.count(self.separator)
        check_distinct(self.names, path)

    def read(self, names: Sequence[str]) -> pl.DataFrame:
        """These columns as trimmed text, without blank rows."""
        return self._parse(self.path, names)

    def batches(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """The same, a block of lines at a time."""
        with self.path.open("rb") as file:
            header = file.readline()
            while block := file.read(_BLOCK_BYTES):
                lines = [header, block, file.readline()]
                # After an odd number of quotes, the end of a line is inside a field.
                quotes = block.count(b'"') + lines[-1].count(b'"')
                while quotes % 2 and (line := file.readline()):
                    lines.append(line)
                    quotes += line.count(b'"')
                yield self._parse(b"".join(lines), names)

    def _parse(self, source: Path | bytes, names: Sequence[str]) -> pl.DataFrame:
        try:
            # Asked for only some columns, polars passes over surplus fields and loses rows to stray quotes.
            cells = pl.read_csv(source, separator=self.separator, infer_schema=False, glob=False)
        except pl.exceptions.PolarsError as error:
            self._check_each_line()
            raise InputError(
                f"{self.path} cannot be read as CSV ({str(error).splitlines()[0]}). "
                'Look for a stray quote: a field that holds one goes in quotes, with it doubled ("5"" tall").'
            ) from None
        if cells.width != len(self.names):
            raise InputError(f"The header of {self.path} is ambiguous. Put it on one line, with plain names.")
        cells.columns = self.names
        # polars fills a short row with empty values, so an empty last field needs a second look.
        if cells[:, -1].has_nulls():
            if not self._separators_add_up(source, cells):
                self._check_each_line()
            cells = cells.filter(pl.any_horizontal(pl.all().str.contains(r"\S")))
        return pl.DataFrame([cells[name] for name in names]).select(pl.all().str.strip_chars().replace("", None))

    def _separators_add_up(self, source: Path | bytes, cells: pl.DataFrame) -> bool:
        with BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
            blocks = iter(partial(file.read, _BLOCK_BYTES), b"")
            found = sum(block.count(self.separator.encode()) for block in blocks)
        between = self._separators_in_header + cells.height * (cells.width - 1)
        quoted = cells.select(pl.all().str.count_matches(self.separator, literal=True).sum())
        return bool(found == between + sum(quoted.row(0)))

    def _check_each_line(self) -> None:
        """The slow way, which can name the line at fault."""
        if self._is_checked:
            return
        with self.path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            reader = csv.reader(file, delimiter=self.separator, strict=True)
            line = 1
            try:
                for fields in reader:
                    if any("\ufffd" in field for field in fields):
                        raise self._not_utf8(line)
                    if len(fields) != len(self.names) and any(map(str.strip, fields)):
                        raise InputError(
                            f"Line {line} of {self.path} has {len(fields)} fields, but the header has "
                            f"{len(self.names)}. Mend that line; a value with the separator in it needs quotes."
                        )
                    line = reader.line_num + 1
            except csv.Error as error:
                raise InputError(f"Line {line} of {self.path} is not CSV: {error}. Check its quotes.") from None
        self._is_checked = True

    def _not_utf8(self, line: int) -> InputError:
        return InputError(f"Line {line} of {self.path} is not UTF-8 text. Save the file as CSV in UTF-8.")
