"""The sites that a file lists, and the way to them."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from feedercast.config import Config, load_config
from feedercast.config.digest import config_hash
from feedercast.config.section import Id, convert, read_toml
from feedercast.errors import BadMessageError, UserError, missing_extra
from feedercast.gateway.page.wording import for_terminal
from feedercast.messages.times import parse_time
from feedercast.multisite.arguments import MAX_WAIT_S, WAIT_S
from feedercast.multisite.config import GatewaysConfig
from feedercast.multisite.mqtt import MqttChannel
from feedercast.multisite.replies import Channel, Replies
from feedercast.slots import STEP_S

SILENT_S = 2 * STEP_S  # a status is dated to its half-hour's start, and the next may wait for readings
NAMED_SITES = 5  # in one line of an error


@dataclass(frozen=True)
class Group:
    path: Path
    listed: Mapping[str, Config | None]  # by id; a gateway's config need not be known
    chosen: Sequence[str]
    channel: Channel
    wait_s: float
    check_keys: Callable[[], object] = lambda: None  # those that only a fleet's workers read

    def without_assets(self) -> list[str]:
        """By their files. A site with none has nothing to pause, and so lists no pause."""
        return [name for name in self.chosen if (config := self.listed[name]) and not config.assets]

    def runs_its_file(self, site_id: str, replies: Replies) -> bool:
        status, config = replies.statuses.get(site_id), self.listed[site_id]
        return bool(status and config and status.config_hash == config_hash(config))

    def check_asset(self, asset: str | None) -> None:
        """A site is held whole by a pause of an asset that it lacks, so a mistyped id must not be sent."""
        known = {name: config for name in self.chosen if (config := self.listed[name]) and config.assets}
        lacking = [name for name, each in known.items() if asset not in (None, *(a.id for a in each.assets))]
        if lacking:
            sites = ", ".join(lacking[:NAMED_SITES]) + (", …" if len(lacking) > NAMED_SITES else "")
            raise UserError(f"--asset: there is no {asset!r} at {sites}. Choose the sites with --site")

    def read(self) -> Replies:
        replies = Replies(self.chosen, lambda site_id, status: True)
        self.channel.read(replies, self.wait_s)
        return replies

    def why_absent(self, site_id: str, replies: Replies) -> str | None:
        """None if its status can be taken for how it is now."""
        if not (status := replies.statuses.get(site_id)):
            return "no status"
        if not status.online:
            return f"offline: {status.reason}"
        config = self.listed[site_id]
        if config and config.site.clock != "wall":
            return None
        try:
            is_silent = time.time() - parse_time(status.issued or "") > SILENT_S
        except BadMessageError:
            is_silent = True
        return f"silent: its last status is of {status.issued}" if is_silent else None

    def report(self, rows: Iterable[Sequence[str]], replies: Replies | None, summary: str) -> None:
        """A table, with what may be missing from it."""
        cells = [[for_terminal(cell) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        if replies and (others := sorted(replies.statuses.keys() - self.listed.keys())):
            print(for_terminal(f"Not in {self.path}, and so left out: {', '.join(others)}."))
        if replies and replies.fault:
            print(for_terminal(f"Statuses may be missing: {replies.fault}"))
        print(summary)


def open_group(args: Namespace) -> Group:
    path, wait_s = args.config, WAIT_S if args.wait is None else args.wait
    if not 0 < wait_s <= MAX_WAIT_S:
        raise UserError(f"--wait: must be above 0 and at most {MAX_WAIT_S}")
    if "kafka" in (table := read_toml(path)):
        return _of_fleet(path, args.site, wait_s)
    settings = convert(table, GatewaysConfig, path)
    listed = _gateways(settings, path)
    return Group(path, listed, _chosen(listed, args.site, path), MqttChannel(settings.mqtt, path), wait_s)


def _of_fleet(path: Path, only: list[str] | None, wait_s: float) -> Group:
    try:
        from feedercast.fleet.config import load_fleet
        from feedercast.multisite.kafka import KafkaChannel
    except ModuleNotFoundError as error:
        raise missing_extra("a fleet", error.name, "kafka") from error
    fleet = load_fleet(path)
    chosen = _chosen(fleet.sites, only, path)
    return Group(path, fleet.sites, chosen, KafkaChannel(fleet), wait_s, lambda: fleet.sources)


def _gateways(settings: GatewaysConfig, path: Path) -> dict[str, Config | None]:
    listed: dict[str, Config | None] = {}
    for index, entry in enumerate(settings.sites):
        config = load_config(path.parent / entry) if entry.lower().endswith(".toml") else None
        try:
            site_id = config.site.id if config else msgspec.convert(entry, Id)
        except msgspec.ValidationError:
            raise UserError(f"{path}: sites[{index}]: {entry!r} is no site's id, and no .toml file") from None
        if site_id in listed:
            raise UserError(f"{path}: sites[{index}]: {site_id!r} is listed twice")
        listed[site_id] = config
    return listed


def _chosen(listed: Mapping[str, object], only: list[str] | None, path: Path) -> list[str]:
    for site_id in only or ():
        if site_id not in listed:
            raise UserError(f"--site: {path} has no site {site_id!r}")
    return list(dict.fromkeys(only or listed))
