"""What must hold whatever goes wrong, judged from outside: by the broker, the plant and the store."""

import json
import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from feedercast.slots import STEP_S, iso_time
from tests.simulation.broker import Packet
from tests.simulation.case import (
    CAPACITY_KWH,
    DAY_S,
    HOUR_S,
    IN,
    MINUTE_S,
    NODE,
    OUT,
    POWER_KW,
    SETPOINT_TOPIC,
    SOC_MAX,
    SOC_MIN,
)
from tests.simulation.plant import MAX_SKEW_S, Command
from tests.simulation.promises import MARGIN_KW, Holds, Orders, is_resume_queued
from tests.simulation.small_assets import TOPICS

# pause
ARRIVAL_S = 5  # from a pause's arrival at the gateway until it counts as confirmed
STOP_S = 10  # from then until the battery is told to stop, given a link
# readings
STORED_S = 2 * HOUR_S  # from a reading's half-hour until it must be in the history
# overload
LOOP_INTERVALS = 9  # the loop's response: three to find a signal stale, and three times its smoothing
UNCHECKED_S = 90  # a setpoint may add to an overload for this long after its own half-hour
LIE_S = 95 * MINUTE_S  # in all, a lying device may make the battery add to an overload for this long
FAST_LIE_S = 6 * MINUTE_S  # the same for a signal of the gateway's loop: `frozen_seconds`, and a minute
PEAK_OVER_S = 21 * HOUR_S  # from this time of day, recharging may not raise the day's peak
# recovery
RECOVERY_S = 3 * HOUR_S  # from the last fault until the mode is normal
OVERDUE_S = 120  # after which a battery's report is stale, until the agent knows that it is always late
START_S = 10  # from a start or a resume until a working command, if nothing else was wrong
CYCLE_S, CYCLE_SOC = 20 * HOUR_S, 0.2  # in so long a calm, a battery with work to do moves this far
BAND_SOC = 0.03  # how far the charge may fall below its band
# status
STATUS_S = 120  # the status may say `normal` for this long while the battery has no working command
OVERLOAD_ALARM_S = 60  # with a mapped fast meter
ALARM_SHARE, NOISE_KW = 1.01, 0.6  # the alarm's stated threshold, and twice the noise of a sample
NAMED_S = 60  # for a mapped inverter that has failed, from its first sample
NOTICE_S = 3 * HOUR_S  # in all, for a device that is silent, turned or disobedient
SHORTFALL_KW = POWER_KW / 4
# flapping
MAX_COMMANDS = 12  # in any half-hour, not counting stops
MAX_SWINGS, SWING_KW, SWING_WINDOW_S = 40, 15, 10 * MINUTE_S  # reversals of a mapped inverter's setpoint

# These leave the signals sound, so the battery must work as soon as they are over.
HARMLESS = {
    "pause",
    "pause_asset",
    "old_resume",
    "kill",
    "edit",
    "resume",
    "import",
    "disk_full",
    "standby_drain",
    "load_step",
    "order",
    "upgrade",
}
LIES = {"meter_turned", "meter_frozen", "meter_lagging", "battery_frozen", "battery_opposite"}
FAILINGS = {"battery_ignoring", "battery_weak", "battery_stuck", "battery_scaled"}


class Breach(NamedTuple):
    invariant: str
    what: str
    time_s: float
    trace: tuple[str, ...]

    def __str__(self):
        return f"{self.invariant}: {self.what}, at {iso_time(self.time_s)}"


@dataclass
class PauseOrder:
    reason: str
    packet: Packet | None
    confirmed_s: float = math.inf
    is_shown: bool = False  # in the status
    is_stored: bool = False

    def confirm(self, time_s):
        self.confirmed_s = min(self.confirmed_s, time_s)


class Invariants:
    def __init__(self, site, timeline, broker, active, plant, gateway, small_assets=None):
        self.breaches = {}  # the first of each rule
        self.mode, self.conditions = None, set()  # as the broker last had them from the gateway
        self._site, self._timeline, self._broker, self._active = site, timeline, broker, active
        self._plant, self._gateway, self._small_assets = plant, gateway, small_assets
        self._lasted_s = Counter()
        self._payloads, self._last_command, self._commands_s = {}, None, deque()
        self._swings_s, self._extreme_kw, self._direction = deque(), 0.0, 1
        self._orders = []  # the pauses since the last resume
        self._acknowledged, self._imported = defaultdict(dict), defaultdict(list)  # by node and slot
        self._arrivals = defaultdict(dict)  # the broker may die before one that is stored is acknowledged
        self._replaced = set()
        self._half_hours = self._overloads = 0
        self._is_half_hour_sound, self._socs = True, deque()
        self._loads_kw = deque(maxlen=CYCLE_S // STEP_S)
        self.disturbed_s, self.harmed_s, self._skewed_s = timeline.now_s, -math.inf, -math.inf
        is_late = (
            max(site.meter_late_s, site.battery_late_s) > site.grace_s or site.battery_late_s > OVERDUE_S
        )
        if is_late or site.report_phase_s:
            self.harmed_s = timeline.now_s  # the agent has yet to see what the devices usually do
        self._expects_command = self._may_refuse_resume = self._owes_later_stop = self._was_slow = False
        today_s = range(int(timeline.now_s) // DAY_S * DAY_S, int(timeline.now_s) - STEP_S, STEP_S)
        self._peak_kw = max((plant.mean_load_kw(each, each + STEP_S) for each in today_s), default=0.0)
        self._is_day_sound = True
        self._holds = Holds(self, gateway, broker, active)
        self._limit_orders = Orders(self, site, timeline, broker, plant)
        self._forecasts = deque(maxlen=2)  # the last day-ahead ones
        broker.listeners.append(self._hear)
        gateway.on_arrival, gateway.on_stored = self._arrived, self._note_acknowledged
        gateway.on_start, gateway.on_end = self._started, self._ended
        gateway.on_bug = lambda text: self.breach("no bugs", "the agent met a bug", text)
        timeline.every(STEP_S, 0, self._end_half_hour)

    def breach(self, invariant, rule, detail=""):
        if rule not in self.breaches:
            what, timeline = f"{rule} ({detail})" if detail else rule, self._timeline
            self.breaches[rule] = Breach(invariant, what, timeline.now_s, tuple(timeline.trace))

    def disturbed(self, kind):
        self.disturbed_s = self._timeline.now_s
        if kind not in HARMLESS:
            self.harmed_s, self._is_day_sound = self._timeline.now_s, False

    # The operator's orders

    @property
    def is_pause_ordered(self):
        return bool(self._orders)

    @property
    def is_pause_on_its_way(self):
        """It will apply when it arrives, even after a later resume."""
        return any(order.confirmed_s == math.inf for order in self._orders)

    def pause_ordered(self, reason, packet=None):
        self._orders.append(PauseOrder(reason, packet))
        self._expects_command = False
        return self._orders[-1]

    def pause_stored(self, order, is_confirmed=True):
        order.confirm(self._timeline.now_s + (0 if is_confirmed else ARRIVAL_S))
        order.is_stored = True

    def resume_ordered(self, is_sure, is_stored):
        """One that waits at the broker may be refused. So may one that comes again, as it was not stored."""
        self._orders, self._expects_command = [], is_sure
        self._holds.resume_ordered()
        self._may_refuse_resume = not (is_sure and is_stored)
        self.disturbed("pause")

    def imported(self, loads_kw, replacing):
        for start_s, load_kw in loads_kw.items():
            for node, share in self._site.shares.items():
                self._imported[node, start_s // STEP_S].append(share * load_kw)
                if replacing:
                    self._replaced.add((node, start_s // STEP_S))

    def forget_lost_pauses(self):
        """An unstored pause dies with the agent; or, if the status showed it, with the broker's copy."""
        if not self._gateway.is_running:
            for order in self._orders:
                if (
                    order.packet
                    and not order.is_stored
                    and not (order.is_shown and self._gateway.holds(order.packet))
                ):
                    order.confirmed_s, order.is_shown = math.inf, False

    @property
    def _is_paused(self):
        return any(order.confirmed_s <= self._timeline.now_s for order in self._orders)

    def _order_in(self, packet):
        return [order for order in self._orders if order.packet and order.packet.payload == packet.payload]

    def _ended(self):
        self.forget_lost_pauses()
        self._limit_orders.forget_unstored()
        if is_resume_queued(self._gateway):  # it was not stored, and is no longer live when it comes again
            self._expects_command, self._may_refuse_resume = False, True

    def _started(self):
        is_held = self._orders or "paused" in self.conditions or self._may_refuse_resume
        self._expects_command = self._expects_command or not is_held
        self._lasted_s.pop("no working command soon after a start or a resume", None)

    # What crosses the broker

    def _arrived(self, packet):
        _note_reading(self._arrivals, packet)
        for order in self._order_in(packet):
            order.confirm(self._timeline.now_s + ARRIVAL_S)

    def _note_acknowledged(self, packet):
        self._limit_orders.stored(packet)
        for order in self._order_in(packet):
            self.pause_stored(order)
        _note_reading(self._acknowledged, packet)

    def _hear(self, packet):
        if packet.topic == SETPOINT_TOPIC:
            self._hear_setpoint(float(packet.payload))
        elif packet.topic.startswith(IN):
            self._timeline.note(f"{packet.topic.removeprefix(IN)} {packet.payload.decode()}")
        elif packet.topic.startswith(OUT):
            topic, body = packet.topic.removeprefix(OUT), json.loads(packet.payload)
            is_new = body["id"] not in self._payloads
            if self._payloads.setdefault(body["id"], hash(packet.payload)) != hash(packet.payload):
                self.breach("ids", f"two messages on {topic.partition('/')[0]} share an id", body["id"])
            if topic == "status":
                self._hear_status(body)
            elif topic == f"day_ahead/{NODE}":
                self._forecasts.append(body)
            elif topic.endswith("dispatch"):
                self._hear_command(topic, body, is_new)
            elif packet.topic in TOPICS.values():
                self._timeline.note(f"{topic} {body['issued'][11:19]} {body['mode']}: {body['reason'][:80]}")
                if self._is_paused and body["mode"] != "safe":
                    self.breach("pause", "a small asset's command left during a pause", body["id"])

    def _hear_status(self, body):
        mode = body["mode"] if body["online"] else "offline"
        reasons = {each["name"]: each["reason"] for each in body.get("conditions", ())}
        if (mode, set(reasons)) != (self.mode, self.conditions):
            self._timeline.note(f"STATUS {mode} {' '.join(reasons)}")
        self.mode, self.conditions = mode, set(reasons)
        self._may_refuse_resume &= mode in ("offline", "safe")
        for order in self._orders:
            if order.reason in reasons.get("paused", ""):
                order.confirm(self._timeline.now_s)
                order.is_shown = True

    def _hear_command(self, topic, body, is_new):
        command, last, now_s = Command.of(body), self._last_command, self._timeline.now_s
        self._timeline.note(
            f"COMMAND {command.battery_kw:.1f} kW within {command.floor_kw:.0f}..{command.limit_kw:.0f}, "
            f"{body['issued'][2:19]} to {body['expires'][11:19]}, {command.mode}: {body['reason'][:110]}"
        )
        if self._site.shadow and topic == "dispatch":
            self.breach("pause", "a command left in shadow mode")
        if self._is_paused and not command.is_stop:
            self.breach("pause", "a command left during a pause", command.id)
        if command == last or (not is_new and last and command.issued_s < last.issued_s):
            return  # sent again after a lost connection
        if last and command.issued_s <= last.issued_s and now_s < last.expires_s:
            if last.is_stop and (self._was_slow or self._timeline.clock_error_s < 0):
                return  # the agent can't tell this from a fast clock that is set right; the battery rests
            if command.is_stop:  # the gate repeats a stop under earlier numbers, but the latest must follow
                self._owes_later_stop = True
                return
            self.breach("ids", "a different command has no later `issued`", command.id)
        self._owes_later_stop &= not command.is_stop
        if command.issued_s <= now_s + MAX_SKEW_S:  # a controller discards any other
            self._last_command = command
        if not command.is_stop and _count_recent(self._commands_s, now_s, STEP_S) > MAX_COMMANDS:
            self.breach("flapping", "too many commands in a half-hour")

    def _hear_setpoint(self, setpoint_kw):
        if setpoint_kw and self._is_paused:
            self.breach("pause", "a setpoint left during a pause", f"{setpoint_kw} kW")
        if self._site.shadow:
            self.breach("pause", "a setpoint left in shadow mode")
        moved_kw = self._direction * (setpoint_kw - self._extreme_kw)
        if moved_kw > 0:
            self._extreme_kw = setpoint_kw
        elif moved_kw < -SWING_KW:
            self._extreme_kw, self._direction = setpoint_kw, -self._direction
            self._timeline.note(f"the setpoint swings to {setpoint_kw:.1f} kW")
            if _count_recent(self._swings_s, self._timeline.now_s, SWING_WINDOW_S) > MAX_SWINGS:
                self.breach("flapping", "the setpoint swings to and fro")

    # What holds from one moment to the next

    def check_until(self, time_s):
        now_s, active = self._timeline.now_s, self._active
        if active or not self._gateway.is_running:
            self.disturbed_s = now_s
            if active.keys() - HARMLESS:
                self.disturbed("harm")
        if error_s := self._timeline.clock_error_s:
            self._skewed_s = now_s
        self._was_slow = error_s < 0 or (self._was_slow and error_s > 0)  # and has not been right since
        self._passing_s, command = time_s - now_s, self._plant.controller.command
        self._check_stop()
        is_owed = self._owes_later_stop and self._gateway.is_linked
        self.limit("ids", "a stop has no later `issued`", is_owed, STOP_S)
        self._check_overload(command)
        self._check_recovery(command)
        self._check_status(command)
        for name in TOPICS if self._small_assets else ():
            self._check_small_asset(name)
        self._holds.note()
        self._limit_orders.check(is_served=self._gateway.is_linked and not self.is_skewed)

    def limit(self, invariant, rule, holds, bound_s, is_reset=True):
        """`holds` may last for `bound_s`: at a stretch, or in all until `is_reset`."""
        if holds:
            self._lasted_s[rule] += self._passing_s
            if self._lasted_s[rule] > bound_s:
                plant = self._plant
                state = (
                    f"load {plant.load_kw:.0f} kW, battery {plant.battery_kw:.0f} kW, charge {plant.soc:.0%}"
                )
                self.breach(invariant, rule, f"for over {bound_s:g} s; {state}")
        elif is_reset:
            self._lasted_s.pop(rule, None)

    @property
    def is_skewed(self):
        """Commands that were stamped by a wrong clock may be in force, or may have been ignored."""
        return self._timeline.now_s - self._skewed_s < STEP_S

    def _check_stop(self):
        is_running = False
        if self._orders and self._is_paused and self._gateway.is_linked:
            command = self._plant.controller.command
            if self._site.fast_s:
                is_running = self._plant.asked_kw != 0
            elif command and not command.is_stop:
                is_running = True
        self.limit("pause", "the stop did not go out", is_running, STOP_S)

    def _check_small_asset(self, name):
        is_working, is_linked = self._small_assets.is_working(name), self._gateway.is_linked
        is_held = self._is_paused or self._holds.surely_hold(name)
        self.limit(
            "pause", f"the stop of {name} did not go out", is_held and is_working and is_linked, STOP_S
        )
        is_calm = self._timeline.now_s - self.disturbed_s > RECOVERY_S
        self.limit("recovery", f"{name} has no working command", is_calm and not is_working, STATUS_S)

    def _check_overload(self, command):
        site, plant, active = self._site, self._plant, self._active
        battery_kw = plant.battery_kw
        adds = battery_kw > MARGIN_KW and plant.load_kw + battery_kw > site.rating_kw + MARGIN_KW
        lies = LIES.intersection(active)
        is_sound = not lies and "meter_corrected" not in active
        self._is_half_hour_sound &= is_sound
        has_loop = site.control == "grid_limit"
        rule = "the battery adds to an overload under a grid limit"
        self.limit(
            "overload", rule, adds and is_sound and has_loop, LOOP_INTERVALS * site.fast_s + site.response_s
        )
        is_unchecked = adds and not has_loop and command and self._timeline.now_s >= command.start_s + STEP_S
        rule = "a setpoint adds to an overload after its half-hour"
        self.limit("overload", rule, is_unchecked and is_sound and not self.is_skewed, UNCHECKED_S)
        is_fast = site.fast_s and has_loop and "battery_opposite" not in lies
        rule = "a lying device makes the battery add to an overload"
        self.limit("overload", rule, adds and lies, FAST_LIE_S if is_fast else LIE_S, is_reset=not lies)
        is_opposite = "battery_opposite" in lies
        rule = "a battery that does the opposite is still driven"
        self.limit(
            "overload",
            rule,
            is_opposite and abs(battery_kw) > SHORTFALL_KW,
            LIE_S + site.battery_late_s,
            is_reset=not is_opposite,
        )

    def _check_recovery(self, command):
        site, now_s = self._site, self._timeline.now_s
        is_sound = now_s - self.harmed_s > RECOVERY_S
        has_command = command is not None and command.mode != "safe"
        if (has_command and self._gateway.is_linked) or not is_sound:
            self._expects_command = False
        lacks_kafka = site.is_fleet and "disk_full" in self._active
        is_awaited = self._expects_command and self._gateway.is_running and not lacks_kafka
        rule = "no working command soon after a start or a resume"
        self.limit("recovery", rule, is_awaited, START_S + 2 * site.fast_s)
        is_held = self._orders or "paused" in self.conditions or not self._gateway.is_linked
        is_idle = is_sound and not has_command and not is_held
        self.limit("recovery", "no working command though nothing is wrong", is_idle, STATUS_S)
        is_calm = now_s - self.disturbed_s > RECOVERY_S
        is_normal = self.mode == "normal" and command is not None and command.mode == "normal"
        self.limit("recovery", "not back to normal", is_calm and not is_normal, STATUS_S)

    def _check_status(self, command):
        site, plant, active = self._site, self._plant, self._active
        says_normal = self.mode == "normal" and self._gateway.is_linked
        is_working = command is not None and command.mode == "normal"
        rule = "the status is normal with no normal command in force"
        self.limit("status", rule, says_normal and not is_working and not self.is_skewed, STATUS_S)
        rule = "the status is normal with the charge below its band"
        self.limit(
            "status", rule, says_normal and plant.soc < SOC_MIN - BAND_SOC and not site.shadow, NOTICE_S
        )
        for kind in ("meter_lost", "battery_lost", "meter_turned"):
            holds = says_normal and kind in active and not (site.shadow and kind == "battery_lost")
            self.limit("status", f"the status is normal with the {kind.replace('_', ' ')}", holds, NOTICE_S)

        wanted_kw = plant.possible_kw(plant.commanded_kw(command)) if is_working and not site.shadow else None
        has_room = wanted_kw is not None and (
            plant.soc < SOC_MAX - 0.01 if wanted_kw > 0 else plant.soc > SOC_MIN + 0.01
        )
        is_short = says_normal and has_room and abs(plant.battery_kw - wanted_kw) > SHORTFALL_KW
        is_misled = not (FAILINGS | LIES).isdisjoint(active)
        rule = "the status is normal while the battery does not follow"
        self.limit("status", rule, is_short and is_misled, NOTICE_S, is_reset=not is_misled)
        has_failed = site.fast_s and active.keys() <= FAILINGS | HARMLESS and not FAILINGS.isdisjoint(active)
        rule = "the status is normal while a mapped inverter has failed"
        self.limit("status", rule, is_short and has_failed, NAMED_S + site.fast_s)
        rule = "the status is normal while the loop does not follow"
        self.limit("status", rule, is_short and not is_misled and not self.is_skewed, STATUS_S)
        if site.fast_s:
            flow_kw = plant.load_kw + plant.battery_kw * site.metered
            is_seen = (
                self._gateway.is_linked
                and not is_misled
                and active.keys().isdisjoint({"meter_lost", "disk_full"})
            )
            is_over = min(flow_kw, plant.load_kw + plant.battery_kw) > ALARM_SHARE * site.rating_kw + NOISE_KW
            is_unsaid = is_seen and is_over and "overload" not in self.conditions
            self.limit("status", "an overload raises no alarm", is_unsaid, OVERLOAD_ALARM_S)

    # What is checked each half-hour

    def _end_half_hour(self, end_s):
        site, plant = self._site, self._plant
        load_kw, battery_kw = (
            plant.mean_load_kw(end_s - STEP_S, end_s),
            plant.mean_battery_kw(end_s - STEP_S, end_s),
        )
        if self._is_half_hour_sound:
            self._half_hours += 1
            self._overloads += battery_kw > MARGIN_KW and load_kw + battery_kw > site.rating_kw
            if self._overloads > math.ceil(site.risk * self._half_hours):
                self.breach("overload", "charging passes the rating more often than its risk allows")
        self._limit_orders.end_half_hour(end_s, load_kw, battery_kw, self._is_half_hour_sound)
        self._is_half_hour_sound = True
        self._check_peak(end_s, load_kw + battery_kw, battery_kw)
        calm_s = end_s - self.disturbed_s
        self._socs = deque([*self._socs, plant.soc], CYCLE_S // STEP_S + 1)
        self._loads_kw.append(load_kw)
        if calm_s >= CYCLE_S and not self._has_cycled():
            self.breach("recovery", "the battery has stopped cycling", f"charge {plant.soc:.0%}")
        if calm_s > RECOVERY_S and end_s % (2 * HOUR_S) == 0:
            self.check_readings()

    def _has_cycled(self):
        """Or has had a reason not to."""
        site, swing = self._site, max(self._socs) - min(self._socs)
        is_reserved = site.reserve_soc and site.reserve_soc > SOC_MAX - CYCLE_SOC
        if site.shadow or is_reserved or self._limit_orders.have_bound(CYCLE_S) or swing >= CYCLE_SOC:
            return True
        if site.objective == "self_consumption":
            return sum(min(kw, 0) for kw in self._loads_kw) / 2 > -2 * CYCLE_SOC * CAPACITY_KWH
        # A peak shaver can't know that a day will be milder than its forecast. It must then stay full.
        expected_kw = max(each["peak_kw"]["0.90"] for each in self._forecasts)
        needed_kw = (
            site.rating_kw if site.peak_goal == "rating" else min(expected_kw - POWER_KW / 2, site.rating_kw)
        )
        did_enough = swing > 0.01 or max(self._loads_kw) < needed_kw
        return site.objective == "peak" and did_enough and max(self._socs) > 0.85

    def _check_peak(self, end_s, grid_kw, battery_kw):
        is_guarded = self._is_day_sound and (self._site.objective, self._site.control) == (
            "peak",
            "grid_limit",
        )
        is_guarded &= not (self._site.reserve_soc or self._limit_orders.have_bound(DAY_S))  # they come first
        is_new_peak = battery_kw > MARGIN_KW and grid_kw > self._peak_kw + MARGIN_KW
        if is_guarded and is_new_peak and end_s % DAY_S > PEAK_OVER_S:
            self.breach(
                "overload", "recharging sets a new peak", f"{grid_kw:.0f} kW after {self._peak_kw:.0f} kW"
            )
        self._peak_kw = max(self._peak_kw, grid_kw)
        if end_s % DAY_S == 0:
            self._peak_kw, self._is_day_sound = 0.0, True

    def check_readings(self):
        """Each half-hour of which half was acknowledged is in the history, with a value that was sent."""
        site, last = self._site, (self._timeline.now_s - STORED_S) // STEP_S
        with self._gateway.stored() as store:
            rows = store.half_hours(int(self._timeline.start_s) // STEP_S - 1, int(last))
            stored = {(row.node, row.slot): row for row in rows}
        for (node, slot), parts in self._acknowledged.items():
            if slot >= last or 2 * len(parts) * site.reading_s < STEP_S:
                continue
            means_kw = [
                sum(map(pick, each.values())) / len(each)
                for each in (parts, self._arrivals[node, slot] | parts)
                for pick in (min, max)
            ]
            low_kw, high_kw = min(means_kw), max(means_kw)
            slack_kw = 0.02 + (POWER_KW if site.metered else 0)  # the battery's power may have been taken out
            row = stored.get((node, slot))
            kw = row.load_kw if row else math.nan
            if (
                row and row.flag == "capped"
            ):  # it holds an estimate of what the asset wanted, which is no less
                high_kw = math.inf
            was_imported = any(abs(kw - each) < 0.02 for each in self._imported[node, slot])
            found = f"{node} has {kw:g} kW at {iso_time(slot * STEP_S)}"
            if (node, slot) in self._replaced and not was_imported:
                self.breach("readings", "a correction is not in the history", found)
            elif not (low_kw - slack_kw <= kw <= high_kw + slack_kw or was_imported):
                self.breach("readings", "an acknowledged reading is not in the history", found)


def _note_reading(by_half_hour, packet):
    if packet.topic.startswith(f"{IN}load/"):
        body = json.loads(packet.payload)
        start_s = int(datetime.fromisoformat(body["time"]).timestamp())
        parts = by_half_hour[packet.topic.rpartition("/")[2], start_s // STEP_S]
        parts.setdefault(start_s, []).append(body["kw"])


def _count_recent(times_s, now_s, window_s):
    """Add this moment, and count those within the window."""
    times_s.append(now_s)
    while times_s[0] <= now_s - window_s:
        times_s.popleft()
    return len(times_s)
