"""The substation: a synthetic load, a battery, and the devices that measure and drive them."""

import json
import math
import random
from collections import deque
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from feedercast.slots import STEP_S, iso_time
from feedercast_sim.simulation.plant import BatteryPlant, Fault, clear_sky
from feedercast_sim.simulation.synthetic import synthetic_load
from tests.simulation.broker import Packet
from tests.simulation.case import (
    CAPACITY_KWH,
    DAY_S,
    HISTORY_DAYS,
    IN,
    INVERTER_TOPIC,
    METER_TOPIC,
    MIDNIGHT_S,
    MINUTE_S,
    NODE,
    OUT,
    POWER_KW,
    ROUND_TRIP,
    SETPOINT_TOPIC,
    SOC_MAX,
    SOC_MIN,
    UPSTREAM,
    UPSTREAM_SHARE,
)

ORIGIN_S = MIDNIGHT_S - HISTORY_DAYS * DAY_S
FIRST_DAY = datetime.fromtimestamp(ORIGIN_S, UTC).date()
LOAD_SCALE = 1.42  # about half of the days then pass the rating
WATCHDOG_S = 30  # an inverter that hears no setpoint for this long stops
MAX_SKEW_S = (
    60  # as the manual asks, a controller ignores a command that is issued further ahead of its own clock
)
CORRECTION_S = 600  # from a head-end's estimate to its corrected value
EFFICIENCY = math.sqrt(ROUND_TRIP)
BATTERY_FAULTS = {
    "battery_ignoring": "tripped",
    "battery_opposite": "reversed",
    "battery_stuck": "stuck",
    "battery_weak": "weak",
    "battery_scaled": "scaled",
}


@cache
def history_kw(solar_kw):
    """The half-hours from `ORIGIN_S`, which every run shares up to its start."""
    demand_kw = LOAD_SCALE * synthetic_load(HISTORY_DAYS + 1, FIRST_DAY).to_numpy()
    return demand_kw - solar_kw * sunshine(HISTORY_DAYS + 1)


def sunshine(days, seed=0):
    """By half-hour from `ORIGIN_S`, as a share of a clear noon's. Each day has its own cloud."""
    rng, hours = np.random.default_rng(seed), np.arange(48 * days) % 48 / 2 + 0.25
    return (
        clear_sky(hours, day_hours=9) * rng.uniform(0.3, 1, days).repeat(48) * rng.uniform(0.9, 1, len(hours))
    )


def load_by_minute_kw(case):
    """From `ORIGIN_S`. It runs smoothly through the half-hours' values, with some noise of its own."""
    first = (case.start_s - ORIGIN_S) // STEP_S
    demand_kw = synthetic_load(HISTORY_DAYS + 4, FIRST_DAY, case.seed).to_numpy()
    solar_kw = case.site.solar_kw * sunshine(HISTORY_DAYS + 4, case.seed)
    half_hours_kw = LOAD_SCALE * case.load_scale * demand_kw - solar_kw
    minutes = np.arange(30 * len(half_hours_kw))
    load_kw = np.interp(minutes, minutes[15::30], half_hours_kw)
    for fault in case.faults:
        if fault.kind == "load_step":
            minute = int(MIDNIGHT_S + fault.at_s - ORIGIN_S) // MINUTE_S
            load_kw[minute : minute + int(fault.lasts_s) // MINUTE_S] = fault.value
    load_kw += np.random.default_rng(case.seed).normal(0, 1.5, len(minutes))
    load_kw[: 30 * first] = history_kw(case.site.solar_kw)[:first].repeat(30)
    return load_kw.tolist()


class Command(NamedTuple):
    """A dispatch message, read as an outside controller would read it."""

    id: str
    start_s: float  # of its half-hour
    issued_s: float
    expires_s: float
    battery_kw: float
    limit_kw: float
    floor_kw: float
    mode: str
    bounds: list[dict]

    @classmethod
    def of(cls, body):
        times = (datetime.fromisoformat(body[key]).timestamp() for key in ("time", "issued", "expires"))
        limit_kw, floor_kw = body["grid_limit_kw"], body["grid_floor_kw"]
        bounds = (math.inf if limit_kw is None else limit_kw, -math.inf if floor_kw is None else floor_kw)
        return cls(body["id"], *times, body["battery_kw"], *bounds, body["mode"], body.get("bounds", []))

    @property
    def is_stop(self):
        return (self.battery_kw, self.limit_kw, self.floor_kw) == (0, math.inf, -math.inf)

    def asked_kw(self, load_kw):
        return min(max(self.battery_kw, self.floor_kw - load_kw), self.limit_kw - load_kw)

    def asked_of_a_loop_kw(self, load_kw):
        """One that sees every node follows `bounds`, by the manual's rule."""
        if not self.bounds:
            return self.asked_kw(load_kw)
        asked_kw, loads_kw = self.battery_kw, {NODE: load_kw, UPSTREAM: UPSTREAM_SHARE * load_kw}
        for rank in ("objective", "order", "rating"):
            ranges_kw = [
                _range_kw(each, loads_kw[each["node"]]) for each in self.bounds if each["rank"] == rank
            ]
            low_kw = max((low_kw for low_kw, _ in ranges_kw), default=-math.inf)
            high_kw = min((high_kw for _, high_kw in ranges_kw), default=math.inf)
            if low_kw > high_kw:
                low_kw = high_kw = min(max(0, high_kw), low_kw)
            asked_kw = min(max(asked_kw, low_kw), high_kw)
        return asked_kw


def _range_kw(bound, load_kw):
    def edge_kw(stated_kw, unbounded_kw):
        if stated_kw is None:
            return unbounded_kw
        power_factor, real_kw = bound["power_factor"], stated_kw
        if (load_kw - stated_kw) * unbounded_kw > 0 and power_factor < 1:
            left = max(stated_kw**2 - load_kw**2 * (1 - power_factor**2), 0)
            real_kw = math.copysign(math.sqrt(left) / power_factor, unbounded_kw)
        room_kw = real_kw - load_kw
        if not (bound["charge_share"] or bound["discharge_share"]):
            return unbounded_kw if room_kw * unbounded_kw > 0 else 0.0
        return room_kw * bound["charge_share" if room_kw > 0 else "discharge_share"]

    return edge_kw(bound["floor_kw"], -math.inf), edge_kw(bound["limit_kw"], math.inf)


class Controller:
    """Holds the command in force. It drops a repeated `id`, and honours `issued` and `expires`."""

    def __init__(self, timeline):
        self._timeline, self._command, self._seen = timeline, None, set()

    @property
    def command(self):
        return self._command if self._command and self._timeline.now_s < self._command.expires_s else None

    def take(self, command):
        is_repeat, now_s = command.id in self._seen, self._timeline.now_s
        self._seen.add(command.id)
        if is_repeat or command.expires_s <= now_s or command.issued_s > now_s + MAX_SKEW_S:
            return
        if self.command is None or command.issued_s > self.command.issued_s:
            self._command = command
            self._timeline.at(command.expires_s, lambda: None)  # the power changes then


class Plant:
    """The load and the setpoint are constant from one moment of the timeline to the next."""

    def __init__(self, case, timeline, broker, active):
        self.site = site = case.site
        # An outside controller keeps to the band. A mapped inverter leaves that to the gateway.
        band = (0, 1) if site.fast_s else (SOC_MIN, SOC_MAX)
        self._battery = BatteryPlant(POWER_KW, CAPACITY_KWH, case.soc, site.dynamics, (EFFICIENCY,) * 2, band)
        self.controller = Controller(timeline)  # with a mapped inverter it only shows what was commanded
        self.setpoint_kw, self._setpoint_s = 0.0, -math.inf
        self._timeline, self._active = timeline, active
        self._load_kw = load_by_minute_kw(case)
        self._battery_kw = [0.0] * len(self._load_kw)  # each minute's mean
        timeline.every(MINUTE_S, 0, lambda _: None)  # the load changes then
        broker.listeners.append(self._hear)

    @property
    def load_kw(self):
        return self._load_kw[_minute(self._timeline.now_s)]

    @property
    def asked_kw(self):
        """What the battery is being told to do."""
        if self.site.fast_s:
            return self.setpoint_kw if self._timeline.now_s < self._setpoint_s + WATCHDOG_S else 0.0
        command = self.controller.command
        return self.commanded_kw(command) if command and not self.site.shadow else 0.0

    @property
    def soc(self):
        return self._battery.soc

    @property
    def battery_kw(self):
        return self._as_it_stands().power_kw

    def commanded_kw(self, command):
        """The controller of a lone battery sees only its own node."""
        if self.site.fast_s or self.site.has_small_assets:
            return command.asked_of_a_loop_kw(self.load_kw)
        return command.asked_kw(self.load_kw)

    def possible_kw(self, wanted_kw):
        return self._as_it_stands().possible_kw(wanted_kw)

    def run_until(self, time_s):
        now_s, battery = self._timeline.now_s, self._as_it_stands()
        self._battery_kw[_minute(now_s)] += battery.run(time_s - now_s) * 3600 / MINUTE_S
        if drain := self._active.get("standby_drain"):
            battery.soc = max(battery.soc - drain.value * (time_s - now_s) / 3600 / CAPACITY_KWH, 0)

    def _as_it_stands(self):
        """The battery, under the present setpoint and faults."""
        battery, active = self._battery, self._active
        battery.max_charge_kw, battery.max_discharge_kw = self.site.max_charge_kw, self.site.max_discharge_kw
        if derating := active.get("battery_derated"):
            battery.max_charge_kw = battery.max_discharge_kw = derating.value
        faults = (
            Fault(kind, active[name].value or 0) for name, kind in BATTERY_FAULTS.items() if name in active
        )
        battery.fault = next(faults, None)
        battery.ask(self.asked_kw)
        return battery

    def mean_load_kw(self, start_s, end_s):
        return _mean(self._load_kw, start_s, end_s)

    def mean_battery_kw(self, start_s, end_s):
        return _mean(self._battery_kw, start_s, end_s)

    def _hear(self, packet):
        if packet.topic == SETPOINT_TOPIC:
            self.setpoint_kw, self._setpoint_s = float(packet.payload), self._timeline.now_s
        elif packet.topic in (f"{OUT}dispatch", f"{OUT}shadow_dispatch"):
            self.controller.take(Command.of(json.loads(packet.payload)))


def _minute(time_s):
    return int(time_s - ORIGIN_S) // MINUTE_S


def _mean(by_minute, start_s, end_s):
    values = by_minute[_minute(start_s) : _minute(end_s)]
    return sum(values) / len(values)


class Devices:
    """The meters and the battery's telemetry, with whatever is wrong with them at the moment."""

    def __init__(self, case, timeline, broker, active, plant):
        self._site = site = case.site
        self._timeline, self._broker, self._active, self._plant = timeline, broker, active, plant
        self._rng = random.Random(case.seed)
        self._frozen_kw, self._unsent = {}, deque()
        if site.fast_s:
            timeline.every(site.fast_s, self._rng.uniform(0, site.fast_s), self._sample_meters)
            timeline.every(site.fast_s, self._rng.uniform(0, site.fast_s), self._sample_inverter)
        else:
            timeline.every(site.reading_s, 0, self._read_meters)
            timeline.every(site.report_s, site.report_phase_s, self._report)
            broker.publish(self._report_packet(case.start_s)._replace(retain=True))

    def send_unsent(self):
        """A device that publishes at QoS 1 keeps its messages while the broker is down."""
        while self._unsent and self._broker.publish(self._unsent[0]):
            self._unsent.popleft()

    def _meters_kw(self, load_kw, battery_kw):
        for node, share in self._site.shares.items():
            kw = share * load_kw + battery_kw * self._site.sees_battery(node)
            kw = self._unless_frozen("meter_frozen", node, kw)
            yield node, round(-kw if "meter_turned" in self._active else kw, 2)

    def _unless_frozen(self, kind, signal, kw):
        if kind not in self._active:
            self._frozen_kw.pop(signal, None)
            return kw
        value = self._active[kind].value
        return self._frozen_kw.setdefault(signal, kw if value is None else value)

    def _sample_meters(self, _):
        if "meter_lost" in self._active:
            return
        lag_s = fault.value if (fault := self._active.get("meter_lagging")) else 0
        for node, kw in self._meters_kw(
            self._plant.load_kw + self._rng.gauss(0, 0.3), self._plant.battery_kw
        ):
            packet = Packet(METER_TOPIC + node, self._meter_payload(node, kw), qos=0)
            self._timeline.after(lag_s, self._broker.publish, packet)

    def _meter_payload(self, node, kw):
        """The load is balanced, and the battery need not be."""
        if not self._site.has_phases:
            return b"%.2f" % kw
        is_true = self._active.keys().isdisjoint({"meter_frozen", "meter_turned"})
        battery_kw = self._plant.battery_kw * self._site.sees_battery(node) * is_true
        phases_kw = ((kw - battery_kw) / 3 + share * battery_kw for share in self._site.dynamics.phase_shares)
        return json.dumps({f"l{n}": round(each, 2) for n, each in enumerate(phases_kw, 1)}).encode()

    def _sample_inverter(self, _):
        if "battery_lost" not in self._active:
            kw = self._plant.battery_kw * self._rng.gauss(1, 0.003)
            payload = b'{"soc": %.4f, "kw": %.3f}' % (
                self._plant.soc,
                self._unless_frozen("battery_frozen", "", kw),
            )
            self._broker.publish(Packet(INVERTER_TOPIC, payload, qos=0))

    def _read_meters(self, end_s):
        plant, span = self._plant, (end_s - self._site.reading_s, end_s)
        for node, kw in self._meters_kw(plant.mean_load_kw(*span), plant.mean_battery_kw(*span)):
            body, late_s = (
                {"time": iso_time(span[0]), "minutes": self._site.reading_s // 60},
                self._site.meter_late_s,
            )
            if "meter_gap" in self._active:
                self._send("meter", _packet(f"gap/{node}", time=body["time"]), late_s)
                continue
            if estimate := self._active.get("meter_corrected"):
                self._send("meter", _packet(f"load/{node}", **body, kw=round(estimate.value * kw, 2)), late_s)
                late_s += CORRECTION_S
            self._send("meter", _packet(f"load/{node}", **body, kw=kw), late_s)

    def _report(self, time_s):
        self._send("battery", self._report_packet(time_s), self._site.battery_late_s)

    def _report_packet(self, time_s):
        kw = self._plant.mean_battery_kw(time_s - STEP_S, time_s)
        body = {"time": iso_time(time_s), "soc": round(self._plant.soc, 4), "kw": round(kw, 3)}
        if derating := self._active.get("battery_derated"):
            body |= {"max_charge_kw": derating.value, "max_discharge_kw": derating.value}
        return _packet("battery", **body)

    def _send(self, source, packet, late_s):
        if f"{source}_lost" in self._active:
            return
        if fault := self._active.get(f"{source}_late"):
            late_s += fault.value
        if fault := self._active.get(f"{source}_reordered"):  # held until the fault ends, and newest first
            late_s += 1.001 * (MIDNIGHT_S + fault.at_s + fault.lasts_s - self._timeline.now_s)
        self._timeline.after(late_s, self._publish, packet)
        if fault := self._active.get(f"{source}_repeated"):
            self._timeline.after(late_s + fault.value, self._publish, packet)

    def _publish(self, packet):
        self._unsent.append(packet)
        self.send_unsent()


def _packet(topic, **body):
    return Packet(IN + topic, json.dumps(body).encode())
