"""A fleet's config file, and the sites that it lists."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from feedercast.config import MAX_NODES, Config
from feedercast.config.control import for_control
from feedercast.config.gateway import HttpConfig, Login, MqttConfig, Text
from feedercast.config.section import Section, convert, read_toml
from feedercast.csv_text import decoded, delimiter_of
from feedercast.errors import UserError
from feedercast.services.sources import Source, load_sources

Table = dict[str, Any]
Stamp = tuple[int, ...]  # it changes when a file does
Milliseconds = Annotated[int, Meta(ge=1)]
Role = Literal["producer", "consumer"]

MAX_AGE_MS = 180_000  # Azure's load balancers silently drop a connection that is idle for 240 s
_LIST_KEYS = ("sum_of", "upstream")  # in a CSV cell, ids are joined by +, which no id contains


class KafkaConfig(Login, frozen=True, kw_only=True):
    brokers: Annotated[tuple[Text, ...], Meta(min_length=1)]  # each as `host:port`
    # the start of each topic's name, and the name of the consumer group
    prefix: Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,200}\Z")] = "feedercast"
    # used with `username`; or "OAUTHBEARER", with `token_file`
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    token_file: Text | None = None  # holds a bearer token, and is read again for each connection

    def __post_init__(self) -> None:
        super().__post_init__()
        for broker in self.brokers:
            found = re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", broker, re.ASCII)
            if not (found and 0 < int(found[1]) <= 65535):
                raise ValueError("brokers: each must be host:port, such as 127.0.0.1:9092")
        if self.username and not (self.password_file or self.password_env):
            raise ValueError("password_file: SASL needs it or password_env")
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.token_file):
            raise ValueError('token_file: it and sasl_mechanism = "OAUTHBEARER" each need the other')
        if self.token_file and self.username:
            raise ValueError("username: leave it and its password out, as the token says who logs in")


class FleetConfig(Section, frozen=True):
    kafka: KafkaConfig
    # site files, CSV tables of sites, and sites written in place
    sites: Annotated[tuple[Text | Table, ...], Meta(min_length=1)]
    # tables of a site's file, which apply wherever a site does not set the key itself
    defaults: Table = {}  # noqa: RUF012
    state_dir: Text = "state"  # this worker's cache of the changelog
    # Faust's own settings, passed as they are
    faust: Table = {}  # noqa: RUF012
    http: HttpConfig | None = None  # serves `/metrics` and `/healthz`
    series_per_site: bool = False  # add each site's own metrics
    # how far ahead each `intraday` update goes: by default the whole horizon; 0 sends none
    intraday_hours: Annotated[float, Meta(ge=0, le=48, multiple_of=0.5)] | None = None
    mqtt: MqttConfig = MqttConfig()  # for `feedercast bridge`
    # the bridge keeps a connection for each site, whose last will sets that site's status offline
    will_per_site: bool = True


class FaustKeys(Struct, frozen=True):
    """Those of `[faust]` that matter before Faust starts."""

    topic_partitions: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    topic_replication_factor: Annotated[int, Meta(ge=1, le=100)] | None = None
    topic_allow_declare: bool = True
    producer_acks: int = -1
    consumer_auto_offset_reset: str = "earliest"
    producer_metadata_max_age_ms: Milliseconds = MAX_AGE_MS
    producer_connections_max_idle_ms: Milliseconds = MAX_AGE_MS
    consumer_metadata_max_age_ms: Milliseconds = MAX_AGE_MS
    consumer_connections_max_idle_ms: Milliseconds = MAX_AGE_MS

    def ages(self, role: Role) -> dict[str, int]:
        """By aiokafka's names, which are Faust's without the role."""
        return {
            key: getattr(self, f"{role}_{key}") for key in ("metadata_max_age_ms", "connections_max_idle_ms")
        }


class _FaustTable(Struct):
    faust: FaustKeys


@dataclass(frozen=True)
class Fleet:
    path: Path
    settings: FleetConfig
    faust: FaustKeys
    sites: dict[str, Config]
    stamps: dict[Path, Stamp]  # of its files, just before they were read
    site_files: dict[str, Path]  # where each site is written

    @cached_property
    def sources(self) -> dict[str, list[Source]]:
        """Of each site's weather and feeds. It reads their keys, which only a worker needs."""
        return {name: load_sources(config, self.site_files[name]) for name, config in self.sites.items()}

    @property
    def intraday_steps(self) -> int | None:
        return None if (hours := self.settings.intraday_hours) is None else round(2 * hours)

    def chosen(self, site_id: str | None) -> list[Config]:
        """The site that `--site` names, or else all."""
        if site_id is not None and site_id not in self.sites:
            raise UserError(f"--site: {self.path} has no site {site_id!r}")
        return list(self.sites.values()) if site_id is None else [self.sites[site_id]]


def stamp_of(path: Path) -> Stamp:
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns


def load_fleet(path: Path, stamps: dict[Path, Stamp] | None = None) -> Fleet:
    """`stamps` gains each file that is read, even if one of them is refused."""
    stamps = {} if stamps is None else stamps
    stamps[path] = stamp_of(path)
    settings = convert(read_toml(path), FleetConfig, path)
    sites: dict[str, Config] = {}
    site_files: dict[str, Path] = {}
    for index, entry in enumerate(settings.sites):
        if isinstance(entry, str):
            stamps[path.parent / entry] = stamp_of(path.parent / entry)
        for source, written in _sites_of(entry, settings.defaults, path, index):
            if key := written.gateway_only_key():
                raise UserError(f"{source}: {key}: only a gateway, at the site, talks to a device")
            if len(written.nodes) > MAX_NODES:
                raise UserError(f"{source}: nodes: an agent runs at most {MAX_NODES:,}")
            try:
                config = for_control(written)
            except ValueError as error:
                raise UserError(f"{source}: {error}") from None
            if sites.setdefault(config.site.id, config) is not config:
                raise UserError(f"{source}: site.id: the fleet has a site {config.site.id!r} already")
            site_files[config.site.id] = path.parent / entry if isinstance(entry, str) else path
    if not sites:
        raise UserError(f"{path}: sites: the tables that it names have no rows")
    faust = convert({"faust": settings.faust}, _FaustTable, path).faust
    return Fleet(path, settings, faust, sites, stamps, site_files)


def _sites_of(entry: str | Table, defaults: Table, path: Path, index: int) -> Iterator[tuple[str, Config]]:
    if isinstance(entry, dict):
        source = f"{path}: sites[{index}]"
        yield source, convert(_over(defaults, entry), Config, source)
    elif (file := path.parent / entry).suffix.lower() != ".csv":
        yield str(file), convert(_over(defaults, read_toml(file)), Config, file)
    else:
        for line, table in _read_csv(file):
            source = f"{file}: line {line}"
            yield source, convert(_over(defaults, table), Config, source, strict=False)  # cells are text


def _over(defaults: Table, own: Table) -> Table:
    """A site's keys over the shared ones. Shared battery keys give no battery to a site without one."""
    site = _merged(defaults, own)
    if "battery" not in own and isinstance(site.get("battery"), dict) and "node" not in site["battery"]:
        del site["battery"]
    return site


def _merged(under: Table, over: Table) -> Table:
    shared = [key for key in over if isinstance(over[key], dict) and isinstance(under.get(key), dict)]
    return under | over | {key: _merged(under[key], over[key]) for key in shared}


def _read_csv(file: Path) -> list[tuple[int, Table]]:
    """Each site's first line and its keys. Columns are dotted keys, and a site has a row for each node."""
    sites: dict[str, tuple[int, Table]] = {}
    for line, row in _rows(file):
        if "site.id" not in row:
            raise UserError(f"{file}: line {line}: site.id: missing")
        _, site = sites.setdefault(row["site.id"], (line, {}))
        node: Table = {}
        for column, cell in row.items():
            name, _, key = column.partition(".")
            value = [part.strip() for part in cell.split("+")] if key in _LIST_KEYS else cell
            table = node if name == "nodes" else site.setdefault(name, {})
            if table.setdefault(key, value) != value:
                raise UserError(f"{file}: line {line}: {column}: an earlier row of the site says otherwise")
        if node:
            site.setdefault("nodes", []).append(node)
    return list(sites.values())


def _rows(file: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The cells that are not blank, by column."""
    try:
        with file.open("rb") as data, decoded(data) as text:
            lines = list(text)
            reader = csv.reader(lines, delimiter=delimiter_of(lines))
            is_titled = any("site.id" in line for line in lines)  # then rows above that heading are titles
            headers = (row for row in reader if ("site.id" in map(str.strip, row) if is_titled else any(row)))
            columns = [column.strip() for column in next(headers, [])]
            for column in filter(None, columns):
                if not re.fullmatch(r"\w+\.\w+", column) or columns.count(column) > 1:
                    raise UserError(f"{file}: column {column!r}: name each key once, as in site.id")
            for cells in reader:
                row = {key: cell.strip() for key, cell in zip(columns, cells, strict=False) if cell.strip()}
                if "" in row or "".join(cells[len(columns) :]).strip():
                    raise UserError(f"{file}: line {reader.line_num}: a cell has no column name")
                if row:
                    yield reader.line_num, row
    except OSError as error:
        raise UserError(f"{file}: {error.strerror}") from error
    except csv.Error as error:
        raise UserError(f"{file}: not valid CSV: {error}") from error
