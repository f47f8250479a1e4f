"""The load of each node that one battery's loop follows: its meters, less the batteries that they see."""

import math
from collections import deque

from feedercast.config import BatteryConfig
from feedercast.config.devices import SetpointConfig
from feedercast.devices.load_estimate import LoadEstimate
from feedercast.devices.node_meters import NodeMeters
from feedercast.equipment.observation import Observation, Range

SHRINK_S = 60


class NodeLoads:
    def __init__(
        self, nodes: NodeMeters, battery: BatteryConfig, mapping: SetpointConfig, power_s: int
    ) -> None:
        """`power_s` is the interval of the battery's own power."""
        self._nodes, self._battery, self._frozen_s = nodes, battery, mapping.frozen_seconds
        self.estimates = {
            node: LoadEstimate(
                mapping.smoothing_seconds, max(power_s, *(m.interval_seconds for m in meters)), battery
            )
            for node, meters in nodes.meters.items()
            if battery.control == "grid_limit"
        }
        self.loads_kw: dict[str, float] = {}  # smoothed; NaN where a signal is stale or frozen
        self.newest_kw: dict[str, float] = {}  # not smoothed
        self.turned_kw: dict[str, float] = {}  # if a meter whose sign is in doubt is turned; else empty
        self._out_of_step_s = 2 * max([power_s, *(m.interval_seconds for m in nodes.signals)])
        self._moves: deque[tuple[float, Range]] = deque()  # the battery's recent power and setpoints, by time
        self._power_kw: float | None = None  # as taken out of `newest_kw`

    def forget(self) -> None:
        for estimate in self.estimates.values():
            estimate.load_kw = None
        self._moves.clear()

    def update_turned(self, hidden_kw: float, elapsed_s: float) -> None:
        """After `update`. A turned meter would make the reading of any node too low by `hidden_kw`."""
        self.turned_kw = {
            node: self._steadied_kw(node, kw + hidden_kw, self.turned_kw.get(node, math.nan), elapsed_s)
            for node, kw in self.newest_kw.items()
            if hidden_kw
        }

    def _steadied_kw(self, node: str, kw: float, before_kw: float, elapsed_s: float) -> float:
        """A reading may hold the battery's own moves, which the loop must not chase.

        If its power is taken out, a meter that samples at other moments may hold any recent one. The load
        then changes only when none of those explains it. Otherwise it grows at once, and shrinks slowly.
        """
        carried = self._nodes.carried[node].get(self._battery.id)
        if not carried or math.isnan(kw + before_kw):
            return kw
        if self._power_kw is None:
            is_shrinking = kw * before_kw > 0 and abs(kw) < abs(before_kw)
            return kw + (before_kw - kw) * math.exp(-elapsed_s / SHRINK_S) if is_shrinking else kw
        over_kw = max(each.high_kw for _, each in self._moves) - self._power_kw
        under_kw = self._power_kw - min(each.low_kw for _, each in self._moves)
        return Range(kw - carried.share * over_kw, kw + carried.share * under_kw).nearest_kw(before_kw)

    def own_meters_kw(self, now_s: float) -> tuple[float, ...]:
        """As they would read with no other battery, so that its monitor sees only this one's moves."""
        nodes, node = self._nodes, self._battery.node
        read_kw = nodes.read_kw(node, now_s) if node in self.estimates else None
        if not read_kw:
            return ()
        others_kw = nodes.metered_kw(node, nodes.batteries_kw(now_s) | {self._battery.id: 0.0})
        return tuple(kw - others_kw / len(read_kw) for kw in read_kw)

    def update(self, seen: Observation, is_metered: bool, now_s: float) -> None:
        """`is_metered` is what the monitor has found of this battery, whatever the config says."""
        nodes, name = self._nodes, self._battery.id
        self._note_move(seen, is_metered, now_s)
        others_kw = nodes.batteries_kw(now_s) | {name: 0.0}
        for node, estimate in self.estimates.items():
            carried, batteries_kw = nodes.carried[node], nodes.metered_kw(node, others_kw)
            sees_own = is_metered and name in carried
            sees_any = sees_own or any(each.is_metered for other, each in carried.items() if other != name)
            own_kw = math.nan if seen.battery_kw is None else seen.battery_kw
            own_kw = carried[name].share * own_kw if name in carried else 0.0
            batteries_kw += own_kw if sees_own else 0.0
            # A meter that seems to see none may only be late, which its lag behind this battery would show.
            sought_kw = batteries_kw if sees_any else own_kw
            read_kw = tuple(nodes.read_kw(node, now_s) or ())
            estimate.update(
                seen._replace(meters_kw=read_kw, battery_kw=None if math.isnan(sought_kw) else sought_kw),
                sees_any,
            )
            load_kw = estimate.load_kw
            if load_kw is None or nodes.is_frozen(node, now_s - self._frozen_s):
                self.loads_kw[node] = self.newest_kw[node] = math.nan
            else:
                self.loads_kw[node], self.newest_kw[node] = load_kw, sum(read_kw) - batteries_kw

    def _note_move(self, seen: Observation, is_metered: bool, now_s: float) -> None:
        self._power_kw = seen.battery_kw if is_metered else None
        if self._power_kw is not None:
            self._moves.append((now_s, seen.asked.stretched_to(self._power_kw)))
            while now_s - self._moves[0][0] > self._out_of_step_s + abs(seen.meter_lag_s):
                self._moves.popleft()
