"""The control room's orders from a file: a table of the fields of `in/limit`, or its payloads by the line."""

import json
import re
from collections.abc import Iterator
from datetime import datetime
from math import isnan
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import msgspec

from feedercast.config.section import explain
from feedercast.csv_text import decoded
from feedercast.errors import BadMessageError, UserError
from feedercast.events import LimitOrder
from feedercast.messages.inbound import LimitPayload
from feedercast.messages.times import parse_time
from feedercast.slots import DAY_STEPS, STEP_S, iso_time, next_boundary
from feedercast_sim.readers.delimited import Delimited
from feedercast_sim.readers.layout import letters
from feedercast_sim.readers.records import Records, read_records
from feedercast_sim.readers.sources import Source, lone_text
from feedercast_sim.readers.untimed import TOTAL
from feedercast_sim.simulation.case import Case

NOTICE_STEPS = DAY_STEPS  # of an order that does not say when it was issued
_TIMES, _POWERS = ("issued", "from", "to"), ("import_kw", "export_kw")
_REMARK = re.compile(r"(?i)remarks?|notes?|comments?|reason|description")
_FIELDS = {letters(key): key for key in ("id", "node", *_TIMES, *_POWERS)}


def read_orders(path: Path, case: Case) -> tuple[tuple[int, LimitOrder], ...]:
    """Each with the boundary by which it is sent. Those from before the played days come as these begin."""
    nodes = list(case.config.carrying())
    if not nodes:
        raise UserError("--limits needs a battery, such as --battery 40kW,100kWh")
    orders = []
    for where, fields in _rows(path, case):
        line = where.rpartition(" ")[2]
        try:
            sent, order = _order({"id": f"line-{line}", "node": nodes[0]} | fields, case.days.timezone)
        except (ValueError, BadMessageError) as error:
            problem = explain(error) if isinstance(error, msgspec.ValidationError) else error
            raise UserError(f"{where}: {problem}") from None
        if not order.cancels and order.node not in nodes:
            raise UserError(f"{where}: the battery's power does not flow through {order.node!r}")
        orders.append((sent, order))
    if not any(
        each.slots.start < case.played.stop and each.slots.stop > case.played.start for _, each in orders
    ):
        raise UserError(f"{path}: none of its orders falls on the days that are played")
    orders.sort(key=lambda each: each[0])
    return tuple((max(sent, case.played.start + 1), order) for sent, order in orders)


def _order(fields: dict[str, Any], timezone: str) -> tuple[int, LimitOrder]:
    if unknown := fields.keys() - _FIELDS.values():
        raise ValueError(f"{min(unknown)!r} is none of {', '.join(sorted(_FIELDS.values()))}")
    times = {key: _with_zone(key, fields[key], timezone) for key in _TIMES if key in fields}
    order = msgspec.convert(fields | times, LimitPayload, strict=False).to_event("")
    if "issued" in times:
        return next_boundary(parse_time(times["issued"])), order
    if order.cancels:
        raise ValueError("with neither import_kw nor export_kw it cancels, and so needs the time `issued`")
    return order.slots.start - NOTICE_STEPS, order


def _with_zone(key: str, text: object, timezone: str) -> str:
    """A time without an offset is local."""
    try:
        moment = datetime.fromisoformat(str(text))
    except ValueError:
        raise ValueError(f"{key}: {str(text)[:40]!r} is not like 2024-03-01 17:00") from None
    return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timezone)).isoformat()


def _rows(path: Path, case: Case) -> Iterator[tuple[str, dict[str, Any]]]:
    """Where each order is written, and its fields that are not blank."""
    source = lone_text(path)
    if source and _has_payloads(source):
        yield from _payloads(Delimited(source, None).lines(), path)
    else:
        for records in read_records(path, lambda cell: letters(cell) in _FIELDS):
            yield from _table_rows(records, case)


def _has_payloads(source: Source) -> bool:
    with source.open() as file, decoded(file) as text:
        return text.read(100).lstrip("\ufeff \n").startswith("{")


def _payloads(lines: Iterator[str], path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for number, line in enumerate(lines, 1):
        try:
            payload = dict(json.loads(line.lstrip("\ufeff"))) if line.strip() else {}
        except (ValueError, TypeError, RecursionError):
            raise UserError(f"{path}: line {number}: expected one JSON object to a line") from None
        if fields := {key: value for key, value in payload.items() if value is not None}:
            yield f"{path}: line {number}", fields


def _table_rows(records: Records, case: Case) -> Iterator[tuple[str, dict[str, Any]]]:
    """A cell that is no number or no time stays as it was written, to be refused in its place."""
    if not any(records.headings):
        raise UserError(f"{records.table.name}: expected a header such as from,to,import_kw")
    places = {_FIELDS.get(letters(each), each): at for at, each in enumerate(records.headings)}
    places = {key: at for key, at in places.items() if key and not _REMARK.fullmatch(key)}
    columns = {key: records.texts(at) for key, at in places.items()}
    times, powers = ([key for key in keys if key in places] for keys in (_TIMES, _POWERS))
    columns.update(zip(powers, records.plain_numbers([places[key] for key in powers]), strict=True))
    played_s = range(case.played.start * STEP_S, case.played.stop * STEP_S)
    times_s = records.seconds([places[key] for key in times], case.days.timezone, played_s)
    for key, seconds in zip(times, times_s.tolist(), strict=True):
        columns[key] = [
            text if isnan(s) else iso_time(s) for text, s in zip(columns[key], seconds, strict=True)
        ]
    firsts = records.texts(0)
    for row in records.rows():
        fields = {key: cells[row] for key, cells in columns.items() if cells[row]}
        has_time = any(fields.get(key, "")[:1].isdigit() for key in times)
        is_footer = not has_time and (
            re.fullmatch(TOTAL, firsts[row].lower()) or [*fields.values()] == [firsts[row]]
        )
        if fields and not is_footer:
            yield records.batch.where(row), fields
