"""Brokers whose limits are tighter than Mosquitto's defaults."""

import json
import time

import pytest

from feedercast.credentials import Credentials
from feedercast.gateway.storage.outbox import RETRY_S, Outbox
from feedercast.messages import Message
from feedercast.transports.mqtt import client as mqtt
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.connection import KEEPALIVE_S
from feedercast.transports.mqtt.interface import Connected, Delivered, Received, Session
from tests.broker import Broker, Client, wait_for
from tests.gateway.rig import BATTERY, START, Rig
from tests.gateway.strict_broker import NOT_AUTHORIZED, StrictBroker
from tests.gateway.test_limits import NOW_S, Recorder
from tests.gateway.test_mqtt import client_for, next_event, started

NODES = tuple("abcdefghij")
METERS = "".join(
    f'[[meters]]\nnode = "{node}"\ntopic = "{node}"\nunit = "kW"\ninterval_seconds = 5\n' for node in NODES
)


def test_the_agent_keeps_to_a_brokers_limits_and_reports_a_lost_session_through_a_passing_refusal(tmp_path):
    refusals = iter([True])

    def alarms():
        return {(each := json.loads(body))["name"]: each for topic, body in broker.taken if "alarm" in topic}

    with (
        StrictBroker(lambda topic: "alarm" in topic and next(refusals, False)) as broker,
        Rig(tmp_path, broker.port, clock="wall", nodes=NODES, tables=METERS) as rig,
    ):
        rig.import_history(range(START, START + 49))
        rig.set_clock(START + 49, 100)
        rig.start().wait_for(lambda: sum("day_ahead" in topic for topic, _ in broker.taken) >= len(NODES))
        assert rig.stop() == 0
        assert "session_lost" not in rig.log()
        rig.start(wait=False).wait_for(lambda: "session_lost" in alarms())
    assert "for only 2 h" in alarms()["session_lost"]["reason"]
    assert "Quota exceeded" in rig.log()
    assert set(NODES) < set(broker.subscribed)
    assert broker.breaches == []


def test_messages_that_pass_the_outbox_keep_to_the_limit_in_flight_too(tmp_path):
    with StrictBroker() as broker, started(client_for(Rig(tmp_path, broker.port))) as ours:
        next_event(ours, Connected)
        for _ in range(7):
            ours.send_now(Message("stop", b"", "stop", retained=False))
        wait_for(lambda: len(broker.taken) == 7 or broker.breaches)
    assert broker.breaches == []


def test_a_refused_alarm_is_sent_again_with_those_after_it_and_holds_up_no_other_topic():
    box, sent = Outbox({}, live=True), Recorder()
    box.connected(sent)
    for topic, name in [("alarm", "raised"), ("alarm", "cleared")]:
        box.add(Message(topic, b"", name, retained=False))
    box.send(NOW_S, NOW_S, lambda _: True)
    box.retry_later(sent, 1, NOW_S)
    box.delivered(sent, 2)
    box.add(Message("status", b"", "status", retained=True))
    for now_s in (NOW_S, NOW_S + RETRY_S):
        box.send(now_s, now_s, lambda _: True)
    assert [name for name, _ in sent] == ["raised", "cleared", "status", "raised", "cleared"]
    for mid in (3, 4, 5):
        box.delivered(sent, mid)
    assert len(box) == 0


def test_a_broker_that_retains_nothing_and_takes_only_small_packets_keeps_the_link(tmp_path):
    settings = "allow_anonymous true\nretain_available false\nmax_packet_size 1000"
    will, large = Message("will", b"0", "", retained=True), Message("large", bytes(1000), "", retained=True)
    with Broker(tmp_path, settings) as broker, Client(broker.port) as client:
        session = Session(Rig(tmp_path, broker.port).config.mqtt, Credentials(), "agent", {}, will)
        with started(ReconnectingClient(session)) as ours:
            connection = next_event(ours, Connected).connection
            connection.send(large)
            assert next_event(ours, Delivered).refusal == "Packet too large"
            connection.send(Message("small", b"1", "", retained=True))
            assert next_event(ours, Delivered).refusal is None
        wait_for(lambda: [each.topic for each in client.messages] == ["small", "will"])


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (NOT_AUTHORIZED, "refused the subscription to in/# (Not authorized)"),
        (0, "granted the subscription to in/# only at QoS 0"),
        (None, "has not answered the subscription to"),
    ],
)
def test_a_subscription_is_a_fault_until_it_is_granted(tmp_path, monkeypatch, answer, said):
    monkeypatch.setattr(mqtt, "RESUBSCRIBE_S", 0.05)
    monkeypatch.setattr("feedercast.transports.mqtt.connection.ANSWER_S", 0.5)
    with StrictBroker() as broker:
        broker.grants["in/#"] = answer
        with started(client_for(Rig(tmp_path, broker.port), ["meter", "in/#"])) as ours:
            wait_for(lambda: said in (ours.subscription_fault or ""))
            wait_for(lambda: broker.subscribed.count("in/#") > 2, "it to ask again")
            assert ours.connected
            assert not ours.is_subscribed
            broker.grants.clear()
            wait_for(lambda: ours.is_subscribed)
            assert ours.subscription_fault is None
    assert not ours.is_subscribed


def test_a_broker_with_only_qos_0_is_a_fault_but_still_gets_a_stop(tmp_path):
    will = Message("will", b"0", "", retained=True)
    with Broker(tmp_path, "allow_anonymous true\nmax_qos 0") as broker, Client(broker.port) as client:
        settings = Rig(tmp_path, broker.port).config.mqtt
        with started(
            ReconnectingClient(Session(settings, Credentials(), "agent", {"in/#": 1}, will))
        ) as ours:
            next_event(ours, Connected).connection.send(Message("stop", b"", "", retained=False))
            wait_for(lambda: [each.topic for each in client.messages] == ["stop"])
            wait_for(lambda: "QoS 0" in (ours.subscription_fault or ""))
            assert not ours.has_failed


def test_asking_again_does_not_bring_a_retained_message_again(tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "RESUBSCRIBE_S", 0.02)
    with Broker(tmp_path, "allow_anonymous true\nmax_qos 0") as broker, Client(broker.port) as client:
        client.publish("in/pause", "{}", retain=True, qos=0)
        with started(client_for(Rig(tmp_path, broker.port), ["in/#"])) as ours:
            assert next_event(ours, Received).message.retained
            time.sleep(0.3)
            assert not ours.poll(0)


def test_the_client_pings_as_often_as_the_broker_asks(tmp_path):
    with StrictBroker() as broker:
        broker.keepalive_s = 1
        with started(client_for(Rig(tmp_path, broker.port))):
            wait_for(lambda: broker.pings, timeout_s=KEEPALIVE_S / 2)


def test_an_agent_that_may_miss_a_pause_says_so_and_holds_its_battery(tmp_path):
    with (
        Broker(tmp_path, "allow_anonymous true\nmax_qos 0") as broker,
        Client(broker.port) as client,
        Rig(tmp_path / "site", broker.port, clock="wall", tables=BATTERY).start(wait=False) as rig,
    ):
        status = rig.wait_for(lambda: [each for each in client.payloads("status") if each.get("holds")])[-1]
        assert [each["kind"] for each in status["holds"]] == ["pauses_unheard"]
        assert "subscription_refused" in [each["name"] for each in status["conditions"]]
        assert "only at QoS 0" in rig.get("/healthz")[1]
