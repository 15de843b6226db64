"""Read SAS, Stata and SPSS files. Labelled values stay as codes, and special missing values become null.

polars-readstat is fast and can stream, but it misreads some kinds of column, and every SAS file that has deleted rows.
pyreadstat reads those instead, and SAS transport files.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
from polars_readstat import ScanReadstat

from nestedcc.core.errors import InputError, first_line
from nestedcc.core.threads import thread_count
from nestedcc.reading.failures import check_row_count
from nestedcc.reading.formats.sas_transport import check_transport_header, count_transport_rows
from nestedcc.reading.formats.text_bytes import as_utf8_or_1252
from nestedcc.reading.options import FileOptions, warn_if_misread
from nestedcc.reading.sources import StoredLabel
from nestedcc.reading.values import BATCH_ROWS, rebatch

_DAY = 86_400
_SINCE_1960 = (date(1970, 1, 1) - date(1960, 1, 1)).days
_SINCE_1582 = (date(1970, 1, 1) - date(1582, 10, 14)).days
# The display formats of dates and timestamps, each with the number of stored units in a day.
_UNITS_PER_DAY = {
    r"(?i)DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[EB]8601(D[NTXZ]|LX)|IS8601D[NTZ]|NLDATM[A-Z]{0,4}"
    r"|[A-Z]{3}DFDT": _DAY,
    r"(?i)DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|([EB]|IS|ND)8601DA|NLDATE[A-Z]{0,4}|WEEK[UVW]|DAY|QTRR?"
    r"|[A-Z]{3}DF(D[DEN]|DWN|MN|MY|WDX|WKX)|(WEEK|WORD)DAT[EX]|WEEKDAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|YEAR|YYMON"
    r"|MINGUO|NENGO|HDATE|HEBDATE": 1,
    r"%-?t?d.*": 1,
    r"%-?t[cC].*": 1000 * _DAY,
}
_SAS_TIMES = r"(?i)TIME|TIMEAMPM|HHMM|HOUR|MMSS|([EB]|IS)8601(T[MZ]|LZ)|NLTIM(E|AP)"
_SPSS_DATETIMES = (20, 22, 23, 24, 28, 29, 30, 38, 39, 41)
_SPSS_TIMES = (21, 25, 40)
_STATA_IN_UTF8 = 118
_PYREADSTAT_READERS = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".dta": "read_dta"}
_PYREADSTAT_READERS |= dict.fromkeys([".sav", ".zsav"], "read_sav")


class StatisticalFile:
    """A SAS, Stata or SPSS data file."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._encoding, self._suffix = path, options.encoding, path.suffix.lower()
        self.lacks_encoding, self._is_streamed = self._suffix == ".xpt", False
        self._rows: int | None = None
        with self._reading():
            if self._suffix == ".xpt":
                check_transport_header(path)
                self._rows = count_transport_rows(path, sum(self._read_header().variable_storage_width.values()))
            elif self._suffix == ".sas7bdat":
                self._open_sas(options)
            else:
                self._open_stream()
        self.names = list(self._schema)
        self.labelled = [name for name, info in self._variables.items() if info.get("value_labels")]

    def stated_rows(self) -> int | None:
        return self._rows

    def labels(self) -> dict[str, StoredLabel]:
        """Read the labels. A SAS file has none for values, because they are in a separate catalogue."""
        try:
            with self._reading():
                header = self._pyreadstat(metadataonly=True)[1]
        except (InputError, UnicodeError):
            # A label in the wrong encoding must not stop a study.
            return {}

        def decoded(text: Any) -> Any:
            if not (self.lacks_encoding and isinstance(text, str)):
                return text
            raw = text.encode("latin-1")
            return raw.decode(self._encoding, "replace") if self._encoding else as_utf8_or_1252(raw)

        values = header.variable_value_labels
        return {
            name: StoredLabel(decoded(label), {key: decoded(text) for key, text in values.get(name, {}).items()})
            for name, label in header.column_names_to_labels.items()
        }

    def _open_stream(self) -> None:
        """Open the file with polars-readstat, and take the description of its columns from there."""
        self._reader = ScanReadstat(str(self._path.absolute()), threads=thread_count(), preserve_order=True)
        self._schema, metadata = dict(self._reader.schema), self._reader.metadata
        self._variables = {info["name"]: info for info in metadata.get("variables") or metadata["columns"]}
        self._version = metadata.get("version")
        self.lacks_encoding = self._suffix == ".dta" and metadata["version"] < _STATA_IN_UTF8
        # An SPSS file need not say how many rows it has.
        self._is_streamed = metadata["row_count"] > 0 or not self._suffix.endswith("sav")
        self._rows = metadata["row_count"] if self._is_streamed else None
        page_bytes = metadata.get("page_count", 0) * metadata.get("page_size", 0)
        if self._path.stat().st_size < metadata.get("header_length", 0) + page_bytes:
            raise InputError(
                f"{self._path} is shorter than its header says, and so lacks rows. Copy or export it again."
            )

    def _open_sas(self, options: FileOptions) -> None:
        """Open a SAS data set. Only pyreadstat's count of its rows leaves out the deleted ones."""
        try:
            self._open_stream()
        except RuntimeError:
            self._rows = self._read_header().number_rows
            return
        # Only the count is needed here, so text that is invalid in the file's encoding must not be an error.
        if self._pyreadstat(metadataonly=True, encoding="ISO-8859-1")[1].number_rows != self._rows:
            self._rows, self._is_streamed = self._read_header().number_rows, False
            warn_if_misread("misread.deleted_rows", options.version, self._path)

    def _read_header(self) -> Any:
        """Take the description of a SAS file's columns from pyreadstat, and return all of its metadata."""
        header = self._pyreadstat(metadataonly=True)[1]
        kinds = header.readstat_variable_types
        self._schema = {name: pl.String() if kind == "string" else pl.Float64() for name, kind in kinds.items()}
        self._variables = {name: {"format": header.original_variable_types.get(name)} for name in kinds}
        return header

    def _pyreadstat(self, **options: Any) -> tuple[Any, Any]:
        """Read the file with pyreadstat. Return a list of values for each column, and the metadata."""
        import pyreadstat

        read = getattr(pyreadstat, _PYREADSTAT_READERS[self._suffix])
        # Latin-1 preserves every byte, so the text can be decoded later.
        options = {"encoding": "ISO-8859-1" if self.lacks_encoding else None} | options
        values, metadata = read(str(self._path), disable_datetime_conversion=True, output_format="dict", **options)
        return values, metadata

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        with self._reading():
            fast_names, fallback = self._split_by_reader(names)
            columns = [*(self._reader.df.select(fast_names).collect() if fast_names else ()), *fallback]
            return pl.DataFrame([self._typed(column) for column in columns])

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        with self._reading():
            (fast_names, fallback), offset = self._split_by_reader(names), 0
            if not fast_names:
                yield from pl.DataFrame([self._typed(column) for column in fallback]).iter_slices(BATCH_ROWS)
                return
            parts = self._reader.df.select(fast_names).collect_batches(chunk_size=BATCH_ROWS, lazy=True)
            for part in rebatch(iter(parts), BATCH_ROWS):
                columns = [*part, *(column.slice(offset, part.height) for column in fallback)]
                yield pl.DataFrame([self._typed(column) for column in columns])
                offset += part.height

    def _split_by_reader(self, names: Sequence[str]) -> tuple[list[str], list[pl.Series]]:
        """Return the names that polars-readstat reads correctly, and the other columns, read whole by pyreadstat."""
        if not (misread := list(filter(self._is_misread, names))):
            return list(names), []
        values = self._pyreadstat(usecols=misread)[0]
        types = {name: pl.String if self._schema[name] == pl.String else pl.Float64 for name in misread}
        fallback = [pl.Series(name, list(values[name]), types[name], strict=False) for name in misread]
        # The two readers' columns can be put side by side only if both have every row.
        check_row_count(self._path, len(fallback[0]), self._rows)
        return [name for name in names if name not in misread], fallback

    def _is_misread(self, name: str) -> bool:
        """Check whether polars-readstat would read this column incorrectly."""
        dtype = self._schema[name]
        if not self._is_streamed:
            return True
        # In older Stata files, each accent drops one letter from the end. In format 119, long strings are lost.
        if dtype == pl.String:
            return self._suffix == ".dta" and self._version != _STATA_IN_UTF8
        # A time loses its whole days. A user-defined format such as DAYCAT, or Stata's months, is read as a date.
        return bool(dtype == pl.Time or (dtype in (pl.Date, pl.Datetime) and self._units_per_day(name) is None))

    def _units_per_day(self, name: str) -> int | None:
        """Return the number of stored units in a day if the column holds dates or timestamps, or else None."""
        if self._variables[name].get("format_type") in _SPSS_DATETIMES:
            return _DAY
        form = self._format(name)
        return next((units for pattern, units in _UNITS_PER_DAY.items() if re.fullmatch(pattern, form)), None)

    def _format(self, name: str) -> str:
        """Return the column's display format. A SAS or SPSS format is returned without its width."""
        form = self._variables[name].get("format") or ""
        return form if form.startswith("%") else re.sub(r"\d*\.?\d*$", "", form)

    def _typed(self, column: pl.Series) -> pl.Series:
        """Trim text, and convert numbers to dates, timestamps or durations according to their format."""
        name = column.name
        if column.dtype == pl.String:
            return (self._decoded(column) if self.lacks_encoding else column).str.strip_chars()
        if not column.dtype.is_numeric():
            return column
        if self._variables[name].get("format_type") in _SPSS_TIMES or re.fullmatch(_SAS_TIMES, self._format(name)):
            return (column.fill_nan(None) * 1000).round().cast(pl.Int64).cast(pl.Duration("ms"))
        if (units := self._units_per_day(name)) is None:
            return column
        days = column.cast(pl.Float64).fill_nan(None) / units - (
            _SINCE_1582 if self._suffix.endswith("sav") else _SINCE_1960
        )
        if units == 1:
            return days.floor().cast(pl.Int32).cast(pl.Date)
        return (days * 1000 * _DAY).round().cast(pl.Int64).cast(pl.Datetime("ms"))

    def _decoded(self, column: pl.Series) -> pl.Series:
        """Decode text that was read as Latin-1 from a file that does not record its encoding."""
        values = column.filter(column.str.contains("[^\x00-\x7f]")).unique()
        raw = (value.encode("latin-1") for value in values)
        text = [value.decode(self._encoding) if self._encoding else as_utf8_or_1252(value) for value in raw]
        return column.replace(values, text)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Raise an InputError that names the file if either library fails within the block."""
        try:
            yield
        except BaseException as error:
            # These libraries have their own exception classes, and the class of a Rust panic cannot be imported.
            is_library_error = type(error).__name__ in ("PanicException", "ReadstatError", "PyreadstatError")
            if not (is_library_error or isinstance(error, RuntimeError | pl.exceptions.PolarsError)):
                raise
            raise InputError(
                f"{self._path} cannot be read: {first_line(error)}. "
                "Check that it is complete, that it is not encrypted, and that its format matches its extension."
            ) from None
