"""A site's stored load and audit trail as CSV files, for people and for `replay`."""

import csv
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import groupby, repeat
from pathlib import Path
from typing import Any, get_args

from feedercast.config import Config, storable
from feedercast.errors import UserError
from feedercast.files import replacing, spreadsheet_cell
from feedercast.monitoring.view import Unavailable
from feedercast.outputs import LEVELS
from feedercast.runtime import delivery
from feedercast.runtime.commit import Stored
from feedercast.runtime.kept_forecasts import last_sent
from feedercast.runtime.metering import AVAILABLE
from feedercast.runtime.records import RecordKind, asset_of
from feedercast.slots import iso_slot

MANIFEST, SCHEMA = "export.json", 1
# For each kind of record, its file and the columns after `time`.
RECORD_FILES: dict[RecordKind, tuple[str, str]] = {
    "command": (
        "commands.csv",
        "issued expires command_kw grid_limit_kw grid_floor_kw mode reason shadow setup asset at planned_kw",
    ),
    "cap": ("caps.csv", "issued expires cap_kw mode reason shadow setup asset at"),
    "battery": ("battery.csv", "reported soc battery_kw setup asset"),
    "pause": ("pauses.csv", "paused reason setup at hold kind source asset"),
    "alarm": ("alarms.csv", "name node raised reason setup at source asset"),
    "order": (
        "orders.csv",
        "id state node from to import_kw export_kw p_met excess_kw setup "
        "at source excess_kwh unmeasured reason since",
    ),
    "refusal": ("refusals.csv", "at source what kind reason setup"),
}
FLOWS, ASSETS, FORECASTS = "flows.csv", "delivery.csv", "day_ahead.csv"
STATES = (AVAILABLE, *get_args(Unavailable))  # each has a column of seconds
_KW_DIGITS, _SHARE_DIGITS = 4, 5


def export(stored: Stored, config: Config, slots: range, folder: Path) -> str:
    """No file of an earlier export is replaced until all are written. Returns what to tell the user."""
    if any(folder.glob("*.csv")) and not (folder / MANIFEST).exists():
        raise UserError(f"{folder} holds CSV files that are no export; choose another folder")
    tables = {"load.csv": _load(stored, config, slots)}
    tables |= {
        name: _records(stored, kind, columns.split(), slots) for kind, (name, columns) in RECORD_FILES.items()
    }
    tables |= {
        FLOWS: _flows(stored, slots),
        ASSETS: _assets(stored, slots),
        FORECASTS: _forecasts(stored, slots),
    }
    with ExitStack() as drafts:
        counts = {
            name: _write_csv(drafts.enter_context(replacing(folder / name)), rows)
            for name, rows in tables.items()
        }
        manifest = drafts.enter_context(replacing(folder / MANIFEST))
        manifest.write_text(json.dumps(_manifest(stored, config), indent=2) + "\n", encoding="utf-8")
    return f"Wrote to {folder}: " + ", ".join(f"{name} ({rows} rows)" for name, rows in counts.items())


def _manifest(stored: Stored, config: Config) -> dict[str, Any]:
    setups = [
        {"setup": number, "version": version, "config": _config_of(text)}
        for number, (version, text) in stored.setups().items()
    ]
    return {"schema": SCHEMA, "site": config.site.id, "timezone": config.site.timezone, "setups": setups}


def _config_of(text: str) -> dict[str, Any]:
    """A store that no agent has opened since an upgrade may still hold a secret."""
    try:
        return storable(json.loads(text))
    except ValueError as error:
        raise UserError(f"a stored config is damaged ({error}); restore a backup") from error


def _load(stored: Stored, config: Config, slots: range) -> Iterator[Sequence[Any]]:
    """A tidy CSV of every node that has or had a meter. A flagged half-hour is a blank."""
    nodes = config.metered_ids() + sorted(stored.nodes() - {node.id for node in config.nodes})
    yield ["time", *nodes]
    for slot, rows in groupby(stored.half_hours(slots.start, slots.stop), key=lambda row: row.slot):
        load_kw = {row.node: row.load_kw for row in rows if row.flag == "ok"}
        yield [iso_slot(slot), *map(load_kw.get, nodes)]


def _records(stored: Stored, kind: RecordKind, columns: list[str], slots: range) -> Iterator[Sequence[Any]]:
    yield ["time", *columns]
    for setup, record in stored.records([kind], slots.start, slots.stop):
        named = {"asset": asset_of(record)} if kind in ("command", "battery") else {}
        yield [iso_slot(record.slot), *map({**record.body, **named, "setup": setup or None}.get, columns)]


def _deliveries(stored: Stored, slots: range) -> Iterator[delivery.Delivery]:
    return delivery.deliveries(
        record for _, record in stored.records(delivery.KINDS, slots.start, slots.stop)
    )


def _flows(stored: Stored, slots: range) -> Iterator[Sequence[Any]]:
    yield ["time", *delivery.NodeHalfHour._fields]
    for slot, nodes, _ in _deliveries(stored, slots):
        for node, *values in nodes.values():
            yield [iso_slot(slot), node, *map(_rounded, values)]


def _assets(stored: Stored, slots: range) -> Iterator[Sequence[Any]]:
    measured = ["power_kw", "energy_in_kwh", "energy_out_kwh", "coverage", "availability"]
    yield ["time", "asset", "kind", *measured, *(f"{state}_s" for state in STATES)]
    for slot, _, assets in _deliveries(stored, slots):
        for each in assets.values():
            values = (_rounded(getattr(each, name)) for name in measured)
            yield [
                iso_slot(slot),
                each.asset,
                each.kind,
                *values,
                *(each.states_s.get(state, 0) for state in STATES),
            ]


def _forecasts(stored: Stored, slots: range) -> Iterator[Sequence[Any]]:
    """For each node and day, the last that was sent."""
    yield [
        "time",
        "node",
        *(f"q{round(100 * level):02}" for level in LEVELS),
        "p_peak",
        "p_overload",
        "issued",
        "at",
    ]
    records = (record for _, record in stored.records(["day_ahead"], slots.start, slots.stop))
    for first, of_day in groupby(records, key=lambda record: record.slot):
        for each in last_sent(of_day).values():
            risks = repeat(None) if each.p_overload is None else each.p_overload.round(_SHARE_DIGITS).tolist()
            columns = (
                each.quantiles_kw.round(_KW_DIGITS).tolist(),
                each.p_peak.round(_SHARE_DIGITS).tolist(),
                risks,
            )
            for slot, (quantiles_kw, p_peak, risk) in enumerate(zip(*columns, strict=False), first):
                yield [iso_slot(slot), each.node, *quantiles_kw, p_peak, risk, iso_slot(first), each.sent]


def _rounded(value: Any) -> Any:
    return None if value is None else round(value, _SHARE_DIGITS)


def _write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> int:
    count = -1  # the header is no row
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in rows:
            writer.writerow(map(spreadsheet_cell, row))
            count += 1
    return count
