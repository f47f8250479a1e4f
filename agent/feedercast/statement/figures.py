"""A site's month in figures. Only what was measured is credited, and nothing is filled in."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace

from feedercast.limits import TOLERANCE
from feedercast.runtime.export import STATES
from feedercast.runtime.metering import AVAILABLE
from feedercast.slots import STEP_HOURS, STEP_S, LocalDays, next_boundary, slot_at
from feedercast.statement.exports import AssetRow, FlowRow, OrderRow, RefusalRow, SiteExports

MIN_COVERAGE = 0.9  # of a half-hour: with less, its flow and its load may be means of different times
UNRECORDED = "unrecorded"
ORDER_STATES = "met", "missed", "unknown", "accepted", "cancelled", "rejected"


class Overload(NamedTuple):
    """Energy past a rating, in half-hourly means."""

    avoided_kwh: float  # less any that the batteries added
    remaining_kwh: float
    avoided_half_hours: int
    remaining_half_hours: int


class NodeMonth(NamedTuple):
    id: str
    peak_load_kw: float | None
    peak_flow_kw: float | None
    overload: Overload | None  # None unless it had a rating, and was measured
    unmeasured_hours: float
    gaps: list[range]


class AssetMonth(NamedTuple):
    id: str
    kind: str
    energy_in_kwh: float
    energy_out_kwh: float
    hours: dict[str, float]  # in each state, and `UNRECORDED`
    availability: float
    daily_availability: dict[date, float]
    unmeasured_hours: float
    gaps: list[range]


@dataclass(frozen=True)
class SiteMonth:
    id: str
    version: str
    days: LocalDays
    slots: range
    overload: Overload | None
    unmeasured_hours: float | None  # for which the worst of its nodes and assets was not measured
    nodes: list[NodeMonth]
    assets: list[AssetMonth]
    orders: list[OrderRow]  # the last answer to each, for each time that it was in force
    refusals: list[RefusalRow]  # of orders
    has_records: bool

    @property
    def availability(self) -> float | None:
        return sum(each.availability for each in self.assets) / len(self.assets) if self.assets else None

    @property
    def order_counts(self) -> Counter[str]:
        return Counter(each.state for each in self.orders) + Counter(rejected=len(self.refusals))

    @property
    def orders_due(self) -> int:
        return sum(each.state not in ("cancelled", "rejected") for each in self.orders)

    @property
    def batteries(self) -> list[AssetMonth]:
        return [each for each in self.assets if each.kind == "battery"]


def site_month(site: SiteExports, slots: range) -> SiteMonth:
    """An asset that the config has is stated even if it has no record, as its site may have been down."""
    flows, deliveries = site.flows(slots), site.deliveries(slots)
    kinds = {name: kind for name, (kind, _) in site.assets.items()}
    kinds |= {each.asset: each.kind for each in deliveries}
    nodes = dict.fromkeys([*(node for _, node in site.assets.values()), *(each.node for each in flows)])
    of_nodes = {name: [each for each in flows if each.node == name] for name in nodes}
    of_assets = {name: [each for each in deliveries if each.asset == name] for name in kinds}
    coverages = [_coverages(rows, slots) for rows in of_nodes.values()]
    coverages += [_coverages(rows, slots) for rows in of_assets.values()]
    return SiteMonth(
        site.id,
        site.version,
        site.days,
        slots,
        _overload(flows),
        _unmeasured_hours(map(min, zip(*coverages, strict=True))) if coverages else None,
        [_node(name, rows, slots) for name, rows in of_nodes.items()],
        [_asset(name, kinds[name], rows, slots, site.days) for name, rows in of_assets.items()],
        _orders(site.orders(), slots),
        [each for each in site.refusals(slots) if each.what == "order"],
        has_records=bool(flows or deliveries),
    )


def _node(name: str, rows: list[FlowRow], slots: range) -> NodeMonth:
    """A peak is the furthest from zero, so it may be an export."""
    judged, coverages = [each for each in rows if _is_judged(each)], _coverages(rows, slots)
    return NodeMonth(
        name,
        max((each.load_kw or 0.0 for each in judged), key=abs, default=None),
        max((each.flow_kw or 0.0 for each in judged), key=abs, default=None),
        _overload(rows),
        _unmeasured_hours(coverages),
        _gaps(coverages, slots),
    )


def _asset(name: str, kind: str, rows: list[AssetRow], slots: range, days: LocalDays) -> AssetMonth:
    hours = {state: sum(getattr(each, f"{state}_s") for each in rows) / 3600 for state in STATES}
    hours[UNRECORDED] = max(len(slots) * STEP_HOURS - sum(hours.values()), 0)
    available_s, coverages = {each.slot: each.available_s for each in rows}, _coverages(rows, slots)
    daily = {
        days.day_of(day.start): sum(available_s.get(slot, 0) for slot in day) / (len(day) * STEP_S)
        for day in (slots[part] for part in days.periods("day", slots))
    }
    return AssetMonth(
        name,
        kind,
        sum(each.energy_in_kwh or 0 for each in rows),
        sum(each.energy_out_kwh or 0 for each in rows),
        hours,
        hours[AVAILABLE] / (len(slots) * STEP_HOURS),
        daily,
        _unmeasured_hours(coverages),
        _gaps(coverages, slots),
    )


def _overload(rows: Iterable[FlowRow]) -> Overload | None:
    """Of one node or several, in time order. Each half-hour counts its worst, since one may feed another.

        avoided = (excess of the load - excess of the flow) * the time that both were measured

    What remains is counted however briefly it was measured. Where only the load was, it stands in.
    """
    rated = (each for each in rows if each.import_rating_kw or each.export_rating_kw)
    found = [_overload_in(list(of_slot)) for _, of_slot in groupby(rated, key=lambda each: each.slot)]
    return Overload(*map(sum, zip(*found, strict=True))) if found else None


def _overload_in(rows: list[FlowRow]) -> Overload:
    remaining_kwh = max(map(_remaining_kwh, rows))
    is_over = any(
        _excess_kw(each, each.flow_kw) if _is_judged(each) else _remaining_kwh(each) for each in rows
    )
    without_kwh = with_kwh = 0.0
    for each in filter(_is_judged, rows):
        hours = min(each.coverage, each.load_coverage) * STEP_HOURS
        without_kwh = max(without_kwh, _excess_kw(each, each.load_kw) * hours)
        with_kwh = max(with_kwh, _excess_kw(each, each.flow_kw) * hours)
    return Overload(without_kwh - with_kwh, remaining_kwh, without_kwh > 0 and not is_over, is_over)


def _remaining_kwh(row: FlowRow) -> float:
    load_only = max(row.load_coverage - row.coverage, 0)
    return (
        _excess_kw(row, row.flow_kw) * row.coverage + _excess_kw(row, row.load_kw) * load_only
    ) * STEP_HOURS


def _excess_kw(row: FlowRow, power_kw: float | None) -> float:
    power_kw = power_kw or 0.0
    rating_kw = (row.import_rating_kw if power_kw > 0 else row.export_rating_kw) or math.inf
    return abs(power_kw) - rating_kw if abs(power_kw) * (1 - TOLERANCE) > rating_kw else 0.0


def _is_judged(row: FlowRow) -> bool:
    return min(row.coverage, row.load_coverage) >= MIN_COVERAGE


def _coverages(rows: Sequence[FlowRow | AssetRow], slots: range) -> list[float]:
    by_slot = {each.slot: min(each.coverage, 1) for each in rows}
    return [by_slot.get(slot, 0.0) for slot in slots]


def _unmeasured_hours(coverages: Iterable[float]) -> float:
    return sum(1 - each for each in coverages) * STEP_HOURS


def _gaps(coverages: list[float], slots: range) -> list[range]:
    """Runs of half-hours that were measured too little to judge."""
    runs = groupby(zip(slots, coverages, strict=True), key=lambda each: each[1] < MIN_COVERAGE)
    gaps = ([slot for slot, _ in run] for is_gap, run in runs if is_gap)
    return [range(each[0], each[-1] + 1) for each in gaps]


def _orders(answers: list[OrderRow], slots: range) -> list[OrderRow]:
    """Each counts in every month in which it was in force, and one that never was in that of its start."""
    found = []
    for each in _last_answers(answers):
        start = each.start or each.time
        first = slot_at(start.timestamp())
        stop = first + 1
        if each.end and each.state not in ("cancelled", "rejected"):
            stop = next_boundary(each.end.timestamp())
        if first < slots.stop and stop > slots.start:
            found.append(each)
    return sorted(found, key=lambda each: each.start or each.time)


def _last_answers(answers: list[OrderRow]) -> list[OrderRow]:
    """One for each time that an order was in force, which its id and its start name."""
    last: dict[tuple[str, datetime | None], OrderRow] = {}
    newest: dict[str, OrderRow] = {}  # by id: the one that was last accepted
    for each in answers:
        if each.state in ("accepted", "cancelled"):
            old = newest.pop(each.id, None)
            if old and last.get(key := (old.id, old.start)) == old:  # it has no verdict yet
                del last[key]
                if withdrawn := _withdrawn(old, by=each):
                    last[key] = withdrawn
        if each.state == "accepted":
            newest[each.id] = accepted = replace(each, start=each.since or each.start)
            last[accepted.id, accepted.start] = accepted
        elif each.state not in ("cancelled", "rejected"):
            last[each.id, each.start] = each
    return [*last.values(), *(each for each in answers if each.state == "rejected")]


def _withdrawn(old: OrderRow, by: OrderRow) -> OrderRow | None:
    """What is left of an order that is cancelled or replaced. It has had no verdict.

    Only one with a whole half-hour is judged later. A shorter one had not begun by its site's time.
    """
    if old.start and old.end:
        end = min(old.end, by.at or by.time)
        if next_boundary(old.start.timestamp()) < slot_at(end.timestamp()):
            return replace(old, end=end)
    return replace(old, state="cancelled") if by.state == "cancelled" else None
