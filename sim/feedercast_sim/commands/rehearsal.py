"""The flags of `feedercast simulate --modbus` that describe its plant."""

import argparse
import math
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from feedercast import arguments
from feedercast.config import Config
from feedercast.config.devices import metered_under
from feedercast.errors import UserError
from feedercast.slots import DAY_S
from feedercast_sim.simulation.plant import FAULT_KINDS, TYPICAL, Dynamics, Fault, clear_sky, clouds

_FIGURES = {"stuck": 0.5, "weak": 0.3, "scaled": 10.0}
_FAULT_KEYS = "fault", "fault_asset", "fault_after", "fault_for"
_KEYS = "dead_time", "ramp", "deadband", "phase_shares", "solar", *_FAULT_KEYS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the plant, with --modbus").add_argument
    add("--dead-time", type=float, metavar="SECONDS", help="before the inverter responds; default: 2")
    add("--ramp", type=arguments.positive, metavar="PERCENT", help="of its power, a second; default: 17")
    add("--deadband", type=float, metavar="PERCENT", help="a smaller setpoint gives nothing; default: 2.5")
    add("--phase-shares", type=arguments.positive, nargs=3, metavar="X", help="of its power; default: equal")
    add("--solar", type=arguments.positive, metavar="KW", help="add synthetic panels, under broken cloud")
    add(
        "--fault",
        choices=FAULT_KINDS,
        help="stuck charges at half its power, weak gives 30%%, and scaled ten times too much",
    )
    add("--fault-asset", metavar="ID", help="the battery that has it; default: the first")
    add("--fault-after", type=float, metavar="SECONDS", help="from the start; default: 0")
    add("--fault-for", type=arguments.positive, metavar="SECONDS", help="default: for ever")


def check(args: argparse.Namespace) -> None:
    for key in _KEYS:
        flag, value = f"--{key.replace('_', '-')}", getattr(args, key)
        if value is not None and not args.modbus:
            raise UserError(f"{flag}: needs --modbus")
        if value is not None and key.startswith("fault_") and not args.fault:
            raise UserError(f"{flag}: needs --fault")
        if isinstance(value, float) and not 0 <= value < math.inf:
            raise UserError(f"{flag}: must be 0 or more")


def dynamics(args: argparse.Namespace) -> Dynamics:
    shares = args.phase_shares or TYPICAL.phase_shares
    return Dynamics(
        TYPICAL.dead_s if args.dead_time is None else args.dead_time,
        TYPICAL.ramp_per_s if args.ramp is None else args.ramp / 100,
        TYPICAL.deadband if args.deadband is None else args.deadband / 100,
        tuple(each / sum(shares) for each in shares),
    )


def faulty_battery(args: argparse.Namespace, config: Config) -> str | None:
    if not args.fault:
        return None
    names = [each.id for each in config.batteries]
    if not names:
        raise UserError(f"--fault: {args.config} has no battery")
    if args.fault_asset not in (None, *names):
        raise UserError(f"--fault-asset: {args.fault_asset!r} is none of the batteries: {', '.join(names)}")
    return str(args.fault_asset or names[0])


def fault_at(args: argparse.Namespace, elapsed_s: float) -> Fault | None:
    age_s = elapsed_s - (args.fault_after or 0)
    is_on = args.fault and 0 <= age_s < (args.fault_for or math.inf)
    return Fault(args.fault, _FIGURES.get(args.fault, 0.0)) if is_on else None


def solar(args: argparse.Namespace, config: Config) -> Callable[[str, float], float]:
    """The generation at a node and a time.

    Curtailable generators share it; or else the feeders of the first battery's node; or else all.
    """
    if not args.solar:
        return lambda _node, _time_s: 0.0
    nodes = [each.id for each in config.nodes if not each.sum_of]
    if config.batteries:
        nodes = list(metered_under(config.batteries[0].node, config.nodes))
    nodes = [each.node for each in config.curtailable if each.direction == "export"] or nodes
    output_kw = (
        args.solar / len(nodes) * clear_sky(np.arange(DAY_S) / 3600) * clouds(DAY_S, np.random.default_rng(0))
    )
    zone = ZoneInfo(config.site.timezone)

    def solar_kw(node: str, time_s: float) -> float:
        local = datetime.fromtimestamp(time_s, zone)
        return (
            float(output_kw[3600 * local.hour + 60 * local.minute + local.second]) if node in nodes else 0.0
        )

    return solar_kw
