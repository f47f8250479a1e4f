"""The MQTT client, and the agent's answer to its own bugs, in this process."""

import gc
import threading
import weakref
from contextlib import closing, contextmanager

from feedercast.credentials import Credentials
from feedercast.events import Reading
from feedercast.gateway.agent import Agent
from feedercast.gateway.session import agent_session, former_topics
from feedercast.gateway.storage.store import Store
from feedercast.site import Site
from feedercast.transports.mqtt import client as mqtt
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.connection import MAX_PACKET_BYTES, Connection
from feedercast.transports.mqtt.interface import Connected, Received, Session
from tests.broker import wait_for
from tests.gateway.cable import Cable
from tests.gateway.rig import IN, START, Rig, inputs, send


def client_for(rig, topics=(IN + "#",), former=()):
    return ReconnectingClient(
        Session(rig.config.mqtt, Credentials(), "agent", dict.fromkeys(topics, 1), None, former)
    )


@contextmanager
def started(ours):
    ours.start()
    try:
        yield ours
    finally:
        ours.close()


def next_event(ours, kind):
    return wait_for(lambda: [each for each in ours.poll(0.1) if isinstance(each, kind)])[0]


def subscribed(ours):
    """The broker answers in order, so the subscription is in force once this message is answered."""
    next_event(ours, Connected).connection.publish("probe", qos=1).wait_for_publish(60)


def test_a_network_thread_that_dies_is_replaced_and_its_message_comes_again(rig, client, monkeypatch, caplog):
    monkeypatch.setattr(Connection, "_received", lambda *_: 1 / 0)
    with started(client_for(rig)) as ours:
        subscribed(ours)
        monkeypatch.undo()  # for the next connection
        client.publish(IN + "x", "kept")
        assert next_event(ours, Received).message.payload == b"kept"
    assert "network thread failed with ZeroDivisionError" in caplog.text


def test_lost_connections_are_freed_at_once(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "LONGEST_RETRY_S", 0)
    lost = []
    gc.disable()
    try:
        with Cable(broker.port) as cable, started(client_for(Rig(tmp_path / "site", cable.port))) as ours:
            for _ in range(5):
                lost.append(weakref.ref(next_event(ours, Connected).connection))
                cable.cut()
            wait_for(lambda: not any(connection() for connection in lost))
    finally:
        gc.enable()


def test_former_topics_and_huge_messages_never_reach_the_agent(rig, client):
    with Store(rig.config) as store:
        assert former_topics(store, {"old/#": 1}) == []
        former = former_topics(store, {"new": 1})
    with started(client_for(rig, ["old/#"])) as ours:
        subscribed(ours)
    with started(client_for(rig, ["new"], former)) as ours:
        subscribed(ours)
        client.publish("old/meter", "stale")
        client.publish("new", b" " * MAX_PACKET_BYTES)
        client.publish("new", "wanted")
        assert next_event(ours, Received).message.payload == b"wanted"


def break_site(monkeypatch, is_poison):
    take = Site.take
    monkeypatch.setattr(Site, "take", lambda site, event: 1 / 0 if is_poison(event) else take(site, event))


@contextmanager
def agent_for(rig, store):
    session = agent_session(rig.config, Credentials(), store)
    with closing(Agent(rig.config, store, session, ReconnectingClient, None)) as agent:
        agent.start()
        yield agent


def test_a_message_that_meets_a_bug_is_dropped_loudly_and_the_rest_are_kept(rig, client, monkeypatch, caplog):
    events = list(inputs(range(START, START + 6)))
    break_site(monkeypatch, lambda event: isinstance(event, Reading) and event == events[2])

    def play():
        try:
            wait_for(lambda: client.payloads("status"))
            send(client, events)
            wait_for(lambda: START + 5 in rig.history())
        finally:
            agent.stop()

    with Store(rig.config) as store, agent_for(rig, store) as agent:
        threading.Thread(target=play).start()
        agent.run()
    assert [slot - START for slot in rig.history()] == [0, 1, 3, 4, 5]
    assert "ZeroDivisionError" in caplog.text
