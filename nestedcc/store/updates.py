"""Replacing a run's files all at once, whatever interrupts it.

The new files are written to a subfolder, with a plan. Renaming that subfolder is the one step that decides: before
it, recovery throws the subfolder away; after it, recovery moves its files in. Moving needs no space, and can be
begun again any number of times.
"""

import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from nestedcc.core.cleanup import on_exit
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.store.lock import LOCK, try_lock
from nestedcc.store.manifest import MANIFEST, fingerprint
from nestedcc.store.outputs import OUTPUTS, REPLICATES

_WRITING, _READY, _PLAN = ".nestedcc-writing", ".nestedcc-ready", "plan.json"
_SECONDS_TO_WAIT = 30


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Have the folder to oneself, in a whole state. If it is new and nothing comes of the run, it goes again."""
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    if not (existing := next((path for path in (folder, *folder.parents) if path not in new), folder)).is_dir():
        raise InputError(f"{existing} is not a folder, so the run cannot go to {folder}. Choose another folder.")

    def remove_if_empty() -> None:
        for path in new:
            with suppress(OSError):
                path.rmdir()

    with on_exit(remove_if_empty), ExitStack() as stack:
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if not stack.enter_context(try_lock(folder)):
                raise InputError(f"Another run is writing to {folder}. Wait for it to end, or choose another folder.")
            _finish_or_undo(folder)
        yield


@contextmanager
def updating(folder: Path, replaced: Mapping[str, Any]) -> Iterator[Path]:
    """Gives the place for the new files. `replaced` has the fingerprint of each file that is to go.

    A file that differs from its fingerprint holds someone's work, and is renamed instead.
    """
    staging = folder / _WRITING
    with _writing(folder):
        try:
            staging.mkdir()
            yield staging
            gone = [name for name in replaced if not (staging / name).exists()]
            (staging / _PLAN).write_bytes(json.dumps({"replaced": replaced, "gone": gone}).encode())
            for path in (*staging.iterdir(), staging):
                _flush(path)
            for name in replaced:
                # On Windows, a file that a spreadsheet has open could not be replaced. Better to know it now.
                if os.name == "nt" and (folder / name).exists():
                    (folder / name).open("r+b").close()
            staging.rename(folder / _READY)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        _flush(folder)
        _move_in(folder)


def recover(folder: Path) -> None:
    """Before reading: finish or undo an update that was interrupted, or wait for one that is under way."""
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while any((folder / name).exists() for name in (_WRITING, _READY, LOCK)):
        try:
            with try_lock(folder) as is_mine:
                if is_mine:
                    return _finish_or_undo(folder)
        except OSError as error:
            # A reader may lack the right to tidy up, which matters only if the files are a mixture.
            if is_updating(folder):
                raise InputError(
                    f"An update of {folder} was interrupted, and cannot be finished: {error.strerror}. Open it again "
                    "with the right to write to it, and with its files closed in other programs."
                ) from None
        if not is_updating(folder):
            return None
        if time.monotonic() > deadline:
            raise InputError(f"Another run is writing to {folder}. Wait for it to end.")
        time.sleep(0.05)
    return None


def is_updating(folder: Path) -> bool:
    return (folder / _READY).exists()


def _finish_or_undo(folder: Path) -> None:
    if (folder / _WRITING).exists():
        shutil.rmtree(folder / _WRITING)
        warn("update_interrupted.writing", "They have been discarded.", file=folder)
    if is_updating(folder):
        _move_in(folder)
        warn("update_interrupted.moving", "They are now in place.", file=folder)


def _move_in(folder: Path) -> None:
    ready = folder / _READY
    # The plan goes last, so without it nothing is left to do.
    if (ready / _PLAN).exists():
        try:
            plan = json.loads((ready / _PLAN).read_bytes())
        except ValueError:
            raise InputError(f"{ready} is damaged. Move the files in it to {folder} yourself, and remove it.") from None
        for name in (*(output.name for output in OUTPUTS), MANIFEST, *REPLICATES):
            new, old = ready / name, folder / name
            if new.exists() or name in plan["gone"]:
                if os.path.lexists(old) and not (old.is_file() and fingerprint(old) == plan["replaced"].get(name)):
                    _set_aside(old)
                if new.exists():
                    new.replace(old)
                else:
                    old.unlink(missing_ok=True)
        _flush(folder)
        (ready / _PLAN).unlink()
    shutil.rmtree(ready)


def _set_aside(file: Path) -> None:
    names = (file.with_stem(f"{file.stem}.edited{k if k > 1 else ''}") for k in count(1))
    aside = file.rename(next(name for name in names if not os.path.lexists(name)))
    warn("file_changed", f"It has been kept as {aside.name}.", file=file)


def _flush(path: Path) -> None:
    """Have it on the disk, so that the order of the steps outlasts a power cut too."""
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    # Windows and some network drives cannot do so for a folder.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        state = " The new results are safe, and the next command will move them in." if is_updating(folder) else ""
        raise InputError(
            f"The run cannot be written to {folder}: {error.strerror or error}. "
            f"Free some space, close any program that has its files open, or choose another folder.{state}"
        ) from None
