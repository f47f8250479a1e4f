"""The fleet's real driver as a simulated process, between stand-ins for Kafka and for the bridge.

The bridge and Kafka have true clocks and are never killed. A full disk is Kafka's, which then takes no write.
"""

import json
from contextlib import nullcontext

import msgspec

from feedercast.config import load_config
from feedercast.credentials import Credentials
from feedercast.fleet import wire
from feedercast.fleet.bridge.routes import Routes
from feedercast.fleet.import_ import in_parts
from feedercast.fleet.metrics import FleetMetrics
from feedercast.fleet.sites import Sites
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.fleet.worker import TICK_S
from feedercast.gateway.backlog import BacklogProbe
from feedercast.gateway.tidy import read_tidy
from feedercast.messages import supersedes
from feedercast.transports.mqtt import interface as mqtt
from tests.fleet.desk import DictTable
from tests.simulation.broker import Client, Packet
from tests.simulation.case import IN, SITE_ID
from tests.simulation.process import Process

TOPICS = wire.Topics.under("feedercast")


class KafkaDown(BaseException):
    """A real worker's commit fails outside any site's containing of bugs, and so does this."""


class Kafka:
    def __init__(self, timeline, active):
        self.table, self.outputs = {}, []
        self.unread = []  # of the input topic, by the workers' group: records, each with its packet
        self._timeline, self._active = timeline, active
        self._offset = round(1000 * timeline.now_s)  # past any that a shared table has taken

    @property
    def is_up(self):
        return "disk_full" not in self._active

    def produce(self, value, key=SITE_ID.encode(), packet=None, delivery=None):  # noqa: B008
        position = wire.Position(0, self._offset, round(1000 * self._timeline.now_s))
        self.unread.append((wire.Incoming(key, value, position, packet and packet.topic, delivery), packet))
        self._offset += 1


class Bridge:
    def __init__(self, config, timeline, broker, kafka, before_record):
        self._timeline, self._kafka, self._before_record = timeline, kafka, before_record
        self._routes, self._backlog = Routes({SITE_ID: config}), BacklogProbe()
        session = mqtt.Session(config.mqtt, Credentials(), "bridge", self._routes.subscriptions, None)
        self.client = Client(session, broker, timeline, lambda _: timeline.after(0, self.turn))
        self._connections, self._status, self._has_stalled = 0, None, False
        self.client.start()

    def turn(self):
        if not self._kafka.is_up:
            self._has_stalled = True
            return
        if self._has_stalled:
            self._has_stalled = False
            self._backlog.reset()
        for event in self.client.poll(0):
            self._take(event)
        self._backlog.all_acknowledged()
        if self.client.connected:
            self._publish()

    def _take(self, event):
        match event:
            case mqtt.Connected(connection):
                self._connections += 1
                self._backlog.connected(connection)
                self._kafka.outputs[:0] = filter(None, [self._status])
            case mqtt.Pong(connection):
                self._backlog.answered(connection)
            case mqtt.Received(message):
                if event.acknowledge:
                    self._backlog.received()
                is_live = self._backlog.is_drained and not message.retained
                delivery = wire.Delivery(str(self._connections), is_live, message.retained)
                if self._routes.sites_of(message.topic):
                    self._before_record()
                    packet = Packet(message.topic, message.payload)
                    self._kafka.produce(message.payload, packet=packet, delivery=delivery)
                if event.acknowledge:
                    event.acknowledge()

    def _publish(self):
        """Of the commands and statuses that have waited, only those that still count."""
        values, self._kafka.outputs = self._kafka.outputs, []
        messages = [(value, self._routes.to_message(SITE_ID, value)) for value in values]
        commands = [each for _, each in messages if each.expires_s]
        for index, message in enumerate(commands, 1):
            is_superseded = any(supersedes(later, message) for later in commands[index:])
            if message.expires_s > self._timeline.now_s and not is_superseded:
                self.client.send_now(message)
        newest_status = None
        for value, message in messages:
            if message.topic.endswith("/status"):
                self._status, newest_status = value, message
            elif not message.expires_s:
                self.client.send_now(message)
        if newest_status:
            self.client.send_now(newest_status)


class Worker(Process):
    def __init__(self, *args):
        super().__init__(*args)
        self.config, self._sites, self._ticked_s = load_config(self._config_path), None, None
        self.kafka = Kafka(self._timeline, self._active)
        self._bridge = Bridge(self.config, self._timeline, self._broker, self.kafka, self._note_record)
        self._heard = set()

    @property
    def is_linked(self):
        return self.is_running and self._bridge.client.connected and self.kafka.is_up

    def holds(self, packet):
        return any(each and each.payload == packet.payload for _, each in self.kafka.unread)

    def untaken_payloads(self):
        return [*self._broker.queued_payloads(), *(record.value for record, _ in self.kafka.unread)]

    def stored(self):
        return nullcontext(TableStorage(SITE_ID, WriteBuffer(self.kafka.table.get)))

    def lose_models(self):
        buffer = WriteBuffer(self.kafka.table.get)
        buffer.put(f"{SITE_ID}/snapshot/parts", {})
        self.kafka.table.update(buffer.take_writes())

    def wake(self, is_routine=False):
        super().wake(is_routine)
        self._timeline.after(0, self._bridge.turn)

    # What an operator does without the broker: each is a record of its own.

    def pause(self, reason):
        payload = json.dumps({"paused": True, "reason": reason}).encode()
        return self._produce(wire.wrap("pause", payload), Packet(f"{IN}pause", payload))

    def resume(self):
        return self._produce(wire.wrap("pause", b'{"paused": false}'))

    def import_file(self, path, replacing):
        with read_tidy(path) as table:
            parts = list(in_parts(list(table.half_hours()), replacing))
        return [self._produce(msgspec.json.encode(part)) for part in parts][-1]

    def _produce(self, value, packet=None):
        if not self.kafka.is_up:
            return None
        self._note_record()
        self.kafka.produce(value)
        self.kafka.unread[-1] = self.kafka.unread[-1][0], packet
        return "sent"

    def _note_record(self):
        """The tick that a real worker would have sent last comes before it."""
        self._send_tick()
        super().wake()

    def _send_tick(self):
        tick_s = self._timeline.wall_s() // TICK_S * TICK_S
        if self.is_running and tick_s != self._ticked_s:
            self._ticked_s = tick_s
            self.kafka.produce(wire.tick(TOPICS, 0, tick_s).value, wire.TICK_KEY)

    def _open(self):
        clocks = self._timeline.wall_s, self._timeline.monotonic_s
        self._sites = Sites(TOPICS, 1, DictTable(self.kafka.table), self._solve, FleetMetrics(), *clocks)
        self._heard, self._owes_reload = set(), True
        self._ticked_s = self._timeline.wall_s() // TICK_S * TICK_S  # its first tick is the next

    def _serve(self):
        if self._is_stopping:
            raise SystemExit(0)
        if self._owes_reload:
            self._owes_reload, self.config = False, load_config(self._config_path)
            self._sites.configure({SITE_ID: self.config})
        if not self.kafka.is_up:
            return
        self._send_tick()
        try:
            while self.kafka.unread:
                self._take_next()
            if self._sites.is_relearning():
                next(self._sites.relearning_jobs())()
                self._commit()
        except KafkaDown:
            self._sites.forget_all()
            self._heard = set()

    def _take_next(self):
        self._while_solving()
        message, packet = self.kafka.unread[0]
        for job in self._sites.jobs(message, 0):
            job() if job else self._commit()
        self._commit()
        if packet:
            self.on_stored(packet)
        self.kafka.unread.pop(0)

    def _is_busy(self):
        return self.kafka.is_up and self._sites.is_relearning()

    def _while_solving(self):
        """It hears the records that it has fetched."""
        unheard = [each for each in self.kafka.unread if each[0].position not in self._heard]
        self._heard = {message.position for message, _ in self.kafka.unread}
        for message, packet in unheard:
            if packet:
                self.on_arrival(packet)
            if message.key != wire.TICK_KEY:
                self._sites.hear(message, 0)
        self._commit()

    def _commit(self):
        _, by_partition = self._sites.take_work()
        for outputs, writes in by_partition.values():
            self._io()
            if not self.kafka.is_up:
                raise KafkaDown
            self.kafka.table.update(writes)
            self.kafka.outputs += [each.value for each in outputs]
            self._bridge.turn()
            self._io()
