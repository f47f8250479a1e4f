"""The fleet's driver for one partition: records go to its sites' runners, and commits to the table."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from feedercast.config import Config
from feedercast.errors import BadMessageError
from feedercast.events import Pause
from feedercast.fleet import wire
from feedercast.fleet.storage import TableStorage, read_or_stop
from feedercast.fleet.table import WriteBuffer
from feedercast.fleet.upgrade import open_storage
from feedercast.fleet.wire import Incoming, Outgoing, Taken
from feedercast.messages import Message
from feedercast.runtime.commit import Commit, Stored
from feedercast.runtime.gate import Gates
from feedercast.runtime.interlock import Interlock
from feedercast.runtime.runner import SiteRunner
from feedercast.runtime.store import BufferedStore
from feedercast.slots import iso_slot, slot_at

MakeRunner = Callable[[Config, Stored], SiteRunner]


@dataclass
class OpenSite:
    runner: SiteRunner
    storage: TableStorage
    taken: Taken
    adoptions: int = 0  # how often relearning has given it new models


class Partition:
    def __init__(
        self, number: int, buffer: WriteBuffer, outputs_topic: str, clock: Callable[[], float]
    ) -> None:
        self.buffer, self.outputs = buffer, list[Outgoing]()
        self.open: dict[str, OpenSite] = {}
        self._outputs_topic, self._clock = outputs_topic, clock
        # So that a site can be stopped even if it left the config while no worker ran.
        self._batteries_key = f"/batteries/{number}"
        self._batteries = read_or_stop(buffer, self._batteries_key, set[str]) or set()

    def open_site(self, config: Config, make_runner: MakeRunner) -> OpenSite:
        """That loads no model yet."""
        site_id = config.site.id
        if site_id not in self.open:
            storage = open_storage(site_id, self.buffer, config)
            self.open[site_id] = OpenSite(make_runner(config, storage), storage, _taken_by(storage))
            if config.assets and site_id not in self._batteries:
                self._set_batteries(self._batteries | {site_id})
        return self.open[site_id]

    def close_site(self, site_id: str) -> None:
        self.open.pop(site_id).runner.close()

    def hear(self, site: OpenSite, message: Incoming) -> None:
        if message.position not in site.taken:
            with suppress(BadMessageError):  # it is refused in its turn
                site.runner.hear(wire.to_message(message, site.runner.decoder.is_mapped))
            self.commit(site)

    def take(self, site: OpenSite, message: Incoming) -> list[BadMessageError]:
        """Returns why it, or any part of it, was refused."""
        if message.position in site.taken:
            return []
        if wire.is_history(message):
            self._import(site, wire.parse_history(message.value))
            refusals = []
        else:
            raw = wire.to_message(message, site.runner.decoder.is_mapped)
            refusals = site.runner.take(raw, wire.origin_of(message, self._clock()))
        self.commit(site, message)
        return refusals

    def commit(self, site: OpenSite, message: Incoming | None = None) -> None:
        """A message that changed nothing needs no mark, as it would change nothing again."""
        if commit := site.runner.commit():
            if message:
                site.taken.add(message.position)
                commit.facts[wire.TAKEN_FACT] = site.taken.as_fact()
            self._apply(site.runner.config.site.id, site.storage, commit)
            site.runner.committed()
        if telemetry := site.runner.telemetry():
            self._send(site.runner.config.site.id, [telemetry])

    def take_early_pause(self, site_id: str, event: Pause, message: Incoming) -> None:
        """Or resume, for a site that this worker's config lacks. It may be about to gain it."""
        storage = open_storage(site_id, self.buffer)
        if message.position in (taken := _taken_by(storage)):
            return
        store, now_s = BufferedStore(site_id, storage), self._clock()
        taken.add(message.position)
        store.commit.facts[wire.TAKEN_FACT] = taken.as_fact()
        try:
            Interlock(store, now_s).take(event, wire.origin_of(message, now_s), now_s)
        finally:
            self._apply(site_id, storage, store.commit)

    def stop_all_but(self, configs: dict[str, Config]) -> None:
        """Send a last stop to the assets of each site that has left the config."""
        for site_id in sorted(self._batteries - configs.keys()):
            storage = open_storage(site_id, self.buffer)
            for gate in Gates(store := BufferedStore(site_id, storage)):
                if gate.last and not gate.last.is_stop:
                    gate.stop("The site has left the fleet.", self._clock(), gate.last.shadow)
            if store.commit:
                self._apply(site_id, storage, store.commit)
            self._set_batteries(self._batteries - {site_id})

    def _import(self, site: OpenSite, history: wire.History) -> None:
        runner = site.runner
        if unknown := history.kw.keys() - set(runner.config.metered_ids()):
            raise BadMessageError("unknown_node", f"the config has no metered node {min(unknown)[:100]!r}")
        rows, weather = history.half_hours(), history.covariates()
        if not (slots := [row.slot for row in rows] + [each.slot for each in weather]):
            return
        until = max(slots) + 1
        if runner.clock.is_live and until > slot_at(self._clock()):
            raise BadMessageError("future", f"the half-hour {iso_slot(until - 1)} has not ended")
        site.storage.merge_import(runner.config, rows, history.replace)
        site.storage.add_weather(weather, history.replace)
        runner.learn_import([node.id for node in runner.config.nodes] if weather else history.kw, until)

    def _apply(self, site_id: str, storage: TableStorage, commit: Commit) -> None:
        storage.apply(commit)
        self._send(site_id, commit.messages)

    def _send(self, site_id: str, messages: list[Message]) -> None:
        self.outputs += [
            Outgoing(self._outputs_topic, site_id.encode(), wire.wrap(each.topic, each.payload))
            for each in messages
        ]

    def _set_batteries(self, site_ids: set[str]) -> None:
        self._batteries = site_ids
        self.buffer.put(self._batteries_key, sorted(site_ids))


def _taken_by(storage: TableStorage) -> Taken:
    return Taken.of_fact(storage.fact(wire.TAKEN_FACT))
