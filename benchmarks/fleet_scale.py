"""Drive one real worker through a midnight, and report what its nodes cost.

    python -m benchmarks.fleet_scale [--nodes 500 5000]

Every site has four feeders, their sum and a battery. One site learns synthetic history, and its stored
state is copied under every id, so all sites do the same work. The battery obeys its commands.
CPU time is the worker's and its solver's.
"""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path
from statistics import fmean

from benchmarks.results.tables import table
from feedercast.dispatch.battery import Battery
from feedercast.dispatch.loop import setpoint_of
from feedercast.events import BatteryReport, Pause
from feedercast.fleet import wire
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.messages import parse_command
from feedercast.runtime.commit import Commit, Snapshot
from feedercast.slots import DAY_STEPS, STEP_S
from tests.broker import wait_for
from tests.fleet.cases import inputs
from tests.fleet.desk import Desk
from tests.fleet.kafka import broker
from tests.fleet.rig import FleetRig
from tests.site.support import BATTERY, START, config, history

FEEDERS, PARTITIONS, HISTORY_DAYS = ("a", "b", "c", "d"), 8, 84
ORDINARY_STEPS = 5  # that are timed, between the first half-hour and midnight's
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


def unlearned_table(site, half_hours, until):
    """It has history and no models, so that the site learns them as it would after an upgrade."""
    buffer = WriteBuffer({}.get)
    storage = TableStorage(site.site.id, buffer)
    storage.merge_import(site, half_hours, replace=False)
    storage.apply(Commit(Snapshot({}, [], until, site.store), facts={"slot": until}))
    return buffer.take_writes()


def copy_state(rig, state):
    for site_id in map(str.encode, rig.fleet.sites):
        records = [(site_id + key.removeprefix(b"elm"), value) for key, value in state.items()]
        rig.client.send(rig.topics.changelog, records, wire.home_partition(site_id, PARTITIONS))


def warm_site(until):
    desk = Desk(SITE, table=unlearned_table(SITE, history(FEEDERS, until=until), until))
    desk.send([Pause(False)])
    return desk


def play(desk, slots):
    """Returns each half-hour's inputs."""
    played, battery = [], Battery.at(SITE.battery, soc=0.5)
    for slot in slots:
        sent = (parse_command(each.value) for each in desk.sent[-20:] if b'"topic":"dispatch"' in each.value)
        _, *readings = inputs(SITE, [slot])
        load_kw = sum(each.load_kw for each in readings)
        asked_kw = next((setpoint_of(each).asked_kw(load_kw) for each in sent if each.issued == slot), 0.0)
        battery = battery.after(power_kw := battery.reachable_kw(asked_kw))
        played.append([BatteryReport((slot + 1) * STEP_S, battery.soc, power_kw), *readings])
        desk.send(played[-1])
    return played


def first_state():
    """A site's table, and its inputs from then until midnight."""
    first = MIDNIGHT - ORDINARY_STEPS - 2
    desk = warm_site(until=first)
    state = {key: value for key, value in desk.table.items() if value}
    return state, play(desk, range(first, MIDNIGHT))


def written_in_a_day():
    """This depends only on a site, so it is measured in this process."""
    desk = warm_site(until=MIDNIGHT - 3)
    play(desk, range(MIDNIGHT - 3, MIDNIGHT))
    desk.changelog, before = [], len(desk.sent)
    play(desk, range(MIDNIGHT, MIDNIGHT + DAY_STEPS))
    changelog_bytes = sum(len(key) + len(value or b"") for *_, key, value in desk.changelog)
    output_bytes = sum(len(each.value) for each in desk.sent[before:])
    return {
        "changelog, kB a node a day": changelog_bytes / NODES / 1e3,
        "outputs before compression, kB a node a day": output_bytes / NODES / 1e3,
    }


def cpu_s(worker):
    stats = [Path(f"/proc/{pid}/stat").read_text() for pid in (worker.process.pid, *worker.children())]
    ticks = sum(int(field) for stat in stats for field in stat.rpartition(")")[2].split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def serve(rig, worker, events, kind):
    """Send each site these events. Returns the CPU seconds until the worker has committed them all."""
    events, sites, before_s = list(events), rig.fleet.sites, cpu_s(worker)
    wanted = worker.metric("feedercast_inputs_total", kind=kind)
    wanted += len(sites) * sum(type(event).__name__ == kind for event in events)
    rig.send((site_id, event) for site_id in sites for event in events)

    def is_done():
        time.sleep(0.5)  # a scrape costs the worker too
        taken = worker.metric("feedercast_inputs_total", kind=kind)
        return taken == wanted and not worker.metric("feedercast_fleet_consumer_lag_messages")

    wait_for(is_done, "the worker to catch up", timeout_s=3600)
    return cpu_s(worker) - before_s


def recovered_worker(rig):
    worker = rig.start()
    wait_for(lambda: time.sleep(0.5) or worker.get("/healthz")[0] == 200, "the restore", timeout_s=3600)
    serve(rig, worker, [Pause(False)], "Pause")  # it loads every site, and changes none
    assert worker.metric("feedercast_fleet_restores_total", source="snapshot") == len(rig.fleet.sites)
    return worker


def fleet_of(nodes, state, played, folder):
    ids = [f"site-{number}" for number in range(nodes // NODES)]
    (folder / "sites.csv").write_text("\n".join(["site.id", *ids]))
    with broker(folder) as address, FleetRig(folder, address, FLEET, PARTITIONS, faust="") as rig:
        copy_state(rig, state)
        worker = recovered_worker(rig)
        _, *ordinary_s, midnight_s = [serve(rig, worker, events, "Reading") for events in played]
        figures = {
            "an ordinary half-hour, CPU ms a node": 1e3 * fmean(ordinary_s) / nodes,
            "midnight, CPU s": midnight_s,
            "memory of the worker and its solver, MB": sum(
                map(resident_mb, [worker.process.pid, *worker.children()])
            ),
        }
        assert worker.metric("feedercast_outputs_total", kind="DayAhead") >= nodes
        assert worker.metric("feedercast_solves_total", result="solved") >= len(ids) * len(played)
        assert worker.metric("feedercast_messages_rejected_total") == 0
        worker.stop()
        shutil.rmtree(worker.state_dir)
        figures["recovery on an empty disk, CPU s"] = cpu_s(recovered_worker(rig))
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, nargs="+", default=[500])
    sizes = parser.parse_args().nodes
    (state, played), written = first_state(), written_in_a_day()
    columns = []
    for nodes in sizes:
        with tempfile.TemporaryDirectory() as folder:
            columns.append(fleet_of(nodes, state, played, Path(folder)) | written)
    rows = [[name, *(f"{column[name]:.1f}" for column in columns)] for name in columns[0]]
    print(table(["one worker"], (f"{nodes:,} nodes" for nodes in sizes), rows))


if __name__ == "__main__":
    main()
