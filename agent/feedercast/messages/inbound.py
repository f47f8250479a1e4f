"""Payloads on `in/…`, checked once and turned into events. Unknown fields are ignored."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from feedercast import events
from feedercast.config.battery import LONE_ID
from feedercast.config.section import Fraction, Kw, NotNegative, explain
from feedercast.config.transformer import LEAST_OIL_C, MOST_OIL_C
from feedercast.errors import BadMessageError
from feedercast.messages.outbound import of_asset
from feedercast.messages.series import BOUNDS, QUANTILE_AT, from_starts, quantile_names, to_event
from feedercast.messages.times import Time, parse_time
from feedercast.slots import DAY_S, STEP_S, iso_slot, iso_time, slot_at, steadied
from feedercast.weather_kinds import WEATHER_KINDS

MAX_PAYLOAD_BYTES = 64 * 1024
MAX_ORDER_DAYS = 92  # a longer limit belongs in the config

Times = Annotated[tuple[Time, ...], Meta(min_length=1)]
_WITHIN = {quantity: Meta(ge=low, le=high) for quantity, (low, high) in BOUNDS.items()}
Price = Annotated[float, _WITHIN["import_per_kwh"]]
Temperature = Annotated[float, _WITHIN["temperature_c"]]
Irradiance = Annotated[float, _WITHIN["irradiance_wm2"]]
WindSpeed = Annotated[float, _WITHIN["wind_speed_ms"]]
Level = Annotated[str, Meta(pattern=r"^0\.[0-9]+$")]
Quantiles = Annotated[dict[Level, tuple[Kw | None, ...]], Meta(description="In kW, by level.")]
OrderId = Annotated[str, Meta(min_length=1, max_length=100)]
T = TypeVar("T")


class Payload(Struct, frozen=True, omit_defaults=True):
    def to_event(self, node: str) -> events.Input:
        raise NotImplementedError


class LoadPayload(Payload, frozen=True):
    """Average load over the `minutes` that start at `time`; positive on import."""

    time: Time
    kw: Kw
    minutes: Annotated[float, Meta(ge=1 / 60, le=30)] = 30

    def to_event(self, node: str) -> events.Reading:
        duration_s = round(60 * self.minutes)
        start_s = steadied(parse_time(self.time), duration_s)
        if slot_at(start_s) != slot_at(start_s + duration_s - 1):
            problem = f"{self.minutes:g} minutes from {self.time} run into the next half-hour"
            raise BadMessageError("invalid", f"time: {problem}")
        return events.Reading(node, start_s, self.kw, duration_s)


class GapPayload(Payload, frozen=True):
    """No reading will come for the half-hour that holds `time`."""

    time: Time

    def to_event(self, node: str) -> events.Gap:
        return events.Gap(node, slot_at(parse_time(self.time)))


class BatteryPayload(Payload, frozen=True):
    """The charge at `time`, the average power in the half-hour before, and any derating or fault."""

    time: Time
    soc: Fraction
    kw: Kw
    max_charge_kw: NotNegative | None = None
    max_discharge_kw: NotNegative | None = None
    fault_code: Annotated[int, Meta(ge=-(2**53), le=2**53)] | None = None

    def to_event(self, node: str) -> events.BatteryReport:
        time_s = steadied(parse_time(self.time), STEP_S)
        derated_kw = self.max_charge_kw, self.max_discharge_kw
        return events.BatteryReport(time_s, self.soc, self.kw, *derated_kw, node or LONE_ID, self.fault_code)


class TopOilPayload(Payload, frozen=True):
    """The temperature of a transformer's top oil at `time`."""

    time: Time
    temperature_c: Annotated[float, Meta(ge=LEAST_OIL_C, le=MOST_OIL_C)]

    def to_event(self, node: str) -> events.TopOil:
        return events.TopOil(node, parse_time(self.time), self.temperature_c)


class SeriesPayload(Payload, frozen=True, kw_only=True):
    times: Times
    minutes: Annotated[float, Meta(ge=1, le=1440)] | None = None

    def _event(self, node: str, **columns: Sequence[float | None] | None) -> events.Input:
        times_s = list(map(parse_time, self.times))
        length_s = None if self.minutes is None else 60 * self.minutes
        given = {name: values for name, values in columns.items() if values is not None}
        if not given:
            raise BadMessageError("invalid", f"neither {' nor '.join(columns)} is given")
        for name, values in given.items():
            if len(values) != len(times_s):
                problem = f"{len(values)} values for {len(times_s)} times"
                raise BadMessageError("invalid", f"{name.removeprefix('load_')}: {problem}")
        return to_event({name: from_starts(times_s, each, length_s) for name, each in given.items()}, node)


class PricePayload(SeriesPayload, frozen=True, kw_only=True):
    """Prices of energy, in the tariff's currency."""

    import_per_kwh: tuple[Price | None, ...] | None = None
    export_per_kwh: tuple[Price | None, ...] | None = None

    def to_event(self, node: str) -> events.Input:
        return self._event(node, import_per_kwh=self.import_per_kwh, export_per_kwh=self.export_per_kwh)


class WeatherPayload(SeriesPayload, frozen=True, kw_only=True):
    """A forecast of any of air temperature, global horizontal irradiance and wind speed at about 100 m."""

    temperature_c: tuple[Temperature | None, ...] | None = None
    irradiance_wm2: tuple[Irradiance | None, ...] | None = None
    wind_speed_ms: tuple[WindSpeed | None, ...] | None = None

    def to_event(self, node: str) -> events.Input:
        return self._event(node, **{name: getattr(self, name) for name in WEATHER_KINDS})


class ForecastPayload(SeriesPayload, frozen=True, kw_only=True):
    """Somebody else's forecast of the node's load: a point forecast, two or more quantiles, or both."""

    kw: tuple[Kw | None, ...] | None = None
    quantiles: Quantiles | None = None

    def to_event(self, node: str) -> events.Input:
        by_level = self.quantiles or {}
        if self.kw is None and not by_level:
            raise BadMessageError("invalid", "neither kw nor quantiles is given")
        names = quantile_names({level: float(level) for level in by_level})
        return self._event(node, load_kw=self.kw, **{names[level]: kw for level, kw in by_level.items()})


class PausePayload(Payload, frozen=True):
    """Stop dispatch, or let it go on. `time` is when the operator acted."""

    paused: bool
    reason: Annotated[Any, Meta(description="Text, of which 200 characters are kept.")] = ""
    time: Annotated[Any, Meta(extra_json_schema={"format": "date-time"})] = None
    hold: Annotated[Any, Meta(description="For a resume: the `id` of the one hold that it ends.")] = None
    asset: Annotated[Any, Meta(description="The `id` of the one asset that it is for.")] = None

    def to_event(self, node: str) -> events.Pause:
        """A pause applies whatever its time and its reason say, so a bad time is only left out."""
        try:
            time_s = None if self.time is None else parse_time(str(self.time)[:40])
        except BadMessageError:
            if not self.paused:
                raise
            time_s = None
        hold = None if self.paused or self.hold is None else str(self.hold)[:100]
        asset = None if self.asset is None else str(self.asset)[:100]
        return events.Pause(self.paused, str(self.reason or "")[:200], time_s, hold, asset)


class _Named(Struct):
    id: OrderId


class LimitPayload(Payload, frozen=True, rename={"start": "from", "end": "to"}):
    """A timed limit on a node's import or export. The same id replaces; with neither figure, it cancels."""

    id: OrderId
    node: Annotated[str, Meta(max_length=100)] | None = None
    start: Time | None = None
    end: Time | None = None
    import_kw: NotNegative | None = None
    export_kw: NotNegative | None = None

    def to_event(self, node: str) -> events.LimitOrder:
        if self.import_kw is None and self.export_kw is None:
            return events.LimitOrder(self.id)
        if self.node is None or self.start is None or self.end is None:
            raise BadMessageError("invalid", "an order with a figure needs node, from and to")
        start_s, end_s = parse_time(self.start), parse_time(self.end)
        if not 0 < end_s - start_s <= MAX_ORDER_DAYS * DAY_S:
            raise BadMessageError("invalid", f"to: must come after from, by {MAX_ORDER_DAYS} days at most")
        return events.LimitOrder(self.id, self.node, start_s, end_s, self.import_kw, self.export_kw)


PAYLOADS: dict[str, type[Payload]] = {
    "load/<node>": LoadPayload,
    "gap/<node>": GapPayload,
    "battery": BatteryPayload,
    "battery/<id>": BatteryPayload,
    "top_oil/<node>": TopOilPayload,
    "price": PricePayload,
    "weather": WeatherPayload,
    "forecast/<node>": ForecastPayload,
    "pause": PausePayload,
    "limit": LimitPayload,
}


def parse(topic: str, payload: bytes) -> events.Input:
    """Raises `BadMessageError` of kind `unknown_topic`, `too_large`, `malformed` or `invalid`."""
    head, _, node = topic.partition("/")
    kind = (PAYLOADS.get(f"{head}/<node>") or PAYLOADS.get(f"{head}/<id>")) if node else PAYLOADS.get(topic)
    if kind is None:
        raise BadMessageError("unknown_topic", f"the inputs are {', '.join(PAYLOADS)}")
    require_small(payload)
    return decode(payload, kind).to_event(node)


def order_id_in(payload: bytes) -> str | None:
    """Of an order that can't be parsed, so that it can still be answered."""
    try:
        require_small(payload)
        return decode(payload, _Named).id
    except BadMessageError:
        return None


def require_small(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadMessageError("too_large", f"{len(payload)} bytes, over the limit of {MAX_PAYLOAD_BYTES}")


def decode(payload: bytes, kind: type[T]) -> T:
    """Raises `BadMessageError` of kind `malformed` or `invalid`."""
    try:
        return msgspec.json.decode(payload, type=kind)
    except msgspec.ValidationError as error:
        raise BadMessageError("invalid", explain(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadMessageError("malformed", str(error)) from None


def render_input(event: events.Input) -> tuple[str, bytes]:
    """The topic and payload that `parse` turns into this event."""
    topic, payload = _to_payload(event)
    return topic, msgspec.json.encode(payload)


def _to_payload(event: events.Input) -> tuple[str, Payload]:
    match event:
        case events.Reading(node, start_s, load_kw, duration_s):
            return f"load/{node}", LoadPayload(iso_time(start_s), load_kw, duration_s / 60)
        case events.Gap(node, slot):
            return f"gap/{node}", GapPayload(iso_slot(slot))
        case events.BatteryReport(
            time_s, soc, battery_kw, max_charge_kw, max_discharge_kw, asset, fault_code
        ):
            return of_asset("battery", asset), BatteryPayload(
                iso_time(time_s), soc, battery_kw, max_charge_kw, max_discharge_kw, fault_code
            )
        case events.TopOil(node, time_s, top_oil_c):
            return f"top_oil/{node}", TopOilPayload(iso_time(time_s), top_oil_c)
        case events.Prices(slots, imports, exports, parts_s):
            columns = _series(slots, parts_s, import_per_kwh=imports, export_per_kwh=exports)
            return "price", PricePayload(**columns)
        case events.Weather(slots):
            columns = _series(slots, **{name: getattr(event, name) for name in WEATHER_KINDS})
            return "weather", WeatherPayload(**columns)
        case events.PointForecast(node, slots, load_kw, quantiles_kw):
            columns = _series(slots, None, kw=load_kw, **quantiles_kw)
            levels = {
                f"{level:.2f}": columns.pop(name) for level, name in QUANTILE_AT.items() if name in columns
            }
            return f"forecast/{node}", ForecastPayload(**columns, quantiles=levels or None)
        case events.LimitOrder(name, node, start_s, end_s, import_kw, export_kw):
            order = LimitPayload(name, node, iso_time(start_s), iso_time(end_s), import_kw, export_kw)
            return "limit", LimitPayload(name) if event.cancels else order
        case events.Pause(paused, reason, time_s, hold, asset):
            time = None if time_s is None else iso_time(time_s)
            return "pause", PausePayload(paused, reason, time, hold, asset)
        case _:
            raise TypeError("a fast meter's value is no message")


def _series(
    slots: Sequence[int],
    parts_s: Sequence[tuple[int, int]] | None = None,
    **columns: Sequence[float | None] | None,
) -> dict[str, Any]:
    """A value that must not hold until the next one is ended by a null."""
    rows: dict[int, int | None] = {}  # by time
    for row, slot in enumerate(slots):
        start_s, end_s = parts_s[row] if parts_s else (0, STEP_S)
        rows |= {slot * STEP_S + start_s: row, slot * STEP_S + end_s: None}
    if not parts_s:
        rows.popitem()
    return {"times": tuple(map(iso_time, rows))} | {
        name: values and tuple(None if row is None else values[row] for row in rows.values())
        for name, values in columns.items()
    }
