"""A site with two batteries and curtailable generation, through its view, its records and its page."""

import json
import re

import pytest
from msgspec.structs import replace

from feedercast.events import BatteryReport, Pause, Reading, Tick
from feedercast.gateway.page import routes
from feedercast.gateway.storage.store import Store
from feedercast.iec104 import values
from feedercast.monitoring.gauges import SiteSeries
from feedercast.monitoring.metrics import Metrics
from feedercast.monitoring.telemetry import telemetry
from feedercast.outputs import Bound, HalfHour
from feedercast.slots import DAY_STEPS, STEP_S
from tests.gateway.rig import START, Rig, load_kw
from tests.runtime.support import Runner
from tests.runtime.test_records import exported, numbers

NOON = START + 3 * DAY_STEPS + 24
T0 = NOON * STEP_S
TABLES = """[[nodes]]
id = "tx"
sum_of = ["a", "solar"]
rating_kw = 250
[[battery]]
id = "north"
follows_bounds = true
node = "a"
capacity_kwh = 100
power_kw = 40
metered = true
[[battery]]
id = "south"
follows_bounds = true
node = "tx"
capacity_kwh = 60
power_kw = 30
metered = false
[[curtailable]]
id = "panels"
node = "solar"
direction = "export"
"""


def solar_kw(slot):
    return -max(0, 500 - 7 * (slot % DAY_STEPS - 24) ** 2) * load_kw(slot, "solar") / 130


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A half-hour has been measured, with `south` paused for the last third of it."""
    rig = Rig(tmp_path, clock="wall", nodes=("a", "solar"), tables=TABLES)
    rig.path.write_text(rig.path.read_text().replace('"solar"\nrating_kw = 300', '"solar"'))
    with Store(rig.config) as store:
        loads = {"a": load_kw, "solar": solar_kw}
        store.add_history(
            HalfHour(name, slot, loads[name](slot)) for slot in range(START, NOON) for name in loads
        )
        site = Runner(rig.config, store, T0, metrics=Metrics(series_per_site=True))
        monkeypatch.setattr("time.time", lambda: site.now_s)
        site.runner.learn_import(loads, NOON)
        site.relearn()
        site.send(*(BatteryReport(T0, 0.5, 0, asset=name) for name in ("north", "south")), Tick(T0 + 1))
        site.send(Tick(T0 + 1200), Pause(True, "works", asset="south"), Tick(end_s := T0 + STEP_S))
        site.send(
            BatteryReport(end_s, 0.69, 40, asset="north"), BatteryReport(end_s, 0.66, 20, asset="south")
        )
        site.send(Reading("a", T0, 160), Reading("solar", T0, -420), Tick(end_s + 5))
        site.latest, site.path = site.metrics.sites["elm"], rig.path
        yield site


def test_each_asset_has_its_own_values_and_availability(site):
    view = site.latest.view()
    assert {name: (view.fresh(each.power_kw), each.unavailable) for name, each in view.assets.items()} == {
        "north": (40, None),
        "south": (20, "paused"),
        "panels": (-420, None),
    }
    tx = view.nodes["tx"]
    assert (view.fresh(tx.flow_kw), view.fresh(tx.load_kw)) == (-240, -300)
    families = {each.name: each.samples for each in SiteSeries(lambda: [site.latest]).collect()}
    available = {each.labels["asset"]: each.value for each in families["feedercast_asset_available"]}
    assert available == {"north": 1, "south": 0, "panels": 1}


def test_a_pause_of_one_asset_is_no_pause_of_the_site(site):
    assert json.loads(telemetry(site.latest.view()).payload)["paused"] is False
    site.send(Pause(True, "storm"))
    assert json.loads(telemetry(site.latest.view()).payload)["paused"] is True


def test_a_sum_of_a_stuck_meter_is_rejected_with_it(site):
    for step in range(1, 15):
        start_s, end_s = T0 + step * STEP_S, T0 + (step + 1) * STEP_S
        site.send(
            Tick(end_s),
            *(BatteryReport(end_s, 0.5, 0, asset=name) for name in ("north", "south")),
            Reading("a", start_s, 100),
            Reading("solar", start_s, -step),
            Tick(end_s + 5),
        )
    view = site.latest.view()
    assert {name for name, node in view.nodes.items() if node.is_rejected} == {"a", "tx"}
    assert (values.flow("tx", view).quality, values.overload("tx", view).quality) == ("invalid", "invalid")
    families = {each.name: each.samples for each in SiteSeries(lambda: [site.latest]).collect()}
    assert [each.labels["node"] for each in families["feedercast_flow_watts"]] == ["solar"]


def test_each_asset_has_its_own_record(site, tmp_path):
    rows = {row["asset"]: row for row in exported(site, tmp_path, "delivery.csv")}
    assert {
        name: numbers(row, "energy_in_kwh", "energy_out_kwh", "paused_s") for name, row in rows.items()
    } == {
        "north": [20, 0, 0],
        "south": [10, 0, 600],
        "panels": [0, 210, 0],
    }
    flows = {row["node"]: numbers(row, "flow_kw", "load_kw") for row in exported(site, tmp_path, "flows.csv")}
    assert flows == {"a": [160, 120], "tx": [-240, -300], "solar": [-420, -420]}
    assert [row["asset"] for row in exported(site, tmp_path, "battery.csv")] == ["north", "south"] * 2
    assert {row["asset"] for row in exported(site, tmp_path, "caps.csv")} == {"panels"}


def test_one_of_several_batteries_shows_the_level_that_they_hold_together(site):
    command = site.latest.view().assets["north"].command
    bounds = Bound("a", "objective", 136, discharge_share=0.5), Bound("a", "rating", 99, None, 0, 0)
    site.latest.produced(replace(command, grid_limit_kw=-48.0, bounds=bounds))
    text = routes(site.latest, site.path)["/status.txt"]({}).body.decode()
    assert re.findall(r"Grid (\w+) +(\S+) kW", text) == [("limit", "136")]


def test_each_asset_has_its_own_card(site):
    pages = routes(site.latest, site.path)
    now, day = (
        re.sub(" +", " ", pages["/status.txt"](query).body.decode()) for query in ({}, {"day": "2024-01-04"})
    )
    assert "south (30 kW, 60 kWh, on tx)\n Available No paused" in now
    assert re.search(
        r"panels \(curtailable generation, on solar\)\n Available Yes\n Cap .*\n Power -420 kW", now
    )
    assert "Generated 210 kWh" in day
    assert "12:20:00 paused (south) works. From test." in day
    assert re.search(r"Load \S+ kW 12:00-12:30 \(with an estimate of what was curtailed\)", now)
    html = b"".join(pages["/"]({}).body).decode()
    assert re.search(r"12:00–12:30: measured −420\skW", html)
