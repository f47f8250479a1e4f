"""A replay that judges a transformer by its heat, and the folder that a replay leaves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from feedercast.config import BatteryConfig, NodeConfig
from feedercast.config.transformer import TransformerConfig
from feedercast.thermal import Transformer
from feedercast_sim.replay import results
from feedercast_sim.replay.drive import drive
from feedercast_sim.scoring.heating import Heating
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.case import Added
from feedercast_sim.simulation.feeder import SimulatedFeeder
from tests.sim.cases import case_of, feeder_load, feedercast, save, table

LOAD_KW = feeder_load(20)
NAMEPLATE_KW = round(LOAD_KW.feeder.max() / 1.35)


def weather(folder, temperature_c, index=LOAD_KW.index):
    return save(pd.DataFrame({"temperature_c": temperature_c}, index[::2]), folder / "weather.csv")


def replay(folder, *flags):
    file = save(LOAD_KW, folder / "load.csv")
    flags = ["--rating", NAMEPLATE_KW, "--from", "2025-01-22", "--jobs", 1, "--out", folder / "out", *flags]
    return feedercast("replay", file, "--timezone", "Europe/London", *flags)


def test_in_winter_a_load_past_the_nameplate_is_no_overload(tmp_path, capsys):
    assert replay(tmp_path, "--thermal", "--weather", weather(tmp_path, 2)) == 0
    assert "feeder stayed within its thermal limits." in capsys.readouterr().out
    hot_spot_c = Transformer(TransformerConfig(), NAMEPLATE_KW).run(LOAD_KW.feeder.to_numpy(), 2).hot_spot_c
    daily_c = hot_spot_c.reshape(-1, 48).max(axis=1)[-4:]
    [node], forecasts = table(tmp_path / "out/nodes.csv").itertuples(), table(tmp_path / "out/hot_spot.csv")
    assert node.percent_of_rating > 110
    assert (node.overload_hours, node.hot_spot_c) == pytest.approx((0, daily_c.max()), abs=0.01)
    assert list(forecasts.columns[[0, 1, 2, -1]]) == ["node", "issued", "q01", "q99"]
    assert list(forecasts.issued) == [f"2025-01-{day}T00:00:00Z" for day in range(22, 26)]
    assert ((forecasts.q01 < daily_c) & (daily_c < forecasts.q99)).all()

    assert replay(tmp_path) == 0
    assert not (tmp_path / "out/hot_spot.csv").exists()


def test_with_no_weather_it_says_what_it_assumed(tmp_path, capsys):
    assert replay(tmp_path, "--thermal", "--battery", "60kW,200kWh") == 0
    printed = capsys.readouterr().out
    assert "The air is taken to be at 30 °C." in printed
    assert "It keeps feeder within its temperatures." in printed


def test_a_battery_works_only_as_hard_as_the_heat_calls_for():
    def outcome(**limits):
        unit = TransformerConfig(max_hot_spot_c=110, max_load_pu=2, **limits)
        node = NodeConfig("feeder", rating_kw=0.9 * NAMEPLATE_KW, transformer=unit)
        battery = BatteryConfig("feeder", capacity_kwh=400, power_kw=120, peak_goal="rating")
        case = case_of(LOAD_KW, nodes=(node,)).with_battery(battery)
        case = replace(case, played=case.played[-96:], scored=case.played[-96:])
        for _ in drive(feeder := SimulatedFeeder(case), 1):
            pass
        added_kw = feeder.assets.added_kw[battery.id]
        before, after = (
            Loading.of(case, "feeder", case.played, Added(kw)) for kw in (0 * added_kw, added_kw)
        )
        assert after.overload_kwh < 0.02 * before.overload_kwh
        return -added_kw.clip(max=0).sum()

    assert 0 < outcome() < 0.6 * outcome(fixed_limit_kw=0.9 * NAMEPLATE_KW)


@pytest.mark.parametrize("minutes", [30, 10])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("limits", [{}, {"max_top_oil_c": 85}, {"max_hot_spot_c": 160, "max_load_pu": 1.2}])
def test_the_relief_is_just_enough(limits, sign, minutes):
    node = NodeConfig("feeder", rating_kw=0.9 * NAMEPLATE_KW, transformer=TransformerConfig(**limits))
    fine_kw = sign * LOAD_KW.resample("10min").ffill() if minutes < 30 else None
    case = case_of(sign * LOAD_KW, nodes=(node,), fine_kw=fine_kw)
    relief_kw = np.nan_to_num(Heating.of(case, "feeder", case.played).relief_kw(sign))
    left = [
        Loading.of(case, "feeder", case.played, Added(-sign * share * relief_kw)) for share in (0.97, 1.001)
    ]
    assert left[0].overload_hours > 0.5 * (relief_kw > 0).mean(axis=1).sum() * 0.5
    assert left[1].overload_kwh < 1e-3 * Loading.of(case, "feeder", case.played).overload_kwh


def test_a_full_disk_leaves_every_earlier_file_as_it_was(tmp_path, monkeypatch, capsys):
    assert replay(tmp_path, "--thermal") == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(results, "write_report", fill_the_disk)
    assert replay(tmp_path, "--scale", 2) == 2
    assert "No space left on device" in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize("thermal", [False, True])
def test_a_replay_holds_the_kva_that_p_and_q_make(tmp_path, thermal):
    peak_kw, flags = LOAD_KW.feeder[-96:].max(), ["--from", "2025-01-24", "--config", tmp_path / "site.toml"]
    (tmp_path / "site.toml").write_text(
        'site = {id = "s", timezone = "Europe/London"}\nnodes = [{id = "feeder", rating_kw = 1}]\n'
        'battery = {node = "feeder", power_kw = 80, capacity_kwh = 400, peak_goal = "rating"}'
    )
    rating_kva = round(peak_kw / 0.8 / (1.45 if thermal else 1.1))
    flags += ["--rating", f"{rating_kva}kVA,pf0.8", *["--thermal"] * thermal]
    assert replay(tmp_path, *flags) == 0
    rows = table(tmp_path / "out/dispatch.csv").query("policy == 'feedercast'")
    flow_kva = np.hypot(rows.grid_kw, 0.75 * rows.load_kw).to_numpy()
    assert rows.battery_kw.min() < -20
    if thermal:
        hot_spot_c = Transformer(TransformerConfig(), rating_kva).run(flow_kva, 30).hot_spot_c
        assert 119 < hot_spot_c[24:].max() <= 120
    else:
        assert flow_kva.max() == pytest.approx(rating_kva, abs=0.01)
    asked_kw = np.minimum(rows.command_kw, rows.grid_limit_kw - rows.load_kw)
    np.testing.assert_allclose(rows.battery_kw[asked_kw < 0], asked_kw[asked_kw < 0], atol=0.01)
