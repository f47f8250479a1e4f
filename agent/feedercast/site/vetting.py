"""What a site's validators make of a half-hour's rows, before those are learned. It changes nothing."""

import math
from collections.abc import Mapping

from feedercast.config import Config
from feedercast.ingest.intervals import ClosedInterval, assets_in_readings
from feedercast.ingest.validation import NO_BATTERY, BatteryPart
from feedercast.outputs import HalfHour
from feedercast.site.node import Node


class Vetting:
    def __init__(self, config: Config, nodes: Mapping[str, Node]) -> None:
        self._nodes = nodes
        self._feeders = {node.id: node.sum_of for node in config.nodes}
        self._batteries = config.batteries
        self._in_readings = assets_in_readings(config)

    def is_suspect(self, row: HalfHour, interval: ClosedInterval) -> bool:
        """Whether it looks like a fault of its own meter, or of a feeder's."""
        validator = self._nodes[row.node].model.validator
        battery = self.battery_part(row.node, interval)
        return validator.suspects(row.slot, row.load_kw, battery) or self.has_suspect_feeder(row, interval)

    def has_suspect_feeder(self, row: HalfHour, interval: ClosedInterval) -> bool:
        """One feeder's dead meter leaves a sum that looks sound."""
        return any(self.is_suspect(each, interval) for each in self._feeder_rows(row, interval))

    def is_doubted(self, row: HalfHour, interval: ClosedInterval) -> bool:
        """Whether it is suspect, and yet may be a real flow. A sum may be if any of its feeders' may be."""
        if self._nodes[row.node].model.validator.doubts(row.slot, row.load_kw):
            return True
        return any(self.is_doubted(each, interval) for each in self._feeder_rows(row, interval))

    def may_be_real(self, row: HalfHour, interval: ClosedInterval) -> bool:
        return not self.is_suspect(row, interval) or self.is_doubted(row, interval)

    def may_be_turned(self, node: str) -> bool:
        """Whether its meter, or a feeder's, now seems to have turned its sign."""
        is_turned = self._nodes[node].model.validator.fault == "reversed"
        return is_turned or any(map(self.may_be_turned, self._feeders[node]))

    def battery_part(self, node: str, interval: ClosedInterval) -> BatteryPart:
        """Nothing, where the batteries' power is unknown, as in old history."""
        if not (shares := self._in_readings.get(node)):
            return NO_BATTERY
        seen = [each for each in self._batteries if each.id in shares]
        power_kw = sum(shares[each.id] * interval.added_kw.get(each.id, 0.0) for each in seen)
        if math.isnan(power_kw):
            return NO_BATTERY
        return BatteryPart(power_kw, any(each.control == "grid_limit" for each in seen))

    def _feeder_rows(self, row: HalfHour, interval: ClosedInterval) -> list[HalfHour]:
        return [interval.rows[node] for node in self._feeders[row.node] if node in interval.rows]
