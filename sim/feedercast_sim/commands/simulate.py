"""`feedercast simulate`"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from feedercast import arguments
from feedercast.config import Config, load_config
from feedercast.config.section import read_toml
from feedercast.credentials import load_credentials
from feedercast.errors import UserError, missing_extra
from feedercast.slots import STEP_S, WEEK_STEPS, iso_slot, slot_at
from feedercast.transports.modbus.config import links_of
from feedercast_sim import readers
from feedercast_sim.commands import flags, rehearsal
from feedercast_sim.live.mqtt import ADVICE, MqttTransport
from feedercast_sim.live.player import Player
from feedercast_sim.parallel import progress_bar
from feedercast_sim.simulation.case import Case, make_case
from feedercast_sim.simulation.feeder import SimulatedFeeder

_TOPICS = ("status", "dispatch/#", "shadow_dispatch/#", "cap/#", "shadow_cap/#")
_REPORT_S = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", type=Path, metavar="SITE.toml", help="or a fleet's file, to play into Kafka"
    )
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="readings")
    flags.add_span(parser)
    flags.add_covariates(parser)
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument(
        "--speed",
        type=arguments.positive,
        metavar="X",
        help="1800 plays a half-hour each second; default: as fast as the agent answers",
    )
    pace.add_argument(
        "--now",
        action="store_true",
        help='move the file by whole weeks to the present, and play it in real time; for clock = "wall"',
    )
    pace.add_argument(
        "--modbus",
        action="store_true",
        help="as --now, but serve the config's Modbus meters and assets, and send nothing to the broker",
    )
    parser.add_argument(
        "--wait", action="store_true", help="with --speed: wait for the agent, and start where it is"
    )
    parser.add_argument(
        "--patience",
        type=arguments.positive,
        default=300,
        metavar="SECONDS",
        help="how long to wait for the broker or the agent; default: 300",
    )
    rehearsal.add_arguments(parser)
    readers.add_arguments(parser)


def main(args: argparse.Namespace) -> None:
    rehearsal.check(args)
    if "kafka" in read_toml(args.config):
        if args.modbus:
            raise UserError(f"--modbus: {args.config} is a fleet's file, and a fleet has no Modbus devices")
        _play_fleet(args)
        return
    config = load_config(args.config)
    if args.modbus:
        _serve_modbus(config, args)
        return
    _require_playable(config, args)
    case = make_case(config, flags.read_aloud(args.files, args, config), args.first, args.last)
    case = flags.with_covariates(case, args)
    with MqttTransport(
        config, load_credentials(config.mqtt, args.config), args.patience, _TOPICS
    ) as transport:
        feeder, half_hours = _start(Player(transport, args.patience), case, args)
        played = feeder.case.played
        with progress_bar(len(played), "half-hour") as bar:
            for _ in half_hours:
                bar.update()
        transport.flush()
    print(f"Played {len(played)} half-hours, {iso_slot(played.start)} to {iso_slot(played.stop)}.")


def _serve_modbus(config: Config, args: argparse.Namespace) -> None:
    try:
        from feedercast_sim.live.modbus_server import serving
        from feedercast_sim.live.modbus_site import SimulatedSite
    except ModuleNotFoundError as error:
        raise missing_extra("--modbus", error.name, "sim,modbus") from error
    faulty = rehearsal.faulty_battery(args, config)
    if not links_of(config):
        raise UserError(f"{args.config}: --modbus needs a meter or an inverter with a modbus or sunspec key")
    case = _moved_to_now(make_case(config, flags.read_aloud(args.files, args, config), args.first, args.last))

    solar_kw, started_s = rehearsal.solar(args, config), time.time()

    def load_kw(node: str, time_s: float) -> float:
        (fine_kw,) = case.fine_load_kw(node, range(slot_at(time_s), slot_at(time_s) + 1))
        return float(fine_kw[int(time_s % STEP_S / STEP_S * len(fine_kw))]) - solar_kw(node, time_s)

    site = SimulatedSite(config, load_kw, dynamics=rehearsal.dynamics(args))
    with serving(site.banks):
        devices = ", ".join(dict.fromkeys(link.device for link in links_of(config)))
        print(f"Serving {devices}, until {iso_slot(case.played.stop)} or Ctrl-C.", flush=True)
        while slot_at(time.time()) < case.played.stop:
            with site.lock:
                site.advance()
                if faulty:
                    site.batteries[faulty].plant.fault = rehearsal.fault_at(args, time.time() - started_s)
            print(site.describe(), flush=True)
            time.sleep(_REPORT_S)


def _play_fleet(args: argparse.Namespace) -> None:
    """Each site plays the columns named after its nodes. All move on together, a half-hour at a time."""
    try:
        from feedercast.fleet.config import load_fleet
        from feedercast_sim.live.kafka import KafkaLink
    except ModuleNotFoundError as error:
        raise missing_extra("a fleet", error.name, "sim,kafka") from error
    fleet = load_fleet(args.config)
    configs = list(fleet.sites.values())
    for config in configs:
        _require_playable(config, args)
    readings = flags.read_aloud(args.files, args, configs[0])
    cases = [
        flags.with_covariates(make_case(config, readings, args.first, args.last), args) for config in configs
    ]
    with KafkaLink(fleet, args.patience, _TOPICS) as link:
        players = [Player(link.transport(config.site.id), args.patience) for config in configs]
        plays = [_start(*each, args, finds_place=False) for each in zip(players, cases, strict=True)]
        half_hours = max(len(feeder.case.played) for feeder, _ in plays)
        with progress_bar(half_hours, "half-hour") as bar:
            for _ in link.side_by_side([play for _, play in plays]):
                bar.update()
    print(f"Played {half_hours} half-hours for each of {len(plays)} sites.")


def _require_playable(config: Config, args: argparse.Namespace) -> None:
    """On the wall clock the site could be a real one, whose agent would learn from the file's readings."""
    if config.site.clock != "wall":
        return
    if not (args.now or args.speed):
        raise UserError(f'{args.config}: site.clock: set it to "readings" to follow the file, or pass --now')
    if config.device_parts():
        raise UserError(
            f"{config.site.id}: its config maps real devices; {ADVICE}, or use --modbus on a gateway"
        )


def _start(
    player: Player, case: Case, args: argparse.Namespace, finds_place: bool = True
) -> tuple[SimulatedFeeder, Iterator[int]]:
    if args.now:
        feeder = SimulatedFeeder(_moved_to_now(case))
        return feeder, player.at_speed(feeder, 1, feeder.slot * STEP_S)
    if finds_place and (args.wait or not args.speed):  # from the retained status, which Kafka doesn't have
        print("Waiting for the agent.", flush=True)
        reached = player.await_agent()
        case = _from(case, reached, f"{iso_slot(reached)}, which the agent has reached")
    feeder = SimulatedFeeder(case)
    if args.speed:
        return feeder, player.at_speed(feeder, args.speed, time.time())
    return feeder, player.in_lock_step(feeder)


def _moved_to_now(case: Case) -> Case:
    now = slot_at(time.time())
    weeks = (now - case.played.start) // WEEK_STEPS
    return _from(case.shifted(weeks * WEEK_STEPS), now, "this time of the week")


def _from(case: Case, slot: int, name: str) -> Case:
    played = range(max(slot, case.played.start), case.played.stop)
    if not played:
        raise UserError(f"nothing is left to play after {name}")
    return replace(case, played=played, scored=played)
