"""What another process asks of the agent. A request waits in the store if no agent is running."""

import logging
import sqlite3
from pathlib import Path

import msgspec
from msgspec import Struct

from feedercast.events import ManualSetpoint, Pause

log = logging.getLogger(__name__)


class Imported(Struct, frozen=True, tag="Imported"):
    """History up to this slot was added, and has to be learned."""

    until: int
    nodes: tuple[str, ...] = ()  # whose history changed; none stands for all


class Restored(Struct, frozen=True, tag="Restored"):
    """The store is a backup that has been put in place."""


Request = Pause | ManualSetpoint | Imported | Restored

PAUSE_IN_FILE = Pause(True, "asked while the store was failing")


def add(db: sqlite3.Connection, request: Request) -> int:
    """Its number is among those waiting until the agent has acted on it."""
    text = msgspec.json.encode(request).decode()
    return db.execute("INSERT INTO requests VALUES (NULL, ?)", (text,)).lastrowid or 0


def withdraw(db: sqlite3.Connection, request: Request) -> bool:
    """Returns whether it was still waiting."""
    text = msgspec.json.encode(request).decode()
    return db.execute("DELETE FROM requests WHERE request = ?", (text,)).rowcount > 0


def waiting(db: sqlite3.Connection) -> dict[int, Request]:
    rows = db.execute("SELECT seq, CAST(request AS BLOB) FROM requests ORDER BY seq")
    return {seq: _decode(text) for seq, text in rows}


def _decode(text: bytes) -> Request:
    try:
        request: Request = msgspec.json.decode(text, type=Request)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return Pause(True, "a stored request can't be read, and may have been a pause")
    return request


class PauseFiles:
    """Empty files, which can be made when the store can't be written."""

    def __init__(self, state_dir: Path) -> None:
        self.asked = state_dir / "pause.request"  # by `feedercast pause`
        self.unsaved = state_dir / "pause.unsaved"  # the agent has a hold or a limit that the store lacks

    def existing(self) -> list[Path]:
        return [path for path in (self.asked, self.unsaved) if path.exists()]
