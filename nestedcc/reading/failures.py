"""Turn the exceptions of the reading libraries into errors that name the file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from nestedcc.core.errors import InputError, counted, first_line

_READ_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, NotImplementedError, TypeError, ValueError)


@contextmanager
def read_errors(origin: Path | str) -> Iterator[None]:
    """Raise an InputError that names `origin`, a file or a frame, if reading fails within the block."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror or error}. Check that you can open it.") from None
    except _READ_ERRORS as error:
        if re.search("[\ud800-\udfff]", str(origin)):
            raise InputError(f"The path {origin} is not in UTF-8, and cannot be opened. Rename it.") from None
        hint = "Check that it is complete, that its format matches its extension, and that each column has one type."
        raise InputError(f"{origin} cannot be read: {first_line(error)}. {hint}") from None


def check_row_count(file: Path, read: int, stated: int | None) -> None:
    """Raise an InputError if the number of rows read differs from the number that the file states, if it states one."""
    if stated is not None and read != stated:
        raise InputError(
            f"{file} says that it has {counted(stated, 'row')}, but {read:,} were read. It may be damaged. "
            "Copy or export it again, or save it in another format."
        )
