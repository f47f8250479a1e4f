"""The inverter's setpoint: the command, bounded by what is measured and by what can be believed."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from feedercast.conditions import Condition
from feedercast.config import LONE_ID, Config
from feedercast.config.devices import SignalConfig
from feedercast.devices.meters import max_age_s
from feedercast.devices.node_loads import NodeLoads
from feedercast.devices.node_meters import NodeMeters
from feedercast.devices.protocols import Sample, SampleSource
from feedercast.devices.signals import LatestValues
from feedercast.devices.supervisor import Lack, Supervisor
from feedercast.dispatch import loop
from feedercast.equipment.observation import PROMPT_S, Observation, Range, sign_of
from feedercast.events import DriverFaults
from feedercast.outputs import Bound, Cap, Command
from feedercast.verdict import Verdict

CLOCK_SLACK_S = 60
LONGEST_TURN_S = 15  # a longer one, or a negative one, is a step of the clock
# Of the batteries' power. A cap's loop holds a limit exactly, and so hides from them that there is more to
# take up. They hold that limit this much further in, so the cap keeps rising until they can do no more.
LEAD_SHARE = 0.1
LATE_SHARE = 0.1  # of its power: the margin under a late meter


class Setpoint(NamedTuple):
    battery_kw: float
    idle_because: str | None = None
    is_probe: bool = False  # the monitor has asked for it


class Regulator:
    """The power that the inverter should run at this moment, by the law in `dispatch/loop.py`.

    Whenever it lacks something that a command relies on, it asks for 0 kW and says what. The battery's
    monitor has the last word, and may put a small step or a zero in the setpoint's place.
    """

    def __init__(self, config: Config, asset: str = LONE_ID) -> None:
        battery = next(each for each in config.batteries if each.id == asset)
        inverter = config.inverter_of(asset)
        assert inverter
        assert inverter.setpoint
        self._battery, self._inverter, self._latest = battery, inverter, LatestValues()
        nodes, has_loop = NodeMeters(config, self._latest), battery.control == "grid_limit"
        self._nodes, self._carrying = nodes, tuple(config.shares(battery))
        self._powers = inverter.power_parts if inverter.has_live_power else ()
        followed = nodes.signals if has_loop else []
        self.signals = list(dict.fromkeys([*followed, *self._powers, inverter.soc, *inverter.limits]))
        self._leads_kw = _leads_kw(config)

        power_s = max((each.interval_seconds for each in self._powers), default=0)
        self._loads = NodeLoads(nodes, battery, inverter.setpoint, power_s)
        own_meters = nodes.meters[battery.node] if has_loop else []
        self._supervisor = Supervisor(battery, inverter, [*own_meters, *self._powers])
        self._setpoint_kw = self._turned_s = self._running_s = 0.0

    @property
    def faults(self) -> tuple[Condition, ...]:
        """As of the last `setpoint`."""
        return self._supervisor.conditions

    @property
    def verdict(self) -> Verdict:
        return self._supervisor.verdict

    def recall(self, found: DriverFaults) -> None:
        """What was found before a restart, and would otherwise have to be found again."""
        name = self._battery.id
        if any(each.asset == name and each.finding == "meter_turned" for each in found.verdicts):
            self._supervisor.presume_turned()
        own = (each for each in found.conditions if each.asset in (None, name))
        if any(Lack.METER_FROZEN.value in each.reason for each in own):
            self._latest.presumed_frozen.update(self._nodes.meters.get(self._battery.node, ()))

    def read(self, source: SampleSource) -> None:
        """Raises `BadMessageError`; the last sound value then stands until it is stale."""
        source.deliver(self._take)

    def setpoint(
        self, command: Command | None, now_s: float, lowest_load_kw: float | None = None
    ) -> Setpoint:
        """Call it at every turn, with a command or without. The inverter is taken to be sent the result."""
        seen = self._observe(now_s, lowest_load_kw)
        if command is None:
            self._supervisor.rest()
        setpoint, lacking = Setpoint(0.0, why_not_in_force(command, now_s)), None
        if command and not setpoint.idle_because:
            setpoint, lacking = self._following(command, seen, now_s)
        overdue = None if self._is_starting(lacking) else lacking
        self._supervisor.report(overdue, self._lag_s, seen.elapsed_s)
        self._setpoint_kw = setpoint.battery_kw
        return setpoint

    def _following(self, command: Command, seen: Observation, now_s: float) -> tuple[Setpoint, Lack | None]:
        if lacking := self._lacking(command, seen):
            return Setpoint(0.0, lacking.value), lacking
        target_kw, lacking = self._within_limits(self._asked_kw(command), seen.soc or 0, now_s)
        if lacking:
            return Setpoint(0.0, lacking.value), lacking
        if self._may_hide_load(seen):
            return self._steered(min(target_kw, 0.0), command, seen.lowest_load_kw), Lack.PART_DEAD
        lacking = Lack.NODE_UNSEEN if self._is_blind(command) else None
        return self._steered(target_kw, command, seen.lowest_load_kw), lacking

    def _take(self, signal: SignalConfig, sample: Sample) -> None:
        self._latest.take(signal, sample, self._battery.capacity_kwh)
        self._nodes.dead_parts.add(signal, sample)

    def _is_starting(self, lacking: Lack | None) -> bool:
        """Whether a slow signal has had no time to come yet."""
        if lacking is Lack.LIMIT_UNKNOWN:
            return self._running_s <= max(map(max_age_s, self._inverter.limits))
        return lacking is Lack.SOC_STALE and self._running_s <= max_age_s(self._inverter.soc)

    def _observe(self, now_s: float, lowest_load_kw: float | None) -> Observation:
        elapsed_s, self._turned_s = now_s - self._turned_s, now_s
        if not 0 <= elapsed_s <= LONGEST_TURN_S:
            elapsed_s = 0.0
            self._loads.forget()
        self._running_s += elapsed_s
        inverter, latest = self._inverter, self._latest
        powers_kw, socs = latest.parts(self._powers, now_s), latest.parts([inverter.soc], now_s)
        seen = Observation(
            elapsed_s,
            Range(self._setpoint_kw, self._setpoint_kw),
            battery_kw=sum(powers_kw) if powers_kw else None,
            soc=socs[0] if socs else None,
            meters_kw=self._loads.own_meters_kw(now_s),
            meter_lag_s=self._lag_s,
            lowest_load_kw=lowest_load_kw,
            max_charge_kw=latest.limit_kw(inverter.max_charge, now_s),
            max_discharge_kw=latest.limit_kw(inverter.max_discharge, now_s),
        )
        self._supervisor.observe(seen)
        self._loads.update(seen, self._supervisor.is_metered, now_s)
        self._loads.update_turned(self._supervisor.hidden_kw, elapsed_s)
        return seen

    def _steered(self, wanted_kw: float, command: Command, lowest_load_kw: float | None) -> Setpoint:
        """No step charges harder than the command does, since only that was checked against every limit."""
        low_kw, high_kw = (self._asked_kw(replace(command, battery_kw=kw)) for kw in (-math.inf, math.inf))
        high_kw = min(max(wanted_kw, 0.0), high_kw)
        # With no floor, a step must cause no export, unless the node exports and its loop has no such limit.
        if low_kw == -math.inf and lowest_load_kw is not None:
            may_export = lowest_load_kw < 0 and loop.is_bounded(command)
            low_kw = low_kw if may_export else min(wanted_kw, -lowest_load_kw)
        needs_power = self._supervisor.is_metered and loop.is_bounded(command)
        room = Range(min(low_kw, high_kw), high_kw)
        setpoint_kw = self._supervisor.steer(wanted_kw, room, self._turned_room(command), needs_power)
        if wanted_kw and not setpoint_kw and self.verdict.finding:
            return Setpoint(0.0, self.verdict.reason)
        return Setpoint(setpoint_kw, is_probe=setpoint_kw != wanted_kw)

    def _turned_room(self, command: Command) -> Range:
        """The power that passes no limit if a meter whose sign is in doubt is turned."""
        if not (loads_kw := self._loads.turned_kw):
            return Range()
        furthest = (replace(command, battery_kw=kw) for kw in (-math.inf, math.inf))
        return Range(*(loop.battery_kw(each, self._battery.node, loads_kw) for each in furthest))

    @property
    def _lag_s(self) -> int:
        own = self._loads.estimates.get(self._battery.node)
        return own.lag_s if own else 0

    def _lacking(self, command: Command, seen: Observation) -> Lack | None:
        if seen.soc is None:
            return Lack.SOC_STALE
        if not loop.is_bounded(command):
            return None
        own = self._loads.estimates.get(self._battery.node)
        if own is None or own.load_kw is None:
            return Lack.POWER_STALE if seen.meters_kw else Lack.METER_STALE
        return Lack.METER_FROZEN if math.isnan(self._loads.loads_kw[self._battery.node]) else None

    def _may_hide_load(self, seen: Observation) -> bool:
        load_kw, lowest_kw = self._loads.newest_kw.get(self._battery.node, math.nan), seen.lowest_load_kw
        is_load_missing = lowest_kw is not None and load_kw < lowest_kw
        return any(self._nodes.has_dead_part(node, is_load_missing) for node in self._carrying)

    def _is_blind(self, command: Command) -> bool:
        return any(math.isnan(self._loads.loads_kw.get(each.node, 0.0)) for each in command.bounds)

    def _asked_kw(self, command: Command) -> float:
        """Smoothing may delay a response, but never the end of power that adds to an overload."""
        ahead = replace(command, bounds=tuple(map(self._ahead_of_caps, command.bounds)))
        asked_kw = loop.battery_kw(ahead, self._battery.node, self._loads.loads_kw)
        asked_kw = min(asked_kw, self._most_if_late_kw(ahead))
        for bound in (each for each in command.bounds if each.rank == "rating"):
            lowest_kw, highest_kw = loop.range_kw(bound, self._loads.newest_kw.get(bound.node, 0.0))
            if (asked_kw > 0 > highest_kw) or (asked_kw < 0 < lowest_kw):
                return 0.0
        return asked_kw

    def _most_if_late_kw(self, command: Command) -> float:
        """A late meter shows a rise of the load too late, so charging then stops short of each limit."""
        if self._lag_s <= PROMPT_S:
            return math.inf
        margin_kw = LATE_SHARE * self._battery.power_kw
        loads_kw = {node: kw + margin_kw for node, kw in self._loads.loads_kw.items()}
        return max(loop.battery_kw(replace(command, battery_kw=math.inf), self._battery.node, loads_kw), 0.0)

    def _ahead_of_caps(self, bound: Bound) -> Bound:
        if bound.rank == "objective":
            return bound
        below_kw, above_kw = (self._leads_kw.get((bound.node, sign), 0.0) for sign in (1, -1))
        limit_kw = None if bound.limit_kw is None else bound.limit_kw - below_kw
        floor_kw = None if bound.floor_kw is None else bound.floor_kw + above_kw
        return replace(bound, limit_kw=limit_kw, floor_kw=floor_kw)

    def _within_limits(self, target_kw: float, soc: float, now_s: float) -> tuple[float, Lack | None]:
        sign = sign_of(target_kw)
        if not (target_kw and self._battery.has_room(sign, soc)):
            return 0.0, None
        derating = self._inverter.limit(sign)
        derated_kw = self._latest.limit_kw(derating, now_s)
        if derating and derated_kw is None:
            return 0.0, Lack.LIMIT_UNKNOWN
        return sign * min(abs(target_kw), self._battery.most_kw(sign, derated_kw)) + 0.0, None


def _leads_kw(config: Config) -> dict[tuple[str, int], float]:
    """By node and direction, where a cap follows the live flow."""
    looped = (each for each in config.curtailable if each.control == "grid_limit")
    return {
        (node, asset.sign): LEAD_SHARE
        * sum(config.shares(each).get(node, 0.0) * each.power_kw for each in config.batteries)
        for asset in looped
        for node in config.shares(asset)
    }


def why_not_in_force(command: Command | Cap | None, now_s: float) -> str | None:
    if command is None or command.shadow:
        return "There is no command."
    # Before its time, the clock has gone back, and the command's age is unknown.
    if not command.issued_s - CLOCK_SLACK_S <= now_s < command.expires_s:
        return "The command has expired."
    return None
