"""Memory, store size and bytes written over years, for nodes of synthetic load and a battery. Linux only.

    python -m benchmarks.endurance                      # every site
    python -m benchmarks.endurance plain --years 0.1    # a quick look at one

First the agent's own loop, store and solver live through the years in this process, with a stand-in for
the broker. They take every reading, but the clock moves `--stride` half-hours at a time, so there is one
plan for each stride. Then `feedercast run` takes over that store, on Mosquitto, one half-hour at a time.
Last, it is started without its snapshot, and relearns the history.
"""

import argparse
import logging
import os
import tempfile
import time
from collections import Counter
from contextlib import closing, contextmanager
from functools import reduce
from itertools import count
from operator import and_
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.results.tables import table
from feedercast.credentials import Credentials
from feedercast.devices.mapping import RawMessage
from feedercast.events import BatteryReport, Reading
from feedercast.gateway.agent import Agent
from feedercast.gateway.session import agent_session
from feedercast.gateway.storage.store import Store
from feedercast.messages import render_input
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot
from feedercast.solver.process import SolverProcess
from feedercast.transports.mqtt.interface import Connected, Delivered, Pong, Received
from tests.broker import Broker, Client, free_port
from tests.gateway.rig import BATTERY, IN, OUT, START, Rig, load_kw, send


class Site(NamedTuple):
    label: str
    nodes: int
    tables: str = ""  # of its config, beside the battery's


SITES = {
    "plain": Site("8 nodes", 8),
    "iec104": Site("8 nodes, with IEC 104", 8, "[iec104]\nport = {port}\ncommands = true"),
    "large": Site("20 nodes, a week ahead", 20, "[forecast]\nhorizon_days = 7"),
}
SHORT_DAYS, REPORT_DAYS = 40, 182


def inputs(slot, nodes):
    yield BatteryReport((slot + 1) * STEP_S, 0.5, 0.0)
    for node in nodes:
        yield Reading(node, slot * STEP_S, load_kw.__wrapped__(slot, node))  # its cache would grow


def process_figure(pid, file, name):
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def children_of(pid):
    paths = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in paths for child in path.read_text().split()]


def memory_mb(pid, name="VmRSS"):
    """Of a process and its children. The pages of libraries that they share count in each."""
    return sum(process_figure(each, "status", name) for each in (pid, *children_of(pid))) * 1024 / 1e6


def shared_mb(pid):
    """What `memory_mb` counts twice: the files' pages that both the agent and its solver hold."""
    pids = [pid, *children_of(pid)]
    held_kb = [Counter() for _ in pids]
    for each, by_mapping in zip(pids, held_kb, strict=True):
        for line in Path(f"/proc/{each}/smaps").read_text().splitlines():
            name, *fields = line.split()
            if not name.endswith(":"):
                mapping = (fields[1], fields[4]) if fields[4:] and fields[0] in ("r--p", "r-xp") else None
            elif name in ("Rss:", "Anonymous:") and mapping and mapping[1].startswith("/"):
                by_mapping[mapping] += int(fields[0]) * (1 if name == "Rss:" else -1)
    return reduce(and_, held_kb).total() * 1024 / 1e6


def peak_mb(rig):
    """The agent and its solver, each at its highest, with the libraries that they share counted once."""
    return memory_mb(rig.process.pid, "VmHWM") - shared_mb(rig.process.pid)


def store_mb(rig):
    return sum(path.stat().st_size for path in rig.store_path.parent.iterdir()) / 1e6


class StandIn:
    """The MQTT client and its connection in one. It also keeps the clock."""

    connected = True
    fault, has_failed, subscription_fault = None, False, None

    def __init__(self, rig, slots, stride):
        self.agent, self.now_s = None, slots.start * STEP_S
        self.growth = {}  # by day: memory and the store's size, in MB
        self._turns, self._answers, self._mids = self._play(rig, slots, stride), [Connected(self)], count(1)

    def _play(self, rig, slots, stride):
        for first in slots[::stride]:
            self.now_s = first * STEP_S + 1
            events = (event for slot in range(first, first + stride) for event in inputs(slot, rig.nodes))
            sent = map(render_input, events)
            raw = [RawMessage(IN + topic, payload, False, self.now_s) for topic, payload in sent]
            yield [Received(message, acknowledge=lambda: None) for message in raw]
            days, steps = divmod(first + stride - slots.start, DAY_STEPS)
            if steps == 0 and (days % REPORT_DAYS == 0 or first + stride == slots.stop):
                self.growth[days] = f"{memory_mb(os.getpid()):.1f}", f"{store_mb(rig):.1f}"
        self.now_s = slots.stop * STEP_S + 1
        self.agent.stop()

    def poll(self, _timeout_s):
        answers, self._answers = self._answers, []
        return answers + next(self._turns, [])

    def send(self, _message, _lifetime_s=None):
        self._answers.append(Delivered(self, mid := next(self._mids), None))
        return mid

    def is_refused(self, _topic_filter):
        return False

    def ping(self):
        self._answers.append(Pong(self))

    def start(self):
        pass

    close = start


def live_through(rig, slots, stride):
    config, client = rig.config, StandIn(rig, slots, stride)
    with (
        Store(config) as store,
        closing(SolverProcess(30)) as solver,
        patch("time.time", lambda: client.now_s),
        patch("time.monotonic", lambda: client.now_s),
    ):
        session = agent_session(config, Credentials(), store)
        client.agent = Agent(config, store, session, lambda _: client, solver.solve)
        client.agent.start()
        client.agent.run()
    return client.growth


def cpu_s(rig):
    return rig.metric("process_cpu_seconds_total")


def last_commanded(client):
    return [command["time"] for command in client.payloads("/dispatch")[-1:]]


@contextmanager
def control_room(rig):
    """If the site is an outstation, a master sets a limit, and stays connected."""
    if not rig.config.iec104:
        yield
        return
    from tests.iec104.masters import Master  # not before, as the long run measures this process

    with Master(rig.config) as master:
        assert master.command("node/a/set_import_limit_kw", 250.0)
        yield
        assert master.link.interrogation(rig.config.iec104.common_address)


def run_a_day(rig, client, first):
    rig.set_clock(first, 1)
    rig.start()
    start_s, written = cpu_s(rig), process_figure(rig.process.pid, "io", "write_bytes")
    with control_room(rig):
        for slot in range(first, first + DAY_STEPS):
            rig.set_clock(slot + 1, 1)
            send(client, inputs(slot, rig.nodes))
            rig.wait_for(lambda slot=slot: last_commanded(client) == [iso_slot(slot + 1)])
            rig.wait_for(lambda: rig.metric("feedercast_outbox_messages") == 0)
            time.sleep(1.2)  # for the commit that empties the outbox, as in a real half-hour
    written = process_figure(rig.process.pid, "io", "write_bytes") - written
    return {
        "peak memory of the agent and its solver, MB": f"{peak_mb(rig):.0f}",
        "written in the day, MB": f"{written / 1e6:.1f}",
        "start from the snapshot, CPU s": f"{start_s:.1f}",
    }


def rebuild(rig, client, slot):
    """As after an upgrade: the models are gone, and the battery must work before they are back."""
    rig.stop()
    rig.query("DELETE FROM snapshot")
    rig.set_clock(slot, 120)
    heard = len(client.payloads("/dispatch"))
    rig.start(wait=False)
    rig.wait_for(lambda: any(each["plan"]["battery_kw"] for each in client.payloads("/dispatch")[heard:]))
    planned_s = cpu_s(rig)
    while rig.process.poll() is None and "relearning" in str(client.payloads("/status")[-1]):
        time.sleep(1)
    return {
        "relearning: CPU s to the first planned command": f"{planned_s:.1f}",
        "relearning: CPU s in all": f"{cpu_s(rig):.0f}",
        "relearning: peak memory, MB": f"{peak_mb(rig):.0f}",
    }


def measure(site, days, stride):
    """How the site grew over those days, and the figures of the day after."""
    slots, nodes = range(START, START + days * DAY_STEPS), tuple(ascii_lowercase[: site.nodes])
    with tempfile.TemporaryDirectory() as scratch:
        broker, tables = Broker(scratch), BATTERY + site.tables.format(port=free_port())
        with Rig(Path(scratch, "site"), broker.port, clock="wall", nodes=nodes, tables=tables) as rig:
            growth = live_through(rig, slots, stride)
            with broker, Client(broker.port, OUT + "+") as client:
                figures = {"days of history": str(days), **run_a_day(rig, client, slots.stop)}
                return growth, figures | rebuild(rig, client, slots.stop + DAY_STEPS)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sites", nargs="*", metavar="SITE", help=f"default: {' '.join(SITES)}")
    parser.add_argument(
        "--years", type=float, default=2.2, help=f"of the first; others get {SHORT_DAYS} days"
    )
    parser.add_argument("--stride", type=int, default=DAY_STEPS, choices=[1, 2, 4, 12, 24, 48])
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # the battery here ignores its commands, which raises alarms
    first, *others = (SITES[name] for name in args.sites or SITES)
    growth, figures = measure(first, round(365.25 * args.years), args.stride)
    columns = {first.label: figures} | {
        site.label: measure(site, SHORT_DAYS, args.stride)[1] for site in others
    }
    rows = [[label, *(column[label] for column in columns.values())] for label in figures]
    print(table(["a day of `feedercast run`"], columns, rows), end="\n\n")
    labels = ["memory of the benchmark's process, with the agent in it, and the solver, MB", "the store, MB"]
    rows = [[label, *values] for label, *values in zip(labels, *growth.values(), strict=True)]
    print(table([f"the long run of {first.label}, after day"], map(str, growth), rows))


if __name__ == "__main__":
    main()
