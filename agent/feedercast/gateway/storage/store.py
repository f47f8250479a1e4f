"""What a site keeps on disk, and the one transaction in which the agent adds to it."""

import logging
import sqlite3
import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import msgspec

from feedercast.config import Config
from feedercast.gateway.storage import requests
from feedercast.gateway.storage.database import (
    FILE_NAME,
    connect_to_read,
    connect_to_write,
    explained,
    format_of,
    is_importing,
    sole_import,
    transaction,
)
from feedercast.gateway.storage.formats import message_checksum, record_checksum
from feedercast.gateway.storage.requests import Imported, Request
from feedercast.messages import Message
from feedercast.outputs import HalfHour
from feedercast.runtime import interlock
from feedercast.runtime.commit import Commit, Covariate, Fact, JournalRow, Snapshot
from feedercast.runtime.history_merge import HistoryMerge, ImportReport, StoredLoad
from feedercast.runtime.records import Record, RecordKind, Room, Setup
from feedercast.slots import DAY_STEPS
from feedercast.snapshot import plain_number

log = logging.getLogger(__name__)

IMPORT_WRITE_S = 0.1
IMPORT_VALUES = 10_000  # of weather, in a transaction
IMPORT_PAUSE_S = 0.12  # a writer that waits for SQLite's lock tries at least every 0.1 s

_ADD_HALF_HOUR = """INSERT INTO half_hours VALUES (?, ?, ?, ?, 0) ON CONFLICT (slot, node)
    DO UPDATE SET load_kw = excluded.load_kw, flag = excluded.flag WHERE NOT imported"""


def store_path(config: Config) -> Path:
    return Path(config.site.state_dir) / FILE_NAME


class StoreReader:
    """The gateway's `Stored`, in any format. What is damaged is left out, logged, and counted in `damage`."""

    def __init__(self, config: Config, db: sqlite3.Connection | None = None) -> None:
        self.path = store_path(config)
        self.db = db or connect_to_read(self.path)
        self.damage: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.db.close()

    def fact(self, name: str) -> Any:
        """Every store has its holds from the start. Without them it is damaged, and not merely unpaused."""
        missing = b"" if name == interlock.FACT else None
        return next(
            (value for (value,) in self._rows("SELECT value FROM facts WHERE name = ?", name)), missing
        )

    def snapshot(self) -> dict[str, bytes] | None:
        if self.fact("snapshot_seq") is None:
            return None
        return dict(self._rows("SELECT part, CAST(data AS BLOB) FROM snapshot"))

    def carried(self) -> Iterator[JournalRow]:
        return self._journal("<=")

    def journal(self) -> Iterator[JournalRow]:
        return self._journal(">")

    def half_hours(self, start: int, stop: int) -> Iterator[HalfHour]:
        query = "SELECT node, slot, load_kw, flag FROM half_hours WHERE slot >= ? AND slot < ? ORDER BY slot"
        return (HalfHour(*row) for row in self._rows(query, start, stop))

    def nodes(self) -> set[str]:
        return {node for (node,) in self._rows("SELECT DISTINCT node FROM half_hours")}

    def covariates(self, start: int, stop: int) -> list[Covariate]:
        query = "SELECT * FROM signals WHERE slot >= ? AND slot < ?"
        return [Covariate(*row) for row in self._rows(query, start, stop)]

    def records(self, kinds: Collection[RecordKind], start: int, stop: int) -> Iterator[tuple[int, Record]]:
        query = f"""SELECT slot, setup, kind, CAST(body AS BLOB), {self._checksums()} FROM records
            WHERE slot >= ? AND slot < ? AND (? OR kind != 'day_ahead') ORDER BY slot, position"""
        reads_forecasts = "day_ahead" in kinds or not kinds  # they are large. With no kinds, all are checked
        for slot, setup, kind, body, checksum in self._rows(query, start, stop, reads_forecasts):
            try:
                if checksum is not None and checksum != record_checksum(slot, kind, body):
                    raise ValueError("its checksum is wrong")
                if kind in kinds:
                    yield setup, Record(slot, kind, msgspec.json.decode(body, type=dict))
            except (ValueError, msgspec.DecodeError) as error:
                self._note_damage(f"a record of slot {slot}", error)

    def setups(self) -> dict[int, Setup]:
        return {number: Setup(*rest) for number, *rest in self._rows("SELECT * FROM setups ORDER BY id")}

    def outbox(self) -> dict[int, Message | None]:
        """None is one that is damaged."""
        query = f"""SELECT seq, topic, CAST(payload AS BLOB), id, retained, expires_s, {self._checksums()}
            FROM outbox ORDER BY seq"""
        found: dict[int, Message | None] = {}
        for seq, topic, payload, message_id, retained, expires_s, checksum in self._rows(query):
            try:
                if checksum not in (None, message_checksum(topic, message_id, bool(retained), expires_s)):
                    raise ValueError("its checksum is wrong")
                found[seq] = Message(topic, zlib.decompress(payload), message_id, bool(retained), expires_s)
            except (ValueError, zlib.error) as error:
                found[seq] = None
                self._note_damage(f"the unsent message {message_id!r}", error)
        return found

    def _checksums(self) -> str:
        """The column, for a query."""
        with explained(self.path):
            return "checksum" if format_of(self.db) > 1 else "NULL"

    def _note_damage(self, what: str, error: Exception) -> None:
        self.damage.append(what)
        log.error("In %s, %s is damaged and is left out: %s", self.path, what, error)

    def _journal(self, beside_snapshot: str) -> Iterator[JournalRow]:
        query = f"""SELECT needed_until, CAST(event AS BLOB) FROM journal
            WHERE seq {beside_snapshot} ? ORDER BY seq"""
        return (JournalRow(*row) for row in self._rows(query, self.fact("snapshot_seq") or 0))

    def _rows(self, query: str, *values: object) -> Iterator[Any]:
        with explained(self.path):
            yield from self.db.execute(query, values)


class Store(StoreReader):
    def __init__(self, config: Config) -> None:
        super().__init__(config, connect_to_write(store_path(config)))
        self._config = config

    def requests(self) -> dict[int, Request]:
        """An import's is held back until that import has ended, so that it is learned once."""
        with explained(self.path):
            found = requests.waiting(self.db)
        if any(isinstance(each, Imported) for each in found.values()) and is_importing(self.path.parent):
            return {seq: request for seq, request in found.items() if not isinstance(request, Imported)}
        return found

    def add_history(
        self, half_hours: Iterable[HalfHour], replace: bool = False, weather: Sequence[Covariate] = ()
    ) -> ImportReport:
        """Store imported load and weather, both in time order, in short transactions that let others in.

        Each renews the request to learn it, so an import that is killed has what it stored learned.
        """
        merge, request = HistoryMerge(self._config, replace), 0
        report, slots = merge.report, groupby(half_hours, key=lambda each: each.slot)
        with sole_import(self.path.parent):
            while True:
                with transaction(self.db, self.path):
                    has_more = _merge_briefly(self.db, merge, slots)
                    if report.changed:
                        self.db.execute("DELETE FROM requests WHERE seq = ?", (request,))
                        request = requests.add(self.db, Imported(report.until, tuple(sorted(report.changed))))
                if not has_more:
                    break
                time.sleep(IMPORT_PAUSE_S)
            for start in range(0, len(weather), IMPORT_VALUES):
                time.sleep(IMPORT_PAUSE_S)
                with transaction(self.db, self.path):
                    part = weather[start : start + IMPORT_VALUES]
                    conflict = "REPLACE" if replace else "IGNORE"
                    self.db.executemany(f"INSERT OR {conflict} INTO signals VALUES (?, ?, ?, ?)", part)
                    requests.add(self.db, Imported(part[-1].slot + 1, ()))  # every node learns it
        return report

    def apply(
        self, commit: Commit, outbox: Mapping[int, Message | None] = {}, answered: Collection[int] = ()
    ) -> None:
        """With the changes to the outbox, where None deletes, and the requests that have been acted on."""
        db = self.db
        with transaction(db, self.path):
            if commit.snapshot:
                self._replace_snapshot(commit.snapshot)
            self._add_to_journal(commit.journal)
            db.executemany(
                _ADD_HALF_HOUR, [(row.slot, row.node, row.load_kw, row.flag) for row in commit.half_hours]
            )
            db.executemany("REPLACE INTO signals VALUES (?, ?, ?, ?)", commit.covariates)
            self._set_facts(commit.facts)
            self._add_records(commit.records)
            self._change_outbox(outbox)
            db.executemany("DELETE FROM requests WHERE seq = ?", [(seq,) for seq in answered])
            if commit.snapshot:
                self._forget_oldest(commit.snapshot)

    def _set_facts(self, facts: Mapping[str, Fact]) -> None:
        self.db.executemany("REPLACE INTO facts VALUES (?, ?)", facts.items())

    def _add_to_journal(self, rows: list[JournalRow]) -> None:
        self.db.executemany("INSERT INTO journal VALUES (NULL, ?, CAST(? AS TEXT))", rows)

    def _change_outbox(self, changes: Mapping[int, Message | None]) -> None:
        for seq, each in changes.items():
            if each is None:
                self.db.execute("DELETE FROM outbox WHERE seq = ?", (seq,))
            else:
                row = (
                    seq,
                    each.topic,
                    zlib.compress(each.payload, 1),
                    each.id,
                    each.retained,
                    each.expires_s,
                    message_checksum(each.topic, each.id, each.retained, each.expires_s),
                )
                self.db.execute("REPLACE INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?)", row)

    def _setup_id(self, setup: Setup) -> int:
        known = self.db.execute("SELECT id FROM setups WHERE version = ? AND config = ?", setup).fetchone()
        return int((known or [self.db.execute("INSERT INTO setups VALUES (NULL, ?, ?)", setup).lastrowid])[0])

    def _add_records(self, new: list[tuple[Setup | None, Record]]) -> None:
        setup_ids = {setup: self._setup_id(setup) if setup else 0 for setup in dict(new)}
        rooms = {slot: self._room(slot) for slot in {record.slot for _, record in new}}
        for setup, record in new:
            (slot, kind, body), position = record, len(rooms[record.slot])
            if rooms[slot].admits(record):
                text = msgspec.json.encode(body, enc_hook=plain_number)
                row = (slot, position, setup_ids[setup], kind, text, record_checksum(slot, kind, text))
                self.db.execute("REPLACE INTO records VALUES (?, ?, ?, ?, CAST(? AS TEXT), ?)", row)

    def _room(self, slot: int) -> Room:
        query = """SELECT kind, CASE WHEN kind = 'battery' AND json_valid(body)
            THEN json_extract(body, '$.asset') END FROM records WHERE slot = ?"""
        found = self.db.execute(query, (slot,))
        return Room(Record(slot, kind, {"asset": asset} if asset else {}) for kind, asset in found)

    def _replace_snapshot(self, new: Snapshot) -> None:
        self.db.execute("DELETE FROM snapshot")
        self.db.executemany("INSERT INTO snapshot VALUES (?, ?)", new.parts.items())
        self.db.execute("DELETE FROM journal")
        self._add_to_journal(new.carried)
        self.db.execute("REPLACE INTO facts SELECT 'snapshot_seq', coalesce(max(seq), 0) FROM journal")

    def _forget_oldest(self, new: Snapshot) -> None:
        history_days, record_days = new.retention.history_days, new.retention.record_days
        for table, days in (
            ("half_hours", history_days),
            ("signals", history_days),
            ("records", record_days),
        ):
            first = _first_kept(self.db, table, days, now=new.slot)
            self.db.execute(f"DELETE FROM {table} WHERE slot < ?", (first,))


def _merge_briefly(
    db: sqlite3.Connection, merge: HistoryMerge, slots: Iterator[tuple[int, Iterator[HalfHour]]]
) -> bool:
    """Whether it stopped for lack of time."""
    deadline_s = time.monotonic() + IMPORT_WRITE_S
    for slot, rows in slots:
        found = db.execute("SELECT node, load_kw, flag, imported FROM half_hours WHERE slot = ?", (slot,))
        changes = merge.changes(slot, rows, {node: StoredLoad(*values) for node, *values in found})
        db.executemany(
            "REPLACE INTO half_hours VALUES (?, ?, ?, ?, ?)",
            [(slot, node, *changes[node]) for node in changes],
        )
        if time.monotonic() >= deadline_s:
            return True
    return False


def _first_kept(db: sqlite3.Connection, table: str, days: int, now: int) -> int:
    """Count back only the days that have rows, so that a clock which leaps years ahead erases nothing."""
    first = now - now % DAY_STEPS
    for _ in range(days):
        (newest,) = db.execute(f"SELECT max(slot) FROM {table} WHERE slot < ?", (first,)).fetchone()
        if newest is None:
            break
        first = newest - newest % DAY_STEPS
    return first
