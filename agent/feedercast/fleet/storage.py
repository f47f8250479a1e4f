"""The fleet's `Stored`: what the state table holds for a site.

    <site>/head              the format, the generation, the facts, and which days have a key
    <site>/commit/<n>        the nth commit of this generation; the keys are used again by the next
    <site>/snapshot/parts    the models at the generation's start
    <site>/snapshot/carried  the earlier inputs that a rebuild may need
    <site>/history/<day>     a UTC day's half-hours, and the forecasts of weather and load that came for it
    <site>/records/<day>     that day's audit trail
    <site>/setups            the releases and configs that the records name
    <site>/early, early/<n>  pauses and resumes that came while the config lacked the site, and their number
    <site>/restores          how many of its partition's restores it has been held for
    /restores/<partition>    how often the changelog was found to be lost or restored
    /commits/<partition>     how many transactions the partition has had; see `writer.py`

A commit is one small write. Its history and records are *folded* into their days when they are next read,
and at each snapshot. To change any of this, raise `FORMAT`, and migrate in `upgrade.py`.
"""

import logging
from bisect import bisect
from collections.abc import Collection, Iterable, Iterator
from itertools import count, groupby
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from msgspec import Struct, field

from feedercast.config import Config
from feedercast.errors import UserError
from feedercast.fleet.table import WriteBuffer
from feedercast.outputs import Flag, HalfHour
from feedercast.runtime.commit import Commit, Covariate, Fact, JournalRow, Snapshot
from feedercast.runtime.history_merge import HistoryMerge, ImportReport, StoredLoad
from feedercast.runtime.records import Record, RecordKind, Room, Setup
from feedercast.slots import DAY_STEPS
from feedercast.snapshot import UnreadableSnapshotError

log = logging.getLogger(__name__)

FORMAT = 2

T = TypeVar("T")
Row = tuple[str, int, float, Flag]  # a half-hour: node, slot, load_kw, flag


class StoredRecord(NamedTuple):
    setup: int
    slot: int
    kind: RecordKind
    body: dict[str, Any]

    @property
    def record(self) -> Record:
        return Record(self.slot, self.kind, self.body)


class Head(Struct):
    format: int
    generation: int = 0  # the number of snapshots so far
    folded: int = 0  # commits of this generation
    facts: dict[str, Fact] = field(default_factory=dict)  # as of those
    days: list[int] = field(default_factory=list)
    record_days: list[int] = field(default_factory=list)


class StoredCommit(Struct, array_like=True):
    generation: int
    journal: list[JournalRow]
    facts: dict[str, Fact]
    rows: list[Row]
    covariates: list[Covariate]
    records: list[StoredRecord]


class HistoryDay(Struct):
    """By half-hour of the day."""

    load_kw: dict[str, dict[int, float]] = field(default_factory=dict)
    flags: dict[str, dict[int, Flag]] = field(default_factory=dict)  # other than "ok"
    # By node and name. The stored key is the first release's.
    covariates: dict[str, dict[str, dict[int, float]]] = field(default_factory=dict, name="signals")
    imported: dict[str, int] = field(default_factory=dict)  # a bit for each half-hour

    def at(self, slot: int) -> dict[str, StoredLoad]:
        step = slot % DAY_STEPS
        return {
            node: StoredLoad(load_kw[step], self._flag(node, step), self._is_imported(node, step))
            for node, load_kw in self.load_kw.items()
            if step in load_kw
        }

    def add(self, node: str, slot: int, load_kw: float, flag: Flag, is_imported: bool = False) -> None:
        """Only an import replaces an import."""
        step = slot % DAY_STEPS
        if is_imported:
            self.imported[node] = self.imported.get(node, 0) | 1 << step
        elif self._is_imported(node, step):
            return
        self.load_kw.setdefault(node, {})[step] = load_kw
        if flag == "ok":
            self.flags.get(node, {}).pop(step, None)
        else:
            self.flags.setdefault(node, {})[step] = flag

    def half_hours(self, day: int) -> Iterator[HalfHour]:
        for step in range(DAY_STEPS):
            for node, load_kw in self.load_kw.items():
                if step in load_kw:
                    yield HalfHour(node, day * DAY_STEPS + step, load_kw[step], self._flag(node, step))

    def _flag(self, node: str, step: int) -> Flag:
        return self.flags.get(node, {}).get(step, "ok")

    def _is_imported(self, node: str, step: int) -> bool:
        return bool(self.imported.get(node, 0) >> step & 1)


class TableStorage:
    """Open it by `upgrade.open_storage`, which brings an older format up to this one first."""

    def __init__(self, site_id: str, buffer: WriteBuffer) -> None:
        self._site, self._buffer = site_id, buffer
        self._head = self._get("head", Head) or Head(FORMAT)
        self._facts, self._count = dict(self._head.facts), self._head.folded
        for commit in self._commits(self._head.folded):
            self._facts |= commit.facts
            self._count += 1
        self._setup_ids: dict[Setup | None, int] = {None: 0}

    def apply(self, commit: Commit) -> None:
        if commit.snapshot:
            self._start_generation(commit.snapshot)
        elif not (self._count or self._head.generation):
            self._put("head", self._head)  # so that any site with state says its format
        rows = [(row.node, row.slot, float(row.load_kw), row.flag) for row in commit.half_hours]
        kept = [
            StoredRecord(self._setup_id(setup), slot, kind, dict(body))
            for setup, (slot, kind, body) in commit.records
        ]
        stored = StoredCommit(
            self._head.generation, commit.journal, commit.facts, rows, commit.covariates, kept
        )
        self._put(f"commit/{self._count}", stored)
        self._facts |= commit.facts
        self._count += 1

    def merge_import(self, config: Config, rows: Iterable[HalfHour], replace: bool) -> ImportReport:
        """The rows are in time order. Nothing is written unless all of them can be merged."""
        self._fold()
        merge, changed = HistoryMerge(config, replace), dict[int, HistoryDay]()
        for number, of_day in groupby(rows, key=lambda row: row.slot // DAY_STEPS):
            day = changed[number] = self._day(number)
            for slot, of_slot in groupby(of_day, key=attrgetter("slot")):
                for node, stored in merge.changes(slot, of_slot, day.at(slot)).items():
                    day.add(node, slot, *stored)
        for number, day in changed.items():
            self._put(f"history/{number}", day)
        self._head.days = sorted({*self._head.days, *changed})
        self._put("head", self._head)
        return merge.report

    def add_weather(self, weather: list[Covariate], replace: bool) -> None:
        if not weather:
            return
        if not replace:
            slots = [each.slot for each in weather]
            stored = {each[:3] for each in self.covariates(min(slots), max(slots) + 1)}
            weather = [each for each in weather if each[:3] not in stored]
        self.apply(Commit(covariates=weather))

    def fact(self, name: str) -> Fact | None:
        return self._facts.get(name)

    def snapshot(self) -> dict[str, bytes] | None:
        try:
            return self._buffer.get(f"{self._site}/snapshot/parts", dict[str, bytes])
        except UnreadableSnapshotError:
            return {}  # it can be learned again

    def carried(self) -> list[JournalRow]:
        return self._get("snapshot/carried", list[JournalRow]) or []

    def journal(self) -> Iterator[JournalRow]:
        return (row for commit in self._commits(0) for row in commit.journal)

    def half_hours(self, start: int, stop: int) -> Iterator[HalfHour]:
        self._fold()
        for number in _days_between(self._head.days, start, stop):
            yield from (row for row in self._day(number).half_hours(number) if start <= row.slot < stop)

    def nodes(self) -> set[str]:
        self._fold()
        return {node for number in self._head.days for node in self._day(number).load_kw}

    def covariates(self, start: int, stop: int) -> list[Covariate]:
        self._fold()
        found = (
            Covariate(number * DAY_STEPS + step, node, name, value)
            for number in _days_between(self._head.days, start, stop)
            for node, by_name in self._day(number).covariates.items()
            for name, values in by_name.items()
            for step, value in values.items()
        )
        return [each for each in found if start <= each.slot < stop]

    def records(self, kinds: Collection[RecordKind], start: int, stop: int) -> Iterator[tuple[int, Record]]:
        self._fold()
        for number in _days_between(self._head.record_days, start, stop):
            for each in sorted(self._records_of(number), key=attrgetter("slot")):
                if each.kind in kinds and start <= each.slot < stop:
                    yield each.setup, each.record

    def setups(self) -> dict[int, Setup]:
        return dict(enumerate(self._get("setups", list[Setup]) or [], 1))

    def _setup_id(self, setup: Setup | None) -> int:
        if setup not in self._setup_ids:
            assert setup
            known = list(self.setups().values())
            if setup not in known:
                self._put("setups", known := [*known, setup])
            self._setup_ids[setup] = known.index(setup) + 1
        return self._setup_ids[setup]

    def _start_generation(self, new: Snapshot) -> None:
        """History is kept by count and not by age, so that a clock that leaps ahead can't wipe it."""
        self._fold()
        head, today = self._head, new.slot // DAY_STEPS
        head.generation, head.folded, self._count = head.generation + 1, 0, 0
        head.days = self._forget_oldest("history", head.days, today, new.retention.history_days)
        head.record_days = self._forget_oldest("records", head.record_days, today, new.retention.record_days)
        self._put("snapshot/parts", new.parts, compress=False)
        self._put("snapshot/carried", new.carried)
        self._put("head", head)

    def _forget_oldest(self, name: str, days: list[int], today: int, kept_days: int) -> list[int]:
        expired = max(0, bisect(days, today - 1) - kept_days)
        for number in days[:expired]:
            self._buffer.delete(f"{self._site}/{name}/{number}")
        return days[expired:]

    def _fold(self) -> None:
        head = self._head
        if head.folded == self._count:
            return
        commits = list(self._commits(head.folded))
        days = self._fold_history(commits)
        record_days = self._fold_records([each for commit in commits for each in commit.records])
        head.days, head.record_days = sorted({*head.days, *days}), sorted({*head.record_days, *record_days})
        head.folded, head.facts = self._count, dict(self._facts)
        self._put("head", head)

    def _fold_history(self, commits: list[StoredCommit]) -> Collection[int]:
        changed: dict[int, HistoryDay] = {}

        def day_of(slot: int) -> HistoryDay:
            number = slot // DAY_STEPS
            if number not in changed:
                changed[number] = self._day(number)
            return changed[number]

        for commit in commits:
            for node, slot, load_kw, flag in commit.rows:
                day_of(slot).add(node, slot, load_kw, flag)
            for slot, node, name, value in commit.covariates:
                day_of(slot).covariates.setdefault(node, {}).setdefault(name, {})[slot % DAY_STEPS] = value
        for number, day in changed.items():
            self._put(f"history/{number}", day)
        return changed

    def _fold_records(self, new: list[StoredRecord]) -> Collection[int]:
        slots = {each.slot for each in new}
        changed = {number: self._records_of(number) for number in {slot // DAY_STEPS for slot in slots}}
        rooms = {
            slot: Room(each.record for each in changed[slot // DAY_STEPS] if each.slot == slot)
            for slot in slots
        }
        for each in new:
            if rooms[each.slot].admits(each.record):
                changed[each.slot // DAY_STEPS].append(each)
        for number, day in changed.items():
            self._put(f"records/{number}", day)
        return changed

    def _commits(self, first: int) -> Iterator[StoredCommit]:
        for index in count(first):
            commit = self._get(f"commit/{index}", StoredCommit)
            if commit is None or commit.generation != self._head.generation:
                return
            yield commit

    def _day(self, number: int) -> HistoryDay:
        return self._get(f"history/{number}", HistoryDay) or HistoryDay()

    def _records_of(self, number: int) -> list[StoredRecord]:
        return self._get(f"records/{number}", list[StoredRecord]) or []

    def _put(self, name: str, value: object, compress: bool = True) -> None:
        self._buffer.put(f"{self._site}/{name}", value, compress)

    def _get(self, name: str, kind: type[T]) -> T | None:
        return read_or_stop(self._buffer, f"{self._site}/{name}", kind)


def read_or_stop(buffer: WriteBuffer, key: str, kind: type[T]) -> T | None:
    """To go on without it could lose a pause. Kafka checks its records, so any damage is on this disk."""
    try:
        return buffer.get(key, kind)
    except UnreadableSnapshotError as error:
        raise UserError(
            f"a stored value is damaged ({error}); remove this worker's state_dir, to restore it from Kafka"
        ) from error


def _days_between(days: list[int], start: int, stop: int) -> list[int]:
    return days[bisect(days, start // DAY_STEPS - 1) : bisect(days, (stop - 1) // DAY_STEPS)]
