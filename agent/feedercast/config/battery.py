"""The `[battery]` table, which a site may have several of, and its tariff."""

import math
from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta

from feedercast.config.hours import half_hours_of
from feedercast.config.section import Fraction, Id, Month, NotNegative, Positive, Section

LONE_ID = "battery"  # of the battery whose topics have no id in them

Efficiency = Annotated[float, Meta(ge=0.1, le=1)]
Price = Annotated[float, Meta(ge=-1e9, le=1e9)]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class RateConfig(Section, frozen=True):
    """Prices that hold at some local times. One that is left out stays as it was."""

    hours: str = "00:00-24:00"  # local, on the half-hour, and without its end; it may run over midnight
    # those of each half-hour, even in hours that run over midnight
    days: Annotated[tuple[Weekday, ...], Meta(min_length=1)] | None = None
    months: Annotated[tuple[Month, ...], Meta(min_length=1)] | None = None  # January is 1
    import_per_kwh: Price | None = None  # the price of import at those times
    export_per_kwh: Price | None = None  # the price of export at those times

    def __post_init__(self) -> None:
        half_hours_of(self.hours, "hours")
        if self.import_per_kwh is None and self.export_per_kwh is None:
            raise ValueError("import_per_kwh: a rate needs this or export_per_kwh")


class TariffConfig(Section, frozen=True):
    # the price where no rate applies; without it, prices must come as messages or from a feed
    import_per_kwh: Price | None = None
    export_per_kwh: Price = 0.0  # the price of export where no rate applies
    demand_per_kw: Annotated[float, Meta(ge=0, le=1e9)] = 0.0  # on each period's highest half-hourly import
    demand_period: Literal["day", "month"] = "month"  # of the local calendar
    rates: Annotated[tuple[RateConfig, ...], Meta(max_length=200)] = ()  # a later one wins

    def __post_init__(self) -> None:
        if self.import_per_kwh is None and any(rate.import_per_kwh is not None for rate in self.rates):
            raise ValueError("import_per_kwh: missing; it is the price at times that no rate covers")


class BatteryConfig(Section, frozen=True):
    node: Id  # the node that the battery is connected to
    capacity_kwh: Positive  # the whole capacity
    power_kw: Positive  # in either direction
    id: Id = LONE_ID  # with several, write `[[battery]]` for each, and name them
    serves: Id | None = None  # the node whose peak or bill it works for; by default its own
    soc_min: Fraction = 0.1  # the lowest state of charge to use
    soc_max: Fraction = 0.9  # the highest
    round_trip_efficiency: Annotated[float, Meta(ge=0.01, le=1)] = 0.88  # its square root applies each way
    charge_efficiency: Efficiency | None = None  # in place of that root, from the terminals into store
    discharge_efficiency: Efficiency | None = None  # likewise, from store to the terminals
    max_charge_kw: NotNegative | None = None  # if less than `power_kw`; a report on `in/battery` may lower it
    max_discharge_kw: NotNegative | None = None  # the same for discharge
    # `[[soc, kW], …]`: the most that it accepts, interpolated between the points and level beyond them
    charge_curve: Annotated[tuple[tuple[Fraction, NotNegative], ...], Meta(max_length=50)] = ()
    # what to work for, once the limits are held
    objective: Literal["peak", "self_consumption", "cost"] = "peak"
    peak_goal: Literal["lowest", "rating"] = "lowest"  # "rating" rests until a rating or limit is at risk
    control: Literal["grid_limit", "setpoint"] = "grid_limit"  # "grid_limit" needs a fast local loop
    # true if your own controller follows each command's `bounds`, and not only its two figures
    follows_bounds: bool = False
    # true if the node's readings include the battery's power; it must be stated to drive a mapped inverter
    metered: bool = False
    shadow: bool = False  # plan for a virtual battery, and publish only on `out/shadow_dispatch`
    upstream: tuple[Id, ...] = ()  # nodes with their own meters that the battery's power also flows through
    import_limit_kw: NotNegative | None = None  # of the connection, at the battery's node
    export_limit_kw: NotNegative | None = None  # the same for export, as a positive figure
    # the chance of passing a limit that a plan accepts in each half-hour
    risk: Annotated[float, Meta(ge=0.01, le=0.5)] = 0.05
    reserve_soc: Fraction | None = None  # the state of charge to keep in reserve
    reserve_hours: str = "00:00-24:00"  # the local times at which to have the reserve
    wear_per_kwh: NotNegative = 0.0  # the cost of each kWh delivered, in the objective's unit
    end_value_per_kwh: NotNegative | None = None  # of energy left after 24 hours, in the objective's unit
    fallback: Literal["support", "idle"] = "support"  # after a fault: go on holding the limits, or stop
    fallback_hours: Annotated[float, Meta(ge=0, le=23)] = 4  # for which the last good plan may be followed
    solver_deadline_seconds: Annotated[float, Meta(gt=0, le=600)] = 30  # a solve is stopped after this
    tariff: TariffConfig = TariffConfig()  # for `objective = "cost"`

    def __post_init__(self) -> None:
        if self.soc_min >= self.soc_max:
            raise ValueError(f"soc_min: {self.soc_min} must be below soc_max, {self.soc_max}")
        if self.reserve_soc is not None and self.reserve_soc > self.soc_max:
            raise ValueError(f"reserve_soc: {self.reserve_soc} is above soc_max, {self.soc_max}")
        for key in ("max_charge_kw", "max_discharge_kw"):
            if (getattr(self, key) or 0) > self.power_kw:
                raise ValueError(f"{key}: {getattr(self, key)} is above power_kw, {self.power_kw}")
        if any(b[0] <= a[0] or b[1] > a[1] for a, b in pairwise(self.charge_curve)):
            raise ValueError("charge_curve: from each [soc, kW] to the next, soc must rise and kW must not")
        if self.peak_goal == "rating" and self.objective != "peak":
            raise ValueError('peak_goal: is for objective = "peak"; the others keep under ratings anyway')
        half_hours_of(self.reserve_hours, "reserve_hours")

    @property
    def served(self) -> str:
        return self.serves or self.node

    def most_kw(self, sign: int, derated_kw: float | None = None) -> float:
        """Of charging (`sign` 1) or of discharging (-1), given any limit that the battery reports now."""
        stated_kw = self.max_charge_kw if sign > 0 else self.max_discharge_kw
        return max(0.0, min(kw for kw in (self.power_kw, stated_kw, derated_kw) if kw is not None))

    def has_room(self, sign: int, soc: float) -> bool:
        """Whether its band lets it charge (`sign` 1) or discharge (-1) at all."""
        return soc < self.soc_max if sign > 0 else soc > self.soc_min

    def stored_kw(self, battery_kw: float) -> float:
        """What a power at the terminals adds to the store: η P when charging, and P / η when discharging."""
        charging, discharging = self.efficiencies
        return battery_kw * charging if battery_kw > 0 else battery_kw / discharging

    @property
    def efficiencies(self) -> tuple[float, float]:
        """Of charging and of discharging."""
        each_way = math.sqrt(self.round_trip_efficiency)
        return self.charge_efficiency or each_way, self.discharge_efficiency or each_way
