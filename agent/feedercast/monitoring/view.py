"""What does a person see? One view of a site at one moment, from `Latest.view`.

The page, `status`, the metrics, `out/telemetry` and SCADA only put it into their own words, so they can't
disagree. Power is positive on import and when charging. None is unknown, and never stands for zero.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from feedercast.conditions import Condition, Hold, Mode
from feedercast.devices.newest import Measured
from feedercast.events import LimitOrder
from feedercast.forecast.metrics import Scores
from feedercast.outputs import (
    Cap,
    Command,
    DayAhead,
    Flexibility,
    HalfHour,
    HeatOutlook,
    Intraday,
    WeatherStatus,
)
from feedercast.slots import Floats
from feedercast.thermal import Transformer

AssetKind = Literal["battery", "curtailable"]
Unavailable = Literal["shadow", "paused", "held", "fault", "no_command"]  # stored in records


class Peak(NamedTuple):
    """Today's. With no `slot`, it has more likely been than not; `chance` is then the chance of that."""

    quantiles_kw: Floats  # at `outputs.LEVELS`
    slot: int | None
    chance: float


@dataclass(frozen=True)
class NodeView:
    id: str
    flow_kw: Measured | None  # what it carries, with the assets
    load_kw: Measured | None  # the same without its batteries
    is_rejected: bool  # its meter, or one that it sums, is at fault or reads more than can be believed
    believable_kw: float
    half_hour: HalfHour | None  # the newest that has closed
    import_rating_kw: float | None
    export_rating_kw: float | None
    transformer: Transformer | None
    heat: HeatOutlook | None  # it has the hot spot now
    peak: Peak | None
    p_overload_today: float | None
    day_ahead: DayAhead | None
    intraday: Intraday | None
    intraday_before: Intraday | None  # of the half-hour before, and for that half-hour alone
    scores: Scores | None


@dataclass(frozen=True)
class AssetView:
    id: str
    kind: AssetKind
    node: str
    is_shadow: bool
    # What it is asked for now, or its cap, which is never negative. In shadow mode nothing obeys it.
    setpoint_kw: Measured | None
    power_kw: Measured | None
    soc: Measured | None
    unavailable: Unavailable | None  # why it can't be counted on now
    command: Command | Cap | None  # in force: not expired, and delivered
    newest_command: Command | Cap | None  # even if it is neither

    @property
    def is_available(self) -> bool:
        return self.unavailable is None

    @property
    def planned_kw(self) -> float | None:
        """The mean that the command in force expects over its half-hour."""
        if not isinstance(command := self.command, Command):
            return None
        return command.plan.battery_kw[0] if command.plan.battery_kw else command.battery_kw


class ConditionView(NamedTuple):
    condition: Condition
    is_alarm: bool
    since_s: float
    clears_slot: int | None = None  # it has ended, but its alarm stays raised until then


class OrderView(NamedTuple):
    order: LimitOrder
    p_met: float | None


@dataclass(frozen=True)
class SiteView:
    id: str
    version: str
    config_hash: str
    time_s: float  # by the site's clock
    slot: int  # the latest boundary that the site has passed; 0 until it has a time
    mode: Mode | None  # None until the first status
    stuck_s: float  # above 0, the agent's loop has stopped turning, and nothing else here is up to date
    conditions: tuple[ConditionView, ...]
    holds: tuple[Hold, ...]
    orders: tuple[OrderView, ...]  # that stand, the earliest first
    flexibility: Flexibility | None  # of all the batteries, while they have the commands that it goes with
    weather: WeatherStatus | None
    nodes: dict[str, NodeView]  # by id, in the config's order
    assets: dict[str, AssetView]

    @property
    def is_paused(self) -> bool:
        """The whole site. A pause of one asset leaves the others running."""
        return any(hold.kind == "paused" and hold.asset is None for hold in self.holds)

    @property
    def alarms(self) -> list[ConditionView]:
        return [each for each in self.conditions if each.is_alarm]

    def fresh(self, measured: Measured | None) -> float | None:
        """Its value, unless that is stale."""
        return measured.value if measured and measured.is_fresh(self.time_s) else None
