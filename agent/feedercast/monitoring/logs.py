"""Logging to standard error: for a person, for journald, or as JSON."""

import json
import logging
import os
import sys
import time
from argparse import ArgumentParser
from datetime import UTC, datetime

MAX_LINES_A_MINUTE = 20

_SYSLOG_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}


class Throttle(logging.Filter):
    """Lets each kind of warning through a few times a minute, so that a flood can't fill the journal."""

    def __init__(self) -> None:
        super().__init__()
        self._minutes: dict[tuple[str, int], tuple[float, int]] = {}  # start and count, by place in the code

    def filter(self, record: logging.LogRecord) -> bool:
        place, now_s = (record.pathname, record.lineno), time.monotonic()
        start_s, count = self._minutes.get(place, (now_s, 0))
        if now_s - start_s >= 60:
            if count > MAX_LINES_A_MINUTE:
                record.msg = f"{record.msg} (and {count - MAX_LINES_A_MINUTE} like it, not logged)"
            start_s, count = now_s, 0
        self._minutes[place] = start_s, count + 1
        return count < MAX_LINES_A_MINUTE


class _Lines(logging.Formatter):
    """journald stamps each line itself, and takes its priority from a `<N>` at the start: sd-daemon(3)."""

    def __init__(self, as_json: bool, to_journal: bool) -> None:
        super().__init__()
        self._as_json, self._to_journal = as_json, to_journal

    def format(self, record: logging.LogRecord) -> str:
        stamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        stamp, message = stamp.replace("+00:00", "Z"), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {"time": stamp, "level": record.levelname.lower(), "logger": record.name}
            lines = [json.dumps(entry | {"message": message} | ({"traceback": trace} if trace else {}))]
        else:
            head = "" if self._to_journal else f"{stamp} {record.levelname} "
            lines = [head + printable(message), *(f"  {printable(line)}" for line in trace.splitlines())]
        priority = f"<{_SYSLOG_PRIORITIES.get(record.levelname, 6)}>" if self._to_journal else ""
        return "\n".join(priority + line for line in lines)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--log-format", choices=("text", "json"), default="text", help="default: text")


def set_up_logging(log_format: str = "text") -> None:
    handler = logging.StreamHandler()
    handler.addFilter(Throttle())
    handler.setFormatter(_Lines(as_json=log_format == "json", to_journal=_writes_to_journal()))
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
    sys.excepthook = lambda *crash: logging.critical("Stopped by a bug in feedercast", exc_info=crash)


def _writes_to_journal() -> bool:
    """The variable alone would mislead a child whose output was redirected: systemd.exec(5)."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def printable(text: str) -> str:
    """Nobody's text can forge a line, or steer the reader's terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
