"""`feedercast demo`"""

import argparse
import signal
import sys
from pathlib import Path

from feedercast import arguments
from feedercast_sim import readers
from feedercast_sim.commands import flags
from feedercast_sim.live.demo import run_demo
from feedercast_sim.replay.folder import make_folder
from feedercast_sim.replay.results import present
from feedercast_sim.simulation.synthetic import TIMEZONE, synthetic_load

_SYNTHETIC_HISTORY_DAYS = 84


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="default: a synthetic feeder")
    flags.add_out(parser, "demo")
    parser.add_argument(
        "--days", type=arguments.count, default=7, metavar="N", help="the most to play; default: 7"
    )
    readers.add_arguments(parser)


def main(args: argparse.Namespace) -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that we tidy up
    readings = flags.read_aloud(args.files, args, None) if args.files else _synthetic(args.days)
    make_folder(args.out)
    case, outcome = run_demo(readings, args.days, args.out)
    present(case, outcome, readings.understood, args.out)


def _synthetic(days: int) -> readers.Readings:
    note = "The load is synthetic. To see your own: feedercast demo FILE"
    print(note)
    return readers.Readings(
        synthetic_load(_SYNTHETIC_HISTORY_DAYS + min(days, 365)).to_frame(), TIMEZONE, (note,)
    )
