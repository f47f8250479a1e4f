"""The point list, its config, and time tags."""

import csv
import subprocess
import sys
from datetime import datetime
from unittest.mock import Mock

import pytest

from feedercast.conditions import EFFECTS
from feedercast.events import LimitOrder, Pause
from feedercast.gateway import scada
from feedercast.iec104 import asdus
from feedercast.iec104.points import ALARM_ADDRESSES
from feedercast.runtime.interlock import Origin
from tests.gateway.rig import BATTERY, Rig


@pytest.fixture
def points(tmp_path, capsys):
    """By name, or else the error."""

    def run(nodes=("a",), iec104="[iec104]\ncommands = true"):
        status = Rig(tmp_path, nodes=nodes, tables=BATTERY + iec104).cli("points")
        out, err = capsys.readouterr()
        rows = list(csv.DictReader(out.splitlines()))
        assert len({row["ioa"] for row in rows}) == len(rows)
        return err if status else {row["name"]: (int(row["ioa"]), row["type"]) for row in rows}

    return run


def test_addresses_are_those_that_control_rooms_already_have(points):
    assert {
        "paused": (2, "M_SP_TB_1"),
        "pause": (10, "C_SC_NA_1"),
        "alarm/overload": (101, "M_SP_TB_1"),
        "node/a/flow_kw": (12_500_750, "M_ME_TF_1"),
        "node/a/set_import_limit_kw": (12_500_772, "C_SE_NC_1"),
        "asset/battery/power_kw": (5_041_900, "M_ME_TF_1"),
    }.items() <= points().items()


def test_no_address_changes_when_nodes_are_added_before_or_after(points):
    assert points().items() < points(nodes=("0", "z,ü", "a", "b")).items()


def test_an_operator_may_choose_addresses_and_a_read_only_list_has_no_commands(points):
    found = points(iec104='[iec104]\naddresses = {"node/a" = 1000, "asset/battery" = 1050}')
    assert (found["node/a/load_kw"][0], found["asset/battery/power_kw"][0]) == (1001, 1050)
    assert {kind for _, kind in found.values()} == {"M_SP_TB_1", "M_ME_TF_1"}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "iec104: missing"),
        ('[iec104]\naddresses = {"node/a" = 1000, "asset/battery" = 1049}', "would share addresses"),
        ('[iec104]\naddresses = {"a" = 1000}', "'a' is not node/<id> or asset/<id>"),
        ('[iec104]\naddresses = {"node/a" = 5}', "iec104.addresses"),
        ('[iec104]\nmasters = ["0.0.0.0"]', "iec104.masters: '0.0.0.0' is not one host's"),
        ('[iec104]\nmasters = ["scada.example.org"]', "iec104.masters"),
        ('[iec104]\ntimezone = "BST"', "iec104.timezone"),
    ],
)
def test_a_mistake_names_its_key(points, table, cause):
    assert cause in points(iec104=table)


def test_each_alarm_point_is_of_an_alarm_that_can_be_raised():
    assert all(EFFECTS[name].alarm for name in ALARM_ADDRESSES)


@pytest.mark.parametrize(
    ("moment", "hours", "is_summer"),
    [
        ("2025-10-26T00:30:01.5Z", 2, True),
        ("2025-10-26T01:30:01.5Z", 2, False),
        ("2025-01-01T12:00Z", 13, False),
    ],
)
def test_a_time_tag_in_local_time_survives_the_repeated_hour(moment, hours, is_summer):
    time_s = datetime.fromisoformat(moment).timestamp()
    tag = asdus.time_tag(time_s, "Europe/Berlin")
    assert (tag.hours, tag.summer_time, tag.invalid) == (hours, is_summer, False)
    assert asdus.seconds(tag, "Europe/Berlin") == time_s


def test_a_command_that_came_too_late_is_dropped_unless_it_is_a_pause():
    commands = scada.MasterCommands()
    for event in (LimitOrder("late"), Pause(False), Pause(True)):
        assert commands.ask(event, Origin("a master")).cancel()
    runner = Mock(**{"config.site.id": "elm", "take.return_value": []})
    assert commands.pass_to(runner, with_orders=True)
    commands.answer()
    [(message, _)] = [call.args for call in runner.take.call_args_list]
    assert (message.topic, message.payload) == ("feedercast/elm/in/pause", b'{"paused":true}')


def test_serving_loads_none_of_the_large_libraries_behind_hat_json_and_leaves_it_usable():
    code = """
import sys, feedercast.iec104.outstation
assert not {"hat.json", "jsonschema", "yaml"} & sys.modules.keys()
from hat import json
assert json.decode("[1]") == [1]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_library_is_loaded_only_to_serve_and_its_absence_is_explained(tmp_path, monkeypatch, capsys):
    code = "import sys, feedercast.gateway.commands.run, feedercast.gateway.commands.points as p\n"
    subprocess.run([sys.executable, "-c", code + "assert 'hat' not in sys.modules"], check=True)
    monkeypatch.setattr(scada, "find_spec", lambda name: None)
    rig = Rig(tmp_path, tables="[iec104]")
    assert (rig.cli("check"), rig.cli("run")) == (2, 2)
    assert capsys.readouterr().err.count('pip install ".[iec104]"') == 2
