"""A fleet's folder with real workers running in it, on topics of its own."""

import asyncio
import json
import secrets
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

from aiokafka.admin import NewTopic
from prometheus_client.parser import text_string_to_metric_families

from feedercast.fleet import wire
from feedercast.fleet.cluster import Cluster, patiently
from feedercast.fleet.config import load_fleet
from feedercast.fleet.provision import prepare
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.messages import render_input
from feedercast.slots import iso_slot
from tests.broker import HOST, free_port, wait_for
from tests.fleet.kafka import Client

QUICKLY = """\
broker_session_timeout = 5
broker_heartbeat_interval = 0.5
broker_commit_interval = 1
"""


def value_of(event):
    return wire.wrap(*render_input(event))


def history_in(table, site_id):
    half_hours = TableStorage(site_id, WriteBuffer(table.get)).half_hours(0, 1 << 40)
    return [(each.node, each.slot, each.load_kw, each.flag) for each in half_hours]


def key_of(message_id):
    """Its site, topic and time, without the hash of its content."""
    return message_id.rpartition("/")[0]


class WorkerProcess:
    def __init__(self, config, folder):
        self.port, self.state_dir, self._log = free_port(), folder, folder.with_suffix(".log")
        flags = ["--state-dir", folder, "--port", str(self.port)]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "feedercast", "fleet", config, *flags], stderr=log
            )

    def log(self):
        return self._log.read_text()

    def get(self, route):
        """The status and the body. The status is None while nothing listens."""
        assert self.process.poll() is None, self.log()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(f"http://{HOST}:{self.port}{route}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def samples(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return [each for each in samples if each.name == name and labels.items() <= each.labels.items()]

    def metric(self, name, **labels):
        return sum(sample.value for sample in self.samples(name, **labels))

    def partitions(self):
        """Those that it serves; none while it rebalances."""
        time.sleep(0.1)  # as this is polled, and a scrape costs the worker
        lags = self.samples("feedercast_fleet_consumer_lag_messages")
        return {int(sample.labels["partition"]) for sample in lags}

    def children(self):
        """The process id of its solver, once it has one."""
        lists = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        with suppress(FileNotFoundError, ProcessLookupError):  # a thread or a child has just ended
            pids = [int(pid) for each in lists for pid in each.read_text().split()]
            # A library may run a program as it is imported.
            return [pid for pid in pids if b"feedercast.solver" in Path(f"/proc/{pid}/cmdline").read_bytes()]
        return self.children()

    def ready(self):
        wait_for(lambda: time.sleep(0.1) or self.get("/healthz")[0] == 200, "the worker to be healthy", 240)
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(90)

    def kill(self):
        self.stop(signal.SIGKILL)


def write_fleet(folder, address, sites, faust="", kafka=""):
    """A fleet with topics of its own. `sites` is the start of its file, and commas part the addresses."""
    brokers, prefix = json.dumps(address.split(",")), f"test-{secrets.token_hex(4)}"
    path = folder / "fleet.toml"
    path.write_text(f'{sites}\n[kafka]\nbrokers = {brokers}\nprefix = "{prefix}"\n{kafka}\n[faust]\n{faust}')
    return Cluster(load_fleet(path))


def create_topic(cluster, name, partitions, settings=(), replicas=1):
    async def create():
        async with cluster.admin() as admin:
            await admin.create_topics([NewTopic(name, partitions, replicas, topic_configs=dict(settings))])
            while name not in await admin.list_topics():
                await asyncio.sleep(0.05)

    asyncio.run(patiently(create, patience_s=60))


class FleetRig(ExitStack):
    """Leaving the `with` block kills its workers. `changelog` has that topic's settings."""

    def __init__(self, folder, address, sites, partitions=4, faust=QUICKLY, kafka="", changelog=None):
        super().__init__()
        self.cluster = write_fleet(folder, address, sites, f"topic_partitions = {partitions}\n{faust}", kafka)
        self.fleet, self.topics = self.cluster.fleet, self.cluster.topics
        self.folder, self.path, self.partitions = folder, self.fleet.path, partitions
        if changelog:
            replicas = len(self.cluster.settings.brokers)
            settings = {"min.insync.replicas": str(replicas // 2 + 1)} | changelog
            create_topic(self.cluster, self.topics.changelog, partitions, settings, replicas)
        asyncio.run(prepare(self.cluster, patience_s=60))
        self.client = self.enter_context(Client(self.cluster.client_options()))

    def start(self, name="worker"):
        worker = WorkerProcess(self.path, self.folder / name)
        self.callback(worker.kill)
        return worker

    def send(self, site_events, partition=None):
        """Pairs of a site's id and an event."""
        records = [(site_id.encode(), value_of(event)) for site_id, event in site_events]
        self.client.send(self.topics.inputs, records, partition)

    def sent_by(self, site_id, isolation_level="read_committed"):
        """Its outputs in order, with any repeats."""
        bodies = self.client.values(self.topics.outputs, isolation_level)
        return [body for body in bodies if body["id"].startswith(f"{site_id}/")]

    def await_status(self, site_id, slot):
        name = f"{site_id}/status/{iso_slot(slot)}"
        wait_for(lambda: time.sleep(0.1) or name in self.outputs(revised=True), name, timeout_s=240)

    def history(self, site_id):
        """The half-hours that the changelog holds."""
        table = {record.key: record.value for record in self.client.records(self.topics.changelog)}
        return history_in(table, site_id)

    def outputs(self, revised=False):
        """By `key_of`. A repeat must say what the first did, unless outputs may be `revised`."""
        found = {}
        for record in self.client.records(self.topics.outputs):
            body = json.loads(record.value)
            assert body["id"].startswith(f"{record.key.decode()}/{body['topic']}/")
            assert found.setdefault(key_of(body["id"]), body) == body or revised
        return found
