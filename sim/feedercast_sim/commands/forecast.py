"""`feedercast forecast`"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

from feedercast.arguments import local_date
from feedercast.config import MAX_PLANNED_NODES, load_config
from feedercast.errors import UserError
from feedercast.slots import slot_at
from feedercast_sim import readers
from feedercast_sim.commands import flags
from feedercast_sim.planning import backtest
from feedercast_sim.planning.admission import admit
from feedercast_sim.planning.files import Format
from feedercast_sim.planning.learning import HISTORY_STEPS, MAX_DAYS
from feedercast_sim.planning.network import BATCH_NODES, Network, remembered
from feedercast_sim.planning.results import Results, replaced_tables
from feedercast_sim.planning.run import DEFAULT_DAYS, Request, forecast_network
from feedercast_sim.planning.state import FILE_NAME, open_state
from feedercast_sim.planning.weather import coverage
from feedercast_sim.readers.ratings import unmatched
from feedercast_sim.readers.site import plain_config
from feedercast_sim.report.words import Finding, counted

_UNFINISHED = ".unfinished.sqlite"  # with no --state, a long run's models wait here until it ends


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="readings")
    parser.add_argument(
        "--days",
        type=int,
        choices=range(1, MAX_DAYS + 1),
        metavar="N",
        help=f"local days, counting a started one; at most {MAX_DAYS}, and {DEFAULT_DAYS} by default",
    )
    flags.add_nodes(parser)
    flags.add_thermal(parser)
    parser.add_argument(
        "--weather",
        type=Path,
        metavar="CSV",
        help="[issued,] time, temperature_c, irradiance_wm2, wind_speed_ms: past and coming",
    )
    parser.add_argument(
        "--to", dest="last", type=local_date, metavar="DATE", help="as if the file ended that day"
    )
    parser.add_argument(
        "--state",
        type=Path,
        metavar="DIR",
        help="keep what is learned here, and learn only what is new or changed",
    )
    parser.add_argument(
        "--replace",
        action="store_true",
        help="with --state: take a file that contradicts the kept readings, or lies weeks before their end",
    )
    parser.add_argument(
        "--new-layout",
        action="store_true",
        help="with --state: the export has changed, so its file is read by other flags than the kept ones",
    )
    parser.add_argument(
        "--backtest",
        action="store_true",
        help="also show how honest the chances would have been in the file's past weeks, or spans of --days",
    )
    parser.add_argument("--config", type=Path, metavar="SITE.toml", help="for sums, ratings and holidays")
    flags.add_out(parser, "forecast")
    parser.add_argument(
        "--format", choices=get_args(Format), default="csv", help="of the tables; default: csv"
    )
    flags.add_jobs(parser)
    readers.add_arguments(parser)


def main(args: argparse.Namespace) -> None:
    given = load_config(args.config, MAX_PLANNED_NODES, is_offline=True) if args.config else None
    _refuse_overwriting(args)
    with ExitStack() as stack:
        file = stack.enter_context(readers.open_readings(args.files, args, given))
        print(*file.understood, sep="\n", flush=True)
        state = stack.enter_context(open_state(args.state / FILE_NAME)) if args.state else None
        absent = remembered(state, file.all_nodes, file.read(file.nodes[:1])) if state else []
        config = given or plain_config(args.files[0].name, file.timezone, [*file.all_nodes, *absent])
        about_ratings = unmatched([node.id for node in config.nodes], args.rating)
        network = Network(flags.with_nodes(flags.for_replay(config), args), file.nodes, file.read, state)
        corrected = admit(network, args.replace, args.new_layout)
        request = Request.of(
            network,
            args.days or DEFAULT_DAYS,
            args.last,
            (args.weather, None) if args.weather else None,
            (args.days or backtest.DEFAULT_DAYS) if args.backtest else None,
        )
        request.require_weather_ahead()
        more, notes = list(_about_the_file(network)), list(file.understood)
        if corrected:
            notes.append(f"State: the file corrects {counted(corrected, 'reading')}")
            print(notes[-1], flush=True)
        if args.weather:
            notes.append(_about_the_weather(args.weather, network, request))
            print(notes[-1], flush=True)

        is_long = not state and len(network.config.nodes) > BATCH_NODES
        cache = stack.enter_context(open_state(args.out / _UNFINISHED)) if is_long else None
        results = Results(network.config, request, args.out, args.format)
        results.write(forecast_network(network, request, args.jobs, cache), about_ratings, more, notes)
    (args.out / _UNFINISHED).unlink(missing_ok=True)
    results.print()


def _refuse_overwriting(args: argparse.Namespace) -> None:
    inputs = {Path(path).resolve() for path in [*args.files, *args.rating, args.weather or "."]}
    for path in (args.out / name for name in replaced_tables(args.out, args.format)):
        if path.resolve() in inputs:
            raise UserError(f"--out: {path} is one of the files being read")


def _about_the_weather(path: Path, network: Network, request: Request) -> str:
    now, first = request.coming.start, slot_at(network.sample.load_kw.index[0].timestamp())
    covers = coverage(request.course.covariates, range(max(first, now - HISTORY_STEPS), now), request.coming)
    return f"Weather from {path.name} {covers}{request.weather.credit}"


def _about_the_file(network: Network) -> Iterator[Finding]:
    if network.sample.fine_kw is not None and any(node.is_rated for node in network.config.nodes):
        yield Finding("The chances are for half-hourly averages.", "The file's shorter readings peak higher.")
