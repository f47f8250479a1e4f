"""Payloads on `out/…`."""

import hashlib
from typing import Any, NamedTuple

import msgspec
import numpy as np

from feedercast.conditions import Condition, Hold
from feedercast.config.battery import LONE_ID
from feedercast.errors import BadMessageError
from feedercast.messages.times import parse_time
from feedercast.outputs import (
    LEVELS,
    Alarm,
    Cap,
    Command,
    DayAhead,
    Flexibility,
    HeatOutlook,
    Intraday,
    Margin,
    OrderReply,
    PeakUpdate,
    Plan,
    Publication,
    Status,
    WeatherStatus,
)
from feedercast.slots import STEP_S, Floats, iso_slot, iso_time, slot_at
from feedercast.snapshot import plain_number

SCHEMA = 1
LEVEL_KEYS = [f"{level:.2f}" for level in LEVELS]
_KW_DIGITS, _FRACTION_DIGITS, _PROBABILITY_DIGITS = 4, 5, 8
_CELSIUS_DIGITS = 2
_ENCODER = msgspec.json.Encoder(enc_hook=plain_number)


class Message(NamedTuple):
    topic: str
    payload: bytes
    id: str
    retained: bool
    expires_s: int | None = None


def render(site_id: str, output: Publication, issued_s: float | None = None) -> Message:
    """`issued_s` dates it to the second, where the output itself knows only its half-hour."""
    topic, body = _topic_and_body(output)
    own_s = output.issued_s if isinstance(output, Command | Cap) else output.issued * STEP_S
    issued = iso_time(issued_s or own_s)
    # Forecasts and the status can be revised within a half-hour, so the time alone would not tell them apart.
    digest = hashlib.blake2s(encoded := _ENCODER.encode(body), digest_size=6).hexdigest()
    message_id = f"{site_id}/{topic}/{issued}/{digest}"
    head = msgspec.json.encode({"schema": SCHEMA, "id": message_id, "issued": issued})
    return Message(
        topic,
        head[:-1] + b"," + encoded[1:],  # to encode a forecast's thousands of numbers once
        message_id,
        retained=isinstance(output, DayAhead | Intraday | Status | Flexibility),
        expires_s=output.expires_s if isinstance(output, Command | Cap) else None,
    )


def of_asset(topic: str, asset: str) -> str:
    return topic if asset == LONE_ID else f"{topic}/{asset}"


def supersedes(new: Message, old: Message) -> bool:
    """Whether an unsent message is of no more use. The gate may send one stop under several numbers."""
    if new.topic != old.topic or not (new.retained or new.expires_s):
        return False
    return new.retained or new.expires_s != old.expires_s or _unnumbered(new) != _unnumbered(old)


def _unnumbered(command: Message) -> dict[str, Any]:
    body: dict[str, Any] = msgspec.json.decode(command.payload)
    return body | dict.fromkeys(("id", "issued", "time"))


def parse_command(payload: bytes) -> Command | Cap:
    """Read a dispatch message or a cap, as its asset would."""
    try:
        body = msgspec.json.decode(payload)
        slot = slot_at(parse_time(body["time"]))
        times = {
            "expires_s": parse_time(body["expires"]),
            "delay_s": parse_time(body["issued"]) - slot * STEP_S,
        }
        fields = {**body, **times, "issued": slot}
        return msgspec.convert(fields, Cap) if "cap_kw" in body else msgspec.convert(fields, Command)
    except (msgspec.DecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
        raise BadMessageError("malformed", f"not a dispatch message: {error}") from None


def _topic_and_body(output: Publication) -> tuple[str, dict[str, Any]]:
    match output:
        case DayAhead():
            return f"day_ahead/{output.node}", _quantile_forecast(output) | _peak(output)
        case Intraday():
            return f"intraday/{output.node}", _quantile_forecast(output) | _peak(output.peak)
        case Command():
            topic = "shadow_dispatch" if output.shadow else "dispatch"
            return of_asset(topic, output.asset), _command(output)
        case Cap():
            return f"{'shadow_cap' if output.shadow else 'cap'}/{output.asset}", _cap(output)
        case Status(_, mode, reason, conditions):
            body = {
                "online": True,
                "mode": mode,
                "reason": reason,
                "conditions": list(map(_condition, conditions)),
            }
            if output.version:
                body |= {"version": output.version, "config_hash": output.config_hash}
            return "status", body | {"holds": list(map(_hold, output.holds))} | _weather(output.weather)
        case Alarm(_, condition, raised):
            return "alarm", {"state": "raised" if raised else "cleared", **_condition(condition)}
        case OrderReply():
            return "limit", _order_reply(output)
        case Flexibility(issued, less_import, less_export, p_met, is_load_alone):
            orders = [
                {"order": name, "p_met": chance, "load_alone": is_load_alone}
                for name, chance in p_met.items()
            ]
            margins = {"import": _margin(less_import), "export": _margin(less_export)}
            return "flexibility", {"time": iso_slot(issued), **margins, "orders": orders}


def _hold(hold: Hold) -> dict[str, Any]:
    return {
        "id": hold.id,
        "kind": hold.kind,
        "reason": hold.reason,
        "since": iso_time(hold.since_s),
        "awaits_resume": hold.awaits_resume,
    } | ({"asset": hold.asset} if hold.asset else {})


def _condition(found: Condition) -> dict[str, Any]:
    body = {"name": found.name, "reason": found.reason, "node": found.node}
    return body | ({"asset": found.asset} if found.asset else {})


def _weather(weather: WeatherStatus | None) -> dict[str, Any]:
    if weather is None:
        return {}
    received = weather.received_s and iso_time(weather.received_s)
    return {"weather": {"received": received, "until": iso_slot(weather.until), "in_use": weather.in_use}}


def _order_reply(reply: OrderReply) -> dict[str, Any]:
    order = reply.order
    body: dict[str, Any] = {"order": order.id, "state": reply.state}
    if reply.state == "cancelled":
        return body
    if reply.state == "rejected":
        return body | {"reason": reply.reason}
    body |= {"node": order.node, "from": iso_time(order.start_s), "to": iso_time(order.end_s)}
    body |= {"import_kw": order.import_kw, "export_kw": order.export_kw}
    if reply.excess_kw is None or reply.excess_kwh is None:
        return body | {"p_met": reply.p_met, "load_alone": reply.is_load_alone}
    excess_kw, excess_kwh = round(reply.excess_kw, _KW_DIGITS), round(reply.excess_kwh, _KW_DIGITS)
    return body | {"excess_kw": excess_kw, "excess_kwh": excess_kwh, "unmeasured": reply.unmeasured}


def _margin(margin: Margin) -> dict[str, float]:
    return {"free_kw": round(margin.power_kw, _KW_DIGITS), "free_kwh": round(margin.energy_kwh, _KW_DIGITS)}


def _quantile_forecast(forecast: DayAhead | Intraday) -> dict[str, Any]:
    times = _times(forecast.issued, len(forecast.quantiles_kw))
    body: dict[str, Any] = {"times": times, "quantiles": _by_level(forecast.quantiles_kw.T)}
    if overload := forecast.overload:
        body["p_overload"] = _rounded(overload.p_each, _FRACTION_DIGITS)
        body["p_overload_today"] = round(overload.p_today, _FRACTION_DIGITS)
    if forecast.heat:
        body["transformer"] = _heat(forecast.heat)
    return body


def _heat(heat: HeatOutlook) -> dict[str, Any]:
    return {
        "hot_spot_c": _by_level(heat.hot_spot_c.T, _CELSIUS_DIGITS),
        "hot_spot_today_c": _by_level(heat.highest_c, _CELSIUS_DIGITS),
        "spare_import_kw": _rounded(heat.spare_import_kw, _KW_DIGITS),
        "spare_export_kw": _rounded(heat.spare_export_kw, _KW_DIGITS),
        "ambient_c": _rounded(heat.outside_c, _CELSIUS_DIGITS),
        "ambient_assumed": heat.assumed_steps > 0,
        "hot_spot_now_c": _degrees(heat.hot_spot_now_c),
        "top_oil_now_c": _degrees(heat.top_oil_now_c),
        "top_oil_sensor_c": _degrees(heat.sensor_c),
        "top_oil_correction_k": _degrees(heat.correction_k),
    }


def _degrees(value: float | None) -> float | None:
    return None if value is None else round(value, _CELSIUS_DIGITS)


def _peak(peak: DayAhead | PeakUpdate | None) -> dict[str, Any]:
    if peak is None:
        return {}
    return {"p_peak": _rounded(peak.p_peak, _PROBABILITY_DIGITS), "peak_kw": _by_level(peak.peak_kw)}


def _command(command: Command) -> dict[str, Any]:
    return {
        "time": iso_slot(command.issued),
        "expires": iso_time(command.expires_s),
        "battery_kw": command.battery_kw,
        "grid_limit_kw": command.grid_limit_kw,
        "grid_floor_kw": command.grid_floor_kw,
        "mode": command.mode,
        "reason": command.reason,
        "plan": _plan(command.issued, command.plan),
        **({} if command.asset == LONE_ID else {"asset": command.asset}),
        **({"bounds": command.bounds} if command.bounds else {}),
    }


def _cap(cap: Cap) -> dict[str, Any]:
    envelope_kw = [None if kw is None else round(kw, _KW_DIGITS) for kw in cap.envelope_kw]
    return {
        "time": iso_slot(cap.issued),
        "expires": iso_time(cap.expires_s),
        "asset": cap.asset,
        "cap_kw": cap.cap_kw,
        "safe_kw": cap.safe_kw,
        "bounds": cap.bounds,
        "mode": cap.mode,
        "reason": cap.reason,
        "envelope": {"times": _times(cap.issued, len(envelope_kw)), "cap_kw": envelope_kw},
    }


def _plan(first: int, plan: Plan) -> dict[str, Any]:
    return {
        "times": _times(first, len(plan.battery_kw)),
        "battery_kw": _rounded(np.array(plan.battery_kw), _KW_DIGITS),
        "soc": _rounded(np.array(plan.soc), _FRACTION_DIGITS),
    }


def _times(first: int, count: int) -> list[str]:
    return [iso_slot(slot) for slot in range(first, first + count)]


def _by_level(values: Floats, digits: int = _KW_DIGITS) -> dict[str, Any]:
    return dict(zip(LEVEL_KEYS, _rounded(values, digits), strict=True))


def _rounded(values: Floats, digits: int) -> Any:
    return values.round(digits).tolist()
