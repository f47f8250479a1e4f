"""`feedercast import FLEET.toml`: history goes through the input topic, as only an owner may store it."""

import asyncio
import logging
import math
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, groupby

import msgspec
import numpy as np

from feedercast.config import Config, NodeConfig
from feedercast.errors import UserError
from feedercast.events import Weather
from feedercast.fleet import wire
from feedercast.fleet.cluster import Cluster
from feedercast.fleet.config import load_fleet
from feedercast.fleet.provision import prepare
from feedercast.fleet.table import WriteBuffer
from feedercast.fleet.upgrade import open_storage
from feedercast.fleet.wire import Outgoing
from feedercast.fleet.writer import send_all
from feedercast.gateway.commands.import_ import describe, summary
from feedercast.gateway.commands.import_weather import new_weather
from feedercast.gateway.load_table import LoadTable
from feedercast.outputs import HalfHour
from feedercast.runtime.commit import Covariate
from feedercast.runtime.journal import to_events
from feedercast.slots import iso_slot

_Column = tuple[str, str]  # a site, and one of its metered nodes


def main(args: Namespace) -> None:
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # the command explains its own errors
    cluster = Cluster(load_fleet(args.config))
    configs = cluster.fleet.chosen(args.site)
    columns = _columns(configs)
    with LoadTable(list(columns)) as table:
        args.read_into(table, args, _as_one_site(configs, list(columns), args))
        asyncio.run(_send(cluster, table, list(columns.values()), args))


def _columns(configs: Sequence[Config]) -> dict[str, _Column]:
    """By each name that a file may use: site/node, or a node's or a site's id if that leaves no doubt."""
    every = [(config.site.id, node) for config in configs for node in config.metered_ids()]
    nodes_of = Counter(site for site, _ in every)
    short = {(node, (site, node)) for site, node in every}
    short |= {(site, (site, node)) for site, node in every if nodes_of[site] == 1}
    uses = Counter(name for name, _ in short)
    unique = {name: column for name, column in sorted(short) if uses[name] == 1}
    return unique | {f"{site}/{node}": (site, node) for site, node in every}


def _as_one_site(configs: Sequence[Config], columns: list[str], args: Namespace) -> Config:
    """For the readers, which take a site's zone, its clock and its nodes' names."""
    if len({config.site.timezone for config in configs}) > 1 and not getattr(args, "timezone", "unused"):
        raise UserError("the sites are in several time zones, so give --timezone or --site")
    site = next((each.site for each in configs if each.site.clock == "wall"), configs[0].site)
    return Config(site=site, nodes=tuple(NodeConfig(id=name) for name in columns))


async def _send(cluster: Cluster, table: LoadTable, columns: list[_Column], args: Namespace) -> None:
    """What it reports is the merge that the owner will make, tried on a copy of the site's state."""
    partitions = await prepare(cluster, patience_s=0)
    has_load = np.zeros(len(columns), bool)
    for _, load_kw in table.rows():
        has_load |= ~np.isnan(load_kw)
    given = {at: columns[at] for at in np.flatnonzero(has_load).tolist()}
    for (site_id, node), count in Counter(given.values()).items():
        if count > 1:
            raise UserError(f"{count} columns name the node {node!r} of the site {site_id!r}")
    site_ids = sorted({site_id for site_id, _ in given.values()})
    if args.weather and len(site_ids) > 1:
        raise UserError("--weather is of one place, so give --site too")
    stored = await cluster.read_histories(site_ids)
    async with cluster.producer() as producer:
        for site_id in site_ids:
            rows = list(
                _half_hours(table, {at: node for at, (site, node) in given.items() if site == site_id})
            )
            config, key = cluster.fleet.sites[site_id], site_id.encode()
            storage = open_storage(site_id, WriteBuffer(stored.get), config)
            report = storage.merge_import(config, rows, args.replace)
            span = range(rows[0].slot, rows[-1].slot + 1)
            weather = await asyncio.to_thread(new_weather, args, config, span, storage.covariates)
            parts = chain(
                in_parts(rows, args.replace) if report.stored else (), weather_parts(weather, args.replace)
            )
            home, values = wire.home_partition(key, partitions), map(msgspec.json.encode, parts)
            await send_all(producer, (Outgoing(cluster.topics.inputs, key, each, home) for each in values))
            for node, of_node in report.nodes.items():
                print(*describe(f"{site_id}/{node}", of_node, args.replace), sep="\n")
            print(f"{site_id}: {summary(report, args.replace, verb='Sent')}")
    print("Each site's worker stores and learns what was sent, after any inputs that wait before it.")


def _half_hours(table: LoadTable, nodes: dict[int, str]) -> Iterator[HalfHour]:
    for slot, load_kw in table.rows():
        rows = (HalfHour(node, slot, load_kw.item(at)) for at, node in nodes.items())
        yield from (row for row in rows if not math.isnan(row.load_kw))


def weather_parts(weather: Sequence[Covariate], overwrites: bool = False) -> Iterator[wire.History]:
    for start in range(0, len(weather), wire.MAX_HISTORY_VALUES):
        for event in to_events(weather[start : start + wire.MAX_HISTORY_VALUES]):
            assert isinstance(event, Weather)
            yield wire.History(iso_slot(event.slots[0]), {}, overwrites, event)


def in_parts(rows: Sequence[HalfHour], overwrites: bool) -> Iterator[wire.History]:
    """The rows are in time order."""
    steps = min(wire.MAX_HISTORY_STEPS, max(1, wire.MAX_HISTORY_VALUES // len({row.node for row in rows})))
    for _, group in groupby(rows, key=lambda row: (row.slot - rows[0].slot) // steps):
        part = list(group)
        slots = range(part[0].slot, part[-1].slot + 1)
        load_kw = {node: list[float | None]([None] * len(slots)) for node in {row.node for row in part}}
        for row in part:
            load_kw[row.node][row.slot - slots.start] = row.load_kw
        yield wire.History(iso_slot(slots.start), load_kw, overwrites)
