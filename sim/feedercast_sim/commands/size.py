"""`feedercast size`"""

import argparse
import dataclasses
from collections.abc import Iterable
from itertools import product
from pathlib import Path

from msgspec.structs import replace

from feedercast.arguments import battery_size, count
from feedercast.config import MAX_PLANNED_NODES, BatteryConfig, Config, load_config
from feedercast.config.section import MAX_KW
from feedercast.errors import UserError
from feedercast_sim import readers
from feedercast_sim.commands import flags
from feedercast_sim.readers.ratings import rated, unmatched
from feedercast_sim.readers.site import chosen_nodes, plain_config
from feedercast_sim.replay.folder import make_folder
from feedercast_sim.report.words import NEEDS_VOLTS, listed
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.case import Case, make_case
from feedercast_sim.simulation.covariates import by_boundary, weather_feed
from feedercast_sim.simulation.judged import judged_alone
from feedercast_sim.sizing.growth import Growth, laid_over
from feedercast_sim.sizing.profile import read_profile
from feedercast_sim.sizing.results import Context, present
from feedercast_sim.sizing.seasons import without_excluded
from feedercast_sim.sizing.study import Question, study
from feedercast_sim.sizing.upstream import nodes_above, with_readings

MAX_MULTIPLES = 1e6
MAX_GROWTHS = 12  # each is a column of the table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="readings")
    flags.add_nodes(parser)
    parser.add_argument(
        "--growth",
        type=percents,
        action="extend",
        metavar="PERCENT,…",
        help="scale the load: 20 adds a fifth",
    )
    parser.add_argument(
        "--profile",
        type=Path,
        metavar="FILE",
        help="a load to add, such as one heat pump's: a day, or a year",
    )
    parser.add_argument(
        "--multiples", type=multiples, action="extend", metavar="N,…", help="of the profile; default: 1"
    )
    flags.add_thermal(parser)
    parser.add_argument(
        "--weather", type=Path, metavar="CSV", help="time, temperature_c: for a transformer's heat"
    )
    parser.add_argument(
        "--battery", type=battery_size, metavar="SIZE", help="try only this, such as 40kW,100kWh"
    )
    parser.add_argument("--power", type=sizes, default=[], metavar="KW,…", help="search between these powers")
    parser.add_argument(
        "--capacity", type=sizes, default=[], metavar="KWH,…", help="search between these capacities"
    )
    parser.add_argument(
        "--weeks", type=weeks, default=2, metavar="N", help="hard weeks to try the agent on; default: 2"
    )
    flags.add_control(parser)
    parser.add_argument(
        "--config", type=Path, metavar="SITE.toml", help="for ratings and the battery's other settings"
    )
    flags.add_out(parser, "size")
    flags.add_span(parser)
    flags.add_jobs(parser)
    readers.add_arguments(parser)


def percents(text: str) -> list[float]:
    values = [float(word.removesuffix("%")) for word in text.split(",")]
    if not all(-100 < value <= 10_000 for value in values):
        raise argparse.ArgumentTypeError(f"{text!r} is not between -100 and 10000")
    return values


def multiples(text: str) -> list[float]:
    values = [float(word) for word in text.split(",")]
    if not all(0 <= value <= MAX_MULTIPLES for value in values):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of multiples, such as 0,20,40")
    return values


def sizes(text: str) -> list[float]:
    values = [float(word) for word in text.split(",")]
    if not all(0 < value <= MAX_KW for value in values):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of sizes, such as 20,40,60")
    return values


def weeks(text: str) -> int:
    return 0 if text == "0" else count(text)


def main(args: argparse.Namespace) -> None:
    question = _question(args)
    config = load_config(args.config, MAX_PLANNED_NODES, is_offline=True) if args.config else None
    readings = flags.read_aloud(args.files, args, config)
    config = flags.for_replay(
        config or plain_config(args.files[0].name, readings.timezone, readings.all_nodes)
    )
    case = make_case(flags.with_nodes(config, args), readings, args.first, args.last)
    notes, replay_flags = list(readings.understood), ["--from", str(args.first)] if args.first else []
    if args.weather:
        feed = weather_feed(args.weather, case)
        case = dataclasses.replace(case, covariates=by_boundary([feed]))
        notes.append(f"Weather from {args.weather.name}.{feed.credit}")
        replay_flags += ["--weather", str(args.weather)]
    if args.profile:
        days, note = read_profile(args.profile, case.days.timezone)
        question = dataclasses.replace(question, profile_kw=laid_over(days, case))
        notes.append(note)
    chosen = chosen_nodes(args.node, [node.id for node in case.config.nodes])  # without their members
    nodes = [node.id for node in case.config.nodes if node.id in chosen]
    judged = _judged(case, nodes, args)
    above, unread = _above(config, list(judged), readings, args)
    if unread:
        notes.append(f"No size allows for the rating of {listed(unread)}, for lack of readings.")
    for note in notes[len(readings.understood) :]:
        print(note, flush=True)

    make_folder(args.out)
    studies = study(list(judged.values()), above, question, args.jobs)
    warnings = unmatched([node.id for node in config.nodes], args.rating)
    context = Context([node for node in nodes if node not in judged], warnings, notes, replay_flags)
    present(studies, question, context, args.out)


def _judged(case: Case, nodes: list[str], args: argparse.Namespace) -> dict[str, Case]:
    """Each node that has readings against a rating, alone and with a battery of no particular size."""
    if not any(map(case.limits.is_rated, nodes)):
        raise UserError(f"sizing needs the limit that {nodes[0]!r} must stay under: give --rating KW")
    if not (cases := _judged_alone(case, filter(case.limits.is_rated, nodes))):
        raise UserError(
            "sizing needs readings of a rated node, in the direction and the months of its rating"
        )
    nominal = [node for node, each in cases.items() if not each.basis(node).has_kw]
    if nominal and (args.profile or args.battery or args.power or args.capacity):
        raise UserError(f"a profile or a battery at {nominal[0]} needs its load in kW: {NEEDS_VOLTS}")
    settings = {"power_kw": MAX_KW, "capacity_kwh": MAX_KW, "objective": "peak", "peak_goal": "rating"}
    battery = flags.changed_battery(
        case, settings | ({"control": args.control} if args.control else {}), "size"
    )
    return {node: _with_battery(each, node, battery) for node, each in cases.items()}


def _above(
    config: Config, nodes: list[str], readings: readers.Readings, args: argparse.Namespace
) -> tuple[dict[str, list[Case]], list[str]]:
    """The rated nodes over each, even if `--node` leaves them out; and those that have no readings."""
    names, cases = nodes_above(config, nodes), dict[str, Case]()
    over_any = set[str]().union(*names.values())
    wanted = {node.id for node in rated(config.nodes, args.rating) if node.is_rated and node.id in over_any}
    if known := wanted & with_readings(config, readings.load_kw.columns):
        chosen = argparse.Namespace(**vars(args) | {"node": sorted(known)})
        site = make_case(flags.with_nodes(config.without_assets(), chosen), readings, args.first, args.last)
        cases = _judged_alone(site, known)
    above = {node: [cases[name] for name in names[node] if name in cases] for node in nodes}
    return above, sorted(wanted - cases.keys())


def _judged_alone(case: Case, nodes: Iterable[str]) -> dict[str, Case]:
    """Those that have readings against their ratings."""
    cases = {node: without_excluded(judged_alone(case, node), case) for node in nodes}
    return {node: each for node, each in cases.items() if Loading.of(each, node, each.played).is_judged}


def _question(args: argparse.Namespace) -> Question:
    if args.battery and (args.power or args.capacity):
        raise UserError("give --battery, or else --power and --capacity")
    powers_kw = [args.battery["power_kw"]] if args.battery else args.power
    capacities_kwh = [args.battery["capacity_kwh"]] if args.battery else args.capacity
    if not all(0 < value <= MAX_KW for value in [*powers_kw, *capacities_kwh]):
        raise UserError(f"--battery: its power and capacity must be above 0, and at most {MAX_KW:,g}")
    if args.multiples and not args.profile:
        raise UserError("--multiples needs --profile")
    counts = args.multiples or [1.0 if args.profile else 0.0]
    growths = sorted({Growth(*each) for each in product(args.growth or [0.0], counts)})
    if len(growths) > MAX_GROWTHS:
        raise UserError(
            f"--growth and --multiples give {len(growths)} cases, and at most {MAX_GROWTHS} are taken"
        )
    return Question(growths, sorted(set(powers_kw)), sorted(set(capacities_kwh)), args.weeks)


def _with_battery(case: Case, node: str, battery: BatteryConfig) -> Case:
    """Each node is sized for its own rating. The config's connection limits hold only where they were set."""
    limits = {} if node == battery.node else {"import_limit_kw": None, "export_limit_kw": None}
    return case.with_battery(replace(battery, node=node, serves=None, upstream=(), **limits))
