"""`feedercast backup`: a checked copy of the store, made while the agent runs."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from feedercast import snapshot
from feedercast.config import load_config
from feedercast.errors import UserError
from feedercast.files import replacing
from feedercast.gateway.storage.database import explained, format_of, require_sound
from feedercast.gateway.storage.store import StoreReader
from feedercast.runtime import interlock, orders


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path)
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="a file that does not exist yet"
    )


def main(args: Namespace) -> None:
    config, out = load_config(args.config), args.out
    with explained(out):
        if out.exists():
            raise UserError(f"{out} exists already; a backup never overwrites anything")
        if not out.parent.is_dir():
            raise UserError(f"{out.parent}: no such folder")
    with StoreReader(config) as store:
        with explained(store.path):
            require_sound(store.db, store.path)
            damage = _damaged_contents(store)
        with replacing(out) as draft, explained(out):
            draft.touch(0o640)
            store.db.execute("VACUUM INTO ?", (str(draft.absolute()),))
    if damage:
        more = f", and {len(damage) - 1} more" if len(damage) > 1 else ""
        raise UserError(
            f"{store.path} is damaged in {damage[0]}{more}. {out} has all the rest; check the disk"
        )
    print(f"Backed up {store.path} to {out} ({out.stat().st_size / 1e6:.1f} MB)")


def _damaged_contents(store: StoreReader) -> list[str]:
    """Of all that has a checksum."""
    logging.getLogger("feedercast").addHandler(logging.NullHandler())  # the command says it in one line
    list(store.records((), 0, 1 << 62))
    store.outbox()
    if format_of(store.db) == 1:  # it has neither of the facts below
        return store.damage
    kinds = {interlock.FACT: interlock.Latches, orders.FACT: dict[str, orders.AcceptedOrder]}
    for name, kind in kinds.items():
        try:
            if (data := store.fact(name)) is not None:
                snapshot.load(data if isinstance(data, bytes) else b"", kind)
        except snapshot.UnreadableSnapshotError:
            store.damage.append(f"its {name.replace('_', ' ')}")
    return store.damage
