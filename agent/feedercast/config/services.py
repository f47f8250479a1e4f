"""The `[weather]` and `[[feeds]]` tables: where weather, prices and other people's forecasts come from."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from msgspec import Meta, field, to_builtins

from feedercast.config.devices import Texts, listed
from feedercast.config.gateway import Text
from feedercast.config.json_paths import compile_path
from feedercast.config.secrets import WITHHELD, Secret, without_secrets
from feedercast.config.section import Id, Kw, Section
from feedercast.config.site import NodeConfig, require_timezone
from feedercast.weather_kinds import WEATHER_KINDS, WeatherName

MAX_URLS = 16  # each may hold a thread and a reply at the same time
KEY = "{key}"  # stands for the key in a feed's URL or headers

Quantity = Literal["import_per_kwh", "export_per_kwh", WeatherName, "load_kw"]


class Provider(NamedTuple):
    """Both give their data under CC BY 4.0, so show the name, with its link, beside their weather."""

    name: str
    link: str


PROVIDERS = {
    "open-meteo": Provider("Open-Meteo.com", "https://open-meteo.com/"),
    "met-norway": Provider("MET Norway", "https://www.met.no/en"),
}


class ServiceConfig(Section, frozen=True, kw_only=True):
    """No error shows the URL, in case a key was put there."""

    url: Secret | None = None  # a feed's address, or your own server for the weather; never stored
    api_key_file: Text | None = None  # the file that holds the service's key
    api_key_env: Text | None = None  # or the environment variable that does

    def __post_init__(self) -> None:
        if self.api_key_file and self.api_key_env:
            raise ValueError("api_key_env: give it or api_key_file, not both")
        if self.url is not None and self.url != WITHHELD:
            _require_url(self.url)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({without_secrets(to_builtins(self), type(self))})"

    @property
    def has_key(self) -> bool:
        return bool(self.api_key_file or self.api_key_env)


class WeatherConfig(ServiceConfig, frozen=True, kw_only=True):
    provider: Literal["open-meteo", "met-norway"]  # Open-Meteo's free service is not for commercial use
    latitude: Annotated[float, Meta(ge=-90, le=90)]  # degrees north
    longitude: Annotated[float, Meta(ge=-180, le=180)]  # degrees east
    contact: Text | None = None  # an email or web address, sent with each request
    poll_seconds: Annotated[int, Meta(ge=600, le=43_200)] = 3600  # the least time between requests

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.contact and not self.contact.isascii():
            raise ValueError("contact: must be an email or web address, in ASCII")
        if self.provider == "met-norway":
            if not (self.contact or self.url):
                raise ValueError("contact: missing; MET Norway's terms ask for your email or web address")
            if self.has_key:
                raise ValueError("provider: MET Norway takes no key")

    @property
    def credit(self) -> Provider:
        return PROVIDERS[self.provider]


class FeedConfig(ServiceConfig, frozen=True, kw_only=True):
    """One quantity in somebody's JSON. Tables with the same `url` share one request."""

    quantity: Quantity  # "load_kw" is somebody else's forecast of a node's load
    node: Id | None = None  # whose load is forecast
    topic: Annotated[str, Meta(max_length=1000)] | None = None  # in place of `url`
    # HTTP headers, in which `{key}` becomes the key
    headers: Annotated[dict[str, Secret], Meta(max_length=16)] = field(default_factory=dict)
    poll_seconds: Annotated[int, Meta(ge=60, le=86_400)] = 1800  # the least time between requests
    rows: Texts = ()  # paths of lists of records, within which the other paths then start
    value: str = "$"  # the number's path; a null or absent one is a gap
    time: str | None = None  # the stamp's path; by default the keys of an object, or else the arrival
    end: str | None = None  # the path of each interval's end
    timezone: str | None = None  # for stamps that have none
    stamp: Literal["start", "end", "instant"] = "start"  # an "instant" is a sample, and is interpolated
    # for which each value holds; by default, until the next stamp
    interval_seconds: Annotated[int, Meta(ge=60, le=86_400)] | None = None
    scale: Kw = 1.0  # the quantity is value × `scale` + `offset`
    offset: Kw = 0.0  # such as a network charge

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_source()
        paths = {"rows": self.rows, "value": self.value, "time": self.time or (), "end": self.end or ()}
        for key, texts in paths.items():
            try:
                for path in listed(texts):
                    compile_path(path)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        if self.timezone is not None:
            require_timezone(self.timezone)
        if (self.quantity == "load_kw") != (self.node is not None):
            raise ValueError(
                f"node: {'not used' if self.node else 'missing, and needed'} for {self.quantity}"
            )
        if not self.time and (self.rows or self.end):
            raise ValueError(f"time: missing, and {'rows' if self.rows else 'end'} needs it")
        if self.end and (self.stamp != "start" or self.interval_seconds):
            raise ValueError("end: it gives each interval, so leave out stamp and interval_seconds")
        if self.stamp == "instant" and (self.is_price or self.interval_seconds):
            raise ValueError('stamp: "instant" is not for a price, or for a value with interval_seconds')

    def _check_source(self) -> None:
        if (self.url is None) == (self.topic is None):
            raise ValueError("url: give it or topic, and not both")
        if self.topic is not None:
            if not re.fullmatch(r"[^+#\x00-\x1f\x7f-\x9f]+", self.topic):
                raise ValueError("topic: must be 1 to 1000 characters, without + # or control characters")
            if self.has_key or self.headers:
                raise ValueError("topic: a key and headers are only for a url")
        for name, text in self.headers.items():
            if not (re.fullmatch(r"[A-Za-z0-9_-]{1,100}", name) and text.isascii()):
                raise ValueError("headers: a name has only letters, digits, - and _, and a value only ASCII")
        has_place_for_key = any(KEY in text for text in (self.url or "", *self.headers.values()))
        if self.url != WITHHELD and self.has_key != has_place_for_key:
            raise ValueError(f"url: {KEY}, in it or in headers, goes with api_key_file or api_key_env")

    @property
    def is_price(self) -> bool:
        return self.quantity.endswith("_per_kwh")

    @property
    def is_weather(self) -> bool:
        return self.quantity in WEATHER_KINDS


def check_feeds(feeds: Sequence[FeedConfig], nodes: Sequence[NodeConfig], has_battery: bool) -> None:
    node_ids = {node.id for node in nodes}
    first_at: dict[str, FeedConfig] = {}  # by URL
    for index, feed in enumerate(feeds):
        if feed.node is not None and feed.node not in node_ids:
            raise ValueError(f"feeds[{index}].node: no [[nodes]] table has the id {feed.node!r}")
        if feed.is_price and not has_battery:
            raise ValueError(f"feeds[{index}].quantity: prices need a [battery] table")
        first = first_at.setdefault(feed.url, feed) if feed.url and feed.url != WITHHELD else feed
        for key in ("api_key_file", "api_key_env", "headers", "poll_seconds"):
            if getattr(feed, key) != getattr(first, key):
                raise ValueError(f"feeds[{index}].{key}: must be the same in all tables that share a url")
    if len(first_at) > MAX_URLS:
        raise ValueError(f"feeds: they have {len(first_at)} URLs, over the limit of {MAX_URLS}")


def _require_url(url: str) -> None:
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not (is_sound and re.fullmatch(r"[!-~]+", url)):
        raise ValueError("url: must be like https://example.com/path, in ASCII and without spaces")
    if "@" in parts.netloc:
        raise ValueError("url: must hold no login; give a key by api_key_file or api_key_env")
