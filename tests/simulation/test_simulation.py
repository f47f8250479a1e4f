"""The short form of the deterministic simulation. `benchmarks/simulation.py` is the long form."""

import re
import tomllib
from dataclasses import replace

import pytest

from feedercast.config import BatteryConfig, Config, ForecastConfig
from feedercast.config.section import convert
from feedercast.gateway.storage.store import Store
from feedercast.runtime.interlock import Interlock
from feedercast.runtime.orders import AcceptedOrders
from feedercast.site.orders import OrderBook
from feedercast.transports.mqtt.driver import AssetLink
from tests.simulation import assets
from tests.simulation.case import Case, Fault, Order, Site, Ways
from tests.simulation.scenarios import SCENARIOS, at, evening
from tests.simulation.seeds import random_case
from tests.simulation.world import simulate

SEEDS = [2, 3, 4, 5]
SHORT_HOURS = 8  # enough for the first storm of faults


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_known_fault_breaches_no_invariant(name):
    world = simulate(SCENARIOS[name])
    assert not world.breaches, world.report()


@pytest.mark.parametrize("seed", SEEDS)
def test_random_faults_breach_no_invariant(seed):
    case = random_case(seed)
    world = simulate(replace(case, hours=min(case.hours, SHORT_HOURS)))
    assert not world.breaches, world.report()


def test_the_seeds_draw_every_key_of_control():
    texts = [assets.toml(2), *(random_case(seed).site.toml() for seed in range(300))]
    assert all(convert(tomllib.loads(text), Config, "seed") for text in texts)
    keys = {*BatteryConfig.__struct_fields__, *ForecastConfig.__struct_fields__}
    undrawn = {key for key in keys if not any(re.search(rf"\b{key}( =|\])", text) for text in texts)}
    assert undrawn == {"soc_min", "soc_max", "round_trip_efficiency"}  # the plant has the defaults


def test_a_run_replays_exactly():
    faults = Fault("kill", at(16, 29), 20, 3), Fault("pause", at(16, 40), 60, Ways("timed"))
    first, second = (simulate(evening(Site(fast_s=10), *faults, hours=0.75)) for _ in range(2))
    assert any("is killed" in line for line in first.timeline.trace)
    assert (first.timeline.trace, first.plant.soc) == (second.timeline.trace, second.plant.soc)


def test_a_gateway_with_new_topics_starts_and_commands_on_a_full_disk():
    world = simulate(evening(Site(fast_s=10), Fault("disk_full", at(15, 59), 3600), hours=0.05))
    assert world.plant.controller.command.mode == "normal"


def test_commands_do_not_follow_the_noise_of_a_lasting_overload():
    site = Site(fast_s=10, shadow=True, objective="cost", risk=0.2)  # a virtual battery never ends it
    world = simulate(Case(site, (Fault("load_step", at(16, 1), 3600, 337),), start_hour=15, hours=1.5))
    assert any(" overload " in line for line in world.timeline.trace)
    assert sum(line.startswith("27 16:") and "COMMAND" in line for line in world.timeline.trace) <= 3


def test_a_store_that_drops_half_hours_is_found_out(monkeypatch):
    apply = Store.apply
    case = evening(Site(), hours=2.75)
    assert "readings" not in breached(case)
    monkeypatch.setattr(
        Store, "apply", lambda store, commit, *rest: apply(store, replace(commit, half_hours=[]), *rest)
    )
    assert "readings" in breached(case)


def test_a_loop_that_writes_its_own_setpoints_is_found_out(monkeypatch):
    write = AssetLink.write
    monkeypatch.setattr(AssetLink, "write", lambda sink, _: write(sink, 40.0))
    faults = Fault("load_step", at(16), 600, 320), Fault("pause", at(16, 5), 60, Ways("cli"))
    assert {"overload", "pause"} <= breached(evening(Site(fast_s=10), *faults, hours=0.2))


def test_a_hold_or_an_order_that_a_restart_forgets_is_found_out(monkeypatch):
    order = Fault("order", at(16, 2), value=Order("a", after_s=3600, import_kw=300))
    case = evening(
        Site(),
        order,
        Fault("pause", at(16, 5), 3600, Ways("mqtt")),
        Fault("upgrade", at(16, 10), 5),
        hours=0.75,
    )
    assert not breached(case)
    monkeypatch.setattr(AcceptedOrders, "unjudged", lambda *_, **__: OrderBook())
    monkeypatch.setattr(Interlock, "_save", lambda _: None)
    assert {"holds", "orders"} <= breached(case)


def breached(case):
    return {breach.invariant for breach in simulate(case).breaches}
