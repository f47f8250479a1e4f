"""One battery of a site: what is known of it, what it does when it has no plan, and its command.

With no new plan it follows the last one, then only holds the limits, and then goes idle.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean, median
from typing import NamedTuple, Self

import numpy as np
from msgspec import structs

from feedercast.conditions import Condition, worst_mode
from feedercast.config import BatteryConfig, Config
from feedercast.config.control import must_follow_bounds
from feedercast.config.devices import steering_meters
from feedercast.dispatch import issuing, loop
from feedercast.dispatch.battery import Battery, BoundedSetpoint
from feedercast.dispatch.constraints import MEDIAN, Loads
from feedercast.dispatch.envelope import Envelope
from feedercast.dispatch.guard import Steering, Wish, finite, margin_next_kw
from feedercast.dispatch.inputs import DispatchInputs, Report
from feedercast.dispatch.issued import IssuedCommand
from feedercast.dispatch.objectives import IDLE_SHARE
from feedercast.dispatch.reasons import sentence
from feedercast.dispatch.tracker import BatteryTracker
from feedercast.equipment.metered import Expectation, MeteredCheck
from feedercast.equipment.observation import NOTHING, Range
from feedercast.events import BatteryReport
from feedercast.outputs import Bound, Command, Plan
from feedercast.slots import DAY_STEPS, STEP_HOURS, STEP_S, Floats
from feedercast.verdict import Verdict

HANDOVER_S = 10  # how long a setpoint that only a forecast keeps within a limit may outlive its half-hour
SOC_SURPRISE = 0.02  # a report this far from the estimate is worth a new plan; many round to 1%
TOP_UP_SOC = 0.01  # so far under its band, the battery is charged back to it
TOP_UP_SHARE = 0.25  # of its power, at most, as that energy earns nothing
FULL_SOC = 0.005  # a battery this near to the end of its band has no more to give that way
FULL_POWER = 0.98  # nor has one at this share of its power
EVEN_LEVELS = (2, 6, 10, 14, 18)  # of `LEVELS`: the middle of each fifth
EVEN_SIGMAS = 2.563  # from the first of those to the last, in a normal distribution


@dataclass(frozen=True)
class LastPlan:
    slot: int
    battery_kw: tuple[float, ...]
    peak: Bound | None = None  # a limit that suits the rest of the period whose peak counts

    def rest_kw(self, slot: int) -> Floats:
        """The plan from `slot`, padded with zeros to a whole horizon."""
        rest_kw = self.battery_kw[slot - self.slot :]
        return np.append(rest_kw, np.zeros(DAY_STEPS - len(rest_kw)))


class Decision(NamedTuple):
    steering: Steering
    action: str  # in words
    plan: Plan = Plan()


IDLE = Decision(Steering(0.0), "idle")


@dataclass
class BatteryUnit:
    settings: BatteryConfig
    shares: dict[str, float]  # of its power, by node
    seen: tuple[str, ...]  # the nodes that its local loop is sure to hold
    tracker: BatteryTracker
    has_caps: bool = False  # at its site, so that its loop must know a limit from an objective
    last: LastPlan | None = None
    sent: Command | None = None
    conditions: list[Condition] = field(default_factory=list)  # as of the last decision
    # None if it is virtual, or if another asset's moves could pass for its own.
    metered_check: MeteredCheck | None = None

    @classmethod
    def start(cls, config: Config, settings: BatteryConfig) -> Self:
        seen = _seen_nodes(config, settings)
        tracker = BatteryTracker.start(settings, config.inverter_of(settings.id), seen)
        is_alone = config.carrying()[settings.node].keys() == {settings.id}
        return cls(
            settings,
            config.shares(settings),
            seen,
            tracker,
            bool(config.curtailable),
            metered_check=MeteredCheck(settings.metered) if is_alone and not settings.shadow else None,
        )

    def reconfigured(self, fresh: Self) -> Self:
        """It keeps what it knows, unless that is of another node, or of a virtual battery."""
        before, after = self.settings, fresh.settings
        if (before.node, before.served, before.shadow) != (after.node, after.served, after.shadow):
            return replace(fresh, sent=self.sent)
        tracker = self.tracker.reconfigured(fresh.tracker)
        kept = replace(fresh, tracker=tracker, last=self.last, sent=self.sent)
        if before.metered == after.metered and self.metered_check and fresh.metered_check:
            kept.metered_check = self.metered_check
        return replace(kept, conditions=self.conditions)

    @property
    def has_loop(self) -> bool:
        return self.settings.control == "grid_limit"

    @property
    def is_at_work(self) -> bool:
        """Whether a real battery follows a fresh plan."""
        is_sound = self.sent is not None and self.sent.mode in ("normal", "warm_up")
        return is_sound and not self.settings.shadow and worst_mode(self.conditions) == "normal"

    def is_reporting(self, inputs: DispatchInputs) -> bool:
        newest, max_age_s = inputs.reports.get(self.settings.id, Report())
        return self.settings.shadow or (
            newest is not None and -STEP_S < inputs.now_s - newest.time_s < max_age_s
        )

    def begin(self, inputs: DispatchInputs) -> None:
        """Take the newest report, and note the battery's faults."""
        newest = inputs.reports.get(self.settings.id, Report()).newest
        self.tracker.take(newest, inputs.now_s)
        self.conditions = list(self.tracker.conditions or self._wrong_metered())
        if not self.is_reporting(inputs):
            since = f"since {inputs.limits.days.in_words(newest.time_s)}" if newest else "yet"
            self.conditions.insert(0, Condition("battery_stale", f"The battery has not reported {since}."))
        self.tracker.log.expected_kw.setdefault(inputs.slot, {}).update(
            (name, float(each.forecast.quantiles_kw[0, MEDIAN]))
            for name, each in inputs.nodes.items()
            if each.forecast and (name == self.settings.node or name in self.seen)
        )

    def _wrong_metered(self) -> list[Condition]:
        if not (self.metered_check and self.metered_check.is_wrong):
            return []
        found = Verdict("meter_misses_battery" if self.settings.metered else "meter_sees_battery").condition
        return [found] if found else []

    def is_surprised_by(self, report: BatteryReport) -> bool:
        """Whether the last decision would have been another, had this report been in."""
        if self.settings.shadow:
            return False
        known, expected = self.tracker.known, self.tracker.battery(report.time_s)
        if known is None or expected is None or any(each.name == "battery_stale" for each in self.conditions):
            return True
        reported = self.tracker.as_reported(report)
        derated_kw = max(
            abs(reported.max_charge_kw - expected.max_charge_kw),
            abs(reported.max_discharge_kw - expected.max_discharge_kw),
        )
        differs = abs(report.soc - expected.soc) > SOC_SURPRISE or derated_kw > self._deadband_kw
        differs |= report.fault_code != known.fault_code
        return differs and report.time_s > known.time_s

    def observe(
        self, slot: int, loads_kw: Mapping[str, float], measured_kw: float, report: BatteryReport | None
    ) -> float:
        """Take a closed half-hour, perhaps again. Gives the battery's power in it, measured or estimated."""
        is_believed = not self.tracker.verdict.condition  # or its power may be misreported
        battery_kw = self.tracker.observe(slot, loads_kw, measured_kw, report)
        if self.metered_check and is_believed:
            self._check_metered(
                self.metered_check, slot, loads_kw.get(self.settings.node, math.nan), measured_kw
            )
        return battery_kw

    def _check_metered(self, check: MeteredCheck, slot: int, load_kw: float, measured_kw: float) -> None:
        check.observe(slot, load_kw, measured_kw)
        if self.has_loop and not math.isnan(load_kw + measured_kw):
            log, span_s = self.tracker.log, (slot * STEP_S, (slot + 1) * STEP_S)
            powers_kw = measured_kw, log.mean_kw(*span_s), log.mean_kw(*span_s, -check.gain * measured_kw)
            check.weigh_bounds(slot, *(kw / self.settings.power_kw for kw in powers_kw))

    def able_kw(self, sign: int, slot: int, measured_kw: float, report: BatteryReport | None) -> float:
        """Its power in a closed half-hour; but infinite if its loop could have gone further that way."""
        if math.isnan(measured_kw):
            measured_kw = self.tracker.mean_kw(slot * STEP_S, (slot + 1) * STEP_S)
        if not (report and self.has_loop and self.is_at_work):
            return measured_kw
        battery = self.tracker.as_reported(report)
        most_kw = battery.accepted_kw if sign > 0 else battery.max_discharge_kw
        left_soc = self.settings.soc_max - report.soc if sign > 0 else report.soc - self.settings.soc_min
        is_spent = left_soc < FULL_SOC or sign * measured_kw > FULL_POWER * most_kw
        return measured_kw if is_spent else sign * math.inf

    def power_now_kw(self, loads_kw: Mapping[str, float], now_s: float) -> float:
        """What the battery should be doing at these loads; 0 unless it is real and thought to obey."""
        sent, tracker = self.sent, self.tracker
        if not sent or sent.shadow or sent.mode == "safe" or now_s >= sent.expires_s:
            return 0.0
        battery, asked_kw = tracker.battery(now_s), loop.battery_kw(sent, self.settings.node, loads_kw)
        return battery.derated(tracker.verdict).reachable_kw(asked_kw, 1 / 60) if battery else 0.0

    def without_plan(
        self, envelope: Envelope, loads: Loads, keeps_peak: bool, is_alone: bool
    ) -> tuple[Wish, str] | None:
        """None if it must idle. It leaves the last plan to any others that have a new one."""
        inputs, settings, last = loads.inputs, self.settings, self.last
        if settings.fallback == "idle":
            return None
        if is_alone and last and (inputs.slot - last.slot) * STEP_HOURS <= settings.fallback_hours:
            planned_kw = float(last.rest_kw(inputs.slot)[0])
            is_left_to_loop = self.has_loop and keeps_peak and planned_kw < 0
            return Wish(0.0 if is_left_to_loop else planned_kw, last.peak), "following the last good plan"
        if not self.is_reporting(inputs):
            return None
        wanted, held = envelope.allowed, []
        for duty in envelope.duties:
            limit, load_kw = duty.limit, inputs.nodes[duty.limit.node].known_kw
            if limit.present_kw < math.inf and (duty.is_seen or load_kw is not None):
                held.append(limit)
                if not duty.is_seen and load_kw is not None:
                    raised_kw = float(limit.reactive.raised_kw(limit.present_kw, limit.sign * load_kw))
                    most_kw = duty.most_kw(limit.present_kw - raised_kw)
                    wanted = wanted.towards(limit.sign, most_kw)
        if not held:
            return None
        nearest = min(held, key=lambda each: each.present_kw - float(each.quantiles_kw[0].mean()))
        verb = "discharging" if nearest.sign > 0 else "charging"
        return Wish(wanted.clip(0.0)), f"{verb} only to keep {nearest.in_words()}"

    def top_up(self, wish: Wish, envelope: Envelope) -> tuple[Wish, str] | None:
        """Standby losses drain a battery that rests at the bottom of its band, and no plan sees that."""
        settings, battery = self.settings, envelope.battery
        needed_kw = (
            (settings.soc_min - battery.soc) * settings.capacity_kwh / battery.efficiency_in / STEP_HOURS
        )
        top_up_kw = min(needed_kw, TOP_UP_SHARE * settings.power_kw, envelope.allowed.highest_kw)
        least_kw = max(wish.battery_kw, IDLE_SHARE * settings.power_kw)
        if settings.soc_min - battery.soc <= TOP_UP_SOC or top_up_kw <= least_kw:
            return None
        action = f"charging {top_up_kw:.1f} kW to bring the charge back to {settings.soc_min:.0%}"
        return Wish(top_up_kw, self.last.peak if self.last else None), action

    def probe(self, wish: Wish, steering: Steering, envelope: Envelope, loads: Loads) -> Wish | None:
        """What its monitor asks for in place of a command that would tell it nothing, or could do harm."""
        loads_kw, allowed, node = loads.at_level(), envelope.allowed, self.settings.node
        wanted = self._at_own_node(steering, loads_kw)
        guarded = Range(min(allowed.lowest_kw, 0.0), max(allowed.highest_kw, 0.0))
        limits = (each.limit for each in envelope.duties if each.limit.sign > 0 and each.limit.node == node)
        import_limit_kw = min((each.present_kw for each in limits), default=math.inf)
        if not (step := self.tracker.probe(wanted, loads_kw[node], guarded, import_limit_kw)):
            return None
        sides = frozenset(sign for sign, kw in ((1, step.limit_kw), (-1, step.floor_kw)) if math.isfinite(kw))
        if objective := wish.objective:
            # Its limit would undo a step of charge, and its floor one of discharge.
            limit_kw = None if step.battery_kw > 0 else objective.limit_kw
            floor_kw = objective.floor_kw and min(objective.floor_kw, 0.0)
            objective = structs.replace(objective, limit_kw=limit_kw, floor_kw=floor_kw)
        return Wish(step.battery_kw, objective, wish.raised_kw, sides)

    def expected_kw(self, steering: Steering, loads: Loads, battery: Battery) -> float:
        """The mean power that a command leads to, over five equally likely loads."""
        if not steering.bounds:
            return steering.battery_kw
        loads_kw = (loads.at_level(level) for level in EVEN_LEVELS)
        asked_kw = (loop.steered_kw(steering.battery_kw, steering.bounds, each) for each in loads_kw)
        return float(np.mean([battery.reachable_kw(kw) for kw in asked_kw]))

    def send(
        self,
        decision: Decision,
        envelope: Envelope | None,
        loads: Loads,
        overrun_s: int,
        others: Sequence[Condition],
    ) -> Command | None:
        """None if it would hardly differ from the command in force. `others` are not its own conditions."""
        inputs, settings, steering = loads.inputs, self.settings, decision.steering
        conditions, setpoint = [*self.conditions, *others], self._as_two_figures(steering, loads)
        margin_kw = margin_next_kw(steering, envelope) if envelope else math.inf
        outlives_s = _outlives_s(margin_kw, overrun_s)
        expires_s, manual = (inputs.slot + 1) * STEP_S + outlives_s, inputs.manual.get(settings.id)
        is_plain = all(loop.is_plain(each, settings.node) for each in steering.bounds)
        command = Command(
            inputs.slot,
            expires_s=min(expires_s, manual.until_s) if manual else expires_s,
            battery_kw=float(setpoint.battery_kw),
            grid_limit_kw=finite(setpoint.limit_kw),
            grid_floor_kw=finite(setpoint.floor_kw),
            mode=worst_mode(conditions),
            reason=" ".join([sentence(decision.action), *(each.reason for each in conditions)]),
            plan=decision.plan,
            shadow=settings.shadow,
            delay_s=issuing.delay_s(inputs, self.sent, overrun_s),
            asset=settings.id,
            bounds=() if is_plain and not self.has_caps else steering.bounds,
        )
        if not self._is_news(command, envelope, inputs):
            return None
        if battery := self.tracker.battery(inputs.now_s):
            may_be_lost = not self.is_reporting(inputs)
            issued = IssuedCommand(
                inputs.now_s, command.expires_s, setpoint, battery, may_be_lost, command.bounds
            )
            self.tracker.log.add(issued)
            self._expect_reading(issued, inputs)
        self.sent = command
        return command

    def _expect_reading(self, issued: IssuedCommand, inputs: DispatchInputs) -> None:
        """Not where a fast meter has shown the load, since the command may then be an answer to it."""
        node = inputs.nodes[self.settings.node]
        if not (self.metered_check and node.forecast and node.live_kw is None):
            return
        loads_kw = node.forecast.quantiles_kw[0, EVEN_LEVELS].tolist()
        spread_kw = max((loads_kw[-1] - loads_kw[0]) / EVEN_SIGMAS, NOTHING * self.settings.power_kw)
        battery_kw = fmean(map(issued.response_kw, loads_kw))
        self.metered_check.expect(inputs.slot, Expectation(median(loads_kw), spread_kw, battery_kw))

    def _is_news(self, command: Command, envelope: Envelope | None, inputs: DispatchInputs) -> bool:
        """A new setpoint is none if it makes no difference now, and the old one can do no more harm later."""
        sent = self.sent
        if not sent or inputs.must_send:
            return True
        is_harmless = envelope is not None and _may_stand(sent.battery_kw, command.battery_kw, envelope)
        if is_harmless and self._makes_no_difference(command, sent, inputs):
            command, sent = issuing.limits_of(command), issuing.limits_of(sent)
        return not issuing.is_alike(command, sent, self._deadband_kw)

    def _makes_no_difference(self, command: Command, sent: Command, inputs: DispatchInputs) -> bool:
        """At the loads that fast meters show. Its loop is not sure to see all that the agent does."""
        node = self.settings.node
        live_kw = {name: each.live_kw for name, each in inputs.nodes.items() if each.live_kw is not None}
        if not live_kw.keys() >= {node, *(each.node for each in command.bounds)}:
            return False
        seen_kw = {name: kw for name, kw in live_kw.items() if name in self.seen}
        change_kw = loop.battery_kw(command, node, seen_kw) - loop.battery_kw(sent, node, seen_kw)
        is_easing = issuing.eases_relief(change_kw, inputs, self.settings.power_kw)
        return abs(change_kw) < self._deadband_kw or is_easing

    def halt(self, now_s: float) -> None:
        """The gate has overridden the last command with a stop."""
        if sent := self.sent:
            self.sent = Command(
                sent.issued,
                sent.expires_s,
                0.0,
                None,
                None,
                "safe",
                "Idle.",
                shadow=sent.shadow,
                asset=sent.asset,
            )
            if battery := self.tracker.battery(now_s):
                self.tracker.log.add(IssuedCommand(now_s, sent.expires_s, BoundedSetpoint(0.0), battery))

    @property
    def _deadband_kw(self) -> float:
        return issuing.DEADBAND * self.settings.power_kw

    def _as_two_figures(self, steering: Steering, loads: Loads) -> BoundedSetpoint:
        """They can't follow the reactive power, so they allow for that of the outermost load in reach."""
        node, power_kw, bounds = self.settings.node, self.settings.power_kw, []
        for bound in steering.bounds:
            if bound.node == node and bound.power_factor < 1:
                low_kw, high_kw = loads.range_kw(node)
                low_kw = max(low_kw, (bound.floor_kw or 0) - power_kw)
                bound = loop.in_real_kw(bound, low_kw, min(high_kw, (bound.limit_kw or 0) + power_kw))
            bounds.append(bound)
        return self._at_own_node(Steering(steering.battery_kw, tuple(bounds)), loads.at_level())

    def _at_own_node(self, steering: Steering, loads_kw: Mapping[str, float]) -> BoundedSetpoint:
        relied_on = (each for each in steering.bounds if each.node in self.seen)
        return loop.at_own_node(steering.battery_kw, relied_on, self.settings.node, loads_kw)


def _may_stand(old_kw: float, new_kw: float, envelope: Envelope) -> bool:
    """Whether a setpoint goes no further than the new one, or fits wherever no bound would stop it."""
    sign = 1 if old_kw > 0 else -1
    room_kw = 0.0 if sign > 0 and envelope.is_barred else envelope.unseen_room_kw(sign)
    return sign * old_kw <= max(sign * new_kw, room_kw)


def _outlives_s(margin_kw: float, overrun_s: int) -> int:
    """How long a command may run on into the next half-hour, given its margin to the limits then."""
    if margin_kw == math.inf:
        return overrun_s
    return min(HANDOVER_S, overrun_s) if margin_kw >= 0 else 0


def _seen_nodes(config: Config, battery: BatteryConfig) -> tuple[str, ...]:
    """The gateway's loop sees what has fast meters. Another controller may know only its own node.

    One that needs the bounds is given a loop only if it follows them: see `for_control`.
    """
    if battery.control != "grid_limit":
        return ()
    inverter = config.inverter_of(battery.id)
    if inverter and inverter.setpoint:
        return tuple(
            each.id for each in config.nodes if steering_meters(each.id, config.nodes, config.meters)
        )
    if battery.follows_bounds or must_follow_bounds(config, battery):
        return tuple(each.id for each in config.nodes)
    return (battery.node,)
