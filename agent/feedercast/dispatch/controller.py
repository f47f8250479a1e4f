"""The receding-horizon controller of all a site's assets.

`plan` sets each limit against the forecasts, gives each battery its envelope, and asks for one solve.
`command` turns the result into each battery's command. The curtailable assets are capped at what is left.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from feedercast.conditions import Condition, worst_mode
from feedercast.config import Config
from feedercast.dispatch import reserve
from feedercast.dispatch.constraints import Constraint, allowed_now_kw
from feedercast.dispatch.curtailment import Allowance, Curtailer
from feedercast.dispatch.decisions import counted_kw, decide
from feedercast.dispatch.inputs import DispatchInputs
from feedercast.dispatch.programme import Planned, request_of
from feedercast.dispatch.reasons import sentence
from feedercast.dispatch.request import Schedule, Solved, SolveFailed, SolveRequest, check_result
from feedercast.dispatch.situation import Situation
from feedercast.dispatch.tariff import DynamicPrices
from feedercast.dispatch.team import Team
from feedercast.dispatch.unit import IDLE, BatteryUnit, Decision
from feedercast.events import BatteryReport, LimitOrder, Prices
from feedercast.outputs import Cap, Command, Flexibility, Margin
from feedercast.slots import Floats, LocalDays, slot_at

LEAST_OVERRUN_S = 30  # beyond the grace, at a site with no solver's deadline

Part = TypeVar("Part", BatteryUnit, Curtailer, Team)


@dataclass
class Controller:
    days: LocalDays
    overrun_s: int  # how long a command outlives its half-hour
    batteries: dict[str, BatteryUnit]
    curtailers: dict[str, Curtailer]
    teams: dict[str, Team]  # by the node that they serve
    prices: DynamicPrices = field(default_factory=DynamicPrices)
    allowed_kw: dict[int, dict[str, float]] = field(default_factory=dict)  # by slot; see `allowed_now_kw`
    site_conditions: list[Condition] = field(default_factory=list)  # these four are as of the last decision
    covered: set[str] = field(default_factory=set)  # the nodes whose limits are likely to hold
    flexibility: Flexibility | None = None
    chances_alone: dict[str, float | None] = field(default_factory=dict)  # of the orders, for the load alone

    def __post_init__(self) -> None:
        # It lives from `plan` to `command`, so no snapshot needs it.
        self._pending: tuple[Situation, dict[str, Planned], SolveRequest] | None = None

    @classmethod
    def start(cls, config: Config) -> Self:
        days = LocalDays(config.site.timezone)
        served = dict.fromkeys(each.served for each in config.batteries)
        return cls(
            days,
            math.ceil(config.site.grace_seconds + (config.solver_deadline_s or LEAST_OVERRUN_S)),
            {each.id: BatteryUnit.start(config, each) for each in config.batteries},
            {each.id: Curtailer.start(config, each) for each in config.curtailable},
            {
                node: Team.start([each for each in config.batteries if each.served == node], days)
                for node in served
            },
        )

    def reconfigured(self, config: Config) -> Self:
        """Each asset that is still there keeps what it knows."""
        new = self.start(config)
        return replace(
            new,
            batteries=_carried_over(self.batteries, new.batteries),
            curtailers=_carried_over(self.curtailers, new.curtailers),
            teams=_carried_over(self.teams, new.teams),
            prices=self.prices,
            allowed_kw=self.allowed_kw,
            site_conditions=self.site_conditions,
            flexibility=self.flexibility,
        )

    # What it knows

    @property
    def assets(self) -> dict[str, BatteryUnit | Curtailer]:
        return {**self.batteries, **self.curtailers}

    @property
    def conditions(self) -> list[Condition]:
        own = (self._named(each, name) for name, unit in self.batteries.items() for each in unit.conditions)
        return [*self.site_conditions, *own]

    @property
    def is_at_work(self) -> bool:
        """Whether every asset is real, and follows a fresh plan."""
        caps = [each.sent for each in self.curtailers.values()]
        are_capped = all(each and not each.shadow and each.mode in ("normal", "warm_up") for each in caps)
        is_sound = are_capped and worst_mode(self.site_conditions) == "normal"
        return is_sound and all(each.is_at_work for each in self.batteries.values())

    def take_prices(self, prices: Prices, slot: int) -> bool:
        """Returns whether they change what the half-hour `slot` is worth."""
        before = self.prices.import_per_kwh.get(slot), self.prices.export_per_kwh.get(slot)
        self.prices.take(prices)
        after = self.prices.import_per_kwh.get(slot), self.prices.export_per_kwh.get(slot)
        return before != after and any(each.objective.uses_prices for each in self.teams.values())

    def advance_to(self, slot: int) -> None:
        for team in self.teams.values():
            team.advance_to(slot)
        for unit in self.batteries.values():
            unit.tracker.advance_to(slot)
        if self.prices.import_per_kwh or self.prices.export_per_kwh:
            self.prices.advance_to(slot)

    def observe(
        self,
        slot: int,
        loads_kw: Mapping[str, float],
        added_kw: Mapping[str, float],
        reports: Mapping[str, BatteryReport],
    ) -> None:
        """Take a closed half-hour, perhaps again: each node's load, and what each asset added."""
        known_kw = {name: kw for name, kw in added_kw.items() if not math.isnan(kw)}
        for name, unit in self.batteries.items():
            known_kw[name] = unit.observe(slot, loads_kw, added_kw.get(name, math.nan), reports.get(name))
        for node, team in self.teams.items():
            if not math.isnan(load_kw := loads_kw.get(node, math.nan)):
                team.peaks.observe(slot, load_kw, self.added_at_kw(node, known_kw))

    def added_at_kw(self, node: str, added_kw: Mapping[str, float]) -> float:
        """What these assets add to a node's flow."""
        assets = self.assets
        return sum(
            assets[name].shares[node] * kw for name, kw in added_kw.items() if node in assets[name].shares
        )

    def curtailed_kw(
        self,
        slot: int,
        read_kw: Mapping[str, float],
        battery_kw: Mapping[str, float],
        reports: Mapping[str, BatteryReport],
    ) -> dict[str, float]:
        """What each cap added to the flow, from the half-hour's loads as they were read under it."""
        added_kw = {}
        for name, asset in self.curtailers.items():
            sign = asset.settings.sign
            able_kw = {
                each: unit.able_kw(-sign, slot, battery_kw.get(each, math.nan), reports.get(each))
                for each, unit in self.batteries.items()
            }
            flows_kw = {node: kw + self.added_at_kw(node, able_kw) for node, kw in read_kw.items()}
            added_kw[name] = -sign * asset.held_back_kw(slot, flows_kw)
        return added_kw

    def halt(self, holds: Collection[Condition], now_s: float) -> None:
        """The gate has overridden the commands of the assets that are held."""
        held = {name for name in self.assets if any(each.asset in (None, name) for each in holds)}
        for name in held & self.batteries.keys():
            self.batteries[name].halt(now_s)
        for name in held & self.curtailers.keys():
            self.curtailers[name].halt()
        if held:
            self.flexibility = self._of_load_alone(slot_at(now_s))

    def take_faults_to_hold(self) -> list[Condition]:
        """Those that only an operator can end. Each is given once, and from then on the interlock has it."""
        found = {name: unit.tracker.take_fault_to_hold() for name, unit in self.batteries.items()}
        return [self._named(each, name) for name, each in found.items() if each]

    def _named(self, found: Condition, asset: str) -> Condition:
        return found.of_asset(asset) if len(self.assets) > 1 else found

    # A decision

    def plan(self, inputs: DispatchInputs) -> SolveRequest | list[Command | Cap]:
        """A request whose result goes to `command`; or what that returns, if no battery can be planned."""
        slot = inputs.slot
        self.advance_to(slot)
        for unit in self.batteries.values():
            unit.begin(inputs)
        situation = self._situation(inputs)
        for asset in self.curtailers.values():
            asset.begin(situation.loads)
        found = (
            each for team in self.teams.values() for each in team.objective.conditions(self.prices, slot)
        )
        self.site_conditions = list(dict.fromkeys(found))
        allowed_kw = allowed_now_kw(situation.loads, situation.limits, situation.risk)
        self.allowed_kw = {slot - 1: self.allowed_kw.get(slot - 1, {}), slot: allowed_kw}
        if not (planned := situation.planned()):
            return self._conclude(situation, {}, {})
        for each in planned.values():
            limits = (duty.limit for duty in each.envelope.duties)
            self.teams[each.goal.node].standby.note(slot, limits, each.envelope.risk)
        request = request_of(slot, list(planned.values()))
        self._pending = situation, planned, request
        return request

    def command(self, result: Solved | SolveFailed) -> list[Command | Cap]:
        """Without those that would hardly differ from the ones in force."""
        assert self._pending, "a result follows a request"
        (situation, planned, request), self._pending = self._pending, None
        if isinstance(result := check_result(result, request), SolveFailed):
            self.site_conditions.insert(0, Condition("solver_failed", sentence(result.reason)))
            return self._conclude(situation, {}, {})
        return self._conclude(situation, planned, dict(zip(planned, result.schedules, strict=True)))

    def order_chance(self, order: LimitOrder, inputs: DispatchInputs) -> tuple[float | None, bool]:
        """With the assets that are at work, as they are now. Also says whether it is for the load alone."""
        situation = self._situation(inputs)
        is_planning = all(each.name != "solver_failed" for each in self.site_conditions)
        working = [name for name in situation.counted if is_planning and self.batteries[name].sent]
        if is_alone := situation.is_alone(working):
            self.chances_alone |= situation.outlook_alone().order_chances([order])
            return self.chances_alone[order.id], is_alone
        return situation.outlook(working).order_chances([order])[order.id], is_alone

    def _situation(self, inputs: DispatchInputs) -> Situation:
        allowed_kw = self.allowed_kw.get(inputs.slot - 1, {})
        return Situation(inputs, self.batteries, self.curtailers, self.teams, self.prices, allowed_kw)

    def _conclude(
        self, situation: Situation, planned: Mapping[str, Planned], schedules: Mapping[str, Schedule]
    ) -> list[Command | Cap]:
        inputs, decisions = situation.inputs, decide(situation, planned, schedules)
        self._look_ahead(situation, {name: np.array(decisions[name].plan.battery_kw) for name in planned})
        sent: list[Command | Cap | None] = []
        for name, unit in self.batteries.items():
            decision, envelope = decisions.get(name, IDLE), situation.envelopes.get(name)
            if envelope and name in planned:
                unit.conditions += reserve.missed_reserve(
                    unit.settings, self.days, inputs.slot, decision.plan, envelope.reserve_kwh
                )
            others = inputs.holds_on(name) or self._bearing_on(unit, situation, is_idle=name not in decisions)
            sent.append(unit.send(decision, envelope, situation.loads, self.overrun_s, others))
        for name, asset in self.curtailers.items():
            allowance = partial(_allowance, situation, decisions, asset)
            others = inputs.holds_on(name) or self._bearing_on(asset, situation, is_idle=False)
            sent.append(asset.send(situation.limits, allowance, situation.loads, self.overrun_s, others))
        return [each for each in sent if each]

    def _look_ahead(self, situation: Situation, planned_kw: Mapping[str, Floats]) -> None:
        """The alarms, the chances and the offer. Virtual assets count for the alarms alone."""
        inputs, outlook = situation.inputs, situation.outlook(planned_kw)
        self.covered = set()
        if planned_kw or any(each.uncurtailed for each in situation.limits):
            self.covered = outlook.covered_nodes()
            at_node_kw = partial(situation.at_node_kw, powers_kw=planned_kw)
            self.site_conditions += outlook.missed_limits(at_node_kw, situation.risk, self.days)
        self.chances_alone = situation.outlook_alone().order_chances(inputs.orders)
        self.flexibility = self._of_load_alone(inputs.slot)
        if not situation.is_alone(planned_kw):
            chances = outlook.order_chances(inputs.orders)
            self.flexibility = Flexibility(inputs.slot, *situation.free(planned_kw), chances)

    def _of_load_alone(self, slot: int) -> Flexibility:
        """With no fresh plan for a real asset, nothing is offered."""
        return Flexibility(slot, Margin(), Margin(), self.chances_alone, is_load_alone=True)

    def _bearing_on(
        self, asset: BatteryUnit | Curtailer, situation: Situation, is_idle: bool
    ) -> list[Condition]:
        """Conditions that bear on its command, but that are the site's or the nodes' own to raise."""
        found = [each for each in self.site_conditions if each.node in asset.shares]
        if isinstance(asset, BatteryUnit):
            found = [*(each for each in self.site_conditions if not each.node), *found]
        if isinstance(asset, BatteryUnit) and not is_idle:
            for node in situation.stale_nodes(asset):
                found.append(Condition("load_stale", f"No charging, as {node} has no fresh reading."))
        if situation.inputs.nodes[asset.settings.node].warming_up and not is_idle:
            found.append(Condition("warming_up", "The forecast has little history yet."))
        return found


def _carried_over(old: Mapping[str, Part], fresh: Mapping[str, Part]) -> dict[str, Part]:
    return {name: old[name].reconfigured(each) if name in old else each for name, each in fresh.items()}


def _allowance(
    situation: Situation, decisions: Mapping[str, Decision], asset: Curtailer, limit: Constraint
) -> Allowance:
    return situation.curtailment.allowance(asset, limit, counted_kw(situation, decisions, limit))
