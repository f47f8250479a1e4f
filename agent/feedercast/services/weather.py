"""The two weather providers: what to ask each, and what its reply means."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from typing import Any, TypeVar
from urllib.parse import SplitResult, urlencode, urlsplit

import msgspec
import numpy as np
from msgspec import Struct

from feedercast.config.section import explain
from feedercast.config.services import WeatherConfig
from feedercast.errors import BadMessageError
from feedercast.messages.paths import require_set_clock, to_time_s
from feedercast.messages.series import Series, from_ends, from_instants
from feedercast.slots import HOUR_S, Floats

OPEN_METEO_URL = "https://api.open-meteo.com/v1/forecast"
OPEN_METEO_CUSTOMER_URL = "https://customer-api.open-meteo.com/v1/forecast"
ARCHIVE_HOSTS = {  # by the host of the live service
    "api.open-meteo.com": "historical-forecast-api.open-meteo.com",
    "customer-api.open-meteo.com": "customer-historical-forecast-api.open-meteo.com",
}
MET_NORWAY_URL = "https://api.met.no/weatherapi/locationforecast/2.0/compact"
SPARE_DAYS = 3  # beyond the horizon: for the next midnight's run, for days that are UTC's, and for an outage
MAX_MEAN_S = 6 * HOUR_S  # Open-Meteo's coarsest step below a day
WIND_HEIGHT_M = 100
MET_NORWAY_WIND_HEIGHT_M = 10
WIND_SHEAR = 1 / 7  # the exponent over open land in neutral air

_MS_PER_UNIT = {"m/s": 1.0, "km/h": 1 / 3.6, "mp/h": 0.44704, "mph": 0.44704, "kn": 1852 / 3600}

# A variable's name may go on with its lead time, and then with the weather model if several were asked for.
VARIABLE = re.compile(
    r"(?P<name>temperature_2m|shortwave_radiation_instant|shortwave_radiation|wind_?speed_(?P<height>[1-9]\d*)m)"
    r"(?:_previous_day(?P<lead>\d))?(?!_(?:min|max|mean|sum|spread|anomaly|clear|inst|prev))(?:_\w+)?"
)

T = TypeVar("T")


def request_url(settings: WeatherConfig, key: str | None, horizon_days: int) -> str:
    """For the coming days."""
    if settings.provider == "met-norway":
        query = {"lat": _degrees(settings.latitude), "lon": _degrees(settings.longitude)}
        return _with_query(settings.url or MET_NORWAY_URL, MET_NORWAY_URL, query).geturl()
    # East of Greenwich, today began before UTC's.
    return _open_meteo_url(settings, key, past_days=1, forecast_days=horizon_days + SPARE_DAYS).geturl()


def recent_url(settings: WeatherConfig, key: str | None, past_days: int) -> str:
    """For Open-Meteo's last few months, and today."""
    return _open_meteo_url(settings, key, past_days=past_days, forecast_days=2).geturl()


def archive_url(settings: WeatherConfig, key: str | None, first: date, last: date) -> str:
    """For Open-Meteo's past forecasts of these days in UTC. A server of the user's own is asked itself."""
    parts = _open_meteo_url(settings, key, start_date=first, end_date=last)
    return parts._replace(netloc=ARCHIVE_HOSTS.get(parts.netloc, parts.netloc)).geturl()


def _open_meteo_url(settings: WeatherConfig, key: str | None, **days: object) -> SplitResult:
    query = {
        "latitude": _degrees(settings.latitude),
        "longitude": _degrees(settings.longitude),
        "hourly": f"temperature_2m,shortwave_radiation,wind_speed_{WIND_HEIGHT_M}m",
        "timeformat": "unixtime",
        **days,
        **({"apikey": key} if key else {}),
    }
    usual = OPEN_METEO_CUSTOMER_URL if key else OPEN_METEO_URL
    return _with_query(settings.url or usual, usual, query)


def _degrees(angle: float) -> str:
    return f"{angle:z.4f}".rstrip("0").rstrip(".")  # MET Norway refuses more decimals


def _with_query(url: str, usual: str, query: Mapping[str, object]) -> SplitResult:
    """The config's `url` keeps its own query, and takes the provider's path if it has none."""
    parts = urlsplit(url)
    path = parts.path if parts.path.strip("/") else urlsplit(usual).path
    return parts._replace(path=path, query="&".join(filter(None, [parts.query, urlencode(query, safe=",")])))


def read_reply(settings: WeatherConfig, document: Any) -> dict[str, Series]:
    """By quantity. Raises `BadMessageError`."""
    if settings.provider == "met-norway":
        return _met_norway_series(document)
    return open_meteo_series(document)


def _at_wind_height(speeds_ms: Floats, height_m: int) -> Floats:
    """The seventh-root profile, v = v₀ (h / h₀)^(1/7) (AMS Glossary of Meteorology, "power-law profile").

    It is rough, but what a node has learned then still holds if its weather comes from another height.
    """
    return np.asarray(speeds_ms * (WIND_HEIGHT_M / height_m) ** WIND_SHEAR)


# Open-Meteo


class Variable(Struct):
    quantity: str
    lead_days: int  # how long before its time each value was forecast; 0 for the newest there is
    series: Series


class _OpenMeteoReply(Struct):
    utc_offset_seconds: int = 0
    hourly: dict[str, list[Any]] | None = None
    hourly_units: dict[str, str | None] = msgspec.field(default_factory=dict)
    minutely_15: dict[str, list[Any]] | None = None
    minutely_15_units: dict[str, str | None] = msgspec.field(default_factory=dict)


def open_meteo_series(document: Any) -> dict[str, Series]:
    """The newest forecast of each quantity."""
    return {each.quantity: each.series for each in open_meteo_variables(document) if not each.lead_days}


def open_meteo_variables(document: Any) -> list[Variable]:
    """The weather of one place. Raises `BadMessageError` if there is none.

    Temperature and wind are at an instant. `shortwave_radiation` is the mean *before* its stamp.
    """
    reply = _convert(document, _OpenMeteoReply)
    variables: list[Variable] = []
    for table, units, step_s in (
        (reply.hourly, reply.hourly_units, HOUR_S),
        (reply.minutely_15, reply.minutely_15_units, HOUR_S // 4),
    ):
        if table and (named := _weather_columns(table)):
            times_s = _open_meteo_times_s(table.get("time", ()), reply.utc_offset_seconds)
            given = {each.quantity for each in variables}
            found = (_variable(each, times_s, step_s, table[each[0]], units.get(each[0])) for each in named)
            variables += [each for each in found if each.quantity not in given]
    if not variables:
        raise BadMessageError("invalid", "it has no hourly temperature_2m, shortwave_radiation or wind_speed")
    return variables


def _weather_columns(table: dict[str, list[Any]]) -> list[re.Match[str]]:
    """Of the heights at which it has wind, only the nearest to ours."""
    columns = list(filter(None, map(VARIABLE.fullmatch, table)))
    winds = [each for each in columns if each["height"] and any(cell is not None for cell in table[each[0]])]
    nearest = min((each["height"] for each in winds), key=lambda m: abs(int(m) - WIND_HEIGHT_M), default=None)
    others = [each for each in columns if not each["height"]]
    return others + [each for each in winds if each["height"] == nearest]


def _variable(
    column: re.Match[str], times_s: Floats, step_s: int, cells: list[Any], unit: str | None
) -> Variable:
    values = np.array(_convert(cells, list[float | None], column[0]), dtype=float)
    if len(values) != len(times_s):
        raise BadMessageError("invalid", f"{column[0]}: {len(values)} values for {len(times_s)} times")
    lead_days = int(column["lead"] or 0)
    if column["name"] == "temperature_2m":
        values_c = (values - 32) / 1.8 if unit and unit.endswith("F") else values
        return Variable("temperature_c", lead_days, from_instants("temperature_c", times_s, values_c))
    if column["height"]:
        unit = unit or "km/h"  # Open-Meteo's default
        if unit not in _MS_PER_UNIT:
            raise BadMessageError("invalid", f"{column[0]}: its unit is not one of {', '.join(_MS_PER_UNIT)}")
        speeds_ms = _at_wind_height(values * _MS_PER_UNIT[unit], int(column["height"]))
        return Variable("wind_speed_ms", lead_days, from_instants("wind_speed_ms", times_s, speeds_ms))
    if column["name"].endswith("instant"):
        return Variable("irradiance_wm2", lead_days, from_instants("irradiance_wm2", times_s, values))
    steps_s = np.diff(np.unique(times_s))
    length_s = min(steps_s.min(), MAX_MEAN_S) if len(steps_s) else step_s
    return Variable("irradiance_wm2", lead_days, from_ends(times_s, values, length_s))


def _open_meteo_times_s(stamps: Iterable[Any], utc_offset_s: int) -> Floats:
    """Unix times are in UTC. ISO times keep one offset throughout, even across a change of the clocks."""
    times_s = []
    for stamp in stamps:
        time_s = to_time_s(stamp, "UTC", 0)
        if _is_local(stamp):
            time_s -= utc_offset_s
        times_s.append(require_set_clock(time_s, "time"))
    return np.array(times_s)


def _is_local(stamp: Any) -> bool:
    return isinstance(stamp, str) and ":" in stamp and datetime.fromisoformat(stamp).tzinfo is None


# MET Norway


class _Details(Struct):
    air_temperature: float | None = None  # at the instant, in °C
    wind_speed: float | None = None  # in m/s


class _Instant(Struct):
    details: _Details = msgspec.field(default_factory=_Details)


class _Data(Struct):
    instant: _Instant = msgspec.field(default_factory=_Instant)


class _Step(Struct):
    time: str
    data: _Data


class _Properties(Struct):
    timeseries: list[_Step]


class _MetNorwayReply(Struct):
    properties: _Properties


def _met_norway_series(document: Any) -> dict[str, Series]:
    """Its steps grow from one hour to six. It has no irradiance."""
    steps = _convert(document, _MetNorwayReply).properties.timeseries
    times_s = [require_set_clock(to_time_s(step.time, "UTC", 0), "time") for step in steps]
    details = [step.data.instant.details for step in steps]
    low_speeds_ms = np.array([each.wind_speed for each in details], dtype=float)
    columns = {
        "temperature_c": np.array([each.air_temperature for each in details], dtype=float),
        "wind_speed_ms": _at_wind_height(low_speeds_ms, MET_NORWAY_WIND_HEIGHT_M),
    }
    return {name: from_instants(name, times_s, values) for name, values in columns.items()}


def _convert(found: Any, kind: type[T], name: str = "") -> T:
    try:
        return msgspec.convert(found, kind)
    except msgspec.ValidationError as error:
        raise BadMessageError("invalid", name + explain(error)) from None
