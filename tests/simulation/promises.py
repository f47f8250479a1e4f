"""What a site has promised on the broker, it must keep: a hold until a resume, and an order until its end."""

import json
import math
from dataclasses import dataclass
from datetime import datetime

from feedercast.slots import STEP_S
from tests.simulation.case import (
    CAPACITY_KWH,
    CHARGER,
    DAY_S,
    HOUR_S,
    IN,
    NODE,
    OUT,
    UPSTREAM,
    UPSTREAM_RATING_KW,
    UPSTREAM_SHARE,
)
from tests.simulation.small_assets import TOPICS, command_in

LATCHED = {"paused", "battery_reversed", "store_restored", "store_damaged"}
ASSETS = {f"{OUT}dispatch": "battery"} | {topic: asset for asset, topic in TOPICS.items()}
LISTED_S = 120  # a standing order may be missing from `out/flexibility` for this long
VERDICT_S = 3 * HOUR_S  # from an order's end, or from the last fault, until its verdict
MARGIN_KW = 3  # noise in the meters and the load


def is_resume_queued(gateway):
    return any(b'"paused": false' in payload for payload in gateway.untaken_payloads())


class Holds:
    """Only what the status has shown is held against it."""

    def __init__(self, invariants, gateway, broker, active):
        self._breach, self._gateway, self._active = invariants.breach, gateway, active
        self._shown = {}  # the asset of each, or None, by id
        self._may_be_resumed = self._was_unstored = False
        broker.listeners.append(self._hear)

    def resume_ordered(self):
        self._may_be_resumed = True

    def surely_hold(self, asset):
        return not self._may_be_resumed and not {None, asset}.isdisjoint(self._shown.values())

    def note(self):
        """A hold that could not be stored comes back from a restart as a pause."""
        self._was_unstored |= "disk_full" in self._active

    def _hear(self, packet):
        if packet.topic == f"{OUT}status" and (body := json.loads(packet.payload))["online"]:
            self._hear_holds(
                {each["id"]: each.get("asset") for each in body["holds"] if each["kind"] in LATCHED}
            )
        elif (asset := ASSETS.get(packet.topic)) and self.surely_hold(asset):
            command = command_in(packet)
            if not (command.mode == "safe" if asset == CHARGER else command.is_stop):
                self._breach("holds", "a command left under a hold", " ".join(self._shown))

    def _hear_holds(self, standing):
        ended = self._shown.keys() - standing.keys()
        if ended and not self._may_be_resumed and not (self._was_unstored and standing):
            self._breach("holds", "a hold ended with no resume", " ".join(ended))
        if not standing:
            self._may_be_resumed &= self._was_unstored or is_resume_queued(self._gateway)
            self._was_unstored = "disk_full" in self._active
        self._shown = standing


@dataclass
class Standing:
    node: str
    from_s: float
    to_s: float
    import_kw: float
    export_kw: float
    accepted_s: float
    excess_kw: float = 0.0  # the worst so far, in truth


class Orders:
    """An order stands from when it is both accepted and stored, until it is judged, replaced or cancelled."""

    def __init__(self, invariants, site, timeline, broker, plant):
        self._invariants, self._site, self._timeline, self._plant = invariants, site, timeline, plant
        self._sent, self._stored, self._accepted = {}, set(), {}  # by name
        self._standing, self._listed, self._stood_s = {}, set(), -math.inf
        self._half_hours = self._passes = 0
        self._forecasts = {}  # the newest intraday one of each rated node
        broker.listeners.append(self._hear)

    def stored(self, packet):
        if (
            packet.topic == f"{IN}limit"
            and self._sent[name := json.loads(packet.payload)["id"]] == packet.payload
        ):
            self._stored.add(name)
            self._stand(name)

    def forget_unstored(self):
        """They have died with the agent. Each will be answered again when it comes again."""
        self._accepted.clear()

    def _stand(self, name):
        if name in self._stored and name in self._accepted:
            self._standing[name] = self._accepted.pop(name)

    def _hear(self, packet):
        if packet.topic == f"{IN}limit":
            self._sent[name := json.loads(packet.payload)["id"]] = packet.payload
            self._stored.discard(name)
            self._standing.pop(name, None)
            self._accepted.pop(name, None)
        elif packet.topic == f"{OUT}flexibility":
            self._listed = {each["order"] for each in json.loads(packet.payload)["orders"]}
        elif packet.topic.startswith(f"{OUT}intraday/") and b"p_overload" in packet.payload:
            self._forecasts[packet.topic] = packet.payload
        elif packet.topic == f"{OUT}limit":
            self._hear_reply(json.loads(packet.payload))

    def _hear_reply(self, body):
        name, state, invariants = body["order"], body["state"], self._invariants
        self._timeline.note(f"ORDER {name} {state}")
        sent = json.loads(self._sent[name])
        if state != "accepted" and "from" in sent:
            body = body | {"from": sent["from"]}  # a verdict starts when its order came into force
        if state == "cancelled" or _terms(body) != _terms(sent):
            return  # it answers an earlier order of that name
        if state == "accepted":
            if name not in self._standing:
                self._accepted[name] = Standing(*_terms(body), self._timeline.now_s)
                self._stand(name)
            return
        self._accepted.pop(name, None)
        if not (order := self._standing.pop(name, None)):
            return
        if self._timeline.now_s < order.to_s and not invariants.is_skewed:
            invariants.breach("orders", "an order was judged before its end", name)
        is_measured = invariants.harmed_s < order.from_s - STEP_S and not self._site.shadow
        if state == "met" and order.excess_kw > MARGIN_KW and is_measured:
            invariants.breach("orders", "an order that was missed is called met", name)

    def have_bound(self, within_s):
        """Whether an order has stood in so long, and so may have kept the battery from its objective."""
        return self._timeline.now_s - self._stood_s < within_s

    def check(self, is_served):
        """`is_served` says that the site can be expected to publish."""
        invariants, now_s = self._invariants, self._timeline.now_s
        if self._standing:
            self._stood_s = now_s
        current = {name for name, order in self._standing.items() if now_s < order.to_s}
        rule = "an accepted order has vanished"
        invariants.limit("orders", rule, is_served and not current <= self._listed, LISTED_S)
        for name, order in self._standing.items():
            if now_s > max(order.to_s, invariants.disturbed_s) + VERDICT_S:
                invariants.breach("orders", "an order got no verdict", name)

    def end_half_hour(self, end_s, load_kw, battery_kw, is_sound):
        """The battery may push a flow past a limit no more often than its `risk` allows."""
        site, start_s = self._site, end_s - STEP_S
        flows_kw = {NODE: load_kw + battery_kw, UPSTREAM: UPSTREAM_SHARE * load_kw + battery_kw}
        limits = [(NODE, _or_inf(site.import_limit_kw), _or_inf(site.export_limit_kw))]
        limits += [(UPSTREAM, UPSTREAM_RATING_KW, UPSTREAM_RATING_KW)] * site.has_upstream
        for order in self._standing.values():
            if max(order.from_s, order.accepted_s) <= start_s and end_s <= order.to_s:
                flow_kw = flows_kw[order.node]
                order.excess_kw = max(order.excess_kw, flow_kw - order.import_kw, -flow_kw - order.export_kw)
                is_outranked = flows_kw[NODE] <= site.rating_kw and self._needs_charge_during(order)
                limits.append((order.node, math.inf if is_outranked else order.import_kw, order.export_kw))
        pushed = {
            node
            for node, import_kw, export_kw in limits
            if min(battery_kw, flows_kw[node] - import_kw) > MARGIN_KW
            or max(battery_kw, flows_kw[node] + export_kw) < -MARGIN_KW
        }
        if not is_sound:
            return
        self._half_hours += 1
        self._passes += bool(pushed)
        if self._passes > math.ceil(site.risk * self._half_hours):
            what = f"load {load_kw:.0f} kW, battery {battery_kw:.0f} kW"
            self._invariants.breach(
                "orders", "the battery passes a limit more often than its risk allows", what
            )

    def _needs_charge_during(self, order):
        """A rating outranks an order. Is one at risk before the battery could recharge after the order?"""
        recharged_s = order.to_s + HOUR_S * CAPACITY_KWH / self._site.max_charge_kw
        until_s = min(recharged_s, self._timeline.now_s + DAY_S)
        chance = 0.0
        for body in map(json.loads, self._forecasts.values()):
            times_s = (datetime.fromisoformat(each).timestamp() for each in body["times"])
            chance += sum(
                p for time_s, p in zip(times_s, body["p_overload"], strict=True) if time_s < until_s
            )
        return chance > self._site.risk


def _terms(body):
    times_s = (datetime.fromisoformat(body[key]).timestamp() if key in body else 0 for key in ("from", "to"))
    return body.get("node"), *times_s, _or_inf(body.get("import_kw")), _or_inf(body.get("export_kw"))


def _or_inf(kw):
    return math.inf if kw is None else kw
