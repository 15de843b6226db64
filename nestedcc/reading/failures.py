"""The libraries' failures to read, as errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from nestedcc.core.errors import InputError


@contextmanager
def reading(what: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{what} cannot be read: {error.strerror or error}. Check that it opens.") from None
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        NotImplementedError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{what} cannot be read: {str(error).splitlines()[0]}. "
            "Check that it is whole, in the format that its name says, and of one type in each column."
        ) from None
