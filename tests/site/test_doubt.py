"""A reading that validation sets aside may be real: it stays in the risk, and callers can see it."""

import numpy as np
import pytest

from feedercast.forecast.distribution import MEDIAN, Z_VALUES
from feedercast.ingest.validation import MeterValidator
from feedercast.outputs import DayAhead, Intraday, Status
from feedercast.site.doubt import Doubt
from tests.site.support import TODAY, Rig, config, load_kw, only

NOON = TODAY + 24
SUMMED = ("a", "b", {"id": "tx", "sum_of": ["a", "b"], "rating_kw": 800})


def test_a_backfeed_that_is_set_aside_still_counts_today_and_tomorrow():
    rig = Rig(config([{"id": "a", "rating_kw": 400}]))
    assert only(Intraday, rig.play(range(TODAY, NOON)))[-1].overload.p_today < 0.01
    during = only(Intraday, rig.play(range(NOON, NOON + 3), lambda at: 3.5 * load_kw(at)))[-1]
    assert during.overload.p_today == pytest.approx(0.4, abs=0.02)
    assert during.quantiles_kw[0, MEDIAN] < 250 < 600 < during.quantiles_kw[0, -1]
    [tomorrow] = only(DayAhead, rig.play(range(NOON + 3, TODAY + 48)))
    assert list(np.flatnonzero(tomorrow.overload.p_each[:48] > 0.3)) == [24, 25, 26]


@pytest.mark.parametrize(("feeder_kw", "is_at_risk"), [(700, True), (0, False), (65535, False)])
def test_a_feeders_doubted_reading_counts_in_its_sum(feeder_kw, is_at_risk):
    rig = Rig(config(SUMMED))
    for at in range(TODAY, TODAY + 3):
        outputs = rig.read(at, feeder_kw + at % 3 / 10) + rig.read(at, node="b")
    [update] = [each for each in only(Intraday, outputs) if each.node == "tx"]
    assert (update.overload.p_today > 0.3) == is_at_risk


@pytest.mark.parametrize("is_silent", [True, False], ids=["silent", "dead"])
def test_a_sum_with_a_lost_feeder_stays_in_alarm_while_another_grows(is_silent):
    rig = Rig(config(SUMMED))
    for at in range(TODAY, TODAY + 3 * 48):
        outputs = rig.read(at, load_kw(at) * min(1 + (at - TODAY) / 40, 3))
        if not is_silent:
            outputs += rig.read(at, 0, "b")
        if at > TODAY + 2:
            status = only(Status, outputs)[-1]
            alarms = {(each.name, each.node) for each in status.conditions if status.is_alarm(each)}
            assert status.mode == "degraded"
            assert alarms >= {("load_stale", "tx"), ("load_stale" if is_silent else "meter_fault", "b")}


def test_scenarios_and_quantiles_agree_on_the_chance_which_fades_with_the_days():
    validator = MeterValidator()
    validator.validate(NOON - 1, 200)
    for at, kw in enumerate([700, 710, 720], NOON):
        validator.put_aside(at, kw, "absurd")
    doubt, rng = Doubt.of(validator, TODAY + 2 * 48, 96), np.random.default_rng(0)
    paths_kw = doubt.mixed_into(rng.normal(200, 10, (4000, 96)), rng)
    assert (paths_kw[:, 24] > 600).mean() == pytest.approx(0.4 / 2, abs=0.02)
    assert (paths_kw > 600).any(axis=1).mean() == pytest.approx(0.4 * 0.75, abs=0.02)
    quantiles_kw = doubt.widened(np.tile(200 + 10 * Z_VALUES, (96, 1)))
    assert quantiles_kw[24, 15] < 250 < 600 < quantiles_kw[24, 17]  # the levels 75% and 85%
    assert Doubt.of(validator, TODAY + 16 * 48, 96) is None
