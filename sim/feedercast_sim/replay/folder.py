"""A command's folder of results, whose files are replaced together or not at all."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from feedercast.errors import UserError
from feedercast.files import draft_folder, replacing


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
        with draft_folder(out) as scratch:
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
