"""Files of SAS, Stata and SPSS. Coded values stay codes, and special missing values are empty.

polars-readstat is fast and streams, but misreads some kinds of column. Those are read by pyreadstat instead.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
import polars_readstat

from nestedcc.core.errors import InputError
from nestedcc.core.threads import thread_count
from nestedcc.reading.formats.text_bytes import as_utf8_or_1252
from nestedcc.reading.options import FileOptions
from nestedcc.reading.values import BATCH_ROWS, gathered

_DAY = 86_400
_SINCE_1960 = (date(1970, 1, 1) - date(1960, 1, 1)).days
_SINCE_1582 = (date(1970, 1, 1) - date(1582, 10, 14)).days
# The formats of dates and of moments, each with the units in a day.
_UNITS = {
    r"(?i)DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[EB]8601(D[NTXZ]|LX)|IS8601D[NTZ]|NLDATM[A-Z]{0,4}"
    r"|[A-Z]{3}DFDT": _DAY,
    r"(?i)DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|([EB]|IS|ND)8601DA|NLDATE[A-Z]{0,4}|WEEK[UVW]|DAY|QTRR?"
    r"|[A-Z]{3}DF(D[DEN]|DWN|MN|MY|WDX|WKX)|(WEEK|WORD)DAT[EX]|WEEKDAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|YEAR|YYMON"
    r"|MINGUO|NENGO|HDATE|HEBDATE": 1,
    r"%-?t?d.*": 1,
    r"%-?t[cC].*": 1000 * _DAY,
}
_SAS_TIMES = r"(?i)TIME|TIMEAMPM|HHMM|HOUR|MMSS|([EB]|IS)8601(T[MZ]|LZ)|NLTIM(E|AP)"
_SPSS_MOMENTS = (20, 22, 23, 24, 28, 29, 30, 38, 39, 41)
_SPSS_TIMES = (21, 25, 40)
_STATA_IN_UTF8 = 118


class StatisticalFile:
    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._encoding, self._kind = path, options.encoding, path.suffix.lower()
        with self._reading():
            self._reader = polars_readstat.ScanReadstat(
                str(path.absolute()), threads=thread_count(), preserve_order=True
            )
            self._schema, self._about = self._reader.schema, self._reader.metadata
        self.names, about = list(self._schema), self._about
        self._variables: dict[str, Any] = {own["name"]: own for own in about.get("variables") or about["columns"]}
        self.labelled = [name for name, own in self._variables.items() if own.get("value_labels")]
        self.lacks_encoding = self._kind == ".dta" and about["version"] < _STATA_IN_UTF8
        # The rows of a SAS file that has been cut short would simply be fewer.
        if path.stat().st_size < about.get("header_length", 0) + about.get("page_count", 0) * about.get("page_size", 0):
            raise InputError(f"{path} is shorter than its header says, and so lacks rows. Copy or export it again.")

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        with self._reading():
            sound, careful = self._divided(names)
            columns = [*(self._reader.df.select(sound).collect() if sound else ()), *careful]
            return pl.DataFrame([self._typed(column) for column in columns])

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        with self._reading():
            (sound, careful), done = self._divided(names), 0
            if not sound:
                yield from pl.DataFrame([self._typed(column) for column in careful]).iter_slices(BATCH_ROWS)
                return
            parts = self._reader.df.select(sound).collect_batches(chunk_size=BATCH_ROWS, lazy=True)
            for part in gathered(iter(parts), BATCH_ROWS):
                columns = [*part, *(column.slice(done, part.height) for column in careful)]
                yield pl.DataFrame([self._typed(column) for column in columns])
                done += part.height

    def _divided(self, names: Sequence[str]) -> tuple[list[str], list[pl.Series]]:
        """The names that polars-readstat may be trusted with, and the other columns whole, as they are stored."""
        if not (doubtful := list(filter(self._is_misread, names))):
            return list(names), []
        import pyreadstat

        read: Any = {".dta": pyreadstat.read_dta, ".sas7bdat": pyreadstat.read_sas7bdat}.get(
            self._kind, pyreadstat.read_sav
        )
        # Latin-1 gives each byte back as it is.
        encoding = "ISO-8859-1" if self.lacks_encoding else None
        keys = {"disable_datetime_conversion": True, "output_format": "dict", "encoding": encoding}
        values = read(str(self._path), usecols=doubtful, **keys)[0]
        types = {name: pl.String if self._schema[name] == pl.String else pl.Float64 for name in doubtful}
        careful = [pl.Series(name, list(values[name]), types[name], strict=False) for name in doubtful]
        return [name for name in names if name not in doubtful], careful

    def _is_misread(self, name: str) -> bool:
        dtype = self._schema[name]
        # An SPSS file need not say how many rows it has.
        if not self._about["row_count"] > 0:
            return self._kind.endswith("sav")
        # In older Stata files, each accent costs a letter at the end. In format 119, long texts come out empty.
        if dtype == pl.String:
            return self._kind == ".dta" and self._about["version"] != _STATA_IN_UTF8
        # A time loses its days. And a user's format DAYCAT, or Stata's count of months, is taken for a date.
        return bool(dtype == pl.Time or (dtype in (pl.Date, pl.Datetime) and self._units(name) is None))

    def _units(self, name: str) -> int | None:
        """How many of them make a day, if the column holds dates or moments."""
        if self._variables[name].get("format_type") in _SPSS_MOMENTS:
            return _DAY
        return next((units for pattern, units in _UNITS.items() if re.fullmatch(pattern, self._format(name))), None)

    def _format(self, name: str) -> str:
        form = self._variables[name].get("format") or ""
        return form if form.startswith("%") else re.sub(r"\d*\.?\d*$", "", form)

    def _typed(self, column: pl.Series) -> pl.Series:
        name = column.name
        if column.dtype == pl.String:
            return (self._decoded(column) if self.lacks_encoding else column).str.strip_chars()
        if not column.dtype.is_numeric():
            return column
        if self._variables[name].get("format_type") in _SPSS_TIMES or re.fullmatch(_SAS_TIMES, self._format(name)):
            return (column.fill_nan(None) * 1000).round().cast(pl.Int64).cast(pl.Duration("ms"))
        if (units := self._units(name)) is None:
            return column
        days = column.cast(pl.Float64).fill_nan(None) / units - (_SINCE_1582 if "sav" in self._kind else _SINCE_1960)
        if units == 1:
            return days.floor().cast(pl.Int32).cast(pl.Date)
        return (days * 1000 * _DAY).round().cast(pl.Int64).cast(pl.Datetime("ms"))

    def _decoded(self, column: pl.Series) -> pl.Series:
        values = column.filter(column.str.contains("[^\x00-\x7f]")).unique()
        raw = (value.encode("latin-1") for value in values)
        return column.replace(
            values, [own.decode(self._encoding) if self._encoding else as_utf8_or_1252(own) for own in raw]
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # These libraries have their own classes of failure, of which a panic's cannot even be imported.
            is_theirs = type(error).__name__ in ("PanicException", "ReadstatError", "PyreadstatError")
            if not (is_theirs or isinstance(error, RuntimeError | pl.exceptions.PolarsError)):
                raise
            raise InputError(
                f"{self._path} cannot be read: {(str(error).splitlines() or [''])[0].rstrip('.')}. "
                "Check that it is whole, not encrypted, and in the format that its name says."
            ) from None
