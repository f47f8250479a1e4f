"""A command's folder of results, whose files are replaced together or not at all."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from feedercast.errors import UserError
from feedercast.files import replacing

_PREFIX = ".partial-"


def make_folder(out: Path) -> None:
    """Before a long run, so that one whose results could not be written does not begin."""
    with drafted(out):
        pass


@contextmanager
def drafted(out: Path, *optional: str) -> Iterator[Path]:
    """Gives a folder to write in, whose files move to `out` once all are whole.

    `optional` are patterns of the files that a run may not write. An earlier run's are then removed.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(out)
        with TemporaryDirectory(prefix=_PREFIX, dir=out) as partial, closing(_lock(Path(partial))):
            (scratch := Path(partial, "files")).mkdir()
            yield scratch
            names = [path.relative_to(scratch) for path in scratch.rglob("*") if path.is_file()]
            if taken := [name for name in names if (out / name).exists() and not (out / name).is_file()]:
                raise UserError(f"--out {out}: {taken[0]} is in the way, and is no file")
            with ExitStack() as stack:
                for name in names:
                    (scratch / name).replace(stack.enter_context(replacing(out / name)))
        for path in [path for pattern in optional for path in out.glob(pattern)]:
            if path.relative_to(out) not in names:
                path.unlink()
                with suppress(OSError):  # a folder goes only if that has emptied it
                    path.parent.rmdir()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"--out {out}: {os.strerror(error.errno) if error.errno else error}") from error


def _lock(folder: Path) -> sqlite3.Connection:
    """Held until it is closed or its process dies. SQLite's lock, unlike `fcntl`, exists on every system."""
    lock = sqlite3.connect(folder / "lock", timeout=0)
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        raise OSError(error) from error
    return lock


def _remove_abandoned(out: Path) -> None:
    """The folders of runs that were killed. One that is still going has its lock."""
    for folder in out.glob(f"{_PREFIX}*"):
        with suppress(OSError, sqlite3.Error):
            _lock(folder).close()
            shutil.rmtree(folder)
