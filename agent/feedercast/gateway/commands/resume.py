"""`feedercast resume`: end a pause, or any other hold that awaits a resume."""

from argparse import ArgumentParser, Namespace

from feedercast.config import Config
from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.gateway.commands import pause
from feedercast.gateway.storage.store import StoreReader
from feedercast.runtime.interlock import Interlock
from feedercast.runtime.store import BufferedStore


def add_arguments(parser: ArgumentParser) -> None:
    pause.add_arguments(parser)
    parser.add_argument("--hold", metavar="ID", help="end only this hold; the status gives their ids")


def main(args: Namespace) -> None:
    config = pause.checked_config(args)
    if args.hold not in (None, "clock_wrong") and args.hold not in (ids := _latched_ids(config)):
        raise UserError(
            f"--hold: none has the id {args.hold!r}. Those that await a resume: {', '.join(ids) or 'none'}"
        )
    if not pause.ask(config, Pause(False, args.reason, hold=args.hold, asset=args.asset)):
        print(pause.unconfirmed(config))
    elif ids := _latched_ids(config):
        print(f"Dispatch is still held, by {', '.join(ids)}.")
    else:
        print("Dispatch resumes.")


def _latched_ids(config: Config) -> list[str]:
    with StoreReader(config) as store:
        return [hold.id for hold in Interlock(BufferedStore(config.site.id, store), 0).holds]
