"""The fleet's driver for one partition: records go to its sites' runners, and commits to the table."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.errors import BadMessageError
from feedercast.fleet import wire
from feedercast.fleet.early_pauses import EarlyPauses
from feedercast.fleet.restores import Restores
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.fleet.upgrade import open_storage
from feedercast.fleet.wire import Incoming, Outgoing, Position, Taken
from feedercast.messages import Message
from feedercast.runtime.clock import WallClock, kept_time
from feedercast.runtime.commit import Commit, Stored
from feedercast.runtime.gate import Gates
from feedercast.runtime.runner import SiteRunner
from feedercast.runtime.store import BufferedStore
from feedercast.slots import SKEW_S

MAX_IDLE_S = SKEW_S  # so that a site still sees any step of the clock that would count

RESTORED = Condition(
    "store_restored", "The fleet's changelog was lost or restored, so it may lack a pause or an order."
)

MakeRunner = Callable[[Config, Stored], SiteRunner]
Faults = tuple[Condition, ...]


@dataclass
class Idle:
    """A time in which a site has nothing due, and so is spared its ticks."""

    from_s: float  # by the wall clock
    until_s: float
    faults: Faults
    missed_s: float | None = None  # the time of the last tick that it was spared


@dataclass
class OpenSite:
    runner: SiteRunner
    storage: TableStorage
    taken: Taken
    has_taken_early_pauses: bool = False
    in_hand: Incoming | None = None  # the last that was passed to its runner
    idle: Idle | None = None
    adoptions: int = 0  # how often relearning has given it new models


class Partition:
    """`stored_sites` are all that have state on it, whether or not the config still has them."""

    def __init__(
        self,
        number: int,
        buffer: WriteBuffer,
        stored_sites: Iterable[str],
        outputs_topic: str,
        wall: Callable[[], float],
        monotonic: Callable[[], float],
    ) -> None:
        self.buffer, self.outputs = buffer, list[Outgoing]()
        self.open: dict[str, OpenSite] = {}
        self._outputs_topic, self._wall, self._monotonic = outputs_topic, wall, monotonic
        self._may_be_running, self._restores = set(stored_sites), Restores(number, buffer)
        # By site: pauses that await their turn. They must hold a site that an edit opens again meanwhile.
        self._heard: dict[str, dict[Position, Incoming]] = {}

    def open_site(self, config: Config, make_runner: MakeRunner) -> OpenSite:
        """That loads no model yet."""
        site_id = config.site.id
        if site_id not in self.open:
            storage = open_storage(site_id, self.buffer, config)
            taken = Taken.of_fact(storage.fact(wire.TAKEN_FACT))
            self.open[site_id] = site = OpenSite(make_runner(config, storage), storage, taken)
            self._may_be_running.add(site_id)
            self._hold_if_restored(site)
            for message in list(self._heard.get(site_id, {}).values()):
                self.hear(site, message)
        return self.open[site_id]

    def note_restore(self) -> None:
        """Each site is held once for it: now, or whenever it is next opened with an asset."""
        self._restores.add_one()
        for site in self.open.values():
            self._hold_if_restored(site)

    def save_site(self, site_id: str) -> None:
        """Before it is closed: commit what would otherwise wait for a later commit."""
        site = self.open[site_id]
        site.runner.prepare_to_stop()
        self.commit(site)

    def close_site(self, site_id: str) -> None:
        self.open.pop(site_id).runner.close()

    def hear(self, site: OpenSite, message: Incoming) -> None:
        """A pause. A repeat that comes while it is being taken gets no turn, so must not wait for one."""
        if message.position not in site.taken and message != site.in_hand:
            self._heard.setdefault(wire.site_of(message), {})[message.position] = message
            site.runner.hear(wire.to_message(message, site.runner.decoder.is_mapped))
            self.commit(site)

    def take(self, site: OpenSite, message: Incoming) -> list[BadMessageError]:
        """Returns why it, or any part of it, was refused."""
        self._take_early_pauses(site)
        self._wake(site)
        self._heard.get(site.runner.config.site.id, {}).pop(message.position, None)
        if message.position in site.taken:
            return []
        site.in_hand = message
        if wire.is_history(message):
            refusals = site.runner.take_import(partial(_store_history, site, message))
        else:
            raw = wire.to_message(message, site.runner.decoder.is_mapped)
            refusals = site.runner.take(raw, wire.origin_of(message))
        # To mark a pause that was sent ahead would mark the messages that it overtook.
        self.commit(site, None if message.is_ahead else message)
        return refusals

    def needs_tick(self, site_id: str, faults: Faults, until_s: float) -> bool:
        """If not, the site is given this tick only if an input follows it."""
        idle = site.idle if (site := self.open.get(site_id)) else None
        if idle and idle.from_s <= self._wall() < idle.until_s and faults == idle.faults:
            idle.missed_s = until_s
            return False
        return True

    def tick(self, site: OpenSite, faults: Faults, until_s: float) -> None:
        self._take_early_pauses(site)
        site.runner.tick(faults, until_s)
        self.commit(site)
        now_s = self._wall()
        site.idle = Idle(now_s, min(site.runner.idle_until_s, now_s + MAX_IDLE_S), faults)

    def relearn_a_day(self, site: OpenSite) -> None:
        self._wake(site)
        site.adoptions += site.runner.relearn_a_day()
        self.commit(site)

    def commit(self, site: OpenSite, message: Incoming | None = None) -> None:
        """A message that changed nothing needs no mark, as it would change nothing again."""
        site_id = site.runner.config.site.id
        if commit := site.runner.commit():
            if message:
                site.taken.add(message.position)
                commit.facts[wire.TAKEN_FACT] = site.taken.as_fact()
            self._apply(site_id, site.storage, commit)
            site.runner.committed()
        if telemetry := site.runner.telemetry():
            self._send(site_id, [telemetry])

    def take_outputs(self) -> list[Outgoing]:
        outputs, self.outputs = self.outputs, []
        return outputs

    def keep_early_pause(self, message: Incoming) -> None:
        """Or resume, for a site that the config lacks."""
        site_id = wire.site_of(message)
        self._heard.get(site_id, {}).pop(message.position, None)
        EarlyPauses(site_id, self.buffer).keep(message)

    def stop_all_but(self, configs: Mapping[str, Config]) -> None:
        """Send a last stop to the assets of each site that has left the config."""
        for site_id in sorted(each for each in self._may_be_running if each not in configs):
            storage = open_storage(site_id, self.buffer)
            store = BufferedStore(site_id, storage)
            clock = WallClock(kept_time(store), self._wall, self._monotonic)
            clock.read()
            for gate in Gates(store, clock.kept):
                if gate.last and not gate.last.is_stop:
                    reason = "The site has left the fleet."
                    gate.stop(reason, gate.last.shadow)
            if store.commit:
                self._apply(site_id, storage, store.commit)
            self._may_be_running.remove(site_id)

    def _hold_if_restored(self, site: OpenSite) -> None:
        config = site.runner.config
        if config.assets and self._restores.is_new_to(config.site.id):
            site.runner.latch(RESTORED)
            self._restores.note_held(config.site.id)
            self.commit(site)

    def _wake(self, site: OpenSite) -> None:
        """A site dates each input by the tick before it."""
        idle, site.idle = site.idle, None
        if idle and idle.missed_s:
            site.runner.tick(idle.faults, idle.missed_s)

    def _take_early_pauses(self, site: OpenSite) -> None:
        """Not on opening, which a pause can cause while another site's plan is being solved."""
        if not site.has_taken_early_pauses:
            site.has_taken_early_pauses = True
            for message in EarlyPauses(site.runner.config.site.id, self.buffer).take_all():
                self.take(site, message)

    def _apply(self, site_id: str, storage: TableStorage, commit: Commit) -> None:
        storage.apply(commit)
        self._send(site_id, commit.messages)

    def _send(self, site_id: str, messages: list[Message]) -> None:
        self.outputs += [
            Outgoing(self._outputs_topic, site_id.encode(), wire.wrap(each.topic, each.payload))
            for each in messages
        ]


def _store_history(site: OpenSite, message: Incoming) -> None:
    runner, history = site.runner, wire.parse_history(message.value)
    if unknown := history.kw.keys() - set(runner.config.metered_ids()):
        raise BadMessageError("unknown_node", f"the config has no metered node {min(unknown)[:100]!r}")
    rows, weather = history.half_hours(), history.covariates()
    if not (slots := [row.slot for row in rows] + [each.slot for each in weather]):
        return
    until = max(slots) + 1
    runner.clock.check_history(until, sent_s=message.position.time_ms / 1000)
    site.storage.merge_import(runner.config, rows, history.replace)
    site.storage.add_weather(weather, history.replace)
    runner.learn_import([node.id for node in runner.config.nodes] if weather else history.kw, until)
