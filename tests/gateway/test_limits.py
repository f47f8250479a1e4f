"""The bounds on what waits, in and out."""

import threading
from types import SimpleNamespace

import pytest

from feedercast.errors import BadMessageError
from feedercast.events import Pause, Tick
from feedercast.gateway.storage import outbox
from feedercast.messages import Message, render
from feedercast.outputs import Cap, Command
from feedercast.runtime import flood
from feedercast.transports.mqtt.connection import INBOX_BYTES, Inbox
from tests.gateway.rig import START, reading
from tests.runtime.support import Runner
from tests.site.support import BATTERY, config

NOW_S = 1_700_000_000


class Recorder(list):
    def send(self, message, lifetime_s=None):
        self.append((message.id, lifetime_s))
        return len(self)


def command(name, expires_s, is_stop=False):
    battery_kw, mode = (0.0, "safe") if is_stop else (5.0, "normal")
    payload = render("elm", Command(NOW_S // 1800, expires_s, battery_kw, None, None, mode, "")).payload
    return Message("dispatch", payload, name, retained=False, expires_s=expires_s)


def passes(is_behind=False):
    """As a runner that has, or has not, read all that waited at the broker."""
    rig = Runner(config(clock="wall", battery=BATTERY), now_s=NOW_S)
    rig.runner.load()
    if not is_behind:
        rig.send(Tick(NOW_S))
    return rig.runner.passes


def sent_by(box):
    box.connected(recorder := Recorder())
    box.send(NOW_S, 0, passes(is_behind=True))
    return recorder


@pytest.mark.parametrize(("left_s", "sent"), [(-1, False), (0, False), (90, True)])
def test_a_command_is_sent_only_while_it_is_current(left_s, sent):
    recorder = sent_by(box := outbox.Outbox({}, live=True))
    box.add(command("new", NOW_S + left_s))
    box.send(NOW_S, 0, passes())
    assert recorder == [("new", left_s)] * sent


def test_of_the_commands_that_waited_for_a_connection_only_a_stop_is_sent_and_before_all_else():
    alarm = Message("alarm", b"", "alarm", retained=False)
    assert sent_by(outbox.Outbox({1: alarm, 2: command("old", NOW_S + 90)}, live=True)) == [("alarm", None)]
    box = outbox.Outbox({1: alarm, 2: command("stop", NOW_S + 90, is_stop=True)}, live=True)
    assert sent_by(box) == [("stop", 90), ("alarm", None)]


@pytest.mark.parametrize(("mode", "sent"), [("normal", []), ("safe", [("cap", 90)])])
def test_a_cap_that_waited_for_a_connection_is_treated_as_a_command_is(mode, sent):
    payload = render("elm", Cap("farm", NOW_S // 1800, NOW_S + 90, 40.0, 40.0, mode, "")).payload
    cap = Message("cap/farm", payload, "cap", retained=False, expires_s=NOW_S + 90)
    assert sent_by(outbox.Outbox({1: cap}, live=True)) == sent


def test_all_is_resent_until_answered():
    box = outbox.Outbox({}, live=False)
    for name in "ab":
        box.add(command(name, 0))
    first = sent_by(box)
    box.delivered(first, 1)
    assert sent_by(box) == [("b", None)]
    assert box.delivered(first, 1) is None  # the same number, but of the old connection
    assert len(box) == 1


def test_a_full_outbox_gives_up_its_oldest_alarms_and_never_the_command(monkeypatch):
    monkeypatch.setattr(outbox, "MAX_WAITING", 3)
    box = outbox.Outbox({}, live=True)
    box.add(command("current", NOW_S + 60))
    for name in "abcd":
        box.add(Message("alarm", b"", name, retained=False))
    assert [message.id for message in box.unsaved.values()] == ["current", "c", "d"]


def test_a_flooding_source_is_refused_until_it_slows_and_no_other_is(monkeypatch):
    monkeypatch.setattr(flood, "BURST_BYTES", 1000)
    clock = SimpleNamespace(now_s=0)
    bucket = flood.RateLimiter(lambda: clock.now_s)
    for event in [reading(START), Pause(False)] * 50:
        bucket.spend(event)
    clock.now_s = 1
    with pytest.raises(BadMessageError, match="bytes a second"):
        bucket.check(reading(START))
    bucket.check(reading(START, "b"))
    for now_s in range(60, 6000):
        clock.now_s = now_s
        bucket.check(reading(START))
        bucket.spend(reading(START))


def test_a_full_inbox_holds_the_network_back_and_drops_nothing():
    box, taken = Inbox(), []
    threading.Thread(target=lambda: [box.put_when_room(n, INBOX_BYTES // 4) for n in range(40)]).start()
    while sum(map(len, taken)) < 40:
        taken.append(box.take_all(60))
    assert [number for group in taken for number in group] == list(range(40))
    assert max(map(len, taken)) <= 4
