"""A site's recent measurements by half-hour, and the clean load that follows from them."""

import math
import struct
from bisect import bisect_left
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, get_args

from feedercast.config import Config
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, Gap, Reading
from feedercast.ingest.reports import ReportLog, source_of
from feedercast.outputs import Flag, HalfHour
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot, iso_time, slot_at

LATE_STEPS = 7 * DAY_STEPS  # so many half-hours with readings may close before a late one is refused
MAX_HELD_STEPS = 62 * DAY_STEPS  # bounds memory while the clock stands still, or only the battery reports
MIN_COVERED_S = STEP_S // 2  # a smaller part says too little about its half-hour
SAME_SHARE = 1e-5  # two values of an interval that differ by less are one reading, rounded

_PART = struct.Struct("<HHf")  # start and end within the half-hour in seconds, and kW

Measurement = Reading | Gap | BatteryReport
Span = tuple[int, int]  # its start and end within the half-hour, in seconds
_WHOLE = ((0, STEP_S),)  # shared, as a week of every node's half-hours is held


def slot_of(measurement: Measurement) -> int:
    """The half-hour that a measurement describes. A battery's report is stamped at the end."""
    match measurement:
        case Reading():
            return slot_at(measurement.start_s)
        case Gap():
            return measurement.slot
        case BatteryReport():
            return slot_at(measurement.time_s - 1)


@dataclass(slots=True)
class Accumulator:
    """One node's half-hour, added up from readings that come in any order, any number of times."""

    spans_s: tuple[Span, ...] = ()  # measured so far: sorted, and merged
    energy_kws: float = 0.0
    covered_s: int = 0
    parts: bytes = b""  # each reading, packed small, so that a repeat can be told from another value
    given_up: bool = False  # a `Gap` said that no more will come
    from_history: bool = False  # the battery's power is out of it already

    def __post_init__(self) -> None:
        if self.spans_s == _WHOLE:  # from a snapshot, each comes with copies that would double its size
            self.spans_s, self.covered_s = _WHOLE, STEP_S

    @property
    def is_whole(self) -> bool:
        return self.covered_s == STEP_S

    @property
    def is_in(self) -> bool:
        return self.given_up or self.is_whole

    @property
    def mean_kw(self) -> float:
        # Rounded, so that the order in which the parts were added leaves no trace.
        return round(self.energy_kws / self.covered_s, 9)

    def add(self, reading: Reading) -> None:
        """The first reading of an interval stands: a repeat changes nothing, and another value is refused."""
        start_s = reading.start_s % STEP_S
        end_s = start_s + reading.duration_s
        if any(first_s < end_s and start_s < last_s for first_s, last_s in self.spans_s):
            if self._is_repeat(start_s, end_s, reading.load_kw):
                return
            problem = f"{iso_time(reading.start_s)} has another reading already"
            raise BadMessageError("conflict", f"{problem}; `feedercast import --replace` corrects history")
        self.energy_kws += reading.load_kw * reading.duration_s
        self.covered_s += reading.duration_s
        self.spans_s = _merged([*self.spans_s, (start_s, end_s)])
        self.parts += _PART.pack(start_s, end_s, reading.load_kw)

    def _is_repeat(self, start_s: int, end_s: int, load_kw: float) -> bool:
        if self.from_history and not (self.parts and end_s - start_s == STEP_S):
            return True  # history keeps too little to tell
        return any(
            (first_s, last_s) == (start_s, end_s)
            and math.isclose(kw, load_kw, rel_tol=SAME_SHARE, abs_tol=1e-6)
            for first_s, last_s, kw in _PART.iter_unpack(self.parts)
        )


def _merged(spans_s: list[Span]) -> tuple[Span, ...]:
    merged: list[Span] = []
    for start_s, end_s in sorted(spans_s):
        if merged and merged[-1][1] == start_s:
            merged[-1] = (merged[-1][0], end_s)
        else:
            merged.append((start_s, end_s))
    return _WHOLE if tuple(merged) == _WHOLE else tuple(merged)


def assets_in_readings(config: Config) -> dict[str, dict[str, float]]:
    """By node: the assets whose power its readings include, and the share of each."""
    feeders = {node.id: node.sum_of for node in config.nodes}
    unseen = {each.id for each in config.batteries if not each.metered}
    by_node: dict[str, dict[str, float]] = {}
    for asset in config.assets:
        if asset.id in unseen:
            continue
        shares = config.shares(asset)
        for node, share in shares.items():
            # A sum of nodes that have had the asset taken out is free of it already.
            if not shares.keys() & feeders[node]:
                by_node.setdefault(node, {})[asset.id] = share
    return by_node


class ClosedInterval(NamedTuple):
    """What is known of one half-hour."""

    slot: int
    rows: dict[str, HalfHour]  # by node, with feeders first
    added_kw: dict[str, float]  # to the flow, by asset: a battery's power, or what was curtailed; or NaN
    gaps: tuple[str, ...]  # nodes that have no row, and will get none
    reports: dict[str, BatteryReport]  # each battery's last within it


@dataclass
class IntervalBuffer:
    sums: dict[str, tuple[str, ...]]  # every node's feeders, with feeders first
    with_assets: dict[str, dict[str, float]]  # see `assets_in_readings`
    reports: dict[str, ReportLog]  # by battery
    readings: dict[int, dict[str, Accumulator]] = field(default_factory=dict)
    curtailed_kw: dict[int, dict[str, float]] = field(default_factory=dict)  # by slot and asset, as added
    oldest: int = 0  # the first half-hour that still takes readings
    newest_load: int | None = None  # the last closed half-hour that has a reading

    @classmethod
    def start(cls, config: Config) -> Self:
        sums = {node.id: node.sum_of for node in config.feeders_first()}
        return cls(sums, assets_in_readings(config), {each.id: ReportLog() for each in config.batteries})

    def reconfigured(self, config: Config) -> Self:
        fresh = self.start(config)
        kept = {node for node, feeders in fresh.sums.items() if self.sums.get(node) == feeders}
        readings = {
            slot: {node: each for node, each in held.items() if node in kept}
            for slot, held in self.readings.items()
        }
        reports = {name: self.reports.get(name, log) for name, log in fresh.reports.items()}
        names = {each.id for each in config.curtailable}
        curtailed_kw = {slot: kw for slot, kw in self.curtailed_kw.items() if kw.keys() <= names}
        return replace(
            self,
            sums=fresh.sums,
            with_assets=fresh.with_assets,
            reports=reports,
            readings=readings,
            curtailed_kw=curtailed_kw,
        )

    def check(self, measurement: Measurement) -> None:
        """Refuse what can never be added."""
        if isinstance(measurement, BatteryReport):
            if measurement.asset not in self.reports:
                problem = "the config has no battery"
                if self.reports:
                    problem += f" {measurement.asset[:100]!r}, but {', '.join(map(repr, self.reports))}"
                raise BadMessageError("unknown_topic", problem)
        elif self.sums.get(measurement.node) != ():
            raise BadMessageError(
                "unknown_node", f"the config has no metered node {measurement.node[:100]!r}"
            )
        if slot_of(measurement) < self.oldest:
            problem = f"{iso_slot(slot_of(measurement))} is over {LATE_STEPS // DAY_STEPS} days late"
            raise BadMessageError("too_old", f"{problem}; `feedercast import` takes old readings")

    def has_had(self, measurement: Measurement) -> bool:
        """Whether its source has already said as much of its half-hour."""
        slot = slot_of(measurement)
        if isinstance(measurement, BatteryReport):
            return self.reports[measurement.asset].has_had(measurement)
        return self.is_in(slot, measurement.node)

    def add(self, measurement: Measurement) -> None:
        slot = slot_of(measurement)
        if isinstance(measurement, BatteryReport):
            log = self.reports[measurement.asset]
            if (furthest := _one_too_many(log.last, slot)) is not None:
                log.forget(furthest)
            log.add(measurement)
            return
        if (furthest := _one_too_many(self.readings, slot)) is not None:
            del self.readings[furthest]
        measured = self.readings.setdefault(slot, {}).setdefault(measurement.node, Accumulator())
        if isinstance(measurement, Gap):
            measured.given_up = True
        else:
            measured.add(measurement)

    def add_history(self, row: HalfHour) -> None:
        held = self.readings.get(row.slot, {}).get(row.node)
        if row.flag == "incomplete" and held and held.covered_s >= MIN_COVERED_S and not held.is_whole:
            return  # the row came from these readings, and the rest of them may still come
        if row.node in self.sums and row.flag != "battery_unknown":
            as_read = row.flag == "ok" and row.node not in self.with_assets
            parts = _PART.pack(0, STEP_S, row.load_kw) if as_read else b""
            measured = Accumulator(_WHOLE, row.load_kw * STEP_S, STEP_S, parts, from_history=True)
        elif self.sums.get(row.node):
            measured = Accumulator(from_history=True)  # empty, so that its feeders don't pass for an import
        else:
            return
        self.readings.setdefault(row.slot, {})[row.node] = measured

    def close(self, slot: int) -> ClosedInterval:
        """A late measurement may still change it, and it is then closed again."""
        rows = self.half_hours(slot)
        gaps = tuple(node for node in self.sums if node not in rows and self.is_in(slot, node))
        reports = {name: report for name, log in self.reports.items() if (report := log.close(slot))}
        if slot in self.readings:
            self.newest_load = max(slot, self.newest_load or slot)
            self._forget_oldest(self.newest_load)
        return ClosedInterval(slot, rows, self.added_kw(slot), gaps, reports)

    def note_curtailed(self, slot: int, added_kw: Mapping[str, float]) -> None:
        """By asset: an estimate of what its cap added to the flow, to be taken out like a battery's."""
        self.curtailed_kw.pop(slot, None)
        if capped_kw := {name: kw for name, kw in added_kw.items() if kw}:
            self.curtailed_kw[slot] = capped_kw

    def newest_reports(self, slot: int, now_s: float) -> dict[str, BatteryReport]:
        """By battery: of the closed half-hours, or of the open one as far as `now_s`."""
        return {name: report for name, log in self.reports.items() if (report := log.newest(slot, now_s))}

    def sources_of(self, node: str) -> set[str]:
        """The meters, and any batteries, from which a node's load is worked out."""
        feeders = self.sums[node]
        meters = set().union(*map(self.sources_of, feeders)) if feeders else {node}
        return meters | {source_of(each) for each in self.with_assets.get(node, ()) if each in self.reports}

    def slots_between(self, first: int, stop: int) -> list[int]:
        """Those that hold a measurement, in order. Quick over one half-hour, and over a century."""
        held: list[Collection[int]] = [self.readings, *(log.last for log in self.reports.values())]
        if stop - first < DAY_STEPS:
            return sorted({slot for each in held for slot in range(first, stop) if slot in each})
        return sorted({slot for each in held for slot in each if first <= slot < stop})

    def _forget_oldest(self, newest: int) -> None:
        """By count and not by age, so that one reading stamped far ahead doesn't shut out all the others."""
        if len(self.readings) <= LATE_STEPS + 1:
            return
        held_slots = sorted(self.readings)
        closed = bisect_left(held_slots, newest)
        oldest = held_slots[closed - LATE_STEPS] if closed > LATE_STEPS else self.oldest
        for slot in self.slots_between(self.oldest, oldest):
            self.readings.pop(slot, None)
            self.curtailed_kw.pop(slot, None)
            for log in self.reports.values():
                log.forget(slot)
        self.oldest = max(self.oldest, oldest)

    def is_in(self, slot: int, node: str) -> bool:
        """Whether the node's meters have nothing more to say about this half-hour."""
        if feeders := self.sums[node]:
            return all(self.is_in(slot, feeder) for feeder in feeders)
        measured = self.readings.get(slot, {}).get(node)
        return measured is not None and measured.is_in

    def all_in(self, slot: int) -> bool:
        return all(self.is_in(slot, node) for node, feeders in self.sums.items() if not feeders)

    def missing(self, slot: int) -> list[str]:
        """The sources that have more to say about this half-hour."""
        nodes = [node for node, feeders in self.sums.items() if not feeders and not self.is_in(slot, node)]
        return [*nodes, *(source_of(name) for name, log in self.reports.items() if log.is_awaited(slot))]

    def added_kw(self, slot: int) -> dict[str, float]:
        """As in `ClosedInterval`."""
        batteries_kw = {name: log.battery_kw(slot) for name, log in self.reports.items()}
        return batteries_kw | self.curtailed_kw.get(slot, {})

    def half_hours(self, slot: int) -> dict[str, HalfHour]:
        """Each node's load without the battery. A gap in one feeder is a gap in its sum."""
        readings = self.readings.get(slot, {})
        rows: dict[str, HalfHour] = {}
        for node, feeders in self.sums.items():
            measured = readings.get(node)
            # History can't be summed afresh where the battery's power of that time would be needed.
            as_stored = measured is not None and measured.from_history and node in self.with_assets
            if feeders and not as_stored and all(feeder in rows for feeder in feeders):
                row = _summed(node, [rows[feeder] for feeder in feeders])
            elif measured is not None and measured.covered_s >= MIN_COVERED_S:
                row = HalfHour(node, slot, measured.mean_kw, "ok" if measured.is_whole else "incomplete")
            else:
                continue
            has_assets = node in self.with_assets and not self._is_history(slot, node)
            rows[node] = self._without_assets(row) if has_assets else row
        return rows

    def _is_history(self, slot: int, node: str) -> bool:
        """An import holds no sums, and is free of the battery's power like any history."""
        if measured := self.readings[slot].get(node):
            return measured.from_history
        return all(self._is_history(slot, feeder) for feeder in self.sums[node])

    def _without_assets(self, row: HalfHour) -> HalfHour:
        """Those whose power is known come out in any case, so that adding them back gives the flow."""
        shares, added_kw = self.with_assets[row.node], self.added_kw(row.slot)
        parts_kw = [share * added_kw.get(name, 0.0) for name, share in shares.items()]
        known_kw = [kw for kw in parts_kw if not math.isnan(kw)]
        flag = row.flag
        if len(known_kw) < len(parts_kw):
            flag = "battery_unknown"
        elif shares.keys() & self.curtailed_kw.get(row.slot, {}):
            flag = _worst(flag, "capped")
        return HalfHour(row.node, row.slot, round(row.load_kw - sum(known_kw), 9), flag)


def _one_too_many(slots: Collection[int], slot: int) -> int | None:
    """The half-hour to forget before this one is held: the furthest from it, if there is no room."""
    if slot in slots or len(slots) < MAX_HELD_STEPS:
        return None
    return max(min(slots), max(slots), key=lambda other: abs(other - slot))


def _worst(*flags: Flag) -> Flag:
    return max(flags, key=get_args(Flag).index)


def _summed(node: str, parts: list[HalfHour]) -> HalfHour:
    flag = _worst(*(part.flag for part in parts))
    return HalfHour(node, parts[0].slot, round(sum(part.load_kw for part in parts), 9), flag)
