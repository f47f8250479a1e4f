"""All that one decision rests on: the loads, the constraints, each battery's envelope, and who can help."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from feedercast.dispatch import reserve, sharing
from feedercast.dispatch.battery import Battery
from feedercast.dispatch.constraints import Loads, constraints_of
from feedercast.dispatch.curtailment import Curtailer, Curtailment
from feedercast.dispatch.envelope import Envelope
from feedercast.dispatch.heat import Helpers
from feedercast.dispatch.inputs import DispatchInputs
from feedercast.dispatch.outlook import Outlook
from feedercast.dispatch.programme import Planned
from feedercast.dispatch.tariff import DynamicPrices
from feedercast.dispatch.team import Team
from feedercast.dispatch.tuning import TUNING
from feedercast.dispatch.unit import BatteryUnit
from feedercast.outputs import Margin
from feedercast.slots import DAY_STEPS, STEP_HOURS, STEP_S, Floats

DEFAULT_RISK = 0.05  # of a site with no battery to state one


class Situation:
    def __init__(
        self,
        inputs: DispatchInputs,
        units: Mapping[str, BatteryUnit],
        curtailers: Mapping[str, Curtailer],
        teams: Mapping[str, Team],
        prices: DynamicPrices,
        allowed_before_kw: Mapping[str, float],
    ) -> None:
        self.inputs, self.units, self.teams, self._curtailers = inputs, units, teams, curtailers
        self.risk = min((each.settings.risk for each in units.values()), default=DEFAULT_RISK)
        weights = {
            node: team.weights(prices, inputs.slot, self._capped(node)) for node, team in teams.items()
        }
        self.weights = {node: each for node, each in weights.items() if each}  # where they can be known
        self.loads = self._loads()
        free = [each for name, each in curtailers.items() if not inputs.holds_on(name)]
        self.curtailment = Curtailment(free, self.loads, self.risk)

        known = {name: unit.tracker.battery(inputs.now_s) for name, unit in units.items()}
        movable = {name: each for name, each in known.items() if each and not inputs.holds_on(name)}
        sound = [name for name in movable if self._can_be_planned(units[name]) and name not in inputs.manual]
        # One that is unavailable gets a plan only if there is no other, so that it works as soon as it can.
        self.counted = [name for name in sound if units[name].tracker.verdict.is_available] or sound
        assets: list[BatteryUnit | Curtailer] = [*units.values(), *curtailers.values()]
        helpers = {node: self._helpers(node, movable, free) for each in assets for node in each.shares}
        limits = constraints_of(self.loads, helpers, allowed_before_kw)
        self.limits = list(map(self.curtailment.with_firm_load, limits))
        self.pools = sharing.pools_of(list(units.values()))
        self._movable, self.members = movable, self._members(movable)
        self.envelopes = self._envelopes()

    def stale_nodes(self, unit: BatteryUnit) -> list[str]:
        """Those whose faulty or missing readings forbid it to charge."""
        limited = (each.node for each in self.limits if each.sign > 0 and each.limit_kw[0] < math.inf)
        watched = dict.fromkeys([unit.settings.node, unit.settings.served, *limited])
        return [node for node in watched if node in unit.shares and self.inputs.nodes[node].is_stale]

    def planned(self) -> dict[str, Planned]:
        """The batteries that are counted on, as the programme takes them."""
        slot, now_s, planned = self.inputs.slot, self.inputs.now_s, {}
        gone = self.inputs.elapsed_s / STEP_S
        done_kw = {
            name: gone * self.units[name].tracker.mean_kw(slot * STEP_S, now_s) for name in self.counted
        }
        at_start = {name: self.envelopes[name].battery.after(kw, -STEP_HOURS) for name, kw in done_kw.items()}
        for node, team in self.teams.items():
            names = [name for name in self.counted if self.units[name].settings.served == node]
            if not names or (load_kw := self.loads.scenarios_kw(node)) is None:
                continue
            goal = team.goal(slot, self.weights[node], load_kw, [at_start[name] for name in names])
            for name in names:
                unit, last = self.units[name], self.units[name].last
                planned[name] = Planned(
                    self.envelopes[name],
                    unit.shares,
                    goal,
                    self.pools[name],
                    at_start[name],
                    done_kw[name],
                    guess_kw=last.rest_kw(slot) if last else np.zeros(DAY_STEPS),
                    previous_kw=last.battery_kw[0] if last and last.slot >= slot - 1 else 0.0,
                )
        return planned

    def at_node_kw(self, node: str, powers_kw: Mapping[str, Floats]) -> Floats:
        """What these batteries add to a node's flow, over 24 hours."""
        parts_kw = (self.units[name].shares.get(node, 0.0) * kw for name, kw in powers_kw.items())
        return np.asarray(sum(parts_kw, np.zeros(DAY_STEPS)))

    def outlook(self, working: Collection[str]) -> Outlook:
        """With these batteries, and with every cap."""
        batteries = [(self._vouched_for(name), self.units[name].shares) for name in working]
        return Outlook(self.inputs.slot, self.limits, batteries, is_curtailed=True)

    def outlook_alone(self) -> Outlook:
        return Outlook(self.inputs.slot, self.limits)

    def is_alone(self, working: Collection[str]) -> bool:
        """Whether the load gets no real help, from these batteries or from any cap."""
        has_battery = any(
            self._is_available(name) and not self.units[name].settings.shadow for name in working
        )
        caps = (each.settings for each in self._curtailers.values())
        return not (has_battery or any(not (each.shadow or self.inputs.holds_on(each.id)) for each in caps))

    def free(self, working: Collection[str]) -> tuple[Margin, Margin]:
        """What these batteries could give a further order, to lower import and to lower export."""
        margins = [self._vouched_for(name).free() for name in working if self._is_available(name)]
        less_import, less_export = np.sum([np.zeros((2, 2)), *map(np.array, margins)], axis=0).tolist()
        return Margin(*less_import), Margin(*less_export)

    def for_probe(self, name: str) -> Envelope:
        """With all its power, or a battery that was found weak could never show that it is well again."""
        return self._with_battery(name, self._movable[name])

    def _with_battery(self, name: str, battery: Battery) -> Envelope:
        envelope = self.envelopes[name]
        return envelope if battery == envelope.battery else replace(envelope, battery=battery)

    def _is_available(self, name: str) -> bool:
        return self.units[name].tracker.verdict.is_available

    def _vouched_for(self, name: str) -> Envelope:
        """With only the power that its monitor vouches for."""
        battery = self.envelopes[name].battery.derated(self.units[name].tracker.verdict)
        return self._with_battery(name, battery)

    def _capped(self, node: str) -> set[int]:
        caps = (each for each in self._curtailers.values() if node in each.shares)
        return {each.settings.sign for each in caps if not each.settings.shadow}

    def _loads(self) -> Loads:
        peaked = {node: self.teams[node] for node, each in self.weights.items() if each.peak_per_kw}
        has_setpoints = any(each.control == "setpoint" for each in peaked.values())
        steps = {node: team.steps_to_draw(self.inputs.slot) for node, team in peaked.items()}
        return Loads(self.inputs, TUNING.setpoint_scenarios if has_setpoints else TUNING.scenarios, steps)

    def _helpers(self, node: str, movable: Mapping[str, Battery], free: Collection[Curtailer]) -> Helpers:
        if not self.inputs.nodes[node].heat:
            return Helpers()  # only a transformer's limits depend on them
        carried = (self.units[name] for name in self.counted if node in self.units[name].shares)
        batteries = [
            (movable[unit.settings.id].derated(unit.tracker.verdict), unit.shares[node]) for unit in carried
        ]
        return Helpers(batteries, {each.settings.sign for each in free if node in each.shares})

    def _can_be_planned(self, unit: BatteryUnit) -> bool:
        served = unit.settings.served
        is_known = unit.is_reporting(self.inputs) and served in self.weights
        return is_known and self.loads.scenarios_kw(served) is not None

    def _envelopes(self) -> dict[str, Envelope]:
        inputs, members, envelopes = self.inputs, self.members, {}
        hours = (STEP_S - inputs.elapsed_s) / 3600
        for name, duties in sharing.duties_of(members, self.limits, hours).items():
            unit = self.units[name]
            envelopes[name] = Envelope(
                members[name].battery,
                duties,
                hours,
                reserve.reserve_kwh(unit.settings, inputs.limits.days, inputs.slot),
                is_barred=not unit.is_reporting(inputs) or bool(self.stale_nodes(unit)),
            )
        return envelopes

    def _members(self, movable: Mapping[str, Battery]) -> dict[str, sharing.Member]:
        """Among several, each is taken at what its monitor vouches for, so that the others make up for it.

        One for which it vouches nothing keeps its power, or it could never show that it works again.
        """
        members = {}
        for name, battery in movable.items():
            unit, is_available = self.units[name], self._is_available(name)
            if is_available and name in self.counted and len(self.counted) > 1:
                battery = battery.derated(unit.tracker.verdict)
            is_at_work = name in self.counted or name in self.inputs.manual
            is_counted = is_available and (is_at_work or not self.counted) and unit.is_reporting(self.inputs)
            members[name] = sharing.Member(unit, battery, is_counted)
        return members
