"""`feedercast export`: the stored load and audit trail as CSV files, for people and for `replay`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from feedercast.arguments import FIRST_DAY, LAST_DAY, local_date
from feedercast.config import Config, load_config
from feedercast.errors import UserError
from feedercast.gateway.storage.store import StoreReader
from feedercast.runtime.export import export
from feedercast.slots import LocalDays


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path, help="or a fleet's file")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, required=True, help="new, empty, or an earlier export"
    )
    parser.add_argument(
        "--from", dest="first", metavar="DATE", type=local_date, default=FIRST_DAY, help="the first local day"
    )
    parser.add_argument(
        "--to", dest="last", metavar="DATE", type=local_date, default=LAST_DAY, help="the last local day"
    )


def main(args: Namespace) -> None:
    config = load_config(args.config)
    slots = slots_of(args, config)
    with StoreReader(config) as store:
        store.db.execute("BEGIN")  # so that the files show the store as it stood at one moment
        print(export(store, config, slots, args.out))


def slots_of(args: Namespace, config: Config) -> range:
    if args.first > args.last:
        raise UserError(f"--from {args.first} is after --to {args.last}")
    days = LocalDays(config.site.timezone)
    return range(days.start_of(args.first), days.slots_of(args.last).stop)
