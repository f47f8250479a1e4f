"""`feedercast run`: the gateway agent. SIGHUP reloads its config."""

import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from feedercast import __version__
from feedercast.conditions import Condition
from feedercast.config import Config, load_config
from feedercast.credentials import Credentials, load_credentials
from feedercast.errors import UserError
from feedercast.gateway import scada
from feedercast.gateway.agent import Agent
from feedercast.gateway.devices import running_devices
from feedercast.gateway.health import Notifier
from feedercast.gateway.page import routes
from feedercast.gateway.session import agent_session
from feedercast.gateway.storage.database import sole_agent
from feedercast.gateway.storage.store import Store
from feedercast.monitoring import logs
from feedercast.monitoring.http import serving
from feedercast.services.poller import Poller
from feedercast.services.sources import Source, load_sources
from feedercast.solver.process import SolverProcess
from feedercast.transports.mqtt.client import ReconnectingClient

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path)
    logs.add_arguments(parser)


def main(args: Namespace) -> None:
    setup = Setup.read(args.config)
    logs.set_up_logging(args.log_format)
    with sole_agent(Path(setup.config.site.state_dir)), Store(setup.config) as store:
        log.info("feedercast %s runs site %s from %s", __version__, setup.config.site.id, store.path)
        with closing(SolverProcess(deadline_s=0)) as solver:
            Service(args.config, setup, store, solver).run()
    log.info("Stopped")


class Setup(NamedTuple):
    config: Config
    credentials: Credentials
    sources: list[Source]

    @classmethod
    def read(cls, path: Path) -> "Setup":
        config = load_config(path)
        scada.require_extra(config, path)
        return cls(config, load_credentials(config.mqtt, path), load_sources(config, path))

    def connections(self) -> object:
        """What the connections, the servers and the mapped devices are made from."""
        config = self.config
        devices = config.meters, config.inverters, config.assets if config.inverters or config.sinks() else ()
        sums = config.meters and [(node.id, node.sum_of, node.members) for node in config.nodes]
        return (
            config.site.id,
            config.site.clock,
            config.mqtt,
            self.credentials.digest,
            config.http,
            config.iec104,
            devices,
            config.top_oil,
            sums,
            [feed for feed in config.feeds if feed.topic],
        )


class Service:
    """Runs an agent. An edit goes to it in place, unless its connections change: then another takes over."""

    def __init__(self, path: Path, setup: Setup, store: Store, solver: SolverProcess) -> None:
        self._path, self._setup, self._store, self._solver = path, setup, store, solver
        self._edited: Setup | None = None  # for the next agent
        self._agent: Agent | None = None
        self._is_stopping = self._owes_reload = False
        self._faults: dict[str, Condition] = {}  # each agent shows them in its status
        self._poller = Poller(setup.sources)

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._stop())
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_owes_reload", True))
        try:
            while not self._is_stopping:
                with ExitStack() as stack:
                    self._run_agent(stack)
        finally:
            Notifier().stopping()

    def _run_agent(self, stack: ExitStack) -> None:
        """If an edited config can't be started, the next call goes back to the one before."""
        edited, self._edited = self._edited, None
        try:
            agent = self._start(edited or self._setup, stack)
        except UserError as error:
            if edited is None:
                raise
            self._refuse(error)
            return
        self._setup = edited or self._setup
        agent.run(between_turns=lambda: self._reload_if_asked(agent))

    def _stop(self) -> None:
        self._is_stopping = True
        if self._agent:
            self._agent.stop()

    def _start(self, setup: Setup, stack: ExitStack) -> Agent:
        config, credentials, sources = setup
        self._poller.configure(sources)
        self._set_deadline(config)
        session = agent_session(config, credentials, self._store)
        agent = Agent(config, self._store, session, ReconnectingClient, self._solver.solve, self._poller)
        self._agent = stack.enter_context(closing(agent))
        agent.faults, self._solver.while_waiting = self._faults, agent.while_solving
        pages = routes(agent.metrics.latest, self._path.absolute())
        stack.enter_context(serving(config.http, agent.metrics, agent.health.faults, pages))
        agent.devices = stack.enter_context(running_devices(config, credentials, agent.command, agent.stop))
        stack.enter_context(scada.outstation(config, agent.metrics.latest, agent.master_commands))
        agent.start()
        return agent

    def _reload_if_asked(self, agent: Agent) -> None:
        if self._is_stopping:
            agent.stop()
        if not self._owes_reload:
            return
        self._owes_reload = False
        try:
            edited = Setup.read(self._path)
            if edited.config.site.state_dir != self._setup.config.site.state_dir:
                raise UserError(f"{self._path}: site.state_dir: it can change only with a restart")
        except UserError as error:
            self._refuse(error)
            return
        log.info("Reloading %s", self._path)
        self._faults.pop("config_refused", None)
        if edited.connections() == self._setup.connections():
            self._setup = edited
            self._set_deadline(edited.config)
            self._poller.configure(edited.sources)
            agent.reconfigure(edited.config)
        else:
            self._edited = edited
            agent.stop()

    def _refuse(self, error: UserError) -> None:
        log.error("The edited config is refused, and the old one stays: %s", error)
        self._faults["config_refused"] = Condition(
            "config_refused", f"The edited config was refused: {error}"
        )

    def _set_deadline(self, config: Config) -> None:
        self._solver.deadline_s = config.solver_deadline_s
