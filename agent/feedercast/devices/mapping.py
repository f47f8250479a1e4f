"""From the samples of mapped devices, on any transport, to the core's events."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from feedercast import snapshot
from feedercast.config import LONE_ID, Config
from feedercast.config.devices import MeterConfig, SignalConfig, TopOilConfig, map_device_tables
from feedercast.config.transports import Source, with_part
from feedercast.devices.dead_parts import DeadParts
from feedercast.devices.live import LiveMeters
from feedercast.devices.meters import Total
from feedercast.devices.newest import Newest
from feedercast.devices.protocols import Sample, SampleSource
from feedercast.devices.screen import Screen
from feedercast.devices.signals import measured, timed
from feedercast.devices.telemetry import Telemetry
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, LivePower, Reading, TopOil

State = TypeVar("State", Total, Telemetry)
MappedEvent = Reading | BatteryReport | TopOil

DEAD_PART = (
    "one part of {node} has dropped to exactly zero, so its load is unknown. Check that meter. If its "
    "circuit is switched off, it is believed after a day"
)


class MappedInputs:
    """A site's mapped devices: samples in, and out come the readings and reports that its core takes.

    A slow register's last count, or a phase that awaits the others, outlasts a restart: see `unsaved`.
    """

    def __init__(self, config: Config) -> None:
        self._meters: dict[str, list[MeterConfig]] = {}
        for meter in config.meters:
            self._meters.setdefault(meter.node, []).append(meter)
        self._totals = {node: Total.start(meters) for node, meters in self._meters.items()}
        self._batteries = batteries = {each.id: each for each in config.batteries}
        self._telemetry = {
            each.battery: Telemetry.start(each, batteries[each.battery].capacity_kwh)
            for each in config.inverters
        }
        self._owners = {signal: each.battery for each in config.inverters for signal in each.signals}
        self._unmetered = {
            each.battery
            for each in config.inverters
            if each.has_live_power and not batteries[each.battery].metered
        }
        self._live = LiveMeters(self._meters if config.site.clock == "wall" else {})
        self._unsaved: dict[str, Total | Telemetry] = {}
        self._screen, self._dead_parts = Screen(config), DeadParts(config)
        self.signals, self.newest = config.signals(), Newest()

    def read(self, source: SampleSource) -> Iterator[MappedEvent | LivePower]:
        """Yields what is sound in the source, and then raises `BadMessageError` if any of it was not."""
        events: list[MappedEvent] = []
        try:
            self._screen.of(source).deliver(lambda signal, sample: events.extend(self._take(signal, sample)))
        except BadMessageError:
            yield from events + self._live_power(source.arrived_s)
            raise
        yield from events + self._live_power(source.arrived_s)

    def _live_power(self, now_s: float) -> list[LivePower]:
        if not (due := self._live.due(now_s)):
            return []
        battery_kw = {
            name: power.value
            for name, power in self.newest.power_kw.items()
            if name in self._unmetered and power.is_fresh(now_s)
        }
        return [replace(each, battery_kw=battery_kw) for each in due]

    def unsaved(self) -> dict[str, bytes]:
        """Named states that have changed since the last call. Store them before acknowledging."""
        changed, self._unsaved = self._unsaved, {}
        return {name: snapshot.dump(state) for name, state in changed.items()}

    def restore(self, stored: Callable[[str], bytes | None]) -> None:
        """A state that is damaged, or was made under other settings, costs one interval."""
        for node, total in self._totals.items():
            with suppress(snapshot.UnreadableSnapshotError):
                saved = _loaded(stored(_name(node)), Total)
                self._totals[node] = saved if saved.parts == total.parts else total
            for meter, track in zip(self._meters[node], self._totals[node].tracks, strict=True):
                self._screen.remember(meter, track.samples)
        for battery, new in self._telemetry.items():
            with suppress(snapshot.UnreadableSnapshotError):
                old = _loaded(stored(_inverter_name(battery)), Telemetry)
                if (old.inverter, old.capacity_kwh) == (new.inverter, new.capacity_kwh):
                    self._telemetry[battery], old.reported = old, None  # a start is reported at once

    def _take(self, signal: SignalConfig, sample: Sample) -> list[MappedEvent]:
        if isinstance(signal, TopOilConfig):
            return [TopOil(signal.node, *timed(signal, sample))]
        if isinstance(signal, MeterConfig):
            self._dead_parts.add(signal, sample)
            if self._dead_parts.any_in(self._meters[signal.node]):
                raise BadMessageError("invalid", DEAD_PART.format(node=signal.node))
            total = self._totals[signal.node]
            if not signal.is_fast:
                self._unsaved[_name(signal.node)] = total
            spans = total.add(self._meters[signal.node].index(signal), sample)
            self._live.add(signal, sample)
            if newest := self._live.newest(signal.node):
                self.newest.meter_kw[signal.node] = newest
            return [Reading(signal.node, each.start_s, each.kw, each.end_s - each.start_s) for each in spans]
        telemetry = self._telemetry[battery := self._owners[signal]]
        if not signal.is_fast:
            self._unsaved[_inverter_name(battery)] = telemetry
        reports = telemetry.add(signal, sample, self._batteries[battery].power_kw)
        self._note_newest(telemetry)
        return [replace(each, asset=battery) for each in reports]

    def _note_newest(self, telemetry: Telemetry) -> None:
        asset = telemetry.inverter.battery
        if soc := telemetry.soc:
            self.newest.soc[asset] = measured(telemetry.inverter.soc, soc)
        if power := telemetry.newest_power():
            slowest = max(telemetry.inverter.power_parts, key=lambda part: part.interval_seconds)
            self.newest.power_kw[asset] = measured(slowest, power)


def _name(node: str) -> str:
    return f"meter/{node}"


def _inverter_name(battery: str) -> str:
    return "inverter" if battery == LONE_ID else f"inverter/{battery}"


def _loaded(data: bytes | None, kind: type[State]) -> State:
    try:
        return msgspec.convert(_with_parts(snapshot.load(data or b"", dict)), kind)
    except (ValueError, msgspec.ValidationError) as error:
        raise snapshot.UnreadableSnapshotError(str(error)) from error


def _with_parts(stored: Any) -> Any:
    """A state holds the config that it was made under, which is read as a file's tables are."""
    if isinstance(stored, list):
        return [_with_parts(each) for each in stored]
    if not isinstance(stored, dict):
        return stored
    if "meter" in stored:
        return stored | {"meter": with_part(stored["meter"], Source, "meter")}
    return map_device_tables({key: _with_parts(each) for key, each in stored.items()}, with_part)


class RawMessage(NamedTuple):
    topic: str
    payload: bytes
    retained: bool  # kept by the broker from before we subscribed
    arrived_s: float  # by the wall clock
