"""The fleet's demo: Apache Kafka, two workers and simulated sites. One worker is killed as the load rises.

python -m feedercast_sim.live.kafka_demo
"""

import argparse
import asyncio
import contextlib
import io
import json
import logging
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from feedercast import arguments, cli
from feedercast.errors import UserError
from feedercast.fleet import wire
from feedercast.fleet.cluster import Cluster
from feedercast.fleet.config import Fleet, load_fleet
from feedercast.fleet.wire import Outgoing
from feedercast.slots import DAY_STEPS, iso_slot
from feedercast_sim.live.kafka import KafkaLink
from feedercast_sim.live.kafka_broker import VERSION, LocalKafka
from feedercast_sim.live.loopback import free_ports
from feedercast_sim.live.player import Player
from feedercast_sim.readers import Readings
from feedercast_sim.simulation.case import Case, make_case
from feedercast_sim.simulation.feeder import SimulatedFeeder
from feedercast_sim.simulation.synthetic import TIMEZONE, synthetic_load

PARTITIONS = 8
PATIENCE_S = 240
HISTORY_DAYS = 28
LAST_STEP = 46  # of the day that is played: 23:00

_FLEET_TOML = """\
sites = [{sites}]

[defaults]
site = {{ timezone = "{timezone}", clock = "readings" }}
nodes = [{{ id = "feeder" }}]
battery = {{ node = "feeder", capacity_kwh = 100, power_kw = 40 }}

[kafka]
brokers = ["{broker}"]
prefix = "{prefix}"

[faust]
topic_partitions = {partitions}
broker_session_timeout = 5
broker_heartbeat_interval = 0.5
"""


class _Worker:
    def __init__(self, name: str, fleet: Fleet, port: int) -> None:
        self.name, self._log = name, fleet.path.with_name(f"{name}.log")
        command = [sys.executable, "-m", "feedercast", "fleet", str(fleet.path), f"--port={port}"]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, f"--state-dir={self._log.with_suffix('')}"], stderr=log
            )

    def partitions(self) -> set[int]:
        """Those that it last said it serves."""
        said = self._log.read_text()
        if self.process.poll() is not None:
            raise UserError(f"the worker {self.name} has stopped: {said[-500:]}")
        lists = re.findall(r"Serving partitions (\[.*?\])", said)
        return set(json.loads(lists[-1])) if lists else set()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def run_demo(
    folder: Path, broker: str, sites: int, steps: int, history_days: int = HISTORY_DAYS, prefix: str = "demo"
) -> bool:
    """Returns whether every site got one command for each half-hour."""
    fleet, cases = _write_fleet(folder, broker, prefix, sites, steps, history_days)
    with contextlib.ExitStack() as stack:
        workers = []
        for name, port in zip("AB", free_ports(2), strict=True):
            workers.append(_Worker(name, fleet, port))
            stack.callback(workers[-1].kill)
        _await_shares(workers)
        first_owners = _owners(fleet, workers)
        _say(f"Two workers share {sites} sites. Each site imports {history_days} days of synthetic load.")
        with contextlib.redirect_stdout(io.StringIO()):
            if cli.main(["import", str(fleet.path), str(folder / "history.csv")]):
                return False
        feeders = list(map(SimulatedFeeder, cases))
        victim = max(workers, key=lambda each: Counter(first_owners.values())[each.name])
        for step, took_s in enumerate(_play(fleet, feeders), 1):
            _say(
                f"{iso_slot(cases[0].played.start + step)}  every site has its command, after {took_s:4.1f} s"
            )
            if step == steps // 2:
                _say(f"Killing worker {victim.name} with SIGKILL.")
                victim.kill()
                workers.remove(victim)
        return _report(feeders, asyncio.run(_commands(fleet)), first_owners, _owners(fleet, workers))


def _write_fleet(
    folder: Path, broker: str, prefix: str, sites: int, steps: int, history_days: int
) -> tuple[Fleet, list[Case]]:
    names = [f"site-{number:02}" for number in range(1, sites + 1)]
    listed = ", ".join(f'{{ site.id = "{name}" }}' for name in names)
    (path := folder / "fleet.toml").write_text(
        _FLEET_TOML.format(
            sites=listed, timezone=TIMEZONE, broker=broker, prefix=prefix, partitions=PARTITIONS
        )
    )
    fleet = load_fleet(path)
    load_kw = pd.DataFrame(
        {name: synthetic_load(history_days + 1, seed=seed) for seed, name in enumerate(names)}
    )
    first = DAY_STEPS * history_days + LAST_STEP - steps
    load_kw.iloc[:first].to_csv(folder / "history.csv", index_label="time")
    cases = []
    for name, config in fleet.sites.items():
        case = make_case(config, Readings(load_kw[name].to_frame("feeder"), TIMEZONE, ()), None, None)
        played = range(case.origin + first, case.origin + first + steps)
        cases.append(replace(case, played=played, scored=played))
    return fleet, cases


def _await_shares(workers: Sequence[_Worker]) -> None:
    deadline_s = time.monotonic() + PATIENCE_S
    while True:
        shares = [each.partitions() for each in workers]
        if all(shares) and sorted(number for share in shares for number in share) == list(range(PARTITIONS)):
            return
        if time.monotonic() > deadline_s:
            raise UserError(f"the workers did not share the partitions within {PATIENCE_S} s")
        time.sleep(0.2)


def _owners(fleet: Fleet, workers: Sequence[_Worker]) -> dict[str, str]:
    names = {number: worker.name for worker in workers for number in worker.partitions()}
    return {site: names.get(wire.home_partition(site.encode(), PARTITIONS), "?") for site in fleet.sites}


def _play(fleet: Fleet, feeders: Sequence[SimulatedFeeder]) -> Iterator[float]:
    """Yields the seconds that each half-hour took."""
    with KafkaLink(fleet, PATIENCE_S, ("status", "dispatch")) as link:
        players = (Player(link.transport(each.case.config.site.id), PATIENCE_S) for each in feeders)
        started_s = time.monotonic()
        for _ in link.side_by_side(list(map(Player.in_lock_step, players, feeders))):
            yield time.monotonic() - started_s
            started_s = time.monotonic()


async def _commands(fleet: Fleet) -> dict[str, list[str]]:
    """The half-hour of each command that Kafka holds, by site."""
    cluster, times = Cluster(fleet), {site: list[str]() for site in fleet.sites}

    def take(_: int, records: list[tuple[Outgoing, int]]) -> None:
        for body in (json.loads(record.value or b"") for record, _ in records):
            if body["topic"] == "dispatch":
                times[body["id"].partition("/")[0]].append(body["time"])

    await cluster.read_all(cluster.topics.outputs, take)
    return times


def _report(
    feeders: Sequence[SimulatedFeeder],
    times: dict[str, list[str]],
    first: dict[str, str],
    last: dict[str, str],
) -> bool:
    print("\nsite     worker  commands  missed  repeated  peak kW  with battery")
    faults = 0
    for feeder in feeders:
        site, played, sent = feeder.case.config.site.id, feeder.case.played, times[feeder.case.config.site.id]
        missed = len({iso_slot(slot + 1) for slot in played} - set(sent))
        repeated = len(sent) - len(set(sent))
        faults += missed + repeated
        assert feeder.trace
        load_kw = feeder.case.fine_load_kw("feeder", played).mean(axis=1)
        peaks = f"{load_kw.max():9.0f}{np.max(load_kw + feeder.trace.battery_kw):14.0f}"
        owner = first[site] if first[site] == last[site] else f"{first[site]} > {last[site]}"
        print(f"{site:9}{owner:8}{len(sent):8}{missed:8}{repeated:10}{peaks}")
    moved = sum(first[site] != last[site] for site in first)
    verdict = f"{faults} commands were missed or repeated" if faults else "Every site carried on"
    print(f"\n{verdict}; {moved} of {len(feeders)} moved to the other worker.")
    return not faults


def _say(text: str) -> None:
    print(text, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sites", type=arguments.count, default=20, metavar="N", help="default: 20")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that we tidy up
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    _say(f"Starting Apache Kafka {VERSION}. The first time, Maven fetches it.")
    with TemporaryDirectory(prefix="feedercast-") as folder, LocalKafka(Path(folder)) as kafka:
        return 0 if run_demo(Path(folder), kafka.addresses()[0], args.sites, steps=24) else 1


if __name__ == "__main__":
    sys.exit(cli.exit_status(main))
