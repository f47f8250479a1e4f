"""What the page takes from the store. So a restart leaves its charts and lists whole."""

import logging
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import groupby

from feedercast.config import Config
from feedercast.gateway.page.period import Period
from feedercast.gateway.storage.database import StoreError
from feedercast.gateway.storage.store import StoreReader
from feedercast.messages.inbound import MAX_ORDER_DAYS
from feedercast.messages.times import parse_time
from feedercast.runtime import delivery
from feedercast.runtime.delivery import Delivery
from feedercast.runtime.kept_forecasts import KeptForecast, last_sent
from feedercast.runtime.records import Record, RecordKind, asset_of
from feedercast.slots import DAY_STEPS, STEP_S, LocalDays

log = logging.getLogger(__name__)

EVENT_DAYS = 7  # that the present's page lists
MAX_EVENTS = 1000  # so that a day of floods can't take the gateway's memory

_EVENTS: tuple[RecordKind, ...] = "alarm", "pause", "order", "refusal"


@dataclass
class Past:
    """Series are by slot, in order."""

    load_kw: dict[str, dict[int, float]] = field(default_factory=dict)  # by node
    capped: set[tuple[str, int]] = field(default_factory=set)  # nodes and slots whose load is an estimate
    deliveries: dict[int, Delivery] = field(default_factory=dict)
    forecasts: list[KeptForecast] = field(default_factory=list)
    reports: dict[str, dict[int, Record]] = field(default_factory=dict)  # by asset, and the half-hour before
    commands: dict[str, dict[int, Record]] = field(default_factory=dict)  # by asset: each half-hour's last
    verdicts: list[Record] = field(default_factory=list)  # on the orders that were in force in the period
    events: deque[Record] = field(default_factory=lambda: deque(maxlen=MAX_EVENTS))  # the last, in order
    event_count: int = 0
    fault: str | None = None  # why the store could not be read


def read_past(config: Config, nodes: Collection[str], period: Period) -> Past:
    """If the store is at fault the page goes without, since it is then needed most."""
    past, slots = Past(), period.slots
    try:
        with StoreReader(config) as store:
            _read_loads(past, store, config, slots)
            past.forecasts = _forecasts(store, LocalDays(config.site.timezone), nodes, slots)
            _read_assets(past, store, slots)
            _read_events(past, store, period)
            past.verdicts = _verdicts(store, slots)
    except StoreError as error:
        log.warning("The page has no history: %s", error)
        past.fault = str(error)
    return past


def _forecasts(
    store: StoreReader, days: LocalDays, nodes: Collection[str], slots: range
) -> list[KeptForecast]:
    first = days.start_of(days.day_of(slots.start))
    records = (
        each for _, each in store.records(["day_ahead"], first, slots.stop) if each.body["node"] in nodes
    )
    return [kept for _, day in groupby(records, lambda each: each.slot) for kept in last_sent(day).values()]


def _read_assets(past: Past, store: StoreReader, slots: range) -> None:
    metered = []
    for _, record in store.records(
        [*delivery.KINDS, "battery", "command", "cap"], slots.start, slots.stop + 1
    ):
        if record.kind in delivery.KINDS:
            metered.append(record)
        elif record.kind == "battery":
            past.reports.setdefault(asset_of(record), {})[record.slot - 1] = record
        else:
            past.commands.setdefault(asset_of(record), {})[record.slot] = record
    past.deliveries = {each.slot: each for each in delivery.deliveries(metered) if each.slot in slots}


def _read_events(past: Past, store: StoreReader, period: Period) -> None:
    slots = period.slots
    first = slots.start if period.kind == "day" else slots.start - EVENT_DAYS * DAY_STEPS
    for _, record in store.records(_EVENTS, first, slots.stop):
        past.events.append(record)
        past.event_count += 1


def _verdicts(store: StoreReader, slots: range) -> list[Record]:
    """An order is judged after its end, which may be long after the period."""
    found: dict[tuple[str, str | None], Record] = {}
    for _, record in store.records(["order"], slots.start, slots.stop + (MAX_ORDER_DAYS + 1) * DAY_STEPS):
        body = record.body
        if body["state"] == "accepted":  # again, if a clock that was fast had ended it early
            found.pop((body["id"], body.get("since")), None)
        elif body["state"] not in ("cancelled", "rejected") and _touches(record, slots):
            found[body["id"], body["from"]] = record
    return list(found.values())


def _touches(order: Record, slots: range) -> bool:
    start_s, end_s = parse_time(order.body["from"]), parse_time(order.body["to"])
    return start_s < slots.stop * STEP_S and end_s > slots.start * STEP_S


def _read_loads(past: Past, store: StoreReader, config: Config, slots: range) -> None:
    """An import stores no sums, so they are added here. A value that includes the battery is a gap."""
    stored: dict[str, dict[int, float | None]] = {node.id: {} for node in config.nodes}
    for row in store.half_hours(slots.start, slots.stop):
        stored.get(row.node, {})[row.slot] = None if row.flag == "battery_unknown" else row.load_kw
        if row.flag == "capped":
            past.capped.add((row.node, row.slot))
    loads = past.load_kw
    for node in config.feeders_first():
        feeders = [loads[name] for name in node.sum_of]
        whole = (slot for slot in slots if feeders and all(slot in each for each in feeders))
        known = {slot: sum(each[slot] for each in feeders) for slot in whole} | stored[node.id]
        loads[node.id] = {slot: load_kw for slot in slots if (load_kw := known.get(slot)) is not None}
