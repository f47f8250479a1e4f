"""What does this message do? One answer for the gateway and the fleet: decode, interlock, step, encode.

A driver moves bytes. It passes in messages and calls `tick`; it takes the `commit` that they have led to, and
applies it atomically; and only then does it acknowledge those messages.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.devices.mapping import RawMessage
from feedercast.devices.protocols import SampleSource
from feedercast.dispatch.request import SolveRequest
from feedercast.errors import BadMessageError, UserError
from feedercast.events import (
    Announce,
    DriverFaults,
    Holds,
    Input,
    LimitOrder,
    Manual,
    ManualSetpoint,
    Pause,
    SiteInput,
)
from feedercast.messages import Message
from feedercast.outputs import (
    Alarm,
    Cap,
    Command,
    DayAhead,
    HalfHour,
    OrderReply,
    Status,
)
from feedercast.runtime import records
from feedercast.runtime.clock import clock_of
from feedercast.runtime.commands import Commands
from feedercast.runtime.commit import Commit, Stored
from feedercast.runtime.decoder import Decoder, inputs_prefix, order_id_in, pause_in
from feedercast.runtime.durable import DurableSite, PipelineError, keep_for_rebuild, replace_snapshot
from feedercast.runtime.flood import RateLimiter
from feedercast.runtime.gate import Gates
from feedercast.runtime.host import Host
from feedercast.runtime.interlock import Interlock, Origin, paused
from feedercast.runtime.loader import SiteLoader
from feedercast.runtime.manual import ManualSetpoints
from feedercast.runtime.metering import Metering
from feedercast.runtime.orders import AcceptedOrders
from feedercast.runtime.publisher import Publisher
from feedercast.runtime.records import Setup
from feedercast.runtime.store import BufferedStore
from feedercast.runtime.undated import UndatedMeters
from feedercast.services.poller import Poller
from feedercast.site import Output, Site, status
from feedercast.slots import DAY_STEPS, SKEW_S, STEP_S, iso_time, slot_at
from feedercast.verdict import Verdict

log = logging.getLogger(__name__)

SITE_FAILED = Condition("site_failed", "The site has met a bug in feedercast.")
ORDERS_LOST = Condition("store_damaged", "The stored orders can't be read.")

_RECORDED_TOPICS = {"limit": "order", "pause": "pause"}  # whose refusals go in the audit trail


class SiteRunner:
    """The holds, the time and the last command are read first. The models are loaded when they are needed.

    While `solve` waits, a driver may call `hear`, `take_pause` and `commit`, so no stop waits for it.
    """

    def __init__(self, config: Config, stored: Stored, host: Host, poller: Poller | None = None) -> None:
        self.config, self._host, self._metrics = config, host, host.metrics
        self._store = store = BufferedStore(config.site.id, stored, Setup.of(config))
        self._latest = host.metrics.sites[config.site.id]

        self.clock = clock_of(config, store, host)
        store.live_s = (lambda: self.now_s) if self.clock.is_live else None

        self.decoder, self._poller = Decoder(config), poller or Poller()
        self.decoder.devices.restore(store.fact)
        self._poller.restore(store.fact)
        self._latest.devices = self.decoder.devices.newest
        self._undated = UndatedMeters(config)
        self._rate_limiter = RateLimiter(host.monotonic, applies=self.clock.is_live)

        self._orders, self._manual = AcceptedOrders(store), ManualSetpoints(host.monotonic)
        self._publisher, self._metering = Publisher(store, host, self._orders), Metering(store, self._latest)
        self._loader = SiteLoader(store, host, relearns_in_background=self.clock.is_live)
        self._is_stepping = False

        self.interlock, self.gates = Interlock(store, self.now_s), Gates(store, self.clock.kept)
        self._commands = Commands(
            config.assets, self.interlock, self.gates, self.clock.kept, self._publisher.note
        )
        self._faults: tuple[Condition, ...] = ()  # the driver's
        self._verdicts: tuple[Verdict, ...] = ()  # of its loops
        self.fall_behind()
        if self._orders.were_lost:
            self.interlock.latch(ORDERS_LOST, self.now_s)

    @property
    def now_s(self) -> float:
        """The trusted time."""
        return self.clock.kept.now_s

    @property
    def site(self) -> Site | None:
        """For reading. None until it is loaded, and after a bug."""
        return self._durable.site if self._durable else None

    @property
    def status(self) -> Status | None:
        """As last published."""
        return self._publisher.status

    @property
    def has_failed(self) -> bool:
        """It has met a bug, and has not been loaded since."""
        return self._loader.has_failed

    @property
    def _durable(self) -> DurableSite | None:
        return self._loader.durable

    # Inputs

    def hear(self, message: RawMessage) -> None:
        """Call it as soon as a message comes, and `take` in its turn. A pause stops the battery here."""
        event = pause_in(self.config.site.id, message)
        if event and event.paused and self.clock.is_live:
            self.interlock.hear(message)
            self._read_clock()
            meant = [each for each in self.config.assets if each.id == event.asset] or self.config.assets
            for asset in meant:
                self._commands.stop(asset, paused(event.reason, event.asset).reason)

    def take(self, message: RawMessage, origin: Origin) -> list[BadMessageError]:
        """Returns why it, or any part of it, was refused."""
        if event := pause_in(self.config.site.id, message):
            self.interlock.end_hearing(message)
            return self.take_pause(event, origin)
        self._read_clock()
        order_id = order_id_in(self.config.site.id, message)
        if order_id and origin.is_retained and self._orders.has_had(order_id):
            return []  # it may be from any time before, and would undo whatever has replaced it
        is_stamped = self.decoder.is_stamped(message.topic)
        if not self.clock.believes(message.arrived_s):
            if not message.retained:
                self._take_undated(self.decoder.samples_in(message))
            message = message._replace(retained=True)  # so that only values with their own stamps count
        self._store.source = origin.source
        refusals = self._take_events(message.topic, self.decoder.decode(message), is_stamped)
        if refusals and order_id:
            self._reject(order_id, refusals[0])
        elif what := _RECORDED_TOPICS.get(message.topic.removeprefix(inputs_prefix(self.config.site.id))):
            self._store.record_refusals(what, refusals, origin.source, self.now_s)
        self._store.source = records.AGENT
        return refusals

    def take_samples(self, source: SampleSource) -> None:
        """Of a device that is polled."""
        self._read_clock()
        if self.clock.believes(source.arrived_s):
            self._take_events(source.origin, self.decoder.devices.read(source), is_stamped=False)
        else:
            self._take_undated(source)

    def take_pause(self, event: Pause, origin: Origin) -> list[BadMessageError]:
        """Or a resume. The interlock has it before the site is so much as loaded."""
        self._read_clock()
        refusals = []
        try:
            if not event.paused:
                self._rate_limiter.check(event)
                self._rate_limiter.spend(event)
            if self.interlock.overrules_clock(event, origin, self.now_s):
                self.clock.overrule()
            else:
                self.interlock.take(event, origin, self.now_s)
            self._metrics.took(self.config.site.id, event)
        except BadMessageError as error:
            refusals.append(self._refuse("pause", error))
        self._store.record_refusals(
            "pause" if event.paused else "resume", refusals, origin.source, self.now_s
        )
        self._read_clock()
        with self._containing_bugs():
            self._tell_site()
        return refusals

    def take_manual(self, manual: ManualSetpoint) -> None:
        """The site puts it in place of the plan, so it passes the guard and the gate as any command does."""
        self._read_clock()
        self._manual.take(manual, self.now_s)
        self._read_clock()
        with self._containing_bugs():
            self._tell_site()

    def latch(self, found: Condition) -> None:
        """Hold the battery until a resume, for a fault that the driver has found once."""
        self._read_clock()
        self.interlock.latch(found, self.now_s)
        self._enforce_holds()

    def take_import(self, store_history: Callable[[], None]) -> list[BadMessageError]:
        """One that came as a message. The driver's `store_history` checks it, and calls `learn_import`."""
        self._read_clock()
        refusals: list[BadMessageError] = []
        with self._containing_bugs(refusals, "history"):
            try:
                store_history()
            except BadMessageError as error:
                refusals.append(self._refuse("history", error))
        return refusals

    def learn_import(self, nodes: Collection[str], until: int) -> None:
        """The driver has stored history of these nodes, up to this slot."""
        self._read_clock()
        self.clock.kept.take_history(until)
        with self._containing_bugs():
            if durable := self._loaded():
                durable.learn_import(nodes, until)
                return
        self._store.slot = max(self._store.slot, until)
        self._force_rebuild()

    def reconfigure(self, config: Config) -> None:
        """Only for an edit that leaves the devices, the topics and the kind of clock as they are."""
        self.config, self._store.setup = config, Setup.of(config)
        self._commands.configure(config.assets)
        self._latest.reconfigure(config)
        self._read_clock()
        self.fall_behind()
        with self._containing_bugs():
            if self._durable:
                self._durable.reconfigure(config)

    # Time

    def fall_behind(self) -> None:
        """Inputs may have been waiting, and a pause among them. The next tick brings a fresh command."""
        if self.clock.is_live:
            self.interlock.fall_behind()

    def tick(
        self, faults: Iterable[Condition] = (), until_s: float = math.inf, verdicts: Iterable[Verdict] = ()
    ) -> None:
        """The driver has passed in all that was sent before `until_s`. `faults` are all that it now has."""
        self._faults, self._verdicts = tuple(faults), tuple(verdicts)
        self._read_clock()
        for name, event in self._poller.poll(self._host.wall()):
            self._take_events(name, [event], is_stamped=False)
        with self._containing_bugs():
            if not (durable := self._loaded()):
                return
            self._tell_site()
            for order in self._orders.deferred():
                for error in self._take_events("limit", [order], is_stamped=False):
                    self._reject(order.id, error)
            if self._durable is not durable:
                return
            if tick := self.clock.tick(durable.site, until_s):
                self._step(replace(tick, asks_for_command=self._commands.take_need()))

    @property
    def idle_until_s(self) -> float:
        """Just after a tick: until then, given no input and the same faults, another only passes the time."""
        site = self.site
        if site is None or self.interlock.is_behind or site.schedule.settled_s < math.inf:
            return -math.inf
        if self.decoder.devices.signals or self._manual.standing:  # telemetry and setpoints go by the second
            return -math.inf
        half_hour_end_s = (slot_at(site.schedule.now_s) + 1) * STEP_S
        return min(site.next_tick_s(), half_hour_end_s, self._poller.idle_until_s)

    def announce(self) -> None:
        """Send the retained outputs again."""
        with self._containing_bugs():
            if self._loaded():
                self._tell_site()
                self._step(Announce())
            elif self.status:
                self._publisher.publish(self.status)

    def load(self) -> None:
        """Load the models now, and not when they are first needed."""
        self._read_clock()
        with self._containing_bugs():
            self._loaded()

    @property
    def is_relearning(self) -> bool:
        return self._loader.is_relearning

    def relearn_a_day(self) -> bool:
        """Returns whether the site has got new models. Its next tick plans with them."""
        return self._loader.relearn_a_day()

    # Outputs

    def commit(self) -> Commit:
        """All that has been done since `committed`. It may be asked for again, and grows meanwhile."""
        store, sure_slot = self._store, slot_at(self.clock.kept.sure_s)
        if not self._is_stepping:
            store.commit.facts |= self.decoder.devices.unsaved() | self._poller.unsaved()
            with self._containing_bugs():
                if self._durable:
                    self._orders.flows.note(self._durable.site.history.orders)
                    self._durable.snapshot_if_due(sure_slot)
                self._metering.pass_time(self.now_s, self.status)
                if self._durable:
                    self._metering.record(self._durable.site)
        self._orders.save(sure_slot)
        self._publisher.save()
        self._metering.save()
        if store.commit:
            store.save("clock", self.clock.kept)
        return store.commit

    def passes(self, command: Command | Cap) -> bool:
        """Whether a command that has waited in a driver since its commit may still leave."""
        return self._commands.passes(command)

    def telemetry(self) -> Message | None:
        """Every few seconds, while any device is mapped. A driver sends it at once, apart from any commit."""
        is_wanted = self.clock.is_live and self.decoder.devices.signals
        return self._publisher.telemetry_if_due() if is_wanted else None

    def prepare_to_stop(self) -> None:
        """So that the next commit has all that would otherwise wait for a later one."""
        self._metering.save(is_urgent=True)

    def committed(self) -> None:
        self._store.start_commit()

    def close(self) -> None:
        self._poller.close()

    # From an input to the site

    def _take_events(self, origin: str, events: Iterable[Input], is_stamped: bool) -> list[BadMessageError]:
        """One topic can feed several nodes, so each event is refused by itself."""
        refusals: list[BadMessageError] = []
        with self._containing_bugs(refusals, origin):
            try:
                for event in events:
                    try:
                        self._take_event(event, is_stamped)
                    except BadMessageError as error:
                        refusals.append(self._refuse(origin, error))
            except BadMessageError as error:
                refusals.append(self._refuse(origin, error))
            self._metering.take_samples()
        return refusals

    def _take_undated(self, source: SampleSource) -> None:
        if self.clock.fault and self.now_s:
            live_power = self._undated.live_power(source, self.clock.holdover_s)
            self._take_events(source.origin, live_power, is_stamped=False)

    def _take_event(self, event: Input, is_stamped: bool) -> None:
        assert not isinstance(event, Pause), "the interlock has taken it"
        if isinstance(event, LimitOrder):
            self._orders.forget_deferred(event.id)
        self._rate_limiter.check(event)
        if not (durable := self._loaded_or_failed()):
            self._keep_for_rebuild(event)
            return
        is_stored = not durable.site.ignores(event)
        self._tell_site()
        for each in self.clock.events_for(event, durable.site, is_stamped):
            self._step(each)
        self._metering.took(event)
        self._metrics.took(self.config.site.id, event)
        if is_stored:
            self._rate_limiter.spend(event)

    def _refuse(self, origin: str, error: BadMessageError) -> BadMessageError:
        self._metrics.rejected(error.kind)
        site_id = self.config.site.id
        log.warning("Site %r dropped a message on %.200r (%s): %.300s", site_id, origin, error.kind, error)
        return error

    def _reject(self, order_id: str, error: BadMessageError) -> None:
        """A flood gets no answers, which would only add to it."""
        if error.kind != "flood":
            self._publisher.publish(
                OrderReply(slot_at(self.now_s), LimitOrder(order_id), "rejected", reason=str(error)[:300])
            )

    def _step(self, event: SiteInput) -> None:
        assert self._durable
        self._is_stepping = True
        try:
            outputs = self._durable.handle(event)
        finally:
            self._is_stepping = False
        if not outputs:  # as for each step of nearly every tick
            return
        for output in outputs:
            self._take_output(output)
        if any(isinstance(output, Status | OrderReply | DayAhead) for output in outputs):
            self._metrics.catch_up(self._durable.site)
            self._metering.pass_time(self.now_s, self.status)
        if any(isinstance(output, Condition) for output in outputs):
            self._tell_site()

    # The clock, the interlock and the gate

    def _read_clock(self) -> None:
        before_s = self.now_s
        self.clock.read()
        if self.now_s < before_s:
            log.warning(
                "The clock of %r was fast, and is back at %s", self.config.site.id, iso_time(self.now_s)
            )
            for gate in self.gates:
                gate.go_back_to(self.now_s)
        if self.clock.fault:
            self.fall_behind()
        self.interlock.follow_clock(self.now_s, not self.clock.fault, self.clock.has_leapt)
        self._enforce_holds()

    def _enforce_holds(self) -> None:
        faults = [self.clock.fault] if self.clock.fault else []
        if self.has_failed:
            faults.append(SITE_FAILED)
        self.interlock.follow([*faults, *self._faults], self.now_s)
        self._commands.enforce_holds()
        self._manual.prune(self.now_s, self._ends_manual_setpoint)

    def _ends_manual_setpoint(self, asset: str) -> bool:
        is_commanded = any(each.id == asset and not each.shadow for each in self.config.batteries)
        return not is_commanded or bool(self.interlock.holds_of(asset))

    def _tell_site(self) -> None:
        """Of the holds and the faults, so that its plans and its status follow them."""
        if self._is_stepping or not self._loaded():
            return
        others = (each for each in self._faults if each.effect.holds == "no")
        manual = self._manual.conditions(is_lone=len(self.config.assets) == 1)
        conditions = *others, *manual, *self.interlock.conditions, *self._poller.faults
        self._step(DriverFaults(conditions, self._verdicts))
        self._step(Manual(self._manual.standing))
        holds = self.interlock.holds
        if not self.config.assets:  # a pause then holds nothing
            holds = tuple(each for each in holds if not each.awaits_resume)
        self._step(Holds(holds, not_before_s=self.now_s - SKEW_S))

    # From the site to the commit

    def _take_output(self, output: Output) -> None:
        assert not isinstance(output, SolveRequest), "it has been solved"
        if isinstance(output, HalfHour):
            self._metrics.produced(self.config.site.id, output)
        elif isinstance(output, Condition):
            self.interlock.latch(output, self.now_s)
            self._enforce_holds()
        elif isinstance(output, Command | Cap):
            self._commands.send(output)
        elif isinstance(output, Status) and not all(each.id for each in output.holds):
            return  # the site has asked for a hold, and its next status will have the interlock's
        elif isinstance(output, Alarm | OrderReply) or not self._is_long_past():
            self._publisher.publish(output)

    def _is_long_past(self) -> bool:
        """While a long backlog is read, the site's time is days behind."""
        return self.clock.is_live and 0 < self._store.slot < slot_at(self.now_s) - DAY_STEPS

    # Loading, and bugs

    def _loaded(self) -> DurableSite | None:
        """None while a site that has failed waits to be tried again."""
        if self._loader.is_due:
            self._adopt(self._loader.load(self.config, self._orders.unjudged()).site)
            self._enforce_holds()
        durable = self._durable
        if durable and durable.site.schedule.now_s > self.now_s + SKEW_S and self.clock.is_live:
            self._go_back(durable)
        return durable

    def _loaded_or_failed(self) -> DurableSite | None:
        """A bug in loading is not the fault of the input at hand, which must not be lost."""
        with self._containing_bugs():
            return self._loaded()
        return None

    def _go_back(self, durable: DurableSite) -> None:
        for answer in self._orders.go_back_to(self.now_s):
            self._publisher.publish(answer)
        slot = slot_at(self.now_s)
        durable.go_back_to(slot, self._orders.unjudged(before=slot))
        self._adopt(durable.site)
        self.fall_behind()

    def _adopt(self, site: Site) -> None:
        if published := self._publisher.status_as_of(site.slot):
            site.reporter.continue_from(published)
        self._metrics.catch_up(site)

    @contextmanager
    def _containing_bugs(
        self, refusals: list[BadMessageError] | None = None, origin: str = ""
    ) -> Iterator[None]:
        """The battery stops, and the site goes back to its journal. A message that caused it is dropped.

        If we died of it instead, the broker would send that message to every restart.
        """
        try:
            yield
        except UserError:
            raise  # the storage is at fault
        except Exception as error:
            log.exception("Site %r met a bug in feedercast", self.config.site.id)
            is_message_at_fault = refusals is not None and not isinstance(error, PipelineError)
            if refusals is not None and is_message_at_fault:
                refusal = BadMessageError("internal_error", f"a bug in feedercast: {error!r}")
                refusals.append(self._refuse(origin, refusal))
            self._fail(may_recur=not is_message_at_fault)

    def _fail(self, may_recur: bool) -> None:
        """Time can't be dropped as a message can, but a rebuild may leave the cause behind."""
        self._loader.drop_after_bug(may_recur)
        if may_recur:
            self._force_rebuild()
        self._poller.repeat_prices()
        self.fall_behind()
        self._enforce_holds()
        now = status.status_of(slot_at(self.now_s), self.interlock.holds, self._faults)
        for alarm in status.alarms(self.status, now):
            self._publisher.publish(alarm)
        self._publisher.publish(now)

    def _force_rebuild(self) -> None:
        replace_snapshot(self._store, self.config, {}, slot_at(self.clock.kept.sure_s))

    def _keep_for_rebuild(self, event: SiteInput) -> None:
        """While there is no site. An order waits for one, as it must be answered."""
        if isinstance(event, LimitOrder):
            self._orders.defer(event)
        else:
            keep_for_rebuild(event, self._store, self.config)
