"""Which manual setpoints stand? Each until it expires, its battery is held, or the agent restarts."""

import logging
from collections.abc import Callable

from feedercast.conditions import Condition
from feedercast.events import ManualSetpoint
from feedercast.slots import iso_time

log = logging.getLogger(__name__)

MAX_MINUTES = 240


class ManualSetpoints:
    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._monotonic = monotonic
        self._by_asset: dict[str, tuple[ManualSetpoint, float]] = {}  # with its end by the monotonic clock

    @property
    def standing(self) -> tuple[ManualSetpoint, ...]:
        return tuple(each for each, _ in self._by_asset.values())

    def take(self, manual: ManualSetpoint, now_s: float) -> None:
        """It replaces any other of its battery, so one that has expired ends that."""
        lasts_s = min(manual.until_s - now_s, 60 * MAX_MINUTES)
        self._by_asset[manual.asset] = manual, self._monotonic() + lasts_s
        if lasts_s > 0:
            log.warning(
                "%r has a manual setpoint of %g kW, for %.0f s", manual.asset, manual.battery_kw, lasts_s
            )

    def prune(self, now_s: float, is_ended: Callable[[str], bool]) -> None:
        """By both clocks, so that one that goes back makes none last longer."""
        for asset, (manual, ends_s) in list(self._by_asset.items()):
            if now_s >= manual.until_s or self._monotonic() >= ends_s or is_ended(asset):
                del self._by_asset[asset]

    def conditions(self, is_lone: bool) -> list[Condition]:
        found = []
        for each in self.standing:
            reason = f"An operator has asked for {each.battery_kw:+g} kW, until {iso_time(each.until_s)}."
            found.append(Condition("manual_setpoint", reason, asset=None if is_lone else each.asset))
        return found
