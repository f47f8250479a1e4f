"""One battery's monitor in the fast loop, and the signals that the loop lacks."""

from collections.abc import Sequence
from enum import Enum

from feedercast.conditions import Condition
from feedercast.config import BatteryConfig
from feedercast.config.devices import InverterConfig, SignalConfig
from feedercast.devices.meters import max_age_s
from feedercast.equipment.monitor import BatteryMonitor
from feedercast.equipment.observation import PROMPT_S, Observation, Range
from feedercast.verdict import Verdict

DEBOUNCE_S = 10
OBSERVE_S = 1.0  # the loop turns much more often than its signals change


class Lack(Enum):
    """The texts hold no measured figure, since each change of a condition is journalled."""

    SOC_STALE = "The inverter's state of charge is not arriving. Check its link, mapping and time stamps."
    METER_STALE = "A meter that the grid limit needs is silent or late. Check its link, mapping and clock."
    POWER_STALE = "The inverter's power is not arriving. Check its link, mapping and time stamps."
    LIMIT_UNKNOWN = (
        "The battery's limit of charge or discharge is null or not arriving, so it counts as zero. "
        "Check the link to its management system."
    )
    METER_FROZEN = "A meter that the grid limit needs is frozen at one value. Check the meter and its link."
    PART_DEAD = (
        "One part of a sum of meters has dropped to exactly zero and may hide load, so the battery does not "
        "charge. Check that meter. If its circuit is switched off, it is believed after a day."
    )
    NODE_UNSEEN = (
        "A meter of another node that the battery must keep within its limits is silent or frozen, so it "
        "does not charge. Check the meters and their links."
    )
    LAGGING = (
        "The meter and the inverter's power are far out of step, so the grid limit is followed slowly. "
        "Check both devices and their links for a delay."
    )


class Debounce:
    """It turns on when its input has been true for `on_s`, and off after three times as long without."""

    def __init__(self, on_s: float) -> None:
        self._on_s, self._level_s, self.is_on = on_s, 0.0, False

    def update(self, is_true: bool, elapsed_s: float) -> None:
        self._level_s = min(max(self._level_s + (elapsed_s if is_true else -elapsed_s / 3), 0), self._on_s)
        self.is_on = self._level_s >= self._on_s or (self.is_on and self._level_s > 0)


class Supervisor:
    def __init__(
        self, battery: BatteryConfig, inverter: InverterConfig, fast: Sequence[SignalConfig]
    ) -> None:
        """`fast` has the meters and the parts of the power that it will be shown."""
        interval_s = max((each.interval_seconds for each in fast), default=1)
        assert inverter.setpoint
        response_s = inverter.setpoint.response_seconds
        self._monitor = BatteryMonitor.start(battery, interval_s, response_s, max_age_s(inverter.soc))
        self._unseen: Observation | None = None  # the turns since the monitor last looked, as one
        self._meters_kw: tuple[float, ...] = ()
        self._debounced: dict[Lack, Debounce] = {}

    @property
    def verdict(self) -> Verdict:
        return self._monitor.verdict

    @property
    def is_metered(self) -> bool:
        return self._monitor.is_metered

    @property
    def hidden_kw(self) -> float:
        return self._monitor.hidden_kw

    @property
    def conditions(self) -> tuple[Condition, ...]:
        texts = [lack.value for lack, debounce in self._debounced.items() if debounce.is_on]
        found = self.verdict.condition
        if found and found.name == "signal_fault":
            texts, found = [*texts, found.reason], None
        conditions = [Condition("signal_fault", " ".join(texts))] if texts else []
        return (*conditions, found) if found else tuple(conditions)

    def observe(self, seen: Observation) -> None:
        """At every turn. The monitor looks each second, and at once when a meter's value is new."""
        if unseen := self._unseen:
            lows_kw, highs_kw = zip(unseen.asked, seen.asked, strict=True)
            asked = Range(min(lows_kw), max(highs_kw))
            seen = seen._replace(elapsed_s=unseen.elapsed_s + seen.elapsed_s, asked=asked)
        if seen.elapsed_s < OBSERVE_S and seen.meters_kw == self._meters_kw and self._monitor.last:
            self._unseen = seen
        else:
            self._unseen, self._meters_kw = None, seen.meters_kw
            self._monitor.observe(seen)

    def steer(self, wanted_kw: float, room: Range, turned_room: Range, needs_power: bool) -> float:
        """`wanted_kw`, a probing step, or 0. `room` is the power that passes no limit.

        A loop that `needs_power` subtracts it from the meter, and would run away if its reading were frozen.
        """
        setpoint_kw = self._monitor.steer(wanted_kw, room, turned_room)
        may_be_frozen = self.verdict.finding == "stuck" and not self._monitor.power.is_idle
        return 0.0 if needs_power and may_be_frozen else setpoint_kw

    def presume_turned(self) -> None:
        """A turned meter is found by its leap, which a monitor that starts afresh has not seen."""
        self._monitor.was_turned = True

    def rest(self) -> None:
        """While there is no command."""
        self._monitor.forget_reversal()

    def report(self, lacking: Lack | None, lag_s: int, elapsed_s: float) -> None:
        """`lacking` is what a command in force is waiting for."""
        lacks = {lacking, Lack.LAGGING if abs(lag_s) > PROMPT_S else None}
        for lack in filter(None, lacks):
            self._debounced.setdefault(lack, Debounce(DEBOUNCE_S))
        for lack, debounce in self._debounced.items():
            debounce.update(lack in lacks, elapsed_s)
