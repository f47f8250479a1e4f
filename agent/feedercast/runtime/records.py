"""The audit trail. A record is kept for over a year, so its keys are spelled out apart from any class."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import msgspec

from feedercast import __version__
from feedercast.conditions import Hold
from feedercast.config import LONE_ID, Config, storable
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport
from feedercast.outputs import Alarm, Cap, Command, OrderReply, Publication
from feedercast.slots import iso_time, slot_at

MAX_RECORDS_A_SLOT = 2000  # of each kind, so that a flood of one can't push out another
AGENT = "agent"  # the source of what nobody asked for

RecordKind = Literal[
    "command", "cap", "battery", "pause", "alarm", "order", "refusal", "day_ahead", "meter", "asset"
]

_MOST: dict[RecordKind, int] = {"battery": 1, "refusal": 100, "day_ahead": 2 * MAX_RECORDS_A_SLOT}


class Record(NamedTuple):
    slot: int
    kind: RecordKind
    body: Mapping[str, Any]


class Setup(NamedTuple):
    """The release and the config under which a record was made."""

    version: str
    config: str  # as JSON, without its secrets

    @classmethod
    def of(cls, config: Config) -> "Setup":
        return cls(__version__, msgspec.json.encode(storable(config)).decode())


class Room:
    """Which records a half-hour has room for. Of each battery's reports, only the first is kept."""

    def __init__(self, earlier: Iterable[Record]) -> None:
        self._counts = Counter(map(self._key, earlier))

    def __len__(self) -> int:
        return self._counts.total()

    def admits(self, record: Record) -> bool:
        """If so, it is counted."""
        key = self._key(record)
        has_room = self._counts[key] < _MOST.get(record.kind, MAX_RECORDS_A_SLOT)
        self._counts[key] += has_room
        return has_room

    @staticmethod
    def _key(record: Record) -> tuple[str, str]:
        return record.kind, asset_of(record) if record.kind == "battery" else ""


def asset_of(record: Record) -> str:
    """Of a command or a report. The first release had one battery, and did not name it."""
    return str(record.body.get("asset", LONE_ID))


def of_report(report: BatteryReport) -> Record:
    body = {"reported": iso_time(report.time_s), "soc": report.soc, "battery_kw": report.battery_kw}
    return Record(slot_at(report.time_s), "battery", body | {"asset": report.asset})


def of_hold(hold: Hold, begins: bool, reason: str, source: str, now_s: float) -> Record:
    """Of one that awaits a resume, as it begins or ends."""
    which = {"at": iso_time(now_s), "hold": hold.id, "kind": hold.kind, "source": source}
    return Record(slot_at(now_s), "pause", {"paused": begins, "reason": reason, "asset": hold.asset, **which})


def of_refusal(what: str, error: BadMessageError, source: str, now_s: float) -> Record:
    """Of an order, a pause or a resume that was not taken."""
    body = {"at": iso_time(now_s), "source": source, "what": what, "kind": error.kind}
    return Record(slot_at(now_s), "refusal", body | {"reason": str(error)[:300]})


def of_output(output: Publication, at_s: float, source: str) -> Record | None:
    """`source` is that of the message which is being taken, if any. Only its answer is put down to it."""
    when = {"at": iso_time(at_s), "source": AGENT}
    match output:
        case Command():
            return Record(output.issued, "command", _of_command(output) | when)
        case Cap():
            return Record(output.issued, "cap", _of_cap(output) | when)
        case Alarm(_, found, raised):
            body = {"name": found.name, "node": found.node, "asset": found.asset, "raised": raised}
            return Record(slot_at(at_s), "alarm", body | {"reason": found.reason} | when)
        case OrderReply(state="accepted" | "rejected" | "cancelled"):
            return Record(slot_at(at_s), "order", _of_order(output) | when | {"source": source})
        case OrderReply():
            return Record(slot_at(at_s), "order", _of_order(output) | when)
    return None


def _of_sent(sent: Command | Cap) -> dict[str, Any]:
    times = {"issued": iso_time(sent.issued_s), "expires": iso_time(sent.expires_s)}
    return {"asset": sent.asset, **times, "mode": sent.mode, "reason": sent.reason, "shadow": sent.shadow}


def _of_command(command: Command) -> dict[str, Any]:
    bounds = {"grid_limit_kw": command.grid_limit_kw, "grid_floor_kw": command.grid_floor_kw}
    plan = command.plan
    planned = (
        {"planned_kw": round(plan.battery_kw[0], 4), "planned_soc": round(plan.soc[0], 4)} if plan.soc else {}
    )
    return _of_sent(command) | {"command_kw": command.battery_kw} | bounds | planned


def _of_cap(cap: Cap) -> dict[str, Any]:
    return _of_sent(cap) | {"cap_kw": cap.cap_kw}


def _of_order(reply: OrderReply) -> dict[str, Any]:
    order = reply.order
    span = (None, None) if order.cancels else (iso_time(order.start_s), iso_time(order.end_s))
    body = {"id": order.id, "state": reply.state, "node": order.node, "from": span[0], "to": span[1]}
    limits = {"import_kw": order.import_kw, "export_kw": order.export_kw}
    verdict = {"excess_kw": reply.excess_kw, "excess_kwh": reply.excess_kwh, "unmeasured": reply.unmeasured}
    since = iso_time(reply.since_s) if reply.since_s else None
    return body | limits | verdict | {"p_met": reply.p_met, "reason": reply.reason, "since": since}
