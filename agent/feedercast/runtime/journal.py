"""How events are journalled, and which of them a rebuild from the history needs."""

import logging
from collections.abc import Iterable, Iterator
from itertools import accumulate

import msgspec

from feedercast.events import BatteryReport, Gap, PointForecast, Prices, Reading, TopOil, Weather
from feedercast.messages.times import MAX_SERIES_DAYS
from feedercast.runtime.commit import Covariate, JournalRow
from feedercast.site import Event
from feedercast.site.top_oil import COMPARED_STEPS
from feedercast.slots import DAY_STEPS, STEP_S, LocalDays, slot_at
from feedercast.snapshot import plain_number

log = logging.getLogger(__name__)

MAX_CARRIED_BYTES = 8 << 20  # past a snapshot; the oldest go first
PART_STEPS = 4  # a part of a half-hour is needed until the other parts have had time to come

NeededInput = Reading | Gap | BatteryReport | TopOil | Prices | Weather | PointForecast

_DECODER = msgspec.json.Decoder(Event)


def encode(event: Event) -> JournalRow:
    return JournalRow(_needed_until(event), msgspec.json.encode(event, enc_hook=plain_number))


def decode(row: JournalRow) -> Event:
    event: Event = _DECODER.decode(row.event)
    return event


def _needed_until(event: Event) -> int:
    match event:
        case Reading():
            return slot_at(event.start_s) + (PART_STEPS if event.duration_s < STEP_S else 0)
        case Gap():
            return event.slot
        case BatteryReport():
            return slot_at(event.time_s) + 1
        case TopOil():
            return slot_at(event.time_s) + COMPARED_STEPS
        case Prices() | Weather() | PointForecast():
            return max(event.slots)
    return 0


def needed_at(rows: Iterable[JournalRow], slot: int) -> list[JournalRow]:
    """The inputs that bear on this half-hour or later ones. Of one that came again, the last is kept."""
    needed = [row for row in rows if row.needed_until >= max(slot, 1)]
    newest_first = list(dict.fromkeys(reversed(needed)))
    sizes = accumulate(len(row.event) for row in newest_first)
    return [row for row, size in zip(newest_first, sizes, strict=True) if size <= MAX_CARRIED_BYTES][::-1]


def readable(rows: Iterable[JournalRow]) -> Iterator[tuple[JournalRow, NeededInput]]:
    for row in rows:
        try:
            yield row, msgspec.json.decode(row.event, type=NeededInput)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            log.error("A stored input can't be decoded, and is left out (%s): %.300r", error, row.event)


def to_covariates(event: Weather | PointForecast, slots: range) -> Iterator[Covariate]:
    node = "" if isinstance(event, Weather) else event.node
    for name, by_slot in event.known().items():
        yield from (Covariate(slot, node, name, value) for slot, value in by_slot.items() if slot in slots)


def slots_to_learn_from(days: LocalDays, slot: int) -> range:
    """Of a forecast that comes in this half-hour. Values for a day already begun are never learned from."""
    if not slot:
        return range(1 << 62)
    midnight = days.slots_of(days.day_of(slot)).stop
    return range(midnight, midnight + MAX_SERIES_DAYS * DAY_STEPS)


def to_events(covariates: Iterable[Covariate]) -> Iterator[Weather | PointForecast]:
    """The reverse of `to_covariates`. Of two values for one half-hour, the later stands."""
    series: dict[tuple[str, str], dict[int, float]] = {}
    for slot, node, name, value in covariates:
        series.setdefault((node, name), {})[slot] = value
    for (node, name), by_slot in sorted(series.items()):
        yield PointForecast.of(node, {name: by_slot}) if node else Weather.of({name: by_slot})
