"""What was delivered: a record of each half-hour, for each asset and each node that carries one.

A record holds what was measured and for how many seconds, so a gap loses only itself. A late measurement
brings another record of its half-hour, whose keys replace the earlier. `delivery.py` reads them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct, field

from feedercast.devices.newest import Measured
from feedercast.events import BatteryReport, Input, Reading
from feedercast.ingest.intervals import IntervalBuffer, slot_of
from feedercast.monitoring.assets import SiteAsset
from feedercast.monitoring.latest import Latest
from feedercast.outputs import Status
from feedercast.runtime.records import Record
from feedercast.runtime.store import BufferedStore
from feedercast.site import Site
from feedercast.slots import DAY_S, STEP_S, slot_at, slots_touched

FACT = "metering"
SAVE_S = 300  # what a kill can lose of a fast inverter's energy, as it can of a fast meter's
SHARE_S = 60  # the least time between saves that share a commit
AVAILABLE = "available"


class Energy(Struct, array_like=True):
    in_kws: float = 0.0
    out_kws: float = 0.0
    covered_s: float = 0.0

    def add(self, power_kw: float, length_s: float) -> None:
        self.in_kws += max(power_kw, 0) * length_s
        self.out_kws += max(-power_kw, 0) * length_s
        self.covered_s += length_s


class Spell(NamedTuple):
    start_s: float
    end_s: float
    state: str  # `AVAILABLE`, or why not


class Tally(Struct):
    """Of one asset, for the half-hours that are still open."""

    sample: Measured | None = None  # the newest of its power
    energy: dict[int, Energy] = field(default_factory=dict)  # by slot
    spells: list[Spell] = field(default_factory=list)

    def add_sample(self, new: Measured) -> range:
        """A sample holds until the next, unless it has gone stale by then. Returns the slots that gained."""
        old = self.sample
        if old and 0 < old.time_s - new.time_s <= old.max_age_s:
            return range(0)  # it was overtaken
        self.sample = new
        if not old or not 0 < new.time_s - old.time_s <= old.max_age_s:
            return range(0)
        slots = slots_touched(old.time_s, new.time_s)
        for slot in slots:
            self.energy.setdefault(slot, Energy()).add(old.value, _overlap_s(old.time_s, new.time_s, slot))
        return slots

    def add_spell(self, new: Spell) -> None:
        if self.spells and self.spells[-1][1:] == (new.start_s, new.state):
            self.spells[-1] = self.spells[-1]._replace(end_s=new.end_s)
        elif new.end_s > new.start_s:
            self.spells.append(new)

    def states_s(self, slot: int) -> dict[str, int]:
        lengths_s: dict[str, float] = {}
        for start_s, end_s, state in self.spells:
            lengths_s[state] = lengths_s.get(state, 0) + _overlap_s(start_s, end_s, slot)
        return {state: round(length_s) for state, length_s in lengths_s.items() if round(length_s)}

    def forget_before(self, slot: int) -> None:
        first = min(slot, slot_at(self.sample.time_s)) if self.sample else slot
        self.energy = {each: energy for each, energy in self.energy.items() if each >= first}
        self.spells = [each for each in self.spells if each.end_s > slot * STEP_S]

    def forget_after(self, time_s: float) -> None:
        kept = (each for each in self.spells if each.start_s < time_s)
        self.spells = [each._replace(end_s=min(each.end_s, time_s)) for each in kept]
        self.energy = {slot: energy for slot, energy in self.energy.items() if slot <= slot_at(time_s)}


class Tallies(Struct):
    slot: int = 0  # the first half-hour that has no record
    amended: set[int] = field(default_factory=set)  # earlier ones that have been measured further since
    assets: dict[str, Tally] = field(default_factory=dict)


class _Meter(NamedTuple):
    mean_kw: float
    covered_s: int


class Metering:
    """Its tallies are stored with commits that are made anyway, so they cost the flash next to nothing.

    Time for which the agent was not running, or whose tally a kill has lost, is in no record.
    """

    def __init__(self, store: BufferedStore, latest: Latest) -> None:
        self._store, self._latest = store, latest
        self._tallies = store.load_if_sound(FACT, Tallies) or Tallies()
        self._states: dict[
            str, tuple[str, float]
        ] = {}  # by asset, as last seen, and until when that can last
        self._seen_s = self._saved_s = 0.0
        self._has_news = self._must_save = False

    def took(self, event: Input) -> None:
        if isinstance(event, BatteryReport):
            last = slot_of(event)
            self._amend(range(last - 1 if event.time_s % STEP_S else last, last + 1))
        elif isinstance(event, Reading) and self._latest.assets:
            self._amend(range(slot_of(event), slot_of(event) + 1))

    def take_samples(self) -> None:
        """Call it whenever mapped devices may have been read."""
        for name, asset in self._latest.assets.items():
            if asset.is_sampled and (sample := self._latest.devices.power_kw.get(name)):
                self._amend(self._tally(name).add_sample(sample))

    def pass_time(self, now_s: float, status: Status | None) -> None:
        """Call it often, and whenever an asset's availability may have changed."""
        if not self._latest.assets:
            return
        if now_s < self._seen_s:
            for tally in self._tallies.assets.values():
                tally.forget_after(now_s)
        elif now_s - self._seen_s < DAY_S:
            for name, (state, until_s) in self._states.items():
                changed_s = min(max(until_s, self._seen_s), now_s)
                self._tally(name).add_spell(Spell(self._seen_s, changed_s, state))
                if changed_s < now_s:
                    self._tally(name).add_spell(Spell(changed_s, now_s, "no_command"))
        found = self._latest.availability(now_s, status)
        self._states = {name: (why or AVAILABLE, until_s) for name, (why, until_s) in found.items()}
        self._seen_s, self._saved_s = now_s, self._saved_s or now_s

    def record(self, site: Site) -> None:
        """The half-hours that have closed. An amended one waits until it is whole, or the next one closes."""
        tallies, intervals = self._tallies, site.intervals
        if not self._latest.assets or not (self._has_news or site.slot != tallies.slot):
            return
        closing, self._has_news, self._must_save = range(tallies.slot, site.slot), False, True
        due = {slot for slot in tallies.amended if closing or self._is_whole(intervals, slot)}
        tallies.amended -= due
        if closing:
            due |= {
                *intervals.slots_between(closing.start, closing.stop),
                *filter(closing.__contains__, self._slots()),
            }
        for slot in sorted(due):
            for record in self._records(site, slot, is_closing=slot in closing):
                self._store.record(record)
        tallies.slot = site.slot
        tallies.assets = {name: self._tally(name) for name in self._latest.assets}
        for tally in tallies.assets.values():
            tally.forget_before(min([site.slot, *tallies.amended]))

    def save(self, is_urgent: bool = False) -> None:
        """Call it last, as it asks whether there is a commit to share."""
        assets, unsaved_s = self._latest.assets.values(), abs(self._seen_s - self._saved_s)
        is_due = unsaved_s >= SAVE_S and any(each.is_sampled for each in assets)
        can_share = unsaved_s >= SHARE_S and self._store.commit
        if assets and (self._must_save or is_urgent or is_due or can_share):
            self._store.save(FACT, self._tallies)
            self._saved_s, self._must_save = self._seen_s, False

    def _tally(self, asset: str) -> Tally:
        return self._tallies.assets.setdefault(asset, Tally())

    def _amend(self, slots: range) -> None:
        if closed := {slot for slot in slots if slot < self._tallies.slot}:
            self._tallies.amended |= closed
            self._has_news = True

    def _slots(self) -> Iterator[int]:
        """That the tallies know anything of."""
        for tally in self._tallies.assets.values():
            yield from tally.energy
            for start_s, end_s, _ in tally.spells:
                yield from slots_touched(start_s, end_s)

    def _nodes(self) -> list[str]:
        return list(dict.fromkeys(node for each in self._latest.assets.values() for node in each.shares))

    def _is_whole(self, intervals: IntervalBuffer, slot: int) -> bool:
        meters = (_meter(intervals, node, slot) for node in self._nodes())
        return all(each and each.covered_s == STEP_S for each in meters)

    def _records(self, site: Site, slot: int, is_closing: bool) -> Iterator[Record]:
        assets, intervals = self._latest.assets.values(), site.intervals
        for node in self._nodes():
            if (meter := _meter(intervals, node, slot)) and not site.has_rejected(node, slot):
                batteries = [each for each in assets if each.kind == "battery" and node in each.shares]
                body: dict[str, Any] = {
                    "node": node,
                    "meter_kw": round(meter.mean_kw, 4),
                    "covered_s": meter.covered_s,
                }
                body["import_rating_kw"], body["export_rating_kw"] = site.ratings_kw(node, slot)
                body["batteries"] = {each.id: (each.shares[node], each.is_metered) for each in batteries}
                yield Record(slot, "meter", body)
        for asset in assets:
            body = {}
            if energy := self._energy(asset, intervals, slot):
                body["in_kwh"], body["out_kwh"] = (
                    round(energy.in_kws / 3600, 5),
                    round(energy.out_kws / 3600, 5),
                )
                body["covered_s"] = round(energy.covered_s)
            if is_closing and (states_s := self._tally(asset.id).states_s(slot)):
                body["states_s"] = states_s
            if body:
                which = {"asset": asset.id, "kind": asset.kind, "shadow": asset.settings.shadow}
                yield Record(slot, "asset", which | body)

    def _energy(self, asset: SiteAsset, intervals: IntervalBuffer, slot: int) -> Energy | None:
        """Only samples tell energy in from energy out. Of a mean, it is the net that counts."""
        if asset.is_sampled:
            return self._tally(asset.id).energy.get(slot)
        if asset.kind == "curtailable":
            meter = _meter(intervals, asset.settings.node, slot)
        else:
            meter = _Meter(intervals.added_kw(slot).get(asset.id, math.nan), STEP_S)
        if not meter or math.isnan(meter.mean_kw):
            return None
        (energy := Energy()).add(meter.mean_kw, meter.covered_s)
        return energy


def _meter(intervals: IntervalBuffer, node: str, slot: int) -> _Meter | None:
    """As it read, and never from an import. A sum is covered no better than its worst part."""
    if not (feeders := intervals.sums.get(node)):
        read = intervals.readings.get(slot, {}).get(node)
        return (
            _Meter(read.mean_kw, read.covered_s)
            if read and read.covered_s and not read.from_history
            else None
        )
    parts = [part for feeder in feeders if (part := _meter(intervals, feeder, slot))]
    if len(parts) < len(feeders):
        return None
    return _Meter(sum(each.mean_kw for each in parts), min(each.covered_s for each in parts))


def _overlap_s(start_s: float, end_s: float, slot: int) -> float:
    return max(min(end_s, (slot + 1) * STEP_S) - max(start_s, slot * STEP_S), 0)
