"""Writing files: so that a full disk or a kill leaves the earlier one as it was, and text stays text."""

import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from feedercast.errors import UserError

_DRAFT_PREFIX = ".draft-"
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)\s*[=+\-@]")  # a negative number is none


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which has the same name and takes the place of `path` once it is whole.

    Missing folders are made. Any `OSError` becomes a one-line `UserError` that names `path`.
    """
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
            yield path
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft_folder(target.parent) as folder:
            draft = folder / path.name
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"{path}: {os.strerror(error.errno) if error.errno else error}") from error


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """An empty folder, which is removed afterwards. If its process is killed, the next one removes it."""
    _remove_abandoned_drafts(parent)
    with TemporaryDirectory(prefix=_DRAFT_PREFIX, dir=parent) as folder, ExitStack() as stack:
        Path(folder, "lock").touch()
        with suppress(sqlite3.Error):  # where there are no locks, nobody can take it for abandoned either
            stack.enter_context(_locked(Path(folder)))
        files = Path(folder, "files")
        files.mkdir()
        yield files


def _remove_abandoned_drafts(parent: Path) -> None:
    """A draft has its `files` only once it is locked, so one that is just being made is left alone."""
    for folder in parent.glob(f"{_DRAFT_PREFIX}*"):
        with suppress(OSError, sqlite3.Error):
            if {each.name for each in folder.iterdir()} == {"lock", "files"}:
                with _locked(folder):
                    shutil.rmtree(folder / "files")
                shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system frees it if the process dies. SQLite's lock, unlike `fcntl`, exists on every system."""
    existing = (
        f"{(folder / 'lock').absolute().as_uri()}?mode=rw"  # a new one would block its folder's removal
    )
    with closing(sqlite3.connect(existing, timeout=0, uri=True)) as lock:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        yield


def spreadsheet_cell(value: object) -> object:
    """For any CSV that we write. Text that a spreadsheet would run as a formula gets a leading `'`."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def spreadsheet_text(cell: str) -> str:
    """The reverse of `spreadsheet_cell`, for text."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
