"""The store's file: making it, opening it without harming it, and the locks beside it."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path

from feedercast.errors import UserError
from feedercast.files import replacing
from feedercast.gateway.storage import formats, requests

FILE_NAME = "feedercast.db"


class StoreError(UserError):
    """The store can't be read or written. What it held is as it was."""


class NoStoreError(StoreError):
    pass


class DamagedStoreError(StoreError):
    """Trying again won't help."""

    def __init__(self, path: Path, detail: object) -> None:
        super().__init__(
            f"{path} is damaged ({detail}); move its folder away, then restore a backup or start afresh"
        )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the faults of a disk or a file into one line that says what to do."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"{error.filename or path}: {error.strerror}") from error
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # without its extension
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise DamagedStoreError(path, error) from error
        if code == sqlite3.SQLITE_FULL:
            raise StoreError(f"{path}: the disk is full") from error
        if code == sqlite3.SQLITE_IOERR:
            raise StoreError(f"{path}: {error}; the disk may be full or failing") from error
        if isinstance(error, sqlite3.OperationalError):
            raise StoreError(f"{path}: {error}") from error
        raise


@contextmanager
def transaction(db: sqlite3.Connection, path: Path) -> Iterator[None]:
    """All or nothing, and on the disk when it returns."""
    with explained(path), db:
        db.execute("BEGIN IMMEDIATE")
        yield


def connect_to_read(path: Path) -> sqlite3.Connection:
    """Open a store as it is, refusing a file that this release must not touch."""
    with explained(path), ExitStack() as on_error:
        if not path.exists():
            raise NoStoreError(f"{path}: no store yet; `feedercast run` or `feedercast import` makes it")
        if path.stat().st_size == 0:  # a new store has its tables before it has its name
            raise DamagedStoreError(path, "it is empty")
        db = _connect(f"{path.absolute().as_uri()}?mode=ro")
        on_error.callback(db.close)
        _require_ours(db, path)
        on_error.pop_all()
    return db


def connect_to_ask(path: Path) -> sqlite3.Connection:
    """Open a store to leave a request in it. That waits for no check, and leaves its format as it is."""
    connect_to_read(path).close()  # since even closing a writable connection can write to the file
    with explained(path), ExitStack() as on_error:
        db = _connect(f"{path.absolute().as_uri()}?mode=rw")
        on_error.callback(db.close)
        db.execute("PRAGMA synchronous = FULL")  # an acknowledged reading outlasts a power cut
        if db.execute("PRAGMA journal_mode").fetchone() != ("wal",):
            # Only a backup is in another mode. A rollback journal, left by a kill, would stop any reader.
            db.execute("PRAGMA journal_mode = MEMORY")
            requests.add(db, requests.Restored())
            db.execute("PRAGMA journal_mode = WAL")
        on_error.pop_all()
    return db


def connect_to_write(path: Path) -> sqlite3.Connection:
    """Open a store after checking every page. It is made, or brought up to this format, as needed."""
    with explained(path), ExitStack() as on_error:
        if not path.exists():
            _create(path)
        with closing(connect_to_read(path)) as reader:
            require_sound(reader, path)
        db = connect_to_ask(path)
        on_error.callback(db.close)
        if format_of(db) != formats.FORMAT:
            _migrate(db, path)
            db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")  # no deleted secret stays in the file
        db.execute("PRAGMA secure_delete = OFF")  # zeroing freed pages would add to the wear
        db.execute("PRAGMA cache_size = -256")  # in KiB: the system caches the file too
        db.execute(f"PRAGMA journal_size_limit = {8 << 20}")
        on_error.pop_all()
    return db


def _connect(uri: str) -> sqlite3.Connection:
    db = sqlite3.connect(uri, uri=True, isolation_level=None)
    db.text_factory = lambda data: data.decode(errors="replace")  # a checksum says what is damaged
    return db


def _create(path: Path) -> None:
    with _sole("creation", path.parent):
        if path.exists():
            return
        for suffix in ("-wal", "-shm"):  # those of a store that was deleted would be taken for this one's
            path.with_name(path.name + suffix).unlink(missing_ok=True)
        with replacing(path) as draft:
            draft.touch(0o640)
            with closing(_connect(draft.absolute().as_uri())) as db:
                _migrate(db, path)
                db.execute("PRAGMA journal_mode = WAL")


def require_sound(db: sqlite3.Connection, path: Path) -> None:
    (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise DamagedStoreError(path, verdict.splitlines()[-1])


def sole_agent(state_dir: Path) -> AbstractContextManager[None]:
    return _sole("agent", state_dir)


def sole_import(state_dir: Path) -> AbstractContextManager[None]:
    return _sole("import", state_dir)


def is_importing(state_dir: Path) -> bool:
    uri = f"{(state_dir / 'import.lock').absolute().as_uri()}?mode=ro"
    try:
        with closing(sqlite3.connect(uri, timeout=0, uri=True)) as lock:
            lock.execute("SELECT 1 FROM sqlite_master")
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False


@contextmanager
def _sole(kind: str, state_dir: Path) -> Iterator[None]:
    """Hold the folder against others of this kind. The system frees the lock however the process ends."""
    path = state_dir / f"{kind}.lock"
    with explained(path):
        state_dir.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(path, timeout=1, isolation_level=None)
    with closing(lock):
        with explained(path):
            try:
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                raise StoreError(f"{state_dir}: another {kind} is already running on this store") from None
        yield


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _require_ours(db: sqlite3.Connection, path: Path) -> None:
    (application_id,) = db.execute("PRAGMA application_id").fetchone()
    if application_id != formats.APPLICATION_ID:
        raise StoreError(f"{path} is some other program's database, not a feedercast store")
    if (found := format_of(db)) > formats.FORMAT:
        raise StoreError(
            f"{path} has format {found}, from a newer version of feedercast; this one reads up to "
            f"{formats.FORMAT}. Upgrade again, or restore a backup from before the upgrade"
        )


def _migrate(db: sqlite3.Connection, path: Path) -> None:
    with transaction(db, path):
        for migrate in formats.MIGRATIONS[format_of(db) :]:
            migrate(db)
        db.execute(f"PRAGMA user_version = {formats.FORMAT}")
