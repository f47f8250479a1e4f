"""`feedercast convert`"""

import argparse
from pathlib import Path

from feedercast.errors import UserError
from feedercast.files import replacing
from feedercast_sim import readers
from feedercast_sim.readers.questions import listing
from feedercast_sim.readers.site import add_node_flag, chosen_nodes
from feedercast_sim.readers.tidy import write_tidy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="CSV, Excel or Parquet; gzip, zip or a folder"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="TIDY.csv", help="gzipped if it ends in .gz"
    )
    add_node_flag(parser)
    readers.add_arguments(parser, listed=True)


def main(args: argparse.Namespace) -> None:
    readings = readers.read(args.files, args)
    chosen_nodes(args.node, readings.all_nodes)  # the readers pass over a name that is not there
    if args.out.exists() and any(args.out.samefile(path) for path in args.files):
        raise UserError(f"--out: {args.out} is one of the files being read")
    with replacing(args.out) as draft:
        write_tidy(readings.load_kw, draft)
    print(*readings.understood, sep="\n")
    if phased := [node for node, each in readings.measured.items() if each.phase_kw is not None]:
        print(f"Check: only the sum of the phases is written, which hides the worst, for {listing(phased)}")
    print(f"Wrote {args.out}")
