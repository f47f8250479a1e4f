"""What a site tells the world. `issued` is the slot at whose start the output was made."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from feedercast.conditions import Condition, Hold, Mode
from feedercast.config.battery import LONE_ID
from feedercast.events import LimitOrder
from feedercast.slots import STEP_S, Floats

LEVELS: Floats = np.array([1, *range(5, 100, 5), 99]) / 100
QUANTILE_NAMES = [f"q{round(100 * level):02}" for level in LEVELS]
QUANTILES = tuple(f"{name}_kw" for name in QUANTILE_NAMES)  # as parts of somebody else's forecast of the load

Flag = Literal["ok", "capped", "incomplete", "battery_unknown"]  # best to worst
Rank = Literal["objective", "order", "rating"]  # each overrides those before it


class HalfHour(Struct, frozen=True):
    """A node's load without the battery: history for a driver to keep. A later one replaces it.

    `incomplete` is the mean of the part that was measured. `battery_unknown` still includes the
    battery's power, which was not reported. `capped` includes an estimate of what was curtailed.
    """

    node: str
    slot: int
    load_kw: float
    flag: Flag = "ok"


@dataclass(frozen=True)
class Overload:
    """The probability that load, without the battery, overloads the node in either direction."""

    p_each: Floats  # per half-hour of the horizon
    p_today: float  # at least once in what is left of today
    p_later_days: tuple[float, ...] = ()  # the same for each later day, in a day-ahead forecast


@dataclass(frozen=True)
class HeatOutlook:
    """Of a transformer, under the load alone. Temperatures are those at the end of each half-hour."""

    hot_spot_c: Floats  # a row of quantiles per half-hour of the horizon
    highest_c: Floats  # quantiles of the highest hot spot in what is left of today
    spare_import_kw: Floats  # what could be added in each half-hour, if it were added in all of them
    spare_export_kw: Floats
    outside_c: Floats
    assumed_steps: int  # the half-hours that had no weather, and so have the config's `ambient_c`
    hot_spot_now_c: float | None  # these two are from what it really carried, with the battery
    top_oil_now_c: float | None
    sensor_c: float | None = (
        None  # the top oil as its sensor last read it, sound or not, unless that is stale
    )
    correction_k: float = 0.0  # what that sensor adds to the model's temperatures now


@dataclass(frozen=True)
class PeakUpdate:
    """Today's peak, given the load so far."""

    peak_kw: Floats  # quantiles
    p_peak: Floats  # per half-hour left today; the rest is the probability that the peak has been


@dataclass(frozen=True)
class DayAhead:
    """Midnight's forecast. Arrays have a row per half-hour from `issued`, and a column per level."""

    node: str
    issued: int
    quantiles_kw: Floats
    p_peak: Floats  # sums to 1 over each local day
    peak_kw: Floats  # quantiles of the first day's peak
    unfused_kw: Floats  # the first day's quantiles before fusion, for reports
    overload: Overload | None = None
    heat: HeatOutlook | None = None
    later_peaks_kw: tuple[Floats, ...] = ()  # quantiles of each later day's peak


@dataclass(frozen=True)
class Intraday:
    """The rest of the horizon, corrected by the errors seen so far."""

    node: str
    issued: int
    quantiles_kw: Floats
    peak: PeakUpdate | None = None
    overload: Overload | None = None
    heat: HeatOutlook | None = None


def cut_short(update: Intraday, steps: int) -> Intraday:
    """Its series end after so many half-hours. Today's peak and risk still rest on the whole forecast."""
    overload = update.overload and replace(update.overload, p_each=update.overload.p_each[:steps])
    heat = update.heat and replace(
        update.heat,
        hot_spot_c=update.heat.hot_spot_c[:steps],
        spare_import_kw=update.heat.spare_import_kw[:steps],
        spare_export_kw=update.heat.spare_export_kw[:steps],
        outside_c=update.heat.outside_c[:steps],
    )
    return replace(update, quantiles_kw=update.quantiles_kw[:steps], overload=overload, heat=heat)


class Plan(Struct, frozen=True):
    """A value per half-hour from the command's own; `soc` is at each one's end."""

    battery_kw: tuple[float, ...] = ()
    soc: tuple[float, ...] = ()


class Bound(Struct, frozen=True):
    """A range for a local loop to hold a node's flow in. `dispatch/loop.py` has the law.

    The shares are the asset's kW for each kW that is needed at the node: 3 for a phase, and less than 1
    where several assets answer together. With both 0 it answers nothing, but does not work against the bound.
    """

    node: str
    rank: Rank
    limit_kw: float | None = None
    floor_kw: float | None = None
    charge_share: float = 1.0  # in raising the flow
    discharge_share: float = 1.0  # in lowering it
    power_factor: float = 1.0  # of the load, where the figures stand for kVA or amps


class Command(Struct, frozen=True):
    """For the half-hour `issued`, run at `min(max(battery_kw, floor - load), limit - load)`.

    `bounds`, if there are any, take the place of that floor and limit in a loop that sees other nodes too.
    """

    issued: int
    expires_s: int
    battery_kw: float
    grid_limit_kw: float | None
    grid_floor_kw: float | None
    mode: Mode
    reason: str
    plan: Plan = Plan()
    shadow: bool = False  # planned and scored, but not for the battery
    delay_s: int = 0  # above 0 when it is not the half-hour's first command, or follows a start
    asset: str = LONE_ID
    bounds: tuple[Bound, ...] = ()

    @property
    def issued_s(self) -> int:
        return self.issued * STEP_S + self.delay_s

    @property
    def is_stop(self) -> bool:
        return (self.battery_kw, self.grid_limit_kw, self.grid_floor_kw, self.mode) == (0, None, None, "safe")


class Cap(Struct, frozen=True):
    """For the half-hour `issued`: the most that a curtailable asset may generate or draw. None is no cap.

    A local loop works the cap out from `bounds`, and keeps to `cap_kw` while it can't see their nodes.
    """

    asset: str
    issued: int
    expires_s: int
    cap_kw: float | None
    safe_kw: float  # the cap once this has expired
    mode: Mode
    reason: str
    bounds: tuple[Bound, ...] = ()
    envelope_kw: tuple[float | None, ...] = ()  # the cap of each half-hour from this one, as expected now
    shadow: bool = False
    delay_s: int = 0  # as in `Command`

    @property
    def issued_s(self) -> int:
        return self.issued * STEP_S + self.delay_s

    @property
    def is_stop(self) -> bool:
        return (self.cap_kw, self.bounds, self.mode) == (self.safe_kw, (), "safe")


class Lingering(NamedTuple):
    """An alarm whose condition has ended. It clears at the slot `until`, unless that comes back."""

    condition: Condition
    until: int


class WeatherStatus(Struct, frozen=True):
    """How fresh the site's weather is, from whichever source."""

    received_s: int | None  # when it last came; None if the site knew no time yet
    until: int  # the first half-hour beyond it
    in_use: bool = False  # the present forecast of at least one node rests on it


class Status(Struct, frozen=True):
    issued: int
    mode: Mode
    reason: str
    conditions: tuple[Condition, ...]
    quiet: tuple[Condition, ...] = ()  # those of `conditions` that would be alarms, but page nobody
    lingering: tuple[Lingering, ...] = ()
    weather: WeatherStatus | None = None  # None until some has come
    holds: tuple[Hold, ...] = ()
    version: str = ""  # these two are added by the runner, as it publishes
    config_hash: str = ""

    def is_alarm(self, condition: Condition) -> bool:
        return condition.effect.alarm and condition not in self.quiet


class Alarm(Struct, frozen=True):
    issued: int
    condition: Condition
    raised: bool


class OrderReply(Struct, frozen=True):
    """The answer to an order when it comes, and its verdict when it is over."""

    issued: int
    order: LimitOrder  # as it was sent; in a verdict, for the time that it was in force
    state: Literal["accepted", "rejected", "cancelled", "met", "missed", "unknown"]
    p_met: float | None = None  # if accepted, and once the forecast reaches its end
    excess_kw: float | None = None  # afterwards: in the worst half-hour
    excess_kwh: float | None = None
    unmeasured: int | None = None  # half-hours
    reason: str | None = None  # why it was rejected
    is_load_alone: bool = False  # `p_met` counts on no asset, as in shadow mode or a pause
    since_s: int | None = None  # if accepted: the start that its verdict will have
    unjudged: LimitOrder | None = None  # the order whose place it takes, if that one's verdict is yet to come


class Margin(NamedTuple):
    """At the battery's terminals."""

    power_kw: float = 0.0
    energy_kwh: float = 0.0


class Flexibility(Struct, frozen=True):
    """What the battery could give a further order now, and the chance of meeting each standing one, by id."""

    issued: int
    less_import: Margin
    less_export: Margin
    p_met: dict[str, float | None]
    is_load_alone: bool = False  # as in `OrderReply`


Publication = DayAhead | Intraday | Command | Cap | Status | Alarm | OrderReply | Flexibility
