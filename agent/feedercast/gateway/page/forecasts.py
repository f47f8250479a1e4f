"""The published forecasts as JSON and CSV, sent a node at a time so that a large site takes little memory."""

import csv
import io
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from itertools import zip_longest

import msgspec

from feedercast.files import spreadsheet_cell
from feedercast.messages import render
from feedercast.monitoring.http import BadRequestError, Query, Reply
from feedercast.monitoring.latest import Latest
from feedercast.outputs import QUANTILE_NAMES, DayAhead, Intraday

KINDS = ("intraday", "day_ahead")
COLUMNS = ["node", "time", *QUANTILE_NAMES, "p_peak", "p_overload", "issued"]


def as_json(latest: Latest, query: Query) -> Reply:
    """An object with each node's MQTT payload."""
    payloads = _payloads(latest, query)

    def body() -> Iterator[bytes]:
        yield b"{"
        for index, (node, payload) in enumerate(payloads):
            if index:
                yield b","
            yield msgspec.json.encode(node) + b":" + payload
        yield b"}\n"

    return Reply(body(), "application/json")


def as_csv(latest: Latest, query: Query) -> Reply:
    """A row for each node and half-hour, with the very numbers of the payloads."""
    payloads = _payloads(latest, query)

    def body() -> Iterator[bytes]:
        yield _csv([COLUMNS])
        for node, payload in payloads:
            sent = msgspec.json.decode(payload)
            columns = [
                sent["times"],
                *sent["quantiles"].values(),
                sent.get("p_peak", ()),
                sent.get("p_overload", ()),
            ]
            yield _csv([spreadsheet_cell(node), *row, sent["issued"]] for row in zip_longest(*columns))

    return Reply(body(), "text/csv; charset=utf-8")


def _payloads(latest: Latest, query: Query) -> Iterator[tuple[str, bytes]]:
    """The query is checked at once. A node with no forecast yet is left out."""
    nodes, kind = [node.id for node in latest.config.nodes], query.get("kind", KINDS[0])
    if kind not in KINDS:
        raise BadRequestError(f"kind: must be {' or '.join(KINDS)}")
    if "node" in query:
        if query["node"] not in nodes:
            raise BadRequestError(f"node: the config has no {query['node'][:100]!r}", HTTPStatus.NOT_FOUND)
        nodes = [query["node"]]
    view = latest.view()
    seen = [view.nodes[node] for node in nodes]
    forecasts: list[DayAhead | Intraday | None] = [
        each.intraday if kind == "intraday" else each.day_ahead for each in seen
    ]
    return ((each.node, render(latest.config.site.id, each).payload) for each in forecasts if each)


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue().encode()
