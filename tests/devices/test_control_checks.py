"""What a config must show before the gateway drives an inverter."""

import json

import pytest
import tomli_w

from feedercast.cli import main
from feedercast.config import Config, config_from_json, load_config
from feedercast.config.section import convert
from feedercast.dispatch.controller import Controller
from feedercast.errors import UserError
from feedercast.fleet.config import load_fleet
from tests.devices.support import example

PLAIN = {"modbus": {"host": "127.0.0.1", "address": 100, "type": "int32"}, "unit": "W", "sign": 1}
PHASES = {"topic": ["l1", "l2", "l3"], "unit": "W", "sign": 1}
AMPS = {"unit": "A", "voltage_v": 230, "power_factor": 0.95}


def site(setpoint=None, meter=(), node=(), **battery):
    table = example("victron-ess")
    table["battery"] |= {"shadow": False} | battery
    table["inverter"]["setpoint"] = setpoint or table["inverter"]["setpoint"]
    table["meters"][0].update(meter)
    table["nodes"][0].update(node)
    return table


@pytest.fixture
def refusal(tmp_path, capsys):
    def of(table):
        (tmp_path / "site.toml").write_text(tomli_w.dumps(table))
        main(["check", str(tmp_path / "site.toml")])
        return capsys.readouterr().err

    return of


@pytest.mark.parametrize("setpoint", [PLAIN, PHASES], ids=["modbus", "phases on mqtt"])
def test_a_setpoint_that_could_stand_for_ever_is_refused_outside_shadow_mode(refusal, setpoint):
    assert "inverter.setpoint: if the agent died" in refusal(site(setpoint))
    assert refusal(site(setpoint, shadow=True)) == refusal(site(setpoint | {"own_watchdog": True})) == ""


@pytest.mark.parametrize(
    "setpoint",
    [PLAIN | {"timer": {"address": 102}}, PLAIN | {"heartbeat": {"address": 102}}, PHASES | {"topic": "all"}],
)
def test_a_timer_a_heartbeat_or_a_last_will_is_enough(refusal, setpoint):
    assert refusal(site(setpoint)) == ""


@pytest.mark.parametrize("meter", [AMPS, {"unit": "kVA", "power_factor": 0.95}])
def test_a_meter_with_no_sign_may_steer_the_loop_only_where_nothing_exports(refusal, meter):
    assert f"meters[0].unit: {meter['unit']} has no sign" in refusal(site(meter=meter))
    assert refusal(site(meter=meter, node={"never_exports": True})) == ""
    assert refusal(site(meter=meter, control="setpoint")) == ""


def test_a_stored_config_that_would_now_be_refused_still_opens():
    assert config_from_json(json.dumps(site(PLAIN, AMPS)).encode(), "stored").inverter.setpoint


def test_metered_has_no_default_where_an_inverter_is_driven(refusal):
    driven, shadow = site(), site(shadow=True)
    del driven["battery"]["metered"], shadow["battery"]["metered"]
    assert ("battery.metered: missing" in refusal(driven), refusal(shadow)) == (True, "")


def summed(batteries, **feeder):
    nodes = [{"id": "a"}, {"id": "b"} | feeder, {"id": "tx", "sum_of": ["a", "b"], "rating_kw": 300}]
    tables = [{"node": "tx", "power_kw": 40, "capacity_kwh": 100} | each for each in batteries]
    return {"site": {"id": "s", "timezone": "UTC"}, "nodes": nodes, "battery": tables}


@pytest.fixture
def as_run(tmp_path):
    def load(table):
        (tmp_path / "site.toml").write_text(tomli_w.dumps(table))
        return load_config(tmp_path / "site.toml")

    return load


def test_a_metered_battery_at_a_sum_must_name_its_feeder_only_if_that_may_be_rated(refusal):
    said = refusal(summed([{"metered": True}], rating_kw=100))
    assert "battery.upstream: with metered = true, the meter of one of 'a', 'b'" in said
    for battery in {"metered": True, "upstream": ["a"]}, {"metered": True, "shadow": True}, {}:
        assert refusal(summed([battery], rating_kw=100)) == ""
    assert refusal(summed([{"metered": True}])) == ""


def test_the_only_feeder_that_could_carry_a_metered_battery_need_not_be_named(as_run):
    panels = {"id": "panels", "node": "b", "direction": "export"}
    config = as_run(summed([{"metered": True}], rating_kw=100) | {"curtailable": [panels]})
    assert config.battery.upstream == ("a",)


def test_a_fleet_also_refuses_a_metered_battery_whose_feeder_is_not_named(tmp_path):
    path, site = tmp_path / "fleet.toml", summed([{"metered": True}], rating_kw=100)
    path.write_text(tomli_w.dumps({"kafka": {"brokers": ["127.0.0.1:9092"]}, "sites": [site]}))
    with pytest.raises(UserError, match=r"sites\[0\]: battery.upstream"):
        load_fleet(path)


@pytest.mark.parametrize("batteries", [[{"node": "a", "serves": "tx"}], [{"id": "one"}, {"id": "two"}]])
def test_a_controller_that_may_ignore_the_bounds_that_it_needs_is_given_setpoints(
    as_run, tmp_path, capsys, batteries
):
    following = [each | {"follows_bounds": True} for each in batteries]
    assert {each.control for each in as_run(summed(following)).batteries} == {"grid_limit"}
    for tables in batteries, [*following[:-1], batteries[-1]]:
        assert {each.control for each in as_run(summed(tables)).batteries} == {"setpoint"}
    assert main(["check", str(tmp_path / "site.toml")]) == 0
    assert "run under setpoint control" in capsys.readouterr().out


def test_batteries_at_nodes_of_their_own_keep_their_loops_and_are_trusted_only_there(as_run):
    config = as_run(summed([{"id": "one", "node": "a"}, {"id": "two", "node": "b"}]))
    assert [each.seen for each in Controller.start(config).batteries.values()] == [("a",), ("b",)]


def test_a_lone_battery_needs_only_the_two_figures_whatever_its_name(refusal):
    table = summed([{"id": "one", "node": "a"}])
    assert refusal(table) == ""
    assert Controller.start(convert(table, Config, "site")).batteries["one"].seen == ("a",)


@pytest.mark.parametrize("point", ["704.WSet", "704.WSetPct"])
def test_model_704_needs_no_further_key(refusal, point):
    assert refusal(site({"modbus": {"host": "127.0.0.1", "address": point}, "unit": "W", "sign": -1})) == ""
