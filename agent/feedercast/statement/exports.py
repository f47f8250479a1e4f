"""Finding the folders that `feedercast export` wrote, and reading one month of them."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
from msgspec import Meta, Struct

from feedercast.config import LONE_ID
from feedercast.errors import UserError
from feedercast.files import spreadsheet_text
from feedercast.runtime.export import ASSETS, FLOWS, MANIFEST, RECORD_FILES, SCHEMA
from feedercast.slots import STEP_S, LocalDays, slot_at

Time = Annotated[datetime, Meta(tz=True)]
Share = Annotated[float, Meta(ge=0, le=1.01)]
Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
Seconds = Annotated[int, Meta(ge=0, le=STEP_S)]


class _Row(Struct, frozen=True):
    time: Time

    @property
    def slot(self) -> int:
        return slot_at(self.time.timestamp())


class FlowRow(_Row, frozen=True):
    node: str
    flow_kw: Number | None
    coverage: Share
    load_kw: Number | None
    load_coverage: Share
    import_rating_kw: Number | None
    export_rating_kw: Number | None


class AssetRow(_Row, frozen=True):
    asset: str
    kind: str
    energy_in_kwh: Number | None
    energy_out_kwh: Number | None
    coverage: Share
    available_s: Seconds
    shadow_s: Seconds
    paused_s: Seconds
    held_s: Seconds
    fault_s: Seconds
    no_command_s: Seconds


class OrderRow(_Row, frozen=True):
    at: Time | None
    id: str
    state: str
    node: str | None
    start: Time | None = msgspec.field(name="from")
    end: Time | None = msgspec.field(name="to")
    import_kw: Number | None
    export_kw: Number | None
    excess_kw: Number | None
    reason: str | None
    since: Time | None


class RefusalRow(_Row, frozen=True):
    at: Time
    what: str
    reason: str


class _Setup(Struct):
    setup: int
    version: str
    config: dict[str, Any]


class _Manifest(Struct):
    schema: int
    site: str
    timezone: str
    setups: list[_Setup]


Row = TypeVar("Row", bound=_Row)


@dataclass
class SiteExports:
    """One site's folders. They may overlap, and nothing in them is counted twice."""

    id: str
    days: LocalDays
    folders: list[Path] = field(default_factory=list)
    version: str = ""  # the last
    assets: dict[str, tuple[str, str]] = field(default_factory=dict)  # in the last config: kind and node

    def flows(self, slots: range) -> list[FlowRow]:
        rows = {(each.slot, each.node): each for each in self._rows(FLOWS, FlowRow, slots)}
        return [rows[key] for key in sorted(rows)]

    def deliveries(self, slots: range) -> list[AssetRow]:
        rows = {(each.slot, each.asset): each for each in self._rows(ASSETS, AssetRow, slots)}
        return [rows[key] for key in sorted(rows)]

    def orders(self) -> list[OrderRow]:
        """Of any time, as an order is sent before its month and judged after it."""
        rows = dict.fromkeys(self._rows(RECORD_FILES["order"][0], OrderRow))
        return sorted(rows, key=lambda each: each.at or each.time)

    def refusals(self, slots: range) -> list[RefusalRow]:
        return list(dict.fromkeys(self._rows(RECORD_FILES["refusal"][0], RefusalRow, slots)))

    def _rows(self, name: str, kind: type[Row], slots: range | None = None) -> Iterator[Row]:
        for folder in self.folders:
            yield from _read(folder / name, kind, slots)


def find_exports(paths: Iterable[Path]) -> list[SiteExports]:
    """Each path is an export, or a folder of them. Where two overlap, the one that is named later stands."""
    sites: dict[str, SiteExports] = {}
    for folder in (each for path in paths for each in _folders(path)):
        manifest = _manifest(folder / MANIFEST)
        site = sites.setdefault(manifest.site, SiteExports(manifest.site, LocalDays(manifest.timezone)))
        site.folders.append(folder)
        if last := max(manifest.setups, key=lambda each: each.setup, default=None):
            site.version, site.assets = last.version, _assets_of(last.config)
    return [sites[name] for name in sorted(sites)]


def _folders(path: Path) -> list[Path]:
    if (path / MANIFEST).is_file():
        return [path]
    if not (found := sorted(each.parent for each in path.glob(f"*/{MANIFEST}"))):
        raise UserError(f"{path}: not a folder from `feedercast export`, nor a folder of them")
    return found


def _manifest(path: Path) -> _Manifest:
    try:
        manifest = msgspec.json.decode(path.read_bytes(), type=_Manifest)
        ZoneInfo(manifest.timezone)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from error
    except (msgspec.DecodeError, ValueError, ZoneInfoNotFoundError) as error:
        raise UserError(f"{path}: not from `feedercast export`: {error}") from error
    if manifest.schema > SCHEMA:
        raise UserError(f"{path}: it is from a later release of feedercast; upgrade to read it")
    return manifest


def _assets_of(config: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """From its tables as they were stored, which need not be a valid config of this release."""
    found = {}
    for kind in ("battery", "curtailable"):
        tables = config.get(kind) or []
        for table in [tables] if isinstance(tables, dict) else tables:
            found[table.get("id", LONE_ID)] = kind, table["node"]
    return found


def _read(path: Path, kind: type[Row], slots: range | None) -> Iterator[Row]:
    """An export may hold 400 days, so a row outside the slots is read no further than its time."""
    again = "export again with this release, and leave the files as they are"
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file, strict=True)
            if missing := set(kind.__struct_encode_fields__) - set(names := next(rows, [])):
                raise UserError(f"{path}: it has no column {min(missing)}; {again}")
            place = names.index("time")
            for cells in filter(None, rows):
                try:
                    if slots is None or _slot_of(cells[place]) in slots:
                        values = (spreadsheet_text(each) or None for each in cells)
                        yield msgspec.convert(dict(zip(names, values, strict=True)), kind, strict=False)
                except (ValueError, IndexError, msgspec.ValidationError) as error:
                    raise UserError(
                        f"{path}: row {rows.line_num} can't be read ({error}); {again}"
                    ) from error
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}; {again}") from error
    except (csv.Error, UnicodeDecodeError) as error:
        raise UserError(f"{path}: {error}; {again}") from error


def _slot_of(text: str) -> int:
    if (moment := datetime.fromisoformat(text)).tzinfo is None:
        raise ValueError(f"{text!r} has no zone")
    return slot_at(moment.timestamp())
