"""A replay of a site with several assets, as a user runs it."""

import json

import numpy as np
import pandas as pd
import pytest

from feedercast.cli import main

SITE = """
[site]
id = "yard"
timezone = "UTC"
[[nodes]]
id = "homes"
[[nodes]]
id = "hub"
[[nodes]]
id = "solar"
[[nodes]]
id = "tx"
sum_of = ["homes", "hub", "solar"]
rating_kw = 150
export_rating_kw = 100
[[curtailable]]
id = "panels"
node = "solar"
direction = "export"
[[curtailable]]
id = "chargers"
node = "hub"
direction = "import"
"""
BATTERY = """
[[battery]]
id = "{}"
node = "homes"
serves = "tx"
power_kw = 10
capacity_kwh = 20
metered = true
"""


def readings(days):
    times = pd.date_range("2025-06-01", periods=48 * days, freq="30min", tz="UTC", name="time")
    hour, rng = times.hour + times.minute / 60, np.random.default_rng(0)
    sun = np.sin((hour - 6) * np.pi / 12).to_numpy().clip(min=0) * rng.uniform(0.95, 1, len(times))
    hub_kw = np.where((hour >= 18) & (hour < 20), 120, 5) + rng.uniform(0, 2, len(times))
    return pd.DataFrame({"homes": rng.normal(60, 2, len(times)), "hub": hub_kw, "solar": -260 * sun}, times)


def replayed(folder, site, days, first):
    (load := readings(days)).to_csv(folder / "load.csv")
    (folder / "site.toml").write_text(site)
    flags = ["--config", folder / "site.toml", "--from", first, "--jobs", 1, "--out", folder / "out"]
    assert not main(["replay", *map(str, [folder / "load.csv", *flags])])
    rows = pd.read_csv(folder / "out/assets.csv", parse_dates=["time"])
    return load[first:], rows.pivot(index="time", columns="asset", values="kw")


@pytest.mark.parametrize("batteries", [(), ("one", "two")])
def test_the_limits_hold_and_load_that_is_held_back_comes_later(tmp_path, capsys, batteries):
    load, kw = replayed(tmp_path, SITE + "".join(map(BATTERY.format, batteries)), 8, "2025-06-08")
    flow_kw = load.sum(axis=1) + kw.sum(axis=1)
    assert set(kw) == {"panels", "chargers", *batteries}
    assert (flow_kw.min(), flow_kw.max()) == pytest.approx((-100, 150), abs=1e-3)
    assert kw.panels[flow_kw > -99.99].max() == 0
    assert (kw.chargers.min() < -5, kw.chargers.sum()) == (True, pytest.approx(0, abs=1e-3))
    assert "At tx the assets left none of" in capsys.readouterr().out
    page = (tmp_path / "out/report.html").read_text()
    for words in "Daily peaks of import at tx", "Daily peaks of export at tx", "caps (+ less export)":
        assert words in page
    assert ("batteries (+ charging)" in page) == bool(batteries)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["assets"]["panels"]["curtailed_kwh"] == pytest.approx(kw.panels.sum() / 2, abs=0.01)


@pytest.mark.parametrize("feeder", ["", 'upstream = ["hub"]'])
def test_a_metered_battery_at_a_sum_is_not_learned_as_a_feeders_load(tmp_path, feeder):
    nodes, table = SITE.split("[[curtailable]]")[0], BATTERY.replace('"homes"', '"tx"') + feeder
    replayed(tmp_path, nodes + table.format("one") + table.format("two"), 9, "2025-06-08")
    rows = pd.read_csv(tmp_path / "out/intraday.csv").query("node == 'homes'")
    assert rows.q50.between(56, 64).all()


def test_flags_give_several_batteries_and_change_all_of_a_configs(tmp_path, capsys):
    readings(8).to_csv(load := tmp_path / "load.csv")
    (site := tmp_path / "site.toml").write_text(SITE + BATTERY.format("one") + BATTERY.format("two"))

    def said(*flags):
        words = [load, "--from=2025-06-08", "--jobs=1", "--out", tmp_path / "out", *flags]
        return main(["replay", *map(str, words)]), "".join(capsys.readouterr())

    status, text = said("--timezone=UTC", "--node=hub", "--battery=5kW,9kWh", "--battery=7kW,20kWh")
    assert (status, "battery_1: 5 kW" in text, "battery_2: 7 kW" in text) == (0, True, True)
    status, text = said("--config", site, "--control=setpoint")
    assert (status, text.count("at tx under setpoint control")) == (0, 2)
    status, text = said("--config", site, "--battery=5kW,9kWh")
    assert (status, "which of the config's batteries" in text) == (2, True)


def test_weeks_of_capped_readings_are_not_learned_as_the_load(tmp_path):
    load, kw = replayed(tmp_path, SITE, 21, "2025-06-08")
    rows = pd.read_csv(tmp_path / "out/day_ahead.csv").query(
        "node == 'solar' and time == '2025-06-21T12:00:00Z'"
    )
    assert kw.panels["2025-06-21 12:00"] > 70
    assert rows.q50.iloc[-1] == pytest.approx(load.solar["2025-06-21 12:00"], rel=0.1)
