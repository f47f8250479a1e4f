"""Write the JSON Schema of every message: `python docs/schemas/generate.py`.

Inputs are described by the very classes that check them. Outputs are described here, and the tests hold
real messages to that.
"""

import json
from pathlib import Path
from typing import get_args

import msgspec

from feedercast.conditions import MODES
from feedercast.messages.inbound import PAYLOADS
from feedercast.messages.outbound import SCHEMA
from feedercast.monitoring.view import Unavailable
from feedercast.outputs import LEVELS, Rank

NUMBER, TEXT = {"type": "number"}, {"type": "string"}
TIME = {"type": "string", "format": "date-time"}
FRACTION = {"type": "number", "minimum": 0, "maximum": 1}
BOUND = {"type": ["number", "null"]}
MODE = {"enum": list(MODES)}


def note(schema, description):
    return {"description": description, **schema}


def array(item):
    return {"type": "array", "items": item}


def table(required, optional=None):
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def by_level(value):
    levels = [f"{level:.2f}" for level in LEVELS]
    return {"type": "object", "patternProperties": {r"^0\.\d\d$": value}, "required": levels}


HEAD = {"schema": {"const": SCHEMA}, "id": note(TEXT, "The same when a message is sent again.")}
ISSUED = HEAD | {"issued": note(TIME, "It uses only readings that ended by then.")}
QUANTILE_FORECAST = ISSUED | {
    "times": note(array(TIME), "The start of each half-hour."),
    "quantiles": note(by_level(array(NUMBER)), "Load without the battery in kW, by level, for each time."),
}
TRANSFORMER = table(
    {
        "hot_spot_c": note(by_level(array(NUMBER)), "Under the load alone, at the end of each half-hour."),
        "hot_spot_today_c": note(by_level(NUMBER), "The highest in the rest of today."),
        "spare_import_kw": note(array(NUMBER), "What could be added in each half-hour, in all at once."),
        "spare_export_kw": note(array(NUMBER), "The same for export."),
        "ambient_c": note(array(NUMBER), "The temperature outside that was used."),
        "ambient_assumed": note({"type": "boolean"}, "Some of that is the config's, for lack of weather."),
        "hot_spot_now_c": note(BOUND, "Estimated from what it has carried. Null with no recent reading."),
        "top_oil_now_c": note(BOUND, "The same for the top oil."),
        "top_oil_sensor_c": note(BOUND, "What its sensor last read, sound or not. Null if stale or absent."),
        "top_oil_correction_k": note(NUMBER, "What that sensor adds to the two estimates."),
    }
)
OVERLOAD = {
    "p_overload": note(
        array(FRACTION), "For each time, the chance of passing the rating, or a transformer's limits."
    ),
    "p_overload_today": note(FRACTION, "The chance of passing it at least once in the rest of today."),
    "transformer": note(TRANSFORMER, "If the node is one."),
}
PEAK_KW = note(by_level(NUMBER), "The size of today's peak, by level.")
HOLD = table(
    {
        "id": note(TEXT, "A resume may name it, to end this hold alone."),
        "kind": note(TEXT, "The name of its condition."),
        "reason": TEXT,
        "since": TIME,
        "awaits_resume": note({"type": "boolean"}, "Otherwise it ends with its cause."),
    }
)
ASSET = {"asset": note(TEXT, "The one asset that it concerns, at a site that has several.")}
HOLD["properties"] |= ASSET
LOOP_BOUNDS = note(
    array(
        table(
            {
                "node": TEXT,
                "rank": note({"enum": list(get_args(Rank))}, "Each overrides those before it."),
                "limit_kw": BOUND,
                "floor_kw": BOUND,
                "charge_share": note(NUMBER, "The asset's kW for each kW by which the flow may rise."),
                "discharge_share": note(NUMBER, "The same where the flow must fall."),
                "power_factor": note(NUMBER, "Of the load. Under 1, the figures stand for kVA or amps."),
            }
        )
    ),
    "Ranges of flow for a local loop to hold, in place of the figures for the asset's own node.",
)
CONDITION = {
    "name": note(TEXT, "Later releases may add names."),
    "reason": TEXT,
    "node": {"type": ["string", "null"]},
}
WEATHER = table(
    {
        "received": note(TIME | {"type": ["string", "null"]}, "When weather last came."),
        "until": note(TIME, "The end of the weather that has come."),
        "in_use": note({"type": "boolean"}, "The present forecast of at least one node rests on it."),
    }
)
COMMAND = ISSUED | {
    "time": note(TIME, "The start of the half-hour that is commanded."),
    "expires": note(TIME, "The battery idles from then on."),
    "battery_kw": note(NUMBER, "Positive to charge."),
    "grid_limit_kw": BOUND,
    "grid_floor_kw": BOUND,
    "mode": MODE,
    "reason": TEXT,
    "plan": table(
        {
            "times": array(TIME),
            "battery_kw": array(NUMBER),
            "soc": note(array(FRACTION), "At the end of each half-hour."),
        }
    ),
}
COMMANDED = table(COMMAND, ASSET | {"bounds": LOOP_BOUNDS})
CAP = table(
    ISSUED
    | {
        "time": COMMAND["time"],
        "expires": note(TIME, "The cap is safe_kw from then on."),
        "asset": TEXT,
        "cap_kw": note(BOUND, "The most that it may generate or draw. Null is no cap."),
        "safe_kw": NUMBER,
        "bounds": LOOP_BOUNDS,
        "mode": MODE,
        "reason": TEXT,
        "envelope": note(table({"times": array(TIME), "cap_kw": array(BOUND)}), "The caps to be expected."),
    }
)
ORDER = {"order": note(TEXT, "The order's id.")}
P_MET = {"p_met": note(FRACTION | {"type": ["number", "null"]}, "Null until the forecast reaches its end.")}
P_MET["load_alone"] = note(
    {"type": "boolean"}, "The chance counts on no asset, as in shadow mode or a pause."
)
MARGIN = table({"free_kw": NUMBER, "free_kwh": NUMBER})
AGES = note({"type": "object", "patternProperties": {".": NUMBER}}, "Of each value that has ever come.")
LIVE_NODE = table(
    {
        "flow_kw": note(BOUND, "What it carries, with its assets. Positive on import."),
        "load_kw": note(BOUND, "The same without them."),
        "age_s": AGES,
        "rejected": note({"type": "boolean"}, "Its meter is at fault, or reads too much to believe."),
    },
    {"hot_spot_c": note(BOUND, "A transformer's, estimated at the last half-hour's end.")},
)
LIVE_ASSET = table(
    {
        "setpoint_kw": note(
            BOUND, "What it is asked for now, or its cap. Null in shadow mode, or with no cap."
        ),
        "power_kw": note(BOUND, "As measured. Positive when charging."),
        "soc": BOUND,
        "age_s": AGES,
        "available": note({"type": "boolean"}, "It has a working command, and is not known to ignore it."),
        "unavailable": note({"enum": [*get_args(Unavailable), None]}, "Why not."),
    }
)
OUTPUTS = {
    "day_ahead": note(
        table(
            QUANTILE_FORECAST
            | {
                "p_peak": note(array(FRACTION), "For each time, the chance of holding its local day's peak."),
                "peak_kw": PEAK_KW,
            },
            OVERLOAD,
        ),
        "Midnight's forecast, for today and at least tomorrow.",
    ),
    "intraday": note(
        table(
            QUANTILE_FORECAST,
            OVERLOAD
            | {
                "p_peak": note(array(FRACTION), "For the rest of today; what is short of 1 has been."),
                "peak_kw": PEAK_KW,
            },
        ),
        "The rest of the horizon, corrected by the load so far.",
    ),
    "dispatch": note(
        COMMANDED,
        "Run at min(max(battery_kw, grid_floor_kw - load), grid_limit_kw - load). A null bound is absent. "
        "With several assets, follow `bounds` instead.",
    ),
    "shadow_dispatch": note(COMMANDED, "The command that would have been sent. Nothing must obey it."),
    "cap": note(CAP, "The cap of a curtailable asset, and its operating envelope for 24 hours."),
    "shadow_cap": note(CAP, "The cap that would have been sent. Nothing must obey it."),
    "status": note(
        table(
            HEAD | {"online": {"type": "boolean"}, "mode": MODE, "reason": TEXT},
            {
                "issued": TIME,
                "conditions": array(table(CONDITION, ASSET)),
                "holds": array(HOLD),
                "weather": WEATHER,
                "version": note(TEXT, "The release that the site runs."),
                "config_hash": note(TEXT, "Of the config in force. `feedercast check` prints a file's."),
            },
        )
        | {"if": {"properties": {"online": {"const": True}}}, "then": {"required": ["issued", "conditions"]}},
        "The site's mode, and all that is wrong. The broker sends the offline form as the last will.",
    ),
    "telemetry": note(
        table(
            HEAD
            | {
                "time": TIME,
                "mode": note({"enum": [*MODES, None]}, "Null while the agent starts."),
                "paused": {"type": "boolean"},
                "nodes": note({"type": "object", "patternProperties": {".": LIVE_NODE}}, "By id."),
                "assets": note({"type": "object", "patternProperties": {".": LIVE_ASSET}}, "By id."),
            }
        ),
        "Live values, at QoS 0, about every 5 s while any device is mapped. A stale one is null.",
    ),
    "alarm": note(
        table(ISSUED | {"state": {"enum": ["raised", "cleared"]}} | CONDITION, ASSET),
        "A condition began or ended.",
    ),
    "limit": note(
        table(
            ISSUED
            | ORDER
            | {"state": {"enum": ["accepted", "rejected", "cancelled", "met", "missed", "unknown"]}},
            {"node": TEXT, "from": TIME, "to": TIME, "import_kw": BOUND, "export_kw": BOUND}
            | P_MET
            | {
                "reason": note(TEXT, "Why it was rejected. Any earlier order with its id still stands."),
                "excess_kw": note(NUMBER, "How far the worst half-hour passed the limit."),
                "excess_kwh": NUMBER,
                "unmeasured": note({"type": "integer"}, "Half-hours with no reading or no battery report."),
            },
        ),
        "The answer to an order on in/limit: when it comes, and again when it is over.",
    ),
    "flexibility": note(
        table(
            ISSUED
            | {
                "time": note(TIME, "The start of the half-hour in which this much is free."),
                "import": note(MARGIN, "Discharge, for an order that lowers import."),
                "export": note(MARGIN, "Charging, for an order that lowers export."),
                "orders": array(table(ORDER | P_MET)),
            }
        ),
        "What the batteries have beyond the needs of the limits, the standing orders and their reserves.",
    ),
}

# The reference shows these. A topic is named after its schema, unless it is listed here.
TOPICS = {"day_ahead": "out/day_ahead/<node>", "intraday": "out/intraday/<node>"}
TOPICS |= {name: f"out/{name}/<id>" for name in ("cap", "shadow_cap")}
RETAINED = {"day_ahead", "intraday", "status", "flexibility"}


def schemas():
    """By file name."""
    bodies = {}
    for name, body in OUTPUTS.items():
        delivery = {"x-topic": TOPICS.get(name, f"out/{name}"), "x-retained": name in RETAINED}
        bodies[f"out/{name}"] = body | delivery
    for topic, payload in PAYLOADS.items():
        _, definitions = msgspec.json.schema_components([payload])
        body = definitions[payload.__name__] | {"x-topic": f"in/{topic}"}
        bodies.setdefault(f"in/{topic.partition('/')[0]}", body)
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {f"{name}.json": dialect | body | {"title": name} for name, body in bodies.items()}


if __name__ == "__main__":
    for name, schema in schemas().items():
        path = Path(__file__).parent / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(schema, indent=2) + "\n")
