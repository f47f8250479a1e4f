"""What the world can tell a site. Events are checked at the edge, so the core trusts their values.

Load is positive on import; battery power is positive when charging. Times are seconds since 1970 UTC.
"""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from feedercast.conditions import Condition, Hold
from feedercast.config.battery import LONE_ID
from feedercast.slots import STEP_S, slots_touched
from feedercast.verdict import Verdict
from feedercast.weather_kinds import WEATHER_KINDS


class _Event(Struct, frozen=True, omit_defaults=True):
    """Journals hold each event's tag and field names, so neither may ever change."""


class Reading(_Event, frozen=True, tag="Reading"):
    """A node's average load over an interval that lies within one half-hour."""

    node: str
    start_s: int
    load_kw: float
    duration_s: int = STEP_S


class Gap(_Event, frozen=True, tag="Gap"):
    """No reading will come in time for this half-hour, so the site need not wait for one."""

    node: str
    slot: int


class BatteryReport(_Event, frozen=True, tag="BatteryReport"):
    """The charge at `time_s`, the average power in the half-hour before, and any derating."""

    time_s: int
    soc: float
    battery_kw: float
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None
    asset: str = LONE_ID
    fault_code: int | None = None  # while the inverter says that it can't run

    @property
    def has_power(self) -> bool:
        """A mapped inverter that measured too little of a half-hour stamps its report a second early."""
        return self.time_s % STEP_S != STEP_S - 1


class TopOil(_Event, frozen=True, tag="TopOil"):
    """What a transformer's sensor read at `time_s`."""

    node: str
    time_s: int
    top_oil_c: float


class Prices(_Event, frozen=True, tag="Prices"):
    """A price is None where only the other is known.

    With `parts_s`, each price is for the part of its half-hour between these seconds, and slots may repeat.
    """

    slots: tuple[int, ...]
    import_per_kwh: tuple[float | None, ...] | None = None
    export_per_kwh: tuple[float | None, ...] | None = None
    parts_s: tuple[tuple[int, int], ...] | None = None


class Weather(_Event, frozen=True, tag="Weather"):
    """A value is None where only others are known. `received_s` is when it came, if the driver says."""

    slots: tuple[int, ...]
    temperature_c: tuple[float | None, ...] | None = None
    irradiance_wm2: tuple[float | None, ...] | None = None
    wind_speed_ms: tuple[float | None, ...] | None = None
    received_s: int | None = None

    @classmethod
    def of(cls, by_kind: Mapping[str, Mapping[int, float]]) -> "Weather":
        """The reverse of `known`."""
        slots, columns = _as_columns(by_kind)
        return cls(slots, **columns)

    def known(self) -> dict[str, dict[int, float]]:
        """Its values by kind and slot. A kind that has none is left out."""
        return _by_slot(self.slots, {name: getattr(self, name) for name in WEATHER_KINDS})


class PointForecast(_Event, frozen=True, tag="PointForecast"):
    """Somebody else's forecast of a node's load: as one value, as quantiles named like `q10_kw`, or both.

    A value is None where only others are known.
    """

    node: str
    slots: tuple[int, ...]
    load_kw: tuple[float | None, ...] | None = None
    quantiles_kw: dict[str, tuple[float | None, ...]] = {}

    @classmethod
    def of(cls, node: str, by_name: Mapping[str, Mapping[int, float]]) -> "PointForecast":
        """The reverse of `known`."""
        slots, columns = _as_columns(by_name)
        return cls(node, slots, columns.pop("load_kw", None), columns)

    def known(self) -> dict[str, dict[int, float]]:
        """Its values by name and slot."""
        return _by_slot(self.slots, {"load_kw": self.load_kw, **self.quantiles_kw})


def _as_columns(by_name: Mapping[str, Mapping[int, float]]) -> tuple[tuple[int, ...], dict[str, Any]]:
    slots = tuple(sorted(set().union(*by_name.values())))
    return slots, {name: tuple(map(by_slot.get, slots)) for name, by_slot in by_name.items() if by_slot}


def _by_slot(
    slots: tuple[int, ...], columns: Mapping[str, tuple[float | None, ...] | None]
) -> dict[str, dict[int, float]]:
    by_name = {}
    for name, values in columns.items():
        pairs = zip(slots, values or (), strict=False)
        if by_slot := {slot: value for slot, value in pairs if value is not None}:
            by_name[name] = by_slot
    return by_name


class Pause(_Event, frozen=True, tag="Pause"):
    """An operator stops dispatch, or lets it go on. `time_s` is when they acted, if that is known."""

    paused: bool
    reason: str = ""
    time_s: float | None = None
    hold: str | None = None  # the id of the one hold that a resume ends; with none, it ends all
    asset: str | None = None  # the one that it is for; with none, it is for the site


class LimitOrder(_Event, frozen=True, tag="LimitOrder"):
    """The control room's limit on a node for a time. It replaces any order with its `id`."""

    id: str
    node: str = ""
    start_s: int = 0
    end_s: int = 0
    import_kw: float | None = None
    export_kw: float | None = None

    @property
    def cancels(self) -> bool:
        return self.import_kw is None and self.export_kw is None

    @property
    def slots(self) -> range:
        return slots_touched(self.start_s, self.end_s)

    def widened(self, resolution_s: int) -> "LimitOrder":
        """To the multiples of that time which enclose it."""
        start_s, end_s = self.start_s - self.start_s % resolution_s, self.end_s + -self.end_s % resolution_s
        return replace(self, start_s=start_s, end_s=end_s)


class Tick(_Event, frozen=True, tag="Tick"):
    """The time, which never goes back. With `settled_s`, only an order that ends by then has ended."""

    time_s: float
    settled_s: float | None = None
    asks_for_command: bool = False  # since the last may not be in force, as after a start


class LivePower(_Event, frozen=True, tag="LivePower"):
    """What each node's fast meters read, on average over the last few seconds."""

    time_s: float
    grid_kw: dict[str, float]
    battery_kw: dict[str, float] = {}  # of each that no meter sees, if its inverter says


class DriverFaults(_Event, frozen=True, tag="DriverFaults"):
    """All the faults that the driver sees now and the core can't, such as a frozen signal of a fast loop."""

    conditions: tuple[Condition, ...] = ()
    verdicts: tuple[Verdict, ...] = ()  # of its fast loops' monitors, where they have found something


class Holds(_Event, frozen=True, tag="Holds"):
    """All that the interlock has now. While there is any, the battery must idle."""

    holds: tuple[Hold, ...] = ()
    not_before_s: float = 0.0  # a site whose time has stood still plans for them only once it gets there


class ManualSetpoint(_Event, frozen=True, tag="ManualSetpoint"):
    """An operator's power for one battery, in place of its plan."""

    asset: str
    battery_kw: float
    until_s: int


class Manual(_Event, frozen=True, tag="Manual"):
    """All the manual setpoints that stand now."""

    setpoints: tuple[ManualSetpoint, ...] = ()


class Announce(_Event, frozen=True, tag="Announce"):
    """Asks for the retained outputs again, as after a start."""


Observation = Reading | Gap | BatteryReport | TopOil | Prices | Weather | PointForecast | LivePower
Input = Observation | LimitOrder | Pause  # from outside; the interlock takes a pause, and the site the rest
SiteInput = Observation | LimitOrder | Tick | Holds | Manual | DriverFaults | Announce
