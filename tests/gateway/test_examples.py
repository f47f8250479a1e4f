"""Every shipped config, through the real agent and a simulated battery."""

import tomllib

import pytest
import tomli_w

from feedercast.config import load_config
from feedercast.fleet.config import load_fleet
from feedercast.messages.outbound import of_asset
from feedercast.slots import DAY_STEPS, STEP_S, LocalDays, iso_slot
from tests.broker import Client
from tests.gateway.rig import START, Rig, write_tidy
from tests.needs import ROOT
from tests.services.stand_in import StandIn, octopus, reply

FLEET = ROOT / "configs/fleet/fleet.toml"
SITES = sorted(path for path in (ROOT / "configs").rglob("*.toml") if path.parent != FLEET.parent)
HISTORY_DAYS = 8
PENCE = [12 + 20 * (32 <= step % DAY_STEPS < 38) for step in range(4 * DAY_STEPS)]


def test_every_example_starts_in_shadow_mode():
    configs = [*map(load_config, SITES), *load_fleet(FLEET).sites.values()]
    batteries = [config.battery for config in configs if config.battery]
    assert len(batteries) > 5
    assert all(battery.shadow for battery in batteries)


def write_for_simulation(example, rig, prices_url, shadow):
    """Time follows the readings, which come as messages. The devices' own tests cover their mappings."""
    site = {
        key: table
        for key, table in tomllib.loads(example.read_text()).items()
        if key not in ("meters", "inverter")
    }
    site["site"] |= {"clock": "readings", "state_dir": "state"}
    site |= {"mqtt": {"port": rig.broker_port}, "http": {"port": rig.http_port}}
    for feed in site.get("feeds", []):
        feed["url"] = prices_url
    batteries = site.get("battery", [])
    batteries = [batteries] if isinstance(batteries, dict) else batteries
    for battery in batteries:
        battery["follows_bounds"] = len(batteries) > 1
    for asset in [*batteries, *site.get("curtailable", [])]:
        asset["shadow"] = shadow
        asset.pop("setpoint", None)
    rig.path.write_text(tomli_w.dumps(site))


@pytest.mark.parametrize("example", SITES, ids=lambda path: path.stem)
def test_an_example_runs_for_a_day_in_shadow_mode_and_after_a_restart_commands_for_another(
    tmp_path, broker, example
):
    config = load_config(example)
    days = LocalDays(config.site.timezone)
    first = days.slots_of(days.day_of(START)).stop
    metered = [node.id for node in config.nodes if not node.sum_of]
    with (
        StandIn(reply(octopus(START * STEP_S, PENCE))) as prices,
        Client(broker.port, "feedercast/+/out/#") as client,
        Rig(tmp_path / "site", broker.port, nodes=metered) as rig,
    ):
        write_for_simulation(example, rig, prices.url, shadow=True)
        rig.import_history(range(first - HISTORY_DAYS * DAY_STEPS, first))
        for day, topic in enumerate(["shadow_dispatch", "dispatch"] if config.batteries else [None]):
            slots = range(first + day * DAY_STEPS, first + (day + 1) * DAY_STEPS)
            write_for_simulation(example, rig, prices.url, shadow=topic != "dispatch")
            assert not any(client.payloads(of_asset("out/dispatch", each.id)) for each in config.batteries)
            rig.start()
            assert rig.cli("simulate", write_tidy(tmp_path / "day.csv", slots, metered), "--patience=60") == 0
            assert rig.stop() == 0
            assert "Traceback" not in rig.log()
            assert iso_slot(slots.stop) in {each.get("issued") for each in client.payloads("status")}
            for battery in config.batteries:
                sent = client.payloads(of_asset(f"out/{topic}", battery.id))
                planned = {each["time"] for each in sent if each["mode"] != "safe"}
                assert planned >= {iso_slot(slot + 1) for slot in slots}
