"""Names that are stored or published, spelled out so that no rename in the code can change one."""

import json
import zlib
from base64 import b64decode
from pathlib import Path

import msgspec
import pytest

from feedercast import events
from feedercast.devices.mapping import MappedInputs
from feedercast.dispatch.request import Schedule, Solved, SolveFailed
from feedercast.gateway.storage.requests import Imported, Request
from feedercast.monitoring.metrics import Metrics
from feedercast.site import Event
from feedercast.verdict import Verdict
from tests.devices.support import T0, config_of, feed, raw
from tests.fleet.cases import inputs
from tests.fleet.desk import Desk
from tests.gateway.rig import BATTERY, START, Rig, reading
from tests.gateway.test_store import play
from tests.site.support import config

JOURNAL = {
    '{"type":"Reading","node":"a","start_s":1,"load_kw":2.0,"duration_s":3}': events.Reading("a", 1, 2.0, 3),
    '{"type":"TopOil","node":"a","time_s":1,"top_oil_c":2.0}': events.TopOil("a", 1, 2.0),
    '{"type":"Gap","node":"a","slot":1}': events.Gap("a", 1),
    '{"type":"BatteryReport","time_s":1,"soc":0.5,"battery_kw":2.0,"max_charge_kw":3.0,'
    '"max_discharge_kw":4.0}': events.BatteryReport(1, 0.5, 2.0, 3.0, 4.0),
    '{"type":"Prices","slots":[1],"import_per_kwh":[2.0],"export_per_kwh":[3.0]}': events.Prices(
        (1,), (2.0,), (3.0,)
    ),
    '{"type":"Weather","slots":[1],"temperature_c":[2.0],"irradiance_wm2":[3.0]}': events.Weather(
        (1,), (2.0,), (3.0,)
    ),
    '{"type":"PointForecast","node":"a","slots":[1],"load_kw":[2.0]}': events.PointForecast(
        "a", (1,), (2.0,)
    ),
    '{"type":"PointForecast","node":"a","slots":[1],"quantiles_kw":{"q10_kw":[2.0]}}': events.PointForecast(
        "a", (1,), quantiles_kw={"q10_kw": (2.0,)}
    ),
    '{"type":"LimitOrder","id":"x","node":"a","start_s":1,"end_s":2,"import_kw":3.0,"export_kw":4.0}': (
        events.LimitOrder("x", "a", 1, 2, 3.0, 4.0)
    ),
    '{"type":"DriverFaults","verdicts":[{"finding":"meter_sees_battery","figure":"","charge_kw":1000000000.0,'
    '"discharge_kw":1000000000.0,"must_stop":false,"asset":"battery"}]}': events.DriverFaults(
        verdicts=(Verdict("meter_sees_battery"),)
    ),
    '{"type":"Tick","time_s":1.5}': events.Tick(1.5),
    '{"type":"Solved","slot":1,"schedules":[{"battery_kw":[2.0],"shadow_price_per_kwh":3.0}]}': Solved(
        1, (Schedule((2.0,), 3.0),)
    ),
    '{"type":"SolveFailed","slot":1,"reason":"late"}': SolveFailed(1, "late"),
}

# As the first release stored them for `MAPPED`: a command, a register's count and a half-hour's power.
FACTS = json.loads(Path(__file__).with_name("format_1_facts.json").read_text())
SLOW = {"interval_seconds": 1800, "time": "t", "value": "v"}
MAPPED = config_of(
    SLOW | {"unit": "kWh", "cumulative": True},
    battery={"node": "a", "capacity_kwh": 100, "power_kw": 40, "control": "setpoint"},
    inverter={
        "soc": SLOW | {"topic": "soc", "unit": "%"},
        "power": SLOW | {"topic": "kw", "unit": "kW", "stamp": "end"},
        "setpoint": {"topic": "set", "unit": "W", "sign": 1},
    },
)


def first_release(name):
    return b64decode(FACTS[name])


@pytest.mark.parametrize(("text", "event"), JOURNAL.items(), ids=lambda each: type(each).__name__)
def test_journalled_events(text, event):
    assert msgspec.json.encode(event).decode() == text
    assert msgspec.json.decode(text, type=Event) == event


def test_store_requests():
    assert msgspec.json.decode('{"type":"Imported","until":7}', type=Request) == Imported(7)
    assert msgspec.json.decode('{"type":"Pause","paused":false}', type=Request) == events.Pause(False)


def test_the_gateways_facts_and_covariates(tmp_path):
    rig, ahead = Rig(tmp_path, tables=BATTERY), (START + 60,)
    forecasts = [events.Weather(ahead, (5.0,), (0.0,), (3.0,)), events.PointForecast("a", ahead, (9.0,))]
    order = events.LimitOrder("x", "a", (START + 9) * 1800, (START + 10) * 1800, 3.0)
    play(rig, [reading(START), events.Pause(True), order, *forecasts])
    facts = dict(rig.query("SELECT name, value FROM facts"))
    assert set(facts) == {
        "holds",
        "accepted_orders",
        "command",
        "clock",
        "status",
        "slot",
        "snapshot_seq",
        "metering",
        "arrivals",
    }
    holds, orders = (
        msgspec.msgpack.decode(zlib.decompress(facts[name])) for name in ("holds", "accepted_orders")
    )
    assert list(holds) == ["standing", "count", "refusal"]
    assert list(holds["standing"][0]) == ["hold", "time_s", "stream", "sent_s", "is_repeated", "redated_s"]
    assert list(holds["standing"][0]["hold"]) == ["id", "kind", "reason", "since_s", "asset"]
    assert orders == {
        "x": {"order": msgspec.to_builtins(order), "is_judged": False, "since_s": order.start_s}
    }
    names = [("", "irradiance_wm2"), ("", "temperature_c"), ("", "wind_speed_ms"), ("a", "load_kw")]
    assert rig.query("SELECT node, name FROM signals ORDER BY 1, 2") == names


def test_a_meter_and_an_inverter_carry_on_from_the_first_releases_facts():
    mapped = MappedInputs(MAPPED)
    mapped.restore(first_release)
    messages = [raw({"t": T0 + 1800, "v": 1050}), raw({"t": T0 + 1800, "v": 64}, topic="soc")]
    assert [event for message in messages for event in feed(mapped, message)] == [
        events.Reading("a", T0, 100),
        events.BatteryReport(T0 + 1800, 0.64, -30),
    ]
    assert set(mapped.unsaved()) == {"meter/a", "inverter"}


def test_the_fleets_keys_and_fields():
    site = config()
    desk = Desk(site)
    desk.send(inputs(site, range(START + 46, START + 49)))
    fields = {
        key.decode(): msgspec.msgpack.decode(zlib.decompress(value[2:]))
        for key, value in desk.table.items()
        if value
    }
    assert {key.rstrip("0123456789") for key in fields} == {
        "elm/head",
        "elm/snapshot/parts",
        "elm/snapshot/carried",
        "elm/commit/",
        "elm/history/",
        "elm/setups",
    }
    head = fields["elm/head"]
    assert list(head) == ["format", "generation", "folded", "facts", "days", "record_days"]
    assert list(fields[f"elm/history/{START // 48}"]) == ["load_kw", "flags", "signals", "imported"]
    generation, journal, facts, rows, covariates, records = fields["elm/commit/1"]
    assert (generation, journal[0][0], covariates, records) == (head["generation"], START + 48, [], [])
    assert set(facts) == {"slot", "status", "clock", "taken", "arrivals"}
    assert rows == [["a", START + 48, json.loads(desk.log[-1].value)["kw"], "ok"]]


def test_the_kind_label_of_the_metrics():
    kinds = {
        family.name: {sample.labels.get("kind") for sample in family.samples}
        for family in Metrics().registry.collect()
    }
    taken = {"Reading", "Gap", "BatteryReport", "Prices", "Weather", "PointForecast", "Pause", "LimitOrder"}
    assert kinds["feedercast_inputs"] == taken | {"TopOil"}
    made = {"DayAhead", "Intraday", "Command", "Status", "Alarm", "HalfHour", "OrderReply", "Flexibility"}
    assert kinds["feedercast_outputs"] == made | {"Cap"}
