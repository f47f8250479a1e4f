"""A site's assets as they are shown: what each is asked for, and whether it can be counted on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from feedercast.conditions import DISOBEDIENCE, Condition
from feedercast.config import BatteryConfig, Config, CurtailableConfig
from feedercast.config.devices import InverterConfig, SetpointConfig
from feedercast.devices.newest import Measured
from feedercast.dispatch.loop import setpoint_of
from feedercast.events import BatteryReport
from feedercast.monitoring.view import AssetKind, Unavailable
from feedercast.outputs import Cap, Command
from feedercast.slots import STEP_S

LIVE_SPAN_S = 600  # a mean over longer says too little of the present to work out a setpoint from
HALF_HOURLY_AGE_S = 1.5 * STEP_S  # until which a value that comes each half-hour is fresh
SETPOINT_AGE_S = 5  # the local loop turns many times a second

_FAULTS = {*DISOBEDIENCE, "battery_stale", "battery_reversed"}


class SiteAsset(NamedTuple):
    settings: BatteryConfig | CurtailableConfig
    shares: dict[str, float]  # of its power, for each node that carries any
    inverter: InverterConfig | None  # if its own values come from a mapped one
    setpoint: SetpointConfig | None  # where the gateway's local loop writes; with none, something else obeys

    @property
    def id(self) -> str:
        return self.settings.id

    @property
    def kind(self) -> AssetKind:
        return "battery" if isinstance(self.settings, BatteryConfig) else "curtailable"

    @property
    def is_sampled(self) -> bool:
        """Whether its power comes as samples, several times a minute."""
        return self.inverter is not None and self.inverter.has_live_power

    @property
    def is_metered(self) -> bool:
        """Whether the readings of the nodes that carry it include it."""
        return not isinstance(self.settings, BatteryConfig) or self.settings.metered


def assets_of(config: Config) -> dict[str, SiteAsset]:
    setpoints = config.setpoints()
    return {
        each.id: SiteAsset(
            each,
            config.shares(each),
            config.inverter_of(each.id),
            None if each.shadow else setpoints.get(each.id),
        )
        for each in config.assets
    }


@dataclass
class LatestOfAsset:
    command: Command | Cap | None = None
    report: BatteryReport | None = None

    def reported(self, is_mapped: bool) -> tuple[Measured | None, Measured | None]:
        """Its mean power and its charge. A mapped device's own values outdate any report."""
        if not (report := self.report):
            return None, None
        max_age_s = 0 if is_mapped else HALF_HOURLY_AGE_S
        power = Measured(report.battery_kw, report.time_s, max_age_s, STEP_S)
        return power if report.has_power else None, Measured(report.soc, report.time_s, max_age_s)


def why_unavailable(
    asset: SiteAsset, in_force: Command | Cap | None, conditions: Iterable[Condition], is_silent: bool
) -> Unavailable | None:
    """An asset is available while it has a working command, and is not known to ignore it."""
    if asset.settings.shadow:
        return "shadow"
    own = [each for each in conditions if each.asset in (None, asset.id)]
    if any(each.name == "paused" for each in own):
        return "paused"
    # A battery's fault that names no asset says nothing of a curtailable one.
    faults = [each for each in own if each.name in _FAULTS and (each.asset or asset.kind == "battery")]
    if is_silent or faults:
        return "fault"
    if any(each.effect.holds != "no" for each in own):
        return "held"
    return "no_command" if in_force is None or in_force.is_stop else None


def asked_kw(
    battery: BatteryConfig, command: Command | None, load: Measured | None, soc: float | None, now_s: float
) -> Measured | None:
    """What an outside controller should make of its command now. Bounds on the flow need a live load."""
    if command is None:
        return Measured(0.0, now_s, SETPOINT_AGE_S)
    setpoint = setpoint_of(command)
    if not setpoint.is_bounded:
        return Measured(command.battery_kw, now_s, SETPOINT_AGE_S)
    if not (load and load.is_fresh(now_s) and load.span_s <= LIVE_SPAN_S):
        return None
    is_full = soc is not None and soc >= battery.soc_max
    is_empty = soc is not None and soc <= battery.soc_min
    most_kw = 0.0 if is_full else battery.power_kw
    least_kw = 0.0 if is_empty else -battery.power_kw
    return load._replace(value=min(max(setpoint.asked_kw(load.value), least_kw), most_kw))


def cap_kw(asset: CurtailableConfig, cap: Cap | None, now_s: float) -> Measured | None:
    """What an outside controller has been told. None is no cap."""
    value_kw = cap.cap_kw if cap else asset.safe_kw or 0.0
    return None if value_kw is None else Measured(value_kw, now_s, SETPOINT_AGE_S)
