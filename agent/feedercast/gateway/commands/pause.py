"""`feedercast pause`: idle the batteries, and put each cap at its safe value, until `feedercast resume`.

The request goes through the store, so it needs no broker, and it waits there if no agent is running.
"""

import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from feedercast.config import LONE_ID, Config, load_config
from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.gateway.active_command import driven_assets
from feedercast.gateway.storage import requests
from feedercast.gateway.storage.database import NoStoreError, StoreError, connect_to_ask, explained
from feedercast.gateway.storage.requests import PauseFiles
from feedercast.gateway.storage.store import StoreReader, store_path
from feedercast.messages.times import parse_time
from feedercast.runtime.clock import best_known_s
from feedercast.runtime.records import asset_of
from feedercast.runtime.store import BufferedStore
from feedercast.slots import LocalDays, slot_at

MAX_REASON_CHARS = 200
PATIENCE_S = 3.0


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path)
    parser.add_argument(
        "--reason", metavar="TEXT", default="", help="shown in the status, and kept on record"
    )
    parser.add_argument("--asset", metavar="ID", help="only this battery or curtailable asset; default: all")


def main(args: Namespace) -> int:
    """It fails if the agent has paused, but can't tell a battery that may still be running."""
    config = checked_config(args)
    try:
        is_confirmed = ask(config, Pause(True, args.reason, time.time(), asset=args.asset))
    except NoStoreError:
        raise
    except StoreError as error:
        pause_file = PauseFiles(Path(config.site.state_dir)).asked
        with explained(pause_file):
            pause_file.touch()
        print(f"{error}. The pause is in {pause_file} instead.")
        if not _soon(lambda: not pause_file.exists()):
            print("No agent has confirmed it. It applies as soon as one is running.")
        print("Without the store, it is not known whether each asset was told. See `feedercast status`.")
        return 0
    with StoreReader(config) as store:
        is_told = is_confirmed and (not _is_told_by_broker(config) or _soon(lambda: _has_sent_stop(store)))
        warning = "" if is_told else _how_long_it_may_run(config, store, args.asset)
    if not is_confirmed:
        print(f"{unconfirmed(config)} {warning}".strip())
    elif warning:
        print(
            f"feedercast: dispatch is paused, but the broker has not taken the stop. {warning}",
            file=sys.stderr,
        )
        return 1
    else:
        print(f"Dispatch of {args.asset} is paused." if args.asset else "Dispatch is paused.")
    return 0


def checked_config(args: Namespace) -> Config:
    config = load_config(args.config)
    if not (names := [each.id for each in config.assets]):
        raise UserError(f"{args.config}: battery: missing, so there is no dispatch to pause or resume")
    if args.asset not in (None, *names):
        raise UserError(f"--asset: {args.config} has no {args.asset!r}, but {', '.join(map(repr, names))}")
    if len(args.reason) > MAX_REASON_CHARS or not args.reason.isprintable():
        raise UserError(f"--reason must be one line of at most {MAX_REASON_CHARS} characters")
    if not (path := store_path(config)).exists():
        raise NoStoreError(
            f"{path}: no such store, so no agent would hear. Give the file that the agent runs from, "
            "as a relative site.state_dir is taken from that file's folder"
        )
    return config


def ask(config: Config, request: requests.Request) -> bool:
    """Returns whether an agent has acted on it. A pause in a file is older, so it is stored first."""
    path = store_path(config)
    with closing(connect_to_ask(path)) as db, explained(path):
        with db:
            db.execute("BEGIN IMMEDIATE")
            if pause_files := PauseFiles(Path(config.site.state_dir)).existing():
                requests.add(db, requests.PAUSE_IN_FILE)
            number = requests.add(db, request)
        for each in pause_files:
            each.unlink(missing_ok=True)
        return _soon(lambda: number not in requests.waiting(db))


def unconfirmed(config: Config) -> str:
    path = store_path(config)
    return f"Stored in {path}, but no agent has confirmed it. It applies as soon as one is running."


def _soon(holds: Callable[[], bool]) -> bool:
    deadline_s = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() >= deadline_s:
            return False
        time.sleep(0.05)
    return True


def _is_told_by_broker(config: Config) -> bool:
    sinks, driven = config.sinks(), driven_assets(config)
    return any(each.id not in driven or sinks[each.id].mapping.target.is_brokered for each in config.assets)


def _has_sent_stop(store: StoreReader) -> bool:
    return not any(
        each and each.topic.split("/")[3] in ("dispatch", "cap") for each in store.outbox().values()
    )


def _how_long_it_may_run(config: Config, store: StoreReader, asset: str | None) -> str:
    """Empty if no working command can be in force."""
    now_s = best_known_s(BufferedStore(config.site.id, store))
    ends_s: dict[str, int] = {}  # by asset
    for _, record in store.records(["command", "cap"], slot_at(now_s) - 2, slot_at(now_s) + 2):
        name, end_s = asset_of(record), parse_time(record.body["expires"])
        is_working = record.body["mode"] != "safe" and not record.body["shadow"]
        if is_working and end_s > now_s and asset in (None, name):
            ends_s[name] = max(end_s, ends_s.get(name, 0))
    days, driven, warnings = LocalDays(config.site.timezone), driven_assets(config), []
    for name, end_s in ends_s.items():
        who = "The battery" if name == LONE_ID else name
        if name in driven:
            warnings.append(f"{who} has not been told, and may keep its setpoint until its watchdog ends it.")
        else:
            until = days.in_words(end_s)
            warnings.append(f"{who} has not been told, and may follow its last command until {until}.")
    return " ".join(warnings)
