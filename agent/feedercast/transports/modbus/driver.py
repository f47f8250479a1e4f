"""A site's Modbus devices, with a thread for each connection, so that none waits for another.

The agent and the inverter's loop never wait for a device either: they take polls from a queue, and leave
a setpoint to be sent. Only the devices of one serial line, or one shared connection, have to take turns.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.config.devices import SignalConfig, SinkConfig
from feedercast.credentials import Credentials
from feedercast.devices.protocols import (
    Driver,
    Findings,
    Sample,
    SampleSource,
    TakeSample,
    TakeSources,
    deliver_each,
)
from feedercast.errors import BadMessageError
from feedercast.transports.modbus.config import ModbusLink, ModbusSource, ModbusTarget, links_of
from feedercast.transports.modbus.connection import Connection, NoAnswerError
from feedercast.transports.modbus.controls import find_controls, find_setpoint, target_of
from feedercast.transports.modbus.device import Device
from feedercast.transports.modbus.registers import DeviceError, Register
from feedercast.transports.modbus.requests import Requests
from feedercast.transports.modbus.setpoints import ModbusSetpoints

TURN_S = 0.05  # the longest that a line sleeps, as the wall clock may step
MAX_WAITING_POLLS = 5000  # for an agent that can't store them; the oldest are dropped
ALARM_AFTER_S = 10
CLOSE_S = 20.0
MAX_REASONS = 3

Found = dict[SignalConfig, tuple[float, ...] | str]  # each signal's numbers, or why it has none


class Poll(NamedTuple):
    """The `SampleSource` that one round of reads is."""

    origin: str
    arrived_s: float
    found: Found

    def deliver(self, take: TakeSample) -> None:
        deliver_each(self.found, self._sample_of, take, self.arrived_s)

    def _sample_of(self, signal: SignalConfig) -> Sample:
        if isinstance(found := self.found[signal], str):
            raise BadMessageError("invalid", f"it {found}")
        return Sample(round(self.arrived_s), found)


@dataclass(eq=False)
class Schedule:
    """The signals of one device that share an interval. They are read on the clock's multiples of it."""

    device: Device
    interval_s: int
    signals: list[SignalConfig] = field(default_factory=list)
    polled_period: float | None = None
    tried_s: float = 0.0
    problem: str | None = None  # with the last try, or with a signal that twice running had no value
    had_gap: bool = False

    def is_due(self, now_s: float) -> bool:
        return now_s // self.interval_s != self.polled_period and not self.device.requests.is_resting(now_s)

    def poll(self) -> Poll:
        """Raises `NoAnswerError`, and is then due again once the device has rested."""
        self.tried_s = time.time()
        try:
            found = self._read()
        except NoAnswerError as error:
            self.problem = str(error)  # some devices ignore an address that they lack, and answer the rest
            raise
        self.polled_period = self.tried_s // self.interval_s
        gap = next((each for each in found.values() if isinstance(each, str)), None)
        self.problem, self.had_gap = gap if self.had_gap else None, gap is not None
        return Poll(self.device.name, time.time(), found)

    def _read(self) -> Found:
        found: Found = {}
        located: dict[SignalConfig, list[Register]] = {}
        for signal in self.signals:
            assert isinstance(signal.source, ModbusSource)
            modbus = signal.source.modbus
            try:
                located[signal] = [self.device.locate(each, modbus) for each in modbus.addresses]
            except NoAnswerError:
                raise
            except DeviceError as error:
                found[signal] = str(error)
        readout = self.device.read(register for registers in located.values() for register in registers)
        for signal, registers in located.items():
            try:
                found[signal] = readout.values(registers)
            except DeviceError as error:
                found[signal] = str(error)
        return found


class Line:
    """One connection, and the thread that uses it. A stop goes first. Polls and setpoints take turns."""

    def __init__(self, link: ModbusLink, publish: Callable[[Poll], None]) -> None:
        self.connection = Connection(link)
        self.schedules: list[Schedule] = []
        self.sinks: list[ModbusSetpoints] = []
        self.woken = threading.Event()
        self.thread = threading.Thread(target=self._run, name="modbus", daemon=True)
        self.is_closing = False
        self._publish = publish

    def before_request(self) -> None:
        for sink in self.sinks:
            sink.put_stop_first()

    def _run(self) -> None:
        with closing(self.connection):
            try:
                while not self.is_closing:
                    self.woken.clear()
                    if not self._turn():
                        self.woken.wait(TURN_S)
            finally:
                for sink in self.sinks:
                    sink.finish()

    def _turn(self) -> bool:
        """Each device that answers is polled; of those that are silent, the one that has waited longest."""
        now_s = time.time()

        def waited_s(each: Schedule | ModbusSetpoints) -> float:
            return abs(now_s - each.tried_s)

        due = [each for each in self.schedules if each.is_due(now_s)]
        silent = sorted((each for each in due if each.device.requests.silence), key=waited_s, reverse=True)
        if not due or (silent and any(waited_s(sink) > waited_s(silent[0]) for sink in self.sinks)):
            self._send_if_due()
        for schedule in [*(each for each in due if each not in silent), *silent[:1]]:
            if schedule.is_due(time.time()) and not self.is_closing:
                with suppress(NoAnswerError):  # the schedule has noted it
                    self._publish(schedule.poll())
                self._send_if_due()
        return bool(due)

    def _send_if_due(self) -> None:
        for sink in self.sinks:
            if sink.is_due(time.time()) and not self.is_closing:
                sink.send()


class ModbusDriver(Driver):
    """It polls all of the config's Modbus signals from its start, whoever has subscribed."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._lines: dict[str, Line] = {}
        self._devices: dict[str, Device] = {}
        self._readers: list[tuple[set[SignalConfig], deque[SampleSource]]] = []
        self._failing_since_s: dict[str, float] = {}
        for link in links_of(config):
            if link.line not in self._lines:
                self._lines[link.line] = Line(link, self._publish)
            line = self._lines[link.line]
            if link.device not in self._devices:
                requests = Requests(link, line.connection, line.before_request)
                self._devices[link.device] = Device(link.device, requests)
        self._schedules: dict[tuple[str, int], Schedule] = {}
        for signal in dict.fromkeys(config.signals()):
            if isinstance(signal.source, ModbusSource):
                self._schedule(signal.source.modbus, signal.interval_seconds).signals.append(signal)

    def start(self) -> None:
        for line in self._lines.values():
            line.thread.start()

    def close(self) -> None:
        deadline_s = time.monotonic() + CLOSE_S
        for line in self._lines.values():
            line.is_closing = True
            line.woken.set()
        for line in self._lines.values():
            line.thread.join(max(deadline_s - time.monotonic(), 0))

    def subscribe(self, signals: Sequence[SignalConfig], reader: str) -> TakeSources:
        polls: deque[SampleSource] = deque(maxlen=MAX_WAITING_POLLS)
        self._readers.append((set(signals), polls))

        def take() -> list[SampleSource]:
            self._require_running()
            return [polls.popleft() for _ in range(len(polls))]

        return take

    def setpoints(self, sink: SinkConfig, is_blocked: Callable[[], bool]) -> ModbusSetpoints:
        link = target_of(sink.mapping).modbus
        line = self._lines[link.line]
        line.sinks.append(ModbusSetpoints(sink, self._devices[link.device], is_blocked, line.woken.set))
        return line.sinks[-1]

    def inspect(self) -> Findings:
        findings = Findings([], [])
        for sink in self._config.sinks().values():
            if isinstance(sink.mapping.target, ModbusTarget):
                line, is_safe = _inspected(self._devices[sink.mapping.target.modbus.device], sink)
                (findings.summary if is_safe else findings.warnings).append(line)
        return findings

    def silences(self) -> list[str]:
        return [
            f"{name}: it {silence}"
            for name, device in self._devices.items()
            if (silence := device.requests.silence)
        ]

    def conditions(self) -> tuple[Condition, ...]:
        now_s, was = time.time(), self._failing_since_s
        problems = {each.device.name: text for each in self._schedules.values() if (text := each.problem)}
        sinks = [sink for line in self._lines.values() for sink in line.sinks]
        problems |= {
            each.device.name: f"{each.silence} when it is sent a setpoint" for each in sinks if each.silence
        }
        problems |= {
            name: silence for name, device in self._devices.items() if (silence := device.requests.silence)
        }
        self._failing_since_s = {name: was.get(name, now_s) for name in problems}
        reasons = [
            f"Modbus {name} {problems[name]}."
            for name, since_s in self._failing_since_s.items()
            if abs(now_s - since_s) >= ALARM_AFTER_S
        ]
        if len(reasons) > MAX_REASONS:
            reasons[MAX_REASONS:] = [f"And {len(reasons) - MAX_REASONS} more."]
        found = [Condition("modbus_fault", " ".join(reasons))] if reasons else []
        if refusals := [f"Modbus {each.device.name} {text}." for each in sinks if (text := each.refusal)]:
            found.append(Condition("setpoint_refused", " ".join(refusals)))
        return tuple(found)

    def _require_running(self) -> None:
        if not all(line.thread.is_alive() for line in self._lines.values()):
            raise RuntimeError("a thread that polls Modbus devices has died")

    def _schedule(self, link: ModbusLink, interval_s: int) -> Schedule:
        if (key := (link.device, interval_s)) not in self._schedules:
            self._schedules[key] = Schedule(self._devices[link.device], interval_s)
            self._lines[link.line].schedules.append(self._schedules[key])
        return self._schedules[key]

    def _publish(self, poll: Poll) -> None:
        for signals, polls in self._readers:
            if found := {signal: each for signal, each in poll.found.items() if signal in signals}:
                polls.append(poll._replace(found=found))


def _inspected(device: Device, sink: SinkConfig) -> tuple[str, bool]:
    """What would happen if the agent died, and whether that is safe."""
    try:
        controls = find_controls(device, sink.mapping, find_setpoint(device, sink.mapping))
        for refusal in device.read(controls.readable).refusals.values():
            raise refusal
    except DeviceError as error:
        return f"the setpoint: {device.name} {error}, so it could not be commanded", False
    line = f"the setpoint at {device.name}: if the agent died, {controls.if_agent_dies(sink)}"
    if controls.stops_alone:
        return f"{line}; test that on the device", True
    return f"{line}, so it would not be driven", False


def connect(config: Config, _credentials: Credentials) -> ModbusDriver:
    return ModbusDriver(config)
