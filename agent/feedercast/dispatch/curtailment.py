"""Caps for curtailable assets: what the limits leave to them once the batteries have done their part.

At a limit whose other load is R, and where the batteries add B, the assets behind it share the allowance

    limit - (R at the quantile 1 - risk) - B

in proportion to what each is likely to want. An asset's cap is the least of its shares.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
from msgspec import structs

from feedercast.conditions import Condition, worst_mode
from feedercast.config import Config, CurtailableConfig
from feedercast.dispatch import issuing, loop
from feedercast.dispatch.constraints import MEDIAN, Constraint, Loads
from feedercast.dispatch.guard import finite
from feedercast.dispatch.reasons import sentence
from feedercast.outputs import LEVELS, Bound, Cap
from feedercast.slots import DAY_STEPS, STEP_S, Floats

KEPT_STEPS = 7 * DAY_STEPS  # for as long as a reading may be late
HIGH = -2  # of `LEVELS`: what an asset is likely to want at most
LEAST_WEIGHT = 0.02  # of a limit: what is left to an asset that is expected to want nothing
AT_CAP = 0.02  # of its likely output: a reading this near to its cap was held there


class Allowance(NamedTuple):
    """What one limit leaves to a curtailable asset."""

    kw: Floats  # for 24 hours; NaN if the other load is unknown
    share: float  # of the room now
    flow_limit_kw: float  # at the limit's node now, with the batteries doing all that they can


class Capped(NamedTuple):
    """What is needed to tell later whether a half-hour's reading was capped, and by how much."""

    cap: Cap
    wanted_kw: Floats | None  # the forecast's quantiles, positive for generation too


@dataclass
class Curtailer:
    settings: CurtailableConfig  # without its mapping
    shares: dict[str, float]  # of its power, by node
    sent: Cap | None = None
    by_slot: dict[int, Capped] = field(default_factory=dict)
    wanted_kw: Floats | None = None  # the newest forecast, as [steps, LEVELS] from `wanted_slot`
    wanted_slot: int = 0

    @classmethod
    def start(cls, config: Config, settings: CurtailableConfig) -> Self:
        return cls(structs.replace(settings, setpoint=None), config.shares(settings))

    def reconfigured(self, fresh: Self) -> Self:
        identity = attrgetter("node", "direction", "shadow")
        if identity(self.settings) != identity(fresh.settings):
            return replace(fresh, sent=self.sent)
        return replace(self, settings=fresh.settings, shares=fresh.shares)

    @property
    def safe_kw(self) -> float:
        return self.settings.safe_kw or 0.0

    def begin(self, loads: Loads) -> None:
        if loads.inputs.nodes[self.settings.node].forecast:
            self.wanted_kw, self.wanted_slot = self.output_kw(loads), loads.inputs.slot

    def output_kw(self, loads: Loads) -> Floats | None:
        """Quantiles [steps, LEVELS] of what it would generate or draw with no cap."""
        quantiles_kw, sign = loads.quantiles_kw(self.settings.node), self.settings.sign
        return None if quantiles_kw is None else (sign * quantiles_kw[:, ::sign]).clip(min=0)

    def send(
        self,
        limits: Sequence[Constraint],
        allowance: Callable[[Constraint], Allowance],
        loads: Loads,
        overrun_s: int,
        conditions: Sequence[Condition],
    ) -> Cap | None:
        """None if it would hardly differ from the cap in force. Under a hold, the cap is the safe one."""
        inputs, settings, mode = loads.inputs, self.settings, worst_mode(conditions)
        own = [each for each in limits if each.node in self.shares] if mode != "safe" else []
        allowances = {each: allowance(each) for each in own}
        caps_kw = {each: found.kw for each, found in allowances.items() if each.sign == settings.sign}
        envelope_kw = np.min([np.full(DAY_STEPS, math.inf), *caps_kw.values()], axis=0)
        envelope_kw = np.where(np.isnan(envelope_kw) | (mode == "safe"), self.safe_kw, envelope_kw)
        envelope_kw = envelope_kw.clip(0, settings.power_kw)
        cap = Cap(
            settings.id,
            inputs.slot,
            expires_s=(inputs.slot + 1) * STEP_S + overrun_s,
            cap_kw=finite(envelope_kw[0]),
            safe_kw=self.safe_kw,
            mode=mode,
            reason=" ".join(
                [sentence(self._action(envelope_kw[0], caps_kw, mode)), *(each.reason for each in conditions)]
            ),
            bounds=_bounds(allowances) if settings.control == "grid_limit" else (),
            envelope_kw=tuple(map(finite, envelope_kw.tolist())),
            shadow=settings.shadow,
            delay_s=issuing.delay_s(inputs, self.sent, overrun_s),
        )
        deadband_kw = issuing.DEADBAND * (settings.power_kw or cap.cap_kw or 0.0)
        if self.sent and not inputs.must_send and issuing.is_alike(cap, self.sent, deadband_kw):
            return None
        self._note(cap, inputs.slot)
        return cap

    def halt(self) -> None:
        """The gate has overridden the last cap with the safe one."""
        if self.sent:
            stop = structs.replace(self.sent, cap_kw=self.safe_kw, bounds=(), envelope_kw=(), mode="safe")
            self._note(stop, stop.issued)

    def held_back_kw(self, slot: int, flows_kw: Mapping[str, float]) -> float:
        """What a cap kept it from, as far as can be told: NaN if that can't be, and 0 if it was not capped.

        A capped reading says only that it wanted at least that much. So it is taken to have wanted the
        median of that part of its forecast. `flows_kw` are as `loop.cap_kw` takes them.
        """
        settings = self.settings
        own_kw = settings.sign * flows_kw.get(settings.node, math.nan)
        if settings.shadow or math.isnan(own_kw) or not self.by_slot or slot < min(self.by_slot):
            return 0.0
        if capped := self.by_slot.get(slot):
            cap_kw, wanted_kw = loop.cap_kw(capped.cap, settings.sign, own_kw, flows_kw), capped.wanted_kw
        else:  # it had no command
            cap_kw, wanted_kw = self.safe_kw, self._wanted_at(slot)
        near_kw = AT_CAP * max(own_kw, self.safe_kw if wanted_kw is None else wanted_kw[HIGH])
        if abs(own_kw - cap_kw) > near_kw:
            return 0.0
        if wanted_kw is None:
            return math.nan
        level = (1 + float(np.interp(own_kw, wanted_kw, LEVELS))) / 2
        held_kw = min(float(np.interp(level, LEVELS, wanted_kw)), settings.power_kw or math.inf) - own_kw
        return max(held_kw, near_kw)

    def _wanted_at(self, slot: int) -> Floats | None:
        step = slot - self.wanted_slot
        if self.wanted_kw is None or not 0 <= step < len(self.wanted_kw):
            return None
        return np.asarray(self.wanted_kw[step])

    def _note(self, cap: Cap, slot: int) -> None:
        self.sent = cap
        self.by_slot[slot] = Capped(structs.replace(cap, envelope_kw=(), reason=""), self._wanted_at(slot))
        if len(self.by_slot) > KEPT_STEPS:
            del self.by_slot[min(self.by_slot)]

    def _action(self, cap_kw: float, caps_kw: Mapping[Constraint, Floats], mode: str) -> str:
        if mode == "safe" or any(np.isnan(kw[0]) for kw in caps_kw.values()):
            unknown = "" if mode == "safe" else ", as the other load is not known"
            return f"at its safe cap of {self.safe_kw:g} kW{unknown}"
        binding = min(caps_kw, key=lambda each: caps_kw[each][0], default=None)
        if binding is None or caps_kw[binding][0] >= (self.settings.power_kw or math.inf):
            return "no limit calls for a cap"
        if self.settings.control == "grid_limit":
            return f"capped only to keep {binding.in_words()}, or at {cap_kw:.1f} kW with no live flow"
        return f"capped at {cap_kw:.1f} kW to keep {binding.in_words()}"


def _bounds(allowances: Mapping[Constraint, Allowance]) -> tuple[Bound, ...]:
    """Limits in the other direction are among them, since a rating there outranks an order in this one."""
    bounds = []
    for limit, (_, share, kw) in allowances.items():
        if kw < math.inf:
            limit_kw, floor_kw = (kw, None) if limit.sign > 0 else (None, 0.0 - kw)
            bounds.append(Bound(limit.node, limit.rank, limit_kw, floor_kw, share, share))
    return tuple(sorted(bounds, key=lambda each: loop.RANKS.index(each.rank)))


class Curtailment:
    """The curtailable assets that may be commanded, for one decision."""

    def __init__(self, curtailers: Sequence[Curtailer], loads: Loads, risk: float) -> None:
        self._curtailers, self._loads, self._risk = curtailers, loads, risk

    def with_firm_load(self, limit: Constraint) -> Constraint:
        rest_kw = self._rest_kw(limit.node, limit.sign) if self._behind(limit.node, limit.sign) else None
        return limit if rest_kw is None else limit.with_firm_load(rest_kw)

    def allowance(self, asset: Curtailer, limit: Constraint, batteries_kw: Floats) -> Allowance:
        sign, loads = asset.settings.sign, self._loads
        least_kw = LEAST_WEIGHT * float(limit.limit_kw[np.isfinite(limit.limit_kw)].max()) or 1.0
        weights = {}
        for each in self._behind(limit.node, sign):
            output_kw = each.output_kw(loads)
            wanted_kw = np.zeros(DAY_STEPS) if output_kw is None else output_kw[:DAY_STEPS, HIGH]
            weights[each.settings.id] = wanted_kw + least_kw
        total = sum(
            each.shares[limit.node] * weights[each.settings.id] for each in self._behind(limit.node, sign)
        )
        shares, rest_kw = weights[asset.settings.id] / total, self._rest_kw(limit.node, sign)
        relief_kw = -limit.sign * batteries_kw
        limit_kw = limit.reactive.relieved_limit_kw(limit.limit_kw[:DAY_STEPS], relief_kw)
        present_kw = float(limit.reactive.relieved_limit_kw(limit.present_kw, relief_kw[0]))
        if rest_kw is None:
            return Allowance(np.where(np.isinf(limit_kw), math.inf, math.nan), float(shares[0]), present_kw)
        room_kw = replace(limit, limit_kw=limit_kw, quantiles_kw=rest_kw).room_kw(self._risk)
        allowed_kw = shares * (room_kw - sign * batteries_kw)
        own_kw = loads.inputs.nodes[asset.settings.node].live_kw
        if own_kw is not None and limit.live_kw > limit.present_kw:
            live_room_kw = limit.present_kw - limit.live_kw - sign * batteries_kw[0]
            allowed_kw[0] = min(allowed_kw[0], sign * own_kw + shares[0] * live_room_kw)
        return Allowance(allowed_kw, float(shares[0]), present_kw)

    def _behind(self, node: str, sign: int) -> list[Curtailer]:
        return [each for each in self._curtailers if node in each.shares and each.settings.sign == sign]

    def _rest_kw(self, node: str, sign: int) -> Floats | None:
        """Quantiles of a node's load without the assets that can be capped that way, signed towards it.

        A sum's members are taken to be high together. Under a meter of its own, the rest is taken to be as
        uncertain as the whole.
        """
        loads, behind = self._loads, self._behind(node, sign)
        if any(each.settings.node == node for each in behind):
            return np.zeros((loads.limit_steps, len(LEVELS)))
        members = loads.inputs.nodes[node].node.sum_of
        if behind and all(each.shares.keys() & set(members) for each in behind):
            parts_kw = [kw for member in members if (kw := self._rest_kw(member, sign)) is not None]
            return np.sum(parts_kw, axis=0) if len(parts_kw) == len(members) else None
        if (quantiles_kw := loads.quantiles_kw(node)) is None:
            return None
        rest_kw = sign * quantiles_kw[:, ::sign]
        for each in behind:
            if (output_kw := each.output_kw(loads)) is not None:
                rest_kw = rest_kw - each.shares[node] * output_kw[:, [MEDIAN]]
        return rest_kw
