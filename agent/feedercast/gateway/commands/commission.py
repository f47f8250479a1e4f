"""`feedercast commission`: step each battery both ways, prove its watchdog, and say what to change."""

import csv
import logging
import math
import signal
import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import ExitStack
from pathlib import Path

from feedercast import __version__
from feedercast.arguments import number
from feedercast.config import BatteryConfig, Config, load_config
from feedercast.config.digest import config_hash
from feedercast.credentials import load_credentials
from feedercast.devices.step_test.advice import report
from feedercast.devices.step_test.procedure import BLIND_STEP, FULL_STEP
from feedercast.devices.step_test.recording import Recording
from feedercast.errors import UserError
from feedercast.files import replacing, spreadsheet_cell
from feedercast.gateway.commissioning import Commissioning
from feedercast.gateway.storage.database import StoreError, sole_agent
from feedercast.gateway.storage.store import Store
from feedercast.limits import Limits
from feedercast.slots import iso_time

OWN_WATCHDOG_S = 180  # waited for an inverter whose timer the agent does not set


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path)
    parser.add_argument("--asset", metavar="ID", help="test only this battery")
    parser.add_argument("--yes", action="store_true", help="move the battery without asking first")
    parser.add_argument(
        "--watchdog",
        type=int,
        metavar="SECONDS",
        help=f"how long the inverter's watchdog takes; default: its mapped timer, or {OWN_WATCHDOG_S}",
    )
    parser.add_argument(
        "--load",
        type=_node_load,
        action="append",
        default=[],
        metavar="NODE=KW",
        help="the load that you have just measured at a node with a limit and no readings; may be repeated",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FOLDER", help="for the record; default: commissioning, in state_dir"
    )


def _node_load(text: str) -> tuple[str, float]:
    node, _, kw = text.partition("=")
    if not math.isfinite(load_kw := number(kw)):
        raise ArgumentTypeError(f"{text!r} is no node and load in kW, such as substation=180")
    return node, load_kw


def main(args: Namespace) -> int:
    """It fails unless every battery has passed, with nothing to change."""
    config = load_config(args.config)
    credentials, batteries = load_credentials(config.mqtt, args.config), _batteries(config, args)
    if args.watchdog is not None and not 0 < args.watchdog <= 3600:
        raise UserError("--watchdog: must be from 1 to 3600")
    if unknown := dict(args.load).keys() - {node.id for node in config.nodes}:
        raise UserError(f"--load: {min(unknown)!r} is no node of {args.config}")
    state_dir = Path(config.site.state_dir)
    with ExitStack() as stack:
        try:
            stack.enter_context(sole_agent(state_dir))
        except StoreError as error:
            raise UserError(f"{error}. Only one may drive the battery, so stop it first") from error
        print(*_what_will_happen(config, batteries), sep="\n", flush=True)
        if not (args.yes or _is_agreed()):
            print("Nothing was moved.")
            return 1
        started_s = time.time()
        watchdogs_s = {each.id: args.watchdog or _watchdog_s(config, each) for each in batteries}
        commissioning = Commissioning(
            config, watchdogs_s, dict(args.load), lambda text: print(f"  {text}", flush=True)
        )
        for each in (signal.SIGINT, signal.SIGTERM):
            signal.signal(each, lambda *_: commissioning.interrupt())
        logging.basicConfig(level=logging.ERROR)  # the report has what matters
        commissioning.run(credentials, stack.enter_context(Store(config)))
    lines, has_passed = _record(config, commissioning, started_s)
    name = iso_time(started_s).replace(":", "")
    path = (args.out or state_dir / "commissioning") / f"{config.site.id}-{name}.txt"
    try:
        with replacing(path) as draft:
            draft.write_text("\n".join([*lines, ""]), encoding="utf-8")
        _write_samples(path.with_suffix(".csv"), [recording for recording, _ in commissioning.tests.values()])
    finally:
        print("", *lines, sep="\n")
    print(f"\nThe record is {path}, and its samples are beside it.")
    return 0 if has_passed else 1


def _batteries(config: Config, args: Namespace) -> list[BatteryConfig]:
    driven = [each for each in config.batteries if each.id in config.sinks()]
    if not driven:
        raise UserError(f"{args.config}: inverter.setpoint: missing, so there is no battery that it can move")
    if not (chosen := [each for each in driven if args.asset in (None, each.id)]):
        names = ", ".join(repr(each.id) for each in driven)
        raise UserError(f"--asset: {args.asset!r} is no battery with a mapped setpoint, as {names} is")
    for battery in chosen:
        inverter = config.inverter_of(battery.id)
        if not (inverter and inverter.has_live_power):
            raise UserError(f"{args.config}: inverter.power: a step needs power more often than each minute")
    return chosen


def _watchdog_s(config: Config, battery: BatteryConfig) -> float:
    mapping = config.sinks()[battery.id].mapping
    return mapping.target.stops_after_s(mapping.repeat_seconds) or OWN_WATCHDOG_S


def _what_will_happen(config: Config, batteries: list[BatteryConfig]) -> list[str]:
    lines, limited = [], Limits.of(config).by_node
    for battery in batteries:
        recording = Recording(config, battery)
        unseen = [node for node in recording.shares if node in limited and node not in recording.meters]
        most_kw = (BLIND_STEP if unseen else FULL_STEP) * battery.power_kw
        shadow = ", although it is in shadow mode" if battery.shadow else ""
        lines.append(f"This will charge and discharge {battery.id!r} at up to {most_kw:g} kW{shadow}.")
        if unseen:
            lines.append(
                f"No fast meter shows the headroom at {', '.join(unseen)}, so it is taken from the readings."
            )
    return [
        *lines,
        "A wrong unit in the config could make the first step one of full power, for a few seconds.",
        "It takes a few minutes, in which no limit is held. Ctrl-C or a pause stops it.",
    ]


def _is_agreed() -> bool:
    try:
        return input("Go on? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print("\nNo answer came. To go on without one, pass --yes.", file=sys.stderr)
        return False


def _record(config: Config, commissioning: Commissioning, started_s: float) -> tuple[list[str], bool]:
    lines = [
        f"Commissioning of site {config.site.id}, {iso_time(started_s)}",
        f"feedercast {__version__}, config {config_hash(config)}",
    ]
    has_passed = True
    for name, (recording, procedure) in commissioning.tests.items():
        procedure.stop("it was interrupted")
        measured, changes = report(recording, procedure.outcome, procedure.settle_s)
        has_passed &= not changes
        lines += ["", f"{name}: {'NOT PASSED' if changes else 'passed, with nothing to change'}"]
        lines += [f"  {each}" for each in measured]
        if changes:
            lines += ["To change or check:", *(f"  {each}" for each in changes)]
    return lines, has_passed


def _write_samples(path: Path, recordings: list[Recording]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["unix_time", "asset", "signal", "kw"])
        for recording in recordings:
            for time_s, name, kw in recording.rows():
                writer.writerow([f"{time_s:.2f}", recording.battery.id, spreadsheet_cell(name), f"{kw:.3f}"])
