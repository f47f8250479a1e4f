"""The URLs that a config asks the agent to fetch, and what one request to each comes to."""

import codecs
import hashlib
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, quote_plus, unquote, unquote_plus, urlsplit

import msgspec
from msgspec.structs import replace

from feedercast import __version__
from feedercast.config import Config, SiteConfig
from feedercast.config.secrets import WITHHELD
from feedercast.config.services import KEY, FeedConfig, WeatherConfig
from feedercast.credentials import load_api_key
from feedercast.errors import BadMessageError, UserError
from feedercast.events import Weather
from feedercast.messages.paths import parse_json
from feedercast.services import http, weather
from feedercast.services.feeds import Arrival, FeedEvent, read_feeds
from feedercast.slots import ONE_DAY, LocalDays, iso_slot, slot_at

MAX_FAULT_LETTERS = 300
MAX_REPLY_VALUES = 100_000  # parsed, each takes about 100 bytes, though it may be sent in two

_SHORTEST_SECRET = 4  # any piece of a URL or a header that is this long may be a key that was pasted there
_PARAMETER_NAME = re.compile(r"(?<=[?&])\w+=(?=[^=&])")
_SEPARATORS = re.compile(r"""[\s/?#&;,=:"'\\]+""")


class Outcome(NamedTuple):
    """Of one request. It has both events and a fault if only some of the tables could read the reply."""

    events: Sequence[FeedEvent] = ()
    fault: str | None = None  # with no key in it
    status: int | None = None
    wait_s: float = 0.0  # that the server asks for
    last_modified: str | None = None


@dataclass(frozen=True)
class Source:
    name: str  # for people: what it gives, and its host
    id: str  # changes with anything that could change its events
    poll_s: int
    timezone: str  # of the dates in its URL
    is_live: bool  # its values must be for the present, by the wall clock
    url: str = field(repr=False)
    read: Callable[[Any, Arrival], Iterator[FeedEvent]] = field(repr=False)
    secrets: Sequence[str] = field(repr=False)
    private_headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    contact: str | None = None
    is_cacheable: bool = False  # its Expires and Last-Modified are to be heeded

    @property
    def host(self) -> str:
        return urlsplit(self.url).netloc

    def fetch(self, last_modified: str | None = None, get: http.Get = http.get) -> Outcome:
        """It blocks, and may be called from any thread."""
        user_agent = f"feedercast/{__version__}" + (f" ({self.contact})" if self.contact else "")
        headers = {"User-Agent": user_agent, "Accept": "application/json"}
        if last_modified:
            headers["If-Modified-Since"] = last_modified
        try:
            reply = get(
                http.Request(self._url_now(), tuple(headers.items()), tuple(self.private_headers.items()))
            )
        except http.FetchError as error:
            return Outcome(fault=self._shown(str(error)))
        wait_s = max(reply.wait_s("Retry-After"), reply.wait_s("Expires") if self.is_cacheable else 0)
        if reply.status == HTTPStatus.NOT_MODIFIED and last_modified:
            return Outcome((), None, reply.status, wait_s, last_modified)
        events: list[FeedEvent] = []
        try:
            for event in self._events_of(reply, Arrival(reply.received_s, self.is_live)):
                events.append(event)
        except BadMessageError as error:
            return Outcome(events, self._shown(str(error)), reply.status, wait_s)
        modified = reply.headers.get("Last-Modified", "") if self.is_cacheable else ""
        is_sound = modified.isascii() and modified.isprintable() and len(modified) < 100
        return Outcome(events, None, reply.status, wait_s, modified if modified and is_sound else None)

    def without_secrets(self, text: str) -> str:
        spellings = {
            spelt for each in self.secrets for spelt in (each, quote(each, safe=""), quote_plus(each))
        }
        for spelling in sorted(spellings, key=len, reverse=True):
            text = text.replace(spelling, "***")
        return text

    def _shown(self, fault: str) -> str:
        """One printable line, as it may quote the server."""
        line = " ".join(self.without_secrets(fault).split())[:MAX_FAULT_LETTERS].rstrip(".")
        return "".join(each if each.isprintable() else "?" for each in line)

    def _url_now(self) -> str:
        today = LocalDays(self.timezone).day_of(slot_at(time.time()))
        return self.url.replace("{today}", str(today)).replace("{tomorrow}", str(today + ONE_DAY))

    def _events_of(self, reply: http.Reply, arrival: Arrival) -> Iterator[FeedEvent]:
        if not 200 <= reply.status < 300:
            raise BadMessageError("invalid", f"it answers with HTTP {reply.status}{_explanation(reply.body)}")
        outdated = None
        for event in self.read(_document(reply.body), arrival):
            if arrival.is_live and event.slots[-1] < slot_at(arrival.time_s) - 1:
                outdated = f"its values are out of date, and end at {iso_slot(event.slots[-1] + 1)}"
            elif isinstance(event, Weather):
                yield replace(event, received_s=round(arrival.time_s))
            else:
                yield event
        if outdated:
            raise BadMessageError("too_old", outdated)


def load_sources(config: Config, config_path: Path) -> list[Source]:
    """It reads the keys, and contacts nobody. Raises `UserError`."""
    sources = []
    by_url: dict[str, list[FeedConfig]] = {}
    if any(each and each.url == WITHHELD for each in (config.weather, *config.feeds)):
        raise UserError(f"{config_path}: url: an export leaves each address out, so write it in again")
    if config.weather:
        key = load_api_key(config.weather, config_path, "weather")
        url = weather.request_url(config.weather, key, config.forecast.horizon_days)
        sources.append(weather_source(config.site, config.weather, key, url))
    for feed in config.feeds:
        if feed.url:
            by_url.setdefault(feed.url, []).append(feed)
    for url, feeds in by_url.items():
        key = load_api_key(feeds[0], config_path, f"feeds[{config.feeds.index(feeds[0])}]")
        sources.append(_feed_source(config.site, url, feeds, key))
    return sources


def weather_source(site: SiteConfig, settings: WeatherConfig, key: str | None, url: str) -> Source:
    def read(document: Any, arrival: Arrival) -> Iterator[FeedEvent]:
        yield arrival.event_of(weather.read_reply(settings, document))

    return Source(
        f"the weather from {settings.credit.name} at {urlsplit(url).netloc}",
        _digest(settings, url),
        settings.poll_seconds,
        site.timezone,
        site.clock == "wall",
        url,
        read,
        _secrets(key, settings.url or ""),
        contact=settings.contact,
        is_cacheable=True,
    )


def _feed_source(site: SiteConfig, url: str, feeds: list[FeedConfig], key: str | None) -> Source:
    quantities = " and ".join(dict.fromkeys(feed.quantity for feed in feeds))
    paths = repr([(feed.rows, feed.value, feed.time, feed.end) for feed in feeds])  # a query may name these
    return Source(
        f"{quantities} at {urlsplit(url).netloc}",
        _digest(feeds, key),
        feeds[0].poll_seconds,
        site.timezone,
        site.clock == "wall",
        url.replace(KEY, quote(key or "", safe="")),
        partial(read_feeds, feeds),
        [each for each in _secrets(key, url, *feeds[0].headers.values()) if each == key or each not in paths],
        {name: text.replace(KEY, key or "") for name, text in feeds[0].headers.items()},
    )


def _secrets(key: str | None, url: str, *header_values: str) -> list[str]:
    """What to mask if a server quotes it: the key, and all that could be one in the URL or a header."""
    after_host = _PARAMETER_NAME.sub("", urlsplit(url)._replace(scheme="", netloc="").geturl())
    texts = [after_host, unquote(after_host), unquote_plus(after_host), *header_values]
    pieces = {piece for text in texts for piece in _SEPARATORS.split(text)}
    secrets = [each for each in pieces if len(each) >= _SHORTEST_SECRET]
    return [key, *secrets] if key else secrets


def _digest(*parts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:16]


def _document(body: bytes) -> Any:
    if not body.strip():
        raise BadMessageError("malformed", "its reply is empty")
    if sum(map(body.count, b",[{")) > MAX_REPLY_VALUES:
        raise BadMessageError("too_large", f"its reply is over the limit of {MAX_REPLY_VALUES} values")
    try:
        return parse_json(body.removeprefix(codecs.BOM_UTF8))
    except BadMessageError:
        raise BadMessageError("malformed", "its reply is not JSON") from None


def _explanation(body: bytes) -> str:
    """Where web services usually put the cause of a refusal."""
    with suppress(BadMessageError):
        if isinstance(document := _document(body), dict):
            said = (document.get(name) for name in ("reason", "detail", "message", "error"))
            return next((f": {text}" for text in said if isinstance(text, str)), "")
    return ""
