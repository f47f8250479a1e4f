"""Flags that several commands share, and the site and case that they describe, with a config or without."""

import argparse
import dataclasses
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from feedercast.arguments import battery_size, count, local_date
from feedercast.config import BatteryConfig, Config, NodeConfig
from feedercast.config.control import unnamed_feeders
from feedercast.config.section import explain
from feedercast.config.transformer import TransformerConfig
from feedercast.errors import UserError
from feedercast_sim import readers
from feedercast_sim.parallel import available_cores
from feedercast_sim.readers import Readings
from feedercast_sim.readers.ratings import rated
from feedercast_sim.readers.site import add_node_flag, chosen_nodes, require_node
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.case import Case
from feedercast_sim.simulation.covariates import by_boundary, forecast_feed, price_feed, weather_feed
from feedercast_sim.simulation.judged import judged_alone


def add_out(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--out", type=Path, default=Path(default), metavar="DIR", help=f"default: {default}")


def add_span(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from",
        dest="first",
        type=local_date,
        metavar="DATE",
        help="the first day to play; earlier ones are history",
    )
    parser.add_argument("--to", dest="last", type=local_date, metavar="DATE", help="the last day to play")


def add_covariates(parser: argparse.ArgumentParser) -> None:
    for flag, columns in {
        "--weather": "temperature_c, irradiance_wm2, wind_speed_ms; or a CSV or JSON from Open-Meteo",
        "--prices": "import_per_kwh, export_per_kwh",
        "--forecast": "and somebody else's forecast in kW: NODE, or quantiles such as NODE_q10 and NODE_q90",
    }.items():
        parser.add_argument(flag, type=Path, metavar="CSV", help=f"[issued,] time, {columns}")


def add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=count, default=available_cores(), metavar="N", help="default: every core"
    )


def read_aloud(paths: list[Path], args: argparse.Namespace, config: Config | None) -> Readings:
    readings = readers.read(paths, args, config)
    print(*readings.understood, sep="\n", flush=True)
    return readings


def with_covariates(case: Case, args: argparse.Namespace) -> Case:
    if args.prices and not case.config.battery:
        raise UserError("--prices needs a battery")
    files = (weather_feed, args.weather), (price_feed, args.prices), (forecast_feed, args.forecast)
    feeds = [read(path, case) for read, path in files if path]
    for feed in feeds:
        print(feed.note)
    return dataclasses.replace(
        case, covariates=by_boundary(feeds), covariate_notes=tuple(feed.note for feed in feeds)
    )


def for_replay(config: Config) -> Config:
    """Time follows the readings, and the simulated battery is commanded even if the real one is not yet."""
    return Config(
        replace(config.site, clock="readings"),
        tuple(map(_without_sensor, config.nodes)),
        forecast=config.forecast,
        batteries=tuple(_simulated(each, config) for each in config.batteries),
        curtailable=tuple(replace(each, shadow=False, setpoint=None) for each in config.curtailable),
    )


def _simulated(battery: BatteryConfig, config: Config) -> BatteryConfig:
    """No meter sees one whose feeder is not named: a guess would spoil that feeder's forecasts.

    The simulated loops of a site with several assets follow their bounds.
    """
    return replace(
        battery,
        shadow=False,
        metered=battery.metered and not unnamed_feeders(config, battery),
        follows_bounds=battery.follows_bounds or len(config.assets) > 1,
    )


def _without_sensor(node: NodeConfig) -> NodeConfig:
    """A file has no top oil."""
    if not node.transformer:
        return node
    return replace(node, transformer=replace(node.transformer, has_sensor=False))


def add_nodes(parser: argparse.ArgumentParser) -> None:
    add_node_flag(parser)
    parser.add_argument(
        "--rating",
        action="append",
        default=[],
        metavar="RATING",
        help="300 for every node, NAME=315kVA,pf0.95, or a CSV of node,rating_kw",
    )


def add_thermal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--thermal",
        action="store_true",
        help="each rating is a transformer's nameplate: judge it by its heat",
    )


def with_transformers(config: Config) -> Config:
    """For `--thermal`: every rated node that has no transformer gets the default one."""
    if not any(node.is_rated for node in config.nodes):
        raise UserError("--thermal needs each transformer's nameplate, such as --rating 500kVA,pf0.95")
    nodes = []
    for node in config.nodes:
        try:
            needs_one = node.is_rated and not node.transformer
            nodes.append(replace(node, transformer=TransformerConfig()) if needs_one else node)
        except ValueError as error:
            raise UserError(f"--thermal: {node.id}: {error}") from None
    return replace(config, nodes=tuple(nodes))


def add_control(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--control", choices=["grid_limit", "setpoint"], help="default: grid_limit")


def add_battery(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--battery",
        type=battery_size,
        action="append",
        metavar="SIZE",
        help="such as 40kW,100kWh; may be repeated",
    )
    parser.add_argument("--battery-node", metavar="NAME", help="default: the most heavily loaded")
    parser.add_argument("--objective", choices=["peak", "self_consumption", "cost"], help="default: peak")
    add_control(parser)


def with_nodes(config: Config, args: argparse.Namespace) -> Config:
    """Apply `--rating`, `--node` and `--thermal`. A node brings its members, and an asset the others."""
    kept = chosen_nodes(args.node, [node.id for node in config.nodes])
    has_assets = any(asset.node in kept for asset in config.assets)
    if has_assets:
        kept.update(config.carrying())
    kept = config.with_feeders(kept)
    nodes = (node for node in rated(config.nodes, args.rating) if node.id in kept)
    try:
        config = replace(config if has_assets else config.without_assets(), nodes=tuple(nodes))
    except ValueError as error:
        raise UserError(f"with these ratings, {error}") from None
    return with_transformers(config) if getattr(args, "thermal", False) else config


def batteries_of(case: Case, args: argparse.Namespace) -> tuple[BatteryConfig, ...]:
    """The config's batteries, changed by the flags; or else one for each `--battery`."""
    own, sizes = case.config.batteries, args.battery or []
    flags = {"node": args.battery_node, "objective": args.objective, "control": args.control}
    changes = {key: value for key, value in flags.items() if value is not None}
    if not (changes or sizes):
        return own
    if not (sizes or own):
        raise UserError(
            "--battery-node, --objective and --control need a battery, such as --battery 40kW,100kWh"
        )
    if args.battery_node:
        require_node(args.battery_node, [node.id for node in case.config.nodes], "--battery-node")
    if len(own) > 1:
        if sizes or args.battery_node:
            raise UserError(
                "--battery and --battery-node can't say which of the config's batteries they mean"
            )
        return tuple(changed_battery(case.with_battery(each), changes, each.id) for each in own)
    if len(sizes) > 1:
        sizes = [size | {"id": f"battery_{number}"} for number, size in enumerate(sizes, start=1)]
    return tuple(changed_battery(case, changes | size, "--battery") for size in sizes or [{}])


def changed_battery(case: Case, changes: dict[str, object], source: str) -> BatteryConfig:
    settings = msgspec.to_builtins(case.config.battery) or {"node": most_loaded(case)}
    settings |= changes
    try:  # a file's column may have a name that no topic could
        return replace(msgspec.convert(settings | {"node": "any"}, BatteryConfig), node=settings["node"])
    except msgspec.ValidationError as error:
        raise UserError(f"{source}: {explain(error)}") from error


def most_loaded(case: Case) -> str:
    """The node that comes nearest to a rating, on import or export; or else the one with the highest peak."""

    def rank(node: NodeConfig) -> tuple[bool, float]:
        if (loading := Loading.of(judged_alone(case, node.id), node.id, case.played)).is_judged:
            return True, loading.percent
        return False, np.fmax.reduce(case.load_kw(node.id, case.played), initial=-np.inf)

    return max(case.config.nodes, key=rank).id
