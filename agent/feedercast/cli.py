"""The command line: find the command's module, parse, call.

A command's module has `add_arguments(parser)` and `main(args)`. Only the one asked for is imported, so
the gateway never loads what the extras install.
"""

import argparse
import io
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from feedercast import __version__
from feedercast.errors import UserError, missing_extra


class Subcommand(NamedTuple):
    module: str
    summary: str
    extra: str | None = None
    plain_module: str | None = None  # does the simple cases when the extra is missing
    fleet_module: str | None = None  # takes over when the config is a fleet's
    takes_many: bool = False  # its namesake in `multisite` takes over when the config lists sites


_GATEWAY, _FLEET, _SIM = "feedercast.gateway.commands", "feedercast.fleet", "feedercast_sim.commands"
_MANY = "feedercast.multisite"
COMMANDS = {
    "demo": Subcommand(f"{_SIM}.demo", "run a broker, the agent and a simulated feeder", "sim"),
    "forecast": Subcommand(f"{_SIM}.forecast", "forecast the next days' peaks and overloads", "sim"),
    "replay": Subcommand(f"{_SIM}.replay", "run the agent over a file of readings, and score it", "sim"),
    "size": Subcommand(f"{_SIM}.size", "say how big a battery a feeder needs", "sim"),
    "convert": Subcommand(f"{_SIM}.convert", "write any supported export as the tidy CSV", "sim"),
    "simulate": Subcommand(f"{_SIM}.simulate", "play a file and a simulated battery into a broker", "sim"),
    "study": Subcommand(f"{_SIM}.study", "rerun a paper's experiment on your data", "sim"),
    "init": Subcommand(f"{_GATEWAY}.init", "write a config to start from, in shadow mode"),
    "check": Subcommand(
        f"{_GATEWAY}.check", "say what is wrong with a config, or with its live inputs", takes_many=True
    ),
    "commission": Subcommand(
        f"{_GATEWAY}.commission", "step the battery, and say what to change in the config"
    ),
    "import": Subcommand(
        f"{_SIM}.import_",
        "load past readings into the agent's store",
        "sim",
        f"{_GATEWAY}.import_",
        f"{_FLEET}.import_",
    ),
    "points": Subcommand(f"{_GATEWAY}.points", "print the IEC 60870-5-104 point list as CSV"),
    "run": Subcommand(f"{_GATEWAY}.run", "run the gateway agent"),
    "status": Subcommand(f"{_GATEWAY}.status", "print what the running agent's page says", takes_many=True),
    "fleet": Subcommand(f"{_FLEET}.command", "run a Kafka worker for many sites", "kafka"),
    "bridge": Subcommand(
        f"{_FLEET}.bridge.command", "carry a fleet's messages between MQTT and Kafka", "kafka"
    ),
    "pause": Subcommand(f"{_GATEWAY}.pause", "idle the battery until `resume`", takes_many=True),
    "resume": Subcommand(f"{_GATEWAY}.resume", "end a pause", takes_many=True),
    "setpoint": Subcommand(f"{_GATEWAY}.setpoint", "run the battery at one power, for a few minutes"),
    "backup": Subcommand(f"{_GATEWAY}.backup", "copy the agent's store, even while it runs"),
    "export": Subcommand(
        f"{_GATEWAY}.export",
        "write the stored load, commands and alarms as CSV",
        fleet_module=f"{_FLEET}.export",
    ),
    "statement": Subcommand("feedercast.statement.command", "state a month's delivery, from sites' exports"),
}


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small: more threads only spin, and would make results depend on the core count.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a node's name may be outside the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    return exit_status(partial(_call, words))


def _call(words: list[str]) -> int | None:
    args = _parser(chosen=words[0] if words else None).parse_args(words)
    status: int | None = args.main(args)
    return status


def exit_status(command: Callable[[], int | None]) -> int:
    """Run it. A user's mistake, an interrupt or a closed pipe gives no traceback."""
    try:
        status = command() or 0
        sys.stdout.flush()
        return status
    except UserError as error:
        print(f"feedercast: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as under `| head`. Python would complain again as it flushes on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="feedercast", description="Forecast load and dispatch a battery.")
    parser.add_argument("--version", action="version", version=f"feedercast {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.summary, description=command.summary)
        if name == chosen:
            module = _import(name, command)
            module.add_arguments(subparser)
            subparser.set_defaults(main=module.main)
            if command.fleet_module:
                subparser.add_argument("--site", metavar="ID", help="with a fleet's file: only this site")
                subparser.set_defaults(main=partial(_for_site_or_fleet, name, command.fleet_module, module))
            if command.takes_many:
                import_module(f"{_MANY}.arguments").add_arguments(subparser, name)
                subparser.set_defaults(main=partial(_for_one_or_many, name, module))
    return parser


def _for_one_or_many(name: str, module: ModuleType, args: argparse.Namespace) -> int | None:
    if import_module(f"{_MANY}.arguments").names_many(args):
        module = import_module(f"{_MANY}.{name}")
    status: int | None = module.main(args)
    return status


def _for_site_or_fleet(name: str, fleet_module: str, module: ModuleType, args: argparse.Namespace) -> None:
    if "kafka" in import_module("feedercast.config.section").read_toml(args.config):
        module = _import(name, Subcommand(fleet_module, "", "kafka"))
    elif args.site is not None:
        raise UserError(f"--site: {args.config} is not a fleet's file")
    module.main(args)


def _import(name: str, command: Subcommand) -> ModuleType:
    try:
        return import_module(command.module)
    except ModuleNotFoundError as error:
        if command.extra is None or (error.name or "").startswith("feedercast"):
            raise
        if command.plain_module:
            return import_module(command.plain_module)
        raise missing_extra(f"`{name}`", error.name, command.extra) from error
