"""What an edit or an import makes a site learn again, and that it goes on meanwhile."""

from contextlib import contextmanager
from datetime import date

import pytest

from feedercast.events import Pause, Tick
from feedercast.gateway.storage.store import Store
from feedercast.outputs import Command, DayAhead
from feedercast.site import Site
from tests.gateway import rig as gateway
from tests.runtime.support import Runner
from tests.site.support import BATTERY, START, Rig, config, history, names, only

NODES = ["a", "b", "c", {"id": "total", "sum_of": ["a", "b"]}]
NOW = gateway.START + 12 * 48 + 36
PAST, FUTURE = ({"from": day, "to": day} for day in (date(2025, 1, 6), date(2026, 1, 6)))


@pytest.mark.parametrize(
    ("edit", "relearned"),
    [
        ({"nodes": [{"id": "a", "rating_kw": 9}, *NODES[1:]]}, ""),
        ({"battery": BATTERY | {"objective": "cost", "power_kw": 5}, "clock": "wall"}, ""),
        ({"forecast": {"fusion": False, "horizon_days": 3}}, ""),
        ({"nodes": [{"id": "a", "exclude": [FUTURE]}, *NODES[1:]]}, ""),
        ({"nodes": [{"id": "a", "exclude": [PAST]}, *NODES[1:]]}, "a total"),
        ({"nodes": [*NODES, "d"]}, "d"),
        ({"nodes": [*NODES[:3], {"id": "total", "sum_of": ["a", "c"]}]}, "total"),
        ({"forecast": {"country": "FR"}}, "a b c total"),
    ],
)
def test_only_what_a_model_depends_on_causes_relearning(edit, relearned):
    before = Rig(config(NODES, battery=BATTERY), history("abc", until=START + 60)).site
    edited = config(**{"nodes": NODES, "battery": BATTERY} | edit)
    after = before.reconfigured(edited)
    assert after.history.relearning == set(relearned.split())
    assert Site.restore(after.save()).config == edited


@pytest.fixture
def site(tmp_path):
    made = gateway.Rig(tmp_path, clock="wall", nodes=("a", "b"), tables=gateway.BATTERY)
    made.import_history(range(gateway.START, NOW))
    return made


@contextmanager
def started(rig, slot):
    with Store(rig.config) as store:
        yield Runner(rig.config, store, now_s=slot * 1800 + 1)


def half_hour(slot):
    return [Tick((slot + 1) * 1800 + 1), *gateway.inputs([slot], ("a", "b"), battery=True)]


def test_control_goes_on_during_relearning_which_outlasts_a_restart_and_ends_in_the_same_model(site):
    with started(site, NOW) as rig:
        rig.runner.learn_import(["a", "b"], NOW)
        while not rig.runner.relearn_a_day():
            pass
        assert rig.site.history.lacking_models() == {"b"}  # the battery's node comes first
        assert only(Command, rig.send(*half_hour(NOW), Tick((NOW + 1) * 1800 + 10)))[-1].mode == "normal"
        assert "relearning" in names(rig.site.status)
    with started(site, NOW + 1) as rig:
        rig.runner.load()
        rig.runner.relearn_a_day()
        rig.send(*half_hour(NOW + 1))
        rig.relearn()
        sliced = only(DayAhead, rig.send(*half_hour(NOW + 2)))
        assert "relearning" not in names(rig.site.status)
    site.query("DELETE FROM snapshot")
    with started(site, NOW + 3) as rig:
        rig.runner.load()
        rig.relearn()
        whole = only(DayAhead, rig.send(Tick((NOW + 3) * 1800 + 100)))
    assert len(whole) == 2
    assert [each.quantiles_kw.tolist() for each in sliced] == [each.quantiles_kw.tolist() for each in whole]


def test_the_journal_replays_when_new_models_have_made_a_plan_due_that_no_tick_has_made_yet(site):
    with started(site, NOW) as rig:
        rig.runner.learn_import(["a", "b"], NOW)
        rig.send(Pause(True), Tick(NOW * 1800 + 100), Tick(NOW * 1800 + 200))
        rig.relearn()
        rig.outputs()
        rig.send(Pause(False))
        schedule = rig.site.schedule
    with started(site, NOW + 1) as rig:
        rig.runner.load()
        assert rig.runner._durable.recovered_from == "snapshot"
        assert rig.site.schedule == schedule
