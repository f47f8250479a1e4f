"""A layout says how a table is read. Flags, a saved file and a publisher's format are each part of one."""

import re
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import tomli_w
from msgspec import Meta
from msgspec.structs import asdict, replace

from feedercast.config.devices import Unit
from feedercast.config.section import Positive, convert, read_toml
from feedercast.config.site import require_timezone

Stamp = Literal["start", "end"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Phase = Literal["L1", "L2", "L3"]
SeriesUnit = Literal[Unit, "V", "kV"]
PHASES: tuple[Phase, ...] = ("L1", "L2", "L3")
ON_CHANGE = 0  # as an interval: each value holds until the next
_MAX_FILE_BYTES = 16 << 20  # ample for a series for each of the most columns that a table may have
_FORMATS = Path(__file__).with_name("formats")


class _Keys(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class Series(_Keys, frozen=True, kw_only=True):
    """A column, or those of its rows that have one channel. A node's load is the sum of its series."""

    column: str = ""  # none, if a row is a day
    channel: tuple[str, ...] = ()  # its cells in the `channel_columns`
    node: str = ""  # follows the cells of the `node_columns`, if there are any
    unit: SeriesUnit = "kW"
    sign: Literal[1, -1] = 1
    phase: Phase | None = None
    cumulative: bool = False
    is_load: bool = True  # otherwise it is kept beside the load, as volts are

    @property
    def label(self) -> str:
        return label_of(self.column, self.channel)

    @property
    def key(self) -> tuple[str, tuple[str, ...]]:
        return self.column, self.channel

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("h")


def label_of(column: str, channel: tuple[str, ...]) -> str:
    """A series' name in flags and messages."""
    return " ".join(filter(None, [*channel, column]))


class Layout(_Keys, frozen=True, kw_only=True):
    """What is left unset is taken from the file. Most keys are flags, which `convert --help` describes."""

    title: str = ""
    recognised_by: tuple[str, ...] = ()  # the headings of a publisher's format

    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str, ...] = ()

    time_columns: tuple[str, ...] = ()  # of stamps or dates; or the year, month and day
    clock_columns: tuple[str, ...] = ()  # the time of day; or the hour and minute
    period_column: str | None = None
    zone_column: str | None = None
    row_per_day: bool = False
    dates: DateOrder | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    stamp: Stamp | None = None
    interval_s: Annotated[int, Meta(ge=0, le=3600)] | None = None
    max_hold_hours: Positive = 24
    duplicates: Literal["first", "last", "mean"] | None = None

    node_columns: tuple[str, ...] = ()
    channel_columns: tuple[str, ...] = ()
    name_by_file: bool = False
    sum_feeders: bool = False
    renames: dict[str, str] = {}

    columns: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    imports: tuple[str, ...] = ()
    exports: tuple[str, ...] = ()
    tidy: bool = False
    unit: Unit | None = None
    cumulative: bool | None = None
    rollover: Positive | None = None
    scales: dict[str, float] = {}  # by node, or under "" for all
    voltage_v: Positive | None = None
    line_voltage_v: Positive | None = None
    power_factor: Annotated[float, Meta(gt=0, le=1)] | None = None
    phases: Literal[1, 2, 3] | None = None
    series: tuple[Series, ...] = ()

    def __post_init__(self) -> None:
        for prefix, zone in (("", self.timezone), ("file-", self.file_timezone)):
            try:
                require_timezone("UTC" if zone is None else zone)
            except ValueError as error:
                raise ValueError(f"{prefix}{error}") from None

    def edited(self, changes: "Layout") -> "Layout":
        """With every key that `changes` sets. Choosing columns again discards the series that were listed."""
        unset = asdict(Layout())
        given: dict[str, Any] = {key: value for key, value in asdict(changes).items() if value != unset[key]}
        if given.keys() & {"columns", "imports", "exports", "tidy"}:
            given = {"series": (), "ignore": ()} | given
        elif changes.ignore:
            given["ignore"] = self.ignore + changes.ignore
        edits = {key: given[key] for key in ("unit", "cumulative") if key in given}
        given.setdefault("series", tuple(replace(s, **edits) if s.is_load else s for s in self.series))
        if changes.missing:
            given["missing"] = self.missing + changes.missing
        if given.keys() & {"voltage_v", "line_voltage_v"}:
            given = {"voltage_v": None, "line_voltage_v": None} | given
        given |= {"renames": self.renames | changes.renames, "scales": self.scales | changes.scales}
        return replace(self, **given)


def load_layout(path: Path) -> Layout:
    return convert(read_toml(path, _MAX_FILE_BYTES), Layout, path)


def as_toml(layout: Layout) -> str:
    return tomli_w.dumps(msgspec.to_builtins(replace(layout, recognised_by=())))


def published_layout(headings: list[str]) -> Layout:
    """That of the publisher whose headings these are, or else an empty one."""
    found = set(map(letters, headings))
    return next((each for each in _published() if found >= set(map(letters, each.recognised_by))), Layout())


def letters(heading: str) -> str:
    """What is left of a heading whatever its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


@cache
def _published() -> list[Layout]:
    return [load_layout(path) for path in sorted(_FORMATS.glob("*.toml"))]
