"""Drive one real worker through a midnight, and report what its nodes cost.

    python -m benchmarks.fleet_scale --nodes 500 5000
    python -m benchmarks.fleet_scale --nodes 100 --half-hours 44

Every site has four feeders, their sum and a battery. One site learns synthetic history, and its stored
state is copied under every id, so all sites do the same work. The battery obeys its commands.
CPU time is the worker's and its solver's.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean

from msgspec.structs import replace

from feedercast.dispatch.battery import Battery, BoundedSetpoint
from feedercast.events import BatteryReport, Pause
from feedercast.fleet import wire
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.fleet.worker import TICK_S
from feedercast.runtime.commit import Commit, Snapshot
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot
from tests.broker import wait_for
from tests.fleet.cases import inputs
from tests.fleet.desk import Desk
from tests.fleet.kafka import broker
from tests.fleet.rig import FleetRig
from tests.site.support import BATTERY, START, config, history

FEEDERS, PARTITIONS, HISTORY_DAYS = ("a", "b", "c", "d"), 8, 84
WHOLE_DAY_STEPS = 44  # a run so long also gives what a day costs one site
NODES = len(FEEDERS) + 1
MIDNIGHT = START + HISTORY_DAYS * DAY_STEPS - 2  # the clocks have gone forward
TOTAL = {"id": "all", "sum_of": list(FEEDERS), "rating_kw": 1100}
SITE = config(nodes=(*FEEDERS, TOTAL), battery=BATTERY | {"node": "all"})
FLEET = """\
sites = ["sites.csv"]
[defaults]
site = {timezone = "Europe/London", clock = "readings"}
nodes = [
    {id = "a"}, {id = "b"}, {id = "c"}, {id = "d"},
    {id = "all", sum_of = ["a", "b", "c", "d"], rating_kw = 1100},
]
battery = {node = "all", capacity_kwh = 100, power_kw = 40}
"""


def cpu_of(work):
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def unlearned_table(site, half_hours, until):
    """It has history and no models, so that the site learns them as it would after an upgrade."""
    buffer = WriteBuffer({}.get)
    storage = TableStorage(site.site.id, buffer)
    storage.merge_import(site, half_hours, replace=False)
    storage.apply(Commit(Snapshot({}, [], until, site.store), facts={"slot": until}))
    return buffer.take_writes()


def copy_state(rig, table):
    for site_id in map(str.encode, rig.fleet.sites):
        records = [(site_id + key.removeprefix(b"elm"), value) for key, value in table.items()]
        rig.client.send(rig.topics.changelog, records, wire.home_partition(site_id, PARTITIONS))


def warm_site(until):
    desk = Desk(SITE, table=unlearned_table(SITE, history(FEEDERS, until=until), until))
    return desk, cpu_of(lambda: desk.send([Pause(False)]))


def asked_of(command, load_kw):
    bounds = {name: kw for name in ("limit_kw", "floor_kw") if (kw := command[f"grid_{name}"]) is not None}
    return BoundedSetpoint(command["battery_kw"], **bounds).asked_kw(load_kw)


def play(desk, slots):
    """Returns each half-hour's inputs."""
    played, battery = [], Battery.at(SITE.battery, soc=0.5)
    for slot in slots:
        commands = (json.loads(each.value) for each in desk.sent[-20:] if b'"topic":"dispatch"' in each.value)
        _, *readings = inputs(SITE, [slot])
        load_kw = sum(each.load_kw for each in readings)
        asked_kw = next((asked_of(each, load_kw) for each in commands if each["time"] == iso_slot(slot)), 0.0)
        battery = battery.after(power_kw := battery.reachable_kw(asked_kw))
        played.append([BatteryReport((slot + 1) * STEP_S, battery.soc, power_kw), *readings])
        desk.send(played[-1])
    return played


def first_state(half_hours):
    """A site's table, and its inputs from then until midnight."""
    desk, _ = warm_site(until=(first := MIDNIGHT - half_hours - 2))
    table = {key: value for key, value in desk.table.items() if value}
    return table, play(desk, range(first, MIDNIGHT))


def one_site():
    """What depends only on a site, measured in this process."""
    desk, relearn_s = warm_site(until=MIDNIGHT - 3)
    play(desk, range(MIDNIGHT - 3, MIDNIGHT))
    desk.changelog, before = [], len(desk.sent)
    play(desk, range(MIDNIGHT, MIDNIGHT + 47))
    desk.restart()
    replay_s = cpu_of(lambda: desk.send([Pause(False)]))
    play(desk, [MIDNIGHT + 47])
    days = [value for key, value in desk.table.items() if b"/history/" in key]
    rest = [value or b"" for key, value in desk.table.items() if b"/history/" not in key]
    written = sum(len(key) + len(value or b"") for *_, key, value in desk.changelog)

    live = Desk(replace(SITE, site=replace(SITE.site, clock="wall")))
    live.tick(tick_s := MIDNIGHT * STEP_S + 100)
    idle_s = range(tick_s + 5, tick_s + 1605, round(TICK_S))  # from one plan nearly to the next
    ticks_s = cpu_of(lambda: list(map(live.tick, idle_s))) * STEP_S / (len(idle_s) * TICK_S)
    return {
        "changelog, kB a day": written / 1e3,
        "outputs, uncompressed, kB a day": sum(len(each.value) for each in desk.sent[before:]) / 1e3,
        "snapshot and journal held, kB": sum(map(len, rest)) / 1e3,
        "history held, kB for each day": len(days[-2]) / 1e3,
        "a half-hour's idle ticks, CPU ms": 1e3 * ticks_s,
        "loading with a whole day's journal, CPU ms": 1e3 * replay_s,
        f"learning {HISTORY_DAYS} days again, CPU ms": 1e3 * relearn_s,
    }


def cpu_s(worker):
    stats = [Path(f"/proc/{pid}/stat").read_text() for pid in (worker.process.pid, *worker.children())]
    ticks = sum(int(field) for stat in stats for field in stat.rpartition(")")[2].split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@contextmanager
def timed(figures, name, worker, from_start=False):
    started_s, before_s = time.monotonic(), 0 if from_start else cpu_s(worker)
    yield
    figures[f"{name}, CPU s"] = cpu_s(worker) - before_s
    figures[f"{name}, wall s"] = time.monotonic() - started_s
    print(f"{name}: {figures[f'{name}, CPU s']:.1f} CPU s", file=sys.stderr)


def serve(rig, worker, events, kind):
    """Send each site these events, and wait until the worker has committed them all."""
    events, sites = list(events), rig.fleet.sites
    wanted = worker.metric("feedercast_inputs_total", kind=kind)
    wanted += len(sites) * sum(type(event).__name__ == kind for event in events)
    rig.send((site_id, event) for site_id in sites for event in events)

    def is_done():
        time.sleep(0.5)  # a scrape costs the worker too
        taken = worker.metric("feedercast_inputs_total", kind=kind)
        return taken == wanted and not worker.metric("feedercast_fleet_consumer_lag_messages")

    wait_for(is_done, "the worker to catch up", timeout_s=3600)


def recover(rig, figures, name):
    worker = rig.start()
    with timed(figures, name, worker, from_start=True):
        wait_for(lambda: time.sleep(0.5) or worker.get("/healthz")[0] == 200, "the restore", timeout_s=3600)
        serve(rig, worker, [Pause(False)], "Pause")  # it loads every site, and changes none
    assert worker.metric("feedercast_fleet_restores_total", source="snapshot") == len(rig.fleet.sites)
    return worker


def fleet_of(nodes, table, played, folder, top):
    figures, ids = {}, [f"site-{number}" for number in range(nodes // NODES)]
    (folder / "sites.csv").write_text("\n".join(["site.id", *ids]))
    with broker(folder) as address, FleetRig(folder, address, top + FLEET, PARTITIONS, faust="") as rig:
        copy_state(rig, table)
        worker = recover(rig, figures, "first start")
        with timed(figures, "first half-hour", worker):
            serve(rig, worker, played[0], "Reading")
        each_ms = []
        for events in played[1:-1]:
            before_s = cpu_s(worker)
            serve(rig, worker, events, "Reading")
            each_ms.append(1e3 * (cpu_s(worker) - before_s) / nodes)
        print("ordinary half-hours, CPU ms a node:", *(f"{each:.2f}" for each in each_ms), file=sys.stderr)
        figures["an ordinary half-hour, CPU ms a node"] = fmean(each_ms)
        figures["the cheapest of them"] = min(each_ms)
        with timed(figures, "midnight", worker):
            serve(rig, worker, played[-1], "Reading")
        if stored := [each.stat().st_size for each in folder.glob("kafka-*/data/*.out-*/*.log")]:
            figures["outputs on the broker's disk, kB a node"] = sum(stored) / 1e3 / nodes
        figures["the worker's memory, MB"] = resident_mb(worker.process.pid)
        figures["its solver's memory, MB"] = sum(map(resident_mb, worker.children()))
        assert worker.metric("feedercast_outputs_total", kind="DayAhead") >= nodes
        solved = worker.metric("feedercast_solves_total", result="solved")
        figures["plans solved, for a site and half-hour"] = solved / len(ids) / len(played)
        assert worker.metric("feedercast_messages_rejected_total") == 0
        worker.stop()
        recover(rig, figures, "recovery from its disk").stop()
        shutil.rmtree(worker.state_dir)
        recover(rig, figures, "recovery on an empty disk")
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--half-hours", type=int, default=5, help="the ordinary ones, before midnight's")
    parser.add_argument("--intraday-hours", type=float)
    args = parser.parse_args()
    top = "" if args.intraday_hours is None else f"intraday_hours = {args.intraday_hours}\n"
    if args.half_hours >= WHOLE_DAY_STEPS:
        print("| for a node, with no Kafka | |\n|---|---|")
        print(*(f"| {name} | {value / NODES:.2f} |" for name, value in one_site().items()), sep="\n")
        print()
    sizes, (table, played) = args.nodes, first_state(args.half_hours)
    columns = []
    for nodes in sizes:
        with tempfile.TemporaryDirectory() as folder:
            columns.append(fleet_of(nodes, table, played, Path(folder), top))
    print("| nodes |", " | ".join(map(str, sizes)), "|\n|---|" + "---|" * len(sizes))
    for name in columns[0]:
        print(f"| {name} |", " | ".join(f"{column[name]:.2f}" for column in columns), "|")


if __name__ == "__main__":
    main()
