"""Runs a step test of each battery, through the agent's own interlock and the loop's own way to the inverter.

The agent runs meanwhile, under a hold of its own. So it commands nothing, tells the control room why,
stores its readings and hears every pause. A battery is stepped only while no other hold applies to it.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from msgspec.structs import replace

from feedercast.conditions import Condition
from feedercast.config import BatteryConfig, Config
from feedercast.credentials import Credentials
from feedercast.devices.step_test.procedure import Procedure
from feedercast.devices.step_test.recording import Recording
from feedercast.dispatch.request import SolveFailed
from feedercast.equipment.observation import Range
from feedercast.gateway.active_command import ActiveCommand
from feedercast.gateway.agent import Agent
from feedercast.gateway.inverter import AssetLoop, in_background
from feedercast.gateway.session import agent_session
from feedercast.gateway.storage.store import Store
from feedercast.gateway.unseen_loads import PAST_STEPS, UnseenLoads
from feedercast.limits import Limits
from feedercast.slots import slot_at
from feedercast.transports.drivers import Drivers
from feedercast.transports.mqtt.client import ReconnectingClient

COMMISSIONING = Condition("commissioning", "`feedercast commission` is testing the batteries.")
START_S = 60  # for the agent to read what its broker has kept
LEAVE_S = 10  # how long the interlock's answer stands, if the agent is too busy to give another


class StepLoop(AssetLoop):
    """It writes zero until it has leave to move, and again as soon as that lapses."""

    def __init__(
        self,
        config: Config,
        drivers: Drivers,
        command: ActiveCommand,
        recording: Recording,
        procedure: Procedure,
    ) -> None:
        self.procedure, self.leave_until_s, self.has_begun = procedure, -math.inf, False
        self.halt_because: str | None = None
        super().__init__(config, drivers, command, recording.battery.id, recording)

    def _is_blocked(self) -> bool:
        return self.halt_because is not None or time.monotonic() > self.leave_until_s

    def _wanted_kw(self, now_s: float) -> float | None:
        if not self._is_blocked():
            self.has_begun = True
            return self.procedure.setpoint_kw(now_s)
        if self.has_begun or self.halt_because:
            self.procedure.stop(
                self.halt_because or "the agent did not answer, and so might have missed a pause"
            )
        return 0.0


def _with_watchdogs_on_trust(config: Config) -> Config:
    """A transport drives only an inverter that is known to stop by itself, which the test is to find out."""
    inverters = (
        replace(each, setpoint=each.setpoint and replace(each.setpoint, own_watchdog=True))
        for each in config.inverters
    )
    return replace(config, inverters=tuple(inverters))


class Commissioning:
    def __init__(
        self,
        config: Config,
        watchdogs_s: dict[str, float],
        stated_kw: dict[str, float],
        say: Callable[[str], None],
    ) -> None:
        """It tests the batteries that `watchdogs_s` names, in turn. `stated_kw` has loads by node."""
        self._config, self._limits, self._say = config, Limits.of(config), say
        self._stated_kw = stated_kw
        self._loads: dict[str, Range] = {}  # replaced whole, as the loops' threads read it
        self._is_interrupted = False
        self.tests = {
            battery.id: self._test_of(battery, watchdogs_s[battery.id])
            for battery in config.batteries
            if battery.id in watchdogs_s
        }

    def interrupt(self) -> None:
        """Safe to call from a signal handler or another thread."""
        self._is_interrupted = True

    def run(self, credentials: Credentials, store: Store) -> None:
        config = self._config
        session = agent_session(config, credentials, store)
        agent = Agent(
            config, store, session, ReconnectingClient, lambda each: SolveFailed(each.slot, "none runs")
        )
        agent.faults[COMMISSIONING.name] = COMMISSIONING
        drivers = Drivers.of(config, credentials)
        agent.devices = drivers.feed([each for each in config.signals() if not each.source.is_brokered])
        on_trust = _with_watchdogs_on_trust(config)
        loops = {name: StepLoop(on_trust, drivers, agent.command, *test) for name, test in self.tests.items()}
        slot = slot_at(time.time())
        unseen = UnseenLoads(config, store.half_hours(slot - PAST_STEPS, slot), self._stated_kw)

        def between_turns() -> None:
            self._loads = unseen.ranges(agent.metrics.latest.view())
            self._give_leave(agent, loops, time.monotonic() - started_s)

        with closing(agent), drivers, ExitStack() as stack:
            for loop in loops.values():
                stack.enter_context(in_background(loop, self.interrupt))
            agent.start()
            started_s = time.monotonic()
            agent.run(between_turns=between_turns)

    def _test_of(self, battery: BatteryConfig, watchdog_s: float) -> tuple[Recording, Procedure]:
        recording = Recording(self._config, battery)
        name = f"{battery.id}: " if len(self._config.batteries) > 1 else ""
        return recording, Procedure(
            recording, self._flow_limits, self._unseen_load, watchdog_s, lambda text: self._say(name + text)
        )

    def _unseen_load(self, node: str) -> Range | None:
        return self._loads.get(node)

    def _flow_limits(self, node: str) -> Range:
        slot = slot_at(time.time())
        bounds = self._limits.bounds(node, range(slot, slot + 1))
        return Range(-bounds.at(-1), bounds.at(1))

    def _give_leave(self, agent: Agent, loops: dict[str, StepLoop], running_s: float) -> None:
        """To the first battery that is still to be tested, if the interlock allows."""
        waiting = [name for name, loop in loops.items() if not loop.procedure.is_over]
        if not waiting or self._is_interrupted:
            for name in waiting:
                loops[name].halt_because = "it was interrupted"
            agent.stop()
            return
        loop, interlock, site = loops[waiting[0]], agent.runner.interlock, agent.runner.site
        holds = interlock.holds_of(waiting[0])
        others = [each for each in holds if each.kind != COMMISSIONING.name]
        if interlock.may_move(waiting[0], despite=COMMISSIONING.name) and holds and site:
            self._limits = Limits.of(self._config).with_orders(site.summary().orders)
            loop.leave_until_s = time.monotonic() + LEAVE_S
        elif loop.has_begun or running_s > START_S or any(each.awaits_resume for each in others):
            reasons = " ".join(each.reason for each in others).rstrip(".")
            loop.halt_because = f"the battery is held. {reasons or 'A pause may be waiting unread'}"
