"""The commands, configs and messages that the pages show are run, loaded and decoded."""

import re
import shlex
import tomllib
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from feedercast import cli, messages
from feedercast.config import Config
from feedercast.config.section import convert
from feedercast.fleet.config import FleetConfig
from feedercast.multisite.config import GatewaysConfig
from feedercast.transports.modbus.config import expand_sunspec
from feedercast_sim.readers.layout import Layout
from feedercast_sim.simulation.synthetic import synthetic_load
from tests.docs.pages import blocks, text

# The other commands wait for a broker or a device, or take minutes. Their flags are still checked.
QUICK_COMMANDS = {"forecast", "size", "replay", "convert", "init", "check", "import", "backup", "export"}
GIVEN_FILES = {"feeders.csv", "history.csv", "export.xlsx", "site.toml"}

SITE = """
[site]
id = "elm-road"
timezone = "Europe/London"

[[nodes]]
id = "feeder_a"
"""

# What a fragment of a config is added to.
SURROUNDINGS = {
    "site": {"id": "elm-road", "timezone": "Europe/London"},
    "nodes": [{"id": "feeder_a"}, {"id": "substation"}],
    "battery": {
        "node": "feeder_a",
        "capacity_kwh": 100,
        "power_kw": 40,
        "control": "setpoint",
        "metered": False,
        "shadow": True,
    },
    "inverter": {"sunspec": {"host": "127.0.0.1"}},
}
FLEET_SURROUNDINGS = {"kafka": {"brokers": ["127.0.0.1:9092"]}, "sites": ["sites.csv"]}


def commands_in(block):
    """The words after `feedercast`, for each line that runs it."""
    lines = block.replace("\\\n", " ").splitlines()
    # A line of output may start with the name too, and then has a release's number or a colon.
    command = r"(?:\$ )?(?:sudo (?:-u feedercast )?)?feedercast (?!\d|.*:\s)([^&|]+)"
    found = (re.match(command, line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def can_run(words):
    inputs = [word for word in words[: words.index("--out") if "--out" in words else None] if is_file(word)]
    return words[0] in QUICK_COMMANDS and "--live" not in words and inputs and set(inputs) <= GIVEN_FILES


def is_file(word):
    return Path(word).suffix[1:].isalpha()


COMMANDS = {
    f"{place}-{words[0]}-{number}": words
    for place, block in blocks("sh", "console").items()
    for number, words in enumerate(commands_in(block))
}
RUNS = {place: words for place, words in COMMANDS.items() if can_run(words)}
CONFIGS = blocks("toml")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files that the pages speak of, with a few synthetic days around the dates that they use."""
    monkeypatch.chdir(tmp_path)
    load_kw = synthetic_load(days=4, first=date(2021, 1, 1))
    pd.DataFrame({"geevor": 8 * load_kw, "mousehole": 7 * load_kw}).to_csv("feeders.csv")
    load_kw.to_frame("feeder_a").to_csv("history.csv")
    load_kw.tz_localize(None).to_frame("Feeder A (kW)").to_excel("export.xlsx")
    return tmp_path


def test_the_pages_examples_are_found():
    assert {words[0] for words in RUNS.values()} == QUICK_COMMANDS
    assert len(CONFIGS) > 10


@pytest.mark.parametrize("words", COMMANDS.values(), ids=COMMANDS)
def test_a_commands_flags_exist(words):
    assert cli._parser(chosen=words[0]).parse_args(words).main


@pytest.mark.parametrize("words", RUNS.values(), ids=RUNS)
def test_a_command_runs(words, folder):
    if words[0] != "init":
        (folder / "site.toml").write_text(SITE)
    if words[0] in {"backup", "export"}:
        assert cli.main(["import", "site.toml", "history.csv"]) == 0
    one_process = ["--jobs", "1"] if words[0] in {"forecast", "size", "replay"} else []
    assert cli.main([*words, *one_process]) == 0


@pytest.mark.parametrize("block", CONFIGS.values(), ids=CONFIGS)
def test_a_config_is_valid(block):
    table = tomllib.loads(block)
    if "series" in table:
        assert convert(table, Layout, "the example")
    elif table.keys() == {"sites", "mqtt"}:
        assert convert(table, GatewaysConfig, "the example")
    elif table.keys() - set(Config.__struct_encode_fields__):
        assert convert(merged(FLEET_SURROUNDINGS, table), FleetConfig, "the example")
    else:
        site = table if "site" in table else merged(SURROUNDINGS, table)
        assert convert(expand_sunspec(site), Config, "the example")


def merged(outer, inner):
    if not (isinstance(outer, dict) and isinstance(inner, dict)):
        return inner
    return outer | {key: merged(outer.get(key), value) for key, value in inner.items()}


def test_each_message_is_decoded():
    examples = re.findall(r"^\| `in/(\S+)` \| `(\{.*\})` \|", text("connect.md"), re.MULTILINE)
    examples += [("limit", block) for block in blocks("json").values() if '"import_kw"' in block]
    assert len(examples) >= 5
    for topic, payload in examples:
        assert messages.parse(topic, payload.encode())
