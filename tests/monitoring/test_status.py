"""What the page says in each situation, as `feedercast status` prints it, and the forecasts over HTTP."""

import csv
import io
import json
import re
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from msgspec.structs import replace

from feedercast import cli
from feedercast.conditions import EFFECTS, Condition
from feedercast.credentials import load_credentials
from feedercast.events import BatteryReport, LimitOrder, Reading, TopOil, Weather
from feedercast.gateway import health
from feedercast.gateway.agent import Agent
from feedercast.gateway.page import routes
from feedercast.gateway.session import agent_session
from feedercast.gateway.storage.database import StoreError
from feedercast.gateway.storage.store import Store
from feedercast.monitoring.http import serving
from feedercast.monitoring.latest import Latest
from feedercast.outputs import HalfHour, Lingering, Status
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot
from feedercast.solver.model import Solver
from feedercast.transports.mqtt.client import ReconnectingClient
from tests.broker import Broker, Client, wait_for
from tests.gateway.rig import BATTERY, IN, OUT, START, Rig, load_kw, send
from tests.monitoring.conftest import MARKUP
from tests.monitoring.test_view import DEVICES

NOW = START + 4 * DAY_STEPS + 37  # a Friday, 18:30


class Gateway:
    """The real agent on Mosquitto, turned by hand in this process, on a wall clock that can be set."""

    def __init__(self, folder, stack, monkeypatch):
        self.folder, self._stack, self._true_time, self._shift_s = folder, stack, time.time, 0.0
        monkeypatch.setattr(time, "time", lambda: self._true_time() + self._shift_s)
        self.broker = stack.enter_context(Broker(folder))
        self.client = stack.enter_context(Client(self.broker.port, OUT + "#"))

    def start(self, now=NOW, first=START, **settings):
        self.rig = Rig(self.folder / "site", self.broker.port, clock="wall", **settings)
        config, enter = self.rig.config, self._stack.enter_context
        store = enter(Store(config))
        slots, nodes = range(first, now), self.rig.nodes
        store.add_history(HalfHour(node, slot, load_kw(slot, node)) for slot in slots for node in nodes)
        self.set_clock(now, 100)
        session = agent_session(config, load_credentials(config.mqtt, self.rig.path), store)
        self.agent = enter(closing(Agent(config, store, session, ReconnectingClient, Solver().solve)))
        enter(
            serving(
                config.http,
                self.agent.metrics,
                self.agent.health.faults,
                routes(self.agent.metrics.latest, self.rig.path),
            )
        )
        self.agent.start()
        self.says(r"(?s)^elm: (?!starting)(?!.*relearning).*\n Load")

    def set_clock(self, slot, seconds):
        self._shift_s = slot * STEP_S + seconds - self._true_time()

    def text(self):
        return re.sub(" +", " ", self.rig.get("/status.txt")[1])

    def says(self, pattern):
        """Turn the agent until its status has this, and return the whole of it."""

        def found():
            self.agent.turn()
            while self.agent.is_busy:
                self.agent.turn()
            return re.search(pattern, text := self.text()) and text

        try:
            return wait_for(found, timeout_s=60)
        except TimeoutError:
            pytest.fail(f"no {pattern!r} in:\n{self.text()}")


@pytest.fixture
def gateway(tmp_path, monkeypatch):
    with ExitStack() as stack:
        yield Gateway(tmp_path, stack, monkeypatch)


@pytest.fixture
def offline_page(tmp_path):
    """With no agent behind it, so nothing is fetched."""
    weather = '[weather]\nprovider = "open-meteo"\nlatitude = 0\nlongitude = 0\nurl = "http://127.0.0.1/"\n'
    prices = '[[feeds]]\nquantity = "import_per_kwh"\nurl = "http://127.0.0.1/"\n'
    tables = BATTERY + 'objective = "cost"\n' + weather + prices
    latest = Latest(Rig(tmp_path, clock="wall", nodes=("a", "b"), tables=tables).config)
    client = SimpleNamespace(connected=False, fault="refused", has_failed=False, subscription_fault=None)
    health.Health(latest, client)
    route = routes(latest, tmp_path / "site.toml")["/status.txt"]
    return latest, client, lambda: route({}).body.decode()


def test_an_overload_is_told_apart_from_the_risk_of_another(gateway):
    gateway.start(now=NOW + 8)
    send(gateway.client, [Reading("a", (NOW + 8) * STEP_S, 340.0)])
    gateway.set_clock(NOW + 9, 5)
    gateway.says(r"ALARM: overload since 23:0\d .*\n a carried 340.0 kW.*\n Check the meter")
    send(gateway.client, [Reading("a", (NOW + 9) * STEP_S, 120.0)])
    gateway.set_clock(NOW + 10, 5)
    text = gateway.says(r"ENDED: overload began 23:0\d\n.*\n It has ended. Its alarm clears at Sat 01:30")
    assert "Peak today 340 kW measured\n Peak time 22:30 0% chance of a higher one" in text
    assert re.search(r"Over its rating by 40 kW at 22:30\n Overload risk \S+ rest of today", text)


def test_a_transformer_past_its_nameplate_shows_its_hot_spot_and_no_overload(gateway):
    gateway.start(now=NOW + 8, tables="[nodes.transformer]\nhas_sensor = true")
    send(gateway.client, [TopOil("a", (NOW + 8) * STEP_S, 51.2), Reading("a", (NOW + 8) * STEP_S, 340.0)])
    gateway.set_clock(NOW + 9, 5)
    text = gateway.says(r"(?s)Load 340 kW.*Hot spot \d\d °C estimated; limit 120 °C, with no weather")
    assert "Top oil 51 °C measured; corrects the model by +0 K" in text
    assert "Over its rating" not in text
    assert "ALARM: overload since" not in text


def test_an_order_above_a_transformers_continuous_rating_is_shown_as_its_limit(gateway):
    gateway.start(tables=f"[nodes.transformer]\n{BATTERY}")
    send(gateway.client, [LimitOrder("flex", "a", NOW * STEP_S, (NOW + 4) * STEP_S, import_kw=400)])
    gateway.says(r"Rating 3\d\d kW continuous; it is judged by its heat\n Import limit 400 kW by order")


def test_a_rejected_reading_leaves_the_axis_alone_and_an_imported_sum_has_a_load(gateway):
    gateway.start(nodes=("a", "b"), tables='[[nodes]]\nid = "total"\nsum_of = ["a", "b"]')
    total_kw = load_kw(NOW - 1) + load_kw(NOW - 1, "b")
    assert f"total (sum of a, b)\n Load {total_kw:.0f} kW 18:00-18:30\n" in gateway.text()
    send(gateway.client, [Reading("a", NOW * STEP_S, 9000.0), Reading("b", NOW * STEP_S, 200.0)])
    gateway.set_clock(NOW + 1, 5)
    text = gateway.says("Load 9,200 kW 18:30-19:00, rejected")
    assert "Load 9,000 kW 18:30-19:00, rejected" in text
    assert "Over its rating" not in text
    html = gateway.rig.get("/")[1]
    assert max(float(tick.replace(",", "")) for tick in re.findall(r'class="y".*>(.*)<', html)) <= 1000
    assert html.count('<path class="rejected"') == 2


def test_mapped_devices_show_between_boundaries_and_a_limit_is_no_idle(gateway):
    gateway.start(tables=BATTERY + DEVICES.format(metered="true"))
    for seconds, grid_kw, soc, battery_kw in (120, 200, 80, 0), (600, 300, 71, -25):
        gateway.set_clock(NOW, seconds)
        gateway.client.publish("inverter", {"soc": soc, "kw": battery_kw})
        gateway.client.publish("meter", grid_kw)
        gateway.says(rf"(?s)Flow {grid_kw} kW \d+ s ago.*Grid limit.*charge {soc}% \d+ s ago")
    text = gateway.says(r"Power -25 kW discharging, \d+ s ago")
    limit_kw = gateway.client.payloads("dispatch")[-1]["grid_limit_kw"]
    asked_kw = float(re.search(r"Setpoint -(\S+) kW to discharge, now", text)[1])
    assert asked_kw == pytest.approx(min(325 - limit_kw, 40), abs=0.1)
    for seconds in (1200, 1500):
        gateway.set_clock(NOW, seconds)
        gateway.client.publish("inverter", {"soc": 70, "kw": 0})
        gateway.client.publish("meter", 9000 + seconds)
        gateway.says(r"charge 70% \d s ago")
    gateway.says(r"Flow 10,500 kW rejected, \d+ s ago")


def test_orders_limits_flexibility_and_weather(gateway):
    gateway.start(tables=BATTERY + "export_limit_kw = 50")
    assert "No weather has come" in gateway.text()
    order = {
        "id": "flex\x9b17",
        "node": "a",
        "from": iso_slot(NOW),
        "to": iso_slot(NOW + 1),
        "import_kw": 150,
    }
    send(gateway.client, [BatteryReport(NOW * STEP_S, 0.8, 0.0), Weather((NOW, NOW + 1), (5.0, 5.0))])
    gateway.client.publish(IN + "limit", order)
    gateway.client.publish(
        IN + "limit", order | {"id": "b", "from": iso_slot(NOW + 30), "to": iso_slot(NOW + 32)}
    )
    text = gateway.says(r"(?s)Weather came \d+ s ago, and reaches 19:30.*Free.*b: to come")
    assert r"18:30-19:00 flex\x9b17: in force At a, import at most 150 kW." in text
    weather = wait_for(lambda: gateway.client.payloads("status")[-1].get("weather"))
    assert ("The forecasts use it." in text) == weather["in_use"]
    assert "Import limit 150 kW by order\n Export limit 50 kW of the connection" in text
    free = wait_for(lambda: gateway.client.payloads("flexibility"))[-1]["export"]
    shown = re.search(r"Free to cut export (\S+) kW (\S+) kWh", text).groups()
    assert tuple(map(float, shown)) == pytest.approx((free["free_kw"], free["free_kwh"]), abs=0.1)

    send(gateway.client, [Reading("a", NOW * STEP_S, 220.0), BatteryReport((NOW + 1) * STEP_S, 0.6, -40.0)])
    gateway.set_clock(NOW + 1, 5)
    gateway.says(r"17: missed At a, import at most 150 kW. Passed by up to 30 kW.")

    send(
        gateway.client,
        [Reading("a", (NOW + 1) * STEP_S, 320.0), BatteryReport((NOW + 2) * STEP_S, 0.4, -40.0)],
    )
    gateway.set_clock(NOW + 2, 5)
    gateway.says("Load over rating by 20 kW at 19:00, held by the battery")


def test_a_virtual_battery_is_named_and_an_edited_rating_shows(gateway):
    gateway.start(tables=BATTERY + "shadow = true")
    send(gateway.client, [BatteryReport(NOW * STEP_S, 0.23, 0.0)])
    text = gateway.says(r"(?s)Virtual command.*Virtual charge.*Real charge 23%.*Shadow mode")
    assert "Free to cut" not in text
    config = gateway.rig.config
    gateway.agent.reconfigure(replace(config, nodes=(replace(config.nodes[0], export_rating_kw=90.0),)))
    gateway.says("Import rating 300 kW\n Export rating 90 kW")
    assert gateway.rig.metric("feedercast_export_rating_watts") == 90_000


def test_a_first_start_has_no_alarm_but_a_stuck_agent_has(gateway, monkeypatch):
    gateway.start(first=NOW, tables=BATTERY + "shadow = true")
    text = gateway.says(r"NOTICE: warming up since 18:3\d")
    assert text.splitlines()[0].endswith("no alarms")
    monkeypatch.setattr(health, "STALLED_S", -gateway.rig.config.battery.solver_deadline_seconds)
    assert gateway.text().startswith("elm: stuck, 1 alarm\n")


def test_an_outage_explains_only_the_silences_that_it_can_have_caused(offline_page, monkeypatch):
    latest, client, text = offline_page
    risk, before = Condition("overload_risk", "Likely.", "a"), Condition("load_stale", "a is silent.", "a")
    after = Condition("load_stale", "b is silent.", "b"), Condition("prices_stale", "No price.")
    monkeypatch.setattr(time, "time", lambda: NOW * STEP_S)
    latest.produced(Status(NOW, "degraded", "", (before,)))
    monkeypatch.setattr(time, "time", lambda: (NOW + 4) * STEP_S)
    client.has_failed = True
    latest.produced(
        Status(NOW + 4, "degraded", "", (before, *after, risk), (risk,), (Lingering(risk, NOW + 9),))
    )
    assert re.findall("^[A-Z]+: .*", text(), re.MULTILINE) == [
        "ALARM: broker unreachable since 20:30 (0 s)",
        "ALARM: load stale since 18:30 (2 h)",
        "ALARM: prices stale since 20:30 (0 s)",  # they come from a URL
        "ALARM: overload risk since 20:30 (0 s)",  # quiet now, but its alarm has not cleared
    ]
    assert "that alone explains: load stale." in text()
    assert "b is silent" not in text()
    assert "Weather data by Open-Meteo.com" in text()


def test_a_virtual_command_is_not_shown_as_real_once_shadow_mode_has_ended(gateway):
    gateway.start(tables=BATTERY + "shadow = true")
    wait_for(lambda: gateway.says("Virtual command") and gateway.client.payloads("shadow_dispatch"))
    wait_for(lambda: gateway.says("Virtual command") and not gateway.rig.metric("feedercast_outbox_messages"))
    config = gateway.rig.config
    gateway.agent.reconfigure(replace(config, batteries=(replace(config.battery, shadow=False),)))
    assert "Command None the battery should idle" in gateway.text()
    gateway.says(r"\n Command (?!None)")


def test_a_failing_store_does_not_hide_the_weather(gateway, monkeypatch):
    def apply(*_):
        raise StoreError("the disk is full")

    gateway.start()
    send(gateway.client, [Weather((NOW, NOW + 1), (5.0, 5.0))])
    gateway.says("Weather came")
    monkeypatch.setattr(Store, "apply", apply)
    send(gateway.client, [Reading("a", NOW * STEP_S, 200.0)])
    assert "Weather came" in gateway.says("ALARM: store failed")


def test_the_command_prints_the_status_or_says_why_not(live, tmp_path, capsys):
    assert live.rig.cli("status") == 0
    printed, status = capsys.readouterr().out, live.client.payloads("status")[-1]
    assert printed.startswith(f"elm: {status['mode']}, ")
    assert all(each["reason"] in printed for each in status["conditions"])
    assert f"\n{MARKUP}\n" in printed

    other = Rig(tmp_path)
    assert other.cli("status") == 2
    assert f"no agent answers at 127.0.0.1:{other.http_port}" in capsys.readouterr().err
    other.path.write_text(live.rig.path.read_text().replace('"elm"', '"oak"'))
    assert other.cli("status") == 2
    assert "is not oak's agent" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["intraday", "day_ahead"])
def test_the_forecasts_over_http_are_the_published_ones(live, kind):
    published = {node: live.client.payloads(f"{kind}/{node}")[-1] for node in ("a", MARKUP, "total")}
    assert json.loads(live.rig.get(f"/forecast.json?kind={kind}")[1]) == published
    rows = list(
        csv.DictReader(io.StringIO(live.rig.get(f"/forecast.csv?kind={kind}&node={quote(MARKUP)}")[1]))
    )
    sent = published[MARKUP]
    assert [(row["node"], row["time"]) for row in rows] == [(MARKUP, each) for each in sent["times"]]
    for column, values in (
        ("q05", sent["quantiles"]["0.05"]),
        *((p, sent[p]) for p in ("p_peak", "p_overload")),
    ):
        assert [float(row[column]) for row in rows if row[column]] == values


def test_a_bad_query_for_forecasts_is_explained(live):
    assert live.rig.get("/forecast.csv?node=x") == (404, "node: the config has no 'x'\n")
    assert live.rig.get("/forecast.json?kind=x") == (400, "kind: must be intraday or day_ahead\n")


def test_a_stored_day_has_its_forecast_delivery_and_every_event_under_its_own_time(gateway, capsys):
    late = NOW + 10  # 23:30
    gateway.start(now=late, tables=BATTERY)
    sent = wait_for(lambda: gateway.says("Peak today") and gateway.client.payloads("day_ahead/a"))[-1]
    send(gateway.client, [BatteryReport(late * STEP_S, 0.8, 0.0)])
    gateway.says("Available Yes")
    for number in range(15):
        gateway.client.publish(IN + "pause", {"paused": True, "reason": f"works {number}"})
    gateway.client.publish(IN + "limit", {"id": "typo", "import_kw": 9})
    gateway.says(r"(?s)order typo rejected.*works 14")
    send(gateway.client, [Reading("a", late * STEP_S, 340.0), BatteryReport((late + 1) * STEP_S, 0.7, -20.0)])
    gateway.set_clock(late + 1, 5)
    gateway.says(r"(?s)00:00:\d\d overload raised.*a was past its rating")

    assert gateway.rig.cli("status", "--day", "2024-01-05") == 0
    day = re.sub(" +", " ", capsys.readouterr().out.partition("Friday 05 January 2024")[2])
    assert "Peak 340 kW at 23:30, without the battery\n Peak flow 320 kW" in day
    assert f"Forecast peak {sent['peak_kw']['0.50']:.0f} kW" in day
    assert "Discharged 10 kWh" in day
    assert "23:30-00:00 overload a was past its rating, by up to 20 kW." in day
    assert len(re.findall(r"23:3\d:\d\d paused works \d+. From MQTT.", day)) == 15
    assert "overload raised" not in day
    assert gateway.rig.get("/?day=yesterday")[0] == 400
    assert "There is no forecast for this day." in gateway.rig.get("/?day=1999-01-01")[1]


def test_the_virtual_battery_leaves_a_trace(gateway):
    gateway.start(tables=BATTERY + "shadow = true")
    gateway.says("Virtual charge")
    gateway.set_clock(NOW + 12, 100)
    gateway.says(r"Sat 06 Jan")
    html = gateway.rig.get("/?day=2024-01-05")[1]
    assert re.search(r"18:30–19:00: virtual battery \S+\skW", html)
    assert "Shadow mode" in html


def test_the_commands_in_the_advice_work_as_typed():
    for name, effect in EFFECTS.items():
        for command in re.findall("`feedercast ([^`]*)`", effect.advice):
            assert cli._parser(command.split()[0]).parse_args(command.split()).config.name == "SITE.toml", (
                name
            )


def test_a_gateway_loads_no_template_library_until_a_page_is_asked_for():
    code = "import sys, feedercast.gateway.commands.run; assert 'jinja2' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
