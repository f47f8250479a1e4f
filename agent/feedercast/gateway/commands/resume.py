"""`feedercast resume`: end a pause, or any other hold that awaits a resume."""

from argparse import ArgumentParser, Namespace

from feedercast.conditions import Hold
from feedercast.config import Config
from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.gateway.commands import pause
from feedercast.gateway.storage.store import StoreReader
from feedercast.monitoring.logs import printable
from feedercast.runtime.interlock import Interlock
from feedercast.runtime.store import BufferedStore


def add_arguments(parser: ArgumentParser) -> None:
    pause.add_arguments(parser)
    parser.add_argument("--hold", metavar="ID", help="end only this hold; the status gives their ids")


def main(args: Namespace) -> None:
    config = pause.checked_config(args)
    before = _latched(config)
    if args.hold not in (None, "clock_wrong", *before):
        raise UserError(
            f"--hold: none has the id {args.hold!r}. Those that await a resume: {', '.join(before) or 'none'}"
        )
    if not pause.ask(config, Pause(False, args.reason, hold=args.hold, asset=args.asset)):
        print(pause.unconfirmed(config))
        return
    after = _latched(config)
    ended = [hold for name, hold in before.items() if name not in after]
    if [hold.kind for hold in ended] != ["paused"]:  # it may have ended more than was meant
        for hold in ended:
            print(f"Ended {hold.id}: {printable(hold.reason)}")
    print(f"Dispatch is still held, by {', '.join(after)}." if after else "Dispatch resumes.")


def _latched(config: Config) -> dict[str, Hold]:
    with StoreReader(config) as store:
        return {hold.id: hold for hold in Interlock(BufferedStore(config.site.id, store), 0).holds}
