"""One seed is one trial: a fault or a day of sound equipment, on fast signals or on reports."""

import random
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.equipment import loads
from benchmarks.equipment.fast import Equipment, Station, command
from benchmarks.equipment.reports import ReportingStation
from feedercast.dispatch.battery import BoundedSetpoint
from feedercast.slots import DAY_S, STEP_S
from feedercast_sim.simulation.plant import FAULT_KINDS, Fault

METER_FAULTS = ("meter_turned", "meter_sees_battery", "meter_misses_battery")
FAST_FAULTS = (*FAULT_KINDS, *METER_FAULTS)
WATCHED_S = 600  # after a fault's clock starts
WATCHED_STEPS = 6  # the same, on reports
FORECAST_ERROR = 0.1  # of the load's range


class Outcome(NamedTuple):
    kind: str
    interval_s: int
    after_s: float | None  # until it was named rightly
    named: tuple[str, ...]  # all that it was called, in order
    ran_out: bool = False  # on reports, the battery was full or empty by the end of its first half-hour


class SoundDay(NamedTuple):
    load: str
    interval_s: int
    findings: Counter  # of those with an alarm
    stops: Counter
    probed_s: int


class Day:
    """A load, a battery to suit it, and simple commands in the place of a plan."""

    def __init__(self, seed, data, interval_s):
        self.rng = rng = random.Random(seed)
        self.load, load_kw = loads.draw(np.random.default_rng(seed), data)
        self.load_kw, means_kw = load_kw.tolist(), load_kw.reshape(-1, STEP_S).mean(axis=1)
        low_kw, high_kw = float(means_kw.min()), float(means_kw.max())
        power_kw = round(rng.uniform(0.12, 0.35) * max(high_kw, -low_kw), 1)
        self.equipment = Equipment.draw(rng, interval_s, power_kw)
        self.limit_kw = float(high_kw - 0.6 * power_kw)
        self.floor_kw = float(min(low_kw + 0.6 * power_kw, 0))
        self._lowest_kw = (means_kw - FORECAST_ERROR * (high_kw - low_kw)).tolist()

    def lowest_load_kw(self, second):
        """In the place of a forecast's lowest quantile for the hour ahead."""
        return min(self._lowest_kw[second // STEP_S : second // STEP_S + 2])

    def order(self, slot):
        """It charges at night, holds its bounds all day, and sometimes trades."""
        share = 0.6 if slot < 10 else self.rng.choice([0, 0, 0, 0, 0.3, 1, -0.3, -1])
        return command(share * self.equipment.power_kw, self.limit_kw, self.floor_kw)


def sound_day(seed, data, interval_s):
    day = Day(seed, data, interval_s)
    station = Station(day.equipment, day.rng.uniform(0.1, 0.9), seed)
    findings, stops, probed_s, finding = Counter(), Counter(), 0, None
    is_lacking = is_stopped = False
    for second in range(0, DAY_S, interval_s):
        if second % STEP_S == 0:
            order = day.order(second // STEP_S)
        station.turn(day.load_kw, order, day.lowest_load_kw(second))
        probed_s += station.setpoint.is_probe * interval_s
        before, verdict = finding, station.regulator.verdict
        if (finding := verdict.finding) != before and verdict.condition:
            findings[finding] += 1
            is_stopped = False
        if verdict.condition and not is_stopped:  # outright, or by being kept from all that it was asked for
            is_stopped = verdict.must_stop or station.setpoint.idle_because is not None
            stops[finding] += is_stopped
        was_lacking, is_lacking = is_lacking, bool(station.regulator.faults and not verdict.condition)
        if is_lacking and not was_lacking:  # the loop's own alarm, of a signal that is frozen or lags
            findings["signal"] += 1
            stops["signal"] += station.setpoint.idle_because is not None
    return SoundDay(day.load, interval_s, findings, +stops, probed_s)


def draw_fault(kind, rng):
    figure = {
        "stuck": rng.choice([-1, 1]) * rng.uniform(0.15, 1),
        "weak": rng.uniform(0.15, 0.5),
        "scaled": rng.choice([0.1, 1 / 3, 3, 10, 1000]),
    }
    return Fault(kind, figure.get(kind, 0.0))


def asked_share(fault, rng):
    """A power at which the fault makes a difference of at least a fifth of the rating."""
    while True:
        share = rng.choice([-1, 1]) * rng.uniform(0.25, 1)
        ran = {
            "stuck": fault.figure,
            "weak": np.clip(share, -fault.figure, fault.figure),
            "scaled": np.clip(fault.figure * share, -1, 1),
        }.get(fault.kind, 0)
        if abs(ran - share) >= max(0.2, 0.4 * abs(share)):
            return share


def fast_fault(seed, data, interval_s, trace=None):
    """The battery is asked for power, by a command or by a limit. The fault comes first, or later."""
    day, kind = Day(seed, data, interval_s), FAST_FAULTS[seed % len(FAST_FAULTS)]
    rng, power_kw = day.rng, day.equipment.power_kw
    start, fault = rng.randrange(DAY_S - 3 * WATCHED_S), draw_fault(kind, rng)
    if kind == "meter_turned":  # nothing can test a meter that does not see the battery, unless it leaps
        start = max(range(0, DAY_S - 3 * WATCHED_S, 600), key=day.load_kw.__getitem__)
    is_metered = {"meter_sees_battery": False, "meter_misses_battery": True}.get(
        kind, day.equipment.is_metered
    )
    station = Station(replace(day.equipment, is_metered=is_metered), rng.uniform(0.25, 0.7), seed)
    asked_s, share = rng.randint(5, 120), asked_share(fault, rng)
    begins_s = rng.choice([0, asked_s + rng.randint(30, 300)]) if kind not in METER_FAULTS[1:] else 0
    mean_kw = np.mean(day.load_kw[start + asked_s : start + max(asked_s, begins_s) + 60])
    order = command(share * power_kw, float(mean_kw + 3 * power_kw), float(mean_kw - 3 * power_kw))
    if share < 0 and kind in ("tripped", "reversed", *METER_FAULTS) and rng.random() < 0.5:
        order = command(0.0, float(mean_kw + share * power_kw))
    named, clock_s, load_kw = [], None, day.load_kw[start:]
    for second in range(0, max(asked_s, begins_s) + WATCHED_S, interval_s):
        if second >= begins_s:
            station.plant.fault = None if kind in METER_FAULTS else fault
            station.meter_sign = -1 if kind == "meter_turned" else 1
            station.sees_battery = is_metered != (kind in METER_FAULTS[1:])
        in_force = order if second >= asked_s else command(0.0)
        station.turn(load_kw, in_force, day.lowest_load_kw(start + second))
        if trace:
            trace(second, station)
        if clock_s is None and second >= begins_s and abs(station.setpoint.battery_kw) >= 0.1 * power_kw:
            clock_s = second if begins_s > asked_s else station.second
        verdict = station.regulator.verdict
        if verdict.condition and verdict.finding not in named[-1:]:
            named.append(verdict.finding)
        if verdict.finding == kind:
            return Outcome(kind, interval_s, 0 if clock_s is None else station.second - clock_s, tuple(named))
    return Outcome(kind, interval_s, None, tuple(named))


def reported_day(seed, data):
    day = Day(seed, data, STEP_S)
    station = ReportingStation(day.equipment, day.rng.uniform(0.1, 0.9), day.load_kw, day.limit_kw)
    findings, stops, probed_s, finding = Counter(), Counter(), 0, None
    bounds = (day.limit_kw, day.floor_kw) if day.rng.random() < 0.7 else ()
    for slot in range(DAY_S // STEP_S):
        station.half_hour(slot, BoundedSetpoint(day.order(slot).battery_kw, *bounds))
        probed_s += station.is_probe * STEP_S
        before, verdict = finding, station.tracker.verdict
        if (finding := verdict.finding) != before and verdict.condition:
            findings[finding] += 1
            stops[finding] += verdict.must_stop
    return SoundDay(day.load, STEP_S, findings, +stops, probed_s)


def reported_fault(seed, data):
    """The fault comes while the battery rests, or after a half-hour's work."""
    day, kind = Day(seed, data, STEP_S), FAULT_KINDS[seed % len(FAULT_KINDS)]
    rng, power_kw = day.rng, day.equipment.power_kw
    fault, first = draw_fault(kind, rng), rng.randrange(DAY_S // STEP_S - WATCHED_STEPS - 2)
    load_kw, share = day.load_kw[first * STEP_S :], asked_share(fault, rng)
    limit_kw = max(load_kw[: (WATCHED_STEPS + 2) * STEP_S]) + 2 * power_kw
    station = ReportingStation(day.equipment, rng.uniform(0.25, 0.7), load_kw, limit_kw)
    bounds = (limit_kw,) if rng.random() < 0.5 else ()
    station.half_hour(0, BoundedSetpoint(rng.choice([0, -share / 2]) * power_kw, *bounds))
    station.plant.fault, named, ran_out = fault, [], False
    for step in range(1, WATCHED_STEPS + 1):
        station.half_hour(step, BoundedSetpoint(share * power_kw, *bounds))
        ran_out |= step == 1 and min(abs(station.plant.soc - each) for each in station.plant.band) < 0.005
        verdict = station.tracker.verdict
        if verdict.condition and verdict.finding not in named[-1:]:
            named.append(verdict.finding)
        if verdict.finding == kind:
            return Outcome(kind, STEP_S, step * STEP_S, tuple(named), ran_out)
    return Outcome(kind, STEP_S, None, tuple(named), ran_out)
