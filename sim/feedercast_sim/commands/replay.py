"""`feedercast replay`"""

import argparse
from dataclasses import replace
from math import prod
from pathlib import Path

from feedercast import arguments
from feedercast.config import MAX_PLANNED_NODES, load_config
from feedercast.errors import UserError
from feedercast_sim import readers
from feedercast_sim.commands import flags
from feedercast_sim.policies.goal import goal_of
from feedercast_sim.readers.ratings import unmatched
from feedercast_sim.readers.site import plain_config
from feedercast_sim.replay.drive import Delays
from feedercast_sim.replay.folder import drafted
from feedercast_sim.replay.results import OPTIONAL_FILES, print_results, write_results
from feedercast_sim.replay.run import replay
from feedercast_sim.replay.trial import Trial, read_trial
from feedercast_sim.report.assets import described
from feedercast_sim.report.words import NEEDS_VOLTS, listed, number
from feedercast_sim.scoring.record import LEADS
from feedercast_sim.simulation.case import Case, make_case
from feedercast_sim.simulation.judged import judged_site
from feedercast_sim.simulation.loops import site_needs
from feedercast_sim.simulation.orders import read_orders

MAX_DELAY_S = 86_400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="readings, or the folder of an export"
    )
    flags.add_out(parser, "replay")
    parser.add_argument("--config", type=Path, metavar="SITE.toml", help="default: each node of the file")
    flags.add_span(parser)
    flags.add_nodes(parser)
    flags.add_thermal(parser)
    flags.add_battery(parser)
    flags.add_covariates(parser)
    parser.add_argument(
        "--limits",
        type=Path,
        metavar="FILE",
        help="orders: [issued,] id, node, from, to, import_kw, export_kw",
    )
    parser.add_argument(
        "--intraday-steps",
        type=arguments.count,
        default=LEADS,
        metavar="N",
        help=f"half-hours written of each update; default: {LEADS}",
    )
    for source, messages in {
        "meter": "each half-hour's readings",
        "battery": "the battery's reports",
    }.items():
        parser.add_argument(
            f"--{source}-delay", type=_delay_s, metavar="SECONDS", help=f"how late {messages} arrive"
        )
    flags.add_jobs(parser)
    readers.add_arguments(parser)


def main(args: argparse.Namespace) -> None:
    trial = read_trial(args.files[0]) if (args.files[0] / "export.json").exists() else None
    case, notes, warnings = _case(args, trial)
    trace = trial.trace(case) if trial and case.has_lone_battery else None
    with drafted(args.out, *OPTIONAL_FILES) as folder:
        outcome = replay(case, folder, args.intraday_steps, args.jobs, trace, _delays(args))
        write_results(case, outcome, notes, folder, warnings)
    print_results(case, outcome, args.out, warnings)


def _delay_s(text: str) -> int:
    if not (text.isdecimal() and int(text) <= MAX_DELAY_S):
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number of seconds from 0 to {MAX_DELAY_S}")
    return int(text)


def _delays(args: argparse.Namespace) -> Delays | None:
    if args.meter_delay is None and args.battery_delay is None:
        return None
    return Delays(args.meter_delay or 0, args.battery_delay or 0)


def _case(args: argparse.Namespace, trial: Trial | None) -> tuple[Case, list[str], list[str]]:
    """With notes on what was played, and warnings about the ratings."""
    if trial and len(args.files) > 1:
        raise UserError(f"{args.files[0]} is an export, which is replayed on its own")
    config = trial.config if trial else None
    if args.config:
        config = load_config(args.config, MAX_PLANNED_NODES, is_offline=True)
    readings = flags.read_aloud([trial.load_file] if trial else args.files, args, config)
    stated = config or plain_config(args.files[0].name, readings.timezone, readings.all_nodes)
    config = flags.for_replay(stated)
    first = args.first or (trial.first_day if trial else None)
    case = make_case(flags.with_nodes(config, args), readings, first, args.last)
    case = case.with_assets(flags.batteries_of(case, args), case.config.curtailable)
    battery = case.config.battery
    case = flags.with_covariates(case, args)
    case = replace(case, orders=read_orders(args.limits, case)) if args.limits else case
    case = judged_site(case)
    _require_playable(case, args)
    notes = _about_the_twins(case)
    notes += _about_the_assets(case)
    if args.config or not trial:  # a trial's config is already as its gateway ran it
        notes += site_needs(case, stated)
    if delays := _delays(args):
        reports = f", and the battery's reports {delays.battery_s:g} s" if battery else ""
        notes.append(
            f"On the wall clock: readings arrive {delays.meter_s:g} s after each half-hour{reports}."
        )
    if trial:
        notes += trial.notes(case)
    warnings = unmatched([node.id for node in config.nodes], args.rating)
    for note in [*notes, *warnings]:
        print(note, flush=True)
    return case, [*readings.understood, *notes], warnings


def _require_playable(case: Case, args: argparse.Namespace) -> None:
    """What would otherwise fail only after the run."""
    for asset in case.config.assets:
        if not case.basis(asset.node).has_kw:
            kind = "a battery" if asset in case.config.batteries else "a cap"
            raise UserError(f"{kind} at {asset.node} needs its load in kW: {NEEDS_VOLTS}")
    for battery in case.config.batteries:
        goal_of(case.with_battery(battery))  # it refuses a cost objective with no prices
    if args.battery_delay is not None and not case.config.batteries:
        raise UserError("--battery-delay: the site has no battery; give --battery, or a config with one")


def _about_the_twins(case: Case) -> list[str]:
    if not case.twins:
        return []
    ratings = f"Ratings are judged at {listed(list(case.twins.values()))}"
    return [f"{ratings}. Sums, bills and other limits take the real kW of {listed(list(case.twins))}."]


def _about_the_assets(case: Case) -> list[str]:
    if not case.has_lone_battery:
        return list(map(described, case.config.assets))
    battery = case.battery
    notes = [
        f"Battery: {battery.power_kw:,g} kW and {battery.capacity_kwh:,g} kWh at {battery.node}, "
        f"kept between {battery.soc_min:.0%} and {battery.soc_max:.0%}, "
        f"with a round trip of {prod(battery.efficiencies):.0%}."
    ]
    for node in case.config.battery_path():
        if case.limits.on_heat(node.id):
            notes.append(f"It keeps {node.id} within its temperatures.")
        elif transformer := case.limits.transformers.get(node.id):
            notes.append(f"It keeps {node.id} to a fixed limit of {number(transformer.fixed_limit_kw)} kW.")
    return notes
