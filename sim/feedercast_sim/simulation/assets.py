"""A site's simulated assets, under their commands and with local loops that see every node."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from feedercast.config import Config, CurtailableConfig
from feedercast.dispatch import loop
from feedercast.outputs import Cap, Command
from feedercast.slots import STEP_S, Floats
from feedercast_sim.simulation.battery import IDLE, BatteryCommand, SimulatedBattery
from feedercast_sim.simulation.case import Case

SETTLING_ROUNDS = 8  # of the caps' loops, which take seconds where a reading lasts minutes

Commands = Mapping[str, Command | Cap]


@dataclass
class SimulatedCurtailable:
    """Generation that is held back is lost. Load that is held back is drawn as soon as its cap allows."""

    settings: CurtailableConfig
    most_kw: float  # that it can draw to catch up
    added_kw: Floats  # to the flow: a row per half-hour, at the load's own interval
    owed_kwh: float = 0.0
    is_commanded: bool = False  # until then it runs as recorded

    def wanted_kw(self, recorded_kw: float, hours: float) -> float:
        """Like `recorded_kw`, it is positive for generation too."""
        return max(recorded_kw, min(recorded_kw + self.owed_kwh / hours, self.most_kw))

    def fixed_cap_kw(self, cap: Cap | None) -> float:
        """The one that does not move with the flow."""
        if cap is None:
            return (self.settings.safe_kw or 0.0) if self.is_commanded else math.inf
        self.is_commanded = True
        return math.inf if cap.bounds or cap.cap_kw is None else cap.cap_kw


class SimulatedAssets:
    """It works through the played half-hours, in spans that may be shorter."""

    def __init__(self, case: Case) -> None:
        config, played = case.config, case.played
        self._shares = {asset.id: config.shares(asset) for asset in config.assets}
        nodes = {node for each in self._shares.values() for node in each}
        self._load_kw = {node: case.fine_load_kw(node, played) for node in nodes}
        self._nodes = {each.id: each.node for each in config.assets}
        self.batteries = {
            each.id: SimulatedBattery(each, self._load_kw[each.node]) for each in config.batteries
        }
        self.curtailables = {}
        for each in config.curtailable:
            recorded_kw = each.sign * case.fine_load_kw(each.node, range(case.origin, played.stop))
            most_kw = each.power_kw or float(np.nanmax(recorded_kw, initial=0))
            self.curtailables[each.id] = SimulatedCurtailable(
                each, most_kw, np.zeros_like(self._load_kw[each.node])
            )
        self._interval_s = STEP_S / next((kw.shape[1] for kw in self._load_kw.values()), 1)
        self._row, self._column, self._elapsed_s = 0, 0, 0.0

    @property
    def added_kw(self) -> dict[str, Floats]:
        """By asset: a row per half-hour, at the load's own interval."""
        added_kw = {name: each.trace.fine_kw for name, each in self.batteries.items()}
        return added_kw | {name: each.added_kw for name, each in self.curtailables.items()}

    def run(self, commands: Commands, until_s: float = STEP_S) -> None:
        """Until so many seconds into the half-hour. An asset that `commands` lacks has none."""
        while self._elapsed_s < until_s:
            edge_s = min((self._column + 1) * self._interval_s, STEP_S)
            end_s = min(until_s, edge_s)
            self._run_steady(commands, end_s)
            self._elapsed_s = end_s
            if end_s == edge_s:
                self._column += 1
        if until_s == STEP_S:
            self._row, self._column, self._elapsed_s = self._row + 1, 0, 0.0

    def _run_steady(self, commands: Commands, end_s: float) -> None:
        """Fixed caps act first, the batteries answer the load that those leave, and loops cap the rest."""
        row, column, hours = self._row, self._column, (end_s - self._elapsed_s) / 3600
        flows_kw = {node: float(kw[row, column]) for node, kw in self._load_kw.items()}
        caps = {name: each for name, each in commands.items() if isinstance(each, Cap)}
        recorded_kw = {
            name: each.settings.sign * flows_kw[each.settings.node]
            for name, each in self.curtailables.items()
        }
        wanted_kw = {}
        for name, asset in self.curtailables.items():
            fixed_kw = asset.fixed_cap_kw(caps.get(name))
            if not math.isnan(recorded_kw[name]):
                wanted_kw[name] = min(asset.wanted_kw(recorded_kw[name], hours), fixed_kw)
                self._add(flows_kw, name, asset.settings.sign * (wanted_kw[name] - recorded_kw[name]))
        loads_kw = dict(flows_kw)
        for name, battery in self.batteries.items():
            told, asked_kw = IDLE, 0.0
            if isinstance(command := commands.get(name), Command):
                told = self._as_told(command, self._nodes[name])
                asked_kw = loop.battery_kw(command, self._nodes[name], loads_kw)
            self._add(flows_kw, name, battery.run_steady(told, asked_kw, column, end_s))
        for name, output_kw in self._settled_kw(caps, wanted_kw, flows_kw).items():
            asset, held_kw = self.curtailables[name], recorded_kw[name] - output_kw
            asset.added_kw[row, column] -= asset.settings.sign * held_kw * hours * 3600 / self._interval_s
            if asset.settings.direction == "import":
                asset.owed_kwh += held_kw * hours

    def _as_told(self, command: Command, node: str) -> BatteryCommand:
        """For the record. A limit in kVA or amps is given as the kW that it came to at the mean load."""
        if all(each.power_factor == 1 for each in command.bounds):
            return battery_command(command)
        loads_kw = {name: float(kw[self._row].mean()) for name, kw in self._load_kw.items()}
        return BatteryCommand(*loop.at_own_node(command.battery_kw, command.bounds, node, loads_kw))

    def _settled_kw(
        self, caps: Mapping[str, Cap], wanted_kw: Mapping[str, float], flows_kw: dict[str, float]
    ) -> dict[str, float]:
        """Each curtailable asset's output, once the loops of their caps have come to rest."""
        outputs_kw = dict(wanted_kw)
        looped = [name for name in wanted_kw if name in caps and caps[name].bounds]
        for _ in range(SETTLING_ROUNDS if len(looped) > 1 else 1):
            seen_kw = dict(flows_kw)
            for name in looped:
                sign, before_kw = self.curtailables[name].settings.sign, outputs_kw[name]
                outputs_kw[name] = min(wanted_kw[name], loop.cap_kw(caps[name], sign, before_kw, seen_kw))
                self._add(flows_kw, name, sign * (outputs_kw[name] - before_kw))
        return outputs_kw

    def _add(self, flows_kw: dict[str, float], asset: str, kw: float) -> None:
        for node, share in self._shares[asset].items():
            flows_kw[node] += share * kw


def metered_shares(config: Config) -> dict[str, dict[str, float]]:
    """By asset, the meters that see it and their shares.

    A sum sees a battery through its first feeder, unless the config names another.
    """
    by_id, alone = {node.id: node for node in config.nodes}, {each.node for each in config.curtailable}
    seen = {each.id: config.shares(each) for each in config.curtailable}
    for battery in (each for each in config.batteries if each.metered):
        seen[battery.id], node = config.shares(battery), by_id[battery.node]
        if seen[battery.id].keys() & node.sum_of:
            continue
        while node.sum_of and node.members != "phases":
            node = by_id[next((each for each in node.sum_of if each not in alone), node.sum_of[0])]
            seen[battery.id][node.id] = 1.0
        seen[battery.id] |= {phase: 1 / len(node.sum_of) for phase in node.sum_of}
    return seen


def battery_command(command: Command) -> BatteryCommand:
    return BatteryCommand(*loop.setpoint_of(command))
