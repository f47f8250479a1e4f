"""Drives each mapped inverter or cap, from a thread of its own.

So a solve, a rebuild or a full disk never holds up a limit, or the safe value at a command's expiry.
"""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Protocol

from feedercast.config import LONE_ID, Config, CurtailableConfig
from feedercast.config.devices import SignalConfig
from feedercast.devices.cap import CapRegulator
from feedercast.devices.inverter import Regulator, Setpoint
from feedercast.devices.newest import Measured
from feedercast.devices.protocols import SampleSource
from feedercast.devices.screen import Screen
from feedercast.errors import BadMessageError
from feedercast.gateway.active_command import ActiveCommand, driven_assets
from feedercast.monitoring.assets import SETPOINT_AGE_S
from feedercast.outputs import Cap, Command
from feedercast.transports.drivers import Drivers

log = logging.getLogger(__name__)

TURN_S = 0.05
CHANGE_S = 0.5  # the least time between setpoints, unless the new one is the safe value
LOG_S = 60.0


class Reader(Protocol):
    signals: list[SignalConfig]

    def read(self, source: SampleSource) -> None: ...


class AssetLoop(ABC):
    """Make it before the drivers start, and close it before they close."""

    def __init__(
        self,
        config: Config,
        drivers: Drivers,
        command: ActiveCommand,
        asset: str,
        regulator: Reader,
    ) -> None:
        sink = config.sinks()[asset]
        self._asset, self._command, self._read, self._screen = asset, command, regulator.read, Screen(config)
        self._feed = drivers.feed(regulator.signals, sink.name)
        self._sink = drivers.setpoints(sink, self._is_blocked)
        self._repeat_s, self._safe_kw, self._written_s = sink.mapping.repeat_seconds, sink.safe_kw, 0.0

    @abstractmethod
    def _wanted_kw(self, now_s: float) -> float | None:
        """None writes nothing, which leaves the device to its watchdog."""

    def _is_blocked(self) -> bool:
        return self._command.get(self._asset) is None

    def run(self, stopping: threading.Event) -> None:
        try:
            while not stopping.wait(TURN_S):
                self.turn()
        finally:
            self.close()

    def turn(self) -> None:
        """Take the measurements that have come, and write the value if it has changed or is due again."""
        for source in self._feed.take():
            with suppress(BadMessageError):  # the agent gets the same sources, and logs and counts it
                self._read(self._screen.of(source))
        now_s = time.time()
        kw, since_s = self._wanted_kw(now_s), abs(now_s - self._written_s)
        if kw is None:
            return
        self._command.setpoints_kw[self._asset] = Measured(kw, now_s, SETPOINT_AGE_S)
        has_changed = self._sink.differs(kw)
        if (has_changed and (since_s >= CHANGE_S or kw == self._safe_kw)) or since_s >= self._repeat_s:
            self._sink.write(kw)
            self._written_s = now_s

    def close(self) -> None:
        self._sink.write(self._safe_kw)


class CapLoop(AssetLoop):
    def __init__(
        self, config: Config, drivers: Drivers, command: ActiveCommand, asset: CurtailableConfig
    ) -> None:
        self._regulator = CapRegulator(config, asset)
        super().__init__(config, drivers, command, asset.id, self._regulator)

    def _wanted_kw(self, now_s: float) -> float:
        cap = self._command.get(self._asset)
        cap_kw = self._regulator.cap_kw(cap if isinstance(cap, Cap) else None, now_s)
        self._command.report(self._asset, self._regulator.faults)
        return cap_kw


class InverterLoop(AssetLoop):
    def __init__(
        self, config: Config, drivers: Drivers, command: ActiveCommand, asset: str = LONE_ID
    ) -> None:
        self._regulator = Regulator(config, asset)
        super().__init__(config, drivers, command, asset, self._regulator)
        self._logged: str | None = None
        self._logged_s = -LOG_S

    def _wanted_kw(self, now_s: float) -> float:
        active, regulator = self._command, self._regulator
        command, lowest_load_kw = active.get(self._asset), active.lowest_load_kw.get(self._asset)
        if earlier := active.found_before.pop(self._asset, None):
            regulator.recall(earlier)
        setpoint = regulator.setpoint(
            command if isinstance(command, Command) else None, now_s, lowest_load_kw
        )
        active.report(self._asset, regulator.faults, regulator.verdict)
        self._log(setpoint)
        return setpoint.battery_kw

    def _log(self, setpoint: Setpoint) -> None:
        if setpoint.idle_because != self._logged and time.monotonic() - self._logged_s >= LOG_S:
            self._logged, self._logged_s = setpoint.idle_because, time.monotonic()
            name = "The inverter" if self._asset == LONE_ID else f"The inverter of {self._asset}"
            if setpoint.idle_because:
                log.warning("%s is held at zero. %s", name, setpoint.idle_because)
            else:
                log.info("%s follows commands", name)


def loops_of(config: Config, drivers: Drivers, command: ActiveCommand) -> list[AssetLoop]:
    capped = {each.id: each for each in config.curtailable}
    return [
        CapLoop(config, drivers, command, capped[name])
        if name in capped
        else InverterLoop(config, drivers, command, name)
        for name in driven_assets(config)
    ]


@contextmanager
def in_background(loop: AssetLoop, stop_agent: Callable[[], None]) -> Iterator[None]:
    """If the loop fails it stops the agent, and raises here."""
    stopping = threading.Event()
    with ThreadPoolExecutor(1, "inverter") as thread:
        running = thread.submit(loop.run, stopping)
        running.add_done_callback(lambda _: stop_agent())
        try:
            yield
        finally:
            stopping.set()
        running.result()
