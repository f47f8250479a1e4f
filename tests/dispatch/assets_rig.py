"""A controller of several assets, with synthetic forecasts. Two feeders and a farm make up `tx`."""

import math

import numpy as np

from feedercast.config import Config
from feedercast.config.section import convert
from feedercast.dispatch import loop
from feedercast.dispatch.controller import Controller
from feedercast.dispatch.inputs import DispatchInputs, NodeInputs, Report
from feedercast.events import BatteryReport
from feedercast.limits import Limits
from feedercast.slots import STEP_S
from tests.dispatch.rig import DAYS, MIDNIGHT, SOLVER, Normal, day, decided, step_of

NORTH = {"id": "north", "node": "a", "serves": "tx", "power_kw": 15, "capacity_kwh": 40}
SOUTH = {"id": "south", "node": "b", "serves": "tx", "power_kw": 25, "capacity_kwh": 60}
FARM = {"id": "farm", "node": "c", "direction": "export"}


def site(batteries=(), curtailable=(), **nodes):
    tables = [{"id": name} | nodes.get(name, {}) for name in "abc"]
    tables.append({"id": "tx", "sum_of": ["a", "b", "c"], "members": "feeders"} | nodes.get("tx", {}))
    table = {"site": {"id": "s", "timezone": DAYS.timezone}, "nodes": tables}
    return convert(table | {"battery": list(batteries), "curtailable": list(curtailable)}, Config, "site")


class AssetsRig:
    def __init__(self, config, at="00:00", soc=0.1, sigma_kw=1.0, **profiles_kw):
        self.config, self.controller, self.sigma_kw = config, Controller.start(config), sigma_kw
        self.profiles_kw = {name: profiles_kw.get(name, day(0)) for name in "abc"}
        self.profiles_kw["tx"] = sum(self.profiles_kw.values())
        self.slot, self.socs = MIDNIGHT + step_of(at), {each.id: soc for each in config.batteries}
        self.reports = {name: BatteryReport(self.slot * STEP_S, soc, 0.0, asset=name) for name in self.socs}
        self.holds, self.orders, self.rows = (), (), []

    def __getitem__(self, name):
        """A node's flow or a battery's power, in each half-hour so far."""
        return np.array([row[name] for row in self.rows])

    def inputs(self):
        nodes = {}
        for node in self.config.nodes:
            forecast = Normal(self.profiles_kw[node.id], self.sigma_kw, self.slot)
            nodes[node.id] = NodeInputs(node, forecast, float(forecast.mean_kw(48)[-1]), None)
        reports = {name: Report(each) for name, each in self.reports.items()}
        return DispatchInputs(
            self.slot, nodes, Limits.of(self.config), reports, self.holds, must_send=True, orders=self.orders
        )

    def commands(self):
        return {each.asset: each for each in decided(self.controller, self.inputs(), SOLVER.solve)}

    def step(self, tripped=(), **surprises_kw):
        commands, now = self.commands(), (self.slot - MIDNIGHT) % 48
        loads_kw = {name: float(self.profiles_kw[name][now]) + surprises_kw.get(name, 0) for name in "abc"}
        loads_kw["tx"] = sum(loads_kw.values())
        flows_kw, added_kw = dict(loads_kw), {}
        for battery in self.config.batteries:
            asked_kw = (
                0 if battery.id in tripped else loop.battery_kw(commands[battery.id], battery.node, loads_kw)
            )
            added_kw[battery.id] = kw = self._deliver(battery, asked_kw)
            self.reports[battery.id] = BatteryReport(
                (self.slot + 1) * STEP_S, self.socs[battery.id], kw, asset=battery.id
            )
            for node, share in self.config.shares(battery).items():
                flows_kw[node] += share * kw
        for asset in self.config.curtailable:
            output_kw = asset.sign * flows_kw[asset.node]
            held_kw = max(output_kw - loop.cap_kw(commands[asset.id], asset.sign, output_kw, flows_kw), 0)
            added_kw[asset.id] = -asset.sign * held_kw
            for node in self.config.shares(asset):
                flows_kw[node] += added_kw[asset.id]
        self.controller.observe(self.slot, loads_kw, added_kw, self.reports)
        self.rows.append(flows_kw | added_kw)
        self.slot += 1
        return commands

    def run(self, steps, **how):
        return [self.step(**how) for _ in range(steps)]

    def _deliver(self, battery, asked_kw):
        each_way, soc = math.sqrt(battery.round_trip_efficiency), self.socs[battery.id]
        into, out_of = battery.charge_efficiency or each_way, battery.discharge_efficiency or each_way
        room_kw = max(battery.soc_max - soc, 0) * battery.capacity_kwh / into * 2
        held_kw = max(soc - battery.soc_min, 0) * battery.capacity_kwh * out_of * 2
        kw = max(min(asked_kw, battery.power_kw, room_kw), -battery.power_kw, -held_kw)
        self.socs[battery.id] += kw * (into if kw > 0 else 1 / out_of) / 2 / battery.capacity_kwh
        return kw
