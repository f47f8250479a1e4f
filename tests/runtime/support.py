"""A runner with no broker, on a clock that is set by hand. Each call commits what it led to."""

from functools import cache

from feedercast.devices.mapping import RawMessage
from feedercast.events import Tick
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.messages import render_input
from feedercast.monitoring.latest import Latest
from feedercast.monitoring.metrics import Metrics
from feedercast.runtime.decoder import inputs_prefix
from feedercast.runtime.host import Host
from feedercast.runtime.interlock import Origin
from feedercast.runtime.runner import SiteRunner
from feedercast.solver.model import Solver

LIVE = Origin("test", stream="test", is_live=True)

solver = cache(Solver)


def in_memory(site_id="elm"):
    return TableStorage(site_id, WriteBuffer({}.get))


class Runner:
    def __init__(self, config, stored=None, now_s=0, solve=None, metrics=None):
        self.stored, self.now_s, self.clock_error_s = stored or in_memory(config.site.id), now_s, 0
        self.metrics, self.messages, self._outputs = metrics or Metrics(), [], []
        self.metrics.sites[config.site.id] = Latest(config)
        clocks = (lambda: self.now_s + self.clock_error_s), (lambda: self.now_s)
        host = Host(solve or solver().solve, self.metrics, *clocks, on_output=self._outputs.append)
        self.runner = SiteRunner(config, self.stored, host)

    @property
    def site(self):
        return self.runner.site

    def send(self, *events, origin=LIVE):
        """A `Tick` passes true time. Raises the first refusal."""
        for event in events:
            if isinstance(event, Tick):
                self.now_s = event.time_s
                self.runner.tick()
            else:
                for refusal in self.take(*render_input(event), origin):
                    raise refusal
            self._commit()
        return self.outputs()

    def take(self, topic, payload, origin=LIVE):
        topic = inputs_prefix(self.runner.config.site.id) + topic
        return self.runner.take(RawMessage(topic, payload, origin.is_retained, self.now_s), origin)

    def outputs(self):
        """Those since the last call."""
        self._commit()
        outputs = list(self._outputs)
        self._outputs.clear()
        return outputs

    def relearn(self):
        while self.runner.is_relearning:
            self.runner.relearn_a_day()

    def _commit(self):
        if commit := self.runner.commit():
            self.stored.apply(commit)
            self.messages += commit.messages
            self.runner.committed()
