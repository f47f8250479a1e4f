"""Commissioning's steps and its advice, against the simulated plant, with time passed by hand."""

import random
from dataclasses import dataclass

import pytest

from feedercast.devices.protocols import Sample
from feedercast.devices.step_test.advice import report
from feedercast.devices.step_test.measures import measure
from feedercast.devices.step_test.procedure import Procedure
from feedercast.devices.step_test.recording import Recording
from feedercast.equipment.observation import Range
from feedercast_sim.simulation.plant import BatteryPlant, Dynamics, Fault
from tests.devices.support import T0, config_of

DYNAMICS = Dynamics(dead_s=3, ramp_per_s=0.1, deadband=0.025, phase_shares=(0.5, 0.3, 0.2))
RATING_KW, TURN_S = 300, 0.25


@dataclass
class Bench:
    """The fields are the truth. The config says that all is plain, and that the meter sees the battery."""

    load_kw: object = 200
    fault: Fault | None = None
    dynamics: Dynamics = DYNAMICS
    sees: float = 1
    meter_gain: float = 1
    power_gain: float = 1
    watchdog_s: float = 30
    soc: float = 0.5
    silent_from_s: float = 1e9
    upstream: object = None  # by time, the load to allow for at a rated node with no fast meter

    def __post_init__(self):
        every = {"unit": "kW", "interval_seconds": 1}
        inverter = {
            "soc": every | {"topic": "soc", "unit": "fraction"},
            "power": every | {"topic": "kw"},
            "setpoint": {"topic": "set", "unit": "kW", "sign": 1},
        }
        battery = {"node": "a", "capacity_kwh": 100, "power_kw": 40, "metered": True}
        config = config_of(every | {"value": ["l1", "l2", "l3"]}, battery=battery, inverter=inverter)
        self.plant = BatteryPlant(40, 100, self.soc, self.dynamics, fault=self.fault)
        self.recording, self.flows_kw, self._rng = Recording(config, config.battery), [], random.Random(0)
        if self.upstream:
            self.recording.shares = self.recording.shares | {"b": 1.0}
        limits, self.powers_kw = Range(-RATING_KW, RATING_KW), []
        self.procedure = Procedure(
            self.recording, lambda _: limits, lambda _: self.upstream(self.plant.time_s), 30, lambda _: None
        )
        written_s = 0.0
        while not self.procedure.is_over:
            self.plant.run(TURN_S)
            self.arrived_s = T0 + self.plant.time_s
            if self.arrived_s % 1 == 0:
                self.recording.read(self)
            if (setpoint_kw := self.procedure.setpoint_kw(self.arrived_s)) is not None:
                written_s = self.plant.time_s
                self.plant.ask(setpoint_kw)
            elif self.plant.time_s - written_s > self.watchdog_s:
                self.plant.ask(0)
        self.last_kw = setpoint_kw
        self.measured, self.changes = report(self.recording, self.procedure.outcome, self.procedure.settle_s)

    def deliver(self, take):
        power_kw, time_s = self.plant.power_kw, self.plant.time_s
        load_kw = self.load_kw(time_s) if callable(self.load_kw) else self.load_kw
        self.powers_kw.append(power_kw)
        self.flows_kw.append(load_kw + power_kw)
        phases_kw = [
            self._rng.gauss(load_kw / 3, 0.2) + self.sees * each * power_kw for each in DYNAMICS.phase_shares
        ]
        values = {
            "m": tuple(self.meter_gain * each for each in phases_kw),
            "kw": (self.power_gain * power_kw,),
            "soc": (self.plant.soc,),
        }
        for signal in self.recording.signals:
            if time_s < self.silent_from_s or signal.source.topic != "m":
                take(signal, Sample(int(self.arrived_s), values[signal.source.topic]))


def test_sound_equipment_passes_and_its_dynamics_and_phases_are_measured():
    bench = Bench()
    measures = measure(bench.recording, bench.procedure.outcome.edges, bench.procedure.settle_s)
    assert bench.changes == []
    assert measures.timing == (pytest.approx(3, abs=0.3), pytest.approx(4, abs=0.2), True)
    phases = [gain.value for channel, gain in measures.channels.items() if channel.signal.source.topic == "m"]
    assert phases == pytest.approx(DYNAMICS.phase_shares, abs=0.02)
    assert "stopped by itself 35 s after" in bench.measured[-1]
    assert bench.plant.soc == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    ("truth", "advice"),
    [
        ({"sees": 0}, ["Set metered = false"]),
        ({"fault": Fault("reversed")}, ["Set sign = -1 in [inverter.setpoint]"]),
        ({"power_gain": -1}, ["Set sign = -1 in [inverter.power]"]),
        ({"fault": Fault("reversed"), "power_gain": -1}, ["[inverter.setpoint]", "[inverter.power]"]),
        ({"fault": Fault("reversed"), "sees": 0}, ["no meter shows which", "Set metered = false"]),
        ({"meter_gain": -1}, ["turn that meter's sign"]),
        ({"fault": Fault("scaled", 0.5)}, ["set scale = 0.5 there"]),
        ({"fault": Fault("scaled", 2)}, ["set scale = 2 there"]),
        ({"fault": Fault("scaled", 1000)}, ["over three times the first step"]),
        ({"power_gain": 0.5}, ["The power reads 0.5 times the truth"]),
        ({"sees": 2 / 3}, ["% of the battery, not 100% or none"]),
        ({"fault": Fault("tripped")}, ["did not move"]),
        ({"fault": Fault("stuck", 0.5)}, ["under a setpoint of 0"]),
        ({"dynamics": Dynamics(dead_s=30)}, ["Set response_seconds = 4", "would keep its setpoint"]),
        ({"watchdog_s": 1e9}, ["would keep its setpoint"]),
        ({"soc": 0.9}, ["Not tested: charging"]),
        ({"load_kw": 298}, ["too little room"]),
        ({"silent_from_s": 50}, ["no fresh value"]),
    ],
)
def test_each_fault_gets_its_advice_and_no_other(truth, advice):
    bench = Bench(**truth)
    assert len(bench.changes) == len(advice), bench.changes
    assert all(words in change for words, change in zip(advice, bench.changes, strict=True)), bench.changes
    assert bench.last_kw == 0


@pytest.mark.parametrize(
    "truth", [{}, {"fault": Fault("reversed")}, {"meter_gain": -1}, {"fault": Fault("scaled", 1.2)}]
)
def test_its_steps_stay_inside_the_headroom_whatever_the_signs(truth):
    bench = Bench(load_kw=290, **truth)
    assert 295 < max(bench.flows_kw) <= RATING_KW


@pytest.mark.parametrize("fault", [None, Fault("reversed")])
def test_its_steps_stay_inside_the_headroom_of_a_node_with_no_fast_meter(fault):
    bench = Bench(upstream=lambda _: Range(200, 294), fault=fault)
    assert 3 < max(bench.powers_kw) <= RATING_KW - 294
    assert bench.procedure.outcome.has_reverted


@pytest.mark.parametrize(("load", "words"), [(None, "--load b=KW"), (Range(250, 299), "too little room")])
def test_it_moves_nothing_behind_a_node_whose_headroom_is_unknown_or_too_small(load, words):
    bench = Bench(upstream=lambda _: load)
    assert (any(bench.powers_kw), words in bench.changes[0]) == (False, True)


def test_a_slow_reading_that_takes_the_headroom_ends_the_test():
    bench = Bench(upstream=lambda time_s: Range(200, 250 if time_s < 45 else 299))
    assert "b could reach 309.0 kW" in bench.changes[0]


def test_a_load_that_rises_past_the_limit_ends_the_test():
    bench = Bench(load_kw=lambda time_s: 200 if time_s < 45 else 310)
    assert "past its limit of 300 kW" in bench.changes[0]
    assert (bench.last_kw, bench.plant.time_s < 60) == (0, True)
