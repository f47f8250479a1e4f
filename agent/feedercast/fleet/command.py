"""`feedercast fleet`: one worker."""

import asyncio
import fcntl
import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from feedercast import __version__
from feedercast.config.gateway import HttpConfig
from feedercast.config.section import convert
from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest
from feedercast.errors import UserError
from feedercast.fleet.cluster import CONNECT_S, Cluster, patiently
from feedercast.fleet.config import load_fleet
from feedercast.fleet.faust_adapter import StateTable, data_dir, make_app, quieten_libraries
from feedercast.fleet.metrics import FleetMetrics
from feedercast.fleet.provision import prepare, require_transactions
from feedercast.fleet.sites import Sites
from feedercast.fleet.worker import Worker, require_state_kept
from feedercast.monitoring import logs
from feedercast.monitoring.http import serving
from feedercast.solver.process import SolverProcess

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="FLEET.toml", type=Path)
    parser.add_argument("--state-dir", type=Path, metavar="DIR", help="this worker's own, for state_dir")
    parser.add_argument("--port", type=int, help="this worker's own, for http.port")
    logs.add_arguments(parser)


def main(args: Namespace) -> None:
    cluster = Cluster(load_fleet(args.config))
    logs.set_up_logging(args.log_format)
    quieten_libraries()
    asyncio.run(_run(cluster, args))
    log.info("Stopped")


async def _run(cluster: Cluster, args: Namespace) -> None:
    fleet, topics = cluster.fleet, cluster.topics
    app = make_app(cluster, args.state_dir or fleet.path.parent / fleet.settings.state_dir)
    folder, metrics = data_dir(app), FleetMetrics(fleet.settings.series_per_site)
    with ExitStack() as stack:
        stack.enter_context(_sole_worker(folder))
        table = StateTable(app)
        ends = await patiently(cluster.changelog_ends, CONNECT_S)
        require_state_kept(table.reached, ends, topics.changelog, folder)
        partitions = await prepare(cluster, CONNECT_S)
        await require_transactions(cluster)
        solver = stack.enter_context(closing(SolverProcess(deadline_s=0)))

        def solve(request: SolveRequest, deadline_s: float) -> Solved | SolveFailed:
            solver.deadline_s = deadline_s
            return solver.solve(request)

        table.attach(topics.changelog, partitions)
        sites = Sites(topics, partitions, table, solve, metrics)
        sites.configure(fleet.sites, fleet.intraday_steps, fleet.sources)
        worker = Worker(app, cluster, table, sites, metrics)
        solver.while_waiting = worker.hear_pauses
        _serve_http(stack, fleet.settings.http, args.port, metrics, worker)
        log.info("feedercast %s joins a fleet of %d sites, from %s", __version__, len(fleet.sites), folder)
        await worker.run()


@contextmanager
def _sole_worker(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((folder / "lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"another worker uses {folder}; give each its own, with --state-dir") from None
        except OSError as error:
            raise UserError(f"state_dir: {folder}: {error.strerror}") from error
        yield


def _serve_http(
    stack: ExitStack, settings: HttpConfig | None, port: int | None, metrics: FleetMetrics, worker: Worker
) -> None:
    """Workers may share a machine, so a port that nobody asked for need not be free."""
    chosen = settings or HttpConfig()
    if port is not None:
        chosen = convert({"host": chosen.host, "port": port}, HttpConfig, "--port")
    try:
        stack.enter_context(serving(chosen, metrics.registry, worker.faults))
    except UserError as error:
        if settings or port:
            raise
        log.warning("This worker serves no metrics (%s); give it a --port", error)
