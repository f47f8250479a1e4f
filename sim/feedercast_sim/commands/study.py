"""`feedercast study`"""

import argparse
from dataclasses import replace
from importlib import import_module

from feedercast_sim import readers
from feedercast_sim.commands import flags
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.replay.folder import make_folder
from feedercast_sim.studies import STUDIES, Effort
from feedercast_sim.studies.agent import IN_SAMPLE
from feedercast_sim.studies.data import describe, load
from feedercast_sim.studies.findings import present

_QUICK = "This is the quick form: it runs every method, on too little data to conclude anything."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    summaries = "; ".join(f"{name}: {study.summary}" for name, study in STUDIES.items())
    parser.add_argument("name", choices=STUDIES, metavar="NAME", help=summaries)
    add_data_flag(parser, "a file of readings, one data set's folder, or the folder of public data")
    flags.add_out(parser, "study")
    parser.add_argument("--node", help="study this column alone")
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    flags.add_jobs(parser)
    readers.add_arguments(parser)


def main(args: argparse.Namespace) -> None:
    study = STUDIES[args.name]
    data = load(args.data, study.data_set, args)
    make_folder(args.out)
    findings = import_module(f"feedercast_sim.studies.{study.module}").run(
        data, Effort(args.quick, args.jobs)
    )
    notes = [describe(data), *([_QUICK] if args.quick else []), *findings.notes]
    if data.name in IN_SAMPLE:
        notes.append(f"{IN_SAMPLE[data.name]}, so its rows are not out of sample.")
    present(f"{args.name} on {data.name}", replace(findings, notes=notes), args.out)
