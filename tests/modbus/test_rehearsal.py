"""`feedercast simulate --modbus` with several assets, through the agent's own drivers."""

import re
import time
from pathlib import Path

import pytest

from feedercast.config import load_config
from feedercast_sim.live.modbus_server import serving
from feedercast_sim.live.modbus_site import SimulatedSite
from tests.broker import free_port
from tests.modbus.support import drivers_of, next_poll, outcome

EXAMPLE = Path(__file__).parents[2] / "configs" / "devices" / "several-assets.toml"
LOADS_KW = {"north": 40, "south": 50, "farm": -300}


@pytest.fixture
def config(tmp_path):
    ports = {port: str(free_port()) for port in set(re.findall(r"502\d", EXAMPLE.read_text()))}
    (tmp_path / "site.toml").write_text(re.sub(r"502\d", lambda port: ports[port[0]], EXAMPLE.read_text()))
    return load_config(tmp_path / "site.toml")


@pytest.fixture
def site(stack, config):
    site = SimulatedSite(config, lambda node, _: LOADS_KW[node], lambda: time.time())
    stack.enter_context(serving(site.banks))
    return site


def test_each_asset_follows_its_own_registers_until_its_timer_ends(stack, config, site, skip_ahead):
    drivers = drivers_of(config)
    assert site.metered_kw == pytest.approx(LOADS_KW, rel=0.02)
    for name, kw in {"school": 10, "depot": -20, "solar": 180}.items():
        sink = drivers.setpoints(config.sinks()[name], lambda: False)
        sink.write(kw)
        sink.send()
        assert sink.refusal is None
    site.advance()
    assert site.metered_kw == pytest.approx({"north": 50, "south": 30, "farm": -180}, rel=0.02)

    reader, depot = drivers_of(config), config.inverter_of("depot")
    feed = reader.feed(list(depot.power_parts))
    stack.enter_context(reader)
    assert outcome(next_poll(feed)) == ({depot.power: -20}, None)  # by RTU over TCP

    skip_ahead(31)
    site.advance()
    assert site.metered_kw == pytest.approx(LOADS_KW | {"farm": -100}, rel=0.03)
    assert "solar capped at 100.0 kW, by its own timer" in site.describe()
