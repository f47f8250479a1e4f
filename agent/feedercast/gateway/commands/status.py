"""`feedercast status`: what the running agent's page says, for a terminal."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from feedercast.arguments import local_date
from feedercast.config import load_config
from feedercast.errors import UserError
from feedercast.gateway.page.wording import for_terminal

PATIENCE_S = 30
MAX_REPLY_BYTES = 8 << 20

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # for an agent that listens on every address


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path)
    parser.add_argument(
        "--day", metavar="DATE", type=local_date, help="a stored or forecast day, in place of the present"
    )


def main(args: Namespace) -> None:
    config = load_config(args.config)
    host, port = _LOOPBACK.get(config.http.host, config.http.host), config.http.port
    try:
        with closing(HTTPConnection(host, port, timeout=PATIENCE_S)) as connection:
            connection.request("GET", f"/status.txt?day={args.day}" if args.day else "/status.txt")
            reply = connection.getresponse()
            text = reply.read(MAX_REPLY_BYTES).decode(errors="replace")
    except (OSError, HTTPException, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or type(error).__name__
        raise UserError(
            f"no agent answers at {host}:{port} ({cause}). Check that it runs: systemctl status feedercast"
        ) from error
    if reply.status != HTTPStatus.OK:
        raise UserError(
            f"{host}:{port} gives no status (HTTP {reply.status}). Check the agent's log and release"
        )
    if not text.startswith(f"{for_terminal(config.site.id)}: "):
        raise UserError(
            f"{args.config}: http.port: what answers at {host}:{port} is not {config.site.id}'s agent"
        )
    print(text, end="")
