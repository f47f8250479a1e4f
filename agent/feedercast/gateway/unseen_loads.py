"""The load to allow for, during a step test, at a node that no fast meter shows."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from feedercast.config import Config
from feedercast.config.devices import metered_under
from feedercast.equipment.observation import Range
from feedercast.monitoring.view import SiteView
from feedercast.outputs import HalfHour
from feedercast.slots import DAY_STEPS, HOUR_S, STEP_S, WEEK_STEPS, slot_at

PAST_STEPS = WEEK_STEPS + 2  # of history that it needs
NEAR_STEPS = 2  # from this time of day, on earlier days
MARGIN = 0.2  # of the load, for its swings about a half-hour's mean


class UnseenLoads:
    """It spans the newest reading, any that the engineer has stated, and the past week's at this hour."""

    def __init__(self, config: Config, history: Iterable[HalfHour], stated_kw: Mapping[str, float]) -> None:
        by_slot: dict[int, dict[str, float]] = defaultdict(dict)
        for each in history:
            if math.isfinite(each.load_kw):
                by_slot[each.slot][each.node] = each.load_kw
        self._stated_kw = stated_kw
        self._past_kw = {
            node.id: _sums_kw(by_slot, metered_under(node.id, config.nodes)) for node in config.nodes
        }

    def ranges(self, view: SiteView) -> dict[str, Range]:
        """A node is left out unless its load is stated, or was read in the last hour."""
        ranges, slot = {}, slot_at(view.time_s)
        for name, node in view.nodes.items():
            past_kw = self._past_kw[name]
            loads_kw = [kw for at, kw in past_kw.items() if view.time_s - (at + 1) * STEP_S <= HOUR_S]
            if node.load_kw and abs(view.time_s - node.load_kw.time_s) <= HOUR_S:
                loads_kw.append(node.load_kw.value)
            if node.is_rejected:
                loads_kw.clear()
            if name in self._stated_kw:
                loads_kw.append(self._stated_kw[name])
            if loads_kw:
                loads_kw += [kw for at, kw in past_kw.items() if _is_near(at, slot)]
                margin_kw = MARGIN * max(map(abs, loads_kw))
                ranges[name] = Range(min(loads_kw) - margin_kw, max(loads_kw) + margin_kw)
        return ranges


def _sums_kw(by_slot: Mapping[int, Mapping[str, float]], feeders: Sequence[str]) -> dict[int, float]:
    whole = {slot: loads_kw for slot, loads_kw in by_slot.items() if loads_kw.keys() >= set(feeders)}
    return {slot: sum(loads_kw[each] for each in feeders) for slot, loads_kw in whole.items()}


def _is_near(past_slot: int, slot: int) -> bool:
    return (past_slot - slot + NEAR_STEPS) % DAY_STEPS <= 2 * NEAR_STEPS
