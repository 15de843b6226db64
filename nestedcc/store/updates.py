"""Replace a run's files atomically, so that no interruption leaves a mixture of old and new files.

The new files are written to a staging subfolder, together with a plan of what they replace. Renaming that subfolder
commits the update. After an interruption, recovery discards a subfolder that was not committed, and moves in the files
of one that was. Moving needs no disk space, and can safely be restarted any number of times.
"""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from nestedcc.core.cleanup import on_exit
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.store.lock import LOCK, try_lock
from nestedcc.store.manifest import MANIFEST, fingerprint
from nestedcc.store.outputs import REPLICATES, VARIANTS, files_in, output_named

_WRITING, _READY, _PLAN = ".nestedcc-writing", ".nestedcc-ready", "plan.json"
_SECONDS_TO_WAIT = 30
_RETRY_SECONDS = [0.01 * 1.5**k for k in range(15)]

Value = TypeVar("Value")


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create and lock the folder, and recover any interrupted update in it.

    Folders that were created here are removed at the end if they are still empty.
    """
    created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    existing = next((path for path in (folder, *folder.parents) if path not in created), folder)
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder, so the run cannot go to {folder}. Choose another folder.")

    def remove_if_empty() -> None:
        for path in created:
            with suppress(OSError):
                path.rmdir()

    with on_exit(remove_if_empty), ExitStack() as stack:
        with _explain_write_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if not stack.enter_context(try_lock(folder)):
                raise InputError(f"Another run is writing to {folder}. Wait for it to end, or choose another folder.")
            _finish_or_undo(folder)
        yield


@contextmanager
def atomic_update(folder: Path, replaced: Mapping[str, Any]) -> Iterator[Path]:
    """Yield a staging folder for the new files, and move them into `folder` atomically when the block ends.

    `replaced` has the fingerprint of each file that is to be replaced or deleted. A file that differs from its
    fingerprint holds someone's work, so it is renamed instead.
    """
    staging = folder / _WRITING
    with _explain_write_errors(folder):
        try:
            staging.mkdir()
            yield staging
            deleted = [name for name in replaced if not (staging / name).exists()]
            (staging / _PLAN).write_bytes(json.dumps({"replaced": replaced, "gone": deleted}).encode())
            _commit(staging, replaced)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        _fsync(folder)
        _move_in(folder)


def _commit(staging: Path, replaced: Iterable[str]) -> None:
    """Commit an update by renaming its staging folder. If that is not allowed, keep a copy of the new results."""
    folder = staging.parent
    try:
        for path in (*staging.rglob("*"), staging):
            _retry(_fsync, path)
        for name in replaced:
            # Windows cannot replace a file that a spreadsheet has open. Fail now, before the update is committed.
            if os.name == "nt" and (folder / name).exists():
                _retry((folder / name).open, "r+b").close()
        _retry(staging.rename, folder / _READY)
    except PermissionError as error:
        names = (folder / f"new-results{k if k > 1 else ''}" for k in count(1))
        copy = next(name for name in names if not os.path.lexists(name))
        shutil.copytree(staging, copy, ignore=shutil.ignore_patterns(_PLAN))
        raise InputError(
            f"The results cannot be moved into {folder}: {error.strerror or error}. They have been kept in {copy}. "
            "Close any program that has the folder's files open, such as a spreadsheet or a virus scanner."
        ) from None


def _retry(action: Callable[..., Value], *arguments: object) -> Value:
    """Do something to a file, and try again for some seconds if it is not allowed.

    On Windows, a virus scanner or an indexer opens each new file, which cannot be renamed or deleted meanwhile.
    """
    for delay in _RETRY_SECONDS:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(delay)
    return action(*arguments)


def recover(folder: Path) -> None:
    """Make the folder safe to read: finish or undo an interrupted update, or wait for one that is in progress."""
    if (main := _main_folder(folder)) and is_updating(main):
        recover(main)
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while any((folder / name).exists() for name in (_WRITING, _READY, LOCK)):
        try:
            with try_lock(folder) as acquired:
                if acquired:
                    return _finish_or_undo(folder)
        except OSError as error:
            # A reader may lack permission to clean up. That matters only if old and new files are mixed.
            if is_updating(folder):
                raise InputError(
                    f"An update of {folder} was interrupted, and cannot be finished: {error.strerror}. Open it again "
                    "with permission to write to it, and with its files closed in other programs."
                ) from None
        if not is_updating(folder):
            return None
        if time.monotonic() > deadline:
            raise InputError(f"Another run is writing to {folder}. Wait for it to end.")
        time.sleep(0.05)
    return None


def _main_folder(folder: Path) -> Path | None:
    """Return the folder of the main analysis, if this may be the folder of a sensitivity analysis."""
    parent = folder.resolve().parent
    return parent.parent if parent.name == VARIANTS else None


def is_updating(folder: Path) -> bool:
    """Return whether an update has been committed, but its files have not all been moved in yet."""
    return (folder / _READY).exists()


def _finish_or_undo(folder: Path) -> None:
    """Discard an update that was not committed, and complete one that was. The caller must hold the lock."""
    if (folder / _WRITING).exists():
        _retry(shutil.rmtree, folder / _WRITING)
        warn("update_interrupted.writing", "They have been discarded.", file=folder)
    if is_updating(folder):
        _move_in(folder)
        warn("update_interrupted.moving", "They are now in place.", file=folder)


def _move_in(folder: Path) -> None:
    """Move the files of a committed update into the folder, and delete the files that the update removes."""
    ready = folder / _READY
    # The plan is deleted last, so if it is missing then every file has been moved.
    if (ready / _PLAN).exists():
        try:
            plan = json.loads((ready / _PLAN).read_bytes())
        except ValueError:
            raise InputError(f"{ready} is damaged. Move the files in it to {folder} yourself, and remove it.") from None
        outputs = filter(output_named, sorted({*plan["gone"], *files_in(ready)}))
        for name in (*outputs, MANIFEST, *REPLICATES):
            new, old = ready / name, folder / name
            if new.exists() or name in plan["gone"]:
                if os.path.lexists(old) and not (old.is_file() and fingerprint(old) == plan["replaced"].get(name)):
                    _keep_edited_copy(old)
                if new.exists():
                    old.parent.mkdir(parents=True, exist_ok=True)
                    _retry(new.replace, old)
                else:
                    _retry(old.unlink, True)
        for subfolder in (*folder.glob(f"{VARIANTS}/*/"), folder / VARIANTS):
            _fsync(subfolder)
            if any(subfolder in (folder / name).parents for name in plan["gone"]):
                # A folder is removed with its last output. One that still has a file stays.
                with suppress(OSError):
                    subfolder.rmdir()
        _fsync(folder)
        _retry((ready / _PLAN).unlink)
    _retry(shutil.rmtree, ready)


def _keep_edited_copy(file: Path) -> None:
    """Rename a file to the first free name of NAME.edited, NAME.edited2 and so on, keeping its extension."""
    names = (file.with_stem(f"{file.stem}.edited{k if k > 1 else ''}") for k in count(1))
    renamed = _retry(file.rename, next(name for name in names if not os.path.lexists(name)))
    warn("file_changed", f"It has been kept as {renamed.name}.", file=file)


def _fsync(path: Path) -> None:
    """Flush a file or folder to disk, so that the order of the steps also survives a power failure."""
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    # Windows and some network drives cannot flush a folder.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _explain_write_errors(folder: Path) -> Iterator[None]:
    """Convert an OSError in the block to an InputError that says what to do."""
    try:
        yield
    except OSError as error:
        state = " The new results are safe, and the next command will move them in." if is_updating(folder) else ""
        raise InputError(
            f"The run cannot be written to {folder}: {error.strerror or error}. "
            f"Free some space, close any program that has its files open, or choose another folder.{state}"
        ) from None
