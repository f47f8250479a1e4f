"""A worker's sites without Kafka: a dict for the table, lists for the topics, and a clock set by hand."""

import json

from feedercast.fleet import wire
from feedercast.fleet.metrics import FleetMetrics
from feedercast.fleet.sites import Sites
from feedercast.fleet.table import site_id_in
from tests.fleet.rig import history_in, key_of, value_of
from tests.runtime.support import solver

TOPICS = wire.Topics.under("feedercast")


class DictTable:
    def __init__(self, values, partitions=1):
        self._values, self._partitions, self.read = values, partitions, values.get

    def site_ids(self, partition):
        found = set(filter(None, map(site_id_in, self._values)))
        return {each for each in found if wire.home_partition(each.encode(), self._partitions) == partition}


class Desk:
    def __init__(self, *configs, table=(), partitions=1, now_s=0):
        self.table, self.changelog, self.sent, self.log = dict(table), [], [], []
        self.now_s, self.solves, self._partitions = now_s, 0, partitions
        self.clock_error_s = 0
        self.restart(*configs)

    def restart(self, *configs):
        self.configs, self.metrics = configs or self.configs, FleetMetrics()
        by_id = {config.site.id: config for config in self.configs}
        self.sites = Sites(
            TOPICS,
            self._partitions,
            DictTable(self.table, self._partitions),
            self._solve,
            self.metrics,
            lambda: self.now_s + self.clock_error_s,
            lambda: self.now_s,
        )
        self.sites.configure(by_id)

    def _solve(self, request, deadline_s):
        self.solves += 1
        return solver().solve(request)

    def send(self, events, site="elm"):
        for event in events:
            self.produce(site.encode(), value_of(event))

    def produce(self, key, value, partition=0, topic=None):
        offset = len(self.log)
        origin = wire.Position(partition, offset, round(1000 * self.now_s) or offset + 1)
        self.log.append(wire.Incoming(key, value, origin, topic))
        self.deliver(self.log[-1], partition)

    def tick(self, time_s):
        self.now_s = time_s
        self.produce(wire.TICK_KEY, wire.tick(TOPICS, 0, time_s).value)

    def deliver(self, message, partition=0):
        self.work(self.sites.jobs(message, partition), message)

    def hear(self, message, partition=0):
        self.work([lambda: self.sites.hear(message, partition)])

    def work(self, jobs, message=None):
        for job in jobs:
            job()
        passed_on, by_partition = self.sites.take_work()
        self.sent += passed_on + [record for each in by_partition.values() for record in each.outputs]
        writes = [write for each in by_partition.values() for write in each.writes.items()]
        self.changelog += [(message, len(self.sent), *write) for write in writes]
        self.table.update(writes)

    def values(self, topic=TOPICS.outputs):
        return [json.loads(record.value) for record in self.sent if record.topic == topic]

    def outputs(self, topic=""):
        return {key_of(each["id"]): each for each in self.values() if each["topic"].startswith(topic)}

    def history(self):
        return history_in(self.table, self.configs[0].site.id)

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(name, labels)
