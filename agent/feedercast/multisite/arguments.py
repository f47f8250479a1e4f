"""The flags for many sites. It imports little, as the commands for one site load it too."""

from argparse import ArgumentParser, Namespace

from feedercast.config.section import read_toml
from feedercast.errors import UserError

WAIT_S, MAX_WAIT_S = 30, 3600


def add_arguments(parser: ArgumentParser, command: str) -> None:
    many = "with a file of many sites"
    parser.add_argument("--site", metavar="ID", action="append", help=f"{many}: only this one; repeatable")
    parser.add_argument(
        "--wait", metavar="SECONDS", type=float, help=f"{many}: how long to wait for them (default {WAIT_S})"
    )
    if command == "resume":
        parser.add_argument(
            "--all-holds",
            action="store_true",
            help=f"{many}: also end the holds that such a file's `pause` did not set",
        )


def names_many(args: Namespace) -> bool:
    """Whether the command's file lists sites. A flag for the other kind of file is refused, not ignored."""
    table = read_toml(args.config)
    if table.keys() == {"mqtt"}:
        example = 'sites = ["elm-road"]'
        raise UserError(f"{args.config}: sites: missing. List the gateways above [mqtt]: {example}")
    is_many = bool(table.keys() & {"sites", "kafka"}) and "site" not in table
    refused = ("day",) if is_many else ("site", "wait", "all_holds")
    for flag in refused:
        if getattr(args, flag, None):
            kind = "lists many sites" if is_many else "is one site's file"
            raise UserError(f"--{flag.replace('_', '-')}: it does not apply, as {args.config} {kind}")
    return is_many
