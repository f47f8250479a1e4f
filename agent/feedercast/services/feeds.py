"""A series out of any JSON, by the paths of a `[[feeds]]` table."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from feedercast.config import Config
from feedercast.config.devices import listed
from feedercast.config.services import FeedConfig
from feedercast.devices.mapping import RawMessage
from feedercast.errors import BadMessageError
from feedercast.events import PointForecast, Prices, Weather
from feedercast.messages.inbound import require_small
from feedercast.messages.paths import find, parse_json, require_set_clock, to_number, to_time_s
from feedercast.messages.series import Series, from_ends, from_instants, from_starts, to_event
from feedercast.messages.times import MAX_SERIES_DAYS
from feedercast.slots import DAY_S, DAY_STEPS, STEP_S, iso_time, slot_at, steadied

FeedEvent = Prices | Weather | PointForecast


class Arrival(NamedTuple):
    """When a document came, by the wall clock."""

    time_s: float
    is_live: bool  # the site keeps that time too, as a simulation does not

    def event_of(self, by_quantity: Mapping[str, Series], node: str = "") -> FeedEvent:
        """Of a longer series it keeps the 16 days from yesterday on."""
        if self.is_live:
            start_s = (slot_at(self.time_s) - DAY_STEPS) * STEP_S
            end_s = start_s + MAX_SERIES_DAYS * DAY_S
            whole = [each for each in by_quantity.values() if len(each.values)]
            by_quantity = {name: each.within(start_s, end_s) for name, each in by_quantity.items()}
            if whole and not any(len(each.values) for each in by_quantity.values()):
                span = f"{iso_time(float(whole[0].starts_s[0]))} to {iso_time(float(whole[0].ends_s[-1]))}"
                raise BadMessageError("invalid", f"its times, {span}, are far from this clock's")
        return to_event(by_quantity, node)


class TopicFeeds:
    """The feeds that come by MQTT. As with meters, a value with no time is taken only as it is sent."""

    def __init__(self, config: Config) -> None:
        self._is_live = config.site.clock == "wall"
        self._feeds: dict[str, list[FeedConfig]] = {}
        for feed in config.feeds:
            if feed.topic:
                self._feeds.setdefault(feed.topic, []).append(feed)

    def __contains__(self, topic: str) -> bool:
        return topic in self._feeds

    def subscriptions(self) -> dict[str, int]:
        """With their QoS. A broker queues at QoS 1."""
        return {topic: int(all(each.time for each in feeds)) for topic, feeds in self._feeds.items()}

    def read(self, message: RawMessage) -> Iterator[FeedEvent]:
        require_small(message.payload)
        document, feeds = parse_json(message.payload), self._feeds[message.topic]
        if message.retained:
            feeds = [feed for feed in feeds if feed.time or isinstance(find(document, feed.value), dict)]
        yield from read_feeds(feeds, document, Arrival(message.arrived_s, self._is_live))


class _Row(NamedTuple):
    stamp: Any
    value: Any
    end: Any = None


def read_feeds(feeds: Iterable[FeedConfig], document: Any, arrival: Arrival) -> Iterator[FeedEvent]:
    """Yields an event for each table that is sound, and then raises `BadMessageError` if any was not."""
    refusals = []
    for feed in feeds:
        try:
            yield arrival.event_of({feed.quantity: _series(feed, document, arrival.time_s)}, feed.node or "")
        except BadMessageError as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]


def _series(feed: FeedConfig, document: Any, arrived_s: float) -> Series:
    rows = list(_records(feed, document) if feed.rows else _columns(feed, document, arrived_s))
    times_s = _times_s(feed, [row.stamp for row in rows], arrived_s)
    values = [
        None if row.value in (None, "") else to_number(row.value, feed.value) * feed.scale + feed.offset
        for row in rows
    ]
    if feed.stamp == "instant":
        return from_instants(feed.quantity, times_s, values)
    if feed.end:
        lengths_s = [_length_s(feed, row.end, time_s) for row, time_s in zip(rows, times_s, strict=True)]
        return from_starts(times_s, values, lengths_s)
    return (from_ends if feed.stamp == "end" else from_starts)(times_s, values, feed.interval_seconds)


def _records(feed: FeedConfig, document: Any) -> Iterator[_Row]:
    """Like `[{"from": …, "price": …}, …]`. Tomorrow's list may be absent, and so may a record's value."""
    assert feed.time
    lists = [each for each in _find_any((document, path) for path in listed(feed.rows)) if each is not None]
    if not all(isinstance(each, list) for each in lists):
        raise BadMessageError("invalid", f"{' or '.join(listed(feed.rows))}: not a list")
    records = [record for each in lists for record in each]
    values = _find_any((record, feed.value) for record in records)
    ends = _find_any((record, feed.end) for record in records) if feed.end else [None] * len(records)
    return map(_Row, [find(record, feed.time) for record in records], values, ends)


def _columns(feed: FeedConfig, document: Any, arrived_s: float) -> Iterator[_Row]:
    """A list of values with one of times or with its first time; an object keyed by time; or one value."""
    found = find(document, feed.value)
    if isinstance(found, dict) and not feed.time:
        return map(_Row, found, found.values())
    values = found if isinstance(found, list) else [found]
    if feed.time is None and isinstance(found, list):
        raise BadMessageError("invalid", f"{feed.value}: a list, so the config needs time, and perhaps rows")
    stamps = find(document, feed.time) if feed.time else _stamp_of_arrival(feed, arrived_s)
    if not isinstance(stamps, list) and feed.interval_seconds and not feed.end:
        first_s = to_time_s(stamps, feed.timezone, arrived_s)
        stamps = [first_s + step * feed.interval_seconds for step in range(len(values))]
    ends = find(document, feed.end) if feed.end else [None] * len(values)
    stamps, ends = (each if isinstance(each, list) else [each] for each in (stamps, ends))
    for times in stamps, ends:
        if len(times) != len(values):
            raise BadMessageError("invalid", f"{feed.value}: {len(values)} values for {len(times)} times")
    return map(_Row, stamps, values, ends)


def _stamp_of_arrival(feed: FeedConfig, arrived_s: float) -> int:
    """The start of the interval in which it came, even if it came a few seconds early."""
    interval_s = feed.interval_seconds or 1
    return steadied(round(arrived_s), interval_s) // interval_s * interval_s


def _find_any(places: Iterable[tuple[Any, str]]) -> list[Any]:
    """What is at each path in its document, or None. If none is there, the path is wrong, and this raises."""
    found, hits, miss = [], 0, None
    for document, path in places:
        try:
            found.append(find(document, path))
            hits += 1
        except BadMessageError as error:
            found.append(None)
            miss = miss or error
    if miss and not hits:
        raise miss
    return found


def _times_s(feed: FeedConfig, stamps: list[Any], arrived_s: float) -> list[float]:
    """A local time that comes twice in autumn is read as the one that carries on the series' own step."""
    times_s: list[float] = []
    for stamp in stamps:
        expected_s = times_s[-1] if times_s else arrived_s
        if len(times_s) >= 2:
            expected_s += times_s[-1] - times_s[-2]
        times_s.append(require_set_clock(to_time_s(stamp, feed.timezone, expected_s), feed.time or "time"))
    return times_s


def _length_s(feed: FeedConfig, end: Any, start_s: float) -> float:
    if end is None:
        return math.nan
    # Of an autumn time's two meanings, this picks the first that comes after the start.
    end_s = require_set_clock(to_time_s(end, feed.timezone, start_s + STEP_S + 1), feed.end or "end")
    if end_s <= start_s:
        raise BadMessageError("invalid", f"{feed.end}: {iso_time(end_s)} is not after its start")
    return end_s - start_s
