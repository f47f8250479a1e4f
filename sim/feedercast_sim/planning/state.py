"""What `--state` keeps from one run to the next, in one SQLite file.

Format 1, which is the database's `user_version`, has three tables:

    readings(node, stop, data)                 the record: each meter's last 60 weeks of them, before `stop`
    covariates(name, data)                     the weather, likewise
    checkpoints(node, slot, digest, learner)   a cache: a model that doesn't match is learned again

`data` is a `Record` in MessagePack, compressed by zlib. Its arrays are little-endian doubles, a row for each
half-hour, and its `settings` say how they were read. A later format must migrate the first two tables, and
may empty the third.
"""

import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec
import numpy as np

from feedercast.errors import UserError
from feedercast.slots import WEEK_STEPS, Floats
from feedercast_sim.planning.learning import HISTORY_STEPS, Checkpoint
from feedercast_sim.planning.series import Series
from feedercast_sim.readers.method import Setting

FORMAT = 1
FILE_NAME = "state.sqlite"
KEPT_STEPS = HISTORY_STEPS + 3 * WEEK_STEPS  # so that the oldest checkpoint can still be checked
_APPLICATION_ID = 0x46434653
_SCHEMA = f"""
BEGIN;
CREATE TABLE readings (node TEXT PRIMARY KEY, stop INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE covariates (name TEXT PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE checkpoints (
    node TEXT NOT NULL, slot INTEGER NOT NULL, digest BLOB NOT NULL, learner BLOB NOT NULL,
    PRIMARY KEY (node, slot)
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Record(msgspec.Struct, frozen=True):
    first: int  # the slot of each array's first row
    arrays: dict[str, tuple[tuple[int, ...], bytes]]  # each with its shape
    facts: dict[str, float | bool | str] = {}
    settings: dict[str, Setting] = {}  # by flag; with none, any file may follow

    @classmethod
    def of(
        cls, first: int, arrays: Mapping[str, Floats], facts: Mapping[str, float | bool | str]
    ) -> "Record":
        packed = {name: (values.shape, values.astype("<f8").tobytes()) for name, values in arrays.items()}
        return cls(first, packed, dict(facts))

    def series(self) -> dict[str, Series]:
        return {
            name: Series(self.first, np.frombuffer(data, "<f8").reshape(shape))
            for name, (shape, data) in self.arrays.items()
        }


class State:
    """Nothing is kept until `commit`, and then all of it is."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def commit(self) -> None:
        self._database.commit()

    def stops(self) -> dict[str, int]:
        """By meter, the slot after its last reading."""
        return dict(self._database.execute("SELECT node, stop FROM readings ORDER BY rowid"))

    def readings(self, node: str) -> Record | None:
        row = self._database.execute("SELECT data FROM readings WHERE node = ?", [node]).fetchone()
        return _unpacked(row[0], f"the readings of {node!r}") if row else None

    def keep_readings(self, node: str, stop: int, record: Record) -> None:
        self._database.execute(
            "INSERT INTO readings VALUES (?, ?, ?) "
            "ON CONFLICT (node) DO UPDATE SET stop = excluded.stop, data = excluded.data",
            [node, stop, _packed(record)],
        )

    def covariates(self) -> dict[str, Series]:
        rows = self._database.execute("SELECT name, data FROM covariates")
        return {name: _unpacked(data, name).series()[name] for name, data in rows}

    def covariate_zones(self) -> dict[str, str]:
        """By name, the zone in which its file's times were read. Empty if it came from no file."""
        rows = self._database.execute("SELECT name, data FROM covariates")
        return {name: str(_unpacked(data, name).facts.get("timezone", "")) for name, data in rows}

    def keep_covariates(self, covariates: Mapping[str, Series], timezone: str = "") -> None:
        for name, series in covariates.items():
            rows = np.flatnonzero(~np.isnan(series.values))[-KEPT_STEPS - 2 * WEEK_STEPS :]
            oldest = series.first + int(rows[0]) if len(rows) else series.stop
            first, values = series.within(range(oldest, series.stop))
            record = Record.of(first, {name: values}, {"timezone": timezone} if timezone else {})
            self._database.execute("REPLACE INTO covariates VALUES (?, ?)", [name, _packed(record)])

    def checkpoints(self, node: str) -> list[Checkpoint]:
        """The newest first."""
        query = "SELECT slot, digest, learner FROM checkpoints WHERE node = ? ORDER BY slot DESC"
        return [Checkpoint(*row) for row in self._database.execute(query, [node])]

    def keep_checkpoints(self, node: str, new: Sequence[Checkpoint], slots: Sequence[int]) -> None:
        """Add the new ones, and drop the earlier ones that stand at none of these slots.

        Later ones stay. They are the present's if this run looks at the past, or else a misdated file's.
        """
        marks = ", ".join("?" * len(slots))
        self._database.execute(
            f"DELETE FROM checkpoints WHERE node = ? AND slot < ? AND slot NOT IN ({marks})",
            [node, max(slots, default=0), *slots],
        )
        self._database.executemany(
            "REPLACE INTO checkpoints VALUES (?, ?, ?, ?)", [(node, *each) for each in new]
        )


@contextmanager
def open_state(path: Path, is_read_only: bool = False) -> Iterator[State]:
    """To be written, it is made if it is not there, and one run has it at a time."""
    try:
        if is_read_only:
            path.stat()  # for a plainer message than SQLite's
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{error.filename}: {error.strerror}") from error
    address = f"{path.absolute().as_uri()}?mode={'ro' if is_read_only else 'rwc'}"
    try:
        with closing(sqlite3.connect(address, timeout=1, uri=True)) as database:
            if not is_read_only:
                database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
            _require_format(database, path)
            yield State(database)
    except sqlite3.Error as error:
        is_busy = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
        raise UserError(f"{path}: {'another run is using it' if is_busy else error}") from error


def _require_format(database: sqlite3.Connection, path: Path) -> None:
    application, version, tables = (
        database.execute(query).fetchone()[0]
        for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
    )
    if not tables:
        database.executescript(_SCHEMA)
    elif application != _APPLICATION_ID:
        raise UserError(f"{path}: it is not a state of feedercast's forecasts")
    elif version > FORMAT:
        raise UserError(
            f"{path}: a later release wrote it, in format {version}; this one reads format {FORMAT}"
        )


def _packed(record: Record) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(record), level=1)


def _unpacked(data: bytes, subject: str) -> Record:
    try:
        return msgspec.msgpack.decode(zlib.decompress(data), type=Record)
    except (zlib.error, msgspec.DecodeError, TypeError) as error:
        raise sqlite3.DatabaseError(
            f"it is damaged, in {subject}; restore a copy, or delete it and give the whole history again"
        ) from error
