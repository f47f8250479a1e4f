"""The bridge between real brokers, with the test standing in for the workers."""

import asyncio
import json
import os
import shutil
import signal
import time
from contextlib import ExitStack

import pytest
from aiokafka import TopicPartition

from feedercast.events import Tick
from feedercast.fleet import wire
from feedercast.fleet.bridge.inputs import STALL_S
from feedercast.fleet.bridge.marks import ASK_S
from feedercast.fleet.bridge.routes import ALL_INPUTS, Routes
from feedercast.fleet.bridge.statuses import FRESH_S
from feedercast.fleet.bridge.wills import Wills
from feedercast.messages import render
from feedercast.outputs import Command
from feedercast.site import Site, handle_and_solve
from feedercast.slots import STEP_S, slot_at
from feedercast.transports.mqtt.connection import SELECT_FILES
from tests.broker import HOST, Broker, Client, free_port, wait_for
from tests.fleet.cases import solver
from tests.fleet.rig import FleetRig, write_fleet
from tests.fleet.test_commands import OAK, SITES, bridge
from tests.gateway.rig import Rig
from tests.gateway.test_mqtt import client_for, started
from tests.gateway.test_security import certify
from tests.site.support import BATTERY, START, config, history

UNTIMED = '{site.id = "ash", meters = [{node = "a", topic = "oak/kw", unit = "W", interval_seconds = 5}]}'
FEED = '{site.id = "yew", feeds = [{quantity = "temperature_c", topic = "air", value = "c", time = "t"}]}'
ALL_SITES = SITES.replace("sites = [", f"sites = [{OAK}, {UNTIMED}, {FEED}, ")


@pytest.fixture
def routes(tmp_path):
    return Routes(write_fleet(tmp_path, f"{HOST}:9092", ALL_SITES).fleet.sites)


def test_one_filter_serves_all_sites_and_each_mapped_topic_has_the_lowest_qos_asked(routes):
    assert routes.subscriptions == {ALL_INPUTS: 1, "oak/kw": 0, "air": 1}


@pytest.mark.parametrize(
    ("topic", "sites"),
    [
        ("oak/kw", ["oak", "ash"]),
        ("air", ["yew"]),
        ("feedercast/elm/in/load/a", ["elm"]),
        ("feedercast/unknown/in/pause", ["unknown"]),
        ("feedercast/unknown/in/load/a", []),
        ("feedercast//in/pause", []),
    ],
)
def test_which_sites_hear_a_topic(routes, topic, sites):
    assert routes.sites_of(topic) == sites


@pytest.mark.parametrize("is_known", [True, False])
def test_the_bridge_retains_what_a_gateway_does_and_gives_a_command_its_expiry(is_known):
    site = config(clock="wall", battery=BATTERY)
    core, routes = Site(site), Routes({"elm": site} if is_known else {})
    core.history.learn(history(until=START + 100))
    outputs = handle_and_solve(core, Tick((START + 100) * STEP_S + 100), solver().solve)
    for message in (messages := [render("elm", each) for each in outputs]):
        value = wire.wrap(message.topic, message.payload)
        assert routes.to_message("elm", value) == message._replace(
            id="", topic=f"feedercast/elm/out/{message.topic}"
        )
        assert routes.to_message("#", value) is None
    assert {"day_ahead", "intraday", "dispatch", "status"} <= {each.topic.split("/")[0] for each in messages}


def test_wills_leave_the_low_file_numbers_to_the_connection_that_needs_them(tmp_path, routes):
    async def file_numbers(client):
        wills = Wills()
        keeping = asyncio.create_task(wills.keep(client, routes.wills))
        while len(wills.held) < len(routes.wills):
            await asyncio.wait([keeping], timeout=0.02)
        return [each.socket().fileno() for each in wills.held.values()]

    with Broker(tmp_path) as broker, started(client_for(Rig(tmp_path, broker.port))) as client:
        assert min(asyncio.run(file_numbers(client))) >= SELECT_FILES


class Bridged(ExitStack):
    """Two sites and both brokers. The client watches from a listener that is open to anyone."""

    def __init__(self, folder, kafka, listener="allow_anonymous true", login=""):
        super().__init__()
        self.port = free_port()
        settings = f"allow_anonymous true\nlistener {self.port} {HOST}\n{listener}"
        self.mqtt = Broker(folder, settings)
        file = self.mqtt.folder / "mosquitto.conf"
        file.write_text(f"per_listener_settings true\n{file.read_text()}")
        self.enter_context(self.mqtt)
        self.client = self.enter_context(Client(self.mqtt.port, "feedercast/+/out/#"))
        sites = f"{SITES}[mqtt]\nport = {self.port}\n{login}"
        self.rig = self.enter_context(FleetRig(folder, kafka, sites, partitions=1))

    def start(self):
        before = self.mqtt.log().count("-will-elm")
        process = self.enter_context(bridge(self.rig.path))
        wait_for(lambda: self.mqtt.log().count("-will-elm") > before, "the bridge")
        return process

    def restart_mqtt(self, old, new):
        self.mqtt.stop()
        file = self.mqtt.folder / "mosquitto.conf"
        file.write_text(file.read_text().replace(old, new))
        self.mqtt.start()

    def send_status(self, site_id, age_s=0):
        value = wire.wrap("status", b'{"online": true, "reason": "All is well."}')
        producer, sent_ms = self.rig.client._producer, round(1000 * (time.time() - age_s))
        self.rig.client.run(
            producer.send_and_wait(self.rig.topics.outputs, value, site_id.encode(), 0, sent_ms)
        )

    def send_command(self, battery_kw):
        slot = slot_at(time.time())
        mode = "normal" if battery_kw else "safe"
        message = render("elm", Command(slot, (slot + 2) * STEP_S, battery_kw, None, None, mode, ""))
        self.rig.client.send(self.rig.topics.outputs, [(b"elm", wire.wrap(message.topic, message.payload))])

    def commit_as_the_workers(self, offset):
        async def commit():
            async with self.rig.cluster.consumer(group_id=self.rig.cluster.settings.prefix) as consumer:
                consumer.assign([partition := TopicPartition(self.rig.topics.inputs, 0)])
                await consumer.commit({partition: offset})

        self.rig.client.run(commit())

    def keep_up_as_the_workers(self):
        self.commit_as_the_workers(len(self.rig.client.records(self.rig.topics.inputs)))

    def await_commands(self, *powers_kw):
        def have_come():
            self.keep_up_as_the_workers()
            return self.commands_kw() == list(powers_kw)

        wait_for(have_come, f"the commands {powers_kw}")

    def commands_kw(self):
        return [each["battery_kw"] for each in self.client.payloads("elm/out/dispatch")]

    def await_status(self, said, sites=("elm", "..")):
        def is_said(site_id):
            statuses = self.client.payloads(f"{site_id}/out/status")
            return statuses and said in statuses[-1]["reason"] and statuses[-1]["online"] == ("well" in said)

        wait_for(lambda: all(map(is_said, sites)), said, timeout_s=30)

    def delivery_of(self, payload):
        def found():
            records = self.rig.client.records(self.rig.topics.inputs)
            return [dict(each.headers) for each in records if each.value == payload]

        return json.loads(wait_for(found)[0]["feedercast-delivery"])

    def await_live(self):
        def is_live():
            self.client.publish("feedercast/elm/in/probe", payload := str(time.time()).encode())
            return (delivery := self.delivery_of(payload))["is_live"] and delivery

        return wait_for(lambda: time.sleep(0.1) or is_live())


def test_each_status_goes_offline_with_the_bridge_and_comes_back_with_it(tmp_path, kafka):
    with Bridged(tmp_path, kafka) as both:
        process = both.start()
        for site_id in ("elm", ".."):
            both.send_status(site_id)
        for how in (signal.SIGKILL, signal.SIGTERM):
            both.await_status("All is well")
            time.sleep(0.3)  # for its offsets to be committed, so that the statuses must be looked up
            process.send_signal(how)
            both.await_status("is offline")
            with Client(both.mqtt.port, "feedercast/elm/out/status", how.name) as late:
                assert not wait_for(lambda: late.payloads("status"))[0]["online"]
            process = both.start()
        both.await_status("All is well")

        both.send_status("elm", age_s=FRESH_S - 1)
        both.await_status("No worker has sent", ["elm"])
        both.rig.path.write_text(both.rig.path.read_text().replace(', {site.id = ".."}', ""))
        both.await_status("is offline", [".."])


def test_a_message_that_may_have_waited_is_not_called_live(tmp_path, kafka):
    pause = "feedercast/unknown/in/pause"
    with Bridged(tmp_path, kafka) as both:
        both.client.publish(pause, resume := b'{"paused": false}', retain=True)
        process = both.start()
        first = both.await_live()
        assert both.delivery_of(resume) == first | {"is_live": False, "is_retained": True}

        os.kill(process.pid, signal.SIGSTOP)
        both.client.publish(pause, b"while frozen")
        time.sleep(STALL_S + 0.2)
        os.kill(process.pid, signal.SIGCONT)
        assert both.delivery_of(b"while frozen") == first | {"is_live": False}
        assert both.await_live() == first

        process.kill()
        for number in range(300):  # more than the broker sends at once
            both.client.publish(pause, f"while away {number}", wait=number == 299)
        both.start()
        last = both.delivery_of(b"while away 299")
        assert not last["is_live"]
        assert first["stream"] != last["stream"] == both.await_live()["stream"]


def test_while_a_pause_could_be_lost_the_bridge_says_so_and_passes_on_only_stops(tmp_path, kafka):
    with Bridged(tmp_path, kafka, "allow_anonymous true\nmax_qos 0") as both:
        both.start()
        both.send_status("elm")
        both.await_status(f"{ALL_INPUTS} only at QoS 0")
        both.send_command(40)
        time.sleep(0.5)
        both.send_command(0)
        assert wait_for(both.commands_kw) == [0]
        both.send_command(-40)
        both.restart_mqtt("max_qos 0", "")
        both.await_status("All is well", ["elm"])
        both.await_commands(0, -40)

        def told():
            records = both.rig.client.records(both.rig.topics.inputs)
            return [wire.parse_bridge_state(each.value) for each in records if each.key == wire.BRIDGE_KEY]

        wait_for(lambda: told()[:1] + told()[-1:] == [True, False], "the workers to be told")


@pytest.mark.parametrize("is_stopped", [True, False], ids=["of the site", "of another asset"])
def test_a_command_waits_until_the_worker_has_taken_a_pause_that_had_waited(tmp_path, kafka, is_stopped):
    with Bridged(tmp_path, kafka) as both:
        process = both.start()
        both.await_live()
        process.kill()
        both.send_command(40)
        both.send_status("elm")
        for _ in range(300):  # more than the broker sends at once
            both.client.publish("feedercast/elm/in/probe", b"", wait=False)
        both.client.publish("feedercast/elm/in/pause", pause := b'{"paused": true}')
        process = both.start()
        both.delivery_of(pause)
        both.await_live()
        process.kill()  # so that the next bridge has never seen the pause
        both.start()
        both.await_live()
        both.await_status("All is well", ["elm"])
        [offset] = [e.offset for e in both.rig.client.records(both.rig.topics.inputs) if e.value == pause]
        both.commit_as_the_workers(offset)
        time.sleep(1.5 * ASK_S)
        assert both.commands_kw() == []

        if is_stopped:
            both.send_command(0)
        both.await_commands(0 if is_stopped else 40)
        both.send_command(-40)
        wait_for(lambda: both.commands_kw()[1:] == [-40], "the next command")


def test_sighup_makes_the_bridge_take_a_renewed_certificate(tmp_path, kafka):
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify(tmp_path, "ca", "-addext", "keyUsage=critical,keyCertSign")
    certify(tmp_path, "broker", *signed, "-addext", f"subjectAltName=IP:{HOST}")
    for name in ("own", "renewed"):
        certify(tmp_path, name, *signed)
    listener = f"cafile {tmp_path}/ca.crt\ncertfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key\n"
    listener += "require_certificate true\nuse_identity_as_username true"
    login = 'tls = true\nca_file = "ca.crt"\ncert_file = "own.crt"\nkey_file = "own.key"'
    with Bridged(tmp_path, kafka, listener, login) as both:
        process = both.start()
        both.send_status("elm")
        both.await_status("All is well", ["elm"])
        for suffix in ("crt", "key"):
            shutil.copy(tmp_path / f"renewed.{suffix}", tmp_path / f"own.{suffix}")
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: "u'renewed'" in both.mqtt.log(), "a login with the new certificate")
        both.send_command(40)
        both.await_commands(40)
        assert all(each["online"] for each in both.client.payloads("status"))
