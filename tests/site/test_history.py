"""History, which all the nodes learn together, against the same half-hours as they close one by one."""

import math

import numpy as np

from feedercast.events import Gap, PointForecast, Reading, Weather
from feedercast.outputs import DayAhead, HalfHour, Intraday
from tests.site.support import START, Rig, config, load_kw, only

METERS, SLOTS = "abcde", range(START, START + 6 * 48 + 20)
ROUNDING_KW = 1e-3


def reading_kw(node, slot):
    """`a` has a spike as a day ends, `b` a gap over a midnight, and `c` starts late."""
    step = slot - START
    if (node == "b" and 3 * 48 - 5 <= step < 3 * 48 + 9) or (node == "c" and step < 70):
        return math.nan
    return 9000.0 if (node, step) == ("a", 5 * 48 - 1) else load_kw(slot, METERS.index(node))


def test_history_teaches_what_the_live_readings_would_have():
    settings = config([*METERS, {"id": "total", "sum_of": ["a", "b"]}])
    coming = tuple(range(START, SLOTS.stop + 96))
    live, rebuilt = Rig(settings, rows=[]), Rig(settings, rows=[])
    for rig in live, rebuilt:
        rig.send(Weather(coming, temperature_c=tuple(8 + math.sin(slot / 30) for slot in coming)))
        rig.send(PointForecast("e", coming, tuple(load_kw(slot, 4) + 1 for slot in coming)))
    rows = [HalfHour(node, slot, reading_kw(node, slot)) for slot in SLOTS for node in METERS]
    for node, slot, kw in ((row.node, row.slot, row.load_kw) for row in rows):
        live.send(Gap(node, slot) if math.isnan(kw) else Reading(node, slot * 1800, kw))
    rebuilt.site.history.learn(row for row in rows if not math.isnan(row.load_kw))

    found, expected = (only(DayAhead | Intraday, rig.site.announce()) for rig in (rebuilt, live))
    assert len(found) == 12
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.quantiles_kw, other.quantiles_kw, atol=ROUNDING_KW)
    np.testing.assert_allclose(*([*rig.site.scores().values()] for rig in (rebuilt, live)), atol=ROUNDING_KW)
