"""The gateway's driver: it passes messages to the runner, stores its commits, then acknowledges and sends.

Nothing in it waits for long. Messages and relearning are taken in slices, and a store that can't be written
is tried again each second, while the runner goes on from memory.
"""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.devices.protocols import SampleFeed
from feedercast.errors import UserError
from feedercast.events import ManualSetpoint, Pause
from feedercast.gateway.active_command import ActiveCommand
from feedercast.gateway.command_line import CommandLine
from feedercast.gateway.health import GatewayMetrics, Health
from feedercast.gateway.inputs import WINDOW, Inputs, MakeClient
from feedercast.gateway.scada import MasterCommands
from feedercast.gateway.session import outputs_prefix
from feedercast.gateway.session_watch import SessionWatch
from feedercast.gateway.storage.database import DamagedStoreError, StoreError
from feedercast.gateway.storage.outbox import Outbox
from feedercast.gateway.storage.requests import Restored
from feedercast.gateway.storage.store import Store
from feedercast.runtime.decoder import inputs_prefix
from feedercast.runtime.host import Host
from feedercast.runtime.interlock import COMMAND_LINE
from feedercast.runtime.runner import SiteRunner
from feedercast.services.poller import Poller
from feedercast.site import Solve
from feedercast.transports.mqtt.interface import Connected, Delivered, Received, Session
from feedercast.transports.mqtt.requests import ReadRequests

log = logging.getLogger(__name__)

TURN_S = 0.2  # the longest wait for a message
SLICE_S = 0.1  # of taking messages, before the agent listens again
GROUP_S = 1.0  # how long an input may wait for others to share its commit
GROUP_SIZE = WINDOW - 4
MAX_UNSENT = 200  # unsent outputs, beyond which a simulation's inputs are held back
MAX_WAITING = 200_000  # as many as the broker's queue
MAX_LIVE_WAITING = 1000  # beyond these, a flood waits at the broker
BACKLOG_WAIT_S = 4.0  # at most, before the clock closes what the broker may be holding
MODEL_WAIT_S = 3.0  # at most, on top of that, for a model of the battery's node

RESTORED = Condition("store_restored", "The store is a backup, so it lacks any later pause or order.")
UNHEARD = Condition("pauses_unheard", "A pause might not reach the agent.")


class Agent:
    def __init__(
        self,
        config: Config,
        store: Store,
        session: Session,
        make_client: MakeClient,
        solve: Solve,
        poller: Poller | None = None,
    ) -> None:
        self.client = make_client(session)
        self.metrics = GatewayMetrics(config)
        self.health = Health(self.metrics.latest, self.client)
        self.command = ActiveCommand(config, lambda: self.health.stuck_s() > 0)  # for the inverter loop
        self.faults: dict[str, Condition] = {}  # by name; it may be a dictionary that outlasts the agent
        self.devices: SampleFeed | None = None  # those that are polled
        self.master_commands = MasterCommands()
        self.health.setpoints_kw = self.command.setpoints_kw
        self.health.restore(store.fact)
        host = Host(solve, self.metrics, time.time, time.monotonic, self._working, self.command.follow)
        self.runner = SiteRunner(config, store, host, poller)
        self._store, self._is_live = store, self.runner.clock.is_live
        self._inputs, self._outbox = Inputs(session, make_client), Outbox(store.outbox(), self._is_live)
        self._read_requests, self._session = ReadRequests(config, self.client), SessionWatch(store.fact)
        self._command_line = CommandLine(store, Path(config.site.state_dir))
        self._listened_s = 0.0  # by the wall clock
        self._commit_due_s = self._backlog_until_s = 0.0  # by the monotonic clock
        self._owes_announcement = True
        self._has_backlog = False  # since it connected, it has not read all that the broker holds
        self._has_started = self._stopping = False

    def start(self) -> None:
        """Take the holds that were asked for meanwhile, load the models, and begin to connect."""
        self._answer_requests()
        self.runner.load()
        if site := self.runner.site:
            self.command.found_before.update({each.id: site.driver_faults for each in site.config.batteries})
        self._has_started = True
        self.commit()
        self.client.start()
        self.health.systemd.ready()
        self._await_backlog()

    def run(self, between_turns: Callable[[], None] = lambda: None) -> None:
        """After `start`, until `stop`."""
        while not self._stopping:
            self.turn()
            between_turns()
        self.runner.prepare_to_stop()
        if not self.commit():
            raise StoreError(f"{self.health.store_fault}; the broker keeps what could not be stored")

    def turn(self) -> None:
        """Wait briefly for messages, pass them on, commit if that is due, and send what is committed."""
        self._listen(0 if self.has_work else TURN_S)
        self._answer_requests()
        self._obey_masters(with_orders=True)
        self._commit_and_send()  # any stop, ahead of all that waits
        self._take_inputs()
        if self._keeps_time():
            self._tick()
            if self._owes_announcement:
                self._owes_announcement = False
                self.runner.announce()
        if self.is_busy and self.runner.relearn_a_day():
            self._owes_announcement |= not self.runner.is_relearning
        self._commit_and_send()
        self._inputs.probe()
        self._alive()

    @property
    def has_work(self) -> bool:
        return self.is_busy or (bool(self._inputs.waiting) and not self._is_outbox_full())

    @property
    def is_busy(self) -> bool:
        """Whether it has days to relearn now. Only the battery's first model may delay a command."""
        is_command_due = bool(self._backlog_until_s) and not self._lacks_model()
        return self.runner.is_relearning and not is_command_due

    def while_solving(self) -> None:
        """For a solver to call while it works, so that a hung one can't hold up a pause."""
        self._listen(0)
        self._answer_requests(with_imports=False)
        self._obey_masters(with_orders=False)
        self._commit_and_send()

    def reconfigure(self, config: Config) -> None:
        """Only for an edit that leaves the broker, the devices and the kind of clock as they are."""
        self.runner.reconfigure(config)
        self._owes_announcement = True
        self.commit()

    def stop(self) -> None:
        """Safe to call from a signal handler or another thread."""
        self._stopping = True

    def close(self) -> None:
        self._inputs.close()
        self.client.close()

    # Messages

    def _listen(self, timeout_s: float) -> None:
        self._read_requests.send_due()
        inputs = self._inputs
        if self._is_live and len(inputs.waiting) > MAX_LIVE_WAITING:
            return
        for event in self.client.poll(timeout_s):
            if isinstance(event, Delivered):
                self._take_answer(event)
                continue
            inputs.waiting.append(event)
            if isinstance(event, Received):
                self.runner.hear(event.message)
            elif isinstance(event, Connected):
                # The last will has replaced the status, and the broker may have lost what it retained.
                self._owes_announcement = True
                self._outbox.connected(event.connection, event.max_in_flight)
                self._session.connected(event, time.monotonic())
                self._await_backlog()
        for message in inputs.poll_copies():
            self.runner.hear(message)
        self._listened_s = time.time()

    def _take_answer(self, answer: Delivered) -> None:
        if answer.is_worth_retrying:
            message = self._outbox.retry_later(answer.connection, answer.mid, time.monotonic())
        else:
            message = self._outbox.delivered(answer.connection, answer.mid)
        if message:
            self.health.answered(message, answer.refusal)

    def _take_inputs(self) -> None:
        samples = self.devices.take() if self.devices else []
        if (samples or self._inputs.waiting) and self._keeps_time():
            self._tick()  # so that the site knows when they came
        for source in samples:
            self.runner.take_samples(source)
        until_s = time.monotonic() + SLICE_S
        while not self._is_outbox_full() and (found := self._inputs.next_message()):
            message, origin, received = found
            self.runner.take(message, origin)
            self._inputs.taken(received)
            if time.monotonic() > until_s:
                return

    def _is_outbox_full(self) -> bool:
        """A simulation can outrun the outbox. Late acknowledgements would not slow Mosquitto 2.0.11."""
        return (
            not self._is_live and len(self._outbox) > MAX_UNSENT and len(self._inputs.waiting) <= MAX_WAITING
        )

    # Time

    def _await_backlog(self) -> None:
        """A pause may be waiting at the broker, so the next command is made only after that has been read."""
        self.runner.fall_behind()
        self._inputs.backlog.reset()
        self._has_backlog = self._is_live
        if self._is_live and not self._backlog_until_s:
            self._backlog_until_s = time.monotonic() + BACKLOG_WAIT_S

    def _keeps_time(self) -> bool:
        """After a start, what the broker holds is read first, and the battery's node gets a model."""
        if self._backlog_until_s:
            is_alone = self.client.has_failed and not self.client.connected
            lacks_model = self._lacks_model()
            is_ready = (self._inputs.backlog.is_read or is_alone) and not lacks_model
            until_s = self._backlog_until_s + (MODEL_WAIT_S if lacks_model else 0)
            if is_ready or time.monotonic() >= until_s:
                self._backlog_until_s = 0.0
        return not self._backlog_until_s

    def _lacks_model(self) -> bool:
        site, path = self.runner.site, self.runner.config.dispatched_ids()
        return site is not None and bool(path & site.history.lacking_models())

    def _tick(self) -> None:
        """Time goes no further than the messages that have been taken."""
        until_s = self._inputs.first_arrival_s() or self._listened_s
        self.runner.tick(self._conditions(), until_s, self.command.verdicts)

    def _conditions(self) -> list[Condition]:
        """Those that only the gateway can know of."""
        found = [*self.health.alarms(), *self._session.conditions(time.monotonic()), *self.faults.values()]
        found += [*self.command.faults, *(self.devices.conditions() if self.devices else ())]
        is_refused = self.client.is_refused(f"{inputs_prefix(self.runner.config.site.id)}#")
        self._has_backlog &= not self._inputs.backlog.is_read
        is_reading = self._has_backlog and (self.client.connected or bool(self._inputs.waiting))
        if self.runner.config.assets and (is_refused or is_reading or self._inputs.may_miss_pauses):
            found.append(UNHEARD)
        return found

    # Requests of the command line

    def _answer_requests(self, with_imports: bool = True) -> None:
        for request in self._command_line.requests():
            match request:
                case Pause():
                    self._inputs.note_other_input()
                    self.runner.take_pause(request, COMMAND_LINE)
                case ManualSetpoint():
                    self.runner.take_manual(request)
                case Restored() if self.runner.config.assets:
                    self.runner.latch(RESTORED)
        if with_imports and (imports := self._command_line.imports):
            self.commit()  # or a half-hour that has just closed would hide its import
            everyone = [node.id for node in self.runner.config.nodes]
            nodes = {node for each in imports.values() for node in each.nodes or everyone}
            self.runner.learn_import(nodes, max(each.until for each in imports.values()))
            self._command_line.answered.update(imports)
            self._owes_announcement = True

    # Commands of a control room

    def _obey_masters(self, with_orders: bool) -> None:
        if self.master_commands.pass_to(self.runner, with_orders):
            self._inputs.note_other_input()
            self.commit()
            self.master_commands.answer()

    # The store

    def _commit_and_send(self) -> None:
        has_messages = bool(self.runner.commit().messages)
        if has_messages or self._commit_is_due():
            self.commit()
        self._outbox.send(self.runner.now_s, time.monotonic(), self.runner.passes)
        if message := self.runner.telemetry():
            topic = outputs_prefix(self.runner.config.site.id) + message.topic
            self.client.send_now(message._replace(topic=topic), qos=0)

    def _commit_is_due(self) -> bool:
        if time.monotonic() >= self._commit_due_s:
            return True
        if self.health.store_fault:
            return False
        inputs = self._inputs
        is_awaited = inputs.unacknowledged and not (inputs.backlog.is_drained and self.runner.commit())
        return bool(is_awaited or self._command_line.answered) or inputs.unacknowledged >= GROUP_SIZE

    def commit(self) -> bool:
        """Returns whether it worked. If not, it is kept, and its messages are sent all the same."""
        commit, prefix = self.runner.commit(), outputs_prefix(self.runner.config.site.id)
        commit.facts |= self.health.unsaved() | self._session.unsaved()
        for message in commit.messages:
            self._outbox.add(message._replace(topic=prefix + message.topic))
        commit.messages.clear()
        try:
            if commit or self._outbox.unsaved or self._command_line.answered:
                self._store.apply(commit, self._outbox.unsaved, self._command_line.answered)
                self._store_works()
        except DamagedStoreError:
            raise
        except StoreError as error:
            self._store_fails(error)
            return False
        finally:
            self._commit_due_s = time.monotonic() + GROUP_S
        self.runner.committed()
        self._outbox.unsaved, self.master_commands.has_unsaved_order = {}, False
        self._command_line.answered.clear()
        self._inputs.stored()
        return True

    def _store_works(self) -> None:
        if self.health.store_fault:
            log.info("The store can be written again")
        self.health.store_fault = None
        self._command_line.hold_next_start(False)

    def _store_fails(self, error: UserError) -> None:
        if self.health.store_fault is None:
            log.error("%s. The agent goes on from memory, and messages wait at the broker", error)
        self.health.store_fault = str(error)
        self._inputs.store_failed(needs_copies=self._is_live)
        self._command_line.hold_next_start(
            self.runner.interlock.has_unsaved_latch or self.master_commands.has_unsaved_order
        )

    def _working(self) -> None:
        """A start may take minutes under the readings' clock. It has written nothing, so it can be left."""
        if self._stopping and not self._has_started:
            raise SystemExit(0)
        self._alive()

    def _alive(self) -> None:
        self.health.has_site_failed = self.runner.has_failed
        self.health.beat()
        self.metrics.running(self.client.connected, len(self._outbox), self.health.store_fault is None)
