"""What a replay and `size` say that a real site needs, to do as their simulated loops did."""

import pytest

from feedercast.config import NodeConfig, load_config
from feedercast_sim.simulation.loops import site_needs
from tests.sim.cases import SITE_TOML, battery, case_of, feeder_load, feedercast, save

LOAD = feeder_load(3)


def needs(node, *batteries):
    case = case_of(LOAD, nodes=(node,)).with_assets(batteries, ())
    return " ".join(site_needs(case, case.config))


def test_two_figures_are_enough_for_one_battery_under_a_rating_in_kw():
    assert not needs(NodeConfig("feeder", rating_kw=200), battery())


def test_a_rating_in_kva_needs_the_bounds():
    node = NodeConfig("feeder", rating_kva=200, power_factor=0.9)
    assert "follows only two figures" in needs(node, battery())
    assert not needs(node, battery(follows_bounds=True))
    assert not needs(node, battery(control="setpoint"))


@pytest.mark.parametrize("follows_bounds", [False, True])
def test_a_replay_says_so_when_a_gateway_would_send_setpoints(follows_bounds, tmp_path, capsys):
    site, table = SITE_TOML.split("[battery]")
    key = "follows_bounds = true\n" if follows_bounds else ""
    path = tmp_path / "site.toml"
    path.write_text(site + "".join(f'[[battery]]\nid = "{name}"{table}{key}' for name in "ab"))
    flags = "--config", path, "--from", "2025-01-08", "--jobs", 1, "--out", tmp_path / "out"
    assert feedercast("replay", save(LOAD, tmp_path / "load.csv"), *flags) == 0
    is_loopless = load_config(path).battery.control == "setpoint"
    assert is_loopless != follows_bounds
    assert capsys.readouterr().out.count("a gateway sends setpoints") == is_loopless
