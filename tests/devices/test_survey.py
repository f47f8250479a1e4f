"""`feedercast init` and `feedercast check --live`."""

import threading

import pytest

from feedercast.cli import main
from feedercast.config import load_config
from feedercast.devices.survey import Survey
from feedercast.slots import iso_time
from feedercast.transports.mqtt.topics import TopicMap
from tests.broker import Broker, Client, free_port
from tests.devices.support import EXAMPLES, T0, config_of, raw

FAST = {"unit": "W", "interval_seconds": 5}


def test_init_writes_a_working_config_in_shadow_mode(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == main(["check", "site.toml"]) == 0
    config = load_config(tmp_path / "site.toml")
    assert config.battery.shadow
    assert config.nodes[0].rating_kw is None

    (tmp_path / "site.toml").write_text("mine")
    assert main(["init"]) == 2
    assert (tmp_path / "site.toml").read_text() == "mine"
    assert "exists already" in capsys.readouterr().err


def test_init_takes_the_sites_particulars(tmp_path):
    flags = ["--site", 'é"\\', "--node", "x", "--node", "y", "--rating", "500", "--battery", "90kW,250kWh"]
    assert main(["init", str(tmp_path), *flags, "--timezone", "Asia/Kathmandu"]) == 0
    config = load_config(tmp_path / "site.toml")
    assert (config.site.id, config.site.timezone) == ('é"\\', "Asia/Kathmandu")
    assert (config.nodes[-1].sum_of, config.nodes[-1].rating_kw) == (("x", "y"), 500)
    assert (config.battery.node, config.battery.capacity_kwh, config.battery.power_kw) == (
        "substation",
        250,
        90,
    )


@pytest.mark.parametrize(
    "flags", [["--timezone", "Mars"], ["--battery", "0,100"], ["--node", "a/b"], ["--site", "\x7f"]]
)
def test_init_writes_nothing_from_bad_flags(tmp_path, flags):
    assert main(["init", str(tmp_path), *flags]) == 2
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("meter", "payload", "every_s", "warning"),
    [
        (FAST, 212_400, 5, None),
        (FAST, -212_400, 5, "check sign"),
        (FAST, 212.4, 5, "check unit"),
        (FAST | {"unit": "kW"}, 212_400, 5, "check unit"),
        (FAST, 212_400, 20, "every 20.0 s"),
        (FAST | {"value": "power"}, {"watts": 1}, 5, "power: not in the payload"),
        (FAST | {"value": "w", "time": "t"}, {"w": 2e5, "t": T0 + 3600}, 5, "ahead of this clock"),
        (FAST | {"topic": "other"}, 212_400, 5, "nothing came on other"),
    ],
)
def test_a_wrong_sign_unit_or_clock_shows_before_control_starts(meter, payload, every_s, warning):
    survey = Survey(config := config_of(meter))
    for at_s in range(0, 100, every_s):
        survey.read(TopicMap(config.meters).source(raw(payload, at_s)))
    warnings = " ".join(survey.warnings(watched_s=100))
    assert warning in warnings if warning else not warnings


def test_check_live_shows_mapped_and_native_inputs_and_commands_nothing(tmp_path, capsys):
    with Broker(tmp_path) as broker, Client(broker.port) as client:
        path = tmp_path / "site.toml"
        text = (EXAMPLES / "victron-ess.toml").read_text().replace("shadow = true", "shadow = false")
        path.write_text(f'{text}\n[[nodes]]\nid = "b"\n[mqtt]\nport = {broker.port}\n')
        client.publish("feedercast/elm-road/in/load/b", {"time": iso_time(T0), "kw": 7}, retain=True)
        check = threading.Thread(target=main, args=[["check", str(path), "--live", "--seconds", "2"]])
        check.start()
        while check.is_alive():
            client.publish("N/c0619ab00000/vebus/276/Ac/ActiveIn/L2/P", {"value": -9000})
            check.join(0.05)
    shown = capsys.readouterr().out
    assert "b: 7.000 kW import, up to 2024-03-01T17:30:00Z, retained" in shown
    assert "9.000 kW discharging, 25% of 36 kW" in shown
    assert "substation: no value yet from device/12345678/realtime" in shown
    assert all(each.topic.startswith(("N/", "R/", "feedercast/elm-road/in/")) for each in client.messages)
    assert not (tmp_path / "state").exists()


def test_check_live_says_when_there_is_no_broker(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--port", str(free_port())]) == 0
    assert main(["check", str(tmp_path / "site.toml"), "--live"]) == 2
    assert "no link to the broker" in capsys.readouterr().err
