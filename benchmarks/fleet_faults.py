"""Kill, freeze and rebalance real workers on Apache Kafka, and check that no site could tell.

    python -m benchmarks.fleet_faults --faults 75 --seed 1
    python -m benchmarks.fleet_faults --faults 8 --seed 2 --brokers 3

The seed fixes the faults, the readings and the pauses, but not the moment at which a fault lands.
The changelog is compacted all the while.
"""

import argparse
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import zip_longest
from pathlib import Path

from benchmarks.results.tables import table
from feedercast.events import Pause, Reading
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot
from tests.broker import wait_for
from tests.fleet.cases import in_order, inputs
from tests.fleet.faults import EAGER_COMPACTION, SITES, commands_while_paused
from tests.fleet.kafka import local_kafka
from tests.fleet.rig import FleetRig
from tests.site.support import START

WORKER_FAULTS = ("kill", "kill_and_empty_disk", "freeze", "stop_and_rejoin")


class FaultRun:
    """Two workers. Each fault hits one of them, or a broker, while it has readings in hand."""

    def __init__(self, rig, seed, kafka=None):
        self._rig, self._random, self._kafka, self._sites = rig, random.Random(seed), kafka, rig.fleet.sites
        self._slot, self._paused, self.fenced = START + DAY_STEPS - 12, {}, 0
        self._sent = {name: [] for name in self._sites}
        self._pauses = {name: {} for name in self._sites}
        self._workers = [rig.start("first"), rig.start("second")]
        self._send(54)  # so that the batteries have plans

    def inflict(self, fault):
        self._await_share()
        self._random.shuffle(self._workers)
        taken = self._workers[0].metric("feedercast_inputs_total")
        self._send(self._random.randint(2, 6))
        wait_for(lambda: self._workers[0].metric("feedercast_inputs_total") > taken, "a busy worker", 240)
        self._send(self._random.randint(1, 3))
        time.sleep(self._random.uniform(0, 0.3))
        getattr(self, f"_{fault}")(*self._workers)

    def check(self):
        """Returns what it counted."""
        rig, counts = self._rig, dict.fromkeys(["readings", "pauses", "outputs", "aborted outputs"], 0)
        self._send(1, p_toggle=0)
        self._await_all()
        for name, events in self._sent.items():
            config, sent, written = (
                self._sites[name],
                rig.sent_by(name),
                rig.sent_by(name, "read_uncommitted"),
            )
            for found, wanted in zip_longest(sent, in_order(config, events)):
                assert found == wanted, f"{found!s:.400} was sent in place of {wanted!s:.400}"
            assert not commands_while_paused(written, self._pauses[name])
            readings = [each for each in events if isinstance(each, Reading)]
            stored = {row[:3] for row in rig.history(name) if row[0] in config.metered_ids()}
            assert stored == {(each.node, each.start_s // STEP_S, each.load_kw) for each in readings}
            found = len(readings), len(self._pauses[name]), len(sent), len(written) - len(sent)
            counts = {key: count + more for (key, count), more in zip(counts.items(), found, strict=True)}
        assert not rig.client.values(rig.topics.dead_letters)
        for worker in self._workers:
            assert "Traceback" not in worker.log(), worker.log()
        return counts | {"commits refused after a freeze": round(self.fenced)}

    def _kill(self, victim, _):
        victim.kill()
        self._send(1)
        self._restart(victim)

    def _kill_and_empty_disk(self, victim, _):
        victim.kill()
        shutil.rmtree(victim.state_dir)
        self._restart(victim)

    def _stop_and_rejoin(self, victim, _):
        assert victim.stop() == 0, victim.log()
        self._send(1)
        self._restart(victim)

    def _freeze(self, victim, _):
        """Until the other worker has served every site, and so has stopped any battery that is paused."""
        before = victim.metric("feedercast_fleet_failed_commits_total")
        victim.process.send_signal(signal.SIGSTOP)
        self._send(2, p_toggle=0)
        self._send(1, p_toggle=1)
        self._await_all()
        victim.process.send_signal(signal.SIGCONT)
        self._await_share()
        self.fenced += victim.metric("feedercast_fleet_failed_commits_total") - before

    def _kill_a_broker(self, *_):
        """With several, the sites must carry on without it."""
        count = len(self._kafka.addresses())
        self._kafka.kill(self._random.randrange(count))
        if count > 1:
            self._send(2)
            self._await_all()
        self._kafka.start()

    def _restart(self, victim):
        self._workers[0] = self._rig.start(victim.state_dir.name)

    def _send(self, count, p_toggle=0.2):
        for index, (name, config) in enumerate(self._sites.items()):
            events = []
            for slot in range(self._slot, self._slot + count):
                events += inputs(config, [slot])
                if config.battery and self._random.random() < p_toggle:
                    events.append(self._toggle(name, slot + 1))
            self._sent[name] += events
            # As a producer with another hash would.
            self._rig.send([(name, event) for event in events], partition=index % self._rig.partitions)
        self._slot += count

    def _toggle(self, name, slot):
        if reason := self._paused.pop(name, None):
            self._pauses[name][reason] = iso_slot(slot)
            return Pause(False)
        reason = self._paused[name] = f"works at {slot}"
        self._pauses[name][reason] = "9999"
        return Pause(True, reason)

    def _await_all(self):
        for name in self._sites:
            self._rig.await_status(name, self._slot)

    def _await_share(self):
        def is_shared():
            first, second = (each.partitions() for each in self._workers)
            return first and second and sorted([*first, *second]) == list(range(self._rig.partitions))

        wait_for(is_shared, "both workers to have a share", 240)


def run(folder, count, seed, brokers):
    kinds = [*WORKER_FAULTS, *["kill_a_broker"] * (1 if brokers == 1 else len(WORKER_FAULTS))]
    faults = [kinds[index % len(kinds)] for index in range(count)]
    random.Random(seed).shuffle(faults)
    with local_kafka(folder, brokers=brokers, settings={"log.cleaner.backoff.ms": 2000}) as kafka:
        address, compaction = ",".join(kafka.addresses()), EAGER_COMPACTION | {"segment.ms": "5000"}
        with FleetRig(folder, address, SITES, changelog=compaction) as rig:
            trial = FaultRun(rig, seed, kafka)
            for number, fault in enumerate(faults, 1):
                print(f"{number}/{count}: {fault}", file=sys.stderr, flush=True)
                trial.inflict(fault)
            return dict(Counter(faults)) | trial.check()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faults", type=int, default=75)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--brokers", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder, for the logs and the data")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        counts = run(args.keep or Path(folder), args.faults, args.seed, args.brokers)
    print("Every site sent and stored what it would have undisturbed.\n")
    print(table([], [name.replace("_", " ") for name in counts], [[str(count) for count in counts.values()]]))


if __name__ == "__main__":
    main()
