"""The newest of each thing that a site took or made, from which its view is made.

The site's thread writes here, and any thread may ask for the view. Values are only ever replaced whole, and
are looked up by the config's ids, so no lock is needed and no reader can hold up control.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from feedercast import __version__
from feedercast.conditions import Condition, worst_site_mode
from feedercast.config import BatteryConfig, Config, NodeConfig
from feedercast.config.digest import config_hash
from feedercast.devices.newest import Measured, Newest
from feedercast.devices.telemetry import SILENCE_S
from feedercast.events import BatteryReport, Input, LimitOrder, Reading
from feedercast.forecast.metrics import Scores
from feedercast.limits import Limits
from feedercast.monitoring.assets import (
    HALF_HOURLY_AGE_S,
    LatestOfAsset,
    SiteAsset,
    asked_kw,
    assets_of,
    cap_kw,
    why_unavailable,
)
from feedercast.monitoring.flows import Flow, flows
from feedercast.monitoring.view import (
    AssetView,
    ConditionView,
    NodeView,
    OrderView,
    Peak,
    SiteView,
    Unavailable,
)
from feedercast.outputs import (
    Cap,
    Command,
    DayAhead,
    Flexibility,
    HalfHour,
    Intraday,
    OrderReply,
    Publication,
    Status,
)
from feedercast.site.status import Summary
from feedercast.slots import EARLIEST_S, MAX_JITTER_S, STEP_S

Onsets = dict[str, dict[str, float]]  # when each condition began, by name and node


class Driver:
    """What a driver knows, and no output says. A fleet's knows no more than this."""

    def conditions_since(self) -> dict[Condition, float]:
        """Its own as they are now, since the status may be held up by the broker or the disk."""
        return {}

    def stuck_s(self) -> float:
        return 0.0

    def given(self, asset: SiteAsset, newest: Command | Cap | None) -> Command | Cap | None:
        """The command that the asset really has."""
        return newest

    def setpoint_kw(self, asset: SiteAsset) -> Measured | None:
        """What its local loop has last asked for."""
        return None


class _Layout(NamedTuple):
    """All that follows from the config, so that an edit replaces it in one step."""

    config: Config
    config_hash: str
    limits: Limits
    feeders_first: list[NodeConfig]
    mapped_nodes: set[str]
    assets: dict[str, SiteAsset]


@dataclass
class _LatestOfNode:
    half_hour: HalfHour | None = None
    reading: Measured | None = None
    believable_kw: float = math.inf
    day_ahead: DayAhead | None = None
    intraday: Intraday | None = None
    intraday_before: Intraday | None = None


class Latest:
    def __init__(self, config: Config) -> None:
        self.status: Status | None = None
        self.orders: tuple[LimitOrder, ...] = ()
        self.driver, self.devices = Driver(), Newest()
        self.onsets_s: Onsets = {}
        self.scores: dict[str, Scores] = {}
        self._flexibility: Flexibility | None = None
        self._p_met: dict[str, float | None] = {}  # by order, as last published
        self._nodes: dict[str, _LatestOfNode] = {}
        self._assets: dict[str, LatestOfAsset] = {}
        self.reconfigure(config)

    @property
    def config(self) -> Config:
        return self._layout.config

    @property
    def config_hash(self) -> str:
        return self._layout.config_hash

    @property
    def limits(self) -> Limits:
        return self._layout.limits

    @property
    def assets(self) -> dict[str, SiteAsset]:
        return self._layout.assets

    def now_s(self) -> float:
        """By the site's clock."""
        if self.config.site.clock == "wall":
            return time.time()
        return self.status.issued * STEP_S if self.status else 0

    def onset_s(self, condition: Condition) -> float:
        """Now, for a new condition, and for one that was timed by a clock that has since been set."""
        now_s = self.now_s()
        onset_s = self.onsets_s.get(condition.name, {}).get(condition.node or "", now_s)
        was_clock_set = onset_s < EARLIEST_S <= now_s
        return onset_s if 0 < onset_s <= now_s and not was_clock_set else now_s

    # Writing

    def reconfigure(self, config: Config) -> None:
        """The layout comes last, as readers look things up by it. Any that it lacks stay unread."""
        assets, mapped = assets_of(config), {meter.node for meter in config.meters}
        self._nodes = {node.id: _LatestOfNode() for node in config.nodes} | self._nodes
        self._assets = {name: LatestOfAsset() for name in assets} | self._assets
        limits = Limits.of(config)
        self._layout = _Layout(config, config_hash(config), limits, config.feeders_first(), mapped, assets)

    def took(self, event: Input) -> None:
        if isinstance(event, BatteryReport):
            asset = self._assets[event.asset]
            if not asset.report or self._replaces(event.time_s, asset.report.time_s):
                asset.report = event
        elif isinstance(event, Reading):
            node, span_s = self._nodes[event.node], event.duration_s
            end_s = event.start_s + span_s
            if not node.reading or self._replaces(end_s, node.reading.time_s):
                node.reading = Measured(
                    event.load_kw, end_s, max(1.5 * span_s, span_s + MAX_JITTER_S), span_s
                )

    def produced(self, output: Publication | HalfHour) -> None:
        match output:
            case Status():
                self._note_onsets([*output.conditions, *(each.condition for each in output.lingering)])
                self.status = output
            case Command() | Cap() if asset := self._assets.get(output.asset):
                asset.command = output
            case Flexibility():
                self._flexibility, self._p_met = output, output.p_met
            case OrderReply(state="accepted"):
                self._p_met = self._p_met | {output.order.id: output.p_met}
            case DayAhead():
                self._nodes[output.node].day_ahead = output
            case Intraday():
                node = self._nodes[output.node]
                if (last := node.intraday) and last.issued != output.issued:
                    node.intraday_before = Intraday(last.node, last.issued, last.quantiles_kw[:1].copy())
                node.intraday = output
            case HalfHour():
                node = self._nodes[output.node]
                if not node.half_hour or output.slot >= node.half_hour.slot:
                    node.half_hour = output

    def catch_up(self, summary: Summary) -> None:
        """Take what no output says, and what was said before a restart."""
        self.orders = summary.orders
        for command in summary.commands:
            if not self._assets[command.asset].command:
                self.produced(command)
        if summary.flexibility and not self._flexibility:
            self.produced(summary.flexibility)
        for report in summary.reports:
            self.took(report)
        for load in summary.loads:
            if not (known := self._nodes[load.node].half_hour) or load.slot > known.slot:
                self.produced(load)
        for node, believable_kw in summary.believable_kw.items():
            self._nodes[node].believable_kw = believable_kw

    def _replaces(self, time_s: float, known_s: float) -> bool:
        """A value that was stamped far ahead does not shut out those that follow it."""
        return time_s >= known_s or known_s > self.now_s() + STEP_S

    def _note_onsets(self, conditions: list[Condition]) -> None:
        onsets_s: Onsets = {}
        for each in conditions:
            onsets_s.setdefault(each.name, {})[each.node or ""] = self.onset_s(each)
        self.onsets_s = onsets_s

    # Reading

    def view(self, now_s: float | None = None) -> SiteView:
        layout, status, own = self._layout, self.status, self.driver.conditions_since()
        now_s = self.now_s() if now_s is None else now_s
        slot = status.issued if status else 0
        holding = _holding(status, own)
        measured = {name: self._measured(layout, asset) for name, asset in layout.assets.items()}
        found = flows(
            layout.feeders_first,
            {node.id: self._meter_kw(layout, node.id) for node in layout.config.nodes},
            [(asset, measured[name][0]) for name, asset in layout.assets.items() if asset.kind == "battery"],
        )
        rejected = self._rejected(layout, found, holding)
        assets = {
            name: self._asset(asset, *measured[name], found[asset.settings.node].load_kw, holding, now_s)
            for name, asset in layout.assets.items()
        }
        real = [each for each in assets.values() if each.kind == "battery" and not each.is_shadow]
        is_offered = any(each.command and each.unavailable != "fault" for each in real) and all(
            each.command is each.newest_command for each in real
        )
        orders = sorted(self.orders, key=lambda order: order.start_s)
        return SiteView(
            id=layout.config.site.id,
            version=__version__,
            config_hash=layout.config_hash,
            time_s=now_s,
            slot=slot,
            mode=worst_site_mode(holding) if status else None,
            stuck_s=self.driver.stuck_s(),
            conditions=self._conditions(status, own),
            holds=status.holds if status else (),
            orders=tuple(OrderView(order, self._p_met.get(order.id)) for order in orders),
            flexibility=self._flexibility if is_offered else None,
            weather=status.weather if status else None,
            nodes={
                node.id: self._node(node.id, found[node.id], node.id in rejected, layout.limits, slot)
                for node in layout.config.nodes
            },
            assets=assets,
        )

    def availability(
        self, now_s: float, status: Status | None
    ) -> dict[str, tuple[Unavailable | None, float]]:
        """As the view has it, and until when that can last. `status` may be from before a restart."""
        holding, found = _holding(status, self.driver.conditions_since()), {}
        for name, asset in self.assets.items():
            command = self._in_force(asset, now_s)
            why = why_unavailable(asset, command, holding, self._is_silent(asset, now_s))
            found[name] = why, command.expires_s if command and not why else math.inf
        return found

    def _conditions(self, status: Status | None, own: dict[Condition, float]) -> tuple[ConditionView, ...]:
        lingering = status.lingering if status else ()
        ended = {(each.name, each.node): (each, until) for each, until in lingering}
        found = []
        for each in _holding(status, own):
            has_come_back = ended.pop((each.name, each.node), None) is not None
            is_alarm = has_come_back or not status or status.is_alarm(each)
            found.append(ConditionView(each, is_alarm, own.get(each) or self.onset_s(each)))
        for each, until in ended.values():
            found.append(ConditionView(each, True, self.onset_s(each), until))
        return tuple(found)

    def _meter_kw(self, layout: _Layout, node: str) -> Measured | None:
        """After a start, the last closed half-hour stands in, if no asset was taken out of it."""
        seen = self._nodes[node]
        if newest := self.devices.meter_kw.get(node) or seen.reading:
            return newest
        row = seen.half_hour
        if not row or any(each.is_metered and node in each.shares for each in layout.assets.values()):
            return None
        max_age_s = 0 if node in layout.mapped_nodes else HALF_HOURLY_AGE_S
        return Measured(row.load_kw, (row.slot + 1) * STEP_S, max_age_s, STEP_S)

    def _rejected(self, layout: _Layout, found: dict[str, Flow], holding: list[Condition]) -> set[str]:
        """The nodes whose flow can't be trusted. A sum is no better than its worst feeder."""
        rejected = {each.node for each in holding if each.name == "meter_fault" and each.node}
        for node in layout.feeders_first:
            read = found[node.id].load_kw or found[node.id].flow_kw
            is_absurd = read and abs(read.value) > self._nodes[node.id].believable_kw
            if is_absurd or not rejected.isdisjoint(node.sum_of):
                rejected.add(node.id)
        return rejected

    def _node(self, name: str, flow: Flow, is_rejected: bool, limits: Limits, slot: int) -> NodeView:
        seen = self._nodes[name]
        intraday = seen.intraday
        return NodeView(
            id=name,
            flow_kw=flow.flow_kw,
            load_kw=flow.load_kw,
            is_rejected=is_rejected,
            believable_kw=seen.believable_kw,
            half_hour=seen.half_hour,
            import_rating_kw=limits.rating_kw(name, slot, "import"),
            export_rating_kw=limits.rating_kw(name, slot, "export"),
            transformer=limits.transformers.get(name),
            heat=intraday.heat if intraday and name in limits.transformers else None,
            peak=_peak(intraday) if intraday else None,
            p_overload_today=intraday.overload.p_today if intraday and intraday.overload else None,
            day_ahead=seen.day_ahead,
            intraday=intraday,
            intraday_before=seen.intraday_before,
            scores=self.scores.get(name),
        )

    def _measured(self, layout: _Layout, asset: SiteAsset) -> tuple[Measured | None, Measured | None]:
        """Its power and its charge. A curtailable asset has a node to itself."""
        if asset.kind == "curtailable":
            return self._meter_kw(layout, asset.settings.node), None
        power, soc = self._assets[asset.id].reported(is_mapped=bool(asset.inverter))
        return self.devices.power_kw.get(asset.id, power), self.devices.soc.get(asset.id, soc)

    def _is_silent(self, asset: SiteAsset, now_s: float) -> bool:
        """The site itself misses a mapped inverter only when its next report is due."""
        soc = self.devices.soc.get(asset.id)
        return soc is not None and abs(now_s - soc.time_s) > max(soc.max_age_s, SILENCE_S)

    def _in_force(self, asset: SiteAsset, now_s: float) -> Command | Cap | None:
        command = self.driver.given(asset, self._assets[asset.id].command)
        is_in_force = command and now_s < command.expires_s and command.shadow == asset.settings.shadow
        return command if is_in_force else None

    def _asset(
        self,
        asset: SiteAsset,
        power: Measured | None,
        soc: Measured | None,
        load: Measured | None,
        holding: list[Condition],
        now_s: float,
    ) -> AssetView:
        seen, command, is_shadow = self._assets[asset.id], self._in_force(asset, now_s), asset.settings.shadow
        newest = seen.command
        if command and newest and command.issued_s >= newest.issued_s:
            command = newest  # which has its plan
        if asset.setpoint:
            setpoint = self.driver.setpoint_kw(asset)
        elif isinstance(asset.settings, BatteryConfig):
            known_soc = soc.value if soc and soc.is_fresh(now_s) and not is_shadow else None
            setpoint = asked_kw(
                asset.settings, command if isinstance(command, Command) else None, load, known_soc, now_s
            )
        else:
            setpoint = cap_kw(asset.settings, command if isinstance(command, Cap) else None, now_s)
        return AssetView(
            id=asset.id,
            kind=asset.kind,
            node=asset.settings.node,
            is_shadow=is_shadow,
            setpoint_kw=setpoint,
            power_kw=power,
            soc=soc,
            unavailable=why_unavailable(asset, command, holding, self._is_silent(asset, now_s)),
            command=command,
            newest_command=newest,
        )


def _holding(status: Status | None, own: dict[Condition, float]) -> list[Condition]:
    names = {each.name for each in own}
    return [*own, *(each for each in (status.conditions if status else ()) if each.name not in names)]


def _peak(intraday: Intraday) -> Peak | None:
    if not (update := intraday.peak):
        return None
    if (p_past := 1 - float(update.p_peak.sum())) > 0.5:
        return Peak(update.peak_kw, None, p_past)
    return Peak(update.peak_kw, intraday.issued + int(update.p_peak.argmax()), float(update.p_peak.max()))
